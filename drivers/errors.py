"""The error for bad input. It stands in the lowest package, so that every other can raise it."""


class InputError(ValueError):
    """A setting, file or array that cannot be used. The message gives the cause and the next step.

    Any other ValueError that comes out of the testbed is a bug in it.

    >>> from testbed import Experiment, InputError
    >>> try:
    ...     Experiment(frequency=2.45)
    ... except InputError as error:
    ...     print(error)
    frequency: 2.45 Hz is far too low. Did you mean '2.45 GHz'?
    """

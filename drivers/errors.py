"""The error for bad input. It is defined in the lowest package, so that all packages can raise it."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches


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


def unknown_choice(
    kind: str, given: object, choices: Iterable[str], other_names: Mapping[str, Iterable[str]] | None = None
) -> str:
    """Name what was given, the nearest valid choice and, where they are few, all of them.

    `other_names` maps a choice to its synonyms.
    """
    choices = list(choices)
    text = str(given)[:80]
    meant = [choice for choice, words in (other_names or {}).items() if text.strip().lower() in words]
    nearest = meant or get_close_matches(text.lower(), choices, n=1, cutoff=0.4)
    message = f"Unknown {kind} {text!r}."
    if nearest:
        message += f" Did you mean {nearest[0]!r}?"
    if not nearest or len(choices) <= 12:
        message += f" Choose from: {', '.join(choices)}."
    return message

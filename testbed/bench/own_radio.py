"""Opens the radio named by `module:name` or an entry point."""

from drivers.errors import InputError
from drivers.radio import Radio, RadioError, is_device_address
from testbed import plugins


def open_own_radio(name: str) -> Radio:
    """`name` stands for a class or a function that is called without arguments."""
    if is_device_address(name):
        raise InputError(
            f"{name!r} stands for a radio that Python passes as `device`. Pass it, or give `radio` as "
            "module:name."
        )
    make = plugins.load("radio", name)
    if not callable(make):
        raise InputError(f"The radio {name!r} is not a class or function. Name one that returns a radio.")
    try:
        return make()
    except (InputError, RadioError):
        raise
    except Exception as error:
        raise RadioError(
            f"Cannot open the radio {name!r}: {type(error).__name__}: {error}. It is called without "
            "arguments."
        ) from error

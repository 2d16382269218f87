"""pydantic validators that read numbers leniently, and name the nearest valid value."""

from collections.abc import Callable
from typing import Any

from pydantic import BeforeValidator

from drivers.errors import InputError
from testbed.settings import quantities


def within(value: Any, low: float, high: float) -> Any:
    for item in value if isinstance(value, tuple) else (value,):
        if not low <= item <= high:
            nearest = low if item < low else high
            raise InputError(
                f"{str(item)[:40]} is outside the range {low:g} to {high:g}. "
                f"The nearest valid value is {nearest:g}."
            )
    return value


def reader(read: Callable[[Any], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: None if value is None else read(value))


def number_in(kind: str, low: float, high: float) -> BeforeValidator:
    return reader(lambda value: within(quantities.number(value, kind), low, high))


def count_in(low: int, high: int) -> BeforeValidator:
    return reader(lambda value: within(quantities.count(value), low, high))


def radio_hertz(value: Any, low: float, high: float) -> float:
    hertz = quantities.number(value, "hz")
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if hertz < low <= hertz * scale <= high:
            raise InputError(f"{hertz:g} Hz is far too low. Did you mean '{hertz:g} {prefix}Hz'?")
    return within(hertz, low, high)


def hertz_in(low: float, high: float) -> BeforeValidator:
    return reader(lambda value: radio_hertz(value, low, high))


def delay_up_to(longest_s: float) -> BeforeValidator:
    def read(value: Any) -> float:
        seconds = quantities.number(value, "delay")
        if 1 <= seconds <= 1e9 * longest_s:
            raise InputError(f"{seconds:g} s is far too long. Did you mean '{seconds:g} ns'?")
        return within(seconds, 1e-10, longest_s)

    return reader(read)

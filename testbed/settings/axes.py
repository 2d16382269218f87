"""Reads `vary`: the settings that a sweep steps through, and their values."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from drivers.errors import InputError, unknown_choice
from drivers.files.channels.stored import ChannelArray
from testbed.settings import quantities, readers
from testbed.settings.declarations import SETTINGS

#: The settings for the signal level. Their ranges are stored in the setting itself and not in `vary`, as in
#: release 1.0.
LEVELS = ("ebn0", "snr", "tx_gain")
#: The settings that a sweep can vary.
VARIABLE = [name for name, setting in SETTINGS.items() if setting.caption]
#: For each setting, {a value as results show it: that value as `Experiment` takes it}.
Axes = dict[str, dict[Any, Any]]
_RANGE = re.compile(r"[-+\d.][^\s:=]*:[^\s:]+:[^\s:]+")


def take_axes(settings: dict[str, Any]) -> tuple[Axes, dict[str, list[Any]]]:
    """The axes of a sweep, and their values as they were written.

    Removes `vary` from `settings`, and any numeric setting with several values.
    """
    given = _by_name(settings.pop("vary", None) or {})
    for name in VARIABLE:
        if name not in LEVELS and SETTINGS[name].unit and _is_several(settings.get(name)):
            given.setdefault(name, settings.pop(name))
    axes, written = {}, {}
    for name, values in given.items():
        try:
            written[name] = _listed(name, values)
            axes[name] = _axis(name, written[name])
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    for name in LEVELS:
        if name in axes:
            settings |= overridden(settings, {name: list(axes.pop(name))})
    return axes, written


def overridden(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` with `changes` applied. `ebn0` and `snr` are alternatives, so each clears the other."""
    merged = {**settings, **changes}
    if "ebn0" in changes and "snr" not in changes and "snr" in merged:
        merged["snr"] = None
    if changes.get("snr") is not None and "ebn0" not in changes and "ebn0" in merged:
        merged["ebn0"] = None
    return merged


def _by_name(vary: Any) -> dict[str, Any]:
    pairs: list[tuple[Any, Any]] = []
    for item in vary if isinstance(vary, list | tuple) else [vary]:
        if isinstance(item, Mapping):
            pairs += item.items()
        elif isinstance(item, str) and "=" in item:
            key, _, values = item.partition("=")
            pairs.append((key, values))
        else:
            raise InputError(
                f"Cannot read {str(item)[:80]!r}. Write a setting and its values, as in doppler=0:200:50 or "
                "modulation=qpsk,16qam."
            )
    given: dict[str, Any] = {}
    for key, values in pairs:
        name = re.sub(r"[\s-]+", "_", str(key).strip().lstrip("-").lower())
        if name in SETTINGS and name not in VARIABLE:
            raise InputError(
                f"`{name}` applies to a whole sweep, and cannot be varied. Run a sweep for each value."
            )
        if name not in VARIABLE:
            raise InputError(unknown_choice("setting", key, VARIABLE))
        if name in given:
            raise InputError(f"`{name}` is varied twice. Give all its values in one list.")
        given[name] = values
    return given


def _is_several(value: Any) -> bool:
    if isinstance(value, str):
        return ":" in value
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0


def _axis(name: str, values: list[Any]) -> dict[Any, Any]:
    read, axis = SETTINGS[name].reader, dict[Any, Any]()
    assert read
    for value in values:
        if value is None or (SETTINGS[name].unit and str(value).strip().lower() == "none"):
            axis[None] = None
        elif callable(value):
            usual, known = read(value), len(axis)
            axis[f"{usual} {known + 1}" if usual in axis else usual] = value
        elif name == "channel" and readers.is_array(value):
            axis[read(value)] = ChannelArray.of(value)
        else:
            checked = read(value)
            shown = ", ".join(checked) if isinstance(checked, tuple) else checked
            axis[shown] = value if isinstance(value, ChannelArray) else checked
    if not 1 <= len(axis) <= quantities.MAX_POINTS:
        raise InputError(f"Give 1 to {quantities.MAX_POINTS} values, not {len(axis)}.")
    return axis


def _listed(name: str, values: Any) -> list[Any]:
    unit = SETTINGS[name].unit
    if not isinstance(values, str):
        return list(values) if _is_several(values) else [values]
    listed: list[Any] = []
    for word in filter(None, map(str.strip, re.split("[,;]", values))):
        inner_range = _RANGE.search(word)
        if unit and ":" in word:
            listed += quantities.steps(word, unit)
        elif name == "interferer" and inner_range:  # as in "wifi level=-20:0:5"
            listed += [
                word.replace(inner_range[0], f"{step:.12g}") for step in _steps_of_any_unit(inner_range[0])
            ]
        else:
            listed.append(word)
    return listed


def _steps_of_any_unit(text: str) -> tuple[float, ...]:
    if "%" in text:
        kind = "share"
    elif text.endswith("s"):
        kind = "s"
    elif "db" in text.lower():
        kind = "db"
    else:
        kind = "hz"
    return quantities.steps(text, kind)

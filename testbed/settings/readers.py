"""Parses each setting from the user's text or value. An error suggests the nearest valid value.

The declarations refer to these functions by name, through `setting.Reader`. `out_of_range` also checks
settings against the AD936x's ranges, before a board or the simulated radio is opened. A user's own radio
reports its ranges only when it is opened, and is not checked here.
"""

import math
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

from drivers.errors import InputError, unknown_choice
from drivers.files import arrays
from drivers.files.channels.axes import read_axes
from drivers.files.channels.stored import ChannelArray
from drivers.radio import BOARD_SCHEMES, DEVICE, PLAUSIBLE, WIDEST, Limits, Origin, is_device_address
from testbed import plugins
from testbed.coding.ldpc import code_name
from testbed.detection.constellations import modulation_name
from testbed.detection.registry import detector_name, usual_name
from testbed.modem.estimators import estimator_name
from testbed.settings import quantities
from testbed.settings.interferers import read_interferers
from testbed.settings.quantities import within

_JOINER = "+"


#: Other tools' names for the channels, from which an error suggests ours.
_OTHER_CHANNEL_NAMES = {
    "cable": ("awgn", "gaussian", "noise", "none", "ideal", "identity", "loopback", "wired"),
    "rayleigh": ("flat", "fading", "iid", "nlos"),
    "rician": ("los",),
    "tdl-a": ("tdl", "cdl", "3gpp"),
    "multipath": ("selective", "frequency-selective", "echoes"),
}
#: Limits that catch typing errors. A survey of a wider band would take very long.
_WIDEST_BAND_HZ = 1e9
_MOST_DETECTORS, _MOST_RADIOS, _MOST_VARIABLES = 64, 4, 16

# Readers that are defined elsewhere.
modulation, estimator, channel_axes = modulation_name, estimator_name, read_axes
interferers = read_interferers


def number(value: Any, unit: str, low: float, high: float) -> float:
    return float(within(quantities.number(value, unit), low, high))


def count(value: Any, low: int, high: int) -> int:
    return int(within(quantities.count(value), low, high))


def levels(value: Any, low: float, high: float) -> Any:
    return within(quantities.levels(value), low, high)


def choice(value: Any, kind: str, choices: tuple[str, ...]) -> str:
    if _word(value) not in choices:
        raise InputError(unknown_choice(kind, value, choices))
    return _word(value)


def text(value: Any) -> str:
    return str(value).strip()


def code(value: Any) -> str | None:
    return None if _word(value) == "none" else code_name(value)


def variable(value: Any) -> str:
    return ",".join(_names(value, _MOST_VARIABLES))


def radios(value: Any) -> tuple[str, ...]:
    return tuple(map(radio, _names(value, _MOST_RADIOS)))


def sample_rate(value: Any, limits: Limits = PLAUSIBLE) -> float:
    return hertz(value, *limits.sample_rate_hz)


def tx_gain(value: Any, limits: Limits = PLAUSIBLE) -> Any:
    return "auto" if _word(value) == "auto" else levels(value, *limits.tx_gain_db)


def rx_gain(value: Any, limits: Limits = PLAUSIBLE) -> float | str:
    return "auto" if _word(value) == "auto" else number(value, "db", *limits.rx_gain_db)


def tx_ceiling(value: Any, limits: Limits = PLAUSIBLE) -> float:
    return number(value, "db", *limits.tx_gain_db)


def delay(value: Any, longest_s: float) -> float:
    delay_s = quantities.number(value, "delay")
    if 1 <= delay_s <= 1e9 * longest_s:  # the number would be valid in nanoseconds
        raise InputError(f"{delay_s:g} s is far too long. Did you mean '{delay_s:g} ns'?")
    return float(within(delay_s, 1e-10, longest_s))


def hertz(value: Any, low: float, high: float) -> float:
    frequency_hz = quantities.number(value, "hz")
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if frequency_hz < low <= frequency_hz * scale <= high:
            raise InputError(
                f"{frequency_hz:g} Hz is far too low. Did you mean '{frequency_hz:g} {prefix}Hz'?"
            )
    return within(frequency_hz, low, high)


def _word(value: object) -> str:
    return re.sub(r"[\s_]+", "-", str(value).strip().lower())


def path(value: Any) -> str:
    if not _is_path(value):
        raise InputError(f"Expected a path, but got {value!r}. Write it in quotes.")
    return os.path.expanduser(str(value).strip())  # noqa: PTH111 (Path would rewrite the rest of the text)


def recordings(value: Any) -> tuple[str, ...]:
    """One name or a list. An inner list has the files of one capture, which a plus sign joins."""
    names = []
    for item in value if isinstance(value, list | tuple) else [value]:
        files = item if isinstance(item, list | tuple) else [item]
        if not files or not all(map(_is_path, files)):
            raise InputError(f"Expected the name of a recording, but got {item!r}. Write it in quotes.")
        names.append(_JOINER.join(str(file).strip() for file in files))
    if not names:
        raise InputError("The list is empty. Name at least one recording.")
    return tuple(names)


def _is_path(file: object) -> bool:
    return isinstance(file, str | os.PathLike) and bool(str(file).strip()) and "\0" not in str(file)


def files_of_capture(name: str) -> list[str]:
    """A plus sign joins files, unless it is part of a file's own name."""
    files: list[str] = []
    for part in name.split(_JOINER):
        if files and not os.path.isfile(files[-1]):  # noqa: PTH113 (never raises)
            files[-1] += _JOINER + part
        else:
            files.append(os.path.expanduser(part))  # noqa: PTH111 (Path would rewrite the rest of the text)
    return files


def relocated(value: Any, locate: Callable[[str], str]) -> Any:
    """The setting's value from an experiment file, with `locate` applied to the name of each file."""
    if isinstance(value, list | tuple):
        return [relocated(item, locate) for item in value]
    if not isinstance(value, str):
        return value
    whole = locate(value)
    if whole != value:  # a file of this name exists, so any plus sign belongs to the name
        return whole
    return _JOINER.join(map(locate, value.split(_JOINER)))


def is_array(channel: Any) -> bool:
    return isinstance(channel, list | tuple) or (
        hasattr(channel, "__array__") and not isinstance(channel, str)
    )


def channel(value: Any, names: tuple[str, ...]) -> str:
    if is_array(value):
        value = ChannelArray.of(value)
    if isinstance(value, ChannelArray):
        return value.label
    if ChannelArray.is_label(str(value)):
        return str(value)
    if _word(value).endswith(arrays.SUFFIXES):
        return path(value)
    if _word(value) not in names:
        if re.search(r"\.\w+$", str(value)):
            raise InputError(
                f"Cannot read channels from {value}. Save them as one of: {', '.join(arrays.SUFFIXES)}."
            )
        raise InputError(unknown_choice("channel", value, (*names, "FILE"), _OTHER_CHANNEL_NAMES))
    return _word(value)


def _names(value: Any, most: int) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else [value]
    names = [name.strip() for item in items for name in re.split("[,;]", str(item)) if name.strip()]
    if not 1 <= len(names) <= most:
        raise InputError(f"Give 1 to {most} names, not {len(names)}.")
    return tuple(names)


class Labels(tuple[str, ...]):
    """Names that `named_detectors` has checked, and that need not be those of built-in detectors."""


def detectors(value: Any) -> tuple[str, ...]:
    return tuple(value if isinstance(value, Labels) else named_detectors(value))


def named_detectors(value: Any) -> dict[str, Any]:
    """{name in the results: the detector's own name, or the user's object}."""
    named: dict[str, Any] = {}
    if isinstance(value, Mapping):
        named = {str(name).strip(): given for name, given in value.items()}
    else:
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, str | int | float):
                named |= {name: name for name in re.split(r"\s*[,;]\s*", str(item).strip()) if name}
            elif not any(item is other for other in named.values()):
                named[_unused_name(usual_name(item), named)] = item
    if not 1 <= len(named) <= _MOST_DETECTORS or "" in named:
        raise InputError(f"Give 1 to {_MOST_DETECTORS} names, not {len(named)}.")
    for given in named.values():  # both calls raise InputError for an invalid detector
        if isinstance(given, str):
            detector_name(given)
        else:
            usual_name(given)
    return named


def _unused_name(usual: str, taken: Mapping[str, Any]) -> str:
    """`usual`, or else "usual 2", "usual 3" and so on."""
    name, number = usual, 1
    while name in taken:
        number += 1
        name = f"{usual} {number}"
    return name


def radio(value: Any) -> str:
    text = str(value).strip()
    if text.lower() == "sim":
        return "sim"
    module_and_name = re.fullmatch(r"([^\W\d][\w.]*):[^\W\d][\w.]*", text)
    if is_device_address(text) or (module_and_name and module_and_name[1].lower() not in BOARD_SCHEMES):
        return text
    if ":" not in text and text in plugins.installed("radio"):
        return text
    # libiio would search the network for an empty address, or pick a USB device by itself.
    match = re.fullmatch(rf"({'|'.join(BOARD_SCHEMES)}):\s*(\S*)", text, re.IGNORECASE)
    if not match or (not match[2] and match[1].lower() != "local") or re.match(r":\d*$", match[2]):
        guess = f" Did you mean 'ip:{text}'?" if re.fullmatch(r"\w+(\.[\w-]+)+(:\d+)?", text) else ""
        raise InputError(
            f"{text!r} is not the address of a radio.{guess} Write sim, ip:HOST or usb:X.Y.Z. "
            "A radio of your own is module:name. 'mimo-testbed doctor --scan' lists the boards."
        )
    return f"{match[1].lower()}:{match[2]}"


def frequency(value: Any, limits: Limits = PLAUSIBLE) -> float | str:
    return "auto" if _word(value) == "auto" else hertz(value, *limits.frequency_hz)


def band(value: Any, limits: Limits = PLAUSIBLE) -> tuple[float, ...]:
    """Two frequencies. In "902-928 MHz" the unit applies to both."""
    edges = (
        list(value)
        if isinstance(value, list | tuple)
        else re.split(r"[:,\u2013]|(?<![eE])-|\bto\b", str(value))
    )
    if len(edges) != 2:
        raise InputError(f"{str(value)[:80]!r} is not a band. Write its two edges, as in 2400M:2483.5M.")
    first_lacks_unit = isinstance(edges[0], str) and re.fullmatch(r"\s*\d{1,4}(\.\d*)?\s*", edges[0])
    if first_lacks_unit:
        edges[0] += re.sub(r"[\d.\s]", "", str(edges[1]))
    low, high = sorted(hertz(edge, *limits.frequency_hz) for edge in edges)
    if not 0 < high - low <= _WIDEST_BAND_HZ:
        raise InputError(
            f"The band is {(high - low) / 1e6:g} MHz wide. Choose one of up to {_WIDEST_BAND_HZ / 1e6:g} MHz."
        )
    return low, high


def seconds(value: Any) -> float:
    if _word(value) in ("inf", "infinity"):
        return math.inf
    return within(quantities.number(value, "s"), 1e-3, 1e9)


def out_of_range(settings: Mapping[str, Any]) -> dict[str, str]:
    """{name: error message} for each of these unparsed settings that is outside the radio's range."""
    if settings.get("recording") or _names_own_radio(settings):
        return {}
    problems = {}
    for reader in (frequency, band, sample_rate, tx_gain, rx_gain, tx_ceiling):
        try:
            if settings.get(reader.__name__) is not None:
                reader(settings[reader.__name__], WIDEST)
        except InputError as error:
            problems[reader.__name__] = str(error)
    return problems


def _names_own_radio(settings: Mapping[str, Any]) -> bool:
    try:
        return Origin.at(radios(settings.get("radio") or "sim")[0]) is Origin.DEVICE
    except InputError:  # `Experiment` reports a bad address
        return False


def of_any_radio(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a capture. If they are outside the AD936x's ranges, the radio becomes a user's own."""
    if out_of_range(settings):
        return {**settings, "radio": DEVICE, "tx_radio": None}
    return dict(settings)

"""Resets settings that other programs left on a board, and that would silently spoil a measurement."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

_TDD_LABEL = "iio-axi-tdd-0"
#: What the TDD channels drive after power-on (TDD_DEFAULT_POL in Analog Devices' HDL for the Pluto).
_POLARITIES = {"channel0": "0", "channel1": "1", "channel2": "1"}
#: In the first firmware with the engine, channel 2 is the transmitter's reset instead, and has to stay low.
_FIRST_FIRMWARE = (0, 38)
_RECEIVER_DEFAULTS = dict.fromkeys(
    ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en"), "1"
)
_FPGA_DEFAULTS = {"calibscale": "1.0", "calibphase": "0.0", "calibbias": "0"}


def reset_leftovers(context: Any, own_hold: bool = False) -> list[str]:
    """Restore the power-on values, and return a sentence for each setting that differed.

    A different RF port is reported but not reset, since the cables may be on that port. `own_hold` means that
    this program itself stopped quadrature tracking, before it lost the connection.
    """
    found = _reset_tdd_engine(context)
    for place, attribute, default in _settings(context):
        try:
            value = attribute.value.strip()
        except OSError:  # some cores list an attribute that they cannot read
            continue
        if value == default or _same_number(value, default):
            continue
        if attribute.name == "rf_port_select":
            found.append(
                f"{place} rf_port_select is {value}, not {default}: check that the cables are on that port"
            )
            continue
        try:
            attribute.value = default
            if not (own_hold and attribute.name == "quadrature_tracking_en"):
                found.append(f"{place} {attribute.name} was {value}, and is reset to {default}")
        except OSError:
            found.append(f"{place} {attribute.name} is {value} and cannot be reset: power-cycle the board")
    return found


def _settings(context: Any) -> Iterator[tuple[str, Any, str]]:
    """(place, attribute, default value) of each setting to check."""
    for device in context.devices:
        name = device.name or ""
        if name.startswith("ad9361-phy") and "calib_mode" in device.attrs:
            yield name, device.attrs["calib_mode"], "auto"
        for channel in device.channels:
            place = f"{name} {'output' if channel.output else 'input'} {channel.id}"
            for key, value in _channel_defaults(name, channel).items():
                if key in channel.attrs:
                    yield place, channel.attrs[key], value


def _channel_defaults(device: str, channel: Any) -> dict[str, str]:
    if device.startswith("ad9361-phy") and channel.id == "voltage0":
        if channel.output:
            return {"rf_port_select": "A"}
        return {"rf_port_select": "A_BALANCED"} | _RECEIVER_DEFAULTS
    return _FPGA_DEFAULTS if device.startswith("cf-ad9361") else {}


def _same_number(a: str, b: str) -> bool:
    with suppress(ValueError):
        return abs(float(a) - float(b)) < 1e-3
    return False


def _reset_tdd_engine(context: Any) -> list[str]:
    """Restore the power-on state of a Pluto's TDD engine, if it has one, and report if it had been used.

    The engine's channel 1 gates the receiver's DMA, and channel 2 the transmitter's, so it can block both
    sample streams. An idle channel drives the polarity that it latched while the engine was last enabled.
    That latch cannot be read: the `polarity` attributes are 0 after power-on, when the gates are open, and
    also after pyadi's TDD example, when they are shut.

    The engine is therefore always reset on firmware 0.38 and later. Firmware with a version scheme of its own
    may be wired in either way, so its engine is left alone unless it or one of its channels is enabled.
    """
    if (engine := context.find_device(_TDD_LABEL)) is None:
        return []
    version = _firmware_version(context)
    polarities = _POLARITIES | {"channel2": "0"} if version == _FIRST_FIRMWARE else _POLARITIES
    channels = [channel for channel in engine.channels if channel.id in polarities]
    try:
        used = any(part.attrs["enable"].value.strip() != "0" for part in (engine, *channels))
        if not used and version < _FIRST_FIRMWARE:
            return []
        engine.attrs["enable"].value = "0"
        for channel in channels:
            channel.attrs["enable"].value = "0"
            channel.attrs["polarity"].value = polarities[channel.id]
        engine.attrs["enable"].value = "1"  # latches the polarities
        engine.attrs["enable"].value = "0"
    except (OSError, KeyError):
        return [f"The TDD engine {_TDD_LABEL} cannot be reset: if captures time out, power-cycle the board"]
    return [f"The TDD engine {_TDD_LABEL} was set to gate the samples, and is reset"] if used else []


def _firmware_version(context: Any) -> tuple[int, int]:
    """(major, minor), or (0, 0) if the firmware does not use Analog Devices' numbering."""
    match = re.match(r"v?0\.(\d+)", context.attrs.get("fw_version", ""))
    return 0, int(match[1]) if match else 0

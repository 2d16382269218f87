"""The controls of one AD936x chip and of the FPGA's tone generators, as IIO attributes.

pyadi's properties are not used for these: they drop RX gain writes silently, cannot power the LO down, read
no limits, and have other names on an FMCOMMS5's second chip.
"""

import re
from typing import Any

from drivers.ad936x.connection import Refused
from drivers.models.front_end import rx_gain_range_db
from drivers.radio import WIDEST, Limits

#: The lowest rate that pyadi's filters reach. The board's own minimum depends on the filter in use.
_MIN_RATE_HZ, _MAX_RATE_HZ = WIDEST.sample_rate_hz
_RX_LO, _TX_LO = "altvoltage0", "altvoltage1"
#: In this `calib_mode`, a new rate or bandwidth does not start the TX quadrature calibration and its tone.
_WITHOUT_TX_CALIBRATION = "manual_tx_quad"
_CHAINS = ("voltage0", "voltage1")


class Chip:
    """One chip's controls. It stores only names, so that it never holds a context open."""

    def __init__(self, connection: Any, name: str) -> None:
        self._connection, self._name = connection, name
        self.chains = _CHAINS[: connection.board.n_rx]

    @property
    def _device(self) -> Any:
        return self._connection.context.find_device(self._name)

    def _attribute(self, channel: str, output: bool, name: str) -> Any:
        return self._device.find_channel(channel, output).attrs[name]

    def _numbers(self, channel: str, output: bool, name: str) -> list[float]:
        text = self._attribute(channel, output, name).value
        if not (numbers := re.findall(r"-?\d+\.?\d*", text)):
            raise Refused(f"{self._connection.uri} gives {text!r} as its {name}. Power-cycle the board.")
        return [float(number) for number in numbers]

    def _range(
        self, channel: str, output: bool, name: str, fallback: tuple[float, float]
    ) -> tuple[float, float]:
        if f"{name}_available" not in self._device.find_channel(channel, output).attrs:
            return fallback  # old firmware
        numbers = self._numbers(channel, output, f"{name}_available")
        return numbers[0], numbers[-1]

    def limits(self) -> Limits:
        rx, tx = (self._range(lo, True, "frequency", WIDEST.frequency_hz) for lo in (_RX_LO, _TX_LO))
        tx_db = self._range(_CHAINS[0], True, "hardwaregain", WIDEST.tx_gain_db)
        if tx_db[1] > 1000:  # old images give the attenuation, in thousandths of a dB
            tx_db = -tx_db[1] / 1000, -tx_db[0] / 1000 + 0.0
        return Limits(
            (max(rx[0], tx[0]), min(rx[1], tx[1])),
            (_MIN_RATE_HZ, self._top_rate_hz()),
            tx_db,
            self._range(_CHAINS[0], False, "hardwaregain", rx_gain_range_db(self.frequencies_hz()[0])),
        )

    def _top_rate_hz(self) -> float:
        """The highest sample rate of the board, whichever filter is loaded.

        While a filter decimates by 4, as pyadi's does up to 20 MS/s, the board reports that filter's range.
        That range ends at 30.72 or 61.44 MS/s, depending on the kernel's version and not on the board.
        So the rate that the board offered earlier is kept. If the filter has been loaded ever since the board
        was opened, a Pluto is assumed to have the CMOS interface, although some clones have LVDS.
        """
        slowest_hz, fastest_hz = self._range(_CHAINS[0], False, "sampling_frequency", (0, _MAX_RATE_HZ))
        if slowest_hz >= _MIN_RATE_HZ:
            self._connection.top_rate_hz = fastest_hz
        if self._connection.top_rate_hz is not None:
            return float(self._connection.top_rate_hz)
        if "Pluto" in self._connection.board.model and len(self.chains) == 2:
            return _MAX_RATE_HZ / 2  # the CMOS interface carries 61.44 MS/s in all, which two channels share
        return _MAX_RATE_HZ

    def reference_hz(self) -> float:
        attributes = self._device.attrs
        return float(attributes["xo_correction"].value) if "xo_correction" in attributes else 40e6

    def mode(self) -> str:
        return str(self._device.attrs["ensm_mode"].value)

    def set_mode(self, mode: str) -> None:
        self._device.attrs["ensm_mode"].value = mode

    def set_loopback(self, on: bool) -> None:
        self._device.debug_attrs["loopback"].value = "1" if on else "0"

    def leave_test_modes(self) -> None:
        debug = self._device.debug_attrs
        for name, off in (("loopback", "0"), ("bist_prbs", "0"), ("bist_tone", "0 0 0 0")):
            if name in debug and (name == "loopback" or debug[name].value.split()[:1] != ["0"]):
                debug[name].value = off
        self._attribute(_RX_LO, True, "powerdown").value = "0"

    def track_quadrature(self, on: bool) -> None:
        """Start or stop the receiver's tracking loop. A stopped loop keeps its correction."""
        attributes = self._device.find_channel(_CHAINS[0], False).attrs
        if "quadrature_tracking_en" in attributes:
            attributes["quadrature_tracking_en"].value = "1" if on else "0"

    def set_gain_mode(self, mode: str) -> None:
        for chain in self.chains:
            self._attribute(chain, False, "gain_control_mode").value = mode

    def can_skip_tx_calibration(self) -> bool:
        modes = self._device.attrs.get("calib_mode_available")
        return modes is not None and _WITHOUT_TX_CALIBRATION in modes.value.split()

    def skip_tx_calibration(self, skip: bool) -> None:
        self._device.attrs["calib_mode"].value = _WITHOUT_TX_CALIBRATION if skip else "auto"

    def power_tx_lo(self, on: bool) -> None:
        self._attribute(_TX_LO, True, "powerdown").value = "0" if on else "1"

    def frequencies_hz(self) -> tuple[float, float]:
        """The (RX, TX) LO frequencies."""
        return self._numbers(_RX_LO, True, "frequency")[0], self._numbers(_TX_LO, True, "frequency")[0]

    def tune_receiver(self, rx_hz: float) -> None:
        self._attribute(_RX_LO, True, "frequency").value = str(round(rx_hz))

    def tune(self, rx_hz: float, tx_hz: float) -> None:
        self.tune_receiver(rx_hz)
        self._attribute(_TX_LO, True, "frequency").value = str(round(tx_hz))

    def rate_hz(self) -> float:
        return self._numbers(_CHAINS[0], False, "sampling_frequency")[0]

    def set_bandwidth(self, hertz: float) -> None:
        for output, widest in ((False, 56e6), (True, 40e6)):
            low, high = self._range(_CHAINS[0], output, "rf_bandwidth", (200e3, widest))
            self._attribute(_CHAINS[0], output, "rf_bandwidth").value = str(round(min(max(hertz, low), high)))

    def bandwidth_hz(self) -> float:
        """The narrower of RX and TX. An AD9363 stops at 20 MHz, although it offers an AD9361's range."""
        return min(self._numbers(_CHAINS[0], output, "rf_bandwidth")[0] for output in (False, True))

    def set_tx_gain(self, chain: str, gain_db: float) -> float:
        """Returns the gain as read back."""
        self._attribute(chain, True, "hardwaregain").value = f"{gain_db:.2f}"
        return self._numbers(chain, True, "hardwaregain")[0]

    def set_rx_gain(self, chain: str, gain_db: float) -> float:
        """Returns the gain as read back, or NaN if the chip stays under automatic control."""
        self._attribute(chain, False, "gain_control_mode").value = "manual"
        if self._attribute(chain, False, "gain_control_mode").value != "manual":
            return float("nan")
        self._attribute(chain, False, "hardwaregain").value = str(round(gain_db))
        return self._numbers(chain, False, "hardwaregain")[0]


def tone_generators(context: Any) -> list[tuple[str, str]]:
    """(device, channel) of every DDS, on both cores of an FMCOMMS5."""
    cores = [device for device in context.devices if (device.name or "").startswith("cf-ad9361-dds-core")]
    return [(core.id, c.id) for core in cores for c in core.channels if c.id.startswith("altvoltage")]


def zero_tone(connection: Any, place: tuple[str, str], attribute: str) -> None:
    connection.context.find_device(place[0]).find_channel(place[1], True).attrs[attribute].value = "0"


def bypass_fpga_filters(context: Any, rate_hz: float) -> None:
    """Turn off the resampling by 8 in a Pluto's FPGA, which other programs may have left on."""
    for device in context.devices:
        for output in (False, True):
            channel = (device.name or "").startswith("cf-ad9361") and device.find_channel("voltage0", output)
            if channel and "sampling_frequency_available" in channel.attrs:
                attribute = channel.attrs["sampling_frequency"]
                if abs(float(attribute.value) - rate_hz / 8) < 2:
                    attribute.value = str(round(rate_hz))

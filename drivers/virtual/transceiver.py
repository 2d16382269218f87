"""An AD936x: how it and its kernel driver answer reads and writes of attributes, and its filters."""

import errno
import math
import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from drivers.models.air import Port
from drivers.models.front_end import Chains, rx_gain_range_db
from drivers.radio import MUTED_DB, TX_GAIN_STEP_DB
from drivers.signals import butterworth, linear_phase
from drivers.virtual.description import AD9363_LO_RANGE, Device

RX_LO, TX_LO = "out_altvoltage0_RX_LO", "out_altvoltage1_TX_LO"
_SLOWEST_UNFILTERED_HZ = 2083333
#: Multichip sync is a sequence of steps, numbered from 0.
_LAST_SYNC_STEP = 5
#: The corners of the third-order and the one-pole analogue filter, as multiples of half the RF bandwidth,
#: from the reference manual (UG-570).
_CORNERS = {RX_LO: (1.4, 2.5), TX_LO: (1.6, 5.0)}
#: The taps of the half-band filter next to the FIR, as in libad9361.
_HALF_BANDS = {
    RX_LO: (-8, 0, 42, 0, -147, 0, 619, 1013, 619, 0, -147, 0, 42, 0, -8),
    TX_LO: (-53, 0, 313, 0, -1155, 0, 4989, 8192, 4989, 0, -1155, 0, 313, 0, -53),
}


@lru_cache(maxsize=32)
def _filters(
    lo: str, rate_hz: float, bandwidth_hz: float, taps: tuple[int, ...] = (), ratio: int = 1
) -> Callable[[np.ndarray], np.ndarray]:
    """The response of one direction against cycles per sample, without its delay at the carrier.

    It is the product of two analogue filters, a half-band, and the programmable FIR. The FIR runs at `ratio`
    times the sample rate, and is bypassed without `taps`. The half-bands nearer to the converters are flat
    over the band, and are left out.
    """
    f = np.linspace(-0.5, 0.5, 1025)
    hertz, fir_rate_hz = f * rate_hz, ratio * rate_hz
    third_hz, first_hz = (corner * bandwidth_hz / 2 for corner in _CORNERS[lo])
    response = butterworth(hertz, third_hz, 3) * butterworth(hertz, first_hz, 1)
    response *= np.exp(1j * hertz * (2 / third_hz + 1 / first_hz))
    response *= linear_phase(hertz, np.array(_HALF_BANDS[lo]), 2 * fir_rate_hz)
    if any(taps):
        response *= linear_phase(hertz, np.array(taps, float), fir_rate_hz)
    return lambda cycles: np.interp(cycles, f, response)


def failure(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def invalid() -> OSError:
    return failure(errno.EINVAL)


def number(text: str, low: float = -math.inf, high: float = math.inf, whole: bool = False) -> float:
    if not re.fullmatch(r"-?\d{1,12}" if whole else r"-?\d{1,12}(\.\d{0,20})?( dB)?", text):
        raise invalid()
    if not low <= (value := float(text.removesuffix(" dB"))) <= high:
        raise invalid()
    return value


class Transceiver:
    """`values` holds its state. Each tuning gives the synthesizer a new random phase."""

    def __init__(self, device: Device, tx: Chains, rx: Chains, rng: np.random.Generator, pluto: bool) -> None:
        self.values = dict(device.values)
        self.chains = 2 if "in_voltage1_hardwaregain" in self.values else 1
        self.tx_chains, self.rx_chains = tx, rx
        #: False from a change of rate until multichip sync has run.
        self.synchronised = False
        #: Each receiver adds this much of its samples' mirror image, which quadrature tracking has found.
        self.correction = np.zeros(2, complex)
        #: Whether a TX LO that is off makes calibrations fail, as with device trees from before 2018.
        self.needs_tx_lo = False
        self._rng, self._ports_locked = rng, pluto
        self._phases = {RX_LO: 1 + 0j, TX_LO: 1 + 0j}
        self._taps: dict[str, tuple[int, ...]] = {RX_LO: (), TX_LO: ()}
        self._decimation = int(re.findall(r"\d+", self.values["filter_fir_config"] + " 0 0")[1])

    def __getitem__(self, file: str) -> float:
        return float(self.values[file].split()[0])

    @property
    def rate_hz(self) -> float:
        return self["in_voltage_sampling_frequency"]

    @property
    def active(self) -> bool:
        return self.values["ensm_mode"] == "fdd"

    def gains_db(self, side: str) -> np.ndarray:
        return np.array([self[f"{side}_voltage{chain % self.chains}_hardwaregain"] for chain in range(2)])

    def port(self, lo: str, ppm: float) -> Port:
        """`xo_correction` tells the driver the true reference, and so reduces the clock's error."""
        chains = self.rx_chains if lo == RX_LO else self.tx_chains
        residual_ppm = ((1 + ppm * 1e-6) * 40e6 / self["xo_correction"] - 1) * 1e6
        return Port(
            replace(chains, gain=chains.gain * self._phases[lo]),
            self[f"{lo}_frequency"],
            self.rate_hz,
            residual_ppm,
            self._filter(lo),
        )

    def _filter(self, lo: str) -> Callable[[np.ndarray], np.ndarray]:
        bandwidth_hz = self["in_voltage_rf_bandwidth" if lo == RX_LO else "out_voltage_rf_bandwidth"]
        if self.values["in_out_voltage_filter_fir_en"] != "1":
            return _filters(lo, self.rate_hz, bandwidth_hz)
        return _filters(lo, self.rate_hz, bandwidth_hz, self._taps[lo], max(self._decimation, 1))

    def read(self, file: str) -> str:
        if file.endswith("_path_rates"):
            rate = round(self.rate_hz)
            converter = rate * 2 ** max(int(math.log2(245.76e6 / rate)), 0)
            names = (
                ("ADC", "R2", "R1", "RF", "RXSAMP") if file[0] == "r" else ("DAC", "T2", "T1", "TF", "TXSAMP")
            )
            rates = (4 * converter, *(max(converter >> stage, rate) for stage in range(4)), rate)
            return " ".join(f"{name}:{hertz}" for name, hertz in zip(("BBPLL", *names), rates, strict=True))
        if file.endswith("sampling_frequency_available"):
            filtered = self.values["in_out_voltage_filter_fir_en"] == "1"
            decimation = max(self._decimation, 1) if filtered else 1
            # While the RX filter decimates by 4, the kernel offers the same top rate on any board.
            fastest = 61440000 if decimation == 4 else self._range(file)[1]
            return f"[{_SLOWEST_UNFILTERED_HZ // decimation} 1 {fastest:.0f}]"
        if re.fullmatch(r"in_voltage\d_hardwaregain_available", file):
            return "[{} 1 {}]".format(*rx_gain_range_db(self[f"{RX_LO}_frequency"]))
        return self.values[file]

    def write(self, file: str, text: str) -> None:
        if file.endswith(("_available", "_path_rates", "_rssi", "_input")):
            raise failure(errno.EACCES)
        if self.values["ensm_mode"] == "sleep" and file.endswith(("frequency", "hardwaregain", "bandwidth")):
            raise invalid()
        if file.endswith("hardwaregain"):
            self._set_gain(file, text)
        elif file.endswith("sampling_frequency"):
            rate = number(text, self._range(file, live=True)[0], self._range(file)[1], whole=True)
            calibrates = self.values.get("calib_mode") != "manual_tx_quad"
            if calibrates and self.needs_tx_lo and self[f"{TX_LO}_powerdown"]:
                self.values["ensm_mode"] = "alert"
                raise failure(errno.EFAULT)
            self._set_all("sampling_frequency", f"{rate:.0f}")
            self.synchronised = False
        elif file.endswith("LO_frequency"):
            self._tune(file, text)
        elif file.endswith("filter_fir_en"):
            on = number(text, 0, 1, whole=True)
            if (on and not self._decimation) or (not on and self.rate_hz < _SLOWEST_UNFILTERED_HZ):
                raise invalid()
            self._set_all("filter_fir_en", text)
        elif file == "filter_fir_config":
            self._load_filter(text)
        elif file.endswith("multichip_sync"):
            step = number(text, 0, _LAST_SYNC_STEP, whole=True)
            if step == _LAST_SYNC_STEP and self.values["ensm_mode"] == "alert":
                self.synchronised = True
        else:
            self._store(file, text)

    def _range(self, file: str, live: bool = False) -> tuple[float, float]:
        name = file.removesuffix("_available") + "_available"
        numbers = (self.read(name) if live else self.values[name]).strip("[]").split()
        return float(numbers[0]), float(numbers[-1])

    def _set_all(self, ending: str, text: str) -> None:
        self.values |= {file: text for file in self.values if file.endswith(ending)}

    def _set_gain(self, file: str, text: str) -> None:
        low, high = self._range(file, live=True)
        if file.startswith("out"):
            gain = math.ceil(number(text, MUTED_DB, 0) / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB
        elif self.values[file.replace("hardwaregain", "gain_control_mode")] == "manual":
            gain = max(int(number(text, high=high)), low)
        else:
            raise failure(errno.EOPNOTSUPP)
        self.values[file] = f"{gain:.6f} dB"

    def _tune(self, file: str, text: str) -> None:
        self.values[file] = f"{number(text, *self._range(file), whole=True):.0f}"
        self._phases[file.removesuffix("_frequency")] = np.exp(2j * np.pi * self._rng.random())
        gains = np.clip(self.gains_db("in"), *rx_gain_range_db(self[f"{RX_LO}_frequency"]))
        self.values |= {f"in_voltage{n}_hardwaregain": f"{gains[n]:.6f} dB" for n in range(self.chains)}

    def _load_filter(self, text: str) -> None:
        match = re.search(r"^RX \d GAIN -?\d+ DEC ([124])\s", text, re.MULTILINE)
        rows = re.findall(r"^\s*(-?\d+)(?:, *(-?\d+))?", text, re.MULTILINE)
        taps = len(rows)
        if not match or taps % 16 or not 0 < taps <= 128:
            raise invalid()
        self._decimation = int(match[1])
        self._taps = {TX_LO: tuple(int(tx) for tx, _ in rows), RX_LO: tuple(int(rx or tx) for tx, rx in rows)}
        self.values["filter_fir_config"] = f"FIR Rx: {taps},{match[1]} Tx: {taps},{match[1]}"

    def _store(self, file: str, text: str) -> None:
        choices = self.values.get(re.sub(r"voltage\d", "voltage", file) + "_available")
        if choices and choices.startswith("["):
            low, high = self._range(file)
            value = number(text, whole=True)
            if "bandwidth" not in file and not low <= value <= high:  # bandwidths are clamped instead
                raise invalid()
            if "bandwidth" in file and self.values[f"{RX_LO}_frequency_available"] == AD9363_LO_RANGE:
                high = 20e6
            text = f"{min(max(value, low), high):.0f}"
        elif choices:
            locked = self._ports_locked and "rf_port" in file and text != self.values[file]
            if locked or text not in choices.split():
                raise invalid()
        elif file.endswith(("_en", "powerdown", "external", "loopback")):
            number(text, 0, 2 if "loopback" in file else 1, whole=True)
        self.values[file] = text

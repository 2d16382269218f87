"""How an AD936x and its kernel driver answer reads and writes of their attributes.

An AD936x's filters in one direction: the programmable FIR, the next half-band, and two analogue ones.

The corners are from the reference manual (UG-570), and the taps as in libad9361. The half-bands
nearer to the converters are flat over the band, and are left out.
"""

import errno
import math
import re
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from drivers.models.air import Port
from drivers.models.front_end import Chains, rx_gain_range_db
from drivers.radio import MUTED_DB, TX_GAIN_STEP_DB
from drivers.signals import butterworth, linear_phase
from drivers.virtual.description import AD9363_LO_RANGE, Device

_POINTS = 1025


@dataclass(frozen=True)
class Design:
    """The corners of the third-order and the one-pole filter are multiples of half the RF bandwidth."""

    third_order: float
    one_pole: float
    half_band: tuple[int, ...]


RECEIVER = Design(1.4, 2.5, (-8, 0, 42, 0, -147, 0, 619, 1013, 619, 0, -147, 0, 42, 0, -8))
TRANSMITTER = Design(1.6, 5.0, (-53, 0, 313, 0, -1155, 0, 4989, 8192, 4989, 0, -1155, 0, 313, 0, -53))


@dataclass(frozen=True)
class ChipFilter:
    """The FIR has these `taps` and runs at `ratio` times the sample rate. Without taps, it is bypassed."""

    design: Design
    sample_rate_hz: float
    bandwidth_hz: float
    taps: tuple[int, ...] = ()
    ratio: int = 1

    def __call__(self, f: np.ndarray) -> np.ndarray:
        """The response at `f` cycles per sample. Its delay at the carrier is left out."""
        return np.interp(f, *_table(self))


@lru_cache(maxsize=32)
def _table(chip: ChipFilter) -> tuple[np.ndarray, np.ndarray]:
    f = np.linspace(-0.5, 0.5, _POINTS)
    hertz, design, fir_rate_hz = f * chip.sample_rate_hz, chip.design, chip.ratio * chip.sample_rate_hz
    third_hz, first_hz = (corner * chip.bandwidth_hz / 2 for corner in (design.third_order, design.one_pole))
    response = butterworth(hertz, third_hz, 3) * butterworth(hertz, first_hz, 1)
    response *= np.exp(1j * hertz * (2 / third_hz + 1 / first_hz))
    response *= linear_phase(hertz, np.array(design.half_band), 2 * fir_rate_hz)
    if any(chip.taps):
        response *= linear_phase(hertz, np.array(chip.taps, float), fir_rate_hz)
    return f, response


RX_LO, TX_LO = "out_altvoltage0_RX_LO", "out_altvoltage1_TX_LO"
_SLOWEST_UNFILTERED_HZ = 2083333
#: What the kernel offers as the top rate while the RX filter decimates by 4, on any board.
_TOP_DECIMATING_BY_4_HZ = 61440000
_AD9363_BANDWIDTH_HZ = 20e6
#: Multichip sync is a sequence of steps, numbered from 0.
_LAST_SYNC_STEP = 5
_READ_ONLY = ("_available", "_path_rates", "_rssi", "_input")


def invalid() -> OSError:
    return OSError(errno.EINVAL, "Invalid argument")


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

    def _filter(self, lo: str) -> ChipFilter:
        design, side = (RECEIVER, "in") if lo == RX_LO else (TRANSMITTER, "out")
        bypassed = ChipFilter(design, self.rate_hz, self[f"{side}_voltage_rf_bandwidth"])
        if self.values["in_out_voltage_filter_fir_en"] != "1":
            return bypassed
        return replace(bypassed, taps=self._taps[lo], ratio=max(self._decimation, 1))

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
            fastest = _TOP_DECIMATING_BY_4_HZ if decimation == 4 else self._range(file)[1]
            return f"[{_SLOWEST_UNFILTERED_HZ // decimation} 1 {fastest:.0f}]"
        if re.fullmatch(r"in_voltage\d_hardwaregain_available", file):
            return "[{} 1 {}]".format(*rx_gain_range_db(self[f"{RX_LO}_frequency"]))
        return self.values[file]

    def write(self, file: str, text: str) -> None:
        if file.endswith(_READ_ONLY):
            raise OSError(errno.EACCES, "Permission denied")
        if self.values["ensm_mode"] == "sleep" and file.endswith(("frequency", "hardwaregain", "bandwidth")):
            raise invalid()
        if file.endswith("hardwaregain"):
            self._set_gain(file, text)
        elif file.endswith("sampling_frequency"):
            rate = number(text, self._range(file, live=True)[0], self._range(file)[1], whole=True)
            calibrates = self.values.get("calib_mode") != "manual_tx_quad"
            if calibrates and self.needs_tx_lo and self[f"{TX_LO}_powerdown"]:
                self.values["ensm_mode"] = "alert"
                raise OSError(errno.EFAULT, "Bad address")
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
            raise OSError(errno.EOPNOTSUPP, "Operation not supported")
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
                high = _AD9363_BANDWIDTH_HZ
            text = f"{min(max(value, low), high):.0f}"
        elif choices:
            locked = self._ports_locked and "rf_port" in file and text != self.values[file]
            if locked or text not in choices.split():
                raise invalid()
        elif file.endswith(("_en", "powerdown", "external", "loopback")):
            number(text, 0, 2 if "loopback" in file else 1, whole=True)
        self.values[file] = text

"""The quirks of some real boards, and faults of their connections. A virtual board has them on request."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from drivers.models.front_end import vco_divider
from drivers.virtual.description import AD9363_LO_RANGE
from drivers.virtual.fabric import TddEngine
from drivers.virtual.transceiver import RX_LO, TX_LO, Transceiver

NAMES = (
    "tracking",
    "burst",
    "gap",
    "old-image",
    "leftovers",
    "tdd",
    "leakage",
    "pulling",
    "ad9363",
    "slow-close",
)
#: These are states, which a reboot clears.
LEFT_BEHIND = frozenset({"leftovers", "tdd"})
#: A burst or a gap lasts this long after a buffer is loaded.
TRANSIENT_S = 0.004
#: With "slow-close", a TX buffer stays busy this long after it is closed. The time is assumed.
CLOSING_S = 0.2
#: The loss from a chip's transmitters to its own receivers. It is assumed, as no figure is published.
ISOLATION_DB = 70.0
#: Of mean power 1, and neither diagonal nor singular, so that it makes a link that works.
_COUPLING = np.array([[1.2, 0.75j], [0.75j, 1.2]])


def ideal_correction(samples: np.ndarray) -> np.ndarray:
    """For each row, the w that makes x + w conj(x) circular: the result of an ideal tracking loop."""
    centred = samples - samples.mean(axis=1, keepdims=True)
    square, power = np.mean(centred**2, axis=1), np.mean(np.abs(centred) ** 2, axis=1)
    return -square / (power + np.sqrt(np.maximum(power**2 - np.abs(square) ** 2, 0)) + 1e-30)


def leakage(frequencies_hz: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The `Response` of the paths inside a chip, without their loss."""
    return _COUPLING[..., None, None]


def pulling_beat_hz(chip: Transceiver) -> float:
    """The difference of its two VCOs' frequencies, or 0. They are assumed to pull with LOs within 5 MHz."""
    rx_hz, tx_hz = chip[f"{RX_LO}_frequency"], chip[f"{TX_LO}_frequency"]
    if chip[f"{RX_LO}_powerdown"] or abs(tx_hz - rx_hz) > 5e6:
        return 0.0
    return vco_divider(tx_hz) * (tx_hz - rx_hz)


def make_ad9363(chip: Transceiver) -> None:
    """As a Pluto that was put in 2r2t mode without being declared an AD9361."""
    chip.values |= {f"{lo}_frequency_available": AD9363_LO_RANGE for lo in (RX_LO, TX_LO)}


def shut_gates(engine: TddEngine) -> None:
    """As pyadi's TDD example leaves the engine."""
    for channel in range(3):
        engine.write(f"out_channel{channel}_polarity", "0")
        engine.write(f"out_channel{channel}_enable", "1")
    engine.write("enable", "1")
    engine.write("enable", "0")


def make_old_image(chip: Transceiver) -> None:
    """Behave as a firmware image from before 2018."""
    chip.needs_tx_lo = True
    chip.values |= {
        file: "[0 250 89750]"
        for file in chip.values
        if file.startswith("out") and "hardwaregain_available" in file
    }


def leave_behind(values: dict[str, dict[str, str]]) -> None:
    """As another program might leave the board, given its devices' attributes."""
    values["ad9361-phy"] |= {"calib_mode": "manual_tx_quad", "in_voltage_rf_dc_offset_tracking_en": "0"}
    values["cf-ad9361-dds-core-lpc"]["out_voltage0_calibscale"] = "0.700000"


@dataclass
class Faults:
    """Change these at any time.

    With `exclusive`, a second context is refused as busy, as on USB. With `fragile`, the board refuses all
    connections after a client disconnects without sending EXIT, until it reboots.
    """

    bytes_per_second: float = math.inf
    exclusive: bool = False
    fragile: bool = False
    stalled_until: float = 0.0
    #: For each device, the time at which its last buffer has finished closing.
    closing_until: dict[str, float] = field(default_factory=dict)

    def stall(self, seconds: float) -> None:
        """Answer nothing for this long, with every connection left open."""
        self.stalled_until = time.monotonic() + seconds

    def wait_out_stall(self) -> None:
        while time.monotonic() < self.stalled_until:
            time.sleep(0.02)

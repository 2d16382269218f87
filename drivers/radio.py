"""The interface of every radio: its settings and limits, its samples, and the kind that an address names."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

import numpy as np

from drivers.errors import InputError

N_TX = 2
#: Converter counts at full scale. Samples are complex64 with full scale at 1 on each of I and Q.
FULL_SCALE = 2048
#: The AD936x's lowest TX gain, and the step of its TX attenuator.
MUTED_DB, TX_GAIN_STEP_DB = -89.75, 0.25

#: One (n_rx, n) array for each receiving board. Boards share no clock and no start time.
Capture = tuple[np.ndarray, ...]
#: The schemes of libiio's URIs.
BOARD_SCHEMES = ("ip", "usb", "serial", "local")
#: The address of a radio that is passed as an object. Its name may follow in brackets.
DEVICE = "device"


class RadioError(Exception):
    """The radio or the link failed. Bad input raises InputError instead.

    >>> issubclass(RadioError, ValueError)
    False
    """


class RadioLost(RadioError):
    """The radio stopped answering. A link then calls `reconnect` for up to `reconnect_seconds`.

    >>> isinstance(RadioLost("The cable was pulled."), RadioError)
    True
    """


@dataclass(frozen=True)
class RadioSettings:
    """A radio's frequency, sample rate and gains.

    Attributes:
        frequency_hz: The carrier.
        sample_rate_hz: Complex samples per second, in both directions.
        tx_gain_db: On an AD936x, from -89.75 to 0. It must not be above `tx_ceiling_db`.
        rx_gain_db: Its range depends on the frequency.
        tx_ceiling_db: The safety limit of the TX gain.
        tx_offset_hz: How far the TX carrier lies above the RX carrier. A link has 0.

    >>> RadioSettings(frequency_hz=915e6).tx_gain_db
    -30.0
    """

    frequency_hz: float = 2.45e9
    sample_rate_hz: float = 4e6
    tx_gain_db: float = -30.0
    rx_gain_db: float = 40.0
    tx_ceiling_db: float = -10.0
    tx_offset_hz: float = 0.0

    def __post_init__(self) -> None:
        if not self.tx_gain_db <= self.tx_ceiling_db:
            raise InputError(
                f"A TX gain of {self.tx_gain_db:g} dB is above the safety ceiling of {self.tx_ceiling_db:g} "
                "dB. Lower the gain, or fit attenuators and then raise the ceiling with `tx_ceiling`."
            )


@dataclass(frozen=True)
class Limits:
    """The range of each setting, as (lowest, highest).

    Attributes:
        frequency_hz, sample_rate_hz, tx_gain_db: As in `RadioSettings`.
        rx_gain_db: At the present frequency.

    >>> Limits((70e6, 6e9), (1e6, 20e6), (-90, 0), (0, 70)).check(RadioSettings())
    """

    frequency_hz: tuple[float, float]
    sample_rate_hz: tuple[float, float]
    tx_gain_db: tuple[float, float]
    rx_gain_db: tuple[float, float]

    def check(self, settings: RadioSettings, *fields: str) -> None:
        """Raise InputError for the first of `fields` (default: all) that is out of range."""
        for field in fields or _DISPLAY:
            name, unit, scale = _DISPLAY[field]
            value, (low, high) = getattr(settings, field), getattr(self, field)
            if not low <= value <= high:
                raise InputError(
                    f"The {name} of {value / scale:g} {unit} is outside this radio's range, {low / scale:g} "
                    f"to {high / scale:g} {unit}. Choose a `{field.rpartition('_')[0]}` within it."
                )


#: The AD9361's ranges over all bands. A board's own limits lie within these.
WIDEST = Limits((70e6, 6e9), (521e3, 61.44e6), (MUTED_DB, 0), (-10, 73))
#: Beyond any radio. A value outside these is a typing error.
PLAUSIBLE = Limits((1e3, 1e12), (1e3, 3e9), (-200, 100), (-200, 200))

_DISPLAY = {
    "frequency_hz": ("frequency", "MHz", 1e6),
    "sample_rate_hz": ("sample rate", "MS/s", 1e6),
    "tx_gain_db": ("TX gain", "dB", 1),
    "rx_gain_db": ("RX gain", "dB", 1),
}


@dataclass(frozen=True)
class Board:
    """One board, whose receivers share a clock and sample together.

    Attributes:
        uri: Its address.
        model, serial: They identify the board to which a calibration belongs.
        n_rx: Its receivers.
        reference_hz: The reference frequency that its driver assumes (`xo_correction`).

    >>> Board("wire", "a wire", n_rx=2).reference_hz
    40000000.0
    """

    uri: str
    model: str
    n_rx: int
    serial: str = ""
    reference_hz: float = 40e6


class Radio(Protocol):
    """Two transmitters that loop a buffer, and receivers that take snapshots.

    Samples are complex64, with full scale at 1 on each of I and Q. Pass one of your own as `device`.

    >>> from drivers.models.channels import cable
    >>> from drivers.models.simulated import Scene, SimulatedRadio
    >>> radio: Radio = SimulatedRadio(Scene(cable(2, 2), snr_db=40))
    >>> radio.transmit(np.full((2, 64), 0.1))
    >>> [board.shape for board in radio.capture(1000)]
    [(2, 1000)]
    """

    @property
    def boards(self) -> tuple[Board, ...]:
        """The boards that receive."""

    @property
    def sender(self) -> Board:
        """The board that transmits."""

    @property
    def transmitting(self) -> bool:
        """False only when the transmitter is known to be silent."""

    def limits(self) -> Limits:
        """The ranges at the current frequency."""

    def configure(self, settings: RadioSettings) -> RadioSettings:
        """Apply settings, and return the values now in force. Transmits nothing by itself."""

    def transmit(self, samples: np.ndarray) -> None:
        """Loop `samples` (2, n) until further notice. n is a multiple of 4."""

    def mute(self) -> None:
        """Silence the transmitter, carrier included."""

    def capture(self, n: int) -> Capture:
        """n contiguous samples from every antenna, all taken after this call began."""

    def reconnect(self) -> None:
        """After RadioLost, try once to reconnect with the same settings, muted."""

    def close(self) -> None:
        """Mute and release the radio. Safe to call twice."""


class Origin(StrEnum):
    """The source of the samples, live or recorded."""

    #: The in-process radio, as the experiment describes it.
    SIMULATION = "simulation"
    #: AD936x boards, real or virtual.
    BOARD = "board"
    #: A user's own radio. The scale of its gains and the resolution of its samples are unknown.
    DEVICE = "device"
    #: Another tool, which left no record of its gains.
    CAPTURE = "capture"

    @classmethod
    def at(cls, address: str) -> "Origin":
        """The kind of the radio at this address."""
        if address == "sim":
            return cls.SIMULATION
        return cls.BOARD if address.partition(":")[0] in BOARD_SCHEMES else cls.DEVICE


def device_address(name: str) -> str:
    """An address that names a user's radio in results, and from which no code can be loaded."""
    return name if is_device_address(name) else f"{DEVICE} ({name})"


def is_device_address(address: str) -> bool:
    return address == DEVICE or address.startswith(f"{DEVICE} (")


def nearest(value: float, span: tuple[float, float]) -> float:
    """The value within (lowest, highest) that is closest to this one."""
    return float(min(max(value, span[0]), span[1]))


def quantize(samples: np.ndarray) -> np.ndarray:
    """The counts of a 12-bit converter that clips, as float32 with I and Q interleaved on the last axis."""
    counts = np.ascontiguousarray(samples, np.complex64).view(np.float32) * FULL_SCALE
    return np.clip(np.rint(counts, out=counts), -FULL_SCALE, FULL_SCALE - 1, out=counts)


def from_counts(counts: np.ndarray) -> np.ndarray:
    """The inverse of `quantize`."""
    return np.multiply(counts, 1 / FULL_SCALE, dtype=np.float32, order="C").view(np.complex64)


def clipped_share(samples: np.ndarray) -> np.ndarray:
    """For each antenna, the share of I and Q values that sit at the converter's rails."""
    rails = np.ascontiguousarray(samples).view(np.float32)
    top = (FULL_SCALE - 1) / FULL_SCALE
    if -top < rails.min() and rails.max() < top:
        return np.zeros(len(rails))
    return np.count_nonzero(np.abs(rails) >= top, axis=-1) / rails.shape[-1]


def zero_bad_values(samples: np.ndarray, many_outliers: bool = False) -> int:
    """Set NaN, infinity and extreme outliers to zero, in place, and return their number.

    This is the check of samples from a user's radio or a file. An outlier is 25 times the 99th percentile,
    which Gaussian samples never reach. With `many_outliers` the median is used, so that up to half of the
    values may be outliers. That also erases a short burst in silence.
    """
    sizes = np.maximum(np.abs(samples.real), np.abs(samples.imag))
    bad = ~np.isfinite(sizes)
    sizes[bad] = 0
    odd_stride = (sizes.size // 4096) | 1  # a subset gives the percentile, for speed
    subset = sizes.ravel()[::odd_stride]
    if subset.any():
        outliers = sizes / 25 > np.quantile(subset[subset > 0], 0.5 if many_outliers else 0.99)
        if many_outliers or outliers.mean() < 1e-3:  # a larger share is a burst of signal, and is kept
            bad |= outliers
    samples[bad] = 0
    return int(bad.sum())

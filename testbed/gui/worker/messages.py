"""The messages between the window and its worker."""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto

import numpy as np

from drivers.radio import Limits
from testbed.bench.survey import Survey
from testbed.doctor.checks import Check
from testbed.gui.explain.vectors import Vectors
from testbed.results.link import LinkResult
from testbed.results.sweep import SweepResult
from testbed.settings.experiment import Experiment


class Task(Enum):
    """A task that the window orders from the worker."""

    STOP = auto()
    RUN = auto()
    SWEEP = auto()
    CALIBRATE = auto()
    SURVEY = auto()
    DOCTOR = auto()
    #: Mute the board that a crashed worker left transmitting.
    SILENCE = auto()


class Phase(StrEnum):
    """The worker's current activity, as the status bar shows it."""

    STOPPED = auto()
    STARTING = auto()
    COMPILING = auto()
    SEARCHING = auto()
    LOCKED = auto()
    TRANSMITTING = auto()
    LISTENING = auto()
    CALIBRATING = auto()
    CHECKING = auto()
    STALLED = auto()
    RECONNECTING = auto()
    CRASHED = auto()


@dataclass(frozen=True)
class Order:
    """Each order ends the one before it. `path` is a recording to play, or the calibration file to write."""

    number: int
    task: Task
    experiment: Experiment
    path: str | None = None
    #: A picture to send in place of the test payload.
    image: np.ndarray | None = None


@dataclass(frozen=True)
class Symbols:
    """A sample of the latest payload: `received` (n, n_rx), and (n, 2) for `sent` and for each detector."""

    received: np.ndarray
    sent: np.ndarray
    estimates: dict[str, np.ndarray]
    wrong: dict[str, np.ndarray]


@dataclass(frozen=True)
class Picture:
    """One snapshot, ready to draw. All pictures of one `run` have the same settings and growing counts.

    `waterfall_db` (rows, bins) has spectra from the snapshot's start to its end, of all antennas together.
    `h_db` (blocks, n_rx, n_tx) is |h|^2 over the noise, with a block for each subcarrier in `blocks_hz`.
    `h_db`, `condition` and `symbols` are None if no frame was found.
    """

    run: int
    result: LinkResult
    spectrum_db: np.ndarray
    waterfall_db: np.ndarray
    peaks_db: np.ndarray
    clipping: np.ndarray
    symbols: Symbols | None
    blocks_hz: np.ndarray
    h_db: np.ndarray | None
    condition: np.ndarray | None
    vectors: Vectors | None
    #: In the picture demo, the images that each detector has received.
    images: dict[str, list[np.ndarray]]
    #: Rows of (Eb/N0 in dB, BER) at symbol level.
    theory: dict[str, np.ndarray]


@dataclass
class State:
    """The worker's state for order `number`, which is 0 between orders. `picture` is None unless it is new.

    Every order that began ends with a state that is `done`, even if another order has followed. That state
    has the final counts, and any `sweep` or `report`.
    """

    number: int = 0
    phase: Phase = Phase.STOPPED
    transmitting: bool = False
    unsilenced: frozenset[str] = frozenset()
    limits: Limits | None = None
    picture: Picture | None = None
    sweep: SweepResult | None = None
    report: Survey | list[Check] | None = None
    progress: float | None = None
    notice: str = ""
    error: str = ""
    bad_input: bool = False
    done: bool = False

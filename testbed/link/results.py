"""The outcome of a link, and the advice that goes with it."""

from dataclasses import asdict, dataclass
from typing import Any

from testbed.scoring.statistics import ErrorRate

#: Clipping of more than this share of the samples is worth a warning.
CLIPPING_LIMIT = 1e-4


@dataclass(frozen=True)
class Timing:
    """What depends on the computer. `air_time_share` is the captured time over the elapsed time, up to 1."""

    seconds: float
    air_time_share: float
    detector_ns_per_vector: dict[str, float]


@dataclass(frozen=True)
class LinkResult:
    """Everything that `run --json` prints, under the same names. Antennas are counted from 1.

    `error` says why the link failed, if it did; the counts up to then stand.
    """

    frames_detected: int
    frames_missed: int
    n_rx: int
    ebn0_db: float | None
    cabled: bool
    cfo_hz: tuple[float, ...]
    evm_db: float | None
    condition_number: float | None
    clipping: float
    dead_tx: tuple[int, ...]
    dead_rx: tuple[int, ...]
    tx_gain_db: float
    rx_gain_db: float
    reconnects: int
    detectors: dict[str, ErrorRate]
    warnings: tuple[str, ...]
    error: str | None
    timing: Timing
    settings: dict[str, Any]
    recording: str | None
    version: str

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

"""The input of the link loop, from a radio or from a recording, and the timing of a transmitter's loops."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drivers.radio import Board, Capture, Origin, RadioSettings
from testbed.bench.calibrating import Corrections
from testbed.modem.clock import resampled
from testbed.modem.modem import Modem
from testbed.scoring.counting import Content
from testbed.scoring.findings import Finding
from testbed.settings.experiment import Experiment

MAX_SNAPSHOT_SAMPLES = 2**23
#: The upper limit of the setting `snapshot_frames`.
MAX_LOOP_FRAMES = 1024


@dataclass(frozen=True)
class Snapshot:
    """A capture that holds a whole copy of every frame of the TX loop `loop`. The frames `wanted` count.

    With a `position`, it is instead a window that begins at that sample of a longer capture, and may overlap
    the one before it. Position 0 begins a new capture.

    A snapshot with an empty `wanted` is not counted. If it is `silent`, a station has lost the signal of the
    loop that it last heard. With `waited_s`, the station has waited so long for it, and ends the run. If the
    transmitter paused, the `unsent` frames of the loop that would have come last are not in the capture.
    Before those come the `absent` frames, which fell into an outage that began or ended during the capture.
    `overdue` frames were missed in earlier snapshots, where their place in the loop was taken for padding.
    `padding` counts the samples of a pass that hold no frame, as far as a station knows.

    `time_s` is its start within the run. The RX gain may change between snapshots: `scales` has a factor for
    each board, which brings the samples to the gain in the source's `settings`.

    If the sample rates of the two ends differ, `rate_ratios` has each board's samples taken per sample sent.
    `position` counts samples sent. `bad_samples` were read as zero.
    """

    capture: Capture
    loop: range
    wanted: range
    time_s: float = 0.0
    position: int | None = None
    rx_gain_db: float | None = None
    scales: tuple[float, ...] | None = None
    silent: bool = False
    waited_s: float | None = None
    unsent: int = 0
    absent: int = 0
    overdue: int = 0
    padding: int = 0
    rate_ratios: tuple[float, ...] = ()
    bad_samples: int = 0

    @property
    def due(self) -> bool:
        """Whether the snapshot belongs in the record."""
        return bool(self.wanted) or self.silent

    @property
    def counted(self) -> int:
        """The frames of a loop that the snapshot adds to those detected or missed."""
        return len(self.wanted) - self.unsent - self.absent + self.overdue

    def at_gain(self, rx_gain_db: float, settings: RadioSettings) -> "Snapshot":
        """The snapshot, as taken at this gain by a source with these `settings`."""
        scale = 10 ** ((settings.rx_gain_db - rx_gain_db) / 20)
        return replace(self, rx_gain_db=rx_gain_db, scales=(scale,) * len(self.capture))

    def corrected(self, corrections: Corrections) -> Capture:
        """The samples after calibration, resampling and scaling. The RX gain has then dropped out."""
        capture = corrections.calibration.correct(self.capture) if corrections.calibration else self.capture
        if self.rate_ratios:
            capture = tuple(map(resampled, capture, self.rate_ratios))
        scales = self.scales or (1,) * len(capture)
        return tuple(
            board if scale == 1 else board * np.float32(scale)
            for board, scale in zip(capture, scales, strict=True)
        )


class Source(ABC):
    """Snapshots, all taken under the same settings."""

    experiment: Experiment
    origin: Origin
    modem: Modem
    #: As read back from the radio, before the first snapshot.
    settings: RadioSettings
    #: Antennas in use on each board.
    antennas: tuple[int, ...]

    boards: tuple[Board, ...]
    sender: Board
    corrections = Corrections()
    #: The file that the snapshots come from, if they do.
    recording: str | None = None
    #: The frames' content, if it is not the test payload.
    content: Content | None = None
    #: Why no frame can be found, if the source knows.
    trouble: str | None = None
    #: The value chosen for each setting that was auto.
    choices: dict[str, Any]
    #: How a channel file was read, if a simulated radio plays one.
    channel_file: dict[str, Any] | None = None
    #: The findings on the source's input and settings so far.
    findings: Sequence[Finding] = ()
    #: How often the radio has been lost and found again.
    reconnects = 0

    @abstractmethod
    def snapshots(self) -> Iterator[Snapshot]:
        """In the order of time, until the source ends."""


def dwell_s(loop_samples: int, sample_rate_hz: float) -> float:
    """The least time for which `transmit` plays a loop, so that most snapshots lie within one loop."""
    return max(0.25, 8 * loop_samples / sample_rate_hz)


def longest_load_s(loop_samples: int) -> float:
    """The longest pause to load the next loop: a fixed time, and 8 bytes a sample at half USB's speed."""
    return 0.15 + 8 / 10e6 * loop_samples

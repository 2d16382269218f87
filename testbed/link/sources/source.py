"""The input of the link loop, from a radio or from a recording.

While the signal is absent, a station tells pauses from outages, and does not wait for ever.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from drivers.radio import Board, Capture, Origin, RadioSettings
from testbed.bench.calibrating import Corrections
from testbed.modem.clock import resampled
from testbed.modem.modem import Modem
from testbed.scoring.counting import Content
from testbed.scoring.findings import Finding, FindingCode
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


class Source(Protocol):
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
    corrections: Corrections
    #: The file that the snapshots come from, if they do.
    recording: str | None
    #: The frames' content, if it is not the test payload.
    content: Content | None
    #: Why no frame can be found, if the source knows.
    trouble: str | None
    #: The value chosen for each setting that was auto.
    choices: dict[str, Any]
    #: How a channel file was read, if a simulated radio plays one.
    channel_file: dict[str, Any] | None
    #: The findings on the source's input and settings so far.
    findings: Sequence[Finding]

    @property
    def reconnects(self) -> int: ...

    def snapshots(self) -> Iterator[Snapshot]: ...


#: After its first frame, a run that is limited only by `frames` waits this long for the next.
LONGEST_WAIT_S = 30.0
#: A loop stays on the air this long, and for this many passes, so that most snapshots lie within one loop.
_DWELL_S, _PASSES = 0.25, 8
#: Loading a loop is taken to last this long at most: a fixed time, and 8 bytes a sample at half USB's speed.
_LOAD_S, _LOAD_S_PER_SAMPLE = 0.15, 8 / 10e6
#: A third of the snapshots at most fall into pauses. More than this many in a row do so once in 2,000 times.
_MOST_PAUSES = 6


def dwell_s(loop_samples: int, sample_rate_hz: float) -> float:
    """The least time for which `transmit` plays a loop."""
    return max(_DWELL_S, _PASSES * loop_samples / sample_rate_hz)


def longest_load_s(loop_samples: int) -> float:
    """The longest pause in which `transmit` loads its next loop."""
    return _LOAD_S + _LOAD_S_PER_SAMPLE * loop_samples


def ended_early(waited_s: float | None, frames: int) -> Iterator[Finding]:
    if waited_s:
        message = (
            f"The run ended early, with {frames:,} frames, because no more arrived for {waited_s:g} s. Check "
            "that the transmitter is on and in range. To wait longer, give `seconds`."
        )
        yield Finding(FindingCode.ENDED_EARLY, message, {"waited_s": waited_s, "frames": frames})


class Reloads:
    """Holds silent snapshots back while they may lie in the pauses of `transmit` with injected fading.

    Such pauses are short, lie a dwell apart, and each is followed by the next loop. All else is an outage.
    """

    def __init__(self, frame_length: int, sample_rate_hz: float) -> None:
        self._frame_length, self._rate_hz = frame_length, sample_rate_hz
        self._held: list[Snapshot] = []
        self._latest: Snapshot | None = None

    @property
    def expected(self) -> bool:
        """Whether silence may now be a pause. An exported loop begins at frame 0, and is never replaced."""
        return self._latest is not None and self._latest.loop.start > 0

    def settled(self, snapshot: Snapshot) -> list[Snapshot]:
        """Take the next snapshot, and return those that now belong in the record."""
        if snapshot.wanted:
            outage = [] if not self._held or self._ends_pauses(snapshot) else self._held
            self._held, self._latest = [], snapshot
            return [*outage, snapshot]
        if not snapshot.silent:
            return []
        self._held.append(snapshot)
        if self.expected and snapshot.waited_s is None and self._pauses():
            return []
        outage, self._held, self._latest = self._held, [], None
        return outage

    def _pauses(self) -> int:
        """The number of pauses that explains the snapshots held, or 0 if none does."""
        first = self._held[0]
        samples, lasts_s = len(first.loop) * self._frame_length, first.capture[0].shape[1] / self._rate_hz
        pauses, began_s = 1, first.time_s
        for earlier, later in pairwise(self._held):
            if later.time_s - began_s > longest_load_s(samples) + lasts_s:
                if later.time_s - earlier.time_s < dwell_s(samples, self._rate_hz) - lasts_s:
                    return 0
                pauses, began_s = pauses + 1, later.time_s
        return pauses if pauses <= _MOST_PAUSES else 0

    def _ends_pauses(self, snapshot: Snapshot) -> bool:
        """Whether the loop has advanced as it does in so many pauses. After a restart, it lies anywhere."""
        assert self._latest
        count, elapsed_s = len(snapshot.loop), snapshot.time_s - self._latest.time_s
        loops = (snapshot.loop.start - self._latest.loop.start) / count
        return self._pauses() <= loops <= 2 + elapsed_s / dwell_s(count * self._frame_length, self._rate_hz)

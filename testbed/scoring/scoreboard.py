"""Counts each detector's errors. This is the only part of the receiver that knows the payload."""

import time
from dataclasses import dataclass, field

import numpy as np

from testbed.detection.detector import Detector
from testbed.modem.modem import Reception
from testbed.scoring.statistics import Clusters, ErrorRate

#: Fewer TX loops than this say too little about the scatter between them.
_ENOUGH_LOOPS = 8


@dataclass
class _Score:
    pending: np.ndarray
    by_frame: Clusters = field(default_factory=Clusters)
    by_loop: Clusters = field(default_factory=Clusters)
    frame_errors: int = 0
    seconds: float = 0.0


class Scoreboard:
    """Error counts, clustered two ways.

    A frame that is received again has the same payload and injected fading, so all copies of it form one
    cluster. The frames of one TX loop may also share a channel: certainly so if `shared_channel`, and
    otherwise the interval widens to that of the loops where they are seen to differ.
    """

    def __init__(self, detectors: dict[str, Detector], bits_per_frame: int, shared_channel: bool) -> None:
        self._detectors = detectors
        self._bits_per_frame = bits_per_frame
        self._shared_channel = shared_channel
        self._loop = range(0)
        self._copies = np.zeros(0, int)
        self._scores = {name: _Score(np.zeros(0, int)) for name in detectors}

    def add(self, reception: Reception, labels: np.ndarray, loop: range) -> None:
        """Score a snapshot of the TX loop `loop`. `labels` has the shape of the decisions."""
        if loop != self._loop:
            for score in self._scores.values():
                score.by_frame, score.by_loop = self._totals(score)
                score.pending = np.zeros(len(loop), int)
            self._loop, self._copies = loop, np.zeros(len(loop), int)
        slots = (reception.numbers - loop.start) % len(loop)  # another tool's capture may hold any frame
        np.add.at(self._copies, slots, 1)
        for name, detector in self._detectors.items():
            score, started = self._scores[name], time.perf_counter()
            decided = detector.decide(reception.y, reception.h, 1.0)
            score.seconds += time.perf_counter() - started
            wrong = np.bitwise_count(decided.astype(np.uint8) ^ labels)
            errors = wrong.reshape(len(slots), -1).sum(axis=1, dtype=np.int32)
            np.add.at(score.pending, slots, errors)
            score.frame_errors += int(np.count_nonzero(errors))

    def rates(self) -> dict[str, ErrorRate]:
        return {name: self._rate(score) for name, score in self._scores.items()}

    def seconds(self) -> dict[str, float]:
        return {name: score.seconds for name, score in self._scores.items()}

    def _totals(self, score: _Score) -> tuple[Clusters, Clusters]:
        bits = self._copies * self._bits_per_frame
        return (
            score.by_frame + Clusters.of(score.pending, bits),
            score.by_loop + Clusters.of(score.pending.sum(keepdims=True), int(bits.sum())),
        )

    def _rate(self, score: _Score) -> ErrorRate:
        by_frame, by_loop = self._totals(score)
        low, high = (by_loop if self._shared_channel else by_frame).interval()
        if not self._shared_channel and by_loop.faulty >= _ENOUGH_LOOPS and _scatters_more(by_loop, by_frame):
            outer_low, outer_high = by_loop.interval()
            low, high = min(low, outer_low), max(high, outer_high)
        frames = by_frame.bits // self._bits_per_frame
        fer = score.frame_errors / frames if frames else None
        return ErrorRate(by_frame.bits, by_frame.errors, by_frame.ber, (low, high), score.frame_errors, fer)


def _scatters_more(by_loop: Clusters, by_frame: Clusters) -> bool:
    """Whether loops differ more than independent frames explain, by two standard errors."""
    return by_loop.scatter > by_frame.scatter * (1 + 2 * (2 / by_loop.count) ** 0.5)

"""While the signal is absent, a station tells pauses from outages, and does not wait for ever."""

from collections.abc import Iterator
from itertools import pairwise

from testbed.link.sources.source import Snapshot
from testbed.scoring.findings import Finding, FindingCode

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

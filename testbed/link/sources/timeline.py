"""Where frames lie in another tool's capture, which is read in overlapping windows."""

from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from testbed.link.sources.source import MAX_LOOP_FRAMES, longest_load_s
from testbed.modem.robust.sample_drops import ECHO_SAMPLES, Loudness
from testbed.modem.sync.preamble import MAX_DRIFT
from testbed.scoring.findings import Finding, FindingCode


class _Gap(NamedTuple):
    """Two neighbouring frames whose `distance` in samples is not what the `rise` of their numbers gives.

    Where the numbers fall, `unread` frames with power lie between them.
    """

    rise: int
    distance: int
    unread: int


class Timeline:
    """Positions are in samples from the start of a capture. A file may hold several captures.

    The transmitter's loop is learned from the frame numbers, so padding and pauses hold no missed frames.
    `stated_frames` is the loop's length according to the settings.

    Padding is noise alone where the frame numbers begin again. A frame that is absent at either end of the
    loop is missed if its number occurs in another pass, if its place has power in every pass, or if the loop
    lasts exactly `stated_frames` frames. It is then also missed in the passes before it first arrived.
    """

    def __init__(self, frame_length: int, stated_frames: int, sample_rate_hz: float) -> None:
        self._frame_length, self._stated = frame_length, stated_frames
        self._stated_period = stated_frames * frame_length
        self._longest_load = longest_load_s(self._stated_period) * sample_rate_hz
        self._last: tuple[float, int] | None = None
        # The samples of a gap are kept for 16 windows.
        self._windows: deque[tuple[int, np.ndarray]] = deque(maxlen=16)
        self._gaps: Counter[_Gap] = Counter()
        self._lowest, self._highest = 2**32, 0
        self._given_loop = self._stated_period, stated_frames
        self._reach = self._samples = self._captures = self._missed_in_gaps = self._gap_samples = 0

    def enter(
        self, position: int, samples: np.ndarray, starts: np.ndarray, numbers: np.ndarray, most: float
    ) -> tuple[np.ndarray, int, float]:
        """Take a window, in which the frames with these `numbers` were found at `starts`.

        Returns each frame's place among those that are newly due, or -1, then their number, which is `most`
        at most, and the start of the first within the window. The transmission's start and end are unknown,
        so a frame that was not found is due only if it lies in a gap.
        """
        if not position:
            self._last, self._reach, self._captures = None, 0, self._captures + 1
            self._windows.clear()
        self._windows.append((position, samples))
        self._samples += position + samples.shape[1] - self._reach
        self._reach = position + samples.shape[1]
        self._lowest = int(numbers.min(initial=self._lowest))
        self._highest = int(numbers.max(initial=self._highest))
        places, count, first = np.full(len(starts), -1), 0, 0.0
        for index in starts.argsort():
            start, number = position + starts[index], int(numbers[index])
            steps = self._steps_to(start, number)
            if not count:
                first = starts[index] - (steps - 1) * self._frame_length
            if count + steps > most:
                return places, int(most), first
            if steps > 0:
                count, self._last = count + steps, (start, number)
            if steps >= 0:  # with 0 steps, a second receiver or the previous window found this frame too
                places[index] = count - 1
        while self._last and len(self._windows) > 1 and self._windows[1][0] <= self._last[0]:
            self._windows.popleft()
        return places, count, first

    def take_loop(self, frames: int, padding: int) -> None:
        """A station learns the loop itself, and enters no windows."""
        self._given_loop = frames * self._frame_length + padding, frames

    def _steps_to(self, start: float, number: int) -> int:
        """The frames that became due since the last one, with this one."""
        if self._last is None:
            return 1
        last_start, last_number = self._last
        distance, rise = round(start - last_start), number - last_number
        steps = round(distance / self._frame_length)
        if steps <= 0 or rise >= steps:
            return steps
        self._gap_samples += distance - self._frame_length
        if self._is_reload(last_number, number, distance):
            return 1
        self._gaps[_Gap(rise, distance, self._unread(last_start, start) if rise <= 0 else 0)] += 1
        # A frame that is first seen now was also sent in earlier passes, and is added to the missed ones.
        period, frames = self._loop()
        unpadded = self._is_unpadded(period)
        missed = sum(n * self._missed_in(gap, period, frames, unpadded) for gap, n in self._gaps.items())
        new = max(missed - self._missed_in_gaps, 0)
        self._missed_in_gaps += new
        return 1 + new

    def _is_reload(self, earlier: int, later: int, distance: int) -> bool:
        """Whether `transmit`, which alone has such high numbers, paused to load its next loop."""
        next_loop = later == (earlier // self._stated + 1) * self._stated
        return earlier >= MAX_LOOP_FRAMES and next_loop and distance < self._longest_load

    def _unread(self, earlier: float, later: float) -> int:
        if later - earlier < 2 * self._frame_length - ECHO_SAMPLES or earlier < self._windows[0][0]:
            return 0
        origin, samples = self._windows[0]
        for position, window in list(self._windows)[1:]:
            samples = np.concatenate([samples[:, : position - origin], window], axis=1)
        starts = np.array([earlier, later]) - origin
        return sum(Loudness(samples, starts).unread_frames(starts[0], starts[1], self._frame_length))

    def _span(self, gap: _Gap) -> int:
        """The samples that the numbers do not account for: whole passes of the loop, or a pause."""
        return gap.distance - gap.rise * self._frame_length

    def _passes(self, gap: _Gap, period: int) -> int:
        """How many passes of a loop of `period` samples fit the gap, or 0 if no whole number does."""
        passes = round(self._span(gap) / period)
        error = abs(self._span(gap) - passes * period)
        return passes if error < ECHO_SAMPLES + MAX_DRIFT * gap.distance else 0

    def _loop(self) -> tuple[int, int]:
        """The loop's samples and frames. It has the numbers seen, and frames that had power in every pass."""
        wraps = [gap for gap in self._gaps if gap.rise <= 0]
        if not wraps or self._lowest >= MAX_LOOP_FRAMES:
            return self._given_loop
        period = self._span(min(wraps, key=lambda gap: (-self._gaps[gap], self._span(gap))))
        with_power = min(gap.unread + 1 - gap.rise for gap in wraps if self._passes(gap, period) == 1)
        return period, max(self._highest - self._lowest + 1, with_power)

    def _is_unpadded(self, period: int) -> bool:
        """Whether a gap fits more passes of the stated loop than can be put down to a padded `period`."""
        fitting = [(self._passes(gap, self._stated_period), self._passes(gap, period)) for gap in self._gaps]
        return any(stated and learned in (0, stated) for stated, learned in fitting)

    def _missed_in(self, gap: _Gap, period: int, frames: int, unpadded: bool) -> int:
        room = round(gap.distance / self._frame_length) - 1
        if self._lowest >= MAX_LOOP_FRAMES or (unpadded and self._passes(gap, self._stated_period)):
            return room
        passes = self._passes(gap, period) or int(gap.rise <= 0)
        return min(passes * frames + gap.rise - 1, room)

    def findings(self, frames: int) -> tuple[Finding, ...]:
        """`frames` counts those detected and those missed."""
        period, loop_frames = self._loop()
        return self._uncovered_ends(frames, period, loop_frames) or self._doubtful_padding(
            period, loop_frames
        )

    def _doubtful_padding(self, period: int, loop_frames: int) -> tuple[Finding, ...]:
        """Lost frames would look the same if they were whole passes, or the end of the stated loop."""
        room = (period + ECHO_SAMPLES) // self._frame_length
        whole_passes = self._passes(_Gap(0, period, 0), self._stated_period)
        if room <= loop_frames or self._is_unpadded(period):
            return ()
        if not (whole_passes or loop_frames < self._stated <= room):
            return ()
        share = loop_frames * self._frame_length / period
        message = (
            f"Frames cover only {share:.0%} of the transmitter's loop: {loop_frames} frames in {period:,} "
            "samples. The rest is taken as padding, but frames that were lost there in every pass would "
            "look the same, and are not counted as missed. Check the length of the transmitter's buffer, "
            "and `snapshot_frames`."
        )
        return (Finding(FindingCode.PARTIAL_COVERAGE, message, {"share": share}),)

    def _uncovered_ends(self, frames: int, period: int, loop_frames: int) -> tuple[Finding, ...]:
        covered = (frames - self._missed_in_gaps) * self._frame_length + self._gap_samples
        cut_off = (1 + 2 * self._captures) * self._frame_length  # a frame at each end, and one to spare
        padding = 2 * self._captures * max(period - loop_frames * self._frame_length, 0)
        # Frames, including those that were cut off, should fill 90% of the samples.
        if not frames or covered + cut_off + padding > 0.9 * self._samples:
            return ()
        share = covered / self._samples
        message = (
            f"Frames cover only {share:.0%} of the capture. Frames that were lost before the first or after "
            "the last detected frame are not counted as missed."
        )
        return (Finding(FindingCode.PARTIAL_COVERAGE, message, {"share": share}),)

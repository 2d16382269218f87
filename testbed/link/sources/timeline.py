"""Where frames lie in another tool's capture, which is read in overlapping windows."""

import numpy as np

from testbed.scoring.findings import Finding, FindingCode

#: Partial coverage is reported if frames, including cut-off ones, fill less than this share of the samples.
_LEAST_COVERAGE = 0.9


class Timeline:
    """Positions are in samples from the start of a capture. A file may hold several captures."""

    def __init__(self, frame_length: int) -> None:
        self._frame_length = frame_length
        self._last_start: float | None = None
        self._reach = self._samples = self._captures = 0

    def enter(self, position: int, n: int, starts: np.ndarray, most: float) -> tuple[np.ndarray, int, float]:
        """Take a window of n samples, in which frames were found at `starts`.

        Returns each frame's place among those that are newly due, or -1, then their number, which is `most`
        at most, and the start of the first within the window. The transmission's start and end are unknown,
        so a frame that was not found is due only if it lies in a gap.
        """
        if not position:
            self._last_start, self._reach, self._captures = None, 0, self._captures + 1
        self._samples += position + n - self._reach
        self._reach = position + n
        places, count, first = np.full(len(starts), -1), 0, 0.0
        for index in starts.argsort():
            start = position + starts[index]
            steps = 1 if self._last_start is None else round((start - self._last_start) / self._frame_length)
            if not count:
                first = starts[index] - (steps - 1) * self._frame_length
            if count + steps > most:
                return places, int(most), first
            if steps > 0:
                count, self._last_start = count + steps, start
            if steps >= 0:  # with 0 steps, a second receiver or the previous window found this frame too
                places[index] = count - 1
        return places, count, first

    def findings(self, frames: int) -> tuple[Finding, ...]:
        """`frames` counts those detected and those missed."""
        cut_off = 1 + 2 * self._captures  # a frame at each end of each capture, and one to spare
        if not frames or (frames + cut_off) * self._frame_length > _LEAST_COVERAGE * self._samples:
            return ()
        share = frames * self._frame_length / self._samples
        message = (
            f"Frames cover only {share:.0%} of the capture. Frames that were lost before the first or after "
            "the last detected frame are not counted as missed."
        )
        return (Finding(FindingCode.PARTIAL_COVERAGE, message, {"share": share}),)

"""Where frames lie in another tool's capture, which is read in overlapping windows."""

import math

import numpy as np

from testbed.findings import Code, Finding


class Timeline:
    """Positions are in samples from the start of a capture. A file may hold several captures."""

    def __init__(self, frame_length: int) -> None:
        self._frame_length = frame_length
        self._last_start, self._reach, self._samples = -math.inf, 0, 0

    def enter(self, position: int, n: int) -> float:
        """Take a window of n samples. Returns the sample in it from which on frames are new."""
        if not position:
            self._last_start, self._reach = -math.inf, 0
        self._samples += position + n - self._reach
        self._reach = position + n
        return self._last_start + self._frame_length / 2 - position

    def gaps(self, starts: np.ndarray) -> int:
        """Frames missing between those found. Nothing says when the transmission began or ended."""
        starts = np.sort(starts)
        spaces = np.diff(starts, prepend=self._last_start if self._last_start > -math.inf else starts[0])
        self._last_start = starts[-1]
        return int(np.maximum(np.rint(spaces / self._frame_length) - 1, 0).sum())

    def findings(self, frames: int) -> tuple[Finding, ...]:
        """`frames` counts those detected and those missed."""
        if not frames or (frames + 3) * self._frame_length > 0.9 * self._samples:
            return ()
        share = frames * self._frame_length / self._samples
        message = (
            f"Frames cover only {share:.0%} of the capture. Any that were lost before the first or after the "
            "last are not counted as missed."
        )
        return (Finding(Code.PARTIAL_COVERAGE, message, {"share": share}),)

"""Finds where a transmitter sent nothing between two headers: the padding of its loop, or an underrun."""

from typing import NamedTuple

import numpy as np

from testbed.modem import frame_header
from testbed.modem.frame_header import BLOCK, PREAMBLE_LENGTH, SIGNS

#: With echoes, two preambles can seem this many samples out of step.
ECHO_SAMPLES = 48
#: A stretch is quiet if it has less than this share of the preambles' signal, beside the noise.
_QUIET_SHARE = 0.3
#: A stretch with less than this share of the noise was filled in by a program, and was not received.
_FILLED_SHARE = 0.01
#: The rest of a frame that was interrupted lies at the end of a gap, so this many samples are tested apart.
_END_SAMPLES = 256
#: Noise alone exceeds this many standard deviations once in 700 times.
_SIGMAS = 3


def preambles_at(samples: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The preambles without DC, (n_rx, headers, PREAMBLE_LENGTH)."""
    index = np.rint(starts).astype(int)[:, None] + np.arange(PREAMBLE_LENGTH)
    preambles = samples.take(index, axis=1, mode="clip")
    return preambles - preambles.mean(axis=2, keepdims=True)


class Pause(NamedTuple):
    """A quiet stretch from the sample `start` on. It is `received` if the noise continues through it."""

    start: int
    received: bool


class Loudness:
    """Compares stretches of `samples` (n_rx, n) with the preambles at `starts`, which are never faded."""

    def __init__(self, samples: np.ndarray, starts: np.ndarray) -> None:
        blocks = preambles_at(samples, starts).reshape(len(samples), len(starts), len(SIGNS), BLOCK)
        # Neighbouring blocks correlate with the signal's power. Their signs cancel a tone.
        products = np.vecdot(blocks[:, :, :-1], blocks[:, :, 1:]).sum(axis=0) * SIGNS[:-1] * SIGNS[1:]
        signal = np.abs(products.mean(axis=1)) / BLOCK
        total = (np.abs(blocks) ** 2).mean(axis=(2, 3)).sum(axis=0)
        self._samples, self._noise = samples, max(float(np.median(total - signal)), 0.0)
        self._threshold = self._noise + _QUIET_SHARE * float(np.median(signal))

    def is_quiet(self, start: float, end: float, sigmas: float = 0) -> bool:
        """The power may exceed the threshold by `sigmas` standard deviations of its estimate in noise."""
        stretch = self._samples[:, max(round(start), 0) : max(round(end), 0)]
        margin = sigmas * self._noise / np.sqrt(max(stretch.size, 1))
        return not stretch.size or bool(stretch.var(axis=1).sum() < self._threshold + margin)

    def unread_frames(self, earlier: float, later: float, period: float) -> tuple[int, int]:
        """How many frames with power follow the one at `earlier`, and how many precede that at `later`."""

        def is_sent(start: float) -> bool:
            return not all(self.is_quiet(start, start + n) for n in (frame_header.LENGTH, period))

        room, after, before = int((later - earlier + ECHO_SAMPLES) / period) - 1, 0, 0
        while after < room and is_sent(earlier + (after + 1) * period):
            after += 1
        while after + before < room and is_sent(later - (before + 1) * period):
            before += 1
        return after, before

    def is_padding(self, earlier: float, later: float, period: float) -> bool:
        """Whether only whole frames and one quiet stretch lie between these two headers."""
        after, before = self.unread_frames(earlier, later, period)
        start, end = earlier + (after + 1) * period, later - before * period
        if end - start <= ECHO_SAMPLES:  # too short to measure
            return end - start > 0.5
        return all(self.is_quiet(first, end, _SIGMAS) for first in (start, max(start, end - _END_SAMPLES)))

    def pause(self, earlier: float, later: float, length: int) -> Pause | None:
        """The quietest `length` samples between two headers, if they are quiet."""
        first = max(round(earlier), 0)
        stretch = self._samples[:, first : round(later)]
        power = (np.abs(stretch - stretch.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
        energy = np.r_[0, power.cumsum(dtype=float)]
        start = first + int((energy[length:] - energy[:-length]).argmin())
        if not self.is_quiet(start, start + length):
            return None
        middle = self._samples[:, start + length // 4 : start + length - length // 4]
        return Pause(start, bool(middle.var(axis=1).sum() > _FILLED_SHARE * self._noise))

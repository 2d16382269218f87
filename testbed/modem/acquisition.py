"""Finds the frames in one board's snapshot: their numbers, timing and carrier offset."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.modem import head, kernels, preamble
from testbed.modem.head import REFERENCE_START, TONES
from testbed.modem.preamble import DELAYS, REFERENCE_CENTRE, REFERENCE_LENGTH

#: Chains and cables differ in delay, so each antenna takes its own peak within this many samples.
MOST_SKEW = 4


@dataclass(frozen=True)
class Heads:
    """Every head that was decoded, in order of arrival, also those of frames that are cut off or unwanted.

    A head is `sharp` if it is known to have one strong tap, so that its start is certain.
    """

    numbers: np.ndarray
    starts: np.ndarray
    sharp: np.ndarray


@dataclass(frozen=True)
class Sync:
    """Frames found in a snapshot, in order of arrival.

    `starts` (frames, n_rx) is where each antenna sees a frame begin, and `common_starts` (frames,) where
    they do on average over all echoes. `paths` (frames, n_rx, 2) is each path's SNR in the preamble, and
    `head_index` (frames,) each frame's place in `heads`. `stretch` is received samples per sent sample, and
    `cfo` is in cycles per sample.
    """

    numbers: np.ndarray
    starts: np.ndarray
    common_starts: np.ndarray
    paths: np.ndarray
    head_index: np.ndarray
    heads: Heads
    stretch: float
    cfo: float
    dc: np.ndarray

    def take(self, rows: np.ndarray) -> "Sync":
        """Only these rows, in this order."""
        fields = ("numbers", "starts", "common_starts", "paths", "head_index")
        return replace(self, **{field: getattr(self, field)[rows] for field in fields})


def rows_of(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` stands in `numbers`, which holds them all once."""
    order = numbers.argsort()
    return order[np.searchsorted(numbers, wanted, sorter=order)]


def first_copies(numbers: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The row of the first usable copy of each number, in order of arrival."""
    return np.flatnonzero(usable)[np.sort(np.unique(numbers[usable], return_index=True)[1])]


def acquire(
    samples: np.ndarray, frame_length: int, signature: int, wanted: range, carrier: float
) -> tuple[Sync | None, int]:
    """The first whole copy of each `wanted` frame, and a count of clear preambles.

    `samples` is (n_rx, n) complex64, and `carrier` the carrier frequency in cycles per sample.
    """
    if samples.shape[1] < frame_length:
        return None, 0
    dc = kernels.means(samples)
    coarse, cfo, clear = preamble.find(samples, dc, frame_length)
    if not len(coarse):
        return None, 0

    channel, noise = preamble.reference_channel(
        preamble.cut_windows(samples, dc, coarse, REFERENCE_LENGTH, cfo)
    )
    profile = preamble.delay_profile(channel)
    together = (profile / noise[:, None]).sum(axis=1)
    common = coarse + preamble.peak_delay(together)[0]
    numbers = _read_headers(samples, dc, np.rint(common).astype(int), cfo, noise, signature)

    valid = (numbers >= wanted.start) & (numbers < wanted.stop)
    stretch = preamble.clock_ratio(common[valid], frame_length, 1 / (1 + cfo / carrier))
    back = REFERENCE_CENTRE * (stretch - 1)  # timing was measured there, not at the first sample
    keep = first_copies(numbers, valid & (common - back + frame_length * stretch <= samples.shape[1]))
    if not len(keep):
        return None, clear

    near = np.abs(DELAYS - (common - coarse)[keep, None, None]) <= MOST_SKEW
    noise_energy, decoded = TONES.shape[1] * noise[:, None], numbers >= 0
    sync = Sync(
        numbers=numbers[keep],
        starts=coarse[keep, None] + preamble.peak_delay(profile[keep], near)[0] - back,
        common_starts=common[keep] + preamble.mean_delay(together[keep], (common - coarse)[keep]) - back,
        paths=(np.abs(channel[keep]) ** 2).sum(axis=-1) / noise_energy - 1,
        head_index=np.cumsum(decoded)[keep] - 1,
        heads=Heads(numbers[decoded], common[decoded] - back, np.zeros(decoded.sum(), bool)),
        stretch=stretch,
        cfo=cfo,
        dc=dc,
    )
    return sync, clear


def _read_headers(
    samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, cfo: float, noise: np.ndarray, signature: int
) -> np.ndarray:
    """Combine every tone and antenna at maximum ratio, with the preamble as the channel estimate."""
    windows = preamble.cut_windows(samples, dc, starts, head.LENGTH - REFERENCE_START, cfo)
    weights = preamble.reference_tones(windows).conj() / noise[:, None, None]
    tones = preamble.header_tones(preamble.header_blocks(windows))
    return head.read_numbers((tones * weights[:, :, None]).sum(axis=1).swapaxes(1, 2), signature)

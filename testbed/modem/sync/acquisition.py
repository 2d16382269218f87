"""Finds the frames in one board's snapshot: their numbers, timing and carrier offset."""

from dataclasses import dataclass

import numpy as np

from testbed.modem import frame_header, kernels
from testbed.modem.frame_header import REFERENCE_START, TONES
from testbed.modem.sync import coarse, preamble
from testbed.modem.sync.preamble import REFERENCE_CENTRE, REFERENCE_LENGTH, Clock

#: Chains and cables differ in delay, so each antenna takes its own peak within this many samples.
MOST_SKEW = 4.0


@dataclass(frozen=True)
class Headers:
    """Every header that was decoded, in order of arrival, also those of frames that are cut off or unwanted.

    A header is `sharp` if it is known to have one strong tap, so that its start is certain.
    """

    numbers: np.ndarray
    starts: np.ndarray
    sharp: np.ndarray


@dataclass(frozen=True)
class Sync:
    """Frames found in a snapshot, in order of arrival.

    `starts` (frames, n_rx) is where each antenna sees a frame begin, and `common_starts` (frames,) where
    they do on average over all echoes. `paths` (frames, n_rx, 2) is each path's SNR in the preamble, and
    `header_index` (frames,) each frame's place in `headers`. `clock_ratio` is received samples per sent
    sample, and `cfo` is in cycles per sample.
    """

    numbers: np.ndarray
    starts: np.ndarray
    common_starts: np.ndarray
    paths: np.ndarray
    header_index: np.ndarray
    headers: Headers
    clock_ratio: float
    cfo: float
    dc: np.ndarray

    def take(self, rows: np.ndarray) -> "Sync":
        """Only these rows, in this order."""
        fields = ("numbers", "starts", "common_starts", "paths", "header_index")
        return Sync(**vars(self) | {field: getattr(self, field).take(rows, axis=0) for field in fields})


def rows_of(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index in `numbers` of each of `wanted`. Each must occur there exactly once."""
    order = numbers.argsort()
    return order[np.searchsorted(numbers, wanted, sorter=order)]


def first_copies(numbers: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The row of the first usable copy of each number, in order of arrival."""
    rows, firsts = usable.nonzero()[0], dict[int, int]()
    for row, number in zip(rows.tolist(), numbers[rows].tolist(), strict=True):
        firsts.setdefault(number, row)
    return np.array(list(firsts.values()), int)


def acquire(
    samples: np.ndarray, frame_length: int, signature: int, wanted: range, clock: Clock
) -> tuple[Sync | None, int]:
    """The first whole copy of each `wanted` frame, and a count of clear preambles.

    `samples` is (n_rx, n) complex64.
    """
    if samples.shape[1] < frame_length:
        return None, 0
    dc = kernels.means(samples)
    coarse_starts, cfo, clear = coarse.find(samples, dc, frame_length)
    if not len(coarse_starts):
        return None, 0

    channel, noise = preamble.reference_channel(
        preamble.cut_windows(samples, dc, coarse_starts, REFERENCE_LENGTH, cfo)
    )
    profile, weights = preamble.delay_profile(channel), (1 / noise).astype(np.float32)
    combined_profile = weights @ profile
    delays = preamble.peak_delay(combined_profile)[0]
    common = coarse_starts + delays
    numbers = _read_headers(samples, dc, np.rint(common).astype(int), cfo, weights, signature)

    valid = (numbers >= wanted.start) & (numbers < wanted.stop)
    clock_ratio = preamble.clock_ratio(common[valid], frame_length, clock.ratio(cfo))
    drift = REFERENCE_CENTRE * (clock_ratio - 1)  # timing was measured there, not at the first sample
    common -= drift
    keep = first_copies(numbers, valid & (common <= samples.shape[1] - frame_length * clock_ratio))
    if not len(keep):
        return None, clear

    decoded = (numbers >= 0).nonzero()[0]
    sync = Sync(
        numbers=numbers[keep],
        starts=((coarse_starts - drift)[:, None] + preamble.peaks_near(profile, delays, MOST_SKEW)[0])[keep],
        common_starts=(common + preamble.mean_delay(combined_profile, delays))[keep],
        paths=np.vecdot(channel, channel).real[keep] / (TONES.shape[1] * noise[:, None]) - 1,
        header_index=decoded.searchsorted(keep),
        headers=Headers(numbers[decoded], common[decoded], np.zeros(len(decoded), bool)),
        clock_ratio=clock_ratio,
        cfo=cfo,
        dc=dc,
    )
    return sync, clear


def _read_headers(
    samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, cfo: float, weights: np.ndarray, signature: int
) -> np.ndarray:
    """Decode the headers by maximum-ratio combining of all tones and antennas, with the preamble's channel.

    `weights` (n_rx,) is the inverse of the noise.
    """
    windows = preamble.cut_windows(samples, dc, starts, frame_header.LENGTH - REFERENCE_START, cfo)
    matched = preamble.reference_tones(windows).conj() * weights[:, None, None]
    tones = preamble.header_tones(preamble.header_blocks(windows))
    return frame_header.read_numbers((tones * matched[:, :, None]).sum(axis=1).swapaxes(1, 2), signature)

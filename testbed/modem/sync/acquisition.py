"""Finds the frames in one board's snapshot: their numbers, timing and carrier offset.

The correlation between the preamble's blocks gives the starts to a few samples, and the carrier offset. The
preamble's channel then gives the exact timing, and equalises the header.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from drivers.signals import phasor
from testbed.detection.compiled.jit import kernel, short_kernel
from testbed.modem import frame_header, kernels
from testbed.modem.frame_header import BLOCK, REFERENCE_BLOCKS, REFERENCE_START, SIGNS, SPECTRUM, TONES
from testbed.modem.sync import preamble
from testbed.modem.sync.preamble import REFERENCE_CENTRE, REFERENCE_LENGTH, Clock, has_room

#: The chance that white noise passes for a preamble at any one position, whatever its power.
FALSE_ALARM_RATE = 1e-6
#: Chains and cables differ in delay, so each antenna takes its own peak within this many samples.
MOST_SKEW = 4.0

_CHUNK = 16
_LAG = BLOCK // _CHUNK
_AGREEMENT = tuple(float(sign) for sign in SIGNS[1:] * SIGNS[:-1])
_DFT = fft.fft(np.eye(BLOCK, dtype=np.complex64))
_REFERENCE = np.arange(REFERENCE_BLOCKS * BLOCK, dtype=np.float32)
_NO_ROTATION = np.ones(len(_REFERENCE), np.complex64)
_SHIFTS = fft.fftfreq(BLOCK)
_TWO_UP = np.roll(np.arange(BLOCK), -2)
_PAIRS = SPECTRUM[_TWO_UP] * SPECTRUM.conj()
_SHIFTED_PAIRS = np.stack([np.roll(_PAIRS, shift) for shift in range(BLOCK)], axis=1).conj()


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
    sample, and `cfo` is in cycles per sample. Starts are in samples, and `dc` (n_rx,) is the snapshot's mean.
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

    `samples` is (n_rx, n) complex64, and `frame_length` is in samples. The peaks of `preamble_metric` are the
    candidates. White noise passes its threshold with a probability of 1e-6 at each position, and the header's
    CRC rejects those false alarms. The peak of the preamble's delay profile gives the fractional delay, and
    the spacing of the frames gives the clock ratio.
    """
    if samples.shape[1] < frame_length:
        return None, 0
    dc = kernels.means(samples)
    coarse_starts, cfo, clear = find(samples, dc, frame_length)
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


def find(samples: np.ndarray, dc: np.ndarray, frame_length: int) -> tuple[np.ndarray, float, int]:
    """The candidate frame starts, their carrier offset, and the number of clear preambles."""
    # Peaks closer than this share of a frame belong to one frame, and only the highest is kept.
    radius = int(0.6 * frame_length) // _CHUNK
    starts, correlations = _peaks(*preamble_metric(samples, dc), _threshold(len(samples)), radius)
    inside = has_room(starts, samples.shape[1])
    starts, correlations = starts[inside], correlations[inside]
    if not len(starts):
        return starts, 0.0, 0
    # The strongest preambles vote on the carrier offset, which the pilots then refine.
    strongest = (-np.abs(correlations)).argsort()[:12]
    return starts, *_carrier_offset(samples, dc, starts[strongest], correlations[strongest])


@cache
def _threshold(n_rx: int) -> float:
    return float(gammainccinv(n_rx, FALSE_ALARM_RATE))


def preamble_metric(samples: np.ndarray, dc: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The detection metric at every chunk, and the correlation (2, chunks) whose angle is the phase advance.

    With the seven blocks x_k of 64 samples that begin at a chunk, and their signs s_k, each antenna has

        r = 2 sum_k s_k s_(k+1) x_k* x_(k+1) / sum_k (|x_k|^2 + |x_(k+1)|^2)

    Summed over the antennas, r gives the correlation, and 384 |r|^2 gives the metric. In white noise the
    metric is Gamma(n_rx, 1), whatever the power at each antenna.
    """
    chunks = samples.shape[1] // _CHUNK
    sums = np.empty((3, chunks), np.float32)
    metric = np.zeros(chunks - len(SIGNS) * _LAG + 1, np.float32)
    correlations = np.zeros((2, len(metric)), np.float32)
    for antenna, offset in zip(samples, dc, strict=True):
        _correlate(antenna.view(np.float32), complex(offset), sums)
        _accumulate(sums, metric, correlations)
    return metric, correlations


@kernel
def _correlate(rails: np.ndarray, dc: complex, sums: np.ndarray) -> None:
    """For each chunk: its correlation with the next block (real, imaginary), and its energy."""
    dc_i, dc_q = np.float32(dc.real), np.float32(dc.imag)
    n = (sums.shape[1] - _LAG) * _CHUNK
    terms = np.empty((3, BLOCK * _CHUNK), np.float32)
    for first in range(0, n, terms.shape[1]):
        count = min(terms.shape[1], n - first)
        now, later = rails[2 * first :], rails[2 * (first + BLOCK) :]
        for k in range(count):
            a, b = now[2 * k] - dc_i, now[2 * k + 1] - dc_q
            c, d = later[2 * k] - dc_i, later[2 * k + 1] - dc_q
            terms[0, k], terms[1, k], terms[2, k] = (
                a * c + b * d,
                a * d - b * c,
                a * a + b * b + c * c + d * d,
            )
        for row in range(3):
            source, target = terms[row], sums[row, first // _CHUNK :]
            for chunk in range(count // _CHUNK):
                total = np.float32(0)
                for k in range(_CHUNK):
                    total += source[chunk * _CHUNK + k]
                target[chunk] = total


@kernel
def _accumulate(sums: np.ndarray, metric: np.ndarray, correlations: np.ndarray) -> None:
    """Add one antenna's normalised correlation with the preamble's pattern, at every chunk."""
    blocks = np.empty((3, len(metric) + _LAG * (len(_AGREEMENT) - 1)), np.float32)
    for row in range(3):
        source, target = sums[row], blocks[row]
        for start in range(len(target)):
            total = np.float32(0)
            for k in range(_LAG):
                total += source[start + k]
            target[start] = total
    real, imaginary, energy = blocks[0], blocks[1], blocks[2]
    for start in range(len(metric)):
        a, b, power = np.float32(0), np.float32(0), np.float32(1e-20)
        for k in range(len(_AGREEMENT)):
            a += np.float32(_AGREEMENT[k]) * real[start + _LAG * k]
            b += np.float32(_AGREEMENT[k]) * imaginary[start + _LAG * k]
            power += energy[start + _LAG * k]
        a, b = np.float32(2) * a / power, np.float32(2) * b / power
        metric[start] += np.float32(len(_AGREEMENT) * BLOCK) * (a * a + b * b)
        correlations[0, start] += a
        correlations[1, start] += b


def _peaks(
    metric: np.ndarray, correlations: np.ndarray, threshold: float, radius: int
) -> tuple[np.ndarray, np.ndarray]:
    """Peaks at least `radius` chunks apart: their first samples, and their correlations between blocks."""
    tips, own_correlations = np.empty(len(metric) // radius + 2), np.empty(len(metric) // radius + 2, complex)
    count = _fill_peaks(metric, correlations, threshold, radius, tips, own_correlations)
    return np.rint(tips[:count] * _CHUNK).astype(int), own_correlations[:count]


@short_kernel
def _fill_peaks(
    metric: np.ndarray,
    correlations: np.ndarray,
    threshold: float,
    radius: int,
    tips: np.ndarray,
    own: np.ndarray,
) -> int:
    """Each peak's place in chunks, and its `own` correlation. Returns their number."""
    count, peak, last = 0, 0, len(metric) - 1
    for index in range(len(metric)):
        if not metric[index] > threshold:
            continue
        if count == 0 or index - peak > radius:
            count += 1
        elif metric[index] <= metric[peak]:
            continue
        # The peak is a triangle, and its neighbours say where between two chunks its tip lies.
        peak, left, right = index, np.sqrt(metric[max(index - 1, 0)]), np.sqrt(metric[min(index + 1, last)])
        tips[count - 1] = peak + (right - left) / max(2 * (np.sqrt(metric[peak]) - min(left, right)), 1e-9)
        own[count - 1] = complex(correlations[0, peak], correlations[1, peak])
    return count


def _carrier_offset(
    samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, correlations: np.ndarray
) -> tuple[float, int]:
    """The offset that the best candidates agree on, and how many of them match the preamble clearly.

    The phase between blocks gives it modulo one tone. The whole number of tones is the shift at which
    the products of neighbouring tones, which do not depend on timing or channel, match the known ones.
    """
    steps = np.arctan2(correlations.imag, correlations.real) / BLOCK  # in radians per sample
    windows = kernels.cut(samples, dc, starts + REFERENCE_START, _NO_ROTATION)
    windows *= phasor(-steps.astype(np.float32)[:, None, None] * _REFERENCE)
    blocks = windows.reshape(-1, REFERENCE_BLOCKS, BLOCK).sum(axis=1)
    spectra = (blocks @ _DFT).reshape(len(starts), -1, BLOCK)
    pairs = (spectra.take(_TWO_UP, axis=-1) * spectra.conj()).sum(axis=1)
    match = np.abs(pairs @ _SHIFTED_PAIRS)
    scores = match.max(axis=1) / (np.abs(pairs).sum(axis=1, dtype=float) + 1e-30)
    return _vote(steps / (2 * np.pi) + _SHIFTS[match.argmax(axis=1)], scores)


def _vote(offsets: np.ndarray, scores: np.ndarray) -> tuple[float, int]:
    """Each candidate votes for the offsets near its own, with the fourth power of its score."""
    # Two votes agree within a fifth of the tone spacing.
    near = np.abs(offsets[:, None] - offsets) < 0.2 / BLOCK
    weights = scores**4 + 1e-30
    voters = near[(near @ weights).argmax()]
    weights *= voters
    # A noiseless preamble scores about 1, and a clear one over 0.75.
    return float(weights @ offsets / weights.sum()), int(np.count_nonzero(scores[voters] > 0.75))

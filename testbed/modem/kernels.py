"""The modem's loops over every sample, compiled."""

import numpy as np

from testbed.jit import kernel
from testbed.modem.head import BLOCK, SIGNS

#: The pulse has 2 * HALF_SPAN + 2 taps, at two samples per symbol.
HALF_SPAN = 16
PHASES = 512

_CHUNK = 16
_LAG = BLOCK // _CHUNK
_AGREEMENT = tuple(float(sign) for sign in SIGNS[1:] * SIGNS[:-1])
_RUN = 64  # symbols filtered with one fractional delay
_LANES = 8  # products that a phasor's recursion keeps in flight
_PAIRS = HALF_SPAN + 1


@kernel
def _sum_rails(rails: np.ndarray) -> complex:
    real = imaginary = 0.0
    for k in range(len(rails) // 2):
        real += rails[2 * k]
        imaginary += rails[2 * k + 1]
    return complex(real, imaginary)


def means(samples: np.ndarray) -> np.ndarray:
    """`samples.mean(axis=1)`, several times faster."""
    return np.array([_sum_rails(row.view(np.float32)) / len(row) for row in samples], np.complex64)


@kernel
def cut(samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, turns: np.ndarray, out: np.ndarray) -> None:
    """out[frame, r] = (samples[r] from starts[frame] on - dc[r]) * turns[frame], or turns[0] for all."""
    for frame in range(len(starts)):
        turn = turns[frame % len(turns)]
        for r in range(len(samples)):
            source, target, offset = samples[r, starts[frame] :], out[frame, r], dc[r]
            for k in range(min(len(target), len(source))):
                target[k] = (source[k] - offset) * turn[k]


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
def _accumulate(sums: np.ndarray, metric: np.ndarray, turns: np.ndarray) -> None:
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
        turns[0, start] += a
        turns[1, start] += b


@kernel
def _peaks(metric: np.ndarray, threshold: float, radius: int) -> np.ndarray:
    found = np.empty(len(metric) // radius + 2, np.int64)
    count = 0
    for index in range(len(metric)):
        if metric[index] > threshold:
            if count == 0 or index - found[count - 1] > radius:
                found[count] = index
                count += 1
            elif metric[index] > metric[found[count - 1]]:
                found[count - 1] = index
    return found[:count]


def preamble_metric(samples: np.ndarray, dc: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The detection metric at every chunk, and the correlation (2, chunks) whose angle is the carrier's turn.

    In white noise the metric is Gamma(n_rx, 1), whatever the power at each antenna.
    """
    chunks = samples.shape[1] // _CHUNK
    sums = np.empty((3, chunks), np.float32)
    metric = np.zeros(chunks - len(SIGNS) * _LAG + 1, np.float32)
    turns = np.zeros((2, len(metric)), np.float32)
    for antenna, offset in zip(samples, dc, strict=True):
        _correlate(antenna.view(np.float32), complex(offset), sums)
        _accumulate(sums, metric, turns)
    return metric, turns


def find_preambles(
    samples: np.ndarray, dc: np.ndarray, threshold: float, radius: int
) -> tuple[np.ndarray, np.ndarray]:
    """Peaks of the metric at least `radius` samples apart: their first samples, and their turns per block."""
    metric, turns = preamble_metric(samples, dc)
    peaks = _peaks(metric, float(threshold), radius // _CHUNK)
    # The peak is a triangle, and its neighbours say where between two chunks its tip lies.
    left, top, right = (np.sqrt(metric[np.clip(peaks + side, 0, len(metric) - 1)]) for side in (-1, 0, 1))
    shift = (right - left) / np.maximum(2 * (top - np.minimum(left, right)), 1e-9)
    return np.rint((peaks + shift) * _CHUNK).astype(int), turns[0, peaks] + 1j * turns[1, peaks]


@kernel
def shape_pulses(padded: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Interpolate by two. Rows of `padded` and `out` are complex64 seen as float32."""
    n = out.shape[1] // 2
    phases = np.empty((2, n), np.float32)
    for row in range(len(padded)):
        symbols, samples = padded[row], out[row]
        for phase in range(2):
            for k in range(n):
                total = np.float32(0)
                for pair in range(_PAIRS):
                    total += taps[2 * (HALF_SPAN - pair) + phase] * symbols[k + 2 * pair]
                phases[phase, k] = total
        for k in range(n // 2):
            samples[4 * k], samples[4 * k + 1] = phases[0, 2 * k], phases[0, 2 * k + 1]
            samples[4 * k + 2], samples[4 * k + 3] = phases[1, 2 * k], phases[1, 2 * k + 1]


@kernel
def matched_filter(
    samples: np.ndarray,
    dc: complex,
    firsts: np.ndarray,
    offsets: np.ndarray,
    stretch: float,
    turn: np.ndarray,
    bank: np.ndarray,
    out: np.ndarray,
) -> None:
    """One antenna's symbols: remove DC, derotate by `turn`, and filter at each symbol's own instant.

    Frame f is read from sample `firsts[f]` on, and its first pulse begins `offsets[f]` samples after that.
    `bank[p]` is the pulse delayed by p / PHASES of a sample. `out` is (frames, symbols) seen as float32.
    """
    half = len(turn) // 2
    split = np.zeros((2, half), np.complex64)  # even and odd samples, so that the filter runs at unit stride
    rails = split.view(np.float32)
    even, odd, offset = split[0], split[1], np.complex64(dc)
    n_symbols = out.shape[1] // 2
    for frame in range(len(firsts)):
        source = samples[firsts[frame] :]
        for k in range(min(half, len(source) // 2)):
            even[k] = (source[2 * k] - offset) * turn[2 * k]
            odd[k] = (source[2 * k + 1] - offset) * turn[2 * k + 1]
        for first in range(0, n_symbols, _RUN):
            count = min(_RUN, n_symbols - first)
            position = offsets[frame] + 2 * first + (2 * first + count) * (stretch - 1)
            whole = int(position)
            taps = bank[int((position - whole) * PHASES + 0.5)]
            a, b = rails[whole % 2, whole // 2 * 2 :], rails[(whole + 1) % 2, (whole + 1) // 2 * 2 :]
            target = out[frame, 2 * first :]
            for k in range(2 * count):
                total = np.float32(0)
                for pair in range(_PAIRS):
                    total += taps[2 * pair] * a[k + 2 * pair] + taps[2 * pair + 1] * b[k + 2 * pair]
                target[k] = total


@kernel
def clean_payload(
    symbols: np.ndarray,
    runs: np.ndarray,
    tone: np.ndarray,
    phases: np.ndarray,
    terms: np.ndarray,
    y: np.ndarray,
) -> None:
    """y[frame, n, r] = (symbol - dc * tone) * turn - leakage, for the runs of symbols between the pilots.

    `runs[k]` is a run's first symbol and its length. `phases[frame, k]` is the turn's angle at that symbol,
    and its step from one symbol to the next. `terms[r, frame]` is (dc, leakage).
    """
    turn = np.empty(runs[:, 1].max() + _LANES, np.complex64)
    for frame in range(y.shape[0]):
        done = 0
        for run in range(len(runs)):
            first, count = runs[run]
            value, step, stride = (
                np.exp(1j * phases[frame, run, 0]),
                np.exp(1j * phases[frame, run, 1]),
                1 + 0j,
            )
            for n in range(_LANES):
                turn[n], stride = value * stride, stride * step
            ahead, leap = turn[_LANES:], np.complex64(stride)
            for n in range(count):
                ahead[n] = turn[n] * leap
            for r in range(y.shape[2]):
                dc, leakage = terms[r, frame, 0], terms[r, frame, 1]
                source, hum, target = symbols[r, frame, first:], tone[first:], y[frame, done:]
                for n in range(count):
                    target[n, r] = (source[n] - dc * hum[n]) * turn[n] - leakage
            done += count


@kernel
def gather_payload(
    spectra: np.ndarray,
    symbols: np.ndarray,
    bins: np.ndarray,
    dc: np.ndarray,
    turn: np.ndarray,
    phase: np.ndarray,
    y: np.ndarray,
) -> None:
    """The payload's subcarriers in the order of `y`, without DC, and aligned by `turn` and `phase`."""
    for frame in range(y.shape[0]):
        for n in range(y.shape[2]):
            factors = turn[symbols[n]]
            for r in range(y.shape[3]):
                spectrum, weight = spectra[frame, symbols[n], r], phase[frame, n]
                for k in range(y.shape[1]):
                    y[frame, k, n, r] = (spectrum[np.uint64(bins[k])] - dc[r, k]) * factors[k] * weight

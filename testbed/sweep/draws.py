"""The random parts of symbol-level trials: compiled Gaussian draws and Hx, channel estimates, and codewords.

Each vector or codeword has a channel and pilots of its own.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from testbed.coding.iterative import decode_iteratively
from testbed.coding.ldpc import Code
from testbed.detection.compiled.jit import inline, kernel
from testbed.detection.constellations import Constellation
from testbed.detection.detector import Detector
from testbed.detection.inputs import Inputs
from testbed.modem.estimators import Grid, Pilots, PluginEstimator, orthogonal_pilots
from testbed.modem.frame import to_labels
from testbed.scoring.counting import bit_errors
from testbed.scoring.paired import BITS, BLOCKS

_U, F = np.uint64, np.float32
_ZERO, _HALF, _ONE, _TWO = F(0), F(0.5), F(1), F(2)
_ROOT_HALF_BITS = int(F(0.5**0.5).view(np.int32))
_MIDDLE, _REACH = (2**0.5 + 0.5**0.5) / 2, (2**0.5 - 0.5**0.5) / 2
#: log(m) / (m - 1) for m = _MIDDLE + _REACH t, as a polynomial in t with the highest power first.
_LOG = chebyshev.cheb2poly(
    chebyshev.chebinterpolate(lambda t: np.log(_MIDDLE + _REACH * t) / (_MIDDLE + _REACH * t - 1), 7)
)[::-1].astype(F)
#: The constants of Steele, Lea and Flood's SplitMix64, whose outputs do not depend on each other.
_GAMMA, _MIX_1, _MIX_2 = _U(0x9E3779B97F4A7C15), _U(0xBF58476D1CE4E5B9), _U(0x94D049BB133111EB)


#: A detector's `lost_bits` are stored under its name with this suffix.
LOST = " (bits that its LLRs lose)"


@inline
def _log(x: float) -> float:
    """The natural logarithm, within 2e-6. Unlike the library's, LLVM can vectorise it."""
    bits = np.int32(F(x).view(np.int32) - _ROOT_HALF_BITS)
    mantissa = np.int32((bits & 0x7FFFFF) + _ROOT_HALF_BITS).view(np.float32)
    t, ratio = (mantissa - F(_MIDDLE)) * F(1 / _REACH), _LOG[0]
    for k in range(1, 8):
        ratio = ratio * t + _LOG[k]
    return F(np.int32(bits >> 23)) * F(math.log(2)) + (mantissa - _ONE) * ratio


@kernel
def _box_muller(key: np.uint64, power: float, rails: np.ndarray) -> None:
    for k in range(len(rails) // 2):
        word = key + _U(k) * _GAMMA
        word = (word ^ word >> _U(30)) * _MIX_1
        word = (word ^ word >> _U(27)) * _MIX_2
        word ^= word >> _U(31)
        uniform = (F(np.uint32(word >> _U(32))) + _HALF) * F(2**-32)
        squared = -F(power) * _log(uniform)
        radius = np.sqrt(squared if squared > _ZERO else _ZERO)
        # Sine and cosine are Taylor series for an angle within 45 degrees of zero. The angle is then
        # doubled, and the lowest bit mirrors it to cover the whole circle.
        a = F(np.int32(word)) * F(np.pi / 4 * 2**-31)
        s = a * a
        sine = a * (_ONE - s * (F(1 / 6) - s * (F(1 / 120) - s * F(1 / 5040))))
        cosine = _ONE - s * (_HALF - s * (F(1 / 24) - s * (F(1 / 720) - s * F(1 / 40320))))
        radius = radius if word & _U(1) else -radius
        rails[2 * k], rails[2 * k + 1] = radius * (_ONE - _TWO * sine * sine), radius * _TWO * sine * cosine


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], power: float = 1.0) -> np.ndarray:
    """Distributed as `drivers.signals.complex_normal`, in a fraction of the time.

    The two functions use their random bits differently, and neither may change: stored sweeps resume with
    this function's draws, and the other function fixes the counts of seeded links.
    """
    values = np.empty(shape, np.complex64)
    _box_muller(_U(rng.bit_generator.random_raw()), float(power), values.reshape(-1).view(np.float32))
    return values


@cache
def adding_signal(n_rx: int, n_tx: int) -> Callable[..., None]:
    """A kernel that adds Hx to y, compiled for these dimensions."""

    def add(h: np.ndarray, points: np.ndarray, labels: np.ndarray, y: np.ndarray) -> None:
        """y += Hx, with every array flat."""
        for vector in range(len(labels) // n_tx):
            for r in range(n_rx):
                row = np.uint64(vector * n_rx + r)
                total = y[row]
                for t in range(n_tx):
                    total += (
                        h[np.uint64((vector * n_rx + r) * n_tx + t)]
                        * points[labels[np.uint64(vector * n_tx + t)]]
                    )
                y[row] = total

    return kernel(add, f"{n_rx}x{n_tx}")


def estimate_of(
    estimator: Any, h: np.ndarray, n0: float, count: int, scale: float, rng: np.random.Generator
) -> np.ndarray:
    """Estimates of the matrices `h` (..., n_rx, n_tx) from `count` orthogonal pilots.

    All estimators get the same noise. `default` draws the least-squares error directly, which equals `ls` and
    is faster. `data-aided` returns H itself, as the known payload of a long frame would. The input of a
    user's estimator is multiplied by `scale`.
    """
    least_squares = h + complex_normal(rng, h.shape, n0 / count)
    if estimator == "default":
        return least_squares
    if estimator == "data-aided":
        return h
    plugin = None if estimator == "ls" else PluginEstimator(estimator)
    pilot_rng = rng.spawn(1)[0]
    matrices = least_squares.reshape(-1, *h.shape[-2:])
    # This bounds the pilot vectors in memory at a time.
    batches = min(math.ceil(len(matrices) * count / 2**18), len(matrices))
    parts = []
    for some in np.array_split(matrices, batches):
        pilots = _pilots(some, n0, count, pilot_rng)
        parts.append(plugin(pilots.rescaled(scale)) / np.float32(scale) if plugin else pilots.least_squares())
    return np.concatenate(parts).reshape(h.shape)


def _pilots(least_squares: np.ndarray, n0: float, count: int, rng: np.random.Generator) -> Pilots:
    """Received pilots whose least-squares estimates are these. The rest of their noise is orthogonal to X."""
    frames, n_rx, n_tx = least_squares.shape
    x, noise = orthogonal_pilots(count, n_tx), complex_normal(rng, (frames, count, n_rx), n0)
    y = noise + x @ (least_squares.mT - x.conj().T @ noise / count)
    return Pilots(y[:, None], x[None, None], n0, Grid(np.zeros(1), np.zeros(count), np.zeros(1)))


class Score(NamedTuple):
    """The errors in each vector or codeword of `bits` bits. If `weighted` is given, the rate uses that."""

    errors: np.ndarray
    bits: int
    weighted: np.ndarray | None = None


class Codewords:
    """Random codewords, each interleaved over `size` bits. Random bits fill the unused positions."""

    def __init__(
        self, code: Code, constellation: Constellation, size: int, count: int, rng: np.random.Generator
    ) -> None:
        self._code, self._places = code, rng.permutation(size)[: code.n]
        self._information = rng.integers(2, size=(count, code.k), dtype=np.uint8)
        bits = rng.integers(2, size=(count, size), dtype=np.uint8)
        bits[:, self._places] = code.encode(self._information)
        self.labels = to_labels(bits, constellation.bits_per_symbol).reshape(-1)

    def scores(
        self, name: str, detector: Detector, inputs: Inputs, llr: np.ndarray, passes: int, threads: int
    ) -> dict[str, Score]:
        """The bit errors and block errors after decoding. `CodedRate.of` explains why a block has 2 bits."""
        signs = np.ones((len(llr), 1), np.int8)
        decoded = decode_iteratively(self._code, detector, inputs, llr, self._places, signs, passes, threads)
        errors = bit_errors(decoded[:, 0], self._information)
        return {name + BITS: Score(errors, self._code.k), name + BLOCKS: Score(np.minimum(errors, 1), 2)}

"""The loops around the detectors in a symbol-level sweep, compiled."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from testbed.detection.compiled.jit import inline, kernel

_U, F = np.uint64, np.float32
ZERO, HALF, ONE, TWO = F(0), F(0.5), F(1), F(2)
_LN2 = float(np.log(2))
_ROOT_HALF_BITS = int(F(0.5**0.5).view(np.int32))
_MIDDLE, _REACH = (2**0.5 + 0.5**0.5) / 2, (2**0.5 - 0.5**0.5) / 2
#: log(m) / (m - 1) for m = _MIDDLE + _REACH t, as a polynomial in t with the highest power first.
_LOG = chebyshev.cheb2poly(
    chebyshev.chebinterpolate(lambda t: np.log(_MIDDLE + _REACH * t) / (_MIDDLE + _REACH * t - 1), 7)
)[::-1].astype(F)
#: The constants of Steele, Lea and Flood's SplitMix64, whose outputs do not depend on each other.
_GAMMA, _MIX_1, _MIX_2 = _U(0x9E3779B97F4A7C15), _U(0xBF58476D1CE4E5B9), _U(0x94D049BB133111EB)


@inline
def _log(x: float) -> float:
    """The natural logarithm, within 2e-6. Unlike the library's, LLVM can vectorise it."""
    bits = np.int32(F(x).view(np.int32) - _ROOT_HALF_BITS)
    mantissa = np.int32((bits & 0x7FFFFF) + _ROOT_HALF_BITS).view(np.float32)
    t, ratio = (mantissa - F(_MIDDLE)) * F(1 / _REACH), _LOG[0]
    for k in range(1, 8):
        ratio = ratio * t + _LOG[k]
    return F(np.int32(bits >> 23)) * F(_LN2) + (mantissa - ONE) * ratio


@kernel
def _box_muller(key: np.uint64, power: float, rails: np.ndarray) -> None:
    for k in range(len(rails) // 2):
        word = key + _U(k) * _GAMMA
        word = (word ^ word >> _U(30)) * _MIX_1
        word = (word ^ word >> _U(27)) * _MIX_2
        word ^= word >> _U(31)
        uniform = (F(np.uint32(word >> _U(32))) + HALF) * F(2**-32)
        squared = -F(power) * _log(uniform)
        radius = np.sqrt(squared if squared > ZERO else ZERO)
        # Sine and cosine are Taylor series for an angle within 45 degrees of zero. The angle is then
        # doubled, and the lowest bit mirrors it to cover the whole circle.
        a = F(np.int32(word)) * F(np.pi / 4 * 2**-31)
        s = a * a
        sine = a * (ONE - s * (F(1 / 6) - s * (F(1 / 120) - s * F(1 / 5040))))
        cosine = ONE - s * (HALF - s * (F(1 / 24) - s * (F(1 / 720) - s * F(1 / 40320))))
        radius = radius if word & _U(1) else -radius
        rails[2 * k], rails[2 * k + 1] = radius * (ONE - TWO * sine * sine), radius * TWO * sine * cosine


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

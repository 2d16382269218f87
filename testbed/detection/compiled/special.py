"""exp, log, erfcx and Bessel functions as polynomials, which LLVM can vectorise and library calls not.

The polynomials interpolate SciPy's functions at Chebyshev points. Each has a relative error under 2e-6.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from testbed.detection.compiled.tile import HALF, ONE, TWO, F, larger
from testbed.jit import inline

#: x in [0, inf) maps to t = 2 _KNEE / (_KNEE + x) - 1 in (-1, 1].
_KNEE = F(4)
_LN2 = float(np.log(2))
_ROOT_HALF_BITS = int(F(0.5**0.5).view(np.int32))
_MIDDLE, _REACH = (2**0.5 + 0.5**0.5) / 2, (2**0.5 - 0.5**0.5) / 2


def _fit(function: Callable[[Any], Any], degree: int) -> np.ndarray:
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree))[::-1].astype(F)


def _x(t: np.ndarray) -> np.ndarray:
    return 2 * float(_KNEE) / (t + 1) - float(_KNEE)


_EXP = _fit(lambda t: 2 ** (t / 2), 5)
_LOG = _fit(lambda t: np.log(_MIDDLE + _REACH * t) / (_MIDDLE + _REACH * t - 1), 7)
_ERFCX = _fit(lambda t: special.erfcx(_x(t)) * (1 + 2 * _x(t)), 10)
_I0 = _fit(lambda t: special.i0e(_x(t)) * np.sqrt(_KNEE + _x(t)), 16)
_I1_OVER_I0 = _fit(lambda t: special.i1e(_x(t)) / special.i0e(_x(t)) * (_KNEE + _x(t)) / _x(t), 19)


@inline
def _horner(coefficients: np.ndarray, count: int, t: float) -> float:
    total = coefficients[0]
    for k in range(1, count):
        total = total * t + coefficients[k]
    return total


@inline
def exp(x: float) -> float:
    """For x <= 0. Below -20, the error is under 1e-14 absolute."""
    octaves = larger(x, F(-60)) * F(1 / _LN2)
    whole = np.floor(octaves + HALF)
    power = np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    return _horner(_EXP, 6, TWO * (octaves - whole)) * power


@inline
def log(x: float) -> float:
    """For normal, positive x."""
    bits = np.int32(F(x).view(np.int32) - _ROOT_HALF_BITS)
    mantissa = np.int32((bits & 0x7FFFFF) + _ROOT_HALF_BITS).view(np.float32)
    ratio = _horner(_LOG, 8, (mantissa - F(_MIDDLE)) * F(1 / _REACH))
    return F(np.int32(bits >> 23)) * F(_LN2) + (mantissa - ONE) * ratio


@inline
def erfcx(x: float) -> float:
    """exp(x^2) erfc(x), for x >= 0."""
    return _horner(_ERFCX, 11, TWO * _KNEE / (_KNEE + x) - ONE) / (ONE + TWO * x)


@inline
def bessel(x: float) -> tuple[float, float]:
    """I0(x) exp(-x) and I1(x) / I0(x), for x >= 0."""
    inverse = ONE / (_KNEE + x)
    t = TWO * _KNEE * inverse - ONE
    return _horner(_I0, 17, t) * np.sqrt(inverse), _horner(_I1_OVER_I0, 20, t) * x * inverse

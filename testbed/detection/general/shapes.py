"""The integrals of `detection.shapes` for one term, without the factor that all terms share."""

import math

import numpy as np

from testbed.detection.compiled.jit import inline
from testbed.detection.shapes import KAPPA

_ROOT_PI = math.sqrt(math.pi)
#: From here on erfcx uses its asymptotic series, because exp(x^2) overflows at x = 26.6.
_ERFCX_ASYMPTOTIC = 25
#: From here on the Bessel functions' asymptotic series converge to the tolerance below.
_BESSEL_ASYMPTOTIC = 18


@inline
def _erfcx(x: float) -> float:
    if x < _ERFCX_ASYMPTOTIC:
        return math.exp(x * x) * math.erfc(x)
    t = 0.5 / (x * x)
    return (1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t)))) / (x * _ROOT_PI)


@inline
def side(centre: float, scale: float) -> tuple[float, float]:
    """One axis of the square: the log of the Gaussian's share that lies within it, and that share's mean."""
    low, high = (abs(centre) - KAPPA) * scale, (abs(centre) + KAPPA) * scale
    decay, tail = 4 * abs(centre) * KAPPA * scale * scale, max(low, 0.0)
    e = _erfcx(low) - math.exp(-decay) * _erfcx(high) if low > 0 else math.erf(high) - math.erf(low)
    mean = abs(centre) + math.exp(tail * tail - low * low) * math.expm1(-decay) / (_ROOT_PI * scale * e)
    return math.log(e / 2) - tail * tail, math.copysign(min(max(mean, 0.0), KAPPA), centre)


@inline
def bessel(x: float) -> tuple[float, float]:
    """log(I0(x) exp(-x)) and I1(x) / I0(x): by the power series, or for large x by the asymptotic one."""
    i0 = i1 = term0 = term1 = 1.0
    for k in range(1, 60):
        if x < _BESSEL_ASYMPTOTIC:
            term0 *= x * x / (4 * k * k)
            term1 = term0 / (k + 1)
        else:
            term0 *= (2 * k - 1) ** 2 / (8 * k * x)
            term1 *= ((2 * k - 1) ** 2 - 4) / (8 * k * x)
        i0, i1 = i0 + term0, i1 + term1
        if term0 < 1e-13 * i0:
            break
    if x < _BESSEL_ASYMPTOTIC:
        return math.log(i0) - x, x / 2 * i1 / i0
    return math.log(i0 / math.sqrt(2 * np.pi * x)), i1 / i0

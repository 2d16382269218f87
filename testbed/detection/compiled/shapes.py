"""One term of the sums (25) and (28) for each shape of f(x): log beta, and alpha / beta as (real, imaginary).

As in `priors`, log beta leaves out what depends on the enumerated symbol alone.
"""

import numpy as np

from testbed.detection import priors
from testbed.detection.compiled.special import bessel, erfcx, exp, log
from testbed.detection.compiled.tile import HALF, ONE, TINY, TWO, ZERO, F, larger, smaller
from testbed.jit import inline

Term = tuple[float | F, float | F, float | F]
_KAPPA = F(priors.KAPPA)
_ROOT_PI = F(np.sqrt(np.pi))
#: Below this half width, in units of the noise, the density across the square counts as an exponential.
_NARROW = F(0.02)


@inline
def gauss(w_re: float, w_im: float, u: float, n0: float) -> Term:
    shrink = u / (u + n0)
    return -shrink * (w_re * w_re + w_im * w_im), shrink * w_re, shrink * w_im


@inline
def point(w_re: float, w_im: float, snr: float, x_re: float, x_im: float) -> Term:
    """No approximation: a term of (17)."""
    return -snr * ((w_re - x_re) * (w_re - x_re) + (w_im - x_im) * (w_im - x_im)), x_re, x_im


@inline
def ring(w_re: float, w_im: float, snr: float, rho: float, log_share: float) -> Term:
    radius = np.sqrt(w_re * w_re + w_im * w_im + TINY)
    onto = rho / radius
    return log_share - snr * (radius - rho) * (radius - rho), onto * w_re, onto * w_im


@inline
def exact_ring(w_re: float, w_im: float, snr: float, rho: float, log_share: float) -> Term:
    log_beta, x_re, x_im = ring(w_re, w_im, snr, rho, log_share)
    i0, ratio = bessel(TWO * rho * snr * np.sqrt(w_re * w_re + w_im * w_im))
    return log_beta + log(i0), ratio * x_re, ratio * x_im


@inline
def square(w_re: float, w_im: float, snr: float, exact: bool) -> Term:
    scale = np.sqrt(snr)
    e_i, tail_i, mean_i = _side(w_re, scale)
    e_q, tail_q, mean_q = _side(w_im, scale)
    return (
        log(larger(e_i * e_q, TINY)) - (tail_i + tail_q),
        mean_i if exact else w_re,
        mean_q if exact else w_im,
    )


@inline
def _side(centre: float, scale: float) -> Term:
    """As `priors._side`, with e as (factor, t) for factor * exp(-t)."""
    distance, half_width = abs(centre) * scale, _KAPPA * scale
    tau = (abs(centre) - _KAPPA) * scale
    decay = F(4) * distance * half_width
    outside, narrow = tau > ZERO, half_width < _NARROW
    fall, inner = exp(-decay), ONE if outside else exp(-tau * tau)
    near, far = erfcx(abs(tau)), fall * erfcx(distance + half_width)
    e = near - far if outside else TWO - inner * (near + far)

    gentle = decay < F(0.2)
    series = ONE - decay * (HALF - decay * (F(1 / 6) - decay * (F(1 / 24) - decay * F(1 / 120))))
    rise = series if gentle else (ONE - fall) / decay  # (1 - exp(-decay)) / decay
    langevin = (
        decay * (F(1 / 6) - decay * decay * F(1 / 360))
        if gentle
        else (ONE + fall) / (ONE - fall) - TWO / decay
    )
    mean = _KAPPA * langevin if narrow else abs(centre) - inner * rise * decay / (_ROOT_PI * scale * e)
    mean = smaller(larger(mean, ZERO), _KAPPA)
    # A narrow square drops the factor that all terms share, which could leave single precision.
    return inner * rise if narrow else e, tau * tau if outside else ZERO, mean if centre > ZERO else -mean

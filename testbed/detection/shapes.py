"""The integrals (26) and (27) for each shape of f(x) (sections IV-C to IV-E).

Each shape takes z (..., candidates), u and n0 (..., 1), and `log_p` (..., M), which is the continuous
symbol's prior or None. It returns `(log_beta, mean)` with a last axis over its rings (length 1 for the
Gaussian and the square). `log_beta` leaves out the factor that all shapes share, exp((2 Re[w x2] - v |x2|^2)
/ N0), and any factor that is the same for all candidates. alpha = mean * beta.
"""

import numpy as np
from scipy.special import erf, erfcx, exprel, i0e, i1e

from testbed.detection import priors
from testbed.detection.constellations import Constellation

#: Half the side of the square on which a uniform density has unit energy.
KAPPA = float(np.sqrt(1.5))
#: Below this half width, in units of the noise, the density across the square is taken as exponential.
NARROW = 1e-4
#: Below this decay, the Langevin function is replaced by its series, as its two terms cancel.
SMALL_DECAY = 2e-3

Terms = tuple[np.ndarray, np.ndarray]
LogPrior = np.ndarray | None


def gauss(
    z: np.ndarray, u: np.ndarray, n0: np.ndarray, constellation: Constellation, exact: bool, log_p: LogPrior
) -> Terms:
    """For a Gaussian of the mean m and the variance v, with d = z* - u m:

        beta = exp((2 Re[m z] + v |d|^2 / (N0 + v u)) / N0) and mean = m + v d / (N0 + v u)

    Without a prior, m = 0 and v = 1 give (43) and (44), which are exact.
    """
    m, v = (0, 1) if log_p is None else priors.moments(log_p[..., None, :], constellation)
    d = z.conj() - u * m
    log_beta = (2 * (m * z).real + v * np.abs(d) ** 2 / (n0 + v * u)) / n0
    return log_beta[..., None], (m + v * d / (n0 + v * u))[..., None]


def square(
    z: np.ndarray, u: np.ndarray, n0: np.ndarray, constellation: Constellation, exact: bool, log_p: LogPrior
) -> Terms:
    """beta = exp(|z|^2 / (u N0)) e_I e_Q of (52), and mean = z* / u as in (55).

    e_I and e_Q of (54) are the share of a Gaussian around z* / u that lies within the square along each
    axis, times two. If `exact`, the mean is that of this share, as in (51). No closed form makes a square
    follow a prior, so the prior enters as a further Gaussian observation of the symbol.
    """
    if log_p is not None:
        shift, precision = priors.as_observation(log_p[..., None, :], constellation)
        z, u = z + n0 * shift.conj(), u + n0 * precision
    centre = z.conj() / u
    log_e_i, mean_i = _side(centre.real, np.sqrt(u / n0))
    log_e_q, mean_q = _side(centre.imag, np.sqrt(u / n0))
    log_beta = np.abs(z) ** 2 / u / n0 + log_e_i + log_e_q
    return log_beta[..., None], (mean_i + 1j * mean_q if exact else centre)[..., None]


def ring(
    z: np.ndarray, u: np.ndarray, n0: np.ndarray, constellation: Constellation, exact: bool, log_p: LogPrior
) -> Terms:
    """For a ring of the radius rho, with a = 2 rho z* / N0 + k, and p and k as in `priors.von_mises`:

        beta = p exp(-u rho^2 / N0) I0(|a|) / I0(|k|) and mean = rho (a / |a|) I1(|a|) / I0(|a|)

    Without a prior, p is the ring's share of the points and k = 0, which gives (61) and (62). Unless `exact`,
    the Bessel functions are taken as exponentials.
    """
    rho, share = constellation.rings
    log_share, k = np.log(share), np.zeros(1)
    if log_p is not None:
        log_share, k = priors.von_mises(log_p[..., None, :], constellation)
    z, u, n0 = z[..., None], u[..., None], n0[..., None]
    observed = 2 * rho * z.conj() / n0
    a = observed + k
    # This is |a| - |k|, which would cancel under a strong prior.
    rise = (observed * (a + k).conj()).real / np.maximum(np.abs(a) + np.abs(k), 1e-300)
    log_beta = log_share - u * rho**2 / n0 + rise
    mean = rho * (a / np.maximum(np.abs(a), 1e-300))
    if exact:
        i0 = i0e(np.abs(a))
        return log_beta + np.log(i0 / i0e(np.abs(k))), mean * (i1e(np.abs(a)) / i0)
    return log_beta, mean


def _side(centre: np.ndarray, scale: np.ndarray) -> Terms:
    """One axis of the square: log e of (54), and the mean that (51) gives along it.

    The difference of erf loses all precision outside the square, so there the factor exp(-tau_minus^2) is
    kept separate. It also cancels where the square is far narrower than the noise (a dead column); the
    density across it is then an exponential, whose integrals are elementary.
    """
    distance, half_width = np.abs(centre) * scale, KAPPA * scale
    tau_minus, tau_plus = distance - half_width, distance + half_width
    tail = np.maximum(tau_minus, 0)
    decay = 4 * distance * half_width  # tau_plus^2 - tau_minus^2
    narrow = half_width < NARROW

    e = np.where(tail > 0, erfcx(tail) - np.exp(-decay) * erfcx(tau_plus), erf(tau_plus) - erf(tau_minus))
    e = np.where(narrow, 4 * half_width / np.sqrt(np.pi) * exprel(-decay), e)

    edges = np.exp(-(np.minimum(tau_minus, 0) ** 2)) * np.expm1(-decay)
    mean = np.abs(centre) + edges / (np.sqrt(np.pi) * scale * e)
    slope = np.maximum(decay / 2, SMALL_DECAY / 2)
    langevin = np.where(decay < SMALL_DECAY, decay / 6, 1 / np.tanh(slope) - 1 / slope)
    mean = np.clip(np.where(narrow, KAPPA * langevin, mean), 0, KAPPA)
    return np.log(e) - tail**2, np.copysign(mean, centre)

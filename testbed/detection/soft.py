"""Soft information, in plain NumPy: from posteriors to LLRs, and from a decoder's LLRs to priors.

An LLR is log P(bit = 0) / P(bit = 1), the label's most significant bit first. Each rule finds
log P(x_n = point), up to a constant, for every stream: its posterior, shaped (..., n_tx, M).

A `prior` holds LLRs (..., n_tx, bits), which give P(x) of (13), (17) and (22), and the shapes that follow it.
`log_p` is (..., M) for one symbol, or (..., n_tx, M) for all.
"""

from functools import cache

import numpy as np
from scipy.special import i0e, i1e, logsumexp, softmax

from testbed.detection.constellations import Constellation

#: LLRs are limited to this, so that single precision holds them.
MOST_LLR = 1e30
#: A larger prior counts as this one, so that double precision can still subtract it from the posterior.
MOST_PRIOR = 1e9
#: A symbol that is certain keeps this variance, and its ring this distance of the circular mean from 1.
LEAST_SPREAD = 1e-12


def label_bits(labels: np.ndarray, bits: int) -> np.ndarray:
    """(..., bits) of 0 and 1."""
    return (labels[..., None] >> np.arange(bits - 1, -1, -1).astype(labels.dtype) & 1).astype(np.uint8)


def combine(values: np.ndarray, axis: int | tuple[int, ...], largest: bool) -> np.ndarray:
    """The logarithm of a sum of probabilities, or if `largest`, of its largest term."""
    return values.max(axis=axis) if largest else logsumexp(values, axis=axis)


def to_llr(posterior: np.ndarray, largest: bool = False) -> np.ndarray:
    """(..., bits) from (..., M)."""
    llr = []
    for bit in range(posterior.shape[-1].bit_length() - 1):
        shape = (*posterior.shape[:-1], 2**bit, 2, posterior.shape[-1] >> bit + 1)
        halves = combine(posterior.reshape(shape), (-3, -1), largest)
        llr.append(halves[..., 0] - halves[..., 1])
    return np.stack(llr, axis=-1)


def demap(x_hat: np.ndarray, sinr: np.ndarray, constellation: Constellation) -> np.ndarray:
    """For an unbiased estimate with Gaussian error of variance 1 / `sinr`, summing over the points."""
    return to_llr(-sinr[..., None] * np.abs(x_hat[..., None] - constellation.points) ** 2)


def marginals(joint: np.ndarray, m: int, largest: bool) -> np.ndarray:
    """(..., streams, M) from the log probabilities (..., M^streams) of `search.candidates`."""
    streams = round(np.log(joint.shape[-1]) / np.log(m))
    shapes = ((*joint.shape[:-1], -1, m, m**stream) for stream in range(streams))
    return np.stack([combine(joint.reshape(shape), (-3, -1), largest) for shape in shapes], axis=-2)


def log_probabilities(prior: np.ndarray) -> np.ndarray:
    """log P(x) of every point, up to a constant: each bit that contradicts its LLR L costs |L|."""
    bits = prior.shape[-1]
    ones = label_bits(np.arange(2**bits), bits).T.astype(float)
    return -np.maximum(prior, 0) @ ones - np.maximum(-prior, 0) @ (1 - ones)


def of_vectors(log_p: np.ndarray) -> np.ndarray:
    """log P(x) for each of `search.candidates`, (..., M^streams), as the symbols are independent."""
    joint = np.zeros((*log_p.shape[:-2], 1))
    for stream in range(log_p.shape[-2]):
        joint = (log_p[..., stream, :, None] + joint[..., None, :]).reshape(*log_p.shape[:-2], -1)
    return joint


def moments(log_p: np.ndarray, constellation: Constellation) -> tuple[np.ndarray, np.ndarray]:
    """The mean m and the variance v of a Gaussian that follows the prior.

    With the prior's mean E[x] and variance Var[x], and the mean c of the points,

        v = Var[x] / (1 - |c|^2)        m = E[x] - v c

    The built-in constellations have c = 0, so m and v are the prior's own moments. For other points they are
    not: the correction makes a uniform prior give the paper's m = 0 and v = 1, and so the result without a
    prior. A certain prior gives m = x and v = 0 in either case.
    """
    p, points = softmax(log_p, axis=-1), constellation.points
    mean = p @ points
    variance = np.sum(p * np.abs(points - mean[..., None]) ** 2, axis=-1) / points.var()
    return mean - variance * points.mean(), variance


def as_observation(log_p: np.ndarray, constellation: Constellation) -> tuple[np.ndarray, np.ndarray]:
    """m / v and 1 / v - 1, which that Gaussian adds to h* r / N0 and to |h|^2 / N0."""
    mean, variance = moments(log_p, constellation)
    variance = np.maximum(variance, LEAST_SPREAD)
    return mean / variance, np.maximum(1 / variance - 1, 0)


def von_mises(log_p: np.ndarray, constellation: Constellation) -> tuple[np.ndarray, np.ndarray]:
    """log p and k of each ring, (..., rings). The ring has the density p exp(Re[k* x] / rho) / I0(|k|).

    p is the prior's share on the ring, and k gives the density the prior's circular mean R. Where a ring's
    points are not symmetric, the uniform prior has a mean c, and R - min(v, 1) c stands for R, with v of
    `moments`. A uniform prior then gives the paper's ring, and a certain one its point. R never grows by it.
    """
    ring_of, directions, uniform = ring_geometry(constellation)
    on_each = np.where(ring_of == np.arange(len(uniform))[:, None], log_p[..., None, :], -np.inf)
    log_share = logsumexp(on_each, axis=-1)
    mean = softmax(on_each, axis=-1) @ directions
    corrected = mean - np.minimum(moments(log_p, constellation)[1], 1)[..., None] * uniform
    growth = np.abs(corrected) / np.maximum(np.abs(mean), 1e-300)
    k = _concentrated(corrected / np.maximum(growth, 1))
    return log_share - logsumexp(log_share, axis=-1, keepdims=True), k


@cache
def ring_geometry(constellation: Constellation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's ring and direction, and each ring's circular mean under the uniform prior."""
    radii, points = constellation.rings[0], constellation.points
    ring_of = np.abs(np.abs(points)[:, None] - radii).argmin(axis=1)
    directions = np.exp(1j * np.angle(points))
    means = np.array([directions[ring_of == ring].mean() for ring in range(len(radii))])
    return ring_of, directions, np.where(np.abs(means) > 1e-9, means, 0)


def _concentrated(mean: np.ndarray) -> np.ndarray:
    """The k for which a von Mises density has this circular mean: I1(|k|) / I0(|k|) = |mean|."""
    length, table = np.abs(mean), concentration_table()
    factor = np.interp(length * (len(table) - 1), np.arange(len(table)), table)
    return mean * factor / np.maximum(1 - length**2, LEAST_SPREAD)


@cache
def concentration_table() -> np.ndarray:
    """|k| (1 - R^2) / R for equal steps of R = I1(|k|) / I0(|k|). It falls smoothly from 2 to 1."""
    k = np.geomspace(1e-4, 1e7, 40_000)
    r = i1e(k) / i0e(k)
    return np.interp(np.linspace(0, 1, 4097), r, k * (1 - r**2) / r)

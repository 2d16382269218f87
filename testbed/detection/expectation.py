"""Expectation propagation, in plain NumPy (Céspedes et al., IEEE Trans. Commun., 2014).

The I and Q parts of the symbols are the 2 n_tx real unknowns. Arrays of them are (..., n_tx, 2).
"""

import numpy as np
from scipy.special import softmax

from testbed.detection import soft
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Cost, Kernel, Rule

ITERATIONS = 10
#: The share of each Gaussian factor that an iteration keeps.
DAMPING = 0.9
#: Variances stay above this.
LEAST_VARIANCE = 1e-6


def ep(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """Expectation propagation: X-hat = the most likely point, once the other symbols are Gaussians.

    Each real unknown x has a Gaussian factor exp(gamma x - lambda x^2 / 2) in place of the constellation. In
    each of 10 iterations, the posterior without a symbol's own factors (its cavity) is applied to the true
    points. The factors then move a tenth of the way to those that would give the same mean and variance.
    """
    return constellation.points[_log_posterior(y, h, n0, constellation).argmax(axis=-1)]


def ep_llr(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """(..., n_tx, bits), by summing the last cavity over the points with that bit."""
    return soft.to_llr(_log_posterior(y, h, n0, constellation))


def _log_posterior(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """(..., n_tx, M), from the last cavity."""
    shape = (*y.shape[:-1], h.shape[-1], 2)
    parts = np.c_[constellation.points.real, constellation.points.imag]
    columns = (h[..., None] * [1, 1j]).reshape(*h.shape[:-1], -1)
    gram = 2 * (columns.conj().mT @ columns).real / n0[..., None, None]
    matched = 2 * (y[..., None, :] @ columns.conj()).real.mT / n0[..., None, None]
    gamma, precision = np.zeros(shape), np.ones(shape) / np.maximum(np.mean(parts**2, axis=0), LEAST_VARIANCE)
    for _ in range(ITERATIONS):
        covariance = np.linalg.inv(gram + precision.reshape(*shape[:-2], 1, -1) * np.eye(gram.shape[-1]))
        mean = (covariance @ (matched + gamma.reshape(*shape[:-2], -1, 1))).reshape(shape)
        variance = covariance.diagonal(axis1=-2, axis2=-1).reshape(shape)
        cavity_precision, cavity_gamma = np.maximum(1 / variance - precision, 0), mean / variance - gamma
        log_p = cavity_gamma @ parts.T - cavity_precision @ parts.T**2 / 2
        p = softmax(log_p, axis=-1)
        mean = p @ parts
        variance = np.maximum(p @ parts**2 - mean**2, LEAST_VARIANCE)
        wanted = 1 / variance - cavity_precision
        step = (1 - DAMPING) * (wanted > 0)  # a factor needs a positive precision
        gamma += step * (mean / variance - cavity_gamma - gamma)
        precision += step * (wanted - precision)
    return log_p


def _cost(constellation: Constellation, n_tx: int) -> Cost:
    return Cost(candidates=1, terms=ITERATIONS * n_tx * len(constellation.points))


EP = Rule(
    ep,
    _cost,
    general_kernel=Kernel("general.expectation:stage", {"soft": False}),
    llr=ep_llr,
    general_soft_kernel=Kernel("general.expectation:stage", {"soft": True}),
)

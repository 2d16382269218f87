"""Expectation propagation, as `detection.expectation` gives it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from testbed.detection.compiled.jit import inline, kernel
from testbed.detection.constellations import Constellation
from testbed.detection.expectation import DAMPING, ITERATIONS, LEAST_VARIANCE
from testbed.detection.general.triangle import floored, power
from testbed.detection.soft import to_llr

#: Less likely points than exp of this, against the best, change no moment.
_NEGLIGIBLE = -40.0


def stage(constellation: Constellation, n_tx: int, soft: bool) -> Callable[..., int]:
    return partial(_detect, constellation.points, soft)


def _detect(
    points: np.ndarray,
    soft: bool,
    y: np.ndarray,
    h: np.ndarray,
    n0: np.ndarray,
    block: np.ndarray,
    out: np.ndarray,
) -> int:
    parts, log_p = np.array([points.real, points.imag]), np.empty((len(y), h.shape[2], len(points)))
    _log_posteriors(parts, 1 / np.maximum(np.mean(parts**2, axis=1), LEAST_VARIANCE), y, h, n0, block, log_p)
    valid = np.isfinite(log_p).all(axis=(1, 2))
    out[~valid], log_p = np.nan, log_p[valid]
    out[valid] = to_llr(log_p).reshape(len(log_p), out.shape[1]) if soft else points[log_p.argmax(axis=-1)]
    return len(y)


@inline
def _normal_equations(y: np.ndarray, h: np.ndarray, n0: float, gram: np.ndarray, matched: np.ndarray) -> None:
    trace = 0.0
    for r, a in np.ndindex(h.shape):
        trace += power(h[r, a])
    scale = 2 / floored(n0, trace) if 1e-100 < trace < 1e100 else np.nan
    for a in range(h.shape[1]):
        for b in range(-1, h.shape[1]):  # y, and then the columns
            product = 0j
            for r in range(len(y)):
                product += h[r, a].conjugate() * (y[r] if b < 0 else h[r, b]) * scale
            if b < 0:
                matched[2 * a], matched[2 * a + 1] = product.real, product.imag
            else:
                gram[2 * a, 2 * b] = gram[2 * a + 1, 2 * b + 1] = product.real
                gram[2 * a + 1, 2 * b], gram[2 * a, 2 * b + 1] = product.imag, -product.imag


@inline
def _covariance(gram: np.ndarray, precision: np.ndarray, out: np.ndarray) -> None:
    """(gram + diag precision)^-1, by Gauss-Jordan elimination."""
    size = len(gram)
    for a, b in np.ndindex(size, size):
        out[a, b] = gram[a, b] + (precision[a] if a == b else 0.0)
    for k in range(size):
        scale, out[k, k] = 1 / out[k, k], 1.0
        for column in range(size):
            out[k, column] *= scale
        for row in range(size):
            if row != k:
                factor, out[row, k] = out[row, k], 0.0
                for column in range(size):
                    out[row, column] -= factor * out[k, column]


@kernel
def _log_posteriors(
    parts: np.ndarray,
    first_precision: np.ndarray,
    y: np.ndarray,
    h: np.ndarray,
    n0: np.ndarray,
    block: np.ndarray,
    log_p: np.ndarray,
) -> None:
    size, m = 2 * h.shape[2], parts.shape[1]
    gram, covariance, p = np.empty((size, size)), np.empty((size, size)), np.empty(m)
    matched, gamma, precision = np.empty(size), np.empty(size), np.empty(size)
    cavity_gamma, cavity_precision = np.empty(size), np.empty(size)
    for v in range(len(y)):
        _normal_equations(y[v], h[block[v]], n0[v], gram, matched)
        for a in range(size):
            gamma[a], precision[a] = 0.0, first_precision[a % 2]
        for _ in range(ITERATIONS):
            _covariance(gram, precision, covariance)
            for a in range(size):
                mean = 0.0
                for b in range(size):
                    mean += covariance[a, b] * (matched[b] + gamma[b])
                cavity_precision[a] = max(1 / covariance[a, a] - precision[a], 0.0)
                cavity_gamma[a] = mean / covariance[a, a] - gamma[a]
            for stream in range(size // 2):
                own, best, total = log_p[v, stream], -np.inf, 0.0
                for label in range(m):
                    own[label] = 0.0
                    for a in range(2 * stream, 2 * stream + 2):
                        x = parts[a % 2, label]
                        own[label] += x * (cavity_gamma[a] - cavity_precision[a] * x / 2)
                    best = max(best, own[label])
                for label in range(m):
                    p[label] = np.exp(own[label] - best) if own[label] - best > _NEGLIGIBLE else 0.0
                    total += p[label]
                for a in range(2 * stream, 2 * stream + 2):
                    mean = square = 0.0
                    for label in range(m):
                        mean += p[label] * parts[a % 2, label] / total
                        square += p[label] * parts[a % 2, label] ** 2 / total
                    variance = max(square - mean**2, LEAST_VARIANCE)
                    wanted = 1 / variance - cavity_precision[a]
                    if wanted > 0:
                        gamma[a] += (1 - DAMPING) * (mean / variance - cavity_gamma[a] - gamma[a])
                        precision[a] += (1 - DAMPING) * (wanted - precision[a])

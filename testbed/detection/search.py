"""Maximum likelihood and the exact conditional mean (sections III-B and III-C), in plain NumPy."""

from functools import lru_cache

import numpy as np

from testbed.detection.constellations import Constellation


def mld_exhaustive(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """(14) over all M^Nt candidates."""
    x = candidates(constellation, h.shape[-1])
    return x[energy(residuals(y, h, x)).argmin(axis=-1)]


def mld(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """(14) over M^(Nt-1) candidates: given the other symbols, the best x1 is the point nearest z*/u."""
    others = candidates(constellation, h.shape[-1] - 1)
    r = residuals(y, h[..., 1:], others)
    z, u = project(r, h[..., 0])
    x1 = constellation.points[constellation.nearest(z.conj() / u)]
    best = energy(r - x1[..., None] * h[..., None, :, 0]).argmin(axis=-1)
    return np.concatenate([np.take_along_axis(x1, best[..., None], axis=-1), others[best]], axis=-1)


def cme(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """(17), with lambda of (18) scaled so that its largest value is 1."""
    x = candidates(constellation, h.shape[-1])
    distance = energy(residuals(y, h, x))
    likelihood = np.exp((distance.min(axis=-1, keepdims=True) - distance) / n0[..., None])
    return likelihood @ x / likelihood.sum(axis=-1, keepdims=True)


@lru_cache(maxsize=8)
def candidates(constellation: Constellation, n_streams: int) -> np.ndarray:
    """Every combination of `n_streams` symbols, shaped (M^n_streams, n_streams)."""
    m = len(constellation.points)
    return constellation.points[np.arange(m**n_streams)[:, None] // m ** np.arange(n_streams) % m]


def residuals(y: np.ndarray, h: np.ndarray, x: np.ndarray) -> np.ndarray:
    """y - Hx for every candidate, shaped (..., candidates, n_rx)."""
    return y[..., None, :] - x @ h.mT


def project(r: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z of (32) for every candidate, and u of (30), kept above zero for a dead column."""
    z = np.einsum("...cr,...r->...c", r.conj(), column)
    return z, np.maximum(energy(column), 1e-30)[..., None]


def energy(vectors: np.ndarray) -> np.ndarray:
    """Squared norm along the last axis."""
    return np.einsum("...r,...r->...", vectors, vectors.conj()).real

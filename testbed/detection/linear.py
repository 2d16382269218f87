"""Linear detection (section III-A) and successive cancellation, in plain NumPy.

Here and in `search` and `generalized`, y is (..., n_rx), h is (..., n_rx, n_tx) and n0 is (...), positive.
"""

import numpy as np

from testbed.detection.constellations import Constellation

#: Singular values below this share of the largest are rounding error of complex64 input.
RANK_TOLERANCE = 3e-7


def zf(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """(6) with (7). The pseudo-inverse is also defined for a singular H."""
    return _apply(np.linalg.pinv(h, rcond=RANK_TOLERANCE), y)


def mmse(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """(6) with (11)."""
    return _apply(_mmse_matrix(h, n0), y)


def mmse_unbiased(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """(11), with each output divided by the gain that its own symbol meets."""
    return _unbiased(y, h, n0)[0]


def mmse_sic(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """Slice the stream of highest SINR, subtract it, and repeat. Returns the values before slicing."""
    streams = np.arange(h.shape[-1])
    x_hat = np.zeros((*y.shape[:-1], len(streams)), complex)
    done = np.zeros(len(streams), bool)
    for _ in streams:
        estimate, gain = _unbiased(y, h, n0)
        chosen = streams == np.where(done, -1, gain).argmax(axis=-1)[..., None]
        x_hat = np.where(chosen, estimate, x_hat)
        y = y - _apply(h, chosen * constellation.points[constellation.nearest(estimate)])
        h = h * ~chosen[..., None, :]
        done = done | chosen
    return x_hat


def _mmse_matrix(h: np.ndarray, n0: np.ndarray) -> np.ndarray:
    h_hermitian = h.conj().mT
    return np.linalg.solve(h_hermitian @ h + n0[..., None, None] * np.eye(h.shape[-1]), h_hermitian)


def _unbiased(y: np.ndarray, h: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    g = _mmse_matrix(h, n0)
    gain = np.einsum("...tr,...rt->...t", g, h).real
    return _apply(g, y) / np.maximum(gain, 1e-30), gain


def _apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrix, vector)

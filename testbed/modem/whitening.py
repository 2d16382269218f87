"""Makes the noise white with N0 = 1, as equation (1) assumes. Both waveforms share this step."""

import numpy as np

from testbed.detection.compiled.jit import kernel, short_kernel


def whiten(y: np.ndarray, h: np.ndarray, roots: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """L^-1 y and L^-1 H, for the noise covariance L L*. The arrays are shaped as in `Received`."""
    if roots is None:
        return y, h
    steps = max(h.shape[2], roots.shape[2])
    white_y, white_h = np.empty(y.shape, y.dtype), np.empty((*h.shape[:2], steps, *h.shape[3:]), np.complex64)
    _solve(roots, np.ascontiguousarray(y), np.ascontiguousarray(h), white_y, white_h, unrolled(y.shape[-1]))
    return white_y, white_h


def unrolled(n_rx: int) -> tuple[int, ...]:
    """A kernel's argument whose length is known when it is compiled, so that loops over antennas unroll."""
    return (0,) * n_rx


def cholesky(covariance: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """As `np.linalg.cholesky`, which is slow for thousands of small matrices.

    With `weights` (n_rx,), the factors are those of antennas that were scaled by them.
    """
    n_rx, roots = covariance.shape[-1], np.empty(covariance.shape, complex)
    matrices = np.require(covariance, complex, ["C", "W"]).reshape(-1, n_rx, n_rx)
    weights = np.ones(n_rx) if weights is None else weights
    _factorise(matrices, weights, roots.reshape(matrices.shape), unrolled(n_rx))
    return roots


def inverse(matrices: np.ndarray) -> np.ndarray:
    """As `np.linalg.inv` for positive definite matrices, and several times faster for small ones."""
    inverses = np.array(matrices, complex, order="C")
    _invert(inverses.reshape(-1, *inverses.shape[-2:]))
    return inverses


@kernel
def _factorise(
    matrices: np.ndarray, weights: np.ndarray, roots: np.ndarray, antennas: tuple[int, ...]
) -> None:
    for m in range(len(matrices)):
        for column in range(len(antennas)):
            scale = 0.0
            for row in range(column, len(antennas)):
                value = matrices[m, row, column] * (weights[row] * weights[column])
                for k in range(column):
                    value -= roots[m, row, k] * roots[m, column, k].conjugate()
                if row == column:
                    diagonal = np.sqrt(value.real)
                    roots[m, row, row], scale = diagonal, 1 / diagonal
                else:
                    roots[m, row, column], roots[m, column, row] = value * scale, 0


@short_kernel
def _invert(matrices: np.ndarray) -> None:
    """Gauss-Jordan elimination in place. A positive definite matrix needs no pivoting."""
    size = matrices.shape[1]
    for m in range(len(matrices)):
        for k in range(size):
            scale = 1 / matrices[m, k, k].real
            matrices[m, k, k] = 1
            for column in range(size):
                matrices[m, k, column] *= scale
            for row in range(size):
                if row != k:
                    factor = matrices[m, row, k]
                    matrices[m, row, k] = 0
                    for column in range(size):
                        matrices[m, row, column] -= factor * matrices[m, k, column]


@kernel
def _solve(
    roots: np.ndarray,
    y: np.ndarray,
    h: np.ndarray,
    white_y: np.ndarray,
    white_h: np.ndarray,
    antennas: tuple[int, ...],
) -> None:
    """Forward substitution. An axis of blocks or steps with the length 1 holds for all of them."""
    column, streams = np.empty(len(antennas), np.complex128), h.shape[4]
    for frame in range(y.shape[0]):
        for block in range(y.shape[1]):
            root = roots[frame, min(block, roots.shape[1] - 1)]
            for n in range(y.shape[2]):
                of_root, of_h = min(n, len(root) - 1), min(n, h.shape[2] - 1)
                for c in range(-1, streams if n < white_h.shape[2] else 0):  # y, and then H's columns
                    for r in range(len(antennas)):
                        value = np.complex128(y[frame, block, n, r] if c < 0 else h[frame, block, of_h, r, c])
                        for k in range(r):
                            value -= root[of_root, r, k] * column[k]
                        scale = 1 / root[of_root, r, r].real
                        column[r] = complex(value.real * scale, value.imag * scale)
                        if c < 0:
                            white_y[frame, block, n, r] = column[r]
                        else:
                            white_h[frame, block, n, r, c] = column[r]

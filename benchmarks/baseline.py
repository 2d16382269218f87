"""The fastest peer known: exhaustive 2x2 ML as one float32 matrix product in NumPy."""

import numpy as np


class MatrixMl:
    """|y - Hx|^2 is linear in eight real features of (y, H), with weights that depend on x alone."""

    def __init__(self, points: np.ndarray, chunk: int) -> None:
        labels = np.stack(np.divmod(np.arange(len(points) ** 2), len(points)), axis=1)
        x1, x2 = points[labels].T
        cross = 2 * x1 * x2.conj()
        weights = [
            -2 * x1.real,
            -2 * x1.imag,
            -2 * x2.real,
            -2 * x2.imag,
            cross.real,
            cross.imag,
            abs(x1) ** 2,
            abs(x2) ** 2,
        ]
        self._table, self._labels = np.array(weights, np.float32), labels.astype(np.int16)
        self._chunk = chunk
        self._metrics = np.empty((chunk, len(labels)), np.float32)

    def decide(self, y: np.ndarray, h: np.ndarray, n0: float) -> np.ndarray:
        """y is (blocks, n, 2) and h is (blocks, 1, 2, 2)."""
        best = np.empty(y.shape[:2], np.intp)
        step = max(4096 // y.shape[1], 1)
        features = np.empty((step, y.shape[1], 4), np.complex64)
        for first in range(0, len(y), step):
            rows = slice(first, first + step)
            flat = _features(y[rows], h[rows], features[: len(y[rows])]).view(np.float32).reshape(-1, 8)
            winners = best[rows].reshape(-1)
            for start in range(0, len(flat), self._chunk):
                part = flat[start : start + self._chunk]
                metrics = np.matmul(part, self._table, out=self._metrics[: len(part)])
                metrics.argmin(axis=1, out=winners[start : start + self._chunk])
        return self._labels.take(best, axis=0)


def _features(y: np.ndarray, h: np.ndarray, out: np.ndarray) -> np.ndarray:
    """h1* y, h2* y, h1* h2, and |h1|^2 + j |h2|^2."""
    conjugate = h.conj()
    if y.shape[1] > 1:
        np.matmul(y, conjugate[:, 0], out=out[..., :2])
    else:
        for t in range(2):
            np.add(conjugate[..., 0, t] * y[..., 0], conjugate[..., 1, t] * y[..., 1], out=out[..., t])
    out[..., 2] = conjugate[..., 0, 0] * h[..., 0, 1] + conjugate[..., 1, 0] * h[..., 1, 1]
    power = (conjugate * h).real
    out[..., 3].real, out[..., 3].imag = (
        power[..., 0, 0] + power[..., 1, 0],
        power[..., 0, 1] + power[..., 1, 1],
    )
    return out

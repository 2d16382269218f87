"""Channel estimation at symbol level, where each vector or codeword has pilots of its own."""

import math
from typing import Any

import numpy as np

from testbed.modem.estimators import Grid, Pilots, PluginEstimator, orthogonal_pilots
from testbed.sweep.kernels import complex_normal

#: The most pilot vectors in memory at a time.
_MOST_PILOTS = 2**18


def estimate(
    estimator: Any, h: np.ndarray, n0: float, count: int, scale: float, rng: np.random.Generator
) -> np.ndarray:
    """Estimates of the matrices `h` (..., n_rx, n_tx) from `count` orthogonal pilots.

    All estimators get the same noise. `default` draws the least-squares error directly, which equals `ls` and
    is faster. `data-aided` returns H itself, as the known payload of a long frame would. The input of a
    user's estimator is multiplied by `scale`.
    """
    least_squares = h + complex_normal(rng, h.shape, n0 / count)
    if estimator == "default":
        return least_squares
    if estimator == "data-aided":
        return h
    plugin = None if estimator == "ls" else PluginEstimator(estimator)
    pilot_rng = rng.spawn(1)[0]
    matrices = least_squares.reshape(-1, *h.shape[-2:])
    batches = min(math.ceil(len(matrices) * count / _MOST_PILOTS), len(matrices))
    parts = []
    for some in np.array_split(matrices, batches):
        pilots = _pilots(some, n0, count, pilot_rng)
        parts.append(plugin(pilots.rescaled(scale)) / np.float32(scale) if plugin else pilots.least_squares())
    return np.concatenate(parts).reshape(h.shape)


def _pilots(least_squares: np.ndarray, n0: float, count: int, rng: np.random.Generator) -> Pilots:
    """Received pilots whose least-squares estimates are these. The rest of their noise is orthogonal to X."""
    frames, n_rx, n_tx = least_squares.shape
    x, noise = orthogonal_pilots(count, n_tx), complex_normal(rng, (frames, count, n_rx), n0)
    y = noise + x @ (least_squares.mT - x.conj().T @ noise / count)
    return Pilots(y[:, None], x[None, None], n0, Grid(np.zeros(1), np.zeros(count), np.zeros(1)))

"""Makes the noise white with N0 = 1, as equation (1) assumes. Both waveforms share this step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.jit import kernel
from testbed.modem.waveform import Demodulated


@dataclass(frozen=True)
class Whitened:
    """Equation (1) for a number of frames.

    `y` (frames, blocks, n, n_rx) and `h` (frames, blocks, 1 or n, n_rx, 2) have white noise with N0 = 1.
    `noise` (frames, n_rx) is its power at each antenna where nothing disturbs it. `raw_y` and `raw_h` are
    only divided by the rms of that, and so still show each antenna and its interference. `h_error` and `cfo`
    are as in `Demodulated`.
    """

    y: np.ndarray
    h: np.ndarray
    raw_y: np.ndarray
    raw_h: np.ndarray
    noise: np.ndarray
    h_error: float
    cfo: float

    def take(self, rows: np.ndarray) -> "Whitened":
        """Only these frames, in this order."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _ARRAYS})


_ARRAYS = ("y", "h", "raw_y", "raw_h", "noise")


def join_frames(parts: Sequence[Whitened]) -> Whitened:
    return _join(parts, dict.fromkeys(_ARRAYS, 0))


def join_antennas(parts: Sequence[Whitened]) -> Whitened:
    """Boards capture at different times, so their noise is independent and stays white when stacked."""
    return _join(parts, {"y": 3, "h": 3, "raw_y": 3, "raw_h": 3, "noise": 1})


def _join(parts: Sequence[Whitened], axes: dict[str, int]) -> Whitened:
    if len(parts) == 1:
        return parts[0]
    joined = {}
    for name, axis in axes.items():
        arrays = [getattr(part, name) for part in parts]
        if name in ("h", "raw_h"):  # some may have one H for a frame, and others one for each step
            steps = max(array.shape[2] for array in arrays)
            arrays = [np.broadcast_to(a, (*a.shape[:2], steps, *a.shape[3:])) for a in arrays]
        joined[name] = np.ascontiguousarray(np.concatenate(arrays, axis))
    h_error, cfo = np.mean([(part.h_error, part.cfo) for part in parts], axis=0).tolist()
    return Whitened(**joined, h_error=h_error, cfo=cfo)


def whiten(frames: Demodulated) -> Whitened:
    """For steady noise that the antennas do not share: divide by its rms. `frames.y` is changed in place."""
    weights = (frames.noise**-0.5).astype(np.float32)
    _scale(frames.y.reshape(len(weights), -1).view(np.float32), weights)
    h = frames.h * weights[:, None, None, :, None]
    return Whitened(frames.y, h, frames.y, h, frames.noise, frames.h_error, frames.cfo)


def whiten_spatially(
    y: np.ndarray, h: np.ndarray, covariance: np.ndarray, noise: np.ndarray, h_error: float, cfo: float
) -> Whitened:
    """For noise with any `covariance` (frames, 1 or n, n_rx, n_rx): multiply by its inverse square root."""
    steps = max(h.shape[2], covariance.shape[1])
    white_y, white_h = np.empty_like(y), np.empty((*h.shape[:2], steps, *h.shape[3:]), np.complex64)
    _solve(np.linalg.cholesky(covariance), y, h, white_y, white_h)
    weights = (noise**-0.5).astype(np.float32)[:, None, None]
    return Whitened(white_y, white_h, y * weights, h * weights[..., None], noise, h_error, cfo)


@kernel
def _solve(roots: np.ndarray, y: np.ndarray, h: np.ndarray, white_y: np.ndarray, white_h: np.ndarray) -> None:
    """Forward substitution with the Cholesky factors. An axis of length 1 holds for every step."""
    n_rx = y.shape[3]
    solved = np.empty((n_rx, 3), np.complex128)
    for frame in range(y.shape[0]):
        for block in range(y.shape[1]):
            for n in range(y.shape[2]):
                root, matrix = roots[frame, n % roots.shape[1]], h[frame, block, n % h.shape[2]]
                for r in range(n_rx):
                    a, b, c = complex(y[frame, block, n, r]), complex(matrix[r, 0]), complex(matrix[r, 1])
                    for k in range(r):
                        a -= root[r, k] * solved[k, 0]
                        b -= root[r, k] * solved[k, 1]
                        c -= root[r, k] * solved[k, 2]
                    scale = 1 / root[r, r].real
                    solved[r, 0], solved[r, 1], solved[r, 2] = a * scale, b * scale, c * scale
                    white_y[frame, block, n, r] = solved[r, 0]
                    if n < white_h.shape[2]:
                        white_h[frame, block, n, r, 0] = solved[r, 1]
                        white_h[frame, block, n, r, 1] = solved[r, 2]


@kernel
def _scale(rails: np.ndarray, weights: np.ndarray) -> None:
    """Each row of `rails` is a frame's vectors, with I and Q of every antenna interleaved."""
    n_rx = weights.shape[1]
    pattern = np.empty(64 * n_rx, np.float32)  # long enough for the loop below to vectorise
    for frame in range(len(rails)):
        for k in range(len(pattern)):
            pattern[k] = weights[frame, k // 2 % n_rx]
        for first in range(0, rails.shape[1], len(pattern)):
            part = rails[frame, first:]
            for k in range(min(len(pattern), len(part))):
                part[k] *= pattern[k]

"""Makes the noise white with N0 = 1, as equation (1) assumes. Both waveforms share this step.

`Received` holds demodulated frames, scaled so that each antenna's steady noise has power 1. Where the noise
has another covariance L L*, `whiten` then multiplies y and H by L^-1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from testbed.detection.compiled.jit import kernel, short_kernel
from testbed.modem.waveform import Demodulated

#: The axis of each array of `Received` that runs over the antennas.
_ANTENNA_AXES = {"y": 3, "h": 3, "pilots": 3, "noise": 1, "delays": 1}


@dataclass(frozen=True)
class Received:
    """A frame is made of blocks that each have one H: a single block, or one for each subcarrier.

    Attributes:
        y: The payload, (frames, blocks, n, n_rx).
        h: The default estimate of the channel, (frames, blocks, 1 or n, n_rx, 2).
        pilots: (frames, blocks, pilots, n_rx), cleaned as the payload is.
        noise: The power by which each antenna was scaled, (frames, n_rx).
        delays: The fraction of a sample by which the blocks still lag, (frames, n_rx).
        roots: Where interference makes the noise's covariance differ from the identity, its Cholesky factors,
            (frames, 1 or blocks, 1 or n, n_rx, n_rx).
        h_error: The bias of each |h|^2 from estimation error.
    """

    y: np.ndarray
    h: np.ndarray
    pilots: np.ndarray
    noise: np.ndarray
    delays: np.ndarray
    roots: np.ndarray | None
    h_error: float

    def take(self, rows: np.ndarray | slice) -> Self:
        """The frames that these indices, this slice or this mask select."""
        arrays: dict[str, Any] = {
            name: a[rows] for name, a in vars(self).items() if isinstance(a, np.ndarray)
        }
        return replace(self, **arrays)


def of_steady_noise(frames: Demodulated) -> Received:
    """Divide each antenna's y, H and pilots by sqrt(N0) of its frame. `frames.y` is changed in place.

    This whitens noise that is uncorrelated between the antennas.
    """
    weights = (frames.noise**-0.5).astype(np.float32)
    _scale(frames.y.reshape(len(weights), -1).view(np.float32), weights)
    weights = weights[:, None, None]
    delays = np.broadcast_to(frames.delays[:, None], frames.noise.shape)
    h, pilots = frames.h * weights[..., None], frames.pilots * weights
    return Received(frames.y, h, pilots, frames.noise, delays, None, frames.h_error)


def of_any_noise(
    y: np.ndarray,
    h: np.ndarray,
    pilots: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
    h_error: float,
) -> Received:
    """Scale frames with this noise `covariance`, shaped as `Received.roots`.

    `noise` (n_rx,) is its steady part. `y` and `h` may be changed in place.
    """
    weights = noise**-0.5
    roots, noise = cholesky(covariance, weights), np.tile(noise, (len(y), 1))
    y, h, pilots = np.ascontiguousarray(y), np.ascontiguousarray(h), pilots.copy()
    weights = np.tile(weights.astype(np.float32), (len(y), 1))
    for values, factors in ((y, weights), (pilots, weights), (h, weights.repeat(h.shape[-1], axis=1))):
        _scale(values.reshape(len(y), -1).view(np.float32), factors)
    return Received(y, h, pilots, noise, 0 * noise, roots, h_error)


def join_frames(parts: Sequence[Received], order: np.ndarray) -> Received:
    """The frames of all parts, in this `order`. Each frame is copied once."""
    places = np.split(order.argsort(), np.cumsum([len(part.y) for part in parts[:-1]], dtype=int))

    def joined(arrays: list[np.ndarray]) -> np.ndarray:
        shape = np.broadcast_shapes(*(array.shape[1:] for array in arrays))
        whole = np.empty((len(order), *shape), np.result_type(*arrays))
        for rows, array in zip(places, arrays, strict=True):
            whole[rows] = array
        return whole

    return Received(
        **{name: joined([getattr(part, name) for part in parts]) for name in _ANTENNA_AXES},
        roots=joined([_roots(part) for part in parts]),
        h_error=float(np.mean([part.h_error for part in parts])),
    )


def join_antennas(parts: Sequence[Received], most: int | None = None) -> Received:
    """Stack the antennas of several boards or time slots, whose noise is independent.

    Antennas beyond the first `most` are left out.
    """
    if len(parts) == 1 and most is None:
        return parts[0]
    roots = None
    if any(part.roots is not None for part in parts):
        blocks = _with_equal_steps([_roots(part) for part in parts])
        edges = np.cumsum([0, *(block.shape[-1] for block in blocks)])
        roots = np.zeros((*blocks[0].shape[:3], edges[-1], edges[-1]), complex)
        for block, first, end in zip(blocks, edges, edges[1:], strict=False):
            roots[..., first:end, first:end] = block
        roots = np.ascontiguousarray(roots[..., :most, :most])
    joined = {}
    for name, axis in _ANTENNA_AXES.items():
        arrays = [getattr(part, name) for part in parts]
        whole = np.concatenate(_with_equal_steps(arrays) if name == "h" else arrays, axis)
        joined[name] = np.ascontiguousarray(whole if most is None else whole.take(np.arange(most), axis))
    return Received(**joined, roots=roots, h_error=float(np.mean([part.h_error for part in parts])))


def _roots(part: Received) -> np.ndarray:
    frames, n_rx = part.noise.shape
    return np.broadcast_to(np.eye(n_rx), (frames, 1, 1, n_rx, n_rx)) if part.roots is None else part.roots


def _with_equal_steps(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Broadcast arrays with one value per frame against arrays with one value per block or step."""
    blocks_and_steps = np.broadcast_shapes(*(array.shape[1:3] for array in arrays))
    return [np.broadcast_to(a, (len(a), *blocks_and_steps, *a.shape[3:])) for a in arrays]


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

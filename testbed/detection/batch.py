"""Checks a detector's input, and lays it out as blocks of vectors that share one H."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import InputError

MAX_TX = 4
MAX_RX = 8
#: N0 counts as at least this share of the channel's energy (130 dB), so that N0 = 0 has a limit.
NOISE_FLOOR = 1e-13


@dataclass(frozen=True)
class Batch:
    """y (blocks, n, n_rx), h (blocks, 1, n_rx, n_tx) and n0 (blocks, 1) or (blocks, n).

    `shape` holds the caller's leading axes, and `order` their order here. A `prior` is (blocks, n, n_tx,
    bits).
    """

    y: np.ndarray
    h: np.ndarray
    n0: np.ndarray
    shape: tuple[int, ...]
    order: tuple[int, ...]
    prior: np.ndarray | None = None

    @classmethod
    def of(cls, y: ArrayLike, h: ArrayLike, n0: ArrayLike) -> "Batch":
        """From y (..., n_rx), h (..., n_rx, n_tx) and n0 (...). Raises InputError if they do not fit."""
        y, h, n0 = _numbers("y", y), _numbers("h", h), _numbers("n0", n0)
        shape = _leading_shape(y, h, n0)
        if n0.dtype.kind == "c" or (n0.size and not (n0.min() >= 0 and n0.max() < np.inf)):
            raise InputError("n0 must be real, finite and not negative. Pass the linear noise power, not dB.")
        dtype = np.result_type(y, h, np.complex64)
        h_shape, n0_shape = _padded(h.shape[:-2], len(shape)), _padded(n0.shape, len(shape))
        # H varies along the outer axes, which become the blocks, and is shared along the inner ones.
        outer = tuple(axis for axis, size in enumerate(h_shape) if size != 1)
        inner = tuple(axis for axis, size in enumerate(h_shape) if size == 1)
        blocks, n = math.prod(h_shape), math.prod(shape[axis] for axis in inner)
        order = outer + inner
        per_vector = any(n0_shape[axis] != 1 for axis in inner)
        n0 = _broadcast(n0.astype(float, copy=False), shape if per_vector else h_shape)
        y = _broadcast(y.astype(dtype, copy=False), (*shape, y.shape[-1]))
        return cls(
            y.transpose(*order, len(shape)).reshape(blocks, n, y.shape[-1]),
            h.astype(dtype, copy=False).reshape(blocks, 1, *h.shape[-2:]),
            n0.transpose(order).reshape(blocks, n if per_vector else 1),
            shape,
            order,
        )

    def with_prior(self, prior: ArrayLike, bits: int) -> "Batch":
        prior, shape = _numbers("prior", prior), (*self.shape, self.h.shape[-1], bits)
        fits = prior.ndim <= len(shape) and all(
            a in (1, b) for a, b in zip(prior.shape[::-1], shape[::-1], strict=False)
        )
        if prior.dtype.kind == "c" or not fits or (prior.ndim and prior.shape[-2:] != shape[-2:]):
            raise InputError(
                f"prior must be real LLRs shaped (..., n_tx, bits) as the result of llr, which is {shape}, "
                f"but it is {prior.dtype} {prior.shape}."
            )
        if np.isnan(prior).any():
            raise InputError("prior holds NaN. Pass 0 for a bit of which nothing is known.")
        prior = _broadcast(prior, shape).transpose(*self.order, -2, -1)
        return replace(self, prior=prior.reshape(*self.y.shape[:2], *shape[-2:]))

    @property
    def size(self) -> int:
        return self.y.shape[0] * self.y.shape[1]

    def restore(self, output: np.ndarray) -> np.ndarray:
        """From (blocks, n, n_tx) back to the caller's axes."""
        output = output.reshape(*(self.shape[axis] for axis in self.order), output.shape[-1])
        return output.transpose(*map(self.order.index, range(len(self.order))), len(self.shape))

    def take(self, vectors: np.ndarray) -> "Batch":
        """The vectors with these flat indices, each as a block of its own."""
        block, within = np.divmod(vectors, self.y.shape[1])
        n0 = np.broadcast_to(self.n0, self.y.shape[:2])[block, within, None]
        prior = None if self.prior is None else self.prior[block, within, None]
        return Batch(self.y[block, within, None], self.h[block], n0, (len(vectors),), (0,), prior)

    def require_finite(self) -> None:
        for name, values in (("y", self.y), ("h", self.h)):
            if not np.isfinite(values).all():
                raise InputError(f"{name} holds NaN or infinity. Drop or repair those vectors first.")

    def chunks(self, size: int) -> Iterator[tuple[tuple[slice, slice], np.ndarray, np.ndarray, np.ndarray]]:
        """(place, y, h, n0) for at most `size` vectors at a time, in double precision with |H| = 1."""
        blocks, n = self.y.shape[:2]
        step = max(size // max(n, 1), 1)
        for first in range(0, blocks, step):
            rows = slice(first, first + step)
            h = self.h[rows].astype(complex)
            norm = np.hypot.reduce(np.abs(h), axis=-1)  # no square may overflow
            norm = np.hypot.reduce(norm, axis=-1)
            norm[norm == 0] = 1
            for start in range(0, n, size):
                place = rows, slice(start, start + size)
                n0 = self.n0[place if self.n0.shape[1] > 1 else rows] / norm / norm
                y = self.y[place] / norm[..., None]
                yield place, y, h / norm[..., None, None], np.clip(n0, NOISE_FLOOR, 1 / NOISE_FLOOR)


def _padded(shape: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    return (1,) * (ndim - len(shape)) + shape


def _broadcast(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Skips `np.broadcast_to` where possible, because its overhead is noticeable in a short snapshot."""
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, but its dtype is {array.dtype}.")
    return array


def _leading_shape(y: np.ndarray, h: np.ndarray, n0: np.ndarray) -> tuple[int, ...]:
    received = f"y {y.shape}, h {h.shape} and n0 {n0.shape}"
    if y.ndim < 1 or h.ndim < 2 or y.shape[-1] != h.shape[-2]:
        raise InputError(f"Expected the shapes y (..., n_rx) and h (..., n_rx, n_tx), but got {received}.")
    n_rx, n_tx = h.shape[-2:]
    if not (1 <= n_tx <= MAX_TX and n_tx <= n_rx <= MAX_RX):
        raise InputError(
            f"Expected 1 <= n_tx <= {MAX_TX} and n_tx <= n_rx <= {MAX_RX}, but h has n_rx = {n_rx} and "
            f"n_tx = {n_tx}. Its last two axes must be (n_rx, n_tx)."
        )
    try:
        return np.broadcast_shapes(y.shape[:-1], h.shape[:-2], n0.shape)
    except ValueError:
        raise InputError(
            f"The leading axes of the shapes {received} do not broadcast. For one H per frame, pass "
            "y (frames, n, n_rx), h (frames, 1, n_rx, n_tx) and n0 (frames, 1)."
        ) from None

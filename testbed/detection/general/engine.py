"""Runs a batch through a stage, in pieces that are short enough for Ctrl-C to be noticed."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numba
import numpy as np

from testbed.detection.batch import Batch
from testbed.detection.constellations import Constellation
from testbed.detection.general import slicing
from testbed.detection.soft import MOST_LLR

_PIECE = 2048
#: Each thread gets at least this many vectors.
_PER_THREAD = 8 * _PIECE


def run(
    stage: Callable[..., int],
    constellation: Constellation,
    batch: Batch,
    output: np.ndarray,
    threads: int | None,
) -> np.ndarray:
    """Fills `output` (vectors, width) with symbols, LLRs or labels, by its type.

    Returns the vectors left out.
    """
    n, y, h, stop = batch.y.shape[1], batch.y.reshape(batch.size, -1), batch.h[:, 0], Event()
    points, kind = _contiguous_copy(constellation.points), output.dtype.kind
    prior = None if batch.prior is None else batch.prior.reshape(output.shape)

    def work(first: int) -> np.ndarray:
        end, done = min(first + _PIECE, batch.size), 0
        block = np.arange(first, end) // n
        ys, hs = _contiguous_copy(y[first:end]), _contiguous_copy(h[block[0] : block[-1] + 1])
        n0 = batch.n0[block, np.arange(first, end) % n if batch.n0.shape[1] > 1 else 0]
        out = np.zeros((len(ys), output.shape[1]), float if kind == "f" else complex)
        block -= block[0]
        if prior is not None:
            out[:] = prior[first:end]
        while done < len(ys) and not stop.is_set():
            done += stage(ys[done:], hs, n0[done:], block[done:], out[done:])
        if kind == "i":
            slicing.nearest(out.reshape(-1), points, output[first:end].reshape(-1))
        else:
            output[first:end] = out.clip(-MOST_LLR, MOST_LLR) if kind == "f" else out
        faulty = ~np.isfinite(out.view(float))
        return first + np.flatnonzero(faulty.any(axis=1) if faulty.any() else ())

    firsts = range(0, batch.size, _PIECE)
    used = min(threads or numba.config.NUMBA_NUM_THREADS, batch.size // _PER_THREAD)
    if used < 2:
        return np.concatenate([work(first) for first in firsts])
    with ThreadPoolExecutor(used, "detector") as pool:
        try:
            return np.concatenate(list(pool.map(work, firsts)))
        finally:
            stop.set()


def _contiguous_copy(array: np.ndarray) -> np.ndarray:
    """Always a writable, contiguous complex128 copy, since any other array type would be compiled again."""
    return np.array(array, np.complex128, order="C")

"""Runs a batch through the three stages, in cache-sized chunks and on all cores if it is large."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numba
import numpy as np

from testbed.detection.batch import Batch
from testbed.detection.compiled import finish, reduce
from testbed.detection.compiled.tables import tables_of
from testbed.detection.compiled.tile import LENGTH, SIZE
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Kernel, Rule, Stage

#: Vectors in a chunk: what fits the L2 cache, or more beside other threads, which would otherwise spend
#: their time queueing for the GIL between calls.
_ALONE, _AMONG_THREADS = 16 * SIZE, 128 * SIZE
#: Each thread gets at least this many vectors.
_PER_THREAD = 2**17
#: A chunk whose sum of |y|^2 / |H|^2 is beyond this could overflow single precision.
_MOST_LOAD = 1e14

_own = threading.local()


def run(
    rule: Rule, constellation: Constellation, batch: Batch, decide: bool, threads: int | None
) -> np.ndarray | None:
    """The output for a batch of two streams, or None if it holds NaN or extreme values.

    A caller that runs several `threads` of its own says so, and gets the chunks that suit that. Without a
    number, NUMBA_NUM_THREADS gives it, which is one for each core unless it is set.
    """
    detect, half = _stage(rule.kernel, constellation, decide), tables_of(constellation).half
    sliced = decide or rule.picks_points
    output = batch.empty_output(np.int16 if sliced else np.complex64)

    def stages(tiles: np.ndarray, out: np.ndarray) -> None:
        detect(tiles)
        if sliced:
            finish.slice_to(tiles, half, out)
        else:
            finish.store(tiles, out)

    if not _in_chunks(
        batch, stages, output.reshape(-1) if sliced else output.reshape(-1).view(np.float32), threads
    ):
        return None
    return constellation.points.astype(np.complex64).take(output) if sliced and not decide else output


def run_soft(
    rule: Rule, constellation: Constellation, batch: Batch, threads: int | None
) -> np.ndarray | None:
    """The same for LLRs, (blocks, n, 2 * bits)."""
    output = np.empty((*batch.y.shape[:2], 2 * constellation.bits_per_symbol), np.float32)
    return (
        output
        if _in_chunks(batch, _stage(rule.soft_kernel, constellation, False), output.reshape(-1), threads)
        else None
    )


def _in_chunks(batch: Batch, stages: Stage, flat: np.ndarray, threads: int | None) -> bool:
    width, (_, n, n_rx) = len(flat) // batch.size, batch.y.shape
    fill = reduce.per_vector(n_rx) if n == 1 else reduce.per_block(n_rx)
    y, h = _flat(batch.y, batch.y.real.dtype), _flat(batch.h, batch.y.real.dtype)
    n0 = _flat(batch.n0 if _varies(batch.n0) else batch.n0[:1, :1], np.float64)

    def work(firsts: range) -> bool:
        space = _workspace()
        for first in firsts:
            count = min(firsts.step, batch.size - first)
            tiles, out = space[: -(-count // SIZE) * LENGTH], flat[width * first : width * (first + count)]
            if not fill(y, h, n0, n, first, count, tiles) < _MOST_LOAD:
                return False
            stages(tiles, out)
        return True

    used = min(threads or numba.config.NUMBA_NUM_THREADS, batch.size // _PER_THREAD)
    firsts = range(0, batch.size, _AMONG_THREADS if (threads or used) > 1 else _ALONE)
    if used < 2:
        return work(firsts)
    share = -(-len(firsts) // used)
    with ThreadPoolExecutor(used, "detector") as pool:
        return all(list(pool.map(work, (firsts[k * share : (k + 1) * share] for k in range(used)))))


@lru_cache(maxsize=256)
def _stage(kernel: Kernel, constellation: Constellation, decide: bool) -> Stage:
    return kernel(constellation, decide)


def _varies(array: np.ndarray) -> bool:
    return any(stride and size > 1 for stride, size in zip(array.strides, array.shape, strict=True))


def _flat(array: np.ndarray, dtype: np.dtype | type) -> np.ndarray:
    """Always contiguous and read-only, since each other kind of array would be compiled for anew."""
    flat: np.ndarray = np.require(array, requirements=("C", "A")).reshape(-1).view(dtype)
    flat.flags.writeable = False
    return flat


def _workspace() -> np.ndarray:
    """This thread's tiles, aligned to a cache line. Lanes past the end of a batch hold old, unused values."""
    if not hasattr(_own, "tiles"):
        length = _AMONG_THREADS // SIZE * LENGTH
        space = np.ones(length + 16, np.float32)
        _own.tiles = space[-space.ctypes.data % 64 // 4 :][:length]
    return _own.tiles

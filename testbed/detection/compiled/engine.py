"""Runs a batch through the three stages, in cache-sized chunks and on all cores if it is large."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numba
import numpy as np

from testbed.detection import linear as plain_linear
from testbed.detection import search as plain_search
from testbed.detection.batch import Batch
from testbed.detection.compiled import finish, generalized, linear, reduce, search
from testbed.detection.compiled.tile import LENGTH, SIZE
from testbed.detection.constellations import Constellation
from testbed.detection.generalized import Generalized

#: Vectors in a chunk: what fits the L2 cache, or more beside other threads, which would otherwise spend
#: their time queueing for the GIL between calls.
_ALONE, _AMONG_THREADS = 16 * SIZE, 128 * SIZE
#: Each thread gets at least this many vectors. NUMBA_NUM_THREADS limits their number.
_PER_THREAD = 2**17
#: A chunk whose sum of |y|^2 / |H|^2 is beyond this could overflow single precision.
_MOST_LOAD = 1e14
_SEARCHES = (plain_search.mld, plain_search.mld_exhaustive)

Stage = Callable[[np.ndarray], None]
_own = threading.local()


def run(rule: object, constellation: Constellation, batch: Batch, decide: bool) -> np.ndarray | None:
    """The output for a complex64 batch of two streams, or None if it holds NaN or extreme values."""
    detect, half = _stage(rule, constellation, decide), _tables(constellation)[1]
    sliced = decide or rule in _SEARCHES
    output = batch.empty_output(np.int16 if sliced else np.complex64)
    flat = output.reshape(-1) if sliced else output.reshape(-1).view(np.float32)
    width, (_, n, n_rx) = (2 if sliced else 4), batch.y.shape
    fill = reduce.per_vector(n_rx) if n == 1 else reduce.per_block(n_rx)
    y, h = _flat(batch.y, np.float32), _flat(batch.h, np.float32)
    n0 = _flat(batch.n0 if _varies(batch.n0) else batch.n0[:1, :1], np.float64)

    def work(firsts: range) -> bool:
        space = _workspace()
        for first in firsts:
            count = min(firsts.step, batch.size - first)
            tiles, out = space[: -(-count // SIZE) * LENGTH], flat[width * first : width * (first + count)]
            if not fill(y, h, n0, n, first, count, tiles) < _MOST_LOAD:
                return False
            detect(tiles)
            finish.slice_to(tiles, half, out) if sliced else finish.store(tiles, out)
        return True

    threads = min(numba.config.NUMBA_NUM_THREADS, batch.size // _PER_THREAD)
    # A single worker counts as alone, since the main thread then only waits for it.
    alone = threads < 2 and (
        threading.current_thread() is threading.main_thread() or threading.active_count() < 3
    )
    firsts = range(0, batch.size, _ALONE if alone else _AMONG_THREADS)
    if threads < 2:
        good = work(firsts)
    else:
        share = -(-len(firsts) // threads)
        with ThreadPoolExecutor(threads, "detector") as pool:
            good = all(list(pool.map(work, (firsts[k * share : (k + 1) * share] for k in range(threads)))))
    if not good:
        return None
    return constellation.points.astype(np.complex64).take(output) if sliced and not decide else output


def _varies(array: np.ndarray) -> bool:
    return any(stride and size > 1 for stride, size in zip(array.strides, array.shape, strict=True))


def _flat(array: np.ndarray, dtype: type) -> np.ndarray:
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


@cache
def _tables(constellation: Constellation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All points; one of each opposite pair, with both labels; and the rings with their log shares."""
    points, (radii, shares) = constellation.points, constellation.rings
    labels, opposite = np.arange(len(points)), constellation.nearest(-points)
    # Rounding makes zeros exact: cos(pi / 2) would lead to subnormal products, which are slow.
    table = np.stack([points.real, points.imag, labels, opposite], axis=1).round(12).astype(np.float32)
    rings = np.stack([radii, np.log(shares)], axis=1).astype(np.float32)
    return table[:, :2].copy(), table[labels < opposite], rings


@cache
def _stage(rule: object, constellation: Constellation, decide: bool) -> Stage:
    points, half, rings = _tables(constellation)
    if isinstance(rule, Generalized):
        if (rule.shape, rule.variant, len(rings)) == ("ring", "max", 1):
            return _bound(search.unit_ring(rule.type), half, decide)
        shape = f"exact_{rule.shape}" if rule.variant == "exact" else rule.shape
        parts = rings if rule.shape == "ring" else rings[:1]
        return _bound(generalized.general(rule.type, shape, rule.variant == "max"), points, parts)

    def cancelling(tiles: np.ndarray) -> None:
        labels = np.empty(2 * SIZE * (len(tiles) // LENGTH), np.int16)
        linear.mmse(tiles, True)
        finish.slice_to(tiles, half, labels)
        linear.cancel(tiles, labels, points)

    stages: dict[object, Stage] = {
        plain_linear.zf: linear.zf,
        plain_linear.mmse: _bound(linear.mmse, False),
        plain_linear.mmse_unbiased: _bound(linear.mmse, True),
        plain_linear.mmse_sic: cancelling,
        plain_search.mld: _bound(search.mld(constellation.name), half),
        plain_search.mld_exhaustive: _bound(search.mld_exhaustive, half),
        plain_search.cme: _bound(generalized.general(1, "point", False), points, points),
    }
    return stages[rule]


def _bound(function: Callable[..., None], *arguments: object) -> Stage:
    return lambda tiles: function(tiles, *arguments)

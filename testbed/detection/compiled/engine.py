"""Runs a batch through a kernel: in pieces, so that Ctrl-C is noticed, and on all cores if it is large.

`_build` writes the loop around a detector, which loads (y, H, N0), applies the formula and stores the output.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from llvmlite import ir

from testbed.detection.batch import Batch
from testbed.detection.compiled import slicing
from testbed.detection.compiled.jit import on_threads
from testbed.detection.compiled.problem import Problem
from testbed.detection.compiled.vector import memory
from testbed.detection.compiled.vector.code import Value, VectorCode, register_bytes
from testbed.detection.compiled.vector.lanes import DOUBLE, SINGLE, Complex, Lanes, larger, smaller
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Kernel
from testbed.detection.soft import MOST_LLR

_PIECE = 2**16


def _works_in_single(single: bool, n_tx: int) -> bool:
    """The Gram matrix of more streams squares the condition, and needs double precision."""
    return single and n_tx == 2


def _lane_count(single: bool, n_tx: int) -> int:
    return register_bytes() // (4 if _works_in_single(single, n_tx) else 8)


@lru_cache(maxsize=256)
def _build(
    kernel: Kernel, constellation: Constellation, n_rx: int, n_tx: int, single: bool, shared: bool, kind: str
) -> Callable[..., None]:
    """detect(y, h, n0, out, valid, blocks, n, groups, n0_per_block, n0_per_vector), with arrays by address.

    A block has n vectors, which fill the lanes at least once and are processed in `groups` passes. `valid`
    gets a byte for each vector, which is 0 if its output must not be used. The last two arguments are the
    steps in `n0`, which has a float64 for each lane.

    `single` is for complex64. With `shared`, each block has one H, and otherwise each vector has one. `kind`
    is that of the output's dtype: "i" for labels, "c" for symbols and "f" for LLRs.
    """
    stored, working = SINGLE if single else DOUBLE, SINGLE if _works_in_single(single, n_tx) else DOUBLE
    code = VectorCode([stored, stored, DOUBLE, ir.IntType(16) if kind == "i" else stored, ir.IntType(8)], 5)
    y, h, n0, out, valid, blocks, n, groups, n0_per_block, n0_per_vector = (
        Lanes(code, a) for a in code.arguments
    )
    lanes = _lane_count(single, n_tx)

    def as_complex(parts: Sequence[Lanes]) -> list[Complex]:
        return [
            Complex(re.to(working), im.to(working)) for re, im in zip(parts[::2], parts[1::2], strict=True)
        ]

    def detect(block: Lanes, group: Lanes) -> None:
        within = smaller(group * lanes, n - lanes)  # the last group overlaps the one before
        vector, size = block * n + within, 2 * n_rx * n_tx
        if shared:
            matrix = as_complex(memory.load_shared(h, block * size, lanes, size))
        else:
            matrix = as_complex(memory.load(h, vector * size, lanes, size))
        problem = Problem(
            as_complex(memory.load(y, vector * (2 * n_rx), lanes, 2 * n_rx)),
            [matrix[stream::n_tx] for stream in range(n_tx)],
            memory.load(n0, block * n0_per_block + within * n0_per_vector, lanes)[0].to(working),
            constellation,
            sliced=kind == "i",
        )
        results = kernel(problem)
        if kind == "i":
            results = [slicing.label(constellation, x) for x in results]
        elif kind == "c":
            results = [part for x in results for part in (x.re, x.im)]
        else:
            results = [smaller(larger(llr, -MOST_LLR), MOST_LLR) for llr in results]
        memory.store(out, vector * len(results), results)
        memory.store(valid, vector, [problem.valid])

    _for_each(blocks, lambda block: _for_each(groups, lambda group: detect(block, group)))
    return code.compile()


def _for_each(count: Lanes, work: Callable[[Lanes], None]) -> None:
    def body(index: Value, state: list[Value]) -> list[Value]:
        work(Lanes(count.code, index))
        return state

    count.code.loop(count.value, [], body)


def run(
    kernel: Kernel, constellation: Constellation, batch: Batch, output: np.ndarray, threads: int | None
) -> np.ndarray:
    """Fills `output` (vectors, width) with symbols, LLRs or labels, by its type.

    Ill-conditioned vectors, such as those with a zero column in H, are computed again in double precision.
    Returns the vectors left out: those with NaN or extreme values, and those that even double precision
    cannot do accurately.
    """
    single, n_tx = batch.y.dtype == np.complex64, batch.h.shape[-1]
    if batch.size < (lanes := _lane_count(single, n_tx)):
        padded = np.empty((lanes, output.shape[1]), output.dtype)
        unsolved = run(kernel, constellation, batch.take(np.arange(lanes) % batch.size), padded, 1)
        output[:] = padded[: batch.size]
        return unsolved[unsolved < batch.size]
    unsolved = _in_pieces(kernel, constellation, batch, output, threads)
    if not len(unsolved) or not _works_in_single(single, n_tx):
        return unsolved
    wider = output.dtype if output.dtype.kind == "i" else np.promote_types(output.dtype, float)
    again = np.empty((len(unsolved), output.shape[1]), wider)
    rest = batch.take(unsolved)
    in_double = replace(rest, y=rest.y.astype(complex), h=rest.h.astype(complex))
    still_unsolved = run(kernel, constellation, in_double, again, threads)
    again[still_unsolved] = 0
    output[unsolved] = again
    return unsolved[still_unsolved]


def _in_pieces(
    kernel: Kernel, constellation: Constellation, batch: Batch, output: np.ndarray, threads: int | None
) -> np.ndarray:
    (_, n, n_rx), n_tx, single = batch.y.shape, batch.h.shape[-1], batch.y.dtype == np.complex64
    lanes, valid = _lane_count(single, n_tx), np.empty(batch.size, bool)
    detect = _build(kernel, constellation, n_rx, n_tx, single, n >= lanes, output.dtype.kind)

    def work(ends: tuple[int, int]) -> None:
        first, end = ends
        rows = slice(first // n, math.ceil(end / n))
        columns = slice(first % n, (end - 1) % n + 1)
        y, h, n0 = (
            batch.y[rows, columns],
            batch.h[rows],
            batch.n0[rows, columns if batch.n0.shape[1] > 1 else slice(1)],
        )
        blocks, length = y.shape[:2]
        if not _varies(n0):
            n0, steps = np.full(lanes, n0[0, 0]), (0, 0)
        elif n0.shape[1] == 1 and n >= lanes:
            n0, steps = n0.repeat(lanes), (lanes, 0)
        else:
            n0, steps = np.broadcast_to(n0, (blocks, length)), (length, 1)
        if n < lanes:  # the vectors of several blocks share the lanes, each with its H
            h, blocks, length = h.repeat(n, axis=1) if n > 1 else h, 1, end - first
        arrays = [*map(np.ascontiguousarray, (y, h, n0)), output[first:end], valid[first:end]]
        detect(*(array.ctypes.data for array in arrays), blocks, length, math.ceil(length / lanes), *steps)

    on_threads(work, pairwise(_piece_edges(*batch.y.shape[:2])), threads, most=batch.size // (2 * _PIECE))
    return np.zeros(0, int) if valid.all() else np.flatnonzero(~valid)


def _piece_edges(blocks: int, n: int) -> list[int]:
    """Pieces of about equal size, each of whole blocks or within one block."""
    if n > _PIECE:
        parts = n // _PIECE
        return [n * part // parts for part in range(blocks * parts + 1)]
    parts = max(blocks * n // _PIECE, 1)
    return [n * (blocks * part // parts) for part in range(parts + 1)]


def _varies(array: np.ndarray) -> bool:
    return any(stride and size > 1 for stride, size in zip(array.strides, array.shape, strict=True))

"""Runs a batch through a stage, in pieces that are short enough for Ctrl-C to be noticed."""

from collections.abc import Callable
from threading import Event

import numpy as np

from testbed.detection.batch import Batch
from testbed.detection.compiled.jit import kernel, on_threads
from testbed.detection.constellations import Constellation
from testbed.detection.soft import MOST_LLR

_LANES = 256
_PIECE = 2048


@kernel
def _nearest(symbols: np.ndarray, points: np.ndarray, labels: np.ndarray) -> None:
    """From X-hat to the labels of the nearest points. `symbols` and `labels` are flat."""
    real, imag, closest, chosen = np.zeros(_LANES), np.zeros(_LANES), np.empty(_LANES), np.zeros(_LANES)
    for first in range(0, len(symbols), _LANES):
        source, target, size = symbols[first:], labels[first:], min(_LANES, len(symbols) - first)
        for v in range(size):
            real[v], imag[v], closest[v] = source[v].real, source[v].imag, -np.inf
        for label in range(len(points)):
            p_re, p_im = points[label].real, points[label].imag
            half_energy = (p_re * p_re + p_im * p_im) / 2
            for v in range(_LANES):
                closeness, best, old = real[v] * p_re + imag[v] * p_im - half_energy, closest[v], chosen[v]
                new = np.float64(label) if closeness > best else old
                chosen[v] = new if new > -1 else -1  # this idle test keeps out a masked store, slow on AVX2
                closest[v] = closeness if closeness > best else best
        for v in range(size):
            target[v] = np.int32(chosen[v])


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
            _nearest(out.reshape(-1), points, output[first:end].reshape(-1))
        else:
            output[first:end] = out.clip(-MOST_LLR, MOST_LLR) if kind == "f" else out
        faulty = ~np.isfinite(out.view(float))
        return first + np.flatnonzero(faulty.any(axis=1) if faulty.any() else ())

    firsts = range(0, batch.size, _PIECE)
    return np.concatenate(on_threads(work, firsts, threads, batch.size // (8 * _PIECE), stop))


def _contiguous_copy(array: np.ndarray) -> np.ndarray:
    """Always a writable, contiguous complex128 copy, since any other array type would be compiled again."""
    return np.array(array, np.complex128, order="C")

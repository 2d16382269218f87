"""The K-best search of `search.KBest`."""

from collections.abc import Callable

import numpy as np

from testbed.detection.compiled.jit import kernel
from testbed.detection.constellations import Constellation
from testbed.detection.general.triangle import BUDGET, factorise, floored, load, workspace
from testbed.detection.search import LIMIT_OFFSET


def stage(constellation: Constellation, n_tx: int, k: int, soft: bool) -> Callable[..., int]:
    points, bits = constellation.points.astype(complex), constellation.bits_per_symbol
    no_symbols, no_llrs = np.empty((0, 0), complex), np.empty((0, 0))

    def search(y: np.ndarray, h: np.ndarray, n0: np.ndarray, block: np.ndarray, out: np.ndarray) -> int:
        outputs = (no_symbols, out) if soft else (out, no_llrs)
        return _search(y, h, n0, block, *outputs, points.real.copy(), points.imag.copy(), bits, k)

    return search


@kernel
def _search(
    y: np.ndarray,
    h: np.ndarray,
    n0: np.ndarray,
    block: np.ndarray,
    symbols: np.ndarray,
    llr: np.ndarray,
    real: np.ndarray,
    imag: np.ndarray,
    bits: int,
    k: int,
) -> int:
    """Fills `symbols` or `llr`, whichever is not empty. A path holds each stream's label in a byte."""
    n_rx, n_tx, m, soft, tried = h.shape[1], h.shape[2], len(real), len(llr) > 0, 0
    columns, lengths, r, order = workspace()
    distances, longer_distances, step = np.empty(k), np.empty(k + 1), np.empty(m)
    paths, longer_paths, least = np.empty(k, np.int64), np.empty(k + 1, np.int64), np.empty((n_tx, m))
    ranked = k + 1 if soft else k  # the LLRs also need the best path that is dropped
    for v in range(len(y)):
        if tried > BUDGET:
            return v
        trace = load(y, h, v, block[v], columns, lengths)
        if np.isnan(trace):
            if soft:
                llr[v, 0] = np.nan
            else:
                symbols[v, 0] = np.nan
            continue
        factorise(columns, lengths, n_rx, n_tx, -1, r, order)
        count, distances[0], paths[0], margin = 1, 0.0, 0, np.inf
        least[:] = np.inf  # of the complete paths on which a stream has a label
        for level in range(n_tx - 1, -1, -1):
            stream, kept, room, worst = order[level], 0, ranked if level else 1, np.inf
            for parent in range(count):
                if distances[parent] >= worst and (level or not soft):
                    break
                left, own = r[level, n_tx], r[level, stream].real
                for above in range(level + 1, n_tx):
                    label = paths[parent] >> 8 * order[above] & 255
                    left -= r[level, order[above]] * complex(real[label], imag[label])
                for label in range(m):
                    off_re, off_im = left.real - own * real[label], left.imag - own * imag[label]
                    step[label] = distances[parent] + (off_re * off_re + off_im * off_im)
                tried += m + kept
                for label in range(m):
                    path = paths[parent] | label << 8 * stream
                    for t in range(n_tx if soft and not level else 0):
                        least[t, path >> 8 * t & 255] = min(least[t, path >> 8 * t & 255], step[label])
                    if step[label] < worst:  # insert it in order
                        kept = min(kept + 1, room)
                        at = kept - 1
                        while at and longer_distances[at - 1] > step[label]:
                            longer_distances[at], longer_paths[at] = (
                                longer_distances[at - 1],
                                longer_paths[at - 1],
                            )
                            at -= 1
                        longer_distances[at], longer_paths[at] = step[label], path
                        worst = longer_distances[room - 1] if kept == room else np.inf
            if kept > k:
                margin = min(margin, longer_distances[k] - longer_distances[0])
            count = min(kept, k)
            for at in range(count):
                distances[at], paths[at] = longer_distances[at], longer_paths[at]
        for t in range(0 if soft else n_tx):
            symbols[v, t] = complex(real[paths[0] >> 8 * t & 255], imag[paths[0] >> 8 * t & 255])
        for place in range(n_tx * bits if soft else 0):
            zero = one = np.inf
            for label in range(m):
                if label >> (bits - 1 - place % bits) & 1:
                    one = min(one, least[place // bits, label])
                else:
                    zero = min(zero, least[place // bits, label])
            noise = floored(n0[v], trace)
            limit = margin / noise + LIMIT_OFFSET
            llr[v, place] = max(-limit, min((one - zero) / noise, limit))
    return len(y)

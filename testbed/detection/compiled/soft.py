"""LLRs from tiles: the posterior of each enumerated symbol e, with the other integrated out, and then its
bits.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from testbed.detection.compiled import linear, shapes
from testbed.detection.compiled.search import nearest_cost
from testbed.detection.compiled.special import exp, log
from testbed.detection.compiled.tables import tables_of
from testbed.detection.compiled.tile import (
    HUGE,
    LENGTH,
    N0,
    ONE,
    Q_IM,
    Q_RE,
    ROW,
    SIZE,
    STREAM,
    TINY,
    X_IM,
    X_RE,
    ZERO,
    A,
    B,
    C,
    D,
    E,
    F,
    G,
    U,
    candidate,
    choose,
    larger,
    scratch,
)
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Stage
from testbed.jit import kernel

#: Beyond this, the smaller sum has left single precision, and the largest terms alone are exact enough.
_SATURATED = F(40)


@cache
def _soft(constellation: Constellation, shape: str, exact: bool, largest: bool) -> Callable[..., None]:
    """`shape` is that of the other symbol: one of `shapes`, "nearest" for max-log, or "none" for zero
    forcing.
    """
    m, bits, cost = len(constellation.points), constellation.bits_per_symbol, nearest_cost(constellation)
    is_none, is_nearest, is_gauss, is_point, is_ring = (
        shape == name for name in ("none", "nearest", "gauss", "point", "ring")
    )

    def soft(tiles: np.ndarray, points: np.ndarray, parts: np.ndarray, out: np.ndarray) -> None:
        state, llr = scratch(), np.empty(2 * bits * ROW, np.float32)
        posterior, shares = np.empty(m * ROW, np.float32), np.empty(m * ROW, np.float32)
        for side in range(len(tiles) // STREAM):
            rows = tiles[side * STREAM :]
            for v in range(SIZE):
                state[A + v], state[E + v] = -HUGE, ONE / rows[N0 + v]
            for index in range(m):
                e_re, e_im, own = points[index, 0], points[index, 1], posterior[index * ROW :]
                for part in range(len(parts)):
                    first, second = parts[part, 0], parts[part, 1]
                    term = own if part == 0 else shares
                    for v in range(SIZE):
                        w_re, w_im, distance = candidate(rows, v, e_re, e_im)
                        snr, log_beta = rows[U + v] * state[E + v], ZERO
                        if is_nearest:
                            distance = cost(rows, v, e_re, e_im)
                        elif is_gauss:
                            log_beta = shapes.gauss(w_re, w_im, rows[U + v], rows[N0 + v])[0]
                        elif is_point:
                            log_beta = shapes.point(w_re, w_im, snr, first, second)[0]
                        elif is_ring and exact:
                            log_beta = shapes.exact_ring(w_re, w_im, snr, first, second)[0]
                        elif is_ring:
                            log_beta = shapes.ring(w_re, w_im, snr, first, second)[0]
                        elif not is_none:
                            log_beta = shapes.square(w_re, w_im, snr, False)[0]
                        term[v] = log_beta - distance * state[E + v]
                    for v in range(SIZE if part else 0):
                        added = ZERO if largest else log(ONE + exp(-abs(own[v] - shares[v])))
                        own[v] = larger(own[v], shares[v]) + added
                for v in range(0 if largest else SIZE):
                    state[A + v] = choose(own[v] > state[A + v], own[v], state[A + v])
            for index in range(0 if largest else m):
                own, share = posterior[index * ROW :], shares[index * ROW :]
                for v in range(SIZE):
                    share[v] = exp(own[v] - state[A + v])
            for bit in range(bits):
                mask, target = m >> (bit + 1), llr[((side & 1 ^ 1) * bits + bit) * ROW :]
                for v in range(SIZE):
                    state[A + v], state[B + v], state[C + v], state[D + v] = -HUGE, -HUGE, ZERO, ZERO
                for pair in range(m // 2):
                    zero = (pair // mask * 2 * mask + pair % mask) * ROW
                    p0, p1 = posterior[zero:], posterior[zero + mask * ROW :]
                    s0, s1 = shares[zero:], shares[zero + mask * ROW :]
                    for v in range(SIZE):
                        a, b = state[A + v], state[B + v]
                        state[A + v], state[B + v] = choose(p0[v] > a, p0[v], a), choose(p1[v] > b, p1[v], b)
                        if not largest:
                            state[C + v], state[D + v] = state[C + v] + s0[v], state[D + v] + s1[v]
                for v in range(SIZE):
                    lead = state[A + v] - state[B + v]
                    summed = lead if largest else log(state[C + v] / state[D + v])
                    target[v] = summed if abs(lead) < _SATURATED else lead
            if side & 1:
                flat = out[side // 2 * SIZE * 2 * bits :]
                for v in range(min(SIZE, len(flat) // (2 * bits))):
                    for k in range(2 * bits):
                        flat[np.uint64(v * 2 * bits + k)] = llr[np.uint64(k * ROW + v)]

    return kernel(soft, f"{constellation.name}_{shape}_{exact}_{largest}")


def stage(
    constellation: Constellation, decide: bool, shape: str, exact: bool = False, largest: bool = False
) -> Stage:
    tables, soft = tables_of(constellation), _soft(constellation, shape, exact and shape == "ring", largest)
    parts = {"ring": tables.rings, "point": tables.points}.get(shape, tables.rings[:1])
    return lambda tiles, out: soft(tiles, tables.points, parts, out)


@kernel
def _as_separate_streams(tiles: np.ndarray) -> None:
    """After cancellation: put each estimate and its SINR where zero forcing has its own."""
    for tile in range(len(tiles) // LENGTH):
        first, second = tiles[tile * LENGTH :], tiles[tile * LENGTH + STREAM :]
        for v in range(SIZE):
            weaker, stronger = (second, first) if first[U + v] >= second[U + v] else (first, second)
            weaker[G + v], stronger[G + v] = linear.precision(weaker, v)[1] + TINY, weaker[U + v]
            first[Q_RE + v], first[Q_IM + v] = second[X_RE + v], second[X_IM + v]
            second[Q_RE + v], second[Q_IM + v] = first[X_RE + v], first[X_IM + v]


def sic_stage(constellation: Constellation, decide: bool) -> Stage:
    cancel, demap = linear.sic_stage(constellation, False), stage(constellation, False, "none")

    def soft(tiles: np.ndarray, out: np.ndarray) -> None:
        cancel(tiles)
        _as_separate_streams(tiles)
        demap(tiles, out)

    return soft

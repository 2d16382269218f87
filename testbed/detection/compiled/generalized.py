"""Type-I, Type-II and the conditional mean: one skeleton, which the compiler specialises for each."""

from collections.abc import Callable
from functools import cache

import numpy as np

from testbed.detection.compiled import search, shapes
from testbed.detection.compiled.special import exp, log
from testbed.detection.compiled.tables import tables_of
from testbed.detection.compiled.tile import (
    HALF,
    HUGE,
    N0,
    ONE,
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
    U,
    candidate,
    choose,
    larger,
    scratch,
)
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Stage
from testbed.jit import inline, kernel


@inline
def _add(state: np.ndarray, v: int, log_beta: float, x_re: float, x_im: float) -> None:
    """Running sums of beta (B) and x beta (C, D), scaled so that the largest beta (A, its log) is 1."""
    excess = log_beta - state[A + v]
    small = exp(-abs(excess))
    old, new = (small, ONE) if excess > ZERO else (ONE, small)
    state[A + v] = larger(log_beta, state[A + v])
    state[B + v] = state[B + v] * old + new
    state[C + v] = state[C + v] * old + new * x_re
    state[D + v] = state[D + v] * old + new * x_im


@inline
def _keep_largest(state: np.ndarray, v: int, log_beta: float, x_re: float, x_im: float, log_x: float) -> None:
    """The largest log beta (A), and of the largest |x| beta its log beta (B), x (C, D) and log |x| (E)."""
    b, c, d, e = state[B + v], state[C + v], state[D + v], state[E + v]
    better = log_beta - b > e - log_x
    state[A + v] = larger(log_beta, state[A + v])
    state[B + v], state[E + v] = choose(better, log_beta, b), choose(better, log_x, e)
    state[C + v], state[D + v] = choose(better, x_re, c), choose(better, x_im, d)


@cache
def general(type_: int, shape: str, largest: bool) -> Callable[..., None]:
    """`shape` names a function of `shapes`, or is "exact_square". `largest` is the max variant.

    The kernel takes the tiles, the points (M, 2), and `parts` (K, 2): radius and log share of each ring,
    or the points again.
    """
    own = type_ == 1
    is_gauss, is_point, is_ring, is_exact_ring = (
        shape == name for name in ("gauss", "point", "ring", "exact_ring")
    )
    exact = shape == "exact_square"

    def detect(tiles: np.ndarray, points: np.ndarray, parts: np.ndarray) -> None:
        state, gain = scratch(), scratch()
        for side in range(len(tiles) // STREAM):
            rows = tiles[side * STREAM :]
            for v in range(SIZE):
                state[A + v], state[B + v] = -HUGE, -HUGE if largest else ZERO
                state[C + v] = state[D + v] = state[E + v] = ZERO
                gain[v] = ONE / rows[N0 + v]
            for index in range(len(points)):
                e_re, e_im = points[index, 0], points[index, 1]
                for part in range(len(parts)):
                    first, second = parts[part, 0], parts[part, 1]
                    for v in range(SIZE):
                        w_re, w_im, distance = candidate(rows, v, e_re, e_im)
                        snr = rows[U + v] * gain[v]
                        if is_gauss:
                            log_beta, x_re, x_im = shapes.gauss(w_re, w_im, rows[U + v], rows[N0 + v])
                        elif is_point:
                            log_beta, x_re, x_im = shapes.point(w_re, w_im, snr, first, second)
                        elif is_ring:
                            log_beta, x_re, x_im = shapes.ring(w_re, w_im, snr, first, second)
                        elif is_exact_ring:
                            log_beta, x_re, x_im = shapes.exact_ring(w_re, w_im, snr, first, second)
                        else:
                            log_beta, x_re, x_im = shapes.square(w_re, w_im, snr, exact)
                        log_beta -= distance * gain[v]
                        x_re, x_im = (x_re, x_im) if own else (e_re, e_im)
                        if largest:
                            _keep_largest(
                                state, v, log_beta, x_re, x_im, HALF * log(x_re * x_re + x_im * x_im + TINY)
                            )
                        else:
                            _add(state, v, log_beta, x_re, x_im)
            out = tiles[(side if own else side ^ 1) * STREAM :]
            for v in range(SIZE):
                weight = exp(state[B + v] - state[A + v]) if largest else ONE / state[B + v]
                out[X_RE + v], out[X_IM + v] = weight * state[C + v], weight * state[D + v]

    return kernel(detect, f"type{type_}_{shape}_{largest}")


def stage(constellation: Constellation, decide: bool, type_: int, shape: str, variant: str) -> Stage:
    tables = tables_of(constellation)
    if (shape, variant, len(tables.rings)) == ("ring", "max", 1):
        pick = search.unit_ring(type_)
        return lambda tiles: pick(tiles, tables.half, decide)
    detect = general(type_, f"exact_{shape}" if variant == "exact" else shape, variant == "max")
    parts = tables.rings if shape == "ring" else tables.rings[:1]
    return lambda tiles: detect(tiles, tables.points, parts)


def cme_stage(constellation: Constellation, decide: bool) -> Stage:
    """The conditional mean is Type-I with the points themselves as its shape."""
    detect, points = general(1, "point", False), tables_of(constellation).points
    return lambda tiles: detect(tiles, points, points)

"""Detectors that pick one candidate: MLD, and the max variants of the ring for PSK.

Every constellation holds -e with each e, so the kernels take half of the points and try both signs.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from testbed.detection.compiled.tables import tables_of
from testbed.detection.compiled.tile import (
    HALF,
    HUGE,
    LENGTH,
    ONE,
    SIZE,
    STREAM,
    TINY,
    X_IM,
    X_RE,
    A,
    B,
    C,
    D,
    E,
    F,
    U,
    candidate,
    choose,
    larger,
    scratch,
    smaller,
)
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Stage
from testbed.jit import inline, kernel


@inline
def _keep_least(state: np.ndarray, v: int, plus: float, minus: float, e_re: float, e_im: float) -> None:
    """The least cost so far (A) and its candidate (B, C), given the costs of e and of -e."""
    cost, sign = smaller(minus, plus), -ONE if minus < plus else ONE
    a, b, c = state[A + v], state[B + v], state[C + v]
    state[A + v] = smaller(cost, a)
    state[B + v], state[C + v] = choose(cost < a, sign * e_re, b), choose(cost < a, sign * e_im, c)


@inline
def _ring_cost(rows: np.ndarray, v: int, e_re: float, e_im: float) -> float:
    w_re, w_im, distance = candidate(rows, v, e_re, e_im)
    off = np.sqrt(w_re * w_re + w_im * w_im) - ONE
    return rows[U + v] * off * off + distance


@cache
def unit_ring(type_: int) -> Callable[..., None]:
    """(65) and (68) with their largest terms. All magnitudes are 1, so N0 drops out."""
    own = type_ == 1

    def detect(tiles: np.ndarray, half: np.ndarray, sliced: bool) -> None:
        state = scratch()
        for side in range(len(tiles) // STREAM):
            rows, out = tiles[side * STREAM :], tiles[(side if own else side ^ 1) * STREAM :]
            for v in range(SIZE):
                state[A + v] = HUGE
            for index in range(len(half)):
                e_re, e_im = half[index, 0], half[index, 1]
                for v in range(SIZE):
                    plus, minus = _ring_cost(rows, v, e_re, e_im), _ring_cost(rows, v, -e_re, -e_im)
                    _keep_least(state, v, plus, minus, e_re, e_im)
            if own:
                for v in range(SIZE):
                    state[B + v], state[C + v], _ = candidate(rows, v, state[B + v], state[C + v])
            if own and not sliced:  # slicing needs the angle alone
                for v in range(SIZE):
                    onto = ONE / np.sqrt(state[B + v] * state[B + v] + state[C + v] * state[C + v] + TINY)
                    state[B + v], state[C + v] = onto * state[B + v], onto * state[C + v]
            for v in range(SIZE):
                out[X_RE + v], out[X_IM + v] = state[B + v], state[C + v]

    return kernel(detect, f"ring{type_}")


@inline
def _hand_over(rows: np.ndarray, state: np.ndarray) -> None:
    """x2 is the best candidate, and x1 the point nearest to its w, which slicing finds."""
    for v in range(SIZE):
        rows[X_RE + v], rows[X_IM + v], _ = candidate(rows, v, state[B + v], state[C + v])
        rows[STREAM + X_RE + v], rows[STREAM + X_IM + v] = state[B + v], state[C + v]


@inline
def _off_grid(x: float, step: float, top: float) -> float:
    return abs(x) - step * (smaller(np.floor(abs(x) / step), top) + HALF)


@cache
def nearest_cost(constellation: Constellation) -> Callable[..., float]:
    """cost(rows, v, e_re, e_im): the least |y - Hx|^2 over x, whose distance from w comes without a search.

    QAM rounds to its grid. The others are mirrored into one octant, which holds six points at most.
    """
    points, modulation = constellation.points, constellation.name
    grid, diagonal = modulation.endswith(("qam", "qpsk")), modulation != "bpsk"
    step, top = F(2 * np.abs(points.real).min()), F(np.sqrt(len(points)) / 2 - 1)
    octant = points[(points.imag > -1e-9) & (points.real > points.imag - 1e-9)]
    octant_re, octant_im, count = octant.real.astype(F), octant.imag.astype(F), len(octant)

    @inline
    def cost(rows: np.ndarray, v: int, e_re: float, e_im: float) -> float:
        w_re, w_im, distance = candidate(rows, v, e_re, e_im)
        if grid:
            a, b = _off_grid(w_re, step, top), _off_grid(w_im, step, top)
            return rows[U + v] * (a * a + b * b) + distance
        a, b, least = abs(w_re), abs(w_im), HUGE
        if diagonal:
            a, b = larger(a, b), smaller(a, b)
        for k in range(count):
            d_re, d_im = a - octant_re[k], b - octant_im[k]
            least = smaller(d_re * d_re + d_im * d_im, least)
        return rows[U + v] * least + distance

    return cost


@cache
def mld(constellation: Constellation) -> Callable[..., None]:
    """For each x2, the best x1 follows by slicing."""
    cost = nearest_cost(constellation)

    def detect(tiles: np.ndarray, half: np.ndarray) -> None:
        state = scratch()
        for tile in range(len(tiles) // LENGTH):
            rows = tiles[tile * LENGTH :]
            for v in range(SIZE):
                state[A + v] = HUGE
            for index in range(len(half)):
                e_re, e_im = half[index, 0], half[index, 1]
                for v in range(SIZE):
                    _keep_least(state, v, cost(rows, v, e_re, e_im), cost(rows, v, -e_re, -e_im), e_re, e_im)
            _hand_over(rows, state)

    return kernel(detect, f"mld_{constellation.name}")


@inline
def _nearer(w_re: float, w_im: float, x_re: float, x_im: float, least: float) -> float:
    """The least of `least` and the squared distances of w from x and from -x."""
    a, b, c, d = w_re - x_re, w_im - x_im, w_re + x_re, w_im + x_im
    return smaller(smaller(a * a + b * b, c * c + d * d), least)


@kernel
def mld_exhaustive(tiles: np.ndarray, half: np.ndarray) -> None:
    """(14) with all M^2 distances, four to a pass."""
    state, w = scratch(), scratch()
    for tile in range(len(tiles) // LENGTH):
        rows = tiles[tile * LENGTH :]
        for v in range(SIZE):
            state[A + v] = HUGE
        for index in range(len(half)):
            e_re, e_im = half[index, 0], half[index, 1]
            for v in range(SIZE):
                w[A + v], w[B + v], _ = candidate(rows, v, e_re, e_im)
                w[C + v], w[D + v], _ = candidate(rows, v, -e_re, -e_im)
                state[D + v] = state[E + v] = HUGE
            for other in range(len(half)):
                x_re, x_im = half[other, 0], half[other, 1]
                for v in range(SIZE):
                    state[D + v] = _nearer(w[A + v], w[B + v], x_re, x_im, state[D + v])
                    state[E + v] = _nearer(w[C + v], w[D + v], x_re, x_im, state[E + v])
            for v in range(SIZE):
                plus = rows[U + v] * state[D + v] + candidate(rows, v, e_re, e_im)[2]
                minus = rows[U + v] * state[E + v] + candidate(rows, v, -e_re, -e_im)[2]
                _keep_least(state, v, plus, minus, e_re, e_im)
        _hand_over(rows, state)


def mld_stage(constellation: Constellation, decide: bool) -> Stage:
    detect, half = mld(constellation), tables_of(constellation).half
    return lambda tiles: detect(tiles, half)


def exhaustive_stage(constellation: Constellation, decide: bool) -> Stage:
    half = tables_of(constellation).half
    return lambda tiles: mld_exhaustive(tiles, half)

"""Detectors that pick one candidate: MLD, and the max variants of the ring for PSK."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from testbed.detection.compiled import slicing
from testbed.detection.compiled.candidates import Candidate, looped, unrolled
from testbed.detection.compiled.lanes import Complex, Lanes, fold, smaller
from testbed.detection.compiled.problem import Problem, Side
from testbed.detection.compiled.shapes import TINY
from testbed.detection.compiled.slicing import table_of


def _best(problem: Problem, side: Side, miss: Callable[[Candidate], Lanes]) -> Complex:
    """The e with the least miss + g |e - q|^2 / u."""

    def step(state: Sequence[Lanes], candidate: Candidate) -> Sequence[Lanes]:
        e, cost = candidate.e, miss(candidate) + candidate.distance(1 / side.u)
        if state[0].constant is None:
            e, cost = e.where(cost < state[0], Complex(*state[1:])), smaller(cost, state[0])
        return cost, e.re, e.im

    constellation = problem.constellation
    start: Sequence[Lanes] = [side.u.like(value) for value in (np.inf, 0, 0)]
    if len(constellation.points) > 16:
        return Complex(*looped(constellation, side, start, step)[1:])
    return Complex(*reduce(step, unrolled(constellation, side), start)[1:])


def one_ring(problem: Problem, type_: int) -> list[Complex]:
    """(65) and (68) with their largest terms. All magnitudes are equal, so N0 drops out."""
    rho = round(float(problem.constellation.rings[0][0]), 14)

    def miss(candidate: Candidate) -> Lanes:
        off = candidate.rough_power.sqrt() - rho
        return off * off

    sides = [problem.side(stream) for stream in range(2)]
    if type_ == 2:
        return [_best(problem, side, miss) for side in reversed(sides)]
    centres = [side.w(_best(problem, side, miss)) for side in sides]
    if problem.angle_decides:
        return centres
    return [w * (rho / (w.power() + TINY).sqrt()) for w in centres]


def mld(problem: Problem) -> list[Complex]:
    """For each x2, the best x1 follows by slicing."""
    return _with_nearest(problem, lambda w: slicing.distance(problem.constellation, w))


def mld_exhaustive(problem: Problem) -> list[Complex]:
    """(14) with all M^2 distances."""
    table = table_of(problem.constellation.points)

    def miss(w: Complex) -> Lanes:
        def step(state: Sequence[Lanes], re: Lanes, im: Lanes) -> Sequence[Lanes]:
            return [smaller((w - Complex(re, im)).power(), state[0])]

        return fold(table, [w.re.like(np.inf)], step, unroll=len(table) <= 16)[0]

    return _with_nearest(problem, miss)


def _with_nearest(problem: Problem, miss: Callable[[Complex], Lanes]) -> list[Complex]:
    side = problem.side(0)
    second = _best(problem, side, lambda candidate: miss(candidate.w))
    first = side.w(second)
    return [first if problem.sliced else slicing.point(problem.constellation, first), second]

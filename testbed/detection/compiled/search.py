"""The candidates for the enumerated symbol e, and the detectors that pick one of them.

These are MLD, and the max variants of the ring for PSK.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.detection.compiled import slicing
from testbed.detection.compiled.problem import TINY, Problem, Side
from testbed.detection.compiled.vector.lanes import Complex, Lanes, fold, tidy, where
from testbed.detection.constellations import Constellation

#: Loops over up to this many points are unrolled. Longer ones would take too long to compile.
_MOST_UNROLLED = 16


@dataclass(frozen=True)
class Candidate:
    """e is `sign` times `point`, so that e and -e share their products. |e|^2 is `energy` + `excess`."""

    side: Side
    point: Complex
    energy: float
    excess: Lanes
    sign: int = 1

    @property
    def e(self) -> Complex:
        return self.point * self.sign

    @property
    def w(self) -> Complex:
        return self.side.m - (self.side.k * self.point) * self.sign

    @property
    def rough_power(self) -> Lanes:
        """|w|^2, as precise as |m|^2 + |k|^2 is. That is raised a little, so that it is never negative."""
        m, k = self.side.m, self.side.k
        common = (m.power() + k.power() * self.energy) * (1 + (2e-15 if m.re.double else 1e-6))
        return common + k.power() * self.excess - self.point.inner(k.inner(m) * 2).re * self.sign

    def distance(self, weight: Lanes | float = 1) -> Lanes:
        """`weight` g |e - q|^2, expanded to g |e|^2 - 2 Re(e* p). A constant is left out."""
        pull = self.point.inner(self.side.p * (2 * weight)).re
        return (self.side.g * weight) * self.excess - pull * self.sign


def _table(constellation: Constellation) -> tuple[np.ndarray, float, tuple[int, ...]]:
    """Rows of (re, im, excess), the energy, and the signs that each row takes."""
    points = constellation.points
    paired = slicing.is_symmetric(constellation, -points) and bool(np.abs(points).min() > 0)
    if paired:
        points = points[np.arange(len(points)) < constellation.nearest(-points)]
    energies = (np.abs(points) ** 2).round(14)
    least = float(energies.min())
    return slicing.table_of(points, energies - least), least, (1, -1) if paired else (1,)


def unrolled(constellation: Constellation, side: Side) -> Iterator[Candidate]:
    table, energy, signs = _table(constellation)
    for row in tidy(table):
        re, im, excess = map(side.u.like, row)
        yield from (Candidate(side, Complex(re, im), energy, excess, sign) for sign in signs)


def looped(
    constellation: Constellation,
    side: Side,
    state: Sequence[Lanes],
    step: Callable[[Sequence[Lanes], Candidate], Sequence[Lanes]],
    only_for: Lanes | None = None,
) -> Sequence[Lanes]:
    """state = step(state, candidate) for each. It is skipped if the mask `only_for` marks no lane."""
    table, energy, signs = _table(constellation)

    def on_row(state: Sequence[Lanes], re: Lanes, im: Lanes, excess: Lanes) -> Sequence[Lanes]:
        for sign in signs:
            state = step(state, Candidate(side, Complex(re, im), energy, excess, sign))
        return state

    return fold(table, state, on_row, only_for=only_for)


def _best(problem: Problem, side: Side, mismatch: Callable[[Candidate], Lanes]) -> Complex:
    """The e with the least mismatch + g |e - q|^2 / u."""

    def entry(candidate: Candidate) -> Sequence[Lanes]:
        return mismatch(candidate) + candidate.distance(side.inverse_u), candidate.e.re, candidate.e.im

    if len(problem.constellation.points) <= _MOST_UNROLLED:
        return Complex(*_least_cost([entry(c) for c in unrolled(problem.constellation, side)])[1:])
    start = [side.u.like(value) for value in (np.inf, 0, 0)]
    return Complex(
        *looped(problem.constellation, side, start, lambda best, c: _least_cost([best, entry(c)]))[1:]
    )


def _least_cost(entries: Sequence[Sequence[Lanes]]) -> Sequence[Lanes]:
    """The entry with the least first element. A tree of comparisons has a shorter latency than a chain."""
    if len(entries) == 1:
        return entries[0]
    first, second = _least_cost(entries[: len(entries) // 2]), _least_cost(entries[len(entries) // 2 :])
    return [where(second[0] < first[0], *pair) for pair in zip(second, first, strict=True)]


def one_ring(problem: Problem, type_: int) -> list[Complex]:
    """(65) and (68) with their largest terms. All magnitudes are equal, so N0 drops out."""
    rho = round(float(problem.constellation.rings[0][0]), 14)

    def mismatch(candidate: Candidate) -> Lanes:
        off = candidate.rough_power.sqrt() - rho
        return off * off

    sides = [problem.side(stream) for stream in range(2)]
    if type_ == 2:
        return [_best(problem, side, mismatch) for side in reversed(sides)]
    centres = [side.w(_best(problem, side, mismatch)) for side in sides]
    if problem.angle_decides:
        return centres
    return [w * (rho / (w.power() + TINY).sqrt()) for w in centres]


def mld(problem: Problem) -> list[Complex]:
    """For each x2, the best x1 follows by slicing."""
    return _with_nearest(problem, lambda w: slicing.distance(problem.constellation, w))


def mld_exhaustive(problem: Problem) -> list[Complex]:
    """(14) with all M^2 distances."""
    points = problem.constellation.points
    return _with_nearest(problem, lambda w: slicing.least_distance(w, points, len(points) <= _MOST_UNROLLED))


def _with_nearest(problem: Problem, mismatch: Callable[[Complex], Lanes]) -> list[Complex]:
    side = problem.side(0)
    second = _best(problem, side, lambda candidate: mismatch(candidate.w))
    first = side.w(second)
    return [first if problem.sliced else slicing.point(problem.constellation, first), second]

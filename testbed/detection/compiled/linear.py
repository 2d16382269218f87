"""The linear detectors and successive cancellation, for one to four streams."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from testbed.detection.compiled import slicing
from testbed.detection.compiled.problem import TINY, Problem, inner
from testbed.detection.compiled.vector.lanes import Complex, Lanes, larger, total, where
from testbed.detection.linear import RANK_TOLERANCE, SEPARATED_GAIN

#: Beyond this condition of H* H + N0 I, rounding could show: in the sixth digit of its solution in double
#: precision, and in the fourth digit of Gram-Schmidt in single.
_MAX_CONDITION = 1e7


class Stream(NamedTuple):
    """One stream's X-hat as the filter gives it and without its bias, and the SINR of the latter."""

    biased: Complex
    unbiased: Complex
    sinr: Lanes


def estimate(problem: Problem, method: str, unbiased: bool = True) -> list[Complex]:
    """`method` is "zf", "mmse" or "sic"."""
    return [stream.unbiased if unbiased else stream.biased for stream in _streams(problem, method)]


def llr(problem: Problem, method: str) -> list[Lanes]:
    streams = _streams(problem, method)
    return [bit for _, x, sinr in streams for bit in slicing.demap(problem.constellation, x, sinr)]


def _streams(problem: Problem, method: str) -> list[Stream]:
    if len(problem.columns) == 2:
        return {"zf": _zf_of_two, "mmse": _mmse_of_two, "sic": _sic_of_two}[method](problem)
    columns = [*problem.columns, problem.y]
    gram = [[inner(a, b) * problem.scale for b in columns] for a in problem.columns]
    return _sic(problem, gram) if method == "sic" else _solve(problem, gram, noisy=method == "mmse")


def _zf_of_two(problem: Problem) -> list[Stream]:
    """For a singular H, the pseudo-inverse is the matched filter over the trace."""
    sides, streams = [problem.side(stream) for stream in range(2)], []
    determinant = sides[0].g * sides[0].u
    if not problem.double:
        problem.require(determinant > 1 / _MAX_CONDITION)
    for own, other in (sides, sides[::-1]):
        x, gain = other.q, other.g
        if problem.double:
            regular = determinant > RANK_TOLERANCE**2
            alone = own.u > SEPARATED_GAIN  # the other column is dead
            x, gain = x.where(regular, own.m * own.u), where(regular, gain, where(alone, own.u, 0))
        streams.append(Stream(x, x, gain / problem.n0))
    return streams


def _mmse_of_two(problem: Problem) -> list[Stream]:
    """A Gaussian x is integrated out, which leaves |w|^2 with the weight u N0 / (u + N0)."""
    streams, n0 = [], problem.n0
    for side in (problem.side(1), problem.side(0)):
        if not problem.double:
            problem.require(side.g * side.u + n0 > 1 / _MAX_CONDITION)
        weight = side.u * n0 / (side.u + n0)
        gain, matched = side.g + weight * side.k.power(), side.p + side.k.inner(side.m) * weight
        streams.append(Stream(matched * (1 / (gain + n0)), matched * (1 / (gain + TINY)), gain / n0))
    return streams


def _sic_of_two(problem: Problem) -> list[Stream]:
    """Of two streams, the stronger has the higher SINR."""
    sides, linear = [problem.side(stream) for stream in range(2)], _mmse_of_two(problem)
    second_leads = sides[0].u < sides[1].u
    decided = slicing.point(problem.constellation, linear[1].unbiased.where(second_leads, linear[0].unbiased))
    streams = []
    for side, own, later in zip(sides, linear, (second_leads, ~second_leads), strict=True):
        x = side.w(decided).where(later, own.unbiased)
        streams.append(Stream(x, x, where(later, side.u / problem.n0, own.sinr)))
    return streams


def _solve(problem: Problem, gram: Sequence[Sequence[Complex]], noisy: bool) -> list[Stream]:
    """By H* H + N0 I = L D L*. `gram` is H* H, with H* y as its last column."""
    n, n0, rows = len(gram), problem.n0, [list(row) for row in gram]
    inverse = [[gram[0][0].like(1 if i == k else 0) for k in range(i + 1)] for i in range(n)]  # becomes L^-1
    pivots = []
    for i in range(n):
        pivots.append(1 / (rows[i][i].re + n0 if noisy else rows[i][i].re))
        for j in range(i + 1, n):  # eliminate stream i from row j
            factor = rows[i][j] * pivots[i]
            rows[j][j:] = [
                own - factor.inner(above) for own, above in zip(rows[j][j:], rows[i][j:], strict=True)
            ]
            inverse[j][: i + 1] = [inverse[j][k] - factor.inner(inverse[i][k]) for k in range(i + 1)]
    streams = []
    for k in range(n):
        x = total(inverse[i][k].inner(rows[i][n] * pivots[i]) for i in range(k, n))
        variance = total(inverse[i][k].power() * abs(pivots[i]) for i in range(k, n))
        gain = 1 - n0 * variance if noisy else n0.like(1)
        problem.require((variance < _MAX_CONDITION) & (gain > 1 / _MAX_CONDITION))
        streams.append(Stream(x, x * (1 / gain) if noisy else x, gain / (n0 * variance)))
    return streams


def _sic(problem: Problem, gram: Sequence[Sequence[Complex]]) -> list[Stream]:
    """Each lane cancels in its own order. A finished stream stays in the matrix, apart from the others."""
    n, zero = len(gram), gram[0][0].like(0)
    streams = results = _solve(problem, gram, noisy=True)
    done = [problem.n0 < 0] * n
    for _ in range(n - 1):
        sinrs = [where(gone, -1, stream.sinr) for gone, stream in zip(done, streams, strict=True)]
        highest, chosen, x = reduce(larger, sinrs), list[Lanes](), zero
        for sinr, stream in zip(sinrs, streams, strict=True):
            chosen.append(~reduce(Lanes.__or__, chosen, sinr < highest))  # the first of equals
            x = stream.unbiased.where(chosen[-1], x)
        x, done = slicing.point(problem.constellation, x), [a | b for a, b in zip(done, chosen, strict=True)]
        gram = [
            [zero.like(1 if i == j else 0).where(done[i] | done[j], row[j]) for j in range(n)]
            + [row[n] - total(row[j].where(chosen[j], zero) for j in range(n)) * x]
            for i, row in enumerate(gram)
        ]
        streams = _solve(problem, gram, noisy=True)
        results = [
            Stream(zero, old.unbiased.where(gone, new.unbiased), where(gone, old.sinr, new.sinr))
            for gone, old, new in zip(done, results, streams, strict=True)
        ]
    return results

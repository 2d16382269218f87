"""Type-I, Type-II and the conditional mean: one skeleton for every shape."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np

from testbed.detection.compiled import search, shapes, slicing
from testbed.detection.compiled.problem import Problem, Side
from testbed.detection.compiled.search import Candidate, looped, unrolled
from testbed.detection.compiled.shapes import TINY, Term
from testbed.detection.compiled.slicing import table_of
from testbed.detection.compiled.vector.lanes import Complex, Lanes, each, fold, larger, total, where
from testbed.detection.compiled.vector.special import exp, log

_LEAST = -1e38
#: Sums of up to this many terms are unrolled. Longer ones would take too long to compile.
_MOST_UNROLLED = 32
#: Where the likeliest candidate's exponent is lower, the errors of `shapes.wide_square` could show.
_LEAST_LIKELY = -25


class _Sums(NamedTuple):
    """sum beta and sum x beta, both divided by exp(`top`), which is the largest exponent."""

    top: Lanes
    total: Lanes
    re: Lanes
    im: Lanes


def estimate(problem: Problem, type_: int, shape: str, variant: str = "") -> list[Complex]:
    """The conditional mean is Type-I with the `points` themselves as its shape."""
    if (shape, variant, len(problem.constellation.rings[0])) == ("ring", "max", 1):
        return search.one_ring(problem, type_)
    ratio = _largest if variant == "max" else _mean
    x_hat = [ratio(problem, problem.side(stream), type_, shape, variant) for stream in range(2)]
    return x_hat if type_ == 1 else x_hat[::-1]


def llr(problem: Problem, shape: str, variant: str = "") -> list[Lanes]:
    """From the posterior of each enumerated symbol, with the other one integrated out."""
    largest = variant == "max"

    def of_the_other(side: Side) -> list[Lanes]:
        def posterior(re: Lanes, im: Lanes) -> slicing.Weight:
            e = Complex(re, im)
            terms = _terms(problem, side, side.w(e), side.distance(e, 1 / problem.n0), shape, variant)
            if largest:
                return slicing.combine([slicing.Weight(_log_beta(term)) for term in terms], largest)
            return slicing.combine([slicing.Weight(term.exponent, term.factor) for term in terms], largest)

        rows = each(table_of(problem.constellation.points), side.u, lambda *e: posterior(*e).parts())
        return slicing.to_llr([slicing.Weight(*row) for row in rows], largest)

    return of_the_other(problem.side(1)) + of_the_other(problem.side(0))


def _terms(problem: Problem, side: Side, w: Complex, shared: Lanes, shape: str, variant: str) -> list[Term]:
    return shapes.BY_NAME[shape](problem, shapes.Given(w, side.u, shared, variant == "exact"))


def _log_beta(term: Term) -> Lanes:
    return term.exponent if term.factor.constant == 1 else term.exponent + log(term.factor)


def _with_shortcut(
    problem: Problem,
    side: Side,
    shape: str,
    variant: str,
    run: Callable[[str, Lanes | None], Sequence[Lanes]],
) -> Sequence[Lanes]:
    """run(shape, only_for) gives the largest exponent and more. The square is first tried as a wide one."""
    if shape != "square" or variant == "exact" or problem.double:
        return run(shape, None)
    quick = run("wide_square", None)
    doubtful = ~(shapes.is_wide(problem, side.u) & (quick[0] > _LEAST_LIKELY))
    return [where(doubtful, *pair) for pair in zip(run(shape, doubtful), quick, strict=True)]


def _mean(problem: Problem, side: Side, type_: int, shape: str, variant: str) -> Complex:
    """sum x beta / sum beta."""

    def terms_of(candidate: Candidate, shape: str) -> list[Term]:
        # The expanded form is shorter, but its rounding would hide how one candidate's terms differ.
        expanded = shape == "ring" and len(problem.constellation.rings[0]) == 1
        shared = (
            candidate.distance(1 / problem.n0) if expanded else side.distance(candidate.e, 1 / problem.n0)
        )
        terms = _terms(problem, side, candidate.w, shared, shape, variant)
        return (
            terms if type_ == 1 else [replace(t, direction=candidate.e, gain=side.u.like(1)) for t in terms]
        )

    def run(shape: str, only_for: Lanes | None) -> _Sums:
        if variant == "exact" or shape == "square":  # their terms are too long to write out
            return _running_sums(problem, side, partial(terms_of, shape=shape), only_for)
        return _sums(problem, side, partial(terms_of, shape=shape))

    _, weight, re, im = _with_shortcut(problem, side, shape, variant, run)
    return Complex(re, im) * (1 if problem.angle_decides else 1 / weight)


def _sums(problem: Problem, side: Side, terms_of: Callable[[Candidate], list[Term]]) -> _Sums:
    """The largest exponent first, and then the sums."""
    candidates = list(unrolled(problem.constellation, side))
    if len(candidates) * len(terms_of(candidates[0])) > _MOST_UNROLLED:
        return _running_sums(problem, side, terms_of)
    table = [terms_of(candidate) for candidate in candidates]
    top, zero = reduce(larger, (term.exponent for terms in table for term in terms)), side.u.like(0)
    weight, moment = zero, Complex(zero, zero)
    for terms in table:
        for direction, group in groupby(terms, lambda term: term.direction):
            betas = [(exp(term.exponent - top, rough=True) * term.factor, term.gain) for term in group]
            weight += total(beta for beta, _ in betas)
            moment += direction * total(beta * gain for beta, gain in betas)
    return _Sums(top, weight, moment.re, moment.im)


def _running_sums(
    problem: Problem, side: Side, terms_of: Callable[[Candidate], list[Term]], only_for: Lanes | None = None
) -> _Sums:
    """In one pass, which scales the sums down whenever it meets a larger exponent."""

    def step(state: Sequence[Lanes], candidate: Candidate) -> Sequence[Lanes]:
        top, weight, moment = state[0], state[1], Complex(*state[2:])
        for term in terms_of(candidate):
            higher, small = term.exponent > top, exp(-abs(term.exponent - top), rough=True)
            old, new = where(higher, small, 1), where(higher, 1, small) * term.factor
            top, weight = larger(term.exponent, top), weight * old + new
            moment = moment * old + term.direction * (term.gain * new)
        return top, weight, moment.re, moment.im

    start = [side.u.like(value) for value in (_LEAST, 0, 0, 0)]
    return _Sums(*looped(problem.constellation, side, start, step, only_for))


def _largest(problem: Problem, side: Side, type_: int, shape: str, variant: str) -> Complex:
    """The largest x beta over the largest beta."""

    def step(shape: str, state: Sequence[Lanes], re: Lanes, im: Lanes, log_e: Lanes) -> Sequence[Lanes]:
        # The largest log beta; and log beta, log |x| and x where |x| beta is largest.
        top, best, best_log_x, best_x, e = *state[:3], Complex(*state[3:]), Complex(re, im)
        for term in _terms(problem, side, side.w(e), side.distance(e, 1 / problem.n0), shape, variant):
            log_beta, (x, log_x) = _log_beta(term), (term.mean, _log_size(term)) if type_ == 1 else (e, log_e)
            better = log_beta - best > best_log_x - log_x
            top, best = larger(log_beta, top), where(better, log_beta, best)
            best_log_x, best_x = where(better, log_x, best_log_x), x.where(better, best_x)
        return top, best, best_log_x, best_x.re, best_x.im

    points, start = problem.constellation.points, [side.u.like(value) for value in (_LEAST, _LEAST, 0, 0, 0)]
    table = table_of(points, np.log(np.abs(points) + TINY))

    def run(shape: str, only_for: Lanes | None) -> Sequence[Lanes]:
        return fold(table, start, partial(step, shape), only_for=only_for)

    top, best, _, re, im = _with_shortcut(problem, side, shape, variant, run)
    return Complex(re, im) * exp(best - top)


def _log_size(term: Term) -> Lanes:
    if term.size is None:
        return 0.5 * log(term.mean.power() + TINY)
    return term.exponent.like(np.log(term.size + TINY))

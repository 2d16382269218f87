"""Type-I, Type-II and the conditional mean: the terms of each shape, and one skeleton for their sums.

A shape gives the terms of (25) and (28) for one value of the enumerated symbol e, from w, u and
`shared` = g |e - q|^2 / N0 as `problem` defines them. Unlike in `detection.generalized`, beta includes the
factor that depends only on e.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np

from testbed.detection.compiled import search, slicing
from testbed.detection.compiled.problem import TINY, Problem, Side
from testbed.detection.compiled.search import Candidate, looped, unrolled
from testbed.detection.compiled.slicing import table_of
from testbed.detection.compiled.vector.lanes import Complex, Lanes, each, fold, larger, smaller, total, where
from testbed.detection.compiled.vector.special import LOG_ERFC_RANGE, bessel, erfcx, exp, log, log_erfc
from testbed.detection.generalized import KAPPA, NARROW, SMALL_DECAY

_LEAST = -1e38


@dataclass(frozen=True)
class Term:
    """beta = `factor` exp(`exponent`), and alpha / beta = `gain` `direction`. `size` is |mean|, if known."""

    exponent: Lanes
    factor: Lanes
    direction: Complex
    gain: Lanes
    size: float | None = None

    @property
    def mean(self) -> Complex:
        return self.direction * self.gain


def _gauss(problem: Problem, w: Complex, u: Lanes, shared: Lanes, exact: bool) -> list[Term]:
    shrink = u / (u + problem.n0)
    return [Term(-shared - shrink * w.power(), u.like(1), w, shrink)]


def _points(problem: Problem, w: Complex, u: Lanes, shared: Lanes, exact: bool) -> list[Term]:
    """No approximation: the terms of (17)."""
    snr, one = u / problem.n0, u.like(1)
    return [
        Term(-shared - snr * (w - x).power(), one, x, one) for x in map(w.like, problem.constellation.points)
    ]


def _nearest(problem: Problem, w: Complex, u: Lanes, shared: Lanes, exact: bool) -> list[Term]:
    """The largest of those, for max-log LLRs."""
    return [
        Term(-shared - (u / problem.n0) * slicing.distance(problem.constellation, w), u.like(1), w, u.like(1))
    ]


def _ring(problem: Problem, w: Complex, u: Lanes, shared: Lanes, exact: bool) -> list[Term]:
    snr, radius, terms = u / problem.n0, (TINY + w.re * w.re + w.im * w.im).sqrt(), []
    radii, shares = problem.constellation.rings
    for rho, share in zip(radii.round(15), shares / shares[0], strict=True):
        i0, ratio = bessel(2 * rho * snr * radius) if exact else (u.like(1), u.like(1))
        off = snr.sqrt() * radius - snr.sqrt() * rho
        exponent = np.log(share) - shared - off * off
        terms.append(Term(exponent, i0, w, rho * ratio * (1 / radius), None if exact else rho))
    return terms


def _square(problem: Problem, w: Complex, u: Lanes, shared: Lanes, exact: bool) -> list[Term]:
    scale = (u / problem.n0).sqrt()
    (tail_i, e_i, mean_i), (tail_q, e_q, mean_q) = (_axis(centre, scale) for centre in (w.re, w.im))
    mean = Complex(mean_i, mean_q) if exact else w
    return [Term(-shared - tail_i - tail_q, larger(e_i * e_q, TINY), mean, u.like(1))]


def _is_wide(problem: Problem, u: Lanes) -> Lanes:
    """Whether the square is so much wider than the noise that only the nearer edge counts on each axis."""
    return KAPPA * (u / problem.n0).sqrt() > -LOG_ERFC_RANGE[0]


def _wide_square(problem: Problem, w: Complex, u: Lanes, shared: Lanes, exact: bool) -> list[Term]:
    """The square where it `_is_wide`, at a third of the cost. Exponents under -43 come out too high."""
    scale = (u / problem.n0).sqrt()
    log_e_i, log_e_q = (log_erfc(abs(centre) * scale - KAPPA * scale) for centre in (w.re, w.im))
    return [Term(log_e_i + log_e_q - shared, u.like(1), w, u.like(1))]


def _axis(centre: Lanes, scale: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """As `detection.generalized._side`: t and the factor in e = factor exp(-t), and the mean."""
    distance, half_width = abs(centre) * scale, KAPPA * scale
    tau, decay = (abs(centre) - KAPPA) * scale, 4 * half_width * distance
    # Below this half width, in units of the noise, the density across the square counts as an exponential.
    outside, narrow = tau > 0, half_width < (NARROW if centre.double else 0.02)
    fall, inner = exp(-decay), where(outside, 1, exp(-(tau * tau)))
    near, far = erfcx(abs(tau)), fall * erfcx(distance + half_width)
    e = where(outside, near - far, 2 - inner * (near + far))

    gentle = decay < (SMALL_DECAY if centre.double else 0.2)
    series = 1 - decay * (1 / 2 - decay * (1 / 6 - decay * (1 / 24 - decay * (1 / 120))))
    rise = where(gentle, series, (1 - fall) / decay)
    langevin = where(gentle, decay * (1 / 6 - decay * decay * (1 / 360)), (1 + fall) / (1 - fall) - 2 / decay)
    mean = where(narrow, KAPPA * langevin, abs(centre) - inner * rise * decay / (np.sqrt(np.pi) * scale * e))
    mean = smaller(larger(mean, 0), KAPPA)
    # A narrow square drops the factor that all terms share, which could leave single precision.
    return where(outside, tau * tau, 0), where(narrow, inner * rise, e), where(centre > 0, mean, -mean)


_SHAPES = {
    "gauss": _gauss,
    "points": _points,
    "nearest": _nearest,
    "ring": _ring,
    "square": _square,
    "wide square": _wide_square,
}


class _Sums(NamedTuple):
    """sum beta and sum x beta, both divided by exp(`top`), which is the largest exponent."""

    top: Lanes
    total: Lanes
    re: Lanes
    im: Lanes


def estimate(problem: Problem, type_: int, shape: str, variant: str = "") -> list[Complex]:
    """The conditional mean is Type-I with the points themselves as its shape."""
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
    return _SHAPES[shape](problem, w, side.u, shared, variant == "exact")


def _log_beta(term: Term) -> Lanes:
    return term.exponent if term.factor.constant == 1 else term.exponent + log(term.factor)


def _with_shortcut(
    problem: Problem,
    side: Side,
    shape: str,
    variant: str,
    run: Callable[[str, Lanes | None], Sequence[Lanes]],
) -> Sequence[Lanes]:
    """run(shape, only_for) gives the largest exponent and more. The square is first tried as a wide one.

    That shortcut holds while the square's edges are far apart compared with the noise, so the square is
    slower at a low SNR.
    """
    if shape != "square" or variant == "exact" or problem.double:
        return run(shape, None)
    quick = run("wide square", None)
    # Where the likeliest candidate's exponent is under -25, the errors of `_wide_square` could show.
    doubtful = ~(_is_wide(problem, side.u) & (quick[0] > -25))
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
    if len(candidates) * len(terms_of(candidates[0])) > 32:  # unrolled, they would take too long to compile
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

"""The terms of the sums (25) and (28) for each shape of f(x), given w.

Unlike in `detection.shapes`, beta includes the factor that depends only on the enumerated symbol.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from testbed.detection.compiled import slicing
from testbed.detection.compiled.problem import Problem
from testbed.detection.compiled.vector.lanes import Complex, Lanes, larger, smaller, where
from testbed.detection.compiled.vector.special import LOG_ERFC_RANGE, bessel, erfcx, exp, log_erfc
from testbed.detection.generalized import KAPPA, NARROW, SMALL_DECAY

TINY = 1e-36


class Given(NamedTuple):
    """For one value of the enumerated symbol. `shared` is g |e - q|^2 / N0, and `exact` names the variant."""

    w: Complex
    u: Lanes
    shared: Lanes
    exact: bool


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


def gauss(problem: Problem, given: Given) -> list[Term]:
    w, u, shared, _ = given
    shrink = u / (u + problem.n0)
    return [Term(-shared - shrink * w.power(), u.like(1), w, shrink)]


def points(problem: Problem, given: Given) -> list[Term]:
    """No approximation: the terms of (17)."""
    w, u, shared, _ = given
    snr, one = u / problem.n0, u.like(1)
    return [
        Term(-shared - snr * (w - x).power(), one, x, one) for x in map(w.like, problem.constellation.points)
    ]


def nearest(problem: Problem, given: Given) -> list[Term]:
    """The largest of those, for max-log LLRs."""
    w, u, shared, _ = given
    return [
        Term(-shared - (u / problem.n0) * slicing.distance(problem.constellation, w), u.like(1), w, u.like(1))
    ]


def ring(problem: Problem, given: Given) -> list[Term]:
    w, u, shared, exact = given
    snr, radius, terms = u / problem.n0, (TINY + w.re * w.re + w.im * w.im).sqrt(), []
    radii, shares = problem.constellation.rings
    for rho, share in zip(radii.round(15), shares / shares[0], strict=True):
        i0, ratio = bessel(2 * rho * snr * radius) if exact else (u.like(1), u.like(1))
        off = snr.sqrt() * radius - snr.sqrt() * rho
        exponent = np.log(share) - shared - off * off
        terms.append(Term(exponent, i0, w, rho * ratio * (1 / radius), None if exact else rho))
    return terms


def square(problem: Problem, given: Given) -> list[Term]:
    w, u, shared, exact = given
    scale = (u / problem.n0).sqrt()
    (tail_i, e_i, mean_i), (tail_q, e_q, mean_q) = (_axis(centre, scale) for centre in (w.re, w.im))
    mean = Complex(mean_i, mean_q) if exact else w
    return [Term(-shared - tail_i - tail_q, larger(e_i * e_q, TINY), mean, u.like(1))]


def is_wide(problem: Problem, u: Lanes) -> Lanes:
    """Whether the square is so much wider than the noise that only the nearer edge counts on each axis."""
    return KAPPA * (u / problem.n0).sqrt() > -LOG_ERFC_RANGE[0]


def wide_square(problem: Problem, given: Given) -> list[Term]:
    """The square where it `is_wide`, at a third of the cost. Exponents under -43 come out too high."""
    w, u, shared, _ = given
    scale = (u / problem.n0).sqrt()
    log_e_i, log_e_q = (log_erfc(abs(centre) * scale - KAPPA * scale) for centre in (w.re, w.im))
    return [Term(log_e_i + log_e_q - shared, u.like(1), w, u.like(1))]


def _axis(centre: Lanes, scale: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """As `detection.shapes._side`: t and the factor in e = factor exp(-t), and the mean."""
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


BY_NAME = {shape.__name__: shape for shape in (gauss, points, nearest, ring, square, wide_square)}

"""One depth-first search for MLD, the conditional mean, Type-I and Type-II.

All streams but one are enumerated, nearest point first. The last is the continuous one, and its shape gives
the terms of the paper's sums. No term is larger than exp(-distance so far / N0). So a branch is pruned once
that bound is `margin` nepers below the largest term found. With no margin, this is the sphere search.
The sums have a margin of 32, and so omit the terms under exp(-32) times the largest.

`_term` has the integrals of `detection.generalized` for one term, without the factor that all terms share.
"""

import math
from collections.abc import Callable

import numpy as np

from testbed.detection.batch import MAX_TX
from testbed.detection.compiled.jit import inline, kernel
from testbed.detection.constellations import Constellation
from testbed.detection.general.triangle import BUDGET, factorise, floored, load, power, scaled, workspace
from testbed.detection.generalized import KAPPA

_ROOT_PI = math.sqrt(math.pi)
#: From here on the Bessel functions' asymptotic series converge to the tolerance below.
_BESSEL_ASYMPTOTIC = 18
_POINTS, _GAUSS, _SQUARE, _RING = range(4)
_SHAPES = {"points": _POINTS, "gauss": _GAUSS, "square": _SQUARE, "ring": _RING}
#: How terms are combined: the ratio of sums, of each sum's largest term, or the symbols of the largest beta.
_SUM, _MAX, _BEST = range(3)
#: Which searches are made: one for all streams, one for each stream, or one for each of the two weakest.
_JOINT, _TYPE_1, _TYPE_2 = range(3)
#: A million terms this far under the largest change a sum by 1e-8.
_NEGLIGIBLE = 32.0


@inline
def _erfcx(x: float) -> float:
    if x < 25:  # exp(x^2) overflows at x = 26.6, so the asymptotic series takes over
        return math.exp(x * x) * math.erfc(x)
    t = 0.5 / (x * x)
    return (1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t)))) / (x * _ROOT_PI)


@inline
def _side(centre: float, scale: float) -> tuple[float, float]:
    """One axis of the square: the log of the Gaussian's share that lies within it, and that share's mean."""
    low, high = (abs(centre) - KAPPA) * scale, (abs(centre) + KAPPA) * scale
    decay, tail = 4 * abs(centre) * KAPPA * scale * scale, max(low, 0.0)
    e = _erfcx(low) - math.exp(-decay) * _erfcx(high) if low > 0 else math.erf(high) - math.erf(low)
    mean = abs(centre) + math.exp(tail * tail - low * low) * math.expm1(-decay) / (_ROOT_PI * scale * e)
    return math.log(e / 2) - tail * tail, math.copysign(min(max(mean, 0.0), KAPPA), centre)


@inline
def _bessel(x: float) -> tuple[float, float]:
    """log(I0(x) exp(-x)) and I1(x) / I0(x): by the power series, or for large x by the asymptotic one."""
    i0 = i1 = term0 = term1 = 1.0
    for k in range(1, 60):
        if x < _BESSEL_ASYMPTOTIC:
            term0 *= x * x / (4 * k * k)
            term1 = term0 / (k + 1)
        else:
            term0 *= (2 * k - 1) ** 2 / (8 * k * x)
            term1 *= ((2 * k - 1) ** 2 - 4) / (8 * k * x)
        i0, i1 = i0 + term0, i1 + term1
        if term0 < 1e-13 * i0:
            break
    if x < _BESSEL_ASYMPTOTIC:
        return math.log(i0) - x, x / 2 * i1 / i0
    return math.log(i0 / math.sqrt(2 * np.pi * x)), i1 / i0


def stage(
    constellation: Constellation, n_tx: int, type_: int = _JOINT, shape: str = "points", variant: str = ""
) -> Callable[..., int]:
    """`variant` is that of `generalized`, or "best" for MLD, or "every" for MLD without pruning."""
    if type_ == _TYPE_2 and n_tx == 1:  # there is no interferer to approximate
        return stage(constellation, n_tx)
    points, (radii, shares) = constellation.points.astype(complex), constellation.rings
    rings, sizes = np.stack([radii, np.log(shares)], axis=1), np.abs(points)
    spread = round(float(np.log(sizes.max() / max(sizes.min(), 1e-14))), 12)
    combine, margin = {"best": (_BEST, 0.0), "every": (_BEST, np.inf)}.get(variant, (_SUM, _NEGLIGIBLE))
    if variant == "max":
        bounded = shape == "ring" or type_ == _TYPE_2  # |x| then lies between the smallest and largest ring
        combine = _BEST if bounded and not spread else _MAX
        margin = spread if bounded else _NEGLIGIBLE
    options = type_, _SHAPES[shape], variant == "exact", combine, margin
    return lambda *arrays: _search(*arrays, points.real.copy(), points.imag.copy(), rings, *options)


@inline
def _term(shape: int, exact: bool, w: complex, snr: float, rho: float) -> tuple[float, complex]:
    """log beta, which is never positive, and alpha / beta."""
    if shape == _RING:
        radius = np.sqrt(power(w))
        log_i0, ratio = _bessel(2 * rho * radius * snr) if exact else (0.0, 1.0)
        return log_i0 - snr * (radius - rho) ** 2, scaled(w, rho * ratio / max(radius, 1e-300))
    if shape == _GAUSS:
        return -snr / (snr + 1) * power(w), scaled(w, snr / (snr + 1))
    log_i, mean_i = _side(w.real, np.sqrt(snr))
    log_q, mean_q = _side(w.imag, np.sqrt(snr))
    return log_i + log_q, complex(mean_i, mean_q) if exact else w


@inline
def _nearest(distances: np.ndarray, level: int) -> int:
    best, least = 0, distances[level, 0]
    for index in range(1, distances.shape[1]):
        best = index if distances[level, index] < least else best
        least = distances[level, index] if distances[level, index] < least else least
    return best


@inline
def _two_weakest(lengths: np.ndarray, n_tx: int) -> tuple[int, int]:
    weakest, second = 0, -1
    for t in range(1, n_tx):
        if lengths[t] < lengths[weakest]:
            weakest, second = t, weakest
        elif second < 0 or lengths[t] < lengths[second]:
            second = t
    return weakest, second


@kernel
def _search(
    y: np.ndarray,
    h: np.ndarray,
    n0: np.ndarray,
    block: np.ndarray,
    out: np.ndarray,
    real: np.ndarray,
    imag: np.ndarray,
    rings: np.ndarray,
    type_: int,
    shape: int,
    exact: bool,
    combine: int,
    margin: float,
) -> int:
    n_rx, n_tx, m, tried = h.shape[1], h.shape[2], len(real), 0
    columns, lengths, r, order = workspace()
    # For each level: the distance with each point not yet tried, and the symbol on the present path.
    distances, path = np.empty((MAX_TX, m)), np.zeros(MAX_TX, np.complex128)
    # For each level: the sum of x beta. Or the x of the largest term, with that term's log beta and log size.
    sums, log_betas, log_sizes = np.zeros(MAX_TX, np.complex128), np.zeros(MAX_TX), np.zeros(MAX_TX)
    parts = 1
    if shape == _RING:
        parts = len(rings)
    elif shape == _POINTS and combine == _SUM:
        parts = m
    searches = 1
    if type_ == _TYPE_1:
        searches = n_tx
    elif type_ == _TYPE_2:
        searches = 2
    for v in range(len(out)):
        if tried > BUDGET:
            return v
        for search in range(searches):
            trace = load(y, h, v, block[v], columns, lengths)
            noise, (weakest, second) = floored(n0[v], trace), _two_weakest(lengths, n_tx)
            if np.isnan(trace) or (
                shape != _POINTS and lengths[weakest] < max(1e-12 * trace, 1e-6 * noise)
            ):  # the integrals cancel for a dead column
                out[v, 0] = np.nan
                break
            if type_ == _TYPE_1:
                continuous = search
            elif type_ == _TYPE_2:
                continuous = weakest if search == 0 else second
            else:
                continuous = -1
            factorise(columns, lengths, n_rx, n_tx, continuous, r, order)
            gain, top, total = 1 / noise, -1e300, 0.0
            for level in range(n_tx):
                sums[level], log_sizes[level] = 0, -np.inf
            level, so_far = n_tx - 1, 0.0
            while level < n_tx:
                left, own = r[level, n_tx], r[level, order[level]].real
                for above in range(level + 1, n_tx):
                    left -= r[level, order[above]] * path[above]
                tried += m
                if level or shape == _POINTS:
                    for index in range(m):
                        off_re, off_im = left.real - own * real[index], left.imag - own * imag[index]
                        distances[level, index] = so_far + (off_re * off_re + off_im * off_im)
                for part in range(0 if level else parts):
                    if shape == _POINTS:
                        index = part if combine == _SUM else _nearest(distances, 0)
                        log_beta, path[0] = -distances[0, index] * gain, complex(real[index], imag[index])
                    else:
                        log_beta, path[0] = _term(
                            shape, exact, scaled(left, 1 / own), own * own * gain, rings[part, 0]
                        )
                        log_beta += (rings[part, 1] if shape == _RING else 0.0) - so_far * gain
                        tried += 64
                    if combine == _BEST:
                        for k in range(n_tx if log_beta > top else 0):
                            sums[k] = path[k]
                    elif log_beta > top - margin and combine == _MAX:
                        for k in range(n_tx):
                            size = log_beta + 0.5 * np.log(power(path[k]) + 1e-300)
                            if size > log_sizes[k]:
                                sums[k], log_betas[k], log_sizes[k] = path[k], log_beta, size
                    elif log_beta > top - margin:
                        small = np.exp(-abs(log_beta - top))
                        old, new = (small, 1.0) if log_beta > top else (1.0, small)
                        total = total * old + new
                        for k in range(n_tx):
                            sums[k] = scaled(sums[k], old) + scaled(path[k], new)
                    top = max(top, log_beta)
                level = max(level, 1)
                while level < n_tx:  # take the nearest point not yet tried, or else go up
                    index = _nearest(distances, level)
                    so_far = distances[level, index]
                    if so_far * gain < margin - top:
                        distances[level, index], path[level] = np.inf, complex(real[index], imag[index])
                        level -= 1
                        break
                    level += 1
            for level in range(n_tx):
                if type_ == _TYPE_1:
                    wanted = level == 0
                else:
                    wanted = type_ == _JOINT or (order[level] == weakest) == (search == 1)
                if wanted:
                    weight = 1.0
                    if combine == _SUM:
                        weight = 1 / total
                    elif combine == _MAX:
                        weight = np.exp(log_betas[level] - top)
                    out[v, order[level]] = scaled(sums[level], weight) if top > -1e300 else np.nan
    return len(out)

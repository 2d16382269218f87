"""Extrinsic LLRs for two streams with a prior, as `generalized`, `soft` and `search` give them.

Arrays have the vectors of a piece on their last axis, so that the inner loops are vectorised. For each wanted
stream, `beta` (M, lanes) gets the log likelihood of its points, with the other stream summed or integrated
out.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.special import i0e

from testbed.detection import soft
from testbed.detection.compiled.jit import inline, kernel
from testbed.detection.constellations import Constellation
from testbed.detection.general.triangle import floored, power
from testbed.detection.soft import LEAST_SPREAD, MOST_PRIOR

_LANES = 64
_POINTS, _GAUSS, _RING, _EXACT_RING = range(4)
#: Against the largest term of a sum, one below exp of this is left out.
_LEAST_EXPONENT = -32.0


def stage(
    constellation: Constellation, n_tx: int, shape: str, largest: bool, follows: bool = True
) -> Callable[..., int]:
    """`shape` is that of the interferer, which `follows` its prior or not. `largest` replaces the sums."""
    points = np.array(constellation.points)
    rings = (
        constellation.rings[0],
        *soft.ring_geometry(constellation),
        soft.concentration_table(),
        _bessel_table(),
    )
    kind = ("points", "gauss", "ring", "exact ring").index(shape)
    return partial(_extrinsic, points, complex(points.mean()), rings, kind, largest, follows)


@cache
def _bessel_table() -> np.ndarray:
    """sqrt(1 + a) I0(a) exp(-a), for equal steps of 1 / (1 + a) from 0 to 1."""
    a = 1 / np.linspace(1e-12, 1, 8193) - 1
    return np.sqrt(1 + a) * i0e(a)


@inline
def _interpolated(table: np.ndarray, x: float) -> float:
    """In a table from 0 to 1."""
    place = min(max(x, 0.0), 1.0) * (len(table) - 1) if x == x else 0.0
    below = min(int(place), len(table) - 2)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@inline
def _log_i0e(table: np.ndarray, a: float) -> float:
    inverse = 1 / (1 + a)
    return np.log(_interpolated(table, inverse) * np.sqrt(inverse))


@inline
def _exp(x: float) -> float:
    """exp(x) for x <= 0 as exp(x / 256)^256, within 1e-12. Unlike the library's, it is vectorised."""
    small, series = max(x, _LEAST_EXPONENT) / 256, 1.0
    for order in range(5, 0, -1):
        series = 1 + series * small * (1 / order)
    for _ in range(8):
        series *= series
    return series if x > _LEAST_EXPONENT else 0.0


@inline
def _sum(terms: np.ndarray, count: int, largest: bool, out: np.ndarray) -> None:
    """The sum of exp over the first `count` rows, or its `largest` term, as out[1] exp(out[0])."""
    summed = count > 1 and not largest
    for v in range(_LANES):
        out[0, v], out[1, v] = terms[0, v], 0.0 if summed else 1.0
    for row in range(1, count):
        for v in range(_LANES):
            out[0, v] = max(out[0, v], terms[row, v])
    for row in range(count if summed else 0):
        for v in range(_LANES):
            out[1, v] += _exp(terms[row, v] - out[0, v])


@inline
def _products(y: np.ndarray, h: np.ndarray, n0: float, v: int, sums: np.ndarray) -> None:
    """For each wanted stream 1 and the other stream 2: h1* y, h2* h1 and |h1|^2 over N0, in real rows."""
    first = second = cross = 0j
    u1 = u2 = 0.0
    for r in range(len(y)):
        first += h[r, 0].conjugate() * y[r]
        second += h[r, 1].conjugate() * y[r]
        cross += h[r, 1].conjugate() * h[r, 0]
        u1, u2 = u1 + power(h[r, 0]), u2 + power(h[r, 1])
    scale = 1 / floored(n0, u1 + u2) if 1e-100 < u1 + u2 < 1e100 else np.nan
    sums[0, 0, v], sums[0, 1, v] = first.real * scale, first.imag * scale
    sums[1, 0, v], sums[1, 1, v] = second.real * scale, second.imag * scale
    sums[0, 2, v], sums[0, 3, v] = cross.real * scale, cross.imag * scale
    sums[1, 2, v], sums[1, 3, v] = cross.real * scale, -cross.imag * scale
    sums[0, 4, v], sums[1, 4, v] = u1 * scale, u2 * scale


@inline
def _log_probabilities(prior: np.ndarray, log_p: np.ndarray) -> None:
    """As `soft.log_probabilities`, from (bits, lanes)."""
    bits = len(prior)
    for label in range(len(log_p)):
        for v in range(_LANES):
            log_p[label, v] = 0.0
        for bit in range(bits):
            sign = 1.0 if label >> (bits - 1 - bit) & 1 else -1.0
            for v in range(_LANES):
                log_p[label, v] -= max(sign * prior[bit, v], 0.0)


@inline
def _mean(log_p: np.ndarray, values: np.ndarray, groups: np.ndarray, group: int, out: np.ndarray) -> None:
    """Over the labels of a group, the rows of `out` get the means of Re, Im and |.|^2 of the `values`.

    The next two rows get the probabilities' sum as a factor and an exponent.
    """
    for v in range(_LANES):
        out[0, v], out[1, v], out[2, v], out[3, v], out[4, v] = 0.0, 0.0, 0.0, 0.0, -np.inf
    for label in range(len(values)):
        if groups[label] == group:
            for v in range(_LANES):
                out[4, v] = max(out[4, v], log_p[label, v])
    for label in range(len(values)):
        if groups[label] == group:
            value, energy = values[label], power(values[label])
            for v in range(_LANES):
                p = _exp(log_p[label, v] - out[4, v])
                out[0, v] += p * value.real
                out[1, v] += p * value.imag
                out[2, v] += p * energy
                out[3, v] += p
    for row in range(3):
        for v in range(_LANES):
            out[row, v] /= out[3, v]


@inline
def _gaussian(
    log_p: np.ndarray, points: np.ndarray, centre: complex, same: np.ndarray, out: np.ndarray
) -> None:
    """As `soft.moments`: the rows of `out` get Re m, Im m and v."""
    _mean(log_p, points, same, 0, out)
    for v in range(_LANES):
        variance = max(out[2, v] - out[0, v] ** 2 - out[1, v] ** 2, 0.0) / (1 - power(centre))
        out[0, v], out[1, v] = out[0, v] - variance * centre.real, out[1, v] - variance * centre.imag
        out[2, v] = variance


@inline
def _von_mises(log_p: np.ndarray, rings: tuple, ring: int, variance: np.ndarray, out: np.ndarray) -> None:
    """As `soft.von_mises`: the rows of `out` get Re k, Im k, |k| and log p."""
    radii, ring_of, directions, uniform, table, _ = rings
    _mean(log_p, directions, ring_of, ring, out)
    for v in range(_LANES if uniform[ring] != 0 else 0):
        mean = complex(out[0, v], out[1, v])
        corrected = mean - min(variance[v], 1.0) * uniform[ring]
        corrected /= max(abs(corrected) / max(abs(mean), 1e-300), 1.0)
        out[0, v], out[1, v] = corrected.real, corrected.imag
    for v in range(_LANES):
        square = min(out[0, v] ** 2 + out[1, v] ** 2, 1.0)
        factor = _interpolated(table, np.sqrt(square)) / max(1 - square, LEAST_SPREAD)
        out[0, v], out[1, v] = out[0, v] * factor, out[1, v] * factor
        out[2, v] = np.sqrt(out[0, v] ** 2 + out[1, v] ** 2)
        out[3, v] = np.log(out[3, v]) + out[4, v] if len(radii) > 1 else 0.0


@inline
def _halves(beta: np.ndarray, bit: int, largest: bool, terms: np.ndarray, out: np.ndarray) -> None:
    """The `_sum` over the labels in which that bit is 0 and 1. Bit 0 is the least significant."""
    for half in range(2):
        count = 0
        for label in range(len(beta)):
            if label >> bit & 1 == half:
                for v in range(_LANES):
                    terms[count, v] = beta[label, v]
                count += 1
        _sum(terms, count, largest, out[half])


@kernel
def _extrinsic(
    points: np.ndarray,
    centre: complex,
    rings: tuple,
    shape: int,
    largest: bool,
    follows: bool,
    y: np.ndarray,
    h: np.ndarray,
    n0: np.ndarray,
    block: np.ndarray,
    llr: np.ndarray,
) -> int:
    m, bits, radii = len(points), llr.shape[1] // 2, rings[0]
    sums, prior, log_p = np.empty((2, 5, _LANES)), np.empty((2, bits, _LANES)), np.empty((2, m, _LANES))
    beta, terms, flat = np.empty((m, _LANES)), np.empty((m, _LANES)), np.zeros((m, _LANES))
    shapes, work, same = np.empty((len(radii), 5, _LANES)), np.empty((2, 2, _LANES)), np.zeros(m, np.int64)
    z_re, z_im, lengths = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    gaussian, lopsided = np.empty((5, _LANES)), (rings[3] != 0).any()
    for first in range(0, len(y), _LANES):
        for v in range(_LANES):
            row = min(first + v, len(y) - 1)
            _products(y[row], h[block[row]], n0[row], v, sums)
            for stream in range(2):
                for bit in range(bits):
                    prior[stream, bit, v] = min(max(llr[row, stream * bits + bit], -MOST_PRIOR), MOST_PRIOR)
        for stream in range(2):
            _log_probabilities(prior[stream], log_p[stream])
        for wanted in range(2):
            own, other = sums[wanted], sums[1 - wanted]
            log_q, u = log_p[1 - wanted] if follows else flat, other[4]
            if shape == _GAUSS or (shape >= _RING and lopsided):
                _gaussian(log_q, points, centre, same, gaussian)
            for ring in range(len(radii) if shape >= _RING else 0):
                _von_mises(log_q, rings, ring, gaussian[2], shapes[ring])
                for v in range(_LANES if shape == _EXACT_RING and len(radii) > 1 else 0):
                    shapes[ring, 3, v] -= _log_i0e(rings[5], shapes[ring, 2, v])
            for label in range(m):
                x, count = points[label], 1
                for v in range(_LANES):  # h2* (y - h1 x1) / N0
                    z_re[v] = other[0, v] - own[2, v] * x.real + own[3, v] * x.imag
                    z_im[v] = other[1, v] - own[2, v] * x.imag - own[3, v] * x.real
                if shape == _POINTS:
                    count = m
                    for row in range(m):
                        re, im, energy = 2 * points[row].real, 2 * points[row].imag, power(points[row])
                        for v in range(_LANES):
                            terms[row, v] = re * z_re[v] + im * z_im[v] - energy * u[v] + log_q[row, v]
                elif shape == _GAUSS:
                    m_re, m_im, variance = gaussian[0], gaussian[1], gaussian[2]
                    for v in range(_LANES):
                        miss = (z_re[v] - u[v] * m_re[v]) ** 2 + (z_im[v] - u[v] * m_im[v]) ** 2
                        along = 2 * (m_re[v] * z_re[v] + m_im[v] * z_im[v])
                        terms[0, v] = along + variance[v] * miss / (1 + variance[v] * u[v])
                else:
                    count = len(radii)
                    for ring in range(count):
                        rho, k = radii[ring], shapes[ring]
                        for v in range(_LANES):
                            re, im = 2 * rho * z_re[v], 2 * rho * z_im[v]
                            length = np.sqrt((re + k[0, v]) ** 2 + (im + k[1, v]) ** 2)
                            rise = (re * (re + 2 * k[0, v]) + im * (im + 2 * k[1, v])) / (
                                length + k[2, v] + 1e-300
                            )
                            terms[ring, v], lengths[v] = k[3, v] - u[v] * rho**2 + rise, length
                        for v in range(_LANES if shape == _EXACT_RING else 0):
                            terms[ring, v] += _log_i0e(rings[5], lengths[v])
                _sum(terms, count, largest, work[0])
                for v in range(_LANES if count > 1 and not largest else 0):
                    work[0, 0, v] += np.log(work[0, 1, v])
                re, im, energy = 2 * x.real, 2 * x.imag, power(x)
                for v in range(_LANES):
                    beta[label, v] = work[0, 0, v] + (
                        re * own[0, v] + im * own[1, v] - energy * own[4, v] + log_p[wanted, label, v]
                    )
            for bit in range(bits):
                _halves(beta, bits - 1 - bit, largest, terms, work)
                for v in range(min(_LANES, len(y) - first)):
                    posterior = work[0, 0, v] - work[1, 0, v]
                    if not largest:
                        posterior += np.log(work[0, 1, v] / work[1, 1, v])
                    llr[first + v, wanted * bits + bit] = posterior - prior[wanted, bit, v]
    return len(y)

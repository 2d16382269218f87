"""From symbols to bits, on lanes.

Hard: the label, the value or the distance of the point nearest to a symbol. Soft: the LLRs of a symbol's
bits, from its posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from testbed.detection.compiled.vector.lanes import Complex, Lanes, fold, larger, smaller, tidy, where
from testbed.detection.compiled.vector.special import exp, log
from testbed.detection.constellations import Constellation

#: The labels of a point's four mirror images fit into one float32 with this many bits each.
_LABEL_BITS = 6


def table_of(points: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag, *columns], axis=1)


def is_symmetric(constellation: Constellation, images: np.ndarray) -> bool:
    """Whether these images of its points are its points again."""
    return bool(np.abs(constellation.points[constellation.nearest(images)] - images).max() < 1e-12)


def _quadrant(constellation: Constellation) -> np.ndarray | None:
    """The points whose mirror images in the two axes give all others, if there are such."""
    points = constellation.points
    if not (is_symmetric(constellation, -points) and is_symmetric(constellation, points.conj())):
        return None
    return points[(points.real > -1e-12) & (points.imag > -1e-12)]


def _closest(x: Complex, points: np.ndarray, *columns: np.ndarray) -> Sequence[Lanes]:
    """The values of `columns` for the point nearest to x."""

    def step(state: Sequence[Lanes], re: Lanes, im: Lanes, offset: Lanes, *values: Lanes) -> Sequence[Lanes]:
        closeness = offset + x.re * re + x.im * im
        better = closeness > state[0]
        return larger(closeness, state[0]), *map(where, [better] * len(values), values, state[1:])

    energies = np.abs(points) ** 2
    table = table_of(points, (energies[0] - energies) / 2, *columns)
    re, im, _, *values = map(x.re.like, tidy(table[0]))
    return fold(table[1:], [x.re * re + x.im * im, *values], step, unroll=len(points) <= 8)[1:]


def label(constellation: Constellation, x: Complex) -> Lanes:
    whole, points = ir.IntType(32), _quadrant(constellation)
    if points is None or constellation.bits_per_symbol > _LABEL_BITS:
        return _closest(x, constellation.points, np.arange(len(constellation.points)))[0].to(whole)
    images = constellation.nearest(np.stack([points, -points.conj(), points.conj(), -points], axis=1))
    labels = _closest(Complex(abs(x.re), abs(x.im)), points, images @ 2 ** (_LABEL_BITS * np.arange(4)))[0]
    labels = labels.to(whole)
    labels = where(x.im < 0, labels >> 2 * _LABEL_BITS, labels)
    return where(x.re < 0, labels >> _LABEL_BITS, labels) & (2**_LABEL_BITS - 1)


def point(constellation: Constellation, x: Complex) -> Complex:
    if (points := _quadrant(constellation)) is None:
        return Complex(*_closest(x, constellation.points, *table_of(constellation.points).T))
    re, im = _closest(Complex(abs(x.re), abs(x.im)), points, points.real, points.imag)
    return Complex(where(x.re < 0, -re, re), where(x.im < 0, -im, im))


def distance(constellation: Constellation, x: Complex) -> Lanes:
    """The squared distance. QAM is sliced on each axis, and other points are mirrored into a small sector."""
    points, quadrant = constellation.points, _quadrant(constellation)
    if constellation.built_in and constellation.name.endswith(("qam", "qpsk")):
        return Complex(*(_off_grid(axis, np.unique(points.real.round(15))) for axis in (x.re, x.im))).power()
    if quadrant is not None:
        x, points = Complex(abs(x.re), abs(x.im)), quadrant
        if is_symmetric(constellation, 1j * constellation.points):
            x, points = (
                Complex(larger(x.re, x.im), smaller(x.re, x.im)),
                points[points.real > points.imag - 1e-12],
            )
    return least_distance(x, points, unroll=len(points) <= 8)


def least_distance(x: Complex, points: np.ndarray, unroll: bool) -> Lanes:
    """min |x - point|^2, by trying each."""

    def step(state: Sequence[Lanes], re: Lanes, im: Lanes) -> Sequence[Lanes]:
        return [smaller((x - Complex(re, im)).power(), state[0])]

    first = (x - x.like(points[0])).power()
    return fold(table_of(points[1:]), [first], step, unroll)[0]


def _off_grid(x: Lanes, levels: np.ndarray) -> Lanes:
    """Plus or minus the distance from the nearest level, by folding the axis in half again and again."""
    while len(levels) > 1:
        levels = levels[len(levels) // 2 :]
        x, levels = abs(x) - levels.mean(), levels - levels.mean()
    return x


class Weight(NamedTuple):
    """A probability, up to a constant: `factor` exp(`exponent`). No factor means 1."""

    exponent: Lanes
    factor: Lanes | None = None

    def parts(self) -> list[Lanes]:
        return [self.exponent] if self.factor is None or self.factor.constant == 1 else list(self)  # type: ignore[arg-type]

    def times(self, value: Lanes) -> Lanes:
        return value if self.factor is None else self.factor * value


def combine(weights: Sequence[Weight], largest: bool) -> Weight:
    """Their sum, or the `largest` one. No sum leaves the range of single precision."""
    if len(weights) == 1:
        return weights[0]
    a, b = combine(weights[::2], largest), combine(weights[1::2], largest)
    if largest:
        return Weight(larger(a.exponent, b.exponent))
    first, small = a.exponent > b.exponent, exp(-abs(a.exponent - b.exponent))
    return Weight(
        larger(a.exponent, b.exponent), a.times(where(first, 1, small)) + b.times(where(first, small, 1))
    )


def to_llr(posterior: Sequence[Weight], largest: bool = False) -> list[Lanes]:
    """The label's high and low bits are split again and again, which takes about 2 M sums in all."""
    if len(posterior) == 2:
        zero, one = posterior
        lead, unit = zero.exponent - one.exponent, zero.exponent.like(1)
        return [lead if zero.factor is None else lead + log(zero.times(unit) / one.times(unit))]
    size = 2 ** ((len(posterior).bit_length() - 1) // 2)
    high = [combine(posterior[start : start + size], largest) for start in range(0, len(posterior), size)]
    low = [combine(posterior[start::size], largest) for start in range(size)]
    return to_llr(high, largest) + to_llr(low, largest)


def demap(constellation: Constellation, x: Complex, sinr: Lanes) -> list[Lanes]:
    """For an unbiased estimate. |x|^2 is left out of each distance, since x may be huge."""
    pull = x * (2 * sinr)
    exponents = (x.like(point).inner(pull).re - sinr * abs(point) ** 2 for point in constellation.points)
    return to_llr([Weight(exponent) for exponent in exponents])

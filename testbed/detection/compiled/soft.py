"""From the posterior of a symbol to the LLRs of its bits."""

from collections.abc import Sequence
from typing import NamedTuple

from testbed.detection.compiled.vector.lanes import Complex, Lanes, larger, where
from testbed.detection.compiled.vector.special import exp, log
from testbed.detection.constellations import Constellation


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

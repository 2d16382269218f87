"""Equation (1) on lanes, and its form for two streams.

Call one of the two symbols x, and the other, which is enumerated, e. Up to a constant,

    |y - Hx|^2 = u |x - w|^2 + g |e - q|^2,    with w = m - k e.

Here w is the paper's z*/u, and q is the zero-forcing estimate of e. Both terms are of the size of the noise
at the true symbols, so single precision loses nothing to cancellation at any SNR. They come from
Gram-Schmidt, whose rounding is like that of the input, however nearly parallel the columns are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.detection.batch import NOISE_FLOOR
from testbed.detection.compiled.vector.lanes import Complex, Lanes, larger, smaller, total
from testbed.detection.constellations import Constellation

#: Keeps a divisor, or the argument of a logarithm, above zero in single precision.
TINY = 1e-36


def inner(a: Sequence[Complex], b: Sequence[Complex]) -> Complex:
    """Each product joins the sum in one instruction."""
    re = im = a[0].re.like(0)
    for p, q in zip(a, b, strict=True):
        re, im = re + p.re * q.re + p.im * q.im, im + p.re * q.im - p.im * q.re
    return Complex(re, im)


def energy(vector: Sequence[Complex]) -> Lanes:
    return total(part * part for value in vector for part in (value.re, value.im))


def _cross(a: Sequence[Complex], b: Sequence[Complex]) -> Complex:
    return (a[0] * b[1]).minus_product(a[1], b[0])


@dataclass(frozen=True)
class Side:
    """The terms above, for an H of unit norm. `p` is g q."""

    m: Complex
    k: Complex
    p: Complex
    u: Lanes
    g: Lanes
    inverse_u: Lanes

    @property
    def q(self) -> Complex:
        return self.p * (1 / larger(self.g, 1e-34 if self.g.double else 1e-16))

    def w(self, e: Complex) -> Complex:
        return self.m.minus_product(self.k, e)

    def distance(self, e: Complex, weight: Lanes) -> Lanes:
        """`weight` g |e - q|^2."""
        return (self.g * weight) * (e - self.q).power()


class Problem:
    """y, the `columns` of H and N0, as a detector gets them. With `sliced`, only the hard decision is needed.

    Lanes that are not `valid` are done again in a higher precision.
    """

    def __init__(
        self,
        y: list[Complex],
        columns: list[list[Complex]],
        n0: Lanes,
        constellation: Constellation,
        sliced: bool,
    ) -> None:
        self.y, self.columns, self.constellation, self.sliced = y, columns, constellation, sliced
        self.double, trace = n0.double, total(map(energy, columns))
        self._trace = trace
        #: Multiplies powers, so that H has unit norm.
        self.scale = 1 / trace
        self.n0 = smaller(larger(n0 * self.scale, NOISE_FLOOR), 1 / NOISE_FLOOR)
        most = 1e100 if self.double else 1e20  # beyond this, products could overflow
        self.valid = (trace > 1 / most) & (trace < most) & (energy(y) < most**0.5 * trace)

    @property
    def angle_decides(self) -> bool:
        """Whether the output would be the same for any multiple of X-hat."""
        return self.sliced and self.constellation.built_in and len(self.constellation.rings[0]) == 1

    def require(self, condition: Lanes) -> None:
        self.valid &= condition

    def side(self, stream: int) -> Side:
        """With the symbol of that `stream` as x."""
        own, other = self.columns[stream], self.columns[1 - stream]
        length = energy(own)
        if self.double:  # as `search.project` does for a dead column
            length = larger(length, 1e-30 * self._trace)
        else:
            self.require(length * self.scale > 1e-10)
        across = inner(*self.columns)
        m, k = inner(own, self.y) * (1 / length), (across.conj() if stream else across) * (1 / length)
        # With two antennas only one direction is left, so determinants do. They fail for a dead column.
        if len(own) == 2 and not self.double:
            determinant = -_cross(*self.columns) if stream else _cross(*self.columns)
            weight = determinant * (1 / length) * self.scale
            p, g = weight.inner(_cross(own, self.y)), weight.inner(determinant).re
        else:
            rest = [t.minus_product(s, k) for s, t in zip(own, other, strict=True)]
            left = [y.minus_product(s, m) for s, y in zip(own, self.y, strict=True)]
            p, g = inner(rest, left) * self.scale, energy(rest) * self.scale
        return Side(m, k, p, length * self.scale, g, self._trace * (1 / length))

"""Error counts, and a BER interval that allows for errors coming in bursts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

_TAIL = 0.025
#: The errors in a vector whose two streams are each taken for a Gray neighbour.
VECTOR_BURST = 2


@dataclass(frozen=True)
class Clusters:
    """Sums over independent clusters of bits (frames, channel draws or vectors). They add with `+`.

    With e errors in b bits for each cluster, the fields are its count, the count with e > 0, and the sums
    of b, e, b^2, e*b and e^2. `largest` is the largest e, or 0 where that was not kept.
    """

    count: int = 0
    faulty: int = 0
    bits: int = 0
    errors: int = 0
    bits_squared: int = 0
    products: int = 0
    errors_squared: int = 0
    largest: int = 0

    @classmethod
    def of(cls, errors: np.ndarray, bits: np.ndarray | int) -> "Clusters":
        e = np.asarray(errors, float)  # exact up to 2^53, and cannot wrap around as integers would
        b = np.broadcast_to(np.asarray(bits, float), e.shape)
        return cls(
            count=int(np.count_nonzero(b)),
            faulty=int(np.count_nonzero(e)),
            bits=int(b.sum()),
            errors=int(e.sum()),
            bits_squared=int(b @ b),
            products=int(e @ b),
            errors_squared=int(e @ e),
            largest=int(e.max(initial=0)),
        )

    def __add__(self, other: "Clusters") -> "Clusters":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        return Clusters(**sums | {"largest": max(self.largest, other.largest)})

    @property
    def ber(self) -> float | None:
        return self.errors / self.bits if self.bits else None

    @property
    def scatter(self) -> float:
        """The sum of (e - ber * b)^2, which estimates the variance of the error total."""
        p = self.ber or 0.0
        return self.errors_squared - 2 * p * self.products + p * p * self.bits_squared

    def interval(self, steady: bool = False) -> tuple[float, float]:
        """95% limits of the BER.

        The error total is taken as gamma-distributed, with the variance seen between clusters. The bursts
        that matter most are too rare to have been seen, so the upper limit adds one more (Fay and Feuer,
        1997). It is as large as the largest so far. With the chance 1 / (bursts + 1) that the next is larger
        still, it is the worst case: half of a cluster's bits.

        On a `steady` channel no cluster can be lost as a whole, and the unseen burst is one symbol vector's.
        """
        if self.count < 2 and not (steady and self.bits):
            return 0.0, max(0.5, self.ber or 0.0)
        worst = VECTOR_BURST if steady else self.bits / self.count / 2
        if not self.errors:
            return 0.0, min(-math.log(_TAIL) * worst / self.bits, 0.5)
        p, scatter, freedom = self.errors / self.bits, self.scatter, max(self.count - 1, 1)
        # The variance is itself estimated: widen it as Student's t is wider than the normal.
        few = (stdtrit(freedom, _TAIL) / ndtri(_TAIL)) ** 2 * self.count / freedom
        variance = max(scatter * few, self.errors * (1 - p), 0.25)
        seen = min(self.largest or worst, worst)
        burst = seen + (worst - seen) / (self.faulty + 1)
        low = _gamma_quantile(self.errors, variance, _TAIL)
        high = _gamma_quantile(self.errors + burst, variance + burst**2, 1 - _TAIL)
        return min(low / self.bits, p), min(high / self.bits, 1.0)

    def has_bursts(self, bits_per_vector: int) -> bool:
        """Whether the clusters differ more than independent symbol vectors could make them."""
        # A vector with e errors adds e^2 to the scatter, and on average half of its bits are wrong at most.
        per_error = max(bits_per_vector / 2, VECTOR_BURST)
        return self.scatter > per_error * self.errors * (1 + 3 * math.sqrt(2 / max(self.count, 1)))


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(gammaincinv(mean**2 / variance, probability) * variance / mean)


@dataclass(frozen=True)
class ErrorRate:
    """One detector's score.

    Attributes:
        bits: Payload bits that were compared.
        bit_errors: Those that were wrong.
        ber: Their ratio, or None before any bit is counted.
        ber_ci: The lower and the upper limit of the 95% interval of the BER.
        frame_errors: Frames with a wrong bit, or None at symbol level, where there are no frames.
        fer: Their share of the frames that were detected.
        fer_with_missed: The share of all frames that had a wrong bit or were missed.
        ber_ci_unit: What the interval takes as independent: "vector", "frame" or "snapshot".

    >>> from testbed import run_link
    >>> rate = run_link(ebn0=5, frames=40, detectors="mld").detectors["mld"]
    >>> rate.bits, rate.ber_ci[0] < rate.ber < rate.ber_ci[1]
    (245760, True)
    """

    bits: int
    bit_errors: int
    ber: float | None
    ber_ci: tuple[float, float]
    frame_errors: int | None = None
    fer: float | None = None
    fer_with_missed: float | None = None
    ber_ci_unit: str | None = None


def shortfall(rate: ErrorRate, precision: float) -> float:
    """How many times more bits would bring the interval within `precision` of the BER. Up to 1: none."""
    if not rate.ber:
        return float("inf")
    return (max(rate.ber - rate.ber_ci[0], rate.ber_ci[1] - rate.ber) / rate.ber / precision) ** 2

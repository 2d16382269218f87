"""Error counts, and a BER interval that allows for errors coming in bursts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

_TAIL = 0.025


@dataclass(frozen=True)
class Clusters:
    """Sums over independent clusters of bits (frames, channel draws or vectors). They add with `+`.

    With e errors in b bits for each cluster, the fields are its count, the count with e > 0, and the sums
    of b, e, b^2, e*b and e^2.
    """

    count: int = 0
    faulty: int = 0
    bits: int = 0
    errors: int = 0
    bits_squared: int = 0
    products: int = 0
    errors_squared: int = 0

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
        )

    def __add__(self, other: "Clusters") -> "Clusters":
        return Clusters(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def ber(self) -> float | None:
        return self.errors / self.bits if self.bits else None

    @property
    def scatter(self) -> float:
        """The sum of (e - ber * b)^2, which estimates the variance of the error total."""
        p = self.ber or 0.0
        return self.errors_squared - 2 * p * self.products + p * p * self.bits_squared

    def interval(self) -> tuple[float, float]:
        """95% limits of the BER.

        The error total is taken as gamma-distributed, with the variance seen between clusters. In fading
        the bursts that matter most are too rare to have been seen, so the upper limit adds one more
        (after Fay and Feuer, 1997). The fewer clusters had errors, the closer that burst is to the worst
        case of half a cluster's bits. With no errors it is the worst case: about 1.8 / clusters.
        """
        if self.count < 2:
            return 0.0, max(0.5, self.ber or 0.0)
        worst = self.bits / self.count / 2
        if not self.errors:
            return 0.0, 0.5 * (1 - _TAIL ** (1 / self.count))
        p, scatter = self.errors / self.bits, self.scatter
        # The variance is itself estimated: widen it as Student's t is wider than the normal.
        few = (stdtrit(self.count - 1, _TAIL) / ndtri(_TAIL)) ** 2 * self.count / (self.count - 1)
        variance = max(scatter * few, self.errors * (1 - p), 0.25)
        # The exponent is empirical. With it, the coverage test's cases come out near 95%.
        burst = max(scatter / self.errors, 0.5) + worst / (1 + self.faulty) ** 0.8
        low = _gamma_quantile(self.errors, variance, _TAIL)
        high = _gamma_quantile(self.errors + burst, variance + burst**2, 1 - _TAIL)
        return min(low / self.bits, p), min(high / self.bits, 1.0)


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


def shortfall(rate: ErrorRate, precision: float) -> float:
    """How many times more bits would bring the interval within `precision` of the BER. Up to 1: none."""
    if not rate.ber:
        return float("inf")
    return (max(rate.ber - rate.ber_ci[0], rate.ber_ci[1] - rate.ber) / rate.ber / precision) ** 2

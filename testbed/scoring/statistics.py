"""Error counts, and a BER interval that allows for errors coming in bursts."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from testbed.modem.importance import PLAIN_SHARE

#: The chance on either side of a 95% interval.
TAIL = 0.025
#: The bit errors in a vector whose two symbols are each mistaken for a Gray neighbour.
_VECTOR_BURST = 2


@dataclass(frozen=True)
class Clusters:
    """Sums over independent clusters of bits (frames, channel draws or vectors). They add with `+`.

    With e errors in b bits for each cluster, the fields are its count, the count with e > 0, and the sums
    of b, e, b^2, e*b and e^2. `largest` is the largest e, or 0 where that was not kept.

    With importance sampling these stay raw. `weighted` then has the sums of w*e, w*e*b and (w*e)^2, and the
    largest w*e, for each cluster's weight w.
    """

    count: int = 0
    faulty: int = 0
    bits: int = 0
    errors: int = 0
    bits_squared: int = 0
    products: int = 0
    errors_squared: int = 0
    largest: int = 0
    weighted: tuple[float, float, float, float] | None = None

    @classmethod
    def of(cls, errors: np.ndarray, bits: np.ndarray | int, weighted: np.ndarray | None = None) -> "Clusters":
        """`weighted` is each cluster's w*e."""
        faulty = errors > 0
        e = errors[faulty].astype(float)  # floats are exact up to 2^53, and cannot wrap around
        if isinstance(bits, int):
            count = len(errors)
            total, squares, products = count * bits, count * bits**2, bits * e.sum()
        else:
            b = bits.astype(float)
            count, total, squares, products = int(np.count_nonzero(b)), b.sum(), b @ b, e @ b[faulty]
        return cls(
            count=count,
            faulty=len(e),
            bits=int(total),
            errors=int(e.sum()),
            bits_squared=int(squares),
            products=int(products),
            errors_squared=int(e @ e),
            largest=int(e.max(initial=0)),
            weighted=None if weighted is None else _weighted_sums(weighted, bits),
        )

    def __add__(self, other: "Clusters") -> "Clusters":
        sums = {
            name: value + getattr(other, name) for name, value in vars(self).items() if name != "weighted"
        }
        weighted = self.weighted or other.weighted
        if self.weighted and other.weighted:
            a, b = self.weighted, other.weighted
            weighted = a[0] + b[0], a[1] + b[1], a[2] + b[2], max(a[3], b[3])
        return Clusters(**sums | {"largest": max(self.largest, other.largest)}, weighted=weighted)

    @property
    def _effective(self) -> tuple[float, float, float, float]:
        return self.weighted or (self.errors, self.products, self.errors_squared, self.largest)

    @property
    def ber(self) -> float | None:
        """sum(w e) / sum(b), with w = 1 for plain sampling. None without a bit."""
        return self._effective[0] / self.bits if self.bits else None

    @property
    def scatter(self) -> float:
        """The sum of (e - ber * b)^2, which estimates the variance of the error total."""
        p, (_, products, squares, _) = self.ber or 0.0, self._effective
        return squares - 2 * p * products + p * p * self.bits_squared

    def interval(self, steady: bool = False, count: int = 0) -> tuple[float, float]:
        """95% limits of the BER.

        The error total is taken as gamma-distributed, with the variance seen between clusters. The largest
        bursts may be too rare to have been seen, so the upper limit adds one more burst (Fay and Feuer,
        1997). That burst is as large as the largest so far, or with the probability 1 / (bursts + 1), it is
        the worst case: half of a cluster's bits.

        On a `steady` channel no cluster can be lost as a whole, and the worst case is one symbol vector.
        `count` is the number of clusters that could be lost, if these sums are over unions of them.

        With E errors in B bits, their variance V, the further burst u, and the quantile G(p; mean, variance)
        of the gamma distribution, the limits are

            G(0.025; E, V) / B    and    G(0.975; E + u, V + u^2) / B

        Without an error, the upper limit is -ln(0.025) times the worst case, over B.
        """
        if self.count < 2 and not (steady and self.bits):
            return 0.0, max(0.5, self.ber or 0.0)
        worst = _VECTOR_BURST if steady else self.bits / (count or self.count) / 2
        if self.weighted:
            worst /= PLAIN_SHARE
        if not self.errors:
            return 0.0, min(-math.log(TAIL) * worst / self.bits, 0.5)
        errors, _, _, largest = self._effective
        p, scatter, freedom = errors / self.bits, self.scatter, max(self.count - 1, 1)
        # The variance is itself estimated: widen it as Student's t is wider than the normal.
        widening = (stdtrit(freedom, TAIL) / ndtri(TAIL)) ** 2 * self.count / freedom
        # A floor keeps the variance positive: a relative one for weighted counts, else the binomial one.
        least_variance = 1e-6 * errors**2 if self.weighted else max(errors * (1 - p), 0.25)
        variance = max(scatter * widening, least_variance)
        seen = min(largest or worst, worst)
        burst = seen + (worst - seen) / (self.faulty + 1)
        low = _gamma_quantile(errors, variance, TAIL)
        high = _gamma_quantile(errors + burst, variance + burst**2, 1 - TAIL)
        return min(low / self.bits, p), min(high / self.bits, 1.0)

    def has_bursts(self, bits_per_vector: int) -> bool:
        """Whether the scatter exceeds that of independent symbol vectors by three standard errors."""
        # A vector with e errors adds e^2 to the scatter, and on average half of its bits are wrong at most.
        per_error = max(bits_per_vector / 2, _VECTOR_BURST)
        return self.scatter > per_error * self.errors * (1 + 3 * math.sqrt(2 / max(self.count, 1)))


def _weighted_sums(weighted: np.ndarray, bits: np.ndarray | int) -> tuple[float, float, float, float]:
    return (
        float(weighted.sum()),
        float((weighted * bits).sum()),
        float(weighted @ weighted),
        float(weighted.max(initial=0)),
    )


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(gammaincinv(mean**2 / variance, probability) * variance / mean)


@dataclass(frozen=True)
class Versus:
    """A detector against the baseline, on the very same symbols.

    Attributes:
        baseline: The name of the detector that it is compared with.
        ratio: The baseline's errors over this detector's, weighted if the BER is. Above 1, this detector is
            the better. None if it made no error.
        ratio_ci: The 95% interval of that ratio. An upper limit of infinity is null in JSON.
        verdict: "better" or "worse" if the whole interval says so, and otherwise "too close to call".

    >>> from testbed import run_link
    >>> versus = run_link(fading="rayleigh", ebn0=8, frames=64, detectors="zf,mld").detectors["mld"].versus
    >>> versus.baseline, versus.verdict
    ('zf', 'better')
    """

    baseline: str
    ratio: float | None
    ratio_ci: tuple[float, float]
    verdict: str = field(init=False, default="too close to call")

    def __post_init__(self) -> None:
        low, high = self.ratio_ci
        if low > 1:
            verdict = "better"
        elif high < 1:
            verdict = "worse"
        else:
            verdict = "too close to call"
        object.__setattr__(self, "verdict", verdict)


def as_json(result: Any) -> dict[str, Any]:
    """A dataclass that holds error rates, as a dict. JSON has no infinity."""

    def finite(items: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(items)
        if "ratio_ci" in fields and math.isinf(fields["ratio_ci"][1]):
            fields["ratio_ci"] = fields["ratio_ci"][0], None
        return fields

    return asdict(result, dict_factory=finite)


@dataclass(frozen=True)
class CodedRate:
    """One detector's error rates after decoding.

    Attributes:
        bits, bit_errors, ber, ber_ci: As in `ErrorRate`, for the information bits.
        blocks, block_errors: Codewords, and those with a wrong information bit.
        bler, bler_ci: Their ratio, and its 95% interval.
        goodput_bits_per_vector: The information bits of correct codewords, for each symbol vector sent.
        goodput_bps: On a link, the same for each second on the air, with headers, pilots and missed frames.
        versus, blocks_versus: Against the baseline, for the wrong information bits and the wrong codewords.

    >>> from testbed import run_link
    >>> coded = run_link(code="ldpc-1944-1/2", channel="cable", frames=4).detectors["mld"].coded
    >>> coded.blocks, coded.block_errors, coded.goodput_bps
    (12, 0, 3645000.0)
    """

    bits: int
    bit_errors: int
    ber: float | None
    ber_ci: tuple[float, float]
    blocks: int
    block_errors: int
    bler: float | None
    bler_ci: tuple[float, float]
    goodput_bits_per_vector: float
    goodput_bps: float | None = None
    versus: Versus | None = field(default=None, compare=False)
    blocks_versus: Versus | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls, bits: "ErrorRate", blocks: "ErrorRate", per_vector: float, per_second: float | None = None
    ) -> "CodedRate":
        """Combine the error rates of the information bits and of the codewords.

        `blocks` counts each codeword as two bits, of which at most one is wrong, because an interval assumes
        that at worst half of a cluster's bits are wrong.

        `per_vector` and `per_second` are the goodput without any error.
        """
        bler = None if blocks.ber is None else min(2 * blocks.ber, 1)
        right = 0.0 if bler is None else 1 - bler
        return cls(
            bits=bits.bits,
            bit_errors=bits.bit_errors,
            ber=bits.ber,
            ber_ci=bits.ber_ci,
            blocks=blocks.bits // 2,
            block_errors=blocks.bit_errors,
            bler=bler,
            bler_ci=(min(2 * blocks.ber_ci[0], 1), min(2 * blocks.ber_ci[1], 1)),
            goodput_bits_per_vector=right * per_vector,
            goodput_bps=None if per_second is None else right * per_second,
            versus=bits.versus,
            blocks_versus=blocks.versus,
        )

    @property
    def of_bits(self) -> "ErrorRate":
        """The coded BER in the form of an uncoded one."""
        return ErrorRate(self.bits, self.bit_errors, self.ber, self.ber_ci, versus=self.versus)

    @property
    def of_blocks(self) -> "ErrorRate":
        """The block error rate in the form of a BER."""
        return ErrorRate(self.blocks, self.block_errors, self.bler, self.bler_ci, versus=self.blocks_versus)


@dataclass(frozen=True)
class ErrorRate:
    """One detector's error rates.

    Attributes:
        bits: Payload bits that were compared.
        bit_errors: The number of wrong bits.
        ber: Their ratio, or None before any bit is counted.
        ber_ci: The lower and the upper limit of the 95% interval of the BER.
        frame_errors: Frames with a wrong bit, or None at symbol level, where there are no frames.
        fer: Their share of the frames that were detected.
        fer_with_missed: The share of all frames that had a wrong bit or were missed.
        ber_ci_unit: The interval's independent unit: "vector", "codeword", "frame", "snapshot",
            "channel" for the frames during which a moving channel stays alike, or "recording".
        weighted: Whether importance sampling was used. The counts are then raw, as drawn, and the rates and
            the interval are weighted, so `ber` is not their ratio.
        llr_rate: With a code or `llr_rate`, the rate per code bit that the detector's LLRs support:
            1 - mean log2(1 + exp(-LLR)), with each LLR positive if it favours the transmitted bit.
        coded: With a code, the error rates after decoding. All other attributes apply before decoding.
        versus: Its errors against the baseline's. None for the baseline itself. It depends on the other
            detectors, so `==` leaves it out.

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
    weighted: bool = False
    llr_rate: float | None = None
    coded: CodedRate | None = None
    versus: Versus | None = field(default=None, compare=False)


def shortfall(rate: ErrorRate, precision: float) -> float:
    """The factor by which the bits must grow to bring the interval within `precision` of the BER.

    A factor up to 1 means that the precision is reached. With a code, the block error rate is used.
    """
    rate = rate.coded.of_blocks if rate.coded else rate
    if not rate.ber:
        return float("inf")
    return (max(rate.ber - rate.ber_ci[0], rate.ber_ci[1] - rate.ber) / rate.ber / precision) ** 2

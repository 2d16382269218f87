"""Each claim of the paper's section V, beside what was measured."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from typing import Any

from testbed.paper.curves import TARGET_BER, Case
from testbed.results.points import Trace
from testbed.results.reading import GroupedCurve, crossing, crossing_of, estimate
from testbed.results.reading import gap as gap_at

Curves = dict[Case, Trace]
Timings = dict[str, dict[str, float]]

#: A value in dB is reproduced if it is within this of the paper's. A smaller loss counts as "negligible".
TOLERANCE_DB = 0.25
#: "Significantly" faster is taken as at least this ratio.
SIGNIFICANT = 1.25
COLUMNS = ("Source", "The paper says", "Accepted", "Measured", "Verdict")


class Verdict(StrEnum):
    REPRODUCED = "reproduced"
    NOT_REPRODUCED = "not reproduced"
    TOO_CLOSE = "too close to call"


@dataclass(frozen=True)
class Claim:
    """The paper's claim holds if the true value lies in `accepted`, where None is an open end.

    `uncertainty` is the half width of the 95% interval around `measured`.
    """

    source: str
    claim: str
    accepted: tuple[float | None, float | None]
    measured: float | None
    uncertainty: float | None
    unit: str

    @property
    def verdict(self) -> Verdict:
        """A verdict needs the whole interval inside or outside the accepted values."""
        if self.measured is None or self.uncertainty is None:
            return Verdict.TOO_CLOSE
        low = -math.inf if self.accepted[0] is None else self.accepted[0]
        high = math.inf if self.accepted[1] is None else self.accepted[1]
        if low <= self.measured - self.uncertainty and self.measured + self.uncertainty <= high:
            return Verdict.REPRODUCED
        outside = self.measured + self.uncertainty < low or self.measured - self.uncertainty > high
        return Verdict.NOT_REPRODUCED if outside else Verdict.TOO_CLOSE

    @property
    def cells(self) -> tuple[str, ...]:
        """The texts for the `COLUMNS` before the verdict."""
        return self.source, self.claim, accepted_text(self), measured_text(self)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"reproduced": self.verdict is Verdict.REPRODUCED, "verdict": str(self.verdict)}


def needed_db(curve: Trace) -> tuple[float, float]:
    """The Eb/N0 at the target BER and its uncertainty, or NaN."""
    at = crossing(curve, TARGET_BER)
    edges = [crossing([(x, replace(r, ber=r.ber_ci[side])) for x, r in curve], TARGET_BER) for side in (0, 1)]
    uncertainty = max((abs(edge - at) for edge in edges if edge and at), default=math.nan)
    return (math.nan if at is None else at), uncertainty


def always_better(better: GroupedCurve, worse: GroupedCurve) -> tuple[float, float]:
    """The BER ratio `worse` / `better` and its uncertainty, at the point where it is least surely above 1."""

    def ratio_at(index: int) -> Callable[[Trace, Trace], float]:
        return lambda a, b: (b[index][1].ber or 0.0) / (a[index][1].ber or math.nan)

    ratios = [
        estimate(ratio_at(index), better, worse)
        for index in range(min(len(better.points), len(worse.points)))
    ]
    known = [ratio for ratio in ratios if math.isfinite(ratio[1])]
    return min(known, key=lambda ratio: (ratio[0] - 1) / (ratio[1] + 1e-12), default=(math.nan, math.nan))


def _claim(
    source: str,
    text: str,
    low: float | None,
    high: float | None,
    value: tuple[float, float],
    unit: str = "dB",
) -> Claim:
    measured, uncertainty = (number if math.isfinite(number) else None for number in value)
    return Claim(source, text, (low, high), measured, uncertainty, unit)


def _near(source: str, text: str, paper_db: float, value: tuple[float, float]) -> Claim:
    return _claim(source, text, paper_db - TOLERANCE_DB, paper_db + TOLERANCE_DB, value)


def _sum_of_crossings(*terms: tuple[int, GroupedCurve, float]) -> tuple[float, float]:
    """Each term is a sign, and a curve with the BER at which its Eb/N0 is taken."""
    crossings = [(sign, crossing_of(curve.points, ber)) for sign, curve, ber in terms]

    def total(*traces: Trace) -> float:
        return sum(sign * at(trace) for (sign, at), trace in zip(crossings, traces, strict=True))

    return estimate(total, *(curve for _, curve, _ in terms))


def check(curves: Mapping[Case, GroupedCurve], timings: Timings) -> Iterator[Claim]:
    """The claims, in the order of the paper's figures."""

    def gap(modulation: str, worse: str, better: str, n_rx: int = 2) -> tuple[float, float]:
        """The extra Eb/N0 that `worse` needs at the target BER, and its uncertainty."""
        return gap_at(
            curves[Case(modulation, worse, n_rx)], curves[Case(modulation, better, n_rx)], TARGET_BER
        )

    for figure, name in (("Fig. 2", "qpsk"), ("Fig. 3", "8psk"), ("Fig. 4", "16psk")):
        least = always_better(curves[Case(name, "type1")], curves[Case(name, "type2")])
        yield _claim(
            figure,
            f"{name}: Type-I always beats Type-II",
            1,
            None,
            least,
            "times fewer errors, where least certain",
        )
        yield _claim(
            figure, f"{name}: Type-I gains 11 or 12 dB on MMSE", 10.5, 12.5, gap(name, "mmse", "type1")
        )
        yield _claim(figure, f"{name}: Type-I is within 3 dB of MLD", None, 3, gap(name, "type1", "mld"))
        cost, words = (0.0, "almost nothing") if name == "16psk" else (0.5, "0.5 dB")
        yield _near(figure, f"{name}: max costs Type-I {words}", cost, gap(name, "type1-max", "type1"))
        yield _near(figure, f"{name}: max costs Type-II almost nothing", 0, gap(name, "type2-max", "type2"))
    yield _near("Fig. 5", "3 receivers: Type-I is 0.8 dB from MLD", 0.8, gap("8psk", "type1", "mld", 3))
    yield _near("Fig. 5", "4 receivers: no noticeable loss against MLD", 0, gap("8psk", "type1", "mld", 4))

    yield _claim(
        "Fig. 6", "16apsk: Type-I beats Type-II, as for PSK", 0, None, gap("16apsk", "type2", "type1")
    )
    wider = _sum_of_crossings(
        (+1, curves[Case("16apsk", "type1")], TARGET_BER),
        (-1, curves[Case("16apsk", "mld")], TARGET_BER),
        (-1, curves[Case("16psk", "type1")], TARGET_BER),
        (+1, curves[Case("16psk", "mld")], TARGET_BER),
    )
    yield _claim("Fig. 6", "16apsk: the gap to MLD is slightly larger than for 16psk", 0, 2, wider)
    yield _claim("Fig. 7", "16qam: Type-I clearly beats Type-II", 1, None, gap("16qam", "type2", "type1"))
    qam, psk = curves[Case("16qam", "type1")], curves[Case("16psk", "type1")]
    flatter = _sum_of_crossings(
        (+1, qam, TARGET_BER), (-1, qam, 10 * TARGET_BER), (-1, psk, TARGET_BER), (+1, psk, 10 * TARGET_BER)
    )
    yield _claim(
        "Fig. 7",
        "16qam: Type-I has less diversity than for PSK",
        0,
        None,
        flatter,
        "dB more per decade",
    )
    yield _near("Fig. 7", "16qam: Type-I gains 3.5 dB on MMSE", 3.5, gap("16qam", "mmse", "type1"))
    yield _claim(
        "Fig. 8",
        "8psk: the Gaussian is noticeably behind the ring",
        1,
        None,
        gap("8psk", "type1-gauss", "type1"),
    )
    yield _claim(
        "Fig. 9",
        "16qam: the Gaussian is a little behind the square",
        0,
        1,
        gap("16qam", "type1-gauss", "type1"),
    )

    for modulation, seconds in timings.items():
        for name, words in (("type1-ring-max", "Type-I"), ("type2-ring-max", "Type-II")):
            ratio = seconds["mld-exhaustive"] / seconds[name]
            text = f"{modulation}: {words} with max takes significantly less time than exhaustive MLD"
            # A ratio of two timings varies by a tenth from run to run.
            yield _claim("Table II", text, SIGNIFICANT, None, (ratio, 0.1 * ratio), "times as fast")


def measured_text(claim: Claim) -> str:
    if claim.measured is None:
        return "a curve does not reach 1e-4"
    if not claim.uncertainty:
        return f"{claim.measured:.2f} {claim.unit}"
    decimals = max(2, -math.floor(math.log10(claim.uncertainty)))  # enough to show the uncertainty
    return f"{claim.measured:.{decimals}f} \u00b1 {claim.uncertainty:.{decimals}f} {claim.unit}"


def accepted_text(claim: Claim) -> str:
    """The values that count as reproducing the claim."""
    low, high = claim.accepted
    if low is None:
        return f"under {high:g}"
    return f"over {low:g}" if high is None else f"{low:g} to {high:g}"

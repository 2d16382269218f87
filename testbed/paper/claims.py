"""Each claim of the paper's section V, beside what was measured."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from testbed.paper.curves import TARGET_BER, Case
from testbed.sweep.results import Trace, crossing

Curves = dict[Case, Trace]
Timings = dict[str, dict[str, float]]

#: A figure in dB counts as reproduced within this of the paper's. Less than this is "negligible".
TOLERANCE_DB = 0.25
#: "Significantly" faster is taken as at least this ratio.
SIGNIFICANT = 1.25
_PSK = (("Fig. 2", "qpsk"), ("Fig. 3", "8psk"), ("Fig. 4", "16psk"))


@dataclass(frozen=True)
class Claim:
    """It is `reproduced` if `measured` lies in `accepted`, where None is an open end.

    `uncertainty` is the half width of a 95% interval, where one is known.
    """

    source: str
    claim: str
    accepted: tuple[float | None, float | None]
    measured: float | None
    uncertainty: float | None
    unit: str
    reproduced: bool

    @property
    def verdict(self) -> str:
        margins = [
            abs(end - self.measured) for end in self.accepted if end is not None and self.measured is not None
        ]
        close = min(margins, default=math.inf) < (self.uncertainty or 0)
        return ("reproduced" if self.reproduced else "NOT reproduced") + (
            ", but too close to call" if close else ""
        )


def needed_db(curve: Trace) -> tuple[float, float]:
    """The Eb/N0 at the target BER and its uncertainty, or NaN."""
    at = crossing(curve, TARGET_BER)
    edges = [crossing([(x, replace(r, ber=r.ber_ci[side])) for x, r in curve], TARGET_BER) for side in (0, 1)]
    return math.nan if at is None else at, max(
        (abs(edge - at) for edge in edges if edge and at), default=math.nan
    )


def _claim(
    source: str,
    text: str,
    low: float | None,
    high: float | None,
    value: tuple[float, float],
    unit: str = "dB",
) -> Claim:
    measured, uncertainty = (number if math.isfinite(number) else None for number in value)
    inside = measured is not None and (low is None or low <= measured) and (high is None or measured <= high)
    return Claim(source, text, (low, high), measured, uncertainty, unit, inside)


def _minus(a: tuple[float, float], b: tuple[float, float]) -> tuple[float, float]:
    return a[0] - b[0], math.hypot(a[1], b[1])


def check(curves: Curves, timings: Timings) -> list[Claim]:
    return [*_error_rates(curves), *_times(timings)]


def _error_rates(curves: Curves) -> Iterator[Claim]:
    def gap(modulation: str, worse: str, better: str, n_rx: int = 2) -> tuple[float, float]:
        return _minus(*(needed_db(curves[Case(modulation, name, n_rx)]) for name in (worse, better)))

    def near(source: str, text: str, paper_db: float, value: tuple[float, float]) -> Claim:
        return _claim(source, text, paper_db - TOLERANCE_DB, paper_db + TOLERANCE_DB, value)

    for figure, name in _PSK:
        pairs = zip(curves[Case(name, "type1")], curves[Case(name, "type2")], strict=False)
        behind = sum(first.ber_ci[0] > second.ber_ci[1] for (_, first), (_, second) in pairs)
        yield _claim(
            figure,
            f"{name}: Type-I always beats Type-II",
            None,
            0,
            (behind, math.nan),
            "points where it loses",
        )
        yield _claim(
            figure, f"{name}: Type-I gains 11 or 12 dB on MMSE", 10.5, 12.5, gap(name, "mmse", "type1")
        )
        yield _claim(figure, f"{name}: Type-I is within 3 dB of MLD", None, 3, gap(name, "type1", "mld"))
        cost, words = (0.0, "almost nothing") if name == "16psk" else (0.5, "0.5 dB")
        yield near(figure, f"{name}: max costs Type-I {words}", cost, gap(name, "type1-max", "type1"))
        yield near(figure, f"{name}: max costs Type-II almost nothing", 0, gap(name, "type2-max", "type2"))
    yield near("Fig. 5", "3 receivers: Type-I is 0.8 dB from MLD", 0.8, gap("8psk", "type1", "mld", 3))
    yield near("Fig. 5", "4 receivers: no noticeable loss against MLD", 0, gap("8psk", "type1", "mld", 4))
    yield _claim(
        "Fig. 6", "16apsk: Type-I beats Type-II, as for PSK", 0, None, gap("16apsk", "type2", "type1")
    )
    wider = _minus(gap("16apsk", "type1", "mld"), gap("16psk", "type1", "mld"))
    yield _claim("Fig. 6", "16apsk: the gap to MLD is slightly larger than for 16psk", 0, 2, wider)
    yield _claim("Fig. 7", "16qam: Type-I clearly beats Type-II", 1, None, gap("16qam", "type2", "type1"))
    flatter = _decade_db(curves[Case("16qam", "type1")]) - _decade_db(curves[Case("16psk", "type1")])
    yield _claim(
        "Fig. 7",
        "16qam: Type-I has less diversity than for PSK",
        0,
        None,
        (flatter, math.nan),
        "dB more per decade",
    )
    yield near("Fig. 7", "16qam: Type-I gains 3.5 dB on MMSE", 3.5, gap("16qam", "mmse", "type1"))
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


def _decade_db(curve: Trace) -> float:
    """What it takes to get from ten times the target BER down to it."""
    return needed_db(curve)[0] - (crossing(curve, 10 * TARGET_BER) or math.nan)


def _times(timings: Timings) -> Iterator[Claim]:
    for modulation, seconds in timings.items():
        for name, words in (("type1-ring-max", "Type-I"), ("type2-ring-max", "Type-II")):
            ratio = seconds["mld-exhaustive"] / seconds[name]
            text = f"{modulation}: {words} with max takes significantly less time than exhaustive MLD"
            yield _claim("Table II", text, SIGNIFICANT, None, (ratio, math.nan), "times as fast")


def measured_text(claim: Claim) -> str:
    if claim.measured is None:
        return "a curve does not reach 1e-4"
    spread = f" \u00b1 {claim.uncertainty:.2f}" if claim.uncertainty else ""
    return f"{round(claim.measured, 2):g}{spread} {claim.unit}"

"""Figures read from a sweep's curves: the Eb/N0 at a BER, gaps, and the implementation loss."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from testbed.detection.registry import built_in_name
from testbed.link.decoder import baseline_of
from testbed.results.points import Comparison, SweepPoint, Trace, by_curve, trace
from testbed.scoring.paired import BITS, BLOCKS, unpaired
from testbed.scoring.statistics import ErrorRate, Versus
from testbed.settings.axes import LEVELS
from testbed.settings.experiment import Experiment
from testbed.sweep.grouped import GroupedCurve, estimate


class _Segment(NamedTuple):
    """The straight line between two points of a curve, on a logarithmic BER axis."""

    first: int
    left_db: float
    left: ErrorRate
    right: ErrorRate
    db_per_neper: float

    def ebn0_db_at(self, ber: float) -> float:
        return self.left_db + self.db_per_neper * math.log((self.left.ber or math.nan) / ber)


def _line(curve: Trace, first: int) -> _Segment | None:
    """The segment from point `first` to the next, if both had errors and the curve falls."""
    (x0, left), (x1, right) = curve[first : first + 2]
    if left.ber and right.ber and left.ber > right.ber:
        return _Segment(first, x0, left, right, (x1 - x0) / math.log(left.ber / right.ber))
    return None


def _segment(curve: Trace, ber: float) -> _Segment | None:
    """Where the curve first falls through `ber`."""
    for first, ((_, left), (_, right)) in enumerate(itertools.pairwise(curve)):
        line = _line(curve, first)
        if line and (left.ber or 0) >= ber >= (right.ber or 0):
            return line
    return None


def crossing(curve: Trace, ber: float) -> float | None:
    """The Eb/N0 at which the curve falls through `ber`. It is never extrapolated."""
    segment = _segment(curve, ber)
    return segment.ebn0_db_at(ber) if segment else None


def crossing_of(curve: Trace, ber: float) -> Callable[[Trace], float]:
    """A function that gives `crossing`, or NaN, for perturbed copies of the curve, on the same segment."""
    segment = _segment(curve, ber)

    def on_the_line(changed: Trace) -> float:
        line = _line(changed, segment.first) if segment else None
        return line.ebn0_db_at(ber) if line else math.nan

    return on_the_line


def gap(worse: GroupedCurve, better: GroupedCurve, ber: float) -> tuple[float, float]:
    """The extra Eb/N0 that `worse` needs for this BER, and the half width of its 95% interval."""
    first, second = crossing_of(worse.points, ber), crossing_of(better.points, ber)
    return estimate(lambda a, b: first(a) - second(b), worse, better)


def why_no_crossing(curve: Trace, ber: float) -> str:
    """In a few words, why `crossing` found none."""
    rates = [rate.ber for _, rate in curve if rate.ber is not None]
    if all(rate > ber for rate in rates):
        return f"the curve does not reach {ber:g}"
    if all(rate < ber for rate in rates):
        return f"the curve starts below {ber:g}"
    return f"no errors past {ber:g}: take finer steps"


def implementation_loss(curve: Trace, reference: Trace) -> tuple[float, tuple[float, float]] | None:
    """The curve's horizontal distance from the reference in dB, and its 95% interval.

    The distance is a mean over the points, weighted by their precision. The points' intervals are
    independent, and add in quadrature. The reference's are shared by neighbouring points, and add linearly.
    """
    rows = []
    for ebn0_db, rate in curve:
        if rate.ber and (ideal := _segment(reference, rate.ber)):
            weight = (rate.ber / (rate.ber_ci[1] - rate.ber_ci[0])) ** 2
            of_reference = max(*_spread(ideal.left), *_spread(ideal.right))
            spreads_db = [ideal.db_per_neper * spread for spread in (*_spread(rate), of_reference)]
            rows.append([weight, ebn0_db - ideal.ebn0_db_at(rate.ber), *spreads_db])
    if not rows:
        return None
    weights, losses, below, above, shared = np.array(rows).T
    weights /= weights.sum()
    loss = float(weights @ losses)
    down, up = (math.hypot(*(weights * own), weights @ shared) for own in (below, above))
    return loss, (loss - down, loss + up)


def _spread(rate: ErrorRate) -> tuple[float, float]:
    """How far the interval reaches below and above the BER, in nepers. The lowest BER is one wrong bit."""
    assert rate.ber
    low, high = rate.ber_ci
    return math.log(rate.ber / (low or min(1 / rate.bits, rate.ber))), math.log(high / rate.ber)


def judged(
    points: Sequence[SweepPoint], reference: Sequence[SweepPoint], experiment: Experiment
) -> dict[str, Any]:
    """The fields of `SweepResult` that compare its detectors and curves."""
    baseline, target = baseline_of(experiment), experiment.target_ber
    compared = tuple(with_versus(point, baseline) for point in points)
    summary = summarise(compared, reference, experiment.named_detectors, baseline, target)
    return {"points": compared, "target_ber": target, "summary": summary}


def summarise(
    points: Sequence[SweepPoint],
    reference: Sequence[SweepPoint],
    detectors: Mapping[str, Any],
    baseline: str,
    ber: float,
) -> dict[str, Comparison]:
    """`SweepResult.summary`. Where the level does not vary, no curve crosses any BER."""
    if not any(name in LEVELS for point in points for name in point.varied):
        return _compare(points[:1], reference, detectors, baseline, ber)
    references = by_curve(reference)
    return {
        f"{name}, {label}" if label else name: comparison
        for label, own in by_curve(points).items()
        for name, comparison in _compare(own, references.get(label, ()), detectors, baseline, ber).items()
    }


def _compare(
    points: Sequence[SweepPoint],
    reference: Sequence[SweepPoint],
    detectors: Mapping[str, Any],
    baseline: str,
    ber: float,
) -> dict[str, Comparison]:
    """`detectors` is `Experiment.named_detectors`, since a label does not tell which detector is MLD."""
    exact = (name for name, given in detectors.items() if built_in_name(given) in ("mld", "mld-exhaustive"))
    mld = next(exact, None)

    def comparison(name: str, decoded: bool) -> Comparison:
        curve = GroupedCurve.of(points, name, decoded)

        def gap_to(other: str | None) -> tuple[float | None, tuple[float, float] | None]:
            gap_db, spread = (
                gap(curve, GroupedCurve.of(points, other, decoded), ber) if other else (math.nan, 0)
            )
            if math.isnan(gap_db):
                return None, None
            return gap_db, None if math.isnan(spread) or other == name else (gap_db - spread, gap_db + spread)

        loss_db, loss_ci = implementation_loss(curve.points, trace(reference, name, decoded)) or (None, None)
        (to_mld, to_mld_ci), (to_baseline, to_baseline_ci) = gap_to(mld), gap_to(baseline)
        return Comparison(
            ebn0_db=crossing(curve.points, ber),
            gap_to_mld_db=to_mld,
            gap_to_mld_ci=to_mld_ci,
            gap_to_baseline_db=to_baseline,
            gap_to_baseline_ci=to_baseline_ci,
            implementation_loss_db=loss_db,
            implementation_loss_ci=loss_ci,
        )

    coded = any(rate.coded for point in points for rate in point.detectors.values())
    return {
        name: replace(comparison(name, False), coded=comparison(name, True) if coded else None)
        for name in detectors
    }


def with_versus(point: SweepPoint, baseline: str) -> SweepPoint:
    """The point with each detector compared to `baseline`, which may differ from that of the measurement."""

    def versus(name: str, ending: str, theirs: ErrorRate, ours: ErrorRate) -> Versus | None:
        if name == baseline:
            return None
        if point.groups:
            return point.groups.versus(baseline, baseline + ending, name + ending)
        return unpaired(baseline, theirs, ours)

    rates, base = {}, point.detectors[baseline]
    for name, rate in point.detectors.items():
        coded = rate.coded
        if coded and base.coded:
            coded = replace(
                coded,
                versus=versus(name, BITS, base.coded.of_bits, coded.of_bits),
                blocks_versus=versus(name, BLOCKS, base.coded.of_blocks, coded.of_blocks),
            )
        rates[name] = replace(rate, versus=versus(name, "", base, rate), coded=coded)
    return replace(point, detectors=rates)

"""Figures read from a sweep's curves: the Eb/N0 at an error rate, gaps, and the implementation loss."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from testbed.detection.registry import built_in_name
from testbed.results.points import Comparison, SweepPoint, Trace, by_curve, curve_name, trace
from testbed.scoring.paired import BITS, BLOCKS, GROUPS, jackknife, unpaired
from testbed.scoring.statistics import ErrorRate, Versus
from testbed.settings.axes import LEVELS
from testbed.settings.baseline import baseline_curve, baseline_of
from testbed.settings.captions import value_text
from testbed.settings.experiment import Experiment


@dataclass(frozen=True)
class GroupedCurve:
    """A curve with the errors of each of its `points`, split into `GROUPS` groups of vectors.

    The groups have these `sizes`, or else equal sizes. Counts from earlier releases may have no groups.
    """

    points: Trace
    errors: Sequence[Sequence[float]] | None = None
    sizes: Sequence[Sequence[float]] | None = None

    @classmethod
    def of(cls, points: Sequence[SweepPoint], name: str, kind: str) -> "GroupedCurve":
        measured = sorted(
            (p for p in points if p.ebn0_db is not None and p.vectors), key=lambda p: p.ebn0_db or 0.0
        )
        curve, groups = trace(measured, name, kind), [p.groups for p in measured if p.groups]
        if len(groups) != len(curve):
            return cls(curve)
        return cls(curve, [group.errors[name + kind] for group in groups], [group.sizes for group in groups])

    @property
    def freedom(self) -> int:
        """The degrees of freedom: the fewest non-empty groups of any point, minus one."""
        return int(min(map(np.count_nonzero, self.sizes))) - 1 if self.sizes else GROUPS - 1

    def without_group(self, group: int) -> Trace:
        assert self.errors
        points = []
        for n, (ebn0_db, rate) in enumerate(self.points):
            size = self.sizes[n][group] / sum(self.sizes[n]) if self.sizes else 1 / GROUPS
            errors = sum(self.errors[n]) - self.errors[n][group]
            points.append((ebn0_db, replace(rate, ber=errors / (rate.bits * (1 - size)))))
        return points


def estimate(statistic: Callable[..., float], *curves: GroupedCurve) -> tuple[float, float]:
    """A statistic of the curves, and the half width of its 95% interval. NaN stands for unknown.

    Curves share their draws, so their errors partly cancel. The jackknife allows for that: it leaves the same
    group of draws out of all. It needs only that different groups are independent, so it also holds for
    curves that share no draws. Curves without groups are taken as independent.
    """
    value = statistic(*(curve.points for curve in curves))
    if all(curve.errors for curve in curves):
        freedom = min(curve.freedom for curve in curves)
        if freedom < 1:
            return value, math.nan
        values = [statistic(*(curve.without_group(group) for curve in curves)) for group in range(GROUPS)]
        return value, jackknife(values, freedom)
    shifts = []
    for index, curve in enumerate(curves):
        traces = [other.points for other in curves]
        traces[index] = [(x, replace(rate, ber=rate.ber_ci[0])) for x, rate in curve.points]
        shifts.append(statistic(*traces) - value)
    return value, math.hypot(*shifts)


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
    for first in range(len(curve) - 1):
        line = _line(curve, first)
        if line and (line.left.ber or 0) >= ber >= (line.right.ber or 0):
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
    detector, setting = baseline_of(experiment), baseline_curve(experiment)
    compared = tuple(_with_versus(point, detector) for point in points)
    varied = [
        f"{name}={value_text(name, value, list(experiment.axes[name]))}" for name, value in setting.items()
    ]
    return {
        "points": compared,
        "target_ber": experiment.target_ber,
        "target_bler": experiment.target_bler,
        "baseline": varied[0] if varied else detector,
        "summary": _summary(compared, reference, experiment),
    }


class _Source(NamedTuple):
    """The points of a curve, and one of their detectors."""

    points: Sequence[SweepPoint]
    detector: str

    @property
    def coded(self) -> bool:
        return any(point.detectors[self.detector].coded for point in self.points)

    def curve(self, kind: str) -> GroupedCurve:
        """Without a code, the bits are delivered as detected. A gap to that curve is a coding gain."""
        return GroupedCurve.of(self.points, self.detector, "" if kind == BITS and not self.coded else kind)


def _summary(
    points: Sequence[SweepPoint], reference: Sequence[SweepPoint], experiment: Experiment
) -> dict[str, Comparison]:
    """`SweepResult.summary`. Where the level does not vary, no curve crosses any target."""
    level_varies = any(name in LEVELS for point in points for name in point.varied)
    curves = by_curve(points) if level_varies else {"": list(points[:1])}
    references = by_curve(reference) if level_varies else {"": list(reference)}
    detector, setting = baseline_of(experiment), baseline_curve(experiment)
    named = experiment.named_detectors  # a label does not tell which detector is MLD
    mld = next((name for name in named if built_in_name(named[name]) in ("mld", "mld-exhaustive")), None)
    summary = {}
    for label, own in curves.items():
        partner = _with_setting(points, own[0], setting) if setting and own else own
        for name in experiment.detectors:
            source = _Source(own, name)
            others = _Source(own, mld) if mld else None, _Source(partner, name if setting else detector)
            ideal = references.get(label, ())
            at = _compare(source, *others, "", experiment.target_ber, ideal)
            if source.coded:
                at = replace(at, coded=_compare(source, *others, BITS, experiment.target_ber, ideal))
            if source.coded and experiment.target_bler:
                at = replace(at, blocks=_compare(source, *others, BLOCKS, experiment.target_bler))
            summary[curve_name(name, label)] = at
    return summary


def _with_setting(
    points: Sequence[SweepPoint], like: SweepPoint, setting: dict[str, Any]
) -> list[SweepPoint]:
    """The curve that differs from that of `like` in nothing but `setting`."""
    wanted = {name: value for name, value in (like.varied | setting).items() if name not in LEVELS}
    return [point for point in points if wanted.items() <= point.varied.items()]


def _compare(
    source: _Source,
    mld: _Source | None,
    baseline: _Source,
    kind: str,
    target: float,
    reference: Sequence[SweepPoint] = (),
) -> Comparison:
    """A curve at the `target` rate of the errors that `kind` selects, as in `trace`."""
    curve = source.curve(kind)

    def gap_to(other: _Source | None) -> tuple[float | None, tuple[float, float] | None]:
        gap_db, interval = _limits(*gap(curve, other.curve(kind), target)) if other else (None, None)
        return gap_db, None if other == source else interval

    ebn0_db, ebn0_ci = _limits(*estimate(crossing_of(curve.points, target), curve))
    (to_mld, to_mld_ci), (to_baseline, to_baseline_ci) = gap_to(mld), gap_to(baseline)
    ideal = trace(reference, source.detector, kind)
    loss_db, loss_ci = implementation_loss(curve.points, ideal) or (None, None)
    return Comparison(
        ebn0_db=ebn0_db,
        ebn0_ci=ebn0_ci,
        gap_to_mld_db=to_mld,
        gap_to_mld_ci=to_mld_ci,
        gap_to_baseline_db=to_baseline,
        gap_to_baseline_ci=to_baseline_ci,
        implementation_loss_db=loss_db,
        implementation_loss_ci=loss_ci,
    )


def _limits(value: float, spread: float) -> tuple[float | None, tuple[float, float] | None]:
    """A result of `estimate` as a value and its interval, with None for unknown."""
    if math.isnan(value):
        return None, None
    return value, None if math.isnan(spread) else (value - spread, value + spread)


def _with_versus(point: SweepPoint, baseline: str) -> SweepPoint:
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

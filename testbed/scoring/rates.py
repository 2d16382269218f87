"""Error rates from a record, with their intervals and the comparison of detectors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.scoring.clusters import Clustering, is_steady, larger_clusters, widened
from testbed.scoring.paired import BITS, BLOCKS, Groups, versus
from testbed.scoring.record import Record
from testbed.scoring.statistics import Clusters, CodedRate, ErrorRate

_FAR_WORSE = 10


def error_rates(record: Record, clustering: Clustering, baseline: str | None = None) -> dict[str, ErrorRate]:
    """Each detector's rates. `clustering` has the smallest clusters that may be independent."""
    layout, sums = record.layout, record.sums
    detected, missed = record.count("detected"), record.count("missed")
    larger, steady = larger_clusters(record.rows), is_steady(record)
    own = [widened(clustering, larger, _deviations(record.rows, n)) for n in range(len(layout.detectors) + 1)]
    by_kind = {}
    for k, kind in enumerate(layout.sizes):
        each = [_rate(record, clusters, (n, k), steady and not kind) for n, clusters in enumerate(own)]
        by_kind[kind] = {name: consistent(each[n], each[-1], each) for n, name in enumerate(layout.detectors)}
    if baseline:
        _, errors = independent_errors(record, clustering)
        for kind, rates in by_kind.items():
            for name in rates.keys() - {baseline}:
                compared = versus(baseline, errors[baseline + kind], errors[name + kind])
                rates[name] = replace(rates[name], versus=compared)
    found = {}
    for n, (name, rate) in enumerate(by_kind[""].items()):
        faulty, coded = float(sums["weighted_frame_errors"][n]), None
        if layout.blocks:
            per_frame = layout.sizes[BITS] * detected / max(detected + missed, 1)
            coded = CodedRate.of(
                by_kind[BITS][name],
                by_kind[BLOCKS][name],
                per_frame / layout.vectors,
                per_frame / layout.frame_s,
            )
        found[name] = replace(
            rate,
            frame_errors=int(sums["frame_errors"][n]),
            fer=faulty / detected if detected else None,
            fer_with_missed=(faulty + missed) / (detected + missed) if detected + missed else None,
            llr_rate=1 - float(sums["lost_bits"][n]) / rate.bits if layout.soft and detected else None,
            coded=coded,
        )
    return found


def consistent(rate: ErrorRate, mmse: ErrorRate, others: Sequence[ErrorRate]) -> ErrorRate:
    """The rate, with no upper limit above that of a detector that did worse on the same symbols.

    An upper limit allows for a burst that has not been seen, and for a larger one if few were seen. A worse
    detector that failed in many clusters has shown how large this channel's bursts are. MMSE is always
    counted for this, and the `others` only if they are far worse, so the choice of detectors seldom matters.
    """
    ber = rate.ber or 0
    worse = [other for other in others if (other.ber or 0) > _FAR_WORSE * ber]
    if (mmse.ber or 0) > ber:
        worse.append(mmse)
    return replace(rate, ber_ci=(rate.ber_ci[0], min(own.ber_ci[1] for own in (rate, *worse))))


def independent_errors(record: Record, clustering: Clustering) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The frames and the weighted errors of clusters that suit all detectors, under the keys of `Groups`."""
    layout = record.layout
    shared = widened(clustering, larger_clusters(record.rows), _deviations(record.rows, slice(None)))
    rows, labels = max(
        _partitions(record, shared),
        key=lambda own: np.sum(np.bincount(own[1], _deviations(own[0], slice(None))) ** 2),
    )
    frames = np.bincount(labels, rows["detected"])
    errors = {
        name + kind: np.bincount(labels, rows["weighted"][:, n, k])[frames > 0]
        for n, name in enumerate(layout.detectors)
        for k, kind in enumerate(layout.sizes)
    }
    return frames[frames > 0], errors


def groups_of(record: Record, clustering: Clustering) -> Groups | None:
    """The errors in independent parts of the run, for a sweep's comparisons. None without a frame."""
    return Groups.of(*independent_errors(record, clustering)) if record.count("detected") else None


def _deviations(rows: np.ndarray, detectors: int | slice) -> np.ndarray:
    """Each row's weighted bit errors of these detectors, less the mean for its number of frames."""
    errors = rows["weighted"][:, detectors, 0]
    errors = errors if errors.ndim == 1 else errors.sum(axis=1)
    return errors - errors.sum() * rows["detected"] / max(rows["detected"].sum(), 1)


def _partitions(record: Record, clustering: Clustering) -> list[tuple[np.ndarray, np.ndarray]]:
    """(rows, labels) for the clusters in time, and for the draws if frames were repeated."""
    in_time, by_draw = (record.rows, clustering.labels), (record.by_draw, np.arange(len(record.by_draw)))
    if record.draws == record.count("detected"):
        return [in_time]
    return [by_draw] if clustering.unit == "frame" else [in_time, by_draw]


def _rate(record: Record, clustering: Clustering, column: tuple[int, int], steady: bool) -> ErrorRate:
    """The interval spans those of all partitions. `column` indexes the detector and the kind of error."""
    layout = record.layout
    bits, weighted = list(layout.sizes.values())[column[1]], layout.frame.importance_db is not None
    sums = [
        Clusters.of(
            np.bincount(labels, rows["errors"][:, *column]),
            bits * np.bincount(labels, rows["detected"]),
            np.bincount(labels, rows["weighted"][:, *column]) if weighted else None,
        )
        for rows, labels in _partitions(record, clustering)
    ]
    steady = steady and clustering.unit == "frame" and not sums[0].has_bursts(layout.bits // layout.vectors)
    # A draw of the fading can spoil all its copies. A payload cannot, as its many vectors average out.
    count = min(clustering.count, record.draws) if layout.frame.faded else clustering.count
    lows, highs = zip(*(own.interval(steady, count) for own in sums), strict=True)
    return ErrorRate(
        bits=sums[0].bits,
        bit_errors=sums[0].errors,
        ber=sums[0].ber,
        ber_ci=(min(lows), max(highs)),
        ber_ci_unit="vector" if steady and sums[0].bits else clustering.unit,
        weighted=weighted,
    )

"""Error rates from a record, with intervals and comparisons that rest on independent clusters of frames.

Errors come together for many reasons, and no reason has a rule of its own. Two things show it:

1. The channel or the residual stays alike from one frame to the next. That is seen even if errors are rare.
2. The errors scatter more between large groups of frames than their smaller clusters explain.

Each test has a false-alarm rate of 0.1%.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.special import chdtri, ndtri

from testbed.scoring.paired import BITS, BLOCKS, Groups, versus
from testbed.scoring.record import Record
from testbed.scoring.statistics import Clusters, CodedRate, ErrorRate

#: The chance that one test takes independent frames for dependent ones.
FALSE_ALARM_RATE = 1e-3


@dataclass(frozen=True)
class Clustering:
    """`labels` has each row's cluster. A record with merged rows may have fewer labels than `count`."""

    unit: str
    count: int
    labels: np.ndarray


def correlation_span(series: np.ndarray, scale: float) -> int:
    """Twice the lag at which the autocovariance of `series` (n, quantities) falls to 1/e.

    Estimation errors are independent between frames, so they show at lag 0 and not at lag 1, which is the
    reference. The span is 0 if neighbours are no more alike than by chance, or if the correlated part is
    under 3% of `scale`, the rms size of an entry of the series. That is 0.13 dB of power.

    The products' own scatter bounds chance for any distribution, but hides a single short burst. So a
    correlation coefficient also counts if it exceeds both the limit for n normal values, and the 1/2 that two
    outliers give when they meet.
    """
    centred, deviate = series - series.mean(axis=0), -ndtri(FALSE_ALARM_RATE)
    products = np.vecdot(centred[1:], centred[:-1])
    coefficient = max(deviate / math.sqrt(len(series)), 1 / 2)
    by_chance = min(deviate * np.linalg.norm(products), coefficient * np.sum(centred**2))
    if products.sum() <= max(by_chance, len(series) * (0.03 * scale) ** 2):
        return 0
    spectrum = fft.rfft(centred, fft.next_fast_len(2 * len(series), real=True), axis=0)
    covariance = fft.irfft(np.vecdot(spectrum, spectrum).real)[: len(series)]
    return 2 * int(np.argmax(covariance[1:] < covariance[1] / math.e) + 1)


def means_by(labels: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """sum(values) / sum(weights) for each of the rising `labels` whose weights are not all zero."""
    used = weights > 0
    starts = np.flatnonzero(np.diff(labels[used], prepend=-np.inf))
    sums = np.add.reduceat(values[used].reshape(used.sum(), -1), starts)
    return sums / np.add.reduceat(weights[used], starts)[:, None]


def _spans(record: Record, values: np.ndarray, weights: np.ndarray, logarithmic: bool = False) -> list[int]:
    """The `correlation_span` of values / weights in the record's units, in its newest rows and in all.

    Merged rows show the slow changes of a long run, and hide the quick ones. Spans of 0 are left out.
    """

    def span_of(labels: np.ndarray, rows: np.ndarray | slice) -> int:
        if not weights[rows].any():
            return 0
        series = means_by(labels[rows], values[rows], weights[rows])
        return correlation_span(series, 1 if logarithmic else math.sqrt(np.sum(series**2) / len(series)))

    index = record.rows["index"]
    quick = span_of(index, index >= record.merged_until)
    slow = span_of(index // record.step, slice(None)) if record.merged_until else 0
    return [span for span in (quick, slow * record.step) if span]


def _quickest(record: Record, spans: list[int]) -> int:
    """The newest rows measure a span only if they hold it eight times. A shorter series underestimates it."""
    newest = record.rows["index"].max(initial=0) - record.merged_until
    return next((span for span in spans if span < newest / 8), max(spans, default=0))


def levels(record: Record) -> np.ndarray:
    """Each row's signal power, summed over its paths and its frames."""
    signal = record.rows["channel"]["signal"][..., : record.layout.frame.scheme.antennas]
    return np.maximum(signal.sum(axis=(1, 2)), 0)


def fading_span(record: Record) -> int:
    """The units for which the channel keeps its shape, whatever its level does. 0 if it never changes.

    One flat path has no shape, so its level in dB stands in.
    """
    channel, frame = record.rows["channel"], record.layout.frame
    frames, paths = channel["frames"], sum(record.layout.antennas) * frame.scheme.antennas
    if paths == 1 and frame.waveform != "ofdm":
        logarithms = np.log(levels(record) / np.maximum(frames, 1) + 1e-300)
        return _quickest(record, _spans(record, frames * logarithms, frames, logarithmic=True))
    signal = channel["signal"][..., : frame.scheme.antennas].reshape(-1, paths)
    shapes = [
        own / (np.linalg.norm(own, axis=1, keepdims=True) + 1e-300) for own in (channel["gram"], signal)
    ]
    return _quickest(record, _spans(record, frames[:, None] * np.hstack(shapes), frames))


def channel_span(record: Record) -> int:
    """The frames for which a moving channel stays alike: its `fading_span`, or else that of its level."""
    channel = record.rows["channel"]
    return fading_span(record) or _quickest(record, _spans(record, channel["gram"], channel["frames"]))


def independent_channels(record: Record) -> int:
    """The approximate number of independent channel realisations. 1 for a static channel.

    A moving channel gives one realisation for each `channel_span`. Drawn fading gives one for each draw.
    """
    frames, rows = record.count("detected"), record.rows
    if record.layout.frame.faded or not frames:
        return record.draws
    if record.layout.unit == "snapshot":
        return int(rows["index"][rows["detected"] > 0].max()) + 1
    if span := channel_span(record):
        return max(frames // span, 1)
    return 1 if _is_level(levels(record), rows["channel"]["frames"]) else frames


def _is_level(sums: np.ndarray, weights: np.ndarray) -> bool:
    """Whether no row's mean is over 2.5 dB below the mean of all.

    Estimation error alone puts a frame's level up to 1.5 dB under the mean, once in a million frames.
    """
    return bool(np.all(sums * weights.sum() >= 10 ** (-2.5 / 10) * sums.sum() * weights))


def _is_steady(record: Record) -> bool:
    """Whether every frame was detected, and none had much less signal over its residual than the mean."""
    rows, channel = record.rows, record.rows["channel"]
    if record.count("missed") or record.layout.frame.faded or np.any(rows["stratum"] < 0):
        return False
    residual = np.exp(channel["log_residual"] / np.maximum(channel["frames"], 1))
    return _is_level(levels(record) / residual, channel["frames"])


def room_clusters(record: Record) -> Clustering:
    """Clusters that last as long as the channel and the residual stay alike.

    The series are H* H and the logarithm of the power of y - Hx. A cluster lasts 1.5 times their longest
    `correlation_span`, which is three times the lag at which the autocovariance falls to 1/e.
    """
    rows, unit, channel = record.rows, record.layout.unit, record.rows["channel"]
    index = rows["index"].astype(int)
    units = int(index[rows["detected"] > 0].max(initial=0)) + 1
    spans = _spans(record, channel["gram"], channel["frames"])
    spans += _spans(record, channel["log_residual"], channel["frames"], logarithmic=True)
    if not spans:
        used = np.unique(index[rows["detected"] > 0]) if not record.merged_until else range(units)
        return Clustering(unit, len(used), index)
    # Batches of one span show only 57% of the variance of a first-order process. Those of 1.5 spans show 68%,
    # and the interval's allowance for one more burst covers the rest.
    count, snapshots = max(int(units / 1.5 / max(spans)), 1), _by_column("snapshot", rows)
    if count < 2 * snapshots.count:  # whole snapshots, as the pauses between them are the natural borders
        return replace(_coarser(snapshots, count), unit="channel")
    return Clustering("channel", count, np.minimum(index, units - 1) * count // units)


def _by_column(unit: str, rows: np.ndarray) -> Clustering:
    """A cluster for each value of the column `unit` that has a detected frame."""
    values = np.unique(rows[unit][rows["detected"] > 0])
    return Clustering(unit, len(values), np.searchsorted(values[:-1], rows[unit]))


def _coarser(clustering: Clustering, count: int) -> Clustering:
    """Neighbouring clusters, joined into `count` of nearly equal length."""
    if count >= clustering.count:
        return clustering
    return Clustering("channel", count, clustering.labels * count // clustering.count)


def _larger_clusters(rows: np.ndarray) -> list[Clustering]:
    """The groups to try in `_widened`, from small to large: snapshots, runs of them, and recordings."""
    snapshots = _by_column("snapshot", rows)
    counts = [snapshots.count >> shift for shift in range(0, snapshots.count.bit_length(), 2)]
    found = [_by_column("recording", rows), *(_coarser(snapshots, count) for count in counts)]
    return sorted((own for own in found if own.count > 1), key=lambda own: -own.count)


def _widened(clustering: Clustering, larger: list[Clustering], deviations: np.ndarray) -> Clustering:
    """The last of the `larger` clusterings that `come_together` finds, each tested against the one before.

    `deviations` has each row's errors, less the mean for its number of frames.
    """
    for candidate in larger:
        if candidate.count < clustering.count:
            groups = np.zeros(clustering.labels.max() + 1, int)
            groups[clustering.labels] = candidate.labels
            if come_together(np.bincount(clustering.labels, deviations), groups):
                clustering = candidate
    return clustering


def come_together(deviations: np.ndarray, groups: np.ndarray) -> bool:
    """Whether the deviations e of clusters scatter more between their `groups` than independent ones would.

    The scatter of the groups exceeds sum(e^2) by the products e_i e_j within each group. For independent
    clusters, those have the mean 0 and the variance 2 sum(e_i^2 e_j^2). The ratio of the two scatters is
    taken as chi-squared with that variance, so a few errors that meet by chance prove nothing.
    """
    squares = deviations**2
    variance = 2 * (np.sum(np.bincount(groups, squares) ** 2) - squares @ squares)
    if variance <= 1e-12 * squares.sum() ** 2:
        return False
    freedom = 2 * squares.sum() ** 2 / variance
    ratio = np.sum(np.bincount(groups, deviations) ** 2) / squares.sum()
    return bool(ratio > chdtri(freedom, FALSE_ALARM_RATE) / freedom)


def error_rates(record: Record, clustering: Clustering, baseline: str | None = None) -> dict[str, ErrorRate]:
    """Each detector's rates, with BER = sum(weight * errors) / sum(bits) over the detected frames.

    `clustering` has the smallest clusters that may be independent. On a steady link, the interval's unit is
    one symbol vector instead. A link is steady without injected fading, missed or disturbed frames, and error
    bursts, if no frame's signal-to-error ratio is more than 2.5 dB below the mean.
    """
    layout, sums = record.layout, record.sums
    detected, missed = record.count("detected"), record.count("missed")
    larger, steady = _larger_clusters(record.rows), _is_steady(record)
    own = [
        _widened(clustering, larger, _deviations(record.rows, slice(n, n + 1)))
        for n in range(len(layout.detectors) + 1)
    ]
    by_kind = {}
    for k, kind in enumerate(layout.sizes):
        each = [_rate(record, clusters, (n, k), steady and not kind) for n, clusters in enumerate(own)]
        by_kind[kind] = {name: consistent(each[n], each[-1], each) for n, name in enumerate(layout.detectors)}
    if baseline:
        _, errors = _independent_errors(record, clustering)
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
    counted for this, and the `others` only if ten times worse, so the choice of detectors seldom matters.
    """
    ber = rate.ber or 0
    worse = [other for other in others if (other.ber or 0) > 10 * ber]
    if (mmse.ber or 0) > ber:
        worse.append(mmse)
    return replace(rate, ber_ci=(rate.ber_ci[0], min(own.ber_ci[1] for own in (rate, *worse))))


def _independent_errors(record: Record, clustering: Clustering) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The frames and the weighted errors of clusters that suit all detectors, under the keys of `Groups`."""
    layout = record.layout
    shared = _widened(clustering, _larger_clusters(record.rows), _deviations(record.rows))
    rows, labels = max(
        _partitions(record, shared),
        key=lambda own: np.sum(np.bincount(own[1], _deviations(own[0])) ** 2),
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
    return Groups.of(*_independent_errors(record, clustering)) if record.count("detected") else None


def _deviations(rows: np.ndarray, detectors: slice = slice(None)) -> np.ndarray:
    """Each row's weighted bit errors of these detectors, less the mean for its number of frames."""
    errors = rows["weighted"][:, detectors, 0].sum(axis=1)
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

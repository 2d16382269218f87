"""One point of one recording, and the point that the records of all recordings give together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event
from typing import NamedTuple, cast

import numpy as np

from testbed.bench.cancel import Cancel
from testbed.link.advice import missed_frames, rank_one
from testbed.link.decoder import Observation
from testbed.link.loop import follow
from testbed.link.sources.noisy import NoisySource
from testbed.link.sources.source import Source
from testbed.link.totals import Totals
from testbed.results.points import SweepPoint
from testbed.scoring import quality
from testbed.scoring.findings import Finding, FindingCode, first_of_each
from testbed.scoring.rates import Clustering, error_rates, groups_of, room_clusters
from testbed.scoring.record import Record
from testbed.settings.experiment import Experiment
from testbed.settings.readers import files_of_capture, read_recordings
from testbed.sweep.recorded.files import open_recording
from testbed.sweep.recorded.normalising import Scaling
from testbed.sweep.recorded.places import Place
from testbed.sweep.shipping import self_contained

_ESTIMATOR_FINDINGS = (FindingCode.DATA_AIDED, FindingCode.PLAIN_ESTIMATE)
#: More clusters of one recording would hardly improve an estimate of the variance.
_MOST_CLUSTERS = 512


class Counts(NamedTuple):
    """`findings` concern the receiver."""

    record: Record
    clustering: Clustering
    findings: list[Finding]


@dataclass(frozen=True)
class Job:
    """Its counts depend on the job alone. All points of a recording get the same draws of noise."""

    experiment: Experiment
    place: Place
    scaling: Scaling
    ebn0_db: float

    def portable(self) -> "Job":
        name = read_recordings([[Path(file).absolute() for file in files_of_capture(self.place.name)]])[0]
        return replace(self, experiment=self_contained(self.experiment), place=replace(self.place, name=name))

    def run(self, stop: Event, progress: Callable[[float], None]) -> Counts:
        place = self.place
        source = NoisySource(
            open_recording(place.name, self.experiment),
            self.scaling.noise / 10 ** (self.ebn0_db / 10),
            place.noise.mean(axis=0),
            self.scaling.level_at,
            [self.experiment.seed, int(place.digest, 16)],
        )

        def watch(totals: Totals, observation: Observation) -> None:
            progress(min((totals.detected + totals.missed) / place.frames, 1))

        totals = follow(cast(Source, source), Cancel(stop), watch)
        findings = [
            f for f in totals.result().findings if f in totals.of_own_code or f.code in _ESTIMATOR_FINDINGS
        ]
        # In a capture, only the clean samples show the frames before the first and after the last found.
        totals.record.sums["missed"] = max(totals.missed, place.frames - totals.detected)
        counts = Counts(totals.record, room_clusters(totals.record), findings)
        return (
            counts if len(self.experiment.recording or ()) == 1 else as_part_of_a_room(counts, place.channels)
        )


def as_part_of_a_room(counts: Counts, channels: int) -> Counts:
    """A row for each cluster. However long a recording is, it has no more clusters than `channels`."""
    record, clustering, findings = counts
    clusters, labels = min(clustering.count, channels), clustering.labels
    short = record.condensed(labels * min(clusters, _MOST_CLUSTERS) // (labels.max(initial=0) + 1))
    return Counts(short, Clustering("channel", clusters, np.arange(len(short.rows))), findings)


def pool(ebn0_db: float, counts: Sequence[Counts], names: Sequence[str]) -> SweepPoint:
    """One point, with equal weight for every bit. A single recording keeps the intervals of a replay."""
    record, clustering, _ = counts[0]
    empty = [name for name, own in zip(names, counts, strict=True) if not own.record.count("detected")]
    if len(counts) > 1:
        record, count = (
            Record.pooled([own.record for own in counts]),
            sum(own.clustering.count for own in counts),
        )
        unit = "recording" if count == len(counts) - len(empty) else "channel"
        clustering = Clustering(unit, count, np.arange(len(record.rows)))
    rates, detected, missed = (
        error_rates(record, clustering),
        record.count("detected"),
        record.count("missed"),
    )
    findings = first_of_each(finding for own in counts for finding in own.findings)
    findings += missed_frames(rates, detected, missed)
    if empty:
        message = f"No frame was found in {', '.join(empty)}, so the BER omits that data. Raise `ebn0`."
        findings.append(Finding(FindingCode.NO_FRAME, message))
    if record.sums["channel"]["frames"]:
        findings += rank_one(record.sums["channel"], record.layout.frame, rates)
    return SweepPoint(
        ebn0_db=ebn0_db,
        detectors=rates,
        vectors=detected * record.layout.vectors,
        complete=True,
        frames_detected=detected,
        frames_missed=missed,
        frames_silent=record.count("silent"),
        findings=findings,
        groups=groups_of(record, clustering),
        nmse_db=quality.ratio_db(record.sums["nmse"]),
    )

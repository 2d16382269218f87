"""A sweep of recordings: measuring the room, and then each point.

A `Job` adds noise to one recording for one point, and `pool` joins the records of all recordings.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event
from typing import NamedTuple, cast

import numpy as np

from drivers.files.channels.stored import save_matrices
from testbed.bench.cancel import Cancel
from testbed.link.advice import FEW_CHANNELS, missed_frames, rank_one, silence
from testbed.link.decoder import Observation, make_estimation
from testbed.link.loop import follow
from testbed.link.sources.noisy import NoisySource
from testbed.link.sources.source import Source
from testbed.link.totals import Totals
from testbed.modem.modem import Modem
from testbed.results.points import SweepPoint
from testbed.scoring import quality
from testbed.scoring.findings import Finding, FindingCode, first_of_each, has
from testbed.scoring.rates import Clustering, error_rates, groups_of, room_clusters
from testbed.scoring.record import Record
from testbed.scoring.statistics import Clusters, ErrorRate
from testbed.settings.experiment import Experiment
from testbed.settings.readers import files_of_capture, recordings
from testbed.sweep.engines import run_jobs, workers_for
from testbed.sweep.grid import Cell, naming
from testbed.sweep.own_code import self_contained
from testbed.sweep.recorded.files import digests, open_recording
from testbed.sweep.recorded.normalising import Scaling, is_cabled, scaling_findings, scalings
from testbed.sweep.recorded.places import Place, measure_place, room_of
from testbed.sweep.state import Sweep
from testbed.sweep.store import CHANNEL_FILE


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
        name = recordings([[Path(file).absolute() for file in files_of_capture(self.place.name)]])[0]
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
            f
            for f in totals.result().findings
            if f in totals.of_own_code or f.code in (FindingCode.DATA_AIDED, FindingCode.PLAIN_ESTIMATE)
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
    # More than 512 clusters of one recording would hardly improve an estimate of the variance.
    short = record.condensed(labels * min(clusters, 512) // (labels.max(initial=0) + 1))
    return Counts(short, Clustering("channel", clusters, np.arange(len(short.rows))), findings)


def pool(ebn0_db: float, counts: Sequence[Counts], names: Sequence[str]) -> SweepPoint:
    """One point, with equal weight for every bit. A single recording keeps the intervals of a replay."""
    record, clustering, _ = counts[0]
    empty = [name for name, own in zip(names, counts, strict=True) if not own.record.count("detected")]
    if len(counts) > 1:
        record = Record.pooled([own.record for own in counts])
        count = sum(own.clustering.count for own in counts)
        unit = "recording" if count == len(counts) - len(empty) else "channel"
        clustering = Clustering(unit, count, np.arange(len(record.rows)))
    rates = error_rates(record, clustering)
    detected, missed = record.count("detected"), record.count("missed")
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


class _Room(NamedTuple):
    """The recordings in the order of their digests, so that the order of their names does not matter."""

    places: list[Place]
    scalings: list[Scaling]
    findings: list[Finding]
    channels: int
    n_rx: int


def from_recordings(sweep: Sweep) -> None:
    """Measure the sweep's points by adding noise to its recordings."""
    for cell in sweep.cells:
        with naming(cell.curve):
            make_estimation(cell.experiment, Modem(cell.experiment.frame_format))
    names, content, in_order = digests(sweep.experiment)
    sweep.open(content, in_order)
    pending = sweep.pending
    first = 1 / (1 + len(pending))  # measuring the room is one more pass
    if pending and (room := _measure_room(sweep, names, lambda share: sweep.progress(first * share))):
        _measure_points(sweep, pending, room, lambda share: sweep.progress(first + (1 - first) * share))
    sweep.complete = not sweep.pending


def _measure_room(sweep: Sweep, names: dict[str, str], progress: Callable[[float], None]) -> _Room | None:
    """Measure the recordings {digest: name}, and save their matrices. None if stopped."""
    experiment, frame = sweep.experiment.replace(vary=None), sweep.experiment.frame_format
    places: list[Place] = []
    matrices = record = None
    for digest, name in sorted(names.items()):
        measured = measure_place(name, digest, len(places), experiment, sweep.stop)
        if measured is None:
            return None
        place, own, sample = measured
        places.append(place)
        matrices = matrices + sample if matrices else sample
        own = own.condensed(np.zeros(len(own.rows)))
        record = Record.pooled([record, own]) if record else own
        progress(len(places) / len(names))
    assert matrices and record
    normalise = str(experiment.normalise)
    channels = record.draws if frame.faded else sum(place.channels for place in places)
    scaled = scalings(places, normalise, frame)
    keys = "name", "ebn0_db", "frames", "frames_silent", "channels"
    facts = {
        place.digest: {key: getattr(place, key) for key in keys} | {"reach_db": scaling.reach_db(place)}
        for place, scaling in zip(places, scaled, strict=True)
    }
    sweep.facts["recordings"] = [facts[digest] | {"cabled": is_cabled(places)} for digest in names]
    matrices = matrices.scaled([(own.noise * frame.bits_per_energy, own.level_at) for own in scaled])
    n_rx, antennas = matrices.h.shape[1], frame.scheme.antennas
    if min(n_rx, antennas) > 1:  # otherwise H has no condition number
        usual = int(np.median([place.channels for place in places]))
        together = {"recording": usual, "local": min(usual, FEW_CHANNELS), "all": channels}
        sweep.facts["room"] = room_of(matrices, channels, together[normalise])
    if sweep.folder and len(matrices.h):
        save_matrices(sweep.folder / CHANNEL_FILE, matrices.h[..., :antennas])
    sweep.take([])
    # At one place of several, an antenna may merely lie in a fade.
    dead = all(has(place.findings, FindingCode.DEAD_ANTENNA) for place in places)
    findings = [
        *(f for place in places for f in place.findings if dead or f.code != FindingCode.DEAD_ANTENNA),
        *silence(record),
        *scaling_findings(places, scaled, normalise, frame),
        *_few_channels(channels),
    ]
    return _Room(places, scaled, findings, channels, n_rx)


def _measure_points(
    sweep: Sweep, cells: Sequence[Cell], room: _Room, progress: Callable[[float], None]
) -> None:
    """A point is taken once all recordings have given their counts."""

    def finish(cell: Cell, point: SweepPoint) -> None:
        findings, channels = [*point.findings, *room.findings], room.channels if point.vectors else None
        point = replace(
            point, findings=findings, independent_channels=channels, asked_db=cell.asked_db, n_rx=room.n_rx
        )
        sweep.take([(cell, point)])

    jobs, reachable, count = [], [], len(room.places)
    for cell in cells:
        ebn0_db = cell.experiment.ebn0
        assert isinstance(ebn0_db, float)
        if noisy := {
            own["name"]: own["reach_db"] for own in sweep.facts["recordings"] if own["reach_db"] < ebn0_db
        }:
            finish(cell, _out_of_reach(ebn0_db, noisy, cell.experiment.detectors))
        else:
            jobs += [
                Job(cell.experiment, *own, ebn0_db) for own in zip(room.places, room.scalings, strict=True)
            ]
            reachable.append(cell)
    gathered: dict[int, dict[int, Counts]] = defaultdict(dict)

    def gather(index: int, counts: Counts) -> None:
        own = gathered[index // count]
        own[index] = counts
        if len(own) == count and not sweep.stop.is_set():
            in_order = [own.pop(key) for key in sorted(own)]
            point = pool(jobs[index].ebn0_db, in_order, [place.name for place in room.places])
            finish(reachable[index // count], point)

    with workers_for([cell.experiment for cell in cells]) as workers:
        run_jobs(jobs, workers, sweep.stop, gather, lambda done: progress(done / len(jobs)))


def _out_of_reach(ebn0_db: float, noisy: dict[str, float], detectors: Sequence[str]) -> SweepPoint:
    """An empty point, as the recordings that are not `noisy` would have other statistics on their own."""
    reaches = ", ".join(f"{name} ({reach_db:.1f} dB)" for name, reach_db in sorted(noisy.items()))
    message = (
        f"Out of reach, and left out of the curve: the recorded noise limits the Eb/N0 of {reaches}. "
        "Record at a higher SNR, or sweep without these recordings."
    )
    figures = {"asked_db": ebn0_db, "reach_db": min(noisy.values())}
    return SweepPoint(
        ebn0_db=None,
        detectors=dict.fromkeys(detectors, ErrorRate(0, 0, None, Clusters().interval())),
        vectors=0,
        complete=True,
        frames_detected=0,
        frames_missed=0,
        findings=[Finding(FindingCode.EBN0_NOT_REACHED, message, figures)],
    )


def _few_channels(channels: int) -> Iterator[Finding]:
    if channels < FEW_CHANNELS:
        met = "one channel" if channels == 1 else f"about {channels} independent channels"
        message = (
            f"The recordings hold only {met}, so the BER does not represent the room. A recording in which "
            f"nothing moves counts as one channel. Record in {FEW_CHANNELS} places or more, a wavelength or "
            "more apart, or move an antenna while recording."
        )
        yield Finding(FindingCode.FEW_CHANNELS, message, {"channels": channels})

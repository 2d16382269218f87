"""A sweep of recordings: measuring the room, and then each point."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drivers.files.channels.stored import save_matrices
from testbed.link.advice import FEW_CHANNELS, silence
from testbed.link.decoder import make_estimation
from testbed.modem.modem import Modem
from testbed.results.points import SweepPoint
from testbed.scoring.findings import Finding, FindingCode, has
from testbed.scoring.record import Record
from testbed.scoring.statistics import Clusters, ErrorRate
from testbed.sweep.grid import Cell, naming
from testbed.sweep.jobs import run_jobs, workers_for
from testbed.sweep.recorded.files import digests
from testbed.sweep.recorded.job import Counts, Job, pool
from testbed.sweep.recorded.normalising import Scaling, is_cabled, scaling_findings, scalings
from testbed.sweep.recorded.places import Place, measure_place
from testbed.sweep.recorded.room import room_of
from testbed.sweep.state import Sweep
from testbed.sweep.store import CHANNEL_FILE


class _Room(NamedTuple):
    """The recordings in the order of their digests, so that the order of their names does not matter."""

    places: list[Place]
    scalings: list[Scaling]
    findings: list[Finding]
    channels: int
    n_rx: int


def from_recordings(sweep: Sweep) -> None:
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
    scaled, keys = (
        scalings(places, normalise, frame),
        ("name", "ebn0_db", "frames", "frames_silent", "channels"),
    )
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
        point = replace(point, findings=findings, independent_channels=channels)
        sweep.take([(cell, replace(point, asked_db=cell.asked_db, n_rx=room.n_rx))])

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

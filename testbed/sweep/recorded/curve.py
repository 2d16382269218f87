"""The steps of a sweep of recordings: measuring the room, and then each point."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from testbed.link.advice import FEW_CHANNELS, silence
from testbed.results.points import SweepPoint
from testbed.scoring.findings import Finding, FindingCode, has
from testbed.scoring.record import Record
from testbed.scoring.statistics import Clusters, ErrorRate
from testbed.settings.experiment import Experiment
from testbed.sweep.grid import Cell
from testbed.sweep.jobs import run_jobs, workers_for
from testbed.sweep.recorded.files import digests
from testbed.sweep.recorded.job import Counts, Job, pool
from testbed.sweep.recorded.normalising import Scaling, is_cabled, scaling_findings, scalings
from testbed.sweep.recorded.places import Place, measure_place
from testbed.sweep.recorded.room import room_of
from testbed.sweep.store import CHANNEL_FILE


class RecordedCurve:
    """`experiment` is as `as_recorded` gives it. `content` is a digest of the recordings' content.

    The recordings are taken in the order of their digests, so the order in which they are named does not
    matter.
    """

    def __init__(self, experiment: Experiment, stop: Event) -> None:
        self._experiment, self._stop = experiment, stop
        self._digests, self.content = digests(experiment)
        self._places: list[Place] = []
        self._scalings: list[Scaling] = []
        self._findings: list[Finding] = []
        self._channels, self.n_rx = 0, 2
        self.room: dict[str, Any] | None = None
        #: `SweepResult.recordings`.
        self.recordings: list[dict[str, Any]] = []

    def measure_room(self, folder: Path | None, progress: Callable[[float], None]) -> bool:
        """Before any point, measure the recordings and save their matrices in `folder`. False if stopped."""
        names, frame = self._experiment.recording or (), self._experiment.frame_format
        matrices = record = None
        for digest, name in sorted(zip(self._digests, names, strict=True)):
            measured = measure_place(name, digest, len(self._places), self._experiment, self._stop)
            if measured is None:
                return False
            place, own, sample = measured
            self._places.append(place)
            matrices = matrices + sample if matrices else sample
            own = own.condensed(np.zeros(len(own.rows)))
            record = Record.pooled([record, own]) if record else own
            progress(len(self._places) / len(names))
        assert matrices and record
        places, normalise = self._places, str(self._experiment.normalise)
        self._channels = record.draws if frame.faded else sum(place.channels for place in places)
        self._scalings = scalings(places, normalise, frame)
        # At one place of several, an antenna may merely lie in a fade.
        dead = all(has(place.findings, FindingCode.DEAD_ANTENNA) for place in places)
        self._findings = [
            *(f for place in places for f in place.findings if dead or f.code != FindingCode.DEAD_ANTENNA),
            *silence(record),
            *scaling_findings(places, self._scalings, normalise, frame),
            *_few_channels(self._channels),
        ]
        cabled, keys = is_cabled(places), ("name", "ebn0_db", "frames", "frames_silent", "channels")
        for place, scaling in sorted(
            zip(places, self._scalings, strict=True), key=lambda own: names.index(own[0].name)
        ):
            facts = {key: getattr(place, key) for key in keys}
            self.recordings.append(facts | {"reach_db": scaling.reach_db(place), "cabled": cabled})
        matrices = matrices.scaled(
            [(own.noise * frame.bits_per_energy, own.level_at) for own in self._scalings]
        )
        self.n_rx, antennas = matrices.h.shape[1], frame.scheme.antennas
        if min(self.n_rx, antennas) > 1:  # otherwise H has no condition number
            usual = int(np.median([place.channels for place in places]))
            together = {"recording": usual, "local": min(usual, FEW_CHANNELS), "all": self._channels}
            self.room = room_of(matrices, self._channels, together[normalise])
        if folder and len(matrices.h):
            replace(matrices, h=matrices.h[..., :antennas]).save(folder / CHANNEL_FILE)
        return True

    def measure(
        self,
        cells: Mapping[int, Cell],
        take: Callable[[int, SweepPoint], None],
        progress: Callable[[float], None],
    ) -> None:
        """`take` gets each cell's key and its point, once all recordings have given their counts."""
        jobs, owners = [], []

        def finish(key: int, point: SweepPoint) -> None:
            findings = [*point.findings, *self._findings]
            channels = self._channels if point.vectors else None
            facts = {"asked_db": cells[key].asked_db, "n_rx": self.n_rx, "independent_channels": channels}
            take(key, replace(point, findings=findings, **facts))  # type: ignore[arg-type]

        for key, cell in cells.items():
            ebn0_db = cell.experiment.ebn0
            assert isinstance(ebn0_db, float)
            if empty := self._out_of_reach(ebn0_db):
                finish(key, empty)
                continue
            jobs += [
                Job(cell.experiment, *own, ebn0_db) for own in zip(self._places, self._scalings, strict=True)
            ]
            owners += [key] * len(self._places)
        gathered: dict[int, dict[int, Counts]] = defaultdict(dict)

        def gather(index: int, counts: Counts) -> None:
            if self._stop.is_set():
                return
            key = owners[index]
            gathered[key][index] = counts
            if len(gathered[key]) == len(self._places):
                in_order = [own for _, own in sorted(gathered.pop(key).items())]
                finish(key, pool(jobs[index].ebn0_db, in_order, [place.name for place in self._places]))

        with workers_for([cell.experiment for cell in cells.values()]) as workers:
            run_jobs(jobs, workers, self._stop, gather, lambda done: progress(done / len(jobs)))

    def _out_of_reach(self, ebn0_db: float) -> SweepPoint | None:
        """An empty point, if any recording is too noisy. The others alone would have different statistics."""
        noisy = {own["name"]: own["reach_db"] for own in self.recordings if own["reach_db"] < ebn0_db}
        if not noisy:
            return None
        reaches = ", ".join(f"{name} ({reach_db:.1f} dB)" for name, reach_db in sorted(noisy.items()))
        message = (
            f"Out of reach, and left out of the curve: the recorded noise limits the Eb/N0 of {reaches}. "
            "Record at a higher SNR, or sweep without these recordings."
        )
        figures = {"asked_db": ebn0_db, "reach_db": min(noisy.values())}
        return SweepPoint(
            ebn0_db=None,
            detectors=dict.fromkeys(self._experiment.detectors, ErrorRate(0, 0, None, Clusters().interval())),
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

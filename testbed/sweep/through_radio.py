"""The points of a sweep through the whole link, and their symbol-level reference curve."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from threading import Event
from typing import Any, NamedTuple

from drivers.errors import InputError
from drivers.models.channels import Fading
from testbed.bench.bench import Bench
from testbed.bench.cancel import Cancel
from testbed.bench.gains import requested
from testbed.bench.simulation import make_scene
from testbed.link.choosing import choose, for_one_path
from testbed.link.decoder import Observation, make_estimation
from testbed.link.loop import PATIENCE, Watcher, follow
from testbed.link.sources.live import LiveSource, check_link, loop_frames
from testbed.link.totals import Totals
from testbed.modem.modem import Modem
from testbed.results.link import Failure
from testbed.results.points import SweepPoint
from testbed.scoring.clusters import room_clusters
from testbed.scoring.findings import Finding, FindingCode
from testbed.scoring.rates import groups_of
from testbed.scoring.statistics import shortfall
from testbed.settings.experiment import Experiment
from testbed.sweep import engines
from testbed.sweep.chunks import Trials
from testbed.sweep.grid import Cell
from testbed.sweep.shipping import self_contained
from testbed.sweep.symbol_level import Tally, fill

#: Each level has its own range of frame numbers, and so its own injected fading. All curves share them.
_FRAMES_APART = 2**22
#: An interval from fewer frames is too unreliable to be a stopping criterion.
_FEWEST_FRAMES = 500
#: The reference curve's relative precision and most vectors. Both trade its accuracy against run time.
_REFERENCE_PRECISION, _REFERENCE_CAP = 0.02, 2**21
#: The spacing of the reference's points. They extend at least one step beyond the measured range.
_REFERENCE_STEP_DB = 2


def measured_choices(cell: Cell, bench: Bench, stop: Event, simulated: bool) -> dict[str, Any]:
    """Run `choose` at the highest level, where echoes matter most. A board's gain rises to it in steps."""
    link = cell.experiment
    if isinstance(link.tx_gain, float) and not simulated:
        link = link.replace(tx_gain="auto", tx_ceiling=link.tx_gain)
    return choose(link, bench, stop)


def check_point(link: Experiment, bench: Bench, simulated: bool) -> None:
    """Check a point's settings before the sweep starts. A board is opened, but does not transmit."""
    link = link.replace(record=None, **for_one_path(link, bench))
    check_link(link)
    modem = Modem(link.frame_format)
    loop_frames(link, modem)
    make_estimation(link, modem)
    if simulated:
        make_scene(link, modem)
    else:
        bench.radio.limits().check(requested(link), "frequency_hz", "sample_rate_hz", "tx_gain_db")


def check_band(link: Experiment) -> None:
    """Keep a mistyped range from tuning a real transmitter out of the band."""
    low, high = link.band
    if not low <= link.carrier_hz - link.sample_rate / 2 <= link.carrier_hz + link.sample_rate / 2 <= high:
        raise InputError(
            f"The signal would reach beyond the band, {low / 1e6:g} to {high / 1e6:g} MHz. Change the "
            "values, or name the `band` in which you may transmit."
        )


class Measured(NamedTuple):
    point: SweepPoint
    #: Why the radio failed, if it did.
    failure: str | None


@dataclass(frozen=True)
class LinkJob:
    """One point. Without a `bench`, it opens a simulated radio of its own."""

    link: Experiment
    step: int
    asked_db: float | None
    bench: Bench | None = None
    watch: Watcher | None = None

    def portable(self) -> "LinkJob":
        return LinkJob(self_contained(self.link), self.step, self.asked_db)

    def run(self, stop: Event, progress: Callable[[float], None]) -> Measured:
        with nullcontext(self.bench) if self.bench else Bench() as bench:
            link, cancel = self.link.replace(record=None, **for_one_path(self.link, bench)), Cancel(stop)
            return self._measure(
                LiveSource(link, bench, cancel, self.step * _FRAMES_APART), stop, cancel, progress
            )

    def _measure(
        self, source: LiveSource, stop: Event, cancel: Event, progress: Callable[[float], None]
    ) -> Measured:
        link = self.link
        fixed = link.frames or link.vectors or link.seconds
        cap = link.frames or math.ceil((link.vectors or link.max_vectors) / source.modem.n_vectors)
        source.frames = cap = min(cap, _FRAMES_APART - source.loop_frames)
        due, factor = 0.0, math.inf

        def enough(totals: Totals, observation: Observation) -> bool:
            nonlocal due, factor
            frames = totals.detected + totals.missed
            if self.watch:
                self.watch(totals, observation)
            if not fixed and frames >= due:
                factor = max(shortfall(rate, link.precision) for rate in totals.rates().values())
                # The factor falls about as 1 / frames, so it cannot reach 1 before its eighth root has
                # passed.
                due = frames * min(factor, 4) ** (1 / 8)
            progress(min(max(frames / cap, 1 / max(factor, 1)), 1))
            if totals.snapshots >= PATIENCE:
                return factor <= 1 or not totals.detected
            return factor <= 1 and frames >= _FEWEST_FRAMES

        totals = follow(source, cancel, enough)
        result = totals.result()
        findings, failure = list(result.findings), None
        if result.error_code is Failure.NO_FRAME:
            findings.append(Finding(FindingCode.NO_FRAME, str(result.error)))
        elif not stop.is_set():
            failure = result.error
        point = SweepPoint(
            ebn0_db=result.ebn0_db,
            detectors=result.detectors,
            vectors=result.frames_detected * source.modem.n_vectors,
            complete=not (failure or stop.is_set()),
            asked_db=self.asked_db,
            tx_gain_db=result.tx_gain_db,
            rx_gain_db=result.rx_gain_db,
            frames_detected=result.frames_detected,
            frames_missed=result.frames_missed,
            findings=findings,
            groups=groups_of(totals.record, room_clusters(totals.record)),
            nmse_db=result.nmse_db,
            independent_channels=result.independent_channels,
            n_rx=result.n_rx,
        )
        return Measured(point, failure)


def reference(
    experiment: Experiment,
    span_db: Sequence[float],
    n_rx: int,
    stop: Event,
    most_vectors: int = _REFERENCE_CAP,
) -> tuple[SweepPoint, ...]:
    """Injected fading at symbol level. Further real receivers on cables add gain, but no diversity."""
    rows = experiment.frame_format.rows
    gain_db = 10 * math.log10(n_rx / rows)
    trials = Trials(
        experiment.modulation,
        experiment.named_detectors,
        Fading(rows, 2),
        rows,
        seed=experiment.seed,
        importance=experiment.sampling == "importance" and not experiment.code,
        code=experiment.code,
        held=True,
        scheme_name=experiment.scheme,
        scale=experiment.scale or "noise",  # as on the link
    )
    step = _REFERENCE_STEP_DB
    grid = range(step * math.floor(min(span_db) / step) - step, math.ceil(max(span_db)) + step + 1, step)
    tallies = [Tally.fresh(trials, db + gain_db, most_vectors, _REFERENCE_PRECISION) for db in grid]
    with engines.local(experiment.workers) as engine:
        fill(tallies, engine, stop, lambda share: None)
    return tuple(
        replace(
            tally.point(), ebn0_db=float(db), snr_db=db + experiment.snr_over_ebn0_db, sums={}, groups=None
        )
        for db, tally in zip(grid, tallies, strict=True)
    )

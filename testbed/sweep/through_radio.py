"""The points of a sweep through the whole link, and their symbol-level reference curve."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from threading import Event
from typing import Any, cast

from drivers.errors import InputError
from drivers.guarded import GuardedRadio
from drivers.models.channels import Fading
from drivers.radio import Origin, RadioError, is_device_address
from testbed import plugins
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
from testbed.scoring.findings import Finding, FindingCode, has
from testbed.scoring.rates import groups_of, room_clusters
from testbed.scoring.statistics import shortfall
from testbed.settings.experiment import Experiment
from testbed.sweep.chunks import Trials
from testbed.sweep.engines import engine_for, run_jobs, workers_for
from testbed.sweep.grid import Key, by_curve, key_of, naming
from testbed.sweep.own_code import code_digest, self_contained
from testbed.sweep.state import Sweep
from testbed.sweep.symbol_level import Tally, fill

#: Each level has its own range of frame numbers, and so its own injected fading. All curves share them.
_FRAMES_APART = 2**22


def through_a_radio(sweep: Sweep, bench: Bench, watch: Watcher | None) -> None:
    """With `watch` or a board, all points run in this process on this bench."""
    experiment, stop = sweep.experiment, sweep.stop
    in_band = experiment.band[0] <= experiment.carrier_hz <= experiment.band[1]
    widens = "frequency" in experiment.axes or ("sample_rate" in experiment.axes and in_band)
    for cell in sweep.cells:
        with naming(cell.curve):
            if widens and not experiment.simulated:
                _check_band(cell.experiment)
            _check_point(cell.experiment, bench)
    model = bench.radio.sender.model if experiment.origin is Origin.DEVICE else ""
    sweep.open(model + _driver_digest(experiment.uris[0], bench) if model else "", model)
    sweep.facts["device"] = model or None
    cells, choices = sweep.pending, _choices(sweep, bench)
    own_bench = bench if watch or not experiment.simulated else None
    jobs = [
        _LinkJob(
            cell.experiment.replace(**choices[key_of(cell.curve)]), cell.step, cell.asked_db, own_bench, watch
        )
        for cell in cells
    ]

    def take(index: int, measured: tuple[SweepPoint, str | None]) -> None:
        cell, (point, failure) = cells[index], measured
        if point.vectors or point.frames_missed or not stop.is_set():  # otherwise it never ran
            sweep.take([(cell, replace(point, choices=choices[key_of(cell.curve)]))])
        if failure:
            raise RadioError(failure)

    before = len(sweep.cells) - len(cells)
    with workers_for([] if own_bench else [job.link for job in jobs]) as workers:
        run_jobs(jobs, workers, stop, take, lambda done: sweep.progress((before + done) / len(sweep.cells)))
    if stop.is_set():
        return
    bench.mute()
    if all(point.ebn0_db is None for point in sweep.points.values()):
        sweep.take([(cell, replace(sweep.points[cell.key], complete=False)) for cell in sweep.cells])
        raise RadioError(sweep.points[sweep.cells[-1].key].warnings[-1])
    sweep.facts["reference"] = sweep.facts["reference"] or _reference_curves(sweep)
    sweep.complete = not stop.is_set()


def _driver_digest(address: str, bench: Bench) -> str:
    """Of a user's radio's code, but not of its state, which changes as it runs."""
    if is_device_address(address):
        return code_digest(type(cast(GuardedRadio, bench.radio).driver))
    return code_digest(plugins.load("radio", address))


def _choices(sweep: Sweep, bench: Bench) -> dict[Key, dict[str, Any]]:
    """The values of each curve's automatic settings. A curve that is resumed keeps its own.

    They are measured at the curve's highest level, where echoes matter most. A board's gain rises to it in
    steps. All curves share one automatic frequency, so that they meet the same interference.
    """
    measured = [point for point in sweep.points.values() if point.complete]
    frequency = next((point.choices["frequency"] for point in measured if "frequency" in point.choices), None)
    choices = {}
    for curve in sorted(by_curve(sweep.cells), key=lambda curve: repr(sorted(curve[0].curve.items()))):
        link, key = curve[-1].experiment, key_of(curve[0].curve)
        stored = [point.choices for point in measured if key <= key_of(point.varied)]
        if isinstance(link.tx_gain, float) and not link.simulated:
            link = link.replace(tx_gain="auto", tx_ceiling=link.tx_gain)
        shared = {"frequency": frequency} if frequency and link.frequency == "auto" else {}
        if stored:  # an earlier release stored the same choices for all curves
            automatic = [name for name in stored[0] if getattr(link, name) == "auto"]
            choices[key] = {name: stored[0][name] for name in automatic} | for_one_path(link, bench)
        else:
            with Bench() if link.simulated else nullcontext(bench) as own:
                choices[key] = shared | choose(link.replace(**shared), own, sweep.stop)
        frequency = frequency or choices[key].get("frequency")
    return choices


def _reference_curves(sweep: Sweep) -> tuple[SweepPoint, ...]:
    """A symbol-level curve for each curve with injected fading, unless the bench is uneven."""
    if sweep.experiment.vary and not any(cell.step for cell in sweep.cells):
        return ()
    found: list[SweepPoint] = []
    for curve in by_curve(sweep.cells):
        points = [sweep.points[cell.key] for cell in curve]
        link = curve[0].experiment.replace(**points[0].choices)
        span_db = [point.ebn0_db for point in points if point.ebn0_db is not None]
        uneven = any(has(point.findings, FindingCode.UNEVEN_BENCH) for point in points)
        if link.fading == "rayleigh" and span_db and not uneven:
            ideal = reference(link, span_db, points[-1].n_rx or 2, sweep.stop)
            found += [replace(point, varied=curve[0].curve | {"ebn0": point.ebn0_db}) for point in ideal]
    return () if sweep.stop.is_set() else tuple(found)


def _check_point(link: Experiment, bench: Bench) -> None:
    """Check a point's settings before the sweep starts. A board is opened, but does not transmit."""
    link = link.replace(**for_one_path(link, bench))
    check_link(link)
    modem = Modem(link.frame_format)
    loop_frames(link, modem)
    make_estimation(link, modem)
    if link.simulated:
        make_scene(link, modem)
    else:
        bench.radio.limits().check(requested(link), "frequency_hz", "sample_rate_hz", "tx_gain_db")


def _check_band(link: Experiment) -> None:
    """Keep a mistyped range from tuning a real transmitter out of the band."""
    low, high = link.band
    if not low <= link.carrier_hz - link.sample_rate / 2 <= link.carrier_hz + link.sample_rate / 2 <= high:
        raise InputError(
            f"The signal would reach beyond the band, {low / 1e6:g} to {high / 1e6:g} MHz. Change the "
            "values, or name the `band` in which you may transmit."
        )


@dataclass(frozen=True)
class _LinkJob:
    """One point. Without a `bench`, it opens a simulated radio of its own."""

    link: Experiment
    step: int
    asked_db: float | None
    bench: Bench | None = None
    watch: Watcher | None = None

    def portable(self) -> "_LinkJob":
        return _LinkJob(self_contained(self.link), self.step, self.asked_db)

    def run(self, stop: Event, progress: Callable[[float], None]) -> tuple[SweepPoint, str | None]:
        """The point, and why the radio failed, if it did."""
        with nullcontext(self.bench) if self.bench else Bench() as bench:
            return self._measure(bench, stop, progress)

    def _measure(
        self, bench: Bench, stop: Event, progress: Callable[[float], None]
    ) -> tuple[SweepPoint, str | None]:
        link, cancel = self.link, Cancel(stop)
        source = LiveSource(link, bench, cancel, self.step * _FRAMES_APART)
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
            # An interval from fewer frames is too unreliable to be a stopping criterion.
            return factor <= 1 and frames >= 500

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
        return point, failure


def reference(
    experiment: Experiment,
    span_db: Sequence[float],
    n_rx: int,
    stop: Event,
    most_vectors: int = 2**21,
) -> tuple[SweepPoint, ...]:
    """Injected fading at symbol level. Further real receivers on cables add gain, but no diversity.

    Each point runs to a precision of 2%, or to `most_vectors`. Both limits trade accuracy against run time.
    """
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
        iterations=experiment.iterations,
    )
    step = 2  # dB. The points extend at least one step beyond the measured range.
    grid = range(step * math.floor(min(span_db) / step) - step, math.ceil(max(span_db)) + step + 1, step)
    tallies = [Tally.fresh(trials, db + gain_db, most_vectors, precision=0.02) for db in grid]
    with engine_for([Experiment(workers=experiment.workers)]) as engine:
        fill(tallies, engine, stop, lambda share: None)
    return tuple(
        replace(
            tally.point(), ebn0_db=float(db), snr_db=db + experiment.snr_over_ebn0_db, sums={}, groups=None
        )
        for db, tally in zip(grid, tallies, strict=True)
    )

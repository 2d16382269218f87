"""A sweep from start to end: resuming, measuring, checkpoints and files."""

import itertools
import logging
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from threading import Event, Lock
from typing import Any

from drivers.origin import Origin
from drivers.radio import Radio, RadioError
from testbed.bench.bench import Bench
from testbed.bench.cancel import offer
from testbed.bench.channel_file import sweep_file_report
from testbed.link.choosing import for_one_path
from testbed.link.decoder import baseline_of, check_own_code, make_estimation
from testbed.link.loop import Watcher
from testbed.modem.modem import Modem
from testbed.results.points import SweepPoint
from testbed.results.sweep import SweepResult
from testbed.results.version import __version__, versions_with
from testbed.scoring.findings import FindingCode, has
from testbed.settings.declarations import not_applying_to
from testbed.settings.experiment import Experiment, experiment_of, note_ignored, require_both_ends
from testbed.settings.setting import Route
from testbed.sweep import engines, presentation, store, through_radio
from testbed.sweep.grid import RECORDINGS, Cell, check_all, grid_of
from testbed.sweep.jobs import Workers, run_jobs, workers_for
from testbed.sweep.reading import summarise, with_versus
from testbed.sweep.recorded.curve import RecordedCurve
from testbed.sweep.recorded.files import as_recorded
from testbed.sweep.symbol_level import fill, tallies_for

log = logging.getLogger(__name__)
#: The interval between checkpoints. The pause is at least ten times the duration of the last write.
_CHECKPOINT_S, _CHECKPOINT_PAUSES = 1.0, 10
_MEASURED_CHOICES = ("frequency", "waveform")


class Sweep:
    """The state of one sweep. `result()` is valid at any moment."""

    def __init__(self, experiment: Experiment, stop: Event, progress: Callable[[float], None]) -> None:
        require_both_ends(experiment, "A sweep", "With two stations, record, and sweep the recordings.")
        check_own_code(experiment)
        self._experiment, self._stop, self._progress = experiment, stop, progress
        self._file = sweep_file_report(experiment)
        self._folder = Path(experiment.out) if experiment.out else None
        self._version, self._digest, self._due = __version__, "", 0.0
        self._cells: list[Cell] = []
        #: The measured points, by their index in `_cells`.
        self._points: dict[int, SweepPoint] = {}
        self._reference: tuple[SweepPoint, ...] = ()
        self._choices: dict[str, Any] = {}
        self._recordings: list[dict[str, Any]] = []
        self._room: dict[str, Any] | None = None
        self._device: str | None = None
        self._complete = False
        #: A sweep that is abandoned is finished from another thread.
        self._writing = Lock()

    def result(self, error: str | None = None) -> SweepResult:
        experiment, baseline = self._experiment, baseline_of(self._experiment)
        points = [with_versus(point, baseline) for _, point in sorted(self._points.items())]
        return SweepResult(
            points=tuple(points),
            reference=self._reference,
            n_rx=(points[-1].n_rx if points else experiment.virtual_rx or experiment.n_rx) or 2,
            target_ber=experiment.target_ber,
            summary=summarise(
                points, self._reference, experiment.named_detectors, baseline, experiment.target_ber
            ),
            complete=self._complete,
            error=error,
            settings=experiment.replace(**self._choices).to_dict(),
            choices=self._choices,
            channel_file=self._file.account,
            recordings=self._recordings,
            room=self._room,
            device=self._device,
            fingerprint=self._digest,
            version=self._version,
        )

    def at_symbol_level(self) -> None:
        experiment = self._experiment
        self._cells = cells = grid_of(experiment, Route.SYMBOLS)
        note_ignored(experiment, not_applying_to(Route.SYMBOLS), "in a sweep without `radio`")
        tallies = tallies_for(cells)
        self._file.tell()
        self._resume()
        for index, point in self._points.items():
            tallies[index].resume(point)

        def collect() -> None:
            for index, tally in enumerate(tallies):
                self._points[index] = cells[index].labelled(tally.point())

        def watch(share: float) -> None:
            self._progress(share)
            self._checkpoint(collect)

        self._due = time.monotonic() + _CHECKPOINT_S
        address = experiment.scheduler
        with engines.cluster(address) if address else engines.local(experiment.workers) as engine:
            try:
                fill(tallies, engine, self._stop, watch)
            finally:
                collect()
        self._complete = all(point.complete for point in self._points.values())

    def through(self, bench: Bench, watch: Watcher | None = None) -> None:
        """Sweep through a radio. With `watch` or a board, all points run in this process on this bench."""
        simulated = self._experiment.simulated
        ignored = ["record", "history", "recording", "normalise", *([] if simulated else ["scheduler"])]
        note_ignored(self._experiment, ignored, "in a sweep through this radio")
        experiment = self._experiment = self._experiment.replace(recording=None, history=None, normalise=None)
        self._cells = cells = grid_of(experiment, Route.SIMULATION if simulated else Route.BOARD)
        if not simulated and ("frequency" in experiment.axes or "sample_rate" in experiment.axes):
            in_band = experiment.band[0] <= experiment.carrier_hz <= experiment.band[1]
            if in_band or "frequency" in experiment.axes:
                check_all(cells, through_radio.check_band)
        check_all(cells, lambda link: through_radio.check_point(link, bench, simulated))
        if experiment.origin is Origin.DEVICE:
            self._device = bench.radio.sender.model
        self._resume(self._device or "")
        self._points = {index: point for index, point in self._points.items() if point.complete}
        if not self._points:
            found = through_radio.measured_choices(cells[-1], bench, self._stop, simulated)
            # Which antennas are time-multiplexed is settled for each point, where the points differ.
            self._choices = {k: v for k, v in found.items() if not experiment.vary or k in _MEASURED_CHOICES}
        self._measure_links(bench if watch or not simulated else None, watch)
        if self._stop.is_set():
            return
        bench.mute()
        if all(point.ebn0_db is None for point in self._points.values()):
            self._points = {index: replace(point, complete=False) for index, point in self._points.items()}
            raise RadioError(self._points[len(cells) - 1].warnings[-1])
        self._reference = self._reference or self._reference_curves(bench)
        self._complete = not self._stop.is_set()

    def _measure_links(self, bench: Bench | None, watch: Watcher | None) -> None:
        pending = [index for index in range(len(self._cells)) if index not in self._points]
        cells, before = [self._cells[index] for index in pending], len(self._points)
        jobs = [
            through_radio.LinkJob(
                cell.experiment.replace(**self._chosen_for(cell)), cell.step, cell.asked_db, bench, watch
            )
            for cell in cells
        ]

        def take(index: int, measured: through_radio.Measured) -> None:
            point = measured.point
            if point.vectors or point.frames_missed or not self._stop.is_set():  # otherwise it never ran
                self._take(pending[index], point)
            if measured.failure:
                raise RadioError(measured.failure)

        in_this_process = bench or not jobs
        with (
            nullcontext(Workers()) if in_this_process else workers_for([job.link for job in jobs]) as workers
        ):
            run_jobs(
                jobs,
                workers,
                self._stop,
                take,
                lambda done: self._progress((before + done) / len(self._cells)),
            )

    def _chosen_for(self, cell: Cell) -> dict[str, Any]:
        """The automatic choices for this cell. A value from `vary` takes precedence, unless it is auto."""
        return {k: v for k, v in self._choices.items() if cell.varied.get(k, "auto") == "auto"}

    def _reference_curves(self, bench: Bench) -> tuple[SweepPoint, ...]:
        """A symbol-level curve for each curve with injected fading, unless the bench is uneven."""
        if self._experiment.vary and not any(cell.step for cell in self._cells):
            return ()
        found: list[SweepPoint] = []
        for curve, own in itertools.groupby(sorted(self._points), key=lambda index: self._cells[index].curve):
            indices = list(own)
            link, points = self._cells[indices[0]].experiment, [self._points[index] for index in indices]
            span_db = [point.ebn0_db for point in points if point.ebn0_db is not None]
            uneven = any(has(point.findings, FindingCode.UNEVEN_BENCH) for point in points)
            if link.fading == "rayleigh" and span_db and not uneven:
                link = link.replace(**for_one_path(link, bench))
                ideal = through_radio.reference(link, span_db, points[-1].n_rx or 2, self._stop)
                found += [replace(point, varied=curve | {"ebn0": point.ebn0_db}) for point in ideal]
        return () if self._stop.is_set() else tuple(found)

    def from_recordings(self) -> None:
        self._cells = cells = grid_of(self._experiment, RECORDINGS)
        check_all(cells, lambda point: make_estimation(point, Modem(point.frame_format)))
        curve = RecordedCurve(self._experiment.replace(vary=None), self._stop)
        self._resume(curve.content)
        pending = {index: cell for index, cell in enumerate(cells) if index not in self._points}
        room_share = 1 / (1 + len(pending))  # measuring the room is one more pass
        if pending and curve.measure_room(self._folder, lambda share: self._progress(room_share * share)):
            self._recordings, self._room = curve.recordings, curve.room
            self._checkpoint()
            curve.measure(
                pending, self._take, lambda share: self._progress(room_share + (1 - room_share) * share)
            )
        self._complete = len(self._points) == len(cells)

    def finish(self, error: str | None) -> SweepResult:
        result = self.result(error)
        if self._folder and self._points:
            try:
                with self._writing:
                    store.checkpoint(self._folder, result)
                    presentation.export(self._folder, result)
            except OSError as failure:
                return self.result(_cannot_write(failure))
        return result

    def _take(self, index: int, point: SweepPoint) -> None:
        self._points[index] = self._cells[index].labelled(point)
        self._checkpoint()

    def _resume(self, source: str = "") -> None:
        self._digest = store.fingerprint(self._experiment, source, (cell.experiment for cell in self._cells))
        if self._folder and (stored := store.earlier_result(self._folder, self._experiment, self._digest)):
            places = {tuple(cell.varied.values()): index for index, cell in enumerate(self._cells)}
            self._points = {places[tuple(point.varied.values())]: point for point in stored.points}
            self._reference, self._choices = stored.reference, stored.choices
            self._recordings, self._room = stored.recordings, stored.room
            self._version = stored.version if stored.complete else versions_with(stored.version)
            state = "is already complete; `overwrite=True` runs it again" if stored.complete else "is resumed"
            log.warning("The sweep in %s %s.", self._folder, state)

    def _checkpoint(self, collect: Callable[[], None] | None = None) -> None:
        """Write the results if a checkpoint is due: after each point, or every second with `collect`."""
        began = time.monotonic()
        if self._folder and began >= self._due:
            if collect:
                collect()
            with self._writing:
                store.checkpoint(self._folder, self.result())
            pause = _CHECKPOINT_PAUSES * (time.monotonic() - began)
            self._due = time.monotonic() + (max(pause, _CHECKPOINT_S) if collect else pause)


def _cannot_write(error: OSError) -> str:
    return (
        f"Cannot write {error.filename}: {error.strerror}. Free some space, and resume without `overwrite`."
    )


def run_sweep(
    experiment: Experiment | None = None,
    *,
    on_progress: Callable[[float], None] | None = None,
    stop: Event | None = None,
    device: Radio | None = None,
    **settings: Any,
) -> SweepResult:
    """BER against any settings: at symbol level, through a `radio`, or from a `recording`.

    Bad settings raise InputError. A failing radio, cluster or disk is in the result's `error`, beside the
    points so far.

    Args:
        experiment: The settings, with the steps in `ebn0`, `snr`, `tx_gain` or `vary`. With `out`, the
            results are written to that folder, and an unfinished sweep there is resumed.
        on_progress: Called with the share that is done, from 0 to 1.
        stop: Set it from another thread to end the sweep early.
        device: A `drivers.Radio` of your own, used instead of `radio` and closed at the end.
        **settings: Override those of `experiment`.

    >>> result = run_sweep(modulation="qpsk", detectors="zf", ebn0="10:20:10", vectors=100_000)
    >>> [round(point.detectors["zf"].ber, 3) for point in result.points]
    [0.023, 0.002]
    """
    with Bench(device, stop) as bench:
        experiment = experiment_of(experiment, settings, device)
        if device is None:
            experiment = as_recorded(experiment)
        sweep, error = Sweep(experiment, stop or Event(), on_progress or (lambda share: None)), None
        offer(stop, lambda: sweep.finish(error))
        try:
            if device is None and experiment.recording:
                sweep.from_recordings()
            elif experiment.radio:
                sweep.through(bench)
            else:
                sweep.at_symbol_level()
        except (RadioError, engines.ClusterError) as failure:
            error = str(failure)
        except OSError as failure:
            error = _cannot_write(failure)
    return sweep.finish(error)

"""The points of a sweep so far, for every kind of sweep: resuming, checkpoints and the result."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from threading import Event, Lock
from typing import Any

from drivers.files.storage import write_json
from testbed.bench.channel_file import sweep_file_report
from testbed.results.points import SweepPoint
from testbed.results.reading import judged
from testbed.results.sweep import SweepResult
from testbed.results.version import __version__, versions_with
from testbed.scoring.findings import FindingCode
from testbed.settings.applying import ignored_findings, overruled, without
from testbed.settings.baseline import check_baseline
from testbed.settings.declarations.setting import Route
from testbed.settings.experiment import Experiment
from testbed.sweep import store
from testbed.sweep.grid import Cell, Key, grid_of, key_of

log = logging.getLogger(__name__)
#: The fields of `SweepResult` that a kind of sweep may add.
_FACTS = ("reference", "recordings", "room", "device")


class Sweep(ExitStack):
    """A kind of sweep checks the `cells`, calls `open`, and then calls `take` with its points.

    Attributes:
        experiment: The sweep's settings, without those that no point uses.
        points: The points so far, by their cells' keys.
        facts: Any of `_FACTS`.
        complete: Whether nothing is left to measure.
    """

    def __init__(
        self, given: Experiment, route: Route, stop: Event, progress: Callable[[float], None]
    ) -> None:
        super().__init__()
        self.cells, unused = grid_of(given, route)
        self.given, self.experiment = given, without(given, unused)
        check_baseline(self.experiment, [cell.varied for cell in self.cells])
        self.stop, self.progress = stop, progress
        self.folder = Path(given.out) if given.out else None
        self.points: dict[Key, SweepPoint] = {}
        self.facts: dict[str, Any] = {"reference": ()}
        self.complete = False
        self.findings = ignored_findings(unused | overruled(given))
        self._version, self._fingerprint, self._due = __version__, "", 0.0
        self._writing = Lock()

    def open(self, source: str = "", earlier_source: str | None = None) -> None:
        """Lock the folder until the sweep is closed, and take over any points that it holds.

        `source` identifies what the samples come from. Release 1.2 may have had another `earlier_source`.
        """
        self._fingerprint = store.fingerprint(self.cells, source)
        if not self.folder:
            return
        self.enter_context(store.locked(self.folder))
        earlier = self.given, source if earlier_source is None else earlier_source
        if stored := store.earlier_result(
            self.folder, self.experiment, self.cells, self._fingerprint, earlier
        ):
            found = {key_of(point.varied): point for point in stored.points}
            for cell in self.cells:
                if point := found.get(cell.key):
                    self.points[cell.key] = cell.labelled(
                        replace(point, choices=point.choices or stored.choices)
                    )
            self.facts |= {name: getattr(stored, name) for name in _FACTS}
            self._version = stored.version if stored.complete else versions_with(stored.version)
            state = "is already complete; `overwrite=True` runs it again" if stored.complete else "is resumed"
            log.warning("The sweep in %s %s.", self.folder, state)

    @property
    def pending(self) -> list[Cell]:
        return [
            cell for cell in self.cells if cell.key not in self.points or not self.points[cell.key].complete
        ]

    @property
    def checkpoint_due(self) -> bool:
        return self.folder is not None and time.monotonic() >= self._due

    def take(self, measured: Iterable[tuple[Cell, SweepPoint]]) -> None:
        """Add or replace these points, and write a checkpoint if one is due."""
        began, due = time.monotonic(), self.checkpoint_due
        self.points |= {cell.key: cell.labelled(point) for cell, point in measured}
        if self.folder and due:
            with self._writing:
                write_json(self.folder / "sweep.json", self.result().to_dict())
            # The pause after a checkpoint is ten times the duration of its write.
            self._due = time.monotonic() + 10 * (time.monotonic() - began)

    def result(self, error: str | None = None) -> SweepResult:
        experiment = self.experiment
        points = [
            self._with_findings(self.points[cell.key]) for cell in self.cells if cell.key in self.points
        ]
        choices = _shared_choices(points, experiment)
        return SweepResult(
            **judged(points, self.facts["reference"], experiment),
            **self.facts,
            n_rx=(points[-1].n_rx if points else experiment.virtual_rx or experiment.n_rx) or 2,
            complete=self.complete,
            error=error,
            settings=experiment.replace(**choices).to_dict(),
            choices=choices,
            channel_file=sweep_file_report(experiment).account,
            fingerprint=self._fingerprint,
            version=self._version,
        )

    def finish(self, error: str | None, read: Sequence[Path]) -> SweepResult:
        """Write all files but those that were `read`. After a second signal, another thread calls this."""
        result = self.result(error)
        if self.folder and result.points:
            from testbed.sweep.presentation import export  # Matplotlib takes a while to load

            try:
                with self._writing:
                    write_json(self.folder / "sweep.json", result.to_dict())
                    store.save_settings(self.folder, self.experiment.replace(**result.choices), read)
                    export(self.folder, result)
            except OSError as failure:
                return self.result(cannot_write(failure))
        return result

    def _with_findings(self, point: SweepPoint) -> SweepPoint:
        """The sweep's own findings come first. A resumed point has those of the command that stored it."""
        own = [
            finding
            for finding in point.findings
            if finding.code != FindingCode.IGNORED_SETTING or "detectors" in finding.figures
        ]
        return replace(point, findings=list(dict.fromkeys([*self.findings, *own])))


def _shared_choices(points: list[SweepPoint], experiment: Experiment) -> dict[str, Any]:
    """The automatic choices that hold for every point."""
    first = points[0].choices if points else {}
    return {
        name: value
        for name, value in first.items()
        if name not in experiment.axes and all(point.choices.get(name) == value for point in points)
    }


def cannot_write(error: OSError) -> str:
    return (
        f"Cannot write {error.filename}: {error.strerror}. Free some space, and resume without `overwrite`."
    )

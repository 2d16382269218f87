"""The files that are made from stored sweeps: the CSV and the figures."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from drivers.errors import InputError
from drivers.files.storage import make_folder, refuse_existing
from testbed.results.points import QUANTITIES
from testbed.results.sweep import SweepResult, describe, run_of, summary_rows, sweep_rows
from testbed.results.tables import write_csv
from testbed.settings.axes import LEVELS, VARIABLE
from testbed.settings.captions import values_text
from testbed.sweep.store import figures_of, load_sweep

if TYPE_CHECKING:
    from testbed.results.figures import View

log = logging.getLogger(__name__)
#: A figure's footnote lists up to this many points with missed frames. Beyond that, it gives their total.
_MOST_LISTED = 8
#: A legend has room for this many of the settings in which sweeps differ.
_MOST_DIFFERENCES = 3


def export(folder: Path, result: SweepResult) -> None:
    from testbed.results.figures import column_figure, new_figure, save_figure
    from testbed.results.sweep_figures import draw_runs
    from testbed.sweep.room_figures import export_room

    write_csv(folder / "sweep.csv", sweep_rows(result))
    _write_summary(folder / "summary.csv", result)
    heading = (
        describe(result, addresses=False)
        + _fixed_level(result)
        + ("" if result.complete else " (unfinished)")
    )
    runs, figures = [run_of(result)], figures_of(result.settings)
    y = "uncoded-ber" if "coded" in figures else "ber"
    column = column_figure()
    draw_runs(column, runs, None, y)
    save_figure(column, folder / "sweep-column")
    figure = new_figure()
    draw_runs(figure, runs, None, y, heading, _missed_text(result) if result.of_frames else "")
    save_figure(figure, folder / "sweep")
    for stem, y in figures.items():
        if any(
            QUANTITIES[y].of(point, rate) is not None
            for point in result.points
            for rate in point.detectors.values()
        ):
            figure = new_figure()
            draw_runs(figure, runs, None, y, heading)
            save_figure(figure, folder / stem)
    if result.room:
        export_room(folder, result.room, injected=result.settings["fading"] == "rayleigh")


def _write_summary(path: Path, result: SweepResult) -> None:
    """In a folder of an earlier release, a file of this name is the user's own."""
    if path.exists() and b"gap_to_baseline_low" not in path.read_bytes():
        log.warning("%s was not written by a sweep, and is left as it is. Move it to get the summary.", path)
    elif rows := summary_rows(result):
        write_csv(path, rows)
    else:
        path.unlink(missing_ok=True)


def _fixed_level(result: SweepResult) -> str:
    """The level, for the heading of a figure that has another setting on its x axis."""
    level_varies = any(name in LEVELS for point in result.points for name in point.varied)
    if "vary" not in result.settings or level_varies:
        return ""
    name, key = ("SNR", "snr_db") if "snr" in result.settings else ("Eb/N0", "ebn0_db")
    levels = sorted(level for point in result.points if (level := getattr(point, key)) is not None)
    span = " to ".join(dict.fromkeys(f"{level:.1f}" for level in levels[:1] + levels[-1:]))
    return f", {name} {span} dB" if span else ""


def _missed_text(result: SweepResult) -> str:
    missing = [point for point in result.points if point.frames_missed]
    counts = [
        f"{p.frames_missed} of {(p.frames_missed or 0) + (p.frames_detected or 0)} "
        f"at {values_text(p.varied) or 'the only point'}"
        for p in missing
    ]
    if len(missing) > _MOST_LISTED:
        counts = [f"{sum(p.frames_missed or 0 for p in missing):,} at {len(missing)} points, see sweep.csv"]
    note = f"Frames missed: {'; '.join(counts) or 'none'}"
    if silent := max(point.frames_silent or 0 for point in result.points):
        note += f". Frames in outages: {silent:,}"
    beyond = dict.fromkeys(
        f"{p.asked_db:g}" for p in result.points if result.recordings and p.ebn0_db is None
    )
    if beyond:
        note += f". Out of reach: {', '.join(beyond)} dB"
    return note


def overlay(
    sweeps: Sequence[Path],
    out: Path,
    column: bool,
    overwrite: bool,
    labels: Sequence[str] = (),
    x: str | None = None,
    y: str = "ber",
    view: "View | None" = None,
) -> list[Path]:
    """Draws stored sweeps in one figure, and returns the files written."""
    from testbed.results.figures import View, column_figure, figure_files, new_figure, save_figure
    from testbed.results.sweep_figures import draw_runs

    if labels and len(labels) != len(sweeps):
        raise InputError(
            f"There are {len(labels)} labels for {len(sweeps)} sweeps. Give one for each sweep, in order."
        )
    view, files = view or View(), figure_files(out)
    refuse_existing(files, overwrite)
    results = [load_sweep(path) for path in sweeps]
    shown = view.chosen(list(dict.fromkeys(name for own in results for name in own.settings["detectors"])))
    runs = []
    for run in map(run_of, results, labels or _labels(results, sweeps)):
        detectors = [name for name in run.settings["detectors"] if name in shown]
        runs.append(replace(run, settings={**run.settings, "detectors": detectors}))
    figure = column_figure() if column else new_figure()
    for axes in draw_runs(figure, runs, x, y, view.title):
        view.limit(axes)
    make_folder(out.parent)
    save_figure(figure, out)
    return files


def _labels(results: Sequence[SweepResult], paths: Sequence[Path]) -> list[str]:
    """Legend labels: the settings that differ, or the folders if those settings are ambiguous or too many."""
    settings: list[dict[str, Any]] = [result.settings | {"n_rx": result.n_rx} for result in results]
    differing = [
        name
        for name in VARIABLE
        if name not in LEVELS and any(own.get(name) != settings[0].get(name) for own in settings)
    ]
    mixed = len({result.through_a_radio for result in results}) > 1
    labels = []
    for result, own in zip(results, settings, strict=True):
        values = {name: own.get(name) for name in differing if name not in own.get("vary", ())}
        route = ["link" if result.through_a_radio else "symbol level"] if mixed else []
        labels.append(", ".join(filter(None, [*route, values_text(values)])))
    if len(set(labels)) == len(labels) and len(differing) <= _MOST_DIFFERENCES:
        return labels
    folders = [(path if path.is_dir() else path.parent).resolve() for path in paths]
    names = [folder.name for folder in folders]
    return [f.name if names.count(f.name) == 1 else f"{f.parent.name}/{f.name}" for f in folders]

"""The files that are made from stored sweeps: the CSV and the figures."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from drivers.errors import InputError
from drivers.files.storage import make_folder, refuse_existing
from testbed.results.figures import PrintFigure, View, column_figure, figure_files, new_figure, save_figure
from testbed.results.points import QUANTITIES
from testbed.results.sweep import SweepResult, describe, run_of, summary_rows, sweep_rows
from testbed.results.sweep_figures import draw_runs
from testbed.results.tables import write_csv
from testbed.settings.axes import LEVELS, VARIABLE
from testbed.settings.captions import values_text
from testbed.sweep.store import figures_of, load_sweep

log = logging.getLogger(__name__)


def export(folder: Path, result: SweepResult) -> None:
    """Write a sweep's tables and figures to its folder."""

    def save(figure: Figure, stem: str, y: str, heading: str = "", note: str = "") -> None:
        draw_runs(figure, [run_of(result)], None, y, heading, note)
        save_figure(figure, folder / stem)

    write_csv(folder / "sweep.csv", sweep_rows(result))
    _write_summary(folder / "summary.csv", result)
    heading = (
        describe(result, addresses=False)
        + _fixed_level(result)
        + ("" if result.complete else " (unfinished)")
    )
    figures = figures_of(result.settings)
    y = "uncoded-ber" if "coded" in figures else "ber"
    save(column_figure(), "sweep-column", y)
    save(new_figure(), "sweep", y, heading, _missed_text(result) if result.of_frames else "")
    for stem, y in figures.items():
        if any(
            QUANTITIES[y].of(point, rate) is not None
            for point in result.points
            for rate in point.detectors.values()
        ):
            save(new_figure(), stem, y, heading)
    if result.room:
        _export_room(folder, result.room, injected=result.settings["fading"] == "rayleigh")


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
        f"at {values_text(p.varied, result.settings.get('vary')) or 'the only point'}"
        for p in missing
    ]
    # A footnote has room for this many points. Beyond that, it gives their total.
    if len(missing) > 8:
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


def _export_room(folder: Path, room: Mapping[str, Any], injected: bool) -> None:
    """The figures of a room, each as wide as a paper's column."""
    channels = room["independent_channels"]
    label = f"Measured, {channels:,} channel{'s' if channels > 1 else ''}"
    if injected:
        label += "\nwith injected fading"
    for stem, key, x_label in (
        ("room-condition", "condition_number", "Condition number"),
        ("room-capacity", "capacity_bps_hz", f"Capacity at {room['capacity_snr_db']:g} dB SNR (bit/s/Hz)"),
    ):
        figure = column_figure()
        axes = figure.add_subplot()
        axes.step(room[key], room["probabilities"], color="#0072B2", linewidth=1.4, label=label)
        axes.plot(room["rayleigh"][key], room["probabilities"], "k--", linewidth=1, label="i.i.d. Rayleigh")
        axes.set(xlabel=x_label, ylabel="Cumulative probability", ylim=(0, 1))
        if key == "condition_number":
            axes.set_xscale("log")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.85", linewidth=0.6)
        axes.legend(fontsize=7, loc="best")
        save_figure(figure, folder / stem)
    _export_correlation(folder, room, label.replace("\n", " "))


def _export_correlation(folder: Path, room: Mapping[str, Any], label: str) -> None:
    n_rx = len(room["rx_correlation"])
    figure = PrintFigure(figsize=(3.5, 2.2 if n_rx <= 4 else 3), layout="constrained")
    for axes, end in zip(figure.subplots(1, 2, width_ratios=(n_rx, 2)), ("rx", "tx"), strict=True):
        sizes = np.array(room[f"{end}_correlation"], float)
        axes.imshow(sizes, cmap="Blues", vmin=0, vmax=1)
        for (row, column), size in np.ndenumerate(sizes):
            text = "n/a" if np.isnan(size) else f"{size:.2f}"
            # A dark cell needs white text.
            colour = "white" if size > 0.6 else "black"
            axes.text(column, row, text, color=colour, ha="center", va="center", size=8 if n_rx <= 4 else 6)
        ticks, numbers = range(len(sizes)), range(1, len(sizes) + 1)
        axes.set(xticks=ticks, yticks=ticks, xticklabels=numbers, yticklabels=numbers)
        axes.set_xlabel(f"{end.upper()} antenna", fontsize=9)
    figure.suptitle(f"Magnitude of the correlation\n{label}", fontsize=8)
    save_figure(figure, folder / "room-correlation")


def overlay(
    sweeps: Sequence[Path],
    out: Path,
    column: bool,
    overwrite: bool,
    labels: Sequence[str] = (),
    x: str | None = None,
    y: str = "ber",
    view: View | None = None,
) -> list[Path]:
    """Draws stored sweeps in one figure, and returns the files written."""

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
    # A legend has room for three of the settings in which sweeps differ.
    if len(set(labels)) == len(labels) and len(differing) <= 3:
        return labels
    folders = [(path if path.is_dir() else path.parent).resolve() for path in paths]
    names = [folder.name for folder in folders]
    return [f.name if names.count(f.name) == 1 else f"{f.parent.name}/{f.name}" for f in folders]

"""The commands that measure and draw curves: `sweep`, `plot` and `paper`, with their tables."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import typer
from rich.text import Text

from drivers.errors import InputError
from drivers.files.storage import file_path, make_folder, refuse_existing
from testbed.bench.bench import Bench
from testbed.cli.terminal import (
    Stop,
    Table,
    fail_on,
    finding_text,
    out,
    print_json,
    progress_bar,
    say,
    stop_on_signals,
)
from testbed.link.decoder import check_own_code
from testbed.paper import through_radio
from testbed.paper.claims import COLUMNS, Verdict
from testbed.paper.run import reproduce
from testbed.results.figures import View, figure_files, save_figure
from testbed.results.history_figure import draw_history
from testbed.results.points import Comparison
from testbed.results.sweep import SweepResult, describe, point_cells, readings, varied_names
from testbed.results.tables import ber_text, decibels_text, number_text, versus_text
from testbed.scoring.statistics import ErrorRate
from testbed.settings.axes import LEVELS
from testbed.settings.captions import values_text
from testbed.settings.experiment import Experiment
from testbed.sweep.grid import Cell
from testbed.sweep.presentation import overlay
from testbed.sweep.recorded.files import as_recorded
from testbed.sweep.run import sweep_on
from testbed.sweep.store import SETTINGS_FILES, derived_files, earlier_fingerprint, fingerprint

#: A warning lists at most this many of the points to which it applies.
_MOST_LISTED_POINTS = 8


def _print_sweep(result: SweepResult) -> None:
    rates = [rate for point in result.points for rate in point.detectors.values()]
    coded = any(rate.coded for rate in rates)
    out.print(Text(describe(result), "bold"))
    if coded:
        out.print(Text("Uncoded BER, before decoding", "bold"))
    out.print(_points(result), *_summary(result, "ber", "uncoded BER" if coded else "BER"))
    if coded:
        _print_cells(result, "BER after decoding", lambda rate: rate.coded and _brief(rate.coded.of_bits))
        out.print(*_summary(result, "coded_ber", "decoded BER"))
        _print_cells(result, "Block error rate", lambda rate: rate.coded and _brief(rate.coded.of_blocks))
        out.print(*_summary(result, "coded_bler", "BLER"))
    if any(rate.versus for rate in rates):
        baseline = next(name for name, rate in result.points[0].detectors.items() if rate.versus is None)
        heading = f"Bit errors against {baseline}" + (", after decoding" if coded else "")
        _print_cells(result, heading, lambda rate: versus_text((rate.coded or rate).versus, brief=True))
    _print_cells(
        result,
        "Rate that the LLRs support",
        lambda rate: rate.llr_rate is not None and f"{rate.llr_rate:.3f}",
    )
    if result.room:
        _print_room(result.room)


def _print_room(room: dict[str, Any]) -> None:
    median = room["probabilities"].index(0.5)
    table = Table(right=("Median", "Measured", "i.i.d. Rayleigh"))
    capacity = f"Capacity at {room['capacity_snr_db']:g} dB SNR, bit/s/Hz"
    for label, key in (("Condition number", "condition_number"), (capacity, "capacity_bps_hz")):
        table.add_row(label, f"{room[key][median]:.2f}", f"{room['rayleigh'][key][median]:.2f}")
    out.print(Text(f"The room. Independent channels: {room['independent_channels']:,}", "bold"), table)


def _brief(rate: ErrorRate) -> str:
    return ber_text(rate, brief=True)


def _points(result: SweepResult) -> Table:
    estimated = not result.of_frames and any(point.nmse_db is not None for point in result.points)
    rows = []
    for point in result.points:
        cells = point_cells(result, point)
        if result.through_a_radio:
            cells["TX gain"] = f"{point.tx_gain_db:g} dB"
        if not result.of_frames:
            cells["Vectors"] = f"{point.vectors:,}"
        elif result.recordings and point.ebn0_db is None:
            cells |= {"Frames": "out of reach", "Missed": "-"}
        else:
            cells |= {"Frames": f"{point.frames_detected:,}", "Missed": f"{point.frames_missed:,}"}
        if estimated or {"pilots", "estimator"} & point.varied.keys():
            cells["NMSE"] = number_text(point.nmse_db, "dB")
        rows.append([*cells.values(), *map(_brief, point.detectors.values())])
    table = Table(right=(*cells, *result.settings["detectors"]), keys=len(varied_names(result)) + 1)
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _summary(result: SweepResult, rate: str, caption: str) -> list[Table]:
    """The curves at the target of this `Reading.rate`, if there is one."""
    rows = [reading for reading in readings(result) if reading.rate == rate]
    if not rows:
        return []
    columns: dict[str, Callable[[Comparison], str]] = {
        "Gap to MLD": lambda at: _gap_text(at.gap_to_mld_db, at.gap_to_mld_ci)
    }
    if any(row.at.gap_to_baseline_db not in (None, row.at.gap_to_mld_db) for row in rows):
        columns[f"Gap to {result.baseline}"] = lambda at: _gap_text(
            at.gap_to_baseline_db, at.gap_to_baseline_ci
        )
    if result.reference and rate != "coded_bler":
        columns["Implementation loss"] = lambda at: decibels_text(
            at.implementation_loss_db, at.implementation_loss_ci
        )
    table = Table(right=("Detector", f"Eb/N0 at {caption} {rows[0].target:g}", *columns))
    table.caption = "With 95% intervals."
    for row in rows:
        need = row.note if row.at.ebn0_db is None else _with_spread(row.at.ebn0_db, row.at.ebn0_ci)
        table.add_row(Text(row.name), need, *(cell(row.at) for cell in columns.values()))
    return [table]


def _with_spread(value_db: float | None, interval: tuple[float, float] | None) -> str:
    if value_db is None or interval is None:
        return number_text(value_db, "dB", 2) + (", no interval" if value_db else "")
    return f"{value_db:.2f} \u00b1 {interval[1] - value_db:.2f} dB"


def _gap_text(gap_db: float | None, interval: tuple[float, float] | None) -> str:
    undecided = interval and interval[0] <= 0 <= interval[1]
    return _with_spread(gap_db, interval) + (", too close to call" if undecided else "")


def _print_cells(result: SweepResult, heading: str, cell: Callable[[ErrorRate], object]) -> None:
    """Print a table with a text from `cell` for each detector. Points that lack a text are left out."""
    headings = varied_names(result)
    if not headings or result.points[0].varied.keys() & LEVELS:
        headings = [*headings, "SNR" if "snr" in result.settings else "Eb/N0"]
    table = Table(right=(*headings, *result.settings["detectors"]), keys=len(headings))
    for point in result.points:
        if not point.vectors:
            continue
        cells = [cell(rate) for rate in point.detectors.values()]
        if all(cells):
            place = point_cells(result, point)
            table.add_row(*(Text(place[name]) for name in headings), *map(str, cells))
    if table.row_count:
        out.print(Text(heading, "bold"), table)


def _interrupted(stop: Stop, overwrites: bool = False) -> typer.Exit:
    """Say how to resume. Returns the exception that the caller raises."""
    proviso = ", without --overwrite" if overwrites else ""
    say(f"Stopped. The same command resumes{proviso}.", "yellow")
    return typer.Exit(stop.interrupted_status)


def _print_warnings(result: SweepResult) -> None:
    """Each warning once, with its points unless it applies to all."""
    points_by_warning: dict[str, list[str]] = {}
    for point in result.points:
        for finding in point.findings:
            where = values_text(point.varied, result.settings.get("vary"))
            points_by_warning.setdefault(finding_text(finding), []).append(where)
    for warning, points in points_by_warning.items():
        listed = "; ".join(points[:_MOST_LISTED_POINTS])
        if len(points) > _MOST_LISTED_POINTS:
            listed += f" and {len(points) - _MOST_LISTED_POINTS} more"
        say(warning if len(points) == len(result.points) else f"At {listed}: {warning}", "yellow")


def _usual_name(experiment: Experiment) -> str:
    """The same command names the same folder, and so resumes."""
    if experiment.recording:
        experiment, _ = as_recorded(experiment)
    check_own_code(experiment)
    return (earlier_fingerprint(experiment) or fingerprint([Cell({}, experiment, 0, None)], ""))[:8]


def show_sweep(experiment: Experiment, file: Path | None, as_json: bool) -> None:
    def report(result: SweepResult) -> None:
        if as_json:
            print_json(result.to_dict())
        elif result.points:
            _print_sweep(result)
        _print_warnings(result)
        fail_on(result.error)
        if result.points:
            files = [path.name for path in derived_files(Path(folder), result.settings) if path.exists()]
            files += [name for name in SETTINGS_FILES if Path(folder, name).exists()][-1:]
            say(f"Written to {folder}: sweep.json, {', '.join(files)}")
        if not result.complete:
            raise _interrupted(stop, experiment.overwrite)

    with stop_on_signals(as_json, report) as stop, progress_bar("Sweep") as progress:
        folder = experiment.out or f"results/sweep-{_usual_name(experiment)}"
        with Bench(stop=stop) as bench:
            result = sweep_on(
                bench, experiment.replace(out=folder), stop, progress, read=[file] if file else []
            )
    report(result)


def show_plot(
    sweeps: list[Path],
    experiment: Experiment,
    labels: Sequence[str],
    x: str | None,
    y: str,
    column: bool,
    view: View,
    as_json: bool,
) -> None:
    if any(map(_is_history, sweeps)):
        if len(sweeps) > 1:
            raise InputError("A history has a figure of its own. Name one history, or only sweeps.")
        if labels or x or y != "ber" or column:
            raise InputError("Labels, axes and the column size are for sweeps. Leave them out for a history.")
        files = _plot_history(sweeps[0], experiment, view)
    else:
        out = file_path(experiment.out or "overlay")
        files = overlay(sweeps, out, column, experiment.overwrite, labels, x, y, view)
    written = [str(path) for path in files]
    if as_json:
        print_json({"files": written})
    else:
        print(*written, sep="\n")


def _is_history(path: Path) -> bool:
    return (
        path.suffix.lower() == ".csv" and path.name not in ("sweep.csv", "summary.csv") and not path.is_dir()
    )


def view_of(title: str, x_limits: str | None, y_limits: str | None, detectors: Sequence[str]) -> View:
    names = [name.strip() for listed in detectors for name in listed.split(",") if name.strip()]
    return View(title, _limits("x", x_limits), _limits("y", y_limits), names)


def _limits(axis: str, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    with suppress(ValueError):
        low, high = map(float, re.split("[:,]", text))
        if -math.inf < low < high < math.inf:
            return low, high
    raise InputError(
        f"Cannot read {text!r} for the {axis} axis. Give the lower and the upper limit, as in 0:20."
    )


def _plot_history(path: Path, experiment: Experiment, view: View) -> list[Path]:
    """Without `out`, the figure goes beside the history, where a killed run left none."""
    out = file_path(experiment.out) if experiment.out else path.with_suffix(".png")
    files = figure_files(out)
    refuse_existing(files, experiment.overwrite)
    figure = draw_history(path, view)
    make_folder(out.parent)
    save_figure(figure, out)
    return files


def show_paper(experiment: Experiment, quick: bool, as_json: bool) -> None:
    folder = Path(experiment.out or ("results/paper-quick" if quick else "results/paper"))
    with stop_on_signals(as_json) as stop, progress_bar("Paper") as progress:
        outcome = reproduce(experiment, folder, quick, stop, progress)
    if outcome is None:
        raise _interrupted(stop)
    claims, summary = outcome
    table = Table(*COLUMNS)
    table.caption = "A verdict needs the whole 95% interval inside or outside the accepted values."
    for claim in claims:
        style = "" if claim.verdict is Verdict.REPRODUCED else "yellow"
        table.add_row(*claim.cells, Text(claim.verdict, style))
    if as_json:
        print_json(summary)
    else:
        out.print(table)
    say(f"Open {folder / 'report.html'}")


def show_paper_through_radio(experiment: Experiment, quick: bool, as_json: bool) -> None:
    folder = Path(experiment.out or ("results/paper-radio-quick" if quick else "results/paper-radio"))

    def report(results: dict[str, SweepResult]) -> None:
        summary = through_radio.summary(results)
        if as_json:
            print_json(summary)
        for result in results.values():
            if result.points and not as_json:
                _print_sweep(result)
            for note in through_radio.notes(result, finding_text):
                say(note, "yellow")
            fail_on(result.error)
        if not summary["complete"]:
            raise _interrupted(stop, experiment.overwrite)
        say(f"Open {folder / 'report.html'}")

    with stop_on_signals(as_json, report) as stop, progress_bar("Paper") as progress:
        results = through_radio.measure(experiment, folder, quick, stop, progress)
    report(results)

"""Runs a sweep in the terminal."""

from pathlib import Path

import typer

from testbed.bench.bench import Bench
from testbed.cli.sweep_tables import print_sweep
from testbed.cli.terminal import FAILURE, Stop, finding_text, print_json, progress_bar, say, stop_on_signals
from testbed.link.decoder import check_own_code
from testbed.results.sweep import SweepResult
from testbed.settings.captions import values_text
from testbed.settings.experiment import Experiment
from testbed.sweep.grid import Cell
from testbed.sweep.recorded.files import as_recorded
from testbed.sweep.run import sweep_on
from testbed.sweep.store import SETTINGS_FILES, derived_files, earlier_fingerprint, fingerprint

#: A warning lists at most this many of the points to which it applies.
_MOST_LISTED_POINTS = 8


def interrupted(stop: Stop, overwrites: bool = False) -> typer.Exit:
    """Say how to resume. Returns the exception that the caller raises."""
    proviso = ", without --overwrite" if overwrites else ""
    say(f"Stopped. The same command resumes{proviso}.", "yellow")
    return typer.Exit(stop.interrupted_status)


def _print_warnings(result: SweepResult) -> None:
    """Each warning once, with its points unless it applies to all."""
    points_by_warning: dict[str, list[str]] = {}
    for point in result.points:
        for finding in point.findings:
            points_by_warning.setdefault(finding_text(finding), []).append(values_text(point.varied))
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
            print_sweep(result)
        _print_warnings(result)
        if result.error:
            say(f"Error: {result.error}", "red")
            raise typer.Exit(FAILURE)
        if result.points:
            files = [path.name for path in derived_files(Path(folder), result.settings) if path.exists()]
            files += [name for name in SETTINGS_FILES if Path(folder, name).exists()][-1:]
            say(f"Written to {folder}: sweep.json, {', '.join(files)}")
        if not result.complete:
            raise interrupted(stop, experiment.overwrite)

    with stop_on_signals(as_json, report) as stop, progress_bar("Sweep") as progress:
        folder = experiment.out or f"results/sweep-{_usual_name(experiment)}"
        with Bench(stop=stop) as bench:
            result = sweep_on(
                bench, experiment.replace(out=folder), stop, progress, read=[file] if file else []
            )
    report(result)

"""Draws stored sweeps or a history, and lists the files that were written."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from drivers.errors import InputError
from drivers.files.storage import file_path, make_folder, refuse_existing
from testbed.cli.terminal import print_json
from testbed.results.figures import View, figure_files, save_figure
from testbed.results.history_figure import draw_history
from testbed.settings.experiment import Experiment
from testbed.sweep.presentation import overlay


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

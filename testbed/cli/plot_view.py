"""Draws stored sweeps or a history, and lists the files that were written."""

from collections.abc import Sequence
from pathlib import Path

from drivers.errors import InputError
from drivers.files.storage import file_path, make_folder, refuse_existing
from testbed.cli.terminal import print_json
from testbed.settings.experiment import Experiment
from testbed.sweep.presentation import overlay


def show_plot(
    sweeps: list[Path],
    experiment: Experiment,
    labels: Sequence[str],
    x: str | None,
    y: str,
    column: bool,
    as_json: bool,
) -> None:
    if any(map(_is_history, sweeps)):
        if len(sweeps) > 1:
            raise InputError("A history has a figure of its own. Name one history, or only sweeps.")
        if labels or x or y != "ber" or column:
            raise InputError("Labels, axes and the column size are for sweeps. Leave them out for a history.")
        files = _plot_history(sweeps[0], experiment)
    else:
        stem = file_path(experiment.out or "overlay")
        files = overlay(sweeps, stem, column, experiment.overwrite, labels, x, y)
    written = [str(path) for path in files]
    if as_json:
        print_json({"files": written})
    else:
        print(*written, sep="\n")


def _is_history(path: Path) -> bool:
    return path.suffix.lower() == ".csv" and path.name != "sweep.csv" and not path.is_dir()


def _plot_history(path: Path, experiment: Experiment) -> list[Path]:
    """Without `out`, the figure goes beside the history, where a killed run left none."""
    from testbed.results.figures import save_figure
    from testbed.results.history_figure import draw_history

    out = file_path(experiment.out) if experiment.out else path.with_suffix(".png")
    stem = out.with_suffix("") if out.suffix.lower() in (".png", ".pdf") else out
    files = [stem.with_name(f"{stem.name}.{kind}") for kind in ("png", "pdf")]
    refuse_existing(files, experiment.overwrite)
    figure = draw_history(path)
    make_folder(stem.parent)
    save_figure(figure, stem)
    return files

"""The figure of a history. The CSV file is summed into bins chunk by chunk, so memory stays flat."""

import csv
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from drivers.errors import InputError
from testbed.results.figures import PrintFigure, View
from testbed.results.palette import looks, title
from testbed.results.points import EBN0

Columns = dict[str, np.ndarray]

_NUMBERS = ("time_s", "weight", "ebn0_db", "condition_number", "bits")
_STATES = ("detected", "missed", "silent")
_CHUNK_ROWS, _TIME_BINS, _FEWEST_FRAMES = 500, 200, 10
#: The edges of the bins: steps of 1 dB, and steps of a factor of sqrt(2).
_EDGES = {"ebn0_db": np.arange(-50.5, 151), "condition_number": 2 ** (np.arange(41) / 2)}
_LABELS = {"ebn0_db": f"{EBN0} (dB)", "condition_number": "Condition number"}


def _chunks(path: Path) -> Iterator[Columns]:
    """The columns that the figure needs. A last line without a line end may be cut short, and is left out."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            rows = filter(any, csv.reader(line for line in file if line.endswith("\n")))
            header = next(rows, [])
            detectors = [name for name in header if name.startswith("errors_")]
            if not detectors or not {"state", *_NUMBERS} <= set(header):
                raise InputError(
                    f"{path} is not a history, which has the comma-separated columns state, "
                    f"{', '.join(_NUMBERS)} and errors_<detector>. Name a file that `history` wrote, or a "
                    "sweep's folder."
                )
            while chunk := list(islice(rows, _CHUNK_ROWS)):
                cells = dict(zip(header, zip(*chunk, strict=True), strict=True))
                columns = {
                    name: np.array([float(cell or "nan") for cell in cells[name]])
                    for name in (*_NUMBERS, *detectors)
                }
                if not np.isfinite(columns["time_s"]).all():
                    raise ValueError("a row has no time")
                yield columns | {"state": np.array(cells["state"])}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, csv.Error) as error:
        raise InputError(
            f"{path} has a row with missing or extra cells, or with text in place of a number. Correct that "
            "row, or restore the file."
        ) from error


def _add(sums: Columns, size: int, index: np.ndarray, terms: Columns) -> None:
    """Add named terms to their `sums` in `size` bins. A term that is not finite counts as zero."""
    inside = (index >= 0) & (index < size)
    for name, values in terms.items():
        counted = inside & np.isfinite(values)
        sums[name] = sums.get(name, np.zeros(size)) + np.bincount(index[counted], values[counted], size)


def _sum_bins(path: Path) -> tuple[Columns, dict[str, Columns]]:
    """The sums in the time bins that hold a frame, and in the bins of Eb/N0 and of the condition number."""
    rows, start, end = 0, np.inf, -np.inf
    for chunk in _chunks(path):
        rows += len(chunk["time_s"])
        start = min(start, chunk["time_s"].min())
        end = max(end, chunk["time_s"].max())
    if not rows:
        raise InputError(f"{path} holds no frames. Run the link for longer, and draw its new history.")
    starts = np.linspace(start, end, _TIME_BINS, endpoint=False)
    in_time: Columns = {}
    by_measure: dict[str, Columns] = {name: {} for name in _EDGES}
    for chunk in _chunks(path):
        time, weight, bits = chunk["time_s"], chunk["weight"], chunk["bits"]
        errors = {name: weight * chunk[name] for name in chunk if name.startswith("errors_")}
        states = {state: chunk["state"] == state for state in _STATES}
        with np.errstate(divide="ignore", invalid="ignore"):
            measures = {"ebn0_db": chunk["ebn0_db"], "condition_number": np.log(chunk["condition_number"])}
        counts = {f"with_{name}": np.isfinite(values) for name, values in measures.items()}
        index = np.digitize(time, np.sort(time) if rows <= _TIME_BINS else starts) - 1
        totals = {"frames": np.ones(len(time)), "time_s": time, "bits": bits}
        _add(in_time, _TIME_BINS, index, totals | errors | states | measures | counts)
        for name, edges in _EDGES.items():
            index = np.digitize(chunk[name], edges) - 1
            _add(
                by_measure[name],
                len(edges) - 1,
                index,
                {"detected": states["detected"], "bits": weight * bits} | errors,
            )
    occupied = in_time["frames"] > 0
    return ({name: sums[occupied] for name, sums in in_time.items()}, by_measure)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _draw_ber(
    axes: Axes, detectors: list[str], x: np.ndarray, sums: Columns, shown: np.ndarray, marker_size: float
) -> None:
    for name, look in looks(detectors).items():
        errors = sums[f"errors_{name}"]
        axes.plot(
            x,
            np.where(shown & (errors > 0), _ratio(errors, sums["bits"]), np.nan),
            color=look.colour,
            linestyle=look.dashes,
            linewidth=1,
            marker=look.marker,
            markersize=marker_size,
            label=f" {title(name)}",  # the space keeps a name such as "_a" in the legend
        )
    axes.set(yscale="log", ylabel="Bit error rate")
    if not any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        reason = "No bit errors to draw" if shown.any() else "Too few detected frames"
        axes.text(0.5, 0.5, reason, transform=axes.transAxes, ha="center", color="0.3")
        axes.set_ylim(1e-5, 1)
        axes.tick_params(which="both", left=False, labelleft=False)


def _mark_outages(axes: Axes, time: np.ndarray, sums: Columns) -> None:
    across = axes.get_xaxis_transform()
    some_silent, all_silent = sums["silent"] > 0, sums["silent"] == sums["frames"]
    if (some_silent != all_silent).any():
        axes.fill_between(time, 0, 1, some_silent, transform=across, color="0.91", label=" partly silent")
    if all_silent.any():
        axes.fill_between(time, 0, 1, all_silent, transform=across, color="0.78", label=" silent")
    missed = time[sums["missed"] > 0]
    if missed.size:
        axes.set_ymargin(0.13)  # room for the marks
        axes.plot(missed, np.full(missed.size, 0.97), "k|", transform=across, label=" missed frames")


def draw_history(csv_path: Path, view: View | None = None) -> Figure:
    """Eb/N0, condition number and BER against time, and the BER against Eb/N0 and the condition number.

    In a time bin, BER = sum(weight * errors) / sum(bits). In a bin of Eb/N0 or of the condition number, the
    BER is conditional on that bin: sum(weight * errors) / sum(weight * bits).
    """
    sums, by_measure = _sum_bins(csv_path)
    view = view or View()
    detectors = view.chosen([name.removeprefix("errors_") for name in sums if name.startswith("errors_")])
    time = sums["time_s"] / sums["frames"]
    measures = list(_EDGES) if sums["with_condition_number"].any() else ["ebn0_db"]
    figure = PrintFigure(figsize=(8, 6.2 + 1.4 * len(measures)), layout="constrained")
    grid = figure.add_gridspec(len(measures) + 2, len(measures), height_ratios=[1] * len(measures) + [1.7, 2])
    over_time = figure.add_subplot(grid[-2, :], xlabel="Time (s)")
    _draw_ber(over_time, detectors, time, sums, sums["detected"] > 0, marker_size=2.5)
    _mark_outages(over_time, time, sums)
    for place, name in enumerate(measures):
        trace = figure.add_subplot(grid[place, :], sharex=over_time, ylabel=_LABELS[name])
        trace.tick_params(labelbottom=False)
        binned = figure.add_subplot(grid[-1, place], xlabel=_LABELS[name])
        mean = _ratio(sums[name], sums[f"with_{name}"])
        low, high = _EDGES[name][:-1], _EDGES[name][1:]
        centres = (low + high) / 2
        if name == "condition_number":
            mean, centres = np.exp(mean), np.sqrt(low * high)
            trace.set_yscale("log")
            binned.set_xscale("log")
            for axis in (trace.yaxis, binned.xaxis):
                axis.set(major_formatter=LogFormatter(), minor_formatter=LogFormatter())
                axis.set_tick_params(which="both", length=3)
        trace.plot(time, mean, ".-", color="0.15", linewidth=1, markersize=3)
        _mark_outages(trace, time, sums)
        enough = by_measure[name]["detected"] >= _FEWEST_FRAMES
        _draw_ber(binned, detectors, centres, by_measure[name], enough, marker_size=4.5)
        if binned.texts:  # a note stands in place of the curves
            binned.set_xlim(1, 30)
        replace(view, x_limits=None).limit(binned)
    view.limit(over_time)
    for axes in figure.axes:
        axes.grid(color="0.85", linewidth=0.5)
    figure.align_ylabels()
    legend = figure.legend(*over_time.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    legend.set_title(textwrap.fill(view.title, 80))  # a title of the figure would lie on top of the legend
    legend.get_title().set_parse_math(False)
    for text in legend.get_texts():
        text.set(parse_math=False, fontsize=8.5)
    counts = ", ".join(f"{sums[state].sum():,.0f} {state}" for state in _STATES)
    figure.supxlabel(
        f"Frames: {counts}. The BER is that of the detected frames, before any decoding.\n"
        f"A bin without errors is not drawn. The bottom row leaves out bins of fewer than {_FEWEST_FRAMES} "
        "frames.",
        fontsize=8,
    )
    return figure

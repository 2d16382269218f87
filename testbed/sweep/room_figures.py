"""The figures of a room, each as wide as a paper's column."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from testbed.results.figures import PrintFigure, column_figure, save_figure

_COLOUR = "#0072B2"
#: Above this correlation a cell is dark enough to need white text.
_DARK_CELL = 0.6


def export_room(folder: Path, room: Mapping[str, Any], injected: bool) -> None:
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
        axes.step(room[key], room["probabilities"], color=_COLOUR, linewidth=1.4, label=label)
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
            colour = "white" if size > _DARK_CELL else "black"
            axes.text(column, row, text, color=colour, ha="center", va="center", size=8 if n_rx <= 4 else 6)
        ticks, numbers = range(len(sizes)), range(1, len(sizes) + 1)
        axes.set(xticks=ticks, yticks=ticks, xticklabels=numbers, yticklabels=numbers)
        axes.set_xlabel(f"{end.upper()} antenna", fontsize=9)
    figure.suptitle(f"Magnitude of the correlation\n{label}", fontsize=8)
    save_figure(figure, folder / "room-correlation")

"""BER figures for print."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from drivers.files import write_atomically
from testbed.report.formats import floor_of
from testbed.report.palette import Look
from testbed.scoring.statistics import ErrorRate


@dataclass(frozen=True)
class Curve:
    """(Eb/N0 in dB, error rate) in rising Eb/N0. A `faint` curve is a thin line without a legend entry."""

    label: str
    look: Look
    points: Sequence[tuple[float, ErrorRate]]
    faint: bool = False


def new_figure(panels: int = 1) -> Figure:
    return Figure(figsize=(6.4 if panels == 1 else 5.4 * panels, 4.6), layout="constrained")


def draw_curves(axes: Axes, curves: Sequence[Curve], heading: str, x_label: str = "Eb/N0 (dB)") -> None:
    """Bars are 95% intervals.

    A point without errors is a hollow triangle below any BER that it could show.
    """
    handles, labels, bounded = [], [], False
    for curve in curves:
        colour, dashes = curve.look.colour, curve.look.dashes
        x, ber, low, high = (
            np.array([(x, r.ber, *r.ber_ci) for x, r in curve.points if r.bit_errors]).reshape(-1, 4).T
        )
        if curve.faint:
            axes.plot(x, ber, color=colour, linewidth=0.9, alpha=0.7)
            continue
        style = {"color": colour, "linestyle": dashes, "marker": curve.look.marker, "markersize": 5}
        face = colour if dashes == "-" else "white"
        handles += axes.plot(x, ber, linewidth=1.3, markerfacecolor=face, **style)  # type: ignore[arg-type]
        labels.append(curve.label)
        axes.vlines(x, low, high, color=colour, linewidth=0.9)
        for at, rate in curve.points:
            if rate.bits and not rate.bit_errors:
                bounded = True
                axes.plot(at, floor_of(rate), color=colour, marker="v", markerfacecolor="none")
    if any(curve.faint for curve in curves):
        handles.append(Line2D([], [], color="grey", linewidth=0.9))
        labels.append("symbol-level, known H")
    if bounded:
        handles.append(Line2D([], [], color="grey", marker="v", markerfacecolor="none", linestyle=""))
        labels.append("no errors (drawn at 0.5 / bits)")
    if not any(rate.bits for curve in curves for _, rate in curve.points):
        axes.set_ylim(1e-5, 1)
    axes.set_yscale("log")
    axes.set(xlabel=x_label, ylabel="Bit error rate")
    axes.set_title(textwrap.fill(heading, 80), fontsize=9.5, parse_math=False)
    axes.grid(which="major", color="0.8", linewidth=0.6)
    axes.grid(which="minor", color="0.93", linewidth=0.4)
    for text in axes.legend(
        handles, [" " + label for label in labels], fontsize=8.5, loc="lower left"
    ).get_texts():
        text.set_parse_math(False)


def save_figure(figure: Figure, stem: Path) -> None:
    """As PNG and as PDF."""
    for kind in ("png", "pdf"):
        content = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            figure.savefig(content, format=kind, dpi=150)
        write_atomically(stem.with_name(f"{stem.name}.{kind}"), content.getvalue())

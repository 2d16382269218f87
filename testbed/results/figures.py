"""BER figures for print."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure, FigureBase

from drivers.errors import InputError, unknown_choice
from drivers.files.storage import write_atomically
from testbed.detection.registry import label_of
from testbed.results.palette import Look
from testbed.results.points import EBN0
from testbed.results.tables import floor_of

#: Figure sizes in inches. A column is that of a two-column paper.
FIGURE_SIZE = 6.4, 4.6
_COLUMN_WIDTH, _COLUMN_HEIGHT = 3.5, 3.0


@dataclass(frozen=True)
class Curve:
    """`points` are (x, an error rate or a number), sorted by x. Only a curve with a `label` is in the legend.

    A `faint` curve is a thin line without markers.
    """

    label: str | None
    look: Look
    points: Sequence[tuple[float, Any]]
    faint: bool = False
    joined: bool = True


class PrintFigure(Figure):
    """A figure that is saved at 300 dpi, and without the Type 3 fonts that publishers refuse."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            options.setdefault("dpi", 300)
            super().savefig(*arguments, **options)


def new_figure(panels: int = 1) -> Figure:
    size = FIGURE_SIZE if panels <= 1 else (5.4 * panels, FIGURE_SIZE[1])
    return PrintFigure(figsize=size, layout="constrained")


def column_figure() -> Figure:
    """As wide as a column of a two-column paper."""
    return PrintFigure(figsize=(_COLUMN_WIDTH, _COLUMN_HEIGHT), layout="constrained")


def is_column(figure: FigureBase) -> bool:
    """Whether the figure is narrower than 4 inches, and so is laid out as a column."""
    return bool(figure.bbox.width / figure.dpi < 4)  # type: ignore[attr-defined]


def title_width(figure: FigureBase) -> int:
    """In characters."""
    return 40 if is_column(figure) else 80


def _draw_line(axes: Axes, curve: Curve, x: np.ndarray, y: np.ndarray) -> None:
    look = curve.look
    if curve.faint:
        axes.plot(x, y, color=look.colour, linewidth=0.9, alpha=0.7)
        return
    axes.plot(
        x,
        y,
        color=look.colour,
        linestyle=look.dashes if curve.joined else "",
        linewidth=1.3,
        marker=look.marker,
        markersize=5,
        markerfacecolor=look.colour if look.dashes == "-" else "white",
        label=f" {curve.label}" if curve.label else None,  # the space keeps a name such as "_a" in the legend
    )


def draw_values(axes: Axes, curves: Sequence[Curve], heading: str, x_label: str) -> None:
    """Plain numbers, on a linear axis."""
    for curve in curves:
        _draw_line(axes, curve, *np.array(curve.points).reshape(-1, 2).T)
    _finish(axes, heading, x_label)


def draw_curves(axes: Axes, curves: Sequence[Curve], heading: str, x_label: str = f"{EBN0} (dB)") -> None:
    """Draw error rates on a logarithmic axis, with bars for their 95% intervals.

    A point without errors is a hollow triangle below the lowest BER that it could have measured.
    """
    any_without_errors = False
    for curve in curves:
        colour = curve.look.colour
        x, ber, low, high = (
            np.array([(x, r.ber, *r.ber_ci) for x, r in curve.points if r.bit_errors]).reshape(-1, 4).T
        )
        _draw_line(axes, curve, x, ber)
        if curve.faint:
            continue
        axes.vlines(x, low, high, color=colour, linewidth=0.9)
        for at, rate in curve.points:
            if rate.bits and not rate.bit_errors:
                any_without_errors = True
                axes.plot(at, floor_of(rate), color=colour, marker="v", markerfacecolor="none")
    if any(curve.faint for curve in curves):
        _add_key(axes, " symbol-level, known H", linewidth=0.9)
    if any_without_errors:
        _add_key(axes, " no errors (drawn at 0.5 / bits)", marker="v", markerfacecolor="none", linestyle="")
    if not any(rate.bits for curve in curves for _, rate in curve.points):
        axes.set_ylim(1e-5, 1)
    axes.set_yscale("log")
    axes.set_ylabel("Bit error rate")
    _finish(axes, heading, x_label)


def _add_key(axes: Axes, label: str, **style: Any) -> None:
    """Add a grey legend entry, unless the axes already have it."""
    if label not in axes.get_legend_handles_labels()[1]:
        axes.plot([], [], color="grey", label=label, **style)


def _finish(axes: Axes, heading: str, x_label: str) -> None:
    axes.set_xlabel(x_label)
    axes.set_title(textwrap.fill(heading, title_width(axes.figure)), fontsize=9.5, parse_math=False)
    axes.grid(which="major", color="0.8", linewidth=0.6)
    axes.grid(which="minor", color="0.93", linewidth=0.4)
    if axes.get_legend_handles_labels()[1]:
        _add_legend(axes)


def cut_long_bars(axes: Axes) -> None:
    """Fit the y axis to the points. With few independent channels, an interval can span many decades.

    The axis ends at most a factor of 30 below the lowest point, and just above a BER of 1.
    """
    lines = [line for panel in axes.get_shared_y_axes().get_siblings(axes) for line in panel.lines]
    drawn = np.concatenate([np.zeros(0), *(np.ravel(line.get_ydata()) for line in lines)])
    if drawn.any():
        axes.autoscale(axis="y")
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, drawn[drawn > 0].min() / 30), min(high, 1.2), auto=True)


def _add_legend(axes: Axes) -> None:
    """In a column, a long legend goes under the axes, where it hides nothing."""
    figure, names = axes.figure, axes.get_legend_handles_labels()[1]
    keys = len(names)
    # Two entries of up to 32 characters fit side by side under a column.
    columns = 1 if max(map(len, names), default=0) > 32 else 2
    if not is_column(figure):
        legend = axes.legend(fontsize=8.5, loc="best")
    elif keys <= 5:  # more entries would hide the curves
        legend = axes.legend(fontsize=7, loc="best")
    else:
        legend = axes.legend(
            fontsize=7,
            loc="upper center",
            bbox_to_anchor=(0.42, -0.2),
            ncols=columns,
            frameon=False,
            columnspacing=0.8,
        )
        if isinstance(figure, PrintFigure):
            figure.set_figheight(_COLUMN_HEIGHT + 0.16 * keys / columns)
    for text in legend.get_texts():
        text.set_parse_math(False)


@dataclass(frozen=True)
class View:
    """A user's choices for a figure. Without them, it has no title, automatic limits and all detectors."""

    title: str = ""
    x_limits: tuple[float, float] | None = None
    y_limits: tuple[float, float] | None = None
    detectors: Sequence[str] = ()

    def chosen(self, labels: Sequence[str]) -> list[str]:
        """The `labels` to draw."""
        for wanted in self.detectors:
            if not label_of(wanted, labels):
                raise InputError(unknown_choice("detector", wanted, labels))
        wanted_labels = {label_of(wanted, labels) for wanted in self.detectors}
        return [label for label in labels if label in wanted_labels or not self.detectors]

    def limit(self, axes: Axes) -> None:
        for name, limits, scale in (
            ("x", self.x_limits, axes.get_xscale()),
            ("y", self.y_limits, axes.get_yscale()),
        ):
            if limits and scale == "log" and limits[0] <= 0:
                raise InputError(f"The {name} axis is logarithmic. Give limits above 0, such as 1e-5:1.")
            if limits:
                axes.set(**{f"{name}lim": limits})


def figure_files(name: Path) -> list[Path]:
    """The file itself if its suffix names another format than PNG or PDF, and otherwise both of those."""
    kind = name.suffix.lower().removeprefix(".")
    if kind == "pgf":
        raise InputError("PGF needs a LaTeX installation to draw it. Name a .pdf, .svg or .eps file.")
    if kind in ("png", "pdf"):
        name = name.with_suffix("")
    elif kind in FigureCanvasBase.get_supported_filetypes():
        return [name]
    return [name.with_name(f"{name.name}.{kind}") for kind in ("png", "pdf")]


def save_figure(figure: Figure, name: Path) -> None:
    """Write the `figure_files` of this name."""
    for path in figure_files(name):
        content = io.BytesIO()
        figure.savefig(content, format=path.suffix.lower().removeprefix("."))
        write_atomically(path, content.getvalue())

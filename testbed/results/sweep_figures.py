"""Draws sweeps: which lines share a panel, and how they are told apart."""

import math
import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import NullLocator

from testbed.results.figures import (
    FIGURE_SIZE,
    Curve,
    PrintFigure,
    cut_long_bars,
    draw_curves,
    draw_values,
    is_column,
    title_width,
)
from testbed.results.palette import VARIANT_LOOKS, Look, looks, title
from testbed.results.points import PER_INFORMATION_BIT, QUANTITIES, Line, Run, XAxis, lines_of

#: Variants of a detector in one panel differ in their dashes, and all but the first have hollow markers.
_DASHES = ("-", "--", ":", "-.")
#: The Matplotlib id of each run's first line, by which the runs in existing axes are counted.
_FIRST_LINE = "first line of a run"


def plot_runs(axes: Axes | None, runs: Sequence[Run], x: str | None, y: str) -> Axes:
    """Add runs to `axes`. Without axes, make a pyplot figure, which a notebook or `show()` displays."""
    if axes is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=FIGURE_SIZE, layout="constrained", FigureClass=PrintFigure)
        return draw_runs(figure, runs, x, y)[0]
    earlier = sum(line.get_gid() == _FIRST_LINE for line in axes.lines)
    if earlier:
        runs = [replace(run, label=run.label or f"run {earlier + 1}") for run in runs]
    x_axis = XAxis(runs, x)
    x_label = axes.get_xlabel() if PER_INFORMATION_BIT in axes.get_xlabel() else x_axis.label
    _draw_panel(axes, _curves(lines_of(runs, x_axis, y), earlier), x_axis, y, axes.get_title())
    axes.set_xlabel(x_label)
    return axes


def draw_runs(
    figure: Figure, runs: Sequence[Run], x: str | None, y: str, heading: str = "", note: str = ""
) -> list[Axes]:
    """Draw in one panel, or in a panel for each detector if one would be crowded. `note` goes below."""
    x_axis = XAxis(runs, x)
    lines, shared = _without_shared_words(lines_of(runs, x_axis, y))
    detectors = list(dict.fromkeys(line.detector for line in lines))
    variants = list(dict.fromkeys(line.variant for line in lines))
    crowded = len(lines) > 8 or len(variants) > len(_DASHES)
    if min(len(detectors), len(variants)) <= 1 or not crowded:
        axes = figure.add_subplot()
        _draw_panel(axes, _curves(lines), x_axis, y, heading, shared)
        if note:
            figure.supxlabel(note, fontsize=8, wrap=True, parse_math=False)
        return [axes]
    columns = 1 if is_column(figure) else 2
    rows = math.ceil(len(detectors) / columns)
    figure.set_figheight(1.2 + rows * (1.7 if is_column(figure) else 2.7))  # inches
    panels: list[Axes] = []
    for index, detector in enumerate(detectors):
        first = panels[0] if panels else None
        axes = figure.add_subplot(rows, columns, index + 1, sharex=first, sharey=first)
        panels.append(axes)
        curves = _by_variant([line for line in lines if line.detector == detector], variants)
        _draw_panel(axes, curves, x_axis, y, title(detector))
        if index < len(detectors) - columns:
            axes.set_xlabel("")
    _share_legend(figure, panels, "\n".join(filter(None, [textwrap.fill(note, 100), shared])))
    figure.suptitle(textwrap.fill(heading, title_width(figure)), fontsize=9.5, parse_math=False)
    return panels


def _without_shared_words(lines: list[Line]) -> tuple[list[Line], str]:
    """The lines without the words that all labels share, and those words, for the legend's title."""
    words = [line.variant.split(", ") for line in lines]
    shared = [word for word in words[0] if all(word in others for others in words)] if words else []
    shorter = [", ".join(word for word in own if word not in shared) for own in words]
    return [replace(line, variant=own) for line, own in zip(lines, shorter, strict=True)], ", ".join(shared)


def _curves(lines: Sequence[Line], earlier: int = 0) -> list[Curve]:
    """Colours tell the detectors apart, and dashes their variants. A lone detector's variants get colours."""
    styles = looks(dict.fromkeys(line.detector for line in lines))
    variants = list(dict.fromkeys(line.variant for line in lines))
    if len(styles) == 1 and len(variants) > 1 and not earlier:
        return _by_variant(lines, variants, title(lines[0].detector))
    curves = []
    for line in lines:
        place, look = earlier + variants.index(line.variant), styles[line.detector]
        if place or len(variants) > 1:
            look = replace(look, dashes=_DASHES[place % len(_DASHES)])
        curves += _with_reference(line, ", ".join(filter(None, [title(line.detector), line.variant])), look)
    return curves


def _by_variant(lines: Sequence[Line], variants: list[str], detector: str = "") -> list[Curve]:
    """A colour for each variant. Many variants use a colour map, and only some are in the legend."""
    styles, named = list(VARIANT_LOOKS), variants
    if len(variants) > len(styles):
        styles = [
            Look(to_hex(colormaps["viridis"](share)), ".") for share in np.linspace(0, 0.9, len(variants))
        ]
        named = [
            variants[index] for index in np.linspace(0, len(variants) - 1, len(VARIANT_LOOKS)).astype(int)
        ]
    curves = []
    for line in lines:
        label = ", ".join(filter(None, [detector, line.variant])) if line.variant in named else None
        curves += _with_reference(line, label, styles[variants.index(line.variant)])
    return curves


def _with_reference(line: Line, label: str | None, look: Look) -> list[Curve]:
    reference = [Curve(None, look, line.reference, faint=True)] if line.reference else []
    return [Curve(label, look, line.points), *reference]


def _draw_panel(
    axes: Axes, curves: list[Curve], x: XAxis, y: str, heading: str, legend_title: str = ""
) -> None:
    drawn = len(axes.lines)
    if x.categories:  # no line leads from one name to the next
        curves = [replace(curve, joined=False) for curve in curves]
    if y in ("ber", "uncoded-ber", "bler"):
        draw_curves(axes, curves, heading, x.label)
        cut_long_bars(axes)
    else:
        draw_values(axes, curves, heading, x.label)
    axes.set_ylabel(textwrap.fill(QUANTITIES[y].label, 28) if is_column(axes.figure) else QUANTITIES[y].label)
    if len(axes.lines) > drawn:
        axes.lines[drawn].set_gid(_FIRST_LINE)
    legend = axes.get_legend()
    if legend_title and legend:
        legend.set_title(legend_title, FontProperties(size=legend.get_texts()[0].get_fontsize()))
        legend.get_title().set_parse_math(False)
    _set_x_ticks(axes, x)


def _set_x_ticks(axes: Axes, x: XAxis) -> None:
    ticks = x.logarithmic_ticks
    if x.categories:
        # Such as "wifi level" of "wifi level=-10" and "wifi level=-20".
        common = os.path.commonprefix(x.categories).rpartition("=")[0]  # noqa: RUF071
        names = [name.removeprefix(f"{common}=") for name in x.categories]
        # Long names are slanted, so that they do not overlap.
        crowded = len("".join(names)) > 30
        axes.set_xticks(range(len(names)), names, parse_math=False, rotation=30 if crowded else 0)
        axes.set_xlim(-0.5, len(names) - 0.5)
        axes.set_xlabel(f"{x.label}: {common}" if common else x.label, parse_math=False)
    elif ticks:
        axes.set_xscale("log")
        # A tick at each value, if they fit.
        if len(ticks) <= 10:
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.xaxis.set_minor_locator(NullLocator())


def _share_legend(figure: Figure, panels: Sequence[Axes], heading: str) -> None:
    keys: dict[str, Artist] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        keys |= dict(zip(labels, handles, strict=True))
        legend = axes.get_legend()
        if legend:
            legend.remove()
    # In characters. An entry's line and marker take about 8.
    figure_width = 45 if is_column(figure) else 90
    entry_width = max(map(len, keys), default=0) + 8
    columns = max(figure_width // entry_width, 1)
    shared = figure.legend(
        list(keys.values()),
        list(keys),
        loc="outside lower center",
        ncols=columns,
        fontsize=8,
        title=heading,
        title_fontsize=8,
        frameon=False,
    )
    for text in (*shared.get_texts(), shared.get_title()):
        text.set_parse_math(False)

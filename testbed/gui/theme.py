"""The light and the dark theme, and plots whose text and lines scale with their font."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pyqtgraph as pg
from PyQt5.QtCore import QEvent, Qt
from PyQt5.QtGui import QColor, QPalette
from PyQt5.QtWidgets import QApplication

#: For antennas and paths. The detectors' colours are in `results.palette`.
ANTENNA_COLOURS = ("#56B4E9", "#D55E00", "#B0A628", "#8C8C8C")
ALARM, AMBER = "#C62828", "#F2C14E"
#: Matplotlib's markers and line styles in pyqtgraph's notation.
_SYMBOLS = {"D": "d", "^": "t1", "v": "t", "<": "t3", ">": "t2", "X": "x", "P": "+", "*": "star", "8": "o"}
_DASHES = {
    "": Qt.PenStyle.NoPen,
    "-": Qt.PenStyle.SolidLine,
    "--": Qt.PenStyle.DashLine,
    ":": Qt.PenStyle.DotLine,
    "-.": Qt.PenStyle.DashDotLine,
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Theme:
    name: str
    window: str
    plot: str
    button: str
    text: str
    muted: str
    line: str
    wrong: str


THEMES = {
    "dark": Theme("dark", "#20242b", "#14171c", "#30363f", "#eceff3", "#a2abb8", "#39404b", "#FF5252"),
    "light": Theme("light", "#eef0f3", "#ffffff", "#fafbfc", "#1b1f24", "#59626e", "#d3d8de", "#C62828"),
}


def apply_theme(theme: Theme) -> None:
    """Apply the theme to all standard widgets. The panels that paint themselves are made for one theme."""
    palette = QPalette(QColor(theme.button), QColor(theme.window))
    for role in (QPalette.WindowText, QPalette.Text, QPalette.ButtonText):
        palette.setColor(role, QColor(theme.text))
        palette.setColor(QPalette.Disabled, role, QColor("#7d8590"))
    palette.setColor(QPalette.Base, QColor(theme.plot))
    palette.setColor(QPalette.Highlight, QColor("#0072B2"))
    palette.setColor(QPalette.HighlightedText, QColor("white"))
    QApplication.setPalette(palette)
    # Fusion derives the outline of a tick box from the window's colour, which hides it on a dark one.
    boxes = QPalette(palette)
    boxes.setColor(QPalette.Window, QColor("#b8c0cc"))
    for kind in ("QCheckBox", "QListWidget"):
        QApplication.setPalette(boxes, kind)


@dataclass(frozen=True)
class Series:
    """One line of a plot, which NaN interrupts. `dashes` and `marker` are in Matplotlib's notation.

    `width` is in units of 1/15 of a line of text. With `fill_to`, the area down to that level is coloured.
    """

    x: Any
    y: Any
    colour: str
    dashes: str = "-"
    width: float = 1
    marker: str = ""
    hollow: bool = False
    fill_to: float | None = None


class _Axis(pg.AxisItem):
    """Has as many round ticks as its font leaves room for. With `decades`, its values are logarithms."""

    decades = False
    line_px = 15

    def tickValues(self, low: float, high: float, size_px: float) -> list[tuple[float, list[float]]]:
        room_px = (1.4 if self.orientation == "left" else 3.2) * self.line_px
        least = max((high - low) * room_px / max(size_px, 1), 1 if self.decades else 1e-9)
        power = 10 ** math.floor(math.log10(least))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
        return [(step, [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)])]

    def tickStrings(self, values: Sequence[float], scale: float, spacing: float) -> list[str]:
        if self.decades:
            return ["10" + str(round(value)).translate(_SUPERSCRIPTS) for value in values]
        return [f"{value:g}" for value in values]


class Plot(pg.PlotWidget):
    """Shows the `series` of the latest `draw`, without automatic ranges or mouse control."""

    series: Sequence[Series] = ()
    _axes: Sequence[_Axis] = ()

    def __init__(self, theme: Theme, x_label: str, tip: str = "", decades: bool = False) -> None:
        axes = {side: _Axis(side) for side in ("left", "bottom")}
        super().__init__(enableMenu=False, background=theme.plot, axisItems=axes)
        self._axes, self._items = list(axes.values()), list[pg.PlotDataItem]()
        self._smooth = axes["left"].decades = decades
        self.setToolTip(tip)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.disableAutoRange()
        self.setMinimumSize(120, 30)
        self.showGrid(x=False, y=decades, alpha=0.25)
        for axis in self._axes:
            axis.enableAutoSIPrefix(False)
            axis.setStyle(hideOverlappingLabels=False, textFillLimits=[(0, 9)])
            axis.setPen(theme.muted)
            axis.setTextPen(theme.muted)
        self.label(x_label)

    def label(self, x_label: str) -> None:
        self.setLabel("bottom", x_label)
        self.changeEvent(QEvent(QEvent.Type.FontChange))

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.FontChange and self._axes:
            left, bottom = self._axes
            line = self.fontMetrics().height()
            for axis in self._axes:
                axis.line_px = line
                axis.setTickFont(self.font())
                axis.label.setFont(self.font())
            left.setWidth(2.6 * line)
            bottom.setHeight((2.3 if bottom.labelText else 1.3) * line)
            bottom.resizeEvent()  # centres the label
            self.plotItem.layout.setContentsMargins(2, line / 2, line, 2)
        super().changeEvent(event)

    def draw(self, series: Sequence[Series], x_range: Sequence[float], y_range: Sequence[float]) -> None:
        """Items are reused, because making them is slow."""
        self.series, unit = series, self.fontMetrics().height() / 15
        self.setRange(xRange=x_range, yRange=y_range, padding=0)
        self._items += [self.plotItem.plot() for _ in series[len(self._items) :]]
        for item, own in zip_longest(self._items, series):
            item.setVisible(own is not None)
            if own:
                width = round(own.width * unit * self.devicePixelRatioF())
                item.setData(
                    x=own.x,
                    y=own.y,
                    connect="finite",
                    antialias=self._smooth,
                    pen=pg.mkPen(own.colour, width=width, style=_DASHES[own.dashes]),
                    symbol=_SYMBOLS.get(own.marker, own.marker) or None,
                    symbolSize=9 * unit,
                    symbolPen=own.colour,
                    symbolBrush=None if own.hollow else own.colour,
                    fillLevel=own.fill_to,
                    fillBrush=own.colour,
                )

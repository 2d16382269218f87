"""BER over time, BER against Eb/N0, and the table of totals."""

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import Qt
from PyQt5.QtGui import QColor
from PyQt5.QtWidgets import QGridLayout, QHeaderView, QTableWidget, QTableWidgetItem, QWidget

from testbed.gui.logbook import HISTORY_S, Logbook
from testbed.gui.theme import Theme, new_plot, tint
from testbed.results.link import LinkResult
from testbed.results.palette import Look, looks, title
from testbed.results.points import trace
from testbed.results.tables import ber_text, floor_of, interval_text, number_text, versus_text

_COLUMNS = (
    "Detector",
    "Bits",
    "Errors",
    "BER",
    "95% interval",
    "FER",
    "ns/vector",
    "Undisturbed",
    "Coded BER",
    "BLER",
    "Mb/s",
    "Against baseline",
)
_SECONDS_AND_LEGEND = 'seconds &nbsp; &nbsp; <span style="color: #F2C14E">\u25a0</span> interference'
#: The rows that the table shows if at all possible, and the pixels that further rows leave to the plots.
_FIRST_ROWS, _PLOTS_HEIGHT = 4, 160
#: The columns that a narrow table omits, in this order.
_DISPENSABLE = (
    "ns/vector",
    "Bits",
    "FER",
    "Mb/s",
    "Errors",
    "Undisturbed",
    "95% interval",
    "Against baseline",
)
#: Matplotlib's markers and line styles in pyqtgraph's notation.
_SYMBOLS = {
    "s": "s",
    "D": "d",
    "d": "d",
    "^": "t1",
    "<": "t3",
    ">": "t2",
    "x": "x",
    "X": "x",
    "P": "+",
    "*": "star",
    "p": "p",
    "h": "h",
}
_DASHES = {
    "-": Qt.PenStyle.SolidLine,
    "--": Qt.PenStyle.DashLine,
    ":": Qt.PenStyle.DotLine,
    "-.": Qt.PenStyle.DashDotLine,
}
_SUPERSCRIPTS = str.maketrans(
    "-0123456789", "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
)


def _log_plot(heading: str, x_label: str) -> pg.PlotWidget:
    """A plot whose y values are log10 of the BER."""
    plot = new_plot(heading, x_label)
    plot.getAxis("left").setTicks([[(n, "10" + str(n).translate(_SUPERSCRIPTS)) for n in range(-12, 1)]])
    plot.getAxis("left").setWidth(3 * plot.fontMetrics().height())
    plot.getAxis("left").setStyle(hideOverlappingLabels=False)
    plot.showGrid(x=False, y=True, alpha=0.25)
    return plot


def _fit_decades(plot: pg.PlotWidget, decades: Sequence[float]) -> None:
    finite = [value for value in decades if math.isfinite(value)] or [-3.5, -1.5]
    plot.setYRange(
        math.floor(min(finite)), max(math.ceil(max(finite)), math.floor(min(finite)) + 1), padding=0.07
    )


def _row_texts(result: LinkResult, name: str) -> dict[str, str]:
    """{column: text} for one detector. A column that does not apply is missing."""
    rate = result.detectors[name]
    time_ns = result.timing.detector_ns_per_vector[name] if rate.bits else None
    texts = {
        "Bits": f"{rate.bits:,}",
        "Errors": f"{rate.bit_errors:,}",
        "BER": ber_text(rate, brief=True),
        "95% interval": interval_text(rate),
        "FER": number_text(rate.fer, "", 3),
        "ns/vector": number_text(time_ns, "", 0),
        "Against baseline": versus_text((rate.coded or rate).versus, brief=True),
    }
    if result.undisturbed:
        texts["Undisturbed"] = ber_text(result.undisturbed[name], brief=True)
    if rate.coded:
        texts["Coded BER"] = ber_text(rate.coded.of_bits, brief=True)
        texts["BLER"] = ber_text(rate.coded.of_blocks, brief=True)
        texts["Mb/s"] = number_text((rate.coded.goodput_bps or 0) / 1e6, "", 2)
    return texts


def _reference_curve(logbook: Logbook, name: str) -> np.ndarray:
    """Rows of (Eb/N0 in dB, BER) at symbol level: from the latest sweep, or else from the worker's theory."""
    if logbook.reference and name in logbook.reference[0].detectors:
        rows = [(ebn0_db, rate.ber) for ebn0_db, rate in trace(logbook.reference, name) if rate.ber]
        if rows:
            return np.array(rows)
    return logbook.theory.get(name, np.zeros((0, 2)))


class ErrorRates(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.over_time = _log_plot("BER over time", "seconds")
        self.over_time.setToolTip(
            "The BER of the last two seconds. A gap means no errors, or no frames. Amber bars mark "
            "interference. Their height is the fraction of frames that were disturbed."
        )
        self.disturbed = pg.BarGraphItem(x0=[], x1=[], y0=0, height=[], pen=pg.mkPen(None), brush="#F2C14E40")
        self.against_ebn0 = _log_plot("BER against Eb/N0", "measured Eb/N0 (dB)")
        self.against_ebn0.setToolTip(
            "One point for each level that you try, with its 95% interval. A hollow triangle marks a point "
            "without errors. With injected fading, thin lines show theory: symbol level, with H known."
        )
        self.table = QTableWidget(0, len(_COLUMNS))
        self._set_up_table()
        self.fit_rows(0, 0)
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(4)
        grid.addWidget(self.over_time, 0, 0)
        grid.addWidget(self.against_ebn0, 0, 1)
        grid.addWidget(self.table, 1, 0, 1, 2)

    def _items_for(self, style: Look) -> dict[str, pg.GraphicsObject]:
        colour, pen = (
            style.colour,
            pg.mkPen(style.colour, width=2 * self.devicePixelRatioF(), style=_DASHES[style.dashes]),
        )
        items = {
            "history": pg.PlotCurveItem(pen=pen, connect="finite", antialias=True),
            "reference": pg.PlotCurveItem(pen=colour + "A0", antialias=True),
            "line": pg.PlotCurveItem(pen=pen, antialias=True),
            "bars": pg.PlotCurveItem(pen=colour, connect="pairs"),
            "points": pg.ScatterPlotItem(
                size=8, pen=None, brush=colour, symbol=_SYMBOLS.get(style.marker, "o")
            ),
            "bounds": pg.ScatterPlotItem(size=9, pen=colour, brush=None, symbol="t"),
        }
        for key, item in items.items():
            (self.over_time if key == "history" else self.against_ebn0).addItem(item)
        return items

    def _set_up_table(self) -> None:
        table, height = self.table, self.fontMetrics().height() + 5
        across, down = QHeaderView(Qt.Orientation.Horizontal), QHeaderView(Qt.Orientation.Vertical)
        table.setHorizontalHeader(across)
        table.setVerticalHeader(down)
        table.setHorizontalHeaderLabels(_COLUMNS)
        table.setToolTip(
            "Totals since the last change. FER is the fraction of frames with an error. Each detector is "
            "compared with the baseline on the same symbols, after decoding if there is a code."
        )
        table.setEditTriggers(QTableWidget.NoEditTriggers)
        table.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        table.setShowGrid(False)
        table.setFrameShape(QTableWidget.NoFrame)
        table.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        across.setFixedHeight(height + 2)
        down.setMinimumSectionSize(height)
        down.setDefaultSectionSize(height)
        down.hide()
        self._row_height = height

    def show_detectors(self, names: Sequence[str], theme: Theme) -> None:
        for plot in (self.over_time, self.against_ebn0):
            plot.clear()
            tint(plot, theme)
        self.over_time.addItem(self.disturbed)
        styles, table = looks(names), self.table
        self._items = {name: self._items_for(style) for name, style in styles.items()}
        table.setRowCount(len(names))
        self.fit_rows(*self._room)
        self._cells = {name: [QTableWidgetItem("-") for _ in _COLUMNS] for name in names}
        for row, (name, cells) in enumerate(self._cells.items()):
            cells[0].setText(title(name))
            cells[0].setData(Qt.ItemDataRole.DecorationRole, QColor(styles[name].colour))
            for column, cell in enumerate(cells):
                if column:
                    cell.setTextAlignment(Qt.AlignmentFlag.AlignCenter)
                table.setItem(row, column, cell)

    def fit_rows(self, usual: int, most: int) -> None:
        """Show whole rows within the panel's `usual` height. For `_FIRST_ROWS`, it may grow to `most`."""
        self._room = usual, most
        comfortable = (usual - _PLOTS_HEIGHT) // self._row_height - 1
        possible = (most - self.over_time.minimumHeight() - 8) // self._row_height - 1
        self._rows = min(self.table.rowCount(), max(comfortable, min(possible, _FIRST_ROWS), 1))
        self.table.setFixedHeight(self._row_height * (self._rows + 1) + 4)

    def draw_table(self, logbook: Logbook) -> None:
        result = logbook.latest
        raw = result is not None and result.settings["sampling"] == "importance"
        self.table.setHorizontalHeaderLabels(
            [*_COLUMNS[:2], "Raw errors" if raw else "Errors", *_COLUMNS[3:]]
        )
        coded = result is not None and "code" in result.settings
        hidden = {"FER", "ns/vector"} if coded else {"Coded BER", "BLER", "Mb/s"}
        if len(self._cells) < 2:
            hidden.add("Against baseline")
        if not (result and result.undisturbed):
            hidden.add("Undisturbed")
        for name, cells in self._cells.items():
            texts = _row_texts(result, name) if result else {}
            for column, cell in zip(_COLUMNS[1:], cells[1:], strict=True):
                cell.setText(texts.get(column, "-"))
            if result:
                rate = result.detectors[name]
                cells[-1].setToolTip(versus_text((rate.coded or rate).versus))
        self._fit_columns([name for name in _COLUMNS if name not in hidden])

    def _fit_columns(self, wanted: list[str]) -> None:
        """Omit whole columns rather than truncate a number."""
        table, measure = self.table, self.fontMetrics().horizontalAdvance
        widths = {}
        for name in wanted:
            column = _COLUMNS.index(name)
            texts = [
                "Raw errors" if name == "Errors" else name,
                *(cells[column].text() for cells in self._cells.values()),
            ]
            widths[name] = max(map(measure, texts)) + (14 if column else 40)
        room = table.width() - (20 if len(self._cells) > self._rows else 2)
        for name in _DISPENSABLE:
            if sum(widths.values()) > room:
                widths.pop(name, None)
        spare = max(room - sum(widths.values()), 0) // len(widths)
        for column, name in enumerate(_COLUMNS):
            table.setColumnHidden(column, name not in widths)
            table.setColumnWidth(column, widths.get(name, 0) + spare)

    def draw_history(self, logbook: Logbook) -> None:
        decades, now = [], logbook.latest.timing.seconds if logbook.latest else 0
        for name, items in self._items.items():
            seconds, ber = np.array(logbook.history(name)).reshape(-1, 2).T
            items["history"].setData(seconds, np.log10(ber))
            decades += list(np.log10(ber))
        end = 5 * (now // 5 + 1)
        self.over_time.setXRange(max(end - HISTORY_S, 0), end, padding=0)
        _fit_decades(self.over_time, decades)
        self._draw_interference(logbook)

    def _draw_interference(self, logbook: Logbook) -> None:
        low, high = self.over_time.viewRange()[1]
        marks = np.array(logbook.disturbed()).reshape(-1, 3)
        self.disturbed.setVisible(bool(len(marks)))
        label = _SECONDS_AND_LEGEND if len(marks) else "seconds"
        if label != self.over_time.getAxis("bottom").labelText:
            self.over_time.setLabel("bottom", label)
            self.over_time.getAxis("bottom").resizeEvent()  # centres the new label
        if len(marks):
            heights = np.maximum(marks[:, 2], 0.05) * (high - low)
            self.disturbed.setOpts(x0=marks[:, 0], x1=marks[:, 1], y0=low, height=heights)

    def draw_curve(self, logbook: Logbook) -> None:
        levels, decades = [], []
        for name, items in self._items.items():
            counted = [(ebn0_db, rate) for ebn0_db, rate in logbook.curve(name) if rate.bits]
            with_errors = [(ebn0_db, rate.ber, *rate.ber_ci) for ebn0_db, rate in counted if rate.ber]
            without_errors = [(ebn0_db, floor_of(rate)) for ebn0_db, rate in counted if not rate.ber]
            x, ber, low, high = np.array(with_errors).reshape(-1, 4).T
            bound_x, bound = np.array(without_errors).reshape(-1, 2).T
            for key in ("line", "points"):
                items[key].setData(x=x, y=np.log10(ber))
            items["bars"].setData(np.repeat(x, 2), np.log10(np.c_[np.maximum(low, 1e-12), high]).ravel())
            items["bounds"].setData(x=bound_x, y=np.log10(bound))
            reference = _reference_curve(logbook, name)
            items["reference"].setData(reference[:, 0], np.log10(reference[:, 1]))
            levels += [*x, *bound_x]
            decades += [*np.log10(ber), *np.log10(bound)]
        if logbook.theory:  # show the theory's curves up to at least 24 dB, and down to a BER of 1e-4
            levels, decades = [*levels, 24], [*decades, -3.5]
        low_db, high_db = min(levels, default=10), max(levels, default=10)
        self.against_ebn0.setXRange(
            min(5 * math.floor(low_db / 5 + 0.1), 0), 5 * math.ceil(high_db / 5 + 0.1), padding=0.03
        )
        _fit_decades(self.against_ebn0, [*decades, -1.5])

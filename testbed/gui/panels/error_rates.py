"""BER over time, BER against Eb/N0, and the table of totals with the error budget."""

import math
from collections.abc import Sequence
from html import escape

import numpy as np
from PyQt5.QtCore import Qt
from PyQt5.QtGui import QColor, QResizeEvent
from PyQt5.QtWidgets import (
    QHeaderView,
    QLabel,
    QScrollArea,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
    QWidget,
)

from testbed.gui.logbook import HISTORY_S, Line
from testbed.gui.panels.signals import Bar, Bars, stack
from testbed.gui.session import Session
from testbed.gui.theme import AMBER, Plot, Series, Theme
from testbed.results.link import LinkResult
from testbed.results.palette import Look, looks, title
from testbed.results.points import Trace
from testbed.results.tables import (
    ber_text,
    floor_of,
    interval_text,
    number_text,
    removal_gain_db,
    versus_text,
)

#: The columns that a narrow table omits, in this order.
_DISPENSABLE = (
    "Bits",
    "FER",
    "Mb/s",
    "Errors",
    "Raw errors",
    "Undisturbed",
    "95% interval",
    "Against baseline",
)
#: Colours tell the detectors apart. These, with their glyphs for the legend, tell 20 curves apart.
_MARKERS = {"o": "●", "s": "■", "^": "▲", "D": "◆", "*": "★"}
_DASHES = {"-": "───", "--": "– –", ":": "····", "-.": "–·–"}  # noqa: RUF001


def _curve_style(index: int) -> tuple[str, str]:
    """(marker, dashes)."""
    return list(_MARKERS)[index % len(_MARKERS)], list(_DASHES)[index % len(_DASHES)]


def _decades(series: Sequence[Series], *also: float) -> tuple[float, float]:
    """The whole decades that hold these series, with a margin for the markers."""
    finite = [y for own in series for y in own.y if math.isfinite(y)] or [-3.5, -1.5]
    low, high = math.floor(min([*finite, *also])), math.ceil(max([*finite, *also]))
    return low - 0.1, max(high, low + 1) + 0.1


class History(Plot):
    def __init__(self, theme: Theme) -> None:
        tip = (
            "The BER of the last two seconds. A gap means no errors, or no frames. Amber bars mark "
            "interference. Their height is the fraction of frames that were disturbed."
        )
        super().__init__(theme, "seconds", tip, decades=True)

    def draw_history(self, session: Session) -> None:
        logbook, series = session.logbook, []
        for name, style in looks(logbook.latest.detectors if logbook.latest else ()).items():
            seconds, ber = np.array(logbook.history(name)).reshape(-1, 2).T
            series.append(Series(seconds, np.log10(ber), style.colour, style.dashes, width=2))
        low, high = _decades(series)
        label = "seconds"
        if marks := logbook.disturbed():
            x = [time_s for start, end, _ in marks for time_s in (start, start, end, end)]
            y = [low + (high - low) * max(share, 0.05) * up for _, _, share in marks for up in (0, 1, 1, 0)]
            series.insert(0, Series(x, y, AMBER + "50", "", fill_to=low))
            label += f' &nbsp; <span style="color: {AMBER}">■</span> interference'
        if label != self.getAxis("bottom").labelText:
            self.label(label)
        end = 5 * ((logbook.latest.timing.seconds if logbook.latest else 0) // 5 + 1)
        self.draw(series, (max(end - HISTORY_S, 0), end), (low, high))


def _measured(trace: Trace, style: Look) -> tuple[Series, Series, Series]:
    """The points with errors, the bounds of those without, and the 95% intervals."""
    with_errors = [(ebn0_db, rate.ber, *rate.ber_ci) for ebn0_db, rate in trace if rate.ber]
    without_errors = [(ebn0_db, floor_of(rate)) for ebn0_db, rate in trace if rate.bits and not rate.ber]
    x, ber, low, high = np.array(with_errors).reshape(-1, 4).T
    bound_x, bound = np.array(without_errors).reshape(-1, 2).T
    intervals = np.c_[np.maximum(low, 1e-12), high, np.full_like(x, np.nan)]
    return (
        Series(x, np.log10(ber), style.colour, style.dashes, 2, style.marker),
        Series(bound_x, np.log10(bound), style.colour, "", marker="v", hollow=True),
        Series(np.repeat(x, 3), np.log10(intervals).ravel(), style.colour),
    )


class Curves(QWidget):
    """BER against Eb/N0. The `legend` names the detectors and the curves, and gives each sweep's gaps."""

    def __init__(self, theme: Theme) -> None:
        super().__init__()
        tip = (
            "One point for each level that you try, with its 95% interval. A hollow triangle marks a point "
            "without errors. With injected fading, thin lines show theory: symbol level, with H known. "
            "After a sweep, the legend gives the Eb/N0 at the target BER, and the gap to the baseline."
        )
        self.plot, self.legend = Plot(theme, "Eb/N0 (dB)", tip, decades=True), QLabel()
        self.legend.setTextFormat(Qt.TextFormat.RichText)
        self.legend.setWordWrap(True)
        self.legend.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Preferred)
        self._scroller = QScrollArea()
        self._scroller.setWidget(self.legend)
        self._scroller.setWidgetResizable(True)
        self._scroller.setFrameShape(QScrollArea.NoFrame)
        stack(self, (self.plot, 1), (self._scroller, 0))

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._fit_legend()

    def _fit_legend(self) -> None:
        """A legend that would take more than a third of the height scrolls."""
        needed = max(self.legend.heightForWidth(self.width()), self.fontMetrics().height())
        self._scroller.setFixedHeight(min(needed, self.height() // 3))

    def draw(self, session: Session) -> None:
        lines = session.logbook.lines()
        styles = looks(name for line in lines for name in line.traces)
        points, others = list[Series](), list[Series]()
        for index, line in enumerate(lines):
            marker, dashes = _curve_style(index)
            for name, trace in line.traces.items():
                style = styles[name] if len(lines) == 1 else Look(styles[name].colour, marker, dashes)
                *own, intervals = _measured(trace, style)
                theory = line.theory.get(name, np.zeros((0, 2)))
                points += own
                thin = Series(theory[:, 0], np.log10(theory[:, 1]), style.colour + "C0", width=1.2)
                others += [intervals, thin]
        levels, decades = [x for own in points for x in own.x] or [10], [-1.5]
        if any(line.theory and not line.gaps for line in lines):  # show the theory around a few live points
            levels, decades = [*levels, 24], [-1.5, -3.5]
        x_range = min(5 * math.floor(min(levels) / 5 + 0.1), 0) - 0.7, 5 * math.ceil(max(levels) / 5 + 0.1)
        self.plot.draw([own for own in (*others, *points) if len(own.x)], x_range, _decades(points, *decades))
        self.legend.setText(_legend(lines, styles))
        self._fit_legend()


def _legend(lines: Sequence[Line], styles: dict[str, Look]) -> str:
    names = [f'<b style="color: {style.colour}">{escape(title(name))}</b>' for name, style in styles.items()]
    rows = [" &nbsp; ".join(names)]
    for index, line in enumerate(lines):
        marker, dashes = _curve_style(index)
        key = f"{_MARKERS[marker]} {_DASHES[dashes]}" if len(lines) > 1 else ""
        if line.label or line.gaps:
            rows.append(f"{key} <b>{escape(line.label)}</b> {escape(line.gaps)}")
    return "<br>".join(rows)


def _row_texts(result: LinkResult, name: str) -> dict[str, str]:
    """{column: text} for one detector. A column that does not apply is missing."""
    rate = result.detectors[name]
    texts = {
        "Detector": title(name),
        "Bits": f"{rate.bits:,}",
        "Raw errors" if result.settings["sampling"] == "importance" else "Errors": f"{rate.bit_errors:,}",
        "BER": ber_text(rate, brief=True),
        "95% interval": interval_text(rate),
    }
    if result.undisturbed:
        texts["Undisturbed"] = ber_text(result.undisturbed[name], brief=True)
    if rate.coded:
        texts["Coded BER"] = ber_text(rate.coded.of_bits, brief=True)
        texts["BLER"] = ber_text(rate.coded.of_blocks, brief=True)
        texts["Mb/s"] = number_text((rate.coded.goodput_bps or 0) / 1e6, "", 2)
    else:
        texts["FER"] = number_text(rate.fer, "", 3)
    if len(result.detectors) > 1:
        texts["Against baseline"] = versus_text((rate.coded or rate).versus, brief=True)
    return texts


class Totals(QWidget):
    """`rows` has {column: text} for each detector. The `table` omits columns rather than cut a number."""

    def __init__(self, theme: Theme) -> None:
        super().__init__()
        self.table, self.budget = QTableWidget(), Bars(theme, 3)
        self._across, self._down = (
            QHeaderView(Qt.Orientation.Horizontal),
            QHeaderView(Qt.Orientation.Vertical),
        )
        self.table.setHorizontalHeader(self._across)
        self.table.setVerticalHeader(self._down)
        self._down.hide()
        self._down.setMinimumSectionSize(1)
        self.table.setToolTip(
            "Totals since the last change. FER is the fraction of frames with an error. Each detector is "
            "compared with the baseline on the same symbols, after decoding if there is a code."
        )
        self.table.setEditTriggers(QTableWidget.NoEditTriggers)
        self.table.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.table.setShowGrid(False)
        self.table.setFrameShape(QTableWidget.NoFrame)
        self.table.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.rows: dict[str, dict[str, str]] = {}
        stack(self, (self.table, 1), (self.budget, 0))

    def draw(self, session: Session) -> None:
        result = session.logbook.latest
        self.rows = {name: _row_texts(result, name) for name in result.detectors} if result else {}
        self._fill()
        self._draw_budget(result.budget if result else {})

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._fill()

    def _fill(self) -> None:
        table, line, measure = self.table, self.fontMetrics().height(), self.fontMetrics().horizontalAdvance
        widths = {
            column: max(map(measure, [column, *(row[column] for row in self.rows.values())])) + line
            for column in next(iter(self.rows.values()), ())
        }
        if widths:
            widths["Detector"] += line
        room = self.width() - 20  # for a scroll bar
        for column in _DISPENSABLE:
            if sum(widths.values()) > room:
                widths.pop(column, None)
        table.setRowCount(len(self.rows))
        table.setColumnCount(len(widths))
        table.setHorizontalHeaderLabels(widths)
        self._across.setStretchLastSection(True)
        self._across.setFont(self.font())
        self._across.setFixedHeight(line + 6)
        self._down.setDefaultSectionSize(line + 4)
        styles = looks(self.rows)
        for index, (column, width) in enumerate(widths.items()):
            table.setColumnWidth(index, width + max(room - sum(widths.values()), 0) // len(widths))
            for row, (name, texts) in enumerate(self.rows.items()):
                cell = QTableWidgetItem(texts[column])
                if index:
                    cell.setTextAlignment(Qt.AlignmentFlag.AlignCenter)
                else:
                    cell.setData(Qt.ItemDataRole.DecorationRole, QColor(styles[name].colour))
                table.setItem(row, index, cell)

    def _draw_budget(self, budget: dict[str, float]) -> None:
        """Each bar's length is that part's share of the error. A share under 1%, or 0.04 dB, has no bar."""
        total, bars, tips = sum(10 ** (db / 10) for db in budget.values()), [], ["The parts of the EVM."]
        for name, db in budget.items():
            share, gain_db = 10 ** (db / 10) / total, removal_gain_db(budget, name)
            gain = "" if gain_db is None else f" Without it, the EVM would be {gain_db:.1f} dB lower."
            if share >= 0.01:
                bars.append(Bar(f"{name} {db:.0f} dB", share, "#0072B2"))
                tips.append(f"{name}: {share:.0%} of the error.{gain}")
        self.budget.draw(bars)
        self.budget.setToolTip("\n".join(tips))

"""The mixed signal at the antennas, and beside it what each detector makes of it."""

from collections import deque
from collections.abc import Sequence
from html import escape

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import Qt
from PyQt5.QtGui import QColor
from PyQt5.QtWidgets import QGridLayout, QLabel, QSizePolicy, QWidget

from testbed.experiments.palette import look, title
from testbed.experiments.results import LinkResult
from testbed.experiments.wording import ber_text
from testbed.gui.messages import Symbols
from testbed.gui.theme import Theme

#: Pictures whose symbols stay on the screen, so that the clouds evolve instead of flickering.
_PERSISTENCE = 4


class _Panel(pg.GraphicsView):
    def __init__(self, theme: Theme, caption: str, colour: str, reach: float, ideal: np.ndarray) -> None:
        super().__init__()
        box = pg.ViewBox(lockAspect=True, enableMouse=False, enableMenu=False)
        box.setRange(xRange=(-reach, reach), yRange=(-reach, reach), padding=0)
        self.setCentralItem(box)
        self.setMinimumSize(60, 60)
        self.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Ignored)
        self._reach, self._caption = reach, caption
        tint = QColor(colour)
        tint.setAlpha(190)
        self.right = pg.ScatterPlotItem(size=4, pen=None, brush=tint)
        self.wrong = pg.ScatterPlotItem(size=10, pen=None, brush=theme.wrong, symbol="x")
        faint = QColor(theme.wrong)
        faint.setAlpha(110)
        self._slips = pg.PlotCurveItem(pen=faint, connect="pairs", antialias=True)
        targets = pg.ScatterPlotItem(
            ideal.real, ideal.imag, size=13 if len(ideal) < 32 else 7, pen=theme.muted, brush=None
        )
        cross = pg.PlotCurveItem(
            [-reach, reach, 0, 0], [0, 0, -reach, reach], pen=theme.line, connect="pairs"
        )
        for item in (cross, self._slips, self.right, targets, self.wrong):
            box.addItem(item, ignoreBounds=True)
        self.label = QLabel(caption, self)
        self.label.setStyleSheet(f"color: {theme.muted}; font-size: 8pt")
        self.label.setGeometry(4, 1, 300, 60)
        self.label.setAlignment(Qt.AlignmentFlag.AlignTop)

    def draw(
        self, points: np.ndarray, wrong: np.ndarray | None = None, sent: np.ndarray | None = None
    ) -> None:
        x, y = points.real.clip(-self._reach, self._reach), points.imag.clip(-self._reach, self._reach)
        if wrong is None or sent is None:
            self.right.setData(x=points.real, y=points.imag)
            return
        self.right.setData(x=x[~wrong], y=y[~wrong])
        self.wrong.setData(x=x[wrong], y=y[wrong])
        few = np.flatnonzero(wrong)[-40:]
        self._slips.setData(np.c_[sent.real[few], x[few]].ravel(), np.c_[sent.imag[few], y[few]].ravel())
        self.label.setText(f"{self._caption}\n{np.count_nonzero(wrong)} wrong")


class Constellations(QWidget):
    def __init__(self, theme: Theme, names: Sequence[str], n_rx: int, ideal: np.ndarray) -> None:
        super().__init__()
        self.setToolTip(
            "Each detector's estimates of the latest 800 symbols. Circles are the ideal points. A cross is a "
            "wrong symbol, tied to the one that was sent. MLD gives only ideal points."
        )
        self._theme = theme
        self._recent: deque[Symbols] = deque(maxlen=_PERSISTENCE)
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(4)
        raw_columns = -(-n_rx // 2)
        self.antennas = [_Panel(theme, f"RX{n + 1}", theme.muted, 2.4, ideal[:0]) for n in range(n_rx)]
        for n, panel in enumerate(self.antennas):
            grid.addWidget(panel, 1 + n % 2, n // 2)
        grid.addWidget(self._heading("Received", theme.text, "both streams, mixed"), 0, 0, 1, raw_columns)
        reach = 1.4 * np.abs(ideal.view(float)).max()
        self.panels = {
            name: [_Panel(theme, f"TX{n}", look(name).colour, reach, ideal) for n in (1, 2)] for name in names
        }
        self.headings = {name: self._heading(title(name), look(name).colour) for name in names}
        for column, name in enumerate(names, raw_columns):
            grid.addWidget(self.headings[name], 0, column)
            for row, panel in enumerate(self.panels[name], 1):
                grid.addWidget(panel, row, column)
        for column in range(raw_columns + len(names)):
            grid.setColumnStretch(column, 1)
        for row in (1, 2):
            grid.setRowStretch(row, 1)

    def _text(self, name: str, colour: str, figure: str, remark: str) -> str:
        return (
            f'<span style="font-size:13pt; font-weight:700; color:{colour}">{escape(name)}</span>&nbsp; '
            f'<span style="font-size:11pt">{escape(figure)}</span><br>'
            f'<span style="color:{self._theme.muted}">{escape(remark) or "&nbsp;"}</span>'
        )

    def _heading(self, name: str, colour: str, remark: str = "") -> QLabel:
        label = QLabel(self._text(name, colour, "", remark))
        label.setAlignment(Qt.AlignmentFlag.AlignCenter)
        label.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Fixed)
        return label

    @property
    def empty(self) -> bool:
        return not self._recent

    def forget(self) -> None:
        self._recent.clear()
        for panel in (*self.antennas, *(panel for pair in self.panels.values() for panel in pair)):
            panel.draw(
                *[np.zeros(0, kind) for kind in (complex, bool, complex)][
                    : 1 if panel in self.antennas else 3
                ]
            )

    def draw(self, symbols: Symbols | None) -> None:
        if symbols is None:
            self.forget()
            return
        self._recent.append(symbols)
        sent = np.concatenate([s.sent for s in self._recent])
        for panel, points in zip(
            self.antennas, np.concatenate([s.received for s in self._recent]).T, strict=True
        ):
            panel.draw(points)
        for name, pair in self.panels.items():
            points = np.concatenate([s.estimates[name] for s in self._recent])
            wrong = np.concatenate([s.wrong[name] for s in self._recent])
            for stream, panel in enumerate(pair):
                panel.draw(points[:, stream], wrong[:, stream], sent[:, stream])

    def show_rates(self, result: LinkResult) -> None:
        """Each detector against the first, once both have errors enough for a ratio."""
        (first, base), *_ = result.detectors.items()
        for name, rate in result.detectors.items():
            remark = ""
            if name != first and min(base.bit_errors, rate.bit_errors) >= 100:
                ratio = base.bit_errors / rate.bit_errors
                side = "fewer" if ratio >= 1 else "more"
                remark = f"{max(ratio, 1 / ratio):.1f}\u00d7 {side} errors than {title(first)}"
            self.headings[name].setText(
                self._text(title(name), look(name).colour, f"BER {ber_text(rate, 1)}", remark)
            )

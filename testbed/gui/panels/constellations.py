"""Constellation diagrams of the received signal, and of each detector's estimates."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from PyQt5.QtCore import Qt
from PyQt5.QtGui import QResizeEvent
from PyQt5.QtWidgets import QGridLayout, QLabel, QSizePolicy, QWidget

from testbed.gui.panels.cloud import Cloud
from testbed.gui.panels.heading import Heading
from testbed.gui.theme import Theme
from testbed.gui.worker.messages import Symbols
from testbed.results.link import LinkResult
from testbed.results.palette import looks, title
from testbed.results.tables import ber_text
from testbed.scoring.statistics import Versus

#: Pictures whose symbols stay on the screen, so that the clouds evolve instead of flickering.
_PERSISTENCE = 4
#: With more detectors, each has one diagram for both streams.
_MOST_IN_FULL = 5
#: In lines of text: the width that a name and a BER need side by side, and the height that can spare a line.
_WIDE_COLUMN_LINES, _TALL_PANEL_LINES = 12, 16
#: The least width of a compact column in pixels, which a detector's name needs.
_LEAST_COLUMN_WIDTH = 70
#: The axis limit for estimates, relative to the outermost ideal point, and for the unit-power received
#: signal.
_ESTIMATE_LIMIT, _RECEIVED_LIMIT = 1.45, 2.4
#: A remark that is this much wider than its column is shortened, because it would shrink until unreadable.
_MOST_SHRINKAGE = 1.4
#: A band is a row of headings and a row of diagrams. The legend lies below two bands.
_LEGEND_ROW = 4
#: For each scheme, the titles of a detector's diagrams, and what the antennas receive.
_OF_SCHEME = {
    "multiplexing": (("TX1", "TX2"), "both streams, mixed"),
    "alamouti": (("s1", "s2"), "both symbols, mixed"),
    "single": (("TX1",), "one stream"),
}


def _legend(theme: Theme) -> QLabel:
    legend = QLabel(
        f'<b style="color: {theme.wrong}">\u00d7</b> wrong symbol, with a line to the point that was sent'
        " &nbsp; &nbsp; &nbsp; \u25cb ideal point"
    )
    legend.setAlignment(Qt.AlignmentFlag.AlignCenter)
    legend.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Fixed)
    return legend


class Constellations(QWidget):
    def __init__(self, theme: Theme, names: Sequence[str], n_rx: int, ideal: np.ndarray, scheme: str) -> None:
        super().__init__()
        self.setToolTip(
            "Each detector's estimates of the latest 800 symbols. Circles are the ideal points. A cross is a "
            "wrong symbol, with a line to the point that was sent. MLD gives only ideal points."
        )
        self._recent: deque[Symbols] = deque(maxlen=_PERSISTENCE)
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(4)
        self._compact = len(names) > _MOST_IN_FULL
        limit, styles = _ESTIMATE_LIMIT * np.abs(ideal.view(float)).max(), looks(names)
        streams, remark = _OF_SCHEME[scheme]
        streams = ("",) if self._compact else streams
        self.antennas = [
            Cloud(theme, f"RX{n + 1}", theme.muted, _RECEIVED_LIMIT)
            for n in range(1 if self._compact else n_rx)
        ]
        self.panels = {
            name: [Cloud(theme, stream, styles[name].colour, limit, ideal) for stream in streams]
            for name in names
        }
        self.headings = {
            name: Heading(theme, title(name), styles[name].colour, compact=self._compact) for name in names
        }
        received = Heading(theme, "Received", theme.text, "" if self._compact else remark, self._compact)
        self._grid, self._bands = grid, 0
        heading_rows = 2 if self._compact else 1
        heading_height = received.height() + grid.spacing()
        diagram_height = self.antennas[0].minimumHeight() + grid.spacing()
        self.least_height = heading_rows * heading_height + 2 * diagram_height
        self._cells = [
            (received, self.antennas[0]),
            *((self.headings[name], self.panels[name][0]) for name in names),
        ]
        if self._compact:
            self._in_bands(2)
        else:
            self._in_columns(grid, received)
        self.legend = _legend(theme)
        grid.addWidget(self.legend, _LEGEND_ROW, 0, 1, -1)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        if self._compact:
            self._fit_bands()
            return
        line = self.fontMetrics().height()
        narrow = self.width() / self._grid.columnCount() < _WIDE_COLUMN_LINES * line
        for heading, _ in self._cells:
            heading.stack(narrow and self.height() >= _TALL_PANEL_LINES * line)

    def _fit_bands(self) -> None:
        """Choose one or two bands, whichever makes the diagrams larger."""

        def size(bands: int) -> float:
            return min(
                self.width() / math.ceil(len(self._cells) / bands),
                self.height() / bands - self._cells[0][0].height(),
            )

        one_band_fits = self.width() / len(self._cells) >= _LEAST_COLUMN_WIDTH
        bands = max((1, 2), key=size) if one_band_fits else 2
        if bands != self._bands:
            self._in_bands(bands)

    def _in_columns(self, grid: QGridLayout, received: Heading) -> None:
        raw_columns = math.ceil(len(self.antennas) / 2)
        for n, panel in enumerate(self.antennas):
            grid.addWidget(panel, 1 + n % 2, n // 2)
        grid.addWidget(received, 0, 0, 1, raw_columns)
        for column, (name, pair) in enumerate(self.panels.items(), raw_columns):
            grid.addWidget(self.headings[name], 0, column)
            for row, panel in enumerate(pair, 1):
                grid.addWidget(panel, row, column, 2 // len(pair), 1)
        for row in (1, 2):
            grid.setRowStretch(row, 1)
        for column in range(grid.columnCount()):
            grid.setColumnStretch(column, 1)

    def _in_bands(self, bands: int) -> None:
        self._bands, columns = bands, math.ceil(len(self._cells) / bands)
        for index, (heading, panel) in enumerate(self._cells):
            band, column = divmod(index, columns)
            self._grid.addWidget(heading, 2 * band, column)
            self._grid.addWidget(panel, 2 * band + 1, column)
            self._grid.setColumnStretch(index, 1 if index < columns else 0)
        for band in range(2):
            self._grid.setRowStretch(2 * band + 1, 1 if band < bands else 0)

    @property
    def empty(self) -> bool:
        return not self._recent

    def forget(self) -> None:
        self._recent.clear()
        for panel in self.findChildren(Cloud):
            panel.draw()
        for heading in self.headings.values():
            heading.say("", "")

    def draw(self, symbols: Symbols | None) -> None:
        if symbols is None:
            self.forget()
            return
        self._recent.append(symbols)
        sent = np.concatenate([s.sent for s in self._recent])
        for panel, points in zip(
            self.antennas, np.concatenate([s.received for s in self._recent]).T, strict=False
        ):
            panel.draw(points)
        for name, pair in self.panels.items():
            points = np.concatenate([s.estimates[name] for s in self._recent])
            wrong = np.concatenate([s.wrong[name] for s in self._recent])
            for stream, panel in enumerate(pair):
                shown = slice(stream, None, len(pair))
                x_hat, bad = points[:, shown], wrong[:, shown]
                panel.draw(x_hat[~bad], x_hat[bad], sent[:, shown][bad])

    def show_rates(self, result: LinkResult) -> None:
        for name, rate in result.detectors.items():
            heading = self.headings[name]
            if self._compact:
                heading.say("", ber_text(rate, 1) if rate.bit_errors else "no errors")
            elif rate.bit_errors:
                heading.say(f"BER {ber_text(rate, 1)}", self._comparison(rate.versus, heading.width()))
            else:
                heading.say("", ber_text(rate))

    def _comparison(self, versus: Versus | None, width: int) -> str:
        """The ratio of errors against the baseline, or "" if neither detector is clearly better."""
        if not versus or not versus.ratio or versus.verdict not in ("better", "worse"):
            return ""
        times = max(versus.ratio, 1 / versus.ratio)
        short = f"{times:.1f}\u00d7 {'fewer' if versus.ratio > 1 else 'more'} errors"
        full = f"{short} than {title(versus.baseline)}"
        return short if self.fontMetrics().horizontalAdvance(full) > _MOST_SHRINKAGE * width else full

"""The received spectrum and its waterfall, the level meters, and the channel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import QRectF, QSize, Qt
from PyQt5.QtGui import QColor, QPainter, QPaintEvent
from PyQt5.QtWidgets import QSizePolicy, QVBoxLayout, QWidget

from testbed.gui.session import Session
from testbed.gui.theme import ALARM, ANTENNA_COLOURS, Plot, Series, Theme

#: The range of the level meters and of the spectrum's axis, and that of the waterfall's colours.
_SPAN_DB, _WATERFALL_SPAN_DB = 60, 45
#: The bottom of the channel's axis, relative to the noise.
_LOWEST_PATH_DB = -10


def stack(panel: QWidget, *parts: tuple[QWidget, int]) -> QVBoxLayout:
    """Fill a panel with these widgets from top to bottom. Each has its share of the spare height."""
    column = QVBoxLayout(panel)
    column.setContentsMargins(0, 0, 0, 0)
    column.setSpacing(2)
    for widget, stretch in parts:
        column.addWidget(widget, stretch)
    return column


def _colour(rx: int) -> str:
    return ANTENNA_COLOURS[rx % len(ANTENNA_COLOURS)]


def _top(top_db: float, peak_db: float) -> float:
    """The top of an axis. It moves only if the peak exceeds it, or falls by over two 10 dB steps."""
    return top_db if peak_db <= top_db <= peak_db + 22 else 10 * math.ceil(peak_db / 10 + 0.2)


class Bar(NamedTuple):
    text: str
    share: float
    colour: str


class Bars(QWidget):
    """Labelled bars, with up to `most_columns` in a row if their texts fit."""

    def __init__(self, theme: Theme, most_columns: int) -> None:
        super().__init__()
        self._theme, self._most_columns = theme, most_columns
        self.bars: Sequence[Bar] = ()
        self.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Fixed)

    def draw(self, bars: Sequence[Bar]) -> None:
        self.bars = bars
        self.updateGeometry()
        self.update()

    def columns(self) -> int:
        widest = max((self.fontMetrics().horizontalAdvance(bar.text) for bar in self.bars), default=0)
        return max(min(self.width() // (widest + 8), self._most_columns, len(self.bars)), 1)

    def sizeHint(self) -> QSize:
        rows = max(math.ceil(len(self.bars) / self.columns()), 1)
        return QSize(0, rows * (self.fontMetrics().height() + 6))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        columns, height = self.columns(), self.fontMetrics().height() + 6
        width = self.width() / columns
        with QPainter(self) as painter:
            painter.setPen(QColor(self._theme.text))
            for index, bar in enumerate(self.bars):
                row, column = divmod(index, columns)
                trough = QRectF(column * width, row * height, width - 2, height - 2)
                painter.fillRect(trough, QColor(self._theme.plot))
                filled = trough.adjusted(0, 0, (bar.share - 1) * trough.width(), 0)
                painter.fillRect(filled, QColor("#A0" + bar.colour[1:]))
                painter.drawText(trough, Qt.AlignmentFlag.AlignCenter, bar.text)


class Spectrum(QWidget):
    def __init__(self, theme: Theme) -> None:
        super().__init__()
        tip = (
            "The spectrum at each antenna, in the colour of its level meter. Below it is the waterfall, with "
            "the newest spectrum at the top: packets are rows, and tones are columns."
        )
        self.plot, self.meters = Plot(theme, "MHz from the carrier", tip), Bars(theme, 2)
        self.meters.setToolTip(
            "Peak level in dB below the converter's full scale. If it clips, lower the RX gain."
        )
        self.waterfall = pg.ImageItem(axisOrder="row-major")
        self.waterfall.setColorMap(pg.colormap.get("viridis"))
        self.plot.addItem(self.waterfall)
        self._top_db = 0.0
        stack(self, (self.plot, 1), (self.meters, 0))

    def draw(self, session: Session) -> None:
        """The waterfall takes the bottom 40 dB of the plot."""
        picture = session.logbook.picture
        self.waterfall.setVisible(picture is not None)
        if picture is None:
            self.plot.draw([], (-2, 2), (-_SPAN_DB, 0))
            self.meters.draw([])
            return
        half = picture.result.settings["sample_rate"] / 2e6
        x = np.linspace(-half, half, picture.spectrum_db.shape[1], endpoint=False)
        top_db = self._top_db = _top(self._top_db, picture.spectrum_db.max())
        floor_db = top_db - _SPAN_DB
        series = [Series(x, db.clip(floor_db), _colour(rx)) for rx, db in enumerate(picture.spectrum_db)]
        self.plot.draw(series, (-half, half), (floor_db - 40, top_db))
        self.plot.getAxis("left").setTicks([[(db, f"{db:g}") for db in (top_db - 10, top_db - 50)]])
        rows = np.concatenate([own.waterfall_db for own in session.logbook.pictures])
        self.waterfall.setImage(rows, levels=(top_db - 10 - _WATERFALL_SPAN_DB, top_db - 10))
        self.waterfall.setRect(-half, floor_db - 40, 2 * half, 40)
        self.meters.draw(
            [
                Bar(f"RX{rx + 1} CLIPS", 1, ALARM)
                if clipped
                else Bar(
                    f"RX{rx + 1} {peak_db:z.0f} dBFS", np.clip(1 + peak_db / _SPAN_DB, 0, 1), _colour(rx)
                )
                for rx, (peak_db, clipped) in enumerate(zip(picture.peaks_db, picture.clipping, strict=True))
            ]
        )


class Channel(Plot):
    """Each path's gain: a bar on a single carrier, and with OFDM a line over the subcarriers."""

    def __init__(self, theme: Theme) -> None:
        tip = (
            "Each path's gain over the noise, in dB. The condition number is 1 where the streams are easiest "
            "to separate. With OFDM, dashed paths are from TX2, and the dotted line is the condition number "
            "in dB."
        )
        super().__init__(theme, "", tip)
        self._ink, self._top_db = theme.text, 0.0

    def draw_channel(self, session: Session) -> None:
        picture = session.logbook.picture
        if picture is None or picture.h_db is None:
            self.label("")
            self.draw([], (0, 1), (_LOWEST_PATH_DB, 30))
            return
        h_db, x, words = picture.h_db, picture.blocks_hz / 1e6, []
        paths = list(np.ndindex(h_db.shape[1:]))
        if len(x) == 1:
            series = [
                Series([n - 0.35, n + 0.35], [h_db[0, rx, tx]] * 2, _colour(rx), "", fill_to=_LOWEST_PATH_DB)
                for n, (rx, tx) in enumerate(paths)
            ]
            prefix = "h" if len(paths) <= 4 else ""  # more paths have room only for their indices
            self.getAxis("bottom").setTicks(
                [[(n, f"{prefix}{rx + 1}{tx + 1}") for n, (rx, tx) in enumerate(paths)]]
            )
            x_range = -0.5, len(paths) - 0.5
        else:
            series = [Series(x, h_db[:, rx, tx], _colour(rx), "--" if tx else "-") for rx, tx in paths]
            if picture.condition is not None:
                series.append(Series(x, 20 * np.log10(picture.condition), self._ink, ":"))
            self.getAxis("bottom").setTicks(None)
            x_range, words = (x[0], x[-1]), ["MHz"]
        if picture.condition is not None:
            words.append(f"condition number {np.median(picture.condition):.1f}")
        self.label("; ".join(words))
        self._top_db = _top(self._top_db, max(h_db.max(), 10))
        self.draw(series, x_range, (_LOWEST_PATH_DB, self._top_db))

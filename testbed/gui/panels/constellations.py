"""Constellation diagrams of the received signal and of each detector's estimates, or the received pictures.

The diagrams paint themselves, at a fraction of the cost of scatter plots.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import QLineF, QPointF, QRect, QSize, Qt
from PyQt5.QtGui import QColor, QFont, QImage, QPainter, QPaintEvent, QPen
from PyQt5.QtWidgets import QGridLayout, QSizePolicy, QWidget

from testbed.detection.constellations import make_constellation
from testbed.gui.session import Session
from testbed.gui.theme import Theme
from testbed.gui.worker.messages import Symbols
from testbed.results.palette import looks, title
from testbed.results.tables import ber_text, count_text
from testbed.scoring.statistics import Versus

#: Only the latest wrong symbols get a line to the sent point, or a cross. More would hide the diagram.
_MOST_LINES, _MOST_CROSSES = 40, 200
#: A wrong symbol outside the diagram is drawn at this fraction of the axis limit.
_EDGE = 0.96
#: Pictures whose symbols stay on the screen, so that the clouds evolve instead of flickering.
_PERSISTENCE = 4
#: With more detectors, each has one diagram for both streams, and they fill two rows.
_MOST_IN_FULL = 5
#: The axis limit for estimates, relative to the outermost ideal point, and for the unit-power received
#: signal.
_ESTIMATE_LIMIT, _RECEIVED_LIMIT = 1.45, 2.4
#: For each scheme, the titles of a detector's diagrams, and what the antennas receive.
_OF_SCHEME = {
    "multiplexing": (("TX1", "TX2"), "both streams, mixed"),
    "alamouti": (("s1", "s2"), "both symbols, mixed"),
    "single": (("TX1",), "one stream"),
}
_NONE = np.zeros(0, complex)


def _faded(colour: str, alpha: int) -> QColor:
    faded = QColor(colour)
    faded.setAlpha(alpha)
    return faded


def _line(start: complex, end: complex) -> QLineF:
    return QLineF(start.real, start.imag, end.real, end.imag)


class Cloud(QWidget):
    """Both axes run from -`limit` to `limit`. It shows the symbols `right` and `wrong`, or an `image`."""

    def __init__(self, theme: Theme, caption: str, colour: str, limit: float, ideal: np.ndarray) -> None:
        super().__init__()
        self._theme, self._caption, self._colour = theme, caption, colour
        self._limit, self.ideal = limit, ideal
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.draw()

    def draw(
        self,
        right: np.ndarray = _NONE,
        wrong: np.ndarray = _NONE,
        sent: np.ndarray = _NONE,
        image: np.ndarray | None = None,
    ) -> None:
        """`sent` holds the transmitted symbol for each of the `wrong` points."""
        self.right, self.wrong, self._sent, self.image = right, wrong, sent, image
        self.update()

    def area(self) -> QRect:
        """The diagram's place. The texts in the top corners get a line of their own, or lie beside it."""
        beside = self.width() - self.height() >= 2 * self.fontMetrics().horizontalAdvance("88 wrong")
        if (beside and self.image is None) or not self._caption:
            return self.rect()
        return self.rect().adjusted(0, self.fontMetrics().height(), 0, 0)

    def _pixels(self, points: np.ndarray) -> np.ndarray:
        area = self.area()
        scale = min(area.width(), area.height()) / 2 / self._limit
        return points.conj() * scale + complex(area.center().x(), area.center().y())

    def paintEvent(self, event: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(self._theme.plot))
            painter.setPen(QColor(self._theme.muted))
            inner = self.rect().adjusted(4, 0, -4, 0)
            painter.drawText(inner, Qt.AlignmentFlag.AlignLeft, self._caption)
            count = f"{len(self.wrong)} wrong"
            fits = self.fontMetrics().horizontalAdvance(f"{self._caption} {count}") <= inner.width()
            if len(self.wrong) and self._caption and fits:
                painter.drawText(inner, Qt.AlignmentFlag.AlignRight, count)
            painter.setClipRect(self.area())
            if self.image is None:
                self._diagram(painter)
            else:
                picture = pg.functions.ndarray_to_qimage(self.image, QImage.Format_RGB888)
                target = QRect()
                target.setSize(picture.size().scaled(self.area().size(), Qt.AspectRatioMode.KeepAspectRatio))
                target.moveCenter(self.area().center())
                painter.drawImage(target, picture)

    def _diagram(self, painter: QPainter) -> None:
        side = min(self.area().width(), self.area().height())
        size = max(side / 150, 0.3) ** 0.6  # marks grow more slowly than the diagram
        painter.setPen(QColor(self._theme.line))
        ends = self._pixels(self._limit * np.array([-1, 1, -1j, 1j]))
        painter.drawLines(_line(*ends[:2]), _line(*ends[2:]))
        self._dots(painter, 2 * size)
        painter.setRenderHint(QPainter.Antialiasing)
        painter.setPen(QColor(self._theme.muted))
        radius = (6 if len(self.ideal) < 32 else 3.5) * size
        for point in self._pixels(self.ideal):
            painter.drawEllipse(QPointF(point.real, point.imag), radius, radius)
        if len(self.wrong):
            self._crosses(painter, 3 * size)

    def _dots(self, painter: QPainter, radius: float) -> None:
        """Each dot is a few single pixels, which Qt draws far faster than a disc."""
        ratio = self.devicePixelRatioF()
        steps = np.arange(-np.ceil(radius * ratio), np.ceil(radius * ratio)) + 0.5
        disc = np.add.outer(steps, 1j * steps).ravel() / ratio
        pixels = np.add.outer(self._pixels(self.right), disc[np.abs(disc) <= radius]).ravel()
        polygon = pg.functions.create_qpolygonf(len(pixels))
        pg.functions.ndarray_from_qpolygonf(polygon)[:] = pixels.view(float).reshape(-1, 2).clip(-9, 9999)
        painter.setPen(QPen(_faded(self._colour, 170), 0))
        painter.drawPoints(polygon)

    def _crosses(self, painter: QPainter, arm: float) -> None:
        """A wrong symbol beyond the edge is marked at the edge."""
        coordinates = self.wrong[-_MOST_CROSSES:].astype(complex).view(float)
        inside = coordinates.clip(-_EDGE * self._limit, _EDGE * self._limit).view(complex)
        places = self._pixels(inside).tolist()
        sent = self._pixels(self._sent[-_MOST_LINES:]).tolist()
        painter.setPen(QPen(_faded(self._theme.wrong, 120), 0))
        painter.drawLines(*map(_line, sent, places[-_MOST_LINES:]))
        painter.setPen(QPen(QColor(self._theme.wrong), 2 if arm > 2.4 else 1))
        painter.setRenderHint(QPainter.Antialiasing, len(places) <= _MOST_LINES)
        painter.drawLines(
            *(_line(place - arm * way, place + arm * way) for place in places for way in (1 + 1j, 1 - 1j))
        )


class Heading(QWidget):
    """A name above further `lines` of text. Each shrinks to fit, since a clipped number would mislead."""

    def __init__(self, theme: Theme, name: str, colour: str, compact: bool) -> None:
        super().__init__()
        self._colours = colour, theme.text, theme.muted
        self._sizes = (1.1, 1.0) if compact else (1.5, 1.25, 1.0)
        self.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Fixed)
        self.lines = [name, "", ""]

    def say(self, figure: str, remark: str) -> None:
        self.lines[1:] = figure, remark
        self.update()

    def sizeHint(self) -> QSize:
        return QSize(0, round(sum(self._sizes) * self.fontMetrics().height()))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        top, metrics = 0, self.fontMetrics()
        with QPainter(self) as painter:
            for text, colour, size in zip(self.lines, self._colours, self._sizes, strict=False):
                font, height = QFont(self.font()), round(size * metrics.height())
                font.setBold(top == 0)
                width = (1.2 if font.bold() else 1.05) * metrics.horizontalAdvance(text) + 1
                font.setPixelSize(max(int(min(size, self.width() / width) * self.fontInfo().pixelSize()), 1))
                painter.setFont(font)
                painter.setPen(QColor(colour))
                painter.drawText(QRect(0, top, self.width(), height), Qt.AlignmentFlag.AlignCenter, text)
                top += height


def comparison_text(versus: Versus | None) -> str:
    """The errors against the baseline's, or "" if neither detector is clearly better."""
    if not versus or not versus.ratio or versus.verdict not in ("better", "worse"):
        return ""
    times = max(versus.ratio, 1 / versus.ratio)
    amount = f"{times:.1f}\u00d7" if times >= 1.2 else f"{100 * abs(1 - 1 / versus.ratio):.2g}%"
    return f"{amount} {'fewer' if versus.ratio > 1 else 'more'} errors than {title(versus.baseline)}"


class _Arrangement(NamedTuple):
    """What decides the diagrams. `images` is their number for each detector, or 0 for constellations."""

    names: Sequence[str]
    n_rx: int
    modulation: str
    scheme: str
    images: int


class Constellations(QWidget):
    """A column for the `antennas`, and for each detector one of `headings` and `panels`."""

    def __init__(self, theme: Theme) -> None:
        super().__init__()
        self.setToolTip(
            "Each detector's estimates of the latest 800 symbols. Circles are the ideal points. A cross is a "
            "wrong symbol, with a line to the point that was sent. MLD gives only ideal points."
        )
        self._theme, self._grid = theme, QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(4)
        self._made_for: _Arrangement | None = None

    def _arrange(self, wanted: _Arrangement) -> None:
        for old in self.findChildren(QWidget):
            old.hide()
            old.deleteLater()
        self._made_for, theme, styles = wanted, self._theme, looks(wanted.names)
        compact = len(styles) > _MOST_IN_FULL
        ideal = make_constellation(wanted.modulation).points
        limit = _ESTIMATE_LIMIT * np.abs(ideal.view(float)).max()
        streams, remark = _OF_SCHEME[wanted.scheme]
        captions = ("without code", "with code")[: wanted.images] or streams
        inputs = [f"RX{n + 1}" for n in range(wanted.n_rx)]
        if compact:
            captions, inputs = captions[-1:] if wanted.images else ("",), [""]
        if wanted.images:
            inputs, remark = ["the original"], ""
        self.antennas = [Cloud(theme, caption, theme.muted, _RECEIVED_LIMIT, _NONE) for caption in inputs]
        self.panels = {
            name: [Cloud(theme, caption, style.colour, limit, ideal) for caption in captions]
            for name, style in styles.items()
        }
        self.headings = {
            name: Heading(theme, title(name), own.colour, compact) for name, own in styles.items()
        }
        first = Heading(theme, "Sent" if wanted.images else "Received", theme.text, compact)
        first.say("", remark)
        self._place([first, *self.headings.values()], [self.antennas, *self.panels.values()], compact)

    def _place(self, headings: Sequence[Heading], clouds: Sequence[Sequence[Cloud]], compact: bool) -> None:
        """Each heading has up to two rows of diagrams below it. Compact headings lie in two bands."""
        grid, row, column, widest = self._grid, 0, 0, 0
        for heading, own in zip(headings, clouds, strict=True):
            if compact and column == math.ceil(len(headings) / 2):
                row, column = 2, 0
            span = math.ceil(len(own) / 2)
            grid.addWidget(heading, row, column, 1, span)
            for n, cloud in enumerate(own):
                rows = 2 if len(own) == 1 and not compact else 1
                grid.addWidget(cloud, row + 1 + n % 2, column + n // 2, rows, 1)
            column += span
            widest = max(widest, column)
        for index in range(grid.columnCount()):
            grid.setColumnStretch(index, 1 if index < widest else 0)
        for index in range(4):
            grid.setRowStretch(index, 1 if index in (1, 3 if compact else 2) else 0)

    def draw(self, session: Session) -> None:
        picture = session.logbook.picture
        if picture:
            result, images = picture.result, max(map(len, picture.images.values()), default=0)
            modulation, scheme = result.settings["modulation"], result.settings["scheme"]
            wanted = _Arrangement(tuple(result.detectors), result.n_rx, modulation, scheme, images)
        else:
            shown = session.shown
            wanted = _Arrangement(
                shown.detectors, shown.virtual_rx or shown.n_rx or 2, shown.modulation, shown.scheme, 0
            )
        if wanted != self._made_for:
            self._arrange(wanted)
        if picture and picture.images:
            self.antennas[0].draw(image=session.image)
            for name, clouds in self.panels.items():
                for cloud, image in zip(clouds, picture.images[name][-len(clouds) :], strict=True):
                    cloud.draw(image=image)
        elif picture and picture.symbols:
            self._draw_symbols(
                [own.symbols for own in session.logbook.pictures if own.symbols][-_PERSISTENCE:]
            )
        else:
            for cloud in self.findChildren(Cloud):
                cloud.draw()

    def _draw_symbols(self, recent: Sequence[Symbols]) -> None:
        sent, received = (
            np.concatenate([s.sent for s in recent]),
            np.concatenate([s.received for s in recent]),
        )
        for cloud, points in zip(self.antennas, received.T, strict=False):
            cloud.draw(points)
        for name, clouds in self.panels.items():
            points = np.concatenate([s.estimates[name] for s in recent])
            wrong = np.concatenate([s.wrong[name] for s in recent])
            for stream, cloud in enumerate(clouds):
                shown = slice(stream, None, len(clouds))
                x_hat, bad = points[:, shown], wrong[:, shown]
                cloud.draw(x_hat[~bad], x_hat[bad], sent[:, shown][bad])

    def draw_rates(self, session: Session) -> None:
        """The headings change less often than the diagrams, so that they can be read."""
        result = session.logbook.latest
        for name, heading in self.headings.items():
            rate = result.detectors[name] if result else None
            if rate is None:
                heading.say("", "")
            elif rate.bit_errors:
                remark = comparison_text(rate.versus)
                fits = self.fontMetrics().horizontalAdvance(remark) < 1.1 * heading.width()
                heading.say(f"BER {ber_text(rate, 1)}", remark if fits else remark.partition(" than ")[0])
            else:
                heading.say(ber_text(rate, brief=True), f"in {count_text(rate.bits)} bits")

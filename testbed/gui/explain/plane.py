"""The complex plane of one symbol, as one detector sees it."""

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import QPointF, QRectF, Qt, pyqtSignal
from PyQt5.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QRadialGradient, QTransform
from PyQt5.QtWidgets import QWidget

from testbed.detection.detector import Detector
from testbed.detection.generalized import KAPPA
from testbed.gui.explain.vectors import Vectors, assumptions, log_likelihood
from testbed.gui.theme import Theme


class Plane(QWidget):
    """The plane of the wanted symbol (`stream` 0) or of the interferer (1). Marks scale with the font."""

    #: The stream, and the point to which the user dragged the received vector.
    dragged = pyqtSignal(int, complex)

    def __init__(self, theme: Theme, colour: str, stream: int) -> None:
        super().__init__()
        self._theme, self._colour, self._stream = theme, colour, stream

    def draw(self, detector: Detector, vector: Vectors, cloud: np.ndarray | None) -> None:
        """Show one `vector`. A `cloud` (n,) of estimates takes the place of the likelihood."""
        self._constellation, self._cloud = detector.constellation, cloud
        self._limit = np.abs(self._constellation.points).max() + 0.45
        self.assumed = assumptions(detector)[self._stream]
        self.sent = self._constellation.points[vector.labels[0, self._stream]]
        self.received = vector.received()[0, self._stream]
        if self._stream == 0:
            self.estimate = detector.estimate(vector.y, vector.h, 1.0)[0, 0]
            self.decision = self._constellation.points[self._constellation.nearest(self.estimate)]
            axis = self._limit * np.arange(-79, 80, 2) / 80  # the centres of 80 pixels
            grid = np.add.outer(1j * axis, axis)
            self._log_likelihood = log_likelihood(vector, detector, grid.ravel()).reshape(grid.shape)
        self.update()

    def to_pixels(self) -> QTransform:
        """From the real and the imaginary part to the widget's coordinates."""
        scale = min(self.width(), self.height()) / 2 / self._limit
        return QTransform(scale, 0, 0, -scale, self.width() / 2, self.height() / 2)

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if event and event.buttons() & Qt.MouseButton.LeftButton:
            point = self.to_pixels().inverted()[0].map(event.localPos())
            self.dragged.emit(self._stream, complex(point.x(), point.y()))

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        self.mouseMoveEvent(event)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        theme, frame = self._theme, QRectF(-self._limit, -self._limit, 2 * self._limit, 2 * self._limit)
        with QPainter(self) as painter:
            painter.setRenderHints(QPainter.Antialiasing | QPainter.SmoothPixmapTransform)
            painter.setTransform(self.to_pixels())
            painter.fillRect(frame, QColor(theme.plot))
            self._paint_assumption(painter, frame)
            if self._stream == 0 and self._cloud is not None:
                self._mark(painter, "o", self._cloud, 0.15, "transparent", theme.text)
            elif self._stream == 0:
                painter.drawImage(frame, self._shading())
            self._mark(painter, "o", self.sent, 1.4, theme.text)
            self._mark(painter, "+", self.received, 1.0, "transparent", theme.text)
            if self._stream == 0:
                verdict = theme.text if self.decision == self.sent else theme.wrong
                self._mark(painter, "s", self.decision, 1.6, verdict)
                self._mark(painter, "d", self.estimate, 0.8, theme.text, self._colour)

    def _shading(self) -> QImage:
        """The opacity falls linearly in dB, from the largest likelihood to 30 dB below it."""
        below_db = 10 * np.log10(np.e) * (self._log_likelihood.max() - self._log_likelihood)
        pixels = np.full((*below_db.shape, 4), QColor(self._theme.muted).getRgb(), np.uint8)
        pixels[..., 3] = 180 * np.clip(1 - below_db / 30, 0, 1)
        return pg.functions.ndarray_to_qimage(pixels, QImage.Format_RGBA8888).copy()

    def _paint_assumption(self, painter: QPainter, frame: QRectF) -> None:
        """The density (42), (50) or (60) in the detector's colour, and the constellation."""
        colour = QColor(self._colour)
        painter.setPen(pg.mkPen(colour, width=self.fontMetrics().height() / 6))
        if self.assumed == "gauss":
            density = QRadialGradient(0, 0, 2.5)
            for radius in np.linspace(0, 2.5, 20):
                colour.setAlphaF(0.8 * np.exp(-(radius**2)))
                density.setColorAt(radius / 2.5, colour)
            painter.fillRect(frame, density)
        elif self.assumed == "square":
            colour.setAlphaF(0.2)
            painter.setBrush(colour)
            painter.drawRect(QRectF(-KAPPA, -KAPPA, 2 * KAPPA, 2 * KAPPA))
        elif self.assumed == "ring":
            for radius in self._constellation.rings[0]:
                painter.drawEllipse(QPointF(), radius, radius)
        size, fill = (0.6, self._colour) if self.assumed == "points" else (0.25, self._theme.muted)
        self._mark(painter, "o", self._constellation.points, size, "transparent", fill)

    def _mark(
        self,
        painter: QPainter,
        symbol: str,
        at: np.ndarray,
        size: float,
        outline: str,
        fill: str = "transparent",
    ) -> None:
        """Draw a symbol of pyqtgraph, `size` lines of text wide, or less among more than 16 points.

        A point outside the plane is drawn at its edge.
        """
        width_px = size * self.fontMetrics().height() * min(4 / np.sqrt(len(self._constellation.points)), 1)
        width = width_px / self.to_pixels().m11()
        path = QTransform.fromScale(width, width).map(pg.graphicsItems.ScatterPlotItem.Symbols[symbol])
        painter.setPen(pg.mkPen(QColor(outline), width=width_px / 14))
        painter.setBrush(QColor(fill))
        edge = self._limit - width / 2
        for x, y in np.column_stack([at.real, at.imag]).clip(-edge, edge):
            painter.drawPath(path.translated(x, y))

"""The panel that explains the paper: a column for each detector, and a row for each stream."""

import numpy as np
from PyQt5.QtCore import QEvent, Qt, QTimer
from PyQt5.QtWidgets import (
    QCheckBox,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QSlider,
    QStackedLayout,
    QWidget,
)

from testbed.detection.registry import make_detector
from testbed.gui.explain.plane import Plane
from testbed.gui.explain.vectors import Vectors
from testbed.gui.theme import Theme
from testbed.results.palette import look, title
from testbed.scoring.channels import condition_numbers

_NAMES = ("mmse", "type2", "type1", "mld")
_WORDS = {"gauss": "Gaussian", "ring": "ring", "square": "square", "points": "true points"}
_NEEDS = """<h3>This picture needs received frames with two streams.</h3>
<p>Start a link that receives frames, and choose the scheme <b>multiplexing</b>.</p>
<p>Alamouti and a single stream have no interfering stream to show.</p>"""
_CAPTIONS = """<p>○ sent &nbsp; ✚ received (drag it)<br>◆ estimate &nbsp; □ decision<br>
Marks beyond the plane are drawn at its edge.</p>
<p>Colour is what a detector assumes, and grey is the likelihood that follows. The estimate lies where they
overlap.</p>
<p><b>Type-II</b> takes the <i>interferer</i> as a {shape}.</p>
<p><b>Type-I</b> takes the <i>wanted</i> symbol as a {shape}. It keeps the interferer's points, which helps
against a strong interferer.</p>
<p><b>A tight cloud is not a low BER.</b> Type-II averages true points, so most of its estimates lie on one.
Type-I's spread more, but on average fewer are wrong. Tick <i>Clouds</i> to compare.</p>"""


def _label(text: str = "") -> QLabel:
    """A centred label whose text does not change the widths of the columns."""
    label = QLabel(text)
    label.setAlignment(Qt.AlignmentFlag.AlignCenter)
    label.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Preferred)
    return label


class Explanation(QWidget):
    """Shows another vector of the latest sample every 2.5 s, unless it is frozen.

    `sample` is the sample on the screen, at the slider's condition number, and `vector` is the one drawn.
    Each detector has two `planes` (wanted, interferer) and three `labels` (above, between and below them).
    """

    def __init__(self, theme: Theme) -> None:
        super().__init__()
        self._theme, self._modulation, self._index = theme, "", 0
        self._measured: Vectors | None = None
        self.planes = {name: [Plane(theme, look(name).colour, n) for n in range(2)] for name in _NAMES}
        self.labels = {name: [_label() for _ in range(3)] for name in _NAMES}
        self.freeze, self.clouds = QCheckBox("Freeze"), QCheckBox("Clouds")
        self.step, self.jump = QPushButton("Step"), QPushButton("Next: MMSE wrong, Type-I right")
        self.slider, self.restore = QSlider(Qt.Orientation.Horizontal), QPushButton("As measured")
        self.slider.setRange(0, 41)  # 0 for the measured channels, and then 1 + the condition number in dB
        self.status, self.captions, self.notice = _label(), QLabel(), _label(_NEEDS)
        self._lay_out()
        self.timer = QTimer(self)
        self.timer.timeout.connect(self._tick)
        self.timer.start(2500)
        for signal in (self.step.pressed, self.jump.pressed, self.slider.actionTriggered):
            signal.connect(lambda: self.freeze.setChecked(True))
        self.step.clicked.connect(self._advance)
        self.jump.clicked.connect(self._jump)
        self.restore.clicked.connect(self._restore)
        self.slider.valueChanged.connect(self._detect)
        self.clouds.toggled.connect(lambda: self._draw(self.vector))

    def _lay_out(self) -> None:
        controls, picture = QHBoxLayout(), QWidget()
        buttons = (self.freeze, self.step, self.jump, self.clouds)
        for control in (*buttons, QLabel("Condition number"), self.slider, self.restore):
            controls.addWidget(control)
        table = QGridLayout(picture)
        table.addLayout(controls, 0, 0, 1, -1)
        table.addWidget(self.status, 1, 0, 1, -1)
        for column, name in enumerate(_NAMES):
            (wanted, interferer), (above, between, below) = self.planes[name], self.labels[name]
            for row, widget in enumerate((above, interferer, between, wanted, below), 2):
                table.addWidget(widget, row, column)
                if isinstance(widget, Plane):
                    table.setRowStretch(row, 1)
                    widget.dragged.connect(self._drag)
            table.setColumnStretch(column, 4)
        self.captions.setWordWrap(True)
        self.captions.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Ignored)
        table.addWidget(self.captions, 2, len(_NAMES), 5, 1)
        table.setColumnStretch(len(_NAMES), 5)
        self._pages = QStackedLayout(self)
        self._pages.addWidget(self.notice)
        self._pages.addWidget(picture)
        self.setMinimumSize(640, 400)  # or the enlarged text would keep the window from shrinking

    def show_vectors(self, vectors: Vectors | None, modulation: str) -> None:
        """Keep the sample for the next step. The first sample, or another modulation, is drawn at once."""
        self._latest = vectors
        if modulation != self._modulation or self._measured is None:
            self._modulation = modulation
            self._advance()

    def event(self, event: QEvent) -> bool:
        """Scale the text with the panel's size and font. A font of 14 pixels gives the largest that fits."""
        if event.type() in (QEvent.Type.Resize, QEvent.Type.FontChange):
            font, fitting_px = self.font(), min(self.width() / 66, self.height() / 38)
            font.setPixelSize(int(fitting_px * min(self.fontInfo().pixelSize() / 14, 1)))
            for child in self.findChildren(QWidget):
                child.setFont(font)
        return super().event(event)

    def _tick(self) -> None:
        if self._measured and self.isVisible() and not self.freeze.isChecked():
            self._advance()

    def _advance(self) -> None:
        self._measured = self._latest
        self._pages.setCurrentIndex(0 if self._measured is None else 1)
        if self._measured:
            self._index += 1
            self._detect()

    def _jump(self) -> None:
        self._advance()
        found = np.flatnonzero(self._wrong["mmse"] & ~self._wrong["type1"])
        if len(found):
            self._index = found[np.searchsorted(found, self._index) % len(found)]
            self._draw(self.sample[[self._index]])
        else:
            self.status.setText(f"<b>No such vector in this sample.</b> {self.status.text()}")

    def _restore(self) -> None:
        self.slider.setValue(0)
        self._draw(self.sample[[self._index]])

    def _drag(self, stream: int, point: complex) -> None:
        self.freeze.setChecked(True)
        self._draw(self.vector.moved(stream, point))

    def _detect(self) -> None:
        """Run the detectors on the sample, at the slider's condition number."""
        assert self._measured
        self._detectors = {name: make_detector(name, self._modulation, compiled=False) for name in _NAMES}
        constellation = self._detectors["mld"].constellation
        sample = self._measured[: 16_000 // len(constellation.points)]  # the time grows with vectors x points
        if self.slider.value():
            sample = sample.conditioned(10 ** ((self.slider.value() - 1) / 20), constellation.points)
        self.sample, sent = sample, sample.labels[:, 0]
        self._index %= len(sent)
        self._x_hat = {name: d.estimate(sample.y, sample.h, 1.0)[:, 0] for name, d in self._detectors.items()}
        self._wrong = {name: constellation.nearest(x_hat) != sent for name, x_hat in self._x_hat.items()}
        self._draw(sample[[self._index]])

    def _draw(self, vector: Vectors) -> None:
        self.vector = vector
        red = f'<b style="color: {self._theme.wrong}">'
        for name, detector in self._detectors.items():
            (wanted, interferer), (above, between, below) = self.planes[name], self.labels[name]
            for plane in (wanted, interferer):
                plane.draw(detector, vector, self._x_hat[name] if self.clouds.isChecked() else None)
            above.setText(
                f'<big><b style="color: {look(name).colour}">{title(name)}</b></big><br>'
                f"{self._wrong[name].sum()} of {len(self.sample.y)} wrong<br>"
                f"Interferer: <b>{_WORDS[interferer.assumed]}</b>"
            )
            between.setText(f"Wanted: <b>{_WORDS[wanted.assumed]}</b>")
            below.setText("<b>right</b>" if wanted.decision == wanted.sent else f"{red}wrong</b>")
        self.captions.setText(_CAPTIONS.format(shape=self.planes["type1"][0].assumed))
        if not np.array_equal(vector.y[0], self.sample.y[self._index]):
            origin = f"{red}Not as measured:</b> the received point was dragged"
        elif self.slider.value():
            origin = f"{red}Not as measured:</b> the link's noise in random channels"
        else:
            origin = "One vector of the link, as measured"
        self.status.setText(f"{origin}. Condition number: <b>{condition_numbers(vector.h)[0]:.1f}</b>")

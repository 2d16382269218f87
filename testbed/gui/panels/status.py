"""The TX lamp, the line of advice, the status line, and the reports of a survey and of the doctor."""

import html
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import Qt, pyqtSignal
from PyQt5.QtGui import QColor, QPalette
from PyQt5.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QLabel,
    QPlainTextEdit,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from drivers.files.recording.writer import files_of
from testbed.bench.survey import Survey
from testbed.doctor.checks import Check
from testbed.gui.panels.signals import stack
from testbed.gui.session import Session
from testbed.gui.theme import ALARM, AMBER, ANTENNA_COLOURS, Plot, Series, Theme
from testbed.gui.wording import Remedy, for_the_window
from testbed.gui.worker.messages import Phase, Task
from testbed.results.link import LinkResult
from testbed.results.tables import number_text, offsets_text
from testbed.settings.captions import method_text, size_text

_GREEN, _GREY = "#00795A", "#5f6770"
_GAP = " " * 5


class Chip(QLabel):
    """A label with plain text on a coloured background."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setContentsMargins(8, 3, 8, 3)
        self.setAutoFillBackground(True)

    def say(self, text: str, colour: str) -> None:
        palette = self.palette()
        palette.setColor(QPalette.Window, QColor(colour))
        palette.setColor(QPalette.WindowText, QColor("black" if colour == AMBER else "white"))
        self.setPalette(palette)
        self.setBackgroundRole(QPalette.Window)
        self.setText(text)


def lamp_of(session: Session) -> tuple[str, str]:
    """The text and the colour of the TX lamp, which is red whenever a transmitter may be radiating."""
    if not (session.state.transmitting or session.unsilenced):
        return "TX off", _GREY
    simulated = session.experiment.simulated and not session.unsilenced
    return "\u25cf TX ON (simulated)" if simulated else "\u25cf TX ON", ALARM


def phase_of(session: Session) -> tuple[str, str]:
    phase, progress = session.state.phase, session.state.progress
    text = str(phase)
    if progress is not None:
        text += f", sweep {progress:.0%}" if session.task is Task.SWEEP else f" {progress:.0%}"
    return text, {Phase.LOCKED: _GREEN, Phase.TRANSMITTING: _GREEN, Phase.STOPPED: _GREY}.get(phase, AMBER)


class Advice(Chip):
    """The line of errors, warnings and notices, which is hidden while it is empty."""

    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Preferred)

    def show_worst(self, error: str, warning: str, notice: str) -> None:
        text = error or "\n".join(filter(None, dict.fromkeys((notice, warning))))
        colour = _GREY
        if error:
            colour = ALARM
        elif warning:
            colour = AMBER
        self.say(for_the_window(text), colour)
        self.setVisible(bool(text))


class Remedies(QWidget):
    """Buttons beside the advice. `chosen` carries the remedy, and whether to start the link."""

    chosen = pyqtSignal(object, bool)

    def __init__(self) -> None:
        super().__init__()
        self.buttons: dict[str, QPushButton] = {}
        self._column = stack(self)

    def offer(self, remedies: Sequence[Remedy], start: bool) -> None:
        """A button never changes its meaning under the pointer: other remedies get new buttons."""
        offered = {
            f"{remedy.label} and start" if start and remedy.changes else remedy.label: remedy
            for remedy in remedies[:2]  # more would take the plots' room on a projector
        }
        self.setVisible(bool(offered))
        if list(offered) == list(self.buttons):
            return
        for old in self.buttons.values():
            old.hide()
            old.deleteLater()
        self.buttons = {label: QPushButton(label) for label in offered}
        for label, button in self.buttons.items():
            button.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # after a click, Space still starts and stops
            button.clicked.connect(partial(self._clicked, offered[label], start))
            self._column.addWidget(button)

    def _clicked(self, remedy: Remedy, start: bool, checked: bool) -> None:
        self.chosen.emit(remedy, start)


class Summary(QLabel):
    """The link's figures. Parts that do not fit are omitted, but the tooltip shows them all."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Preferred)

    def draw(self, session: Session) -> None:
        radio, result = _source_text(session), session.logbook.latest
        parts = _parts(radio, result) if result else {"radio": radio}
        self.setToolTip(f"<p>{'<br>'.join(map(html.escape, parts.values()))}</p>")
        for name in ("loss", "offset", "evm", "ebn0"):
            if self.fontMetrics().horizontalAdvance(_GAP.join(parts.values())) > self.width():
                parts.pop(name, None)
        text = _GAP.join(parts.values())
        self.setText(self.fontMetrics().elidedText(text, Qt.TextElideMode.ElideLeft, self.width()))


def _source_text(session: Session) -> str:
    """The radio, or the recording that is played."""
    experiment = session.experiment
    text = "simulated radio" if experiment.simulated else ", ".join(experiment.uris)
    if session.recording:
        text = Path(session.recording).name
    elif experiment.record:
        files = files_of(Path(experiment.record), len(experiment.uris))
        size = sum(file.stat().st_size for file in files if file.exists())
        text += f", recording {size / 1e6:.0f} MB"
    return text + (", calibrated" if experiment.calibration else "")


def _parts(radio: str, result: LinkResult) -> dict[str, str]:
    disturbed = f", {result.frames_disturbed:,} disturbed" if result.frames_disturbed else ""
    path_loss = {} if result.path_loss_db is None else {"loss": f"path loss {result.path_loss_db:z.0f} dB"}
    return {
        "radio": f"{radio}, {size_text(result.settings, result.n_rx)}{method_text(result.settings)}",
        "ebn0": f"Eb/N0 {number_text(result.ebn0_db, 'dB')}",
        "offset": f"carrier offset {offsets_text(result.cfo_hz)}",
        "evm": f"EVM {number_text(result.evm_db, 'dB')}",
        **path_loss,
        "frames": f"frames {result.frames_detected:,} detected, {result.frames_missed:,} missed{disturbed}",
    }


class Report(QDialog):
    """The doctor's checks as `text`, or a survey. It is accepted if the user takes the quietest carrier."""

    def __init__(self, found: Survey | list[Check], theme: Theme, parent: QWidget) -> None:
        super().__init__(parent)
        self.found, self._column = found, QVBoxLayout(self)
        self.setFont(parent.font())
        self.resize(parent.size() * 0.75)
        buttons = QDialogButtonBox(QDialogButtonBox.Close)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        if isinstance(found, Survey):
            self._add_survey(found, theme)
            self.use = buttons.addButton(
                f"Use {found.quietest_hz / 1e6:g} MHz, the quietest", buttons.AcceptRole
            )
        else:
            self.setWindowTitle("Doctor")
            self.text = QPlainTextEdit(
                "\n".join(f"{own.status}\t{own.check}: {for_the_window(own.detail)}" for own in found)
            )
            self.text.setReadOnly(True)
            self._column.addWidget(self.text)
        self._column.addWidget(buttons)

    def _add_survey(self, survey: Survey, theme: Theme) -> None:
        self.setWindowTitle("Survey")
        mhz = np.array(survey.frequencies_hz) / 1e6
        levels = [Series(mhz, survey.peak_db, theme.muted), Series(mhz, survey.level_db, ANTENNA_COLOURS[0])]
        busy = [Series(mhz, 100 * np.array(survey.occupancy), ANTENNA_COLOURS[1], "", fill_to=0)]
        level_range = survey.floor_db - 3, max(*survey.peak_db, survey.floor_db + 20)
        edges = [(survey.quietest_hz + side * survey.sample_rate_hz / 2) / 1e6 for side in (-1, 1)]
        for heading, series, y_range in (
            ("Mean and peak level (dBFS in 250 kHz)", levels, level_range),
            ("Occupancy (%)", busy, (0, 100)),
        ):
            plot = Plot(theme, "MHz")
            plot.draw(series, (mhz[0], mhz[-1]), y_range)
            plot.addItem(pg.LinearRegionItem(edges, movable=False, brush="#009E7350", pen=pg.mkPen(None)))
            self._column.addWidget(QLabel(heading))
            self._column.addWidget(plot)
        advice = Advice()
        self._column.addWidget(advice)
        advice.show_worst("", " ".join(finding.message for finding in survey.findings), "")

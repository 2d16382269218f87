"""The status line, the line of advice, and the TX lamp."""

import html
from functools import partial

from PyQt5.QtCore import Qt, pyqtSignal
from PyQt5.QtWidgets import QLabel, QPushButton, QSizePolicy, QVBoxLayout, QWidget

from testbed.gui.theme import ALARM
from testbed.gui.wording import Remedy, for_the_window
from testbed.gui.worker.messages import Phase, Task
from testbed.results.link import LinkResult
from testbed.results.tables import number_text, offsets_text
from testbed.settings.captions import method_text, size_text

_AMBER, _GREEN, _GREY = "#F2C14E", "#00795A", "#5f6770"
_GAP = " " * 5
#: More would take the plots' room on a projector.
_MOST_REMEDIES = 2


class Chip(QLabel):
    """A label with plain text on a coloured background."""

    def __init__(self, padding: str = "2px 8px", weight: int = 700) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self._style, self._colour = f"padding: {padding}; font-weight: {weight}; border-radius: 3px", "?"

    def say(self, text: str, colour: str = "") -> None:
        self.setText(text)
        if colour != self._colour:
            self._colour = colour
            ink = "black" if colour == _AMBER else "white"
            self.setStyleSheet(f"{self._style}; background: {colour}; color: {ink}" if colour else "")


class Lamp(Chip):
    def __init__(self) -> None:
        super().__init__("5px 22px")
        self.setToolTip("Red whenever the transmitter may be radiating. Esc stops it.")

    def show_state(self, transmitting: bool, simulated: bool) -> None:
        if transmitting:
            self.say("\u25cf TX ON (simulated)" if simulated else "\u25cf TX ON", ALARM)
        else:
            self.say("TX off", _GREY)


class PhaseChip(Chip):
    def show_phase(self, phase: Phase, task: Task, progress: float | None) -> None:
        text = str(phase)
        if progress is not None:
            text += f", sweep {progress:.0%}" if task is Task.SWEEP else f" {progress:.0%}"
        self.say(
            text, {Phase.LOCKED: _GREEN, Phase.TRANSMITTING: _GREEN, Phase.STOPPED: _GREY}.get(phase, _AMBER)
        )


class Advice(Chip):
    """The line of errors, warnings and notices, which is hidden while it is empty."""

    def __init__(self) -> None:
        super().__init__("4px 8px", 400)
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Preferred)
        self.hide()

    def show_worst(self, error: str, warning: str, notice: str) -> None:
        text = error or "\n".join(filter(None, dict.fromkeys((notice, warning))))
        colour = _GREY
        if error:
            colour = ALARM
        elif warning:
            colour = _AMBER
        self.say(for_the_window(text), colour)
        self.setVisible(bool(self.text()))


class Remedies(QWidget):
    """Buttons beside the advice. `chosen` carries the remedy, and whether to start the link."""

    chosen = pyqtSignal(object, bool)

    def __init__(self) -> None:
        super().__init__()
        self.buttons: dict[str, QPushButton] = {}
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.setSpacing(2)
        self.hide()

    def offer(self, remedies: list[Remedy], start: bool) -> None:
        """A button never changes its meaning under the pointer: other remedies get new buttons."""
        offered = {
            f"{remedy.label} and start" if start and remedy.changes else remedy.label: remedy
            for remedy in remedies[:_MOST_REMEDIES]
        }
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
        self.setVisible(bool(offered))

    def _clicked(self, remedy: Remedy, start: bool, checked: bool) -> None:
        self.chosen.emit(remedy, start)


class Summary(Chip):
    """The link's figures. Parts that do not fit are omitted, but the tooltip shows them all."""

    def __init__(self) -> None:
        super().__init__()
        self.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Preferred)

    def show_link(self, radio: str, result: LinkResult | None) -> None:
        parts = _parts(radio, result) if result else {"radio": radio}
        self.setToolTip(f"<p>{'<br>'.join(map(html.escape, parts.values()))}</p>")
        for name in ("loss", "offset", "evm", "ebn0"):
            if self.fontMetrics().horizontalAdvance(_GAP.join(parts.values())) > self.width():
                parts.pop(name, None)
        self.say(
            self.fontMetrics().elidedText(_GAP.join(parts.values()), Qt.TextElideMode.ElideLeft, self.width())
        )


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

"""The main window: the session, and the widgets that show it.

No widget is told what has changed. Each draws itself from the session, after every action of the user and
every state of the worker, so that none can go stale.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt5.QtCore import QBuffer, Qt, QTimer
from PyQt5.QtGui import QCloseEvent, QFont, QResizeEvent
from PyQt5.QtWidgets import QGridLayout, QMainWindow, QMessageBox, QPushButton, QStatusBar, QWidget

from drivers.files.storage import write_atomically
from testbed.bench.survey import Survey
from testbed.gui.commands import Commands
from testbed.gui.panels import status
from testbed.gui.panels.dashboard import Dashboard
from testbed.gui.scenes import Scene
from testbed.gui.session import Session
from testbed.gui.theme import THEMES, apply_theme
from testbed.gui.wording import Remedy, remedies
from testbed.settings.experiment import Experiment

#: The interval at which the worker's state is read, which allows 40 pictures a second.
_TICK_MS = 25
#: The font has this many pixels in a window of up to this size, and grows with a larger window.
_FONT_PX, _USUAL_WIDTH, _USUAL_HEIGHT = 12, 1366, 768


class Window(Session, QMainWindow):
    """`recording` is played instead of a radio. With a `scene`, the experiment has that scene's settings."""

    def __init__(
        self,
        experiment: Experiment,
        recording: str | None = None,
        theme: str = "dark",
        scene: Scene | None = None,
    ) -> None:
        super().__init__(experiment, recording)
        self._theme, self._text_scale = THEMES[theme], 1.0
        self.dialogue: status.Report | None = None
        #: The slow views that have not drawn the latest picture. One of them is drawn at each tick.
        self._behind: deque[Callable[[Session], None]] = deque()
        apply_theme(self._theme)
        self._lay_out()
        self._add_commands()
        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_TICK_MS)
        self.attempt(partial(self.play, scene) if scene else self.start)

    def _lay_out(self) -> None:
        """The toolbar on top, the panels above the advice, and a status bar."""
        self.setWindowTitle("mimo-testbed")
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        self.dashboard = Dashboard(self._theme)
        self.controls = self.dashboard.controls
        self.lamp, self.phase, self.status = status.Chip(), status.Chip(), status.Summary()
        self.lamp.setToolTip("Red whenever the transmitter may be radiating. Esc stops it.")
        self.advice, self.remedies = status.Advice(), status.Remedies()
        self.board_is_off = QPushButton("The board is off")
        bar, centre = QStatusBar(), QWidget()
        bar.addWidget(self.phase)
        bar.addWidget(self.status, 1)
        self.setStatusBar(bar)
        grid = QGridLayout(centre)
        grid.setContentsMargins(2, 2, 4, 0)
        grid.setSpacing(4)
        grid.addWidget(self.dashboard, 0, 0, 1, 3)
        for column, widget in enumerate((self.advice, self.remedies, self.board_is_off)):
            grid.addWidget(widget, 1, column)
        grid.setRowStretch(0, 1)
        grid.setColumnStretch(0, 1)
        self.setCentralWidget(centre)
        centre.setFocus()

    def _add_commands(self) -> None:
        commands = self.commands = Commands(self, self.dashboard, self.lamp)
        export = partial(commands.write_to, "Export a picture", "mimo-testbed.png", self.save_picture)
        commands.add(
            commands.menus["File"],
            ("Export PNG", "Ctrl+P", "Save a picture of the window", export),
            ("Quit", "Ctrl+Q", "Mute the transmitter, and close the window", self.close),
        )
        commands.add(
            commands.menus["View"],
            ("Larger text", "Ctrl++ Ctrl+=", "Enlarge text and lines", partial(self._scale_text, 1.15)),
            ("Smaller text", "Ctrl+-", "Reduce text and lines", partial(self._scale_text, 1 / 1.15)),
            ("Theme", "Ctrl+T", "Switch between light and dark", self._switch_theme),
            ("Full screen", "F11", "Switch full screen on or off", self._switch_full_screen),
        )
        self.addToolBar(commands)
        self.addActions(commands.by_name.values())
        self.controls.changed.connect(lambda values: self.attempt(lambda: self.change(values)))
        self.controls.connect_to.connect(lambda uris: self.attempt(lambda: self.connect(uris)))
        self.dashboard.rearranged.connect(self._fit_text)
        self.remedies.chosen.connect(self._apply)
        self.board_is_off.clicked.connect(lambda: self.attempt(self.acknowledge))

    def confirm(self, heading: str, question: str) -> bool:
        buttons = QMessageBox.Ok | QMessageBox.Cancel
        return QMessageBox.question(self, heading, question, buttons, QMessageBox.Cancel) == QMessageBox.Ok

    def attempt(self, action: Callable[[], object]) -> None:
        super().attempt(action)
        self.controls.draw(self, always=True)
        self._draw_all()

    def play(self, scene: Scene) -> None:
        super().play(scene)
        self.dashboard.enlarge(scene.panel)

    def _apply(self, remedy: Remedy, start: bool) -> None:
        if remedy.changes:
            self.attempt(lambda: self.change(remedy.changes, start))
        else:
            self.commands.by_name[remedy.label].trigger()

    def _switch_theme(self) -> None:
        self._theme = THEMES["light" if self._theme.name == "dark" else "dark"]
        apply_theme(self._theme)
        self.dashboard.fill(self._theme)

    def _switch_full_screen(self) -> None:
        self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)

    def _scale_text(self, factor: float) -> None:
        self._text_scale = min(max(self._text_scale * factor, 0.75), 2)
        self._fit_text()

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._fit_text()

    def _fit_text(self) -> None:
        """Text, lines and marks grow with the window. In an enlarged panel, they are larger still.

        The toolbar ignores the user's scale, which would push its last buttons out of sight.
        """
        scale = max(min(self.width() / _USUAL_WIDTH, self.height() / _USUAL_HEIGHT), 1)
        of_panels = self._text_scale * (1.35 if self.dashboard.enlarged else 1)
        for widget, factor in ((self, self._text_scale), (self.commands, 1), (self.dashboard, of_panels)):
            font = QFont(widget.font())
            font.setPixelSize(round(_FONT_PX * scale * factor))
            widget.setFont(font)
        self.dashboard.arrange()
        self._draw_all()

    def save_picture(self, path: Path) -> None:
        self._draw_all()
        buffer = QBuffer()
        self.grab().save(buffer, "PNG")
        write_atomically(path, buffer.data().data())

    def closeEvent(self, event: QCloseEvent | None) -> None:
        self._timer.stop()
        self.hide()
        self.client.close()

    def _tick(self) -> None:
        state = self.poll()
        if state and (state.done or (state.picture and len(self.logbook.pictures) <= 1)):
            self._draw_all()
        elif state:
            self._draw_status()
            if state.picture:
                self.dashboard.draw(self)
                self._behind += [view for view in self.dashboard.slow_views() if view not in self._behind]
        if self._behind:
            self._behind.popleft()(self)

    def _draw_all(self) -> None:
        self._behind.clear()
        self._draw_status()
        self.dashboard.draw(self)
        for view in self.dashboard.slow_views():
            view(self)
        if self.report and (not self.dialogue or self.dialogue.found is not self.report):
            found = self.report
            self.dialogue = status.Report(found, self._theme, self)
            if isinstance(found, Survey):
                self.dialogue.accepted.connect(
                    lambda: self.attempt(lambda: self.change({"frequency": found.quietest_hz}))
                )
            self.dialogue.show()

    def _draw_status(self) -> None:
        self.controls.draw(self)
        self.commands.draw()
        self.lamp.say(*status.lamp_of(self))
        self.phase.say(*status.phase_of(self))
        self.status.draw(self)
        self.board_is_off.setVisible(bool(self.unsilenced))
        unmuted = "could not be muted and may still be transmitting: connect to it, or power it off."
        error = "".join(f"{uri} {unmuted} " for uri in self.unsilenced) + self.error
        self.advice.show_worst(error, self.warning, self.information)
        named = [] if self.recording else remedies(error or self.warning, self.experiment)
        possible = [own for own in named if own.changes or self.commands.by_name[own.label].isEnabled()]
        self.remedies.offer(possible, start=bool(self.state.error))

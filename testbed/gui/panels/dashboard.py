"""All panels, in docks that the user can move, enlarge to the whole window, or hide."""

from collections.abc import Callable

from PyQt5.QtCore import Qt, pyqtSignal
from PyQt5.QtGui import QMouseEvent, QResizeEvent
from PyQt5.QtWidgets import QDockWidget, QHBoxLayout, QLabel, QMainWindow, QSizePolicy, QToolButton, QWidget

from testbed.gui.explain.panel import Explanation
from testbed.gui.panels.constellations import Constellations
from testbed.gui.panels.controls import Controls
from testbed.gui.panels.error_rates import Curves, History, Totals
from testbed.gui.panels.signals import Channel, Spectrum
from testbed.gui.session import Session
from testbed.gui.theme import Theme
from testbed.gui.worker.messages import Task

#: Each panel's name, and what its title adds.
PANELS = {
    "Settings": "",
    "Constellations": ":  \u25cb ideal point,  \u00d7 wrong symbol, with a line to the point that was sent",
    "How it works": "",
    "BER curve": "",
    "BER over time": "",
    "Totals": " and error budget",
    "Spectrum": " (dBFS)",
    "Channel": " over noise (dB)",
}
#: These show the latest snapshot, so they are marked while no snapshots are taken.
_OF_THE_MOMENT = ("Constellations", "How it works", "Spectrum", "Channel")
#: A window with room for fewer lines of text in its width hides these, unless the user asks for them.
_WIDE_LINES, _NEED_WIDTH = 78, ("Spectrum", "Channel")
_ACROSS, _DOWN = Qt.Orientation.Horizontal, Qt.Orientation.Vertical


class _Title(QWidget):
    """A dock's title bar. A double click does the same as the button `enlarge`."""

    def __init__(self) -> None:
        super().__init__()
        self.label, self.enlarge, self.hide_panel = QLabel(), QToolButton(), QToolButton()
        self.label.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Preferred)
        row = QHBoxLayout(self)
        row.setContentsMargins(4, 0, 0, 0)
        row.setSpacing(0)
        row.addWidget(self.label, 1)
        for button, text, tip in (
            (self.enlarge, "\u25a1", "Fill the window with this panel, or bring the others back"),
            (self.hide_panel, "\u2715", "Hide this panel. The View menu brings it back"),
        ):
            button.setText(text)
            button.setToolTip(tip)
            button.setAutoRaise(True)
            row.addWidget(button)

    def say(self, text: str) -> None:
        """What follows a colon is left out if it does not fit."""
        fits = self.label.fontMetrics().horizontalAdvance(text) <= self.label.width()
        self.label.setText(text if fits else text.partition(":")[0])

    def mouseDoubleClickEvent(self, event: QMouseEvent | None) -> None:
        self.enlarge.click()


class Dashboard(QMainWindow):
    """`enlarged` names the panel that fills the window, if any. `rearranged` follows each change."""

    rearranged = pyqtSignal()

    def __init__(self, theme: Theme) -> None:
        super().__init__()
        self.setWindowFlags(Qt.WindowType.Widget)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        self.setDockOptions(self.AllowNestedDocks | self.AllowTabbedDocks)
        self.docks = {name: QDockWidget(name) for name in PANELS}
        self.titles = {name: _Title() for name in PANELS}
        self.enlarged: str | None = None
        #: Whether the user wants each panel, if the user has said so.
        self._wanted = {"How it works": False}
        for name, dock in self.docks.items():
            dock.setFeatures(QDockWidget.DockWidgetMovable)
            dock.setTitleBarWidget(self.titles[name])
            self.titles[name].enlarge.clicked.connect(lambda _, name=name: self.switch_size(name))
            self.titles[name].hide_panel.clicked.connect(lambda _, name=name: self.want(name, False))
        self.addDockWidget(Qt.DockWidgetArea.LeftDockWidgetArea, self.docks["Settings"])
        for first, second, direction in (
            ("Settings", "Constellations", _ACROSS),
            ("Constellations", "BER curve", _DOWN),
            ("BER curve", "BER over time", _ACROSS),
            ("BER over time", "Spectrum", _ACROSS),
            ("BER over time", "Totals", _DOWN),
            ("Spectrum", "Channel", _DOWN),
        ):
            self.splitDockWidget(self.docks[first], self.docks[second], direction)
        self.tabifyDockWidget(self.docks["Constellations"], self.docks["How it works"])
        self.controls = Controls()
        self.controls.setMinimumSize(100, 100)
        self.docks["Settings"].setWidget(self.controls)
        self.fill(theme)

    def fill(self, theme: Theme) -> None:
        """Make the panels for a theme. They hold nothing that the session cannot give them again."""
        self.constellations, self.explanation = Constellations(theme), Explanation(theme)
        self.curves, self.history, self.totals = Curves(theme), History(theme), Totals(theme)
        self.spectrum, self.channel = Spectrum(theme), Channel(theme)
        panels: dict[str, QWidget] = {
            "Constellations": self.constellations,
            "How it works": self.explanation,
            "BER curve": self.curves,
            "BER over time": self.history,
            "Totals": self.totals,
            "Spectrum": self.spectrum,
            "Channel": self.channel,
        }
        for name, panel in panels.items():
            if old := self.docks[name].widget():
                old.deleteLater()
            panel.setMinimumSize(120, 40)  # or large text would keep the window from shrinking
            self.docks[name].setWidget(panel)
        self._explained_run: int | None = None

    def is_shown(self, name: str) -> bool:
        if self.enlarged:
            return name == self.enlarged
        wide = self.width() >= _WIDE_LINES * self.fontMetrics().height()
        return self._wanted.get(name, wide or name not in _NEED_WIDTH)

    def want(self, name: str, wanted: bool) -> None:
        self._wanted[name] = wanted
        self.enlarge(None)
        self.docks[name].raise_()

    def switch_size(self, name: str) -> None:
        self.enlarge(None if name == self.enlarged else name)

    def enlarge(self, name: str | None) -> None:
        self.enlarged = name
        self.rearranged.emit()
        self.arrange()

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self.arrange()

    def arrange(self) -> None:
        """Show the wanted panels, and share the room among them."""
        for name, dock in self.docks.items():
            dock.setVisible(self.is_shown(name))
        line = self.fontMetrics().height()
        settings = min(18 * line, self.width() // 3) if self.is_shown("Settings") else 0
        width, height = self.width() - settings, self.height()
        lower = height * (0.3 if self.is_shown("How it works") else 0.52)
        signals = 0.24 * width if self.is_shown("Spectrum") or self.is_shown("Channel") else 0
        totals = min(10.5 * line, 0.6 * lower)
        for direction, sizes in (
            (_ACROSS, {"Settings": settings, "Constellations": width, "How it works": width}),
            (_DOWN, {"Constellations": height - lower, "How it works": height - lower, "BER curve": lower}),
            (
                _ACROSS,
                {
                    "BER curve": 0.47 * (width - signals),
                    "Totals": 0.53 * (width - signals),
                    "Spectrum": signals,
                },
            ),
            (_DOWN, {"BER over time": lower - totals, "Totals": totals}),
            (_DOWN, {"Spectrum": 0.58 * lower, "Channel": 0.42 * lower}),
        ):
            shown = [name for name in sizes if self.is_shown(name) and sizes[name] >= 1]
            self.resizeDocks(
                [self.docks[name] for name in shown], [int(sizes[name]) for name in shown], direction
            )

    def slow_views(self) -> list[Callable[[Session], None]]:
        """The views that need not follow every picture."""
        views = {
            "Spectrum": self.spectrum.draw,
            "BER over time": self.history.draw_history,
            "Channel": self.channel.draw_channel,
            "BER curve": self.curves.draw,
            "Totals": self.totals.draw,
            "Constellations": self.constellations.draw_rates,
        }
        return [view for name, view in views.items() if self.is_shown(name)]

    def draw(self, session: Session) -> None:
        """The views that follow every picture, and the titles."""
        picture = session.logbook.picture
        self.constellations.draw(session)
        run = picture.run if picture else None
        if run != self._explained_run:  # a frozen vector must not outlast its link
            self._explained_run = run
            self.explanation.show_vectors(None, "")
        if picture and self.is_shown("How it works"):
            self.explanation.show_vectors(picture.vectors, picture.result.settings["modulation"])
        for name, title in self.titles.items():
            old = name in _OF_THE_MOMENT and picture and session.task is Task.STOP
            text = name + PANELS[name]
            if name == "Constellations" and picture and picture.images:
                text = "Pictures"
            title.say(f"Stopped. {text}" if old else text)

"""The toolbar: its buttons, their shortcuts, and the dialogues for files."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from PyQt5.QtGui import QKeySequence
from PyQt5.QtWidgets import QAction, QFileDialog, QMessageBox, QSizePolicy, QToolBar, QWidget

from calibration.cabling import CABLING
from drivers.files import refuse_existing
from drivers.recording.writer import files_of
from testbed.report.spreadsheet import write_csv
from testbed.settings.experiment_file import save_experiment

if TYPE_CHECKING:
    from testbed.gui.window import Window

_OPENABLE = "Experiments and recordings (*.toml *.sigmf-meta *.sigmf-collection *.sigmf *.npy);;All files (*)"


class Commands(QToolBar):
    """`by_name` holds the actions."""

    def __init__(self, window: "Window") -> None:
        super().__init__("Commands")
        self._window = window
        self.by_name: dict[str, QAction] = {}
        self.setMovable(False)
        self.setStyleSheet("QToolButton {padding: 4px 7px}")
        self._add(
            "Start", "Space", "Start with new counts, or stop and silence the transmitter", window.toggle
        )
        self._add("Reset counts", "Ctrl+R", "Clear the counts and the curve", window.reset)
        self._add(
            "Sweep", "Ctrl+B", "Step Eb/N0 from 0 to 21 dB. On a board, this steers the TX gain", window.sweep
        )
        self.addSeparator()
        self._add(
            "Calibrate",
            "Ctrl+K",
            "Measure the radio's faults, and correct them from then on",
            self._calibrate,
        )
        self._add(
            "Record", "Ctrl+D", "Record the samples as SigMF, until a setting changes", self._record
        ).setCheckable(True)
        self.addSeparator()
        self._add("Open", "Ctrl+O", "Load an experiment file, or play a recording", self._open)
        self._add("Save", "Ctrl+S", "Save the settings as an experiment file", self._save)
        self._add("Export CSV", "Ctrl+E", "Save the counts at every level tried", self._export_csv)
        self._add("Export PNG", "Ctrl+P", "Save a picture of the window", self._export_png)
        self.addSeparator()
        self._add("Theme", "Ctrl+T", "Switch between light and dark", window.switch_theme)
        self._add(
            "Full screen",
            "F11",
            "For a projector",
            lambda: window.showNormal() if window.isFullScreen() else window.showFullScreen(),
        )
        for name, keys, act in (("Stop", "Esc", window.stop), ("Quit", "Ctrl+Q", window.close)):
            hidden = self._add(name, keys, "", act)
            self.removeAction(hidden)
            window.addAction(hidden)
        gap = QWidget()
        gap.setSizePolicy(QSizePolicy.Expanding, QSizePolicy.Preferred)
        self.addWidget(gap)

    def _add(self, name: str, keys: str, tip: str, act: Callable[[], object]) -> QAction:
        action = self.by_name[name] = QAction(name, self)
        action.setShortcut(QKeySequence(keys))
        action.setToolTip(f"{tip} ({keys})")
        action.triggered.connect(lambda: self._window.attempt(act))
        self.addAction(action)
        return action

    def _new_file(self, heading: str, usual: str) -> Path | None:
        """The dialogue asks before replacing a file, but knows nothing of a suffix that is added here."""
        suffix = Path(usual).suffix
        name = QFileDialog.getSaveFileName(self, heading, usual, f"*{suffix}")[0]
        if name and not name.lower().endswith(suffix):
            refuse_existing([Path(name := name + suffix)], overwrite=False)
        return Path(name) if name else None

    def _calibrate(self) -> None:
        answer = QMessageBox.question(self, "Calibrate", CABLING, QMessageBox.Ok | QMessageBox.Cancel)
        if answer == QMessageBox.Ok and (path := self._new_file("Save the calibration", "calibration.json")):
            self._window.calibrate(str(path))

    def _record(self) -> None:
        if self._window.experiment.record:
            self._window.change({})
        elif path := self._new_file("Record to", "recording.sigmf-meta"):
            confirmed = path.exists()
            refuse_existing(files_of(path, len(self._window.experiment.uris)), confirmed)
            self._window.change({"record": str(path), "overwrite": confirmed}, start=True)

    def _open(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Open", "", _OPENABLE)[0]:
            self._window.open_file(name)

    def _save(self) -> None:
        if path := self._new_file("Save the experiment", "experiment.toml"):
            save_experiment(self._window.experiment.replace(record=None, overwrite=False), path)

    def _export_csv(self) -> None:
        if not self._window.logbook.rows():
            raise ValueError("There are no counts to export yet. Start the link first.")
        if path := self._new_file("Export the counts", "ber.csv"):
            write_csv(path, self._window.logbook.rows())

    def _export_png(self) -> None:
        if path := self._new_file("Export a picture", "mimo-testbed.png"):
            self._window.save_picture(path)

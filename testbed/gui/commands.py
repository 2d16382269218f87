"""The toolbar: its buttons, their shortcuts, and the dialogues for files."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from PyQt5.QtGui import QKeySequence
from PyQt5.QtWidgets import QAction, QFileDialog, QMenu, QMessageBox, QToolBar, QToolButton, QWidget

from calibration.procedure import CABLING
from drivers.errors import InputError
from drivers.files.recording.writer import files_of
from drivers.files.storage import refuse_existing
from testbed.gui.logbook import Logbook
from testbed.gui.panels.gallery import drawn_card, load_image
from testbed.gui.scenes import SCENES, Scene
from testbed.results.tables import write_csv
from testbed.settings.experiment import Experiment
from testbed.settings.experiment_file import save_experiment

_PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".gif")
_RECORDINGS = (".sigmf-meta", ".sigmf-collection", ".sigmf", ".npy", ".npz", ".mat", ".csv")
_PATTERNS = " ".join(f"*{suffix}" for suffix in (".toml", *_RECORDINGS, *_PICTURES))
_OPENABLE = f"Experiments, recordings and pictures ({_PATTERNS});;All files (*)"


class Controller(Protocol):
    """The interface of the main window that the toolbar's commands use."""

    experiment: Experiment
    logbook: Logbook
    image: np.ndarray | None

    def attempt(self, action: Callable[[], object]) -> None: ...
    def toggle(self) -> None: ...
    def stop(self) -> None: ...
    def reset(self) -> None: ...
    def sweep(self) -> None: ...
    def survey(self) -> None: ...
    def send_picture(self, image: np.ndarray | None) -> None: ...
    def change(self, values: dict[str, Any], start: bool = False) -> None: ...
    def calibrate(self, path: str) -> None: ...
    def open_file(self, name: str) -> None: ...
    def save_picture(self, path: Path) -> None: ...
    def switch_theme(self) -> None: ...
    def switch_full_screen(self) -> None: ...
    def show_scene(self, scene: Scene) -> None: ...
    def tell(self, text: str) -> None: ...
    def close(self) -> bool: ...


class Commands(QToolBar):
    """`by_name` holds the actions.

    The window must add the actions to itself too, so that their shortcuts work while the toolbar is folded.
    """

    def __init__(self, window: Controller) -> None:
        super().__init__("Commands")
        self._window = window
        self.by_name: dict[str, QAction] = {}
        self.setMovable(False)
        self.setStyleSheet(
            "QToolButton {padding: 4px 5px} QToolBarExtension {padding: 0; background: #9aa3ad}"
        )
        self._add_buttons()
        self._action("Stop", "Esc", "", window.stop)
        self._action("Quit", "Ctrl+Q", "", window.close)
        self.scenes, self.panels = QMenu("Scenes", self), QMenu("Panels", self)
        self._add_scenes()

    def _add_buttons(self) -> None:
        window = self._window
        # Each button is (name, shortcut, tooltip, function).
        groups: list[list[tuple[str, str, str, Callable[[], object]]]] = [
            [
                (
                    "Start",
                    "Space",
                    "Start with new counts, or stop and mute the transmitter",
                    window.toggle,
                ),
                ("Reset counts", "Ctrl+R", "Clear the counts and the curve", window.reset),
                (
                    "Sweep",
                    "Ctrl+B",
                    "Step Eb/N0 over the sweep range. On a board, this changes the TX gain",
                    window.sweep,
                ),
                ("Survey", "Ctrl+U", "Mute the transmitter, and look for a quiet carrier", window.survey),
                (
                    "Picture",
                    "Ctrl+I",
                    "Send a test card. To send a picture of your own, use Open",
                    self._picture,
                ),
            ],
            [
                (
                    "Calibrate",
                    "Ctrl+K",
                    "Measure the radio's impairments, and correct them from then on",
                    self._calibrate,
                ),
                ("Record", "Ctrl+D", "Record the samples as SigMF, until a setting changes", self._record),
            ],
            [
                ("Open", "Ctrl+O", "Load an experiment file, play a recording or send a picture", self._open),
                ("Save", "Ctrl+S", "Save the settings as an experiment file", self._save),
                ("Export CSV", "Ctrl+E", "Save the counts of every point on the curve", self._export_csv),
                ("Export PNG", "Ctrl+P", "Save a picture of the window", self._export_png),
            ],
            [
                ("Theme", "Ctrl+T", "Switch between light and dark", window.switch_theme),
                ("Full screen", "F11", "Switch full screen on or off", window.switch_full_screen),
            ],
        ]
        for group in groups:
            if self.by_name:
                self.addSeparator()
            self.addActions([self._action(*command) for command in group])
        for name in ("Record", "Picture"):
            self.by_name[name].setCheckable(True)

    def _add_scenes(self) -> None:
        self.scenes.setToolTipsVisible(True)
        for name, scene in SCENES.items():
            action = QAction(name, self)
            action.setToolTip(f"{scene.hint} On a board, the TX gain is adjusted to reach the scene's Eb/N0.")
            action.triggered.connect(partial(self._show_scene, scene))
            self.scenes.addAction(action)

    def add_lamp_and_menus(self, lamp: QWidget, panels: Mapping[str, QWidget]) -> None:
        """The lamp comes first, beside Start and Stop, where a narrow window never folds it away."""
        self.insertWidget(self.by_name["Start"], lamp)
        for name, panel in panels.items():
            action = self.by_name[name] = QAction(name, self)
            action.setCheckable(True)
            action.setChecked(True)
            action.toggled.connect(panel.setVisible)
            self.panels.addAction(action)
        for menu in (self.scenes, self.panels):
            self.insertAction(self.by_name["Reset counts"], menu.menuAction())
            button = self.widgetForAction(menu.menuAction())
            if isinstance(button, QToolButton):
                button.setPopupMode(QToolButton.InstantPopup)

    def _show_scene(self, scene: Scene, checked: bool) -> None:
        self._window.attempt(lambda: self._window.show_scene(scene))

    def _action(self, name: str, keys: str, tip: str, act: Callable[[], object]) -> QAction:
        action = self.by_name[name] = QAction(name, self)
        action.setShortcut(QKeySequence(keys))
        action.setToolTip(f"{tip} ({keys})")
        action.triggered.connect(lambda: self._window.attempt(act))
        return action

    def _new_file(self, heading: str, usual: str) -> Path | None:
        """Ask for a file name. If the suffix is added here, the dialogue has not checked for that file."""
        suffix = Path(usual).suffix
        name = QFileDialog.getSaveFileName(self, heading, usual, f"*{suffix}")[0]
        if name and not name.lower().endswith(suffix):
            name += suffix
            refuse_existing([Path(name)], overwrite=False)
        return Path(name) if name else None

    def confirm(self, heading: str, question: str) -> bool:
        buttons = QMessageBox.Ok | QMessageBox.Cancel
        return QMessageBox.question(self, heading, question, buttons, QMessageBox.Cancel) == QMessageBox.Ok

    def _calibrate(self) -> None:
        if not self.confirm("Calibrate", CABLING):
            return
        path = self._new_file("Save the calibration", "calibration.json")
        if path:
            self._window.calibrate(str(path))

    def _record(self) -> None:
        if self._window.experiment.record:
            self._window.change({})  # any change ends the recording
            return
        path = self._new_file("Record to", "recording.sigmf-meta")
        if path:
            confirmed = path.exists()
            refuse_existing(files_of(path, len(self._window.experiment.uris)), confirmed)
            self._window.change({"record": str(path), "overwrite": confirmed}, start=True)

    def _picture(self) -> None:
        self._window.send_picture(drawn_card() if self._window.image is None else None)

    def _open(self) -> None:
        name = QFileDialog.getOpenFileName(self, "Open", "", _OPENABLE)[0]
        if name.lower().endswith(_PICTURES):
            self._window.send_picture(load_image(Path(name)))
        elif name:
            self._window.open_file(name)

    def _save(self) -> None:
        path = self._new_file("Save the experiment", "experiment.toml")
        if path:
            save_experiment(self._window.experiment.replace(record=None, overwrite=False), path)
            self._window.tell(f"Saved {path}.")

    def _export_csv(self) -> None:
        if not self._window.logbook.rows():
            raise InputError("There are no counts to export yet. Start the link first.")
        path = self._new_file("Export the counts", "ber.csv")
        if path:
            write_csv(path, self._window.logbook.rows())
            self._window.tell(f"Saved {path}.")

    def _export_png(self) -> None:
        path = self._new_file("Export a picture", "mimo-testbed.png")
        if path:
            self._window.save_picture(path)
            self._window.tell(f"Saved {path}.")

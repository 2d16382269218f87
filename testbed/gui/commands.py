"""The toolbar: its buttons and menus, their shortcuts, and the dialogues for files."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from PyQt5.QtCore import Qt
from PyQt5.QtGui import QImage, QImageReader, QKeySequence
from PyQt5.QtWidgets import QAction, QFileDialog, QMenu, QToolBar, QToolButton, QWidget

from calibration.procedure import CABLING
from drivers.errors import InputError
from drivers.files.recording.writer import files_of
from drivers.files.storage import refuse_existing
from testbed.gui.panels.dashboard import PANELS, Dashboard
from testbed.gui.scenes import PICTURE_SIZE, SCENES, colour_bars
from testbed.gui.session import Session
from testbed.gui.worker.messages import Task
from testbed.results.tables import write_csv
from testbed.settings.experiment_file import save_experiment

_PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".gif")
_RECORDINGS = (".sigmf-meta", ".sigmf-collection", ".sigmf", ".npy", ".npz", ".mat", ".csv")
_PATTERNS = " ".join(f"*{suffix}" for suffix in (".toml", *_RECORDINGS, *_PICTURES))
_OPENABLE = f"Experiments, sweeps, recordings and pictures (sweep.json {_PATTERNS});;All files (*)"
#: A command is (name, shortcuts, tooltip, function).
Command = tuple[str, str, str, Callable[[], object]]


class Commands(QToolBar):
    """`by_name` holds the actions.

    The window must add the actions to itself too, so that their shortcuts work while the toolbar is folded.
    """

    def __init__(self, session: Session, dashboard: Dashboard, lamp: QWidget) -> None:
        super().__init__("Commands")
        self._session, self._dashboard = session, dashboard
        self.by_name: dict[str, QAction] = {}
        self.menus = {name: QMenu(name, self) for name in ("File", "View", "Scenes")}
        self.setMovable(False)
        self.addWidget(lamp)  # first, beside Start, where a narrow window never folds it away
        self.add(
            self,
            ("Start", "Space", "Start with new counts, or stop and mute the transmitter", session.toggle),
        )
        self.add(None, ("Stop", "Esc", "", session.stop))
        for menu in self.menus.values():
            menu.setToolTipsVisible(True)
            self.addAction(menu.menuAction())
            button = self.widgetForAction(menu.menuAction())
            if isinstance(button, QToolButton):
                button.setPopupMode(QToolButton.InstantPopup)
        self.addSeparator()
        self._add_buttons()
        self._add_menus()
        for name in ("Record", "Picture", *PANELS):
            self.by_name[name].setCheckable(True)

    def _add_buttons(self) -> None:
        session = self._session
        self.add(
            self,
            (
                "Sweep",
                "Ctrl+B",
                "Step Eb/N0 over its range. On a board, this changes the TX gain",
                self._sweep,
            ),
            ("Keep curve", "Ctrl+L", "Keep this curve, to draw the next one beside it", session.keep),
            ("Reset counts", "Ctrl+R", "Clear the counts, and this curve unless it is kept", session.reset),
            ("Picture", "Ctrl+I", "Send a test card. To send a picture of your own, use Open", self._picture),
            ("Record", "Ctrl+D", "Record the samples as SigMF, until a setting changes", self._record),
            ("Survey", "Ctrl+U", "Mute the transmitter, and look for a quiet carrier", session.survey),
            ("Calibrate", "Ctrl+K", "Measure the radio's impairments, and correct them", self._calibrate),
            ("Doctor", "Ctrl+H", "Check the installation and this radio", session.doctor),
        )

    def _add_menus(self) -> None:
        session = self._session
        self.add(
            self.menus["File"],
            ("Open", "Ctrl+O", "An experiment file, a sweep.json, a recording or a picture", self._open),
            ("Save", "Ctrl+S", "Save the settings that are shown as an experiment file", self._save),
            (
                "Sweep to a folder",
                "Ctrl+Shift+B",
                "Sweep, and store its tables and figures",
                self._store_sweep,
            ),
            ("Export CSV", "Ctrl+E", "Save the counts of every point on the curves", self._export_csv),
        )
        view = self.menus["View"]
        for number, name in enumerate(PANELS, 1):
            self.add(view, (name, "", "Show or hide this panel", partial(self._switch_panel, name)))
            self.add(
                None, (f"Enlarge {name}", f"Ctrl+{number}", "", partial(self._dashboard.switch_size, name))
            )
        view.addSeparator()
        self.add(
            view,
            ("Clear kept curves", "Ctrl+Shift+L", "Leave only the present curve", session.logbook.clear_kept),
        )
        tip = "On a board, the TX gain is adjusted to reach the scene's Eb/N0"
        for scene in SCENES.values():
            self.add(self.menus["Scenes"], (scene.title, "", tip, partial(session.show_scene, scene)))

    def add(self, place: QWidget | None, *commands: Command) -> None:
        """Add commands to a menu, to the toolbar, or as shortcuts alone. A space separates two shortcuts."""
        for name, keys, tip, act in commands:
            action = self.by_name[name] = QAction(name, self)
            action.setShortcuts([QKeySequence(key) for key in keys.split()])
            action.setToolTip(f"{tip} ({keys})" if keys else tip)
            action.triggered.connect(lambda _, act=act: self._session.attempt(act))
            if place:
                place.addAction(action)

    def draw(self) -> None:
        """Until the user starts a file's own code, no other command may run it."""
        session, actions = self._session, self.by_name
        role, live = session.experiment.role, not session.recording and not session.code_awaits_start
        actions["Start"].setText("\u25b6 Start" if session.task is Task.STOP else "\u25a0 Stop")
        actions["Picture"].setChecked(session.image is not None)
        actions["Record"].setChecked(bool(session.experiment.record))
        # A replay scores against the test payload.
        actions["Record"].setEnabled(live and session.image is None and role != "transmit")
        for name in ("Survey", "Doctor"):
            actions[name].setEnabled(live)
        for name in ("Sweep", "Sweep to a folder", "Calibrate", "Picture"):
            actions[name].setEnabled(live and role == "both")
        for name in PANELS:
            actions[name].setChecked(self._dashboard.is_shown(name))

    def write_to(self, heading: str, usual: str, write: Callable[[Path], object]) -> None:
        """Ask for a file name, and write that file."""
        if path := self._new_file(heading, usual):
            write(path)
            self._session.tell(f"Saved {path}.")

    def _new_file(self, heading: str, usual: str) -> Path | None:
        """Ask for a file name. If the suffix is added here, the dialogue has not checked for that file."""
        suffix = Path(usual).suffix
        name = QFileDialog.getSaveFileName(self, heading, usual, f"*{suffix}")[0]
        if name and not name.lower().endswith(suffix):
            name += suffix
            refuse_existing([Path(name)], overwrite=False)
        return Path(name) if name else None

    def _switch_panel(self, name: str) -> None:
        self._dashboard.want(name, not self._dashboard.is_shown(name))

    def _sweep(self, out: str | None = None) -> None:
        self._session.sweep(self._dashboard.controls.sweep_range.text().strip(), out=out)

    def _store_sweep(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "An empty folder, or a sweep to resume"):
            self._sweep(folder)

    def _calibrate(self) -> None:
        if not self._session.confirm("Calibrate", CABLING):
            return
        if path := self._new_file("Save the calibration", "calibration.json"):
            self._session.calibrate(str(path))

    def _record(self) -> None:
        if self._session.experiment.record:
            self._session.change({})  # any change ends the recording
        elif path := self._new_file("Record to", "recording.sigmf-meta"):
            confirmed = path.exists()
            refuse_existing(files_of(path, len(self._session.experiment.uris)), confirmed)
            self._session.change({"record": str(path), "overwrite": confirmed}, start=True)

    def _picture(self) -> None:
        self._session.send_picture(colour_bars() if self._session.image is None else None)

    def _open(self) -> None:
        name = QFileDialog.getOpenFileName(self, "Open", "", _OPENABLE)[0]
        if name.lower().endswith(_PICTURES):
            if not self.by_name["Picture"].isEnabled():
                raise InputError("A picture needs both ends of a live link. Start one first.")
            self._session.send_picture(_load_image(Path(name)))
        elif name:
            self._session.open_file(name)
            if name.lower().endswith(".json") and not self._dashboard.is_shown("BER curve"):
                self._dashboard.want("BER curve", True)

    def _save(self) -> None:
        shown = self._session.shown.replace(record=None, overwrite=False)
        self.write_to("Save the experiment", "experiment.toml", partial(save_experiment, shown))

    def _export_csv(self) -> None:
        logbook = self._session.logbook
        if not logbook.rows():
            raise InputError("There are no counts to export yet. Start the link first.")
        self.write_to("Export the counts", "ber.csv", lambda path: write_csv(path, logbook.rows()))


def _load_image(path: Path) -> np.ndarray:
    """The picture, scaled to fit `PICTURE_SIZE`. Qt decodes all of it first, and 2^27 pixels take 512 MB."""
    reader = QImageReader(str(path))
    reader.setDecideFormatFromContent(True)
    reader.setAutoTransform(True)
    too_large = reader.size().width() * reader.size().height() > 2**27
    image = QImage() if too_large else reader.read()
    if image.isNull():
        raise InputError(f"Cannot read {path} as a picture. Choose a PNG or JPEG of up to 130 megapixels.")
    image = image.scaled(
        *PICTURE_SIZE, Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation
    )
    pixels = [
        [image.pixelColor(x, y).getRgb()[:3] for x in range(image.width())] for y in range(image.height())
    ]
    return np.array(pixels, np.uint8)

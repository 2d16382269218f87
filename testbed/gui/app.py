"""Opens the window, and runs it until it is closed."""

import gc
import sys
import time
import traceback
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from PyQt5.QtCore import Qt, QTimer
from PyQt5.QtGui import QGuiApplication
from PyQt5.QtWidgets import QApplication

from testbed.bench.cancel import offer
from testbed.doctor.failures import explain, wants_traceback
from testbed.gui.scenes import Scene
from testbed.gui.window import Window
from testbed.settings.experiment import Experiment

_USUAL_SIZE = 1600, 900
_CHECK_EVERY_MS = 50


@dataclass(frozen=True)
class ViewOptions:
    """`seconds` counts from the first picture. The screenshot is taken at the end."""

    theme: str = "dark"
    size: tuple[int, int] | None = None
    seconds: float | None = None
    screenshot: Path | None = None
    scene: Scene | None = None


def application() -> QApplication:
    running = QApplication.instance()
    if isinstance(running, QApplication):
        return running
    QApplication.setAttribute(Qt.ApplicationAttribute.AA_EnableHighDpiScaling)
    QGuiApplication.setHighDpiScaleFactorRoundingPolicy(Qt.HighDpiScaleFactorRoundingPolicy.RoundPreferFloor)
    app = QApplication(["mimo-testbed"])
    app.setStyle("Fusion")
    gc.freeze()  # a full collection would otherwise walk every imported module, and stall the drawing
    return app


def _set_size(window: Window, size: tuple[int, int] | None, app: QApplication) -> None:
    """Without a `size`, a window that would not fit the screen is maximised."""
    width, height = size or _USUAL_SIZE
    window.resize(width, height)
    screen = app.primaryScreen()
    if size or not screen or app.platformName() == "offscreen":
        return
    room = screen.availableSize()
    if room.width() < width or room.height() < height:
        window.resize(room)
        window.setWindowState(Qt.WindowState.WindowMaximized)


def show(experiment: Experiment, recording: str | None, options: ViewOptions, stop: Event) -> Window:
    """Run the window until the user or `stop` closes it, and return the closed window."""
    app = application()
    window = Window(experiment, recording, options.theme, options.scene)
    offer(stop, lambda: window.logbook.latest)
    _set_size(window, options.size, app)
    window.show()
    deadline = None

    def check() -> None:
        nonlocal deadline
        if deadline is None and options.seconds and (window.drawn or window.error):
            deadline = time.monotonic() + options.seconds
        if stop.is_set() or (deadline is not None and time.monotonic() >= deadline):
            app.quit()

    def report(kind: type, error: BaseException, trace: object) -> None:
        if wants_traceback():
            traceback.print_exception(error)
        window.error = explain(error)

    sys.excepthook = report  # or PyQt would abort the process
    timer = QTimer()
    timer.timeout.connect(check)
    timer.start(_CHECK_EVERY_MS)
    try:
        app.exec()
        if options.screenshot:
            window.save_picture(options.screenshot)
    finally:
        window.close()
    return window

"""Opens the real widgets, with the real worker process behind them."""

import pytest
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QFileDialog, QMessageBox

from testbed import Experiment
from testbed.gui.scenes import SCENES, under
from testbed.gui.window import Window
from testbed.gui.worker import client

LONG = 120_000


@pytest.fixture
def open_window(qtbot, monkeypatch):
    # At its usual priority, the worker gets a third of the time of any other test's process.
    monkeypatch.setattr(client, "NICENESS", 0)
    windows = []

    def opened(scene=None, **settings):
        experiment, scene = Experiment(**settings), scene and SCENES[scene]
        windows.append(window := Window(under(experiment, scene, None) if scene else experiment, scene=scene))
        window.resize(1366, 700)
        window.show()
        window.activateWindow()
        return window

    yield opened
    for window in windows:
        window.close()
        window.deleteLater()  # or the garbage collector would delete its plots in the middle of another test
    assert all(window.client.process.exitcode == 0 for window in windows)


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=LONG)


@pytest.fixture
def click(qtbot, monkeypatch):
    """Press a toolbar button or choose from a menu, and answer its dialogues with `file`."""

    def press(window, name, file=""):
        for dialogue in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(QFileDialog, dialogue, lambda *arguments: (str(file), ""))
        monkeypatch.setattr(QMessageBox, "question", lambda *arguments: QMessageBox.Ok)
        monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *arguments: str(file))
        action = window.commands.by_name[name]
        if button := window.commands.widgetForAction(action):
            qtbot.mouseClick(button, Qt.LeftButton)
        else:
            action.trigger()

    return press

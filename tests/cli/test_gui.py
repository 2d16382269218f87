import json
import os
import platform
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import PyQt5
import pytest
from PyQt5.QtGui import QImage
from typer.main import get_command

from testbed.cli.app import app
from testbed.doctor.display import qt_problem
from testbed.gui.scenes import SCENES
from tests.support import ROOT, assert_silent, cli, command, eventually, finish

HEADLESS = {
    key: value
    for key, value in os.environ.items()
    if key not in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs Xvfb")
def test_a_screenshot_on_a_real_x_server(tmp_path):
    line = ["xvfb-run", "-a", Path(sys.executable).parent / "mimo-testbed", "gui", "--seconds", "1", "--json"]
    line += ["--screenshot", tmp_path / "a.png", "--size", "1366x700", "--theme", "light"]
    line += ["--scene", "how-it-works"]
    done = subprocess.run(line, env=HEADLESS, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "Warning" not in done.stderr and "Traceback" not in done.stderr
    assert json.loads(done.stdout)["settings"]["ebn0"] == 12
    assert (
        json.loads(done.stdout)["frames_detected"] and QImage(str(tmp_path / "a.png")).size().height() == 700
    )


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display(tmp_path):
    assert "There is no display" in cli("gui", status=1, env=HEADLESS)[1]
    assert "cannot open the display" in cli("gui", status=1, env=HEADLESS | {"QT_QPA_PLATFORM": "absent"})[1]
    assert "type1" in cli(env=HEADLESS)[0]
    (tmp_path / "PyQt5.py").write_text("raise ImportError('libGL.so.1: cannot open shared object file')")
    assert (
        "system library libGL.so.1" in cli("gui", status=1, env=os.environ | {"PYTHONPATH": str(tmp_path)})[1]
    )
    (tmp_path / "PyQt5.py").write_text("import signal; signal.raise_signal(signal.SIGSEGV)")
    assert "PyQt5 crashes" in (qt_problem_with(tmp_path) or "")


def qt_problem_with(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder))
        return qt_problem()


def without_qt(tmp_path, system):
    """The variables of an environment that has no PyQt5, on a system whose packages are in `system`."""
    (packages := tmp_path / "packages").mkdir()
    own = Path(PyQt5.__file__).parent.parent
    for entry in own.iterdir():
        if not entry.name.lower().startswith("pyqt5"):
            (packages / entry.name).symlink_to(entry)
    (tmp_path / "sitecustomize.py").write_text(
        "import site, sys\n"
        f"sys.path[sys.path.index({str(own)!r})] = {str(packages)!r}\n"
        "site.getsitepackages = lambda prefixes=None: []\n"
        "from testbed.doctor import display\n"
        f"display._DEBIAN_PACKAGES = {str(system)!r}\n"
    )
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs PyQt5 from a wheel, to move it")
def test_the_window_uses_or_names_the_systems_qt(tmp_path):
    (system := tmp_path / "system").mkdir()
    environment = without_qt(tmp_path, system)
    assert "The window needs PyQt5" in cli("gui", status=1, env=environment)[1]
    assert "zf" in cli("run", "--frames", 4, "--detectors", "zf", env=environment)[0]

    (system / "PyQt5").symlink_to(Path(PyQt5.__file__).parent)
    (system / "pyqtgraph.py").write_text(
        "raise ImportError('the other packages of the system must stay hidden')"
    )
    cli("gui", "--seconds", 0.2, "--detectors", "zf", "--screenshot", tmp_path / "a.png", env=environment)
    assert not QImage(str(tmp_path / "a.png")).isNull()


@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP", "SIGKILL"])
def test_a_signal_silences_the_transmitter(pluto, name):
    process = command("gui", "--radio", pluto.uri, "--tx-gain", -30, "--rx-gain", 40, start_new_session=True)
    eventually(lambda: pluto.board.chips[0].gains_db("out")[1] == -30 or process.poll(), 120)
    (os.kill if name == "SIGKILL" else os.killpg)(process.pid, getattr(signal, name))
    finish(
        process, {"SIGINT": 0, "SIGHUP": 129, "SIGKILL": -9}[name]
    )  # its pipes close when the worker ends too
    assert_silent(pluto)


def test_it_opens_from_a_chinese_folder_and_beside_other_packages_qt(tmp_path):
    (tmp_path / "\u5b9e\u9a8c").mkdir()
    shutil.copytree(Path(PyQt5.__file__).parent, tmp_path / "\u5b9e\u9a8c/PyQt5", copy_function=os.symlink)
    (tmp_path / "cv2").mkdir()
    (tmp_path / "cv2/libqoffscreen.so").write_text("another package's plug-in")
    others = {"PYQTGRAPH_QT_LIB": "PyQt6", "QT_QPA_PLATFORM_PLUGIN_PATH": str(tmp_path / "cv2")}
    environment = HEADLESS | others | {"PYTHONPATH": str(tmp_path / "\u5b9e\u9a8c")}
    cli("gui", "--seconds", 0.2, "--screenshot", "a.png", cwd=tmp_path / "\u5b9e\u9a8c", env=environment)
    assert (tmp_path / "\u5b9e\u9a8c/a.png").exists()


def test_an_unknown_scene_is_refused_with_the_names_that_exist():
    message = cli("gui", "--scene", "how-it-work", status=2)[1]
    assert "scene" in message and "how-it-works" in message
    (option,) = (own for own in get_command(app).commands["gui"].params if own.name == "scene")
    assert all(name in option.help for name in SCENES)

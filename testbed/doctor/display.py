"""Whether a window can open here. If it cannot, Qt aborts the process, so a subprocess tries first."""

import os
import re
import signal
import site
import subprocess
import sys
import sysconfig
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

_TRIAL = (
    "from testbed.doctor.display import use_own_qt; use_own_qt();"
    "from PyQt5.QtWidgets import QApplication; QApplication(['trial'])"
)
NO_DISPLAY = (
    "There is no display. Use 'mimo-testbed run' in the terminal, log in with 'ssh -X', or set "
    "QT_QPA_PLATFORM=offscreen to save a screenshot without one."
)
#: Debian keeps its packages here for any Python 3, but only Debian's own Python searches this folder.
_DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"


def has_display() -> bool:
    names = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    return sys.platform in ("win32", "darwin") or any(os.environ.get(name) for name in names)


def fall_back_on_system_qt() -> None:
    """Make the system's PyQt5 importable if this environment has none, as on ARM Linux, which has no wheel.

    The system's other packages stay hidden, since they may be older than those of this environment.
    """
    if find_spec("PyQt5"):
        return
    folders = [*site.getsitepackages([sys.base_prefix, "/usr"]), _DEBIAN_PACKAGES]
    if (spec := PathFinder.find_spec("PyQt5", folders)) and spec.loader:
        sys.modules["PyQt5"] = package = module_from_spec(spec)
        spec.loader.exec_module(package)


def use_own_qt() -> None:
    """Call this before pyqtgraph is imported and before the application is made.

    Other packages point pyqtgraph at another Qt, or Qt at their own plug-ins, as OpenCV does. And PyQt5
    cannot find its own plug-ins under a folder whose name is not Latin-1.
    """
    os.environ["PYQTGRAPH_QT_LIB"] = "PyQt5"
    fall_back_on_system_qt()
    import PyQt5
    from PyQt5.QtCore import QCoreApplication

    if (plugins := Path(PyQt5.__file__).parent / "Qt5" / "plugins").is_dir():  # not so for a system's PyQt5
        for name in ("QT_QPA_PLATFORM_PLUGIN_PATH", "QT_PLUGIN_PATH"):
            os.environ.pop(name, None)
        QCoreApplication.setLibraryPaths([str(plugins)])


def qt_problem(platform: str | None = None) -> str | None:
    """The reason why Qt cannot start and the next step, or None if Qt starts."""
    environment = os.environ | {"QT_DEBUG_PLUGINS": "1"} | ({"QT_QPA_PLATFORM": platform} if platform else {})
    try:
        trial = subprocess.run(
            [sys.executable, "-c", _TRIAL],
            env=environment,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=30,
        )
    except subprocess.TimeoutExpired:
        return "The display does not answer. Check DISPLAY, or use 'mimo-testbed run' in the terminal."
    if not trial.returncode:
        return None
    if missing := re.findall(r"(lib[\w.+-]+): cannot open shared object", trial.stderr):
        return (
            f"Qt needs the system library {missing[-1]}. On Debian and Ubuntu, 'scripts/start gui' installs "
            "all of Qt's libraries, and scripts/setup.sh lists them. 'mimo-testbed run' does not need Qt."
        )
    if "No module named" in trial.stderr:
        return f"{how_to_get_qt(sysconfig.get_platform())} 'mimo-testbed run' does not need Qt."
    if trial.returncode == -signal.SIGSEGV:
        return (
            "PyQt5 crashes when it starts, as version 5.15.12 does on Linux. Install another version with "
            "'pip install PyQt5==5.15.11'. 'mimo-testbed run' does not need Qt."
        )
    shown = ", ".join(f"{name}={os.environ.get(name, '')}" for name in ("DISPLAY", "QT_QPA_PLATFORM"))
    return (
        f"Qt cannot open the display ({shown}). Check these variables, or use 'mimo-testbed run' in the "
        "terminal."
    )


def how_to_get_qt(platform: str) -> str:
    """`platform` is that of this Python, as `sysconfig.get_platform` names it."""
    if platform in ("linux-x86_64", "win-amd64", "win32") or platform.startswith("macosx"):
        return "The window needs PyQt5, which is not installed. Run 'pip install PyQt5'."
    if platform.startswith("win"):
        return (
            "The window needs PyQt5, which has no wheel for Windows on ARM. Install the testbed in an x64 "
            "Python, which Windows 11 emulates, and run 'pip install PyQt5' there."
        )
    return (
        f"The window needs PyQt5, which has no wheel for {platform}, so the system's PyQt5 is used. On "
        "Debian, Ubuntu and Raspberry Pi OS, run 'sudo apt install python3-pyqt5'. That works only with the "
        f"version of Python that the system has, and this is Python {sysconfig.get_python_version()}."
    )

"""Whether a window can open here. Qt aborts the process where it cannot, so another process tries first."""

import os
import re
import subprocess
import sys

_TRIAL = "from PyQt5.QtWidgets import QApplication; QApplication(['trial'])"
NO_DISPLAY = (
    "There is no display. Use 'mimo-testbed run' in the terminal, log in with 'ssh -X', or set "
    "QT_QPA_PLATFORM=offscreen to save a screenshot without one."
)


def has_display() -> bool:
    names = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    return sys.platform in ("win32", "darwin") or any(os.environ.get(name) for name in names)


def qt_problem(platform: str | None = None) -> str | None:
    """What keeps Qt from starting and what to do about it, or None."""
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
            "all of them, and scripts/setup.sh lists them. 'mimo-testbed run' works without."
        )
    if "No module named" in trial.stderr:
        return "PyQt5 is not installed. Run: pip install PyQt5"
    shown = ", ".join(f"{name}={os.environ.get(name, '')}" for name in ("DISPLAY", "QT_QPA_PLATFORM"))
    return f"Qt cannot open the display ({shown}). Check those, or use 'mimo-testbed run' in the terminal."

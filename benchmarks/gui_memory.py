"""The window's memory over ten minutes."""

import os

import psutil

from benchmarks.gui import after, longest_stall_ms
from benchmarks.report import table
from testbed import Experiment
from testbed.doctor.display import has_display


def main() -> None:
    if not has_display():
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    from testbed.gui.app import application
    from testbed.gui.window import Window

    app, window, rows = application(), Window(Experiment()), []
    window.resize(1366, 768)
    window.show()
    for minute in range(2, 11, 2):
        longest_stall_ms(after(120))
        sizes = (
            f"{psutil.Process(pid).memory_info().rss / 1e6:.0f} MB"
            for pid in (None, window.client.process.pid)
        )
        rows.append((minute, f"{window.drawn:,}", *sizes))
    window.close()
    table(
        f"Resident memory, on Qt's {app.platformName()} platform",
        ("Minute", "Pictures", "Window", "Worker"),
        rows,
    )

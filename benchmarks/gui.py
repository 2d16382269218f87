"""How smoothly the window draws, also while kernels compile and while the radio blocks."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
from PyQt5.QtCore import QEvent, QEventLoop, QObject, Qt, QTimer

from benchmarks.report import at_most, table
from testbed import Experiment
from testbed.doctor.display import has_display


class PaintCounter(QObject):
    count = 0

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        self.count += event is not None and event.type() == QEvent.Type.Paint
        return False


def longest_stall_ms(until: Callable[[], object]) -> float:
    """Run the event loop, and return the longest time in which a 5 ms timer did not fire."""
    loop, timer, times = QEventLoop(), QTimer(), [time.perf_counter()]

    def tick() -> None:
        times.append(time.perf_counter())
        if until():
            loop.quit()

    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(tick)
    timer.start(5)
    loop.exec()
    return float(1e3 * np.diff(times).max())


def after(seconds: float) -> Callable[[], bool]:
    end = time.monotonic() + seconds
    return lambda: time.monotonic() > end


def main() -> None:
    if not has_display():
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    from testbed.gui.app import application
    from testbed.gui.window import Window

    app, rows = application(), []
    serve = [sys.executable, "-m", "testbed", "emulate", "--port", "0", "--fault", "stall:8:5"]
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        window = Window(Experiment())
        del os.environ["NUMBA_CACHE_DIR"]
        window.resize(1366, 768)
        window.show()
        longest_stall_ms(after(0.3))  # the first layout and paint
        rows.append(
            ("Longest stall while compiling", at_most(longest_stall_ms(lambda: window.drawn > 5), 100, " ms"))
        )
        for size in ((1366, 768), (1920, 1080)):
            window.resize(*size)
            longest_stall_ms(after(1))
            paints, drawn = PaintCounter(), window.drawn
            window.dashboard.constellations.panels["mld"][0].installEventFilter(paints)
            stall_ms = longest_stall_ms(after(10))
            rate = min(paints.count, window.drawn - drawn) / 10
            rows.append(
                (
                    f"New pictures painted per second at {size[0]}x{size[1]}",
                    f"{rate:.0f} (target 25{', MISSED' if rate < 25 else ''})",
                )
            )
            rows.append(("Longest stall in that time", at_most(stall_ms, 100, " ms")))
        window.resize(1366, 768)
        longest_stall_ms(after(1))
        QTimer.singleShot(50, lambda: window.change({"modulation": "16qam"}))
        stall_ms = longest_stall_ms(
            lambda: window.experiment.modulation == "16qam" and window.logbook.history("mld")
        )
        rows.append(
            (
                "Longest stall after a change of modulation",
                at_most(stall_ms, 100, " ms"),
            )
        )
        with subprocess.Popen(serve, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as board:
            assert board.stdout
            window.connect(board.stdout.readline().strip())
            rows.append(
                (
                    "Longest stall while the radio blocks for 5 s",
                    at_most(longest_stall_ms(after(16)), 100, " ms"),
                )
            )
            window.close()
            board.terminate()
    table(
        f"The window with four detectors, on Qt's {app.platformName()} platform", ("Measure", "Result"), rows
    )

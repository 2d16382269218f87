"""Twenty minutes against a virtual board that stalls, is unplugged and reboots."""

import subprocess
import sys

import psutil

from benchmarks.report import table
from testbed import run_link
from testbed.link.results import LinkResult

MINUTES = 20
_FAULTS = ("stall:40:5:180", "unplug:100:3:180", "reboot:160:4:180")


def main() -> None:
    serve = [
        sys.executable,
        "-m",
        "testbed",
        "emulate",
        "--port",
        "0",
        *(f"--fault={fault}" for fault in _FAULTS),
    ]
    rows: list[tuple[object, ...]] = []
    with subprocess.Popen(serve, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as board:

        def note(result: LinkResult) -> None:
            if result.timing.seconds >= 240 * (len(rows) + 1) - 2:
                sizes = (f"{psutil.Process(pid).memory_info().rss / 1e6:.0f} MB" for pid in (None, board.pid))
                rows.append(
                    (
                        4 * len(rows) + 4,
                        f"{result.frames_detected:,}",
                        result.frames_missed,
                        result.reconnects,
                        *sizes,
                    )
                )

        assert board.stdout
        uri = board.stdout.readline().strip()
        result = run_link(radio=uri, fading="rayleigh", ebn0=15, seconds=60 * MINUTES, on_update=note)
        board.terminate()
    header = "Minute", "Frames", "Missed", "Reconnects", "Link's memory", "Board's memory"
    table(f"A fault each minute. The run ended with {result.error or 'no error'}", header, rows)

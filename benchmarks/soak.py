"""An hour against a virtual board with Wi-Fi next door, which stalls, is unplugged and reboots."""

import subprocess
import sys

import psutil

from benchmarks.report import table
from testbed import run_link
from testbed.link.results import LinkResult

MINUTES, _MINUTES_A_ROW = 60, 10
_FAULTS = ("stall:40:5:180", "unplug:100:3:180", "reboot:160:4:180")


def main() -> None:
    serve = [sys.executable, "-m", "testbed", "emulate", "--port=0", "--interferer=wifi"]
    serve += [f"--fault={fault}" for fault in _FAULTS]
    rows: list[tuple[object, ...]] = []
    with subprocess.Popen(serve, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as board:

        def note(result: LinkResult) -> None:
            minute = _MINUTES_A_ROW * (len(rows) + 1)
            if result.timing.seconds >= 60 * minute - 2:
                sizes = (f"{psutil.Process(pid).memory_info().rss / 1e6:.0f} MB" for pid in (None, board.pid))
                counts = (
                    result.frames_detected,
                    result.frames_missed,
                    result.frames_disturbed,
                    result.reconnects,
                )
                rows.append((minute, *(f"{count:,}" for count in counts), *sizes))

        try:
            assert board.stdout
            uri = board.stdout.readline().strip()
            result = run_link(radio=uri, fading="rayleigh", ebn0=15, seconds=60 * MINUTES, on_update=note)
        finally:
            board.terminate()
    header = "Minute", "Frames", "Missed", "Disturbed", "Reconnects", "Link's memory", "Board's memory"
    table(f"A fault each minute. The run ended with {result.error or 'no error'}", header, rows)
    for name, rate in result.detectors.items():
        print(f"{name}: BER {rate.ber:.2e}")
    print(*(finding.message for finding in result.findings), sep="\n")

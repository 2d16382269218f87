"""An hour against a virtual board with Wi-Fi next door, which stalls, is unplugged and reboots.

With --stations, that board receives, and another process transmits from a second board. The room between
them fades, and its path loss rises and falls.
"""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import psutil

from benchmarks.report import table
from testbed import Experiment, run_link
from testbed.results.link import LinkResult

MINUTES, _MINUTES_A_ROW = 60, 10
_FAULTS = ("stall:40:5:180", "unplug:100:3:180", "reboot:160:4:180")
_ROOM = ("--channel=rayleigh", "--doppler=5", "--walk=10", "--ebn0=25")


@contextmanager
def _running(*arguments: str) -> Iterator["subprocess.Popen[str]"]:
    line = [sys.executable, "-m", "testbed", *arguments]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def main(stations: bool = False, minutes: float = MINUTES) -> None:
    serve = ["emulate", "--port=0", "--interferer=wifi", *(f"--fault={fault}" for fault in _FAULTS)]
    if stations:
        serve += ["--board=pluto,pluto", "--ppm=12,-9", *_ROOM]
    rows: list[tuple[object, ...]] = []
    with _running(*serve) as board, ExitStack() as stack:

        def note(result: LinkResult) -> None:
            minute = _MINUTES_A_ROW * (len(rows) + 1)
            if result.timing.seconds >= 60 * minute - 2:
                sizes = (f"{psutil.Process(pid).memory_info().rss / 1e6:.0f} MB" for pid in (None, board.pid))
                counts = (
                    result.frames_detected,
                    result.frames_missed,
                    result.frames_silent,
                    result.frames_disturbed,
                    result.reconnects,
                )
                rows.append((minute, *(f"{count:,}" for count in counts), *sizes))

        assert board.stdout
        link = Experiment(radio=board.stdout.readline().strip(), fading="rayleigh", seconds=60 * minutes)
        if stations:
            sender = board.stdout.readline().strip()
            stack.enter_context(_running("transmit", f"--radio={sender}", "--fading=rayleigh"))
        result = run_link(link.replace(role="receive") if stations else link.replace(ebn0=15), on_update=note)
    header = "Minute", "Frames", "Missed", "Silent", "Disturbed", "Reconnects", "Link's RSS", "Board's RSS"
    table(f"A fault each minute. The run ended with {result.error or 'no error'}", header, rows)
    for name, rate in result.detectors.items():
        print(f"{name}: BER {rate.ber:.2e}")
    print(*(finding.message for finding in result.findings), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", action="store_true", help="transmit from another process")
    parser.add_argument("--minutes", type=float, default=MINUTES)
    main(**vars(parser.parse_args()))

"""Time and memory at ten times the usual frame, snapshot and recording."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.report import table


def _row(title: str, *arguments: object) -> tuple[str, ...]:
    line = [sys.executable, "-m", "testbed", *map(str, arguments), "--json"]
    with psutil.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        peak_mb = 0.0
        while run.poll() is None:
            peak_mb = max(peak_mb, run.memory_info().rss / 1e6)
            time.sleep(0.02)
        result = json.load(run.stdout)
    vectors = result["detectors"]["mld"]["bits"] // 6
    return title, f"{vectors:,}", f"{1e9 * result['timing']['seconds'] / vectors:.0f}", f"{peak_mb:.0f} MB"


def main() -> None:
    run = "run", "--channel", "cable"
    _row("compile", *run, "--frames", 64)
    rows = [
        _row("Usual: 1,024 vectors a frame, 64 frames a snapshot", *run, "--frames", 12800),
        _row("10,240 vectors a frame", *run, "--frames", 1280, "--payload", 10240, "--snapshot-frames", 64),
        _row("640 frames a snapshot", *run, "--frames", 12800, "--snapshot-frames", 640),
    ]
    for frames in (6400, 64000):
        with tempfile.TemporaryDirectory() as folder:
            recording = _row("Recording", *run, "--frames", frames, "--record", f"{folder}/r")
            size = f" {Path(folder, 'r.sigmf-data').stat().st_size / 1e6:.0f} MB"
            rows += [(recording[0] + size, *recording[1:]), _row("Replaying it", "replay", f"{folder}/r")]
    table(
        "Sizes, on the simulated radio with four detectors",
        ("Run", "Vectors", "ns per vector", "Peak memory"),
        rows,
    )

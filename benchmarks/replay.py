"""Replays: on one thread and on two, and against one FIR filter over the same samples."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import oaconvolve

from benchmarks.report import at_least, at_most, table
from testbed import replay, run_link
from testbed.paper.timing import best_seconds


def _row(folder: Path, snapshot_frames: int) -> tuple[object, ...]:
    take = folder / f"take{snapshot_frames}"
    run_link(
        snapshot_frames=snapshot_frames, frames=1024, channel="cable", detectors="type1-max", record=take
    )
    length = take.with_suffix(".sigmf-data").stat().st_size // 8
    samples, taps = np.ones((2, length // 16), np.complex64), np.hanning(33).astype(np.float32)[None]
    jobs: dict[str, Callable[[], object]] = {str(n): partial(replay, take, workers=n) for n in (1, 2)}
    seconds = best_seconds(
        jobs | {"fir": lambda: [oaconvolve(samples, taps, axes=1).shape for _ in range(16)]}, 3
    )
    return (
        snapshot_frames,
        at_most(seconds["1"] / seconds["fir"], 2.5, "x"),
        at_least(seconds["1"] / seconds["2"], 1.5),
    )


def main() -> None:
    header = "Frames a snapshot", "One thread's time against `oaconvolve`", "Two threads against one"
    with tempfile.TemporaryDirectory() as folder:
        table("Replaying 2x2 8-PSK with `type1-max`", header, (_row(Path(folder), n) for n in (64, 4)))

"""Replays: on one thread and on two, and against one FIR filter over the same samples."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import oaconvolve

from benchmarks.report import at_least, at_most, table
from testbed import replay, run_link
from testbed.paper.rivals import best_seconds

FRAMES = 4096


def fir_filter(take: Path, snapshot_frames: int) -> Callable[[], object]:
    """A job that filters as many samples as this recording of `FRAMES` has, in the same snapshots."""
    snapshots = FRAMES // snapshot_frames
    length = take.with_suffix(".sigmf-data").stat().st_size // 8 // snapshots
    samples, taps = np.ones((2, length), np.complex64), np.hanning(33).astype(np.float32)[None]
    return lambda: [oaconvolve(samples, taps, axes=1).shape for _ in range(snapshots)]


def _row(take: Path, snapshot_frames: int, detectors: str) -> tuple[object, ...]:
    run_link(
        snapshot_frames=snapshot_frames, frames=FRAMES, channel="cable", detectors=detectors, record=take
    )
    jobs: dict[str, Callable[[], object]] = {str(n): partial(replay, take, workers=n) for n in (1, 2)}
    jobs["fir"] = fir_filter(take, snapshot_frames)
    seconds = best_seconds(jobs, 5)
    against_fir = seconds["1"] / seconds["fir"]
    return (
        snapshot_frames,
        detectors,
        f"{against_fir:.2f}x" if "," in detectors else at_most(against_fir, 2.5, "x"),
        at_least(seconds["1"] / seconds["2"], 1.5),
    )


def main() -> None:
    header = (
        "Frames a snapshot",
        "Detectors",
        "One thread's time against `oaconvolve`",
        "Two threads against one",
    )
    cases = (64, "mmse,type2,type1,mld"), (64, "type1-max"), (4, "type1-max")
    with tempfile.TemporaryDirectory() as folder:
        rows = (_row(Path(folder, f"take{index}"), *case) for index, case in enumerate(cases))
        table("Replaying 2x2 8-PSK. The filter takes the same snapshots", header, rows)

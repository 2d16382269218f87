"""Replays of a disturbed room against a quiet one, and that against one FIR filter over the same samples."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.replay import FRAMES, fir_filter
from benchmarks.report import at_most, table
from testbed import replay, run_link
from testbed.paper.rivals import best_seconds
from testbed.settings.declarations.link import WAVEFORMS

_SNAPSHOT_FRAMES, _ROUNDS, _QUIET_LIMIT = 64, 3, 2.2
#: Each room's settings, and the limit on its time against the quiet replay's.
_ROOMS: dict[str, tuple[dict[str, Any], float]] = {
    "Wi-Fi packets": ({"interferer": "wifi"}, 4),
    "10 Hz Doppler": ({"doppler": 10}, 2.5),
}


def _row(waveform: str) -> tuple[str, ...]:
    jobs: dict[str, Callable[[], object]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, settings in {"quiet": {}, **{name: room for name, (room, _) in _ROOMS.items()}}.items():
            take = Path(folder, name)
            run_link(
                waveform=waveform, frames=FRAMES, snapshot_frames=_SNAPSHOT_FRAMES, record=take, **settings
            )
            jobs[name] = partial(replay, take, workers=1)
        jobs["fir"] = fir_filter(Path(folder, "quiet"), _SNAPSHOT_FRAMES)
        seconds = best_seconds(jobs, _ROUNDS, time.process_time)
    rooms = (at_most(seconds[name] / seconds["quiet"], limit, "x") for name, (_, limit) in _ROOMS.items())
    return waveform, *rooms, at_most(seconds["quiet"] / seconds["fir"], _QUIET_LIMIT, "x")


def main() -> None:
    header = "Waveform", *(f"{name}, against quiet" for name in _ROOMS), "Quiet, against `oaconvolve`"
    title = f"CPU time of a replay: {FRAMES:,} frames, {_SNAPSHOT_FRAMES} a snapshot, one thread"
    table(title, header, map(_row, WAVEFORMS))

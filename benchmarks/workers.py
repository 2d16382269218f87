"""A sweep of simulated links on two workers against one, and its memory against the number of points."""

import tracemalloc
from functools import partial

from benchmarks.report import at_least, table
from testbed import run_sweep
from testbed.paper.rivals import best_seconds

FRAMES, _ROUNDS, _TARGET = 1000, 2, 1.6


def main() -> None:
    sweep = partial(run_sweep, radio="sim", channel="rayleigh", ebn0="0:21:3", frames=FRAMES)
    seconds = best_seconds({"one": partial(sweep, workers=1), "two": partial(sweep, workers=2)}, _ROUNDS)
    rows = [("Speed of two workers against one", at_least(seconds["one"] / seconds["two"], _TARGET))]
    for points in (10, 300):
        tracemalloc.start()
        sweep(ebn0=10, vary={"seed": range(points)}, frames=4, workers=1)
        rows.append(
            (f"Peak allocation for {points} points", f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")
        )
        tracemalloc.stop()
    table(f"Sweep of simulated links: 8 points of {FRAMES:,} frames", ("Job", "Result"), rows)

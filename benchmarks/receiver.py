"""The whole receiver, from samples to error counts, against one FIR filter over the same samples."""

import time
from collections.abc import Callable
from functools import partial
from threading import Event

import numpy as np
from scipy.signal import oaconvolve

from benchmarks.report import at_most, table
from testbed import Experiment
from testbed.bench.bench import Bench
from testbed.link.decoder import Decoder
from testbed.link.sources.live import LiveSource
from testbed.link.totals import Totals
from testbed.paper.rivals import best_seconds
from testbed.settings.declarations.link import WAVEFORMS


def _row(waveform: str) -> tuple[str, ...]:
    experiment = Experiment(waveform=waveform, channel="cable", fading="rayleigh", detectors=("type1-max",))
    with Bench() as bench:
        source = LiveSource(experiment, bench, Event())
        snapshot = next(source.snapshots())
    samples, taps = snapshot.capture[0], np.hanning(33).astype(np.float32)[None]
    decoder, totals = Decoder(source), Totals(source)
    jobs: dict[str, Callable[[], object]] = {
        "receiver": lambda: totals.add(decoder.decode(snapshot)),
        "fir": partial(oaconvolve, samples, taps, axes=1),
    }
    seconds = best_seconds(jobs, 200, time.process_time)
    speeds = (f"{samples.shape[1] / seconds[name] / 1e6:.1f} MS/s" for name in jobs)
    return waveform, *speeds, at_most(seconds["receiver"] / seconds["fir"], 2, "x")


def main() -> None:
    header = "Waveform", "Receiver", "`oaconvolve`, 33 taps", "Time against it"
    table("Samples per second and channel: 2x2, 8-PSK, `type1-max`, one thread", header, map(_row, WAVEFORMS))

"""Timing for the paper's Table II and for the benchmark."""

import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from drivers.signals import complex_normal
from testbed.detection.registry import make_detector

TABLE_II_DETECTORS = (
    "mmse",
    "mld-exhaustive",
    "mld",
    "type1-ring-max",
    "type1-ring",
    "type2-ring-max",
    "type2-ring",
)
TABLE_II_MODULATIONS = ("qpsk", "8psk", "16psk")
_VECTORS = 2**17


def best_seconds(
    jobs: Mapping[str, Callable[[], object]], rounds: int = 7, clock: Callable[[], float] = time.perf_counter
) -> dict[str, float]:
    """Each job's shortest time. The jobs are interleaved, so that other load affects them equally."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds + 1):  # the first round compiles
        for name, job in jobs.items():
            started = clock()
            job()
            best[name] = min(best[name], clock() - started)
    return best


def rayleigh_batch(
    modulation: str, vectors: int, per_h: int = 1, streams: int = 2, ebn0_db: float = 15
) -> tuple[np.ndarray, np.ndarray, float]:
    """(y, h, n0) in complex64, with as many receivers as streams and one H for each `per_h` vectors."""
    rng, constellation = np.random.default_rng(0), make_detector("zf", modulation).constellation
    n0 = 10 ** (-ebn0_db / 10) / constellation.bits_per_symbol
    h = complex_normal(rng, (vectors // per_h, 1, streams, streams))
    x = rng.choice(constellation.points.astype(np.complex64), (len(h), per_h, streams))
    y = complex_normal(rng, x.shape, n0)
    y += sum(h[..., t] * x[..., t, None] for t in range(streams))
    return y, h, n0


def table_ii(rounds: int = 7) -> dict[str, dict[str, float]]:
    """{modulation: {detector: seconds for a million symbols}}, on one thread with one H per vector."""
    table = {}
    for modulation in TABLE_II_MODULATIONS:
        batch = rayleigh_batch(modulation, _VECTORS)
        jobs = {
            name: partial(make_detector(name, modulation).decide, *batch, threads=1)
            for name in TABLE_II_DETECTORS
        }
        table[modulation] = {name: s * 1e6 / (2 * _VECTORS) for name, s in best_seconds(jobs, rounds).items()}
    return table

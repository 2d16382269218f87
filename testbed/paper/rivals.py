"""The detectors' times: the paper's Table II, and BER against time per vector with the tree searches.

The paper leaves the second comparison out. The benchmark uses the timing functions too.
"""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from drivers.signals import complex_normal
from testbed.detection.registry import make_detector
from testbed.sweep.run import run_sweep

TABLE_II_DETECTORS = (
    "mmse",
    "mld-exhaustive",
    "mld",
    "type1-ring-max",
    "type1-ring",
    "type2-ring-max",
    "type2-ring",
)
_RIVALS = (
    "zf", "mmse", "mmse-sic", "type2-max", "type2", "type1-max", "type1", "kbest-4", "kbest-16", "mld",
    "mld-exhaustive", "cme",
)  # fmt: skip
#: For each number of streams: an Eb/N0 at which MLD's BER is near 1e-3, and the vectors to count and to time.
_CASES = {2: (15.0, 2**20, 2**16), 4: (7.0, 2**16, 2**11)}
_TABLE_II_VECTORS = 2**17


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
    for modulation in ("qpsk", "8psk", "16psk"):
        batch = rayleigh_batch(modulation, _TABLE_II_VECTORS)
        jobs = {
            name: partial(make_detector(name, modulation).decide, *batch, threads=1)
            for name in TABLE_II_DETECTORS
        }
        table[modulation] = {
            name: s * 1e6 / (2 * _TABLE_II_VECTORS) for name, s in best_seconds(jobs, rounds).items()
        }
    return table


class Rival(NamedTuple):
    streams: int
    ebn0_db: float
    detector: str
    ber: float
    ber_ci: tuple[float, float]
    ns_per_vector: float


def compare(seed: int, quick: bool) -> list[Rival]:
    """Each detector's BER and time per vector for 8-PSK, on one thread and with one H per vector."""
    rivals = []
    for streams, (ebn0_db, counted, timed) in _CASES.items():
        (point,) = run_sweep(
            modulation="8psk",
            n_tx=streams,
            detectors=_RIVALS,
            ebn0=ebn0_db,
            vectors=counted // (8 if quick else 1),
            seed=seed,
        ).points
        batch = rayleigh_batch("8psk", timed, streams=streams, ebn0_db=ebn0_db)
        jobs = {name: partial(make_detector(name, "8psk").decide, *batch, threads=1) for name in _RIVALS}
        seconds = best_seconds(jobs, 2 if quick else 9)
        rivals += [
            Rival(streams, ebn0_db, name, rate.ber or 0.0, rate.ber_ci, 1e9 * seconds[name] / timed)
            for name, rate in point.detectors.items()
        ]
    return rivals

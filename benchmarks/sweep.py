"""A symbol-level sweep, random input included, against the same job in vectorised NumPy."""

import tracemalloc
from functools import partial

import numpy as np

from benchmarks.baseline import MatrixMl
from benchmarks.report import at_least, table
from testbed import make_detector, run_sweep
from testbed.link.loop import all_cores
from testbed.paper.rivals import best_seconds

VECTORS, EBN0_DB, _BATCH = 2**21, 15, 4096
_NAMES = ("mmse", "type1", "mld")


def in_numpy() -> list[float]:
    """Single precision, closed forms and cache-sized batches: NumPy at its best, not the reference code."""
    rng, n0 = np.random.default_rng(0), 10 ** (-EBN0_DB / 10) / 3
    points = make_detector("mld", "8psk").constellation.points.astype(np.complex64)
    ml, errors = MatrixMl(points, 512), np.zeros(3)
    around = np.argsort(np.angle(points) % (2 * np.pi))

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2 * _BATCH), np.float32).view(np.complex64) * np.float32(0.5**0.5)

    for _ in range(VECTORS // _BATCH):
        sent, h = rng.integers(8, size=(2, _BATCH)), normal(2, 2)
        y = (h * points[sent]).sum(axis=1) + n0**0.5 * normal(2)
        a, u = (h.conj() * y[:, None]).sum(axis=0), (h.conj() * h).real.sum(axis=0)
        c = (h.conj() * h[:, ::-1]).sum(axis=0)
        mmse = (u[::-1] + n0) * a - c * a[::-1]  # less a positive factor, which PSK ignores
        z = a - c * points[:, None, None]
        size = np.abs(z)
        metric = size + (a[::-1] * points.conj()[:, None, None]).real
        type1 = (z * (np.exp((metric - metric.max(axis=0)) * (2 / n0)) / size)).sum(axis=0)
        decided = [around[np.rint(np.angle(x) * (4 / np.pi)).astype(int) % 8] for x in (mmse, type1)]
        decided.append(ml.decide(y.T[:, None], h.transpose(2, 0, 1)[:, None], n0)[:, 0].T)
        errors += [np.bitwise_count(labels ^ sent).sum() for labels in decided]
    return list(errors / (6 * VECTORS))


def main() -> None:
    sweep = partial(run_sweep, detectors=_NAMES, ebn0=EBN0_DB, vectors=VECTORS, workers=1)
    ours = [rate.ber or 0.0 for rate in sweep().points[0].detectors.values()]
    assert np.allclose(ours, in_numpy(), rtol=0.03), "both must do the same job"
    seconds = best_seconds({"numpy": in_numpy, "one": sweep, "all": partial(sweep, workers=None)}, 3)
    speed = {name: f"{VECTORS / spent / 1e6:.1f} M vectors/s" for name, spent in seconds.items()}
    rows = [
        ("Vectorised NumPy, one thread", speed["numpy"]),
        ("`sweep`, one thread", f"{speed['one']}, {at_least(seconds['numpy'] / seconds['one'], 5)}"),
        (f"`sweep`, {all_cores()} cores", speed["all"]),
    ]
    for vectors in (10**6, 10**8):
        tracemalloc.start()
        sweep(vectors=vectors)
        rows.append(
            (f"Peak allocation for {vectors:,} vectors", f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")
        )
        tracemalloc.stop()
    table("Symbol-level sweep: 8-PSK with `mmse,type1,mld`", ("Job", "Result"), rows)

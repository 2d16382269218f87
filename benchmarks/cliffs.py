"""One step away from the fastest case: double precision, QAM, and four streams."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.baseline import MatrixMl
from benchmarks.report import at_least, table
from testbed import Constellation, make_detector
from testbed.paper.rivals import best_seconds, rayleigh_batch

#: Streams, modulation, detector, precision and the target.
CASES = (
    (2, "8psk", "type1-max", "complex64", 10),
    (2, "8psk", "type1-max", "complex128", 4),
    (2, "8psk", "type1", "complex128", 2),
    (2, "16qam", "type1", "complex64", 3),
    (2, "16apsk", "type1", "complex64", 4),
    (4, "16qam", "mmse", "complex64", 10),
    (4, "16qam", "mld", "complex64", 1),
    (4, "8psk", "mld", "complex64", 1),
    (4, "8psk", "type1-max", "complex64", 0.5),
    (4, "16qam", "kbest-16", "complex64", None),
    (4, "64qam", "mld", "complex64", None),
)


def batched_mmse(constellation: Constellation, y: np.ndarray, h: np.ndarray, n0: float) -> np.ndarray:
    hermitian, points = h.conj().mT, constellation.points.astype(np.complex64)
    x = np.linalg.solve(hermitian @ h + n0 * np.eye(h.shape[-1], dtype=np.float32), hermitian @ y[..., None])
    return np.abs(x - points).argmin(axis=-1)


def _row(streams: int, modulation: str, name: str, precision: str, target: float | None) -> tuple[str, ...]:
    vectors, detector = 2**18 if streams == 2 else 2**14, make_detector(name, modulation)
    y, h, n0 = rayleigh_batch(modulation, vectors, streams=streams, ebn0_db=15 if streams == 2 else 10)
    constellation = detector.constellation
    peers: list[Callable[..., object]] = [
        MatrixMl(constellation.points, chunk).decide for chunk in (256, 1024)
    ]
    if streams > 2:
        peers = [partial(batched_mmse, constellation)]
    jobs: dict[str, Callable[[], object]] = {
        f"peer {index}": partial(peer, y, h, n0) for index, peer in enumerate(peers)
    }
    seconds = best_seconds(
        jobs | {"own": partial(detector.decide, y.astype(precision), h.astype(precision), n0)}
    )
    own = seconds.pop("own")
    ratio = min(seconds.values()) / own
    return (
        f"{streams}x{streams} {modulation} `{name}`, {precision}",
        f"{vectors / own / 1e6:.2g} M/s",
        at_least(ratio, target) if target else f"{ratio:.2f}x",
    )


def main() -> None:
    header = "Case", "Vectors", "Against the peer"
    table("`decide`, one thread, one H per vector", header, (_row(*case) for case in CASES))

"""`decide` against the matrix-product baseline, and against the speed of memory."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.baseline import MatrixMl
from benchmarks.report import at_least, table
from testbed import make_detector
from testbed.paper.rivals import best_seconds, rayleigh_batch

VECTORS = 2**19
TARGETS = {
    "type1-ring-max": (10, 6),
    "type2-ring-max": (10, 6),
    "mld": (8, 5),
    "type1-ring": (4, 3),
    "type2-ring": (4, 3),
}


def _column(modulation: str, names: list[str], case: int) -> list[str]:
    batch = rayleigh_batch(modulation, VECTORS, (4096, 1)[case])
    points = make_detector("mld", modulation).constellation.points
    baselines = {
        str(chunk): partial(MatrixMl(points, chunk).decide, *batch) for chunk in (256, 512, 1024, 2048)
    }
    agreement = np.mean(baselines["256"]() == make_detector("mld", modulation).decide(*batch))
    assert agreement > 0.9999, "the baseline must decide as mld does"
    arrays = list(batch[:2])
    copies = [np.empty_like(array) for array in arrays]
    jobs = {name: partial(make_detector(name, modulation).decide, *batch) for name in names}
    seconds = best_seconds({**baselines, **jobs, "copy": lambda: [*map(np.copyto, copies, arrays)]})
    baseline = min(seconds[name] for name in baselines)
    ratios = [
        f"{VECTORS / seconds[n] / 1e6:.0f} M/s, {at_least(baseline / seconds[n], TARGETS[n][case])}"
        for n in names
    ]
    return [f"{VECTORS / baseline / 1e6:.1f} M/s", *ratios, f"{VECTORS / seconds['copy'] / 1e6:.0f} M/s"]


def _rows() -> Iterator[tuple[str, ...]]:
    for modulation, names in (("8psk", list(TARGETS)), ("16psk", list(TARGETS)), ("16qam", ["mld"])):
        titles = ["baseline", *(f"`{name}`" for name in names), "copying y and H"]
        for row in zip(titles, _column(modulation, names, 0), _column(modulation, names, 1), strict=True):
            yield modulation, *row


def main() -> None:
    header = "Modulation", "Detector", "One H per 4096 vectors", "One H per vector"
    table("Vectors per second, and the ratio to the baseline: 2x2, complex64, one thread", header, _rows())

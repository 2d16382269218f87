"""Sionna's detectors, where it is installed (pip install sionna-no-rt). It is no dependency."""

from functools import partial
from importlib.util import find_spec

from benchmarks.report import table
from testbed import make_detector
from testbed.paper.timing import best_seconds, rayleigh_batch

VECTORS = 2**14


def main() -> None:
    if not find_spec("sionna"):
        print("\nSionna is not installed, so its detectors are left out.")
        return
    import torch
    from sionna.phy import mapping, mimo

    torch.set_num_threads(1)
    y, h, n0 = rayleigh_batch("8psk", VECTORS)
    points = torch.tensor(make_detector("mld", "8psk").constellation.points, dtype=torch.complex64)
    options = {"constellation": mapping.Constellation("custom", 3, points=points), "hard_out": True}
    peers = {
        "mld": mimo.MaximumLikelihoodDetector("symbol", "maxlog", 2, **options),
        "mmse-unbiased": mimo.LinearDetector("lmmse", "symbol", "maxlog", **options),
    }
    tensors = (
        torch.tensor(y[:, 0]),
        torch.tensor(h[:, 0]),
        n0 * torch.eye(2, dtype=torch.complex64).expand(VECTORS, 2, 2),
    )
    rows = []
    for name, peer in peers.items():
        jobs = {"peer": partial(peer, *tensors), "own": partial(make_detector(name, "8psk").decide, y, h, n0)}
        seconds = best_seconds(jobs, 3)
        alike = (jobs["peer"]().numpy() == jobs["own"]()[:, 0]).mean()
        speed, ratio = VECTORS / seconds["peer"] / 1e6, seconds["peer"] / seconds["own"]
        rows.append((type(peer).__name__, f"{speed:.2f} M/s", f"`{name}`, {ratio:.0f}x", f"{alike:.3%}"))
    table(
        "Sionna on CPU: 8-PSK, one H per vector, one thread",
        ("Sionna", "Speed", "Here", "Same decisions"),
        rows,
    )

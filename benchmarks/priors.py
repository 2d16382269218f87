"""LLRs with a prior, against Sionna's ML detector if it is installed, and otherwise against plain NumPy."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np

from benchmarks.report import at_least, table
from testbed import make_detector
from testbed.paper.rivals import best_seconds, rayleigh_batch

_VECTORS, _TARGET = 2**15, 30


def _sionna(y: np.ndarray, h: np.ndarray, n0: float, prior: np.ndarray) -> Callable[[], np.ndarray]:
    import torch
    from sionna.phy import mapping, mimo

    torch.set_num_threads(1)
    points = torch.tensor(make_detector("mld", "8psk").constellation.points, dtype=torch.complex64)
    constellation = mapping.Constellation("custom", 3, points=points)
    detector = mimo.MaximumLikelihoodDetector("bit", "maxlog", 2, constellation=constellation)
    noise = n0 * torch.eye(2, dtype=torch.complex64).expand(len(y), 2, 2)
    tensors = torch.tensor(y[:, 0]), torch.tensor(h[:, 0]), noise, torch.tensor(-prior[:, 0])
    return lambda: -detector(*tensors).numpy()[:, None] - prior  # its LLRs are negated posteriors


def main() -> None:
    y, h, n0 = rayleigh_batch("8psk", _VECTORS, ebn0_db=5)
    prior = np.random.default_rng(0).normal(0, 3, (_VECTORS, 1, 2, 3)).astype(np.float32)
    jobs = {
        name: partial(make_detector(name, "8psk").llr, y, h, n0, prior=prior)
        for name in ("mld", "type2-ring", "type2-ring-max", "type2-ring-exact", "mmse-pic", "cme")
    }
    if find_spec("sionna"):
        title, peer = "Sionna's max-log ML detector", _sionna(y, h, n0, prior)
    else:
        plain = make_detector("mld", "8psk", compiled=False)
        title, peer = "max-log over all 64 vectors in plain NumPy", partial(plain.llr, y, h, n0, prior=prior)
    seconds = best_seconds({**jobs, "peer": peer}, 5)

    def row(name: str) -> tuple[str, ...]:
        ratio, has_target = seconds["peer"] / seconds[name], name in ("mld", "type2-ring")
        speed = f"{_VECTORS / seconds[name] / 1e6:.1f} M/s"
        return f"`{name}`", speed, at_least(ratio, _TARGET) if has_target else f"{ratio:.1f}x"

    table(
        f"2x2 8-PSK LLRs with a prior, on one thread. The peer is {title}, at "
        f"{_VECTORS / seconds['peer'] / 1e6:.2f} M/s, with the LLRs of `mld` within "
        f"{np.abs(peer() - jobs['mld']()).max():.0e}",
        ("Detector", "Vectors", "Against the peer"),
        map(row, jobs),
    )

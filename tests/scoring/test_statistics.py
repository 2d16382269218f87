import numpy as np
import pytest
from scipy.special import erfc

from testbed import make_detector
from testbed.scoring.scoreboard import Scoreboard, errors_per_frame
from testbed.scoring.statistics import Clusters
from tests.support import gaussian


def rayleigh_ber(g):
    return (1 - np.sqrt(g / (1 + g))) / 2


@pytest.mark.parametrize(("frames", "g"), [(50, 4), (200, 4), (200, 30), (2000, 30), (2000, 300), (500, 300)])
def test_coverage_under_block_fading(frames, g):
    rng = np.random.default_rng(0)
    errors = rng.binomial(6144, erfc(np.sqrt(g * rng.exponential(size=(1000, frames)))) / 2)
    low, high = np.array([Clusters.of(row, 6144).interval() for row in errors]).T
    covered = np.mean((low < rayleigh_ber(g)) & (rayleigh_ber(g) < high))
    print(f"{covered:.1%} cover the true BER")
    assert 0.925 < covered < 0.975


def test_coverage_on_a_static_channel():
    errors = np.random.default_rng(1).binomial(6144, 1e-3, (1000, 500))
    low, high = np.array([Clusters.of(row, 6144).interval() for row in errors]).T
    assert 0.925 < np.mean((low < 1e-3) & (high > 1e-3)) < 0.975


@pytest.mark.parametrize("known", [True, False])
def test_coverage_where_frames_share_a_channel(known):
    rng, detector = np.random.default_rng(2), make_detector("zf", "qpsk")
    labels, covered = np.zeros((4, 1, 64, 2), np.uint8), 0
    for _ in range(200):
        board = Scoreboard(["zf"], 256, shared_channel=known)
        for first in range(0, 240, 4):
            h = np.broadcast_to(gaussian(rng, 2, 2) * np.sqrt(2 * 4), (4, 1, 1, 2, 2))
            y = h.sum(axis=-1) * detector.constellation.points[0] + gaussian(rng, 4, 1, 64, 2)
            errors = errors_per_frame(detector.decide(y.astype("F"), h.astype("F"), 1.0), labels)
            board.add(first + np.arange(4), {"zf": errors}, range(first, first + 4))
        low, high = board.rates()["zf"].ber_ci
        covered += low < rayleigh_ber(4) < high
    assert 0.91 < covered / 200 < 0.99


def test_sums_add_up():
    errors = np.random.default_rng(3).integers(50, size=30)
    assert Clusters.of(errors[:11], 100) + Clusters.of(errors[11:], 100) == Clusters.of(errors, 100)

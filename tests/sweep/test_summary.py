"""What is read off the curves."""

from threading import Event

import numpy as np
import pytest
from scipy import stats

from testbed import Experiment, make_detector, run_sweep
from testbed.results.reading import implementation_loss
from testbed.scoring.statistics import Clusters, ErrorRate
from testbed.sweep.through_radio import reference
from tests.support import cli, gaussian, reference_ebn0


def test_the_gap_to_mld_goes_by_the_detector_and_not_by_its_label():
    zf, sweep = make_detector("zf", "qpsk"), {"modulation": "qpsk", "ebn0": "6:27:3", "vectors": 200_000}
    summary = run_sweep(detectors={"MLD-net": zf, "mld": "mmse", "best": "mld"}, **sweep).summary
    expected = reference_ebn0("qpsk", "zf", 1e-3) - reference_ebn0("qpsk", "mld", 1e-3)
    assert summary["MLD-net"].gap_to_mld_db == pytest.approx(expected, abs=0.5)
    assert summary["best"].gap_to_mld_db == 0
    assert run_sweep(detectors={"MLD": zf}, **sweep).summary["MLD"].gap_to_mld_db is None


def test_a_coded_sweep_summarises_both_bers_and_lists_all_its_files(tmp_path):
    sweep = {"code": "ldpc-648-1/2", "ebn0": "2:14:2", "vectors": 10_000, "target_ber": 0.02}
    result = run_sweep(detectors="mld", **sweep)
    for at, ber in (
        (result.summary["mld"], lambda rate: rate.ber),
        (result.summary["mld"].coded, lambda rate: rate.coded.ber),
    ):
        assert all((ber(p.detectors["mld"]) > 0.02) == (p.ebn0_db < at.ebn0_db) for p in result.points)
    out, err = cli(
        "sweep", "--code", "ldpc-648-1/2", "--ebn0", 3, "--vectors", 500, "--out", "a", cwd=tmp_path
    )
    assert "uncoded BER" in out and "decoded BER" in out
    assert all(path.name in err for path in (tmp_path / "a").iterdir())


def test_the_interval_of_a_planted_loss_holds_it():
    """QPSK in Rayleigh fading, in frames with one draw each, 0.7 dB worse than its closed form."""
    rng, held, widths = np.random.default_rng(0), 0, []
    exact = [(db, (1 - np.sqrt(1 / (1 + 10 ** (-db / 10)))) / 2) for db in range(-4, 24)]
    reference = [(db, ErrorRate(10**12, int(1e12 * ber), ber, (ber, ber))) for db, ber in exact]
    for _ in range(200):
        curve = []
        for db in (3, 9, 15):
            snr = 10 ** ((db - 0.7) / 10) * rng.exponential(size=1000)
            sums = Clusters.of(rng.binomial(2048, stats.norm.sf(np.sqrt(2 * snr))), 2048)
            curve.append((db, ErrorRate(sums.bits, sums.errors, sums.ber, sums.interval())))
        _, (low, high) = implementation_loss(curve, reference)
        held += low < 0.7 < high
        widths.append(high - low)
    assert held >= 180 and np.median(widths) < 1


def test_a_loss_that_is_planted_in_the_link_is_measured():
    """Noise of the same power again, in the link alone, costs ZF 3 dB."""
    rng, zf = np.random.default_rng(0), make_detector("zf", "qpsk")

    def noisy_on_a_link(y, h, n0):
        on_a_link = (h[0] == h[1]).all()  # at symbol level, each vector has its own H
        extra = gaussian(rng, *y.shape) * np.sqrt(n0)[:, None]
        return zf.estimate(y + extra if on_a_link else y, h, n0)

    link = {"radio": "sim", "fading": "rayleigh", "modulation": "qpsk", "ebn0": "5:8:3", "frames": 400}
    summary = run_sweep(detectors={"noisy": noisy_on_a_link, "zf": "zf"}, payload=256, **link).summary
    losses = {name: at.implementation_loss_db for name, at in summary.items()}
    assert losses["noisy"] - losses["zf"] == pytest.approx(3, abs=0.3)
    low, high = summary["noisy"].implementation_loss_ci
    assert 2 < low < 3.2 < high < 4.5


def test_the_reference_of_a_link_iterates_as_the_link_does():
    def block_errors(passes):
        link = Experiment(code="ldpc-648-1/2", detectors="mld", fading="rayleigh", iterations=passes)
        points = reference(link, [4], 2, Event(), most_vectors=4000)
        return sum(point.detectors["mld"].coded.block_errors for point in points)

    assert block_errors(4) < block_errors(1)

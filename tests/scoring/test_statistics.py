import numpy as np
import pytest

from testbed import ErrorRate, make_detector, run_link
from testbed.link.advice import missed_frames
from testbed.results.tables import ber_text
from testbed.scoring.counting import bit_errors
from testbed.scoring.statistics import Clusters
from tests.scoring.records import rates_of, record_of
from tests.support import frames_in_fading, gaussian


def rayleigh_ber(g):
    return (1 - np.sqrt(g / (1 + g))) / 2


@pytest.mark.parametrize("ebn0_db", [6, 12, 18, 24])
@pytest.mark.slow
def test_coverage_on_each_side_under_block_fading(ebn0_db):
    """Runs are drawn from that population, whose mean is the truth. Chance adds up to 1.5% in 1,000 runs."""
    rng = np.random.default_rng(0)
    for name, errors in frames_in_fading(ebn0_db).items():
        for frames in (20, 100, 500, 2500):
            runs = rng.choice(errors, (1000, frames))
            low, high = np.array([Clusters.of(run, 768).interval() for run in runs]).T
            too_high, too_low = np.mean(low > errors.mean() / 768), np.mean(high < errors.mean() / 768)
            print(
                f"{name}, {frames} frames: lower limit too high {too_high:.1%}, upper too low {too_low:.1%}"
            )
            assert max(too_high, too_low) < 0.025 + 0.015


@pytest.mark.parametrize("mean_errors", [0.5, 4, 13, 200])
def test_coverage_of_rare_errors_on_a_steady_channel(mean_errors):
    """Each wrong vector has one or two wrong bits."""
    rng = np.random.default_rng(4)
    wrong = rng.poisson(mean_errors / 1.3 / 300, (2000, 300))
    errors = wrong + rng.binomial(wrong, 0.3)
    low, high = np.array([Clusters.of(row, 6144).interval(steady=True) for row in errors]).T * 300 * 6144
    assert np.mean(low > mean_errors) < 0.035 and np.mean(high < mean_errors) < 0.035
    assert np.median(high) < 2 * mean_errors + 10


def test_a_steady_link_proves_a_low_ber_and_an_unsteady_one_does_not():
    clean = run_link(channel="cable", ebn0=20, frames=1954, detectors="mld").detectors["mld"]
    assert (clean.bits // 10**6, clean.bit_errors, clean.ber_ci_unit) == (12, 0, "vector") and clean.ber_ci[
        1
    ] < 1e-6
    assert ber_text(clean) == "no errors in 12 M bits"
    for settings, unit in [
        ({}, "snapshot"),
        ({"fading": "rayleigh"}, "frame"),
        ({"channel": "cable", "interferer": "wifi level=-15"}, "frame"),
    ]:
        rate = run_link(ebn0=30, frames=64, detectors="mld", **settings).detectors["mld"]
        assert rate.ber_ci_unit == unit and rate.ber_ci[1] > 1e-3


def test_one_missed_frame_is_pointed_out_where_it_could_matter():
    rates = {ber: {"mld": ErrorRate(10**9, int(ber * 10**9), ber, (0, 1))} for ber in (1e-6, 1e-2)}
    assert [bool(list(missed_frames(rates[ber], 9999, 1))) for ber in rates] == [True, False]
    result = run_link(channel="cable", ebn0=20, lost_samples=1, frames=40, snapshot_frames=4, detectors="zf")
    assert (
        result.detectors["zf"].fer == 0
        and result.detectors["zf"].fer_with_missed == result.frames_missed / 40 > 0
    )


def test_coverage_on_a_static_channel():
    errors = np.random.default_rng(1).binomial(6144, 1e-3, (1000, 500))
    low, high = np.array([Clusters.of(row, 6144).interval() for row in errors]).T
    assert 0.925 < np.mean((low < 1e-3) & (high > 1e-3)) < 0.975


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.slow
def test_coverage_where_frames_share_a_channel(known):
    rng, detector = np.random.default_rng(2), make_detector("zf", "qpsk")
    labels, covered = np.zeros((240, 1, 64, 2), np.uint8), 0
    for _ in range(200):
        h = gaussian(rng, 60, 1, 1, 2, 2).repeat(4, axis=0) * np.sqrt(2 * 4)
        y = h.sum(axis=-1) * detector.constellation.points[0] + gaussian(rng, 240, 1, 64, 2)
        errors = bit_errors(detector.decide(y.astype("F"), h.astype("F"), 1.0), labels)
        record = record_of(errors, h[:, 0, 0], snapshot=4, bits=256, unit="snapshot" if known else "frame")
        low, high = rates_of(record)["zf"].ber_ci
        covered += low < rayleigh_ber(4) < high
    assert 0.91 < covered / 200 < 0.99


def test_sums_add_up():
    errors = np.random.default_rng(3).integers(50, size=30)
    assert Clusters.of(errors[:11], 100) + Clusters.of(errors[11:], 100) == Clusters.of(errors, 100)

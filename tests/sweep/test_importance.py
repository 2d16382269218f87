from threading import Event

import numpy as np
import pytest

from testbed import InputError, replay, run_link, run_sweep
from testbed.detection.constellations import make_constellation
from testbed.modem.importance import mixture_for
from testbed.scoring.statistics import shortfall
from tests.support import gaussian, reference_ebn0


def zf_ber(ebn0_db, diversity=1):
    """QPSK after ZF in Rayleigh fading, which is maximum-ratio combining of n_rx - n_tx + 1 branches."""
    g = 10 ** (ebn0_db / 10)
    p = 1 / (1 + g) / (1 + np.sqrt(g / (1 + g))) / 2
    return p if diversity == 1 else p**2 * (3 - 2 * p)


@pytest.mark.parametrize(
    ("modulation", "n_rx", "n_tx"), [("8psk", 2, 2), ("64qam", 3, 2), ("bpsk", 1, 1), ("qpsk", 4, 4)]
)
def test_weights_are_bounded_and_undo_the_mixture(modulation, n_rx, n_tx):
    rng, mixture = np.random.default_rng(0), mixture_for(make_constellation(modulation), n_rx, n_tx, 12.0)
    h = mixture.draw(gaussian(rng, 40_000, n_rx, n_tx), rng.random(40_000))
    weights = mixture.weights(h)
    assert weights.max() <= 4 and weights.mean() == pytest.approx(1, abs=0.03)
    assert weights @ np.abs(np.linalg.det(h.conj().mT @ h)) / 40_000 == pytest.approx(
        np.prod(np.arange(n_rx - n_tx + 1, n_rx + 1)), rel=0.08
    )


@pytest.mark.parametrize(("n_tx", "n_rx", "ebn0"), [(2, 2, 24), (2, 2, 84), (2, 3, 41), (3, 3, 54)])
def test_zf_follows_its_closed_form(n_tx, n_rx, ebn0):
    (point,) = run_sweep(
        modulation="qpsk", detectors="zf", sampling="importance", n_tx=n_tx, n_rx=n_rx, ebn0=ebn0
    ).points
    rate = point.detectors["zf"]
    assert rate.ber == pytest.approx(zf_ber(ebn0, n_rx - n_tx + 1), rel=0.1) and shortfall(rate, 0.1) <= 1
    assert rate.weighted and rate.bit_errors / rate.bits > 10 * rate.ber


@pytest.mark.parametrize("ebn0", [24, 84])
def test_coverage(ebn0):
    sweep = {
        "modulation": "qpsk",
        "detectors": "zf",
        "sampling": "importance",
        "ebn0": ebn0,
        "vectors": 2000,
        "workers": 1,
    }
    low, high = np.array(
        [run_sweep(**sweep, seed=seed).points[0].detectors["zf"].ber_ci for seed in range(200)]
    ).T
    assert np.mean(low > zf_ber(ebn0)) < 0.06 and np.mean(high < zf_ber(ebn0)) < 0.06


def test_it_is_unbiased_for_a_detector_that_fails_on_good_channels():
    def contrary(y, h, n0):
        x = (np.linalg.inv(h) @ y[..., None])[..., 0]
        return np.where(np.abs(h[:, :1, 0]) ** 2 > 3, -x, x)

    (point,) = run_sweep(
        modulation="qpsk", detectors=[contrary], sampling="importance", ebn0=50, vectors=100_000
    ).points
    assert point.detectors["contrary"].ber == pytest.approx(np.exp(-3), rel=0.08)


def test_a_link_at_21_db_needs_under_5000_frames_and_replays(tmp_path):
    link = {"fading": "rayleigh", "sampling": "importance", "ebn0": 21, "detectors": "mmse,type1,mld"}
    result = run_link(**link, frames=2000)
    assert result.ebn0_db == pytest.approx(21, abs=0.25) and not result.findings
    for name, rate in result.detectors.items():
        print(f"{name} needs {2000 * shortfall(rate, 0.1):.0f} frames")
        assert (
            shortfall(rate, 0.1) <= 1 and abs(result.ebn0_db - reference_ebn0("8psk", name, rate.ber)) < 0.5
        )
    live = run_link(**link, frames=64, record=tmp_path / "r")
    assert replay(tmp_path / "r").detectors == live.detectors


def test_a_weighted_sweep_resumes(tmp_path):
    sweep, stop = (
        {"sampling": "importance", "ebn0": 30, "vectors": 200_000, "detectors": "mld", "workers": 1},
        Event(),
    )
    assert not run_sweep(
        **sweep, out=tmp_path, stop=stop, on_progress=lambda share: share and stop.set()
    ).complete
    assert run_sweep(**sweep, out=tmp_path).points == run_sweep(**sweep).points
    assert "raw" in (tmp_path / "sweep.csv").read_text()


def test_other_channels_are_refused():
    with pytest.raises(InputError, match="independent Rayleigh"):
        run_sweep(sampling="importance", channel="rician")

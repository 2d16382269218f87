"""The receiver in coloured noise, with phase noise, and with steps of gain."""

import numpy as np
import pytest

from drivers.models.disturbances import ReceiverTroubles
from testbed import run_link
from testbed.modem.robust import gain_steps
from testbed.modem.robust.covariance import noise_colour, pilot_residual
from testbed.modem.robust.receiver import is_coloured
from tests.support import gaussian

WAVEFORMS = ("single-carrier", "ofdm")
#: 25 dB SNR per sample with the single carrier.
EBN0_DB = 20.2


def link(**settings):
    return run_link(**{"ebn0": EBN0_DB, "detectors": "mld", "frames": 40, "seed": 1} | settings)


@pytest.mark.parametrize("frames", [60, pytest.param(600, marks=pytest.mark.slow)])
def test_ofdm_whitens_a_narrow_carrier(frames):
    result = link(waveform="ofdm", interferer="carrier", frames=frames)
    assert result.detectors["mld"].ber < 8e-3
    assert "spur" not in [finding.code for finding in result.findings]


def test_a_packet_is_not_taken_for_a_step_of_gain(monkeypatch):
    settings = {"waveform": "ofdm", "interferer": "wifi level=10", "frames": 100}
    searched = link(**settings)
    monkeypatch.setattr(gain_steps, "find_steps", lambda slots: [])
    assert searched.detectors == link(**settings).detectors


def test_the_covariance_of_each_subcarrier_is_found():
    rng, direction = np.random.default_rng(0), np.array([1, 1j])
    power = np.where(np.arange(48) == 30, 1000, 0)
    pilots = (
        gaussian(rng, 8, 48, 8, 2) + np.sqrt(power)[:, None, None] * gaussian(rng, 8, 48, 8, 1) * direction
    )
    true = np.eye(2) + power[:, None, None] * np.outer(direction, direction.conj())
    ratios = np.linalg.eigvals(np.linalg.solve(true, noise_colour(pilot_residual(pilots)).covariances)).real
    assert np.median(np.abs(np.log(ratios))) < 0.2
    assert np.all(np.abs(np.log(ratios[30])) < np.log(2))


@pytest.mark.parametrize("frames", [1, 4, 16])
def test_white_noise_is_not_taken_for_coloured(frames):
    rng, h = np.random.default_rng(0), np.ones((frames, 48, 1, 2, 2))
    assert not any(is_coloured(pilot_residual(gaussian(rng, frames, 48, 8, 2)), h) for _ in range(200))


def test_whitening_the_band_edges_improves_the_soft_bits():
    settings = {"waveform": "ofdm", "coloured_noise": 18, "ebn0": 15, "llr_rate": True}
    robust, plain = (link(receiver=name, **settings).detectors["mld"] for name in ("robust", "plain"))
    assert robust.llr_rate > plain.llr_rate


@pytest.mark.parametrize(
    ("settings", "waveform"),
    [
        ({"interferer": "carrier"}, "ofdm"),
        ({"interferer": "wifi"}, WAVEFORMS[0]),
        ({"coloured_noise": 12}, WAVEFORMS[0]),
    ],
)
def test_auto_takes_ofdm_against_a_narrow_carrier(settings, waveform):
    assert link(waveform="auto", frames=4, **settings).choices["waveform"] == waveform


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("settings", [{"line_width": 200}, {"phase_noise": 3, "phase_noise_width": "1M"}])
def test_phase_noise_costs_no_frames(waveform, settings):
    assert link(waveform=waveform, frames=80, **settings).frames_missed == 0


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize(("step_db", "receivers"), [(3, "first"), (-6, "first"), (-6, "all")])
def test_gain_steps_are_followed(waveform, step_db, receivers):
    settings = {"waveform": waveform, "gain_steps": step_db, "gain_steps_on": receivers, "ebn0": 12}
    stepped, quiet = link(**settings), link(**settings | {"gain_steps": 0})
    assert stepped.frames_missed == 0
    assert stepped.detectors["mld"].ber < 1.3 * quiet.detectors["mld"].ber


def test_the_models_have_their_stated_sizes():
    rng, rate, ones = np.random.default_rng(0), 4e6, np.ones((2, 2**17), np.complex64)
    jitter = np.angle(ReceiverTroubles(phase_noise_rad=0.05).mix(ones, rate, rng)[0])
    assert jitter.std() == pytest.approx(0.05, rel=0.03)
    walk = np.unwrap(np.angle(ReceiverTroubles(line_width_hz=100).mix(ones, rate, rng)[0]))
    assert np.diff(walk).var() == pytest.approx(2 * np.pi * 100 / rate, rel=0.03)
    # The mean of (2 f)^4 over the band is 1/5.
    added = ReceiverTroubles(edge_noise_db=10).with_edge_noise(0 * ones, 1.0, rng)
    assert added.var() == pytest.approx(9 / 5, rel=0.03)
    gains = ReceiverTroubles(gain_step_db=20, stepping=1).gains(2, 7.0, 100_000, rate)
    assert set(gains[0]) == {1, 10} and set(gains[1]) == {1}
    assert np.count_nonzero(np.diff(gains[0])) == 20
    response = ReceiverTroubles(filter_hz=2e6).filtered(lambda f, t: 1)(np.array([0, -1e6, 2e6]), None)
    assert np.abs(response) ** 2 == pytest.approx([1, 1 / 2, 1 / 65])

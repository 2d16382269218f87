"""The simulation's building blocks against theory."""

import numpy as np
import pytest
from scipy import special, stats

from drivers.models import channels
from drivers.models.air import Port, propagate
from drivers.models.front_end import IMPAIRMENTS
from drivers.models.profiles import PROFILES
from drivers.models.simulated import Scene, SimulatedRadio
from drivers.radio import RadioSettings, clipped_share
from drivers.signals import complex_normal, phase_noise


def test_noise_is_circular_gaussian():
    z = complex_normal(np.random.default_rng(0), (400_000,), 2.0)
    for part in (z.real, z.imag, (z * np.exp(0.7j)).real):
        assert stats.kstest(part, "norm").pvalue > 0.01
    assert abs(np.mean(z * z)) < 0.02
    assert abs(np.mean(z[1:] * z[:-1].conj())) < 0.02


def test_phase_noise_has_the_quoted_rms():
    rng = np.random.default_rng(1)
    starts = [phase_noise(rng, 1024, 500e3, 2.4e9)[:8] for _ in range(1500)]
    assert np.degrees(np.std(starts)) == pytest.approx(0.37, rel=0.05)


@pytest.mark.parametrize("ppm", [0, 50, -120])
def test_one_ppm_figure_moves_carrier_and_sample_clock(ppm):
    rng, n = np.random.default_rng(2), 30_000
    chains = IMPAIRMENTS["none"].transmitter(rng, 2)
    tones = np.array([[0.3], [-0.125]])
    loop = np.exp(2j * np.pi * tones * np.arange(1000)).astype(np.complex64)
    tx, rx = Port(chains, 1e9, 4e6, ppm), Port(chains, 1e9, 4e6, 0)
    heard = propagate(loop, -20.0, tx, channels.cable(2, 2).draw(rng), rx, 0.0123456, n, rng)
    t = 0.0123456 + np.arange(n) / 4e6
    expected = 0.1 * np.exp(2j * np.pi * (tones * 4e6 * (1 + ppm * 1e-6) + 1e3 * ppm) * t)
    assert np.abs(heard - expected).max() < 2e-4


def test_rician_correlation_doppler_and_echoes():
    rng = np.random.default_rng(3)
    h = channels.Fading(3, 2, k_factor=4).matrices(rng, 100_000)
    assert (np.mean(abs(h) ** 2), abs(h.mean()) ** 2) == pytest.approx((1, 0.8), abs=0.01)
    h = channels.Fading(3, 2, correlation=0.6).matrices(rng, 100_000)
    assert np.mean(h[:, 0, 0] * h[:, 2, 1].conj()) == pytest.approx(0.6**3, abs=0.01)

    model = channels.Fading(4, 2, doppler_hz=100, delay_spread_s=1e-7, profile=PROFILES["multipath"])
    h = np.array([model.draw(rng)(np.array([0, 1e6]), np.array([0, 2e-3])) for _ in range(2000)])
    assert np.mean(h[..., 0, 0] * h[..., 1, 0].conj()) == pytest.approx(special.j0(2 * np.pi * 0.2), abs=0.03)
    assert abs(np.mean(h[..., 0, 0] * h[..., 0, 1].conj())) == pytest.approx(
        1 / np.hypot(1, 0.2 * np.pi), abs=0.03
    )


def capture_tone(**settings):
    radio = SimulatedRadio(Scene(channels.cable(2, 2), snr_db=80))
    radio.configure(RadioSettings(**settings))
    radio.transmit(np.tile(0.2 * np.exp(2j * np.pi * np.arange(64) / 16), (2, 1)))
    return radio.capture(4096)[0]


def test_gains_matter_and_converters_clip():
    usual = capture_tone()
    assert (usual * 2048 == np.round(usual * 2048)).all()
    assert 20 * np.log10(capture_tone(tx_gain_db=-36, rx_gain_db=50).std() / usual.std()) == pytest.approx(
        4, abs=0.05
    )
    loud = capture_tone(rx_gain_db=70)
    assert (loud.real.min(), loud.real.max()) == (-1, 2047 / 2048)
    assert (clipped_share(loud) > 0.5).all() and not clipped_share(usual).any()


def test_default_radio_has_image_and_dc():
    spectrum = 20 * np.log10(abs(np.fft.fft(capture_tone()[0])) / 4096 + 1e-9)
    assert -65 < spectrum[-256] - spectrum[256] < -43
    assert -53 < spectrum[0] < -47

"""The channels tdl-a to tdl-e, against the figures that 3GPP TR 38.901 states for them."""

import numpy as np
import pytest

from testbed import Experiment, InputError, run_link, run_sweep
from testbed.bench.simulation import make_channel

SPREAD_S = 100e-9
#: The strongest taps and the last one of each table, as (delay, power in dB), and the first tap's K-factor in
#: dB.
TABLES = {
    "tdl-a": ([(0.3819, 0), (1.8978, -6.6), (9.6586, -29.7)], None),
    "tdl-b": ([(0, 0), (1.7842, -1.9), (4.7834, -11.3)], None),
    "tdl-c": ([(0.6366, 0), (1.2285, -5.1), (8.6523, -22.8)], None),
    "tdl-d": ([(0.612, -21), (1.405, -17.9), (12.525, -27.7)], 13.3),
    "tdl-e": ([(0.5133, -15.8), (5.4524, -20.2), (20.6519, -29.2)], 22),
}


def responses(name, frequencies_hz, draws, times_s=(0.0,), **settings):
    """(draws * 4, times, frequencies)."""
    channel = make_channel(Experiment(channel=name, delay_spread=SPREAD_S, **settings), 2)
    rng = np.random.default_rng(0)
    h = np.array([channel.draw(rng)(np.asarray(frequencies_hz), np.asarray(times_s)) for _ in range(draws)])
    return h.reshape(-1, *h.shape[-2:])


@pytest.mark.parametrize("name", TABLES)
def test_the_power_and_the_rms_delay_spread(name):
    """With delays t, dH/df = -j 2 pi sum t h, so the moments of t follow from two close frequencies."""
    h = responses(name, [-500.0, 500.0], 3000)[:, 0]
    middle, slope = h.mean(axis=1), (h[:, 1] - h[:, 0]) / (-2j * np.pi * 1000)
    power = np.mean(np.abs(middle) ** 2)
    mean, square = np.mean(slope * middle.conj()).real / power, np.mean(np.abs(slope) ** 2) / power
    assert power == pytest.approx(1, abs=0.03)
    assert np.sqrt(square - mean**2) == pytest.approx(SPREAD_S, rel=0.03)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "tdl-d" else pytest.mark.slow) for name in TABLES]
)
def test_the_correlation_across_frequency_has_the_taps_of_the_table(name):
    taps, k_db = TABLES[name]
    frequencies_hz = np.arange(-2000, 2000) * 0.04 / SPREAD_S
    h = responses(name, frequencies_hz, 300)[:, 0]
    window = np.hanning(len(frequencies_hz))

    def tap(delay):
        return h @ (window * np.exp(2j * np.pi * frequencies_hz * delay * SPREAD_S)) / window.sum()

    offsets_db = [10 * np.log10(np.mean(np.abs(tap(delay)) ** 2)) - db for delay, db in taps]
    assert np.ptp(offsets_db) < 0.6
    if k_db:
        assert 10 * np.log10(abs(tap(0).mean()) ** 2 / tap(0).var()) == pytest.approx(k_db, abs=0.4)


def test_the_line_of_sight_has_seven_tenths_of_the_doppler_shift():
    h = responses("tdl-e", [0.0], 300, times_s=[0, 1e-3], doppler=100)[..., 0].mean(axis=0)
    assert np.angle(h[1] / h[0]) / (2 * np.pi * 1e-3) == pytest.approx(70, abs=2)


def test_antennas_correlate():
    h = responses("tdl-b", [1e6], 3000, correlation=0.7).reshape(-1, 2, 2)
    assert np.mean(h[:, 0, 0] * h[:, 1, 0].conj()).real == pytest.approx(0.7, abs=0.05)


def test_ofdm_on_a_profile_has_the_ber_of_its_subcarriers():
    settings = {"channel": "tdl-a", "modulation": "qpsk", "ebn0": 8, "detectors": "mld"}
    link = run_link(
        **settings, waveform="ofdm", sample_rate=20e6, delay_spread=50e-9, frames=200, snapshot_frames=1
    )
    flat = run_sweep(**settings, vectors=200_000).points[0]
    assert 1 < link.detectors["mld"].ber / flat.detectors["mld"].ber < 1.6


def test_a_profile_that_is_too_long_is_refused():
    with pytest.raises(InputError, match="up to 126 ns"):
        run_link(channel="tdl-e", sample_rate=20e6, delay_spread=300e-9, frames=1)

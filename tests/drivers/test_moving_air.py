"""Walks and moving rooms, on the simulated radio and on virtual boards."""

from contextlib import closing

import numpy as np
import pytest
from scipy import special, stats

from drivers.ad936x.rig import open_boards
from drivers.models.channels import Fading, Walk, cable
from drivers.models.profiles import FLAT, PROFILES
from drivers.models.simulated import Scene, SimulatedRadio
from drivers.radio import RadioSettings
from testbed import Experiment, run_link
from testbed.sweep.store import earlier_fingerprint as fingerprint
from tests.support import command, finish

CARRIER = np.zeros(1)
#: A tone from the first transmitter.
TONE = np.outer([0.5, 0], np.exp(2j * np.pi * np.arange(1024) / 16))


def power_db(samples, axis=None):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2, axis=axis))


def test_a_simulated_walk_lowers_the_signal_and_keeps_the_noise():
    radio = SimulatedRadio(Scene(cable(2, 2), snr_db=40, walk=Walk(20, period_s=0.02)))
    radio.configure(RadioSettings(rx_gain_db=40))
    radio.transmit(TONE)
    samples = np.concatenate([radio.capture(16_000)[0] for _ in range(10)], axis=1)
    blocks = samples.reshape(2, 80, 2000)
    signal_db, noise_db = power_db(blocks - blocks.mean(axis=2, keepdims=True), axis=2)
    triangle_db = np.interp(np.arange(80) + 0.5, [0, 20, 40, 60, 80], [0, 20, 0, 20, 0])
    near_db = 20 * np.log10(0.5) - 30 - 30 + 12 + 40  # TX gain, path loss, the chains and RX gain
    assert np.ptp(signal_db + triangle_db) < 0.3
    assert np.mean(signal_db + triangle_db) == pytest.approx(near_db, abs=1)
    assert np.ptp(noise_db) < 1


def test_a_link_walks_there_and_back_in_800_frames():
    def ebn0_db(frames, **settings):
        link = {"channel": "cable", "ebn0": 25, "snapshot_frames": 4, "detectors": "zf"}
        return run_link(frames=frames, impairments="none", **link, **settings).ebn0_db

    # The mean of 10^(-loss / 10), for a loss that is uniform from 0 to 10 dB.
    mean_db = 10 * np.log10((1 - 0.1) / np.log(10))
    assert ebn0_db(400, walk=10) == pytest.approx(25 + mean_db, abs=0.2)
    assert ebn0_db(800, walk=10) == pytest.approx(25 + mean_db, abs=0.2)


def test_automatic_gains_are_set_before_the_walk_starts():
    link = {"channel": "cable", "tx_gain": "auto", "rx_gain": "auto", "frames": 2, "detectors": "zf"}
    still, walking = run_link(**link), run_link(walk=30, **link)
    assert (walking.tx_gain_db, walking.rx_gain_db) == (still.tx_gain_db, still.rx_gain_db)
    assert walking.ebn0_db == pytest.approx(still.ebn0_db, abs=0.2)


def test_only_a_walk_changes_the_fingerprint():
    assert fingerprint(Experiment()) == fingerprint(Experiment(walk=0)) != fingerprint(Experiment(walk=3))


def over_time(model, seed, frequency_hz=0.0):
    """A room's paths, (paths, times), for 1,000 Doppler periods in steps of 0.1."""
    times_s = np.arange(10_000) * 0.1 / model.doppler_hz
    h = model.room(np.random.default_rng(seed))(np.array([frequency_hz]), times_s)
    return h.reshape(-1, len(times_s))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("delay_spread_s", [0, 1e-7])
def test_one_room_has_independent_rayleigh_paths_over_time(seed, delay_spread_s):
    h = over_time(
        Fading(
            4,
            2,
            doppler_hz=20,
            delay_spread_s=delay_spread_s,
            profile=PROFILES["multipath"] if delay_spread_s else FLAT,
        ),
        seed,
        1e6,
    )
    assert h @ h.conj().T / h.shape[1] == pytest.approx(np.eye(8), abs=0.08)
    assert stats.kstest(np.abs(h.ravel()) ** 2, "expon").statistic < 0.015
    for lag in (2, 4, 6):
        autocorrelation = np.mean(h[:, lag:] * h[:, :-lag].conj())
        assert autocorrelation == pytest.approx(special.j0(2 * np.pi * 0.1 * lag), abs=0.06)


def test_one_room_has_its_k_factor_and_correlation_over_time():
    h = over_time(Fading(2, 2, k_factor=4, correlation=0.6, doppler_hz=20), 0)
    ends = np.array([[1, 0.6], [0.6, 1]])
    assert np.abs(h.mean(axis=1)) ** 2 == pytest.approx(0.8, abs=0.03)
    assert np.cov(h) == pytest.approx(0.2 * np.kron(ends, ends), abs=0.015)


def test_the_virtual_air_has_unit_power_less_the_walk(emulate):
    still, walking = (
        emulate("pluto", channel="rayleigh", doppler=20, walk=walk)[0].board.air for walk in (0, 20)
    )
    times_s = np.array([0, 2.5, 5, 7.5, 10, 11])
    ratio = still.channel(CARRIER, times_s) / walking.channel(CARRIER, times_s)
    assert np.allclose(20 * np.log10(ratio[..., 0]), [0, 10, 20, 10, 0, 4])
    assert power_db(still.channel(CARRIER, np.arange(0, 100, 0.01)), axis=2) == pytest.approx(0, abs=0.2)


def test_captures_through_libiio_follow_the_airs_channel(emulate, monkeypatch):
    receiver, sender = emulate("pluto", "pluto", channel="rayleigh", doppler=50, walk=10, impairments="none")
    air, ends_s = receiver.board.air, []
    hear = air.hear

    def noting_the_time(emissions, row, rx, start_s, n, rng):
        ends_s.append(start_s + n / rx.true_sample_rate_hz)
        return hear(emissions, row, rx, start_s, n, rng)

    monkeypatch.setattr(air, "hear", noting_the_time)
    heard, true, n = [], [], 150_000
    with closing(open_boards((receiver.uri,), sender.uri, False)) as radio:
        rate_hz = radio.configure(RadioSettings(tx_gain_db=-15, rx_gain_db=20)).sample_rate_hz
        radio.transmit(TONE)
        for _ in range(3):
            heard.append(np.abs(radio.capture(n)[0][:, ::100]))
            times_s = ends_s[-1] + np.arange(-n, 0, 100) / rate_hz
            true.append(np.abs(air.channel(CARRIER, times_s)[:2, 0, :, 0]))
    heard, true = np.array(heard), np.array(true)
    gain = heard.sum() / true.sum()
    assert power_db(heard - gain * true) < power_db(heard) - 30


def test_doppler_on_a_cable_is_reported_as_ignored(emulate, caplog):
    emulate("pluto", doppler=20)
    assert "`doppler` is ignored" in caplog.text


def test_the_command_takes_doppler_and_walk():
    process = command("emulate", "--port=0", "--channel=multipath", "--doppler=20", "--walk=10")
    try:
        assert process.stdout.readline().startswith("ip:127.0.0.1:")
    finally:
        process.terminate()
    finish(process, 143)

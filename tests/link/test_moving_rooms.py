"""Intervals where frames share their channel for a long time, on a fading model that is written here."""

import numpy as np
import pytest

from drivers import Board, Limits
from testbed import Experiment, replay, run_link
from testbed.modem.modem import Modem
from testbed.scoring.counting import frames_to_send
from tests.support import gaussian

RATE_HZ, STEP = 4e6, 512
LINK = Experiment(modulation="qpsk", detectors="zf,mld", payload=1024)


class Room:
    """Clarke's Rayleigh fading, which goes on through the pause between two captures."""

    sender = Board("room", "a room", n_rx=2)
    boards = (sender,)
    transmitting = False

    def __init__(self, doppler_hz, seed, ebn0_db=10, pause_s=0.005):
        self._rng, self._now_s, self._pause_s = np.random.default_rng(seed), 0.0, pause_s
        self._shifts_hz = doppler_hz * np.cos(self._rng.uniform(0, np.pi, (2, 2, 48)))
        self._phases = self._rng.random((2, 2, 48))
        self._noise = np.sqrt(Modem(LINK.frame_format).symbol_energy / 2 / 10 ** (ebn0_db / 10))

    def limits(self):
        return Limits((70e6, 6e9), (1e6, 20e6), (-90, 0), (0, 70))

    def configure(self, settings):
        return settings

    def transmit(self, samples):
        self._loop = samples

    def capture(self, n):
        knots = np.arange(0, n + STEP, STEP)
        turns = self._shifts_hz[..., None] * (self._now_s + knots / RATE_HZ) + self._phases[..., None]
        coarse = np.exp(2j * np.pi * turns).sum(axis=2) / np.sqrt(48)
        sent, times = self._loop.take(np.arange(n) - 100, axis=1, mode="wrap"), np.arange(n)
        heard = np.array(
            [sum(np.interp(times, knots, h) * x for h, x in zip(row, sent, strict=True)) for row in coarse]
        )
        self._now_s += n / RATE_HZ + self._pause_s
        return (0.3 * (heard + self._noise * gaussian(self._rng, 2, n)).astype(np.complex64),)

    def mute(self):
        """It radiates nothing."""

    reconnect = close = mute


def live(room, frames, folder, link=LINK):
    return run_link(link, device=room, frames=frames, snapshot_frames=20)


def captured(room, frames, folder, link=LINK):
    modem = Modem(link.frame_format)
    room.transmit(frames_to_send(modem, range(64)))
    np.save(folder / "capture.npy", room.capture(frames * modem.frame_length + 200)[0])
    return replay(folder / "capture.npy", link)


def few_channels(result):
    return [finding for finding in result.findings if finding.code == "few-channels"]


def coverage(route, doppler_hz, frames, runs, folder):
    """Of ZF's closed form, at the Eb/N0 less the 0.2 dB that the link loses."""
    snr = 10 ** (9.8 / 10)
    rates = [route(Room(doppler_hz, seed), frames, folder).detectors["zf"] for seed in range(runs)]
    return np.mean([rate.ber_ci[0] <= (1 - np.sqrt(snr / (1 + snr))) / 2 <= rate.ber_ci[1] for rate in rates])


@pytest.mark.slow
@pytest.mark.parametrize("route", [live, captured])
@pytest.mark.parametrize("doppler_hz", [2, 10, 60, 200])
def test_coverage(route, doppler_hz, tmp_path):
    share = coverage(route, doppler_hz, 400, 30, tmp_path)
    print(f"{route.__name__}, {doppler_hz} Hz: {share:.0%}")
    assert share >= 0.9


def test_coverage_of_short_runs(tmp_path):
    assert coverage(live, 10, 100, 10, tmp_path) >= 0.9


@pytest.mark.parametrize("route", [live, captured])
@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
def test_a_slow_room_gives_few_channels(route, waveform, tmp_path):
    """Clarke's model has about one independent channel for each half cycle of the Doppler shift."""
    result = route(Room(20, 0, pause_s=0), 200, tmp_path, LINK.replace(waveform=waveform))
    (finding,) = few_channels(result)
    assert finding["channels"] == result.independent_channels == pytest.approx(2 * 20 * 0.16, rel=0.6)
    assert result.detectors["zf"].ber_ci_unit == "channel" and finding["frames_needed"] > 1500


def test_a_quick_room_gives_enough_and_a_still_one_keeps_its_interval(tmp_path):
    quick, still = (live(Room(doppler_hz, 1, ebn0_db=6), 200, tmp_path) for doppler_hz in (150, 0))
    assert not few_channels(quick) and 30 <= quick.independent_channels <= 100
    assert not few_channels(still) and still.independent_channels == 1
    assert still.detectors["zf"].ber_ci_unit == "vector"


def test_repeats_of_injected_fading_are_no_new_channels(tmp_path):
    link = LINK.replace(fading="rayleigh", snapshot_frames=5)
    loop = frames_to_send(Modem(link.frame_format), range(5))
    np.save(
        tmp_path / "loop.npy",
        np.tile(loop, 4) + 0.02 * gaussian(np.random.default_rng(0), 2, 4 * loop.shape[1]),
    )
    result = replay(tmp_path / "loop.npy", link)
    assert (result.frames_detected, result.independent_channels, len(few_channels(result))) == (20, 5, 1)

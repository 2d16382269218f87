"""Transmitters whose sample clock is not the one that the settings or the carrier offset suggest."""

import numpy as np
import pytest
from scipy.signal import resample

from drivers import Board, Limits
from drivers.errors import InputError
from testbed import Experiment, replay, run_link
from testbed.modem.clock import resampled
from testbed.modem.modem import Modem
from testbed.scoring.counting import frames_to_send

RATE, FINE = 4e6, 32
H = np.array([[1.2, 0.5 - 0.3j], [0.4j, 1.4]])
WAVEFORMS = "single-carrier", "ofdm"


class Air:
    """A receiving radio, which hears a loop from a transmitter whose clock is `ppm` fast."""

    sender = Board("air", "air", n_rx=2)
    boards, transmitting = (sender,), False

    def __init__(self, waveform, ppm, cfo_hz=2e3, frames=4, noise=0.002, modulation="64qam"):
        self.link = {"modulation": modulation, "waveform": waveform, "snapshot_frames": frames}
        modem = Modem(Experiment(**self.link).frame_format)
        self.link["detectors"] = "mmse"
        self.length, self.loop = modem.frame_length, frames_to_send(modem, range(frames), None, None)
        self.ppm, self.cfo_hz, self.noise, self.rng = ppm, cfo_hz, noise, np.random.default_rng(0)

    def capture(self, n):
        fine, t = resample(self.loop, FINE * self.loop.shape[1], axis=1), np.arange(n) + 1000
        at, grid = t * (1 + self.ppm * 1e-6) * FINE % fine.shape[1], np.arange(fine.shape[1])
        y = H @ [np.interp(at, grid, row) for row in fine] * np.exp(2j * np.pi * self.cfo_hz / RATE * t)
        return (((y + self.noise * self.rng.standard_normal((2, n, 2)) @ [1, 1j]) / 4).astype("complex64"),)

    def limits(self):
        return Limits((70e6, 6e9), (1e6, 61e6), (-90, 0), (0, 70))

    def configure(self, settings):
        return settings

    def transmit(self, samples):
        raise NotImplementedError

    def mute(self):
        pass

    reconnect = close = mute


@pytest.fixture
def replayed(tmp_path):
    def run(air, samples, **settings):
        np.save(tmp_path / "capture.npy", samples)
        return replay(tmp_path / "capture.npy", **air.link, **settings)

    return run


def counts(result):
    return result.frames_detected, result.frames_missed, result.detectors["mmse"].bit_errors


def codes(result):
    return [finding.code for finding in result.findings]


def check_rate(result, ppm):
    assert codes(result) == ["sample-rate"] * (abs(ppm) > 200)
    for finding in result.findings:
        assert finding["sample_rate_hz"] == pytest.approx(RATE * (1 + ppm * 1e-6), rel=5e-6)
        assert finding["offset_ppm"] == pytest.approx(ppm, abs=5)
        assert f"sent at {4 * (1 + ppm * 1e-6):.5g} MS/s" in finding.message


def test_resampling_follows_a_tone():
    def tone(t):
        return np.exp(2j * np.pi * 0.45 * t)[None].astype(np.complex64)

    got = resampled(tone(np.arange(2000)), 1.0037)
    assert np.abs(got - tone(1.0037 * np.arange(got.shape[1])))[:, 40:-40].max() < 1e-3


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("ppm", [-15000, -1600, -200, 200, 300, 4000, 10000])
def test_a_capture_at_a_rounded_rate_is_named_and_decoded(replayed, waveform, ppm):
    air = Air(waveform, ppm)
    result = replayed(air, air.capture(int((13.5 * air.length - 1000) / (1 + ppm * 1e-6)))[0])
    assert counts(result) == (12, 0, 0)
    check_rate(result, ppm)


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("ppm", [-10000, 200, 1600])
def test_a_station_and_its_replay_name_and_decode_a_rounded_rate(tmp_path, waveform, ppm):
    air, take = Air(waveform, ppm), str(tmp_path / "take")
    live = run_link(device=air, role="receive", rx_gain=40, frames=12, seconds=20, record=take, **air.link)
    assert counts(live) == (12, 0, 0)
    check_rate(live, ppm)
    again = replay(take)
    assert (again.findings, again.detectors) == (live.findings, live.detectors)


def test_a_rounded_rate_is_found_with_swapped_and_late_antennas(replayed):
    air = Air("single-carrier", 8000)
    (y,) = air.capture(10 * air.length)
    result = replayed(air, np.stack([y[0, 900:], y[1, :-900]]).conj())
    assert codes(result) == ["iq-swapped", "aligned", "sample-rate"]
    assert counts(result)[1:] == (0, 0)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_gaps_between_frames_are_not_a_sample_rate(replayed, waveform):
    air = Air(waveform, 0)
    air.loop = np.pad(air.loop.reshape(2, 4, -1), ((0, 0), (0, 0), (0, 8))).reshape(2, -1)
    assert "sample-rate" not in codes(replayed(air, air.capture(10 * air.length)[0]))


def test_a_rate_that_cannot_be_decoded_is_in_the_error_and_in_a_finding(replayed):
    air = Air("single-carrier", -500_000)
    result = replayed(air, air.capture(10 * air.length)[0])
    assert codes(result) == ["sample-rate"]
    assert result.findings[0].message in result.error


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("receiver", ["robust", "plain"])
def test_where_a_capture_begins_or_ends_changes_nothing(replayed, waveform, receiver):
    rng = np.random.default_rng(1)
    for frames in 1, 2, 3, 5, 6, 9:  # with a loop of 4, the last window holds one or two of them
        air = Air(waveform, rng.uniform(-100, 100), cfo_hz=rng.uniform(-300e3, 300e3))
        before, after = rng.uniform(0.01, 0.6, 2)
        first, last = (np.array([1 - before, 1 + frames + after]) * air.length - 1000).astype(int)
        result = replayed(air, air.capture(last)[0][:, first:], receiver=receiver)
        assert counts(result) == (frames, 0, 0), (air.ppm, air.cfo_hz)
        assert result.evm_db < -38, (frames, air.ppm, air.cfo_hz)
        assert not result.findings, (frames, air.ppm, air.cfo_hz)


def test_a_station_off_centre_decodes_a_loop_of_one_frame():
    air = Air("single-carrier", 0, cfo_hz=250e3, frames=1)
    result = run_link(device=air, role="receive", rx_gain=40, frames=3, seconds=20, **air.link)
    assert counts(result) == (3, 0, 0)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_a_drop_in_every_short_buffer_is_not_a_sample_rate(replayed, waveform):
    air = Air(waveform, 0)
    (y,) = air.capture(10 * air.length)
    assert "sample-rate" not in codes(replayed(air, np.delete(y, np.s_[::1024], axis=1)))


def test_files_of_which_one_has_a_rounded_rate_are_refused(tmp_path):
    names = tmp_path / "rx1.npy", tmp_path / "rx2.npy"
    for antenna, ppm in enumerate((0, 1600)):
        air = Air("single-carrier", ppm)
        np.save(names[antenna], air.capture(6 * air.length)[0][antenna])
    with pytest.raises(InputError, match=r"differ in their sample rate by 0\.160%"):
        replay(names, **air.link)

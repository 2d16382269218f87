"""The robust receiver in disturbed rooms. `scripts/test -k in_a_room -rP` prints the manual's table."""

from functools import cache

import numpy as np
import pytest

from drivers.models.channels import Fading, cable
from drivers.models.simulated import Scene, SimulatedRadio
from testbed import make_detector, replay, run_link
from testbed.modem.frame import FrameFormat
from testbed.modem.modem import Modem
from testbed.modem.robust import receiver
from testbed.modem.whitening import whiten
from testbed.scoring.counting import frames_to_send, sent_labels
from tests.support import gaussian, shared

WAVEFORMS = ("single-carrier", "ofdm")
#: Receivers, the disturbance, and the highest BER of `mld` with a single carrier.
ROOMS = {
    "2x4, packets": (4, {"interferer": "wifi"}, 1e-3),
    "2x4, always": (4, {"interferer": "wifi duty=100%"}, 2.5e-3),
    "2x2, packets": (2, {"interferer": "wifi"}, 1e-2),
    "2x2, tone": (2, {"interferer": "tone level=-10"}, 6e-4),
    "2x2, Doppler": (2, {"doppler": 100}, 6e-4),
}


def room(waveform, n_rx, frames=1000, **settings):
    """The SNR per sample is 25 dB with two receivers and 15 dB with four, for a single carrier."""
    ebn0 = {2: 25, 4: 15}[n_rx] - 10 * np.log10(3)
    return run_link(
        waveform=waveform, n_rx=n_rx, ebn0=ebn0, frames=frames, detectors="mmse,type1,mld", **settings
    )


@cache
def quiet(waveform, n_rx):
    return room(waveform, n_rx).detectors["mld"].ber


def allowance(waveform, n_rx):
    return max(quiet(waveform, n_rx) / quiet("single-carrier", n_rx), 1)


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("name", ROOMS)
@pytest.mark.slow
def test_ber_in_a_room(name, waveform):
    n_rx, settings, target = ROOMS[name]
    result = room(waveform, n_rx, **settings)
    print(
        f"quiet {quiet(waveform, n_rx):.1e}",
        {key: f"{rate.ber:.1e}" for key, rate in result.detectors.items()},
    )
    assert result.detectors["mld"].ber < target * allowance(waveform, n_rx)
    assert result.detectors["mld"].ber < result.detectors["type1"].ber < result.detectors["mmse"].ber
    assert result.frames_missed < 20


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize(("n_rx", "target"), [(4, 2.5e-3), (2, 1e-2 * 0.7 / 0.2)])
@pytest.mark.slow
def test_recorded_wifi_in_a_room(waveform, n_rx, target):
    """It is on for 70% of the time, so two receivers are held to the target for 20%, scaled by that."""
    capture = shared("captures/usrp_wifi_radiated_20msps.ci16")
    result = room(waveform, n_rx, frames=600, interferer=f"{capture} rate=20M")
    print(f"{result.detectors['mld'].ber:.1e}, {result.frames_missed} missed", result.findings[0].figures)
    assert result.detectors["mld"].ber < target * allowance(waveform, n_rx) and result.frames_missed < 12
    assert [finding.code for finding in result.findings] == ["interference"]


@pytest.mark.parametrize("interferer", ["wifi level=10", "wifi level=20 duty=100%", "tone level=20"])
def test_acquisition_under_a_much_stronger_interferer(interferer):
    result = room("single-carrier", 2, frames=200, interferer=interferer, rx_gain=20)
    assert result.frames_missed < 4


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_the_careful_path_costs_under_0_05_db_on_a_quiet_link(waveform, monkeypatch):
    link = {"waveform": waveform, "channel": "cable", "modulation": "qpsk", "frames": 256, "detectors": "zf"}
    plain, worse = (run_link(**link, ebn0=db, receiver="plain").detectors["zf"].ber for db in (4, 3.5))
    usual = run_link(**link, ebn0=4).detectors["zf"].ber
    monkeypatch.setattr(receiver, "is_quiet", lambda frames: False)
    careful = run_link(**link, ebn0=4).detectors["zf"].ber
    assert usual == plain
    assert 0.5 * np.log(careful / plain) / np.log(worse / plain) < 0.05


@pytest.mark.slow
def test_boards_are_whitened_apart():
    result = room("single-carrier", 4, frames=200, radio="sim,sim", interferer="wifi")
    plain = room("single-carrier", 4, frames=200, radio="sim,sim", interferer="wifi", receiver="plain")
    assert result.detectors["mld"].ber < plain.detectors["mld"].ber / 5


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("gap", [1, 7, 32, 80, 1000, "a frame"])
def test_a_torn_frame_is_missed(waveform, gap):
    modem, rng = Modem(FrameFormat(waveform=waveform)), np.random.default_rng(0)
    loop, n = frames_to_send(modem, range(4)), modem.snapshot_length(4)
    gap = modem.frame_length if gap == "a frame" else gap
    for place in rng.integers(700, modem.frame_length - 150, size=8):
        samples = gaussian(rng, 2, 2) @ loop.take(np.arange(n + gap) - 100, axis=1, mode="wrap")
        first = 100 + modem.frame_length + place
        samples = np.delete(samples, range(first, first + gap), axis=1) + 0.01 * gaussian(rng, 2, n)
        reception, (search,) = modem.receive([samples], range(4), 2.45e9, 4e6)
        assert 1 not in reception.numbers and {0, 3} <= set(reception.numbers) and search.damaged == 1


def test_a_replay_repeats_counts_and_findings_and_can_use_the_plain_receiver(tmp_path):
    link = {"interferer": ["wifi", "tone"], "frames": 60, "ebn0": 20, "detectors": "mld"}
    live, again = run_link(**link, record=tmp_path / "r"), replay(tmp_path / "r")
    assert (again.detectors, again.undisturbed, again.findings) == (
        live.detectors,
        live.undisturbed,
        live.findings,
    )
    plain = replay(tmp_path / "r", receiver="plain")
    assert plain.detectors == run_link(**link, receiver="plain").detectors != live.detectors
    assert {"interference", "spur"} <= {finding.code for finding in plain.findings}


@pytest.mark.parametrize(
    "settings",
    [
        {"payload": 64},
        {"payload": 20_000},
        {"waveform": "ofdm", "fft_size": 512, "payload": 4000},
        {"n_rx": 8},
    ],
    ids=str,
)
def test_other_sizes(settings):
    link = {
        "interferer": ["wifi", "tone"],
        "doppler": 50,
        "ebn0": 20,
        "frames": 24,
        "detectors": "mld",
    } | settings
    robust, plain = (run_link(**link, receiver=name) for name in ("robust", "plain"))
    assert robust.detectors["mld"].ber < plain.detectors["mld"].ber / 3 and robust.frames_missed <= 1


def test_an_antenna_that_gives_only_zeros():
    class HalfDeaf(SimulatedRadio):
        def capture(self, n):
            (board,) = super().capture(n)
            board[1] = 0
            board[0, 3000:5000] += 0.2 * gaussian(np.random.default_rng(0), 2000)
            return (board,)

    result = run_link(device=HalfDeaf(Scene(Fading(2, 2), snr_db=40)), frames=16, detectors="mld")
    assert result.frames_detected > 12 and result.dead_rx == (2,)


@pytest.mark.parametrize("delay", [10, 12])
def test_ofdm_keeps_a_late_echo_on_the_careful_path(delay, monkeypatch):
    class Echoing(SimulatedRadio):
        def transmit(self, samples):
            super().transmit(samples + 0.3 * np.roll(samples, delay, axis=1))

    monkeypatch.setattr(receiver, "is_quiet", lambda frames: False)
    link = {"waveform": "ofdm", "modulation": "64qam", "frames": 16, "detectors": "mld"}
    robust, plain = (
        run_link(device=Echoing(Scene(cable(2, 2), snr_db=38)), receiver=name, **link)
        for name in ("robust", "plain")
    )
    assert robust.evm_db < plain.evm_db + 0.3


@pytest.mark.parametrize("lag", [1, 2, 3])
@pytest.mark.parametrize("frames", [2, 16])
def test_antennas_that_lie_apart_under_a_tone(lag, frames):
    """Their two peaks are equally high, so the common start jumps between them."""
    modem, rng = Modem(FrameFormat()), np.random.default_rng(lag)
    sent = np.tile(frames_to_send(modem, range(frames)), 3)
    heard = np.stack([np.roll(sent[0], 500), np.roll(sent[1], 500 + lag)])[:, : modem.snapshot_length(frames)]
    heard = heard + 0.005 * gaussian(rng, *heard.shape) + 0.02 * np.exp(0.3j * np.arange(heard.shape[1]))
    got, _ = modem.receive([heard], range(frames), 2.45e9, 4e6)
    assert len(got.numbers) == frames
    assert (
        make_detector("mld", "8psk").decide(*whiten(got.y, got.h, got.roots), 1)
        == sent_labels(modem, got.numbers)
    ).all()


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_groups_that_share_their_calls_keep_their_own_statistics(waveform, monkeypatch):
    """Each group of frames has other troubles, and the snapshot begins within the loop."""
    modem, rng, frames = Modem(FrameFormat(waveform=waveform)), np.random.default_rng(0), 35
    n, length = modem.snapshot_length(frames), modem.frame_length
    heard = np.roll(np.tile(frames_to_send(modem, range(frames)), 2), 500 - 3 * length, axis=1)[:, :n]
    heard[0, : 7 * length] *= np.exp(1e-4j * np.arange(7 * length))
    heard[0, 10 * length + 2000 : 13 * length] *= 1.5
    heard += gaussian(rng, 2, n) * np.linspace(0.003, 0.01, n)
    heard[:, 16 * length + 1500 : 17 * length] += [[0.1], [0.1j]] * gaussian(rng, length - 1500)
    heard[:, 21 * length :] += 0.02 * np.exp(0.3j * np.arange(n - 21 * length))

    together, searches = modem.receive([heard], range(frames), 2.45e9, 4e6)
    monkeypatch.setattr(receiver, "_GROUPS_AT_ONCE", 1)
    alone, own_searches = modem.receive([heard], range(frames), 2.45e9, 4e6)
    assert searches[0].decoded == own_searches[0].decoded == frames
    for name in ("y", "h", "pilots", "noise", "roots"):
        np.testing.assert_allclose(getattr(together, name), getattr(alone, name), rtol=1e-4, atol=1e-3)

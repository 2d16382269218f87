"""Alamouti's scheme and a single transmitter, against the closed form of maximum-ratio combining."""

import numpy as np
import pytest
from scipy import optimize, stats

from testbed import Experiment, InputError, load_frames, make_detector, replay, run_link, run_sweep
from testbed.modem.modem import Modem
from testbed.scoring.counting import frames_to_send
from tests.support import bit_errors, gaussian

SIZES = [("single", 1), ("single", 2), ("alamouti", 1), ("alamouti", 2), ("alamouti", 4)]


def closed_form(scheme, n_rx, ebn0_db):
    """QPSK. Each of Alamouti's antennas has half of Eb."""
    n_tx = 2 if scheme == "alamouti" else 1
    snr, branches = 10 ** (ebn0_db / 10) / n_tx, n_tx * n_rx
    return stats.nbinom.cdf(branches - 1, branches, (1 - np.sqrt(snr / (1 + snr))) / 2)


def on_the_same_draws(link, ebn0_db):
    """The exact BER of QPSK on the fading that a link injects."""
    frame = link.frame_format
    h = frame.fading(0, link.frames)[..., : frame.scheme.antennas]
    snr = 10 ** (ebn0_db / 10) * np.sum(np.abs(h) ** 2, axis=(1, 2)) / frame.scheme.antennas
    return stats.norm.sf(np.sqrt(2 * snr)).mean()


def loss_db(link, result):
    """Against that. The Eb/N0 of a result includes the luck of the draws, which is divided out."""
    frame = link.frame_format
    luck_db = 10 * np.log10(np.mean(np.abs(frame.fading(0, link.frames)[..., : frame.scheme.antennas]) ** 2))
    ideal_db = optimize.brentq(lambda db: on_the_same_draws(link, db) - result.detectors["mld"].ber, -20, 30)
    return result.ebn0_db - luck_db - ideal_db


@pytest.mark.parametrize(("scheme", "n_rx"), [*SIZES, ("alamouti", 6)])
@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_closed_forms_at_symbol_level(scheme, n_rx, sampling):
    ebn0_db = 6 - 2 * n_rx
    sweep = {"scheme": scheme, "n_rx": n_rx, "sampling": sampling, "detectors": "zf,type1,mld"}
    (point,) = run_sweep(modulation="qpsk", ebn0=ebn0_db, vectors=100_000, **sweep).points
    assert point.vectors == 100_000 and point.detectors["mld"].bits == 200_000
    for rate in point.detectors.values():
        assert rate.ber == pytest.approx(closed_form(scheme, n_rx, ebn0_db), rel=0.06)


@pytest.mark.parametrize("scheme", ["alamouti", "single"])
@pytest.mark.parametrize("coherence", ["vector", "codeword"])
def test_coded_sweeps_count_information_bits(scheme, coherence):
    sweep = {"modulation": "qpsk", "code": "ldpc-648-1/2", "coherence": coherence, "detectors": "mld"}
    rate = run_sweep(scheme=scheme, ebn0=4, vectors=150_000, **sweep).points[0].detectors["mld"]
    assert rate.ber == pytest.approx(closed_form(scheme, 2, 4 - 3.01), rel=0.12)
    assert rate.coded.goodput_bits_per_vector == pytest.approx(1 - rate.coded.bler)


@pytest.mark.parametrize(("scheme", "n_rx"), SIZES)
@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
def test_links_with_injected_fading(scheme, n_rx, waveform):
    antennas = {"n_rx": 1} if n_rx == 1 else {"virtual_rx": n_rx}
    link = Experiment(scheme=scheme, waveform=waveform, modulation="qpsk", fading="rayleigh", **antennas)
    link = link.replace(frames=24, ebn0=9 - 2 * n_rx, detectors="mld")
    result = run_link(link)
    assert (result.n_rx, result.frames_missed, result.findings) == (n_rx, 0, [])
    assert result.ebn0_db == pytest.approx(link.ebn0, abs=1.5)
    assert -0.2 < loss_db(link, result) < (0.4 if waveform == "single-carrier" else 0.6)


@pytest.mark.parametrize(
    ("scheme", "n_rx", "frames"),
    [("alamouti", 2, 64), *(pytest.param(*size, 512, marks=pytest.mark.slow) for size in SIZES)],
)
def test_through_libiio(scheme, n_rx, frames, emulate):
    (board,) = emulate("pluto-1r1t" if n_rx == 1 else "pluto")
    antennas = {"n_rx": 1} if n_rx == 1 else {"virtual_rx": n_rx}
    link = Experiment(scheme=scheme, modulation="qpsk", fading="rayleigh", frames=frames, **antennas)
    result = run_link(link, radio=board.uri, ebn0=10 - 2 * n_rx, detectors="mld")
    print(f"{scheme}, {n_rx} receivers: {loss_db(link, result):.2f} dB")
    assert abs(loss_db(link, result)) < 0.3


def test_two_boards_with_one_channel_each(emulate):
    receiver, sender = emulate("pluto-1r1t", "pluto-1r1t", ppms=[10, -10], channel="rayleigh")
    result = run_link(
        radio=receiver.uri, tx_radio=sender.uri, scheme="single", frames=16, ebn0=8, modulation="qpsk"
    )
    assert (result.n_rx, result.frames_detected, result.findings) == (1, 16, [])
    assert result.detectors["mld"].ber < 3 * stats.norm.sf(np.sqrt(2 * 10 ** (result.ebn0_db / 10)))


@pytest.mark.parametrize(
    "settings",
    [
        {"scheme": "alamouti", "payload": 333, "code": "ldpc-648-1/2", "interferer": "wifi", "doppler": 50},
        {"scheme": "alamouti", "waveform": "ofdm", "payload": 500, "radio": "sim,sim", "n_rx": 6},
        {"scheme": "single", "waveform": "ofdm", "channel": "multipath", "code": "ldpc-648-1/2", "n_rx": 1},
        {"scheme": "single", "virtual_rx": 3, "sampling": "importance"},
    ],
    ids=str,
)
def test_recordings_and_their_frames(settings, tmp_path):
    live = run_link(frames=8, ebn0=9, record=tmp_path / "take", **settings)
    assert live.frames_detected == 8 and live.detectors["mld"].ber < 0.1 and not live.dead_tx
    assert replay(tmp_path / "take").detectors == live.detectors
    frames = load_frames(tmp_path / "take")
    decided = make_detector("mld", "8psk").decide(frames.y, frames.h, frames.n0)
    assert bit_errors(decided, frames.labels).sum() == pytest.approx(live.detectors["mld"].bit_errors, abs=2)


def test_single_leaves_tx2_silent_and_a_capture_may_have_one_channel(tmp_path):
    link = Experiment(scheme="single", snapshot_frames=4)
    samples = frames_to_send(Modem(link.frame_format), range(4))
    assert samples[0].any() and not samples[1].any()
    np.save(tmp_path / "one.npy", samples[0] + 0.01 * gaussian(np.random.default_rng(0), samples.shape[1]))
    result = replay(tmp_path / "one.npy", link)
    assert (result.frames_detected, result.detectors["mld"].bit_errors) == (4, 0) and "1x1" in repr(result)
    assert replay(tmp_path / "one.npy", link, scheme="alamouti").error_code == "no-frame"


def test_two_streams_still_need_two_receivers():
    for settings in ({"n_rx": 1}, {"virtual_rx": 1}):
        with pytest.raises(InputError, match="scheme"):
            run_link(**settings)

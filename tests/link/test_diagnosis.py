"""Planted causes against reported ones. `scripts/test -k planted -rP` prints the manual's matrix."""

from collections import Counter
from functools import partial

import numpy as np
import pytest

from drivers.models.channels import Fading, cable
from drivers.models.front_end import Impairments
from drivers.models.simulated import Scene, SimulatedRadio
from drivers.signals import phase_noise
from testbed import Experiment, replay, run_link
from testbed.modem.modem import Modem
from testbed.scoring.counting import frames_to_send
from tests.support import gaussian

#: Modulation and Eb/N0, each with a seed of its own. The noise is 15 to 33 dB under the signal.
LINKS = [("bpsk", 16), ("qpsk", 15), ("8psk", 20), ("16qam", 22), ("64qam", 25)]
PLANTED = {
    "clean cable": ({"channel": "cable"}, None),
    "clean Rayleigh": ({}, None),
    "clean, injected fading": ({"fading": "rayleigh"}, None),
    "clean, two boards": ({"radio": "sim,sim"}, None),
    "Wi-Fi packets": ({"interferer": "wifi"}, "interference"),
    "Wi-Fi all the time": ({"interferer": "wifi duty=1 level=-5"}, "interference"),
    "tone": ({"interferer": "tone level=-15"}, "spur"),
    "echoes": ({"channel": "multipath"}, "echoes"),
    "movement": ({"doppler": 150}, "moving-channel"),
    "IQ imbalance": ({"impairments": "poor", "channel": "cable"}, "iq-imbalance"),
    "compression": ({"compression": 2}, "distortion"),
    "lost samples": ({"lost_samples": 0.5}, "lost-samples"),
    "clipping": ({"rx_gain": 55, "channel": "cable"}, "clipping"),
}


def reported(**settings):
    result = run_link(**{"frames": 32, "detectors": "zf"} | settings)
    return {finding.code: finding for finding in result.findings if finding.code != "missed-frames"}


@pytest.mark.parametrize("name", PLANTED)
@pytest.mark.slow
def test_the_planted_cause_is_reported_and_no_other(name):
    settings, code = PLANTED[name]
    found = Counter(
        " + ".join(reported(waveform=waveform, modulation=modulation, ebn0=ebn0, seed=seed, **settings))
        or None
        for waveform in ("single-carrier", "ofdm")
        for seed, (modulation, ebn0) in enumerate(LINKS)
    )
    print(dict(found))
    assert found == {code: 2 * len(LINKS)}


def test_sizes():
    found = reported(
        channel="cable",
        ebn0=20,
        frames=256,
        interferer=["wifi level=-3 duty=10%", "tone level=-12 frequency=2449.3M"],
    )
    assert found["interference"]["level_db"] == pytest.approx(-3, abs=1)
    assert found["interference"]["share"] == pytest.approx(0.1, abs=0.025)
    assert found["spur"]["frequency_hz"] == pytest.approx(2449.3e6, abs=200)
    assert found["spur"]["level_db"] == pytest.approx(-12, abs=0.5)
    assert reported(doppler=100, ebn0=25, frames=200)["moving-channel"]["doppler_hz"] == pytest.approx(
        100, rel=0.3
    )


def test_the_undisturbed_frames_stand_beside_the_total():
    result = run_link(interferer="wifi duty=5%", ebn0=20, frames=400, detectors="mld")
    total, undisturbed = result.detectors["mld"], result.undisturbed["mld"]
    # A packet of 0.3 ms every 6 ms hits the 0.63 ms body of a frame with a chance of 0.93 / 6.
    assert result.frames_disturbed == pytest.approx(400 * 0.93 / 6, rel=0.3)
    assert undisturbed.bits == (400 - result.frames_disturbed) * 6144 and undisturbed.ber < total.ber / 2


@pytest.mark.parametrize("channel", [cable(2, 2), Fading(2, 2)], ids=["cable", "Rayleigh"])
@pytest.mark.parametrize("fault", ["phase noise", "gain flutter"])
def test_phase_noise_and_gain_flutter_are_told_apart(fault, channel):
    class Fluttering(SimulatedRadio):
        def transmit(self, samples):
            super().transmit(samples * (1 + 0.2 * np.sin(0.03 * np.arange(samples.shape[1]))))

    scene = Scene(
        channel, snr_db=42, impairments=Impairments(phase_noise=15 if fault == "phase noise" else 1)
    )
    assert list(reported(device=(SimulatedRadio if fault == "phase noise" else Fluttering)(scene))) == [
        "phase-noise" if fault == "phase noise" else "gain-steps"
    ]


def test_a_delay_between_the_transmitters_is_no_echo():
    radio = SimulatedRadio(Scene(Fading(2, 2), snr_db=45))
    radio.tx_chains.delay[:] = 0, 0.3
    assert list(reported(device=radio)) == ["skew"]


@pytest.mark.parametrize("offset_hz", [2e3, 51e3])
def test_a_tone_beside_dc_or_the_carrier_is_a_spur(offset_hz):
    assert list(reported(interferer=f"tone frequency={2450e6 + offset_hz}", ebn0=20)) == ["spur"]


def test_a_noisy_antenna_is_not_called_dead():
    radio = SimulatedRadio(Scene(Fading(2, 2), snr_db=38))
    radio.rx_chains[0].noise[0] = 300
    found = reported(device=radio)
    assert list(found) == ["unknown"] and found["unknown"]["rx"] == 1


def replay_with(addition, first, last, path, snapshot_frames, **settings):
    """Of 192 frames, those from `first` to `last` get `addition(x, y, rng)`."""
    rng, modem = np.random.default_rng(0), Modem(Experiment(**settings).frame_format)
    x = np.tile(frames_to_send(modem, range(snapshot_frames)), 192 // snapshot_frames)
    y, frames = np.array([[1, 0.4j], [-0.3, 0.9]]) @ x, np.arange(x.shape[1]) / modem.frame_length
    y += addition(x, y, rng) * ((first <= frames) & (frames < last)) + 0.011 * gaussian(rng, *y.shape)
    np.save(path, np.pad(y / 2, ((0, 0), (100, 100))).astype(np.complex64))
    return replay(path, snapshot_frames=snapshot_frames, detectors="mmse", **settings)


@pytest.mark.parametrize("snapshot_frames", [8, 64])
@pytest.mark.parametrize(("first", "last"), [(0, 30), (75, 97), (120, 192)])
def test_an_interferer_for_a_part_of_the_run(first, last, snapshot_frames, tmp_path):
    def interferer(x, y, rng):
        return 0.2 * np.outer([1, 1j], gaussian(rng, x.shape[1]))

    result = replay_with(interferer, first, last, tmp_path / "c.npy", snapshot_frames)
    (finding,) = result.findings
    assert finding.code == "interference" and finding["share"] == pytest.approx(
        (last - first) / 192, abs=0.02
    )
    assert result.frames_disturbed == pytest.approx(last - first, abs=2)
    assert result.undisturbed["mmse"].bit_errors == 0 < result.detectors["mmse"].bit_errors


@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
@pytest.mark.parametrize(
    ("code", "addition"),
    [
        ("echoes", lambda x, y, rng: 0.3 * np.roll(y[::-1], 24, axis=1)),  # beyond OFDM's prefix
        ("iq-imbalance", lambda x, y, rng: 0.2 * y.conj()),
        ("spur", lambda x, y, rng: 0.1 * np.outer([1, 1j], np.exp(0.7j * np.arange(x.shape[1])))),
    ],
)
def test_other_causes_for_a_part_of_the_run(code, addition, waveform, tmp_path):
    found = {
        f.code: f for f in replay_with(addition, 80, 120, tmp_path / "c.npy", 8, waveform=waveform).findings
    }
    found.pop("few-channels", None)  # an echo that comes and goes is also a change of the channel
    assert list(found) == [code] and found[code]["share"] == pytest.approx(40 / 192, abs=0.1)


def codes_on_two_chips(phases, path, seed, addition=0):
    """Of 16 frames that a splitter feeds to four antennas at 37 dB. `phases(t)` has each chip's, in radians.

    t counts frames.
    """
    modem = Modem(Experiment().frame_format)
    x = frames_to_send(modem, range(16))
    y = 0.5 * x[[0, 1, 0, 1]] * np.exp(1j * phases(np.arange(x.shape[1]) / modem.frame_length)).repeat(2, 0)
    y += addition + 0.014 * y.std() * gaussian(np.random.default_rng(seed), *y.shape)
    np.save(path, np.pad(y, ((0, 0), (100, 100))).astype(np.complex64))
    return [finding.code for finding in replay(path, snapshot_frames=16, detectors="mmse").findings]


@pytest.mark.parametrize("degrees", [(6, 0), (0, 8), (6, -3), (5, -5), (8, 8), (0, 20)])
def test_a_phase_step_in_either_chip_is_no_interference(degrees, tmp_path):
    for seed, frame in enumerate((5.3, 9.55, 12.8)):
        step = partial(lambda t, at: np.outer(np.radians(degrees), t > at), at=frame)
        assert codes_on_two_chips(step, tmp_path / "c.npy", seed) == []


@pytest.mark.parametrize("seed", range(4))
def test_two_chips_own_phase_noise_is_no_cause_but_a_weak_burst_still_is(seed, tmp_path):
    rng, length = np.random.default_rng(seed), 16 * Modem(Experiment().frame_format).frame_length
    phases = np.stack([np.sqrt(2) * phase_noise(rng, length, 4e6, 2.45e9) for _ in range(2)])  # TX and RX
    assert codes_on_two_chips(lambda t: phases, tmp_path / "c.npy", seed) == []
    burst = np.zeros((4, length), complex)
    burst[:, 30_000:30_300] = 0.01 * np.outer(gaussian(rng, 4), gaussian(rng, 300))
    assert codes_on_two_chips(lambda t: phases, tmp_path / "c.npy", seed, burst) == ["interference"]


def test_one_antenna_saved_twice(tmp_path):
    modem = Modem(Experiment().frame_format)
    y = [0.5, 0.2j] @ frames_to_send(modem, range(8)) + 0.01 * gaussian(
        np.random.default_rng(0), 8 * modem.frame_length
    )
    np.save(tmp_path / "c.npy", np.pad([y, y], ((0, 0), (100, 100))))
    assert [finding.code for finding in replay(tmp_path / "c.npy", snapshot_frames=8).findings] == [
        "same-antenna"
    ]


@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
def test_a_cable_stays_one_at_a_low_snr(waveform):
    result = run_link(
        channel="cable",
        modulation="bpsk",
        code="ldpc-648-1/2",
        ebn0=0,
        frames=128,
        waveform=waveform,
        detectors="mld",
    )
    assert result.cabled and result.ebn0_db == pytest.approx(0, abs=0.4)
    assert {finding.code for finding in result.findings} <= {"missed-frames"}


@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
@pytest.mark.parametrize("seed", range(4))
def test_a_snapshots_only_frame_is_not_scored_if_it_is_torn(seed, waveform):
    link = {"channel": "cable", "ebn0": 20, "snapshot_frames": 1, "frames": 120, "detectors": "mld"}
    result = run_link(lost_samples=0.4, seed=seed, waveform=waveform, **link)
    assert result.frames_missed > 10 and result.detectors["mld"].bit_errors == 0
    assert [finding.code for finding in result.findings] == ["lost-samples", "missed-frames"]

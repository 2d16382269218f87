"""The budget and the findings against troubles that are modelled apart from the simulator."""

import itertools

import numpy as np
import pytest

from testbed import Experiment, replay, run_link
from testbed.diagnosis.budget import Signatures, signatures_of
from testbed.modem.modem import Modem
from testbed.results.tables import budget_text
from testbed.scoring.counting import frames_to_send
from tests.diagnosis.grid import LINKS, causes, planted, run, singles
from tests.diagnosis.promises import CASES, gains_db
from tests.diagnosis.troubles import TROUBLES, Trouble, phase_noise
from tests.support import gaussian


@pytest.mark.parametrize("link", [LINKS[0], LINKS[6]], ids=["single-carrier", "ofdm"])
@pytest.mark.parametrize(
    "name",
    [
        "one gain, 3 dB",
        "phase, 1 MHz",
        "line width 50 Hz",
        "tilt",
        "noisy edges",
        "carrier, 100 kHz",
        "Saleh",
    ],
)
def test_a_trouble_is_named_and_no_other(name, link):
    assert causes(run([TROUBLES[name]], link, seed=3, frames=12)) == {TROUBLES[name].code}


@pytest.mark.parametrize(
    "names",
    [("noisy edges", "tilt"), ("noisy edges", "phase, 100 kHz"), ("one gain, 3 dB", "carrier, 600 kHz")],
    ids=" and ".join,
)
def test_two_troubles_are_both_named(names):
    assert planted(names) <= causes(run([TROUBLES[name] for name in names], LINKS[6], seed=3))


@pytest.mark.slow
def test_the_rate_of_right_names_on_the_whole_grid():
    right = [causes(result) == planted(names) for names, _, result in singles(seed=8)]
    print(f"{sum(right)} of {len(right)}")
    assert np.mean(right) >= 0.95


@pytest.mark.parametrize(
    ("link", "oversampling"), [(LINKS[0], 2), (LINKS[4], 4 / 3)], ids=["single-carrier", "ofdm"]
)
def test_the_parts_have_their_planted_sizes_and_add_up(link, oversampling):
    result = run([phase_noise(3, 200e3), TROUBLES["image"]], link, seed=4, frames=12)
    planted = {
        "phase-noise": np.radians(3) ** 2,
        "iq-imbalance": 0.08**2,
        "noise": 10 ** (-link[-1] / 10) / oversampling,
    }
    for name, power in planted.items():
        assert result.budget[name] == pytest.approx(10 * np.log10(power), abs=2)
    assert 10 * np.log10(sum(10 ** (result.budget[name] / 10) for name in planted)) == pytest.approx(
        result.evm_db, abs=0.5
    )


@pytest.mark.parametrize("step_db", [-3, 6])
@pytest.mark.parametrize("antennas", [[0], [0, 1]], ids=["one", "both"])
def test_a_gain_step_between_two_frames(antennas, step_db, tmp_path):
    modem = Modem(Experiment().frame_format)
    y = np.array([[0.3, 0.1j], [-0.1, 0.3]]) @ frames_to_send(modem, range(16))
    y += 0.004 * gaussian(np.random.default_rng(0), *y.shape)
    y[antennas, 9 * modem.frame_length :] *= 10 ** (step_db / 20)
    np.save(tmp_path / "c.npy", np.pad(y, ((0, 0), (100, 100))))
    result = replay(tmp_path / "c.npy", snapshot_frames=16, detectors="zf")
    assert causes(result) == {"gain-steps"}
    assert result.findings[0]["step_db"] == pytest.approx(abs(step_db), abs=0.5)


def test_a_tone_that_the_receiver_removes_costs_little():
    result = run_link(channel="cable", interferer="tone level=-10", ebn0=15, frames=16, detectors="zf")
    assert causes(result) == {"spur"} and result.budget["noise"] == pytest.approx(result.evm_db, abs=0.5)


def test_removing_half_of_the_error_gains_3_db():
    text = budget_text({"noise": -20.0, "phase-noise": -20.0, "skew": -45.0})
    assert text == "noise -20.0 dB, phase-noise -20.0 dB (the EVM is 3.0 dB lower without it)"


@pytest.mark.parametrize("link", [LINKS[0], LINKS[6]], ids=["single-carrier", "ofdm"])
def test_gain_steps_that_the_receiver_removes_do_not_take_the_share_of_phase_noise(link):
    gains = gains_db(("one gain, 3 dB", "phase, 100 kHz"), link, seed=5, frames=12)
    assert "phase-noise" in gains
    for promised, true in gains.values():
        assert promised == pytest.approx(true, abs=1)


@pytest.mark.parametrize(("scheme", "antennas"), [("multiplexing", 2), ("alamouti", 2), ("single", 1)])
@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
def test_least_squares_adds_the_noise_of_its_pilots(waveform, scheme, antennas):
    link = {"channel": "cable", "ebn0": 20, "frames": 96, "snapshot_frames": 12, "detectors": "zf"}
    result = run_link(**link, waveform=waveform, scheme=scheme, estimator="ls", pilots=4)
    budget, share = result.budget, antennas / 4
    assert budget["estimate"] - budget["noise"] == pytest.approx(10 * np.log10(share), abs=1)
    assert result.evm_db - budget["noise"] == pytest.approx(10 * np.log10(1 + share), abs=0.5)


@pytest.mark.parametrize("planted", Signatures._fields)
def test_each_signature_measures_its_own_error(planted):
    rng, n = np.random.default_rng(6), 2048
    x, h = gaussian(rng, 16, 1, n, 2), gaussian(rng, 16, 1, 1, 2, 2)
    other, wave = gaussian(rng, *h.shape), np.cos(2 * np.pi * 8 * np.arange(n) / n)[:, None]

    def through(matrices, symbols):
        return (matrices @ symbols[..., None])[..., 0]

    error = {
        "estimate": through(other, x),
        "movement": wave * through(other, x),
        "gain": wave * through(h, x),
        "phase": 1j * rng.standard_normal((n, 1)) * through(h, x),
        "image": through(other, x.conj()),
        "dispersion": through(other, np.roll(x, 5, axis=2)),
    }[planted]
    error = error / error.std() + gaussian(rng, *error.shape)
    found = signatures_of(through(h, x) + 0.01 * error, h, x, lag=1)
    assert found._asdict() == pytest.approx(dict.fromkeys(found._fields, 0) | {planted: 0.5}, abs=0.07)


def test_the_text_admits_that_several_causes_are_uncertain():
    assert "can be off" in budget_text({"noise": -20.0, "phase-noise": -20.0, "distortion": -22.0})
    assert "can hide another" in budget_text({"distortion": -15.0, "noise": -35.0})


@pytest.mark.parametrize(
    "link",
    [
        {"payload": 64, "waveform": "ofdm", "fft_size": 128},
        {"payload": 64},
        {"n_rx": 1, "scheme": "alamouti"},
        {"virtual_rx": 4},
        {"fading": "rayleigh", "sampling": "importance"},
        {"walk": 20, "receiver": "plain"},
    ],
    ids=str,
)
def test_a_clean_link_has_only_noise_and_the_estimate(link):
    result = run_link(**link, ebn0=20, frames=48, detectors="mld")
    assert {*result.budget} <= {"noise", "estimate"}
    total = sum(10 ** (db / 10) for db in result.budget.values())
    assert 10 * np.log10(total) == pytest.approx(result.evm_db, abs=0.05)


def test_a_biased_estimator_is_charged_for_its_own_error():
    def too_large(y, x, n0):
        return 1.2 * np.linalg.solve(x.conj().mT @ x, x.conj().mT @ y).mT

    result = run_link(channel="cable", ebn0=25, frames=16, detectors="zf", estimator=too_large)
    assert result.budget["estimate"] == pytest.approx(20 * np.log10(0.2 / 1.2), abs=0.3)


@pytest.mark.parametrize(
    ("name", "receiver"), [("line width 50 Hz", {"pilots": 4}), ("movement", {"receiver": "plain"})]
)
def test_a_cause_that_spoils_the_estimate_leaves_the_noise_as_it_is(name, receiver):
    ((promised, true),) = gains_db((name,), LINKS[0], seed=5, frames=12, **receiver).values()
    assert promised == pytest.approx(true, abs=1)


def test_a_cause_that_begins_late_has_its_part():
    captures = itertools.count()

    def late(y, rng, radio):
        return phase_noise(10, 200e3).change(y, rng, radio) if next(captures) > 10 else y

    result = run([Trouble("phase-noise", "arrived", late)], LINKS[0], seed=2, frames=40, snapshot_frames=2)
    assert next(iter(result.budget)) == "phase-noise" and "unknown" not in result.budget


@pytest.mark.parametrize("link", [LINKS[0], LINKS[6]], ids=["2 receivers", "4 receivers"])
def test_the_noise_is_measured_beside_phase_noise_and_a_tone(link):
    ((promised, true),) = gains_db(("line width 200 Hz", "tone"), link, seed=5, frames=12).values()
    assert promised == pytest.approx(true, abs=1)


def test_causes_that_multiply_share_a_part():
    gains = gains_db(("carrier, 600 kHz", "image"), LINKS[4], seed=5, frames=12)
    ((part, (promised, true)),) = gains.items()
    assert part.startswith("iq-imbalance+interference") and promised == pytest.approx(true, abs=1)


def test_an_interferer_that_four_receivers_null_has_a_part_of_its_own():
    result = run([TROUBLES["carrier, 600 kHz"], TROUBLES["image"]], LINKS[6], seed=5, frames=12)
    assert result.budget["interference"] - result.budget["noise"] == pytest.approx(
        10 * np.log10(1 / 3), abs=0.5
    )
    assert next(iter(result.budget)) == "iq-imbalance"


@pytest.mark.slow
def test_the_rate_of_kept_promises_on_the_whole_grid():
    """The aim is 90%. This holds what has been reached."""
    gains = [gains_db(names, link, 1100 + k).values() for k, (names, link) in enumerate(CASES)]
    assert np.mean([abs(promised - true) < 1 for own in gains for promised, true in own]) >= 0.75

"""The Doppler shift, tones that drift, and the schedule of the diagnosis, in rooms modelled here."""

from itertools import count

import numpy as np
import pytest

from testbed import run_link
from testbed.diagnosis import diagnosis
from tests.diagnosis.grid import LINKS, causes, run
from tests.diagnosis.troubles import RATE_HZ, TROUBLES, Trouble

BOTH = pytest.mark.parametrize("link", [LINKS[0], LINKS[6]], ids=["single-carrier", "ofdm"])


def clarke(doppler_hz, rays=32):
    """Each path is a sum of equal rays from random angles, drawn anew for each capture."""

    def change(y, rng, radio):
        times, knots = np.arange(y.shape[1]), np.arange(0, y.shape[1] + 64, 64)
        shifts = doppler_hz / RATE_HZ * np.cos(rng.uniform(0, 2 * np.pi, (len(y), 2, rays, 1)))
        h = np.exp(2j * np.pi * (shifts * knots + rng.random(shifts.shape))).sum(axis=2) / np.sqrt(2 * rays)
        paths = np.array([[np.interp(times, knots, path) for path in row] for row in h])
        return (paths * radio.sent).sum(axis=1)

    return Trouble("moving-channel", "arrived", change)


def drifting_tone(hz_per_s, level_db=-10, offset_hz=430e3, turn_hz=60e3):
    """The frequency rises by `turn_hz` and falls back, on a clock that runs through all captures."""
    now = [0]

    def change(y, rng, radio):
        times_s, now[0] = (now[0] + np.arange(y.shape[1])) / RATE_HZ, now[0] + y.shape[1]
        frequencies_hz = offset_hz + turn_hz - np.abs(hz_per_s * times_s % (2 * turn_hz) - turn_hz)
        turns = np.cumsum(frequencies_hz) / RATE_HZ + rng.random((len(y), 1))
        return y + radio.level * 10 ** (level_db / 20) * np.exp(2j * np.pi * turns)

    return Trouble("spur", "arrived", change)


def with_code(result, code):
    return [finding for finding in result.findings if finding.code == code]


@pytest.mark.parametrize(
    ("doppler_hz", "link", "payload"),
    [
        (20, LINKS[2], 1024),
        (100, LINKS[0], 1024),
        (200, LINKS[4], 2048),
        (400, LINKS[6], 512),
    ],
)
def test_the_doppler_shift_in_clarkes_model(doppler_hz, link, payload):
    result = run([clarke(doppler_hz)], link, seed=0, frames=48, snapshot_frames=2, payload=payload)
    (finding,) = with_code(result, "moving-channel")
    assert finding["doppler_hz"] == pytest.approx(doppler_hz, rel=0.15)


@pytest.mark.parametrize(("doppler_hz", "waveform"), [(100, "ofdm"), (200, "single-carrier")])
def test_the_doppler_shift_of_the_simulator(doppler_hz, waveform):
    result = run_link(doppler=doppler_hz, ebn0=25, frames=128, waveform=waveform, detectors="zf")
    (finding,) = with_code(result, "moving-channel")
    assert finding["doppler_hz"] == pytest.approx(doppler_hz, rel=0.15)


@BOTH
@pytest.mark.parametrize("hz_per_s", [1e6, 1e7], ids=["over the run", "within a snapshot"])
def test_a_tone_that_drifts_is_one_cause(hz_per_s, link):
    result = run([drifting_tone(hz_per_s)], link, seed=0)
    (finding,) = with_code(result, "spur")
    assert causes(result) == {"spur"} and "drifts" in finding.message
    assert 438e3 < finding["offset_hz"] < 498e3 and finding["level_db"] == pytest.approx(-10, abs=1)


@BOTH
def test_a_steady_tone_beside_one_that_drifts_is_named_too(link):
    result = run([drifting_tone(3e6), drifting_tone(0, -16, offset_hz=-300e3)], link, seed=0)
    drifting, steady = with_code(result, "spur")
    assert causes(result) == {"spur"} and "drifts" in drifting.message and "steady" in steady.message
    assert steady["offset_hz"] == pytest.approx(-300e3 + 0.002 * RATE_HZ, abs=200)  # with the radio's offset


def test_two_boards_offsets_are_no_drift():
    result = run_link(radio="sim,sim", interferer="tone level=-10", ebn0=20, frames=16, detectors="zf")
    (finding,) = with_code(result, "spur")
    assert "steady" in finding.message


def from_capture(first, trouble):
    captures = count()

    def change(y, rng, radio):
        return trouble.change(y, rng, radio) if next(captures) >= first else y

    return Trouble(trouble.code, trouble.stage, change)


def test_a_stable_verdict_takes_few_frames(monkeypatch):
    examined, parts_of = [], diagnosis.parts_of
    monkeypatch.setattr(diagnosis, "parts_of", lambda frame: examined.append(frame) or parts_of(frame))
    result = run_link(interferer="wifi", frames=512, snapshot_frames=64, detectors="zf")
    assert causes(result) == {"interference"} and len(examined) <= 16


@pytest.mark.parametrize("late", ["echoes", "tone"])
def test_a_cause_that_begins_after_the_verdict_is_stable(late):
    troubles = [TROUBLES["image"], from_capture(14, TROUBLES[late])]
    result = run(troubles, LINKS[0], seed=0, frames=256, snapshot_frames=16, payload=512)
    assert causes(result) == {"iq-imbalance", TROUBLES[late].code}


def test_late_movement_that_the_receiver_hides_by_tracking_it():
    def gentle(y, rng, radio):
        return y + 0.4 * (TROUBLES["movement"].change(y, rng, radio) - y)

    troubles = [from_capture(10, Trouble("moving-channel", "arrived", gentle))]
    result = run(troubles, ("single-carrier", 2, False, "qpsk", 30), seed=0, frames=192, snapshot_frames=16)
    assert causes(result) == {"moving-channel"}


def test_what_is_left_of_a_drifting_tone_is_its_part():
    result, clean = (run([drifting_tone(5e6, level_db)], LINKS[0], seed=0) for level_db in (0, -200))
    promised = -10 * np.log10(1 - 10 ** ((result.budget["spur"] - result.evm_db) / 10))
    assert promised == pytest.approx(result.evm_db - clean.evm_db, abs=1)


def test_a_tone_under_gain_steps_is_no_coloured_noise():
    result = run([drifting_tone(0, 0), TROUBLES["all gains, 4 dB"]], LINKS[4], seed=0)
    assert causes(result) == {"spur", "gain-steps"} and "unknown" not in result.budget


def test_a_tone_on_one_antenna_does_not_make_it_dead():
    def on_the_second(y, rng, radio):
        y = y * [[1], [0.3], [1], [1]]
        y[1] += 0.45 * radio.level * np.exp(2j * np.pi * 0.137 * np.arange(y.shape[1]))
        return y

    assert run([Trouble("spur", "arrived", on_the_second)], LINKS[2], seed=0).dead_rx == ()


def test_ofdm_copes_with_the_echoes_that_the_finding_says():
    def with_echo(samples):
        echo = Trouble("echoes", "arrived", lambda y, rng, radio: y + 0.2 * np.roll(y[::-1], samples, axis=1))
        return run([echo], ("ofdm", 2, False, "qpsk", 50), seed=0, frames=6, fft_size=128, cyclic_prefix=32)

    covered, beyond = with_echo(16), with_echo(22)  # 4000 and 5500 ns, both within the prefix of 8000 ns
    assert "up to about 4400 ns" in with_code(beyond, "echoes")[0].message
    assert covered.evm_db < -48 and beyond.evm_db > -35

"""Transmitters that pad their loop, underrun, reload or stop. The cuts made here give the counts."""

from dataclasses import replace

import numpy as np
import pytest

from testbed import Experiment, replay, run_link
from testbed.link.sources.probing import scale_of
from testbed.link.stations import listener
from testbed.modem.modem import Modem
from testbed.modem.robust.acquisition import acquire
from testbed.modem.robust.sample_drops import spacing
from testbed.modem.sync.acquisition import Headers
from testbed.modem.sync.preamble import Clock
from testbed.scoring.counting import frames_to_send
from tests.link.air import Air
from tests.support import gaussian

LINK = {"modulation": "qpsk", "snapshot_frames": 8, "detectors": "zf"}
FADED = LINK | {"fading": "rayleigh"}
FRAME, H = 3200, np.array([[1.2, 0.5 - 0.3j], [0.4j, 1.4]])


def frames(numbers, link=LINK):
    return frames_to_send(Modem(Experiment(**link).frame_format), numbers)


def padded(count, zeros, link=LINK):
    return np.pad(frames(range(count), link), ((0, 0), (0, zeros)))


def heard(sent, cfo=0.0061, noise=0.01, seed=0):
    n = sent.shape[1]
    y = H @ sent * np.exp(2j * np.pi * cfo * np.arange(n)) + noise * gaussian(
        np.random.default_rng(seed), 2, n
    )
    return (y / 4).astype(np.complex64)


class Playing(Air):
    """In capture k, it hears the loop `on_air(k)`, each time from another place."""

    def __init__(self, on_air, start=lambda k: 7919 * k):
        self._on_air, self._start, self._captures = on_air, start, 0

    def capture(self, n):
        self._captures += 1
        sent = self._on_air(self._captures).take(
            np.arange(n) + self._start(self._captures), axis=1, mode="wrap"
        )
        return (heard(sent, seed=self._captures),)


def outcome(result):
    codes = [finding.code for finding in result.findings if finding.code != "few-channels"]
    return result.frames_detected, result.frames_missed, codes


def replayed(samples, tmp_path, link=LINK):
    np.save(tmp_path / "c.npy", samples)
    return replay(tmp_path / "c.npy", **link)


def received(on_air, tmp_path, count, link=LINK, **start):
    live = run_link(
        role="receive",
        device=Playing(on_air, **start),
        frames=count,
        rx_gain=40,
        record=tmp_path / "take",
        **link,
    )
    again = replay(tmp_path / "take")
    assert (outcome(again), again.frames_silent) == (outcome(live), live.frames_silent)
    return live


LOOPS = [(8, 20), (8, FRAME), (8, 40_000), (5, 384), (12, 2560)]


@pytest.mark.parametrize(("count", "zeros"), LOOPS)
def test_padding_is_no_loss(count, zeros, tmp_path):
    loop = padded(count, zeros)
    assert outcome(replayed(heard(np.tile(loop, 4)), tmp_path)) == (4 * count, 0, [])
    assert outcome(received(lambda _: loop, tmp_path, 6 * count)) == (6 * count, 0, [])


@pytest.mark.parametrize("lost", [0, 3, 7])
@pytest.mark.parametrize("in_pass", [0, 1])
def test_a_frame_that_vanishes_beside_padding_is_missed(lost, in_pass, tmp_path):
    passes = [padded(8, 7168) for _ in range(4)]
    passes[in_pass + (lost == 0)][:, lost * FRAME :][:, :FRAME] = 0
    assert outcome(replayed(heard(np.hstack(passes)), tmp_path))[:2] == (31, 1)


@pytest.mark.parametrize("lost", [0, 7])
def test_a_frame_that_is_never_read_is_missed(lost, tmp_path):
    loop = padded(8, 7168)
    loop[:, lost * FRAME + 448 :][:, :240] = loop[:, :240]
    assert outcome(replayed(heard(np.tile(loop, 4)), tmp_path)) == (28, 3, ["missed-frames"])
    assert outcome(received(lambda _: loop, tmp_path, 32)) == (28, 4, ["missed-frames"])


def without(loop, *lost):
    return loop * ~np.isin(np.arange(loop.shape[1]) // FRAME, lost)


@pytest.mark.parametrize("start", [2 * FRAME - 200, 3 * FRAME - 200, 4 * FRAME - 200])
def test_frames_lost_at_an_end_of_a_snapshot_are_missed(start, tmp_path):
    loop = without(frames(range(8)), 3, 4)
    live = received(lambda _: loop, tmp_path, 32, start=lambda k: start * (k > 1))
    assert (outcome(live), live.frames_silent) == ((24, 8, ["missed-frames"]), 0)


@pytest.mark.parametrize("zeros", [0, 7168])
def test_frames_beside_an_outage_count(zeros, tmp_path):
    """Frames 0 to 2 precede the outage, which tears frame 3. Frames 5 to 7 follow it."""
    loop = padded(8, zeros)
    twice, times = np.tile(loop, 2), np.arange(2 * loop.shape[1])
    outage = {4: twice * (times < 3.6 * FRAME), 5: 0 * loop, 6: twice * (times > 4.5 * FRAME)}
    outage[6][:, -200:] = 0
    live = received(lambda k: outage.get(k, loop), tmp_path, 48, start=lambda k: -200 if k > 3 else -9000)
    assert (outcome(live), live.frames_silent) == ((48, 0, ["silence"]), 5 + 8 + 5)
    assert live.detectors["zf"].bit_errors == 0


def test_frames_that_first_seemed_to_be_padding_are_missed(tmp_path):
    loop = padded(8, 7168)
    live = received(lambda k: without(loop, 6, 7) if k < 6 else loop, tmp_path, 64)
    assert outcome(live) == (56, 2 * 4, ["missed-frames"])  # the first capture is too short to count


@pytest.mark.parametrize("zeros", [8 * FRAME, 8 * FRAME - 10, 16 * FRAME])
def test_padding_to_a_multiple_of_the_loop_is_no_loss_but_is_named(zeros, tmp_path):
    assert outcome(replayed(heard(np.tile(padded(8, zeros), 3)), tmp_path)) == (24, 0, ["partial-coverage"])


@pytest.mark.parametrize("passes", [(1, 0, 1, 1), (1, 1, 0, 1, 0, 1)])
def test_whole_passes_are_missed_if_one_shows_that_the_loop_has_no_padding(passes, tmp_path):
    sent = np.hstack([on * frames(range(8)) for on in passes])
    assert outcome(replayed(heard(sent), tmp_path)) == (
        8 * sum(passes),
        8 * passes.count(0),
        ["missed-frames"],
    )


def test_padding_that_may_hide_the_last_frames_is_named(tmp_path):
    loop = without(padded(8, 7168), 6, 7)
    assert outcome(replayed(heard(np.tile(loop, 3)), tmp_path)) == (18, 0, ["partial-coverage"])
    assert outcome(received(lambda _: loop, tmp_path, 18)) == (18, 0, ["partial-coverage"])


def test_noise_that_passes_the_crc_in_the_padding_is_no_gap():
    samples = heard(np.pad(np.tile(padded(8, 40_000), 2), ((0, 0), (200, 0))))
    signature = Experiment(**LINK).frame_format.signature
    sync, _ = acquire(samples, FRAME, signature, range(8), range(8), Clock(2.45e9 / 4e6))
    found = sync.headers
    headers = Headers(
        np.insert(found.numbers, 8, 1_146_045_191), np.insert(found.starts, 8, 41_000), np.arange(17) != 8
    )
    assert not spacing(samples, replace(sync, headers=headers), FRAME, range(8), range(8)).lost.any()


def test_padding_does_not_misalign_weak_antennas(tmp_path):
    assert "aligned" not in outcome(replayed(heard(np.tile(padded(8, 7168), 6), noise=0.6), tmp_path))[2]


def test_an_outage_over_several_padded_passes_is_missed(tmp_path):
    sent = np.tile(padded(8, 7168), 7)
    sent[:, 2 * 32768 + 3 * FRAME : 4 * 32768 + 5 * FRAME] = 0
    assert outcome(replayed(heard(sent), tmp_path))[:2] == (38, 18)


@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
def test_antennas_that_prefer_different_transmitters_are_not_shifted(waveform, tmp_path):
    link = LINK | {"waveform": waveform}
    sent, rng = np.tile(frames(range(8), link), 2), np.random.default_rng(0)
    for _ in range(10):
        turns = [
            gaussian(rng, 2, 2) @ heard(np.roll(sent, rng.integers(FRAME), axis=1), cfo)
            for cfo in (0.0061, -0.0037)
        ]
        result = replayed(np.concatenate(turns, axis=1), tmp_path, link)
        assert "aligned" not in outcome(result)[2] and result.frames_detected > 24


def test_the_peaks_of_a_short_capture_are_not_taken_for_a_clipping_level():
    captures = (heard(frames(range(1)), noise=0.03, seed=seed) for seed in range(200))
    assert {scale_of(samples) for samples in captures} == {1}


def with_underrun(sent, at, zeros):
    return np.insert(sent, [at] * zeros, 0, axis=1)


@pytest.mark.parametrize("zeros", [300, FRAME, 9000])
@pytest.mark.parametrize(("at", "torn"), [(11 * FRAME + 1500, 1), (11 * FRAME, 0)])
def test_an_underrun_is_the_transmitters(zeros, at, torn, tmp_path):
    result = replayed(heard(with_underrun(np.tile(frames(range(8)), 3), at, zeros)), tmp_path)
    assert outcome(result) == (24 - torn, torn, ["underrun", "missed-frames"][: 1 + torn])
    assert result.detectors["zf"].bit_errors == 0


@pytest.mark.parametrize("zeros", [300, 3000])
@pytest.mark.parametrize("left", [200, 300, 500, 2000])
def test_an_underrun_in_a_captures_last_frame_is_no_gain_step(zeros, left, tmp_path):
    sent = with_underrun(np.tile(frames(range(8)), 2), 12 * FRAME - left, zeros)
    result = replayed(heard(sent[:, : 12 * FRAME + 40]), tmp_path)
    assert (result.frames_detected, result.detectors["zf"].bit_errors) == (11, 0)


def test_a_station_misses_no_frame_that_an_underrun_only_delayed(tmp_path):
    loop = frames(range(8))
    late = np.roll(with_underrun(np.tile(loop, 2), 3 * FRAME, 7000), 3 * 7919 + 100, axis=1)
    assert outcome(received(lambda k: late if k == 3 else loop, tmp_path, 40)) == (40, 0, ["underrun"])


@pytest.mark.parametrize(("cfo", "names_both"), [(0.0061, False), (0, True)])
def test_a_drop_is_the_receivers_only_if_the_phase_jumps(cfo, names_both, tmp_path):
    samples = np.delete(heard(np.tile(frames(range(8)), 3), cfo), np.s_[36_500:36_910], axis=1)
    finding = replayed(samples, tmp_path).findings[0]
    assert (finding.code, "transmitter" in finding.message) == ("lost-samples", names_both)


def test_zeros_without_noise_are_not_the_transmitters(tmp_path):
    samples = with_underrun(heard(np.tile(frames(range(8)), 3)), 36_500, 900)
    assert replayed(samples, tmp_path).findings[0].code == "lost-samples"


@pytest.mark.parametrize(("advance", "silent"), [(1, 0), (0, 16), (5000, 16)])
def test_only_a_pause_before_the_next_loop_is_no_outage(advance, silent, tmp_path):
    first, second = (frames(range(8 * n, 8 * n + 8), FADED) for n in (1000, 1000 + advance))
    live = received(lambda k: first if k < 3 else 0 * first if k < 5 else second, tmp_path, 32, FADED)
    assert (live.frames_detected, live.frames_silent, "silence" in outcome(live)[2]) == (
        32,
        silent,
        silent > 0,
    )


def test_a_long_outage_is_one_although_the_next_loop_follows(tmp_path):
    first, second = (frames(range(8 * n, 8 * n + 8), FADED) for n in (1000, 1001))
    live = received(lambda k: first if k < 3 else 0 * first if k < 33 else second, tmp_path, 32, FADED)
    assert live.frames_silent == 30 * 8


def test_a_reload_in_another_tools_capture_holds_no_missed_frames(tmp_path):
    first, second = (np.tile(frames(range(8 * n, 8 * n + 8), FADED), 2) for n in (1000, 1001))
    sent = np.hstack([first[:, : 11 * FRAME], np.zeros((2, 100_000)), second])
    assert outcome(replayed(heard(sent), tmp_path, FADED))[:2] == (27, 0)


def test_a_run_ends_when_the_transmitter_has_stopped(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(listener, "LONGEST_WAIT_S", 0.5)
    loop = frames(range(8))
    live = received(lambda k: loop * (k < 3), tmp_path, 1000)
    assert outcome(live) == (16, 0, ["silence", "ended-early"]) and live.error is None
    assert "Waiting up to 0.5 s" in caplog.text

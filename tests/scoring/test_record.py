"""Each function of the record, against theory or a direct calculation."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import erfc

from testbed import run_link
from testbed.modem.frame import FrameFormat
from testbed.modem.whitening import Received, whiten
from testbed.scoring import quality
from testbed.scoring.channels import condition_numbers
from testbed.scoring.rates import (
    come_together,
    correlation_span,
    groups_of,
    independent_channels,
    room_clusters,
)
from testbed.scoring.record import HIT, Record
from testbed.scoring.residual import detector_evm, residual_of
from tests.scoring.records import rates_of, record_of
from tests.support import gaussian

BITS = 4096


def clarke(rng, frames, cycles_a_frame):
    turns = (
        cycles_a_frame * np.cos(rng.uniform(0, np.pi, (2, 2, 32))) * np.arange(frames)[:, None, None, None]
    )
    return np.exp(2j * np.pi * (turns + rng.random((2, 2, 32)))).sum(axis=-1) / np.sqrt(32)


def zf_ber(h, ebn0):
    """QPSK, for each matrix."""
    loss = np.linalg.inv(h.conj().mT @ h).diagonal(axis1=-2, axis2=-1).real
    return erfc(np.sqrt(np.reshape(ebn0, (-1, 1)) / loss)).mean(axis=-1) / 2


def test_a_long_record_is_bounded_and_its_totals_are_exact():
    rng = np.random.default_rng(0)
    errors, hit = rng.integers(9, size=60_000), rng.random(60_000) < 0.3
    record = record_of(errors, strata=np.where(hit, HIT, 0))
    rate, calm = rates_of(record)["zf"], record.where(record.rows["stratum"] != HIT)
    assert len(record.rows) <= 4096 and record.draws == 60_000
    assert (rate.bits, rate.bit_errors, rate.frame_errors) == (
        60_000 * BITS,
        errors.sum(),
        (errors > 0).sum(),
    )
    assert rates_of(calm)["zf"].bit_errors == errors[~hit].sum()


def test_merging_does_not_change_the_interval():
    rng = np.random.default_rng(1)
    h = gaussian(rng, 40_000, 2, 2)
    errors = rng.binomial(BITS, zf_ber(h, 30))
    some, none = (rates_of(record_of(own, h, faded=True))["zf"] for own in (errors, 0 * errors))
    assert np.ptp(some.ber_ci) == pytest.approx(2 * 1.96 * errors.std() / 200 / BITS, rel=0.12)
    assert none.ber_ci[1] == pytest.approx(-np.log(0.025) / 2 / 40_000)


def test_each_frame_keeps_its_own_weight():
    rng = np.random.default_rng(2)
    errors, weights = rng.integers(99, size=300), rng.uniform(0, 4, 300)
    record = record_of(errors, snapshot=64, weights=weights, faded=True, importance_db=14)
    rate = rates_of(record)["zf"]
    assert (rate.ber, rate.fer) == pytest.approx(
        (weights @ errors / 300 / BITS, weights @ (errors > 0) / 300)
    )
    assert rate.bit_errors == errors.sum()
    assert sum(groups_of(record, room_clusters(record)).errors["zf"]) == pytest.approx(weights @ errors)


def test_a_draw_is_its_seed_and_its_number():
    def draws(*starts_and_seeds):
        parts = [
            record_of(np.ones(96), numbers=start + np.arange(96) % 32, seed=seed, faded=True)
            for start, seed in starts_and_seeds
        ]
        return Record.pooled(parts).draws

    assert [draws((0, 0), other) for other in ((0, 0), (16, 0), (640, 0), (0, 1))] == [32, 48, 64, 64]


@pytest.mark.parametrize("frames", [3000, 50_000])
def test_independent_channels_follow_clarkes_model(frames):
    """J0(x)^2 falls to 1/e at x = 1.33, and a cluster lasts twice that lag."""
    h = clarke(np.random.default_rng(3), frames, 0.02)
    walk = 10 ** -np.linspace(0, 1, frames)[:, None, None]
    for own in (h, h * walk):
        channels = independent_channels(record_of(np.zeros(frames), own))
        assert channels == pytest.approx(frames * 2 * np.pi * 0.02 / 2.66, rel=0.3)


def test_the_span_of_a_first_order_process_in_white_noise():
    rng = np.random.default_rng(4)
    slow = lfilter([0.3], [1, -np.exp(-1 / 20)], rng.standard_normal((20_000, 2)), axis=0)
    assert correlation_span(slow + rng.standard_normal(slow.shape), 1) == pytest.approx(2 * 21, rel=0.15)
    assert correlation_span(0.01 * slow, 1) == 0
    assert sum(bool(correlation_span(rng.standard_normal((200, 1)), 1)) for _ in range(2000)) <= 6


@pytest.mark.parametrize("mean", [0.02, 1, 50])
def test_independent_errors_seldom_come_together_and_shared_ones_do(mean):
    rng, groups = np.random.default_rng(5), np.arange(400) // 20

    def alarms(scatter):
        counts = rng.poisson(mean + scatter * np.sqrt(mean) * rng.integers(2, size=(2000, 20))[:, groups])
        return np.mean([come_together(own - own.mean(), groups) for own in counts])

    assert alarms(0) < 0.004 and (mean < 1 or alarms(2) > 0.95)


def test_condition_numbers_are_those_of_the_singular_values():
    h = gaussian(np.random.default_rng(6), 50, 4, 2) * [1, 0.01]
    assert condition_numbers(h) == pytest.approx(np.linalg.cond(h))
    assert condition_numbers(np.ones((2, 2))) == pytest.approx(1e6)


@pytest.mark.parametrize(
    ("snr", "mean"),
    [
        ([[8, 4], [2, 2]], 4),
        ([[8, 0.01], [0.01, 4]], 6),  # cables
        ([[8, 4], [0.001, 0.001]], 6),  # a dead receiver
    ],
)
def test_ebn0_counts_the_paths_that_carry_the_signal(snr, mean):
    assert quality.ebn0_db(np.array(snr), FrameFormat("qpsk")) == pytest.approx(10 * np.log10(mean / 2))


def test_no_upper_limit_lies_above_that_of_a_worse_detector():
    errors = np.zeros((400, 2))
    errors[::13, 0], errors[26, 1] = 12, 3
    zf, mld = rates_of(record_of(errors, gaussian(np.random.default_rng(7), 400, 2, 2))).values()
    alone = rates_of(record_of(errors[:, 0], gaussian(np.random.default_rng(7), 400, 2, 2)))["zf"]
    assert mld.ber < mld.ber_ci[1] <= zf.ber_ci[1] == alone.ber_ci[1]


def test_mmse_limits_a_detector_that_is_only_a_little_better():
    many, few = np.where(np.arange(400) % 13, 0, 2), np.where(np.arange(400) == 26, 30, 0)
    h = gaussian(np.random.default_rng(7), 400, 2, 2)
    limited, of_mmse = (rates_of(record_of(own, h, mmse=many))["zf"] for own in (few, many))
    assert limited.ber_ci[1] == of_mmse.ber_ci[1] < rates_of(record_of(few, h))["zf"].ber_ci[1]


def test_the_evm_gains_from_nulling_and_not_from_knowing_the_noise():
    rng, loud = np.random.default_rng(8), np.where(np.arange(4000) < 2000, 1.0, 10.0)
    sent, h = np.exp(2j * np.pi * rng.random((1, 1, 4000, 2))).astype("F"), np.eye(2, dtype="F")

    def evm(rms):
        roots = (rms[..., None] * np.eye(2, dtype=complex))[None, None]
        y = (sent + rms * gaussian(rng, 1, 1, 4000, 2)).astype("F")
        frames = Received(y, h[None, None, None], y, np.ones((1, 2)), np.zeros((1, 2)), roots, 0)
        return detector_evm(frames, sent, residual_of(frames, sent), *whiten(y, frames.h, roots))[0]

    assert evm(np.outer(loud, [1, 1])) == pytest.approx((1 + 100) / 2, rel=0.05)
    assert evm(np.outer(np.ones(4000), [1, 10])) == pytest.approx(2 / (1 + 0.01), rel=0.05)


def test_an_upper_limit_does_not_depend_on_mmse_being_listed():
    link = {"channel": "multipath", "doppler": 10, "waveform": "ofdm", "modulation": "qpsk", "ebn0": 30}
    both, alone = (run_link(**link, frames=100, detectors=names).detectors for names in ("mmse,mld", "mld"))
    assert both["mld"] == alone["mld"] and both["mld"].ber_ci[1] <= both["mmse"].ber_ci[1]


def markov(rng, count, share, length):
    """On for that share of the time, in bursts of this mean length."""
    redrawn = rng.random(count) < 1 / length / (1 - share)
    return (rng.random(count + 1) < share)[redrawn.cumsum()]


def station(rng, frames, room, trouble):
    """A station's record on a loop of 16 frames, and the BER of an endless run."""
    ebn0, noise, silent = (10.0 if room != "cable" else 4.0), np.ones(frames), False
    snapshots = frames // 16
    if trouble == "noisy snapshots":
        noise = np.where(rng.random(snapshots) < 0.25, 2.0, 1).repeat(16)
    elif trouble == "noisy seconds":
        noise = np.where(markov(rng, snapshots, 0.25, 3), 2.0, 1).repeat(16)
    elif trouble == "bursts":
        noise = np.where(markov(rng, frames, 0.25, 4), 2.0, 1)
    elif trouble == "outages":
        silent = markov(rng, snapshots, 0.25, 3).repeat(16)
    levels = ebn0 / np.array([1, 1, 1, 2] if trouble not in ("none", "outages") else [1])
    numbers, h = np.arange(frames) % 16, np.eye(2)[None]
    if room == "moving":
        h = clarke(rng, frames, 0.01)
    elif room == "repeated fading":
        h = gaussian(rng, 16, 2, 2)[numbers]
    elif room == "fresh fading":
        numbers, h = np.arange(frames), gaussian(rng, frames, 2, 2)
    truth = erfc(np.sqrt(levels)) / 2 if room == "cable" else (1 - np.sqrt(levels / (1 + levels))) / 2
    errors = rng.binomial(BITS, zf_ber(h, ebn0 / noise))
    record = record_of(errors, h, noise=noise, numbers=numbers, silent=silent, faded="fading" in room)
    return record, truth.mean()


def coverage(room, trouble, frames, runs):
    rng, covered = np.random.default_rng(0), 0
    for _ in range(runs):
        record, truth = station(rng, frames, room, trouble)
        low, high = rates_of(record)["zf"].ber_ci
        covered += low <= truth <= high
    return covered / runs


@pytest.mark.slow
@pytest.mark.parametrize("frames", [320, 1600, 8000])
@pytest.mark.parametrize("trouble", ["none", "noisy snapshots", "noisy seconds", "bursts", "outages"])
@pytest.mark.parametrize("room", ["cable", "moving", "repeated fading", "fresh fading"])
def test_coverage_of_stations(room, trouble, frames):
    share = coverage(room, trouble, frames, 500)
    print(f"{room}, {trouble}, {frames} frames: {share:.1%}")
    assert share >= 0.9


@pytest.mark.parametrize(("room", "trouble"), [("cable", "noisy snapshots"), ("repeated fading", "none")])
def test_coverage_of_short_runs_of_stations(room, trouble):
    assert coverage(room, trouble, 320, 200) >= 0.9


def test_coverage_when_a_few_short_snapshots_have_most_errors():
    rng, covered = np.random.default_rng(9), 0
    for _ in range(200):
        noisy = (rng.random(20) < 0.15).repeat(4)
        errors = rng.binomial(BITS, np.where(noisy, 0.08, 0.003))
        low, high = rates_of(record_of(errors, noise=np.where(noisy, 4.0, 1), snapshot=4))["zf"].ber_ci
        covered += low <= 0.15 * 0.08 + 0.85 * 0.003 <= high
    assert covered >= 180


def test_two_outliers_that_meet_are_no_correlation_but_four_are():
    def span(length):
        return correlation_span(np.isin(np.arange(80), 30 + np.arange(length))[:, None] * 1.0, 1)

    assert span(2) == 0 < span(4)

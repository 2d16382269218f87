"""Curves from recordings, against theory and against the same channels received at that Eb/N0."""

import pickle
import tracemalloc
from pathlib import Path
from threading import Event

import numpy as np
import pytest
from scipy.special import erfc, erfcinv

from drivers.signals import complex_normal
from testbed import Experiment, InputError, load_experiment, load_sweep, run_link, run_sweep
from testbed.link.recording import export_waveform
from testbed.scoring.rates import room_clusters
from testbed.sweep.recorded.curve import Counts, Job, as_part_of_a_room, pool
from testbed.sweep.recorded.files import as_recorded
from testbed.sweep.recorded.normalising import scalings
from testbed.sweep.recorded.places import measure_place
from tests.link.air import Air
from tests.scoring.records import record_of
from tests.support import slow_except

QPSK = {"modulation": "qpsk", "detectors": "zf,mld"}

pytestmark = pytest.mark.usefixtures("own_folder")


def record(name, **settings):
    return run_link(**QPSK | {"ebn0": 35, "frames": 8, "record": name} | settings)


def codes(result):
    return {finding.code for finding in result.findings}


def capture(h, frames=32, noise_db=-40, seed=0, **settings):
    """What another tool would receive through `h`. The noise is per bit, against a path of gain 1."""
    experiment = Experiment(**QPSK, snapshot_frames=frames, overwrite=True, **settings)
    export_waveform(experiment, Path("sent.npy"), False)
    received = h @ np.load("sent.npy")
    noise = complex_normal(np.random.default_rng(seed), received.shape)
    return (received + 0.2 * 10 ** (np.asarray(noise_db) / 20) * noise).astype(np.complex64)


def qpsk_ebn0_db(ber):
    return 20 * np.log10(erfcinv(2 * ber))


@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
@pytest.mark.parametrize("recorded_db", [7, 35])
def test_a_cable_gives_the_ber_of_a_link_at_that_ebn0(waveform, recorded_db):
    link = {"channel": "cable", "waveform": waveform, "frames": 96}
    record("take", ebn0=recorded_db, **link)
    (point,) = run_sweep(recording="take", ebn0=4).points
    direct = run_link(**QPSK, **link, ebn0=4)
    gap_db = qpsk_ebn0_db(point.detectors["mld"].ber) - qpsk_ebn0_db(direct.detectors["mld"].ber)
    assert abs(gap_db - (4 - direct.ebn0_db)) < 0.2


@pytest.mark.parametrize(
    "link",
    [
        {"channel": "rayleigh", "frames": 60},
        {"virtual_rx": 3, "n_rx": 1, "sampling": "importance", "frames": 40, "ebn0": 20},
        {"fading": "rayleigh", "code": "ldpc-648-1/2", "frames": 40},
    ],
)
def test_the_receiver_measures_the_ebn0_that_was_asked_for(link, monkeypatch):
    from testbed.sweep.recorded import curve

    totals, follow = [], curve.follow
    monkeypatch.setattr(curve, "follow", lambda *given: totals.append(follow(*given)) or totals[-1])
    record("a", **link)
    record("b", seed=1, **link)
    result = run_sweep(recording=["a", "b"], ebn0=6, workers=1)
    (point,), results = result.points, [own.result() for own in totals]
    assert [own.ebn0_db for own in results] == pytest.approx([6, 6], abs=0.2)
    rate, parts = point.detectors["mld"], [result.detectors["mld"] for result in results]
    assert rate.ber == pytest.approx(np.average([p.ber for p in parts], weights=[p.bits for p in parts]))
    assert rate.bit_errors == sum(part.bit_errors for part in parts)
    assert rate.ber_ci[0] < rate.ber < rate.ber_ci[1]
    assert ("over one path" in repr(result)) == ("virtual_rx" in link)
    if rate.coded:
        assert rate.coded.bler == sum(part.coded.block_errors for part in parts) / rate.coded.blocks


def test_captures_of_any_scale_with_changing_noise_lie_on_the_textbook_curve():
    n = capture(np.eye(2), 64).shape[1]
    noise_db = np.where(np.arange(n) < n // 2, -25, -8)
    samples = capture(np.eye(2), 64, noise_db)
    (3e4 * samples[0]).tofile("rx1.bin")
    (3e3 * samples[1]).tofile("rx2.bin")
    Path("lab.toml").write_text('recording = "rx1.bin+rx2.bin"\ndatatype = "cf32"\nmodulation = "qpsk"')
    result = run_sweep(load_experiment("lab.toml"), ebn0=[4, 12], detectors="mld", snapshot_frames=64)
    near, far = result.points
    assert near.detectors["mld"].ber == pytest.approx(erfc(10 ** (3.9 / 20)) / 2, rel=0.1)
    assert (far.ebn0_db, far.asked_db, far.vectors) == (None, 12, 0)
    assert 7 < result.recordings[0]["reach_db"] < 9


@pytest.mark.parametrize("frames", [2, 4, 16])
def test_a_few_noisy_snapshots_limit_the_reach_however_short_they_are(frames):
    link = QPSK | {"snapshot_frames": frames}
    air = Air(link, h=np.eye(2), ebn0_db=16, noise_db=lambda n: 12 * (n % 10 == 5))
    run_link(role="receive", device=air, frames=20 * frames, rx_gain=40, record="take", **link)
    (recording,) = run_sweep(recording="take", ebn0=3, detectors="zf").recordings
    # A tenth of the frames, at 4 dB, may raise the mean noise by 0.1 dB.
    assert recording["reach_db"] == pytest.approx(4 + 10 * np.log10(1 + 10 * (10**0.01 - 1)), abs=0.3)


def test_a_weak_antenna_stays_weak_although_distortion_rules_the_recorded_noise():
    np.save("h.npy", np.diag([1, 0.5 + 0j]))
    record("take", channel="h.npy", frames=64, ebn0=45)
    direct = run_link(**QPSK, channel="h.npy", frames=64, ebn0=6)
    (point,) = run_sweep(recording="take", ebn0=direct.ebn0_db).points
    assert point.detectors["mld"].ber == pytest.approx(direct.detectors["mld"].ber, rel=0.08)


def test_one_noisy_recording_takes_the_whole_point_out_of_the_curve():
    record("good", channel="cable")
    record("poor", channel="cable", ebn0=10)
    result = run_sweep(recording=["good", "poor"], ebn0=[5, 15], out="curve")
    assert [point.vectors > 0 for point in result.points] == [True, False]
    finding = result.points[1].findings[0]
    assert finding.code == "ebn0-not-reached"
    assert "poor" in finding.message
    assert "good" not in finding.message
    assert "noise added" in repr(result)
    assert load_sweep("curve").to_dict() == result.to_dict()


def test_still_places_are_the_clusters_and_give_the_rooms_statistics():
    channels = complex_normal(np.random.default_rng(1), (6, 2, 2))
    names = [f"place{n}.npy" for n in range(6)]
    for n, h in enumerate(channels):
        np.save(names[n], capture(h, 6, seed=n))
    result = run_sweep(**QPSK, recording=names, snapshot_frames=6, ebn0=4, out="curve")
    (point,) = result.points
    assert (point.independent_channels, np.count_nonzero(point.groups.sizes)) == (6, 6)
    assert point.detectors["mld"].ber_ci_unit == "recording"
    assert point.detectors["mld"].versus.ratio > 1
    assert "few-channels" in codes(result)
    measured, conditions = result.room["condition_number"], np.linalg.cond(channels)
    assert (measured[5], measured[-5]) == pytest.approx((conditions.min(), conditions.max()), rel=0.05)
    unit = channels / np.linalg.norm(channels, axis=(1, 2), keepdims=True)
    rows = np.sum(unit @ unit.conj().mT, axis=0)
    expected = abs(rows[0, 1]) / np.sqrt(abs(rows[0, 0] * rows[1, 1]))
    assert result.room["rx_correlation"][0][1] == pytest.approx(expected, abs=0.05)
    again = run_sweep(channel="curve/channels.npy", ebn0=4, vectors=100)
    assert (again.findings, again.channel_file["matrices"]) == ([], result.room["matrices"])


@pytest.mark.parametrize("places", slow_except([3, 10, 40], 3, 10))
@pytest.mark.parametrize("ebn0_db", [5, 15])
def test_the_interval_of_still_places_covers_the_rooms_ber(places, ebn0_db):
    rng, snr, bits, frames = np.random.default_rng(0), 10 ** (ebn0_db / 10), 4096, np.ones(20)

    def counts(seed):
        errors = rng.binomial(bits, erfc(np.sqrt(snr * rng.exponential())) / 2, len(frames))
        record = record_of(errors, bits=bits, seed=seed)
        return as_part_of_a_room(Counts(record, room_clusters(record), []), channels=1)

    names = list(map(str, range(places)))
    rates = [pool(ebn0_db, [counts(n) for n in range(places)], names).detectors["zf"] for _ in range(100)]
    rayleigh = (1 - np.sqrt(snr / (1 + snr))) / 2
    assert sum(rate.ber_ci[0] <= rayleigh <= rate.ber_ci[1] for rate in rates) >= 90


def test_an_export_with_importance_sampling_is_read_with_its_own_ebn0():
    drawn = {"fading": "rayleigh", "sampling": "importance"}
    np.save("take.npy", capture(np.eye(2), 16, ebn0=20, **drawn))
    result = run_sweep(**QPSK, **drawn, recording="take.npy", snapshot_frames=16, export_ebn0=20, ebn0=8)
    assert (result.points[0].frames_detected, result.points[0].detectors["mld"].weighted) == (16, True)


def test_repeats_of_the_same_injected_fading_count_once():
    record("a", fading="rayleigh", frames=32)
    record("b", fading="rayleigh", frames=32, ebn0=30)
    assert run_sweep(recording=["a", "b"], ebn0=5).points[0].independent_channels == 32


def test_it_resumes_with_the_same_counts_and_notices_changed_samples():
    record("take")
    settings, stop = {"recording": "take", "ebn0": "0:10:5"}, Event()
    whole = run_sweep(**settings)
    part = run_sweep(
        **settings, out="curve", stop=stop, on_progress=lambda share: share >= 0.5 and stop.set()
    )
    assert (part.complete, len(part.points)) == (False, 1)
    assert run_sweep(**settings, out="curve").points == whole.points
    assert run_sweep(**settings, seed=1).points != whole.points
    with Path("take.sigmf-data").open("r+b") as file:
        file.seek(50_000)
        file.write(b"\x01\x02\x03\x04")
    with pytest.raises(InputError, match="has changed"):
        run_sweep(**settings, out="curve")


def test_the_iterations_of_a_recording_are_used_and_not_reported_as_ignored():
    record("take", code="ldpc-648-1/2", detectors="mld", iterations=4)
    result = run_sweep(recording="take", ebn0=5)
    assert result.settings["iterations"] == 4 and "ignored-setting" not in codes(result)


def test_a_job_can_be_pickled():
    record("take")
    experiment, _ = as_recorded(Experiment(recording="take"))
    place, _, _ = measure_place("take", "0", 0, experiment, Event())
    curve = Job(experiment, place, *scalings([place], "recording", experiment.frame_format), 5.0)
    here, there = (own.run(Event(), print).record.sums for own in (curve, pickle.loads(pickle.dumps(curve))))
    assert here["errors"].tolist() == there["errors"].tolist() and here["errors"].all()


def test_recordings_that_do_not_belong_together_are_refused():
    record("a")
    record("b", modulation="16qam")
    with pytest.raises(InputError, match="modulation: qpsk against 16qam"):
        run_sweep(recording=["a", "b"])
    with pytest.raises(InputError, match="same samples"):
        run_sweep(recording=["a", "a.sigmf-meta"])


def test_a_users_detector_gets_the_recordings_modulation():
    def own(y, h, n0, constellation):
        return (np.linalg.pinv(h) @ y[..., None])[..., 0]

    record("take")
    rates = run_sweep(recording="take", ebn0=3, detectors=["zf", own]).points[0].detectors
    assert rates["own"].bit_errors == pytest.approx(rates["zf"].bit_errors, abs=2)


@pytest.mark.parametrize("frames", [32, pytest.param(1024, marks=pytest.mark.slow)])
def test_memory_is_flat_in_the_number_and_length_of_recordings(frames):
    def peak(names):
        tracemalloc.start()
        run_sweep(recording=names, ebn0=5, workers=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    record("short", channel="cable", frames=8, snapshot_frames=4)
    for seed in range(3):
        record(f"long{seed}", channel="cable", frames=frames, snapshot_frames=4, seed=seed + 1)
    peak("short")
    assert peak(["long0", "long1", "long2"]) < 1.2 * peak("short")

"""What must hold in every room and on every route: the RX gain, the receiver and a replay change nothing."""

import csv
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed import Experiment, replay, run_link, run_sweep
from testbed.scoring.findings import has
from testbed.settings.declarations.link import RECEIVERS, SCHEMES, WAVEFORMS
from tests.link.air import Air
from tests.support import cli_json

ROOMS = {
    "still": {},
    "moving": {"doppler_hz": 40},
    "walk": {"doppler_hz": 10, "level_db": lambda n: 6 - 2.0 * n},
    "shadow": {"h": np.eye(2), "level_db": lambda n: -90 * (n // 3 % 2)},
    "noisy snapshots": {"noise_db": lambda n: 5 * (n % 3 == 1)},
}
SHORT = {"modulation": "qpsk", "payload": 128, "snapshot_frames": 4}
links = st.fixed_dictionaries(
    {
        "scheme": st.sampled_from(SCHEMES),
        "waveform": st.sampled_from(WAVEFORMS),
        "fading": st.sampled_from(["none", "rayleigh"]),
    }
).map(SHORT.__or__)
rooms = st.sampled_from(list(ROOMS))
quick = settings(max_examples=12)


def station(link, room, **more):
    air = Air(link, seed=1, ebn0_db=12, **ROOMS[room])
    return run_link(device=air, role="receive", **link | {"frames": 40, "detectors": "zf,mld"} | more)


def reported(result, *without):
    skipped = ("timing", "settings", "recording", *without)
    return {key: value for key, value in result.to_dict().items() if key not in skipped}


@quick
@given(links, rooms, st.sampled_from([None, 13, 46]))
def test_the_rx_gain_changes_no_result(link, room, gain_db):
    fixed, other = station(link, room, rx_gain=40), station(link, room, rx_gain=gain_db)
    for key in ("frames_detected", "frames_silent", "ebn0_db", "evm_db", "independent_channels", "budget"):
        assert getattr(other, key) == pytest.approx(getattr(fixed, key), abs=0.01), key
    assert [finding.code for finding in other.findings] == [finding.code for finding in fixed.findings]
    assert other.detectors["mld"].bit_errors == pytest.approx(fixed.detectors["mld"].bit_errors, abs=1)
    assert other.detectors["mld"].ber_ci == pytest.approx(fixed.detectors["mld"].ber_ci, rel=0.05)


@pytest.mark.parametrize("period", [2, 6])
def test_automatic_gain_keeps_the_strong_snapshots_of_a_level_that_comes_and_goes(period):
    air = Air(SHORT, h=np.eye(2), ebn0_db=20, level_db=lambda n: 10 - 25 * (np.floor(n) % period > 0))
    result = run_link(device=air, role="receive", **SHORT, frames=400, detectors="zf")
    mean_db = 30 + 10 * np.log10((1 + (period - 1) * 10**-2.5) / period)
    assert result.ebn0_db == pytest.approx(mean_db, abs=1)


def test_automatic_gain_follows_a_lasting_fall_after_it_has_clipped():
    class TwelveBits(Air):
        def capture(self, n):
            return (np.round(2048 * super().capture(n)[0]) / 2048,)

    def flashes_then_a_fall(n):
        return np.where(n < 120, 30 - 20 * (np.floor(n) % 30 > 0), -25)

    def errors(radio):
        air = radio(SHORT, h=np.eye(2), ebn0_db=31, level_db=flashes_then_a_fall)
        result = run_link(device=air, role="receive", **SHORT, frames=1600, detectors="zf")
        return result.detectors["zf"].bit_errors

    # The gain waits for four snapshots, of 2,048 bits each.
    assert errors(TwelveBits) < errors(Air) + 4 * 2048 / 2


receivers = st.fixed_dictionaries(
    {
        "receiver": st.sampled_from(RECEIVERS),
        "estimator": st.sampled_from(["default", "ls", "data-aided"]),
        "pilots": st.sampled_from([None, 2]),
        "detectors": st.sampled_from(["zf", "mmse,mld"]),
    }
)
troubles = st.sampled_from([{}, {"doppler": 300}, {"interferer": "wifi", "n_rx": 4}, {"gain_steps": 3}])


@quick
@given(links, rooms, troubles, receivers)
def test_ebn0_belongs_to_the_samples(link, room, trouble, receiver):
    simulated = link | trouble | {"channel": "rayleigh", "frames": 12}
    for usual, other in [
        (station(link, room), station(link, room, **receiver)),
        (run_link(**simulated, detectors="zf"), run_link(**simulated, **receiver)),
    ]:
        assert (other.ebn0_db, other.snr_db) == (usual.ebn0_db, usual.snr_db)
        assert other.condition_number == usual.condition_number


@quick
@given(links, rooms, troubles, receivers, st.booleans())
def test_a_replay_reports_what_the_live_run_reported(link, room, trouble, receiver, simulated):
    with tempfile.TemporaryDirectory() as name:
        take = Path(name) / "take"
        if simulated:
            live = run_link(**link | trouble | receiver, channel="rayleigh", walk=9, frames=12, record=take)
        else:
            live = station(link, room, record=take, **receiver)
        assert reported(replay(take)) == reported(live)


def test_a_walk_has_the_ebn0_of_its_mean_power():
    air = Air(SHORT, ebn0_db=25, h=np.ones((2, 2)) * [[1, 1], [1, -1]], level_db=lambda n: -0.5 * (n // 1))
    result = run_link(device=air, role="receive", **SHORT, frames=200, detectors="zf")
    assert result.rx_gain_db > 60
    assert result.ebn0_db == pytest.approx(
        25 + 10 * np.log10(np.mean(np.concatenate(air.levels) ** 2)), abs=0.1
    )
    assert result.evm_db == pytest.approx(-result.snr_db, abs=0.2)


def test_outages_are_in_the_replay_the_curve_and_the_history(tmp_path):
    live = station(SHORT, "shadow", record=tmp_path / "take", history=tmp_path / "live.csv", frames=36)
    (silence,) = [finding for finding in live.findings if finding.code == "silence"]
    assert (live.frames_detected, live.frames_silent, silence["snapshots"], silence["share"]) == (
        36,
        24,
        6,
        0.4,
    )
    curve = run_sweep(recording=tmp_path / "take", ebn0=4)
    assert silence in curve.findings and curve.points[0].frames_silent == 24
    cli_json("replay", tmp_path / "take", "--history", tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == (tmp_path / "live.csv").read_text()
    rows = list(csv.DictReader((tmp_path / "live.csv").read_text().splitlines()))
    assert [row["state"] for row in rows] == (["detected"] * 12 + ["silent"] * 12) * 2 + ["detected"] * 12
    assert np.all(np.diff([float(row["time_s"]) for row in rows]) > 0) and (tmp_path / "live.png").exists()


@pytest.mark.parametrize("link", [{}, {"virtual_rx": 3, "code": "ldpc-648-1/2"}, {"sampling": "importance"}])
def test_the_history_adds_up_to_the_result(link, tmp_path):
    link = link | {"fading": "rayleigh", "ebn0": 5, "lost_samples": 0.5, "snapshot_frames": 8, "payload": 256}
    result = run_link(**link, frames=96, detectors="mld", history=tmp_path / "run.csv")
    rows = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    found = rows[rows["state"] == "detected"]
    assert (len(found), len(rows) - len(found)) == (result.frames_detected, result.frames_missed)
    assert sorted(rows["frame"]) == list(range(96)) and result.frames_missed
    assert rows["weight"] @ rows["errors_mld"] / rows["bits"].sum() == pytest.approx(
        result.detectors["mld"].ber
    )
    injected = Experiment(**link).frame_format.fading(0, 96)[found["frame"]]
    true_db = 5 + 10 * np.log10(np.mean(np.abs(injected) ** 2, axis=(1, 2)))
    assert np.median(np.abs(found["ebn0_db"] - true_db)) < 0.3
    assert found["cfo_hz"].mean() == pytest.approx(result.cfo_hz[0])


def test_a_station_recording_of_release_1_2_says_what_it_cannot_know(tmp_path):
    live = station(SHORT, "walk", record=tmp_path / "take")
    stored = json.loads((meta := tmp_path / "take.sigmf-meta").read_text())
    del stored["global"]["mimo_testbed:findings"]
    for segment in stored["captures"]:
        del segment["mimo_testbed:time_s"], segment["mimo_testbed:reconnects"]
    meta.write_text(json.dumps(stored))
    again = replay(meta)
    assert has(again.findings, "old-recording") and again.ebn0_db == live.ebn0_db


def test_the_evm_compares_receivers():
    link = {
        "channel": "rayleigh",
        "interferer": "wifi",
        "n_rx": 4,
        "ebn0": 12,
        "frames": 60,
        "detectors": "zf",
    }
    plain, robust = (run_link(**link, receiver=receiver) for receiver in ("plain", "robust"))
    # Nulling one interferer takes one of four dimensions, so at worst a quarter of the signal.
    assert -robust.snr_db < robust.evm_db < -robust.snr_db + 1.25 < plain.evm_db - 3


@pytest.mark.parametrize(
    ("h", "ebn0_db", "named"), [(0.95, 20, True), (0.95, 45, False), (0.95, -2, False), (0.3, 4, False)]
)
def test_a_channel_of_rank_one_is_named_if_it_causes_the_errors(h, ebn0_db, named):
    air = Air(SHORT, ebn0_db=ebn0_db, h=[[1, h], [h, 1]])
    result = run_link(device=air, role="receive", **SHORT, frames=16, detectors="zf")
    assert has(result.findings, "rank-one") == named
    if ebn0_db > 0:  # below that, the estimate's error hides the smaller singular value
        assert result.condition_number == pytest.approx((1 + h) / (1 - h), rel=0.1)

"""Curves from rooms that change, against the curve of the room's true matrices."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfc

from testbed import InputError, load_sweep, run_link, run_sweep
from testbed.link.stations.listener import Listener
from testbed.results.sweep import describe
from testbed.sweep.recorded.normalising import drift_db, exceeds_fading, local_mean
from tests.link.air import Air
from tests.link.test_stations import in_the_background

pytestmark = pytest.mark.usefixtures("own_folder")
LINK = {"modulation": "qpsk", "payload": 256, "snapshot_frames": 8}


def recorded(name, link, frames, rx_gain=None, **room):
    air = Air(link, **{"ebn0_db": 42} | room)
    run_link(device=air, role="receive", **link, frames=frames, rx_gain=rx_gain, detectors="zf", record=name)
    return air


def true_ber(h, ebn0_db, scheme="multiplexing"):
    """Of ZF and QPSK, with the mean |h|^2 of all matrices scaled to 1."""
    h = h[..., :1] if scheme == "single" else h
    h = h / np.sqrt(np.mean(np.abs(h) ** 2))
    if scheme == "multiplexing":
        gains = 1 / np.linalg.inv(h.conj().mT @ h).diagonal(axis1=1, axis2=2).real
    else:
        gains = np.mean(np.sum(np.abs(h) ** 2, axis=1), axis=1)
    return erfc(np.sqrt(10 ** (ebn0_db / 10) * gains)).mean() / 2


def distance_db(point, h, scheme="multiplexing"):
    """How far the point lies to the right of the true curve."""
    ber = point.detectors["zf"].ber
    return point.ebn0_db - brentq(lambda ebn0_db: true_ber(h, ebn0_db, scheme) - ber, -20, 60)


def codes(result):
    return {finding.code for finding in result.findings}


def grid(quick):
    for waveform in ("single-carrier", "ofdm"):
        for scheme in ("multiplexing", "alamouti", "single"):
            for k in (0, 4):
                marks = () if (waveform, scheme, k) == quick else pytest.mark.slow
                yield pytest.param(waveform, scheme, k, marks=marks)


@pytest.mark.parametrize(("waveform", "scheme", "k"), list(grid(("single-carrier", "alamouti", 0))))
def test_still_places_keep_their_fading_with_one_scale_for_all(waveform, scheme, k):
    link, names = LINK | {"waveform": waveform, "scheme": scheme}, [f"place{n}" for n in range(30)]
    airs = [recorded(name, link, 16, 30 + n % 3 * 5, seed=n, k=k) for n, name in enumerate(names)]
    h = np.array([air.matrices[0][0] for air in airs])
    each, all_ = (run_sweep(recording=names, ebn0=3, normalise=how, workers=1) for how in (None, "all"))
    print(f"still, {waveform}, {scheme}, K = {k}: {distance_db(all_.points[0], h, scheme):.2f} dB")
    assert abs(distance_db(all_.points[0], h, scheme)) < 0.3
    assert (codes(each), codes(all_)) == ({"power-control"}, set())
    assert all_.points[0].detectors["zf"].ber_ci_unit == "recording"
    assert (each.settings["normalise"], all_.settings["normalise"]) == ("recording", "all")


@pytest.mark.parametrize(("waveform", "scheme", "k"), list(grid(("single-carrier", "multiplexing", 0))))
def test_a_walk_keeps_its_fading_and_loses_its_path_loss(waveform, scheme, k):
    link = LINK | {"waveform": waveform, "scheme": scheme}
    air = recorded("walk", link, 1200, doppler_hz=60, k=k, level_db=lambda n: -20 * n / 150)
    whole, local = (run_sweep(recording="walk", ebn0=5, normalize=how) for how in ("recording", "local"))
    h = np.concatenate(air.matrices)
    print(f"walk, {waveform}, {scheme}, K = {k}: {distance_db(local.points[0], h, scheme):.2f} dB")
    assert abs(distance_db(local.points[0], h, scheme)) < 0.3
    assert "path-loss" in codes(whole) and not codes(local) & {"path-loss", "few-channels"}
    rate = local.points[0].detectors["zf"]
    assert rate.ber_ci[0] > rate.ber / 2  # the path loss does not lengthen the clusters
    assert "normalised locally" in describe(local)


def test_a_room_without_path_loss_has_no_finding():
    recorded("room", LINK, 800, doppler_hz=60)
    assert not codes(run_sweep(recording="room", ebn0=5)) - {"moving-channel"}


def test_one_convention_holds_on_both_sides_of_the_crosstalk_that_means_cabled():
    h = np.array([[[1, leak], [leak, 1]] for leak in (0.05, 0.2)])
    for n in (0, 1):
        recorded(f"place{n}", LINK, 64, h=h[n], seed=n)
    result = run_sweep(recording=["place0", "place1"], ebn0=1, out="curve")
    assert abs(distance_db(result.points[0], h)) < 0.3
    assert "crosstalk" in codes(result) and [own["cabled"] for own in result.recordings] == [False, False]
    assert load_sweep("curve").to_dict() == result.to_dict()
    assert "direct paths only" in describe(run_sweep(recording="place0", ebn0=1))


def test_the_order_of_recordings_does_not_matter():
    for n in range(3):
        recorded(f"place{n}", LINK, 48, seed=n, doppler_hz=100 * n)
    one, other = (run_sweep(recording=[f"place{n}" for n in order], ebn0=5) for order in ("012", "201"))
    assert (one.points, one.room) == (other.points, other.room)


def test_the_local_mean_follows_a_slope_to_its_ends_and_leaves_the_fading():
    loss = 10 ** -np.linspace(0, 2, 3000)
    fading = np.random.default_rng(0).gamma(4, 1 / 4, 300).repeat(10)
    assert local_mean(loss, 300) == pytest.approx(loss, rel=0.02)
    assert np.std(10 * np.log10(local_mean(loss * fading, 300) / loss)) == pytest.approx(
        2.17 / 30**0.5, rel=0.3
    )


@pytest.mark.parametrize("diversity", [1, 4, 120])
def test_fading_alone_is_seldom_taken_for_path_loss(diversity):
    gains = np.random.default_rng(0).gamma(diversity, size=(1000, 8))
    assert sum(exceeds_fading(own, diversity) for own in gains) <= 1
    assert (
        diversity == 1
        or np.mean([exceeds_fading(own * np.logspace(0, 3, 8), diversity) for own in gains]) > 0.9
    )


def test_the_limit_of_fading_is_that_of_half_the_paths():
    levels_db = 10 * np.log10(np.random.default_rng(0).gamma(2, size=20_000))
    assert [exceeds_fading(10 ** (factor * levels_db / 10), 4) for factor in (1, 1.1)] == [False, True]


@pytest.mark.parametrize("paths", [1, 4])
def test_drifts_of_any_period_are_found_and_fading_is_none(paths):
    rng, time = np.random.default_rng(1), np.arange(200)
    fading = rng.gamma(paths, size=(200, 200))
    assert sum(bool(drift_db(own, 200)) for own in fading) <= 1
    for period in (50, 100, 400):
        loss = 10 ** (-4 * np.abs(time / period % 1 - 0.5))
        assert np.median([drift_db(own * loss, 200) for own in fading]) == pytest.approx(
            20 / 12**0.5, rel=0.1
        )
    walls = [own * np.where(time < 100, 1, 0.03) for own in fading]
    assert paths == 1 or np.mean([bool(drift_db(own / local_mean(own, 200), 200)) for own in walls]) > 0.8


def test_one_scale_for_all_needs_the_gains():
    for n in (0, 1):
        air = recorded(f"place{n}", LINK, 8, seed=n)
        np.save(f"capture{n}.npy", air.capture(12_000)[0])
    captures = run_sweep(**LINK, recording=["capture0.npy", "capture1.npy"], ebn0=5, normalise="all")
    assert "unknown-gain" in codes(captures)
    with pytest.raises(InputError, match="separately"):
        run_sweep(**LINK, recording=["place0", "capture1.npy"], ebn0=5, normalise="all")


def test_from_transmit_to_the_figure_on_virtual_boards(emulate, monkeypatch):
    """The room's clock advances by 0.1 s with each counted snapshot, whatever this machine's speed."""
    room = {"channel": "rayleigh", "doppler": 20, "walk": 15, "ebn0": 40}
    receiver, sender = emulate("pluto", "pluto", ppms=(12, -9), **room)
    air, link, counted = receiver.board.air, LINK | {"snapshot_frames": 16}, []
    channel, listen = air.channel, Listener._listen

    def counting(self, remaining):
        snapshot = listen(self, remaining)
        counted.extend(snapshot.wanted[:1])
        return snapshot

    monkeypatch.setattr(Listener, "_listen", counting)
    monkeypatch.setattr(air, "channel", lambda f, t: channel(f, t - np.min(t) + 0.1 * len(counted)))
    with in_the_background(role="transmit", radio=sender.uri, **link):
        live = run_link(role="receive", radio=receiver.uri, **link, frames=800, detectors="zf", record="walk")
    times_s = np.add.outer(0.1 * np.arange(50), np.linspace(0, 0.007, 16)).ravel()
    h = np.moveaxis(channel(np.zeros(1), times_s)[:2, :, :, 0], 2, 0)
    # With the path loss left in, the far end needs 8 dB more, or missed frames would flatter the BER.
    for normalise, ebn0_db, loss_db in [("recording", 12, 0 * times_s), ("local", 4, 3 * times_s)]:
        result = run_sweep(recording="walk", ebn0=ebn0_db, normalise=normalise, out=normalise)
        distance = distance_db(result.points[0], h * 10 ** (loss_db / 20)[:, None, None])
        print(f"virtual boards, {normalise}: {distance:.2f} dB")
        assert abs(distance) < 0.3 and ("path-loss" in codes(result)) == (normalise == "recording")
    assert live.frames_missed == 0 and Path("local/sweep.png").exists()

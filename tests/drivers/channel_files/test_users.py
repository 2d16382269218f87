"""`normalise` removes the path loss of a file's users, and our own files are never guessed at."""

import numpy as np
import pytest
from scipy import signal

from drivers import InputError
from drivers.files.channels.reading import ChannelFile, read_channels
from drivers.files.channels.stored import save_matrices
from testbed import run_link, run_sweep
from tests.drivers.channel_files.support import DELAYS, FLAT, GUARD, PATHS, WIDE, assert_holds, save
from tests.support import gaussian

#: Amplitudes of users up to 100 dB apart, in no order.
LOSS = 10 ** -np.random.default_rng(1).uniform(2, 7, 500)
USERS = WIDE * LOSS[:40, None, None, None]


def each_at_unit_power(h):
    return h / np.sqrt(np.mean(np.abs(h) ** 2, axis=(1, 2, 3), keepdims=True))


def codes(result):
    return {finding.code for finding in result.findings}


@pytest.mark.parametrize("tones", [26, 48, 52, 56, 106, 234])
def test_wlan_estimates_have_the_transmitters_first(tones, tmp_path):
    h = gaussian(np.random.default_rng(0), tones, 3, 2)
    found = read_channels(ChannelFile(save(tmp_path / "h.mat", {"chanEst": h.mT}), 2, 2))
    assert_holds(found, h[:, :2])


@pytest.mark.parametrize(
    ("name", "array", "axes"),
    [
        ("h", USERS, None),
        ("channel", USERS.transpose(0, 2, 3, 1), None),
        ("h", USERS.transpose(2, 3, 1, 0), "rx,tx,f,n"),
        ("h_freq", USERS.transpose(0, 2, 3, 1).reshape(4, 10, 2, 1, 2, 1, 64), None),
    ],
)
def test_each_user_loses_its_path_loss_and_none_is_left_out(name, array, axes, tmp_path):
    path = save(tmp_path / "h.npz", {name: array.astype(np.complex64)})
    found = read_channels(ChannelFile(path, 2, 2, axes=axes, normalise="recording"))
    expected = each_at_unit_power(WIDE)
    assert_holds(found, expected.swapaxes(0, 1) if axes else expected)
    assert "40 users" in found.normalising


def test_guard_tones_and_blocked_users_do_not_enter_a_users_power(tmp_path):
    h = np.where(GUARD[:, None, None], 30, USERS)
    h[3], h[5] = 0, np.nan
    np.save(path := tmp_path / "h.npy", h)
    found = read_channels(ChannelFile(path, 2, 2, axes="n,f,rx,tx", normalise="recording"))
    assert_holds(found, each_at_unit_power(np.delete(WIDE, [3, 5], axis=0)[:, ~GUARD]))


def test_the_fading_of_summed_paths_stays(tmp_path):
    gains = PATHS[:, :2]
    path = save(tmp_path / "h.npz", {"channel": gains * LOSS[:300, None, None, None], "delay": DELAYS})
    found = read_channels(ChannelFile(path, 2, 2, normalise="recording"))
    assert_holds(found, each_at_unit_power(gains).sum(axis=-1))
    assert_holds(found, found.paths.gains.sum(axis=-1))


@pytest.mark.parametrize("oversampling", [1, 20])
def test_local_keeps_rayleigh_fading_along_a_track(oversampling, tmp_path):
    h = signal.resample(gaussian(np.random.default_rng(0), 1500, 2, 2), 1500 * oversampling)
    np.save(path := tmp_path / "h.npy", h * np.logspace(0, -3, len(h))[:, None, None])
    found = read_channels(ChannelFile(path, 2, 2, normalise="local"))
    assert np.std(20 * np.log10(np.abs(found.h / h))) < 0.6
    assert np.var(np.mean(np.abs(found.h) ** 2, axis=(1, 2))) == pytest.approx(1 / 4, rel=0.15)


@pytest.mark.parametrize(
    ("run", "length"),
    [(run_sweep, {"vectors": 2000}), (run_sweep, {"radio": "sim", "frames": 4}), (run_link, {"frames": 4})],
)
def test_the_advice_of_the_warning_works_on_every_route(run, length):
    users = WIDE * np.logspace(0, -2, 40)[:, None, None, None]
    settings = {"ebn0": 8, "detectors": "zf", "channel_axes": "n,f,rx,tx", **length}
    plain, mended = (run(channel=users, normalise=how, **settings) for how in ("all", "recording"))
    (warning,) = [finding for finding in plain.findings if finding.code == "path-loss"]
    assert "`normalise='recording'`" in warning.message
    assert not codes(mended) & {"path-loss", "power-control", "ignored-setting"}
    assert "40 users" in mended.channel_file["message"]
    expected = run(channel=each_at_unit_power(WIDE), **settings)
    if run is run_sweep:
        mended, expected = mended.points[0], expected.points[0]
    assert mended.detectors["zf"].ber == expected.detectors["zf"].ber


def test_normalising_says_where_it_misleads_and_guards_its_sweep(tmp_path):
    settings = {"ebn0": 8, "detectors": "zf", "vectors": 100}
    flat = settings | {"channel": FLAT * LOSS[:, None, None] ** 0.5}
    assert codes(run_sweep(**flat, normalise="recording", out=tmp_path)) == {"power-control"}
    assert "path-loss" in codes(run_sweep(**flat, normalise="local"))
    assert codes(run_sweep(**settings, normalise="local")) == {"ignored-setting"}
    with pytest.raises(InputError, match="normalise"):
        run_sweep(**flat, out=tmp_path)


@pytest.mark.parametrize("count", [1, 2, 5, 64])
def test_our_own_file_keeps_every_matrix(count, tmp_path):
    h = (WIDE[0] * np.where(np.arange(64) < 50, 1, 0.01)[:, None, None])[:count]
    save_matrices(path := tmp_path / "channels.npy", h)
    np.testing.assert_allclose(np.load(path), h, rtol=1e-6)
    np.testing.assert_array_equal(np.load(path, mmap_mode="r"), np.load(path))
    assert_holds(read_channels(ChannelFile(path, 2, 2)), h)

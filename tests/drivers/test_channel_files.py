"""Channel files as other tools save them. Each must give the matrices that went in."""

import h5py
import numpy as np
import pytest
from scipy import io

from drivers import InputError
from drivers.channel_files.reading import ChannelFile, read_channels
from testbed import run_link, run_sweep
from tests.support import cli, gaussian, shared

RNG = np.random.default_rng(0)
FLAT = gaussian(RNG, 500, 2, 2)
TONES = np.arange(-32, 32)
#: (links, subcarriers, rx, tx) of six equally strong echoes.
WIDE = np.einsum(
    "ldrt,kd->lkrt", gaussian(RNG, 40, 6, 2, 2), np.exp(-2j * np.pi * np.outer(TONES, np.arange(6)) / 64)
)
GUARD = (np.abs(TONES) > 28) | (TONES == 0)


def save_v73(path, **arrays):
    """As MATLAB does: HDF5 after a header of text, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, h in arrays.items():
            file[name] = np.rec.fromarrays([h.T.real, h.T.imag], names="real,imag")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, h):
    with h5py.File(path, "w") as file:
        file["run/H"], file["run/snr"] = h, np.arange(100.0)
        file["elsewhere"] = h5py.ExternalLink("missing.h5", "/H")


def assert_holds(found, expected):
    expected = expected.reshape(-1, 2, 2)
    np.testing.assert_allclose(found.h, expected / np.sqrt(np.mean(np.abs(expected) ** 2)), atol=1e-4)


LAYOUTS = {
    "numpy.npy": (lambda p: np.save(p, FLAT), FLAT),
    "matlab.npy": (lambda p: np.save(p, np.asfortranarray(FLAT.transpose(1, 2, 0))), FLAT),
    "deepmimo.npy": (lambda p: np.save(p, WIDE.transpose(0, 2, 3, 1)), WIDE),
    "sionna.npy": (lambda p: np.save(p, WIDE.transpose(0, 2, 3, 1)[:, None, :, None, :, None]), WIDE),
    "csiread.npy": (lambda p: np.save(p, np.pad(WIDE, [(0, 0), (0, 0), (0, 1), (0, 1)])), WIDE),
    "with-settings.npz": (lambda p: np.savez_compressed(p, snr=np.arange(9), H=FLAT), FLAT),
    "parts.npz": (lambda p: np.savez(p, H_real=FLAT.real, H_imag=FLAT.imag), FLAT),
    "v5.mat": (lambda p: io.savemat(p, {"H": FLAT.transpose(1, 2, 0), "fc": 2.4e9, "note": "lab"}), FLAT),
    "five.mat": (lambda p: io.savemat(p, {"H": FLAT[:5].transpose(1, 2, 0)}), FLAT[:5]),
    "struct.mat": (lambda p: io.savemat(p, {"run": {"H": FLAT.transpose(1, 2, 0), "n": 500}}), FLAT),
    "v73.mat": (lambda p: save_v73(p, H=FLAT.transpose(1, 2, 0)), FLAT),
    "grouped.h5": (lambda p: save_hdf5(p, FLAT), FLAT),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, tmp_path):
    save, expected = LAYOUTS[name]
    save(tmp_path / name)
    found = read_channels(ChannelFile(tmp_path / name, 2, 2))
    assert_holds(found, expected)
    assert not found.left_out and "rx" in found.reading


@pytest.mark.parametrize(
    ("array", "axes"),
    [
        (FLAT.transpose(2, 1, 0), "tx,rx,n"),
        (FLAT.view(float).reshape(500, 2, 2, 2), "(batch, Nr, Nt, iq)"),
        (FLAT.reshape(5, 1, 100, 2, 2), "... rx tx"),
    ],
)
def test_named_axes(array, axes, tmp_path):
    np.save(tmp_path / "h.npy", array)
    np.save(tmp_path / "plain.npy", FLAT)
    named, plain = (
        run_sweep(ebn0=10, vectors=5000, detectors="zf", **settings).points[0].detectors
        for settings in (
            {"channel": tmp_path / "h.npy", "channel_axes": axes},
            {"channel": tmp_path / "plain.npy"},
        )
    )
    assert named == plain


@pytest.mark.parametrize("junk", [0, 30, 1, np.nan, "noise", "weak noise"])
@pytest.mark.parametrize("order", ["natural", "fft"])
def test_guard_tones_are_left_out(junk, order, tmp_path):
    if isinstance(junk, str):
        junk = gaussian(np.random.default_rng(1), *WIDE.shape) * (0.03 if "weak" in junk else 2)
    h, guard = np.where(GUARD[:, None, None], junk, WIDE), GUARD
    if order == "fft":
        h, guard = np.fft.ifftshift(h, axes=1), np.fft.ifftshift(guard)
    np.save(tmp_path / "h.npy", h)
    assert_holds(read_channels(ChannelFile(tmp_path / "h.npy", 2, 2)), h[:, ~guard])


def test_deep_fades_stay(tmp_path):
    notch = 1 - 0.99 * np.exp(-2j * np.pi * TONES / 32)
    np.save(tmp_path / "h.npy", notch[:, None, None] * FLAT[:30, None])
    assert not read_channels(ChannelFile(tmp_path / "h.npy", 2, 2)).left_out


def test_blocked_users_and_missing_streams_are_reported_and_can_be_kept(tmp_path):
    h = FLAT.copy()
    h[:50], h[50:100, :, 1] = 0, 0
    np.save(tmp_path / "h.npy", h)
    sweep = {"channel": tmp_path / "h.npy", "ebn0": 30, "vectors": 20_000, "detectors": "mmse"}
    clean, kept = run_sweep(**sweep), run_sweep(**sweep, keep_all=True)
    assert (clean.findings[0].code, clean.findings[0]["matrices"]) == ("left-out", 100)
    assert clean.points[0].detectors["mmse"].ber < 2e-3 and not kept.findings
    assert kept.points[0].detectors["mmse"].ber == pytest.approx(0.1 * 0.5 + 0.1 * 0.25, rel=0.1)
    assert run_link(channel=tmp_path / "h.npy", frames=8).findings[0].code == "left-out"


def test_path_loss_in_a_file_is_pointed_out(tmp_path):
    np.save(tmp_path / "h.npy", FLAT * np.logspace(-3, -6, 500)[:, None, None])
    assert run_sweep(channel=tmp_path / "h.npy", ebn0=10, vectors=100).findings[0].code == "path-loss"


@pytest.mark.parametrize(
    ("name", "tones"),
    [
        ("ubilocate_80mhz_raw_4x4", 234),
        ("ubilocate_80mhz_b_4x4", 234),
        ("atheros_3x2", 56),
        ("intel5300_home_3x2", 30),
    ],
)
def test_measured_files_keep_the_data_tones_of_their_standard(name, tones):
    path = shared(f"channels/{name}.npy")
    assert len(read_channels(ChannelFile(path, 2, 2)).h) == len(np.load(path)) * tones


def test_frequency_responses_lose_their_guard_tones(tmp_path):
    np.save(tmp_path / "h.npy", np.where(GUARD[:, None, None], 0, WIDE).transpose(0, 2, 3, 1))
    (tmp_path / "f.json").write_text(str(TONES.tolist()))
    found = read_channels(ChannelFile(tmp_path / "h.npy", 2, 2, subcarriers=tmp_path / "f.json"))
    assert found.h.shape == (40, 56, 2, 2) and (found.frequencies_hz == TONES[~GUARD] * 312.5e3).all()


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((50, 1, 2)), "1 RX and 2 TX"),
        (np.full((2, 2), np.nan), "NaN"),
        (np.ones(4), r"shape \(4,\)"),
        (np.array([{"a": 1}]), "never loaded"),
        (np.ones((100, 3, 30), complex), r"\(100, 3, 30\).*channel_axes"),
        (np.ones((100, 2, 2, 2)), "iq for real and imaginary"),
        (np.ones((2, 2, 5), complex), "channel_axes='rx,tx,n'"),
        (np.ones((100, 64), complex), "does not tell its antennas"),
        (np.ones((0, 2, 2)), r"shape \(0, 2, 2\)"),
    ],
)
def test_files_that_are_refused(tmp_path, array, message):
    np.save(tmp_path / "h.npy", array)
    with pytest.raises(InputError, match=message):
        read_channels(ChannelFile(tmp_path / "h.npy", 2, 2))


@pytest.mark.parametrize("name", ["numpy.npy", "with-settings.npz", "v5.mat", "v73.mat"])
def test_a_truncated_file_is_bad_input(name, tmp_path):
    LAYOUTS[name][0](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged"):
        read_channels(ChannelFile(path, 2, 2))


def test_the_command_asks_for_the_variable_and_says_how_it_read_the_file(tmp_path):
    io.savemat(tmp_path / "h.mat", {"H": FLAT.transpose(1, 2, 0), "Hest": FLAT.transpose(1, 2, 0)})
    line = ["sweep", "--ebn0", 9, "--vectors", 100, "--channel", "h.mat"]
    assert "--variable to one of: H (2, 2, 500), Hest" in cli(*line, status=2, cwd=tmp_path)[1]
    assert "read as rx,tx,n" in cli(*line, "--variable", "H", cwd=tmp_path)[1]


RAILS = np.stack([FLAT.real, FLAT.imag])


@pytest.mark.parametrize(
    ("array", "axes"),
    [
        (RAILS, "iq,n,rx,tx"),
        (np.moveaxis(RAILS, 0, -1), "n,rx,tx,iq"),
        (np.moveaxis(RAILS, 0, -1).reshape(10, 50, 2, 2, 2).transpose(0, 2, 3, 1, 4), "n,rx,tx,n,iq"),
        (np.moveaxis(np.tile(RAILS, (2, 2)), 0, 1), "n,iq,rx,tx"),
        (np.tile(FLAT[..., None], (8, 8)), "n,rx,tx,n"),
        (np.tile(FLAT[..., None], 2), "n,rx,tx,n"),
    ],
)
def test_other_readings_are_refused_with_the_axes_that_work(array, axes, tmp_path):
    np.save(path := tmp_path / "h.npy", array)
    with pytest.raises(InputError, match=f"channel_axes='{axes}'"):
        read_channels(ChannelFile(path, 2, 2))
    found = read_channels(ChannelFile(path, 2, 2, axes=axes))
    assert_holds(found, FLAT.repeat(len(found.h) // len(FLAT), axis=0))


def test_a_few_subcarriers_before_the_antennas_are_read_as_saved(tmp_path):
    np.save(tmp_path / "h.npy", h := np.stack([FLAT, FLAT], axis=1))
    assert_holds(read_channels(ChannelFile(tmp_path / "h.npy", 2, 2)), h)


def test_parts_under_any_names_are_joined_and_one_alone_is_pointed_out(tmp_path):
    io.savemat(path := tmp_path / "h.mat", {"Hr": FLAT.real, "Hi": FLAT.imag})
    with pytest.raises(InputError, match="name both"):
        read_channels(ChannelFile(path, 2, 2))
    assert_holds(read_channels(ChannelFile(path, 2, 2, variable="Hr,Hi")), FLAT)
    assert run_sweep(channel=path, variable="Hr", ebn0=10, vectors=100).findings[0].code == "layout"


@pytest.mark.parametrize(
    ("place", "factor"), [(np.s_[:100, :, 1], 1e-4), (np.s_[:25], 1e-5), (np.s_[:1, 0, 0], 1e3)]
)
def test_near_zeros_and_stray_values_are_left_out(place, factor, tmp_path):
    h = FLAT.copy()
    h[place] *= factor
    np.save(tmp_path / "h.npy", h)
    assert_holds(read_channels(ChannelFile(tmp_path / "h.npy", 2, 2)), FLAT[len(h[place]) :])


@pytest.mark.parametrize("junk", [0, 30, "weak noise"])
def test_guard_tones_may_be_most_of_the_band(junk, tmp_path):
    junk = 0.03 * gaussian(np.random.default_rng(1), *WIDE.shape) if junk == "weak noise" else junk
    guard = np.abs(TONES) > 14
    np.save(tmp_path / "h.npy", np.where(guard[:, None, None], junk, WIDE))
    assert_holds(read_channels(ChannelFile(tmp_path / "h.npy", 2, 2)), WIDE[:, ~guard])

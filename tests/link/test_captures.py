"""Captures as other tools save them, and as they go wrong."""

import json

import h5py
import numpy as np
import pytest
from scipy import io, signal
from scipy.io import wavfile

from testbed import InputError, replay
from testbed.modem.frame import FrameFormat
from testbed.modem.modem import Modem
from testbed.scoring.counting import frames_to_send
from tests.support import cli, cli_json, gaussian

N = 9 * 3200


def heard(loop_frames=64, n=3 * N):
    loop = frames_to_send(Modem(FrameFormat()), range(loop_frames))
    y = (np.array([[1, 0.4j], [0.3 - 0.2j, 0.9]]) @ loop).take(np.arange(n) - 1234, axis=1, mode="wrap")
    return (y * np.exp(0.03j * np.arange(n)) + 0.01 * gaussian(np.random.default_rng(0), 2, n)).astype(
        np.complex64
    )


LONG = heard()
Y = LONG[:, :N]


def rails(y):
    return np.ascontiguousarray(y.T).view(np.float32)


def outcome(*paths, **settings):
    result = replay(list(paths), detectors="mmse", **settings)
    return result.frames_detected, result.detectors["mmse"].bit_errors, [f.code for f in result.findings]


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["iq"] = Y


def text(rows, heading="", encoding="utf-8"):
    return lambda path: path.write_bytes((heading + "\r\n".join(rows) + "\r\n\r\n").encode(encoding))


COUNTS = (1500 * rails(Y)).round().astype(int)
FORMATS = {
    "columns.mat": lambda p: io.savemat(p, {"rx": Y.T, "fs": 4e6}),
    "oscilloscope.mat": lambda p: io.savemat(
        p, {f"cf_ad9361_lpc_voltage{k}": COUNTS[:, k] for k in range(4)}
    ),
    "antennas.npz": lambda p: np.savez(p, rx2=Y[1], rx1=Y[0], gain=40),
    "counts.npz": lambda p: np.savez_compressed(p, rx=(2000 * Y).astype(complex)),
    "iq.h5": save_hdf5,
    "four.wav": lambda p: wavfile.write(p, 4_000_000, (16 * COUNTS).astype(np.int16)),
    "oscilloscope.csv": text(f"{a}, {b}, {c}, {d}, " for a, b, c, d in COUNTS),
    "excel.csv": text(
        (f"{n};{a:.4f};{b:.4f};{c:.4f};{d:.4f}".replace(".", ",") for n, (a, b, c, d) in enumerate(rails(Y))),
        "Messung 1\r\nn;I1;Q1;I2;Q2\r\n",
        "utf-16",
    ),
    "numpy.csv": lambda p: np.savetxt(p, Y.T, delimiter=","),
    "matlab.txt": text(f"{a.real:.4f}{a.imag:+.4f}i\t{b.real:.4f}{b.imag:+.4f}i" for a, b in Y.T),
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats(name, tmp_path):
    FORMATS[name](tmp_path / name)
    assert outcome(tmp_path / name) == (8, 0, [])


@pytest.mark.parametrize("name", ["python.npy", "matlab.mat"])
def test_each_buffer_of_a_stack_is_a_snapshot(name, tmp_path):
    buffers = np.stack([LONG[:, start:][:, :16384] for start in (0, 23_017, 47_555)])
    np.save(tmp_path / "python.npy", buffers)
    io.savemat(tmp_path / "matlab.mat", {"rx": buffers.T})
    whole = sum(s <= f <= s + 16384 - 3200 for s in (0, 23_017, 47_555) for f in range(1234, 3 * N, 3200))
    assert outcome(tmp_path / name) == (whole, 0, [])


def test_joined_buffers_lose_their_torn_frames(tmp_path):
    np.save(tmp_path / "c.npy", np.delete(LONG, np.s_[9000:9364], axis=1)[:, :N])
    assert outcome(tmp_path / "c.npy") == (7, 0, ["lost-samples", "missed-frames"])


@pytest.mark.parametrize("lag", [7, 775, 20_000])
def test_antenna_files_that_start_apart(lag, tmp_path):
    LONG[0, : 2 * N].tofile(tmp_path / "a.cf32")
    LONG[1, lag:][: 2 * N].tofile(tmp_path / "b.cf32")
    result = replay([tmp_path / "a.cf32", tmp_path / "b.cf32"], detectors="mmse")
    assert result.frames_detected >= 10 and not result.detectors["mmse"].bit_errors
    assert [(finding.code, finding["samples"]) for finding in result.findings] == [("aligned", lag)]


@pytest.mark.parametrize("lag", [5, 8, 16])
def test_antennas_that_start_apart_within_a_file(lag, tmp_path):
    np.save(tmp_path / "c.npy", np.stack([LONG[0, :N], LONG[1, lag:][:N]]))
    assert outcome(tmp_path / "c.npy") == (8, 0, ["aligned"])


@pytest.mark.parametrize("name", ["antennas-first.npy", "python.mat", "one-by-one.npz"])
def test_a_few_buffers_are_not_taken_for_antennas(name, tmp_path):
    buffers = np.stack([LONG[:, start:][:, :16384] for start in (0, 23_017, 47_555)])
    np.save(tmp_path / "usual.npy", buffers)
    np.save(tmp_path / "antennas-first.npy", buffers.swapaxes(0, 1))
    io.savemat(tmp_path / "python.mat", {"rx": buffers})
    np.savez(tmp_path / "one-by-one.npz", *buffers)
    assert outcome(tmp_path / name) == (outcome(tmp_path / "usual.npy")[0], 0, ["layout"])


def test_a_stretch_of_garbage_costs_only_its_frames(tmp_path):
    np.save(
        tmp_path / "c.npy", np.where(np.arange(N) < 3000, 1e9 * gaussian(np.random.default_rng(1), 2, N), Y)
    )
    assert outcome(tmp_path / "c.npy") == (7, 0, ["bad-samples"])


def test_antenna_files_from_two_radios(tmp_path):
    Y[0].tofile(tmp_path / "a.cf32")
    (Y[1] * np.exp(0.02j * np.arange(N))).astype(np.complex64).tofile(tmp_path / "b.cf32")
    assert outcome(tmp_path / "a.cf32", tmp_path / "b.cf32") == (8, 0, [])


@pytest.mark.parametrize(
    ("samples", "code"),
    [
        (Y.imag + 1j * Y.real, "iq-swapped"),
        (np.stack([Y[0], Y[1].conj()]), "iq-swapped"),
        (np.where(np.arange(N) == 100, 3e38, Y), "bad-samples"),
    ],
)
def test_faults_that_are_undone(samples, code, tmp_path):
    np.save(tmp_path / "c.npy", samples)
    assert outcome(tmp_path / "c.npy") == (8, 0, [code])


def test_planar_files_and_shorter_loops(tmp_path):
    Y.tofile(tmp_path / "c.cf32")
    assert outcome(tmp_path / "c.cf32") == (8, 0, ["layout"])
    np.save(tmp_path / "c.npy", heard(loop_frames=3, n=N))
    assert outcome(tmp_path / "c.npy") == (8, 0, [])


@pytest.mark.parametrize("name", ["c.ci16", "c.npy"])
@pytest.mark.parametrize(("gain", "clips"), [(1500, False), (4500, True)])
def test_twelve_bit_clipping(name, gain, clips, tmp_path):
    counts = (gain * rails(Y)).round().clip(-2048, 2047)
    counts.astype("<i2").tofile(tmp_path / "c.ci16")
    np.save(tmp_path / "c.npy", counts.view(np.complex64).T)
    result = replay(tmp_path / name, detectors="mmse")
    assert [finding.code for finding in result.findings] == ["clipping"] * clips
    assert result.clipping == pytest.approx(np.mean(np.abs(counts) >= 2047), rel=0.05)


def test_why_there_is_no_frame(tmp_path):
    np.save(tmp_path / "short.npy", Y[:, :1024])
    assert "shorter than one frame" in replay(tmp_path / "short.npy").error
    np.save(tmp_path / "across.npy", Y[:, :3500])
    assert "no whole frame" in replay(tmp_path / "across.npy").error
    np.save(tmp_path / "fast.npy", signal.resample_poly(Y, 5, 2, axis=1))
    assert "captured at 10 MS/s, but its frames were sent at 4 MS/s" in replay(tmp_path / "fast.npy").error
    rails(signal.resample_poly(Y, 2, 1, axis=1).astype(np.complex64)).tofile(tmp_path / "c.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:sample_rate": 8e6, "core:num_channels": 2}
    (tmp_path / "c.sigmf-meta").write_text(json.dumps({"global": fields}))
    assert "captured at 8 MS/s, but its frames were sent at 4 MS/s" in replay(tmp_path / "c").error


def test_files_that_are_refused(tmp_path):
    for k, rate in enumerate((4_000_000, 2_000_000)):
        wavfile.write(tmp_path / f"{k}.wav", rate, rails(Y[k : k + 1]))
    np.savez(tmp_path / "both.npz", tx=Y, rx=Y)
    (tmp_path / "cut.csv").write_text("1,2,3,4\n" * 9 + "1,2,x,4\n1,2,3,4\n")
    (tmp_path / "empty.wav").touch()
    Y[0].tofile(tmp_path / "a.cf32")
    signal.resample_poly(Y[1], 7, 4).astype(np.complex64).tofile(tmp_path / "b.cf32")
    for names, message in [
        (["a.cf32", "b.cf32"], "b.cf32 was captured at 7 MS/s"),
        (["0.wav", "1.wav"], "4 MS/s, but .* 2 MS/s"),
        (["both.npz"], "`variable`"),
        (["cut.csv"], "line 10"),
        (["empty.wav"], "not a WAV file"),
    ]:
        with pytest.raises(InputError, match=message):
            replay([tmp_path / name for name in names])
    assert outcome(tmp_path / "both.npz", variable="rx") == (8, 0, [])


def test_export_says_how_to_scale_for_pyadi(tmp_path):
    assert "Multiply by 32767" in cli("export", "--out", tmp_path / "tx.npy")[1]
    assert cli_json("export", "--out", tmp_path / "tx.ci16")["pyadi_scale"] == 1

import json
import logging
import resource
import shutil
import subprocess
import sys
import tarfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sigmf
from scipy.signal import resample

from drivers import InputError
from testbed import Experiment, replay, run_calibration, run_link, run_sweep
from testbed.link.recording import export_waveform
from tests.support import cli, cli_json, command, eventually, finish, gaussian, shared, slow_except


def counts(result):
    return result.frames_detected, result.frames_missed, result.ebn0_db, result.cfo_hz, result.detectors


def validate(*files):
    subprocess.run([Path(sys.executable).parent / "sigmf_validate", *files], check=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"ebn0": 0},
        {"waveform": "ofdm", "fading": "rayleigh", "seed": 9},
        {"radio": ["sim", "sim"], "ebn0": 3},
    ],
    ids=str,
)
def test_replay_gives_the_live_counts(settings, tmp_path):
    live = run_link(record=tmp_path / "take.1", frames=70, **settings)
    assert counts(replay(tmp_path / "take.1")) == counts(live)
    other = replay(tmp_path / "take.1", detectors="zf,mld")
    assert other.detectors["mld"] == live.detectors["mld"] and other.detectors["zf"].bit_errors
    validate(*tmp_path.glob("*.sigmf-meta"))
    opened = sigmf.fromfile(next(tmp_path.glob("*.sigmf-collection"), tmp_path / "take.1.sigmf-meta"))
    first = opened.get_SigMFFile(stream_index=0) if "radio" in settings else opened
    assert first.read_samples_in_capture(1).shape[1] == 2
    with pytest.raises(InputError, match="`overwrite=True`"):
        run_link(record=tmp_path / "take.1", frames=4)


CODED = {"code": "ldpc-648-3/4", "fading": "rayleigh", "ebn0": 5, "frames": 4, "iterations": 4}


def ignored(result):
    return [finding["setting"] for finding in result.findings if finding.code == "ignored-setting"]


def test_a_replay_reports_only_the_receivers_settings_that_it_ignores(tmp_path):
    live = run_link(**CODED, detectors="zf", fft_size=128, record=tmp_path / "take")
    assert ignored(live) == ["fft_size", "iterations"]
    assert replay(tmp_path / "take").findings == live.findings
    iterated = replay(tmp_path / "take", detectors="mld", iterations=4)
    assert (ignored(iterated), iterated.settings["iterations"]) == (["fft_size"], 4)
    assert iterated.detectors == run_link(**CODED, detectors="mld").detectors
    assert ignored(replay(tmp_path / "take", detectors="mld")) == ["fft_size"]
    assert ignored(replay(tmp_path / "take", detectors="mmse", iterations=4)) == ["fft_size", "iterations"]


def test_a_replay_stores_only_the_settings_that_it_used(tmp_path):
    run_link(**CODED, detectors="mld", scale="channel", record=tmp_path / "take")
    once = replay(tmp_path / "take", detectors="zf")
    assert (once.settings["iterations"], ignored(once)) == (1, []) and "scale" not in once.settings
    assert replay(tmp_path / "take", detectors="type2").settings["iterations"] == 4


def test_a_calibrated_run_on_a_board_replays_without_the_calibration_file(emulate, tmp_path):
    link = Experiment(
        radio=emulate("pluto", impairments="poor")[0].uri, modulation="64qam", ebn0=12, frames=200
    )
    run_calibration(link, out=tmp_path / "c.json")
    live = run_link(link, calibration=tmp_path / "c.json", record=tmp_path / "r")
    assert counts(replay(tmp_path / "r.sigmf-data", calibration=tmp_path / "c.json")) == counts(live)
    (tmp_path / "c.json").unlink()
    assert counts(replay(tmp_path / "r.sigmf-meta")) == counts(live)


def test_after_sigkill(tmp_path):
    process = command("run", "--seconds", "inf", "--record", tmp_path / "r", "--detectors", "zf")
    eventually(lambda: (data := tmp_path / "r.sigmf-data").exists() and data.stat().st_size > 2e6, 120)
    process.kill()
    process.communicate()
    validate(tmp_path / "r.sigmf-meta")
    result = replay(tmp_path / "r")
    assert (
        result.frames_detected > 40
        and result.detectors == run_link(frames=result.frames_detected, detectors="zf").detectors
    )


@pytest.mark.parametrize("boards", [1, 2])
def test_after_a_full_disk(boards, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3_000_001, 3_000_001))

    flags = ["--radio", "sim"] * boards + ["--record", tmp_path / "r", "--json"]
    out, err = finish(command("run", *flags, preexec_fn=limit), 1)
    assert "Cannot write" in err and json.loads(out)["frames_detected"] > 50
    assert cli_json("replay", tmp_path / "r")["detectors"] == json.loads(out)["detectors"]
    validate(*tmp_path.glob("*.sigmf-meta"))


def test_truncated_reformatted_and_untrusted_recordings(tmp_path, caplog):
    live, meta, data = (
        run_link(record=tmp_path / "r", frames=40),
        tmp_path / "r.sigmf-meta",
        tmp_path / "r.sigmf-data",
    )
    text, stored = meta.read_text(), json.loads(meta.read_text())
    stored["global"]["mimo_testbed:experiment"]["detectors"] = ["this:s", "mld"]
    meta.write_text(json.dumps(stored, indent=4, sort_keys=True), encoding="utf-8-sig")
    assert replay(meta).detectors == {"mld": live.detectors["mld"]} and "this" not in sys.modules
    with caplog.at_level(logging.WARNING):
        meta.write_text(text[:-30])
        assert replay(meta).frames_detected == 36
        data.write_bytes(data.read_bytes()[: data.stat().st_size // 2 + 3])
        assert replay(meta).frames_detected == 20
    assert caplog.text.count("is truncated") == 2


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(frames):
        tracemalloc.start()
        run_link(record=tmp_path / str(frames), frames=frames, detectors="zf")
        replay(tmp_path / str(frames))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(4)
    assert peak(800) < 1.5 * peak(80)


LINK = Experiment(modulation="qpsk", snapshot_frames=5, payload=256, detectors="mld", seed=4)


@pytest.fixture(scope="module")
def heard(tmp_path_factory):
    """Four loops of the exported waveform, through a channel and clocks that share no code with ours."""
    (file,) = export_waveform(LINK, tmp_path_factory.mktemp("tx") / "tx.npy", per_antenna=False)
    sent = np.pad(np.tile(np.load(file), 4), ((0, 0), (777, 900)))
    sent = resample(sent, sent.shape[1] - 1, axis=1)
    received = np.array([[1, 0.4j], [-0.3, 0.9]]) @ sent * np.exp(0.13j * np.arange(sent.shape[1]))
    return 0.5 * received + 0.01 * gaussian(np.random.default_rng(0), *sent.shape)


def write_pair(stem, samples, datatype):
    kind = np.dtype(
        (">" if datatype.endswith("be") else "<") + datatype[1] + str(int(datatype[2:].split("_")[0]) // 8)
    )
    rails = np.ascontiguousarray(samples.T).view(float)
    if kind.kind != "f":
        rails = (rails + (kind.kind == "u")) * 2.0 ** (8 * kind.itemsize - 1)
    rails.astype(kind).tofile(f"{stem}.sigmf-data")
    fields = {"core:datatype": datatype, "core:num_channels": len(samples), "core:sample_rate": 4e6}
    described = sigmf.SigMFFile(data_file=f"{stem}.sigmf-data", global_info=fields)
    described.add_capture(0)
    described.tofile(f"{stem}.sigmf-meta")
    return described


def assert_clean(result, frames=20):
    assert (result.frames_detected, result.frames_missed, result.detectors["mld"].bit_errors) == (
        frames,
        0,
        0,
    )


@pytest.mark.parametrize("datatype", ["cf32_le", "cf64_be", "ci32_le", "ci16_be", "cu16_le", "ci8", "cu8"])
def test_other_tools_sigmf(heard, datatype, tmp_path):
    write_pair(tmp_path / "c", heard, datatype)
    assert_clean(replay(tmp_path / "c.sigmf-meta", LINK))


def test_archives_collections_npy_and_raw_files(heard, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pair("both", heard, "ci16_le").archive("a.sigmf")
    with tarfile.open("z.sigmf.gz", "w:gz") as archive:
        for name in ("both.sigmf-meta", "both.sigmf-data"):
            archive.add(name)
    for n in range(2):
        write_pair(f"rx{n}", heard[n : n + 1], "cf32_le")
        heard[n].astype("F").tofile(f"rx{n}.cf32")
    sigmf.SigMFCollection(["rx0.sigmf-meta", "rx1.sigmf-meta"]).tofile("c.sigmf-collection")
    np.save("rows.npy", 2048 * heard)
    np.save("columns.npy", np.ascontiguousarray(heard.T).astype(">c8"))
    np.save("fortran.npy", np.asfortranarray(heard))
    shutil.copy("both.sigmf-data", "raw.ci16")
    for name in [
        "a.sigmf",
        "z.sigmf.gz",
        "c.sigmf-collection",
        "rows.npy",
        "columns.npy",
        "fortran.npy",
        "raw.ci16",
        ["rx0.cf32", "rx1.cf32"],
    ]:
        result = replay(name, LINK)
        assert_clean(result)
        assert not result.warnings


@pytest.mark.parametrize("name", ["c.ci16", "c.npy", "c.sigmf-data"])
def test_a_truncated_capture_gives_what_it_holds(heard, name, tmp_path, caplog):
    write_pair(tmp_path / "c", heard, "ci16_le")
    shutil.copy(tmp_path / "c.sigmf-data", tmp_path / "c.ci16")
    np.save(tmp_path / "c.npy", heard.T.copy())
    (file := tmp_path / name).write_bytes(file.read_bytes()[: file.stat().st_size // 2 + 1])
    assert_clean(replay(file, LINK), 10)
    assert "is truncated" in caplog.text


def test_a_lost_frame_counts_as_missed(heard, tmp_path):
    spoiled = heard.copy()
    spoiled[:, 777 + 7 * (length := (heard.shape[1] - 1676) // 20) :][:, :length] = np.nan
    np.save(tmp_path / "c.npy", spoiled)
    result = replay(tmp_path / "c.npy", LINK)
    assert (result.frames_detected, result.frames_missed) == (19, 1) and "NaN" in result.warnings[0]
    result = replay(tmp_path / "c.npy", LINK, frames=8)
    assert (result.frames_detected, result.frames_missed) == (7, 1)


@pytest.mark.parametrize(
    "flags",
    slow_except(
        [["w"], ["w.cf32"], ["w.ci16", "--per-antenna"], ["w.npy", "--per-antenna"]],
        ["w.ci16", "--per-antenna"],
    ),
    ids=str,
)
def test_export_and_replay_from_the_command_line(flags, tmp_path):
    (tmp_path / "e.toml").write_text('modulation = "16qam"\nwaveform = "ofdm"')
    files = [
        name
        for name in cli("export", "e.toml", "--out", *flags, cwd=tmp_path)[0].split()
        if "data" not in name
    ]
    result = cli_json("replay", *files, "e.toml", cwd=tmp_path)
    assert (result["frames_detected"], result["frames_missed"], result["detectors"]["mld"]["bit_errors"]) == (
        64,
        0,
        0,
    )


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("test1.sigmf-meta", "real-valued"),
        ("sample.sigmf-meta", "real-valued"),
        ("iqengine_0x0.sigmf-meta", "one channel.*no sample rate"),
        ("one_ch_cu8.sigmf-meta", "one channel"),
        ("ch0.sigmf-data", "one channel"),
    ],
)
def test_public_files_that_cannot_serve(name, reason):
    with pytest.raises(InputError, match=reason):
        replay(shared(f"sigmf/{name}"))


@pytest.mark.parametrize(
    "name", ["two_ch_ci16.sigmf-meta", "two_ch_ci16_archive.sigmf", "pair.sigmf-collection"]
)
def test_public_files_without_our_frames(name):
    assert "none of this testbed's frames" in replay(shared(f"sigmf/{name}")).error


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.save(tmp_path / "c.npy", np.array([Trap()]))
    for attempt in (lambda: replay(tmp_path / "c.npy"), lambda: run_link(channel=tmp_path / "c.npy")):
        with pytest.raises(InputError, match="never loaded"):
            attempt()
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(("jump", "frames"), [(0, 20), (5, 0)])
def test_segments_are_joined_unless_they_show_a_gap(heard, tmp_path, jump, frames):
    described = write_pair(tmp_path / "c", heard, "cf32_le")
    for n, start in enumerate(range(1000, heard.shape[1], 1000), 1):
        described.add_capture(start, {"core:global_index": start + n * jump})
    described.tofile(tmp_path / "c.sigmf-meta", overwrite=True)
    assert replay(tmp_path / "c", LINK).frames_detected == frames


def test_limits_and_notices(heard, tmp_path, caplog):
    np.save(tmp_path / "c.npy", np.pad(heard, ((0, 0), (0, heard.shape[1]))))
    assert "cover only 4" in replay(tmp_path / "c.npy", LINK).warnings[0]
    for frames in (1, 3, 5, 6, 13):
        result = replay(tmp_path / "c.npy", LINK, frames=frames)
        assert (result.frames_detected, result.detectors["mld"].bits) == (frames, frames * 1024)
    for seed in (1, 2):
        run_link(record=tmp_path / str(seed), frames=4, seed=seed)
    assert (
        replay(tmp_path / "1", modulation="qpsk").frames_detected == 4
        and "`modulation` is ignored" in caplog.text
    )
    for paths in ([], [tmp_path / "1"] * 2, [tmp_path / "1", tmp_path / "2"]):
        with pytest.raises(InputError, match="recording"):
            replay(paths)
    with pytest.raises(InputError, match="is a folder"):
        run_link(record=tmp_path)


def test_any_number_of_threads_gives_the_live_counts(tmp_path):
    live = run_link(fading="rayleigh", ebn0=8, snapshot_frames=4, frames=42, record=tmp_path / "take")
    for workers in (1, 2, 5, 16):
        again = replay(tmp_path / "take", workers=workers)
        assert (again.frames_detected, again.detectors) == (42, live.detectors)


def test_a_stations_change_of_gain_is_no_fading_in_a_sweep(tmp_path):
    run_link(channel="cable", ebn0=25, frames=8, snapshot_frames=4, detectors="zf", record=tmp_path / "take")
    sweep = {"recording": tmp_path / "take", "ebn0": 5}
    before = run_sweep(**sweep).points[0].detectors["zf"].ber
    meta, words = (
        json.loads((tmp_path / "take.sigmf-meta").read_text()),
        np.fromfile(tmp_path / "take.sigmf-data", "<i2"),
    )
    for capture, gain_db in zip(meta["captures"], (40, 28), strict=True):
        capture["mimo_testbed:rx_gain_db"] = gain_db
    words[len(words) // 2 :] //= 4
    words.tofile(tmp_path / "take.sigmf-data")
    (tmp_path / "take.sigmf-meta").write_text(json.dumps(meta))
    assert run_sweep(**sweep).points[0].detectors["zf"].ber == pytest.approx(before, rel=0.1)

"""No order matters in a sweep, nothing in its folder is lost, and its result runs again."""

import functools
import json
import sys
import tempfile
from pathlib import Path
from threading import Event

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed import Experiment, InputError, load_experiment, load_sweep, make_detector, run_link, run_sweep
from testbed.link.recording import export_waveform
from testbed.sweep import presentation
from tests.support import cli, cli_json, command, eventually
from tests.sweep.test_vary import counts

pytestmark = pytest.mark.usefixtures("own_folder")
VALUES = {
    "n_rx": [2, 4],
    "pilots": [2, 4],
    "modulation": ["qpsk", "8psk"],
    "correlation": [0, 0.5],
    "estimator": ["default", "data-aided"],
    "scheme": ["multiplexing", "alamouti"],
    "seed": [1, 2],
}
ROUTES = [{"vectors": 500}, {"radio": "sim", "frames": 4, "payload": 64}]


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(presentation, "export", lambda folder, result: None)


def by_settings(result):
    return {frozenset(point.varied.items()): counts(point) for point in result.points}


@settings(max_examples=12)
@given(st.lists(st.sampled_from(list(VALUES)), min_size=2, max_size=2, unique=True), st.sampled_from(ROUTES))
def test_keys_values_and_detectors_come_in_any_order_also_on_resuming(names, route):
    forward = {"vary": {name: VALUES[name] for name in names}, "detectors": "zf,mld"}
    backward = {"vary": {name: VALUES[name][::-1] for name in names[::-1]}, "detectors": "mld,zf"}
    sweep, stop = route | {"ebn0": 6, "workers": 1}, Event()
    whole = by_settings(run_sweep(**sweep, **forward))
    assert by_settings(run_sweep(**sweep, **backward)) == whole
    with tempfile.TemporaryDirectory() as folder:
        run_sweep(
            **sweep, **forward, out=folder, stop=stop, on_progress=lambda share: share > 0.4 and stop.set()
        )
        assert (
            by_settings(run_sweep(**sweep, **backward, out=folder))
            == whole
            == by_settings(load_sweep(folder))
        )


def test_recordings_with_different_receivers_are_decoded_alike():
    link = {"ebn0": 35, "frames": 8, "detectors": "mld"}
    run_link(**link, record="usual")
    run_link(**link, record="odd", seed=1, pilots=2, receiver="plain")
    one, other = (run_sweep(recording=names, ebn0=8) for names in (["usual", "odd"], ["odd", "usual"]))
    stated = run_sweep(recording=["odd", "usual"], ebn0=8, receiver="robust", vary="pilots=none,2")
    assert counts(one.points[0]) == counts(other.points[0]) == counts(stated.points[0])
    assert [f["setting"] for f in one.findings if f.code == "ignored-setting"] == ["pilots", "receiver"]
    none, two = run_sweep(recording="odd", ebn0=8, vary="pilots=none,2").points
    assert none.detectors["mld"].bit_errors < two.detectors["mld"].bit_errors
    assert counts(two) == counts(run_sweep(recording="odd", ebn0=8).points[0])


def test_each_curve_makes_its_own_automatic_choice():
    link = {"radio": "sim", "channel": "multipath", "ebn0": 25, "frames": 8, "detectors": "mld"}
    one, other = (run_sweep(**link, vary=f"waveform={names}") for names in ("auto,ofdm", "ofdm,auto"))
    assert by_settings(one) == by_settings(other) and counts(one.points[0]) == counts(one.points[1])
    rooms = run_sweep(**link, waveform="auto", vary="channel=multipath,cable")
    assert [point.choices["waveform"] for point in rooms.points] == ["ofdm", "single-carrier"]
    assert (rooms.choices, rooms.settings["waveform"]) == ({}, "auto")


def test_an_edited_radio_is_not_resumed():
    source = (Path(__file__).parents[2] / "examples" / "own_radio.py").read_text()
    name = source.partition("class ")[2].partition(":")[0].partition("(")[0]
    sweep = (
        "sweep",
        "--radio",
        f"edited:{name}",
        "--tx-gain",
        -30,
        "--frames",
        4,
        "--detectors",
        "zf",
        "--out",
        "o",
    )
    Path("edited.py").write_text(source)
    cli(*sweep)
    Path("edited.py").write_text(
        source.replace(
            "    def mute(self) -> None:\n", "    def mute(self) -> None:\n        self.edited = 1\n"
        )
    )
    assert "your radio" in cli(*sweep, status=2)[1]


def test_a_folder_is_locked_only_while_its_sweep_lives():
    sweep = {"radio": "sim", "vary": "seed=1:200:1", "ebn0": 5, "frames": 40, "detectors": "zf", "workers": 1}
    process = command("sweep", *(f"--{key}={value}" for key, value in sweep.items()), "--out", "o")
    try:
        eventually(Path("o/sweep.json").exists, 90)
        with pytest.raises(InputError, match="Another sweep"):
            run_sweep(ebn0=5, vectors=10, out="o", overwrite=True)
    finally:
        process.kill()
        process.communicate()
    assert run_sweep(ebn0=5, vectors=10, out="o", overwrite=True).complete and not list(
        Path("o").glob(".lock")
    )


def test_a_sweep_keeps_the_files_that_it_reads():
    run_link(ebn0=35, frames=40, record="take", detectors="zf")
    run_sweep(recording="take", ebn0=5, out="room")
    before = Path("room/channels.npy").read_bytes()
    run_sweep(channel="room/channels.npy", ebn0=5, vectors=100, out="room", overwrite=True)
    assert Path("room/channels.npy").read_bytes() == before
    export_waveform(Experiment(snapshot_frames=4, overwrite=True), Path("room/channels.npy"), False)
    with pytest.raises(InputError, match="is an input"):
        run_sweep(recording="room/channels.npy", ebn0=5, out="room", overwrite=True)


@pytest.mark.parametrize(
    "sweep",
    [
        {
            "vary": {"channel": ["h.npy", "rayleigh"], "pilots": [None, 2]},
            "snr": 9,
            "detectors": {"best": "mld"},
        },
        {"radio": "sim", "channel": "multipath", "waveform": "auto", "ebn0": "9:12:3", "frames": 4},
        {"recording": "take", "ebn0": 5, "pilots": 4},
    ],
)
def test_the_folders_experiment_file_runs_it_again_from_anywhere(sweep, monkeypatch):
    np.save("h.npy", np.array([[1, 0.5j], [0.2, 1]]))
    run_link(ebn0=35, frames=4, record="take")
    first = run_sweep(**sweep, **{} if "recording" in sweep else {"vectors": 2000}, out="o")
    monkeypatch.chdir("o")
    assert list(map(counts, run_sweep(load_experiment("experiment.toml")).points)) == list(
        map(counts, first.points)
    )
    text = Path("experiment.toml").read_text()
    assert f"numpy {np.__version__}" in text and "Date: 20" in text and Path(sys.argv[0]).name in text


def scaled_zf(y, h, n0, scale=1.0):
    return scale * (np.linalg.pinv(h) @ y[..., None])[..., 0]


def scaled_ls(y, x, n0, scale=1.0):
    return scale * y.swapaxes(-1, -2) @ np.linalg.pinv(x.swapaxes(-1, -2))


def lookalikes(function, built_in):
    def closure(y, h, n0):
        return function(y, h, n0, 0.5)

    closure.__name__ = built_in
    wrapper = functools.wraps(function)(lambda y, h, n0: function(y, h, n0, 0.5))
    return [functools.partial(function, scale=0.5), closure, wrapper]


OWN_CODE = {
    "detector": (scaled_zf, "zf", lambda own: {"detectors": [own, make_detector("mld", "16qam")]}),
    "estimator": (scaled_ls, "ls", lambda own: {"estimator": own}),
    "varied estimator": (scaled_ls, "ls", lambda own: {"vary": {"estimator": ["default", own]}}),
}


@pytest.mark.parametrize("role", OWN_CODE)
def test_the_folders_experiment_file_never_runs_other_code_in_place_of_ones_own(role):
    function, built_in, passing = OWN_CODE[role]
    sweep = {"radio": "sim", "modulation": "16qam", "ebn0": 12, "frames": 2, "detectors": "zf"}
    for own in [function, *lookalikes(function, built_in)]:
        first = run_sweep(**sweep | passing(own), out="o", overwrite=True)
        if own is not function:
            with pytest.raises(InputError, match="passed as a Python object"):
                run_sweep(load_experiment("o/experiment.toml"))
        again = run_sweep(load_experiment("o/experiment.toml", **{} if own is function else passing(own)))
        assert list(map(counts, again.points)) == list(map(counts, first.points))


def test_a_users_own_experiment_file_in_the_folder_is_left_alone():
    Path("experiment.toml").write_text(text := 'ebn0 = 5  # mine\nvectors = 100\ndetectors = "zf"\n')
    assert cli_json("sweep", "experiment.toml", "--out", ".")["complete"]
    run_sweep(ebn0=6, vectors=100, out=".", overwrite=True)
    assert Path("experiment.toml").read_text() == text and load_experiment("sweep-experiment.toml").ebn0 == 6


def test_a_folder_of_an_earlier_release_resumes_with_own_code_and_says_what_it_cannot_check(caplog):
    sweep = {"detectors": {"own": lambda y, h, n0: y}, "ebn0": 5, "vectors": 100, "out": "o"}
    first = run_sweep(**sweep)
    stored = json.loads(Path("o/sweep.json").read_text()) | {"counting_version": 2, "fingerprint": "0" * 16}
    Path("o/sweep.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match="seed"):
        run_sweep(**sweep, seed=1)
    assert run_sweep(**sweep).points == first.points and "cannot be detected" in caplog.text


def test_an_experiment_file_that_was_read_is_kept_and_the_new_settings_go_beside_it(caplog):
    run_sweep(ebn0=5, vectors=100, detectors="zf", out="o")
    before = Path("o/experiment.toml").read_bytes()
    again = run_sweep(load_experiment("o/experiment.toml"), seed=5, out="o", overwrite=True)
    assert Path("o/experiment.toml").read_bytes() == before and "sweep-experiment.toml" in caplog.text
    assert run_sweep(load_experiment("o/sweep-experiment.toml")).points == again.points


def test_a_setting_that_vary_overrules_is_reported():
    result = run_sweep(pilots=8, vary={"pilots": [2, 4]}, ebn0=5, vectors=100, detectors="zf")
    assert [finding.code for finding in result.findings] == ["ignored-setting"]


def test_a_stored_sweep_whose_automatic_choice_may_have_leaked_is_marked():
    run_sweep(radio="sim", vary={"waveform": ["auto", "ofdm"]}, ebn0=20, frames=4, detectors="zf", out="o")
    assert "wrong-counts" not in [finding.code for finding in load_sweep("o").findings]
    stored = json.loads(Path("o/sweep.json").read_text())
    Path("o/sweep.json").write_text(json.dumps(stored | {"counting_version": 2}))
    assert "wrong-counts" in [finding.code for finding in load_sweep("o").findings]

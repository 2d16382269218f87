"""What a release offered keeps working, and what it stored still opens. Never regenerate the samples."""

import inspect
import json
import shutil
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import typer

from testbed import (
    Experiment,
    detector_names,
    load_calibration,
    load_experiment,
    load_sweep,
    replay,
    run_link,
    run_sweep,
)
from testbed.cli.app import app
from testbed.paper.run import stored_curves
from testbed.scoring.findings import FindingCode, has
from tests.support import cli, cli_json

VERSION_1_0 = Path(__file__).parent / "version1"
VERSION_1_1 = VERSION_1_0.with_name("version1.1")
VERSION_1_2 = VERSION_1_0.with_name("version1.2")
VERSION_1_3 = VERSION_1_0.with_name("version1.3")


def python_names():
    """Public names, with their parameters in order, or their fields and methods."""
    for package in map(import_module, ("testbed", "calibration", "drivers")):
        for name in package.__all__:
            thing, prefix = getattr(package, name), f"{package.__name__}.{name}"
            yield prefix
            members = {prefix: thing}
            if inspect.isclass(thing):
                members = {
                    f"{prefix}.{key}": value
                    for key, value in vars(thing).items()
                    if not key.startswith(("_", "model_"))
                }
                yield from members
                yield from (
                    f"{prefix}.{field.name}" for field in (fields(thing) if is_dataclass(thing) else ())
                )
            for key, member in members.items():
                for n, p in enumerate(
                    inspect.signature(member).parameters.values() if inspect.isfunction(member) else ()
                ):
                    yield (
                        f"{key}({p.name})"
                        if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD)
                        else f"{key}({n}: {p.name})"
                    )


def keys(value, prefix):
    yield prefix
    for key, item in value.items() if isinstance(value, dict) else ():
        yield from keys(item, f"{prefix}.{key}")
    for item in value if isinstance(value, list) else ():
        yield from keys(item, prefix)


def offered(folder):
    names = {
        *python_names(),
        *(f"setting {name}" for name in Experiment.model_fields),
        *(f"detector {name}" for name in detector_names()),
    }
    for name, command in typer.main.get_command(app).commands.items():
        names |= {
            f"{name} {flag}" for option in command.params for flag in option.opts if flag.startswith("--")
        }
    for line in (
        ["run", "--frames", 4, "--detectors", "mld"],
        ["sweep", "--radio", "sim", "--ebn0", 5, "--frames", 4, "--detectors", "mld"],
        ["calibrate"],
        ["export"],
        ["doctor"],
        ["run", "--frames", 4, "--detectors", "mld", "--code", "ldpc-648-1/2", "--interferer", "tone"],
        ["sweep", "--ebn0", 5, "--vectors", 1000, "--detectors", "mld", "--llr-rate"],
        ["survey", "--band", "2440M:2450M"],
        ["send", __file__, "--out", "arrived"],
    ):
        names |= set(keys(cli_json(*line, cwd=folder), f"json {line[0]}"))
    return {name for name in names if ".settings." not in name or "calibrate" in name}


def test_public_names_flags_and_json_keys(tmp_path):
    promised = {
        line
        for folder in (VERSION_1_0, VERSION_1_1, VERSION_1_2, VERSION_1_3)
        for line in (folder / "interface.txt").read_text().splitlines()
    }
    assert not promised - offered(tmp_path)


@pytest.mark.parametrize(
    "path",
    [
        VERSION_1_0 / "calibrated",
        VERSION_1_0 / "ofdm-two-boards",
        VERSION_1_1 / "coded-by-turns",
        VERSION_1_1 / "own-points-weighted",
        VERSION_1_2 / "own-radio-alamouti",
        VERSION_1_3 / "outage-iterated",
    ],
    ids=lambda path: path.name,
)
def test_recordings(path, monkeypatch):
    if (modes := path.with_suffix(".npy")).exists():  # those of the processor that made the counts
        monkeypatch.setattr("testbed.modem.ofdm._delay_modes", lambda *_: np.load(modes).astype(np.complex64))
    result, then = replay(path), json.loads(path.with_suffix(".json").read_text())
    assert (result.frames_detected, result.frames_missed) == (then["frames_detected"], 0)
    assert result.frames_silent == then.get("frames_silent", 0)
    assert result.ebn0_db == pytest.approx(then["ebn0_db"], abs=0.1)
    for detector, rate in result.detectors.items():
        assert rate.bits == then["detectors"][detector]["bits"]
        assert rate.bit_errors == pytest.approx(then["detectors"][detector]["bit_errors"], abs=2)
        assert rate.ber == pytest.approx(then["detectors"][detector]["ber"], rel=0.1, abs=2 / rate.bits)
        if coded := then["detectors"][detector].get("coded"):
            assert (rate.coded.bits, rate.coded.bit_errors) == (coded["bits"], coded["bit_errors"])


def test_calibration_and_experiment_files():
    experiment = load_experiment(VERSION_1_0 / "experiment.toml")
    assert (experiment.modulation, experiment.frequency) == ("64qam", 2.45e9)
    assert load_calibration(experiment.calibration).clock_ppm == pytest.approx([20], abs=0.01)
    result = run_link(experiment)
    assert not result.warnings and not result.detectors["mld"].bit_errors
    assert run_link(experiment, calibration=None).detectors["mld"].bit_errors


def test_the_settings_and_the_one_channel_calibration_of_release_1_1():
    experiment = load_experiment(VERSION_1_1 / "experiment.toml")
    assert (experiment.code, experiment.virtual_rx, experiment.receiver) == ("ldpc-648-2/3", 3, "plain")
    assert has(run_link(experiment).findings, FindingCode.SPUR)
    assert load_calibration(VERSION_1_1 / "calibration.json").clock_ppm == pytest.approx([0], abs=0.01)


@pytest.mark.parametrize(
    "path",
    [
        VERSION_1_0 / "sweep.json",
        VERSION_1_2 / "sweep-grid.json",
        VERSION_1_3 / "sweep-iterations.json",
        *(VERSION_1_1 / f"sweep-{kind}.json" for kind in ("weighted", "coded", "4x4")),
    ],
    ids=lambda path: path.name,
)
def test_an_unfinished_sweep_resumes(path, tmp_path):
    shutil.copy(path, tmp_path / "sweep.json")
    stored = load_sweep(tmp_path)
    assert not stored.complete and stored.points[0].vectors
    settings = stored.settings | {"out": None}
    resumed, whole = run_sweep(**settings | {"out": tmp_path}), run_sweep(**settings)
    for ours, theirs in zip(resumed.points, whole.points, strict=True):
        assert ours.detectors["mld"].bit_errors == pytest.approx(theirs.detectors["mld"].bit_errors, abs=3)


def test_the_settings_and_the_recorded_curve_of_release_1_2():
    result = run_sweep(load_experiment(VERSION_1_2 / "experiment.toml"))
    assert [(point.varied, point.snr_db) for point in result.points] == [
        ({"pilots": n}, 10) for n in (2, 4, 6)
    ]
    stored = json.loads((VERSION_1_2 / "sweep-recorded.json").read_text())
    assert set(keys(stored, "")) <= set(keys(load_sweep(VERSION_1_2 / "sweep-recorded.json").to_dict(), ""))


def test_the_settings_the_history_and_the_recorded_curve_of_release_1_3(tmp_path):
    experiment = load_experiment(VERSION_1_3 / "experiment.toml")
    assert (experiment.channel, experiment.walk, experiment.iterations) == ("tdl-a", 6, 2)
    assert run_link(experiment).frames_detected == 4
    history = VERSION_1_3 / "history.csv"
    replay(VERSION_1_3 / "outage-iterated", history=tmp_path / "history.csv")
    then, now = (path.read_text().splitlines() for path in (history, tmp_path / "history.csv"))
    assert len(then) == len(now) and set(then[0].split(",")) <= set(now[0].split(","))
    cli("plot", history, "--out", tmp_path / "drawn.png")
    assert (tmp_path / "drawn.png").exists()
    stored = json.loads((VERSION_1_3 / "sweep-recorded.json").read_text())
    assert set(keys(stored, "")) <= set(keys(load_sweep(VERSION_1_3 / "sweep-recorded.json").to_dict(), ""))


def test_the_papers_curves(tmp_path):
    shutil.copy(VERSION_1_0 / "curves.json", tmp_path)
    ((case, curve),) = stored_curves(tmp_path, {"format_version": 1, "seed": 0, "quick": True}, False)[
        0
    ].items()
    assert case.key == "8psk mld 2x4" and curve.points[-1][1].ber < 1e-4 < curve.points[0][1].ber

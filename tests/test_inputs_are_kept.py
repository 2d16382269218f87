"""No command deletes or overwrites a file that it reads, even with `overwrite`."""

import json
from pathlib import Path
from threading import Event

import numpy as np
import pytest

from testbed import (
    Experiment,
    InputError,
    load_experiment,
    replay,
    run_calibration,
    run_link,
    run_survey,
    run_sweep,
    send_file,
)
from testbed.cli.links import show_replay
from testbed.link.recording import export_waveform
from testbed.paper.through_radio import measure

YES = {"overwrite": True}
LINK = {"frames": 4, "detectors": "zf", **YES}
SWEEP = {"ebn0": 5, "vectors": 100, "out": ".", **YES}
CASES = {
    "record, interferer": lambda: run_link(interferer="take.sigmf-meta", record="take", **LINK),
    "record, interferer by stem": lambda: run_link(interferer="./take", record="take", **LINK),
    "record, second board": lambda: run_link(interferer="two.sigmf-collection", record="two-2", **LINK),
    "history, constellation": lambda: run_link(modulation="points.csv", history="points.csv", **LINK),
    "history, an ignored setting": lambda: run_link(
        modulation="points.csv", history="points.csv", fft_size=128, **LINK
    ),
    "history, link to a channel": lambda: run_link(channel="h.npz", history="link.csv", **LINK),
    "replay's history, capture": lambda: replay("points.csv", history="points.csv", **YES),
    "replay's history, dataset": lambda: replay("foreign", history="points.csv", **YES),
    "replay's out, capture": lambda: replay("h.npz", out="h.npz", **YES),
    "the command's out, capture": lambda: show_replay([Path("h.npz")], None, {"out": "h.npz", **YES}, True),
    "export, constellation": lambda: export_waveform(
        Experiment(modulation="points.npy", **YES), Path("points.npy"), False
    ),
    "send, the file sent": lambda: send_file("points.csv", out="./points.csv", **YES),
    "send's history, the file sent": lambda: send_file("points.csv", out="x", history="points.csv", **YES),
    "send, experiment": lambda: send_file("h.npz", load_experiment("lab.toml"), out="lab.toml", **YES),
    "send, calibration": lambda: send_file("h.npz", calibration="summary.json", out="summary.json", **YES),
    "calibrate, channel": lambda: run_calibration(channel="h.npz", out="h.npz", **YES),
    "calibrate, experiment": lambda: run_calibration(load_experiment("lab.toml"), out="lab.toml", **YES),
    "survey, interferer": lambda: run_survey(interferer="points.csv", out="points.json", **YES),
    "sweep, constellation": lambda: run_sweep(modulation="sweep.csv", **SWEEP),
    "sweep, varied constellation": lambda: run_sweep(vary="modulation=qpsk,sweep.csv", **SWEEP),
    "sweep, found constellations": lambda: run_sweep(vary={"modulation": Path().glob("s*.csv")}, **SWEEP),
    "paper, calibration": lambda: measure(
        Experiment(radio="sim", calibration="summary.json"), Path(), True, Event(), print
    ),
}


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Outputs are checked before inputs are decoded, so the recordings need no samples."""
    monkeypatch.chdir(tmp_path)
    for stem in ("take", "two-1", "two-2"):
        Path(f"{stem}.sigmf-meta").write_text('{"global": {}, "captures": []}')
        Path(f"{stem}.sigmf-data").write_bytes(bytes(8))
    streams = [{"name": "two-1"}, {"name": "two-2"}]
    Path("two.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    Path("foreign.sigmf-meta").write_text('{"global": {"core:dataset": "points.csv"}, "captures": []}')
    for name in ("points.csv", "sweep.csv"):
        Path(name).write_text("1,0\n0,1\n-1,0\n0,-1\n")
    Path("lab.toml").write_text('modulation = "qpsk"')
    Path("summary.json").write_text("{}")
    np.save("points.npy", [1, 1j, -1, -1j])
    np.savez("h.npz", h=np.eye(2, dtype=complex))
    Path("link.csv").hardlink_to("h.npz")
    return lambda: {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize("case", CASES)
def test_an_input_is_never_replaced(case, files):
    before = files()
    with pytest.raises(InputError, match="is an input of this run"):
        CASES[case]()
    assert files() == before


def test_one_experiment_may_name_a_file_that_one_command_writes_and_another_reads(files):
    experiment = Experiment(record="take", recording="take", **LINK)
    assert run_link(experiment).detectors == replay("take", experiment).detectors

"""Users' detectors as objects, as a notebook has them."""

import sys
from functools import partial
from threading import Event

import numpy as np
import pytest

from testbed import InputError, load_sweep, make_detector, plugins, replay, run_link, run_sweep
from testbed.results.figures import PrintFigure

SWEEP = {"ebn0": 10, "vectors": 2000}
CELL = """
import numpy as np
def helper(h):
    return np.linalg.pinv(h) * {gain}
def mine(y, h, n0, constellation):
    return (helper(h) @ y[..., None])[..., 0]
"""

#: The check of its scale calls a detector on three copies of a sample.
CHECK_VECTORS = 3 * 2048


@pytest.fixture(autouse=True)
def empty_figures(monkeypatch):
    """These tests store many sweeps and look at no figure, each of which takes a second to draw."""
    monkeypatch.setattr(PrintFigure, "savefig", lambda *arguments, **options: None)


def notebook(gain, names=None):
    exec(CELL.format(gain=gain), names := {"__name__": "__main__"} if names is None else names)
    return names["mine"]


def zf(y, h, n0, constellation=None, gain=1):
    return gain * (np.linalg.pinv(h) @ y[..., None])[..., 0]


class Model:
    def __init__(self):
        self.gain, self.calls = np.ones(1), []

    def estimate(self, y, h, n0):
        self.calls.append(len(y))
        return zf(y, h, n0) * self.gain


def test_every_kind_of_object_is_taken():
    objects = [
        lambda y, h, n0: zf(y, h, n0),
        lambda y, h, n0, c: zf(y, h, n0),
        partial(zf, gain=2),
        Model(),
        Model().estimate,
        make_detector("mmse-unbiased", "8psk"),
    ]
    rates = run_sweep(detectors=[*objects, "zf", "mmse"], **SWEEP).points[0].detectors
    assert list(rates)[:2] == ["lambda", "lambda 2"] and len(rates) == 8
    assert [rate.bit_errors for rate in rates.values()][:6] == pytest.approx(
        [rates["zf"].bit_errors] * 5 + [rates["mmse"].bit_errors], abs=1
    )


def test_a_dict_names_them_in_links_and_replays(tmp_path):
    named = {"mine": Model(), "best": "mld"}
    live = run_link(detectors=named, frames=8, record=tmp_path / "r")
    assert list(live.detectors) == ["mine", "best"]
    assert sum(named["mine"].calls) == 8 * 1024 + 2 * CHECK_VECTORS  # of two snapshots, and no warm-up
    assert replay(tmp_path / "r", detectors=named).detectors == live.detectors


def test_the_object_runs_and_not_a_later_one_of_its_name():
    rates = run_sweep(detectors=[notebook(1), notebook(-1), "zf"], **SWEEP).points[0].detectors
    old, new, built_in = (rate.ber for rate in rates.values())
    assert old == built_in < 0.1 and new > 0.5


def test_stored_counts_of_another_version_are_never_used(tmp_path):
    first = run_sweep(detectors=[notebook(1)], out=tmp_path / "a", **SWEEP)
    assert run_sweep(detectors=[notebook(1)], out=tmp_path / "a", **SWEEP) == first
    with pytest.raises(InputError, match="a detector of your own"):
        run_sweep(detectors=[notebook(-1)], out=tmp_path / "a", **SWEEP)
    run_sweep(detectors={"model": (model := Model())}, out=tmp_path / "b", **SWEEP)
    model.gain[0], model.calls = -1, []
    with pytest.raises(InputError, match="a detector of your own"):
        run_sweep(detectors={"model": model}, out=tmp_path / "b", **SWEEP)


WAYS_TO_CHANGE = {
    "attribute": "def mine(y, h, n0): return mine.gain * y\nmine.gain = {gain}",
    "named tuple": (
        "from typing import NamedTuple\nclass Mine(NamedTuple):\n unused: int\n"
        " def estimate(self, y, h, n0): return {gain} * y\nmine = Mine(0)"
    ),
    "slots": (
        "from dataclasses import dataclass\n@dataclass(slots=True)\nclass Mine:\n gain: int\n f: object\n"
        " def __call__(self, y, h, n0): return self.gain * self.f(y)\nmine = Mine({gain}, lambda y: y)"
    ),
    "import in the body": "def mine(y, h, n0):\n from tuning import GAIN\n return GAIN * y",
    "installed package": "from installed_one import mine",
}


@pytest.mark.parametrize("way", WAYS_TO_CHANGE)
def test_other_ways_in_which_a_detector_changes(way, tmp_path, monkeypatch):
    (site := tmp_path / "site").mkdir()
    monkeypatch.setattr(plugins, "_INSTALLED", (*plugins._INSTALLED, str(site)))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(site)

    def sweep(gain):
        (tmp_path / "tuning.py").write_text(f"GAIN = {gain}")
        (site / "installed_one.py").write_text(f"def mine(y, h, n0): return {gain} * y")
        for module in ("tuning", "installed_one"):
            sys.modules.pop(module, None)
        exec(WAYS_TO_CHANGE[way].format(gain=gain), names := {"__name__": "__main__"})
        return run_sweep(detectors={"mine": names["mine"]}, out=tmp_path / "out", **SWEEP)

    assert sweep(1) == sweep(1)
    with pytest.raises(InputError, match="a detector of your own"):
        sweep(-1)


def test_overwrite_starts_again(tmp_path):
    sweep, stop, seen = {"ebn0": 10, "vectors": 2**21, "out": tmp_path, "workers": 1}, Event(), []

    def counted(y, h, n0):
        counted.vectors += len(y)
        return y

    counted.vectors = 0
    run_sweep(detectors=[counted], stop=stop, on_progress=lambda share: share and stop.set(), **sweep)
    assert not load_sweep(tmp_path).complete
    counted.vectors = 0
    run_sweep(detectors=[counted], overwrite=True, on_progress=seen.append, **sweep)
    assert counted.vectors == 2**21 + CHECK_VECTORS


def test_overwrite_leaves_no_figure_of_the_earlier_sweep(tmp_path):
    run_sweep(code="ldpc-648-1/2", detectors="zf", out=tmp_path, **SWEEP)
    (tmp_path / "notes.png").touch()
    run_sweep(detectors="zf", out=tmp_path, overwrite=True, **SWEEP)
    assert {path.stem for path in tmp_path.iterdir()} == {
        "sweep",
        "sweep-column",
        "summary",
        "experiment",
        "notes",
    }


def test_a_point_that_never_ran_is_not_shown():
    stop = Event()
    stop.set()
    assert not run_sweep(radio="sim", stop=stop).points


@pytest.mark.parametrize(
    ("given", "message"), [(np.ones(3), "is not a detector"), (make_detector("zf", "qpsk"), "is for qpsk")]
)
def test_what_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        run_sweep(detectors=[given], **SWEEP)


@pytest.mark.parametrize("run", [partial(run_sweep, **SWEEP), partial(run_link, channel="cable", frames=2)])
def test_a_coded_result_says_who_has_no_llrs(run):
    (finding,) = run(detectors={"mine": zf, "mld": "mld"}, code="ldpc-648-1/2").findings
    assert finding.code == "hard-decisions" and "mine" in finding.message and "mld" not in finding.message


def test_resuming_does_not_repeat_a_finding_that_was_stored_in_other_words(tmp_path):
    sweep = partial(run_sweep, detectors={"mine": zf}, llr_rate=True, out=tmp_path, **SWEEP)
    (finding,) = sweep().points[0].findings
    stored = tmp_path / "sweep.json"
    stored.write_text(stored.read_text().replace(finding.message, "An earlier release's words."))
    assert sweep().points[0].findings == [finding]

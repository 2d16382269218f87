"""summary.csv, and the gaps between the curves of a varied setting."""

import csv
import math

import numpy as np
import pytest

from drivers.errors import InputError
from testbed import Experiment, load_sweep, run_link, run_sweep
from testbed.results.points import SweepPoint
from testbed.results.reading import judged
from testbed.scoring.paired import Groups
from testbed.scoring.statistics import ErrorRate
from tests.support import cli, gaussian

ZF = {"modulation": "qpsk", "detectors": "zf", "target_ber": 0.03, "workers": 1}


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def closed_form_crossing(levels_db, loss_db):
    """BPSK in Rayleigh fading, interpolated as a sweep's points are."""
    snr = 10 ** ((np.array(levels_db) - loss_db) / 10)
    ber = (1 - np.sqrt(snr / (1 + snr))) / 2
    return np.interp(-math.log(ZF["target_ber"]), -np.log(ber), levels_db)


def faded_point(seed, level_db, loss_db, pilots, vectors):
    rng = np.random.default_rng(seed)
    snr = 10 ** ((level_db - loss_db) / 10) * rng.exponential(size=vectors)
    errors = (rng.normal(size=vectors) > np.sqrt(2 * snr)).astype(int)
    rate = ErrorRate(vectors, errors.sum(), errors.mean(), (0, 1))
    groups, varied = Groups.of(np.ones(vectors), {"zf": errors}), {"pilots": pilots, "ebn0": level_db}
    return SweepPoint(level_db, {"zf": rate}, vectors, True, groups=groups, varied=varied)


@pytest.mark.parametrize(
    "sharing",
    [
        "between curves",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("none", "between all points")),
    ],
)
def test_the_intervals_hold_the_closed_form(sharing):
    """A planted loss of 1 dB. An interval must be as wide as the scatter, which shared draws reduce."""
    levels, experiment = [6, 12], Experiment(**ZF, vary="pilots=none,2", baseline="pilots=none")
    found = []
    for run in range(500):
        points = [
            faded_point(
                [run, 0 if sharing == "between all points" else level, loss if sharing == "none" else 0],
                level,
                loss,
                pilots,
                4000,
            )
            for loss, pilots in enumerate([None, 2])
            for level in levels
        ]
        found.append(judged(points, (), experiment)["summary"]["zf, pilots 2"])
    worse, better = (closed_form_crossing(levels, loss) for loss in (1, 0))
    for figure, truth in (("ebn0", worse), ("gap_to_baseline", worse - better)):
        low, high = np.array([getattr(at, f"{figure}_ci") for at in found]).T
        assert np.mean((low < truth) & (truth < high)) >= 0.9
        assert np.mean(high - low) / 2 == pytest.approx(2.1 * np.std((low + high) / 2), rel=0.15)


def test_each_curve_is_compared_with_its_own_partner(tmp_path):
    vary = {"modulation": ["bpsk", "qpsk"], "pilots": [2, None]}
    sweep = ZF | {"detectors": "zf,mld", "ebn0": "0:15:3", "vectors": 20_000, "vary": vary, "out": tmp_path}
    summary = run_sweep(**sweep, baseline="Pilots = None").summary
    assert load_sweep(tmp_path).summary == summary
    rows = rows_of(tmp_path / "summary.csv")
    assert len(rows) == 8 and {row["baseline"] for row in rows} == {"pilots=none"}
    for row in rows:
        curve = f"{row['detector']}, {row['modulation']}, pilots "
        at, known = summary[curve + (row["pilots"] or "none")], summary[curve + "none"]
        assert float(row["gap_to_baseline_db"]) == pytest.approx(at.ebn0_db - known.ebn0_db)
        assert (float(row["ebn0_low"]), float(row["ebn0_high"])) == at.ebn0_ci
        assert bool(row["gap_to_baseline_low"]) == bool(row["pilots"])


@pytest.mark.parametrize("recorded", [False, True])
def test_few_pilots_cost_a_link_and_its_recording(recorded, tmp_path):
    link = {"radio": "sim", "fading": "rayleigh", "frames": 256, "payload": 128}
    if recorded:
        run_link(**link, modulation="qpsk", detectors="zf", ebn0=40, record=tmp_path / "take")
        link = {"recording": tmp_path / "take"}
    result = run_sweep(**ZF, **link, ebn0=[4, 16], vary="pilots=none,2", baseline="pilots=none")
    low, high = result.summary["zf, pilots 2"].gap_to_baseline_ci
    assert 0 < low < 3 < high + 1  # two pilots for two streams double the noise


def test_codewords_have_their_own_target(tmp_path):
    flags = ["--detectors", "mld", "--modulation", "qpsk", "--ebn0", "-1:8:0.5", "--vectors", 12_000]
    flags += ["--vary", "code=none,ldpc-648-1/2", "--baseline", "code=none", "--target-ber", 0.02]
    out, _ = cli("sweep", *flags, "--target-bler", 0.3, "--out", "a", cwd=tmp_path)
    assert "Eb/N0 at BLER 0.3" in out and "Gap to code=none" in out
    result = load_sweep(tmp_path / "a")
    coded, plain = result.summary["mld, ldpc-648-1/2"], result.summary["mld, code none"]
    bler = {p.ebn0_db: p.detectors["mld"].coded.bler for p in result.points if p.varied["code"]}
    assert all((rate > 0.3) == (level < coded.blocks.ebn0_db) for level, rate in bler.items())
    assert 0 < np.ptp(coded.blocks.ebn0_ci) < 0.5 and coded.blocks.gap_to_baseline_db is None
    assert coded.coded.gap_to_baseline_db == pytest.approx(coded.coded.ebn0_db - plain.ebn0_db)
    rows = rows_of(tmp_path / "a" / "summary.csv")
    assert [row["rate"] for row in rows] == ["ber", "ber", "coded_ber", "coded_bler"]
    assert float(rows[-1]["ebn0_db"]) == coded.blocks.ebn0_db


def test_a_target_for_codewords_needs_a_code():
    assert "`code`" in run_sweep(**ZF, ebn0=3, vectors=10, target_bler=0.1).warnings[0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"baseline": "estimator=ls"}, "does not differ.*pilots"),
        ({"baseline": "ebn0=3"}, "along the level"),
        ({"baseline": "pilots=8"}, "Choose from: 2, 4"),
        ({"baseline": "pilots=many"}, "Choose from: 2, 4"),
        ({"baseline": "pilots=2,4"}, "Choose from: 2, 4"),
        ({"baseline": "pilots=2", "ebn0": None}, "several levels"),
    ],
)
def test_a_bad_baseline_is_refused_before_anything_runs(settings, words, tmp_path):
    with pytest.raises(InputError, match=words):
        run_sweep(**ZF | {"vary": "pilots=2,4", "ebn0": [3, 6]} | settings, out=tmp_path / "a")
    assert not (tmp_path / "a").exists()


def test_a_single_link_compares_its_detectors():
    assert (
        run_link(detectors="zf,mld", baseline="pilots=2", frames=2).detectors["mld"].versus.baseline == "zf"
    )
    labelled = run_link(detectors={"zf": "zf", "k=1": "mld"}, baseline="k=1", frames=2)
    assert labelled.detectors["zf"].versus.baseline == "k=1"


def test_channel_files_of_one_name_are_two_curves(tmp_path):
    files = [tmp_path / name / "channels.npy" for name in "ab"]
    for seed, file in enumerate(files):
        file.parent.mkdir()
        np.save(file, gaussian(np.random.default_rng(seed), 500, 2, 2))
    sweep = {"ebn0": [3, 15], "vectors": 2000, "vary": {"channel": list(map(str, files))}}
    first, second = run_sweep(**ZF, **sweep, baseline=f"channel={files[0]}").summary.values()
    assert second.gap_to_baseline_db == pytest.approx(second.ebn0_db - first.ebn0_db)


def test_constellations_of_one_size_are_numbered_in_the_order_given(tmp_path):
    """Points on a line lie closer together than those of a square, so they make more errors."""
    line, square = np.array([3, 1, -3, -1]) / math.sqrt(5), np.array([1, 1j, -1j, -1])
    vary = {"modulation": [line, "qpsk", square]}
    result = run_sweep(detectors="zf", target_ber=0.03, ebn0=[3, 15], vectors=20_000, vary=vary, out=tmp_path)
    names = ["4-point constellation 1", "qpsk", "4-point constellation 2"]
    needed = {row["modulation"]: float(row["ebn0_db"]) for row in rows_of(tmp_path / "summary.csv")}
    assert list(needed) == names and needed[names[0]] > needed[names[2]] + 2
    assert [row["modulation"] for row in rows_of(tmp_path / "sweep.csv")][::2] == names
    assert all(name in repr(result) for name in names)
    assert [tick.get_text() for tick in result.plot(x="modulation").get_xticklabels()] == names


def test_a_users_own_summary_is_left_alone(tmp_path):
    sweep = ZF | {"ebn0": [3, 15], "vectors": 100, "out": tmp_path}
    result = run_sweep(**sweep)
    (tmp_path / "summary.csv").write_text("mine")
    assert run_sweep(**sweep, baseline="zf").fingerprint == result.fingerprint
    assert (tmp_path / "summary.csv").read_text() == "mine"

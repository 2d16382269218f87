"""The history's CSV file and its figure."""

import codecs
import csv
import io
import math
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pytest

from drivers.errors import InputError
from testbed.results import history_figure
from testbed.results.history import History, history_files
from testbed.results.history_figure import draw_history
from tests.support import cli, cli_json

pytestmark = pytest.mark.filterwarnings("error")


def walk(frames=2000):
    """A walk of 20 s, in snapshots of 50 frames with pauses between them, and silent from 9 s to 11 s."""
    rng, frame = np.random.default_rng(1), np.arange(frames)
    snapshot = frame // 50
    time = (snapshot + frame % 50 / 200) * 1000 / max(frames, 1)
    ebn0 = 14 + 9 * np.cos(time / 3) + rng.normal(size=frames)
    condition = 1 + np.exp(1 + np.sin(time) + rng.normal(size=frames) / 2)
    state = np.where((time >= 9) & (time < 11), "silent", np.where(ebn0 < 4, "missed", "detected"))
    detected = state == "detected"
    bits = 2048 * detected
    return {
        "time_s": time,
        "state": state,
        "weight": rng.uniform(0.1, 3, frames),
        "ebn0_db": np.where(detected, ebn0, np.nan),
        "condition_number": np.where(detected, condition, np.nan),
        "bits": bits,
        "errors_mmse": rng.binomial(bits, 0.2 * np.exp(-(10 ** (ebn0 / 10)) / condition)),
        "errors_type1": rng.binomial(bits, 0.2 * np.exp(-(10 ** (ebn0 / 10)) / condition**0.6)),
        "decoded_errors_mmse": np.zeros(frames),
    }


@pytest.fixture
def write(tmp_path, monkeypatch):
    """write(columns) gives a history's path, and saves no figure."""

    def written(columns):
        history = History(tmp_path / "walk.csv", overwrite=True)
        history.add(columns)
        with monkeypatch.context() as patch:
            patch.setattr(history_figure, "draw_history", lambda path: None)
            patch.setattr("testbed.results.figures.save_figure", lambda figure, stem: None)
            history.close()
        return history.path

    return written


def panel(figure, x_label):
    return next(axes for axes in figure.axes if x_label in axes.get_xlabel())


def points(figure, x_label):
    """The first detector's drawn points."""
    drawn = panel(figure, x_label).lines[0].get_xydata()
    return drawn[np.isfinite(drawn[:, 1])]


def test_rows_are_on_disk_before_the_file_is_closed(tmp_path):
    history = History(tmp_path / "new" / "a.csv", overwrite=False)
    label = 'errors_é, "x"'
    history.add({"time_s": np.array([86400.000001]), "frame": np.array([np.nan]), label: np.array([3])})
    history.add({"time_s": np.array([2.0]), "frame": np.array([123456789.0]), label: np.array([1.25e-9])})
    assert list(csv.reader(history.path.read_text("utf-8").splitlines())) == [
        ["time_s", "frame", label],
        ["86400.000001", "", "3"],
        ["2", "123456789", "1.25e-09"],
    ]
    with pytest.raises(InputError, match="not a history"):
        history.close()


def test_figures_come_with_rows_and_are_replaced_only_on_request(tmp_path):
    path = tmp_path / "walk.2.csv"
    history = History(path, overwrite=False)
    history.add(walk(1))
    history.close()
    assert set(tmp_path.iterdir()) == set(history_files(path))
    path.unlink()
    with pytest.raises(InputError, match=r"walk\.2\.png already exists"):
        History(path, overwrite=False)
    history = History(path, overwrite=True)
    history.add(walk(0))
    history.close()
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(InputError, match=r"ends in \.csv"):
        History(tmp_path / "walk.png", overwrite=True)


def test_the_writer_loads_no_matplotlib():
    code = "import sys, testbed.results.history; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("name", "x_label", "centre"),
    [
        ("ebn0_db", "E_b", round),
        ("condition_number", "Condition", lambda value: 2 ** (math.floor(2 * math.log2(value)) / 2 + 0.25)),
    ],
)
def test_binned_ber_is_conditional_on_the_bin(write, monkeypatch, name, x_label, centre):
    monkeypatch.setattr(history_figure, "_CHUNK_ROWS", 300)
    columns, groups = walk(), defaultdict(list)
    for row in np.flatnonzero(columns["state"] == "detected"):
        groups[centre(columns[name][row])].append(row)
    expected = [
        (x, np.average(columns["errors_mmse"][rows] / 2048, weights=columns["weight"][rows]))
        for x, rows in sorted(groups.items())
        if len(rows) >= 10 and columns["errors_mmse"][rows].any()
    ]
    assert 5 < len(expected) < len(groups)
    np.testing.assert_allclose(points(draw_history(write(columns)), x_label), expected, rtol=1e-5)


@pytest.mark.parametrize(("frames", "per_bin"), [(150, 1), (2000, 10)])
def test_ber_against_time_is_weighted_errors_over_bits(write, frames, per_bin):
    columns = walk(frames) | {"time_s": np.arange(frames) / 100}
    time = columns["time_s"].reshape(-1, per_bin).mean(axis=1)
    errors = (columns["weight"] * columns["errors_mmse"]).reshape(-1, per_bin).sum(axis=1)
    bits = columns["bits"].reshape(-1, per_bin).sum(axis=1)
    expected = [(t, e / b) for t, e, b in zip(time, errors, bits, strict=True) if e]
    np.testing.assert_allclose(points(draw_history(write(columns)), "Time"), expected, rtol=1e-5)


def test_outages_are_marked_and_pauses_are_not(write):
    columns = walk()
    figure = draw_history(write(columns))
    over_time = panel(figure, "Time")
    (shade,) = over_time.collections[-1].get_paths()
    assert shade.get_extents().intervalx == pytest.approx([9, 10.62], abs=0.1)
    missed = columns["time_s"][columns["state"] == "missed"]
    distance = abs(missed[:, None] - over_time.lines[-1].get_xdata())
    assert distance.min(axis=0).max() < 0.1 and distance.min(axis=1).max() < 0.1
    time, ebn0 = figure.axes[1].lines[0].get_data()
    assert np.isfinite(ebn0[time < 7]).all()


def test_a_run_without_a_detected_frame_and_an_odd_label(write):
    columns = {name: values[900:1100] for name, values in walk().items()}
    label = '_$\\bad$, "é"'
    figure = draw_history(write(columns | {f"errors_{label}": np.full(200, np.nan)}))
    figure.savefig(io.BytesIO(), dpi=30)
    assert len(figure.axes) == 3
    keys = [text.get_text().strip() for text in figure.legends[0].get_texts()]
    assert keys == ["MMSE", "Type-I", label, "silent"]


def test_a_spreadsheets_copy_and_a_truncated_line_give_the_same_figure(write):
    path = write(walk(150))
    original, expected = path.read_bytes(), points(draw_history(path), "Time")
    for content in (codecs.BOM_UTF8 + original.replace(b"\n", b"\r\n"), original + b"99,detected,1,1"):
        path.write_bytes(content)
        np.testing.assert_array_equal(points(draw_history(path), "Time"), expected)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: b"", "not a history"),
        (lambda text: text.replace(b",", b";"), "not a history"),
        (lambda text: text.splitlines(keepends=True)[0], "no frames"),
        (lambda text: text.replace(b",2048,", b",many,"), "Correct that row"),
        (lambda text: text + b"1,silent\n", "Correct that row"),
    ],
)
def test_other_files_are_refused(write, damage, message):
    path = write(walk(5))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        draw_history(path)


def test_plot_draws_a_history(write, tmp_path):
    write(walk(50))
    assert cli_json("plot", "walk.csv", "--out", "fig", cwd=tmp_path) == {"files": ["fig.png", "fig.pdf"]}
    assert (tmp_path / "fig.pdf").read_bytes().startswith(b"%PDF")
    assert "for sweeps" in cli("plot", "walk.csv", "--column", status=2, cwd=tmp_path)[1]
    (tmp_path / "sweep.csv").write_text("detector,ber\n")
    assert "not the result of a sweep" in cli("plot", "sweep.csv", status=2, cwd=tmp_path)[1]

"""Text is printed as written, and figures are written as asked."""

import io
import os
import re

import pytest
from rich.console import Console
from typer.main import get_command
from typer.testing import CliRunner

from drivers.errors import InputError
from testbed import Experiment, run_link, run_sweep
from testbed.cli.app import app
from testbed.cli.sweeps import show_plot, view_of
from testbed.cli.terminal import Table
from testbed.results.history_figure import draw_history
from tests.support import cli

COMMANDS = get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_every_word_as_written(name):
    shown = CliRunner().invoke(app, [name, "--help"]).output
    for parameter in COMMANDS[name].params:
        assert all(word in shown for word in (parameter.help or "").split())


def test_a_narrow_pipe_in_cp1252_gets_whole_rows(tmp_path):
    (tmp_path / "own.py").write_text("def \u03b1(y, h, n0):\n    return y\n", encoding="utf-8")
    env = os.environ | {"PYTHONIOENCODING": "cp1252", "COLUMNS": "40"}
    flags = ["--detectors", "zf,mmse,mld,own:\u03b1", "--ebn0", 10, "--vectors", 1000]
    out, _ = cli("sweep", *flags, cwd=tmp_path, env=env, errors="replace")
    assert "own:\\u03b1" in out and re.search(r"10\.0 dB.*1,000([ |]+\d\.\d\de-0\d){4}", out)


@pytest.mark.parametrize("width", [24, 40, 61, 80])
def test_a_terminal_continues_a_wide_table_below(width):
    table, numbers = Table("Eb/N0", *(f"detector {n}" for n in range(9))), [f"9.6{n}e-04" for n in range(9)]
    table.add_row("10.0 dB", *numbers)
    console = Console(file=io.StringIO(), width=width, height=25, force_terminal=True, color_system=None)
    console.print(table, crop=False)
    lines = console.file.getvalue().splitlines()
    assert max(map(len, lines)) <= width
    assert all(any(number in line and "10.0" in line for line in lines) for number in numbers)


def plot(source, out, title="", xlim=None, ylim=None, detectors=()):
    view = view_of(title, xlim, ylim, detectors)
    show_plot([source], Experiment(out=str(out)), (), None, "ber", False, view, False)


def test_plot_follows_the_users_choices(tmp_path, monkeypatch):
    run_sweep(detectors="zf,mmse,mld", ebn0=[0, 9], vectors=500, out=tmp_path / "a")
    plot(tmp_path / "a", tmp_path / "out" / "fig.svg")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["fig.svg"]
    assert "<svg" in (tmp_path / "out" / "fig.svg").read_text()
    figures = []
    monkeypatch.setattr("testbed.sweep.presentation.save_figure", lambda figure, name: figures.append(figure))
    plot(tmp_path / "a", tmp_path / "b", "A $title_", "-2:12", "1e-4:1", ["ZF,mld"])
    figures[0].draw_without_rendering()
    (axes,) = figures[0].axes
    assert (axes.get_title(), axes.get_xlim(), axes.get_ylim()) == ("A $title_", (-2, 12), (1e-4, 1))
    assert axes.get_legend_handles_labels()[1] == [" ZF", " MLD"]
    for wrong, words in (
        ({"ylim": "0:1"}, "logarithmic"),
        ({"xlim": "5:1"}, "lower and the upper"),
        ({"detectors": ["type1"]}, "mmse"),
    ):
        with pytest.raises(InputError, match=words):
            plot(tmp_path / "a", tmp_path / "c", **wrong)


def test_a_history_follows_them_too(tmp_path):
    history = tmp_path / "walk.csv"
    run_link(detectors="zf,mld", ebn0=3, frames=12, history=history)
    plot(history, tmp_path / "fig.eps")
    assert (tmp_path / "fig.eps").read_bytes().startswith(b"%!PS")
    figure = draw_history(history, view_of("Walk", "0:1", "1e-3:1", ["mld"]))
    assert (figure.axes[0].get_xlim(), figure.axes[0].get_ylim()) == ((0, 1), (1e-3, 1))
    assert figure.legends[0].get_title().get_text() == "Walk"
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [" MLD"]

"""The window's controls, commands and panels, on the simulated radio."""

import numpy as np
import pytest
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from PyQt5.QtCore import Qt
from PyQt5.QtGui import QImage
from PyQt5.QtWidgets import QFileDialog

from testbed import load_experiment, replay
from testbed.gui.worker.messages import Phase
from testbed.gui.worker.process import Worker
from testbed.settings.declarations import GROUPS
from tests.gui.support import columns, enter, frames, levels, tick


def test_it_opens_on_a_demonstration_and_fits_a_small_screen(open_window, until):
    window = open_window()
    until(lambda: frames(window) > 1500)
    mmse, _, type1, mld = (rate.ber for rate in window.logbook.latest.detectors.values())
    assert mmse > 4 * type1 and type1 < 3.5 * mld
    assert "fewer errors than MMSE" in window.dashboard.constellations.headings["type1"].lines[2]
    assert len(window.dashboard.constellations.panels["mmse"][1].right) > 700
    assert window.dashboard.totals.table.item(3, 0).text() == "MLD"
    assert (window.phase.text(), window.lamp.text()) == ("locked", "\u25cf TX ON (simulated)")
    until(lambda: window.logbook.current.theory)
    at_18_db = {name: np.interp(18, *curve.T) for name, curve in window.logbook.current.theory.items()}
    assert at_18_db["mmse"] == pytest.approx(mmse, rel=0.3) and at_18_db["mld"] == pytest.approx(
        3.5e-4, rel=0.2
    )
    assert window.minimumSizeHint().width() <= 1366 and window.minimumSizeHint().height() <= 700


def test_controls_act_live_and_counts_are_never_mixed(open_window, until, qtbot, click):
    window = open_window()
    fields = window.controls.fields
    until(lambda: frames(window) > 100)
    enter(qtbot, fields["tx_gain"], "-36")
    assert window.logbook.latest is None and fields["ebn0"].value() == 12
    until(lambda: frames(window) > 300)
    assert levels(window, "mld") == pytest.approx([12, 18], abs=1.2)
    assert fields["tx_gain"].maximum() == -10

    qtbot.keyClicks(fields["modulation"], "q")
    qtbot.keyClicks(fields["waveform"], "o")
    tick(window, "zf")
    until(lambda: frames(window))
    result = window.logbook.latest
    assert result.detectors["zf"].bits == frames(window) * 1056 * 4 and len(levels(window, "mld")) == 1

    enter(qtbot, fields["rx_gain"], "70")
    until(lambda: "CLIPS" in str(window.dashboard.spectrum.meters.bars) and "clip" in window.advice.text())
    enter(qtbot, fields["rx_gain"], "20")
    enter(qtbot, fields["ebn0"], "-29")
    until(lambda: window.phase.text() == "searching" and "too weak" in window.advice.text())
    click(window, "Theme")
    qtbot.keyClick(window, Qt.Key_Escape)
    until(lambda: window.lamp.text() == "TX off")
    assert "Start" in window.commands.by_name["Start"].text()


def test_calibrate_record_save_and_open(open_window, until, click, tmp_path):
    window = open_window(impairments="poor", channel="cable", detectors="zf", ebn0=8)
    until(lambda: frames(window))
    click(window, "Keep curve")
    click(window, "Calibrate", tmp_path / "c.json")
    until(lambda: window.experiment.calibration and frames(window))
    assert len(window.logbook.lines()) == 2 and window.logbook.lines()[0].label == "calibration none"
    assert "applied: TX image" in window.advice.text() and "calibrated" in window.status.text()
    click(window, "Save", tmp_path / "e.toml")
    assert "Saved" in window.advice.text()
    assert load_experiment(tmp_path / "e.toml").calibration == str(tmp_path / "c.json")
    click(window, "Record", tmp_path / "r")
    until(lambda: frames(window) > 50)
    assert " MB" in window.status.text()
    click(window, "Record")
    assert "has ended" in window.advice.text()
    click(window, "Record", tmp_path / "second")
    click(window, "Survey")
    assert "second.sigmf-meta has ended" in window.advice.text()
    window.attempt(lambda: window.change({"calibration": None}))
    assert "calibrated" not in window.status.text()
    until(lambda: frames(window))
    click(window, "Open", tmp_path / "r.sigmf-meta")
    until(lambda: window.state.done)
    assert (
        window.logbook.latest.detectors == replay(tmp_path / "r").detectors and window.lamp.text() == "TX off"
    )
    click(window, "Open", tmp_path / "e.toml")
    until(lambda: frames(window) and window.lamp.text() != "TX off")


def images(window):
    return [[cloud.image for cloud in pair] for pair in window.dashboard.constellations.panels.values()]


@pytest.mark.slow
def test_the_picture_shows_fewer_speckles_under_type_1_and_none_with_the_code(
    open_window, until, click, tmp_path
):
    window = open_window(detectors="mmse,type1", ebn0=22)
    click(window, "Picture")
    until(lambda: frames(window) > 200)
    wrong, before = np.zeros((2, 2)), -1
    for _ in range(12):
        until(lambda before=before: frames(window) > before + 70)
        before = frames(window)
        wrong += [[np.sum(image != window.image) for image in pair] for pair in images(window)]
    assert wrong[0, 0] > 2 * wrong[1, 0] > 2 * wrong[1, 1] and "BLER" in columns(window)
    own = QImage(300, 100, QImage.Format_RGB32)
    own.fill(Qt.red)
    own.save(str(tmp_path / "own.png"))
    click(window, "Open", tmp_path / "own.png")
    until(lambda: frames(window) and images(window)[0][0].shape == (42, 128, 3))
    click(window, "Picture")
    until(lambda: frames(window) and len(window.dashboard.constellations.panels["mmse"][0].right))


def test_a_scheme_shows_only_the_streams_and_paths_that_it_has(open_window, until):
    window = open_window(scheme="single", detectors="zf", estimator="ls")
    channel, scheme = window.dashboard.channel, window.controls.fields["scheme"]
    until(lambda: channel.series)
    assert scheme.currentText() == "single" and len(window.dashboard.constellations.panels["zf"]) == 1
    assert "condition" not in channel.getAxis("bottom").labelText
    assert [name for _, name in channel.getAxis("bottom")._tickLevels[0]] == ["h11", "h21"]
    scheme.setCurrentText("multiplexing")
    until(lambda: "condition" in channel.getAxis("bottom").labelText)
    assert len(window.dashboard.constellations.panels["zf"]) == 2


def test_opening_a_file_imports_nothing_until_start(open_window, until, click, tmp_path, monkeypatch):
    mark = tmp_path / "imported"
    (tmp_path / "lab.py").write_text(
        f"open({str(mark)!r}, 'w').close()\nfrom examples.own_radio import Wires"
    )
    monkeypatch.syspath_prepend(tmp_path)
    window = open_window(detectors="zf")
    until(lambda: window.limits)  # the simulated radio's, which begin at 70 MHz
    for line in (
        'detectors = "lab:f"\ncode = "ldpc-648-1/2"',
        'estimator = "lab:f"',
        'radio = "lab:Wires"\nfrequency = "50M"',
    ):
        (tmp_path / "lab.toml").write_text(line)
        click(window, "Open", tmp_path / "lab.toml")
        until(lambda: window.state.done)
        assert not mark.exists() and "names Python code" in window.advice.text()
        assert not any(window.commands.by_name[name].isEnabled() for name in ("Sweep", "Doctor", "Picture"))
    click(window, "Start")
    until(lambda: frames(window) or window.error)
    assert mark.exists() and not window.error and window.controls.fields["frequency"].value() == 50
    assert "simulated" not in window.lamp.text() + window.status.toolTip()


def test_the_budget_has_a_bar_for_each_part(open_window, until):
    window = open_window(channel="cable", impairments="poor", ebn0=25)
    until(lambda: len(window.dashboard.totals.budget.bars) >= 2)
    shown = {bar.text.split()[0]: 100 * bar.share for bar in window.dashboard.totals.budget.bars}
    assert {"noise", "iq-imbalance"} <= shown.keys() and sum(shown.values()) == pytest.approx(100, abs=5)


def test_a_new_modulation_shows_its_points_at_once_and_open_lists_pictures(open_window, monkeypatch):
    window = open_window(detectors="zf")
    window.controls.fields["modulation"].setCurrentText("16qam")
    assert not window.drawn and len(window.dashboard.constellations.panels["zf"][0].ideal) == 16
    filters = []
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *asked: filters.append(asked[3]) or ("", ""))
    window.commands.by_name["Open"].trigger()
    assert all(pattern in filters[0].split(";;")[0] for pattern in ("*.toml", "*.sigmf-meta", "*.png"))


def test_a_pause_for_compiling_is_not_a_stall():
    worker = Worker(None)
    worker._state.phase = Phase.LOCKED
    try:
        assert worker._current_state().phase is Phase.STALLED
        with global_compiler_lock:
            assert worker._current_state().phase is Phase.COMPILING
    finally:
        event.unregister("numba:compiler_lock", worker._compiling)


def test_settings_are_grouped_and_shown_if_they_apply_and_iterations_work(open_window, until, qtbot):
    window = open_window(detectors="mmse-pic", modulation="qpsk", ebn0=4)
    fields = window.controls.fields
    of_a_link = {*GROUPS["Link"], *GROUPS["Radio"], *GROUPS["Simulated radio"]} - {"radio"}
    assert of_a_link <= fields.keys()
    for name, change in [
        ("fft_size", {"waveform": "ofdm"}),
        ("k_factor", {"channel": "rician"}),
        ("iterations", {"code": "ldpc-648-1/2", "waveform": "single-carrier"}),
    ]:
        assert fields[name].isHidden()
        window.attempt(lambda change=change: window.change(change))
        assert not fields[name].isHidden()
    assert fields["fft_size"].isHidden() and fields["tx_radio"].isHidden()
    enter(qtbot, fields["doppler"], "fast")
    assert "doppler" in window.advice.text() and not fields["doppler"].text()
    enter(qtbot, fields["iterations"], "3")
    until(lambda: frames(window))
    assert window.logbook.latest.settings["iterations"] == 3 and "3 iterations" in window.status.toolTip()
    assert [line.label for line in window.logbook.lines()] == ["before decoding", "decoded"]

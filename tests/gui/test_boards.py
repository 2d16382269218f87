"""The window on virtual boards: connecting, steering, faults and the TX lamp."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from PyQt5.QtCore import QPoint, Qt
from PyQt5.QtWidgets import QMessageBox

from testbed import Experiment
from testbed.gui import changes as gui_changes
from testbed.gui.panels.controls import Controls
from testbed.gui.worker.messages import Task
from tests.gui.support import enter, frames
from tests.support import assert_silent, eventually


def test_f24_f25_a_virtual_board_that_blocks_and_is_unplugged(open_window, until, qtbot, pluto):
    window = open_window(tx_gain=-12)
    enter(qtbot, window.controls.uri, pluto.uri)
    assert window.controls.auto["tx_gain"].isChecked()  # the simulation's gain is not carried over
    until(lambda: frames(window) > 50)
    assert window.lamp.text() == "\u25cf TX ON" and window.controls.fields["rx_gain"].minimum() == -3
    for fault, phase in ((pluto.faults.stall, "stalled"), (pluto.unplug, "reconnecting")):
        before = frames(window)
        fault(5 if phase == "stalled" else 2)
        until(lambda phase=phase: window.phase.text() == phase)  # only a live event loop can show this
        until(lambda before=before: window.phase.text() == "locked" and frames(window) > before + 100)
    # The stall needs no reconnection if it meets the opening of a buffer, for which libiio waits 5 s.
    assert window.logbook.latest.reconnects in (1, 2) and window.drawn < frames(window) / 12 + 50
    window.close()
    assert_silent(pluto)


@pytest.mark.slow
def test_closing_the_window_during_a_sweep_mutes_within_two_seconds(open_window, until, click, pluto):
    window = open_window(radio=pluto.uri, detectors="zf", vectors=10**9)
    window.controls.sweep_range.setText("9")
    click(window, "Sweep")
    until(lambda: frames(window))
    assert pluto.board.emissions()
    with ThreadPoolExecutor() as pool:
        silence = pool.submit(eventually, lambda: not pluto.board.emissions(), 2)
        window.close()
        silence.result()
    assert_silent(pluto)


def test_an_opened_file_does_not_start_a_board(open_window, until, click, pluto, tmp_path):
    (tmp_path / "e.toml").write_text(f'radio = "{pluto.uri}"')
    window = open_window()
    click(window, "Open", tmp_path / "e.toml")
    until(lambda: window.state.done)
    assert not pluto.board.writes and window.controls.fields["tx_gain"].value() == -60
    click(window, "Start")
    eventually(lambda: pluto.board.writes)


def test_the_lamp_stays_on_while_a_board_may_be_transmitting(open_window, until, qtbot, pluto):
    window = open_window(radio=pluto.uri, detectors="zf", reconnect_seconds=0)
    until(lambda: frames(window))
    window.client.process.kill()
    until(lambda: "crashed" in window.advice.text() and window.lamp.text() == "TX off")
    assert_silent(pluto)

    window.toggle()
    until(lambda: frames(window))
    pluto.unplug()
    until(lambda: window.state.done)
    until(lambda: not window.state.transmitting)
    assert window.lamp.text() == "\u25cf TX ON" and window.board_is_off.isVisible()
    enter(qtbot, window.controls.uri, "sim")
    window.stop()
    until(lambda: window.state.done)
    assert window.lamp.text() == "\u25cf TX ON" and "could not be muted" in window.advice.text()
    qtbot.mouseClick(window.board_is_off, Qt.LeftButton)
    assert window.lamp.text() == "TX off" and "muted" not in window.advice.text()


@pytest.mark.slow
def test_ebn0_steers_a_board_and_a_failed_connection_clears_its_plots(open_window, until, qtbot, emulate):
    (pluto,), (other,) = emulate("pluto"), emulate("pluto")
    window = open_window(radio=pluto.uri, detectors="zf", reconnect_seconds=0)
    until(lambda: frames(window))
    assert window.controls.fields["ebn0"].text() == "not set"
    enter(qtbot, window.controls.fields["ebn0"], "12")
    until(lambda: frames(window) > 50)
    assert window.logbook.latest.ebn0_db == pytest.approx(12, abs=1)
    other.unplug()
    enter(qtbot, window.controls.uri, other.uri)
    until(lambda: window.state.done and window.error)
    assert not len(window.dashboard.constellations.antennas[0].right) and not window.dashboard.totals.rows


@pytest.mark.slow
def test_the_empty_ebn0_field_steps_from_the_measured_value(pluto, open_window, until, qtbot):
    window = open_window(radio=pluto.uri, detectors="zf", tx_gain=-40)
    until(lambda: frames(window))
    box, measured_db = window.controls.fields["ebn0"], window.logbook.latest.ebn0_db
    assert box.text() == "not set" and measured_db > 20
    qtbot.mouseClick(box, Qt.LeftButton, pos=box.rect().topRight() + QPoint(-4, 4))
    assert window.experiment.ebn0 == round(measured_db) + 1
    until(lambda: frames(window) > 50)
    assert window.logbook.latest.ebn0_db == pytest.approx(measured_db + 1, abs=1.2)


@pytest.mark.parametrize(
    ("measured_db", "key", "expected_db"),
    [(21.7, Qt.Key_Down, 21), (21.7, Qt.Key_PageUp, 32), (-25, Qt.Key_PageDown, -30), (None, Qt.Key_Up, 16)],
)
def test_keys_step_the_empty_ebn0_field_too(qtbot, measured_db, key, expected_db):
    qtbot.addWidget(controls := Controls())
    controls.show_settings(Experiment(tx_gain="auto"), {}, None, None)
    controls.fields["ebn0"].measured_db = measured_db
    changes = []
    controls.changed.connect(changes.append)
    qtbot.keyClick(controls.fields["ebn0"], key)
    qtbot.keyClick(controls.fields["ebn0"], Qt.Key_Up)
    assert changes == [{"ebn0": expected_db}, {"ebn0": expected_db + 1}]


def test_two_windows_are_two_stations(open_window, until, emulate, tmp_path):
    there, here = emulate("pluto", "pluto", ppms=(12, -9), ebn0=15)
    receiver = open_window(radio=here.uri, role="receive", modulation="qpsk")
    until(lambda: "No transmitter is heard" in receiver.advice.text())
    sender = open_window(radio=there.uri, role="receive", modulation="qpsk")
    sender.controls.fields["role"].setCurrentText("transmit")
    until(lambda: "mimo-testbed receive --modulation qpsk" in sender.advice.text() and frames(receiver))
    until(lambda: sender.lamp.text() == "\u25cf TX ON")
    assert (receiver.lamp.text(), sender.phase.text()) == ("TX off", "transmitting")
    assert (
        not receiver.controls.fields["tx_gain"].isVisible() and sender.controls.fields["tx_gain"].isVisible()
    )
    for name, window in (("transmit", sender), ("receive", receiver)):
        window.save_picture(tmp_path / f"{name}.png")
    sender.stop()
    until(lambda: sender.lamp.text() == "TX off")
    assert_silent(there)
    assert_silent(here)


@pytest.mark.parametrize(("settings", "ebn0"), [({}, 18), ({"ebn0": 60}, None), ({"role": "receive"}, None)])
def test_connecting_keeps_the_demonstration_but_no_gain(settings, ebn0):
    before = gui_changes.opening(Experiment(tx_ceiling=0, **settings))
    after = gui_changes.connected(before, "ip:127.0.0.1:1")  # nothing is opened
    assert (after.ebn0, after.fading, after.tx_gain, after.tx_ceiling) == (ebn0, "rayleigh", None, -10)


@pytest.mark.slow
def test_scenes_stay_on_a_board_and_ask_before_they_start_or_leave_it(
    open_window, until, qtbot, pluto, monkeypatch
):
    questions, answer = [], QMessageBox.Cancel
    monkeypatch.setattr(QMessageBox, "question", lambda *asked: questions.append(asked[2]) or answer)
    window = open_window(detectors="zf", tx_ceiling=-20)
    scenes = {action.text(): action for action in window.commands.menus["Scenes"].actions()}
    enter(qtbot, window.controls.uri, pluto.uri)
    until(lambda: frames(window) > 300)
    assert window.logbook.latest.ebn0_db == pytest.approx(18, abs=1.2)
    scenes["Four receivers"].trigger()
    until(lambda: frames(window))
    assert not questions and window.logbook.latest.n_rx == 4
    assert (window.experiment.uris, window.experiment.tx_ceiling) == ((pluto.uri,), -20)

    window.change({"tx_gain": -50.0})
    scenes["The paper's result"].trigger()
    assert "may rise to -20 dB" in questions.pop() and window.experiment.tx_gain == -50
    window.change({"tx_gain": "auto"})
    window.stop()
    scenes["The paper's result"].trigger()
    scenes["Wi-Fi next door"].trigger()
    until(lambda: window.state.done)
    assert "Transmit?" in questions[0] and "Disconnect" in questions[1] and not window.experiment.simulated
    assert_silent(pluto)
    answer = QMessageBox.Ok
    scenes["Wi-Fi next door"].trigger()
    assert window.experiment.simulated


def test_how_it_works_and_the_doctor_on_a_board(open_window, until, click, pluto, monkeypatch):
    window = open_window("how-it-works", radio=pluto.uri, detectors="zf")
    panel = window.dashboard.explanation
    until(lambda: "as measured" in panel.status.text() and frames(window) > 50)
    assert panel.isVisible() and not window.controls.isVisible()
    assert window.logbook.latest.ebn0_db == pytest.approx(12, abs=1.5)
    panel.jump.click()
    assert "wrong" in panel.labels["mmse"][2].text() and "right" in panel.labels["type1"][2].text()
    window.attempt(window.reset)
    assert panel.freeze.isChecked() and panel.notice.isVisible()  # the vector went with its run
    window.stop()
    monkeypatch.setattr(QMessageBox, "question", lambda *asked: QMessageBox.Cancel)
    window.doctor()
    assert window.task is Task.STOP  # the checks transmit
    click(window, "Doctor")
    until(lambda: window.dialogue)
    report = window.dialogue.text.toPlainText()
    assert "ok\tDigital loopback" in report and "Scan" not in report and window.lamp.text() == "TX off"
    assert_silent(pluto)

"""No change of role, scene or radio raises the TX power."""

import itertools

import pytest
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QMessageBox

from testbed import Experiment, InputError
from testbed.bench.gains import automatic, requested
from testbed.gui import changes
from testbed.gui.changes import Power
from testbed.gui.scenes import SCENES, may_rise, on_the_same_radio, on_the_simulated_radio, under
from testbed.gui.worker.messages import Task
from tests.drivers.test_listening import radiating
from tests.gui.support import enter, frames

HERE, THERE = "ip:127.0.0.1:1", "ip:127.0.0.1:2"  # never opened


def gain_db(server):
    return server.board.chips[0].gains_db("out").max()


def test_the_window_keeps_the_power_of_a_link(open_window, until, qtbot, emulate, monkeypatch, tmp_path):
    (pluto,), (other,) = emulate("pluto"), emulate("pluto")
    questions = []
    monkeypatch.setattr(QMessageBox, "question", lambda *asked: questions.append(asked[2]))
    window = open_window(radio=pluto.uri, detectors="zf", ebn0=12, band="2450M:2456M")
    role = window.controls.fields["role"]

    def station_gain_db(server):
        until(lambda: window.phase.text() == "transmitting")
        return gain_db(server)

    until(lambda: frames(window))
    link_db = gain_db(pluto)
    assert link_db < -40
    role.setCurrentText("transmit")
    assert station_gain_db(pluto) == link_db
    role.setCurrentText("both")
    until(lambda: frames(window))
    assert window.experiment.ebn0 == 12 and gain_db(pluto) == pytest.approx(link_db, abs=1)

    window.show_scene(SCENES["paper"])
    assert "Transmit?" in questions.pop() and window.experiment.ebn0 == 12

    link_db = gain_db(pluto)
    role.setCurrentText("receive")
    role.setCurrentText("transmit")
    enter(qtbot, window.controls.uri, other.uri)
    assert station_gain_db(other) == link_db

    window.stop()
    until(lambda: window.state.done)
    other.board.writes.clear()
    window.survey()
    until(lambda: window.dialogue)
    assert other.board.writes and not radiating(other.board.writes)

    (tmp_path / "e.toml").write_text(f'radio = "{pluto.uri}"')
    window.attempt(lambda: window.open_file(str(tmp_path / "e.toml")))
    role.setCurrentText("transmit")
    window.toggle()
    assert station_gain_db(pluto) == -60


def test_no_control_raises_the_power_unasked(open_window, qtbot, click, pluto, monkeypatch):
    window, questions = open_window(radio=pluto.uri, detectors="zf", tx_gain=-60), []
    monkeypatch.setattr(QMessageBox, "question", lambda *asked: questions.append(asked[2]))
    window.sweep("0:6:3")
    assert "Eb/N0 of 6 dB. The gain may rise to -10 dB" in questions.pop() and window.task is Task.RUN
    field = window.controls.fields["ebn0"]
    field.setValue(6)
    window.sweep("9, 0")
    assert "Eb/N0 of 9 dB" in questions.pop() and window.task is Task.RUN
    window.sweep("0:6:3")
    assert not questions and window.task is Task.SWEEP

    click(window, "Picture")
    click(window, "Stop")
    click(window, "Picture")
    assert window.image is None and window.task is Task.STOP

    for _ in range(5):
        qtbot.keyClick(field, Qt.Key_PageDown)
    assert window.experiment.ebn0 == -30


STEPS = [{"role": "both"}, {"role": "transmit"}, {"role": "receive"}, {"tx_radio": THERE}, THERE]


def step(power, before, change):
    if isinstance(change, str):
        return power.on_another_radio(before, changes.connected(before, change))
    return power.after_change(before, changes.changed(before, change), change)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"ebn0": 12},
        {"ebn0": 31},
        {"snr": 15},
        {"tx_gain": -55},
        {"tx_gain": -5, "tx_ceiling": 0},
        {"role": "transmit"},
        {"role": "transmit", "tx_gain": -55},
        {"fading": "rayleigh", "sampling": "importance", "ebn0": 20},
    ],
    ids=str,
)
def test_no_sequence_of_roles_and_radios_raises_the_power(settings):
    first = Experiment(radio=HERE, **settings)
    highest_db = -50 if automatic(first)[0] else requested(first).tx_gain_db
    for sequence in itertools.product(STEPS, repeat=3):
        power, now = Power(), first
        power.link_gain_db = highest_db
        for change in sequence:
            now = step(power, now, change)
            if automatic(now)[0]:
                assert automatic(first)[0] and now.ebn0 == first.ebn0, sequence
            else:
                assert requested(now).tx_gain_db <= highest_db, sequence


@pytest.mark.parametrize("radio", ["sim", HERE])
@pytest.mark.parametrize("settings", [{"ebn0": 12}, {"snr": 15}, {"tx_gain": "auto"}, {"tx_gain": -20}])
def test_the_link_returns_as_it_was_unless_the_user_sets_a_gain(radio, settings):
    power, first = Power(), Experiment(radio=radio, **settings)
    station = step(power, first, {"role": "transmit"})
    assert step(power, station, {"role": "both"}).to_dict() == first.to_dict()
    quieter = step(power, station, {"tx_gain": -70.0})
    assert step(power, quieter, {"role": "both"}).tx_gain == -70


@pytest.mark.parametrize(
    ("settings", "measured_db", "rises"),
    [
        ({"ebn0": 18}, None, False),
        ({"ebn0": 17}, None, True),
        ({"ebn0": 19, "modulation": "qpsk"}, None, True),  # 4 bits for 6 are 1.8 dB
        ({"ebn0": 17, "modulation": "16qam"}, None, False),  # 8 bits for 6 are 1.2 dB
        ({}, 25.0, False),
        ({}, None, True),
        ({"tx_gain": -50}, 25.0, True),
    ],
)
def test_a_scene_that_needs_more_snr_may_raise_the_power(settings, measured_db, rises):
    before = Experiment(radio=HERE, **settings)
    after = on_the_same_radio(before, SCENES["paper"])
    assert may_rise(before, after, measured_db) == rises


def test_a_lowered_ceiling_outlasts_a_simulated_scene():
    scene = on_the_simulated_radio(Experiment(radio=HERE, tx_ceiling=-40), SCENES["wifi"])
    assert scene.simulated and changes.connected(scene, HERE).tx_ceiling == -40


@pytest.mark.parametrize("name", SCENES)
def test_a_scene_on_the_command_line_keeps_a_fixed_gain_or_is_refused(name):
    fixed = Experiment(radio=HERE, tx_gain=-55)
    if name in ("bad-channel", "wifi", "echoes", "alamouti"):
        with pytest.raises(InputError, match=r"Leave `(radio|tx_gain)` out"):
            under(fixed, SCENES[name], None)
    else:
        scene = under(fixed, SCENES[name], None)
        assert (automatic(scene)[0], scene.tx_gain, scene.fading) == (False, -55, "rayleigh")


def test_the_other_side_of_a_comparison_needs_no_more_power():
    scene = SCENES["alamouti"]
    link = on_the_same_radio(Experiment(radio=HERE), scene)
    assert not may_rise(link, link.replace(**scene.against), None)

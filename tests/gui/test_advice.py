"""The window's errors, advice and captions, and the buttons that they offer."""

import pytest
from PyQt5.QtCore import Qt

from testbed.gui.scenes import SCENES
from testbed.gui.wording import for_the_window
from tests.gui.support import columns, enter, frames


def test_errors_appear_as_text_and_the_window_goes_on(open_window, until, qtbot, emulate):
    window = open_window()
    enter(qtbot, window.controls.uri, "<b>pluto</b>")
    assert "<b>pluto</b>" in window.advice.text() and window.advice.textFormat() == Qt.PlainText
    enter(qtbot, window.controls.uri, emulate("pluto-1r1t")[0].uri)
    until(lambda: frames(window) and "time-multiplexed over one path" in window.status.text())
    qtbot.keyClicks(window.controls.fields["fading"], "n")
    until(lambda: "has one channel" in window.advice.text() and window.lamp.text() == "TX off")
    assert "fw_setenv" not in window.advice.text() and "\n" not in window.advice.text()
    qtbot.mouseClick(window.remedies.buttons["Inject fading and start"], Qt.LeftButton)
    until(lambda: frames(window))
    assert window.logbook.latest.time_multiplexed and not window.error
    enter(qtbot, window.controls.uri, "sim")
    until(lambda: frames(window))
    assert not window.error


def test_wifi_is_marked_and_a_survey_leads_away_from_it(open_window, until, qtbot, click):
    window = open_window(detectors="mld", band="2440M:2470M")
    qtbot.keyClicks(window.controls.fields["interferer"], "w")
    history = window.dashboard.history
    until(lambda: any(own.fill_to for own in history.series) and "interferes" in window.advice.text())
    window.dashboard.enlarge("Totals")
    until(lambda: "Undisturbed" in columns(window))
    assert "interference" in history.getAxis("bottom").labelText
    assert "Survey" in window.remedies.buttons
    assert window.dashboard.spectrum.waterfall.image.max() > -100
    click(window, "Survey")
    until(lambda: window.dialogue)
    qtbot.mouseClick(window.dialogue.use, Qt.LeftButton)
    until(lambda: frames(window) > 200)
    assert window.logbook.latest.settings["frequency"] > 2462e6 and not window.logbook.latest.findings


def test_echoes_offer_ofdm_in_one_click(open_window, until, qtbot):
    window = open_window(detectors="mld", channel="multipath")
    until(lambda: "Switch to OFDM" in window.remedies.buttons)
    assert '"Waveform: ofdm"' in window.advice.text() and "--" not in window.advice.text()
    qtbot.mouseClick(window.remedies.buttons["Switch to OFDM"], Qt.LeftButton)
    until(lambda: frames(window))
    assert (
        window.logbook.latest.settings["waveform"] == "ofdm"
        and "Switch to OFDM" not in window.remedies.buttons
    )
    qtbot.keyClicks(window.controls.fields["waveform"], "a")
    until(lambda: frames(window) and window.logbook.latest.choices)
    assert window.controls.fields["waveform"].currentText() == "ofdm"


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Lower `tx_gain`, or see `run_survey`.", 'Lower "TX gain", or see "Survey".'),
        ("Use `n_rx=1`.", 'Use "Receivers: 1" (under Hardware).'),
        ("Add `datatype='cf32'`.", 'Add "datatype: cf32" (in an experiment file).'),
        ("`<b>` is no setting.", "`<b>` is no setting."),
    ],
)
def test_advice_names_controls(message, shown):
    assert for_the_window(message) == shown


def test_a_caption_goes_with_its_scene(open_window):
    window, scene = open_window(detectors="zf"), SCENES["echoes"]
    for leave in (lambda: window.change({"waveform": "ofdm"}), window.stop):
        window.attempt(lambda: window.show_scene(scene))
        assert scene.hint in window.advice.text()
        window.attempt(leave)
        assert scene.hint not in window.advice.text()

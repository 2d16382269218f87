"""What is on the screen is true, and nothing that was measured is lost."""

import pytest
from PyQt5.QtGui import QImage

from testbed import Experiment, InputError, load_experiment, load_sweep, replay, run_link, run_sweep
from testbed.gui.logbook import Logbook
from testbed.gui.scenes import SCENES, describes, under
from testbed.gui.worker.messages import Task
from tests.gui.support import columns, enter, frames, levels, read_csv, tick


def test_a_recording_has_the_live_counts_and_save_writes_what_is_shown(open_window, until, click, tmp_path):
    window = open_window(detectors="zf", modulation="qpsk")
    click(window, "Record", tmp_path / "r")
    until(lambda: frames(window) > 20)
    window._timer.stop()  # a busy window misses pictures
    size = (tmp_path / "r.sigmf-data").stat().st_size
    until(lambda: (tmp_path / "r.sigmf-data").stat().st_size > 2.5 * size)
    click(window, "Start")
    window._timer.start()
    until(lambda: window.state.done)
    assert window.logbook.latest.detectors == replay(tmp_path / "r").detectors
    assert f"{frames(window)} detected" in window.status.text()

    click(window, SCENES["alamouti"].title)
    until(lambda: frames(window))
    window.attempt(lambda: window.change({"scheme": "alamouti", "modulation": "16qam"}))
    click(window, "Open", tmp_path / "r.sigmf-meta")
    until(lambda: frames(window))
    click(window, "Save", tmp_path / "e.toml")
    saved, fields = load_experiment(tmp_path / "e.toml"), window.controls.fields
    assert (fields["modulation"].currentText(), fields["scheme"].currentText()) == ("qpsk", "multiplexing")
    assert (saved.modulation, saved.scheme) == ("qpsk", "multiplexing") and not fields["scheme"].isEnabled()


def test_controls_follow_a_sweep_whose_points_are_never_lost(open_window, until, qtbot, click, tmp_path):
    window = open_window(detectors="mmse", modulation="qpsk", vectors=200_000)
    window.controls.sweep_range.setText("3:18:15")
    click(window, "Sweep")
    until(lambda: frames(window))
    assert window.controls.fields["ebn0"].value() == window.logbook.latest.settings["ebn0"]
    assert window.experiment.ebn0 == 18
    until(lambda: window.task is Task.RUN)
    assert window.controls.fields["ebn0"].value() == 18
    swept = window.logbook.current.sweeps[0].points[1].detectors["mmse"]
    tick(window, "zf")
    until(lambda: frames(window))
    click(window, "Start")
    until(lambda: window.state.done)
    traces = window.logbook.current.traces()
    assert len(traces["zf"]) == 1 and len(traces["mmse"]) == 2 and traces["mmse"][1][1].bits >= swept.bits
    click(window, "Export CSV", tmp_path / "ber")
    rows = read_csv(tmp_path / "ber.csv")
    assert (str(swept.bits), str(swept.bit_errors)) in [(row["bits"], row["bit_errors"]) for row in rows]
    described = {(row["code"], row["scheme"], row["channel"], row["receiver"]) for row in rows}
    assert described == {("", "multiplexing", "cable channel", "robust")}

    window.controls.fields["modulation"].setCurrentText("bpsk")
    click(window, "Start")
    until(lambda: len(window.logbook.lines()) == 2)
    assert [line.label for line in window.logbook.lines()] == ["qpsk", "bpsk"]
    until(lambda: "<b>qpsk</b> BER 0.01: MMSE 1" in window.dashboard.curves.legend.text())


def test_an_interrupted_sweep_on_a_board_shows_its_gain_and_keeps_its_points(
    open_window, until, click, pluto
):
    window = open_window(radio=pluto.uri, detectors="zf", tx_gain=-40, vectors=10**9)
    window.controls.sweep_range.setText("9")
    click(window, "Sweep")
    until(lambda: frames(window))
    gain = window.controls.fields["tx_gain"]
    assert gain.value() == pluto.board.chips[0].gains_db("out").max() < -45
    click(window, "Start")
    until(lambda: window.state.done)
    assert levels(window, "zf") == pytest.approx([9], abs=1) and not window.logbook.current.sweeps[0].complete
    assert gain.value() == -40 and not window.controls.auto["tx_gain"].isChecked()


def test_old_results_and_notices_are_marked_or_cleared(open_window, until, click, tmp_path):
    window = open_window(detectors="zf,mmse")
    board = window.dashboard

    def drawn():
        clouds = board.constellations
        views = (
            board.totals.rows,
            board.spectrum.plot.series,
            board.spectrum.meters.bars,
            board.channel.series,
        )
        return [*map(bool, views), bool(len(clouds.antennas[0].right)), bool(clouds.headings["zf"].lines[1])]

    until(lambda: all(drawn()))
    board.enlarge("Totals")
    until(lambda: "Bits" in columns(window))
    # No time per vector: measured beside the window's own work, it could not rank the detectors.
    assert columns(window) == ["Detector", "Bits", "Errors", "BER", "95% interval", "FER", "Against baseline"]
    board.enlarge(None)
    click(window, "Start")
    click(window, "Save", tmp_path / "e.toml")
    assert "Saved" in window.advice.text() and board.titles["Spectrum"].label.text().startswith("Stopped")
    window.controls.fields["modulation"].setCurrentText("qpsk")
    assert not any(drawn()) and not window.advice.isVisible()
    until(lambda: window.state.done)
    assert not any(drawn()) and not window.advice.isVisible() and not board.curves.plot.series
    click(window, "Start")
    until(lambda: all(drawn()))
    window.controls.fields["role"].setCurrentText("transmit")
    until(lambda: window.phase.text() == "transmitting" or window.error)
    assert not any(drawn()) and "Compiling" not in window.advice.text()


def test_no_setting_changes_unannounced(open_window, click):
    window = open_window(detectors="zf")
    fields = window.controls.fields
    fields["fading"].setCurrentText("none")
    assert fields["channel"].currentText() == window.experiment.channel == "cable"
    fields["fading"].setCurrentText("rayleigh")
    fields["channel"].setCurrentText("rician")
    assert "Also changed: Injected fading to none." in window.advice.text()
    click(window, "Picture")
    assert fields["code"].currentText() == "ldpc-1944-3/4" and "ldpc-1944-3/4 is on" in window.advice.text()
    click(window, "Picture")
    assert fields["code"].currentText() == "none" and "The code is off again." in window.advice.text()
    click(window, "Picture")
    fields["code"].setCurrentText("ldpc-648-1/2")
    click(window, "Picture")
    assert window.experiment.code == fields["code"].currentText() == "ldpc-648-1/2"
    window.experiment = window.experiment.replace(calibration="calibration.json")
    click(window, "Open", "r.sigmf-meta")
    assert "Also changed: Calibration" in window.advice.text()


@pytest.mark.slow
def test_the_wifi_scene_does_what_its_caption_says(open_window):
    window = open_window("wifi", detectors="mld")
    assert window.controls.fields["receiver"].currentText() == "robust"
    assert "The robust receiver nulls" in window.advice.text() and '"Receiver: plain"' in window.advice.text()
    robust, plain = (
        run_link(window.experiment, receiver=name, frames=40).detectors["mld"].bit_errors
        for name in ("robust", "plain")
    )
    assert plain > 10 * max(robust, 1)
    window.experiment = window.experiment.replace(receiver="plain")  # as on the command line
    window.attempt(lambda: window.play(SCENES["wifi"]))
    assert "robust" not in window.advice.text()


def test_a_scene_has_no_caption_that_the_users_options_make_false():
    wifi = SCENES["wifi"]
    for settings, holds in (({"ebn0": 5}, True), ({"receiver": "plain"}, False), ({"n_rx": 2}, False)):
        assert describes(wifi, under(Experiment(**settings), wifi, None)) == holds
    assert all(describes(scene, under(Experiment(), scene, None)) for scene in SCENES.values())
    with pytest.raises(InputError, match="one level"):
        under(Experiment(ebn0="0:4:2"), SCENES["alamouti"], None)


def test_kept_and_stored_curves_are_labelled_by_what_differs(open_window, until, qtbot, click, tmp_path):
    folder = tmp_path / "<b>x"
    run_sweep(detectors="zf", ebn0="0:20:10", vectors=2000, vary="modulation=bpsk,qpsk", out=folder)
    window = open_window(detectors="zf")
    click(window, "Keep curve")
    assert "no curve to keep" in window.advice.text()
    until(lambda: frames(window))
    click(window, "Keep curve")
    for pilots in ("8", "4"):  # the first of these is not kept
        enter(qtbot, window.controls.fields["pilots"], pilots)
        until(lambda: frames(window))
    assert [line.label for line in window.logbook.lines()] == ["pilots default", "pilots 4"]
    click(window, "BER curve")  # hides it
    click(window, "Open", folder / "sweep.json")
    assert window.dashboard.curves.isVisible()
    _, bpsk, qpsk, _ = window.logbook.lines()
    assert "bpsk" in bpsk.label and "symbol level" in qpsk.label and len(qpsk.traces["zf"]) == 3
    assert load_sweep(folder).summary["zf, qpsk"].ebn0_db is None and "not crossed" in qpsk.gaps
    assert "&lt;b&gt;x" in window.dashboard.curves.legend.text()
    (tmp_path / "other.json").write_text("{}")
    click(window, "Open", tmp_path / "other.json")
    assert "not the result of a sweep" in window.advice.text()
    click(window, "Clear kept curves")
    click(window, "Reset counts")
    assert not window.logbook.lines()


def test_a_files_sweep_has_its_range_and_outlasts_a_reset_and_a_scenes_does_not(
    open_window, until, click, tmp_path
):
    window, path = open_window(detectors="zf"), tmp_path / "e.toml"
    path.write_text('vary = {modulation = ["bpsk", "16qam"]}')  # one curve would mix their points
    click(window, "Open", path)
    click(window, "Sweep")
    assert "varies modulation" in window.advice.text() and window.task is not Task.SWEEP

    path.write_text('detectors = "zf"\nvectors = 20000\nebn0 = [4, 10]')
    click(window, "Open", path)
    assert window.controls.sweep_range.placeholderText() == "4, 10"
    click(window, "Sweep")
    until(lambda: window.task is not Task.SWEEP)
    click(window, "Reset counts")
    assert levels(window, "zf") == pytest.approx([4, 10], abs=1.5)

    swept = window.logbook.current
    click(window, SCENES["alamouti"].title)
    click(window, SCENES["wifi"].title)
    assert window.logbook.curves == [swept, window.logbook.current]


def test_the_legend_gives_the_gaps_of_the_sweep():
    sweep = run_sweep(detectors="mmse,mld", modulation="qpsk", ebn0="0:20:4", vectors=20_000, target_ber=0.01)
    (logbook := Logbook()).add_stored(sweep, "stored")
    mmse_db, mld_db = (sweep.summary[name].ebn0_db for name in ("mmse", "mld"))
    expected = f"BER 0.01: MMSE {mmse_db:.1f} dB, MLD {mld_db:.1f} dB (-{mmse_db - mld_db:.1f} dB)"
    assert logbook.lines()[0].gaps == expected


@pytest.mark.slow
def test_a_sweep_to_a_folder_is_that_of_run_sweep(open_window, until, click, tmp_path):
    window = open_window(detectors="mmse,mld", modulation="qpsk", code="ldpc-648-1/2", vectors=30_000)
    click(window, "Export CSV", tmp_path / "early.csv")
    assert "no counts" in window.advice.text()
    window.controls.sweep_range.setText("0:8:4")
    click(window, "Sweep to a folder", tmp_path / "window")
    until(lambda: window.task is not Task.SWEEP)
    again = run_sweep(load_experiment(tmp_path / "window/experiment.toml"), out=tmp_path / "again")
    stored = load_sweep(tmp_path / "window")
    assert [point.detectors for point in stored.points] == [point.detectors for point in again.points]
    window_files, files = ({path.name for path in (tmp_path / own).iterdir()} for own in ("window", "again"))
    assert window_files == files and "coded.png" in files
    decoded = window.logbook.lines()[1]
    assert decoded.traces["mld"][0][1] == stored.points[0].detectors["mld"].coded.of_bits
    click(window, "Export PNG", tmp_path / "window.png")
    assert QImage(str(tmp_path / "window.png")).width() == 1366


@pytest.mark.slow
def test_the_alamouti_scene_shows_both_sides(open_window, until):
    window = open_window("alamouti")
    until(lambda: window.task is not Task.SWEEP)
    assert [line.label for line in window.logbook.lines()] == ["qpsk, multiplexing", "16qam, alamouti"]
    assert all(len(line.traces["mld"]) == 5 and "dB" in line.gaps for line in window.logbook.lines())
    assert window.task is Task.RUN and window.scene and window.dashboard.curves.height() > 500

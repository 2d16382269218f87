"""The driver, through real pyadi-iio and libiio. F numbers name faults that users of these radios report."""

import logging
import re
from contextlib import closing
from dataclasses import replace
from threading import Event

import adi
import numpy as np
import pytest

from drivers import InputError, RadioError, RadioSettings
from drivers.ad936x import library
from drivers.ad936x.board import Ad936x
from testbed import Experiment, run_link
from testbed.doctor.checks import examine
from tests.support import assert_silent, cli, cli_json, eventually, ideal_ber

TONE = np.exp(2j * np.pi * np.arange(4096) / 16) * [[0.5], [0]]


def level_db(radio, n=4096):
    return 10 * np.log10(radio.capture(n)[0].var(axis=1) + 1e-12)


def test_f8_f9_f10_samples_are_scaled_and_never_stale(emulate):
    (server,) = emulate("fmcomms5", impairments="none")
    with closing(Ad936x(server.uri)) as radio:
        settings = radio.configure(RadioSettings())
        radio.transmit(TONE)
        expected = -6.02 - 30 - 30 + 12 + 40  # amplitude, TX gain, path, chain, RX gain
        assert level_db(radio)[[0, 2]] == pytest.approx(expected, abs=0.1)
        radio.configure(replace(settings, rx_gain_db=20))
        assert level_db(radio, 999)[0] == pytest.approx(expected - 20, abs=0.1)
        radio.transmit(TONE[::-1] * 4)  # too loud: it must clip, not wrap around
        first, second, *_ = level_db(radio)
        assert first < -60 and second == pytest.approx(expected - 20 + 8, abs=1)


def test_f3_f13_f14_limits_come_from_the_board(emulate):
    (server,) = emulate("pluto", faults=["no-serial"])
    for lo in ("0_RX", "1_TX"):
        server.board.chips[0].values[f"out_altvoltage{lo}_LO_frequency_available"] = (
            "[325000000 1 3800000000]"
        )
    with closing(Ad936x(server.uri)) as radio:
        assert radio.boards[0].serial == ""
        with pytest.raises(InputError, match=r"frequency of 310 MHz.*325 to 3800 MHz"):
            radio.configure(RadioSettings(310e6))
        with pytest.raises(InputError, match=r"30\.72 MS/s"):
            radio.configure(RadioSettings(sample_rate_hz=40e6))
        assert radio.configure(RadioSettings(900e6, 521e3, rx_gain_db=73)).rx_gain_db == 73
        with pytest.raises(InputError, match="-3 to 71 dB"):
            radio.configure(RadioSettings(2.4e9, rx_gain_db=73))
        assert radio.configure(RadioSettings(2.4e9, 30.72e6, rx_gain_db=-3)).rx_gain_db == -3
        with pytest.raises(InputError, match="`snapshot_frames`"):
            radio.capture(2**22)


def test_f5_f15_a_board_left_in_any_state_works(pluto):
    for file, value in [
        ("out_altvoltage1_TX_LO_powerdown", "1"),
        ("out_altvoltage0_RX_LO_powerdown", "1"),
        ("debug/loopback", "2"),
        ("debug/bist_tone", "1 0 0 0"),
        ("ensm_mode", "sleep"),
    ]:
        pluto.board.write("ad9361-phy", file, value)
    for _ in range(2):
        assert run_link(radio=pluto.uri, frames=32, detectors="zf").frames_detected == 32
    assert pluto.board.chips[0].values["debug/bist_tone"] == "0 0 0 0"
    assert pluto.board.queue_depth["cf-ad9361-lpc"] == 4
    assert not any("rf_port" in file for _, file, _ in pluto.board.writes)


@pytest.mark.parametrize(
    "layout",
    ["2x2", "fmcomms5", *(pytest.param(f"{n} boards", marks=pytest.mark.slow) for n in ("two", "three"))],
)
def test_f11_f17_f18_loss_against_perfect_knowledge(emulate, layout):
    boards, ppms = {
        "2x2": (["pluto", "adrv9361"], [25, -25]),
        "fmcomms5": (["fmcomms5"], [25]),
        "two boards": (["pluto", "pluto"], [25, -25]),
        "three boards": (["pluto", "pluto", "pluto"], [25, -25, 0]),
    }[layout]
    ebn0 = 9 if layout == "2x2" else 3
    servers = emulate(*boards, ppms=ppms, channel="rayleigh", ebn0=ebn0, seed=3)
    apart = layout in ("2x2", "three boards")
    receivers, sender = (servers[:-1], servers[-1]) if apart else (servers, servers[0])
    result = run_link(
        radio=[server.uri for server in receivers], tx_radio=sender.uri, tx_gain=-30, rx_gain=38,
        frames=192, detectors="mmse,type1,mld",
    )  # fmt: skip
    assert result.frames_missed == 0
    assert result.cfo_hz == pytest.approx(
        [2450 * (sender.board.ppm - s.board.ppm) for s in receivers], abs=120
    )
    chips = [chip for server in receivers for chip in server.board.chips]
    h = sender.board.air.channel(np.zeros(1), np.zeros(1))[: 2 * len(chips), :, 0, 0]
    h = (
        h
        * sender.board.chips[0].tx_chains.gain
        / np.sqrt(np.concatenate([c.rx_chains.noise for c in chips]))[:, None]
    )
    for name, rate in result.detectors.items():
        best, worst = (
            ideal_ber(name, "8psk", h[None], 10 ** (-db / 10) / 3, 400_000) for db in (ebn0 + 0.1, ebn0 - 0.5)
        )
        print(f"{name} loses {0.6 * np.log(rate.ber / best) / np.log(worst / best) - 0.1:.2f} dB")
        assert 1e-4 < best < rate.ber < worst


def test_f16_multichip_sync_runs_after_tuning_or_is_missed_aloud(emulate, monkeypatch, caplog):
    (server,) = emulate("fmcomms5")
    with closing(Ad936x(server.uri)) as radio:
        radio.configure(RadioSettings())
    files = [file for _, file, _ in server.board.writes][::-1]
    assert files.index("multichip_sync") < files.index("out_altvoltage1_TX_LO_frequency")
    assert all(chip.synchronised for chip in server.board.chips)
    monkeypatch.setattr(adi.fmcomms5, "libad9361", None)
    with caplog.at_level(logging.WARNING):
        result = run_link(radio=server.uri, frames=32, detectors="mld")
    assert "Multichip sync is unavailable" in caplog.text and not server.board.chips[1].synchronised
    assert (result.frames_detected, result.detectors["mld"].bit_errors) == (32, 0)


def test_f19_drift_is_followed_and_a_stored_correction_is_not_applied_twice(emulate):
    sender, receiver = emulate("pluto", "pluto", ppms=[20, 0])
    sender.board.write("ad9361-phy", "xo_correction", "40000600")  # 15 of its 20 ppm
    link = Experiment(radio=receiver.uri, tx_radio=sender.uri, frames=128, detectors="zf")
    assert run_link(link).cfo_hz[0] == pytest.approx(5 * 2450, abs=50)
    sender.board.drift_ppm_per_s = 0.5
    result = run_link(link)
    assert (result.frames_missed, result.detectors["zf"].bit_errors) == (0, 0) and result.cfo_hz[
        0
    ] > 5.1 * 2450


def test_f12_a_slow_link_shows_in_the_air_time(pluto):
    pluto.faults.bytes_per_second = 4e6  # an eighth of what two channels make
    result = run_link(radio=pluto.uri, frames=64, detectors="zf", tx_gain=-30, rx_gain=40)
    assert result.frames_missed == 0 and 0 < result.timing.air_time_share < 1 / 8


def test_f22_one_context_that_is_fully_released(emulate):
    (server,) = emulate("pluto", faults=["busy"])
    first = Ad936x(server.uri)
    with pytest.raises(RadioError, match=r"errno 16.*Another program"):
        Ad936x(server.uri)
    first.close()
    eventually(lambda: not server.contexts)
    assert run_link(radio=server.uri, tx_radio=server.uri, frames=32, detectors="zf").error is None


@pytest.mark.parametrize(
    ("found", "binding", "system", "advice"),
    [
        (None, "0.25", "Linux", "apt install libiio0"),
        (None, "0.25", "Windows", "installer"),
        ((1, 0), "0.25", "Darwin", "1.x is not supported.*pkg"),
        ((0, 24), "1.0", "Linux", "^Run: pip install"),
    ],
)
def test_f20_a_mismatch_names_both_versions_and_the_fix(monkeypatch, found, binding, system, advice):
    assert re.search(advice, library.mismatch(found, binding, system))
    monkeypatch.setattr(library, "library_version", lambda: found)
    monkeypatch.setattr(library, "binding_version", lambda: binding)
    with pytest.raises(
        RadioError, match=f"this system has (no libiio C library|libiio .*) and pylibiio {binding}"
    ):
        library.load()


@pytest.mark.parametrize("error", ["AttributeError('undefined symbol')", "OSError(2, 'libiio 1.x required')"])
def test_f20_a_binding_that_fails_to_import_leaves_simulation_working(tmp_path, monkeypatch, error):
    (tmp_path / "iio.py").write_text(f"raise {error}")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    check = cli_json("doctor", status=1)["checks"][0]
    assert check["status"] == "fail" and "libiio 0." in check["detail"] and "pip install" in check["detail"]
    assert cli_json("run", "--frames", 4, "--detectors", "zf")["frames_detected"] == 4


def test_doctor_names_a_dead_path_and_a_1r1t_pluto(emulate, tmp_path):
    np.save(tmp_path / "h.npy", [[1, 0], [1, 0]])
    (server,) = emulate("adrv9361", channel=tmp_path / "h.npy")
    assert "TX2 is dead" in cli("doctor", "--radio", server.uri, status=1)[0]
    assert_silent(server)
    assert "fw_setenv mode 2r2t" in cli("doctor", "--radio", emulate("pluto-1r1t")[0].uri)[0]


def test_doctor_scans_only_when_asked(monkeypatch):
    monkeypatch.setattr(library, "scan", lambda: {"usb:1.2.5": "a board"})
    for scan in (False, True):
        assert any("usb:1.2.5" in finding.detail for finding in examine(Experiment(), scan, Event())) == scan

"""What the chip and its driver do beyond their settings, as the virtual board shows it on request."""

import ctypes.util
import time

import adi
import pytest

from drivers import RadioError, RadioSettings
from drivers.ad936x import library
from drivers.ad936x.board import Ad936x
from testbed import run_calibration, run_link, run_sweep
from tests.support import assert_silent, cli

FIXED = {"tx_gain": -30, "rx_gain": 40, "frames": 128, "detectors": "zf"}


@pytest.mark.parametrize(
    "link", [{"modulation": "bpsk"}, pytest.param({"fading": "rayleigh"}, marks=pytest.mark.slow)], ids=str
)
def test_quadrature_tracking_costs_under_half_a_db(emulate, link, monkeypatch):
    def ebn0_db(*faults):
        (server,) = emulate("pluto", faults=faults, ebn0=25)
        result = run_link(radio=server.uri, **FIXED, **link)
        assert server.board.chips[0].values["in_voltage_quadrature_tracking_en"] == "1"
        return result.ebn0_db

    ideal, held = ebn0_db(), ebn0_db("tracking")
    monkeypatch.setattr(Ad936x, "settle", lambda self: None)
    running = ebn0_db("tracking")
    print(f"{ideal - held:.2f} dB lost, and {ideal - running:.1f} dB with the loop left running")
    assert ideal - held < 0.5 < 2 < ideal - running


def test_a_calibration_fits_a_board_that_tracks(emulate, tmp_path):
    (server,) = emulate("pluto", faults=["tracking"], impairments="poor", ebn0=30)
    run_calibration(radio=server.uri, tx_gain=-30, rx_gain=40, out=tmp_path / "c.json")
    result = run_link(radio=server.uri, calibration=tmp_path / "c.json", **FIXED)
    assert not result.findings and result.evm_db < -32


@pytest.mark.parametrize("fault", ["burst", pytest.param("gap", marks=pytest.mark.slow)])
def test_the_transient_after_loading_a_buffer_is_skipped(emulate, fault):
    (server,) = emulate("pluto", faults=[fault])
    assert max(run_calibration(radio=server.uri).after["tx_image_dbc"]) < -60
    result = run_link(radio=server.uri, fading="rayleigh", frames=256, detectors="zf", receiver="plain")
    assert (result.frames_missed, result.clipping) == (0, 0)


def test_calibration_takes_a_spoiled_capture_again(pluto, monkeypatch):
    real, calls = Ad936x.capture, iter(range(1000))

    def capture(self, n):
        (samples,) = real(self, n)
        if next(calls) % 5 == 3:
            samples[:, 5000:9000] = 0 if n % 2 else 1 + 1j
        return (samples,)

    monkeypatch.setattr(Ad936x, "capture", capture)
    assert max(run_calibration(radio=pluto.uri, tx_gain=-30, rx_gain=40).after["rx_image_dbc"]) < -60


def test_leftovers_are_reset_and_shown(emulate):
    (server,) = emulate("adrv9361", faults=["leftovers"])
    server.board.chips[0].values["in_voltage0_rf_port_select"] = "B_BALANCED"
    said = " ".join(cli("doctor", "--radio", server.uri)[0].split())
    assert all(
        word in said for word in ("manual_tx_quad", "calibscale", "rf_dc_offset_tracking_en", "B_BALANCED")
    )
    assert server.board.chips[0].values["calib_mode"] == "auto"
    assert float(server.board.dacs[0].values["out_voltage0_calibscale"]) == 1


def test_its_own_hold_is_no_leftover_after_a_reconnection(pluto, caplog):
    pulled = []

    def pull_the_plug(result):
        if not pulled:
            pulled.append(pluto.unplug(0.5))

    result = run_link(radio=pluto.uri, frames=320, detectors="zf", on_update=pull_the_plug)
    assert result.reconnects == 1 and "Reconnected" in caplog.text and "Another program" not in caplog.text


def test_an_old_image_runs_and_is_handed_back(emulate):
    (server,) = emulate("fmcomms2", faults=["old-image"])
    assert run_link(radio=server.uri, frames=8, detectors="zf").frames_detected == 8
    assert_silent(server)
    with pytest.raises(OSError, match="Bad address"):
        adi.ad9361(server.uri).sample_rate = 3_000_000
    assert "ready for other programs" in cli("release", "--radio", server.uri)[1]
    adi.ad9361(server.uri).sample_rate = 3_000_000
    assert server.board.emissions() and (server.board.chips[0].gains_db("out") == -89.75).all()


def test_tuning_may_take_longer_than_streaming(pluto, monkeypatch):
    radio, write = Ad936x(pluto.uri), pluto.board.write

    def slowly(device, file, text):
        if file == "in_voltage_rf_bandwidth":
            time.sleep(4)
        write(device, file, text)

    monkeypatch.setattr(pluto.board, "write", slowly)
    assert radio.configure(RadioSettings()).sample_rate_hz == 4e6
    radio.close()


def test_libiio_0_is_taken_where_1_is_installed_too(monkeypatch):
    real = library._version_of
    monkeypatch.setattr(ctypes.util, "find_library", lambda name: "libiio.so.1")
    monkeypatch.setattr(library, "_version_of", lambda path: (1, 0) if path.endswith(".1") else real(path))
    assert library.library_version()[0] == 0 and library.load()
    monkeypatch.setattr(library, "_version_of", lambda path: (1, 0))  # the compatibility layer
    with pytest.raises(RadioError, match=r"1\.x is not supported"):
        library.load()


def test_a_sweep_after_calibrating_has_no_warning(pluto, tmp_path):
    run_calibration(radio=pluto.uri, out=tmp_path / "c.json")
    result = run_sweep(
        radio=pluto.uri,
        calibration=tmp_path / "c.json",
        fading="rayleigh",
        ebn0=[3, 15],
        frames=64,
        detectors="zf",
    )
    assert not result.findings

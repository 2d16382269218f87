"""Surveys that send nothing, a board that is busy with our own last buffer, and clones with LVDS."""

from contextlib import closing
from threading import Timer

import numpy as np
import pytest

from drivers import InputError, RadioError, RadioSettings
from drivers.ad936x import connection
from drivers.ad936x.board import Ad936x
from testbed import run_link, run_survey
from tests.support import assert_silent

BAND = "2450M:2462M"
LOOP = np.full((2, 1024), 0.1, np.complex64)
#: In the `calib_mode` auto, a write to one of these makes the chip send a calibration tone.
CALIBRATING = ("sampling_frequency", "rf_bandwidth", "filter_fir_en", "filter_fir_config")


def radiating(writes):
    """The writes that power or tune a TX LO, or start a TX calibration."""
    modes, found = {}, []
    for device, file, value in writes:
        if file == "calib_mode":
            modes[device] = value
        calibrates = file.endswith(CALIBRATING) and modes.get(device) != "manual_tx_quad"
        if calibrates or ("TX_LO" in file and (file.endswith("frequency") or value == "0")):
            found.append((device, file, value))
    return found


@pytest.mark.parametrize(
    ("boards", "role"), [(["pluto"], "both"), (["pluto", "ad9364"], "transmit"), (["fmcomms5"], "both")]
)
def test_a_survey_leaves_the_transmitter_alone_and_sets_the_rate_once(emulate, boards, role):
    servers = emulate(*boards)
    run_survey(radio=[server.uri for server in servers], band=BAND, role=role, tx_gain=-20)
    for server in servers:
        assert not radiating(server.board.writes)
        written = [(device, file) for device, file, _ in server.board.writes]
        assert written.count(("ad9361-phy", "in_voltage_rf_bandwidth")) == 1
        assert_silent(server)


def test_an_automatic_frequency_is_found_before_the_tx_lo_is_powered(emulate):
    (pluto,) = emulate("pluto", faults=["busy", "fragile"])
    result = run_link(radio=pluto.uri, frequency="auto", band=BAND, frames=8, detectors="zf", tx_gain=-30)
    writes = list(pluto.board.writes)
    before = writes[: writes.index(radiating(writes)[0])]
    assert len([file for _, file, _ in before if "RX_LO_frequency" in file]) == 8  # two passes of 4 steps
    tuned = {float(value) for _, file, value in writes if "TX_LO_frequency" in file}
    assert tuned == {result.choices["frequency"]} and result.frames_detected == 8


def test_our_own_closing_buffer_is_waited_for(emulate, monkeypatch):
    (pluto,) = emulate("pluto", faults=["slow-close"])
    with closing(Ad936x(pluto.uri)) as radio:
        radio.configure(RadioSettings())
        radio.transmit(LOOP)
        radio.transmit(2 * LOOP)
        assert np.abs(pluto.board.dacs[0].samples()) == pytest.approx(0.2, abs=1e-3)
    assert set(pluto.board.queue_depth.values()) == {4}
    monkeypatch.setattr(connection, "_BUSY_S", 0)
    with closing(Ad936x(pluto.uri)) as radio, pytest.raises(RadioError, match="errno 16"):
        radio.configure(RadioSettings())
        radio.transmit(LOOP)
        radio.transmit(LOOP)


def test_only_a_stream_that_stays_busy_is_another_programs(pluto):
    streaming = pluto.board.streaming
    with closing(Ad936x(pluto.uri)) as radio:
        radio.configure(RadioSettings())
        streaming.add("cf-ad9361-lpc")
        Timer(0.2, streaming.clear).start()
        assert radio.capture(1000)[0].shape == (2, 1000)
        streaming.add("cf-ad9361-dds-core-lpc")
        with pytest.raises(RadioError, match="Another program"):
            radio.transmit(LOOP)
    assert_silent(pluto)


@pytest.mark.parametrize("reopened", [False, True])
@pytest.mark.parametrize("board", ["pluto", "pluto-lvds"])
def test_the_board_and_not_its_name_decides_the_top_rate(emulate, board, reopened):
    (server,) = emulate(board)
    fastest = RadioSettings(sample_rate_hz=61.44e6)
    if reopened:
        with closing(Ad936x(server.uri)) as radio:
            radio.configure(RadioSettings())
    with closing(Ad936x(server.uri)) as radio:
        radio.configure(RadioSettings())
        assert "PlutoSDR Rev.C" in radio.sender.model and radio.sender.n_rx == 2
        if board == "pluto":
            with pytest.raises(InputError, match=r"30\.72 MS/s"):
                radio.configure(fastest)
            assert_silent(server)
        else:
            assert radio.configure(fastest).sample_rate_hz == 61.44e6
        assert radio.configure(RadioSettings()).sample_rate_hz == 4e6
        assert radio.limits().sample_rate_hz[1] == (30.72e6 if board == "pluto" else 61.44e6)

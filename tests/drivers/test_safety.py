"""The transmitter is silent whenever no run wants it, and a failing board never hangs a run."""

import errno
import json
import signal
import subprocess
import sys
from contextlib import closing
from itertools import count
from threading import Event

import numpy as np
import pytest

from drivers import InputError, RadioError, RadioSettings
from drivers.ad936x.board import Ad936x
from testbed import run_link
from tests.support import assert_silent, cli, command, eventually, finish, read_until, slow_except

FIXED = {"tx_gain": -30, "rx_gain": 40, "detectors": "zf"}


def tx_gains(server):
    return [
        float(value) for _, file, value in server.board.writes if file.startswith("out") and "gain" in file
    ]


def test_it_starts_muted_and_raises_the_gain_last(emulate):
    (server,) = emulate("fmcomms5")
    run_link(radio=server.uri, frames=32, **FIXED)
    writes = [(file, value) for _, file, value in server.board.writes]
    raised = writes.index(("out_voltage0_hardwaregain", "-30.00"))
    assert writes[0] == ("out_voltage0_hardwaregain", "-89.75")
    assert not any(file.endswith(("frequency", "bandwidth", "_mode", "_sync")) for file, _ in writes[raised:])
    assert tx_gains(server).count(-30) == 2  # the second chip never transmits
    assert_silent(server)


def test_only_an_explicit_setting_lifts_the_ceiling(emulate):
    (server,) = emulate("pluto", path_loss=150)
    assert "--tx-ceiling" in cli("run", "--radio", server.uri, "--tx-gain", -5, status=2)[1]
    assert not server.board.writes
    assert "No frame" in run_link(radio=server.uri, frames=32, tx_ceiling=-20.1).error
    assert max(tx_gains(server)) == -20.25
    run_link(radio=server.uri, frames=32, tx_ceiling=-3, tx_gain=-5)
    assert max(tx_gains(server)) == -5


def test_silent_after_an_exception(emulate):
    servers = emulate("adrv9361", "adrv9361")
    with pytest.raises(ZeroDivisionError):
        run_link(radio=[server.uri for server in servers], on_update=lambda result: 1 / 0, **FIXED)
    for server in servers:
        assert_silent(server)


@pytest.mark.parametrize(
    ("name", "status"), [("SIGINT", 0), ("SIGTERM", 143), ("SIGHUP", 129), ("SIGQUIT", 131)]
)
@pytest.mark.parametrize("through", ["command", "library"])
def test_silent_after_a_signal(emulate, name, status, through):
    (server,) = emulate("adrv9361")
    if through == "command":
        process = command("run", "--radio", server.uri, "--seconds", "inf", "--json", "--detectors", "zf")
        read_until(process.stderr, "frames")
    else:
        code = f"import testbed; testbed.run_link(radio={server.uri!r}, seconds='inf', on_update=print)"
        process = subprocess.Popen([sys.executable, "-uc", code], stdout=subprocess.PIPE)
        process.stdout.readline()
    assert server.board.emissions()
    process.send_signal(getattr(signal, name))
    if through == "command":
        assert json.loads(finish(process, status)[0])["frames_detected"]
    else:
        process.communicate(timeout=60)
    assert_silent(server)


def test_f4_f21_after_sigkill_no_tone_comes_on_and_the_next_run_works(emulate):
    (server,) = emulate("adrv9361")
    for fragile in (False, True):
        server.faults.fragile = fragile
        process = command("run", "--radio", server.uri, "--seconds", "inf", "--detectors", "zf")
        read_until(process.stderr, "frames")
        process.kill()
        process.communicate()
        eventually(lambda: not server.contexts and not server.board.streaming)
        assert not any(emission.loop.any() for emission in server.board.emissions())
    with pytest.raises(RadioError, match=r"errno 111.*power-cycle"):
        run_link(radio=server.uri)
    server.reboot()
    assert run_link(radio=server.uri, frames=32, **FIXED).frames_detected == 32


@pytest.mark.parametrize(
    "fault",
    slow_except(
        ["stall", "unplug", "reboot", "reboot of the transmitter"], "stall", "reboot of the transmitter"
    ),
)
def test_f23_a_run_rides_out_a_fault(emulate, fault, caplog):
    receiver, sender = emulate("pluto", "adrv9361")
    inject = {"stall": receiver.faults.stall, "unplug": receiver.unplug, "reboot": receiver.reboot}
    updates = count()

    def once(result):
        if next(updates) == 0:
            inject.get(fault, sender.reboot)(7 if fault == "stall" else 1)

    result = run_link(radio=receiver.uri, tx_radio=sender.uri, frames=320, on_update=once, **FIXED)
    assert (result.error, result.reconnects, result.frames_detected) == (None, 1, 320)
    assert result.detectors["zf"].bit_errors == 0 and "Reconnecting" in caplog.text
    assert_silent(sender)
    assert_silent(receiver)


@pytest.mark.parametrize("fault", slow_except(["stall", "unplug"], "unplug"))
def test_a_board_that_stays_away_ends_the_run_with_its_counts(pluto, fault):
    process = command("run", "--radio", pluto.uri, "--seconds", "inf", "--reconnect-seconds", 1, "--json")
    read_until(process.stderr, "frames")
    pluto.faults.stall(999) if fault == "stall" else pluto.unplug()
    out, err = finish(process, 1, timeout=60)
    assert json.loads(out)["frames_detected"] > 0
    assert "Gave up" in err and "may still be transmitting" in err


def intercept(server, method, act):
    """Call act(file) before each read or write of an attribute."""
    original = getattr(server.board, method)

    def wrapped(device, file, *value):
        act(file)
        return original(device, file, *value)

    setattr(server.board, method, wrapped)


def test_a_gain_that_the_chip_restores_while_tuning_never_meets_our_samples(emulate):
    (server,) = emulate("fmcomms5")
    loudest = []

    def like_the_kernel(file):
        loudest.extend(
            emission.gains_db.max() for emission in server.board.emissions() if emission.loop.any()
        )
        if file.endswith("filter_fir_en"):
            for chip in server.board.chips:
                chip.values |= {f"out_voltage{n}_hardwaregain": "0 dB" for n in range(2)}

    with closing(Ad936x(server.uri)) as radio:
        intercept(server, "write", like_the_kernel)
        radio.configure(RadioSettings(tx_gain_db=-60))
        radio.transmit(np.full((2, 64), 0.5))
        radio.configure(RadioSettings(sample_rate_hz=5e6, tx_gain_db=-60))
        assert [emission.gains_db.max() for emission in server.board.emissions()] == [-60]
    assert max(loudest) == -60


def test_a_failing_step_does_not_stop_the_others(pluto, caplog):
    def failing(file):
        if file == "out_voltage0_hardwaregain":
            raise OSError(errno.EIO, "")

    with closing(Ad936x(pluto.uri)) as radio:
        radio.configure(RadioSettings())
        radio.transmit(np.full((2, 64), 0.5))
        intercept(pluto, "write", failing)
    assert not pluto.board.emissions() and "could not be muted" in caplog.text


def test_settings_that_are_refused_leave_it_silent(pluto):
    with closing(Ad936x(pluto.uri)) as radio:
        radio.configure(RadioSettings())
        radio.transmit(np.full((2, 64), 0.5))
        with pytest.raises(InputError, match="RX gain"):
            radio.configure(RadioSettings(5.8e9, rx_gain_db=70))
        assert_silent(pluto)
        with pytest.raises(RadioError, match="not tuned"):
            radio.transmit(np.full((2, 64), 0.5))


def test_another_board_at_the_same_address_is_not_used(pluto):
    with closing(Ad936x(pluto.uri)) as radio:
        pluto.board.description.attributes["hw_serial"] = "other"
        pluto.unplug(0)
        with pytest.raises(RadioError):
            radio.limits()
        eventually(lambda: pluto._unplugged_until is None)
        for _ in range(2):
            with pytest.raises(RadioError, match="Another board"):
                radio.reconnect()


def test_stopping_ends_the_climb_of_automatic_levels(emulate):
    (server,) = emulate("pluto", path_loss=90)
    stop = Event()
    intercept(server, "write", lambda file: -50 in tx_gains(server) and stop.set())
    run_link(radio=server.uri, stop=stop)
    assert max(tx_gains(server)) == -50
    assert_silent(server)

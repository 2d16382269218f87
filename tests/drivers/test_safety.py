"""The transmitter is silent whenever no run wants it, and a failing board never hangs a run."""

import json
import signal
import subprocess
import sys
from itertools import count

import pytest

from drivers import RadioError
from testbed import run_link
from tests.support import assert_silent, cli, command, eventually, finish, read_until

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


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 0), ("SIGTERM", 143), ("SIGHUP", 129)])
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


@pytest.mark.parametrize("fault", ["stall", "unplug", "reboot", "reboot of the transmitter"])
def test_f23_a_run_rides_out_a_fault(emulate, fault, caplog):
    receiver, sender = emulate("pluto", "adrv9361")
    inject = {"stall": receiver.faults.stall, "unplug": receiver.unplug, "reboot": receiver.reboot}
    updates = count()

    def once(result):
        if next(updates) == 0:
            inject.get(fault, sender.reboot)(4 if fault == "stall" else 1)

    result = run_link(radio=receiver.uri, tx_radio=sender.uri, frames=320, on_update=once, **FIXED)
    assert (result.error, result.reconnects, result.frames_detected) == (None, 1, 320)
    assert result.detectors["zf"].bit_errors == 0 and "Reconnecting" in caplog.text
    assert_silent(sender)
    assert_silent(receiver)


@pytest.mark.parametrize("fault", ["stall", "unplug"])
def test_a_board_that_stays_away_ends_the_run_with_its_counts(pluto, fault):
    process = command("run", "--radio", pluto.uri, "--seconds", "inf", "--reconnect-seconds", 1, "--json")
    read_until(process.stderr, "frames")
    pluto.faults.stall(999) if fault == "stall" else pluto.unplug()
    out, err = finish(process, 1, timeout=60)
    assert json.loads(out)["frames_detected"] > 0
    assert "Gave up" in err and "may still be transmitting" in err

"""The board goes silent, and the process can be ended, while a plug-in never returns."""

import csv
import json
import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from threading import Event

import numpy as np
import pytest

from drivers import RadioSettings
from testbed import Experiment, load_sweep, replay, run_link
from testbed.bench.bench import Bench, Stopped
from testbed.modem.modem import Modem
from tests.support import ROOT, assert_silent, cli, command, eventually, finish

pytestmark = pytest.mark.usefixtures("own_folder")
SLOW = pytest.mark.slow
PLUG_INS = """
import hashlib, os, time
import numpy as np

def hang():
    if os.path.exists("hang"):
        open("hanging", "w").close()
        if os.environ["HOW"] == "c":  # minutes in one call, during which no signal handler runs
            hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
        while True:
            if os.environ["HOW"] == "sleep":
                time.sleep(600)

def detector(y, h, n0, constellation):
    hang()
    open("called", "a").write(".")
    return (np.linalg.pinv(h) @ y[..., None])[..., 0]

def estimator(y, x, n0):
    hang()
    open("called", "a").write(".")
    return (np.linalg.pinv(x) @ y).mT
"""
DETECTOR = "--detectors", "stuck:detector"
LINK = "--modulation", "qpsk", "--rx-gain", 40, "--snapshot-frames", 8, "--json"


@contextmanager
def stuck(server, how, *arguments, ready=None):
    """A command whose plug-in hangs while the board transmits."""

    def running():
        return server.board.emissions() and Path("called").exists() and Path("called").stat().st_size > 20

    Path("stuck.py").write_text(PLUG_INS)
    env = os.environ | {"HOW": how, "PYTHONPATH": os.pathsep.join([str(Path.cwd()), str(ROOT)])}
    process = command(*arguments, "--radio", server.uri, *LINK, env=env)
    try:
        eventually(lambda: process.poll() is not None or (running() and (not ready or ready())), 120)
        assert process.poll() is None, process.communicate()
        Path("hang").touch()
        eventually(Path("hanging").exists)
        eventually(server.board.emissions)
        yield process
    finally:
        process.kill()


def wait_for_silence(server):
    began = time.monotonic()
    eventually(lambda: not server.board.emissions())
    print(f"silent after {time.monotonic() - began:.2f} s")


def signal_twice(process, server, number=signal.SIGINT):
    """The JSON that the command prints. The first signal has to mute the board."""
    process.send_signal(number)
    wait_for_silence(server)
    assert process.poll() is None
    process.send_signal(number)
    out, _ = finish(process, 128 + number, timeout=60)
    assert_silent(server)
    return json.loads(out)


@pytest.mark.parametrize(
    ("how", "name", "plug_in"),
    [
        ("c", "SIGTERM", DETECTOR),
        pytest.param("sleep", "SIGINT", DETECTOR, marks=SLOW),
        pytest.param("loop", "SIGHUP", ("--estimator", "stuck:estimator", "--detectors", "zf"), marks=SLOW),
    ],
)
def test_a_link_keeps_its_counts_and_files(pluto, how, name, plug_in):
    flags = "--tx-gain", -30, "--seconds", "inf", "--record", "kept", "--history", "kept.csv"
    with stuck(pluto, how, "run", *plug_in, *flags) as process:
        frames = signal_twice(process, pluto, getattr(signal, name))["frames_detected"]
    with Path("kept.csv").open() as file:
        assert frames == sum(row["state"] == "detected" for row in csv.DictReader(file)) > 0
    assert replay("kept", detectors="zf", estimator="ls").frames_detected == frames


@SLOW
def test_a_sweep_keeps_its_finished_points(pluto):
    flags = "--tx-gain", "-50:-20:1", "--frames", 64, "--out", "curve"
    with stuck(pluto, "c", "sweep", *DETECTOR, *flags, ready=Path("curve/sweep.json").exists) as process:
        printed = signal_twice(process, pluto)
    assert not printed["complete"] and len(load_sweep("curve").points) == len(printed["points"]) > 0


@SLOW
def test_a_transfer_leaves_no_draft(pluto):
    Path("big").write_bytes(bytes(10**7))
    flags = "--estimator", "stuck:estimator", "--tx-gain", -30, "--out", "copy"
    with stuck(pluto, "c", "send", "big", *flags) as process:
        assert "Stopped after" in signal_twice(process, pluto)["error"]
    assert not list(Path().glob("*copy*"))


@SLOW
def test_the_window_closes(pluto):
    with stuck(pluto, "c", "gui", *DETECTOR, "--tx-gain", -30) as process:
        process.terminate()
        wait_for_silence(pluto)
        finish(process, 143, timeout=25)  # before the window would kill its worker
    assert_silent(pluto)


def test_stop_mutes_while_the_loop_is_held_up(pluto):
    stop = Event()

    def hold_up(result):
        stop.set()
        wait_for_silence(pluto)

    result = run_link(radio=pluto.uri, tx_gain=-30, rx_gain=40, detectors="zf", stop=stop, on_update=hold_up)
    assert result.frames_detected and not result.frames_missed
    assert_silent(pluto)


def test_a_call_that_outlasts_the_stop_is_muted_and_its_capture_discarded(pluto):
    stop, experiment = Event(), Experiment(radio=pluto.uri)

    def stubborn():
        stop.set()
        for _ in range(2):
            bench.radio.transmit(np.full((2, 64), 0.5))
            eventually(lambda: not bench.transmitting)

    with Bench(stop=stop) as bench:
        bench.open(experiment, Modem(experiment.frame_format))
        bench.configure(RadioSettings(), stop)
        with pytest.raises(Stopped):
            bench.persist(stubborn, stop)
        assert_silent(pluto)


def test_a_finding_is_printed_with_its_code():
    out, err = cli("run", "--channel", "cable", "--rx-gain", 58, "--frames", 8, "--detectors", "zf", "--json")
    printed = json.loads(out)
    assert printed["findings"][0]["code"] == "clipping" and not printed["warnings"][0].startswith("[")
    assert f"[clipping] {printed['warnings'][0]}" in err

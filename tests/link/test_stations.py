"""Two stations on virtual boards with different clocks."""

import shlex
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import numpy as np
import pytest

from drivers.ad936x.board import Ad936x
from drivers.errors import InputError
from drivers.radio import RadioSettings
from testbed import Experiment, replay, run_calibration, run_link, run_sweep
from testbed.link.stations.on_air import Loop, as_one_pass
from testbed.link.stations.transmitter import receive_command
from testbed.modem.modem import Modem
from testbed.scoring.counting import frames_to_send
from testbed.scoring.findings import has
from tests.support import assert_silent, cli_json, command, eventually, finish, read_until

SHORT = {"snapshot_frames": 8, "detectors": "mld"}


@pytest.fixture
def boards(emulate):
    return emulate("pluto", "pluto", ppms=(12, -9), ebn0=15)


@contextmanager
def in_the_background(**settings):
    """Yields the results so far. The last one is the final result."""
    stop, results = Event(), []
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run_link, stop=stop, on_update=results.append, **settings)
        try:
            eventually(lambda: results or running.done(), 120)
            yield results
        finally:
            stop.set()
            results.append(running.result())


def transmitting(server, **settings):
    return in_the_background(role="transmit", radio=server.uri, **SHORT | settings)


def receive(server, **settings):
    return run_link(role="receive", radio=server.uri, **SHORT | {"frames": 24, "seconds": 60} | settings)


@pytest.mark.parametrize("faults", [(), ("old-image",)])
def test_a_receiver_never_powers_its_transmitter(emulate, faults):
    receiver, sender = emulate("pluto", "pluto", ppms=(12, -9), faults=faults)
    with transmitting(sender):
        result = receive(receiver)
    assert (result.frames_detected, result.frames_missed, result.detectors["mld"].bit_errors) == (24, 0, 0)
    assert (result.tx_gain_db, result.path_loss_db) == (None, None)
    assert result.cfo_hz[0] == pytest.approx(-21e-6 * 2.45e9, rel=0.01)
    writes = [(file, value) for _, file, value in receiver.board.writes]
    assert {value for file, value in writes if file.endswith("TX_LO_powerdown")} == {"1"}
    assert {v for file, v in writes if file.startswith("out") and "hardwaregain" in file} == {"-89.75"}
    assert receiver.board.chips[0].values["calib_mode"] == "auto"
    assert_silent(receiver)
    assert_silent(sender)


def test_it_waits_follows_a_louder_restart_and_replays(boards, tmp_path):
    take, link = tmp_path / "take", {"fading": "rayleigh"}
    listening = in_the_background(
        role="receive", radio=boards[1].uri, seconds=200, record=take, **SHORT, **link
    )
    with listening as heard:
        assert "No transmitter is heard" in heard[-1].error
        with transmitting(boards[0], tx_gain=-30, **link):
            eventually(lambda: heard[-1].independent_channels > 8, 120)
        eventually(lambda: has(heard[-1].findings, "silence"), 60)
        before = heard[-1]
        with transmitting(boards[0], tx_gain=-10, **link):
            eventually(lambda: heard[-1].independent_channels > before.independent_channels + 8, 120)
    live, again = heard[-1], replay(take)
    assert live.frames_missed == 0 and live.clipping < 1e-4
    assert before.rx_gain_db - live.rx_gain_db > 10
    assert (again.detectors, again.frames_detected) == (live.detectors, live.frames_detected)
    assert (again.tx_gain_db, again.rx_gain_db, again.path_loss_db) == (None, live.rx_gain_db, None)


@pytest.mark.parametrize("length", [5, 20])
def test_another_tools_loop_counts_each_draw_once_and_shows_lost_frames(boards, length):
    modem = Modem(Experiment(fading="rayleigh").frame_format)
    loop = frames_to_send(modem, range(length))
    loop[:, 2 * modem.frame_length + 448 :][:, :240] = loop[:, :240]  # frame 2 loses its header
    board = Ad936x(boards[0].uri)
    try:
        board.configure(RadioSettings())
        board.transmit(loop)
        result = receive(boards[1], fading="rayleigh", frames=4 * length)
    finally:
        board.close()
    assert (result.frames_detected, result.frames_missed) == (4 * length - 4, 4)
    assert result.independent_channels == length - 1 and has(result.findings, "few-channels")


@pytest.mark.parametrize(
    "link",
    [
        {"waveform": "ofdm", "modulation": "qpsk"},
        pytest.param({"code": "ldpc-648-1/2"}, marks=pytest.mark.slow),
        pytest.param({"fading": "rayleigh", "virtual_rx": 4}, marks=pytest.mark.slow),
        pytest.param({"seed": 7}, marks=pytest.mark.slow),
        pytest.param({"payload": 256}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_it_names_the_settings_that_differ(boards, link):
    with transmitting(boards[0], **link):
        wrong, right = receive(boards[1], seconds=None), receive(boards[1], **link)
    assert all(f"`{name}={value!r}`" in wrong.error for name, value in link.items()), wrong.error
    assert (wrong.frames_missed, right.frames_detected, right.frames_missed) == (0, 24, 0)


def test_frames_too_weak_to_find_are_missed_and_not_silence(boards):
    with transmitting(boards[0], tx_gain=-56):  # one header finds a whole snapshot, so this is 32 trials
        result = receive(boards[1], frames=256)
    assert result.frames_missed > 64 and not has(result.findings, "silence")


@pytest.mark.parametrize(
    ("numbers", "stated_frames", "frames"),
    [([3, 3], 8, 8), ([803, 805], 8, 8), ([3, 3], 16, 16), ([3, 12, 3], 8, 16), ([3, 3], 64, None)],
)
def test_headers_two_passes_apart_are_no_longer_loop(numbers, stated_frames, frames):
    stated = Loop(stated_frames, stated_frames * 3200)
    loop = as_one_pass(Loop(16, 16 * 3200), np.array(numbers), stated, 3200)
    assert loop == (frames and Loop(frames, frames * 3200))


def test_wifi_and_a_tone_are_no_transmitter(emulate):
    boards = emulate("pluto", "pluto", ppms=(12, -9), ebn0=20, interferer=["wifi frequency=2450M", "tone"])
    with in_the_background(role="receive", radio=boards[1].uri, seconds=200, **SHORT) as heard:
        with transmitting(boards[0]):
            eventually(lambda: heard[-1].frames_detected, 120)
        eventually(lambda: has(heard[-1].findings, "silence"), 60)
        before = heard[-1]
        eventually(lambda: any(f.code == "silence" and f["snapshots"] > 15 for f in heard[-1].findings), 60)
    assert heard[-1].frames_missed == before.frames_missed


def test_a_second_run_says_that_it_measures_itself(boards):
    with transmitting(boards[0]):
        assert has(run_link(radio=boards[1].uri, frames=8, **SHORT).findings, "other-station")
    assert not has(run_link(radio=boards[1].uri, frames=8, **SHORT).findings, "other-station")


@pytest.mark.parametrize("role", ["transmit", "receive"])
def test_what_needs_both_ends_is_refused_before_the_board_is_touched(pluto, role):
    for settings, way_round in [
        ({"frequency": "auto"}, "survey"),
        ({"waveform": "auto"}, "ofdm"),
        ({"ebn0": 12}, "`tx_gain` in dB"),
        ({"tx_gain": "auto"}, "`tx_gain` in dB"),
        ({"radio": "sim"}, "emulate"),
    ]:
        with pytest.raises(InputError, match=way_round):
            run_link(**{"role": role, "radio": pluto.uri} | settings)
    for task in (run_sweep, run_calibration):
        with pytest.raises(InputError, match="both ends"):
            task(role=role, radio=pluto.uri)
    assert not pluto.board.writes


@pytest.mark.parametrize(
    "settings",
    [
        {"modulation": np.exp(2j * np.pi * np.array([0, 0.2, 0.7, 0.5])), "code": "ldpc-648-1/2"},
        {"virtual_rx": 3, "n_rx": 1, "sampling": "importance", "ebn0": 20, "seed": 2**62 + 1},
        {"waveform": "ofdm", "fft_size": 128, "cyclic_prefix": 20, "frequency": 915.25e6},
    ],
)
def test_the_printed_command_has_the_same_frames(settings):
    sent = Experiment(**settings)
    words = shlex.split(receive_command(sent))[2:]
    read = Experiment.read({k[2:].replace("-", "_"): v for k, v in zip(words[::2], words[1::2], strict=True)})
    assert (read.frame_format, read.frequency) == (sent.frame_format, sent.frequency)


@pytest.mark.slow
def test_two_processes_are_within_a_fifth_of_a_db_of_one_link(boards):
    ends = ["--tx-radio", boards[0].uri, "--radio", boards[1].uri, "--tx-gain", -37]
    sender = command("transmit", *ends)
    try:
        printed = shlex.split(read_until(sender.stdout, "mimo-testbed receive"))
        apart = cli_json(*printed[1:], "--frames", 512)
        sender.send_signal(signal.SIGTERM)
        finish(sender, 128 + signal.SIGTERM)
    finally:
        sender.kill()
    assert_silent(boards[0])
    together = cli_json("run", *ends, "--frames", 512)
    print([(r["ebn0_db"], r["evm_db"], r["detectors"]["mld"]["ber"]) for r in (apart, together)])
    assert apart["frames_detected"] == together["frames_detected"] == 512
    assert apart["ebn0_db"] == pytest.approx(together["ebn0_db"], abs=0.2)
    # For 8-PSK near 8 dB, 0.2 dB is 15% of the BER.
    assert apart["detectors"]["mld"]["ber"] == pytest.approx(together["detectors"]["mld"]["ber"], rel=0.15)


@pytest.mark.slow
def test_a_transmitter_comes_back_after_a_reboot(boards):
    with transmitting(boards[0]) as sent:
        boards[0].reboot(0.5)
        eventually(lambda: sent[-1].reconnects, 60)
        assert receive(boards[1]).frames_detected == 24
    assert sent[-1].error is None
    assert_silent(boards[0])


@pytest.mark.parametrize(("board", "scheme"), [("pluto-1r1t", "single"), ("pluto", "alamouti")])
def test_stations_take_a_scheme_and_an_estimator(emulate, board, scheme):
    sender, receiver = emulate(board, board, ppms=(12, -9))
    with transmitting(sender, scheme=scheme) as sent:
        assert f"--scheme {scheme}" in sent[0].receive_command
        result = receive(receiver, scheme=scheme, estimator="ls", frames=8)
        assert (result.frames_detected, result.detectors["mld"].bit_errors) == (8, 0)
        if board == "pluto":
            assert "`scheme='alamouti'`" in receive(receiver, scheme="single", seconds=None).error


@pytest.mark.slow
def test_pauses_to_load_new_fading_are_no_outages(boards):
    link = {"fading": "rayleigh", "snapshot_frames": 32}
    with (
        transmitting(boards[0], **link),
        in_the_background(role="receive", radio=boards[1].uri, seconds=200, **SHORT | link) as heard,
    ):
        eventually(lambda: heard[-1].independent_channels > 5 * 32, 120)
    assert (heard[-1].frames_missed, heard[-1].frames_silent) == (0, 0)

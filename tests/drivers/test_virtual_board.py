"""The virtual board, as libiio's tools and other people's pyadi scripts see it."""

import errno
import socket
import subprocess
import time
from contextlib import ExitStack

import adi
import iio
import numpy as np
import pytest

from drivers.virtual.description import BOARDS
from tests.support import cli, command, eventually, finish


def peak_hz(samples, rate):
    return np.fft.fftfreq(len(samples), 1 / rate)[np.abs(np.fft.fft(samples - samples.mean())).argmax()]


def power_db(samples):
    return 10 * np.log10(np.var(samples) + 1e-9)


def tuned(server):
    sdr = adi.ad9361(server.uri)
    sdr.sample_rate, sdr.rx_lo, sdr.tx_lo, sdr.rx_buffer_size = 2_000_000, 915_000_000, 915_000_000, 4000
    sdr.gain_control_mode_chan0 = sdr.gain_control_mode_chan1 = "manual"
    sdr.rx_hardwaregain_chan0 = sdr.rx_hardwaregain_chan1 = 20
    return sdr


@pytest.mark.parametrize("board", BOARDS)
def test_debian_tools(emulate, board):
    uri = emulate(board)[0].uri
    info = subprocess.run(["iio_info", "-u", uri], capture_output=True, text=True, check=True)
    assert "cf-ad9361-dds-core-lpc (buffer capable)" in info.stdout and not info.stderr
    line = ["iio_attr", "-u", uri, "-c", "ad9361-phy", "RX_LO", "frequency"]
    subprocess.run([*line, "868000000"], check=True, capture_output=True)
    assert subprocess.check_output(line, text=True).strip() == "868000000"


def test_a_plain_pyadi_script_with_agc(emulate):
    sdr = adi.Pluto(emulate("pluto-1r1t")[0].uri)
    sdr.sample_rate, sdr.rx_lo, sdr.tx_lo, sdr.tx_cyclic_buffer = 1_000_000, 915_000_000, 915_000_000, True
    sdr.tx(2**14 * np.exp(2j * np.pi * np.arange(1024) / 8))
    samples = sdr.rx()
    assert peak_hz(samples, 1e6) == 125e3 and 300 < np.abs(samples).mean() < 700


def test_a_buffer_that_is_not_cyclic_plays_once(pluto):
    sdr = tuned(pluto)
    sdr.tx([2**14 * np.exp(2j * np.pi * np.arange(2_000_000) / 8)] * 2)
    playing = power_db(sdr.rx()[0])
    time.sleep(1.1)
    sdr.rx_destroy_buffer()
    assert playing > power_db(sdr.rx()[0]) + 30


def test_f1_a_1r1t_pluto_opens_and_fails_at_the_first_read(emulate):
    sdr = adi.ad9361(emulate("pluto-1r1t")[0].uri)
    with pytest.raises(Exception, match="voltage2"):
        sdr.rx()


def test_f4_f6_the_dds_takes_over_and_leakage_ends_only_at_power_down(emulate):
    (server,) = emulate("adrv9361")
    sdr = tuned(server)
    sdr.dds_single_tone(250_000, 0.5)
    sdr.tx_cyclic_buffer = True
    sdr.tx([np.zeros(1024)] * 2)
    quiet = power_db(sdr.rx()[0])
    sdr.tx_destroy_buffer()
    sdr.rx_destroy_buffer()
    tone = sdr.rx()[0]
    assert sdr.dds_enabled[0] == "0" and peak_hz(tone, 2e6) == 250e3 and power_db(tone) > quiet + 30
    sdr.disable_dds()
    sdr.tx_lo, sdr.rx_hardwaregain_chan0 = 915_100_000, 50
    for powerdown, carrier in (("0", True), ("1", False)):
        sdr._ctrl.find_channel("altvoltage1", True).attrs["powerdown"].value = powerdown
        sdr.rx_destroy_buffer()
        assert (peak_hz(sdr.rx()[0], 2e6) == 100e3) == carrier


def test_f9_f10_f11_f12_size_is_latched_and_four_buffers_are_stale(pluto):
    sdr = tuned(pluto)
    sdr.dds_single_tone(250_000, 0.5)
    before = power_db(sdr.rx()[0])
    sdr.rx_hardwaregain_chan0, sdr.rx_buffer_size = 0, 100
    time.sleep(0.05)
    reads = [sdr.rx()[0] for _ in range(5)]
    assert [round(before - power_db(read)) for read in reads] == [0, 0, 0, 0, 20]
    assert len(reads[-1]) == 4000
    assert sdr._rxadc.reg_read(0x80000088) & 4


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rx_lo", 310_000_000),
        ("tx_hardwaregain_chan0", 1),
        ("rx_hardwaregain_chan0", 72),
        ("sample_rate", 62_000_000),
        ("gain_control_mode_chan0", "loud"),
    ],
)
def test_f13_f14_values_out_of_range(emulate, name, value):
    sdr = adi.Pluto(emulate("pluto-1r1t")[0].uri)
    sdr.gain_control_mode_chan0 = "manual"
    before = getattr(sdr, name)
    with pytest.raises(OSError) as refusal:
        setattr(sdr, name, value)
    assert refusal.value.errno == errno.EINVAL and getattr(sdr, name) == before


def test_f15_a_plutos_port_is_locked(pluto):
    context = iio.Context(pluto.uri)
    with pytest.raises(OSError, match="Invalid"):
        context.find_device("ad9361-phy").find_channel("voltage0").attrs[
            "rf_port_select"
        ].value = "B_BALANCED"


def test_f16_each_tuning_gives_a_chip_a_new_phase(emulate):
    (server,) = emulate("fmcomms5")
    sdr, phases = adi.FMComms5(server.uri), []
    for _ in range(4):
        sdr.rx_lo = sdr.rx_lo_chip_b = 2_450_000_000
        sdr.rx_destroy_buffer()
        rows = sdr.rx()
        phases.append(np.vdot(rows[0], rows[2]))
    assert np.abs(np.mean(np.exp(1j * np.angle(phases)))) < 0.95


@pytest.mark.parametrize(
    "request_",
    [
        b"NONSENSE\r\n",
        b"\xff\xfe\x00 READ\r\n",
        b"READ\r\n",
        b"READ iio:device9 x\r\n",
        b"READ iio:device0 INPUT voltage0\r\n",
        b"WRITE iio:device0 calib_mode 99999999999\r\n",
        b"WRITE iio:device0 OUTPUT voltage0 hardwaregain 3\r\nnan",
        b"OPEN iio:device2 999999999999 0000000f\r\n",
        b"OPEN iio:device2 16 zz\r\n",
        b"READBUF iio:device2 64\r\n",
        b"WRITEBUF iio:device1 -5\r\n",
        b"SET iio:device2 BUFFERS_COUNT 1000000\r\n",
        b"A" * 1024,
    ],
    ids=lambda text: ascii(text[:30]),
)
def test_bad_commands_get_an_error(pluto, request_):
    with socket.create_connection(("127.0.0.1", pluto.port), timeout=10) as peer:
        peer.sendall(request_)
        assert int(peer.makefile("rb").readline()) < 0
    assert len(iio.Context(pluto.uri).devices) == 4


def test_it_answers_in_a_process_with_many_open_files(emulate):
    resource = pytest.importorskip("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
        for _ in range(1024):  # select() takes no descriptor beyond these
            stack.enter_context(socket.socket())
        assert len(iio.Context(emulate("pluto")[0].uri).devices) == 4


def test_the_command_prints_its_uris_and_keeps_a_schedule():
    process = command(
        "emulate", "--board", "pluto", "--board", "fmcomms5", "--port", 0, "--fault", "unplug:0.5:99"
    )
    first, second = process.stdout.readline().strip(), process.stdout.readline().strip()

    def refused():
        with socket.socket() as peer:
            return peer.connect_ex(("127.0.0.1", int(first.split(":")[2]))) == errno.ECONNREFUSED

    try:
        eventually(refused)
        assert first.startswith("ip:127.0.0.1:") and iio.Context(second).find_device("ad9361-phy-B")
        assert "Choose another --port" in cli("emulate", "--port", second.split(":")[2], status=2)[1]
    finally:
        process.terminate()
    finish(process, 143)

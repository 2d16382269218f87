import os
import tracemalloc

import numpy as np
import pytest

from testbed import InputError, replay, run_link, run_sweep, send_file
from tests.support import assert_silent, cli, cli_json


@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
def test_a_coded_link_counts_information_bits_and_replays(waveform, tmp_path):
    link = {
        "code": "ldpc-648-1/2",
        "channel": "cable",
        "modulation": "qpsk",
        "waveform": waveform,
        "detectors": "mmse",
    }
    live = run_link(**link, ebn0=3.5, frames=64, record=tmp_path / "r")
    rate = live.detectors["mmse"]
    assert live.ebn0_db == pytest.approx(3.5, abs=0.2)
    assert rate.ber == pytest.approx(0.0673, rel=0.1)  # Q(sqrt(2 * 10^0.35 / 2))
    assert (rate.coded.blocks, rate.coded.block_errors, rate.coded.bits) == (64 * 6, 0, 64 * 6 * 324)
    assert replay(tmp_path / "r").detectors == live.detectors


@pytest.mark.slow
def test_a_link_agrees_with_a_sweep_that_holds_h_for_a_codeword():
    both = {"code": "ldpc-1944-3/4", "detectors": "mmse,type2,mld", "ebn0": 9, "fading": "rayleigh"}
    link = run_link(**both, frames=1000, sampling="importance").detectors
    held, fresh = (
        run_sweep(**both, coherence=name, vectors=324 * 2000).points[0].detectors
        for name in ("codeword", "vector")
    )
    for name, rate in link.items():
        assert rate.coded.bler == pytest.approx(held[name].coded.bler, rel=0.25)
    assert held["mld"].coded.bler < held["mmse"].coded.bler and not fresh["mld"].coded.block_errors


def test_symbols_that_were_hit_get_weak_llrs():
    link = {
        "code": "ldpc-1944-1/2",
        "channel": "cable",
        "interferer": "wifi level=10 duty=10% length=0.1ms",
        "rx_gain": 30,
    }
    robust, plain = (
        run_link(**link, frames=64, detectors="mld", receiver=name).detectors["mld"]
        for name in ("robust", "plain")
    )
    assert robust.ber > 0.002 and not robust.coded.block_errors and robust.llr_rate > 0.9 > plain.llr_rate


def test_own_detectors_with_and_without_llrs(tmp_path):
    class Soft:
        def estimate(self, y, h, n0):
            return y

        def llr(self, y, h, n0):
            return (4 * y.real / n0[:, None])[..., None]

    sweep = {
        "code": "ldpc-648-1/2",
        "channel": "cable",
        "modulation": "bpsk",
        "ebn0": 3,
        "vectors": 324 * 200,
    }
    rates = (
        run_sweep(**sweep, detectors={"soft": Soft(), "hard": Soft().estimate, "zf": "zf"}, out=tmp_path)
        .points[0]
        .detectors
    )
    assert (
        rates["soft"].coded == rates["zf"].coded and rates["zf"].coded.bler < 0.01 < rates["hard"].coded.bler
    )
    assert (tmp_path / "coded.png").exists() and "coded_bler" in (tmp_path / "sweep.csv").read_text()


def test_a_frame_must_hold_a_codeword():
    with pytest.raises(InputError, match="Raise `payload` to 324"):
        run_link(code="ldpc-1944-1/2", payload=64)


@pytest.mark.parametrize(
    ("size", "settings"), [(0, {}), (1, {"code": "ldpc-648-1/2"}), (30_001, {"ebn0": 6, "waveform": "ofdm"})]
)
def test_a_file_arrives(size, settings, tmp_path):
    (tmp_path / "a").write_bytes(data := np.random.default_rng(0).bytes(size))
    done = send_file(tmp_path / "a", out=tmp_path / "b", **settings)
    assert (tmp_path / "b").read_bytes() == data and done.error is None and len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    # With a capture thread, the peak depends by 5 MB on how the capture and the decoding happen to overlap.
    monkeypatch.setattr("testbed.link.loop._prefetch", lambda items, cancel: items)
    peaks = []
    for size in (1000, 150_000, 900_000):
        (tmp_path / "a").write_bytes(bytes(size))
        tracemalloc.start()
        send_file(
            tmp_path / "a",
            out=tmp_path / "b",
            overwrite=True,
            channel="cable",
            modulation="64qam",
            code="ldpc-1944-5/6",
            ebn0=20,
            snapshot_frames=16,
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.15 * peaks[1]


def test_it_survives_an_unplug(pluto, tmp_path):
    (tmp_path / "a").write_bytes(data := np.random.default_rng(1).bytes(200_000))
    unplugged = []

    def progress(share):
        if share > 0.2 and not unplugged:
            unplugged.append(pluto.unplug(1))

    done = send_file(tmp_path / "a", out=tmp_path / "b", radio=pluto.uri, on_progress=progress)
    assert (tmp_path / "b").read_bytes() == data and done.link.reconnects == 1
    assert_silent(pluto)


@pytest.mark.slow
def test_the_command_gives_up_on_a_poor_link_and_replaces_nothing(tmp_path):
    (tmp_path / "a").write_bytes(b"x" * 5000)
    line = ["send", tmp_path / "a", "--out", tmp_path / "b", "--channel", "cable"]
    assert "too poor" in cli(*line, "--ebn0", 0, status=1)[1] and len(list(tmp_path.iterdir())) == 1
    assert cli_json(*line)["goodput_bps"] > 0
    assert "already exists" in cli(*line, status=2)[1]


def test_send_replaces_no_pipe_and_no_link(tmp_path):
    (tmp_path / "letter").write_text("hello")
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("nowhere")
    with pytest.raises(InputError, match="pipe"):
        send_file(tmp_path / "letter", out=tmp_path / "pipe", overwrite=True)
    with pytest.raises(InputError, match="already exists"):
        send_file(tmp_path / "letter", out=tmp_path / "link")

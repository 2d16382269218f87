import json
import signal

import numpy as np
import pytest

from drivers import RadioError
from testbed import InputError, load_sweep, replay, run_calibration, run_link
from testbed.modem.frame import FrameFormat
from tests.support import assert_silent, cli, cli_json, command, eventually, reference_ebn0, slow_except


@pytest.mark.parametrize("board", ["pluto-1r1t", "pluto"])
@pytest.mark.parametrize(("n_rx", "ebn0"), [(2, 15), (3, 10), (4, 8)])
@pytest.mark.slow
def test_loss_against_the_reference_table_through_libiio(emulate, board, n_rx, ebn0, tmp_path):
    (server,) = emulate(board)
    link = {"radio": server.uri, "virtual_rx": n_rx, "sampling": "importance", "ebn0": ebn0, "payload": 256}
    if board == "pluto":
        run_calibration(radio=server.uri, out=tmp_path / "c.json")
        link["calibration"] = tmp_path / "c.json"
    result = run_link(**link, frames=1536, snapshot_frames=128, detectors="mmse,type1,mld")
    assert (result.n_rx, result.frames_missed, result.findings) == (n_rx, 0, [])
    for name, rate in result.detectors.items():
        loss_db = result.ebn0_db - reference_ebn0("8psk", name, rate.ber, n_rx)
        print(f"{name} loses {loss_db:.2f} dB")
        assert abs(loss_db) < 0.5
    assert_silent(server)


def test_rows_are_independent_and_two_of_them_are_the_released_fading():
    rows = FrameFormat(faded=True, rows=8, paths=1).fading(0, 4000).reshape(4000, -1)
    np.testing.assert_allclose(rows.T @ rows.conj() / 4000, np.eye(16), atol=0.07)
    assert run_link(virtual_rx=2, frames=8).detectors == run_link(fading="rayleigh", frames=8).detectors


@pytest.mark.parametrize("waveform", slow_except(["single-carrier", "ofdm"], "single-carrier"))
def test_a_one_channel_board_calibrates_records_and_replays(emulate, waveform, tmp_path):
    (server,) = emulate("ad9364", impairments="poor")
    assert max(run_calibration(radio=server.uri, out=tmp_path / "c.json").after["tx_image_dbc"]) < -50
    link = {
        "radio": server.uri,
        "fading": "rayleigh",
        "waveform": waveform,
        "calibration": tmp_path / "c.json",
    }
    live = run_link(**link, ebn0=12, frames=64, record=tmp_path / "r")
    again = replay(tmp_path / "r")
    assert (again.detectors, again.time_multiplexed, live.findings) == (live.detectors, True, [])
    assert "time-multiplexed over one path" in (tmp_path / "r.sigmf-meta").read_text()


@pytest.mark.parametrize(
    ("board", "steps"), [("pluto-1r1t", True), ("pluto-rev-b", False), ("ad9364", False)]
)
def test_without_fading_it_is_told_what_it_can_do(emulate, board, steps):
    (server,) = emulate(board)
    with pytest.raises(RadioError, match="virtual antennas share one cable") as told:
        run_link(radio=server.uri)
    assert ("fw_setenv" in str(told.value)) == steps
    assert_silent(server)


def test_another_tool_can_carry_the_turns(tmp_path):
    flags = ["--virtual-rx", 3, "--n-rx", 1, "--snapshot-frames", 4]
    cli("export", *flags, "--out", tmp_path / "tx.npy")
    np.save(tmp_path / "rx.npy", np.tile(np.load(tmp_path / "tx.npy")[0], 3))
    result = cli_json("replay", tmp_path / "rx.npy", *flags, "--detectors", "mld")
    assert (result["n_rx"], result["frames_detected"], result["detectors"]["mld"]["bit_errors"]) == (3, 12, 0)


def test_interference_and_lost_turns():
    result = run_link(
        virtual_rx=4,
        ebn0=15,
        interferer="wifi duty=5%",
        lost_samples=0.3,
        frames=128,
        snapshot_frames=8,
        detectors="mld",
    )
    assert {"interference", "lost-samples"} <= {finding.code for finding in result.findings}
    assert 0 < result.frames_missed < 20 and result.detectors["mld"].ber < 1e-3


@pytest.mark.parametrize(
    "settings", [{"virtual_rx": 3, "fading": "none"}, {"n_rx": 1}, {"sampling": "importance"}], ids=str
)
def test_what_needs_injected_fading(settings):
    with pytest.raises(InputError, match="fading='rayleigh'"):
        run_link(**settings)


@pytest.mark.parametrize("channel", ["cable", "rician", "rayleigh"])
def test_one_path_that_fades_does_not_compare_with_theory(channel):
    result = run_link(virtual_rx=2, n_rx=1, channel=channel, ebn0=6, frames=64, detectors="zf")
    assert [finding.code for finding in result.findings] == ["uneven-bench"] * (channel != "cable")


@pytest.mark.slow
def test_steering_backs_out_of_compression():
    board = command("emulate", "--port=0", "--board=pluto-1r1t", "--compression=-3")
    try:
        link = {"radio": board.stdout.readline().strip(), "fading": "rayleigh", "sampling": "importance"}
        reached, beyond = (run_link(**link, ebn0=db, frames=32, detectors="zf") for db in (9, 30))
    finally:
        board.terminate()
        board.communicate(timeout=30)
    assert reached.ebn0_db == pytest.approx(9, abs=0.5) and not reached.findings
    assert beyond.ebn0_db > 15 and [finding.code for finding in beyond.findings] == ["distortion"]


@pytest.mark.slow
def test_the_papers_figure_through_a_stock_pluto(emulate, tmp_path):
    (server,) = emulate("pluto-1r1t", faults=["slow"])
    line = ["paper", "--quick", "--radio", server.uri, "--out", tmp_path]
    process, stored = command(*line), tmp_path / "8psk-2x2/sweep.json"
    eventually(stored.exists, 120)
    process.send_signal(signal.SIGINT)
    assert "The same command resumes" in process.communicate(timeout=60)[1]
    first = load_sweep(stored).points[0]
    printed = cli_json(*line)
    assert not printed["warnings"] and printed == json.loads((tmp_path / "summary.json").read_text())
    result = load_sweep(stored)
    assert result.points[0] == first and [round(point.ebn0_db) for point in result.points] == list(
        range(0, 25, 3)
    )
    for point in result.points:
        assert all(
            0.85 * r.ber <= r.ber_ci[0] and r.ber_ci[1] <= 1.15 * r.ber for r in point.detectors.values()
        )
    print(printed["implementation_loss_db"], sum(point.frames_detected for point in result.points))
    assert all(abs(loss) < 0.5 for loss in printed["implementation_loss_db"]["8psk-2x2"].values())
    assert "time-multiplexed" in (tmp_path / "report.html").read_text()
    assert_silent(server)

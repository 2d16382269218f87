"""Calibration against faults that only the simulator knows."""

import json
from dataclasses import replace

import numpy as np
import pytest

from calibration import CalibrationError, calibrate, tones
from calibration.levels import CLEAN_SNR_DB
from drivers import InputError, RadioSettings
from drivers.models.channels import Matrices, cable
from drivers.models.front_end import IMPAIRMENTS
from drivers.models.simulated import Scene, SimulatedRadio
from testbed import Experiment, load_calibration, run_calibration, run_link
from tests.support import assert_silent, cli, cli_json, reference_ebn0


def db(values):
    return 20 * np.log10(np.abs(values))


def assert_finds(found, tx, receivers, h):
    """`receivers` holds the true chains of each board."""
    assert (db(found.tx.image - tx.image) < -50).all()
    assert (db(found.rx.image - np.concatenate([rx.image for rx in receivers])) < -50).all()
    assert (db(found.rx.offset / np.concatenate([rx.offset for rx in receivers]) - 1) < -20).all()
    assert (db(h @ (tx.gain * (found.tx.offset - tx.offset))) < db(tx.offset).max() - 20).all()
    for key, sizes in found.after.items():
        assert (np.array(sizes) < (-50 if "image" in key else np.array(found.before[key]) - 20)).all()
    for board, rx in enumerate(receivers):
        rows = slice(2 * board, 2 * board + 2)
        used = h[rows] != 0
        ratios = (found.channel[rows] / np.outer(rx.gain, tx.gain))[used] / h[rows][used]
        assert np.ptp(db(ratios)) < 0.1 and np.ptp(np.angle(ratios / ratios[0], deg=True)) < 1
        assert np.ptp((found.delays[rows] - np.add.outer(rx.delay, tx.delay))[used]) < 0.05


@pytest.mark.parametrize(
    ("unit", "h", "ppm"),
    [(1, np.eye(2), 0), (2, np.ones((2, 2)), -47.3), (3, np.array([[1, 0.5j], [-0.4, 1]]), 28.7)],
)
def test_hidden_faults_of_the_simulated_radio(unit, h, ppm):
    radio = SimulatedRadio(
        Scene(Matrices(h[None]), 35, ppm=(ppm,), impairments=IMPAIRMENTS["poor"]), unit=unit
    )
    found = calibrate(radio, RadioSettings())
    assert_finds(found, radio.tx_chains, radio.rx_chains, h)
    assert found.clock_ppm[0] == pytest.approx(ppm, abs=0.05) and not radio.transmitting
    floor_db = -48 - 35 + 40 + 10 * np.log10(radio.rx_chains[0].noise) + db(radio.rx_chains[0].gain)
    assert found.noise_dbfs == pytest.approx(floor_db, abs=0.1)


@pytest.mark.parametrize(
    "frequency",
    ["2.45G", *(pytest.param(f, marks=pytest.mark.slow) for f in ("5.8G", "915M", "433M", "100M"))],
)
def test_synthesizers_that_pull_each_other_do_not_spoil_it(emulate, frequency):
    (server,) = emulate("pluto", faults=["pulling"])
    found = run_calibration(radio=server.uri, frequency=frequency, tx_gain=-30, rx_gain=40)
    chip = server.board.chips[0]
    for measured, true in ((found.tx, chip.tx_chains), (found.rx, chip.rx_chains)):
        # Above 3 GHz the image of a sideband, at -50 - 20 dBc, meets the other image at any offset.
        assert (db(measured.image - true.image) < (-65 if frequency == "5.8G" else -72)).all()
    assert found.before["tx_leakage_dbc"] == pytest.approx([-50, -50], abs=0.5)
    assert_finds(found, chip.tx_chains, [chip.rx_chains], np.eye(2))


@pytest.mark.parametrize(("frequency_hz", "divider"), [(5.8e9, 2), (2.45e9, 4), (433e6, 16), (70e6, 128)])
@pytest.mark.parametrize("clock_offsets", [[0.0], [0.0191], [0.0, -0.0123, 0.004]])
def test_no_pulling_sideband_falls_on_a_measured_line(frequency_hz, divider, clock_offsets):
    offset, sent = tones.lo_offset(frequency_hz, clock_offsets), tones.FREQUENCIES.ravel()
    for arriving in offset + np.array(clock_offsets):
        measured = np.r_[sent + arriving, -sent + arriving, -sent - arriving, arriving, 0]
        sidebands = np.add.outer(np.r_[sent, 0] + arriving, divider * offset * np.array([-2, -1, 1, 2]))
        # Eight bins of a capture, beyond which its Hann window is 60 dB down.
        assert np.abs(np.subtract.outer(measured, sidebands)).min() > 8 / 2**17


@pytest.mark.slow
def test_through_two_virtual_boards(emulate, tmp_path):
    first, second = emulate("pluto", "adrv9361", ppms=[11, -20], impairments="poor", seed=5)
    link = Experiment(radio=[first.uri, second.uri], modulation="64qam", detectors="mld", frames=64)
    found = run_calibration(link, out=tmp_path / "c.json")
    chips = [server.board.chips[0] for server in (first, second)]
    assert_finds(found, chips[0].tx_chains, [chip.rx_chains for chip in chips], cable(4, 2).pool[0])
    assert found.clock_ppm == pytest.approx((0, 31), abs=0.05)
    assert_silent(first)

    before, after = (run_link(link, calibration=file) for file in (None, tmp_path / "c.json"))
    assert after.evm_db < -CLEAN_SNR_DB + 1 < before.evm_db - 3 and not after.warnings
    second.board.write("ad9361-phy", "xo_correction", str(found.xo_correction_hz[1]))
    assert abs(run_link(link).cfo_hz[1]) < 0.05 * 2450


@pytest.mark.slow
def test_64qam_improves_tenfold_on_a_virtual_board(emulate, tmp_path):
    receiver, sender = emulate("pluto", "pluto", ppms=[9, -9], impairments="poor", ebn0=19)
    link = Experiment(
        radio=receiver.uri, tx_radio=sender.uri, tx_gain=-30, rx_gain=40, modulation="64qam", frames=64
    )
    run_calibration(link, out=tmp_path / "c.json")
    before, after = (
        run_link(link, calibration=file).detectors["mld"] for file in (None, tmp_path / "c.json")
    )
    assert after.bit_errors < before.bit_errors / 10


@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
@pytest.mark.slow
def test_64qam_improves_tenfold_and_fading_is_made_iid(waveform, tmp_path):
    np.save(tmp_path / "h.npy", [[1, 0.7j], [0.3, 0.6j]])
    link = Experiment(
        impairments="poor", waveform=waveform, channel="cable", detectors="mld", out=tmp_path / "c.json"
    )
    run_calibration(link)
    before, after = (
        run_link(link, modulation="64qam", ebn0=22, frames=128, calibration=file) for file in (None, link.out)
    )
    assert after.detectors["mld"].ber < before.detectors["mld"].ber / 10

    link = link.replace(
        channel=tmp_path / "h.npy", fading="rayleigh", ebn0=12, frames=1500, snapshot_frames=64
    )
    run_calibration(link, overwrite=True)
    skewed, undone = (run_link(link, calibration=file) for file in (None, link.out))
    losses = [
        result.ebn0_db - reference_ebn0("8psk", "mld", result.detectors["mld"].ber)
        for result in (skewed, undone)
    ]
    assert losses[0] > 0.9 and abs(losses[1]) < 0.5


@pytest.mark.parametrize(
    ("h", "settings", "fault"),
    [
        (np.zeros((2, 2)), {}, "No signal"),
        (np.eye(2), {"rx_gain_db": 65}, "clips"),
        ([[1, 0], [1, 0]], {}, "dead: TX2"),
        ([[0, 0], [1, 1]], {}, "dead: RX1"),
    ],
)
def test_faults_are_named(h, settings, fault):
    radio = SimulatedRadio(Scene(Matrices(np.array([h])), 35))
    with pytest.raises(CalibrationError, match=fault):
        calibrate(radio, replace(RadioSettings(), **settings))
    assert not radio.transmitting


def test_the_command_and_its_file(tmp_path):
    file = tmp_path / "c.json"
    assert (
        "changes" in cli("calibrate", "--channel", "rayleigh", "--out", file, status=1)[1]
        and not file.exists()
    )
    stored = cli_json("calibrate", "--out", file)
    assert stored == json.loads(file.read_text())
    assert "--overwrite" in cli("calibrate", "--out", file, status=2)[1]

    def warnings(**settings):
        return " ".join(
            run_link(calibration=file, channel="cable", frames=4, detectors="zf", **settings).warnings
        )

    assert not warnings()
    assert "another board" in warnings(impairments="poor") and "RX gain (40 dB, now 30)" in warnings(
        rx_gain=30
    )
    assert "not equalised" in warnings(frequency="2.4G", fading="rayleigh")

    clean = load_calibration(file)
    stored["settings"] = {
        "Frequency-Hz": "2.45 GHz",
        "sample_rate_hz": "4e6",
        "tx_gain_db": "-30 dB",
        "rx_gain_db": "40",
    }
    file.write_text("// bench #2\r\n" + json.dumps(stored, indent=1)[:-2] + ",\r\n}", encoding="utf-16")
    assert (
        load_calibration(file).settings == clean.settings
        and (load_calibration(file).rx.image == clean.rx.image).all()
    )
    for change, message in [
        ({"setings": {}}, "Did you mean 'settings'"),
        ({"settings": stored["settings"] | {"Frequency-Hz": 2.45}}, "settings.frequency_hz.*2.45 GHz"),
        (
            {"tx": [{"image": [7, 0], "leakage": [0, 0]}] * 2},
            r"tx\[0\].image\[0\].*nearest valid value is 0.5",
        ),
        ({"format_version": 2}, "Update"),
    ]:
        file.write_text(json.dumps(stored | change))
        with pytest.raises(InputError, match=f"c.json.*{message}"):
            load_calibration(file)


@pytest.mark.parametrize(
    "path_loss", [5, *(pytest.param(loss, marks=pytest.mark.slow) for loss in (20, 40)), 55, 70]
)
def test_automatic_levels_climb_to_a_clean_signal(emulate, path_loss):
    (server,) = emulate("pluto", path_loss=path_loss)
    result = run_link(radio=server.uri, modulation="qpsk", detectors="mld", frames=128)
    assert (result.clipping, result.frames_missed, result.detectors["mld"].bit_errors) == (0, 0, 0)
    assert result.ebn0_db > (12 if path_loss == 70 else 26)
    gains = [
        float(value)
        for _, file, value in server.board.writes
        if file == "out_voltage0_hardwaregain" and float(value) > -89
    ]
    assert gains[0] == -60 and max(gains) == result.tx_gain_db <= -10 and np.diff(gains).max(initial=0) <= 10
    assert server.board.chips[0].values["in_voltage1_gain_control_mode"] == "manual"

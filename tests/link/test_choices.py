"""Survey, and the automatic choice of frequency and waveform."""

import json

import numpy as np
import pytest

from testbed import Experiment, InputError, load_experiment, replay, run_link, run_survey, run_sweep
from testbed.bench.emulation import Emulation
from tests.support import assert_silent, cli, cli_json

CROWD = [f"wifi duty=40% frequency={mhz}M" for mhz in (2408, 2425, 2452, 2472)] + ["tone frequency=2435M"]


def test_survey_finds_the_gap_and_measures_occupancy():
    found = run_survey(interferer=CROWD)
    mhz, occupancy = np.array(found.frequencies_hz) / 1e6, np.array(found.occupancy)
    assert 2437.2e6 < found.quietest_hz < 2441.7e6 and found.quietest_occupancy == 0
    # A measurement of 0.13 ms counts as busy if a packet of 0.3 ms touches it.
    assert 0.4 < occupancy[abs(mhz - 2452) < 7].mean() < 0.6
    assert occupancy[abs(mhz - 2435) < 0.2].min() == 1 and not occupancy[abs(mhz - 2439.5) < 2].any()


@pytest.mark.parametrize(("rate", "band"), [(4e6, None), (20e6, None), (1e6, "902-928 MHz")])
def test_the_signal_stays_in_the_band(rate, band):
    low, high = Experiment(**{"band": band} if band else {}).band
    crowd = [f"wifi frequency={low + (high - low) * share}" for share in (0.3, 0.5, 0.7)]
    found = run_survey(sample_rate=rate, band=(low, high), interferer=crowd, seconds=0.01)
    assert low + rate / 2 <= found.quietest_hz <= high - rate / 2


def test_a_board_never_transmits_during_a_survey():
    with Emulation(Experiment(interferer="wifi level=-10"), ["pluto"]) as boards:
        board = boards.servers[0].board
        found = run_survey(radio=boards.uris, band="2450M:2470M")
        writes = [(file, value) for _, file, value in board.writes]
        assert_silent(boards.servers[0])
    assert found.quietest_hz > 2462e6
    assert not [value for file, value in writes if "TX_LO_frequency" in file]
    assert all(
        float(value) == -89.75 for file, value in writes if file.startswith("out") and "hardwaregain" in file
    )


def test_survey_command(tmp_path):
    line = ["survey", "--band", "2445M:2470M", "--interferer", "wifi", "--out", tmp_path]
    found = cli_json(*line)
    assert found == json.loads((tmp_path / "survey.json").read_text()) and (tmp_path / "survey.png").exists()
    assert "--overwrite" in cli(*line, status=2)[1]


@pytest.mark.parametrize(
    ("settings", "waveform"),
    [
        ({"channel": "multipath", "delay_spread": "50 ns"}, "ofdm"),
        ({}, "single-carrier"),
        ({"channel": "cable", "interferer": "wifi"}, "single-carrier"),
    ],
    ids=str,
)
def test_the_waveform_follows_the_channel(settings, waveform):
    link = {"ebn0": 20, "frames": 16, "detectors": "mld"} | settings
    result = run_link(**link, waveform="auto")
    assert result.choices == {"waveform": waveform}
    assert result.detectors == run_link(**link, waveform=waveform).detectors


def test_recordings_and_sweeps_keep_what_was_chosen(tmp_path):
    link = Experiment(
        frequency="auto",
        band="2445M:2470M",
        waveform="auto",
        interferer="wifi",
        channel="multipath",
        frames=8,
        detectors="mld",
    )
    live = run_link(link, record=tmp_path / "r")
    assert live.choices["frequency"] > 2462e6 and "interference" not in [f.code for f in live.findings]
    again = replay(tmp_path / "r")
    assert (again.choices, again.detectors, again.settings["waveform"]) == (
        live.choices,
        live.detectors,
        "ofdm",
    )
    first, resumed = (run_sweep(link, radio="sim", ebn0=[9, 15], out=tmp_path / "s") for _ in range(2))
    assert first.choices == resumed.choices == live.choices and first.points == resumed.points


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"interferer": "wify"}, "Did you mean 'wifi'"),
        ({"interferer": "tone duty=1"}, "Unknown key of tone 'duty'"),
        ({"interferer": "wifi duty=20"}, "duty: 20.0 is outside"),
        ({"interferer": "missing.ci16 rate=20M"}, "no recording at"),
        ({"band": "2.4G"}, "two edges"),
        ({"band": "2400M:2401M", "frequency": "auto"}, "does not fit"),
    ],
    ids=str,
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        run_link(**settings)


def test_an_interferer_is_looked_for_beside_the_experiment_file(tmp_path):
    np.save(tmp_path / "hum.npy", np.exp(0.3j * np.pi * np.arange(1000)))
    (tmp_path / "e.toml").write_text('interferer = "hum.npy rate=2M level=-10"')
    result = run_link(load_experiment(tmp_path / "e.toml"), frames=8, detectors="zf")
    assert result.findings[0]["offset_hz"] == pytest.approx(300e3, abs=100)


def test_a_survey_of_the_simulated_radio_has_its_noise_floor_at_a_given_eb_n0():
    floors = [run_survey(band="2445M:2455M", ebn0=ebn0).floor_db for ebn0 in (None, 15, 5)]
    assert floors[1:] == pytest.approx([floors[0], floors[0] + 10], abs=0.6)

import pytest

from drivers import InputError
from testbed import Experiment, load_experiment, run_link
from testbed.settings.experiment_file import save_experiment
from tests.support import ROOT, cli, cli_json

CLEAN = Experiment(modulation="8psk", frequency=2.45e9, tx_gain=-30, ebn0=12, sample_rate=2e6)
TYPED = """# M\u00fcller, 20 \u00b0C
Modulation = "8-PSK"
frequency = "2.45 GHz"
tx-gain = "-30 dB"
ebn0 = "12"
sample_rate = 2e6
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(encoding, newline, tmp_path):
    (tmp_path / "e.toml").write_text(TYPED, encoding, newline=newline)
    assert load_experiment(tmp_path / "e.toml") == CLEAN


def test_text_pasted_from_a_word_processor(tmp_path):
    (tmp_path / "e.toml").write_text("modulation\u00a0= \u201cqpsk\u201d\ntx_gain = \u221230", "utf-8")
    assert load_experiment(tmp_path / "e.toml") == Experiment(modulation="qpsk", tx_gain=-30)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('modulaton = "qpsk"', "modulaton.*Did you mean 'modulation'"),
        ("frequency = 2.45", "frequency.*Did you mean '2.45 GHz'"),
        ("rx-gain = 99", "rx-gain.*nearest valid value is 73"),
        ('detectors = ["mmse", "tpye1"]', "Did you mean 'type1'"),
        ("tx-gain = 0", "tx-gain.*ceiling"),
        ("tx-gain = -20\ntx_gain = -30", "same setting"),
        ("modulation = qpsk", "line 1.*quotes"),
        ('channel = "C:\\Users\\h.npy"', "single quotes"),
        ("[radio]\nfrequency = 1e9", "top level"),
        ("payload = 1e9", "payload.*65536"),
        ('ebn0 = "0:100:0.001"', "1000 points"),
        ("#" * 2**21, "larger than"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_name_the_file_the_key_and_the_way_out(text, message, tmp_path):
    (tmp_path / "e.toml").write_text(text)
    with pytest.raises(InputError, match=f"e.toml.*{message}"):
        load_experiment(tmp_path / "e.toml")


def test_flags_override_the_file(tmp_path):
    (file := tmp_path / "e.toml").write_text(
        'modulation = "qpsk"\ndetectors = ["Type-I"]\nebn0 = 12\nframes = 8'
    )
    result = cli_json("run", file, "--frames", 4)
    assert result["detectors"]["Type-I"]["bits"] == 4 * 4096
    assert cli_json("sweep", file, "--vectors", 10, "--out", tmp_path)["points"][0]["ebn0_db"] == 12
    assert "--seed:" in cli("run", file, "--seed", "x", status=2)[1]


def test_saving_and_loading_round_trips(tmp_path):
    experiment = CLEAN.replace(seconds="inf", ebn0="0:6:3", radio=["sim", "sim"], out='a "b" \\ \u00e9')
    save_experiment(experiment, tmp_path / "e.toml")
    assert load_experiment(tmp_path / "e.toml") == experiment


@pytest.mark.parametrize("file", sorted((ROOT / "examples").glob("*.toml")), ids=lambda file: file.name)
def test_examples_run_with_virtual_boards_in_place_of_their_addresses(file, emulate):
    board = "fmcomms5" if "fmcomms5" in file.name else "adrv9361" if "adrv" in file.name else "pluto"
    servers = emulate(*[board] * (2 if "two-boards" in file.name else 1))
    result = run_link(load_experiment(file, radio=servers[0].uri, tx_radio=servers[-1].uri, frames=64))
    assert result.frames_detected == 64 and not result.warnings

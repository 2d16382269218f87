import json
import os
import signal
import subprocess
import sys
from dataclasses import replace

import pytest

from testbed import run_link
from testbed.cli.link_tables import render
from tests.support import cli, cli_json, command, finish, read_until


def test_json_and_table_agree():
    flags = "run", "--frames", 40, "--ebn0", 8, "--detectors", "MMSE,Type-I", "--frequency", "2450 MHz"
    result = cli_json(*flags)
    assert (result["frames_detected"], result["frames_missed"], result["n_rx"]) == (40, 0, 2)
    assert list(result["detectors"]) == ["MMSE", "Type-I"]
    rate = result["detectors"]["Type-I"]
    assert rate["ber_ci"][0] < rate["ber"] == rate["bit_errors"] / (40 * 6144) < rate["ber_ci"][1]
    assert f"{rate['bit_errors']:,}" in cli(*flags)[0]


def test_ctrl_c_prints_the_results_so_far():
    process = command("run", "--seconds", "inf", "--json")
    read_until(process.stderr, "frames")
    process.send_signal(signal.SIGINT)
    assert json.loads(finish(process)[0])["frames_detected"] > 0


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--modulation", "[bold]7psk"], 2, "--modulation: Unknown modulation '[bold]7psk'"),
        (["--channel", "absent.npy"], 2, "absent.npy"),
        (["--rx-gain", 73], 2, "-3 to 71 dB"),
        (["--ebn0", "0:9:3"], 2, "use 'sweep'"),
        (["--tx-gain", -89], 1, "No frame found"),
    ],
)
def test_failures(flags, status, message):
    assert message in cli("run", *flags, status=status)[1]


def test_own_detector_from_the_current_folder(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numpy as np\n"
        "def invert(y, h, n0, constellation):\n"
        "    print('chatter')\n"
        "    return np.linalg.solve(h, y[..., None])[..., 0]\n"
    )
    rates = cli_json("run", "--frames", 8, "--ebn0", 5, "--detectors", "zf,mine:invert", cwd=tmp_path)[
        "detectors"
    ]
    assert rates["mine:invert"]["bit_errors"] == pytest.approx(rates["zf"]["bit_errors"], abs=1)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import testbed.cli", {"numpy", "pydantic"}),
        ("from testbed import *; run_link(frames=1)", {"PyQt5", "matplotlib", "adi", "iio"}),
    ],
)
def test_heavy_imports_are_lazy(code, absent):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"], text=True
    )
    assert not absent & set(loaded.split())


def test_a_board_with_sim_in_its_name_is_not_called_simulated():
    result = run_link(frames=1, detectors="zf")
    named = replace(result, settings=result.settings | {"radio": ["ip:simons-pluto"]})  # only printed
    assert render(named).renderables[0].plain.endswith("on ip:simons-pluto")


@pytest.mark.parametrize("bug", ["ValueError('shapes')", "numpy.linalg.LinAlgError('singular')"])
def test_an_internal_error_is_our_bug_and_not_bad_input(bug):
    code = (
        "import numpy, testbed.cli, testbed.link.loop as loop\n"
        f"def broken(*arguments): raise {bug}\n"
        "loop.follow = broken; testbed.cli.main()"
    )
    line = [sys.executable, "-c", code, "run"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 1 and "bug in mimo-testbed" in done.stderr and "Traceback" not in done.stderr
    traced = subprocess.run(
        line, capture_output=True, text=True, env=os.environ | {"MIMO_TESTBED_TRACEBACK": "1"}
    )
    assert "in broken" in traced.stderr


def test_lists_and_switches_as_people_type_them():
    out = cli("run", "--frames", 4, "--detectors", "mmse", "type1", "--detectors", "zf", "--json", "true")[0]
    assert list(json.loads(out)["detectors"]) == ["mmse", "type1", "zf"]
    assert "bool" not in cli("run", "--help")[0].lower()
    assert "write 0:20:2" in cli("sweep", "--ebn0", "0:2:20", status=2)[1]

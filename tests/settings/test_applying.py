"""A given setting changes the result or is reported as ignored, and a result states only what was used."""

import json
from functools import cache

import numpy as np
import pytest

from testbed import InputError, replay, run_link, run_sweep, send_file
from testbed.settings.applying import ignored
from testbed.settings.declarations import SETTINGS
from testbed.settings.declarations.setting import Route
from testbed.settings.experiment import Experiment

FADED, FILE = {"fading": "rayleigh"}, {"channel": "h.npz", "variable": "a"}
#: {name: a value other than the default, and then other settings with which it is tried as well}.
TRIALS = {
    "modulation": ["16qam"],
    "detectors": ["zf"],
    "baseline": ["mld"],
    "scale": ["channel", {"detectors": "by_scale.py:detect"}],
    "scheme": ["alamouti"],
    "estimator": ["data-aided", {"pilots": 4}],
    "pilots": [4, {"estimator": "data-aided"}],
    "waveform": ["ofdm"],
    "receiver": ["plain"],
    "fft_size": [128, {"waveform": "ofdm"}],
    "cyclic_prefix": [8, {"waveform": "ofdm"}],
    "fading": ["rayleigh"],
    "virtual_rx": [4, FADED],
    "sampling": ["importance", FADED],
    "code": ["ldpc-648-1/2"],
    "iterations": [3, {"code": "ldpc-648-5/6", "detectors": "mld", "ebn0": 4}],
    "llr_rate": [True],
    "payload": [512],
    "snapshot_frames": [2],
    "seed": [1],
    "frames": [3],
    "tx_radio": ["sim"],
    "frequency": [2.41e9],
    "band": ["2400M:2410M"],
    "sample_rate": [5e6],
    "tx_gain": [-50, {"ebn0": None}],
    "rx_gain": [60],
    "tx_ceiling": [-40],
    "n_rx": [4, {"virtual_rx": 3}],
    "channel": ["rician"],
    "ebn0": [2],
    "snr": [3],
    "ppm": [-50],
    "doppler": [500, FADED],
    "k_factor": [20, {"channel": "rician"}],
    "correlation": [0.9, FADED],
    "condition_number": [10],
    "delay_spread": [300e-9, {"channel": "multipath"}],
    "channel_axes": ["n,tx,rx", FILE],
    "variable": ["b", FILE],
    "keep_all": [True, FILE],
    "normalise": ["local"],
    "impairments": ["poor"],
    "path_loss": [60],
    "walk": [100],
    "interferer": ["tone level=10"],
    "compression": [-3],
    "lost_samples": [1],
    "phase_noise": [20],
    "phase_noise_width": [1e6, {"phase_noise": 20}],
    "line_width": [5000],
    "gain_steps": [10],
    "gain_steps_on": ["all", {"gain_steps": 10}],
    "filter": [1e6],
    "coloured_noise": [20],
    "n_tx": [1],
    "coherence": ["codeword", {"code": "ldpc-648-1/2"}],
    "vectors": [700],
    "precision": [0.9],
    "max_vectors": [300],
    "datatype": ["ci16"],
    "export_ebn0": [5],
}
#: These steer a run or its files, or need files of their own. They are tried where they are ignored.
ONLY_WHERE_IGNORED = {
    "seconds": 100,
    "reconnect_seconds": 1,
    "target_ber": 0.1,
    "target_bler": 0.1,
    "workers": 2,
    "scheduler": "tcp://127.0.0.1:1",
    "subcarriers": "tones.json",
    "calibration": "bench.json",
    "record": "again",
    "history": "history.csv",
    "out": "folder",
}
#: These select the route, or permit something.
NOT_TRIED = {"radio", "recording", "role", "vary", "overwrite"}
#: Settings that are used, but whose value here gives the same counts as the default.
SAME_COUNTS = {
    ("symbols", "fading"),  # the channel is Rayleigh already
    ("symbols", "estimator"),  # without pilots, H is known already
    ("symbols", "scale"),  # channel is the default there
    ("recorded", "normalise"),  # the recording is shorter than the moving mean
}

_RECEIVER = {"detectors": "mmse,mld"}
_LINK = _RECEIVER | {"frames": 4, "payload": 384, "ebn0": 8}
#: The robust receiver differs from the plain one only if something disturbs the link.
_LINK["interferer"] = "tone level=-15"
#: {route: its function, its settings, and the arguments of `ignored`}.
ROUTES = {
    "symbols": (run_sweep, _RECEIVER | {"ebn0": 8, "vectors": 500, "workers": 1}, (Route.SYMBOLS, True)),
    "link": (run_link, _LINK, (Route.SIMULATION, False)),
    "replay": (lambda **settings: replay("take", **settings), _RECEIVER, (Route.RECORDING, False)),
    "recorded": (
        run_sweep,
        _RECEIVER | {"recording": "take", "ebn0": 8, "workers": 1},
        (Route.ADDED_NOISE | Route.RECORDING, True),
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("applying")
    a, b = np.random.default_rng(0).normal(size=(2, 40, 2, 2, 2)) @ [1, 1j]
    a[::4] = 0
    np.savez(path / "h.npz", a=a, b=b)
    (path / "by_scale.py").write_text(
        "import numpy as np\n"
        "def detect(y, h, n0, points):\n"
        "    return np.full((*y.shape[:-1], h.shape[-1]), int(np.mean(n0) < 0.9))\n"
    )
    run_link(**_LINK | {"ebn0": 30, "record": path / "take"})
    return path


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def reported(findings):
    return {finding["setting"] for finding in findings if finding.code == "ignored-setting"}


@cache
def outcome(route, settings, unchecked=False):
    """(numbers, stored settings, reported names), or None if the settings are refused."""
    function, usual, _ = ROUTES[route]
    settings = usual | dict(settings)
    if "snr" in settings:
        settings.pop("ebn0", None)
    with pytest.MonkeyPatch.context() as patch:
        if unchecked:  # every setting reaches the code
            patch.setattr("testbed.sweep.grid.ignored", lambda *arguments, **keywords: {})
            patch.setattr("testbed.link.ignoring.ignored", lambda *arguments, **keywords: {})
        try:
            result = function(**settings)
        except InputError:
            return None
    parts = getattr(result, "points", [result])
    numbers = [(part.detectors, part.ebn0_db, part.nmse_db) for part in parts]
    return repr(numbers), result.settings, reported(f for part in parts for f in part.findings)


def test_every_setting_is_tried():
    assert sorted([*TRIALS, *ONLY_WHERE_IGNORED, *NOT_TRIED]) == sorted(SETTINGS)


@pytest.mark.parametrize(
    "route", ["symbols", "link", "replay", pytest.param("recorded", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", TRIALS)
def test_a_setting_changes_the_result_or_is_reported(name, route):
    value, *contexts = TRIALS[name]
    for context in [{}, *contexts]:
        settings = tuple((context | {name: value}).items())
        before, after = outcome(route, tuple(context.items())), outcome(route, settings)
        if not (before and after):
            continue
        numbers, stored, names = after
        if name in names:
            assert (numbers, stored) == before[:2], context
            unchecked = outcome(route, settings, unchecked=True)
            assert unchecked is None or unchecked[0] == numbers, context
        elif (route, name) not in SAME_COUNTS:
            assert numbers != before[0], context
            assert stored != before[1], context


@pytest.mark.parametrize("route", ROUTES)
def test_settings_that_steer_a_run_are_reported_where_they_are_ignored(route):
    _, usual, where = ROUTES[route]
    idle = ignored(Experiment(**usual | ONLY_WHERE_IGNORED), *where)
    settings = {name: value for name, value in ONLY_WHERE_IGNORED.items() if name in idle}
    assert outcome(route, tuple(settings.items())) == (*outcome(route, ())[:2], set(settings))


def test_a_replay_reports_what_the_live_run_reported(tmp_path):
    live = run_link(**_LINK, **FADED, correlation=0.5, fft_size=128, recording="a", record=tmp_path / "live")
    again = replay(tmp_path / "live")
    assert reported(live.findings) == {"correlation", "fft_size", "recording"}
    assert again.findings == live.findings
    stored = json.loads((tmp_path / "live.sigmf-meta").read_text())["global"]
    assert next(own for key, own in stored.items() if key.endswith(":experiment"))["correlation"] == 0


def test_an_automatic_waveform_keeps_its_fft_size_only_if_it_is_ofdm():
    settings = _LINK | {"waveform": "auto", "fft_size": 128, "ebn0": 25, "interferer": None}
    echoes = run_link(**settings, channel="multipath", delay_spread=300e-9)
    assert (echoes.settings["fft_size"], reported(echoes.findings)) == (128, set())
    assert reported(run_link(**settings, channel="cable").findings) == {"fft_size"}


def test_sending_a_file_reports_too(tmp_path):
    (tmp_path / "a").write_text("hello")
    link = send_file(
        tmp_path / "a", out=tmp_path / "b", k_factor=3, frames=5, ebn0=25, modulation="qpsk"
    ).link
    assert reported(link.findings) == {"k_factor", "frames"}
    assert link.settings["out"] == str(tmp_path / "b")


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({"role": "transmit", "tx_gain": -40, "rx_gain": 20, "pilots": 4}, {"rx_gain", "pilots"}),
        ({"role": "receive", "tx_gain": -40, "rx_gain": 20, "tx_ceiling": -20}, {"tx_gain"}),
        ({"tx_gain": -40, "ebn0": 9, "channel": "cable"}, {"ebn0", "channel"}),
        ({"tx_gain": -40, "ebn0": 9, "sampling": "importance", **FADED}, set()),
        ({"radio": "own:Radio", "channel": "cable"}, set()),  # it sets the length of a snapshot
    ],
)
def test_on_a_board(settings, names):
    assert set(ignored(Experiment(**{"radio": "ip:127.0.0.1"} | settings), Route.BOARD, False)) == names


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("correlation", {"correlation": 0.9, "n_tx": 1, "n_rx": 1}),
        ("coherence", {"coherence": "codeword", "code": "ldpc-648-1/2", "channel": "cable"}),
    ],
)
def test_a_setting_that_this_channel_leaves_nothing_to_change(name, settings):
    given = tuple(settings.items())
    numbers, _, names = outcome("symbols", given)
    assert names == {name} and numbers == outcome("symbols", given, unchecked=True)[0]

import csv
import errno
import json
import os
import signal

import numpy as np
import pytest
from scipy import stats

from drivers import InputError
from testbed import load_sweep, make_detector, run_sweep
from testbed.results.reading import crossing
from testbed.results.tables import write_csv
from testbed.scoring.statistics import ErrorRate
from testbed.sweep.draws import complex_normal
from tests.support import (
    assert_silent,
    bit_errors,
    cli,
    cli_json,
    command,
    eventually,
    gaussian,
    ideal_ber,
    problem,
    reference_ebn0,
    reference_table,
    shared,
)


def ber(name="zf", **settings):
    return run_sweep(detectors=name, **{"vectors": 300_000} | settings).points[0].detectors[name].ber


def rayleigh(g, branches=1):
    """QPSK with maximum-ratio combining, which is what ZF leaves: n_rx - n_tx + 1 branches."""
    return stats.nbinom.cdf(branches - 1, branches, (1 - np.sqrt(g / (1 + g))) / 2)


def test_the_fast_gaussians_are_gaussian_and_independent():
    z = complex_normal(np.random.default_rng(0), (2_000_000,), 2.0)
    assert stats.kstest(np.abs(z) ** 2 / 2, "expon").pvalue > 0.01
    assert stats.kstest(np.angle(z), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.01
    assert np.sum(np.abs(z) ** 2 > 2 * 10) == pytest.approx(2e6 * np.exp(-10), rel=0.35)
    assert max(abs(np.mean(z[1:] * z[:-1].conj())), abs(np.mean(z * z))) < 0.006


@pytest.mark.parametrize(("n_tx", "n_rx"), [(1, 1), (2, 2), (2, 4), (3, 4)])
def test_zf_follows_theory(n_tx, n_rx):
    measured = ber(modulation="qpsk", ebn0=3, n_tx=n_tx, n_rx=n_rx, vectors=100_000)
    assert measured == pytest.approx(rayleigh(10**0.3, n_rx - n_tx + 1), rel=0.07)


def test_points_stop_at_their_precision_and_agree_with_the_reference_table():
    result = run_sweep(detectors="mmse,type1-ring,mld", ebn0="12:18:3", precision="3%", target_ber=1e-3)
    assert result.points[0].vectors < result.points[-1].vectors < 20e6
    for point in result.points:
        for name, rate in point.detectors.items():
            rows = reference_table()["8psk", 2, name]
            assert rate.ber == pytest.approx(rows[rows[:, 0] == point.ebn0_db][0, 1], rel=0.07)
            assert rate.ber_ci[1] <= 1.03 * rate.ber
    assert result.summary["mmse"].ebn0_db is None  # it would take extrapolation
    gap_db = reference_ebn0("8psk", "type1", 1e-3) - reference_ebn0("8psk", "mld", 1e-3)
    assert result.summary["type1-ring"].gap_to_mld_db == pytest.approx(gap_db, abs=0.15)


def test_two_correlated_receivers_follow_theory():
    """Maximum-ratio combining of independent branches whose powers are the eigenvalues 1 +- rho."""
    rho, g = 0.8, 10**0.7
    expected = ((1 + rho) * rayleigh((1 + rho) * g) - (1 - rho) * rayleigh((1 - rho) * g)) / (2 * rho)
    assert expected > 1.5 * rayleigh(g, 2)
    assert ber(modulation="qpsk", ebn0=7, correlation=rho, n_tx=1, n_rx=2) == pytest.approx(
        expected, rel=0.04
    )


@pytest.mark.parametrize("kind", ["correlated", "rician", "measured"])
def test_other_channels_match_draws_made_here(kind):
    rng, root = np.random.default_rng(0), np.linalg.cholesky([[1, 0.6], [0.6, 1]])
    if kind == "correlated":
        settings, h = {"correlation": 0.6}, root @ gaussian(rng, 100_000, 2, 2) @ root.T
    elif kind == "rician":
        settings, h = {"channel": "rician", "k_factor": 0}, (1 + gaussian(rng, 100_000, 2, 2)) / np.sqrt(2)
    else:
        settings = {"channel": shared("channels/atheros_3x2.npy")}
        h = np.load(settings["channel"])[..., :2, :].reshape(-1, 2, 2)
        h = h / np.sqrt(np.mean(np.abs(h) ** 2))
    expected = ideal_ber("mld", "8psk", h, 10**-0.6 / 3, 1 + 200_000 // len(h))
    assert ber("mld", ebn0=6, **settings) == pytest.approx(expected, rel=0.04)


def test_pilots_match_an_explicit_least_squares_estimate():
    rng, detector, n0 = np.random.default_rng(1), make_detector("mld", "8psk"), 0.1 / 3
    labels, y, h = problem(rng, detector.constellation, 200_000, n0)
    pilots = np.array([[1, 1, 1, 1], [1, 1j, -1, -1j]])
    estimate = (h @ pilots + np.sqrt(n0) * gaussian(rng, len(h), 2, 4)) @ np.linalg.pinv(pilots)
    expected = bit_errors(detector.decide(y, estimate, n0), labels).mean() / 3
    assert ber("mld", ebn0=10, pilots=4) == pytest.approx(expected, rel=0.05)


def test_draws_do_not_depend_on_workers_or_on_other_detectors():
    first, second = (run_sweep(detectors="zf,mld", ebn0="9:21:6", precision=0.06, workers=n) for n in (1, 5))
    assert first.points == second.points
    alone = run_sweep(detectors="zf", ebn0=15, vectors=first.points[1].vectors)
    assert alone.points[0].detectors["zf"] == first.points[1].detectors["zf"]


def test_a_crossing_needs_errors_on_both_sides():
    curve = [(db, ErrorRate(10**6, n, n / 1e6, (0, 1))) for db, n in ((0, 10000), (10, 100), (20, 0))]
    assert [crossing(curve, target) for target in (0.1, 1e-3, 1e-5)] == [None, pytest.approx(5), None]


def test_files_hold_the_results_and_names_stay_text(tmp_path):
    channel = tmp_path / "=$\\x$.npy"
    np.save(channel, np.eye(2))
    flags = "sweep", "--ebn0", "0:30:15", "--vectors", 1000, "--detectors", "Type-I,mld", "--channel", channel
    printed = cli_json(*flags, "--seed", 7, cwd=tmp_path)
    (folder,) = (tmp_path / "results").iterdir()
    assert json.loads((folder / "sweep.json").read_text()) == printed
    assert (printed["format_version"], printed["settings"]["seed"]) == (1, 7)
    rows = list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))
    rates = [rate for point in printed["points"] for rate in point["detectors"].values()]
    assert [int(row["bit_errors"]) for row in rows] == [rate["bit_errors"] for rate in rates]
    assert rates[-1]["bit_errors"] == 0 < rates[-1]["ber_ci"][1]
    assert (folder / "sweep.png").read_bytes()[1:4] == b"PNG" and (folder / "sweep.pdf").read_bytes()[
        1:4
    ] == b"PDF"
    assert "no errors past" in cli(*flags, cwd=tmp_path)[0]


def test_csv_formulas_are_defused(tmp_path):
    write_csv(tmp_path / "a.csv", [{"name": "=1+1", "db": -3.0}])
    assert (tmp_path / "a.csv").read_text().split() == ["name,db", "'=1+1,-3.0"]


def test_other_settings_are_never_mixed_in(tmp_path):
    small = {"ebn0": 5, "vectors": 100, "detectors": "zf", "out": tmp_path}
    run_sweep(**small)
    before = (tmp_path / "sweep.json").read_bytes()
    with pytest.raises(InputError, match=r"other settings \(seed\).*`overwrite=True`"):
        run_sweep(**small, seed=1)
    assert (tmp_path / "sweep.json").read_bytes() == before
    (tmp_path / "sweep.json").write_bytes(before[:100])
    with pytest.raises(InputError, match="not valid JSON"):
        run_sweep(**small)
    assert run_sweep(**small, seed=1, overwrite=True) == load_sweep(tmp_path)


LONG = {"detectors": "zf,type1-square", "ebn0": "20:30:5", "precision": 0.01, "max_vectors": 12_000_000}


def test_a_sweep_resumes_after_a_kill(tmp_path):
    grid = {"radio": "sim", "vary": "seed=1:12:1", "ebn0": 5, "frames": 40, "detectors": "mld", "workers": 1}
    process = command("sweep", *(f"--{key}={value}" for key, value in grid.items()), "--out", tmp_path)
    eventually((tmp_path / "sweep.json").exists, 90)
    process.kill()
    process.communicate(timeout=60)
    assert not load_sweep(tmp_path).complete
    assert run_sweep(**grid, out=tmp_path).points == run_sweep(**grid).points


@pytest.mark.slow
def test_interrupted_sweeps_end_with_the_same_counts(tmp_path, monkeypatch):
    longer = LONG | {"vectors": 40_000_000}  # or it may end before the second signal
    flags = [word for key, value in longer.items() for word in ("--" + key.replace("_", "-"), value)]

    def done():
        return (
            sum(point.vectors for point in load_sweep(tmp_path).points)
            if (tmp_path / "sweep.json").exists()
            else 0
        )

    for number, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        before, process = done(), command("sweep", *flags, "--out", tmp_path, "--workers", 1)
        eventually(lambda before=before: done() > before, 90)
        process.send_signal(number)
        process.communicate(timeout=60)
        assert process.returncode == status and not load_sweep(tmp_path).complete

    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        before = done()
        patch.setattr(os, "fsync", full_disk)
        assert "No space left" in run_sweep(out=tmp_path, **longer).error
    assert done() == before and not list(tmp_path.glob(".*"))
    assert run_sweep(out=tmp_path, **longer).points == run_sweep(**longer).points


@pytest.mark.slow
def test_through_the_virtual_board_with_injected_fading(emulate, tmp_path):
    receiver, sender = emulate("pluto", "pluto", ppms=[20, -20])
    result = run_sweep(
        radio=receiver.uri, tx_radio=sender.uri, fading="rayleigh", detectors="mmse,type1,mld",
        ebn0="4:12:4", frames=1280, out=tmp_path,
    )  # fmt: skip
    assert result.complete and [point.frames_missed for point in result.points] == [0, 0, 0]
    for point in result.points:
        assert point.ebn0_db == pytest.approx(point.asked_db, abs=0.5)
        for name, rate in point.detectors.items():
            assert abs(point.ebn0_db - reference_ebn0("8psk", name, rate.ber)) < 0.7
    assert all(abs(at.implementation_loss_db) < 0.5 for at in result.summary.values())
    assert load_sweep(tmp_path) == result
    assert_silent(sender)


def test_stepping_the_tx_gain_and_resuming_after_a_lost_board(pluto, tmp_path):
    settings = {"radio": pluto.uri, "tx_gain": "-89:-59:10", "rx_gain": 60, "detectors": "zf", "frames": 128}
    settings |= {"out": tmp_path, "reconnect_seconds": 0}
    broken = run_sweep(**settings, on_progress=lambda share: share == 0.75 and pluto.unplug())
    assert "Gave up" in broken.error
    pluto.reboot()
    result = run_sweep(**settings)
    assert result.complete and result.points[:2] == broken.points[:2]
    assert (result.points[0].ebn0_db, result.points[0].frames_missed) == (None, 128)
    assert result.points[3].ebn0_db - result.points[2].ebn0_db == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tx_gain": "-60:-30:3"}, "Add `radio`"),
        ({"n_tx": 3, "n_rx": 2}, "cannot separate"),
        ({"pilots": 1}, "at least 2 pilots"),
        ({"n_tx": 4, "modulation": "64qam", "detectors": "cme"}, "16777216 candidates"),
        ({"radio": "sim", "tx_gain": "-60:-30:3", "ebn0": 3}, "not both"),
        ({"radio": "sim", "tx_gain": "-20:0:5"}, "ceiling"),
        ({"scheduler": "cluster"}, "tcp://HOST:PORT"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        run_sweep(**settings)


def test_no_implementation_loss_is_claimed_for_a_coupled_bench():
    result = run_sweep(
        radio="sim", channel="splitter", fading="rayleigh", ebn0="6:12:6", frames=16, detectors="mld"
    )
    assert result.summary["mld"].implementation_loss_db is None and "i.i.d." in result.points[0].warnings[0]


def test_one_experiment_serves_with_and_without_a_radio(caplog):
    assert ber(channel="cable", fading="rayleigh", ebn0=5, waveform="ofdm") == ber(ebn0=5)
    assert "`waveform` is ignored" in caplog.text


def test_findings_are_stored_and_those_of_release_1_0_get_their_codes(tmp_path):
    result = run_sweep(
        radio="sim",
        channel="splitter",
        fading="rayleigh",
        ebn0="-30, 9",
        rx_gain=20,
        frames=16,
        detectors="mld",
        out=tmp_path,
    )
    codes = [[finding.code for finding in point.findings] for point in result.points]
    assert codes == [["no-frame"], ["uneven-bench"]] and load_sweep(tmp_path) == result
    stored = json.loads((tmp_path / "sweep.json").read_text())
    for point in stored["points"]:
        del point["findings"]
    (tmp_path / "sweep.json").write_text(json.dumps(stored))
    assert [[finding.code for finding in point.findings] for point in load_sweep(tmp_path).points] == codes
    assert load_sweep(tmp_path).points[1].warnings == result.points[1].warnings

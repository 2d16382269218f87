"""A real Dask scheduler and two worker processes, all on loopback and without dashboards."""

import importlib
import socket
import sys
import threading

import numpy as np
import psutil
import pytest
from distributed import LocalCluster

from testbed import InputError, run_link, run_sweep
from testbed.results.figures import PrintFigure
from testbed.sweep import engines
from tests.support import cli

SETTINGS = {"detectors": "zf,mld", "ebn0": "15:24:3", "precision": 0.05, "max_vectors": 6_000_000}
LOOPBACK = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


def test_counts_are_the_local_ones_even_if_a_worker_is_killed():
    expected, killed = run_sweep(**SETTINGS), []
    with LocalCluster(2, 1, processes=True, worker_dashboard_address=None, **LOOPBACK) as cluster:
        processes = [psutil.Process(), *(psutil.Process(nanny.pid) for nanny in cluster.workers.values())]
        assert {c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"} == {
            "127.0.0.1"
        }

        def kill_one(share):
            if share > 0.2 and not killed:
                killed.append(processes[1])
                processes[1].kill()

        result = run_sweep(**SETTINGS, scheduler=cluster.scheduler_address, on_progress=kill_one)
        assert killed and not killed[0].is_running()
    assert result.error is None and result.points == expected.points


def test_workers_run_a_users_estimator():
    def shrunk(y, x, n0):
        return 0.9 * (np.linalg.pinv(x) @ y).mT

    sweep = {"estimator": shrunk, "pilots": 4, "ebn0": 5, "vectors": 10_000, "detectors": "mld"}
    with LocalCluster(1, 1, processes=True, worker_dashboard_address=None, **LOOPBACK) as cluster:
        assert run_sweep(**sweep, scheduler=cluster.scheduler_address).points == run_sweep(**sweep).points


def test_workers_run_a_detector_as_it_is_after_an_edit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    source = "import numpy as np\ndef f(y, h, n0):\n    return {} * np.linalg.solve(h, y[..., None])[..., 0]"
    with LocalCluster(1, 1, processes=True, worker_dashboard_address=None, **LOOPBACK) as cluster:
        sweep = {"ebn0": 20, "vectors": 2000, "scheduler": cluster.scheduler_address}
        for sign in (1, -1):
            (tmp_path / "edited.py").write_text(source.format(sign))
            sys.modules.pop("edited", None)
            detectors = {"object": importlib.import_module("edited").f, "name": "edited:f"}
            rates = run_sweep(detectors=detectors, **sweep).points[0].detectors
            assert [rate.ber > 0.5 for rate in rates.values()] == [sign < 0] * 2
        lock = threading.Lock()
        with pytest.raises(InputError, match="cannot be sent to the workers"):
            run_sweep(detectors=[lambda y, h, n0: lock and y], **sweep)


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        assert (
            "No Dask scheduler answers"
            in cli("sweep", "--scheduler", address, "--out", tmp_path, status=1)[1]
        )


ROUTES = [{"vectors": 2**21}, {"radio": "sim", "frames": 8}]


@pytest.fixture(scope="module")
def one_worker():
    with LocalCluster(1, 1, processes=True, worker_dashboard_address=None, **LOOPBACK) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize("route", ROUTES)
def test_a_sweep_ends_and_resumes_when_the_last_worker_is_gone(route, tmp_path, monkeypatch, caplog):
    sweep = {"detectors": "zf", "ebn0": [3, 6], **route}
    monkeypatch.setattr(PrintFigure, "savefig", lambda *arguments, **options: None)
    with LocalCluster(
        1, 1, processes=False, protocol="tcp", worker_dashboard_address=None, **LOOPBACK
    ) as own:

        def end_the_worker(share):
            monkeypatch.setattr(engines, "_WORKER_TIMEOUT_S", 0.2)
            own.sync(own.workers[0].close)

        ended = run_sweep(**sweep, out=tmp_path, scheduler=own.scheduler_address, on_progress=end_the_worker)
    assert "no worker left" in ended.error and "last Dask worker is gone" in caplog.text
    resumed, whole = run_sweep(**sweep, out=tmp_path, workers=1), run_sweep(**sweep, workers=1)
    assert [point.detectors for point in resumed.points] == [point.detectors for point in whole.points]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("needs", "message"),
    [("import only_here", "cannot import a module"), ("open('only_here.py').close()", "lacks a file")],
)
def test_what_a_worker_lacks_is_blamed_on_it(one_worker, route, needs, message, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(f"def mine(y, h, n0):\n {needs}\n return y", names := {"__name__": "__main__"})
    error = run_sweep(detectors=[names["mine"]], ebn0=5, scheduler=one_worker, **route).error
    assert error.startswith("The worker on") and message in error and "only_here" in error


def test_a_recording_that_a_worker_lacks(one_worker, tmp_path, monkeypatch):
    run_link(channel="rayleigh", ebn0=30, frames=8, record=tmp_path / "take")

    def without_the_files(job, packed=engines.packed):
        for file in tmp_path.glob("take*"):
            file.rename(tmp_path / f"moved-{file.name}")
        return packed(job)

    monkeypatch.setattr(engines, "packed", without_the_files)
    error = run_sweep(recording=tmp_path / "take", ebn0=5, scheduler=one_worker).error
    assert error.startswith("The worker on") and f"lacks a file: {tmp_path / 'take'}" in error

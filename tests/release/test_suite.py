"""The test suite's own promises, tried on a small suite that shares its conftest."""

import shutil
import subprocess
import sys

import psutil
import pytest

from tests.support import ROOT, eventually

INNER = """
import pathlib, signal, subprocess, sys, pytest

def test_children_get_default_handlers():
    code = "import signal; print(signal.SIG_IGN in map(signal.getsignal, (signal.SIGINT, signal.SIGHUP)))"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\\n"

def test_that_fails():
    subprocess.run("sleep 300 & echo $! > orphan", shell=True)
    assert False

def test_that_skips():
    pytest.skip("for a reason")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs nohup")
def test_under_nohup_with_a_failure_and_a_skip(tmp_path):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_inner.py").write_text(INNER)
    line = (
        f"nohup '{sys.executable}' -m pytest -n1 -c '{ROOT}/pyproject.toml' --rootdir . test_inner.py & wait"
    )
    printed = subprocess.run(["bash", "-c", line], cwd=tmp_path, capture_output=True, text=True).stdout
    assert "1 failed, 1 passed, 1 skipped" in printed and "for a reason" in printed
    orphan = int((tmp_path / "orphan").read_text())
    eventually(lambda: not psutil.pid_exists(orphan) or psutil.Process(orphan).status() == "zombie")

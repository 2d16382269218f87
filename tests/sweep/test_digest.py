"""The digest of users' code is the same in a new process, changes with each edit, and never fails."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from testbed.plugins import is_library
from testbed.sweep.own_code import code_digest

MINE = """
import abc, dataclasses, functools, logging, re
import numpy as np
from scipy.linalg import solve
from scipy.special import erfc
from scipy.stats import norm
import helper
from elsewhere import noisy
W, log, WORD, PRIOR = np.load("w.npy"), logging.getLogger("mine"), re.compile("a"), norm(0, 2)
@dataclasses.dataclass
class Mine(abc.ABC):
    kinds: set = dataclasses.field(default_factory=lambda: {"a", "b", "c", "d"})
    rng: object = np.random.default_rng(1)
    @functools.cached_property
    def scale(self):
        return np.ones(3, np.clongdouble) / 3
    @noisy
    def __call__(self, y, h, n0):
        log.debug(WORD, norm, PRIOR, erfc, y in {"p", "q", "r"})
        return [helper.shrink(solve(h, y)) * helper.GAIN * W for _ in y]
mine = Mine()
mine.scale
"""
LIBRARY = """
import functools, os
PID = os.getpid()
def noisy(function):
    return functools.wraps(function)(lambda *arguments: PID and function(*arguments))
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's modules, and a library as `pip install --target` leaves it."""
    (tmp_path / "lib/elsewhere-1.dist-info").mkdir(parents=True)
    (tmp_path / "lib/elsewhere-1.dist-info/RECORD").write_text("elsewhere.py,,\n")
    (tmp_path / "lib/elsewhere.py").write_text(LIBRARY)
    (tmp_path / "lib/helper.py").write_text("GAIN = 1\ndef shrink(x): return x")
    (tmp_path / "mine.py").write_text(MINE)
    np.save(tmp_path / "w.npy", [1.0])
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "lib")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path
    forget()


def forget():
    for name in ("mine", "helper", "elsewhere"):
        sys.modules.pop(name, None)


def fresh_digest():
    forget()
    return code_digest(__import__("mine").mine)


def test_a_new_process_gives_the_same_digest(project, caplog):
    script = "from testbed.sweep.own_code import code_digest; import mine; print(code_digest(mine.mine))"
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "7"}
    there = subprocess.check_output([sys.executable, "-c", script], env=variables, text=True)
    assert there.strip() == fresh_digest() and not caplog.records
    assert is_library("elsewhere") and not is_library("helper")


def test_each_edit_changes_it(project):
    digests = [fresh_digest()]
    for file, old, new in [("mine.py", "* W", "/ W"), ("lib/helper.py", "n x", "n -x")]:
        (project / file).write_text((project / file).read_text().replace(old, new))
        digests.append(code_digest(sys.modules["mine"].mine))  # edited, but not loaded again
        digests.append(fresh_digest())
    np.save("w.npy", [2.0])
    digests.append(fresh_digest())
    sys.modules["helper"].GAIN = 2
    digests.append(code_digest(sys.modules["mine"].mine))
    assert len(set(digests)) == 7


class Bfloat16:
    """Stands in for a PyTorch tensor that NumPy cannot hold."""

    dtype = "bfloat16"

    def __init__(self, values):
        self.tolist, self.address = lambda: values, id(self)

    def detach(self):
        return self

    cpu = detach

    def numpy(self):
        raise TypeError("Got unsupported ScalarType BFloat16")


@pytest.mark.parametrize("kind", [Bfloat16, "f2", "G", "O", "U3", "M8[s]", "i1,f8"])
def test_weights_of_any_dtype(kind, caplog):
    weights = [kind([1, n]) if callable(kind) else np.array([1, n]).astype(kind) for n in (2, 2, 3)]
    first, same, other = map(code_digest, weights)
    assert first == same != other and not caplog.records


def test_what_cannot_be_read_is_named_and_the_rest_counts(caplog):
    deep = []
    for _ in range(5000):
        deep = [deep]
    first, same, other = (code_digest([threading.Lock(), deep, gain]) for gain in (1, 1, 2))
    assert first == same != other and "lock" in caplog.text

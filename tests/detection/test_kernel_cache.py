"""A cached kernel is used again only while all that went into it is the same."""

import os
import subprocess
import sys

import pytest

from tests.support import slow_except

FILES = {
    "far/constants.py": "import numpy as np\nGAIN = 2\nTABLE = np.array([10])\n",
    "far/helpers.py": (
        "from far.constants import TABLE\nfrom testbed.detection.compiled.jit import inline\n"
        "@inline\ndef shifted(x):\n    return x + TABLE[0] + 100\n"
    ),
    "near/use.py": (
        "from far import helpers\nfrom far.constants import GAIN\n"
        "from testbed.detection.compiled.jit import kernel\n"
        "@kernel\ndef work(x):\n    return GAIN * helpers.shifted(x)\n"
    ),
}


def run(folder):
    """(the kernel's result, whether it came from the cache), in a new process."""
    code = "from near.use import work; print(work(1), sum(work.stats.cache_hits.values()))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    printed = subprocess.check_output([sys.executable, "-Bc", code], cwd=folder, env=environment)
    return tuple(map(int, printed.split()))


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert run(tmp_path) == (222, 0)
    return tmp_path


def test_a_change_in_another_folder_recompiles(folder):
    assert run(folder) == (222, 1)
    for name, old, new, expected in [
        ("far/constants.py", "GAIN = 2", "GAIN = 3", 333),
        ("far/constants.py", "[10]", "[20]", 363),
        ("far/helpers.py", "100", "200", 663),
    ]:
        (folder / name).write_text((folder / name).read_text().replace(old, new))
        assert run(folder) == (expected, 0)


@pytest.mark.parametrize(
    ("suffix", "kept"), slow_except([("nbi", 0), ("nbc", 0), ("nbc", 100)], ("nbc", 100))
)
def test_a_damaged_cache_is_made_again(folder, suffix, kept):
    for file in (folder / "cache").rglob(f"*.{suffix}"):
        file.write_bytes(file.read_bytes()[:kept])
    assert [run(folder), run(folder)] == [(222, 0), (222, 1)]

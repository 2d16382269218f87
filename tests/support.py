"""What several test modules share: outside data, the reference table and random detection problems."""

import csv
import json
import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from drivers.signals import complex_normal
from testbed import make_detector

ROOT = Path(__file__).parent.parent


def shared(name):
    """A file of the public data beside the checkout. Its absence skips the test, except in CI."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the public data file {path}")
    return path


@cache
def reference_table():
    """{(modulation, n_rx, detector): rows of (Eb/N0, BER, standard error)}, by an independent program."""
    table = {}
    with (ROOT / "tests" / "rayleigh-ber.csv").open() as file:
        for row in csv.DictReader(file):
            values = [float(row[key]) for key in ("ebn0_db", "ber", "standard_error")]
            table.setdefault((row["modulation"], int(row["n_rx"]), row["detector"]), []).append(values)
    return {key: np.array(rows) for key, rows in table.items()}


def reference_ebn0(modulation, detector, ber, n_rx=2):
    """The Eb/N0 at which the reference table has this BER, continuing its last slope beyond its end."""
    rows = reference_table()[modulation, n_rx, {"type1": "type1-ring"}.get(detector, detector)]
    x, y = -np.log(rows[:, 1]), rows[:, 0]
    beyond = max(-np.log(ber) - x[-1], 0) * (y[-1] - y[-2]) / (x[-1] - x[-2])
    return np.interp(-np.log(ber), x, y) + beyond


def slow_except(cases, *fast):
    """Cases for `parametrize`, of which only those named run in the fast tests."""
    assert all(case in cases for case in fast)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else (case,)), marks=() if case in fast else pytest.mark.slow
        )
        for case in cases
    ]


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def problem(rng, constellation, n, n0, n_rx=2, n_tx=2):
    """(labels, y, h) for n vectors in i.i.d. Rayleigh fading."""
    labels = rng.integers(len(constellation.points), size=(n, n_tx))
    h = gaussian(rng, n, n_rx, n_tx)
    y = np.einsum("nrt,nt->nr", h, constellation.points[labels]) + np.sqrt(n0) * gaussian(rng, n, n_rx)
    return labels, y, h


def gray_qam(columns, rows=None):
    """A rectangle of points of unit mean energy, in the order of their Gray labels."""
    i, q = (2 * np.argsort(np.arange(n) ^ np.arange(n) >> 1) - n + 1 for n in (columns, rows or columns))
    points = np.add.outer(i, 1j * q).ravel()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


def bit_errors(decided, sent):
    return np.bitwise_count(decided ^ sent).astype(int)


@cache
def frames_in_fading(ebn0_db, frames=60_000, vectors=128):
    """Each detector's bit errors in frames of 8-PSK, with one Rayleigh matrix each."""
    rng, n0 = np.random.default_rng(ebn0_db), 10 ** (-ebn0_db / 10) / 3
    detectors = {name: make_detector(name, "8psk") for name in ("mmse", "type1", "mld")}
    labels, h = (
        rng.integers(8, size=(frames, vectors, 2), dtype=np.uint8),
        complex_normal(rng, (frames, 2, 2)),
    )
    y = detectors["mld"].constellation.points.astype("F")[labels] @ h.mT + complex_normal(
        rng, labels.shape, n0
    )
    return {
        name: np.bitwise_count(d.decide(y, h[:, None], n0) ^ labels).sum(axis=(1, 2), dtype=int)
        for name, d in detectors.items()
    }


def command(*arguments, **options):
    """Start `mimo-testbed` as a user would."""
    line = [str(Path(sys.executable).parent / "mimo-testbed"), *map(str, arguments)]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def finish(process, status=0, timeout=240):
    """(stdout, stderr) of a command that must end with this status and without a traceback."""
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert "Traceback" not in err and "Unexpected" not in err, err
    assert process.returncode == status, err
    return out, err


def cli(*arguments, status=0, **options):
    return finish(command(*arguments, **options), status)


def cli_json(*arguments, status=0, **options):
    return json.loads(cli(*arguments, "--json", status=status, **options)[0])


def read_until(stream, text):
    """Read lines until one holds `text`."""
    seen = []
    for line in stream:
        seen.append(line)
        if text in line:
            return line
    pytest.fail(f"{text!r} never came:\n{''.join(seen)}")


def ideal_ber(name, modulation, h, n0, per_matrix, seed=0):
    """BER with perfect sync and channel knowledge, over the matrices h (count, n_rx, 2)."""
    rng, detector = np.random.default_rng(seed), make_detector(name, modulation)
    points = detector.constellation.points
    labels = rng.integers(len(points), size=(len(h), per_matrix, 2))
    y = points[labels] @ h.mT + np.sqrt(n0) * gaussian(rng, len(h), per_matrix, h.shape[1])
    decided = detector.decide(y.astype(np.complex64), h[:, None].astype(np.complex64), n0)
    return bit_errors(decided, labels).mean() / detector.constellation.bits_per_symbol


def eventually(condition, seconds=20):
    """Wait for something that another thread or process brings about."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.02)


def assert_silent(server):
    """No carrier, full attenuation, and no tone that could come on later."""
    board = server.board
    assert not board.emissions()
    assert all((chip.gains_db("out") == -89.75).all() for chip in board.chips)
    assert not any(
        float(v) for dac in board.dacs for file, v in dac.values.items() if file.endswith("_scale")
    )

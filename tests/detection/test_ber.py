"""Symbol-level BER against an independent implementation and a closed form."""

import numpy as np
import pytest

from testbed import make_detector
from tests.support import bit_errors, problem, reference_table


def measure(modulation, n_rx, name, ebn0_db, n=40_000):
    detector = make_detector(name, modulation)
    bits = detector.constellation.bits_per_symbol
    n0 = 1 / (bits * 10 ** (ebn0_db / 10))
    labels, y, h = problem(np.random.default_rng(int(ebn0_db)), detector.constellation, n, n0, n_rx)
    rate = bit_errors(detector.decide(y, h, n0), labels).mean(axis=1) / bits
    return rate.mean(), rate.std() / np.sqrt(n)


@pytest.mark.parametrize("case", reference_table(), ids=str)
def test_reference_table(case):
    rows = reference_table()[case]
    rows = rows[rows[:, 1] > 2e-3]
    for ebn0_db, expected, uncertainty in rows[[0, len(rows) // 2, -1]]:
        ber, error = measure(*case, ebn0_db)
        assert abs(ber - expected) < 4 * np.hypot(error, uncertainty)


@pytest.mark.parametrize("ebn0_db", [0, 10, 20])
def test_zf_closed_form(ebn0_db):
    g = 10 ** (ebn0_db / 10)
    ber, error = measure("qpsk", 2, "zf", ebn0_db)
    assert abs(ber - (1 - np.sqrt(g / (1 + g))) / 2) < 4 * error

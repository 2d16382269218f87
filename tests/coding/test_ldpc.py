import json

import numpy as np
import pytest

from testbed import InputError, make_code
from testbed.coding.ldpc import CODES
from tests.support import ROOT

BASES = json.loads((ROOT / "testbed/coding/ieee_802_11n.json").read_text())


def parity_checks(code):
    size = code.n // 24
    return np.block(
        [[np.roll(np.eye(size, dtype=int), s, axis=1) * (s >= 0) for s in row] for row in BASES[code.name]]
    )


def through_awgn(code, ebn0_db, words, seed=0):
    rng, variance = np.random.default_rng(seed), code.n / code.k / 2 / 10 ** (ebn0_db / 10)
    bits = rng.integers(2, size=(words, code.k), dtype=np.uint8)
    return bits, 2 / variance * (
        1 - 2.0 * code.encode(bits) + variance**0.5 * rng.standard_normal((words, code.n), np.float32)
    )


def sum_product(code, llr, iterations=20):
    """Layered, with the tanh rule."""
    checks, beliefs, size = parity_checks(code), llr.T.astype(np.float32), code.n // 24
    layers = [np.nonzero(rows)[1].reshape(size, -1) for rows in np.split(checks, len(checks) // size)]
    messages = [0] * len(layers)
    for _ in range(iterations):
        for index, bits in enumerate(layers):
            opinions = beliefs[bits] - messages[index]
            t = np.tanh(opinions / 2)
            t = np.where(np.abs(t) < 1e-6, np.float32(1e-6), t)
            messages[index] = 2 * np.arctanh(np.clip(t.prod(axis=1, keepdims=True) / t, -0.999999, 0.999999))
            beliefs[bits] = opinions + messages[index]
    return (beliefs < 0).T[:, : code.k]


@pytest.mark.parametrize("name", CODES)
def test_codewords_are_systematic_meet_every_check_and_decode(name):
    code = make_code(name)
    bits, llr = through_awgn(code, 5.5, 6)
    words = code.encode(bits.reshape(2, 3, -1)).reshape(6, -1)
    assert (words[:, : code.k] == bits).all() and not (words @ parity_checks(code).T % 2).any()
    assert (code.decode(llr) == bits).all() and (code.decode(np.where(words, -np.inf, 1e300)) == bits).all()


@pytest.mark.parametrize(
    ("ebn0", "published", "words"), [(3.5, 7.5e-2, 3000), (4.0, 5.5e-3, 12_000), (4.5, 2.2e-4, 60_000)]
)
def test_within_0_2_db_of_the_curve_that_aff3ct_publishes(ebn0, published, words):
    code = make_code("ldpc-648-5/6")
    bits, llr = through_awgn(code, ebn0 + 0.2, words)
    assert (code.decode(llr) != bits).any(axis=1).mean() < published


@pytest.mark.parametrize(("name", "ebn0"), [("ldpc-1944-1/2", 1.3), ("ldpc-648-2/3", 2.3)])
def test_within_0_2_db_of_sum_product(name, ebn0):
    code = make_code(name)
    bits, llr = through_awgn(code, ebn0, 600)
    reference = (sum_product(code, llr) != bits).any(axis=1).mean()
    assert (code.decode(through_awgn(code, ebn0 + 0.2, 600)[1]) != bits).any(axis=1).mean() < reference


@pytest.mark.parametrize(
    "call",
    [
        lambda code: code.encode(np.zeros(5)),
        lambda code: code.encode(np.full(324, 2)),
        lambda code: code.decode(np.full(648, np.nan)),
        lambda code: make_code("ldpc-1944"),
    ],
)
def test_bad_input(call):
    with pytest.raises(InputError):
        call(make_code("LDPC 648 1/2"))

import csv
import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from testbed import Detector, detector_names, make_detector, run_sweep
from tests.support import ROOT, problem


def brute_force(y, h, n0, points, combine):
    n_tx, bits = h.shape[-1], len(points).bit_length() - 1
    labels = np.array(list(itertools.product(range(len(points)), repeat=n_tx)))
    metric = -(np.abs(y[:, None] - points[labels] @ h.mT) ** 2).sum(axis=-1) / n0
    ones = (labels[..., None] >> np.arange(bits)[::-1] & 1).reshape(len(labels), -1).T == 1
    llr = [combine(metric[:, ~one], axis=1) - combine(metric[:, one], axis=1) for one in ones]
    return np.stack(llr, axis=1).reshape(len(y), n_tx, bits)


@pytest.mark.parametrize(("modulation", "n_tx"), [("8psk", 1), ("16qam", 2), ("8psk", 3), ("qpsk", 4)])
@pytest.mark.parametrize(
    ("name", "combine"), [("cme", logsumexp), ("mld", np.max), ("mld-exhaustive", np.max)]
)
def test_exact_and_max_log(name, combine, modulation, n_tx):
    detector = make_detector(name, modulation)
    _, y, h = problem(np.random.default_rng(0), detector.constellation, 50, 0.2, 4, n_tx)
    expected = brute_force(y, h, 0.2, detector.constellation.points, combine)
    np.testing.assert_allclose(detector.llr(y, h, 0.2), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "modulation"),
    [
        ("zf", "8psk"),
        ("mmse", "8psk"),
        ("mmse-sic", "8psk"),
        ("mld", "8psk"),
        ("cme", "8psk"),
        ("type2", "8psk"),
        ("type2-max", "8psk"),
        ("type2-ring-exact", "16apsk"),
        ("type2", "16qam"),
    ],
)
def test_compiled_against_plain_and_finite_at_any_snr(name, modulation):
    detector = make_detector(name, modulation)
    _, y, h = problem(np.random.default_rng(1), detector.constellation, 300, 0.05, 3)
    single = y.astype("F"), h.astype("F")
    plain = make_detector(name, modulation, compiled=False).llr(y, h, 0.05)
    np.testing.assert_allclose(detector.llr(*single, 0.05), plain, rtol=1e-3, atol=0.01)
    np.testing.assert_allclose(detector.llr(y, h, 0.05), plain, rtol=1e-6, atol=1e-6)
    h[:5], h[5:10, :, 1], h[10:15, :, 0] = 0, 0, h[10:15, :, 1]
    for n0, dtype in itertools.product((0, 1e-9, 1e12), "FD"):
        assert np.isfinite(detector.llr(y.astype(dtype), h.astype(dtype), n0)).all()


@pytest.mark.parametrize("name", ["zf", "mmse", "mmse-sic"])
@pytest.mark.parametrize("n_tx", [1, 3, 4])
def test_linear_llrs_for_other_numbers_of_streams(name, n_tx):
    fast, plain = (make_detector(name, "8psk", compiled=compiled) for compiled in (True, False))
    _, y, h = problem(np.random.default_rng(3), fast.constellation, 300, 0.05, 4, n_tx)
    np.testing.assert_allclose(fast.llr(y, h, 0.05), plain.llr(y, h, 0.05), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("n_tx", [1, 3, 4])
def test_every_detector_has_llrs_that_point_the_right_way(n_tx):
    for name in detector_names():
        detector = make_detector(name, "qpsk")
        labels, y, h = problem(np.random.default_rng(2), detector.constellation, 24, 1e-3, 6, n_tx)
        llr = detector.llr(y.reshape(4, 6, 6), h.reshape(4, 6, 6, n_tx), 1e-3)
        assert ((llr < 0) @ [2, 1] == labels.reshape(4, 6, n_tx)).all(), name


def test_a_rule_without_soft_outputs_gives_its_decisions():
    detector = Detector("mine", make_detector("zf", "bpsk").constellation, lambda y, h, n0, c: y)
    assert detector.llr([1, -1], np.eye(2), 1).tolist() == [[3.89], [-3.89]]


@pytest.mark.slow
def test_the_rate_that_llrs_support_agrees_with_the_independent_table():
    table = {}
    for row in csv.DictReader((ROOT / "tests/bit-rate.csv").read_text().splitlines()):
        table.setdefault((row["modulation"], row["detector"]), []).append(
            (float(row["rate"]), float(row["ebn0_db"]))
        )
    for (modulation, name), rows in table.items():
        rates, levels = np.array(rows).T
        ebn0 = levels[np.abs(rates - 0.7).argmin()]
        if modulation == "8psk" or name in ("mmse", "type2-ring", "mld"):
            (point,) = run_sweep(
                modulation=modulation, detectors=name, ebn0=ebn0, vectors=200_000, llr_rate=True
            ).points
            assert np.interp(point.detectors[name].llr_rate, rates, levels) == pytest.approx(ebn0, abs=0.1), (
                modulation,
                name,
            )

"""The kernels for one to four streams in double precision, against the plain NumPy detectors."""

import subprocess
import sys

import numpy as np
import pytest

from testbed import InputError, make_detector, run_sweep
from testbed.settings.experiment import Experiment
from testbed.sweep.chunks import Trials
from tests.detection.test_compiled import FAST, NAMES
from tests.support import gaussian, problem, slow_except

SIZES = [
    ("64qam", 1, 2),
    ("bpsk", 2, 2),
    ("16apsk", 2, 3),
    ("16qam", 2, 2),
    ("8psk", 3, 3),
    ("qpsk", 4, 4),
    ("qpsk", 4, 8),
]


def mixed(rng, constellation, n, n_rx, n_tx):
    """From -10 to 60 dB. Some channels have a weak column, and some nearly parallel ones."""
    n0 = 10 ** rng.uniform(-6, 1, n)
    labels, _, h = problem(rng, constellation, n, 0, n_rx, n_tx)
    h[::7, :, 0] *= 1e-3
    h[1::7, :, -1] = h[1::7, :, 0] * gaussian(rng, len(h[1::7]), 1) + 1e-3 * h[1::7, :, -1]
    y = np.einsum("nrt,nt->nr", h, constellation.points[labels]) + n0[:, None] ** 0.5 * gaussian(rng, n, n_rx)
    return y, h, n0


@pytest.mark.parametrize("name", slow_except(NAMES, *FAST, "ep", "kbest-16"))
def test_estimates_stay_within_1e_6(name):
    rng = np.random.default_rng(0)
    for modulation, n_tx, n_rx in SIZES:
        fast, plain = make_detector(name, modulation), make_detector(name, modulation, compiled=False)
        y, h, n0 = mixed(rng, fast.constellation, 1101, n_rx, n_tx)
        expected = plain.estimate(y, h, n0)
        np.testing.assert_allclose(fast.estimate(y, h, n0), expected, 1e-6, 1e-6, err_msg=modulation)
        assert (fast.decide(y, h, n0) != fast.constellation.nearest(expected)).mean() < 1e-3


@pytest.mark.parametrize("name", ["zf", "mmse-sic", "mld", "type1", "type2-max", "kbest-5"])
@pytest.mark.parametrize("n_tx", [2, 3])
def test_odd_input(name, n_tx):
    rng = np.random.default_rng(1)
    fast, plain = make_detector(name, "8psk"), make_detector(name, "8psk", compiled=False)
    y, h = gaussian(rng, 5, 700, 4), gaussian(rng, 5, 1, 4, n_tx)
    h[0], h[1, ..., 1] = 0, 0
    np.testing.assert_allclose(fast.estimate(y, h, 0.1)[2:], plain.estimate(y, h, 0.1)[2:], 1e-6, 1e-6)
    assert np.isfinite(fast.estimate(y, h, 0)).all()
    usual = plain.decide(y[2:], h[2:], 0.1)
    for scale in (1e-90, 1e-40, 1e40, 1e90):
        assert (fast.decide(scale * y[2:], scale * h[2:], 0.1 * scale**2) != usual).mean() < 1e-3
    y[-1, -1, 0] = np.nan
    with pytest.raises(InputError, match="NaN"):
        fast.decide(y, h, 0.1)


@pytest.mark.parametrize(("modulation", "n_tx"), [("8psk", 4), ("16apsk", 3), ("16qam", 4), ("64qam", 3)])
def test_the_sphere_search_decides_as_the_exhaustive_one(modulation, n_tx):
    sphere = make_detector("mld", modulation)
    y, h, n0 = mixed(np.random.default_rng(2), sphere.constellation, 60, n_tx, n_tx)
    every = make_detector("mld-exhaustive", modulation, compiled=False)
    assert (sphere.decide(y, h, n0) == every.decide(y, h, n0)).all()


def test_4x4_64qam_is_searched_and_can_be_interrupted():
    rng, mld = np.random.default_rng(3), make_detector("mld", "64qam")
    labels, y, h = problem(rng, mld.constellation, 100_000, 1e-6, 4, 4)
    assert (mld.decide(y, h, 1e-6) == labels).all()
    # Left alone, a channel of rank one would take many minutes.
    code = (
        "import _thread, signal, threading, numpy as np, testbed;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "mld, y = testbed.make_detector('mld', '64qam'), np.random.default_rng(0).normal(size=(10**5, 4));"
        "mld.decide(y[:8], np.eye(4), 1);"
        "threading.Timer(0.3, _thread.interrupt_main).start();"
        "mld.decide(y, np.ones((4, 4)), 1e-6, threads=1)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert "KeyboardInterrupt" in done.stderr


def test_kbest_with_every_path_is_ml_and_with_few_is_worse():
    rng, mld = np.random.default_rng(4), make_detector("mld", "qpsk", compiled=False)
    labels, y, h = problem(rng, mld.constellation, 3000, 0.2, 4, 4)
    np.testing.assert_allclose(
        make_detector("K-best 64", "qpsk").llr(y, h, 0.2), mld.llr(y, h, 0.2), 1e-6, 1e-6
    )
    errors = [(make_detector(f"kbest-{k}", "qpsk").decide(y, h, 0.2) != labels).sum() for k in (1, 2, 64)]
    assert errors[0] > errors[1] > errors[2] == (mld.decide(y, h, 0.2) != labels).sum()
    few = (make_detector("kbest-3", "16qam", compiled=compiled).llr(y, h, 0.2) for compiled in (True, False))
    np.testing.assert_allclose(*few, 1e-6, 1e-6)
    with pytest.raises(InputError, match="K from 1"):
        make_detector("kbest-0", "qpsk")


@pytest.mark.parametrize(
    ("modulation", "streams", "n0"), [("16qam", 2, 0.3), ("8psk", 3, 0.1), ("16qam", 4, 0.1)]
)
def test_kbest_llrs_support_more_than_its_decisions(modulation, streams, n0):
    points = make_detector("mld", modulation).constellation
    labels, y, h = problem(np.random.default_rng(5), points, 20_000, n0, streams, streams)
    sent = labels[..., None] >> np.arange(points.bits_per_symbol)[::-1] & 1
    rates = []
    for k in (1, 2, 4, 16):
        towards_sent = make_detector(f"kbest-{k}", modulation).llr(y, h, n0) * (1 - 2.0 * sent)
        rates.append(1 - np.logaddexp(0, -towards_sent).mean() / np.log(2))
        ber = (towards_sent < 0).mean()
        assert rates[-1] > 1 + ber * np.log2(ber) + (1 - ber) * np.log2(1 - ber)  # a binary symmetric channel
    assert rates == sorted(rates)


def test_chunks_follow_the_detectors():
    def chunk(detectors):
        return Trials.of(Experiment(modulation="64qam", n_tx=4, detectors=detectors)).chunk_vectors

    assert chunk("zf") > chunk("zf,mld") > 500 > chunk("zf,type1")
    point = run_sweep(
        modulation="16qam", n_tx=4, detectors="mmse,kbest-8,mld", ebn0=10, vectors=40_000
    ).points[0]
    assert point.detectors["mld"].ber < point.detectors["kbest-8"].ber < point.detectors["mmse"].ber

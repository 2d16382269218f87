"""Expectation propagation and lattice reduction, against published figures and their defining properties."""

import numpy as np
import pytest
from scipy.special import softmax

from testbed import InputError, make_detector, run_link, run_sweep
from testbed.detection.lattice import reduced
from tests.support import gaussian, gray_qam, problem, reference_ebn0


def bers(**settings):
    return [
        {name: rate.ber for name, rate in point.detectors.items()} for point in run_sweep(**settings).points
    ]


@pytest.mark.parametrize(
    ("modulation", "n_tx", "ebn0", "sionna"),
    [("qpsk", 2, 12, 3.1e-3), ("16qam", 2, 12, 1.5e-2), ("16qam", 2, 24, 7.2e-4), ("16qam", 4, 10, 6.0e-3)],
)
def test_ep_is_as_good_as_sionnas(modulation, n_tx, ebn0, sionna):
    (ber,) = bers(modulation=modulation, n_tx=n_tx, ebn0=ebn0, detectors="ep", vectors=int(250 / sionna))
    assert 0.8 * sionna < ber["ep"] < 1.2 * sionna


def test_the_llrs_of_eps_kernel():
    fast, plain = (make_detector("ep", "8psk", compiled=compiled) for compiled in (True, False))
    _, y, h = problem(np.random.default_rng(0), fast.constellation, 200, 0.1, 4, 3)
    np.testing.assert_allclose(fast.llr(y, h, 0.1), plain.llr(y, h, 0.1), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_reduced_basis_spans_the_same_lattice_and_is_nearly_orthogonal(n):
    basis = gaussian(np.random.default_rng(n), 500, n, n)
    t = reduced(basis.conj().mT @ basis)
    assert (t == t.round()).all() and np.allclose(np.abs(np.linalg.det(t)), 1)
    r = np.linalg.qr(basis @ t, mode="r")
    diagonal = r.diagonal(axis1=1, axis2=2)
    assert np.abs(np.triu(r / diagonal[..., None], 1).view(float)).max() < 0.5 + 1e-6
    assert (np.abs(diagonal[:, 1:] / diagonal[:, :-1]) ** 2 > 0.49 - 1e-6).all()


def test_lattice_reduction_has_the_slope_of_mld():
    low, high = bers(modulation="16qam", ebn0=[15, 24], detectors="lr-mmse,mld", vectors=300_000)
    assert all(1.2 < ber["lr-mmse"] / ber["mld"] < 1.9 for ber in (low, high))


def test_lattice_reduction_is_near_mld_on_qpsk():
    (ber,) = bers(
        modulation="qpsk",
        ebn0=reference_ebn0("qpsk", "mld", 1e-3) + 0.4,
        detectors="lr-mmse",
        vectors=400_000,
    )
    assert ber["lr-mmse"] == pytest.approx(1e-3, rel=0.15)


@pytest.mark.parametrize(
    "points", [gray_qam(4, 2), gray_qam(4) * np.exp(0.3j), [1, 1j, -1j, -1]], ids=["8", "16", "4"]
)
def test_lattices_of_ones_own(points):
    detector = make_detector("lr-mmse", points)
    labels, y, h = problem(np.random.default_rng(1), detector.constellation, 100, 1e-6)
    assert (detector.decide(y, h, 1e-6) == labels).all()


@pytest.mark.parametrize("modulation", ["bpsk", "8psk", "16apsk"])
def test_psk_is_no_lattice(modulation):
    with pytest.raises(InputError, match=f"square lattice.*{modulation}.*type1"):
        run_link(modulation=modulation, detectors="lr-mmse", frames=1)


def test_their_llrs_support_a_rate_between_those_of_mmse_and_mld():
    sweep = run_sweep(
        modulation="16qam", ebn0=6, detectors="mmse,ep,lr-mmse,mld", vectors=10_000, llr_rate=True
    )
    rates = [rate.llr_rate for rate in sweep.points[0].detectors.values()]
    assert rates == sorted(rates)


@pytest.mark.parametrize(
    "link", [{"waveform": "ofdm", "fading": "rayleigh"}, {"scheme": "alamouti"}], ids=str
)
def test_they_run_on_links(link):
    rates = run_link(
        **link, modulation="16qam", ebn0=6, frames=12, detectors="mmse,mmse-pic,ep,lr-mmse,mld"
    ).detectors
    assert all(0.95 * rates["mld"].ber < rate.ber < 1.1 * rates["mmse"].ber for rate in rates.values())


def test_ep_against_the_published_algorithm_on_real_pam():
    """One vector at a time, with Sionna's defaults."""
    detector, n0 = make_detector("ep", "16qam", compiled=False), 0.2
    _, ys, hs = problem(np.random.default_rng(4), detector.constellation, 10, n0)
    levels = np.array([-3, -1, 3, 1]) / np.sqrt(10)  # in the order of their Gray labels
    for y, h in zip(ys, hs, strict=True):
        a, r = np.block([[h.real, -h.imag], [h.imag, h.real]]), np.r_[y.real, y.imag]
        gamma, lam = np.zeros(4), np.full(4, 2.0)
        for _ in range(10):
            sigma = np.linalg.inv(2 / n0 * a.T @ a + np.diag(lam))
            mu, s = sigma @ (2 / n0 * a.T @ r + gamma), sigma.diagonal()
            v = s / (1 - s * lam)
            t = v * (mu / s - gamma)
            p = softmax(-((levels - t[:, None]) ** 2) / (2 * v[:, None]), axis=1)
            mean = p @ levels
            variance = np.maximum(p @ levels**2 - mean**2, 1e-6)
            new = np.array([1 / variance - 1 / v, mean / variance - t / v])
            lam, gamma = np.where(new[0] > 0, 0.1 * new + 0.9 * np.array([lam, gamma]), [lam, gamma])
        first_bits = np.log(p[:, :2].sum(axis=1) / p[:, 2:].sum(axis=1))
        np.testing.assert_allclose(detector.llr(y, h, n0)[:, ::2].T.ravel(), first_bits, atol=1e-6)


def test_eps_llrs_where_every_channel_is_dead():
    llr = make_detector("ep", "qpsk").llr(np.ones((3, 2)), np.zeros((3, 2, 2)), 0.1)
    np.testing.assert_allclose(llr, 0, atol=1e-9)

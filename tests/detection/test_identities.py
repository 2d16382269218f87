"""The detectors against numerical integration, brute force and the paper's identities."""

import itertools

import numpy as np
import pytest

from testbed import make_detector
from testbed.detection.registry import BUILT_IN
from tests.support import problem


def quadrature(shape, constellation):
    """Nodes and weights of f(x)."""
    if shape == "ring":
        radii = np.abs(constellation.points)  # one circle per point weights each ring by its share
        nodes = np.outer(radii, np.exp(2j * np.pi * np.arange(200) / 200)).ravel()
        return nodes, np.ones(len(nodes))
    x, w = np.polynomial.legendre.leggauss(140 if shape == "gauss" else 60)
    x = x * (5 if shape == "gauss" else np.sqrt(1.5))
    nodes, weights = np.add.outer(x, 1j * x).ravel(), np.outer(w, w).ravel()
    return nodes, weights * np.exp(-(abs(nodes) ** 2)) if shape == "gauss" else weights


@pytest.mark.parametrize("modulation", ["8psk", "16qam"])
@pytest.mark.parametrize("form", ["gauss", "square-exact", "ring-exact"])
@pytest.mark.parametrize("type_", [1, 2])
@pytest.mark.parametrize("weak", [1, 1e-6])
def test_closed_forms_match_integration_of_25_to_28(type_, form, modulation, weak):
    detector = make_detector(f"type{type_}-{form}", modulation)
    points, n0 = detector.constellation.points, 0.3
    nodes, weights = quadrature(form.split("-")[0], detector.constellation)
    _, ys, hs = problem(np.random.default_rng(1), detector.constellation, 4, n0)
    hs[..., type_ - 1] *= weak  # the continuous one
    for y, h in zip(ys, hs, strict=True):
        x1, x2 = (nodes[:, None], points) if type_ == 1 else (points, nodes[:, None])
        distance = sum(abs(y[r] - h[r, 0] * x1 - h[r, 1] * x2) ** 2 for r in range(2))
        density = weights[:, None] * np.exp(-distance / n0)
        assert detector.estimate(y, h, n0)[0] == pytest.approx((x1 * density).sum() / density.sum(), abs=1e-6)


@pytest.mark.parametrize("variant", ["", "-max"])
@pytest.mark.parametrize("type_", [1, 2])
def test_ring_forms_match_63_and_66(type_, variant):
    detector = make_detector(f"type{type_}-ring{variant}", "16apsk")
    x, rho, n0 = detector.constellation.points[:, None], np.sqrt([0.4, 1.6]), 0.5
    _, ys, hs = problem(np.random.default_rng(2), detector.constellation, 50, n0)
    for y, h in zip(ys, hs, strict=True):
        continuous, listed = h.T if type_ == 1 else h.T[::-1]
        w, u, v = np.vdot(y, listed), np.vdot(continuous, continuous).real, np.vdot(listed, listed).real
        z = ((y - x * listed).conj() @ continuous)[:, None]
        beta = np.exp((2 * ((w * x).real + rho * abs(z)) - u * rho**2 - v * abs(x) ** 2) / n0)
        alpha = beta * (rho * np.exp(-1j * np.angle(z)) if type_ == 1 else x)
        expected = alpha.flat[abs(alpha).argmax()] / beta.max() if variant else alpha.sum() / beta.sum()
        assert detector.estimate(y, h, n0)[0] == pytest.approx(expected)


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "8psk", "16psk"])
def test_type2_gauss_max_decides_as_mmse_for_psk(modulation):
    mmse, type2 = make_detector("mmse", modulation), make_detector("type2-gauss-max", modulation)
    _, y, h = problem(np.random.default_rng(3), mmse.constellation, 3000, 0.2)
    assert (mmse.decide(y, h, 0.2) == type2.decide(y, h, 0.2)).all()


def test_mmse_is_the_mean_under_a_gaussian_prior_on_both_symbols():
    detector = make_detector("mmse", "qpsk")
    _, (y,), (h,) = problem(np.random.default_rng(4), detector.constellation, 1, 2.0)
    t, w = np.polynomial.hermite.hermgauss(30)
    nodes, weights = np.add.outer(t, 1j * t).ravel(), np.outer(w, w).ravel()
    distance = sum(abs(y[r] - h[r, 0] * nodes[:, None] - h[r, 1] * nodes) ** 2 for r in range(2))
    density = np.outer(weights, weights) * np.exp(-distance / 2.0)
    expected = np.array([density.sum(1) @ nodes, density.sum(0) @ nodes]) / density.sum()
    assert detector.estimate(y, h, 2.0) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("n_rx", "n_tx"), [(1, 1), (2, 2), (3, 3), (8, 4)])
def test_searches_match_brute_force(n_rx, n_tx):
    constellation = make_detector("mld", "8psk").constellation
    _, y, h = problem(np.random.default_rng(5), constellation, 40, 0.5, n_rx, n_tx)
    labels = np.array(list(itertools.product(range(8), repeat=n_tx)))
    x = constellation.points[labels]
    distance = np.linalg.norm(y[:, :, None] - h @ x.T, axis=1) ** 2
    for name in ("mld", "mld-exhaustive"):
        assert (make_detector(name, "8psk").decide(y, h, 0.5) == labels[distance.argmin(1)]).all()
    weight = np.exp(-distance / 0.5)
    assert make_detector("cme", "8psk").estimate(y, h, 0.5) == pytest.approx(
        weight @ x / weight.sum(1)[:, None]
    )


def test_unbiased_and_sic():
    unbiased, sic = make_detector("mmse-unbiased", "16qam"), make_detector("mmse-sic", "16qam")
    _, ys, hs = problem(np.random.default_rng(6), sic.constellation, 50, 0.1)
    for y, h in zip(ys, hs, strict=True):
        # The unbiased filter is the whitened matched filter, with the other stream counted as noise.
        filters = [
            np.linalg.solve(np.outer(h[:, 1 - t], h[:, 1 - t].conj()) + 0.1 * np.eye(2), h[:, t])
            for t in (0, 1)
        ]
        sinr = [np.vdot(filters[t], h[:, t]).real for t in (0, 1)]
        expected = np.array([np.vdot(filters[t], y) / sinr[t] for t in (0, 1)])
        assert unbiased.estimate(y, h, 0.1) == pytest.approx(expected)
        first = np.argmax(sinr)
        rest = y - h[:, first] * sic.constellation.points[sic.constellation.nearest(expected[first])]
        expected[1 - first] = np.vdot(h[:, 1 - first], rest) / np.linalg.norm(h[:, 1 - first]) ** 2
        assert sic.estimate(y, h, 0.1) == pytest.approx(expected)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize(("modulation", "n_tx"), [("16qam", 2), ("qpsk", 3)])
def test_swapping_columns_and_scaling(name, modulation, n_tx):
    detector = make_detector(name, modulation)
    _, y, h = problem(np.random.default_rng(7), detector.constellation, 100, 0.1, 3, n_tx)
    x_hat = detector.estimate(y, h, 0.1)
    np.testing.assert_allclose(detector.estimate(y, h[..., ::-1], 0.1)[:, ::-1], x_hat, atol=1e-8)
    a = 3e3 * np.exp(0.7j)
    np.testing.assert_allclose(detector.estimate(a * y, a * h, 0.1 * abs(a) ** 2), x_hat, atol=1e-8)

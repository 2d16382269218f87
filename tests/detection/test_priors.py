"""Detectors with a prior, against brute-force sums and numerical integration."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import i0e, i1e, log_expit, logsumexp, softmax

from testbed import InputError, detector_names, make_detector
from tests.support import gaussian, problem

WITH_PRIORS = [name for name in detector_names() if make_detector(name, "qpsk").takes_prior]
LOPSIDED = [1, 1.3j, -1.3, 0.4 - 0.2j]


def case(detector, n, n0, n_rx=2, n_tx=2, spread=2.0, seed=0):
    rng = np.random.default_rng(seed)
    labels, y, h = problem(rng, detector.constellation, n, n0, n_rx, n_tx)
    return labels, y, h, spread * rng.normal(size=(n, n_tx, detector.constellation.bits_per_symbol))


def bits_of(labels, bits):
    return np.asarray(labels)[..., None] >> np.arange(bits)[::-1] & 1


def log_p(prior):
    """(..., M), from P(bit = 0) = 1 / (1 + exp(-L))."""
    bits = prior.shape[-1]
    return log_expit(prior[..., None, :] * (1 - 2 * bits_of(range(2**bits), bits))).sum(axis=-1)


def llr_of(log_posterior, labels, bits, combine=logsumexp):
    ones = bits_of(labels, bits).reshape(len(labels), -1).T == 1
    return np.stack(
        [combine(log_posterior[..., ~b], axis=-1) - combine(log_posterior[..., b], axis=-1) for b in ones], -1
    )


@pytest.mark.parametrize(("modulation", "n_tx"), [("8psk", 1), ("16qam", 2), ("8psk", 2), ("qpsk", 3)])
def test_equations_13_and_17_by_brute_force(modulation, n_tx):
    mld, cme = make_detector("mld", modulation), make_detector("cme", modulation)
    _, y, h, prior = case(mld, 200, 0.3, 3, n_tx)
    points = mld.constellation.points
    labels = np.array(list(itertools.product(range(len(points)), repeat=n_tx)))
    joint = -(np.abs(y[:, None] - points[labels] @ h.mT) ** 2).sum(axis=-1) / 0.3
    joint += log_p(prior)[:, np.arange(n_tx), labels].sum(axis=-1)
    assert (mld.decide(y, h, 0.3, prior=prior) == labels[joint.argmax(axis=1)]).all()
    np.testing.assert_allclose(
        cme.estimate(y, h, 0.3, prior=prior), softmax(joint, 1) @ points[labels], atol=1e-9
    )
    for detector, combine in ((mld, np.max), (cme, logsumexp)):
        posterior = llr_of(joint, labels, prior.shape[-1], combine).reshape(prior.shape)
        np.testing.assert_allclose(detector.llr(y, h, 0.3, prior=prior), posterior - prior, atol=1e-6)


def density(shape, p, points):
    """Nodes x and weights f(x) dx of the shape that follows the probabilities p."""
    if shape == "gauss":
        mean, (nodes, weights) = p @ points, np.polynomial.hermite.hermgauss(80)
        spread = np.sqrt(p @ np.abs(points - mean) ** 2)
        return mean + spread * np.add.outer(nodes, 1j * nodes).ravel(), np.outer(weights, weights).ravel()
    circle, nodes, weights = np.exp(2j * np.pi * np.arange(720) / 720), [], []
    for radius in np.unique(np.abs(points).round(9)):
        on = np.isclose(np.abs(points), radius)
        mean = p[on] @ points[on] / radius / p[on].sum()
        kappa = brentq(lambda k, r: i1e(k) / i0e(k) - r, 0, 1e6, args=(abs(mean),))
        nodes += [radius * circle]
        weights += [p[on].sum() * softmax(kappa * np.cos(np.angle(circle / mean)))]
    return np.concatenate(nodes), np.concatenate(weights)


@pytest.mark.parametrize("modulation", ["8psk", "16qam"])
@pytest.mark.parametrize("shape", ["gauss", "ring-exact"])
def test_the_closed_forms_against_numerical_integration(shape, modulation):
    type1, type2 = (make_detector(f"type{n}-{shape}", modulation, compiled=False) for n in (1, 2))
    _, ys, hs, priors = case(type1, 6, 0.8, spread=1.5)
    points = type1.constellation.points
    for y, h, prior in zip(ys, hs, priors, strict=True):
        first, second = np.exp(log_p(prior))
        x, f = density(shape, first, points)  # the first symbol is the continuous one
        residuals = y - x[:, None, None] * h[:, 0] - points[:, None] * h[:, 1]
        joint = f[:, None] * np.exp(-(np.abs(residuals) ** 2).sum(axis=-1) / 0.8) * second
        joint /= joint.sum()
        assert type1.estimate(y, h, 0.8, prior=prior)[0] == pytest.approx(x @ joint.sum(axis=1), abs=1e-5)
        assert type2.estimate(y, h, 0.8, prior=prior)[1] == pytest.approx(
            joint.sum(axis=0) @ points, abs=1e-5
        )
        posterior = llr_of(np.log(joint.sum(axis=0)), range(len(points)), prior.shape[-1])
        assert type2.llr(y, h, 0.8, prior=prior)[1] == pytest.approx(posterior - prior[1], abs=1e-4)


def test_points_with_a_mean_get_the_corrected_moments_that_the_docstring_gives():
    detector = make_detector("type1-gauss", LOPSIDED)
    _, y, h, prior = case(detector, 20, 0.5, 1, 1)
    points, p = detector.constellation.points, np.exp(log_p(prior))
    v = (p @ np.abs(points) ** 2 - np.abs(p @ points) ** 2) / (1 - abs(points.mean()) ** 2)
    m, gain = p @ points - v * points.mean(), h[:, 0]
    expected = m + v * gain.conj() * (y - gain * m) / (0.5 + v * np.abs(gain) ** 2)
    for one in (detector, make_detector("mmse-pic", LOPSIDED)):
        assert "Var[x] / (1 - |c|^2)" in one.__doc__ and "E[x] - v c" in one.__doc__
    np.testing.assert_allclose(detector.estimate(y, h, 0.5, prior=prior), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["type2-square", "type2-ring-uniform"])
def test_a_shape_that_does_not_follow_weights_the_wanted_symbol_alone(name):
    detector = make_detector(name, "16qam")
    _, y, h, prior = case(detector, 200, 0.3)
    llr = detector.llr(y, h, 0.3, prior=prior)
    np.testing.assert_allclose(detector.llr(y, h, 0.3, prior=prior * [[1], [0]])[:, 0], llr[:, 0], atol=1e-6)
    assert (
        not np.allclose(llr, detector.llr(y, h, 0.3), atol=0.1) and "wanted symbol alone" in detector.__doc__
    )


@pytest.mark.parametrize("n_tx", [2, 3])
def test_mmse_pic_is_the_gaussian_likelihood_after_cancelling(n_tx):
    detector = make_detector("mmse-pic", "16qam", compiled=False)
    _, y, h, prior = case(detector, 5, 0.2, 3, n_tx)
    points, p = detector.constellation.points, np.exp(log_p(prior))
    mean = (p @ points)[:, 1:]
    variance = (p @ np.abs(points) ** 2)[:, 1:] - np.abs(mean) ** 2
    inverse = np.linalg.inv(h[..., 1:] * variance[:, None] @ h[..., 1:].conj().mT + 0.2 * np.eye(3))
    r = (y - np.einsum("nrt,nt->nr", h[..., 1:], mean))[:, None] - points[:, None] * h[:, None, :, 0]
    posterior = llr_of(
        log_p(prior)[:, 0] - np.einsum("nma,nab,nmb->nm", r.conj(), inverse, r).real, range(16), 4
    )
    np.testing.assert_allclose(detector.llr(y, h, 0.2, prior=prior)[:, 0], posterior - prior[:, 0], atol=1e-8)


@pytest.mark.parametrize("name", WITH_PRIORS)
@pytest.mark.parametrize(
    ("modulation", "n_tx"), [("8psk", 2), ("16qam", 2), (LOPSIDED, 2), ("qpsk", 1), ("qpsk", 3)], ids=str
)
def test_a_zero_prior_changes_nothing_and_a_certain_one_decides(name, modulation, n_tx):
    detector = make_detector(name, modulation, compiled=False)
    labels, y, h, prior = case(detector, 40, 0.5, 3, n_tx)
    for method in (detector.llr, detector.estimate):
        np.testing.assert_allclose(method(y, h, 0.5, prior=0 * prior), method(y, h, 0.5), atol=1e-5)
    signs = 1 - 2 * bits_of(labels, prior.shape[-1])
    for size in (60, 1e6, 1e300, np.inf):
        assert np.isfinite(detector.llr(y, h, 0.5, prior=-size * signs)).all()
        assert (detector.decide(y, h, 0.5, prior=size * signs) == labels).all()


@pytest.mark.parametrize("name", ["type2-ring", "type2-ring-exact"])
def test_a_certain_interferer_is_cancelled_where_each_ring_has_one_point(name):
    points = make_detector("zf", "8psk").constellation.points * np.linspace(0.98, 1.02, 8)
    ring, cme = (make_detector(own, points) for own in (name, "cme"))
    labels, y, h, _ = case(ring, 200, 0.3)
    prior = 60.0 * (1 - 2 * bits_of(labels, 3)) * [[0], [1]]
    np.testing.assert_allclose(
        ring.llr(y, h, 0.3, prior=prior)[:, 0], cme.llr(y, h, 0.3, prior=prior)[:, 0], atol=1e-3
    )


@pytest.mark.parametrize(
    "name",
    ["mld", "cme", "mmse-pic", "type2-ring", "type2-ring-max", "type2-ring-exact", "type2-ring-uniform"],
)
@pytest.mark.parametrize("modulation", ["bpsk", "8psk", "16apsk", "64qam", LOPSIDED], ids=str)
def test_the_kernel_against_the_plain_form(name, modulation):
    fast, plain = (make_detector(name, modulation, compiled=compiled) for compiled in (True, False))
    _, y, h, prior = case(fast, 1100 if len(fast.constellation.points) < 16 else 150, 0.1, 3)
    prior[::5] *= 30
    prior[3], h[5], h[6, :, 0], h[7, :, 1] = np.inf, 0, 0, h[7, :, 0]
    for n0 in (0.1, 1e-3):
        expected = plain.llr(y, h, n0, prior=prior)
        np.testing.assert_allclose(fast.llr(y, h, n0, prior=prior), expected, rtol=1e-4, atol=1e-3)
    assert np.isfinite(fast.llr(y.astype("F"), h.astype("F"), 0, prior=prior)).all()


def test_a_prior_follows_its_vector_when_axes_broadcast():
    rng, detector = np.random.default_rng(1), make_detector("type2", "8psk")
    y, h, prior = gaussian(rng, 30, 20, 2), gaussian(rng, 20, 2, 2), rng.normal(size=(30, 1, 2, 3))
    llr = detector.llr(y, h, 0.5, prior=prior)
    np.testing.assert_allclose(llr[7, 11], detector.llr(y[7, 11], h[11], 0.5, prior=prior[7, 0]), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "prior", "message"),
    [
        ("mld", np.zeros((4, 6)), r"\(4, 2, 3\)"),
        ("mld", np.zeros((5, 2, 3)), r"\(4, 2, 3\)"),
        ("mld", np.full((4, 2, 3), np.nan), "NaN"),
        ("mmse", np.zeros((4, 2, 3)), "takes no prior"),
    ],
)
def test_a_bad_prior(name, prior, message):
    with pytest.raises(InputError, match=message):
        make_detector(name, "8psk").llr(np.ones((4, 2)), np.eye(2), 1, prior=prior)

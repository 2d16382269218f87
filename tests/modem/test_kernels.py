"""The receiver's kernels against plain NumPy."""

import gc

import numpy as np
import pytest

from testbed.detection.compiled.jit import kernel
from testbed.modem import kernels
from testbed.modem.robust.covariance import _add_likelihoods, _cluster
from testbed.modem.robust.tracking import _excess
from testbed.modem.sync.acquisition import _peaks
from testbed.modem.whitening import cholesky, inverse, unrolled, whiten


def gaussian(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def covariances(rng, count, n_rx):
    """Each from 21 samples. A third have one interferer, and a third another."""
    samples = gaussian(rng, count, n_rx, 21)
    for first in (0, 1):
        samples[first::3] += 5 * gaussian(rng, n_rx, 1) * gaussian(rng, count // 3, 1, 21)
    return samples @ samples.conj().mT / 21


@pytest.mark.parametrize("n", [0, 1, 64, 65, 5000])
def test_turning_is_the_exponential(n):
    expected = np.exp(2j * np.pi * -0.0123 * np.arange(n))
    np.testing.assert_allclose(kernels.phase_ramp(-0.0123, n), expected, atol=1e-6)


def test_means_are_numpys():
    samples = gaussian(np.random.default_rng(0), 3, 1001).astype(np.complex64)
    np.testing.assert_allclose(kernels.means(samples), samples.mean(axis=1), atol=1e-6)


def test_peaks_are_the_tips_of_the_highest_triangles():
    chunks = np.arange(300)
    triangles = [height * (1 - np.abs(chunks - tip) / 4) for tip, height in ((30, 5), (50.25, 9), (200.5, 7))]
    metric = (np.max(triangles, axis=0).clip(0) ** 2).astype(np.float32)
    starts, turns = _peaks(metric, np.array([chunks, -chunks], np.float32), 10.0, 60)
    assert starts.tolist() == [804, 3208] and turns.tolist() == [50 - 50j, 200 - 200j]


@pytest.mark.parametrize("n_rx", [1, 2, 4])
def test_cholesky_is_numpys(n_rx):
    matrices = covariances(np.random.default_rng(n_rx), 12, n_rx).reshape(3, 4, n_rx, n_rx)
    np.testing.assert_allclose(cholesky(matrices), np.linalg.cholesky(matrices), atol=1e-10)
    weights = np.arange(2.0, n_rx + 2)
    scaled = np.linalg.cholesky(matrices * np.outer(weights, weights))
    np.testing.assert_allclose(cholesky(matrices, weights), scaled, atol=1e-10)


@pytest.mark.parametrize("n_rx", [1, 2, 4])
def test_the_inverse_is_numpys(n_rx):
    matrices = covariances(np.random.default_rng(n_rx), 12, n_rx).reshape(3, 4, n_rx, n_rx)
    np.testing.assert_allclose(inverse(matrices), np.linalg.inv(matrices), atol=1e-10)


@pytest.mark.parametrize("h_steps", [1, 5])
@pytest.mark.parametrize("root_shape", [(1, 1), (1, 5), (2, 1)])
def test_whitening_solves_as_numpy_does(h_steps, root_shape):
    rng = np.random.default_rng(0)
    roots = np.linalg.cholesky(covariances(rng, 3 * max(root_shape), 2)).reshape(3, *root_shape, 2, 2)
    y, h = (gaussian(rng, 3, 2, *shape).astype(np.complex64) for shape in ((5, 2), (h_steps, 2, 2)))
    white_y, white_h = whiten(y, h, roots)
    np.testing.assert_allclose(white_y, np.linalg.solve(roots, y[..., None])[..., 0], atol=1e-5)
    np.testing.assert_allclose(white_h, np.linalg.solve(roots, h), atol=1e-5)


@pytest.mark.parametrize("h_steps", [1, 5])
def test_a_states_likelihood_is_that_of_gaussian_symbols(h_steps):
    rng = np.random.default_rng(0)
    noise, places, sums = covariances(rng, 3, 2), rng.permutation(5), np.zeros((3, 5, 4))
    y, h = (gaussian(rng, 4, 2, *shape).astype(np.complex64) for shape in ((5, 2), (h_steps, 2, 2)))
    _add_likelihoods(np.linalg.inv(np.linalg.cholesky(noise)), y, h, places, sums, unrolled(2))
    for state, covariance in enumerate(noise):
        total = covariance + h @ h.conj().mT
        misfit = np.vecdot(y, np.linalg.solve(total, y[..., None])[..., 0]).real
        expected = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(total)[1] - misfit
        np.testing.assert_allclose(sums[state, places], expected.sum(axis=1).T, atol=1e-4)


@pytest.mark.parametrize("n_rx", [1, 2, 4])
def test_slots_are_clustered_as_in_numpy(n_rx):
    scatter, limit = covariances(np.random.default_rng(n_rx), 36, n_rx), 0.6 * n_rx
    volumes = np.linalg.slogdet(scatter)[1]

    def volume(slots):
        return len(slots) * np.linalg.slogdet(scatter[slots].mean(axis=0))[1]

    states = []
    for slot in volumes.argsort():
        costs = [volume([*state, slot]) - volume(state) - volumes[slot] for state in states]
        if min(costs, default=limit) < limit:
            states[np.argmin(costs)].append(slot)
        else:
            states.append([slot])

    sums, counts, labels = np.zeros_like(scatter), np.zeros(36), np.zeros(36, int)
    assert _cluster(scatter, volumes, volumes.argsort(), limit, sums, counts, labels) == len(states) > 1
    for label, state in enumerate(states):
        assert (labels[state] == label).all() and counts[label] == len(state)
        np.testing.assert_allclose(sums[label], scatter[state].sum(axis=0))


@pytest.mark.parametrize("true_scale", [0, 3])
def test_the_excess_power_is_as_in_numpy(true_scale):
    rng = np.random.default_rng(0)
    noise, shape = rng.uniform(0.5, 2, (3, 8)), np.array([[1.0], [2.0], [0.0]])
    powers = (noise + true_scale * shape) * rng.exponential(size=noise.shape)
    score = (shape / noise**2 * (powers - noise)).sum() / np.linalg.norm(shape / noise)
    scale = powers.mean() / shape.mean()
    for _ in range(3):
        weights = shape / (noise + scale * shape) ** 2
        scale = max((weights * (powers - noise)).sum() / (weights * shape).sum(), 0)
    assert _excess(powers, noise, shape.ravel()) == pytest.approx((scale, score))


def test_the_garbage_collector_runs_again_after_compiling_fails():
    def faulty(x):
        return x.missing

    with pytest.raises(Exception, match="missing"):
        kernel(faulty)(1)
    assert gc.isenabled()

import pickle
import re
import tracemalloc

import numpy as np
import pytest

from drivers import InputError
from testbed import Detector, make_detector
from testbed.detection.constellations import MODULATIONS
from testbed.detection.registry import BUILT_IN
from tests.support import gaussian, problem


@pytest.mark.parametrize("name", BUILT_IN)
def test_finite_on_every_degenerate_input(name):
    for modulation in ("qpsk", "16qam", "64qam") if name == "lr-mmse" else MODULATIONS:
        detector = make_detector(name, modulation)
        _, y, h = problem(np.random.default_rng(1), detector.constellation, 12, 0.01)
        h[0, :, 0] = h[1, :, 1] = h[2] = y[3] = h[4] = y[4] = 0
        h[5, :, 1] = h[5, :, 0]
        h[6, :, 1] = 2j * h[6, :, 0]
        h[7, :, 0] *= 1e-9
        for n0 in (0, 1e-10, 1e-3, 10):
            assert np.isfinite(detector.estimate(y, h, n0)).all()


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "mld-exhaustive"])
@pytest.mark.parametrize(("n_rx", "n_tx"), [(1, 1), (2, 2), (8, 3), (4, 4)])
def test_noiseless_input_is_recovered(name, n_rx, n_tx):
    detector = make_detector(name, "qpsk")
    labels, y, h = problem(np.random.default_rng(2), detector.constellation, 50, 0, n_rx, n_tx)
    for n0 in (0, 1e-10):
        assert (detector.decide(y, h, n0) == labels).all()


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("y_shape", "h_shape", "n0_shape"),
    [
        ((), (), ()),
        ((3, 5), (3, 1), (3, 1)),
        ((3, 5), (3, 1), (3, 5)),
        ((3, 5), (5,), ()),
        ((3, 4, 5), (3, 1, 5), (4, 1)),
        ((), (4,), (2, 1)),
        ((0, 5), (0, 1), ()),
        ((3, 0), (3, 1), ()),
    ],
)
def test_leading_axes_broadcast(y_shape, h_shape, n0_shape, dtype):
    rng, detector = np.random.default_rng(3), make_detector("type1", "8psk")
    y, h = gaussian(rng, *y_shape, 2).astype(dtype), gaussian(rng, *h_shape, 2, 2).astype(dtype)
    n0 = rng.uniform(0.1, 1, n0_shape)
    shape = np.broadcast_shapes(y_shape, h_shape, n0_shape)
    x_hat = detector.estimate(y, h, n0)
    assert (x_hat.shape, x_hat.dtype) == ((*shape, 2), dtype)
    assert detector.decide(y, h, n0).shape == (*shape, 2)
    y, h, n0 = np.broadcast_to(y, (*shape, 2)), np.broadcast_to(h, (*shape, 2, 2)), np.broadcast_to(n0, shape)
    for index in np.ndindex(shape):
        np.testing.assert_allclose(x_hat[index], detector.estimate(y[index], h[index], n0[index]), atol=1e-4)


def test_memory_grows_neither_with_candidates_nor_with_copies_of_h():
    rng = np.random.default_rng(4)
    y, h = gaussian(rng, 100, 2000, 8), gaussian(rng, 100, 1, 8, 2)
    tracemalloc.start()
    make_detector("mld-exhaustive", "qpsk").decide(y, h, 0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes  # one H per vector would take twice that, all residuals 16 times


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("y", "h", "n0", "message"),
    [
        ([np.nan, 0], np.eye(2), 1, "y holds NaN"),
        ([0, 0], [[np.inf, 0], [0, 1]], 1, "h holds NaN"),
        ([0, 0], np.eye(2), np.nan, "n0 must be"),
        ([0, 0], np.eye(2), -3, "not dB"),
        ([0, 0, 0], np.eye(2), 1, r"y \(3,\), h \(2, 2\)"),
        ([0, 0], np.ones((2, 3)), 1, "n_tx = 3"),
        (np.ones((4, 5, 2)), np.ones((4, 2, 2)), 1, "do not broadcast"),
    ],
)
def test_bad_input(y, h, n0, message, dtype):
    with pytest.raises(InputError, match=message):
        make_detector("mmse", "qpsk").decide(np.array(y, dtype), np.array(h, dtype), n0)


def test_oversized_search_is_refused_with_its_size():
    with pytest.raises(InputError, match=str(64**4)):
        make_detector("mld-exhaustive", "64qam").decide(np.ones(4), np.eye(4), 1)


def test_names():
    assert make_detector("Type-I", "16qam").name == "type1-square"
    assert make_detector("type II max", "16apsk").name == "type2-ring-max"
    with pytest.raises(InputError, match="Did you mean 'mmse'"):
        make_detector("mmsee", "qpsk")


def test_plugins(tmp_path, monkeypatch):
    (tmp_path / "lab_detectors.py").write_text(
        "import numpy as np\n"
        "def inverse(y, h, n0, constellation):\n"
        "    y *= 2\n"
        "    return np.linalg.solve(h, y[..., None] / 2)[..., 0]\n"
        "def labels(y, h, n0, constellation):\n"
        "    return np.zeros(y.shape, int)\n"
    )
    (tmp_path / "lab-1.dist-info").mkdir()
    (tmp_path / "lab-1.dist-info/METADATA").write_text("Name: lab\nVersion: 1\n")
    (tmp_path / "lab-1.dist-info/entry_points.txt").write_text(
        "[mimo_testbed.detectors]\nlab = lab_detectors:inverse\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    rng = np.random.default_rng(5)
    y, h = gaussian(rng, 3, 4000, 2), gaussian(rng, 3, 1, 2, 2)
    for name in ("lab", "lab_detectors:inverse"):
        decided = make_detector(name, "8psk").decide(y, h, 0.1)
        assert (decided == make_detector("zf", "8psk").decide(y, h, 0.1)).all()
    with pytest.raises(InputError, match=r"constellation.points\[labels\]"):
        make_detector("lab_detectors:labels", "8psk").decide(y, h, 0.1)
    with pytest.raises(InputError, match="Cannot load"):
        make_detector("lab_detectors:absent", "8psk")


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_rule_without_a_kernel_runs_in_any_precision(dtype):
    def inverse(y, h, n0, constellation):
        return np.linalg.solve(h, y[..., None])[..., 0]

    constellation = make_detector("zf", "16qam").constellation
    labels, y, h = problem(np.random.default_rng(6), constellation, 300, 0)
    assert (
        Detector("inverse", constellation, inverse).decide(y.astype(dtype), h.astype(dtype), 0) == labels
    ).all()


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_detector_gives_its_formula(name):
    assert re.search(r"X-hat(_\w)? = ", make_detector(name, "qpsk").__doc__)


@pytest.mark.parametrize("name", BUILT_IN)
def test_it_can_be_pickled_and_takes_any_scale(name):
    detector = pickle.loads(pickle.dumps(make_detector(name, "qpsk")))
    y = 1e160 * detector.constellation.points[[1, 2]]
    assert detector.decide(y, 1e160 * np.eye(2), 1e300).tolist() == [1, 2]

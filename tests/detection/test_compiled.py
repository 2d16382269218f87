"""Each compiled kernel for two streams against the plain NumPy detector on the same numbers."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core.codegen import get_host_cpu_features
from scipy import special as exact

from drivers import InputError
from testbed import make_detector
from testbed.detection.batch import Batch
from testbed.detection.compiled import engine
from testbed.detection.compiled.vector import memory, special
from testbed.detection.compiled.vector.code import INDEX, Value, VectorCode
from testbed.detection.compiled.vector.lanes import DOUBLE, SINGLE, Lanes
from testbed.detection.constellations import MODULATIONS
from testbed.detection.registry import BUILT_IN
from tests.support import ROOT, gaussian, problem, slow_except

#: Short names, a detector without a kernel, and two that share the kernels of others.
_LEFT_OUT = ("type1", "type2", "type1-max", "type2-max", "lr-mmse", "mmse-pic", "type2-ring-uniform")
NAMES = [name for name in BUILT_IN if name not in _LEFT_OUT]
#: One detector of each kind, shape and form.
FAST = (
    "mmse",
    "mmse-sic",
    "mld",
    "cme",
    "type1-ring",
    "type1-square-max",
    "type2-ring-exact",
    "type2-gauss-max",
)


def channel(rng, kind, blocks, n_rx):
    h = gaussian(rng, blocks, 1, n_rx, 2)
    if "parallel" in kind:
        h[..., 1] = h[..., 0] * gaussian(rng, blocks, 1, 1) + (kind != "parallel") * 1e-3 * h[..., 1]
    return h * {"dead": [1, 0], "weak": [1e-3, 1], "nothing": [0, 0]}.get(kind, 1)


def assert_agrees(method, reference, y, h, n0, rng):
    """Where the two differ, the reference must itself move that far when its input moves by 1e-5."""
    fast, plain = method(y, h, n0), reference(y.astype(complex), h, n0)
    assert fast.shape == plain.shape and np.isfinite(fast).all()
    gap = np.abs(fast - plain)
    odd = np.nonzero((gap > 1e-3 * (1 + np.abs(plain))).any(axis=-1))
    y, h, n0 = y[odd], np.broadcast_to(h, (*y.shape, 2))[odd], np.broadcast_to(n0, y.shape[:-1])[odd]
    size = 1e-5 * (np.linalg.norm(h, axis=(1, 2)) + np.linalg.norm(y, axis=1))
    shaken = reference(
        y + size[:, None] * gaussian(rng, 60, *y.shape),
        h + size[:, None, None] * gaussian(rng, 60, *h.shape),
        n0,
    )
    moved = np.abs(shaken - plain[odd]).max(axis=0, initial=0)
    if fast.dtype.kind == "i":
        assert (moved[gap[odd] > 0] > 0).all()
    else:
        assert (gap[odd] <= 1e-3 * (1 + np.abs(plain[odd])) + 2 * moved).all()


@pytest.mark.parametrize("name", slow_except(NAMES, *FAST))
@settings(max_examples=settings().max_examples // 2)  # nearly each example compiles a kernel
@given(
    modulation=st.sampled_from(MODULATIONS),
    n_rx=st.sampled_from([2, 2, 3, 4, 8]),
    shape=st.sampled_from([(1, 1), (301, 1), (1, 257), (37, 7), (3, 300), (513, 2)]),
    kind=st.sampled_from(
        ["plain", "plain", "plain", "parallel", "nearly parallel", "dead", "weak", "nothing"]
    ),
    scale=st.floats(-4, 4),
    snr_db=st.integers(-10, 100),
    noise=st.sampled_from(["scalar", "block", "vector", "zero"]),
    strided=st.booleans(),
    call=st.sampled_from([("estimate", "F"), ("decide", "F"), ("decide", "D")]),
    seed=st.integers(0, 999),
)
def test_kernels_agree_with_the_reference(
    name, modulation, n_rx, shape, kind, scale, snr_db, noise, strided, call, seed
):
    rng, detector = np.random.default_rng(seed), make_detector(name, modulation)
    h, n0 = 10**scale * channel(rng, kind, shape[0], n_rx), 10 ** (2 * scale - snr_db / 10)
    x = rng.choice(detector.constellation.points, (*shape, 2))
    y = (np.einsum("bnrt,bnt->bnr", h, x) + np.sqrt(n0) * gaussian(rng, *shape, n_rx)).astype(np.complex64)
    h = h.astype(np.complex64)
    n0 *= {
        "scalar": 1,
        "zero": 0,
        "block": rng.uniform(1, 2, (shape[0], 1)),
        "vector": rng.uniform(1, 2, shape),
    }[noise]
    if strided:
        y, h = np.asfortranarray(y), np.repeat(h, 2, axis=-1)[..., ::2]
    plain = make_detector(name, modulation, compiled=False)
    method, dtype = call
    assert_agrees(getattr(detector, method), getattr(plain, method), y.astype(dtype, copy=False), h, n0, rng)


@pytest.mark.parametrize("name", ["type1-square", "type2-square", "type1-square-max", "type2-square-max"])
@pytest.mark.parametrize("assumed", [1, 0.01], ids=["true N0", "N0 far too low"])
def test_the_square_is_right_on_both_sides_of_its_shortcut(name, assumed):
    rng, detector = np.random.default_rng(3), make_detector(name, "16qam")
    _, y, h = problem(rng, detector.constellation, 4000, 0.2)
    plain = make_detector(name, "16qam", compiled=False)
    assert_agrees(
        detector.estimate, plain.estimate, y.astype("F")[:, None], h.astype("F")[:, None], 0.2 * assumed, rng
    )


@pytest.mark.parametrize("name", ["mmse-sic", "mld", "type1", "type2-max"])
@pytest.mark.parametrize("per_h", [1, 1001])
def test_large_batches_on_threads_equal_their_pieces(name, per_h):
    detector = make_detector(name, "8psk")
    _, y, h = problem(np.random.default_rng(0), detector.constellation, 300_300, 0.1)
    y, h = y.astype(np.complex64).reshape(-1, per_h, 2), h[::per_h, None].astype(np.complex64)
    labels = np.empty((300_300, 2), np.int16)
    assert not len(
        engine.run(detector._rule.kernel, detector.constellation, Batch.of(y, h, 0.1), labels, None)
    )
    pieces = [detector.decide(a, b, 0.1) for a, b in zip(np.split(y, 10), np.split(h, 10), strict=True)]
    for threads in (None, 1, 2):
        assert np.mean(detector.decide(y, h, 0.1, threads=threads) != np.concatenate(pieces)) < 1e-5


@pytest.mark.parametrize("per_h", [1, 100])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", [0, 1])
def test_nan_is_refused_and_extreme_input_falls_back(per_h, bad, where):
    rng, detector = np.random.default_rng(1), make_detector("type1", "qpsk")
    arrays = [gaussian(rng, 50, per_h, 2).astype("F"), gaussian(rng, 50, 1, 2, 2).astype("F")]
    assert np.isfinite(detector.estimate(arrays[0] * np.float32(1e25), arrays[1], 1)).all()
    arrays[where][-1, -1, 1] = bad
    with pytest.raises(InputError, match="NaN"):
        detector.decide(*arrays, 1)


def on_lanes(function, x):
    code = VectorCode([DOUBLE if x.dtype == float else SINGLE] * 2, 0)
    source, target = (Lanes(code, argument) for argument in code.arguments)

    def body(index, state):
        first = Lanes(code, index) * 8
        memory.store(target, first, [function(memory.load(source, first, 8)[0])])
        return state

    code.loop(Value(INDEX(len(x) // 8), 0), [], body)
    result = np.empty_like(x)
    code.compile()(x.ctypes.data, result.ctypes.data)
    return result


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 2e-6), (np.float64, 1e-10)])
@pytest.mark.parametrize(
    ("function", "truth", "x"),
    [
        (special.exp, np.exp, -np.linspace(0, 20, 20000)),
        (special.log, np.log, np.geomspace(1e-36, 1e36, 20000)),
        (special.erfcx, exact.erfcx, np.r_[0, np.geomspace(1e-6, 1e18, 19999)]),
        (lambda x: special.bessel(x)[0], exact.i0e, np.r_[0, np.geomspace(1e-6, 1e30, 19999)]),
        (
            lambda x: special.bessel(x)[1],
            lambda x: exact.i1e(x) / exact.i0e(x),
            np.geomspace(1e-6, 1e30, 20000),
        ),
    ],
)
def test_error_bounds(function, truth, x, dtype, bound):
    x = x.astype(dtype)
    np.testing.assert_allclose(on_lanes(function, x), truth(x.astype(float)), rtol=bound)


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 5e-6), (np.float64, 1e-8)])
def test_the_error_of_the_rough_exp(dtype, bound):
    x = -np.linspace(0, 20, 20000, dtype=dtype)
    np.testing.assert_allclose(
        on_lanes(lambda x: special.exp(x, rough=True), x), np.exp(x.astype(float)), rtol=bound
    )


def test_the_error_of_log_erfc():
    x = np.linspace(*special.LOG_ERFC_RANGE, 20000, dtype=np.float32)
    np.testing.assert_allclose(on_lanes(special.log_erfc, x), np.log(exact.erfc(x.astype(float))), atol=3e-5)


@pytest.mark.parametrize("processor", slow_except(["generic", "haswell"], "generic"))
def test_other_processors_decide_alike(processor):
    if processor == "haswell" and "+avx2" not in get_host_cpu_features():
        pytest.skip("this processor cannot run AVX2")
    code = (
        "import numpy as np; from testbed import make_detector\n"
        "from testbed.paper.rivals import rayleigh_batch\n"
        "for name, n in ('type1', 2), ('mld', 2), ('mmse-sic', 3):\n"
        "    batch, pair = rayleigh_batch('16qam', 999, streams=n), []\n"
        "    for compiled in True, False:\n"
        "        pair.append(make_detector(name, '16qam', compiled=compiled).decide(*batch))\n"
        "    print(np.sum(pair[0] != pair[1]))"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).split() == [b"0"] * 3


@pytest.mark.parametrize("shape", [(1, 140_001), (3, 70_001), (9001, 17), (20_001, 7), (140_003, 1)])
@pytest.mark.parametrize("noise", ["block", "vector"])
def test_every_vector_meets_its_own_h_and_n0(shape, noise):
    rng, detector = np.random.default_rng(2), make_detector("mmse", "qpsk")
    y, h = gaussian(rng, *shape, 2).astype("F"), gaussian(rng, shape[0], 1, 2, 2).astype("F")
    n0 = rng.uniform(0.1, 9, shape if noise == "vector" else (shape[0], 1))
    expected = np.linalg.solve(h.conj().mT @ h + n0[..., None, None] * np.eye(2), h.conj().mT @ y[..., None])
    np.testing.assert_allclose(detector.estimate(y, h, n0), expected[..., 0], atol=1e-4)


def test_it_compiles_aloud_where_nothing_can_be_cached(tmp_path):
    """Root ignores permissions, so files stand where the cache folders would go."""
    for package in ("testbed", "drivers"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [tmp_path, *(path for path in tmp_path.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    code = (
        "import logging, numpy, testbed; logging.basicConfig(level='INFO'); print(testbed.__file__);"
        "print(testbed.make_code('ldpc-648-1/2').decode(numpy.ones(648)).sum())"
    )
    environment = os.environ | {name: str(tmp_path / "__pycache__") for name in ("HOME", "XDG_CACHE_HOME")}
    environment.pop("NUMBA_CACHE_DIR", None)
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout == f"{tmp_path}/testbed/__init__.py\n0\n" and "Compiling" in done.stderr

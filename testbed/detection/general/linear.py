"""The linear detectors and successive cancellation, by H* H + N0 I = L D L*.

The work space is rows of LANES real and then LANES imaginary parts, one lane for each vector, so that every
step is a vector instruction.
"""

from collections.abc import Callable

import numpy as np

from testbed.detection.batch import MAX_RX, MAX_TX
from testbed.detection.constellations import Constellation
from testbed.detection.general.triangle import floored
from testbed.jit import inline, kernel

LANES = 32
#: First rows: of the columns of H and y; of the Gram matrix with H* y; of L; of I, which becomes L^-1; of
#: X-hat.
_H, _GRAM, _L, _INVERSE, _X = 0, 40, 60, 76, 92
#: Rows for each stream: 1 / D, and the diagonal of the inverse. One row of N0 and, as its imaginary part,
#: |H|^2.
_PIVOT, _DIAGONAL, _NOISE, _ROWS = 96, 100, 104, 105
#: Beyond this condition of the Gram matrix, rounding could show in the sixth digit.
_WORST = 1e7


def stage(
    constellation: Constellation, n_tx: int, noisy: bool = True, unbiased: bool = False, cancel: bool = False
) -> Callable[..., int]:
    points = constellation.points.astype(complex)
    return lambda *arrays: _detect(*arrays, points, noisy, unbiased, cancel)


@inline
def _at(row: int, lane: int) -> np.uint64:
    """Unsigned, or a test for its sign would stop LLVM from vectorising."""
    return np.uint64(2 * LANES * row + lane)


@inline
def _get(w: np.ndarray, row: int, v: int) -> complex:
    return complex(w[_at(row, v)], w[_at(row, LANES + v)])


@inline
def _put(w: np.ndarray, row: int, v: int, value: complex) -> None:
    w[_at(row, v)], w[_at(row, LANES + v)] = value.real, value.imag


@inline
def _fill(w: np.ndarray, row: int, value: complex) -> None:
    for v in range(LANES):
        _put(w, row, v, value)


@inline
def _solve(w: np.ndarray, n_rx: int, n_tx: int, noisy: bool) -> None:
    """From the rows of H and y to those of X-hat and of the inverse's diagonal."""
    for i in range(n_tx):
        for j in range(i, n_tx + 1):
            gram, a, b = _GRAM + i * (MAX_TX + 1) + j, _H + i * MAX_RX, _H + j * MAX_RX
            _fill(w, gram, 0j)
            for k in range(n_rx):
                for v in range(LANES):
                    _put(w, gram, v, _get(w, gram, v) + _get(w, a + k, v).conjugate() * _get(w, b + k, v))
        for j in range(i + 1):
            _fill(w, _INVERSE + i * MAX_TX + j, 1 + 0j if i == j else 0j)
        _fill(w, _X + i, 0j)
        _fill(w, _DIAGONAL + i, 0j)
    for i in range(n_tx):
        row = _GRAM + i * (MAX_TX + 1)
        for v in range(LANES):
            w[_at(_PIVOT + i, v)] = 1 / (w[_at(row + i, v)] + (w[_at(_NOISE, v)] if noisy else 0.0))
        for j in range(i + 1, n_tx):  # eliminate stream i from row j
            factor, below = _L + j * MAX_TX + i, _GRAM + j * (MAX_TX + 1)
            for v in range(LANES):
                above, pivot = _get(w, row + j, v), w[_at(_PIVOT + i, v)]
                _put(w, factor, v, complex(above.real * pivot, -above.imag * pivot))
            for k in range(j, n_tx + 1):
                for v in range(LANES):
                    _put(w, below + k, v, _get(w, below + k, v) - _get(w, factor, v) * _get(w, row + k, v))
            for k in range(i + 1):
                source, target = _INVERSE + i * MAX_TX + k, _INVERSE + j * MAX_TX + k
                for v in range(LANES):
                    _put(w, target, v, _get(w, target, v) - _get(w, factor, v) * _get(w, source, v))
        for k in range(i + 1):  # add this row's share of L^-* D^-1 L^-1
            for v in range(LANES):
                entry, pivot = _get(w, _INVERSE + i * MAX_TX + k, v), w[_at(_PIVOT + i, v)]
                weighted = complex(entry.real * pivot, -entry.imag * pivot)
                _put(w, _X + k, v, _get(w, _X + k, v) + weighted * _get(w, row + n_tx, v))
                w[_at(_DIAGONAL + k, v)] += abs((weighted * entry).real)


@kernel
def _detect(
    y: np.ndarray,
    h: np.ndarray,
    n0: np.ndarray,
    block: np.ndarray,
    out: np.ndarray,
    points: np.ndarray,
    noisy: bool,
    unbiased: bool,
    cancel: bool,
) -> int:
    n_rx, n_tx = h.shape[1], h.shape[2]
    w, done = np.ones(2 * LANES * _ROWS), np.zeros((LANES, MAX_TX), np.bool_)
    for first in range(0, len(y), LANES):
        size = min(LANES, len(y) - first)
        for v in range(size):
            trace, own = 0.0, np.uint64(block[first + v])
            for k in range(n_rx):
                _put(w, _H + n_tx * MAX_RX + k, v, y[np.uint64(first + v), k])
                for t in range(n_tx):
                    value = h[own, k, t]
                    _put(w, _H + t * MAX_RX + k, v, value)
                    trace += value.real * value.real + value.imag * value.imag
            _put(
                w,
                _NOISE,
                v,
                complex(floored(n0[first + v], trace), trace if 1e-100 < trace < 1e100 else np.nan),
            )
        done[:] = False
        for _ in range(n_tx if cancel else 1):
            _solve(w, n_rx, n_tx, noisy)
            for v in range(size):
                noise, trace, best, highest = w[_at(_NOISE, v)], w[_at(_NOISE, LANES + v)], 0, -np.inf
                for t in range(n_tx):
                    if not done[v, t]:
                        gain = 1 - noise * w[_at(_DIAGONAL + t, v)] if unbiased else 1.0
                        sound = w[_at(_DIAGONAL + t, v)] * trace < _WORST and gain > 1 / _WORST
                        x, weight = _get(w, _X + t, v), (1 / gain if unbiased else 1.0) if sound else np.nan
                        out[np.uint64(first + v), t] = complex(x.real * weight, x.imag * weight)
                        best, highest = (t, gain) if gain > highest else (best, highest)
                        if not sound:
                            w[_at(_NOISE, LANES + v)] = np.nan  # so that later steps leave NaN too
                if cancel:
                    x, done[v, best], nearest, least = out[first + v, best], True, 0j, np.inf
                    for point in points:
                        distance = (x.real - point.real) ** 2 + (x.imag - point.imag) ** 2
                        nearest, least = (point, distance) if distance < least else (nearest, least)
                    for k in range(n_rx):
                        received, column = _H + n_tx * MAX_RX + k, _H + best * MAX_RX + k
                        _put(w, received, v, _get(w, received, v) - nearest * _get(w, column, v))
                        _put(w, column, v, 0j)
    return len(y)

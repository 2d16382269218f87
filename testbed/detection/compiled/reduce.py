"""From (y, H, N0) to tiles. Nothing after this depends on the number of receivers.

The Gram matrix is formed in double precision, since its determinant cancels for nearly parallel columns.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from testbed.detection.batch import NOISE_FLOOR
from testbed.detection.compiled.tile import (
    K_IM,
    K_RE,
    LENGTH,
    M_IM,
    M_RE,
    N0,
    Q_IM,
    Q_RE,
    SIZE,
    STREAM,
    F,
    G,
    U,
    larger,
    smaller,
)
from testbed.detection.linear import RANK_TOLERANCE
from testbed.jit import inline, kernel

#: A column this weak against the other is dead. The floor keeps |w|^2 within single precision.
_DEAD = 1e-20
#: Double precision input can be so large or small that the determinant is lost. This weight shows it in the
#: load.
_EXTREME = 1e-100
#: Columns are parallel if the square of the sine between them is below this.
_PARALLEL = RANK_TOLERANCE**2


@inline
def _gram(u: float, v: float, c_re: float, c_im: float) -> tuple[float, ...]:
    """1 / trace; u and v with their floor; 1 / u and 1 / v; the determinant and its inverse, or zeros."""
    trace = u + v
    trace = trace if trace != 0 else 1.0
    u, v = larger(u, _DEAD * trace), larger(v, _DEAD * trace)
    determinant = u * v - (c_re * c_re + c_im * c_im)
    regular = determinant > larger(_PARALLEL * u * v, _DEAD / 2 * larger(u, v) ** 2)
    inverse, both = 1 / (determinant if regular else 1.0), 1 / (u * v)
    return 1 / trace, u, v, v * both, u * both, determinant if regular else 0.0, inverse if regular else 0.0


@inline
def _noise(n0: float, scale: float) -> float:
    return smaller(larger(n0 * scale, NOISE_FLOOR), 1 / NOISE_FLOOR)


@cache
def per_vector(n_rx: int) -> Callable[..., float]:
    """For one H per vector. `y` and `h` are flat and real, and `n0` has one value, or one for each vector.

    The kernel fills `tiles` from vector `first` on, and returns the sum of |y|^2 / |H|^2, or NaN.
    """

    def reduce(
        y: np.ndarray, h: np.ndarray, n0: np.ndarray, n: int, first: int, count: int, tiles: np.ndarray
    ) -> float:
        load, noise = 0.0, np.full(SIZE, n0[0])
        for start in range(0, count, SIZE):
            rows, size = tiles[start // SIZE * LENGTH :], min(SIZE, count - start)
            ys, hs = y[2 * n_rx * (first + start) :], h[4 * n_rx * (first + start) :]
            powers = n0[first + start :] if len(n0) > 1 else noise
            for i in range(size):
                u = v = c_re = c_im = a_re = a_im = b_re = b_im = energy = 0.0
                for r in range(n_rx):
                    j = n_rx * i + r
                    y_re, y_im = np.float64(ys[2 * j]), np.float64(ys[2 * j + 1])
                    s_re, s_im = np.float64(hs[4 * j]), np.float64(hs[4 * j + 1])
                    t_re, t_im = np.float64(hs[4 * j + 2]), np.float64(hs[4 * j + 3])
                    u += s_re * s_re + s_im * s_im
                    v += t_re * t_re + t_im * t_im
                    c_re += s_re * t_re + s_im * t_im
                    c_im += s_re * t_im - s_im * t_re
                    a_re += s_re * y_re + s_im * y_im
                    a_im += s_re * y_im - s_im * y_re
                    b_re += t_re * y_re + t_im * y_im
                    b_im += t_re * y_im - t_im * y_re
                    energy += y_re * y_re + y_im * y_im
                scale, u, v, over_u, over_v, determinant, inverse = _gram(u, v, c_re, c_im)
                load += (energy + c_re * c_re * scale) * scale  # the second term is there for an infinite H
                load += _EXTREME * (scale + u + v)
                rows[M_RE + i], rows[M_IM + i] = a_re * over_u, a_im * over_u
                rows[K_RE + i], rows[K_IM + i] = c_re * over_u, c_im * over_u
                rows[Q_RE + i] = (u * b_re - (c_re * a_re + c_im * a_im)) * inverse
                rows[Q_IM + i] = (u * b_im - (c_re * a_im - c_im * a_re)) * inverse
                rows[U + i], rows[G + i] = u * scale, determinant * over_u * scale
                rows[STREAM + M_RE + i], rows[STREAM + M_IM + i] = b_re * over_v, b_im * over_v
                rows[STREAM + K_RE + i], rows[STREAM + K_IM + i] = c_re * over_v, -c_im * over_v
                rows[STREAM + Q_RE + i] = (v * a_re - (c_re * b_re - c_im * b_im)) * inverse
                rows[STREAM + Q_IM + i] = (v * a_im - (c_re * b_im + c_im * b_re)) * inverse
                rows[STREAM + U + i], rows[STREAM + G + i] = v * scale, determinant * over_v * scale
                rows[N0 + i] = rows[STREAM + N0 + i] = _noise(powers[i], scale)
        return load

    return kernel(reduce, f"vector{n_rx}")


@cache
def per_block(n_rx: int) -> Callable[..., float]:
    """The same for blocks of n vectors that share an H. `n0` may also have one value for each block."""

    def reduce(
        y: np.ndarray, h: np.ndarray, n0: np.ndarray, n: int, first: int, count: int, tiles: np.ndarray
    ) -> float:
        load, done = 0.0, 0
        filters = np.empty(4 * n_rx, y.dtype)
        while done < count:
            block, within = divmod(first + done, n)
            size = min(n - within, count - done, SIZE - done % SIZE)
            ys, hs = y[2 * n_rx * (first + done) :], h[4 * n_rx * block :]
            for stream in range(2):
                rows = tiles[done // SIZE * LENGTH + stream * STREAM + done % SIZE :]
                scale, k_re, k_im, u, g = _filters(hs, n_rx, stream, filters)
                energy = F(0)
                for i in range(size):
                    m_re = m_im = q_re = q_im = F(0)
                    for r in range(n_rx):
                        j = 2 * (n_rx * i + r)  # made unsigned below, or a test for its sign stops LLVM
                        y_re, y_im = ys[np.uint64(j)], ys[np.uint64(j + 1)]
                        m_re += filters[4 * r] * y_re + filters[4 * r + 1] * y_im
                        m_im += filters[4 * r] * y_im - filters[4 * r + 1] * y_re
                        q_re += filters[4 * r + 2] * y_re + filters[4 * r + 3] * y_im
                        q_im += filters[4 * r + 2] * y_im - filters[4 * r + 3] * y_re
                    energy += F(u) * (m_re * m_re + m_im * m_im) + F(g) * (q_re * q_re + q_im * q_im)
                    rows[M_RE + i], rows[M_IM + i], rows[Q_RE + i], rows[Q_IM + i] = m_re, m_im, q_re, q_im
                load += float(energy) + _EXTREME * (scale + 1 / scale)
                noise = _noise(n0[min(block, len(n0) - 1)], scale)
                for i in range(size):
                    rows[K_RE + i], rows[K_IM + i], rows[U + i], rows[G + i], rows[N0 + i] = (
                        k_re,
                        k_im,
                        u,
                        g,
                        noise,
                    )
                if len(n0) * 2 * n_rx == len(y):
                    for i in range(size):
                        rows[N0 + i] = _noise(n0[first + done + i], scale)
            done += size
        return load

    return kernel(reduce, f"block{n_rx}")


@inline
def _filters(
    h: np.ndarray, n_rx: int, stream: int, filters: np.ndarray
) -> tuple[float, float, float, float, float]:
    """Fill in the vectors whose inner products with y are m and q. Returns 1 / trace, k, u and g."""
    own, other = 2 * stream, 2 - 2 * stream
    u = v = c_re = c_im = 0.0
    for r in range(n_rx):
        s_re, s_im = np.float64(h[4 * r + own]), np.float64(h[4 * r + own + 1])
        t_re, t_im = np.float64(h[4 * r + other]), np.float64(h[4 * r + other + 1])
        u, v = u + s_re * s_re + s_im * s_im, v + t_re * t_re + t_im * t_im
        c_re, c_im = c_re + s_re * t_re + s_im * t_im, c_im + s_re * t_im - s_im * t_re
    scale, u, _, over_u, _, determinant, inverse = _gram(u, v, c_re, c_im)
    for r in range(n_rx):
        s_re, s_im = h[4 * r + own], h[4 * r + own + 1]
        filters[4 * r], filters[4 * r + 1] = s_re * over_u, s_im * over_u
        filters[4 * r + 2] = (u * h[4 * r + other] - (c_re * s_re - c_im * s_im)) * inverse
        filters[4 * r + 3] = (u * h[4 * r + other + 1] - (c_re * s_im + c_im * s_re)) * inverse
    return scale, c_re * over_u, c_im * over_u, u * scale, determinant * over_u * scale

"""The layout of a tile: rows of float32, each holding one quantity for SIZE vectors.

H is scaled to unit norm. Call one symbol x, and the other, which is enumerated, e. Up to a constant,

    |y - Hx|^2 = u |x - w|^2 + g |e - q|^2,    with w = m - k e.

Here w is the paper's z*/u, and q is the zero-forcing estimate of e. Both terms are of the size of the noise
at the true symbols, so single precision loses nothing to cancellation at any SNR.
"""

import numpy as np

from testbed.jit import inline

SIZE = 256
#: Rows lie a little further apart than their length, so that they do not share cache sets.
ROW = SIZE + 16

#: The rows for x = x1. Those for x = x2 follow, STREAM further on. X is the estimate of x.
M_RE, M_IM, K_RE, K_IM, Q_RE, Q_IM, U, G, N0, X_RE, X_IM = range(0, 11 * ROW, ROW)
STREAM = 11 * ROW
LENGTH = 2 * STREAM
#: Rows of the scratch space in which a search keeps its best terms so far.
A, B, C, D, E = range(0, 5 * ROW, ROW)

F = np.float32
ZERO, HALF, ONE, TWO = F(0), F(0.5), F(1), F(2)
HUGE, TINY = F(1e38), F(1e-36)


@inline
def scratch() -> np.ndarray:
    """Zeroed rows A to E. They start on a cache line, or every vector load would span two."""
    space = np.zeros(E + ROW + 16, np.float32)
    return space[-np.int64(space.ctypes.data) % 64 // 4 :]


@inline
def larger(a: float, b: float) -> float:
    """Unlike `max`, this is a single instruction."""
    return a if a > b else b


@inline
def smaller(a: float, b: float) -> float:
    return a if a < b else b


@inline
def choose(take: bool, new: float, old: float) -> float:
    """For a value that is stored over `old`.

    The idle maximum keeps LLVM from using a masked store, which is slow on AVX2.
    """
    return larger(new if take else old, -HUGE)


@inline
def candidate(rows: np.ndarray, v: int, e_re: float, e_im: float) -> tuple[float, float, float]:
    """w, and g |e - q|^2."""
    k_re, k_im = rows[K_RE + v], rows[K_IM + v]
    d_re, d_im = e_re - rows[Q_RE + v], e_im - rows[Q_IM + v]
    return (
        rows[M_RE + v] - (k_re * e_re - k_im * e_im),
        rows[M_IM + v] - (k_re * e_im + k_im * e_re),
        rows[G + v] * (d_re * d_re + d_im * d_im),
    )

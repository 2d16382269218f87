"""From the X-hat in tiles to the caller's array, as symbols or as labels."""

import numpy as np

from testbed.detection.compiled.tile import (
    HALF,
    HUGE,
    LENGTH,
    SIZE,
    STREAM,
    X_IM,
    X_RE,
    ZERO,
    A,
    B,
    C,
    D,
    choose,
    larger,
    scratch,
)
from testbed.jit import inline, kernel


@kernel
def store(tiles: np.ndarray, symbols: np.ndarray) -> None:
    """`symbols` is (vectors, 2) complex64, seen as flat float32."""
    for tile in range(len(tiles) // LENGTH):
        rows, out = tiles[tile * LENGTH :], symbols[4 * tile * SIZE :]
        for v in range(min(SIZE, len(out) // 4)):
            out[4 * v], out[4 * v + 1] = rows[X_RE + v], rows[X_IM + v]
            out[4 * v + 2], out[4 * v + 3] = rows[STREAM + X_RE + v], rows[STREAM + X_IM + v]


@inline
def _closer(
    dot: float, half_energy: float, plus: float, minus: float, best: float, label: float
) -> tuple[float, float]:
    closeness = abs(dot) - half_energy
    return larger(closeness, best), choose(closeness > best, minus if dot < ZERO else plus, label)


@kernel
def slice_to(tiles: np.ndarray, half: np.ndarray, labels: np.ndarray) -> None:
    """Rows of `half` are (real, imaginary, label, label of the opposite point). `labels` is flat."""
    state = scratch()
    for tile in range(len(tiles) // LENGTH):
        rows, out = tiles[tile * LENGTH :], labels[2 * tile * SIZE :]
        for v in range(SIZE):
            state[A + v] = state[C + v] = -HUGE
        for index in range(len(half)):
            p_re, p_im, plus, minus = half[index, 0], half[index, 1], half[index, 2], half[index, 3]
            energy = HALF * (p_re * p_re + p_im * p_im)
            for v in range(SIZE):
                dot = rows[X_RE + v] * p_re + rows[X_IM + v] * p_im
                state[A + v], state[B + v] = _closer(dot, energy, plus, minus, state[A + v], state[B + v])
                dot = rows[STREAM + X_RE + v] * p_re + rows[STREAM + X_IM + v] * p_im
                state[C + v], state[D + v] = _closer(dot, energy, plus, minus, state[C + v], state[D + v])
        for v in range(min(SIZE, len(out) // 2)):
            out[2 * v], out[2 * v + 1] = np.int32(state[B + v]), np.int32(state[D + v])

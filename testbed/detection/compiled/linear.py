"""The linear detectors, and successive cancellation."""

import numpy as np

from testbed.detection.compiled import finish
from testbed.detection.compiled.tables import tables_of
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
    TINY,
    X_IM,
    X_RE,
    F,
    G,
    U,
    candidate,
)
from testbed.detection.constellations import Constellation
from testbed.detection.linear import RANK_TOLERANCE
from testbed.detection.rule import Stage
from testbed.jit import inline, kernel

_SINGULAR = F(RANK_TOLERANCE**2)


@kernel
def zf(tiles: np.ndarray) -> None:
    """For a singular H, the pseudo-inverse is the matched filter over the trace."""
    for side in range(len(tiles) // STREAM):
        rows, other = tiles[side * STREAM :], tiles[(side ^ 1) * STREAM :]
        for v in range(SIZE):
            regular, u = rows[G + v] * rows[U + v] > _SINGULAR, rows[U + v]
            q_re, q_im, m_re, m_im = other[Q_RE + v], other[Q_IM + v], rows[M_RE + v], rows[M_IM + v]
            rows[X_RE + v], rows[X_IM + v] = q_re if regular else u * m_re, q_im if regular else u * m_im


@inline
def precision(rows: np.ndarray, v: int) -> tuple[float, float]:
    """The weight of |w|^2 once a Gaussian x is integrated out, and N0 times the SINR of e."""
    weight = rows[U + v] * rows[N0 + v] / (rows[U + v] + rows[N0 + v])
    return weight, rows[G + v] + weight * (rows[K_RE + v] * rows[K_RE + v] + rows[K_IM + v] * rows[K_IM + v])


@kernel
def mmse(tiles: np.ndarray, unbiased: bool) -> None:
    for side in range(len(tiles) // STREAM):
        rows, out = tiles[side * STREAM :], tiles[(side ^ 1) * STREAM :]
        for v in range(SIZE):
            weight, sinr = precision(rows, v)
            total = sinr + (TINY if unbiased else rows[N0 + v])
            k_re, k_im, m_re, m_im = rows[K_RE + v], rows[K_IM + v], rows[M_RE + v], rows[M_IM + v]
            out[X_RE + v] = (rows[G + v] * rows[Q_RE + v] + weight * (k_re * m_re + k_im * m_im)) / total
            out[X_IM + v] = (rows[G + v] * rows[Q_IM + v] + weight * (k_re * m_im - k_im * m_re)) / total


@kernel
def cancel(tiles: np.ndarray, labels: np.ndarray, points: np.ndarray) -> None:
    """After unbiased MMSE and slicing: estimate the weaker stream again, without the stronger one."""
    for tile in range(len(tiles) // LENGTH):
        first, second = tiles[tile * LENGTH :], tiles[tile * LENGTH + STREAM :]
        for v in range(min(SIZE, len(labels) // 2 - tile * SIZE)):
            weaker = int(first[U + v] >= second[U + v])  # of two streams, the stronger has the higher SINR
            rows, label = tiles[tile * LENGTH + weaker * STREAM :], labels[2 * (tile * SIZE + v) + 1 - weaker]
            rows[X_RE + v], rows[X_IM + v], _ = candidate(rows, v, points[label, 0], points[label, 1])


def zf_stage(constellation: Constellation, decide: bool) -> Stage:
    return zf


def mmse_stage(constellation: Constellation, decide: bool, unbiased: bool) -> Stage:
    return lambda tiles: mmse(tiles, unbiased)


def sic_stage(constellation: Constellation, decide: bool) -> Stage:
    tables = tables_of(constellation)

    def stage(tiles: np.ndarray) -> None:
        labels = np.empty(2 * SIZE * (len(tiles) // LENGTH), np.int16)
        mmse(tiles, True)
        finish.slice_to(tiles, tables.half, labels)
        cancel(tiles, labels, tables.points)

    return stage

"""A constellation as the kernels take it."""

from functools import cache
from typing import NamedTuple

import numpy as np

from testbed.detection.constellations import Constellation


class Tables(NamedTuple):
    #: Rows of (real, imaginary).
    points: np.ndarray
    #: One of each pair of opposite points: rows of (real, imaginary, its label, the opposite one's label).
    half: np.ndarray
    #: Rows of (radius, log of its share of the points).
    rings: np.ndarray


@cache
def tables_of(constellation: Constellation) -> Tables:
    points, (radii, shares) = constellation.points, constellation.rings
    labels, opposite = np.arange(len(points)), constellation.nearest(-points)
    # Rounding makes zeros exact: cos(pi / 2) would lead to subnormal products, which are slow.
    table = np.stack([points.real, points.imag, labels, opposite], axis=1).round(12).astype(np.float32)
    rings = np.stack([radii, np.log(shares)], axis=1).astype(np.float32)
    return Tables(points=table[:, :2].copy(), half=table[labels < opposite], rings=rings)

"""Log-likelihood ratios, in plain NumPy: log P(bit = 0) / P(bit = 1), the label's most significant bit first.

Each rule finds log P(x_n = point), up to a constant, for every stream: its posterior, shaped (..., n_tx, M).
"""

import numpy as np
from scipy.special import logsumexp

from testbed.detection.constellations import Constellation

#: LLRs are limited to this, so that single precision holds them.
MOST_LLR = 1e30


def label_bits(labels: np.ndarray, bits: int) -> np.ndarray:
    """(..., bits) of 0 and 1."""
    return (labels[..., None] >> np.arange(bits - 1, -1, -1).astype(labels.dtype) & 1).astype(np.uint8)


def combine(values: np.ndarray, axis: int | tuple[int, ...], largest: bool) -> np.ndarray:
    """The logarithm of a sum of probabilities, or if `largest`, of its largest term."""
    return values.max(axis=axis) if largest else logsumexp(values, axis=axis)


def to_llr(posterior: np.ndarray, largest: bool = False) -> np.ndarray:
    """(..., bits) from (..., M)."""
    llr = []
    for bit in range(posterior.shape[-1].bit_length() - 1):
        halves = combine(posterior.reshape(*posterior.shape[:-1], 2**bit, 2, -1), (-3, -1), largest)
        llr.append(halves[..., 0] - halves[..., 1])
    return np.stack(llr, axis=-1)


def demap(x_hat: np.ndarray, sinr: np.ndarray, constellation: Constellation) -> np.ndarray:
    """For an unbiased estimate with Gaussian error of variance 1 / `sinr`, summing over the points."""
    return to_llr(-sinr[..., None] * np.abs(x_hat[..., None] - constellation.points) ** 2)


def marginals(joint: np.ndarray, m: int, largest: bool) -> np.ndarray:
    """(..., streams, M) from the log probabilities (..., M^streams) of `search.candidates`."""
    streams = round(np.log(joint.shape[-1]) / np.log(m))
    shapes = ((*joint.shape[:-1], -1, m, m**stream) for stream in range(streams))
    return np.stack([combine(joint.reshape(shape), (-3, -1), largest) for shape in shapes], axis=-2)

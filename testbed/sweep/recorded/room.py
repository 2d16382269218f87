"""The statistics of the recorded channels, beside those of i.i.d. Rayleigh fading."""

import math
from typing import Any

import numpy as np

from drivers.signals import complex_normal
from testbed.sweep.recorded.matrices import MOST_MATRICES, Matrices

#: The SNR at each antenna for which the capacity is given.
CAPACITY_SNR_DB = 10.0
PROBABILITIES = np.arange(1, 100) / 100
#: The estimates cannot tell an eigenvalue from 0 below this share of their own error.
_UNRESOLVED = 0.1


def room_of(matrices: Matrices, channels: int, together: int) -> dict[str, Any] | None:
    """`SweepResult.room`. Importance sampling can leave a very short recording without a matrix.

    The `channels` were scaled to a mean power of 1 in groups of `together`, which narrows their distribution.
    The reference is scaled alike.
    """
    h = matrices.h
    if not len(h):
        return None
    n_rx, error = h.shape[1], matrices.error.mean(axis=1)
    together = min(together, MOST_MATRICES)
    rayleigh = complex_normal(np.random.default_rng(0), (4 * MOST_MATRICES // together, together, n_rx, 2))
    rayleigh /= np.sqrt(np.mean(np.abs(rayleigh) ** 2, axis=(1, 2, 3), keepdims=True))
    ideal = _quantiles(rayleigh.reshape(-1, n_rx, 2), np.zeros(1))
    return {
        "matrices": len(h),
        "independent_channels": channels,
        "estimation_error_db": 10 * math.log10(error.mean() + 1e-30),
        "capacity_snr_db": CAPACITY_SNR_DB,
        "probabilities": PROBABILITIES.tolist(),
        **_quantiles(h, error),
        "rayleigh": ideal,
        "rx_correlation": _correlation(h, matrices.error.mean(axis=0), matrices.oscillators),
        "tx_correlation": _correlation(h.mT, np.full(2, error.mean()), np.zeros(2)),
    }


def _quantiles(h: np.ndarray, error: np.ndarray) -> dict[str, list[float]]:
    """Quantiles of condition number and capacity, from the eigenvalues of H* H, which ignore RX phases."""
    gains = np.linalg.eigvalsh(h.conj().mT @ h) - (h.shape[1] - 1) * error[:, None]
    gains = np.maximum(gains, _UNRESOLVED * error[:, None] + 1e-12)
    capacity = np.log2(1 + 10 ** (CAPACITY_SNR_DB / 10) / 2 * gains).sum(axis=1)
    measures = {"condition_number": np.sqrt(gains[:, 1] / gains[:, 0]), "capacity_bps_hz": capacity}
    return {
        key: np.quantile(values, PROBABILITIES, method="inverted_cdf").tolist()
        for key, values in measures.items()
    }


def _correlation(h: np.ndarray, error: np.ndarray, oscillators: np.ndarray) -> list[list[float | None]]:
    """|E h_a h_b*| of the rows a and b over their rms values. None for rows without a common phase."""
    products = (h @ h.conj().mT).mean(axis=0) / h.shape[2]
    rms = np.sqrt(np.maximum(products.diagonal().real - error, error + 1e-30))
    sizes = np.minimum(np.abs(products) / np.outer(rms, rms), 1)
    np.fill_diagonal(sizes, 1)
    return [
        [float(size) if own == other else None for size, other in zip(row, oscillators, strict=True)]
        for row, own in zip(sizes, oscillators, strict=True)
    ]

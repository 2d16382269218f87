"""Measured channels, read from .npy files."""

from pathlib import Path

import numpy as np

from drivers.npy import open_npy

MAX_VALUES = 2**27


def load_matrices(path: Path, n_rx: int, n_tx: int) -> np.ndarray:
    """The first antennas of a file shaped (..., n_rx, n_tx), scaled to a mean |h|^2 of 1."""
    stored = open_npy(path)
    if stored.ndim < 2 or stored.size == 0 or stored.size > MAX_VALUES:
        raise ValueError(
            f"{path} has the shape {stored.shape}. Save channel matrices shaped (..., n_rx, n_tx), with at "
            f"least one and at most {MAX_VALUES} values."
        )
    if stored.shape[-2] < n_rx or stored.shape[-1] < n_tx:
        raise ValueError(
            f"{path} has {stored.shape[-2]} RX and {stored.shape[-1]} TX antennas (shape {stored.shape}), "
            f"but {n_rx} and {n_tx} are needed. Use fewer antennas or another file."
        )
    h = np.array(stored[..., :n_rx, :n_tx], complex)
    if not (np.isfinite(h).all() and h.any()):
        raise ValueError(
            f"{path} holds NaN, infinity or only zeros. Remove those matrices and save it again."
        )
    h /= np.abs(h).max()
    return (h / np.sqrt(np.mean(np.abs(h) ** 2))).astype(np.complex64)

"""Measured channels, read from .npy files."""

from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files import read_json
from drivers.models.channels import Response, path_power
from drivers.npy import open_npy

MAX_VALUES = 2**27
WIFI_SPACING_HZ = 312.5e3


def load_matrices(path: Path, n_rx: int, n_tx: int) -> np.ndarray:
    """The first antennas of a file shaped (..., n_rx, n_tx), scaled to a `path_power` of 1."""
    stored = open_npy(path)
    if stored.ndim < 2 or stored.size == 0 or stored.size > MAX_VALUES:
        raise InputError(
            f"{path} has the shape {stored.shape}. Save channel matrices shaped (..., n_rx, n_tx), with at "
            f"least one and at most {MAX_VALUES} values."
        )
    if stored.shape[-2] < n_rx or stored.shape[-1] < n_tx:
        raise InputError(
            f"{path} has {stored.shape[-2]} RX and {stored.shape[-1]} TX antennas (shape {stored.shape}), "
            f"but {n_rx} and {n_tx} are needed. Use fewer antennas or another file."
        )
    h = np.array(stored[..., :n_rx, :n_tx], complex)
    if not (np.isfinite(h).all() and h.any()):
        raise InputError(
            f"{path} holds NaN, infinity or only zeros. Remove those matrices and save it again."
        )
    h /= np.abs(h).max()
    return (h / np.sqrt(path_power(np.mean(np.abs(h.reshape(-1, n_rx, n_tx)) ** 2, axis=0)))).astype(
        np.complex64
    )


def load_frequencies(path: Path, channel_file: Path) -> np.ndarray:
    """Subcarrier frequencies in Hz from the carrier: a JSON list, or lists keyed by channel file.

    Small numbers are subcarrier indices of Wi-Fi.
    """
    stored = read_json(path, 2**24)
    if isinstance(stored, dict):
        stored = stored.get(channel_file.name, stored.get(channel_file.stem))
    try:
        values = np.array(stored, float)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if values.ndim != 1 or not np.isfinite(values).all() or not 2 <= len(values) == len(np.unique(values)):
        raise InputError(
            f"{path} gives no subcarriers for {channel_file.name}. Write a list of distinct frequencies in "
            "Hz from the carrier, or of Wi-Fi subcarrier indices."
        )
    return values * WIFI_SPACING_HZ if np.abs(values).max() < 4096 else values


class Responses:
    """Measured frequency responses, (packets, subcarriers, n_rx, n_tx), of which each draw plays one.

    Between subcarriers a cubic spline interpolates, and beyond them the last one holds. A packet's mean delay
    is its receiver's timing and is taken out. The mean |h|^2 is 1 within `bandwidth_hz`.
    """

    def __init__(self, h: np.ndarray, frequencies_hz: np.ndarray, bandwidth_hz: float) -> None:
        if h.ndim < 3 or h.shape[-3] != len(frequencies_hz):
            raise InputError(
                f"There are {len(frequencies_hz)} subcarriers, but the channel has the shape {h.shape}. Save "
                "it as (packets, subcarriers, n_rx, n_tx)."
            )
        order = frequencies_hz.argsort()
        self.frequencies_hz, h = frequencies_hz[order], h.reshape(-1, *h.shape[-3:])[:, order]
        inside = np.abs(self.frequencies_hz) <= max(bandwidth_hz / 2, np.abs(frequencies_hz).min())
        self.h = h / np.sqrt(np.mean(np.abs(h[:, inside]) ** 2) + 1e-30)

    def draw(self, rng: np.random.Generator) -> Response:
        from scipy.interpolate import CubicSpline

        h, known = self.h[rng.integers(len(self.h))], self.frequencies_hz
        steps = np.diff(known)
        usual = np.isclose(steps, np.sort(steps)[len(steps) // 2], rtol=0.01)
        slope = np.angle(np.vdot(h[:-1][usual], h[1:][usual])) / steps[usual].mean()
        spline = CubicSpline(known, h * np.exp(-1j * slope * known)[:, None, None])
        return lambda frequencies_hz, times_s: np.moveaxis(
            spline(frequencies_hz.clip(known[0], known[-1])), 0, -1
        )[:, :, None]

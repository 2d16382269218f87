"""Measured frequency responses as a channel."""

import numpy as np

from drivers.models.channels import Response


class Responses:
    """Measured frequency responses, (packets, subcarriers, n_rx, n_tx), of which each draw plays one.

    Between subcarriers a cubic spline interpolates, and beyond them the last one holds. A packet's mean delay
    is its receiver's timing and is taken out. The mean |h|^2 is 1 within `bandwidth_hz`.
    """

    def __init__(self, h: np.ndarray, frequencies_hz: np.ndarray, bandwidth_hz: float) -> None:
        order = frequencies_hz.argsort()
        self.frequencies_hz, h = frequencies_hz[order], h[:, order]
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

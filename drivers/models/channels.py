"""Channels between the antennas: fixed, fading, of a chosen condition number, or measured.

Fading channels have E|h|^2 = 1. A cable has h = 1 where it connects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from drivers.models.profiles import FLAT, LINE_OF_SIGHT_SHIFT, Profile
from drivers.signals import complex_normal

#: response(frequencies_hz, times_s) gives H, broadcastable to (n_rx, n_tx, times, frequencies).
Response = Callable[[np.ndarray, np.ndarray], np.ndarray]

Normal = Callable[[np.random.Generator, tuple[int, ...], float], np.ndarray]

#: A path 20 dB below the strongest is taken as not connected.
ABSENT = 0.01


class Channel(Protocol):
    def draw(self, rng: np.random.Generator) -> Response:
        """One realisation."""


@dataclass(frozen=True)
class Matrices:
    """Flat channels taken at random from `pool` (count, n_rx, n_tx). One matrix makes a static channel."""

    pool: np.ndarray

    def matrices(self, rng: np.random.Generator, count: int, normal: Normal = complex_normal) -> np.ndarray:
        return self.pool[rng.integers(len(self.pool), size=count)].astype(np.complex64, copy=False)

    def draw(self, rng: np.random.Generator) -> Response:
        h = self.matrices(rng, 1)[0]
        return lambda frequencies_hz, times_s: h[..., None, None]


def cable(n_rx: int, n_tx: int) -> Matrices:
    """RX k is connected to TX k only. Further receivers are split off the same cables, in turn."""
    return Matrices(np.eye(n_tx)[None, np.arange(n_rx) % n_tx])


@dataclass(frozen=True)
class Fading:
    """Rayleigh or Rician fading.

    `k_factor` is the linear power ratio of line of sight to scatter; the line of sight is broadside, all
    ones. Antennas i and j at either end correlate by `correlation` ** |i - j| (the Kronecker model). The
    echoes follow the `profile`, whose delays are in units of `delay_spread_s`.
    """

    n_rx: int
    n_tx: int
    k_factor: float = 0.0
    correlation: float = 0.0
    doppler_hz: float = 0.0
    delay_spread_s: float = 0.0
    profile: Profile = FLAT

    def matrices(self, rng: np.random.Generator, count: int, normal: Normal = complex_normal) -> np.ndarray:
        """`count` independent flat channels, (count, n_rx, n_tx). `normal` is the Gaussian source."""
        h = self._scatter(rng, count, normal)
        if self.k_factor:
            h += self._line_of_sight
        return h

    def draw(self, rng: np.random.Generator) -> Response:
        """One realisation for a short time, of 16 rays if it moves. The statistics hold over many draws."""
        rays = 16 if self.doppler_hz else 1
        gains = self._scatter(rng, self._taps * rays).reshape(self._taps, rays, self.n_rx, self.n_tx)
        return self._sum_of_rays(gains, rng.uniform(0, np.pi, rays))

    def room(self, rng: np.random.Generator) -> Response:
        """One realisation whose statistics hold over time, if it moves.

        Rays with different Doppler shifts are uncorrelated over time. The time average of h h* is then the
        sum of g g* over the rays' gains g, and orthonormal gains make that sum equal to its expected value.
        Each ray arrives from its own sector of angles, so that the autocorrelation is J0(2 pi doppler t).
        """
        if not self.doppler_hz:
            return self.draw(rng)
        coefficients = self._taps * self.n_rx * self.n_tx
        rays = max(256, coefficients)  # with fewer, deep fades do not follow Rayleigh's distribution
        orthonormal, _ = np.linalg.qr(complex_normal(rng, (rays, coefficients)))
        white = orthonormal.reshape(-1, self.n_rx, self.n_tx) * (rays / (1 + self.k_factor)) ** 0.5
        gains = self._correlated(white).reshape(rays, self._taps, self.n_rx, self.n_tx)
        angles = np.pi * (np.arange(rays) + rng.random(rays)) / rays
        return self._sum_of_rays(gains.swapaxes(0, 1), angles)

    def _sum_of_rays(self, gains: np.ndarray, angles: np.ndarray) -> Response:
        """Clarke's model. `gains` is (taps, rays, n_rx, n_tx), and is scaled in place to the taps' powers."""
        rays, delays = gains.shape[1], np.array(self.profile.delays)
        gains *= np.sqrt(self.profile.powers / rays)[:, None, None, None]
        shifts_hz = self.doppler_hz * np.cos(angles)

        def response(frequencies_hz: np.ndarray, times_s: np.ndarray) -> np.ndarray:
            motion = np.exp(2j * np.pi * np.outer(times_s if rays > 1 else 0, shifts_hz))
            h = motion @ gains.transpose(2, 3, 1, 0)  # (n_rx, n_tx, times, taps)
            if self.delay_spread_s:  # or else one value holds for all frequencies
                h = h @ np.exp(-2j * np.pi * np.outer(delays * self.delay_spread_s, frequencies_hz))
            if self.profile.k_factor and rays > 1:
                turns = LINE_OF_SIGHT_SHIFT * self.doppler_hz * times_s[:, None]
                return h + self._line_of_sight * np.exp(2j * np.pi * turns)
            return h + self._line_of_sight

        return response

    @property
    def _taps(self) -> int:
        return len(self.profile.delays)

    @property
    def _line_of_sight(self) -> float:
        return (self.k_factor / (1 + self.k_factor)) ** 0.5

    def _scatter(self, rng: np.random.Generator, count: int, normal: Normal = complex_normal) -> np.ndarray:
        return self._correlated(normal(rng, (count, self.n_rx, self.n_tx), 1 / (1 + self.k_factor)))

    def _correlated(self, h: np.ndarray) -> np.ndarray:
        if self.correlation:
            mixing = np.kron(self._root(self.n_rx), self._root(self.n_tx))
            h = (h.reshape(len(h), -1) @ mixing.T).reshape(h.shape)
        return h

    def _root(self, n: int) -> np.ndarray:
        distance = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        return np.linalg.cholesky(self.correlation**distance).astype(np.complex64)


@dataclass(frozen=True)
class Walk:
    """A loss that rises from 0 to `depth_db` and falls back in each period, linearly in dB."""

    depth_db: float = 0.0
    period_s: float = 1.0

    def loss_db(self, times_s: np.ndarray) -> np.ndarray:
        phase = times_s / self.period_s % 1
        return self.depth_db * (1 - np.abs(2 * phase - 1))

    def through(self, channel: Response, start_s: float = 0.0) -> Response:
        """`channel` with this loss. The channel's time 0 is `start_s` into the walk."""
        if not self.depth_db:
            return channel

        def response(frequencies_hz: np.ndarray, times_s: np.ndarray) -> np.ndarray:
            amplitude = 10 ** (-self.loss_db(start_s + times_s) / 20)
            return channel(frequencies_hz, times_s) * amplitude[:, None]

        return response


def crosstalk(powers: np.ndarray) -> float:
    """The largest ratio of a receiver's second strongest path to its strongest, from powers (n_rx, n_tx)."""
    ranked = np.sort(powers, axis=1)
    return float((ranked[:, -2] / np.maximum(ranked[:, -1], 1e-300)).max()) if powers.shape[1] > 1 else 1.0


def path_power(powers: np.ndarray) -> float:
    """The E|h|^2 to which Eb/N0 refers. Between cables the absent paths are left out of that mean."""
    return float(powers.max(axis=1).mean() if crosstalk(powers) < ABSENT else powers.mean())


@dataclass(frozen=True)
class Conditioned:
    """H = U S V*, with U and V from a Rayleigh draw.

    The singular values S fall geometrically by `condition_number`, and give every H a mean |h|^2 of 1.
    """

    n_rx: int
    n_tx: int
    condition_number: float

    def matrices(self, rng: np.random.Generator, count: int, normal: Normal = complex_normal) -> np.ndarray:
        u, drawn, v = np.linalg.svd(normal(rng, (count, self.n_rx, self.n_tx), 1.0), full_matrices=False)
        values = np.geomspace(1, 1 / self.condition_number, drawn.shape[-1])
        values *= np.sqrt(self.n_rx * self.n_tx) / np.linalg.norm(values)
        return (u * values.astype(np.float32)) @ v

    def draw(self, rng: np.random.Generator) -> Response:
        return Matrices(self.matrices(rng, 1)).draw(rng)


class Responses:
    """Measured frequency responses, (packets, subcarriers, n_rx, n_tx), of which each draw plays one.

    Between subcarriers a cubic spline interpolates, and beyond them the last value is held. A packet's mean
    delay is its receiver's timing offset, and is removed. The mean |h|^2 is 1 within `bandwidth_hz`, for
    which `h` is scaled by `scale_db`.
    """

    def __init__(self, h: np.ndarray, frequencies_hz: np.ndarray, bandwidth_hz: float) -> None:
        order = frequencies_hz.argsort()
        self.frequencies_hz, h = frequencies_hz[order], h[:, order]
        inside = np.abs(self.frequencies_hz) <= max(bandwidth_hz / 2, np.abs(frequencies_hz).min())
        power = np.mean(np.abs(h[:, inside]) ** 2) + 1e-30
        self.h, self.scale_db = h / np.sqrt(power), float(-10 * np.log10(power))

    def draw(self, rng: np.random.Generator) -> Response:
        from scipy.interpolate import CubicSpline

        h, known = self.h[rng.integers(len(self.h))], self.frequencies_hz
        steps = np.diff(known)
        regular = np.isclose(steps, np.sort(steps)[len(steps) // 2], rtol=0.01)
        slope = np.angle(np.vdot(h[:-1][regular], h[1:][regular])) / steps[regular].mean()
        spline = CubicSpline(known, h * np.exp(-1j * slope * known)[:, None, None])
        return lambda frequencies_hz, times_s: np.moveaxis(
            spline(frequencies_hz.clip(known[0], known[-1])), 0, -1
        )[:, :, None]


class Echoes:
    """Paths with their delays, both (count, n_rx, n_tx, paths), of which each draw plays one set.

    The `path_power` is 1 within `bandwidth_hz`, for which the gains are scaled by `scale_db`.
    """

    def __init__(self, gains: np.ndarray, delays_s: np.ndarray, bandwidth_hz: float) -> None:
        # The in-band power is averaged over a subset of the channels, which bounds the time.
        subset = np.random.default_rng(0).permutation(len(gains))[:4096]
        in_band = [
            np.abs(_response(gains[subset], delays_s[subset], np.array([frequency_hz]))[..., 0]) ** 2
            for frequency_hz in np.linspace(-0.5, 0.5, 33) * bandwidth_hz
        ]
        # The paths' own powers are known for all channels, and correct the bias of the subset.
        energy = np.sum(np.abs(gains) ** 2, axis=(1, 2, 3))
        power = path_power(np.mean(in_band, axis=(0, 1))) * float(energy.mean() / energy[subset].mean())
        self.gains, self.delays_s = gains / power**0.5, delays_s
        self.scale_db = float(-10 * np.log10(power))

    def draw(self, rng: np.random.Generator) -> Response:
        index = rng.integers(len(self.gains))
        gains, delays_s = self.gains[index], self.delays_s[index]
        return lambda frequencies_hz, times_s: _response(gains, delays_s, frequencies_hz)[:, :, None]


def _response(gains: np.ndarray, delays_s: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
    """H(f) = sum over the paths of gain * exp(-j 2 pi f delay), with frequencies in place of paths."""
    return np.einsum("...p,...pf->...f", gains, np.exp(-2j * np.pi * delays_s[..., None] * frequencies_hz))

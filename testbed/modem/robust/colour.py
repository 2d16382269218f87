"""Steady noise that differs across the band: its covariance on each subcarrier, and H estimated in it.

`pilots` is (frames, subcarriers, slots, n_rx), as in `Received`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from testbed.modem.received import Received, of_any_noise
from testbed.modem.waveform import Waveform, loaded
from testbed.modem.whitening import inverse

#: The standard deviations, in subcarriers, of the windows over which covariances may be averaged.
_WINDOWS = np.array([0.3, 0.45, 0.7, 1, 2, 4, 8, 16])
#: So many neighbouring subcarriers choose their window together.
_VOTERS = 5
#: This share of the noise's eigenvalues is taken to lie under its white floor.
_UNDER_THE_FLOOR = 0.3
_ITERATIONS = 10


@dataclass(frozen=True)
class Colour:
    """`covariances` is (subcarriers, n_rx, n_rx).

    `log_volume` is the mean of log det R + r* R^-1 r - n_rx over residuals r that R was not estimated from.
    It compares with the log determinant of any other model's covariance: the lower fits better.
    """

    covariances: np.ndarray
    log_volume: float


def pilot_residual(pilots: np.ndarray) -> np.ndarray:
    """What a steady H leaves, (frames, n_rx, slots, subcarriers). Slots of one kind differ only by noise."""
    frames, subcarriers, slots, n_rx = pilots.shape
    kinds = np.ascontiguousarray(pilots.transpose(0, 3, 2, 1), np.complex64)
    kinds = kinds.reshape(frames, n_rx, slots // 2, 2, subcarriers)
    return (kinds - kinds.mean(axis=2, keepdims=True)).reshape(frames, n_rx, slots, subcarriers)


def noise_colour(residual: np.ndarray) -> Colour:
    """Each subcarrier's sample covariance, averaged over as many neighbours as predicts best.

    The two kinds of pilot symbol give two independent estimates, and each tests the other
    (cross-validation). So a narrow peak stays narrow, and a gentle slope is smoothed.
    """
    frames, n_rx, slots, subcarriers = residual.shape
    kinds = residual.astype(complex).reshape(frames, n_rx, slots // 2, 2, subcarriers)
    kinds = kinds.transpose(3, 4, 1, 0, 2).reshape(2, subcarriers, n_rx, -1)
    halves = kinds @ kinds.conj().mT / (frames * (slots // 2 - 1))

    distances = np.subtract.outer(np.arange(subcarriers), np.arange(subcarriers))
    windows = np.exp(-0.5 * (distances / _WINDOWS[:, None, None]) ** 2)
    windows /= windows.sum(axis=-1, keepdims=True)
    averaged = windows[:, None] @ halves.reshape(2, subcarriers, -1).view(float)
    candidates = loaded(averaged.view(complex).reshape(len(windows), *halves.shape))
    misfit = np.einsum("whkab,hkba->whk", inverse(candidates), halves[::-1]).real
    costs = (np.linalg.slogdet(candidates)[1] + misfit - n_rx).mean(axis=1)
    best, each = uniform_filter1d(costs, _VOTERS, axis=1).argmin(axis=0), np.arange(subcarriers)
    return Colour(candidates[best, :, each].mean(axis=1), float(costs[best, each].mean()))


def in_coloured_noise(
    colour: Colour, y: np.ndarray, pilots: np.ndarray, delays: np.ndarray, waveform: Waveform
) -> Received:
    """`delays` (frames,) is the fraction of a sample by which `y` and `pilots` still lag."""
    h = _channel(colour, pilots, delays[:, None], waveform)[:, :, None]
    covariance = np.tile(colour.covariances[:, None], (len(y), 1, 1, 1, 1))
    noise = colour.covariances.mean(axis=0).diagonal().real
    frames = of_any_noise(y, h, pilots, covariance, noise, waveform.h_error)
    return replace(frames, delays=np.broadcast_to(delays[:, None], frames.noise.shape))


def _channel(colour: Colour, pilots: np.ndarray, delays: np.ndarray, waveform: Waveform) -> np.ndarray:
    """H (frames, subcarriers, n_rx, 2), smoothed over delay with the noise's covariance R as the weight.

    The waveform's smoothing assumes white noise of some power s. What R has beyond s is therefore estimated
    and taken out of the least-squares estimate first (backfitting):

        H <- smooth(H + min(s R^-1, 1) (H_ls - H))

    s falls from the strongest noise to the floor, so that an interferer never passes for an echo.
    """
    slots = pilots.shape[2]
    rms = np.sqrt(np.median(colour.covariances.diagonal(axis1=1, axis2=2).real, axis=0))
    powers, directions = np.linalg.eigh(colour.covariances / np.outer(rms, rms))
    raw = (pilots / rms).mT @ waveform.pilots.conj() / slots
    h = np.zeros_like(raw)
    levels = np.geomspace(powers.max(), np.quantile(powers, _UNDER_THE_FLOOR), _ITERATIONS)
    for level in levels:
        trust = (directions * np.minimum(level / powers, 1)[:, None]) @ directions.conj().mT
        h = waveform.smooth(h + trust @ (raw - h), delays, level / slots)
    return np.ascontiguousarray(h * rms[:, None], np.complex64)

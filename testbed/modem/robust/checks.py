"""Quick tests of what the plain receiver assumes: steady noise, separate at each antenna, and a steady H."""

from functools import cache

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from testbed.modem.waveform import Demodulated

#: A good chip adds this much of the signal to the noise, by its phase noise and images. It is no disturbance.
_CHIP_ERROR = 10 ** (-36 / 10)
#: The chance that a test fails on a quiet snapshot. All that it then costs is time.
_FALSE_ALARM_RATE = 1e-3
#: Less correlation between antennas, or less movement against the noise, costs under 0.05 dB.
_HARMLESS_COHERENCE, _HARMLESS_MOVEMENT = 0.01, 0.01


def is_quiet(frames: Demodulated) -> bool:
    h = frames.h.reshape(len(frames.h), -1, *frames.h.shape[-2:])[:, ::8]
    chip = _CHIP_ERROR * np.vecdot(h, h).real.mean(axis=1)
    noise, residual = frames.noise.mean(axis=0), frames.residual
    return (
        _is_steady(residual, noise, chip)
        and _is_uncorrelated(residual, noise, chip.mean(axis=0))
        and _is_still(frames.trend, noise + chip.mean(axis=0), residual[0, 0].size)
    )


def _is_steady(residual: np.ndarray, noise: np.ndarray, chip: np.ndarray) -> bool:
    """Whether no slot of pilots has more or less noise than chance allows."""
    powers = np.vecdot(residual, residual).real
    powers *= (noise / (powers.mean(axis=(0, 2)) + 1e-30))[:, None]
    # The fit takes up to a quarter of a slot's degrees of freedom.
    low, high = _limits(3 * residual.shape[1] * residual.shape[3] // 4, powers[:, 0].size)
    loudest = (powers / (noise + chip)[..., None]).mean(axis=1).max()
    quietest = ((powers + chip.mean(axis=0)[:, None]) / noise[:, None]).mean(axis=1).min()
    return bool(low < quietest and loudest < high)


def _is_uncorrelated(residual: np.ndarray, noise: np.ndarray, chip: np.ndarray) -> bool:
    rows = residual.reshape(*residual.shape[:2], -1)
    covariance = np.vecdot(rows[:, None], rows[:, :, None]).sum(axis=0)
    powers = covariance.diagonal().real * (1 + chip / noise) + 1e-30
    coherence = np.triu(np.abs(covariance) ** 2 / np.outer(powers, powers), 1)
    by_chance = -np.log(_FALSE_ALARM_RATE / len(noise) ** 2) / (0.75 * rows[:, 0].size)
    return bool(coherence.max() < max(by_chance, _HARMLESS_COHERENCE))


def _is_still(trend: np.ndarray, noise: np.ndarray, pilots: int) -> bool:
    ratio = (np.vecdot(trend, trend).real / noise).mean() / trend.shape[-1]
    return bool(ratio < max(_limits(trend.size, 1)[1], 1 + _HARMLESS_MOVEMENT * pilots / trend.shape[-1]))


@cache
def _limits(freedom: int, trials: int) -> tuple[float, float]:
    """Between these lie so many means of `freedom` noise powers each, against their expectation."""
    chance = _FALSE_ALARM_RATE / trials
    return gammaincinv(freedom, chance) / freedom, gammainccinv(freedom, chance) / freedom

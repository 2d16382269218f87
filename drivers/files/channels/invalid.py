"""Finds the invalid entries of a channel file. They would cause an error floor in every BER.

Only `without_path` has a derived threshold. The others are choices, each of which trades keeping an invalid
entry against dropping a real fade or a strong user.
"""

import math

import numpy as np

#: A shorter axis is not searched for invalid tones.
_FEWEST_TONES = 16
#: With this many values on a tone, from all paths and packets, they do not agree by chance.
_MANY_PATHS = 16
#: Guard tones differ from the typical level by this many dB.
_OFF_LEVEL_DB = 12
#: On an axis of subcarriers, neighbours differ by less than this share of their power.
_SMOOTH = 0.1
#: The first is added to powers to keep their logarithms finite. A power below the second counts as zero.
_TINY, _ZERO_POWER = 1e-60, 1e-50


def with_unit_peak(h: np.ndarray) -> np.ndarray:
    """`h` with NaN and infinity set to 0, scaled to a peak of 1 so that no power overflows."""
    h = np.nan_to_num(h, posinf=0, neginf=0)
    return h / (np.abs(h).max() or 1)


def without_path(h: np.ndarray) -> np.ndarray:
    """Marks the matrices (..., n_rx, n_tx) in which a receiver or a stream is zero, or nearly zero.

    Rayleigh fading attenuates an antenna with n paths by a factor x with a probability of about x^n. Below a
    probability of 1e-12, the antenna counts as missing and not as faded.
    """
    power = np.abs(h) ** 2
    strongest = power.max(axis=(-2, -1))
    least = 1e-12 ** (1 / min(*h.shape[-2:], 2)) * np.maximum(strongest, np.median(strongest))
    return (power.max(axis=-1).min(axis=-1) <= least) | (power.max(axis=-2).min(axis=-1) <= least)


def with_outlier(h: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Marks the matrices, within the mask `among`, that are strong enough to dominate the mean power."""
    outliers, values = np.zeros_like(among), np.abs(h[among]) ** 2
    if len(values) < 30:
        return outliers
    power, peak = values.sum(axis=(1, 2)), values.max(axis=(1, 2))
    found = _isolated_high_levels(10 * np.log10(peak))
    # So many strong matrices are nearby users, unless one value holds nearly all of a matrix's power.
    if found.mean() > 0.1:
        found &= peak > 0.9 * power
    if len(values) >= 200:  # enough for a 99th percentile
        found |= power > 100 * np.quantile(power, 0.99, method="lower")
    outliers[among] = found
    return outliers


def _isolated_high_levels(level_db: np.ndarray) -> np.ndarray:
    """Marks the levels that exceed the median by both 15 dB and 6 standard deviations.

    Path loss also gives high levels, but leaves no gap. So the 6 dB below that fence must be nearly empty.
    """
    one_deviation_down, median = np.quantile(level_db, [0.16, 0.5])
    fence_db = median + max(15, 6 * (median - one_deviation_down))
    above = level_db > fence_db
    in_gap = (level_db > fence_db - 6) & ~above
    return above if in_gap.sum() < above.sum() / 2 else np.zeros_like(above)


def coherence(h: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along an axis, from 0 to about 1.

    On a long axis each series may have its own phase slope, because the delays of packets and antennas
    differ.
    """
    rows = np.moveaxis(h, axis, 0)
    if len(rows) < 2 or not rows.any():
        return 0.0
    products = np.mean(rows[1:] * rows[:-1].conj(), axis=0)
    shared = np.abs(products).mean() if len(rows) >= _FEWEST_TONES else abs(products.mean())
    return float(shared / np.mean(np.abs(rows) ** 2))


def invalid_tones(h: np.ndarray, axis: int) -> np.ndarray:
    """Marks the guard, DC and pilot tones along one of the leading axes of h (..., n_rx, n_tx)."""
    tones = np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1)
    tones = tones[:, tones.any(axis=0)]
    stride = max(math.ceil(tones.shape[1] / 4093), 1)  # bounds the time
    tones = tones[:, ::stride].astype(complex)
    if len(tones) < _FEWEST_TONES or not tones.size:
        return np.zeros(len(tones), bool)
    empty = constant_tones(tones)
    tones[empty] = 0
    empty |= _noise_only_tones(tones)
    tones[empty] = 0
    isolated = _isolated_tones(tones)
    if isolated[~empty].mean() < 0.5:  # invalid tones are a minority
        return empty | isolated
    return empty


def _isolated_tones(tones: np.ndarray) -> np.ndarray:
    """Marks the runs of tones that do not continue the channel's frequency response.

    The axis is cut wherever the channel jumps. A run is invalid if its level is far from the typical level,
    or if it is only a tone or two long. A fade has no jumps, so it is kept, however deep it is.
    """
    power = np.mean(np.abs(tones) ** 2, axis=1) + _TINY
    typical = np.median(power[power > _ZERO_POWER])
    level_db, typical_db = 10 * np.log10(power), 10 * np.log10(typical)
    # The change is relative to the tones' power. That has a floor, so that a deep fade is not a jump.
    change = _step_power(tones) / np.maximum(power[1:] + power[:-1], 0.2 * typical)
    steps_db = np.abs(np.diff(level_db))

    smooth = np.median(change) < _SMOOTH
    jumps = np.zeros(len(change), bool)
    if smooth:
        jumps |= change > max(1.5 * _SMOOTH, 8 * np.median(change))
    if np.median(steps_db) < 1.5:  # where the level is even, a guard band begins abruptly
        jumps |= steps_db > 10

    isolated = np.zeros(len(tones), bool)
    for run in np.split(np.arange(len(tones)), np.flatnonzero(jumps) + 1):
        off_level = abs(np.median(level_db[run]) - typical_db) > _OFF_LEVEL_DB
        short = smooth and len(run) <= 2  # as DC and pilot tones are
        isolated[run] = (off_level or short) and not _is_notch(run, level_db, typical_db)
    return isolated


def _is_notch(run: np.ndarray, level_db: np.ndarray, typical_db: float) -> bool:
    """Whether a run of tones is the bottom of a fade: below its neighbours, which are 8 dB down too."""
    neighbours = [k for k in (run[0] - 1, run[-1] + 1) if 0 <= k < len(level_db)]
    if len(run) > 1 and len(neighbours) < 2:  # a guard band at the edge
        return False
    beside_db = level_db[neighbours]
    return bool(level_db[run].max() < beside_db.min() and beside_db.max() < typical_db - 8)


def _step_power(tones: np.ndarray) -> np.ndarray:
    """The power of the step from each tone to the next, after removing the phase slope of a path's delay."""
    products = tones[1:] * tones[:-1].conj()
    phase_step = np.exp(1j * np.angle((products / (np.abs(products) + _TINY)).sum(axis=0)))
    # Cards that report every other tone have a few steps of half the width.
    steps = [np.mean(np.abs(tones[1:] - phase_step**step * tones[:-1]) ** 2, axis=1) for step in (0.5, 1, 2)]
    return np.min(steps, axis=0)


def constant_tones(tones: np.ndarray) -> np.ndarray:
    """Marks the tones that have the same value for all paths and packets, unless too many do."""
    constant = (tones == tones[:, :1]).all(axis=1)
    most_share = 1 if tones.shape[1] >= _MANY_PATHS else 0.5
    return constant if constant.mean() < most_share else np.zeros_like(constant)


def _noise_only_tones(tones: np.ndarray) -> np.ndarray:
    """Marks the tones that hold only weak noise, if they are the majority, as in an oversampled FFT."""
    if tones.shape[1] < _MANY_PATHS:
        return np.zeros(len(tones), bool)
    power = np.mean(np.abs(tones) ** 2, axis=1) + _TINY
    smooth = (_step_power(tones) < _SMOOTH * (power[1:] + power[:-1])) & (power[1:] > _ZERO_POWER)
    if not _FEWEST_TONES <= smooth.sum() < len(tones) / 2:
        return np.zeros(len(tones), bool)
    weak = power < np.median(power[1:][smooth]) / 10 ** (_OFF_LEVEL_DB / 10)
    return weak & ~np.append(smooth, False)

"""The spread of power among a file's matrices, and the users' path loss, which `normalise` removes.

Eb/N0 refers to the mean power, so weak matrices dominate the BER.
"""

import math
from dataclasses import dataclass

import numpy as np

_TINY = 1e-30


@dataclass(frozen=True)
class Levels:
    """`spread_db` runs from the first to the last decile, and `mean_db` is the mean over the median.

    `weak` counts the matrices that are weaker than fading explains, as a whole or in one stream, and
    `weak_db` is how far they typically lie below the median.
    """

    spread_db: float
    mean_db: float
    weak: int
    weak_db: float


def levels_of(h: np.ndarray) -> Levels:
    """The levels of the matrices (count, n_rx, n_tx)."""
    streams = np.sum(np.abs(h) ** 2, axis=1) + _TINY
    power = streams.sum(axis=1)
    low, median, high = np.quantile(power, [0.1, 0.5, 0.9])
    whole_db = _weak_tail(power, _diversity(h, power))
    stream_db = np.max([_weak_tail(stream, 1) for stream in streams.T], axis=0)
    down_db = np.where(whole_db > 0, whole_db, stream_db)
    weak_db = down_db[down_db > 0]
    return Levels(
        spread_db=float(10 * np.log10(high / low)),
        mean_db=float(10 * np.log10(power.mean() / median)),
        weak=len(weak_db),
        weak_db=float(np.median(weak_db)) if len(weak_db) else 0.0,
    )


def _diversity(h: np.ndarray, power: np.ndarray) -> float:
    """The number of independent paths in a matrix, from the correlation of its entries."""
    entries = h.reshape(len(h), -1) / np.sqrt(power)[:, None]
    covariance = entries.conj().T @ entries
    return max(float(np.trace(covariance).real ** 2 / (np.sum(np.abs(covariance) ** 2) + _TINY)), 1)


def _weak_tail(power: np.ndarray, diversity: float) -> np.ndarray:
    """For each power, its dB below the median if it lies in a tail that Rayleigh fading lacks, or else 0.

    The tail must hold ten times the count that fading explains, at a false-alarm rate of 1e-4.
    """
    from scipy.special import gammainc, gammaincinv

    down_db = 10 * np.log10(np.median(power) / power)
    for depth_db in (15, 20, 30, 40):
        weak = down_db > depth_db
        expected = len(power) * gammainc(diversity, gammaincinv(diversity, 0.5) / 10 ** (depth_db / 10))
        # gammainc(k, mean) is also the chance of k or more in a Poisson distribution.
        if weak.sum() > 10 * expected and gammainc(weak.sum(), expected) < 1e-4:
            return np.where(weak, down_db, 0)
    return np.zeros(len(power))


def path_loss(
    gains: np.ndarray, valid: np.ndarray, names: list[str], local: bool, robust: bool = False
) -> tuple[np.ndarray, str]:
    """Each user's mean power, or with `local` the moving mean of that power along the list of users.

    `gains` is (..., n_rx, n_tx, paths), and `valid` marks the matrices that count. The paths' powers are
    added, so that the fading of their sum stays. With `robust`, a user's power is the median of its matrices,
    which invalid matrices do not move.

    Returns the power, which broadcasts over the leading axes, and a sentence on how it was found.
    """
    axes = _user_axes(names, valid.shape)
    shape = [size if axis in axes else 1 for axis, size in enumerate(valid.shape)]
    users = math.prod(shape)
    gains = np.where(valid[..., None, None, None], gains, 0)
    gains = np.moveaxis(gains, axes, range(len(axes))).reshape(users, -1, *gains.shape[-3:])
    powers = np.ma.masked_equal(np.square(np.abs(gains), dtype=float).sum(axis=(2, 3, 4)), 0)
    power = (np.ma.median(powers, axis=1) if robust else powers.mean(axis=1)).filled(0)
    present = power > 0
    if present.sum() < 2:
        return np.ones(shape), "It holds one user, so `normalise` changes nothing."
    mean = f"its own mean power, over {gains.shape[1]:,} {'matrix' if gains.shape[1] == 1 else 'matrices'}"
    if gains.shape[-1] > 1:
        mean += f" and {gains.shape[-1]} paths"
    if local:
        channels = gains[present].sum(axis=-1).reshape(present.sum(), -1) / np.sqrt(power[present, None])
        # The mean is over 30 independent channels, as it is for recordings.
        window = min(30 * _independent_step(channels) | 1, len(channels))
        power[present] = _moving_mean(power[present], window)
        mean = f"the moving mean of the power of {window:,} neighbours in the file"
    text = (
        f"Each of the {present.sum():,} users is divided by {mean}, which removes differences of up to "
        f"{10 * math.log10(power.max() / power[present].min()):.0f} dB."
    )
    return np.where(present, power / power[present].mean(), 1).reshape(shape), text


def _user_axes(names: list[str], shape: tuple[int, ...]) -> list[int]:
    """Which of the leading axes, whose sizes are `shape`, list users: the outermost axis of draws."""
    leading = [axis for axis, name in enumerate(names) if name in ("n", "?", "f")]
    draws = [k for k, axis in enumerate(leading) if names[axis] != "f" and shape[k] > 1]
    before_antennas = [k for k in draws if leading[k] < max(names.index("rx"), names.index("tx"))]
    if len(names) >= 6:  # only Sionna has so many axes; those before the antennas count batches and devices
        return before_antennas
    return before_antennas[:1] or draws[-1:]


def _independent_step(channels: np.ndarray) -> int:
    """The least power of two at whose distance the rows of `channels` correlate by less than 0.2."""
    step, power = 1, np.vdot(channels, channels).real / len(channels)
    while step < len(channels):
        shared = np.vdot(channels[step:], channels[:-step]).real / (len(channels) - step)
        if shared < 0.2 * power:
            break
        step *= 2
    return step


def _moving_mean(power: np.ndarray, window: int) -> np.ndarray:
    """Path loss is smooth in dB, so a straight line is fitted in dB, which also holds at both ends."""
    from scipy.signal import savgol_filter

    return np.exp(savgol_filter(np.log(power), window, 1))

"""The path loss of the users in a channel file, which `normalise` removes."""

import math
from dataclasses import dataclass

import numpy as np

#: `local` averages over this many independent channels, as it does for recordings.
_LOCAL_CHANNELS = 30
#: Channels that correlate by less than this count as independent.
_INDEPENDENT = 0.2
#: Only Sionna's arrays have this many axes. Those before the antennas count batches and devices.
_SIONNA_AXES = 6


@dataclass(frozen=True)
class PathLoss:
    """`power` broadcasts over the file's leading axes. `text` is a sentence on how it was found."""

    power: np.ndarray
    text: str


def path_loss(
    gains: np.ndarray, valid: np.ndarray, names: list[str], local: bool, robust: bool = False
) -> PathLoss:
    """Each user's mean power, or with `local` the moving mean of that power along the list of users.

    `gains` is (..., n_rx, n_tx, paths), and `valid` marks the matrices that count. The paths' powers are
    added, so that the fading of their sum stays. With `robust`, a user's power is the median of its matrices,
    which invalid matrices do not move.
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
        return PathLoss(np.ones(shape), "It holds one user, so `normalise` changes nothing.")
    mean = f"its own mean power, over {gains.shape[1]:,} {'matrix' if gains.shape[1] == 1 else 'matrices'}"
    if gains.shape[-1] > 1:
        mean += f" and {gains.shape[-1]} paths"
    if local:
        channels = gains[present].sum(axis=-1).reshape(present.sum(), -1) / np.sqrt(power[present, None])
        window = min(_LOCAL_CHANNELS * _independent_step(channels) | 1, len(channels))
        power[present] = _moving_mean(power[present], window)
        mean = f"the moving mean of the power of {window:,} neighbours in the file"
    text = (
        f"Each of the {present.sum():,} users is divided by {mean}, which removes differences of up to "
        f"{10 * math.log10(power.max() / power[present].min()):.0f} dB."
    )
    return PathLoss(np.where(present, power / power[present].mean(), 1).reshape(shape), text)


def _user_axes(names: list[str], shape: tuple[int, ...]) -> list[int]:
    """Which of the leading axes, whose sizes are `shape`, list users: the outermost axis of draws."""
    leading = [axis for axis, name in enumerate(names) if name in ("n", "?", "f")]
    draws = [k for k, axis in enumerate(leading) if names[axis] != "f" and shape[k] > 1]
    before_antennas = [k for k in draws if leading[k] < max(names.index("rx"), names.index("tx"))]
    if len(names) >= _SIONNA_AXES:
        return before_antennas
    return before_antennas[:1] or draws[-1:]


def _independent_step(channels: np.ndarray) -> int:
    """The least power of two at whose distance the rows of `channels` are independent."""
    step, power = 1, np.vdot(channels, channels).real / len(channels)
    while step < len(channels):
        shared = np.vdot(channels[step:], channels[:-step]).real / (len(channels) - step)
        if shared < _INDEPENDENT * power:
            break
        step *= 2
    return step


def _moving_mean(power: np.ndarray, window: int) -> np.ndarray:
    """Path loss is smooth in dB, so a straight line is fitted in dB, which also holds at both ends."""
    from scipy.signal import savgol_filter

    return np.exp(savgol_filter(np.log(power), window, 1))

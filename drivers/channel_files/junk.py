"""Finds the entries of a channel file that are no channel. Left in, they put a floor under every BER."""

import numpy as np

#: A path this far below the file's usual power is missing, not faded.
_MISSING = 1e-12
_FEWEST_TONES = 16
#: Guard tones are this far from the others, in dB, and begin abruptly.
_OFF_LEVEL_DB, _ABRUPT_DB = 12, 10
#: Beside the bottom of a notch, the channel is this far down too.
_FADED_DB = 8
#: On an axis of subcarriers, neighbours differ by less than this share of their power.
_SMOOTH = 0.1


def without_path(h: np.ndarray) -> np.ndarray:
    """Of matrices (..., n_rx, n_tx), those with a receiver or a stream that is all zeros."""
    power = np.abs(h) ** 2
    least = _MISSING * power.max(axis=(-2, -1))
    return (power.max(axis=-1).min(axis=-1) <= least) | (power.max(axis=-2).min(axis=-1) <= least)


def junk_tones(h: np.ndarray, axis: int) -> np.ndarray:
    """Along one of the leading axes of h (..., n_rx, n_tx), the guard, DC and pilot tones.

    The axis is cut wherever the channel jumps. A piece is junk if its level is far from the rest, if it never
    changes, or if it is only a tone or two long. A fade has no jumps, so it stays, however deep.
    """
    tones = np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1)
    tones = tones[:, tones.any(axis=0)]
    tones = tones[:, :: -(-tones.shape[1] // 4093) or 1].astype(complex)
    if len(tones) < _FEWEST_TONES or not tones.size:
        return np.zeros(len(tones), bool)
    power = np.mean(np.abs(tones) ** 2, axis=1) + 1e-60
    level_db, usual = 10 * np.log10(power), np.median(power[power > 1e-50])
    steps_db = np.abs(np.diff(level_db))

    # Each path turns from one tone to the next by its own delay.
    products = tones[1:] * tones[:-1].conj()
    turn = np.exp(1j * np.angle((products / (np.abs(products) + 1e-60)).sum(axis=0)))
    # Cards that report every other tone have a few steps of half the width.
    change = np.min(
        [np.mean(np.abs(tones[1:] - turn**step * tones[:-1]) ** 2, axis=1) for step in (0.5, 1, 2)], axis=0
    )
    change /= np.maximum(power[1:] + power[:-1], 0.2 * usual)
    smooth, even = np.median(change) < _SMOOTH, np.median(steps_db) < 1.5

    jumps = (smooth & (change > max(1.5 * _SMOOTH, 8 * np.median(change)))) | (even & (steps_db > _ABRUPT_DB))
    junk = np.zeros(len(tones), bool)
    for piece in np.split(np.arange(len(tones)), np.flatnonzero(jumps) + 1):
        off_level = abs(np.median(level_db[piece]) - 10 * np.log10(usual)) > _OFF_LEVEL_DB
        beside_db = level_db[[k for k in (piece[0] - 1, piece[-1] + 1) if 0 <= k < len(tones)] or [0]]
        inside = len(piece) == 1 or len(beside_db) == 2
        notch = (
            inside
            and level_db[piece].max() < beside_db.min()
            and beside_db.max() < 10 * np.log10(usual) - _FADED_DB
        )
        junk[piece] = (off_level or (smooth and len(piece) <= 2)) and not notch
    constant = (tones == tones[:, :1]).all(axis=1)
    junk |= constant & (constant.mean() < 0.5)
    return junk if junk.mean() < 0.5 else np.zeros_like(junk)

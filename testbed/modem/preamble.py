"""Measurements on preambles, which both receivers share: position, carrier offset, channel and delay."""

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from drivers.phasor import rotation
from testbed.modem import head, kernels
from testbed.modem.head import BLOCK, REFERENCE_BLOCKS, REFERENCE_START, SPECTRUM, TONES

#: The chance that white noise passes for a preamble at any one position, whatever its power.
FALSE_ALARM_RATE = 1e-6
#: A peak this close to the start of a snapshot may be the flank of a frame that began before it.
EDGE = 24
MAX_DRIFT = 3e-4
NOISE_FLOOR = 1e-14


REFERENCE_LENGTH = REFERENCE_BLOCKS * BLOCK
REFERENCE_CENTRE = REFERENCE_START + REFERENCE_LENGTH // 2
_HEADER_EARLY = 6  # windows start this far inside the prefix, leaving room for echoes on both sides
_VOTERS = 12  # preambles that settle the carrier offset, which the pilots then refine
_STEP = 0.25
DELAYS = np.arange(-15.75, 16, _STEP)  # every other tone repeats after 32 samples
_STEERING = np.exp(2j * np.pi * TONES[..., None] * DELAYS / BLOCK).astype(np.complex64)
_CIRCLE = np.exp(4j * np.pi * DELAYS / BLOCK)
_PAIRS = np.roll(SPECTRUM, -2) * SPECTRUM.conj()
_SHIFTED_PAIRS = np.stack([np.roll(_PAIRS, shift) for shift in range(BLOCK)], axis=1).conj()


def _analysis(early: int, n: int) -> np.ndarray:
    """The DFT of n samples whose window opens `early` before a block, divided by the preamble's tones."""
    waves = np.exp(-2j * np.pi * np.outer(np.arange(n) - early, TONES.ravel()) / BLOCK)
    return (waves * SPECTRUM[TONES.ravel()].conj()).astype(np.complex64)


_REFERENCE_ANALYSIS = _analysis(-REFERENCE_START % BLOCK, REFERENCE_LENGTH)
_HEADER_ANALYSIS = _analysis(_HEADER_EARLY, BLOCK)


def find(samples: np.ndarray, dc: np.ndarray, frame_length: int) -> tuple[np.ndarray, float, int]:
    """Where frames may start, to a few samples; their carrier offset; and how many are clear preambles."""
    threshold = gammainccinv(len(samples), FALSE_ALARM_RATE)
    coarse, turns = kernels.find_preambles(samples, dc, threshold, int(0.6 * frame_length))
    inside = has_room(coarse, samples.shape[1])
    if not inside.any():
        return coarse[inside], 0.0, 0
    strongest = np.argsort(-np.abs(turns[inside]))[:_VOTERS]
    return coarse[inside], *_carrier_offset(samples, dc, coarse[inside][strongest], turns[inside][strongest])


def has_room(starts: np.ndarray, n: int) -> np.ndarray:
    """Whether a head that starts there lies whole within n samples."""
    return (starts >= EDGE) & (starts + head.LENGTH + BLOCK < n)


def cut_windows(
    samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, n: int, cfo: np.ndarray | float
) -> np.ndarray:
    """n samples from each frame's reference on, without DC and carrier offset: (frames, n_rx, n)."""
    turns = np.atleast_2d(rotation(np.multiply.outer(cfo, -np.arange(n))))
    windows = np.zeros((len(starts), len(samples), n), np.complex64)
    kernels.cut(samples, dc, starts + REFERENCE_START, turns, windows)
    return windows


def reference_blocks(windows: np.ndarray) -> np.ndarray:
    return windows[..., :REFERENCE_LENGTH].reshape(*windows.shape[:2], REFERENCE_BLOCKS, BLOCK)


def _carrier_offset(
    samples: np.ndarray, dc: np.ndarray, coarse: np.ndarray, turns: np.ndarray
) -> tuple[float, int]:
    """The offset that the best candidates agree on, and how many of them match the preamble clearly.

    The phase between blocks gives it modulo one tone. The whole number of tones is the shift at which
    the products of neighbouring tones, which do not depend on timing or channel, match the known ones.
    """
    fraction = np.angle(turns) / (2 * np.pi * BLOCK)
    spectrum = fft.fft(
        reference_blocks(cut_windows(samples, dc, coarse, REFERENCE_LENGTH, fraction)).sum(axis=2)
    )
    pairs = (np.roll(spectrum, -2, axis=-1) * spectrum.conj()).sum(axis=1)
    match = np.abs(pairs @ _SHIFTED_PAIRS) / np.maximum(np.abs(pairs).sum(axis=1, keepdims=True), 1e-30)
    score, offsets = match.max(axis=1), fraction + fft.fftfreq(BLOCK)[match.argmax(axis=1)]
    votes = (np.abs(offsets[:, None] - offsets) < 0.2 / BLOCK) * (score**4 + 1e-30)
    weights = votes[votes.sum(axis=1).argmax()]
    return float(np.average(offsets, weights=weights)), int(np.count_nonzero((weights > 0) & (score > 0.75)))


def reference_channel(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The channel on each tone (frames, n_rx, antenna, tone), and its noise power (n_rx,)."""
    changes = windows[..., BLOCK:REFERENCE_LENGTH] - windows[..., : REFERENCE_LENGTH - BLOCK]
    powers = np.vecdot(changes, changes).real / changes.shape[-1]
    # The lower median, since a false candidate has blocks that differ by more than noise.
    noise = np.sort(powers, axis=0)[(len(powers) - 1) // 2] / 2 * REFERENCE_LENGTH
    return reference_tones(windows), noise + NOISE_FLOOR


def reference_tones(windows: np.ndarray) -> np.ndarray:
    """The channel on each tone, (frames, n_rx, antenna, tone), summed over the reference's blocks."""
    rows = windows.reshape(-1, windows.shape[-1])[:, :REFERENCE_LENGTH]
    return (rows @ _REFERENCE_ANALYSIS).reshape(*windows.shape[:2], *TONES.shape)


def header_tones(blocks: np.ndarray) -> np.ndarray:
    """The tones (..., antenna, tone) of `header_blocks`, over the preamble's own."""
    return (blocks.reshape(-1, BLOCK) @ _HEADER_ANALYSIS).reshape(*blocks.shape[:-1], *TONES.shape)


def delay_profile(channel: np.ndarray) -> np.ndarray:
    """Power against delay, (frames, n_rx, delays)."""
    flat = channel.reshape(-1, *TONES.shape)
    power = np.abs(flat[:, 0] @ _STEERING[0]) ** 2 + np.abs(flat[:, 1] @ _STEERING[1]) ** 2
    return power.reshape(*channel.shape[:2], -1)


def mean_delay(profile: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """From the peak. The profile repeats, so the mean is taken on a circle, where noise cancels."""
    turn = 4 * np.pi / BLOCK
    return np.angle(profile @ _CIRCLE * np.exp(-1j * turn * peak)) / turn


def peak_delay(profile: np.ndarray, allowed: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Delay and height of the largest value on the last axis, refined by a parabola."""
    index = (profile * allowed)[..., 1:-1].argmax(axis=-1, keepdims=True)
    left, top, right = np.moveaxis(np.take_along_axis(profile, index + np.arange(3), axis=-1), -1, 0)
    shift = np.clip((right - left) / np.maximum(2 * (2 * top - left - right), 1e-30), -1, 1)
    return DELAYS[index[..., 0] + 1] + _STEP * shift, top + shift * (right - left) / 4


def header_blocks(windows: np.ndarray) -> np.ndarray:
    """From windows that reach to the end of the head: (frames, n_rx, header symbols, BLOCK)."""
    symbols = windows[..., head.PREAMBLE_LENGTH - REFERENCE_START :].reshape(
        *windows.shape[:2], head.HEADER_SYMBOLS, -1
    )
    return symbols[..., head.PREFIX - _HEADER_EARLY : -_HEADER_EARLY]


def clock_ratio(starts: np.ndarray, frame_length: int, from_carrier: float) -> float:
    """Sample-clock ratio from the spacing of the frames. With too few, the carrier's ratio stands in."""
    gaps = np.diff(starts)
    nominal = np.maximum(np.rint(gaps / frame_length), 1) * frame_length
    ratios = (gaps / nominal)[np.abs(gaps - nominal) < MAX_DRIFT * nominal + 0.5]
    if len(ratios) >= 2:
        deviation = np.abs(ratios - np.median(ratios))
        from_carrier = ratios[deviation <= deviation.min() + 0.25 / frame_length].mean()
    return float(np.clip(from_carrier, 1 - MAX_DRIFT, 1 + MAX_DRIFT))

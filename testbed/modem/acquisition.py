"""Finds the frames in one board's snapshot: their numbers, timing and carrier offset."""

from dataclasses import dataclass, replace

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

_REFERENCE_LENGTH = REFERENCE_BLOCKS * BLOCK
_REFERENCE_CENTRE = REFERENCE_START + _REFERENCE_LENGTH // 2
_HEADER_EARLY = 6  # windows start this far inside the prefix, leaving room for echoes on both sides
_VOTERS = 12  # preambles that settle the carrier offset, which the pilots then refine
_STEP = 0.25
_DELAYS = np.arange(-15.75, 16, _STEP)  # every other tone repeats after 32 samples
_STEERING = np.exp(2j * np.pi * TONES[..., None] * _DELAYS / BLOCK).astype(np.complex64)
_CIRCLE = np.exp(4j * np.pi * _DELAYS / BLOCK)
_PAIRS = np.roll(SPECTRUM, -2) * SPECTRUM.conj()
_SHIFTED_PAIRS = np.stack([np.roll(_PAIRS, shift) for shift in range(BLOCK)], axis=1).conj()


@dataclass(frozen=True)
class Sync:
    """Frames found in a snapshot, in order of arrival.

    `starts` (frames, n_rx) is where each antenna sees a frame begin, and `common_starts` (frames,) where
    they do on average over all echoes. `stretch` is received samples per sent sample, and `cfo` is in
    cycles per sample. `paths` (frames, n_rx, 2) is each path's SNR in the preamble. `echo` (frames,) is the
    preamble's energy outside its strongest tap over that within it.
    """

    numbers: np.ndarray
    starts: np.ndarray
    common_starts: np.ndarray
    stretch: float
    cfo: float
    dc: np.ndarray
    paths: np.ndarray
    echo: np.ndarray

    def of(self, numbers: np.ndarray) -> "Sync":
        """Only these frames, in this order."""
        order = self.numbers.argsort()
        rows = order[np.searchsorted(self.numbers, numbers, sorter=order)]
        fields = ("numbers", "starts", "common_starts", "paths", "echo")
        return replace(self, **{field: getattr(self, field)[rows] for field in fields})


def acquire(
    samples: np.ndarray, frame_length: int, signature: int, wanted: range, carrier: float
) -> tuple[Sync | None, int]:
    """The first whole copy of each `wanted` frame, and a count of clear preambles.

    `samples` is (n_rx, n) complex64, and `carrier` the carrier frequency in cycles per sample.
    """
    if samples.shape[1] < frame_length:
        return None, 0
    dc = kernels.means(samples)
    threshold = gammainccinv(len(samples), FALSE_ALARM_RATE)
    coarse, turns = kernels.find_preambles(samples, dc, threshold, int(0.6 * frame_length))
    inside = (coarse >= EDGE) & (coarse + head.LENGTH + BLOCK < samples.shape[1])
    if not inside.any():
        return None, 0
    coarse = coarse[inside]
    strongest = np.argsort(-np.abs(turns[inside]))[:_VOTERS]
    cfo, clear = _carrier_offset(samples, dc, coarse[strongest], turns[inside][strongest])

    channel, noise = _reference(_windows(samples, dc, coarse, _REFERENCE_LENGTH, cfo))
    profile = _delay_profile(channel)
    together = (profile / noise[:, None]).sum(axis=1)
    common = coarse + _peak(together)[0]
    numbers = _read_headers(samples, dc, np.rint(common).astype(int), cfo, noise, signature)

    valid = (numbers >= wanted.start) & (numbers < wanted.stop)
    stretch = _stretch(common[valid], frame_length, 1 / (1 + cfo / carrier))
    back = _REFERENCE_CENTRE * (stretch - 1)  # timing was measured there, not at the first sample
    valid &= common - back + frame_length * stretch <= samples.shape[1]
    keep = np.flatnonzero(valid)[np.sort(np.unique(numbers[valid], return_index=True)[1])]
    if not len(keep):
        return None, clear

    # Chains and cables differ in delay, so each antenna takes its own peak near the common one.
    near = np.abs(_DELAYS - (common - coarse)[keep, None, None]) <= 4
    delays, peaks = _peak(profile[keep], near)
    n_tones = TONES.shape[1]
    energy = (np.abs(channel[keep]) ** 2).sum(axis=-1) - n_tones * noise[:, None]
    main = peaks.sum(axis=1) / n_tones - 2 * noise.sum()
    sync = Sync(
        numbers=numbers[keep],
        starts=coarse[keep, None] + delays - back,
        common_starts=common[keep] + _mean_delay(together[keep], (common - coarse)[keep]) - back,
        stretch=stretch,
        cfo=cfo,
        dc=dc,
        paths=energy / (n_tones * noise[:, None]),
        echo=energy.sum(axis=(1, 2)) / np.maximum(main, NOISE_FLOOR) - 1,
    )
    return sync, clear


def _windows(
    samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, n: int, cfo: np.ndarray | float
) -> np.ndarray:
    """n samples from each frame's reference on, without DC and carrier offset: (frames, n_rx, n)."""
    turns = np.atleast_2d(rotation(np.multiply.outer(cfo, -np.arange(n))))
    windows = np.zeros((len(starts), len(samples), n), np.complex64)
    kernels.cut(samples, dc, starts + REFERENCE_START, turns, windows)
    return windows


def _blocks(windows: np.ndarray) -> np.ndarray:
    return windows[..., :_REFERENCE_LENGTH].reshape(*windows.shape[:2], REFERENCE_BLOCKS, BLOCK)


def _carrier_offset(
    samples: np.ndarray, dc: np.ndarray, coarse: np.ndarray, turns: np.ndarray
) -> tuple[float, int]:
    """The offset that the best candidates agree on, and how many of them match the preamble clearly.

    The phase between blocks gives it modulo one tone. The whole number of tones is the shift at which
    the products of neighbouring tones, which do not depend on timing or channel, match the known ones.
    """
    fraction = np.angle(turns) / (2 * np.pi * BLOCK)
    spectrum = fft.fft(_blocks(_windows(samples, dc, coarse, _REFERENCE_LENGTH, fraction)).sum(axis=2))
    pairs = (np.roll(spectrum, -2, axis=-1) * spectrum.conj()).sum(axis=1)
    match = np.abs(pairs @ _SHIFTED_PAIRS) / np.maximum(np.abs(pairs).sum(axis=1, keepdims=True), 1e-30)
    score, offsets = match.max(axis=1), fraction + fft.fftfreq(BLOCK)[match.argmax(axis=1)]
    votes = (np.abs(offsets[:, None] - offsets) < 0.2 / BLOCK) * (score**4 + 1e-30)
    weights = votes[votes.sum(axis=1).argmax()]
    return float(np.average(offsets, weights=weights)), int(np.count_nonzero((weights > 0) & (score > 0.75)))


def _reference(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The channel on each tone (frames, n_rx, antenna, tone), and its noise power (n_rx,)."""
    blocks = _blocks(windows)
    changes = np.abs(blocks[:, :, 1:] - blocks[:, :, :-1]) ** 2
    # The lower median, since a false candidate has blocks that differ by more than noise.
    noise = np.sort(changes.mean(axis=(2, 3)), axis=0)[(len(blocks) - 1) // 2] / 2 * _REFERENCE_LENGTH
    return _tones(blocks.sum(axis=2), -REFERENCE_START % BLOCK), noise + NOISE_FLOOR


def _tones(blocks: np.ndarray, early: int) -> np.ndarray:
    """The tones of blocks whose window opened `early` samples before them, over the preamble's own."""
    known = SPECTRUM[TONES] * np.exp(-2j * np.pi * TONES * early / BLOCK)
    return fft.fft(blocks)[..., TONES] * known.conj().astype(np.complex64)


def _delay_profile(channel: np.ndarray) -> np.ndarray:
    """Power against delay, (frames, n_rx, delays)."""
    flat = channel.reshape(-1, *TONES.shape)
    power = np.abs(flat[:, 0] @ _STEERING[0]) ** 2 + np.abs(flat[:, 1] @ _STEERING[1]) ** 2
    return power.reshape(*channel.shape[:2], -1)


def _mean_delay(profile: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """From the peak. The profile repeats, so the mean is taken on a circle, where noise cancels."""
    turn = 4 * np.pi / BLOCK
    return np.angle(profile @ _CIRCLE * np.exp(-1j * turn * peak)) / turn


def _peak(profile: np.ndarray, allowed: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Delay and height of the largest value on the last axis, refined by a parabola."""
    index = (profile * allowed)[..., 1:-1].argmax(axis=-1, keepdims=True)
    left, top, right = np.moveaxis(np.take_along_axis(profile, index + np.arange(3), axis=-1), -1, 0)
    shift = np.clip((right - left) / np.maximum(2 * (2 * top - left - right), 1e-30), -1, 1)
    return _DELAYS[index[..., 0] + 1] + _STEP * shift, top + shift * (right - left) / 4


def _read_headers(
    samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, cfo: float, noise: np.ndarray, signature: int
) -> np.ndarray:
    """Combine every tone and antenna at maximum ratio, with the preamble as the channel estimate."""
    windows = _windows(samples, dc, starts, head.LENGTH - REFERENCE_START, cfo)
    weights = _tones(_blocks(windows).sum(axis=2), -REFERENCE_START % BLOCK).conj() / noise[:, None, None]
    symbols = windows[..., head.PREAMBLE_LENGTH - REFERENCE_START :].reshape(
        *windows.shape[:2], head.HEADER_SYMBOLS, -1
    )
    tones = _tones(symbols[..., head.PREFIX - _HEADER_EARLY : -_HEADER_EARLY], _HEADER_EARLY)
    return head.read_numbers((tones * weights[:, :, None]).sum(axis=1).swapaxes(1, 2), signature)


def _stretch(starts: np.ndarray, frame_length: int, from_carrier: float) -> float:
    """Sample-clock ratio from the spacing of the frames. With too few, the carrier's ratio stands in."""
    gaps = np.diff(starts)
    nominal = np.maximum(np.rint(gaps / frame_length), 1) * frame_length
    ratios = (gaps / nominal)[np.abs(gaps - nominal) < MAX_DRIFT * nominal + 0.5]
    if len(ratios) >= 2:
        deviation = np.abs(ratios - np.median(ratios))
        from_carrier = ratios[deviation <= deviation.min() + 0.25 / frame_length].mean()
    return float(np.clip(from_carrier, 1 - MAX_DRIFT, 1 + MAX_DRIFT))

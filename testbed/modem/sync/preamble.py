"""Measurements on preambles, which both receivers share: channel, noise, delay and clock ratio."""

import statistics
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from testbed.detection.compiled.jit import short_kernel
from testbed.modem import frame_header, kernels
from testbed.modem.frame_header import BLOCK, REFERENCE_BLOCKS, REFERENCE_START, SPECTRUM, TONES

#: A peak this close to the start of a snapshot may be the flank of a frame that began before it.
EDGE = 24
#: The largest relative difference between two sample clocks that the receiver accepts: 300 ppm.
MAX_DRIFT = 3e-4
#: Added to noise estimates, so that a noiseless signal causes no division by zero.
NOISE_FLOOR = 1e-14
#: A single spacing may be that of two different echoes.
LEAST_SPACINGS = 2

REFERENCE_LENGTH = REFERENCE_BLOCKS * BLOCK
REFERENCE_CENTRE = REFERENCE_START + REFERENCE_LENGTH // 2
_HEADER_EARLY = 6  # windows start this far inside the prefix, leaving room for echoes on both sides
_STEP = 0.25
_PERIOD = BLOCK // 2  # every other tone repeats after this many samples
_DELAYS = np.arange(_STEP - _PERIOD / 2, _PERIOD / 2, _STEP)
_STEERING = block_diag(*np.exp(2j * np.pi * TONES[..., None] * _DELAYS / BLOCK)).astype(np.complex64)
_CIRCLE = np.exp(2j * np.pi * _DELAYS / _PERIOD).view(float).reshape(-1, 2)


def _analysis(early: int, n: int) -> np.ndarray:
    """The DFT of n samples whose window opens `early` before a block, divided by the preamble's tones."""
    waves = np.exp(-2j * np.pi * np.outer(np.arange(n) - early, TONES.ravel()) / BLOCK)
    return (waves * SPECTRUM[TONES.ravel()].conj()).astype(np.complex64)


_REFERENCE_ANALYSIS = _analysis(-REFERENCE_START % BLOCK, REFERENCE_LENGTH)
_HEADER_ANALYSIS = _analysis(_HEADER_EARLY, BLOCK)


def has_room(starts: Any, n: int) -> Any:
    """Whether a header that starts there lies whole within n samples. It takes a number or an array."""
    return (starts >= EDGE) & (starts + frame_header.LENGTH + BLOCK < n)


def cut_windows(samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, n: int, cfo: float) -> np.ndarray:
    """n samples from each frame's reference on, without DC and carrier offset: (frames, n_rx, n)."""
    return kernels.cut(samples, dc, starts + REFERENCE_START, kernels.phase_ramp(-cfo, n))


def reference_blocks(windows: np.ndarray) -> np.ndarray:
    """The reference's periods in `cut_windows`, (frames, n_rx, REFERENCE_BLOCKS, BLOCK)."""
    return windows[..., :REFERENCE_LENGTH].reshape(*windows.shape[:2], REFERENCE_BLOCKS, BLOCK)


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
    parts = np.square((channel.reshape(-1, TONES.size) @ _STEERING).view(np.float32))
    parts = parts[:, : 2 * len(_DELAYS)] + parts[:, 2 * len(_DELAYS) :]
    return (parts[:, ::2] + parts[:, 1::2]).reshape(*channel.shape[:2], -1)


def mean_delay(profile: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """The mean delay relative to the peak. The profile is periodic, and noise cancels in a circular mean."""
    cosines, sines = (profile @ _CIRCLE).T
    return (np.arctan2(sines, cosines) * (_PERIOD / (2 * np.pi)) - peak + _PERIOD / 2) % _PERIOD - _PERIOD / 2


def peak_delay(profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Delay and height of the largest value in each row of (frames, delays), refined by a parabola."""
    delays, heights = peaks_near(profile.reshape(len(profile), 1, -1), np.zeros(len(profile)), float(_PERIOD))
    return delays[:, 0], heights[:, 0]


@short_kernel
def peaks_near(profile: np.ndarray, centres: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The same for (frames, n_rx, delays), among the delays within `reach` of each frame's centre."""
    delays, heights = np.empty(profile.shape[:2]), np.empty(profile.shape[:2])
    for frame in range(len(profile)):
        for r in range(profile.shape[1]):
            row, best, top = profile[frame, r], 1, 0.0
            for k in range(1, len(row) - 1):
                if row[k] > top and abs(_DELAYS[k] - centres[frame]) <= reach:
                    best, top = k, row[k]
            left, right = float(row[best - 1]), float(row[best + 1])
            shift = min(max((right - left) / max(2 * (2 * top - left - right), 1e-30), -1), 1)
            delays[frame, r], heights[frame, r] = (
                _DELAYS[best] + _STEP * shift,
                top + shift * (right - left) / 4,
            )
    return delays, heights


def header_blocks(windows: np.ndarray) -> np.ndarray:
    """The FFT blocks in windows that reach to the header's end: (frames, n_rx, header symbols, BLOCK)."""
    symbols = windows[..., frame_header.PREAMBLE_LENGTH - REFERENCE_START :].reshape(
        *windows.shape[:2], frame_header.HEADER_SYMBOLS, -1
    )
    return symbols[..., frame_header.PREFIX - _HEADER_EARLY : -_HEADER_EARLY]


@dataclass(frozen=True)
class Clock:
    """What is assumed of the clock ratio if the frames are too few to measure it.

    Unless it is `known`, one crystal is taken to drive both the sample clock and the `carrier`, which is in
    cycles per sample. That does not hold for a receiver that is tuned off centre.
    """

    carrier: float = np.inf
    known: float | None = None

    def ratio(self, cfo: float) -> float:
        """Received samples per sent sample, at a carrier offset in cycles per sample."""
        return self.known or 1 / (1 + cfo / self.carrier)


def spacing_ratios(starts: np.ndarray, frame_length: int) -> list[float]:
    """The clock ratio from each pair of neighbouring headers that are in step."""
    ratios = []
    for earlier, later in pairwise(starts.tolist()):
        nominal = max(round((later - earlier) / frame_length), 1) * frame_length
        # The clocks drift, and the timing may be off by half a sample.
        if abs(later - earlier - nominal) < MAX_DRIFT * nominal + 0.5:
            ratios.append((later - earlier) / nominal)
    return ratios


def clock_ratio(starts: np.ndarray, frame_length: int, assumed: float) -> float:
    """Sample-clock ratio from the spacing of the frames. With too few frames, it is the `assumed` one."""
    ratios, best = spacing_ratios(starts, frame_length), assumed
    if len(ratios) >= LEAST_SPACINGS:
        middle = statistics.median(ratios)
        # The spacings within a quarter of a sample of the median are averaged.
        most = min(abs(ratio - middle) for ratio in ratios) + 0.25 / frame_length
        best = statistics.fmean([ratio for ratio in ratios if abs(ratio - middle) <= most])
    return float(min(max(best, 1 - MAX_DRIFT), 1 + MAX_DRIFT))

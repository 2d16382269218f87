"""Finds steps of a receiver's gain, y(t) = g(t) s(t) with g piecewise constant, within and between frames."""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from drivers.signals import rotation
from testbed.diagnosis.frame import FALSE_ALARM_RATE, GUARD
from testbed.modem import frame_header

#: The gain is compared over so many samples before and after each instant.
_WINDOW = 96
#: In standard deviations, for either sign at each of about 128 independent instants in a frame.
_THRESHOLD = -ndtri(FALSE_ALARM_RATE / (2 * 128))
#: The AD936x's gain table has steps of 1 dB. Smaller changes count as wander.
_LEAST_STEP_DB = 0.8


def steps_within(
    received: np.ndarray, steady: np.ndarray, residual: np.ndarray, usable: np.ndarray
) -> list[tuple[int, float]]:
    """The instant and the factor of each step in one antenna's samples.

    `steady` is the signal through a constant channel, and `residual` what is left by a channel that changes
    smoothly. At a step, Re <s, r> / <s, s> differs between the windows before and after.
    """
    n, steady = len(received), steady * usable
    edges = np.clip(np.arange(n) + np.array([[-_WINDOW], [0], [_WINDOW]]), 0, n)

    def sums(values: np.ndarray) -> np.ndarray:
        return np.diff(np.r_[0, values.cumsum()][edges], axis=0)

    energy = sums(np.abs(steady) ** 2) + 1e-30
    before, after = sums((steady.conj() * residual).real) / energy
    variance = (sums(np.abs(steady * residual) ** 2) / energy**2).sum(axis=0)
    scores = np.abs(after - before) / np.sqrt(variance + 1e-30)
    contrast = np.abs(after - before) * (scores > _THRESHOLD)
    contrast[: GUARD + _WINDOW // 4] = contrast[-_WINDOW // 2 :] = 0
    gains = np.abs(sums(steady.conj() * received)) / energy + 1e-30
    steps = []
    while contrast.any():
        at = int(contrast.argmax())
        contrast[max(at - _WINDOW, 0) : at + _WINDOW] = 0
        factor = float(gains[1, at] / gains[0, at])
        if abs(20 * np.log10(factor)) > _LEAST_STEP_DB:
            steps.append((at, factor))
    # A gain that changes more often within a frame wanders.
    return steps if len(steps) <= 6 else []


def steps_between(samples: np.ndarray, starts: np.ndarray, cfo: float) -> np.ndarray:
    """The sizes in dB of the steps from one preamble to the next, in a board's snapshot (n_rx, n).

    Only preambles between which the power jumps are compared.
    A step scales all tones p of an antenna alike: |p' - g p|^2 is far smaller than |(1 - |g|) p|^2.
    """
    starts, period = np.sort(starts), frame_header.REFERENCE_START + np.arange(frame_header.BLOCK)
    periods = samples.take(starts.astype(int)[:, None] + period, axis=1, mode="clip")
    powers_db = 10 * np.log10(np.vecdot(periods, periods).real + 1e-30)
    jumps = np.flatnonzero(np.abs(np.diff(powers_db)).max(axis=0) > _LEAST_STEP_DB)
    if not len(jumps):
        return np.zeros(0)
    starts = starts[np.c_[jumps, jumps + 1].ravel()]
    times = np.arange(frame_header.REFERENCE_BLOCKS * frame_header.BLOCK)
    first = starts.astype(int) + frame_header.REFERENCE_START
    windows = samples.take(first[:, None] + times, axis=1, mode="clip") * rotation(-cfo * times)
    blocks = windows.reshape(len(samples), len(starts), -1, frame_header.BLOCK).sum(axis=2)
    bins = frame_header.TONES.ravel()
    tones = fft.fft(blocks)[..., bins] * rotation(np.outer(starts % 1, bins / frame_header.BLOCK))
    levels = np.linalg.norm(tones, axis=-1).astype(float) + 1e-15
    coherence = np.abs(np.vecdot(tones[:, 1::2], tones[:, ::2])) / (levels[:, 1::2] * levels[:, ::2])
    sizes_db = np.abs(20 * np.log10(levels[:, 1::2] / levels[:, ::2]))
    change = 1 - 10 ** (-sizes_db / 20)
    only_scaled = 1 - coherence**2 < (change / 2) ** 2
    return sizes_db[(sizes_db > 2 * _LEAST_STEP_DB) & only_scaled]

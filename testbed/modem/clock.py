"""The ratio of two sample clocks where `acquire` cannot measure it: in a lone frame, and at another rate.

Every ratio is samples taken per sample sent.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import chdtri, i0

from testbed.detection.compiled.jit import kernel
from testbed.modem import frame_header, kernels
from testbed.modem.frame_header import ANY_FRAME
from testbed.modem.sync import acquisition, preamble
from testbed.modem.sync.acquisition import Headers, Sync, acquire
from testbed.modem.sync.preamble import MAX_DRIFT, REFERENCE_LENGTH, Clock
from testbed.modem.waveform import Waveform

#: Crystals differ by up to 200 ppm. A larger difference than this is one of the sample rates.
LEAST_RATE_OFFSET = 2.5e-4
#: At a larger difference, the blocks of a preamble no longer correlate.
_MOST_RATE_OFFSET = 0.025
#: In samples: the timing error allowed in the spacing of two headers.
_TIMING_ERROR = 0.5
#: The pilots and the preambles give the same noise power within this factor.
_NOISE_MARGIN = 1.2
#: The interpolator's error is below -60 dB up to 0.46 cycles per sample.
_TAPS, _PHASES, _KAISER_BETA = 64, 4096, 7.0
_SAME_CLOCK = Clock(known=1.0)


def ratio_from_pilots(samples: np.ndarray, sync: Sync, waveform: Waveform) -> float | None:
    """The ratio at which the pilots fit best, if they refute the one in `sync`.

    A wrong ratio adds an error to the noise that the preambles show. Echoes do too, so
    the best ratio must remove most of that excess, and pass a likelihood-ratio test at 1e-6.
    """
    floor = _preamble_noise(samples, sync)

    def misfit(ratio: float) -> float:
        shift = preamble.REFERENCE_CENTRE * (sync.clock_ratio - ratio)  # timing was measured there
        moved = replace(
            sync, clock_ratio=ratio, starts=sync.starts + shift, common_starts=sync.common_starts + shift
        )
        return float((_pilot_noise(samples, moved, waveform) / floor).mean())

    assumed = misfit(sync.clock_ratio)
    if assumed < _NOISE_MARGIN:
        return None
    from scipy.optimize import minimize_scalar

    best = minimize_scalar(misfit, bounds=(1 - MAX_DRIFT, 1 + MAX_DRIFT), options={"xatol": 1e-6})
    pilots = sync.starts.size * waveform.pilots[..., 0].size
    significant = 2 * pilots * np.log(assumed / best.fun) > chdtri(1, acquisition.FALSE_ALARM_RATE)
    return float(best.x) if significant and best.fun - 1 < (assumed - 1) / 2 else None


def _pilot_noise(samples: np.ndarray, sync: Sync, waveform: Waveform) -> np.ndarray:
    """The power that a steady channel leaves in the pilots at the ratio in `sync`, (frames, n_rx)."""
    if waveform.shape[0] == 1:
        return waveform.demodulate(samples, sync).noise
    # OFDM's `demodulate` refines the ratio and so hides its error. `slots` does not.
    pilots = waveform.slots(samples, sync).pilots
    kinds = pilots.reshape(*pilots.shape[:2], -1, 2, len(samples))  # two kinds of pilot symbol alternate
    phases = np.angle((kinds * kinds[:, :, :1].conj()).sum(axis=(1, 4), keepdims=True))
    return (kinds * np.exp(-1j * phases)).var(axis=2, ddof=1).mean(axis=(1, 2))


def _preamble_noise(samples: np.ndarray, sync: Sync) -> np.ndarray:
    """Each antenna's noise power. Neither echoes nor a timing error add to it."""
    starts = np.rint(sync.common_starts).astype(int)
    windows = preamble.cut_windows(samples, sync.dc, starts, REFERENCE_LENGTH, sync.cfo)
    return preamble.reference_channel(windows)[1] / REFERENCE_LENGTH


def same_rate(headers: Headers, frame_length: int) -> float | None:
    """The clock ratio, if the spacing of these headers shows that both ends have the same sample rate."""
    spacing = _spacing(headers.starts, frame_length)
    return spacing if spacing and abs(spacing - 1) < LEAST_RATE_OFFSET else None


def rate_ratio(samples: np.ndarray, waveform: Waveform, signature: int) -> float | None:
    """The ratio of the sample rates in (n_rx, n) samples: 1 if they are the same, and None if unknown.

    Preambles give it roughly, which makes the headers readable, and their spacing gives it precisely.
    """
    length = frame_header.LENGTH + waveform.length
    if samples.shape[1] < 2 * length:
        return None
    peaks = acquisition.find(samples, kernels.means(samples), length)[0]
    if not len(spacings := _spacings(peaks, length)):
        return None
    rough = float(np.median(spacings))

    sync = acquire(resampled(samples, rough), length, signature, ANY_FRAME, _SAME_CLOCK)[0]
    if sync is None or (left := _spacing(sync.headers.starts, length)) is None:
        return None
    ratio = rough * left
    if abs(ratio - 1) < LEAST_RATE_OFFSET:
        return 1.0
    # The timing error of a few short frames can make two crystals seem to be two rates.
    certain = abs(ratio - 1) - _TIMING_ERROR / np.ptp(sync.headers.starts) > 2e-4
    return ratio if certain and _pilots_confirm(ratio, samples, waveform, signature) else None


def _pilots_confirm(ratio: float, samples: np.ndarray, waveform: Waveform, signature: int) -> bool:
    """Whether this ratio is one of rates. Regular gaps and sample drops change the spacing of frames too.

    With gaps between frames, resampling makes the pilots fit worse. Drops change the spacing by a whole
    number of samples, and leave timing errors of up to half a sample, which is far more than -25 dB of error.
    """
    length = frame_header.LENGTH + waveform.length

    def powers(view: np.ndarray) -> tuple[float, float]:
        """The power of the pilots' error and the power that counts as a good fit."""
        sync = acquire(view, length, signature, ANY_FRAME, _SAME_CLOCK)[0]
        if sync is None:
            return np.inf, 0.0
        frames = waveform.demodulate(view, replace(sync, clock_ratio=1.0))
        tolerated = _NOISE_MARGIN * _preamble_noise(view, sync).mean() + 10**-2.5 * np.mean(
            np.abs(frames.h) ** 2
        )
        return float(np.median(frames.noise.mean(axis=1))), float(tolerated)

    left, tolerated = powers(resampled(samples, ratio))
    whole_samples = abs(ratio * length - round(ratio * length)) < 0.05
    return left < powers(samples)[0] and not (whole_samples and left > tolerated)


def _spacings(starts: np.ndarray, frame_length: int) -> np.ndarray:
    """The distances between neighbouring frames, in frame lengths."""
    spacings = np.diff(starts) / frame_length
    return spacings[np.abs(spacings - 1) < _MOST_RATE_OFFSET]


def _spacing(starts: np.ndarray, frame_length: int) -> float | None:
    """The mean of those distances that agree, if most do. Lost samples and echoes change the others."""
    if not len(spacings := _spacings(starts, frame_length)):
        return None
    agree = np.abs(spacings - np.median(spacings)) * frame_length < _TIMING_ERROR
    return float(spacings[agree].mean()) if agree.mean() > 0.5 else None


def resampled(samples: np.ndarray, ratio: float) -> np.ndarray:
    """(n_rx, n) complex64 samples, interpolated at the instants 0, ratio, 2 ratio and so on."""
    if ratio == 1:
        return samples
    padded = np.pad(samples, ((0, 0), (_TAPS // 2 - 1, _TAPS // 2 + 1)))
    result = np.empty((len(samples), int(samples.shape[1] / ratio)), np.complex64)
    _interpolate(np.ascontiguousarray(padded, np.complex64), ratio, _interpolator(), result)
    return result


@cache
def _interpolator() -> np.ndarray:
    """A Kaiser-windowed sinc, with one row of taps for each fractional delay."""
    t = np.arange(1 - _TAPS // 2, _TAPS // 2 + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = i0(_KAISER_BETA * np.sqrt(1 - (2 * t / _TAPS) ** 2)) / i0(_KAISER_BETA)
    return (np.sinc(t) * window).astype(np.float32)


@kernel
def _interpolate(padded: np.ndarray, ratio: float, bank: np.ndarray, result: np.ndarray) -> None:
    for r in range(len(result)):
        for n in range(result.shape[1]):
            first = int(n * ratio)
            source, taps = padded[r, first:], bank[int((n * ratio - first) * _PHASES + 0.5)]
            real, imaginary = np.float32(0), np.float32(0)
            for k in range(_TAPS):
                real += taps[k] * source[k].real
                imaginary += taps[k] * source[k].imag
            result[r, n] = complex(real, imaginary)

"""Finds steady tones and takes them out.

The preamble repeats one block with known signs. What is left when that pattern is projected out holds no
signal, whatever the channel, so a tone shows there against the noise alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from drivers.signals import rotation
from testbed.modem import frame_header
from testbed.modem.frame_header import BLOCK, SIGNS
from testbed.modem.kernels import phase_ramp
from testbed.modem.robust.tracking import in_batches
from testbed.modem.sync.preamble import NOISE_FLOOR

#: The samples of each block that no echo of its neighbours reaches, (blocks, samples).
_CLEAN_PART, _BLOCKS, _IDENTITY = slice(10, 58), np.arange(len(SIGNS)), np.eye(len(SIGNS))
_CLEAN = BLOCK * _BLOCKS[:, None] + np.arange(BLOCK)[_CLEAN_PART]
_BINS = 1024
_NEIGHBOURS = _BINS // BLOCK * np.r_[-4:0, 1:5]
_MOST_TONES = 8


@dataclass(frozen=True)
class Spur:
    """`frequency` is in cycles per sample, and `power` is the mean over a board's antennas."""

    frequency: float
    power: float


class _Preambles:
    """Preambles (groups, frames, n_rx, samples) without the signal, which is their `residual`."""

    def __init__(self, received: np.ndarray, cfo: float) -> None:
        pattern = SIGNS * np.exp(2j * np.pi * cfo * BLOCK * _BLOCKS)
        self._projector = _IDENTITY - pattern[:, None] * (pattern.conj() / len(SIGNS))
        self.residual, rows = self.project(received), received.reshape(len(received), -1)
        # A tone 50 dB under the preamble harms no modulation.
        self.floors = 1e-5 * np.vecdot(rows, rows).real.astype(float) / rows.shape[1] + NOISE_FLOOR

    def project(self, values: np.ndarray) -> np.ndarray:
        return (self._projector @ values.reshape(*values.shape[:-1], *_CLEAN.shape)).reshape(values.shape)

    def fit(self, waves: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes (groups, n_rx, waves) of projected `waves`, and what they leave.

        `waves` is (groups, frames, waves, samples), and `weights` (groups, frames).
        """
        conjugates, weights = waves.conj(), weights[..., None, None]
        gram = (conjugates @ waves.mT * weights).sum(axis=1)
        gram += 1e-5 * gram[:, :1, :1].real * np.eye(gram.shape[1])  # DC and the carrier may be the same
        amplitudes = np.linalg.solve(gram, (conjugates @ self.residual.mT * weights).sum(axis=1)).mT
        return amplitudes, self.residual - amplitudes[:, None] @ waves


def _clean_times(starts: np.ndarray) -> np.ndarray:
    return np.rint(starts).astype(int)[:, None] + _CLEAN.ravel()


def _at(rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(frames, rows, samples) for `times` (frames, samples)."""
    return rows.take(times, axis=1, mode="clip").swapaxes(0, 1)


def has_spur(samples: np.ndarray, starts: np.ndarray, cfo: float) -> bool:
    """Whether the preambles at `starts` show a tone other than DC and the transmitter's carrier."""
    preambles = _Preambles(_at(samples, _clean_times(starts))[None], cfo)
    waves = np.ones((1, len(starts), 2, _CLEAN.size), complex)
    carrier = phase_ramp(cfo, frame_header.PREAMBLE_LENGTH).take(_CLEAN.ravel())
    waves[0, :, 1] = np.exp(2j * np.pi * cfo * np.rint(starts))[:, None] * carrier
    left = preambles.fit(preambles.project(waves), np.ones((1, len(starts))))[1]
    line = _strongest_line(_spectra(left, preambles.floors)[0], len(samples))
    # A weak tone further out reaches neither waveform.
    return line is not None and abs(line) < 0.45


class _Window:
    """A few frames' samples, and the waves that have been fitted to their preambles so far."""

    def __init__(self, samples: np.ndarray, starts: np.ndarray, dc_and_carrier: np.ndarray) -> None:
        self.samples = self.cleaned = samples
        self.times, self.weights = _clean_times(starts), np.ones(len(starts))
        self.waves, self.frequencies, self.spurs = dc_and_carrier, list[float](), list[Spur]()
        # A spur's amplitude is a polynomial in time, for its drift and for the error of its frequency.
        self._terms = min(len(starts) // 2 + 1, 3)

    def subtract(self, amplitudes: np.ndarray) -> None:
        self.cleaned = self.samples - amplitudes.astype(np.complex64) @ self.waves
        levels = (float(np.mean(np.abs(own) ** 2)) for own in amplitudes.T[2 :: self._terms])
        self.spurs = list(map(Spur, self.frequencies, levels))

    def add_tone(self, line: float, left: np.ndarray) -> None:
        frequency = float(_refine(line, self.cleaned, self.times, left * self.weights[:, None, None]))
        n = self.samples.shape[1]
        powers = np.linspace(-1, 1, n, dtype=np.float32) ** np.arange(self._terms)[:, None]
        self.waves = np.r_[self.waves, (powers * rotation(frequency * np.arange(n))).astype(np.complex64)]
        self.frequencies.append(frequency)


def remove_spurs(
    groups: Sequence[tuple[np.ndarray, np.ndarray]], cfo: float
) -> list[tuple[np.ndarray, list[Spur]]]:
    """Each group's samples without DC, carrier and spurs, and the spurs.

    A group is given as the samples of a few frames, and the starts of their preambles.
    """
    n = max(samples.shape[1] for samples, _ in groups)
    waves = np.stack([np.ones(n, np.complex64), phase_ramp(cfo, n)])
    windows = unfinished = [_Window(own, starts, waves[:, : own.shape[1]]) for own, starts in groups]
    while unfinished:
        added = in_batches(partial(_fit_and_search, cfo=cfo), unfinished, lambda window: len(window.times))
        unfinished = list(compress(unfinished, added))
    return [(window.cleaned, window.spurs) for window in windows]


def _fit_and_search(batch: list[_Window], cfo: float) -> Iterator[bool]:
    """Subtract each window's waves. Yields whether that left a tone, which is then added to its waves."""
    preambles = _Preambles(np.array([_at(window.samples, window.times) for window in batch]), cfo)
    projected = preambles.project(np.array([_at(window.waves, window.times) for window in batch]))
    weights = np.array([window.weights for window in batch])
    for _ in range(2):  # preambles that a packet hit count for less
        amplitudes, left = preambles.fit(projected, weights)
        weights = 1 / (np.vecdot(left, left).real.sum(axis=2) / left[0, 0].size + preambles.floors[:, None])
    for group, spectra in enumerate(_spectra(left, preambles.floors)):
        window = batch[group]
        window.weights = weights[group]
        window.subtract(amplitudes[group])
        line = _strongest_line(spectra, left.shape[2]) if len(window.spurs) < _MOST_TONES else None
        if line is not None:
            window.add_tone(line, left[group])
        yield line is not None


def _spectra(residual: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Each preamble's spectrum against its noise, as the mean over the antennas: (groups, frames, bins)."""
    leading, n_rx = residual.shape[:3], residual.shape[2]
    spread = np.zeros((*leading, _BINS // BLOCK, BLOCK), np.complex64)
    spread[..., : len(SIGNS), _CLEAN_PART] = residual.reshape(*leading, *_CLEAN.shape)
    rails = fft.fft(spread.reshape(*leading, -1), overwrite_x=True).view(np.float32)
    rails *= rails
    spectra = rails[..., ::2] + rails[..., 1::2]
    noise = np.sort(spectra[..., ::4], axis=-1)[..., _BINS // 8] / math.log(2)
    noise += (floors * _CLEAN.size**2 / 8).astype(np.float32)[:, None, None]
    return (1 / (n_rx * noise[:, :, None]) @ spectra)[:, :, 0]


def _strongest_line(by_frame: np.ndarray, n_rx: int) -> float | None:
    """The frequency, to a bin, of a tone that most of one group's `_spectra` show."""
    frames = len(by_frame)
    # Half of the frames must exceed the threshold at one frequency. That is quicker to see than the median.
    if (by_frame >= _threshold(frames, n_rx)).sum(axis=0).max() <= frames // 2:
        return None
    ratios = np.sort(by_frame, axis=0)[(frames - 1) // 2]
    peak = int(ratios.argmax())
    around = np.median(ratios[(peak + np.arange(-48, 49)) % _BINS])
    # A tone is four times the spectrum around it. Noise of some bandwidth is not, nor is what distortion
    # makes of the preamble, which repeats at the spacing of its tones.
    if ratios[peak] < 4 * max(around, np.sort(ratios[(peak + _NEIGHBOURS) % _BINS])[-2]):
        return None
    # A narrow modulated carrier fills the bins just outside a tone's main lobe, on one side at least.
    usual = np.median(by_frame[:, (peak + np.outer([-1, 1], np.arange(3, 11))) % _BINS], axis=(0, 2)).max()
    if ratios[peak] < 6 * usual:
        return None
    return float(fft.fftfreq(_BINS)[peak])


@cache
def _threshold(frames: int, n_rx: int) -> float:
    """For a false-alarm rate of 1e-8. The projection leaves up to a third more noise at some frequencies."""
    return float(1.3 * gammainccinv(n_rx, 1e-8 ** (1 / (frames // 2 + 1))) / n_rx)


def _refine(line: float, samples: np.ndarray, times: np.ndarray, weighted: np.ndarray) -> float:
    """The most likely frequency near `line`.

    The preambles alone leave it ambiguous by multiples of the frame rate. The bodies between them settle
    that, with the signal as their noise.
    """
    n = samples.shape[1]
    evidence = samples / np.float32(np.mean(np.abs(samples) ** 2) + NOISE_FLOOR)
    evidence[:, np.add.outer(times[:, 0] - _CLEAN[0, 0], np.arange(frame_header.LENGTH)).clip(0, n - 1)] = 0
    evidence[:, times.clip(0, n - 1)] = weighted.swapaxes(0, 1)
    return _peak_near(line, evidence)


def _peak_near(line: float, samples: np.ndarray) -> float:
    """The highest point of the samples' spectrum within two bins of `line`."""
    mixed = samples * rotation(-line * np.arange(samples.shape[1]))
    slow = np.add.reduceat(mixed, np.arange(0, samples.shape[1], 16), axis=1)
    size = fft.next_fast_len(16 * slow.shape[1])
    offsets = fft.fftfreq(size, 16)
    spectrum = (np.abs(fft.fft(slow, size)) ** 2).sum(axis=0) * (np.abs(offsets) < 2 / _BINS)
    peak = int(spectrum.argmax())
    left, top, right = spectrum[np.arange(peak - 1, peak + 2) % size]
    return line + offsets[peak] + offsets[1] * (right - left) / max(2 * (2 * top - left - right), 1e-30)


def remove_dominant(samples: np.ndarray) -> tuple[np.ndarray, list[Spur]]:
    """The samples (n_rx, n) without the tones that have over a tenth of all power, and those tones.

    Such tones would hide the preambles. This coarse step needs no frame.
    """
    n, found = samples.shape[1], list[Spur]()
    edges = np.arange(0, max(n - _BINS, 1), _BINS)
    while n >= 2 * _BINS and len(found) < _MOST_TONES:
        pieces = samples[:, np.linspace(0, n - _BINS, 15).astype(int)[:, None] + np.arange(_BINS)]
        pieces -= pieces.mean(axis=-1, keepdims=True)
        spectrum = np.median((np.abs(fft.fft(pieces)) ** 2).sum(axis=0), axis=0)
        peak = int(spectrum.argmax())
        if not spectrum[np.arange(peak - 1, peak + 2) % _BINS].sum() > 0.1 * spectrum.sum():
            break
        frequency = _peak_near(fft.fftfreq(_BINS)[peak], samples[:, : 16 * _BINS])
        wave, lengths = rotation(frequency * np.arange(n)), np.diff(edges, append=n)
        amplitudes = np.add.reduceat(samples * wave.conj(), edges, axis=1) / lengths.astype(np.float32)
        samples = samples - amplitudes.repeat(lengths, axis=1) * wave
        found.append(Spur(float(frequency), float(np.mean(np.abs(amplitudes) ** 2))))
    return samples, found

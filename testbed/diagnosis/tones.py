"""The tones in one frame, and those of a run.

The receiver measures each tone's frequency once in a snapshot. A tone that has drifted away from there, or
that drifts too fast for the receiver to find, is left in the frame's residual and is fitted as a chirp.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft

from drivers.signals import rotation

#: Tones closer than this, in cycles per sample, are one.
SAME = 1e-3
#: A chirp is looked for around a bin with this many times the median power, within so many bins of it.
_STANDS_OUT, _REACH = 10, 48


@dataclass(frozen=True)
class Line:
    """A tone's `frequency` in the middle of a frame, and its `sweep` through it, in cycles per sample.

    Its amplitude is a polynomial in time of this `degree`, which takes up the errors of both.
    """

    frequency: float
    sweep: float = 0.0
    degree: int = 2

    def rows(self, n: int) -> np.ndarray:
        """P_k(2t / n) exp(j 2 pi (f t + sweep t^2 / 2n)) for Legendre polynomials P, (degree + 1, n)."""
        t = np.arange(n) - n / 2
        wave = rotation(self.frequency * t + self.sweep * t**2 / (2 * n))
        return legvander(2 * t / n, self.degree).T * wave

    def resolved_from(self, other: "Line", n: int) -> bool:
        """Of two tones that n samples do not resolve, neither explains anything beyond the other."""
        bins = max(self.degree, other.degree) - 1
        return abs(self.frequency - other.frequency) > bins / n + abs(self.sweep - other.sweep) / 2


def peak_of(residual: np.ndarray) -> float | None:
    """The frequency of the strongest bin, if it stands out."""
    spectrum = np.sum(np.abs(fft.fft(residual)) ** 2, axis=0)
    if spectrum.max() <= _STANDS_OUT * np.median(spectrum):
        return None
    return float(fft.fftfreq(len(spectrum))[spectrum.argmax()])


def chirp_near(frequency: float, samples: np.ndarray) -> Line | None:
    """The most likely linear chirp in `samples` (n_rx, n), if it explains what lies around that frequency."""
    n, size = samples.shape[1], 2 * _REACH
    centre, spectra = round(frequency * n), fft.fft(samples)
    band = spectra.take(centre + np.r_[:_REACH, -_REACH:0], axis=1, mode="wrap")
    sweeps, t = np.arange(-_REACH, _REACH + 1), np.arange(size) / size - 0.5
    dechirped = fft.ifft(band)[:, None] * rotation(-np.outer(sweeps, t**2) / 2)
    matched = np.sum(np.abs(fft.fft(dechirped, 4 * size)) ** 2, axis=0)
    floor = np.median(np.sum(np.abs(spectra) ** 2, axis=0))
    # A chirp has 70% of the power that stands out there. Noise over 10 bins or more has less.
    if matched.max() < 0.7 * (np.sum(np.abs(band) ** 2) - size * floor):
        return None
    sweep, offset = np.unravel_index(matched.argmax(), matched.shape)
    return Line(float(centre + size * fft.fftfreq(4 * size)[offset]) / n, float(sweeps[sweep]) / n, degree=4)


@dataclass(frozen=True)
class Tone:
    """Over a run: the mean frequency and the range that it covered, in cycles per sample, and mean power."""

    frequency: float
    drift: float
    power: float


def tones_of(frames: Sequence[Sequence[tuple[Line, float]]]) -> list[Tone]:
    """The three strongest tones, down to -20 dB, from the lines and their powers in each frame.

    A run has as many tones as most frames show at once, wherever they lie. So a tone that drifts is one.
    """
    strong = [
        [(line, power) for line, power in lines if power >= 0.01 * max(p for _, p in lines)]
        for lines in frames
        if lines
    ]
    if not strong:
        return []
    count = sorted(map(len, strong))[(len(strong) - 1) // 2]
    # By frame, by tone in the order of frequency, and then frequency, sweep and power.
    seen = np.array(
        [
            sorted((line.frequency, abs(line.sweep), power) for line, power in lines)
            for lines in strong
            if len(lines) == count
        ]
    )
    tones = [
        Tone(float(f.mean()), float((f + sweep / 2).max() - (f - sweep / 2).min()), float(power.mean()))
        for f, sweep, power in seen.transpose(1, 2, 0)
    ]
    return sorted(tones, key=lambda tone: -tone.power)[:3]

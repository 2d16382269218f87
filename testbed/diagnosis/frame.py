"""One received frame beside what was sent, at the same instants and within the same band."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import minimum_filter1d

from drivers.radio import FULL_SCALE
from drivers.signals import rotation
from testbed.diagnosis.least_squares import BAND

#: The frame before this one echoes into its first samples, and the next one into its last.
GUARD = 48
_MOST_SAMPLES = 4096
#: The band's edge falls over this share of the sample rate, so that the filter rings for few samples.
_EDGE, RINGING = 0.05, 12
_LEAST_UNCLIPPED = 0.5


@dataclass(frozen=True)
class ReceivedFrame:
    """One board's `samples` (n_rx, n), in which the frame `sent` (2, length) begins at sample `start`.

    `clock_ratio` is received samples per sent sample. `cfo` and `tones` are in cycles per sample.
    """

    samples: np.ndarray
    sent: np.ndarray
    start: float
    clock_ratio: float
    cfo: float
    tones: tuple[float, ...]

    @property
    def length(self) -> int:
        """The samples that are examined."""
        return min(self.sent.shape[1], _MOST_SAMPLES, self.samples.shape[1] - int(self.start) - 1)

    @property
    def _raw(self) -> np.ndarray:
        return self.samples[:, int(self.start) :][:, : self.length]

    def received(self) -> np.ndarray:
        """(n_rx, length), without the carrier offset."""
        return in_band(self._raw * rotation(-self.cfo * np.arange(self.length)))

    def usable(self) -> np.ndarray | None:
        """A mask of the samples that neither clipping nor another frame reaches. None if few are."""
        peaks = np.maximum(np.abs(self._raw.real), np.abs(self._raw.imag)).max(axis=0)
        usable = minimum_filter1d(peaks < 1 - 2 / FULL_SCALE, RINGING)
        if usable.mean() < _LEAST_UNCLIPPED:
            return None
        usable[:GUARD] = usable[-GUARD // 2 :] = False
        return usable

    def as_sampled(self, rows: np.ndarray) -> np.ndarray:
        """The rows at the receiver's instants, within the band. The clock's drift is a Taylor series."""
        n = self.length
        f = fft.fftfreq(n)
        delay = self.start % 1 + n / 2 * (self.clock_ratio - 1)
        spectrum = fft.fft(rows[:, :n]) * (rotation(-f * delay) * passband(f))
        drift = ((np.arange(n) - n / 2) * (1 / self.clock_ratio - 1)).astype(np.float32)
        slope, weight = (2j * np.pi * f).astype(np.complex64), np.ones(n, np.float32)
        sampled = fft.ifft(spectrum)
        for order in (1, 2, 3):
            spectrum, weight = spectrum * slope, weight * drift / order
            sampled += weight * fft.ifft(spectrum)
        return sampled


def passband(f: np.ndarray) -> np.ndarray:
    """The gain of the filter that limits the band, at f in cycles per sample."""
    return (np.sin(np.pi / 2 * np.clip((BAND - np.abs(f)) / _EDGE + 0.5, 0, 1)) ** 2).astype(np.float32)


def in_band(rows: np.ndarray) -> np.ndarray:
    return fft.ifft(fft.fft(rows) * passband(fft.fftfreq(rows.shape[-1])))

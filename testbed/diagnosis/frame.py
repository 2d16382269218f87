"""One received frame beside what was sent, the least-squares fit between them, and its significance."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg.blas import zherk
from scipy.ndimage import minimum_filter1d
from scipy.special import gammainccinv

from drivers.radio import FULL_SCALE
from drivers.signals import rotation

#: How often noise alone passes for a given part in one frame.
FALSE_ALARM_RATE = 1e-4
#: The fit covers this much of the sample rate on each side of the carrier. Both waveforms lie within it.
BAND = 0.4
#: The frame before this one echoes into its first samples, and the next one into its last.
GUARD = 48
#: The band's edge falls over this share of the sample rate, so that the filter rings for few samples.
_EDGE, RINGING = 0.05, 12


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
        return min(self.sent.shape[1], 4096, self.samples.shape[1] - int(self.start) - 1)

    @property
    def _raw(self) -> np.ndarray:
        return self.samples[:, int(self.start) :][:, : self.length]

    def received(self) -> np.ndarray:
        """(n_rx, length), without the carrier offset."""
        return in_band(self._raw * rotation(-self.cfo * np.arange(self.length)))

    def usable(self) -> np.ndarray | None:
        """A mask of the samples that neither clipping nor another frame reaches. None if over half clip."""
        peaks = np.maximum(np.abs(self._raw.real), np.abs(self._raw.imag)).max(axis=0)
        usable = minimum_filter1d(peaks < 1 - 2 / FULL_SCALE, RINGING)
        if usable.mean() < 0.5:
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
    """The rows (..., n) through that filter."""
    return fft.ifft(fft.fft(rows) * passband(fft.fftfreq(rows.shape[-1])))


def is_significant(ratio: float, freedom: float) -> bool:
    """Whether noise is unlikely to give `ratio` times its mean power in so many complex values."""
    return bool(ratio * freedom > gammainccinv(freedom, FALSE_ALARM_RATE))


def beyond_chance(explained: float, by_noise: float, freedom: float) -> float:
    """The power that a model explains, less what its degrees of freedom take of the noise. 0 if in doubt."""
    return explained - by_noise if is_significant(explained / (by_noise + 1e-30), freedom) else 0.0


def power(values: np.ndarray) -> float:
    """The mean of |values|^2."""
    return float(np.vdot(values, values).real / max(values.size, 1))


class Fit:
    """c = argmin |w (y - c^T A)|^2, for samples y (n_rx, n), weights w (n,) and rows A in named groups.

    `noise` is the residual's power per sample where w is 1, as if it were white beyond the band too.
    """

    def __init__(self, terms: dict[str, np.ndarray], received: np.ndarray, weights: np.ndarray) -> None:
        self._terms = terms
        self._groups = np.repeat(list(terms), [len(rows) for rows in terms.values()])
        design = np.concatenate(list(terms.values()), dtype=complex)
        design *= weights
        upper = zherk(1, design.T, trans=2)  # half the work of a product
        gram = upper + np.triu(upper, 1).conj().T
        # The ridge keeps terms that repeat each other, as a silent transmitter's do, from being singular.
        self._inverse = np.linalg.inv(gram + np.diag(1e-7 * gram.diagonal().real + 1e-30))
        self._coefficients = self._inverse @ (design @ (received * weights).conj().T).conj()
        left = received * weights - self._coefficients.T @ design
        self.residual = left / np.where(weights, weights, np.inf)
        self.noise = power(left) * len(weights) / max(2 * BAND * np.count_nonzero(weights) - len(gram), 1)
        self._samples = float(weights @ weights)

    def coefficients(self, group: str) -> np.ndarray:
        """(terms, n_rx)."""
        return self._coefficients[self._groups == group]

    def covariance(self, group: str) -> np.ndarray:
        """Of those coefficients, for noise of power 1."""
        return self._inverse[np.ix_(self._groups == group, self._groups == group)]

    def part(self, group: str) -> np.ndarray:
        """The group's share of the samples, (n_rx, n)."""
        return self.coefficients(group).T @ self._terms[group]

    def explained_only_by(self, group: str) -> float:
        """The power per sample by which the fit would be worse without this group, beyond chance."""
        c = self.coefficients(group)
        energy = np.vdot(c, np.linalg.solve(self.covariance(group), c)).real / c.shape[1]
        return beyond_chance(float(energy), len(c) * self.noise, c.size) / self._samples

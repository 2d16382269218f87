"""Splits what the fit leaves, r, by its relation to the signal s, and over time, antennas and frequency.

Bursts of interference are found first, and the other parts are measured between them. Spectra are by Welch's
method: Hann-windowed chunks that overlap by half, summed in bands.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtri

from testbed.diagnosis.frame import BAND, FALSE_ALARM_RATE, is_significant, power
from testbed.modem import frame_header
from testbed.scoring.findings import FindingCode

_CHUNK, _BINS_PER_BAND = 64, 2
_HOP = _CHUNK // 2
#: The window correlates neighbouring values, so that only this share of them is independent.
_INDEPENDENT = 0.6
#: The centre of each band, in cycles per sample.
_FREQUENCIES = fft.fftfreq(_CHUNK).reshape(-1, _BINS_PER_BAND).mean(axis=1)
#: The chunks after the preamble and the header.
_BODY = slice(frame_header.LENGTH // _HOP, None)
#: The part of the preamble that repeats with one sign.
_PERIODS = slice(
    frame_header.REFERENCE_START - frame_header.PREFIX, frame_header.PREAMBLE_LENGTH - frame_header.PREFIX
)
#: A burst has this many times the power of the quietest tenth of the chunks.
_OVER_THE_FLOOR = 3.0

_WINDOW = np.hanning(_CHUNK + 2)[1:-1]
_WINDOW /= np.linalg.norm(_WINDOW)


@dataclass(frozen=True)
class Bursts:
    """The residual's power in each chunk, the chunks that a burst `hit`, and the others' mean power."""

    powers: np.ndarray
    hit: np.ndarray
    floor: float

    @property
    def excess(self) -> np.ndarray:
        """The power that bursts add to each chunk."""
        return np.maximum(self.powers - self.floor, 0) * self.hit

    def weights(self, n: int) -> np.ndarray:
        """For each of n samples: 1 outside bursts, and less within them, to make the noise even."""
        loudest = maximum_filter1d(self.powers * self.hit, 3, mode="wrap")
        weights = np.sqrt(self.floor / np.maximum(loudest, self.floor))
        centres = (np.arange(len(weights)) + 1) * _HOP
        return np.interp(np.arange(n), centres, weights)


def find_bursts(residual: np.ndarray, signal: np.ndarray, usable: np.ndarray) -> Bursts:
    """A burst raises both the part of r that is in phase with s and the part in quadrature.

    A change of gain or phase raises only one of them, and so is not taken for a burst.
    """
    coverage = np.maximum(_chunk_means(usable), 1 / _CHUNK)
    derotated = residual * signal.conj() / (np.abs(signal) + 1e-30)
    rails = _chunk_means(np.stack([derotated.real, derotated.imag]) ** 2) / coverage + 1e-30
    powers = rails.sum(axis=0).mean(axis=0)
    circular = 2 * rails.min(axis=0).mean(axis=0)

    levels = _chunk_means(np.abs(signal) ** 2).mean(axis=0) + 1e-30
    level = levels[_BODY].mean()
    # An error that comes with the signal grows with it, and the header is louder than the body.
    louder = np.maximum(levels / level, 1)
    # A burst must also exceed a good chip's own error, which reaches -30 dBc.
    hit = circular > louder * (_OVER_THE_FLOOR * _floor(circular) + 1e-3 * level)
    hit &= powers > _OVER_THE_FLOOR * _floor(powers)
    hit &= circular > powers - circular
    hit &= coverage > 0.5
    return Bursts(powers, hit, float(powers[_BODY][~hit[_BODY]].mean()))


def _floor(powers: np.ndarray) -> float:
    """The power that the quietest tenth of the body's chunks stay under."""
    return float(np.sort(powers[_BODY])[len(powers[_BODY]) // 10])


@dataclass(frozen=True)
class Remainder:
    """Powers per sample and antenna. Those of noise count as far as the receiver's filter passes them.

    `interferer` is the power of another transmitter while it is on, and `steady` says that it stays on.
    `density` is the spectrum of r, in units of white noise's power.
    """

    noise: float
    parts: dict[FindingCode, float]
    interferer: float
    steady: bool
    density: np.ndarray

    def with_carrier(self, carrier: float) -> "Remainder":
        """With that much more power of a steady transmitter, which the fit took for tones."""
        interference = self.parts[FindingCode.INTERFERENCE] + carrier
        parts = self.parts | {FindingCode.INTERFERENCE: interference}
        return replace(self, parts=parts, interferer=interference, steady=True)

    def peak_near(self, frequency: float) -> float:
        """The power by which the two bands nearest to that frequency stand out, if they clearly do."""
        nearest = self.density[np.abs(_FREQUENCIES - frequency).argsort()[:2]]
        usual = np.median(self.density)
        if nearest.max() <= 3 * usual:
            return 0.0
        return float((nearest - usual).sum() / len(self.density))


def split_remainder(
    residual: np.ndarray, signal: np.ndarray, sent: np.ndarray, usable: np.ndarray, bursts: Bursts
) -> Remainder:
    """`residual`, `signal` (n_rx, n) and `sent` (2, n) are one frame's, from its preamble on."""
    signal = signal * usable
    body = np.arange(len(bursts.hit)) >= _BODY.start
    quiet = body & ~maximum_filter1d(bursts.hit, 3, mode="wrap")  # neither hit, nor next to a hit
    enough_quiet = np.count_nonzero(quiet) >= 2 * len(residual) + 2  # to estimate a covariance
    if not enough_quiet:
        quiet = body
    scale = 1 / np.sqrt(_chunk_means(usable)[quiet].mean())
    spectra = scale * _spectra_of(residual)
    r, s = spectra[:, quiet], scale * _spectra_of(signal)[:, quiet]
    overall, shape = _density_of(spectra[:, body]), _density_of(s)
    # The receiver's band is where the signal is. The fit's own filter is flat up to near its edge.
    occupied = (shape > 0.05 * shape.max()) & (np.abs(_FREQUENCIES) < BAND - 0.03)
    # Noise of density 1 in a band adds this error, against the signal's power per sample.
    passed = shape * occupied / shape[occupied].sum() * shape.mean() / np.quantile(shape, 0.75)

    in_burst = float(bursts.excess[bursts.hit].mean()) / (2 * BAND) if bursts.hit.any() else 0.0
    by_bursts = float(bursts.excess[body].mean() * passed.sum()) / (2 * BAND)
    if not enough_quiet and bursts.hit.any():  # the spectra hold the bursts, and say nothing of the rest
        floor = bursts.floor * float(passed.sum())
        return Remainder(floor, {FindingCode.INTERFERENCE: by_bursts}, in_burst, False, overall)

    samples = np.flatnonzero(quiet.repeat(_HOP))
    wander = _wander(residual[:, samples], signal[:, samples])
    density = noise = _density_of(r)
    if wander:
        mirrored = scale * _spectra_of(residual.conj() * np.exp(2j * np.angle(signal)))[:, quiet]
        noise = np.maximum(density - np.abs(_band_means((r * mirrored.conj()).real)), density / 100)

    count = _INDEPENDENT * _BINS_PER_BAND * np.count_nonzero(quiet)
    foreign = _foreign(r, s, noise, occupied, count)
    noise = noise - foreign
    unknown = coloured = 0.0
    if not foreign.any() and usable[_PERIODS].all():
        unknown = _with_the_signal(residual, noise, occupied)
    clear = occupied & (foreign < noise)  # beside an interferer, the fit's own errors would pass for colour
    # Fewer than 6 bands cannot show the shape of the noise.
    if not unknown and np.count_nonzero(clear) >= 6:
        response = shape / (_density_of(_spectra_of(sent * usable)[:, quiet]) + 1e-30)
        certainty = count * len(r) * float(np.median((noise / (density - foreign))[clear]))
        coloured = min(
            _colour(noise[clear], expected[clear], passed[clear], certainty)
            for expected in (np.ones(len(noise)), response)
        )

    total = float(noise @ passed)
    parts = wander | {
        FindingCode.INTERFERENCE: float(foreign @ passed) + by_bursts,
        FindingCode.COLOURED_NOISE: coloured,
        FindingCode.UNKNOWN: unknown * total,
    }
    # A narrow signal's power swings, but not by a factor of 20.
    steady = bool(foreign.mean() > in_burst / 20)
    interferer = foreign.mean() / (2 * BAND) + in_burst * bursts.hit.mean() if steady else in_burst
    return Remainder(total * (1 - unknown) - coloured, parts, float(interferer), steady, overall)


def _wander(residual: np.ndarray, signal: np.ndarray) -> dict[FindingCode, float]:
    """The power of a gain a(t) or a phase phi(t) that fluctuates, at any speed.

    r = (a + j phi) s gives E (s* r)^2 = (E a^2 - E phi^2) E |s|^4, and noise gives 0. For the same reason,
    the cross spectrum of r and its mirror image r* s^2 / |s|^2 is the spectrum of this part alone.
    """
    squares = ((signal.conj() * residual) ** 2).real
    scales = np.mean(np.abs(signal) ** 2, axis=1) / (np.sum(np.abs(signal) ** 4, axis=1) + 1e-60)
    terms = scales @ squares / len(signal)
    excess = float(terms.sum())
    if abs(excess) < -ndtri(FALSE_ALARM_RATE) * np.linalg.norm(terms) / np.sqrt(_INDEPENDENT):
        return {}
    return {FindingCode.GAIN_STEPS: excess} if excess > 0 else {FindingCode.PHASE_NOISE: -excess}


def _foreign(
    r: np.ndarray, s: np.ndarray, noise: np.ndarray, occupied: np.ndarray, count: float
) -> np.ndarray:
    """The part of the density `noise` that a steady transmitter adds, from the spectra of r and s."""
    if len(r) == 1:
        usual = np.median(noise[occupied])
        # Without a second antenna to show a direction, another transmitter is a peak of 10 dB.
        if noise[occupied].max() > 10 * usual:
            return np.maximum(noise - usual, 0)
    else:
        covariance = _covariance_of(r)
        if _has_direction(covariance[occupied], _covariance_of(s)[occupied], count):
            return np.maximum(noise - np.linalg.eigvalsh(covariance)[:, :-1].mean(axis=1), 0)
    return np.zeros(len(noise))


def _has_direction(covariance: np.ndarray, own: np.ndarray, count: float) -> bool:
    """Whether the antennas share noise that does not come from the signal's directions: R != D + a R_s."""
    n_rx = covariance.shape[1]
    powers, signals = (np.einsum("brr->br", matrices).real + 1e-30 for matrices in (covariance, own))
    rows, columns = np.triu_indices(n_rx, 1)
    scale = np.sqrt(powers[:, rows] * powers[:, columns])
    shared, like_signal = (matrices[:, rows, columns] / scale for matrices in (covariance, own))
    best = np.vecdot(like_signal, shared).real / (np.vecdot(like_signal, like_signal).real + 1e-30)
    a = np.clip(best, 0, (powers / signals).min(axis=1))
    return is_significant(count * power(shared - a[:, None] * like_signal), shared.size)


def _with_the_signal(residual: np.ndarray, noise: np.ndarray, occupied: np.ndarray) -> float:
    """The share of the noise that comes with the signal, and so cancels between the preamble's periods."""
    periods = residual[:, _PERIODS]
    differences = _spectra_of(periods[:, frame_header.BLOCK :] - periods[:, : -frame_header.BLOCK])
    repeating = 1 - float(np.mean(_density_of(differences)[occupied] / 2 / noise[occupied]))
    # Noise does not repeat with the preamble, so an error that mostly does is not noise.
    return repeating if repeating > 0.5 else 0.0


def _colour(noise: np.ndarray, expected: np.ndarray, passed: np.ndarray, count: float) -> float:
    """The noise beyond the `expected` shape, if Bartlett's test finds that the noise has another shape.

    White noise is flat, or has the signal's response if it passed the same filter. Its level is that of the
    quietest fifth of the bands. Each band's power rests on `count` independent values.
    """
    ratios = noise / expected
    unevenness = np.log(ratios.mean()) - np.log(ratios).mean()
    if not is_significant(2 * count * unevenness, len(noise) / 2):
        return 0.0
    return max(float((noise - np.quantile(ratios, 0.2) * expected) @ passed), 0.0)


def _chunks(values: np.ndarray) -> np.ndarray:
    return sliding_window_view(values, _CHUNK, axis=-1)[..., ::_HOP, :]


def _chunk_means(values: np.ndarray) -> np.ndarray:
    return _chunks(values).mean(axis=-1)


def _spectra_of(rows: np.ndarray) -> np.ndarray:
    """(rows, chunks, bins). White noise of power 1 has the power 1 in each bin."""
    return fft.fft(_chunks(rows) * _WINDOW)


def _band_means(by_bin: np.ndarray) -> np.ndarray:
    """The mean over rows, chunks and the bins of each band."""
    return by_bin.reshape(-1, len(_FREQUENCIES), _BINS_PER_BAND).mean(axis=(0, 2))


def _density_of(spectra: np.ndarray) -> np.ndarray:
    """The power in each band."""
    return _band_means(np.abs(spectra) ** 2)


def _covariance_of(spectra: np.ndarray) -> np.ndarray:
    """The covariance across antennas in each band, (bands, n_rx, n_rx)."""
    values = spectra.transpose(2, 0, 1)
    by_bin = values @ values.conj().mT / values.shape[2]
    return by_bin.reshape(-1, _BINS_PER_BAND, *by_bin.shape[1:]).mean(axis=1)

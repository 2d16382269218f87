"""The OFDM body: each subcarrier is a flat channel, and pilot symbols are spread through the frame."""

import math
from functools import cache, cached_property

import numpy as np
from scipy import fft

from drivers.signals import rotation
from testbed.modem import frame_header, kernels
from testbed.modem.frame import N_TX, FrameFormat, Table, random_words
from testbed.modem.sync.acquisition import Sync
from testbed.modem.sync.preamble import NOISE_FLOOR
from testbed.modem.waveform import Demodulated, PilotSlots, scatter_of, trusted_phases

OCCUPIED = 0.75
#: The FFT window opens this share of the prefix early, for paths that arrive before the channel's mean delay.
#: Only the rest of the prefix protects against later echoes.
EARLY_SHARE = 0.45
#: A mode must exceed the noise by this factor to be kept. Among few samples, noise alone reaches it.
_SIGNIFICANT = 1.25


class Ofdm:
    """Pilot symbols come in two kinds, which alternate: TX2 sends what TX1 sends, or its negative.

    Arrays of pilots are (frames, n_rx, pilot symbols, subcarriers).
    """

    def __init__(self, frame: FrameFormat) -> None:
        self._size, self._prefix = frame.fft_size, frame.cyclic_prefix
        half = int(OCCUPIED * self._size) // 2
        self._bins = np.r_[-half:0, 1 : half + 1]
        self.frequencies = self._bins / self._size
        self.shape = (2 * half, frame.scheme.whole_blocks(math.ceil(frame.payload / (2 * half))))
        # Echoes within the prefix need 6 modes beyond their delay-bandwidth product. Of each antenna's
        # modes, 4 are never fitted to a single symbol, and are left to show its noise.
        self._near_modes = min(int(OCCUPIED * self._prefix) + 6, half - 4)
        self.symbol_energy = self._size / (2 * half)
        # At least 8 pilot symbols, in pairs, and one for every 4 symbols of payload.
        count = max(8, 2 * math.ceil(self.shape[1] / 8))
        symbols = np.arange(count + self.shape[1])
        self._pilot_index = np.rint(np.linspace(0, symbols[-1], count)).astype(int)
        self._payload_index = np.setdiff1d(symbols, self._pilot_index)
        self._times = symbols * (self._size + self._prefix)
        self.length = 4 * math.ceil(len(symbols) * (self._size + self._prefix) / 4)
        # A flat channel takes about 4 modes.
        self.h_error = 4 / (count * len(self._bins))
        middles = self._times + self._prefix + self._size / 2
        self.slot_times = self.pilot_times = middles[self._pilot_index]
        self.payload_times = middles[self._payload_index]
        self._trend = _trend_basis(self.slot_times)
        between = np.interp(self._payload_index, self._pilot_index, np.arange(count))
        self._before, self._weight = between.astype(int), between % 1
        quadrants = (random_words(0, Table.OFDM_PILOTS, 0, count, 2 * half) & 3).astype(int)
        self._scramble = (1j**quadrants).astype(np.complex64)
        self._signs = (-1.0) ** np.add.outer(np.arange(count), self._bins).astype(np.float32)
        # The receiver takes the scrambling out of the pilots.
        self.pilots = np.stack([np.ones_like(self._signs.T), self._signs.T], axis=-1).astype(np.complex64)
        self._models: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def modulate(self, symbols: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """Each OFDM symbol is the unitary inverse DFT of g M x over the subcarriers, after its cyclic prefix.

        M is the `mixing`, and g^2 is the FFT size over the number of subcarriers in use. The shapes are those
        of `Waveform.modulate`.
        """
        frames = len(symbols)
        streams = np.empty((frames, N_TX, len(self._times), len(self._bins)), np.complex64)
        streams[:, :, self._payload_index] = symbols.reshape(frames, *self.shape, N_TX).transpose(0, 3, 2, 1)
        streams[:, :, self._pilot_index] = self._scramble, self._scramble * self._signs
        gains = (np.sqrt(self.symbol_energy) * mixing).astype(np.complex64)
        mixed = gains @ streams.reshape(frames, N_TX, -1)
        spectra = np.zeros((*streams.shape[:-1], self._size), np.complex64)
        spectra[..., self._bins] = mixed.reshape(streams.shape)
        blocks = fft.ifft(spectra, norm="ortho", overwrite_x=True)
        body = np.concatenate([blocks[..., -self._prefix :], blocks], axis=-1).reshape(frames, N_TX, -1)
        return np.pad(body, ((0, 0), (0, 0), (0, self.length - body.shape[-1]))).swapaxes(0, 1)

    def demodulate(self, samples: np.ndarray, sync: Sync) -> Demodulated:
        """FFT, then carrier offset, DC and phase wander, then H by least squares, smoothed over delay.

        With TX2's sign s on a subcarrier, the two kinds of pilot have the means a = h1 + s h2 and b = h1 - s
        h2. Least squares therefore gives h1 = (a + b) / 2 and h2 = s (a - b) / 2. N0 is the variance of the
        pilots about those means.
        """
        spectra, cells, derotation, dc_tone, cfo = self._without_carrier_offset(samples, sync)
        aligning = derotation[self._pilot_index] * self._scramble.conj()
        pilots = np.multiply(cells, aligning, order="C")
        dc = self._remove_dc(pilots, dc_tone * aligning)
        phases = self._remove_phase_wander(pilots)

        means, noise, residual = self._fit(pilots)
        delays = sync.common_starts - np.rint(sync.common_starts)
        h, h_error = self._estimate(means, noise, delays)

        radians = phases[:, self._before] + np.diff(phases, append=0)[:, self._before] * self._weight
        y = np.empty((len(phases), *self.shape, len(samples)), np.complex64)
        kernels.gather_payload(
            spectra, self._payload_index, self._bins % self._size, np.outer(dc, dc_tone), derotation,
            rotation(radians / (-2 * np.pi)), y,
        )  # fmt: skip
        trend = (self._trend @ residual.view(np.float32)).view(np.complex64).reshape(*noise.shape, -1)
        return Demodulated(y, h, pilots.transpose(0, 3, 2, 1), noise, delays, h_error, cfo, residual, trend)

    def slots(self, samples: np.ndarray, sync: Sync) -> PilotSlots:
        """A least-squares fit of the significant delay modes to each pilot symbol alone."""
        spectra, derotation, _ = self._transform(samples, sync, sync.cfo)
        centring = rotation(np.outer(sync.common_starts - np.rint(sync.common_starts), self.frequencies))
        cells = spectra.take(self._bins, axis=-1) * derotation[:, None] * centring[:, None, None]
        pilots = cells[:, self._pilot_index] * self._scramble.conj()[:, None]
        whole, far = pilots.transpose(0, 3, 1, 2), self._far_echoes(pilots)
        pilots = pilots - far[:, None, 0] - far[:, None, 1] * self._signs[:, None]
        design, solver, response = self._slot_model(self._significant_modes(pilots))
        fits = _product(pilots, solver.T)
        residual, freedom = pilots - _product(fits, design.T), len(design) - len(solver)
        fits[:, 1::2, :, 1::2] *= -1
        return PilotSlots(
            y=cells[:, self._payload_index].transpose(0, 3, 1, 2),
            pilots=whole,
            fits=fits.mT.astype(complex),
            variance=np.vecdot(solver, solver).real.astype(float),
            response=response,
            static=far.transpose(0, 3, 2, 1),
            kinds=np.arange(len(solver)) // N_TX,
            scatter=scatter_of(residual, freedom),
            freedom=freedom,
        )

    def smooth(self, h: np.ndarray, delays: np.ndarray, variance: float) -> np.ndarray:
        return self._smooth(h.transpose(0, 2, 3, 1), delays, variance).transpose(0, 3, 1, 2)

    def _without_carrier_offset(
        self, samples: np.ndarray, sync: Sync
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
        """Run `_transform`, and refine the carrier offset and clock drift from the pilots.

        Returns the spectra, their pilot cells, the derotation, the DC tone and the carrier offset.
        """
        cfo = sync.cfo
        for _ in range(2):
            spectra, derotation, dc_tone = self._transform(samples, sync, cfo)
            aligning = derotation[self._pilot_index] * self._scramble.conj()
            cells = spectra[:, self._pilot_index].take(self._bins, axis=-1).swapaxes(1, 2)
            offset, drift = self._residual_offsets(cells * aligning)
            cfo += offset
            # An offset of over 0.002 subcarriers, left by acquisition, is worth a second pass.
            if abs(offset) * self._size < 0.002:
                break
        derotation *= rotation(-np.outer(self._times - self._times.mean(), offset + drift * self.frequencies))
        return spectra, cells, derotation, dc_tone, cfo

    def _estimate(self, means: np.ndarray, noise: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, float]:
        """The least-squares H of each subcarrier, smoothed over delay, and the bias of its |h|^2."""
        same, opposite = means[:, :, 0], means[:, :, 1]
        rms = np.sqrt(noise).astype(np.float32)[..., None, None]
        raw = np.stack([same + opposite, (same - opposite) * self._signs[0]], axis=2)
        raw /= 2 * rms  # smoothing weighs the channel against the noise
        variance = 1 / len(self._pilot_index)
        h = self._smooth(raw, delays[:, None], variance)
        excess = (np.vdot(h, h).real - np.vdot(raw, raw).real) / h.size + variance
        return np.ascontiguousarray((h * rms).transpose(0, 3, 1, 2))[:, :, None], float(excess)

    def _far_echoes(self, pilots: np.ndarray) -> np.ndarray:
        """The part of H (frames, 2, n_rx, subcarriers) in the modes that one symbol cannot resolve.

        This part is estimated from both kinds of pilot symbol, and is assumed constant through the frame.
        """
        kinds = pilots.reshape(len(pilots), -1, 2, *pilots.shape[2:])
        weights = np.ones((*kinds.shape[:4], 1), np.float32)
        # A reweighted mean suppresses pilot symbols with interference.
        for _ in range(3):
            shares = weights / weights.sum(axis=1, keepdims=True)
            means = (shares * kinds).sum(axis=1)
            deviations = np.abs(kinds - means[:, None]) ** 2
            noise = np.mean(deviations, axis=-1, keepdims=True) + np.float32(NOISE_FLOOR)
            weights = 1 / (noise + np.median(noise) / 2)
        variance = (shares**2 * noise / np.maximum(1 - shares, 0.25)).sum(axis=(1, 2))[:, None] / 4
        h = np.stack([means[:, 0] + means[:, 1], (means[:, 0] - means[:, 1]) * self._signs[0]], axis=1) / 2
        modes = _delay_modes(tuple(self._bins), self._size, self._prefix)[:, : -self._near_modes]
        parts = _product(h, modes)
        # The median of an exponential distribution is log(2) times its mean.
        ratios = np.median(np.abs(parts) ** 2 / variance, axis=(0, 1, 2)) / np.log(2)
        # A far mode needs twice the noise, and a margin for chance.
        significant = ratios > 2 + 8 / np.sqrt(variance.size)
        power = np.where(significant, np.mean(np.abs(parts) ** 2, axis=(0, 1, 2)), 0)
        return _product(parts * (power / (power + variance)), modes.T)

    def _design(self, count: int) -> np.ndarray:
        """The first pilot symbol's design matrix: a column for each of `count` modes, of TX1 and of TX2.

        One pilot symbol tells the antennas apart, because TX2's signs shift its echoes by half a symbol.
        """
        modes = _delay_modes(tuple(self._bins), self._size, self._prefix)[:, ::-1][:, :count]
        return np.stack([modes, modes * self._signs[0][:, None]], axis=-1).reshape(len(modes), -1)

    def _slot_model(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The design matrix for `count` modes, its pseudo-inverse, and the `response` of `SlotFits`."""
        if count not in self._models:
            design = self._design(count)
            response = np.zeros((count, N_TX, len(design), 3), np.complex64)
            response[:, 0, :, 0] = response[:, 1, :, 1] = design[:, ::N_TX].T
            self._models[count] = design, np.linalg.pinv(design), response.reshape(-1, len(design), 3)
        return self._models[count]

    @cached_property
    def _mode_analysis(self) -> np.ndarray:
        """Projects a pilot symbol on the near modes, made orthonormal in their order, and on the rest."""
        return np.linalg.qr(self._design(self._near_modes), mode="complete")[0].conj()

    def _significant_modes(self, pilots: np.ndarray) -> int:
        """How many delay modes to fit: one beyond the last that stands out. Each costs degrees of freedom."""
        most, powers = self._near_modes, np.abs(_product(pilots, self._mode_analysis)) ** 2
        noise = powers[..., N_TX * most :].mean(axis=-1, keepdims=True) + np.float32(NOISE_FLOOR)
        ratios = (powers[..., : N_TX * most] / noise).reshape(-1, most, N_TX).mean(axis=(0, 2))
        # A larger margin for chance fits less noise, and misses weaker echoes.
        by_chance = _SIGNIFICANT + 4 / np.sqrt(noise.size)
        return min(int(np.flatnonzero(ratios > by_chance).max(initial=0)) + 2, most)

    def _transform(
        self, samples: np.ndarray, sync: Sync, cfo: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The FFT of every OFDM symbol.

        Returns the spectra (frames, symbols, n_rx, size), the factors (symbols, subcarriers) that align a
        frame's symbols in time and phase, and the spectrum of a unit DC offset.
        """
        begins = (frame_header.LENGTH + self._prefix + self._times) * sync.clock_ratio
        window_starts = np.rint(begins - EARLY_SHARE * self._prefix).astype(int)
        starts = np.add.outer(np.rint(sync.common_starts).astype(int), window_starts).ravel()
        within = rotation(-cfo * np.arange(self._size)) / np.float32(np.sqrt(self._size))
        windows = kernels.cut(samples, sync.dc, starts, within)
        spectra = fft.fft(windows, overwrite_x=True).reshape(-1, len(window_starts), len(samples), self._size)
        derotation = rotation(
            np.outer(begins - window_starts, self.frequencies) - cfo * window_starts[:, None]
        )
        return spectra, derotation, fft.fft(within)[self._bins]

    def _residual_offsets(self, pilots: np.ndarray) -> tuple[float, float]:
        """The residual carrier offset, in cycles per sample, and the residual clock drift.

        Pilot symbols of one kind differ only by these two, so all frames together give them without H.
        """
        times, f = self._times[self._pilot_index], self.frequencies
        slopes = np.zeros(2)
        # The short lag is unambiguous, and the long one is precise.
        for lag in (2, 6):
            distance = np.mean(times[lag:] - times[:-lag])
            products = (pilots[:, :, lag:] * pilots[:, :, :-lag].conj()).sum(axis=(0, 1, 2))
            products = products * np.exp(-2j * np.pi * distance * (slopes[0] + slopes[1] * f))
            common, weights = np.angle(products.sum()), np.abs(products) + 1e-30
            centre = np.average(f, weights=weights)
            tilt = (products * np.exp(-1j * common)).imag @ (f - centre) / (weights @ (f - centre) ** 2)
            slopes += np.array([common - tilt * centre, tilt]) / (2 * np.pi * distance)
        return float(slopes[0]), float(slopes[1])

    def _fit(self, pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each kind's mean (frames, n_rx, 2, subcarriers), the noise (frames, n_rx), and the residual."""
        kinds = _by_kind(pilots)
        means = kinds.sum(axis=2) * np.float32(1 / kinds.shape[2])
        residual = (kinds - means[:, :, None]).reshape(*pilots.shape[:2], -1)
        freedom = residual.shape[-1] - 2 * len(self._bins)
        noise = np.vecdot(residual, residual).real.astype(float) / freedom + NOISE_FLOOR
        return means, noise, residual.reshape(pilots.shape)

    def _remove_dc(self, pilots: np.ndarray, tone: np.ndarray) -> np.ndarray:
        """Remove the residual DC from the pilots in place, and return it for each antenna.

        The snapshot's mean, which was subtracted, includes a little signal. That error appears as a tone.
        """
        kinds = _by_kind(tone)
        unexplained = (kinds - kinds.mean(axis=0)).ravel()
        seen = pilots.reshape(*pilots.shape[:2], -1) @ unexplained.conj()
        dc = seen.mean(axis=0) / (np.vdot(unexplained, unexplained).real + np.float32(1))
        pilots -= dc[:, None, None] * tone
        return dc

    def _remove_phase_wander(self, pilots: np.ndarray) -> np.ndarray:
        """Remove each pilot symbol's common phase error in place, and return it, (frames, symbols)."""
        means, noise, _ = self._fit(pilots)
        correlation = np.vecdot(means[:, :, None], _by_kind(pilots)).reshape(*noise.shape, -1)
        correlation = (correlation / noise[..., None]).sum(axis=1)
        phases = trusted_phases(
            correlation, 1 / (2 * np.abs(correlation).mean(axis=1, keepdims=True) + 1e-30)
        )
        pilots *= rotation(phases / (-2 * np.pi))[:, None, :, None]
        return phases

    def _smooth(self, raw: np.ndarray, delays: np.ndarray, variance: float) -> np.ndarray:
        """Weight each delay mode by the share of its power, over the whole snapshot, that is not noise.

        A mode of the mean power P has the weight max(1 - 1.25 `variance` / P, 0). `raw` is (frames, n_rx,
        n_tx, subcarriers), and `delays` (frames, 1 or n_rx) is in samples.
        """
        modes = _delay_modes(tuple(self._bins), self._size, self._prefix)
        centring = rotation(delays[..., None, None] * self.frequencies)
        parts = (raw * centring).reshape(-1, len(modes)) @ modes
        power = np.vecdot(parts.T, parts.T).real / (variance * len(parts))
        parts *= np.maximum(1 - _SIGNIFICANT / (power + np.float32(1e-20)), 0)
        return (parts @ modes.T).reshape(raw.shape) * centring.conj()


def _by_kind(pilots: np.ndarray) -> np.ndarray:
    """(..., pilot symbols, subcarriers) as (..., pairs, 2 kinds, subcarriers)."""
    return pilots.reshape(*pilots.shape[:-2], -1, 2, pilots.shape[-1])


def _product(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`values @ matrix` as one product, instead of one for each entry of the leading axes."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def _trend_basis(pilot_times: np.ndarray) -> np.ndarray:
    """A linear ramp of unit norm over each kind of pilot symbol, (2, pilot symbols)."""
    by_kind = pilot_times.reshape(-1, 2)
    ramp = by_kind - by_kind.mean(axis=0)
    return (np.eye(2)[:, None] * ramp / np.linalg.norm(ramp, axis=0)).reshape(2, -1).astype(np.float32)


@cache
def _delay_modes(bins: tuple[int, ...], size: int, prefix: int) -> np.ndarray:
    """An orthonormal basis of responses, in which short echoes need the fewest terms.

    It holds the eigenvectors of the correlation across subcarriers, for echoes that weaken away from the
    mean delay. The basis is complete, so a strong channel of any shape passes unchanged.

    Beyond twice the prefix the eigenvalues are zero, and the processor's rounding picks those modes. Any
    choice is as good as another. Fixing one would change the counts of release 1.0's replays.
    """
    apart = np.subtract.outer(bins, bins) / size
    # The assumed delay profile is a sum of rectangles, each with its (width in samples, weight).
    spans = ((prefix / 16, 1), (prefix / 4, 0.1), (prefix, 0.01), (2 * prefix, 1e-5))
    correlation = sum(weight * np.sinc(apart * span) for span, weight in spans)
    return np.linalg.eigh(correlation)[1].astype(np.complex64)

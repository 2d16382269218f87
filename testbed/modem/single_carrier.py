"""The single-carrier body: root-raised-cosine pulses, with blocks of pilots spread through the payload."""

import numpy as np

from drivers.phasor import rotation
from testbed.modem import head, kernels
from testbed.modem.acquisition import Sync
from testbed.modem.frame import N_STREAMS, FrameFormat, random_words
from testbed.modem.kernels import HALF_SPAN, PHASES
from testbed.modem.preamble import MAX_DRIFT, NOISE_FLOOR
from testbed.modem.waveform import Demodulated, Slots, scatter_of, trusted_phases

ROLL_OFF = 0.35
PILOT_BLOCK = 24
_MIN_PILOT_BLOCKS = 9
_MAX_PILOT_GAP = 128


def pulse(t: np.ndarray) -> np.ndarray:
    """The root-raised cosine at t symbols from its centre, with unit energy at two samples per symbol."""
    lobes = np.sinc(ROLL_OFF * t + 0.25) * np.cos(np.pi * (t + 0.25))
    lobes += np.sinc(ROLL_OFF * t - 0.25) * np.cos(np.pi * (t - 0.25))
    return ((1 - ROLL_OFF) * np.sinc((1 - ROLL_OFF) * t) + ROLL_OFF * lobes) / np.sqrt(2)


_BANK = pulse((np.arange(-HALF_SPAN, HALF_SPAN + 2) - np.arange(PHASES + 1)[:, None] / PHASES) / 2).astype(
    np.float32
)


class SingleCarrier:
    """Two samples per symbol. One least-squares H per frame, and a phase for each block of pilots."""

    symbol_energy = 2.0
    frequencies = np.zeros(1)

    def __init__(self, frame: FrameFormat) -> None:
        blocks = max(_MIN_PILOT_BLOCKS, -(-frame.payload // _MAX_PILOT_GAP) + 1)
        starts = np.rint(np.linspace(0, frame.payload, blocks)).astype(int) + PILOT_BLOCK * np.arange(blocks)
        self._n_symbols = frame.payload + blocks * PILOT_BLOCK
        self._pilot_index = starts[:, None] + np.arange(PILOT_BLOCK)
        self._payload_index = np.setdiff1d(np.arange(self._n_symbols), self._pilot_index)
        self._centres = self._pilot_index.mean(axis=1)
        self._runs = np.stack([starts[:-1] + PILOT_BLOCK, np.diff(starts) - PILOT_BLOCK], axis=1)
        # In each block, the two antennas' pilots, their mirror images and a constant are all orthogonal.
        # The constant is a third column of the fit, where it takes up the LO leakage.
        order = random_words(0, 2, 0, blocks, PILOT_BLOCK).argsort(axis=1)
        self._pilots = np.exp(2j * np.pi * order[..., None] * [1, 5, 0] / PILOT_BLOCK)
        ramp = self._centres - self._centres.mean()
        ramp /= np.sqrt(PILOT_BLOCK * ramp @ ramp)
        self._trend = (self._pilots[..., :N_STREAMS].conj() * ramp[:, None, None]).reshape(-1, N_STREAMS)
        self.slot_times, self.payload_times = 2 * self._centres, 2.0 * self._payload_index
        self.h_error = 1 / self._pilot_index.size
        self.shape = (1, frame.payload)
        self.length = 4 * -(-(self._n_symbols + HALF_SPAN) // 2)

    def modulate(self, symbols: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        frames = len(symbols)
        streams = np.zeros((frames, N_STREAMS, self.length // 2 + HALF_SPAN), np.complex64)
        streams[..., HALF_SPAN + self._payload_index] = symbols.swapaxes(1, 2)
        streams[..., HALF_SPAN + self._pilot_index] = np.moveaxis(self._pilots[..., :N_STREAMS], -1, 0)
        mixed = ((np.sqrt(2) * mixing).astype(np.complex64) @ streams).reshape(frames * N_STREAMS, -1)
        samples = np.empty((len(mixed), self.length), np.complex64)
        kernels.shape_pulses(mixed.view(np.float32), _BANK[0], samples.view(np.float32))
        return samples.reshape(frames, N_STREAMS, -1).swapaxes(0, 1)

    def demodulate(self, samples: np.ndarray, sync: Sync) -> Demodulated:
        symbols, dc_phase = self._filter(samples, sync)
        tone = rotation(-2 * sync.cfo * sync.stretch * np.arange(self._n_symbols))
        pilots = symbols[..., self._pilot_index].astype(complex)
        slope = self._common_slope(pilots)
        turn = np.exp(-1j * slope * self._pilot_index)
        dc = self._residual_dc(pilots * turn, tone[self._pilot_index] * turn, dc_phase)
        pilots = (pilots - dc[..., None, None] * tone[self._pilot_index]) * turn
        phases = self._track(pilots)

        fit, residual = self._fit(pilots * np.exp(-1j * phases)[..., None])
        noise = np.vecdot(residual, residual).real / (self._pilot_index.size - 3) + NOISE_FLOOR
        steps = np.diff(phases) / np.diff(self._centres)
        firsts = phases[:, :-1] + steps * (self._runs[:, 0] - self._centres[:-1]) + slope * self._runs[:, 0]
        y = np.empty((len(phases), *self.shape, len(samples)), np.complex64)
        kernels.clean_payload(
            symbols, self._runs, tone, -np.stack([firsts, steps + slope], axis=-1),
            np.stack([dc, fit[..., 2]], axis=-1).astype(np.complex64), y[:, 0],
        )  # fmt: skip
        h = fit[..., :N_STREAMS].swapaxes(0, 1)[:, None, None].astype(np.complex64)
        return Demodulated(
            y=y,
            h=h,
            noise=noise.T,
            h_error=self.h_error,
            cfo=sync.cfo + slope / (4 * np.pi),
            residual=residual.swapaxes(0, 1).reshape(*noise.T.shape, *self._pilot_index.shape),
            trend=(residual @ self._trend).swapaxes(0, 1),
        )

    def slots(self, samples: np.ndarray, sync: Sync) -> Slots:
        symbols = self._filter(samples, sync)[0]
        pilots = symbols[..., self._pilot_index].astype(complex)
        fits = self._per_block(pilots)
        residual = pilots - (self._pilots @ fits[..., None])[..., 0]
        return Slots(
            y=np.ascontiguousarray(np.moveaxis(symbols[..., self._payload_index], 0, -1))[:, None],
            fits=np.moveaxis(fits, 0, -1),
            variance=np.full(3, 1 / PILOT_BLOCK),
            response=np.eye(3)[:, None],
            kinds=np.array([0, 0, 1]),
            scatter=scatter_of(np.moveaxis(residual, 0, 2), PILOT_BLOCK - 3),
            freedom=PILOT_BLOCK - 3,
        )

    def _filter(self, samples: np.ndarray, sync: Sync) -> tuple[np.ndarray, np.ndarray]:
        """Matched-filter outputs (n_rx, frames, symbols), and the phase that DC has in the first of each."""
        margin = 2 + int(MAX_DRIFT * self.length)
        begins = sync.starts.T + (head.LENGTH + HALF_SPAN) * sync.stretch - HALF_SPAN
        firsts = np.maximum(begins.astype(int, order="C") - 1, 0)
        offsets = np.ascontiguousarray(begins - firsts)
        turn = rotation(-sync.cfo * np.arange(self.length + 2 * margin + 4))
        symbols = np.empty((*begins.shape, self._n_symbols), np.complex64)
        for r, out in enumerate(symbols.view(np.float32)):
            kernels.matched_filter(
                samples[r], complex(sync.dc[r]), firsts[r], offsets[r], sync.stretch, turn, _BANK, out
            )
        return symbols, np.exp(-2j * np.pi * sync.cfo * offsets)

    def _per_block(self, pilots: np.ndarray) -> np.ndarray:
        """The fit to each block alone, (n_rx, frames, blocks, 3)."""
        by_block = np.moveaxis(pilots, 2, 0).reshape(len(self._centres), -1, PILOT_BLOCK)
        fits = by_block @ (self._pilots.conj() / PILOT_BLOCK)
        return np.moveaxis(fits.reshape(-1, *pilots.shape[:2], 3), 0, 2)

    def _fit(self, pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Least squares over all pilots of a frame: (h1, h2, leakage) on the last axis, and what is left."""
        known = self._pilots.reshape(-1, 3)
        flat = pilots.reshape(-1, len(known))
        fit = flat @ (known.conj() / len(known))
        leading = pilots.shape[:-2]
        return fit.reshape(*leading, 3), (flat - fit @ known.T).reshape(*leading, -1)

    def _common_slope(self, pilots: np.ndarray) -> float:
        """The carrier offset that acquisition left, in radians per symbol, from all frames together."""
        h = self._per_block(pilots)[..., :N_STREAMS]
        slope = 0.0
        for lag in (1, 5):  # the short lag is unambiguous, and the long one is precise
            distance = np.mean(self._centres[lag:] - self._centres[:-lag])
            turned = (h[:, :, lag:] * h[:, :, :-lag].conj()).sum()
            slope += float(np.angle(turned * np.exp(-1j * slope * distance)) / distance)
        return slope

    def _residual_dc(self, pilots: np.ndarray, tone: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """The DC left in each frame's first symbol, (n_rx, frames).

        A snapshot's mean holds a little of the signal as well as the DC. The pilots show that part: it is
        the tone which the fit cannot explain. Near zero offset the leakage column takes it up instead.
        """
        unexplained = self._fit(tone)[1]
        seen = pilots.reshape(*phase.shape, -1) @ unexplained.conj() * phase.conj()
        return seen.mean(axis=1, keepdims=True) / (np.vdot(unexplained, unexplained).real + 1) * phase

    def _track(self, pilots: np.ndarray) -> np.ndarray:
        """Each block's phase against its frame's channel, (frames, blocks), from all antennas."""
        fits = self._per_block(pilots)
        unexplained = np.vecdot(pilots, pilots).real - PILOT_BLOCK * np.vecdot(fits, fits).real
        noise = np.maximum(unexplained.mean(axis=2) / (PILOT_BLOCK - 3), NOISE_FLOOR)
        h = fits[..., :N_STREAMS]
        correlation = (np.vecdot(h.mean(axis=2, keepdims=True), h) / noise[..., None]).sum(axis=0)
        return trusted_phases(
            correlation, 1 / (2 * PILOT_BLOCK * np.abs(correlation).mean(axis=1, keepdims=True) + 1e-30)
        )

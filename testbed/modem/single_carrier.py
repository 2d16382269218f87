"""The single-carrier body: root-raised-cosine pulses, with blocks of pilots spread through the payload.

In each block, the pilots of TX1 and TX2 and a constant are orthogonal. So the least-squares fit

    y = h1 x1 + h2 x2 + leakage

is a correlation. Arrays of pilots are (frames, n_rx, n), with a frame's blocks end to end.
"""

import cmath
import math

import numpy as np

from testbed.modem import frame_header, kernels
from testbed.modem.frame import N_TX, FrameFormat, Table, random_words
from testbed.modem.kernels import HALF_SPAN, PHASES
from testbed.modem.sync.acquisition import Sync
from testbed.modem.sync.preamble import MAX_DRIFT, NOISE_FLOOR
from testbed.modem.waveform import Demodulated, PilotSlots, scatter_of, trusted_phases

_PILOT_BLOCK = 24
_ROLL_OFF = 0.35


def pulse(t: np.ndarray) -> np.ndarray:
    """The root-raised cosine at t symbols from its centre, with unit energy at two samples per symbol."""
    lobes = np.sinc(_ROLL_OFF * t + 0.25) * np.cos(np.pi * (t + 0.25))
    lobes += np.sinc(_ROLL_OFF * t - 0.25) * np.cos(np.pi * (t - 0.25))
    return ((1 - _ROLL_OFF) * np.sinc((1 - _ROLL_OFF) * t) + _ROLL_OFF * lobes) / np.sqrt(2)


#: The polyphase filter bank: one row of taps for each fractional delay, in samples.
_TAP_TIMES = np.arange(-HALF_SPAN, HALF_SPAN + 2) - np.arange(PHASES + 1)[:, None] / PHASES
_BANK = pulse(_TAP_TIMES / 2).astype(np.float32)


class SingleCarrier:
    """Two samples per symbol. One least-squares H per frame, and a phase for each block of pilots."""

    symbol_energy = 2.0
    frequencies = np.zeros(1)

    def __init__(self, frame: FrameFormat) -> None:
        payload = frame.scheme.whole_blocks(frame.payload)
        # At least 9 blocks of pilots, with at most 128 symbols of payload between them.
        blocks = max(9, math.ceil(payload / 128) + 1)
        starts = np.rint(np.linspace(0, payload, blocks)).astype(int) + _PILOT_BLOCK * np.arange(blocks)
        self._n_symbols = payload + blocks * _PILOT_BLOCK
        self._pilot_index = (starts[:, None] + np.arange(_PILOT_BLOCK)).ravel()
        self._payload_index = np.setdiff1d(np.arange(self._n_symbols), self._pilot_index)
        self._centres = starts + (_PILOT_BLOCK - 1) / 2
        self._runs = np.stack([starts[:-1] + _PILOT_BLOCK, np.diff(starts) - _PILOT_BLOCK], axis=1)
        # In each block, the two antennas' pilots, their mirror images and a constant are all orthogonal.
        # The constant is a third column of the fit, where it takes up the LO leakage.
        order = random_words(0, Table.SINGLE_CARRIER_PILOTS, 0, blocks, _PILOT_BLOCK).argsort(axis=1)
        self._pilots = np.exp(2j * np.pi * order[..., None] * [1, 5, 0] / _PILOT_BLOCK)
        self._known = self._pilots.reshape(-1, 3)
        self._solver = self._known.conj() / len(self._known)
        ramp = self._centres - self._centres.mean()
        ramp /= np.sqrt(_PILOT_BLOCK * ramp @ ramp)
        self._trend = (self._known[:, :N_TX].conj() * ramp.repeat(_PILOT_BLOCK)[:, None]).astype(np.complex64)
        self.slot_times, self.payload_times = 2 * self._centres, 2.0 * self._payload_index
        self.pilots = self._known[None, :, :N_TX].astype(np.complex64)
        self.pilot_times = 2.0 * self._pilot_index
        self.h_error = 1 / self._pilot_index.size
        self.shape = (1, payload)
        self.length = 4 * math.ceil((self._n_symbols + HALF_SPAN) / 2)

    def modulate(self, symbols: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """s[n] = sqrt(2) sum_k M x_k p(n / 2 - k) after a fixed delay, for the `mixing` M and the `pulse` p.

        The vectors x_k are the payload and the pilots. The shapes are those of `Waveform.modulate`.
        """
        frames = len(symbols)
        streams = np.zeros((frames, N_TX, self.length // 2 + HALF_SPAN), np.complex64)
        streams[..., HALF_SPAN + self._payload_index] = symbols.swapaxes(1, 2)
        streams[..., HALF_SPAN + self._pilot_index] = self._known[:, :N_TX].T
        mixed = ((np.sqrt(2) * mixing).astype(np.complex64) @ streams).reshape(frames * N_TX, -1)
        samples = np.empty((len(mixed), self.length), np.complex64)
        kernels.shape_pulses(mixed.view(np.float32), _BANK[0], samples.view(np.float32))
        return samples.reshape(frames, N_TX, -1).swapaxes(0, 1)

    def demodulate(self, samples: np.ndarray, sync: Sync) -> Demodulated:
        """Matched filter, then carrier offset, DC and phase wander, then one fit to each frame's pilots.

        Over the P pilots of a frame, each antenna has

            h_t = sum(y x_t*) / P
            N0 = sum |y - h1 x1 - h2 x2 - leakage|^2 / (P - 3)

        The payload's phase is interpolated linearly between the blocks of pilots.
        """
        symbols, dc_phase = self._filter(samples, sync)
        tone = kernels.phase_ramp(-2 * sync.cfo * sync.clock_ratio, self._n_symbols)
        pilots = symbols.take(self._pilot_index, axis=-1).astype(complex)
        slope, derotation = self._remove_carrier_offset(pilots)
        dc = self._remove_dc(pilots, tone.take(self._pilot_index) * derotation, dc_phase)
        phases = self._remove_phase_wander(pilots)
        fit, residual = (part.astype(np.complex64) for part in self._fit(pilots))
        y = np.empty((len(phases), *self.shape, len(samples)), np.complex64)
        run_phasors = self._between_blocks(phases, slope)
        kernels.clean_payload(
            symbols, self._runs, tone, run_phasors, dc.astype(np.complex64), fit[..., 2].copy(), y[:, 0]
        )
        return Demodulated(
            y=y,
            h=fit[:, None, None, :, :N_TX],
            pilots=(pilots - fit[..., 2:]).astype(np.complex64).mT[:, None],
            delays=np.zeros(len(y)),
            noise=np.vecdot(residual, residual).real.astype(float) / (len(self._known) - 3) + NOISE_FLOOR,
            h_error=self.h_error,
            cfo=sync.cfo + slope / (4 * np.pi),
            residual=residual.reshape(*dc.shape, -1, _PILOT_BLOCK),
            trend=(residual.reshape(dc.size, -1) @ self._trend).reshape(*dc.shape, -1),
        )

    def slots(self, samples: np.ndarray, sync: Sync) -> PilotSlots:
        """The least-squares (h1, h2, leakage) of each block of pilots alone, for the robust receiver."""
        symbols = self._filter(samples, sync)[0]
        pilots = symbols.take(self._pilot_index, axis=-1).astype(complex)
        fits = self._fit_blocks(pilots)
        residual = pilots.reshape(*fits.shape[:3], -1) - (self._pilots @ fits[..., None])[..., 0]
        return PilotSlots(
            y=symbols.take(self._payload_index, axis=-1).mT[:, None],
            pilots=pilots.astype(np.complex64).mT[:, None],
            fits=np.moveaxis(fits, 1, -1),
            variance=np.full(3, 1 / _PILOT_BLOCK),
            response=np.eye(3)[:, None],
            kinds=np.array([0, 0, 1]),
            scatter=scatter_of(residual.swapaxes(1, 2), _PILOT_BLOCK - 3),
            freedom=_PILOT_BLOCK - 3,
        )

    def smooth(self, h: np.ndarray, delays: np.ndarray, variance: float) -> np.ndarray:
        return h

    def _fit_blocks(self, pilots: np.ndarray) -> np.ndarray:
        """Each block's (h1, h2, leakage), as (frames, n_rx, blocks, 3)."""
        by_block = pilots.reshape(-1, len(self._pilots), _PILOT_BLOCK).swapaxes(0, 1)
        fits = by_block @ (self._pilots.conj() * (1 / _PILOT_BLOCK))
        return fits.swapaxes(0, 1).reshape(*pilots.shape[:2], -1, 3)

    def _remove_carrier_offset(self, pilots: np.ndarray) -> tuple[float, np.ndarray]:
        """Remove the offset that all frames together show, in place.

        Returns it in radians per symbol, and each pilot's factor.
        """
        slope, centres = 0.0, self._centres
        by_block = self._fit_blocks(pilots)[..., :2].transpose(2, 0, 1, 3).reshape(len(centres), -1)
        for lag in (1, 5):  # the short lag is unambiguous, and the long one is precise
            distance = float((centres[lag:] - centres[:-lag]).sum()) / (len(centres) - lag)
            correlation = complex(np.vdot(by_block[:-lag], by_block[lag:]))
            slope += cmath.phase(correlation * cmath.exp(-1j * slope * distance)) / distance
        derotation = (
            kernels.phase_ramp(-slope / (2 * np.pi), self._n_symbols).take(self._pilot_index).astype(complex)
        )
        pilots *= derotation
        return slope, derotation

    def _remove_phase_wander(self, pilots: np.ndarray) -> np.ndarray:
        """Remove each block's phase against its frame's channel in place, and return it, (frames, blocks)."""
        fits, blocks = self._fit_blocks(pilots), len(self._pilots)
        terms = fits.reshape(*fits.shape[:2], -1)
        residual = np.vecdot(pilots, pilots).real - _PILOT_BLOCK * np.vecdot(terms, terms).real
        noise = np.maximum(residual / (pilots.shape[-1] - terms.shape[-1]), NOISE_FLOOR)

        h = fits[..., :2].swapaxes(1, 2).reshape(len(fits), blocks, -1)
        weighted = h.sum(axis=1) / (blocks * noise.repeat(2, axis=1))
        correlation = (h @ weighted.conj()[..., None])[..., 0]
        snr = np.abs(correlation).sum(axis=1, keepdims=True) / blocks
        phases = trusted_phases(correlation, variance=1 / (2 * _PILOT_BLOCK * snr + 1e-30))
        pilots *= np.exp(-1j * phases).repeat(_PILOT_BLOCK, axis=1)[:, None]
        return phases

    def _between_blocks(self, phases: np.ndarray, slope: float) -> np.ndarray:
        """The derotation at the first symbol of each run of payload, and its step: (frames, runs, 2)."""
        firsts, centres = self._runs[:, 0], self._centres
        steps = (phases[:, 1:] - phases[:, :-1]) / (centres[1:] - centres[:-1])
        angles = np.empty((*steps.shape, 2))
        angles[..., 0] = phases[:, :-1] + steps * (firsts - centres[:-1]) + slope * firsts
        angles[..., 1] = steps + slope
        return np.exp(-1j * angles)

    def _filter(self, samples: np.ndarray, sync: Sync) -> tuple[np.ndarray, np.ndarray]:
        """Matched-filter outputs (frames, n_rx, symbols), and the phase that DC has in the first of each."""
        margin = 2 + int(MAX_DRIFT * self.length)
        begins = sync.starts + ((frame_header.LENGTH + HALF_SPAN) * sync.clock_ratio - HALF_SPAN)
        derotation = kernels.phase_ramp(-sync.cfo, self.length + 2 * margin + 4)
        symbols = np.empty((*begins.shape, self._n_symbols), np.complex64)
        offsets = kernels.matched_filter(
            samples, sync.dc, begins, sync.clock_ratio, derotation, _BANK, symbols.view(np.float32)
        )
        return symbols, np.exp(-2j * np.pi * sync.cfo * offsets)

    def _fit(self, pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Least squares over all pilots of a frame: (h1, h2, leakage) on the last axis, and the residual."""
        flat = pilots.reshape(-1, len(self._known))
        fit = flat @ self._solver
        return fit.reshape(*pilots.shape[:-1], 3), (flat - fit @ self._known.T).reshape(pilots.shape)

    def _remove_dc(self, pilots: np.ndarray, tone: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """Remove the residual DC in place. Returns its value in each frame's first symbol, (frames, n_rx).

        The snapshot's mean, which was subtracted, includes a little signal. That error appears as a tone in
        the pilots' residual. Near zero carrier offset, the leakage column absorbs it instead.
        """
        unexplained = self._fit(tone)[1]
        seen = (np.vecdot(unexplained, pilots) * phase.conj()).sum(axis=0) / len(pilots)
        dc = seen / (np.vdot(unexplained, unexplained).real + 1) * phase
        pilots -= dc[..., None] * tone
        return dc

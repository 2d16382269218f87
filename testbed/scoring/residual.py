"""The residual y - Hx of the known payload, segment by segment, and the noise floor beneath it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.detection.compiled.jit import inline, kernel
from testbed.modem.frame_header import BLOCK, REFERENCE_START
from testbed.modem.modem import Reception
from testbed.modem.sync.preamble import REFERENCE_LENGTH
from testbed.modem.whitening import whiten


@dataclass(frozen=True)
class Residual:
    """For each frame and antenna, the mean powers of y - Hx (`error`) and of Hx (`signal`).

    `hit` (frames,) is the share of each frame in which the error is well above the snapshot's floor.
    `floor` (frames,) repeats that floor, summed over the antennas.
    """

    error: np.ndarray
    signal: np.ndarray
    hit: np.ndarray
    floor: np.ndarray


def residual_of(reception: Reception, sent: np.ndarray) -> Residual:
    """`sent` is as `Modem.symbols` gives it. The powers are in the samples' own scale."""
    frames, blocks, steps, n_rx = reception.y.shape
    # A segment has at least 32 symbol vectors.
    segments = max(steps // math.ceil(32 / blocks), 1)
    edges = np.arange(0, (segments + 1) * steps, steps) // segments
    powers, signal = np.zeros((frames, n_rx, steps), np.float32), np.zeros((frames, n_rx))
    _sum_powers(reception.y, reception.h, sent, powers, signal)
    errors = np.add.reduceat(powers, edges[:-1], axis=2).mT.astype(float, order="C")
    errors *= reception.noise[:, None] / (blocks * (edges[1:] - edges[:-1]))[:, None]
    signal *= reception.noise / (blocks * steps)
    ranked = np.sort(errors.reshape(-1, n_rx), axis=0)
    # The quietest twentieth of the segments has less than 75% of the noise's mean power.
    floor = ranked[int(0.05 * len(ranked))] / 0.75
    # A good chip has an error of up to -30 dB of the signal.
    allowed = floor + 1e-3 * signal + 1e-30
    # With two antennas, noise alone doubles the power of one segment in 1e10.
    hit = (errors @ (1 / allowed[..., None]))[..., 0] > 2.2 * n_rx
    return Residual(
        errors.sum(axis=1) / segments, signal, hit.sum(axis=1) / segments, np.full(frames, floor.sum())
    )


def detector_evm(
    reception: Reception, sent: np.ndarray, residual: Residual, white_y: np.ndarray, white_h: np.ndarray
) -> np.ndarray:
    """Each frame's |y - Hx|^2 over |Hx|^2, for the detectors' `white_y` = L^-1 y and `white_h` = L^-1 H.

    Whitening by L is rescaled to keep the signal's power at each vector, which makes that vector's error
    |L^-1 (y - Hx)|^2 |H|^2 / |L^-1 H|^2. So nulling an interferer lowers the EVM, and merely knowing that a
    vector is noisy does not.
    """
    signal = (residual.signal / reception.noise).sum(axis=1) + 1e-300
    if reception.roots is None:
        return (residual.error / reception.noise).sum(axis=1) / signal
    error = white_y - white_h[..., 0] * sent[..., :1] - white_h[..., 1] * sent[..., 1:]
    return np.mean(_power(error) * _whitening_loss(reception.h, white_h), axis=(1, 2), dtype=float) / signal


def as_whitened(reception: Reception) -> tuple[np.ndarray, np.ndarray]:
    """The detectors' y and H, with each vector at the scale that it has in `detector_evm`."""
    y, h = whiten(reception.y, reception.h, reception.roots)
    weights = np.sqrt(reception.noise.mean(axis=1), dtype=np.float32)[:, None, None]
    if reception.roots is not None:
        weights = weights * np.sqrt(_whitening_loss(reception.h, h))
    return y * weights[..., None], h * weights[..., None, None]


def _whitening_loss(h: np.ndarray, white_h: np.ndarray) -> np.ndarray:
    return _power(h) / (_power(white_h) + 1e-30)


def noise_floors(
    capture: Sequence[np.ndarray], frames: Reception, sample_rate_hz: float, nulling: bool = False
) -> np.ndarray:
    """Each antenna's noise power per sample without the signal's own distortion.

    With `nulling`, each board's loudest direction is left out, and with it a tone or another transmitter.
    The powers are then those of the other directions.
    """
    boards = zip(capture, frames.starts.T, np.divide(frames.cfo_hz, sample_rate_hz).tolist(), strict=True)
    return np.concatenate([_floor_in_the_preamble(*board, nulling) for board in boards])


def _floor_in_the_preamble(samples: np.ndarray, starts: np.ndarray, cfo: float, nulling: bool) -> np.ndarray:
    """For one board, as the median of the frames.

    The preamble repeats, so the difference of its blocks holds noise alone. Phase noise is in quadrature to
    the signal, so only the in-phase part is used. DC, the I/Q image and drifts of the gain and of the clock
    are fitted and subtracted.
    """
    offsets = REFERENCE_START + np.arange(REFERENCE_LENGTH)
    windows = samples.take(np.rint(starts).astype(int)[:, None] + offsets, axis=1, mode="clip")
    earlier, later = windows[..., :-BLOCK], windows[..., BLOCK:] * np.exp(-2j * np.pi * cfo * BLOCK)
    if nulling and len(samples) > 1:
        quiet = _quiet_directions(later - earlier, later + earlier)
        earlier, later = np.tensordot(quiet, earlier, 1), np.tensordot(quiet, later, 1)
    signal = earlier + later
    derotation, magnitude = np.exp(-1j * np.angle(signal)), np.abs(signal)
    in_phase = ((later - earlier) * derotation).real[..., None]
    image = magnitude * derotation**2
    slope = (np.gradient(signal, axis=-1) * derotation).real
    design = np.stack([derotation.real, derotation.imag, image.real, image.imag, magnitude, slope], axis=-1)
    residual = in_phase - design @ (np.linalg.pinv(design) @ in_phase)
    freedom = design.shape[2] - design.shape[3]
    return np.median(np.sum(residual**2, axis=(2, 3)), axis=1) / freedom


def _quiet_directions(change: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """(n_rx - 1, n_rx): combinations of the antennas without the loudest foreign signal in the `change` d.

    Phase noise adds d = j phi s, whose covariance E phi^2 E s s* is taken out first.
    """
    d, s = change.reshape(len(change), -1), signal.reshape(len(signal), -1)
    along, powers = np.vecdot(s.T, d.T), np.vecdot(s.T, s.T).real
    phase_variance = -np.sum(along**2).real / (powers @ powers + 1e-300)
    covariance = d @ d.conj().T - phase_variance * (s @ s.conj().T)
    return np.linalg.eigh(covariance)[1][:, :-1].conj().T


def _power(values: np.ndarray) -> np.ndarray:
    """The sum of |value|^2 for each vector (frames, blocks, steps)."""
    rails = np.ascontiguousarray(values, np.complex64).reshape(*values.shape[:3], -1).view(np.float32)
    return np.einsum("...k,...k->...", rails, rails)


@inline
def _add_error(powers: np.ndarray, n: int, y: complex, a: complex, b: complex, sent: np.ndarray) -> float:
    """Adds |y - a x1 - b x2|^2 to `powers[n]`, and returns |a x1 + b x2|^2. `sent` has I and Q in rows."""
    real = a.real * sent[0, n] - a.imag * sent[1, n] + b.real * sent[2, n] - b.imag * sent[3, n]
    imaginary = a.real * sent[1, n] + a.imag * sent[0, n] + b.real * sent[3, n] + b.imag * sent[2, n]
    powers[n] += (y.real - real) * (y.real - real) + (y.imag - imaginary) * (y.imag - imaginary)
    return real * real + imaginary * imaginary


@kernel
def _sum_powers(
    y: np.ndarray, h: np.ndarray, symbols: np.ndarray, errors: np.ndarray, signal: np.ndarray
) -> None:
    """Adds |y - Hx|^2 to `errors` (frames, n_rx, steps), and |Hx|^2 to `signal` (frames, n_rx)."""
    steps = y.shape[2]
    sent = np.empty((4, steps), np.float32)
    for frame in range(len(y)):
        for block in range(y.shape[1]):
            received, matrices, vectors = y[frame, block], h[frame, block], symbols[frame, block]
            for n in range(steps):
                first, second = vectors[n, 0], vectors[n, 1]
                sent[0, n], sent[1, n] = first.real, first.imag
                sent[2, n], sent[3, n] = second.real, second.imag
            for r in range(y.shape[3]):
                total, own = np.float32(0), errors[frame, r]
                if len(matrices) == 1:  # a loop of its own, so that the usual case is vectorised
                    a, b = matrices[0, r, 0], matrices[0, r, 1]
                    for n in range(steps):
                        total += _add_error(own, n, received[n, r], a, b, sent)
                else:
                    for n in range(steps):
                        total += _add_error(
                            own, n, received[n, r], matrices[n, r, 0], matrices[n, r, 1], sent
                        )
                signal[frame, r] += total

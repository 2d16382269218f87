"""Measures what the error e = y - Hx at the detectors' input is made of, by how it follows x and s = Hx.

    estimate     e = D x                  D is constant within a frame
    movement     e = M(t) x               M changes slowly, and evenly in all directions
    gain         e = a(t) s               a is real, and changes slowly
    phase        e = j phi(t) s           at any speed
    image        e = A x*                 on OFDM, of the opposite subcarrier
    dispersion   e = sum_d D_d x(t - d)   on the single carrier

Each power is a sum of products of different vectors, or a difference, so that noise adds nothing on average.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

#: Symbols on each side of the cursor in which dispersion is sought.
_LONGEST_ECHO = 128
#: A filter relates neighbouring symbols, so a gain is compared at this distance.
_BEYOND_A_FILTER = 5


class Signatures(NamedTuple):
    """Each is a share of the error."""

    estimate: float
    movement: float
    gain: float
    phase: float
    image: float
    dispersion: float


def signatures_of(y: np.ndarray, h: np.ndarray, x: np.ndarray, lag: int) -> Signatures:
    """`y` and `h` are whitened, and shaped as in `Received`. Symbols `lag` steps apart are independent."""
    level = np.linalg.norm(y.astype(complex)) / np.sqrt(y.size) + 1e-300
    y, h = y.astype(complex) / level, h.astype(complex) / level
    s = np.sum([h[..., t] * x[..., t, None] for t in range(h.shape[-1])], axis=0)
    e = y - s
    total = float(np.vdot(e, e).real) + 1e-30
    streams = [x[:, ::-1, :, t, None] for t in range(h.shape[-1])]
    image, dispersion = sum(_constant(e * own, np.abs(own) ** 2) for own in streams), 0.0
    if y.shape[1] == 1:
        dispersion = _delayed(e[:, 0], x[:, 0, :, : h.shape[-1]])
        for own in streams:  # the image of QAM would pass for a gain or a phase
            e = e - own.conj() * np.mean(e * own, axis=2, keepdims=True) / np.mean(np.abs(own) ** 2)
    samples = _in_time(s)
    turned, magnitudes = _in_time(e) * samples.conj(), np.abs(samples) ** 2
    in_phase, quadrature = (_slow(rail, magnitudes, _BEYOND_A_FILTER) for rail in (turned.real, turned.imag))
    constant = _constant(e * s.conj(), np.abs(s) ** 2)
    in_phase, quadrature, estimate = in_phase - constant / 2, quadrature - constant / 2, constant
    if h.shape[-1] == 2:  # across s, the error of H shows without that of a gain or a phase
        across = h[..., 1].conj() * x[..., :1] - h[..., 0].conj() * x[..., 1:]
        products, powers = e * across.conj(), np.abs(across) ** 2
        constant = _constant(products, powers)
        estimate, on_each_rail = estimate + constant, (_slow(products, powers, lag) - constant) / 2
    else:
        on_each_rail = min(in_phase, quadrature)
    gain = max(in_phase - on_each_rail, 0)
    phase = gain - float(np.sum((turned**2).real / (magnitudes + 1e-30)))
    movement = 2 * h.shape[-1] * on_each_rail
    parts = estimate, movement, gain, phase, image, dispersion
    return Signatures(*(max(part / total, 0) for part in parts))


def _in_time(values: np.ndarray) -> np.ndarray:
    """OFDM's subcarriers as samples in time, (frames, 1, n, n_rx). The middle subcarrier is empty."""
    frames, blocks, _, n_rx = values.shape
    if blocks == 1:
        return values
    samples = fft.ifft(np.insert(values, blocks // 2, 0, axis=1), axis=1, norm="ortho")
    return samples.swapaxes(1, 2).reshape(frames, 1, -1, n_rx)


def _constant(products: np.ndarray, powers: np.ndarray) -> float:
    """The energy of c r in e, for a c that is constant over the steps. Given are e r* and |r|^2."""
    if products.shape[2] < 2:
        return 0.0
    energy = powers.sum(axis=2)
    pairs = np.abs(products.sum(axis=2)) ** 2 - np.sum(np.abs(products) ** 2, axis=2)
    return float(np.sum(pairs * energy / (energy**2 - np.sum(powers**2, axis=2) + 1e-30)))


def _slow(products: np.ndarray, powers: np.ndarray, lag: int) -> float:
    """The same for a c that changes little over `lag` steps."""
    pairs = np.sum((products[:, :, lag:] * products[:, :, :-lag].conj()).real, axis=2)
    norm = np.sum(powers[:, :, lag:] * powers[:, :, :-lag], axis=2) + 1e-30
    return float(np.sum(pairs * powers.sum(axis=2) / norm))


def _delayed(e: np.ndarray, x: np.ndarray) -> float:
    """The energy of earlier and later symbols x (frames, n, antennas) in e (frames, n, n_rx)."""
    n, reach = e.shape[1], min(_LONGEST_ECHO, e.shape[1] // 8)
    spectra = fft.fft(e, axis=1)[..., None] * fft.fft(x, axis=1).conj()[:, :, None]
    correlation = fft.ifft(spectra, axis=1)[:, np.r_[-reach:0, 1 : reach + 1]]
    explained = float(np.sum(np.abs(correlation) ** 2 / np.sum(np.abs(x) ** 2, axis=1)[:, None, None]))
    return explained - 2 * reach * x.shape[-1] / n * float(np.vdot(e, e).real)

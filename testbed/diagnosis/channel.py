"""Splits the fitted H over frequency into skew, filter and echoes, and over time into movement and phase."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft

from testbed.diagnosis.frame import Fit, beyond_chance, power
from testbed.scoring.findings import FindingCode

#: The degree of the polynomial in time by which H may change within a frame.
DEGREE = 6
#: The receivers of one AD9361, which share its LO. An FMCOMMS5 has two chips, each with its own phase.
_ANTENNAS_PER_CHIP = 2
#: A simpler model also explains some of any echo, by chance. It is named if it leaves less than this share.
_LEFT_BY_THE_CAUSE = 0.1


def over_frequency(fit: Fit, taps: np.ndarray, sent: np.ndarray) -> tuple[dict[FindingCode, float], float]:
    """The powers of the three parts, and the signal's rms bandwidth in cycles per sample.

    The response of the path from transmitter t to receiver r is fitted by nested models:

        flat     h_rt exp(-j 2 pi f d_r)            each receiver is synchronised on its own
        skew     h_rt exp(-j 2 pi f (d_r + d_t))
        filter   h_rt exp(-j 2 pi f (d_r + d_t)) G(f)
        echoes   any H_rt(f)
    """
    size = max(64, 2 * int(np.abs(taps).max()) + 2)
    f = fft.fftfreq(size)
    nearest = np.rint(fft.fftfreq(sent.shape[1]) * size).astype(int) % size
    spectra = np.abs(fft.fft(sent) / sent.shape[1]) ** 2
    levels, shape = spectra.sum(axis=1), np.bincount(nearest, spectra.sum(axis=0), size) / spectra.sum()
    steering = np.exp(-2j * np.pi * np.outer(f, taps))
    response = (steering @ fit.coefficients("taps").reshape(len(taps), -1)).T.reshape(2, -1, size)
    n_rx = response.shape[1]
    response = response * np.sqrt(levels / n_rx)[:, None, None]

    paths = response.reshape(-1, size)
    delays, strengths = _delays(paths, f, shape), np.abs(paths @ shape)
    of_receivers, of_tx2 = np.tile(np.eye(n_rx), (2, 1)), np.repeat([[0], [1]], n_rx, axis=0)

    def without_delays(model: np.ndarray) -> np.ndarray:
        fitted = model @ np.linalg.lstsq(model * strengths[:, None], delays * strengths, rcond=1e-3)[0]
        return paths * np.exp(2j * np.pi * np.outer(fitted, f))

    flat = np.sum(np.abs(without_delays(of_receivers) @ shape) ** 2)
    paths = without_delays(np.c_[of_receivers, of_tx2])
    gains = paths @ shape
    aligned = np.sum(np.abs(gains) ** 2)
    common = gains.conj() @ paths / (aligned + 1e-30)
    if np.sort(np.abs(gains) ** 2)[-1] > (1 - _LEFT_BY_THE_CAUSE) * aligned:
        # One path shows nothing that paths share. A chip's filter treats I and Q alike: G(-f) = G(f)*.
        common = (common + common[-np.arange(size)].conj()) / 2
    uneven = float(np.sum(np.abs(paths) ** 2 @ shape) - aligned)
    shared = float(aligned * (np.abs(common - 1) ** 2 @ shape))

    covariance = fit.covariance("taps").reshape(len(taps), 2, len(taps), 2)
    variances = [np.vecdot(steering, steering @ covariance[:, t, :, t]).real @ shape for t in range(2)]
    by_noise = fit.noise * float(levels @ variances)
    spread = beyond_chance(uneven, by_noise, len(taps) * n_rx / 2)
    skew = beyond_chance(float(aligned - flat), by_noise / len(taps), 1)
    if uneven - shared - 2 * by_noise < _LEFT_BY_THE_CAUSE * spread and not _is_late(common, f, shape):
        parts = {FindingCode.SKEW: skew, FindingCode.FILTER: spread}
    elif spread < _LEFT_BY_THE_CAUSE * skew:
        parts = {FindingCode.SKEW: skew + spread}
    else:
        parts = {FindingCode.ECHOES: skew + spread}
    return parts, float(np.sqrt(shape @ f**2))


def _delays(paths: np.ndarray, f: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The delay without which each response (paths, f) is flattest."""
    delays = np.zeros(len(paths))
    for step in (0.3, 0.03, 0.003):
        trials = step * np.arange(-7, 8)
        advanced = paths * shape * np.exp(2j * np.pi * np.outer(delays, f))
        delays += trials[np.abs(advanced @ np.exp(2j * np.pi * np.outer(f, trials))).argmax(axis=1)]
    return delays


def _is_late(common: np.ndarray, f: np.ndarray, shape: np.ndarray) -> bool:
    """Whether G(f) - 1 is mostly one copy of the signal, more than 2.5 samples late.

    Such a copy without a twin at the opposite delay is an echo, even if all paths have it.
    """
    size = 4 * len(f)
    padded = np.zeros(size, complex)
    padded[np.rint(f * len(f)).astype(int)] = (common - 1) * shape
    profile = np.abs(fft.ifft(padded)) ** 2
    peak = int(profile.argmax())
    return bool(fft.fftfreq(size)[peak] * len(f) > 2.5 and profile[peak] > 4 * profile[-peak])


def over_time(fit: Fit, sent: np.ndarray, body: slice) -> dict[FindingCode, float]:
    """The powers of the channel's movement and of the oscillators' slow phase noise.

        H(t) = exp(j phi_chip(t)) (H + M(t))

    Movement M spreads evenly over the real dimensions of H, of which a chip's phase is one. The phase is
    charged for what it has beyond that share. Its linear part is a carrier offset, and no error.
    """
    basis = legvander(np.linspace(-1, 1, 33), DEGREE)
    x = sent[:, body].astype(complex)
    gram = x.conj() @ x.T / x.shape[1]
    mean = np.linalg.lstsq(gram, x.conj() @ fit.part("taps")[:, body].T / x.shape[1], rcond=1e-6)[0]
    changes = np.tensordot(basis[:, 1:], fit.coefficients("movement").reshape(DEGREE, 2, -1), 1)
    strengths, directions = np.linalg.eigh(gram)
    h = (np.sqrt(np.abs(strengths))[:, None] * directions.conj().T) @ (mean + changes)
    n_rx, movement, phase_noise = h.shape[2], 0.0, 0.0
    for first in range(0, n_rx, _ANTENNAS_PER_CHIP):
        paths = h[..., first : first + _ANTENNAS_PER_CHIP].reshape(len(h), -1)
        phase = np.r_[0, np.angle(np.vecdot(paths[:-1], paths[1:])).cumsum()]
        aligned = paths * np.exp(-1j * phase)[:, None]
        # A transmitter 30 dB under the other is silent.
        dimensions = paths.shape[1] * np.count_nonzero(strengths > 1e-3 * strengths[-1])
        movement += paths.shape[1] * power(aligned - aligned.mean(axis=0)) * dimensions / (dimensions - 1)
        bend = phase - basis[:, :2] @ np.linalg.lstsq(basis[:, :2], phase)[0]
        phase_noise += paths.shape[1] * power(paths) * power(bend)
    covariance = fit.covariance("movement").reshape(DEGREE, 2, DEGREE, 2)
    by_noise = (
        fit.noise
        * np.einsum("kl,kslt,ts->", basis[:, 1:].T @ basis[:, 1:] / len(basis), covariance, gram).real
    )
    movement = beyond_chance(movement / n_rx, float(by_noise), DEGREE * n_rx / 2)
    return {
        FindingCode.MOVING_CHANNEL: movement,
        FindingCode.PHASE_NOISE: beyond_chance(phase_noise / n_rx, float(by_noise) / 2 + movement / 2, 1),
    }


def envelope_powers(h: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(2, frames): the means of (d|h| / dt)^2 and of |h|^2 in each frame through which H was tracked.

    `h` is as in `Received`, and `times` are those of its steps, in samples. In Clarke's model with the
    largest Doppler shift f, each entry h of H has (Jakes, Microwave Mobile Communications)

        E (d|h| / dt)^2 = (pi f)^2 E |h|^2

    The envelope |h| is free of carrier offset and phase noise. Both means are to be taken over the whole run,
    because the ratio in one frame has a long tail.
    """
    if h.shape[2] == 1:
        return np.zeros((2, 0))
    # |h| is read every 160 samples, or at each OFDM symbol, and on 6 subcarriers.
    steps = np.unique(times.searchsorted(np.r_[np.arange(times[0], times[-1], 160), times[-1]]))
    envelopes = np.abs(h[:, :: max(h.shape[1] // 6, 1), steps]).astype(float)
    slopes = np.diff(envelopes, axis=2) / np.diff(times[steps])[:, None, None]
    powers = np.stack([np.mean(values**2, axis=(1, 2, 3, 4)) for values in (slopes, envelopes)])
    return powers[:, powers[0] > 0]

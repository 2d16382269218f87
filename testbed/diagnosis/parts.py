"""Splits one frame's error into parts, by one fit of its samples y with the samples x that were sent.

    y = g(t) [ sum_d H_d x(t - d)            echoes, filter, skew
             + sum_k M_k P_k(t) x            moving-channel, slow phase-noise (Legendre polynomials P)
             + A x* + B s*                   iq-imbalance of transmitter and receiver, with s = H x
             + C f(|x|) x + D f(|s|) s       distortion in either
             + sum_i a_i exp(j 2 pi f_i t)   spur, where f_i may drift
             + r ]                           fast phase-noise, interference, coloured-noise, noise, unknown

g(t) holds the gain-steps. Each part is charged for what it explains beyond its degrees of freedom.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft

from drivers.signals import rotation
from testbed.diagnosis import channel
from testbed.diagnosis.frame import BAND, RINGING, Fit, ReceivedFrame, in_band, passband, power
from testbed.diagnosis.gain_steps import steps_within
from testbed.diagnosis.remainder import find_bursts, split_remainder
from testbed.diagnosis.tones import SAME, Line, chirp_near, peak_of
from testbed.modem import frame_header
from testbed.scoring.findings import FindingCode

_NEAR_TAPS, _MOST_FAR_TAPS, _LONGEST_ECHO = np.arange(-4, 5), 36, 256
#: A line under this share of the signal is the link's own, if it lies where those do.
_DOUBTFUL = 0.01
_BODY = slice(frame_header.LENGTH, None)


@dataclass(frozen=True)
class Parts:
    """One frame's powers per sample and antenna. A part that is not significant has the power 0.

    `bandwidth` is the signal's, rms, in cycles per sample, and `length` counts the samples examined.
    `interferer` and `steady` are as in `Remainder`. `step_db` is the largest step of a gain.
    `tones` has each tone of the spur, with its power.
    """

    signal: float
    noise: float
    causes: dict[FindingCode, float]
    bandwidth: float
    length: int
    interferer: float
    steady: bool
    step_db: float
    tones: list[tuple[Line, float]]


def parts_of(frame: ReceivedFrame) -> Parts | None:
    """The parts of this frame's error, by the module's model. None if too much of the frame is clipped."""
    if (usable := frame.usable()) is None:
        return None
    received, n = frame.received(), frame.length
    x = frame.sent[:, :n]
    sent, compressed = np.split(frame.as_sampled(np.r_[x, _compressed(x), _amplified(x)]), [2])
    time = np.linspace(-1, 1, n, dtype=np.float32)
    offsets = rotation(np.outer([-frame.cfo, 0], np.arange(n)))
    drift = (np.roll(sent, 1, axis=1) - np.roll(sent, -1, axis=1)) * time  # the error of the clock ratio
    terms = {
        "offsets": np.r_[offsets, offsets * time, drift],  # DC and the transmitter's LO
        "taps": _delayed(sent, _NEAR_TAPS),
        "movement": (legvander(time, channel.DEGREE).T[1:, None] * sent).reshape(-1, n),
        "compression": compressed,
    }

    # A first fit shows where the remaining terms belong: steps, far echoes, bursts and the received signal.
    lines, first = _with_tones([Line(tone - frame.cfo) for tone in frame.tones], terms, received, usable)
    tones = _tone_terms(lines, n)
    steps = _gain_steps(first, received, usable)
    gains, stairs, steady = np.ones(received.shape), [], first.part("taps")
    for antenna, own in enumerate(steps):
        for at, factor in own:
            gains[antenna, at:] *= factor
            stairs.append(steady[antenna] * (np.arange(n) >= at))  # takes up the error of the factor
            usable[at - RINGING : at + RINGING] = False
    if stairs:
        gains /= gains.mean(axis=1, keepdims=True)
        received, terms["stairs"] = received / gains, np.array(stairs)
        first = Fit(terms | tones, received, usable.astype(float))
    taps, arrived = np.r_[_NEAR_TAPS, _far_taps(first.residual, sent)], _signal(first)
    terms |= {
        "taps": _delayed(sent, taps),
        "images": np.r_[sent.conj(), in_band(arrived.conj() * offsets[0] ** 2)],
        "compression": np.r_[compressed, in_band(_compressed(arrived))],
    }
    fit = Fit(terms | tones, received, usable * find_bursts(first.residual, arrived, usable).weights(n))

    signal = _signal(fit)
    bursts = find_bursts(fit.residual, signal, usable)
    if stairs:  # the noise steps with the gain
        bursts = replace(bursts, hit=np.zeros_like(bursts.hit))
    left = split_remainder(fit.residual, signal, sent, usable, bursts)
    dispersion, bandwidth = channel.over_frequency(fit, taps, sent[:, _BODY])
    fitted = {
        FindingCode.IQ_IMBALANCE: fit.explained_only_by("images"),
        FindingCode.DISTORTION: fit.explained_only_by("compression"),
        FindingCode.GAIN_STEPS: power((gains - 1) * signal),
        FindingCode.SPUR: 0.0,
    }
    level, pure = power(signal[:, _BODY]) + 1e-30, []
    for name, line in zip(tones, lines, strict=True):
        explained, frequency = fit.explained_only_by(name), line.frequency + frame.cfo
        # DC and the LO's leakage drift a little, and the preamble rings at the edge of the band.
        suspect = min(abs(line.frequency), abs(frequency)) < SAME or abs(frequency) > BAND
        if not explained or (suspect and explained < _DOUBTFUL * level):
            continue
        # A modulated carrier has lines too, by chance. A tone is far above what is left around it.
        if explained > 100 * left.peak_near(line.frequency):
            gain = max(float(passband(np.array(line.frequency))), _DOUBTFUL)
            pure.append((replace(line, frequency=frequency), explained / gain**2))
            fitted[FindingCode.SPUR] += explained
        else:
            left = left.with_carrier(explained)
    groups = fitted, dispersion, channel.over_time(fit, sent, _BODY), left.parts
    causes = {code: sum(group.get(code, 0.0) for group in groups) for group in groups for code in group}
    step_db = max((abs(20 * np.log10(factor)) for own in steps for _, factor in own), default=0.0)
    return Parts(level, left.noise, causes, bandwidth, n, left.interferer, left.steady, float(step_db), pure)


def _gain_steps(fit: Fit, received: np.ndarray, usable: np.ndarray) -> list[list[tuple[int, float]]]:
    """For each antenna, the instant and the factor of each step of its gain."""
    steady = fit.part("taps")
    steps = [steps_within(*rows, usable) for rows in zip(received, steady, fit.residual, strict=True)]
    if fit.explained_only_by("compression") <= fit.noise:
        return steps
    # An amplifier compresses the louder header more than the body, which looks like a step between them.
    return [
        [(at, factor) for at, factor in own if abs(at - frame_header.LENGTH) > frame_header.BLOCK]
        for own in steps
    ]


def _with_tones(
    measured: list[Line], terms: dict[str, np.ndarray], received: np.ndarray, usable: np.ndarray
) -> tuple[list[Line], Fit]:
    """The lines that the receiver has `measured`, with a chirp where they leave one, and their fit."""
    n, lines = len(usable), list[Line]()
    for line in measured:
        if all(line.resolved_from(other, n) for other in lines):
            lines.append(line)
    fit = Fit(terms | _tone_terms(lines, n), received, usable.astype(float))
    if (peak := peak_of(fit.residual)) is None:
        return lines, fit
    # A measured line within 16 bins of a chirp may have taken a part of it.
    near = [k for k, line in enumerate(lines) if abs(line.frequency - peak) < 16 / n]
    chirp = chirp_near(peak, fit.residual + sum(fit.part(f"tone {k}") for k in near) * usable)
    if chirp is None:
        return lines, fit
    lines = [chirp, *(line for line in lines if line.resolved_from(chirp, n))]
    return lines, Fit(terms | _tone_terms(lines, n), received, usable.astype(float))


def _tone_terms(lines: list[Line], n: int) -> dict[str, np.ndarray]:
    return {f"tone {k}": line.rows(n) for k, line in enumerate(lines)}


def _signal(fit: Fit) -> np.ndarray:
    return fit.part("taps") + fit.part("movement")


def _delayed(sent: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Rows for each tap in turn, from TX1 and TX2."""
    return np.concatenate([np.roll(sent, tap, axis=1) for tap in taps])


def _compressed(x: np.ndarray) -> np.ndarray:
    """Rows x |x|^2 / (|x|^2 + knee), without their linear part."""
    powers = np.abs(x) ** 2
    mean = powers.mean(axis=1, keepdims=True) + np.float32(1e-20)
    # The gain levels off at these multiples of the mean power, as in an amplifier.
    gains = np.stack([powers / (powers + knee * mean) for knee in (0.5, 2, 8)])
    gains -= (gains * powers).mean(axis=2, keepdims=True) / mean
    return (gains * x).reshape(-1, x.shape[1])


def _amplified(x: np.ndarray) -> np.ndarray:
    """The same for an analogue amplifier, whose products beyond the sample rate do not fold back."""
    n, half = x.shape[1], x.shape[1] // 2
    fine = fft.ifft(np.insert(fft.fft(x), [half] * n, 0, axis=1))
    return fft.ifft(np.delete(fft.fft(_compressed(fine)), np.s_[half : half + n], axis=1))


def _far_taps(residual: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """The delays at which the residual still correlates with what was sent, and their neighbours."""
    correlation = fft.ifft(fft.fft(residual)[:, None] * fft.fft(sent).conj())
    powers = (np.abs(correlation) ** 2).sum(axis=(0, 1))
    lags = np.setdiff1d(np.arange(-_LONGEST_ECHO // 4, _LONGEST_ECHO), _NEAR_TAPS)
    around = np.max([powers[lags + side] / (1 + abs(side)) for side in range(-3, 4)], axis=0)
    strongest = np.argsort(-around)[:_MOST_FAR_TAPS]
    # The correlation with an echo must stand out from that of all delays.
    return lags[strongest[around[strongest] > 3 * np.median(powers)]]

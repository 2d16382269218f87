"""Carries a looping transmission through a channel to a receiver that has a clock of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from drivers.models.channels import Response
from drivers.models.front_end import Chains
from drivers.signals import phase_noise, phasor

#: Level at the RX converter against that at the TX converter, with both gains at 0 dB and no path loss.
CHAIN_GAIN_DB = 12.0
#: The longest echo, in samples, that fits the guard of a segment beside the filters' own response.
MAX_DELAY_SAMPLES = 40
#: The FFT size of the overlap-save filtering, and the samples that are discarded at each end.
_SEGMENT, _GUARD = 512, 64
_HOP = _SEGMENT - 2 * _GUARD
#: Phase noise is drawn once for this many samples.
_PHASE_STEP = 8


@dataclass(frozen=True)
class Port:
    """One end of a link. `ppm` is the error of its reference, which its LO and sample clock share.

    `filter` is its response at frequencies in cycles per sample, if it is more than the ideal `passband`.
    """

    chains: Chains
    frequency_hz: float
    sample_rate_hz: float
    ppm: float
    filter: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def true_frequency_hz(self) -> float:
        return self.frequency_hz * (1 + self.ppm * 1e-6)

    @property
    def true_sample_rate_hz(self) -> float:
        return self.sample_rate_hz * (1 + self.ppm * 1e-6)


def propagate(
    loop: np.ndarray,
    gain_db: np.ndarray | float,
    tx: Port,
    channel: Response,
    rx: Port,
    start_s: float,
    n: int,
    rng: np.random.Generator,
    joined: bool = False,
) -> np.ndarray:
    """Samples (n_rx, n) at the RX antennas from time `start_s` on, while `tx` repeats `loop` (n_tx, m).

    y(t) = exp(j phi(t)) sum over the transmitters of (h * g x)(t). Here x is the loop after the TX chains'
    distortion, g is `gain_db` with the chains' gains, h includes the delays and filters of both ends, and phi
    is the beat of the two LOs with their noise. `joined` says that the next call continues these samples.
    """
    rate = rx.true_sample_rate_hz
    offset = (tx.true_frequency_hz - rx.true_frequency_hz) / rate
    if abs(offset) >= 1:
        return np.zeros((len(rx.chains.gain), n), np.complex64)
    loop, step = _at_similar_rate(tx.chains.distort(loop), tx.true_sample_rate_hz / rate)
    # The signal is cut into overlapping segments. Within one, channel and delay are a product in the
    # frequency domain, and the drift of the sample clock is so small that one derivative covers it.
    centres = np.arange(math.ceil(n / _HOP)) * _HOP + _HOP / 2
    whole, fraction = np.divmod((start_s * rate + centres) * step, 1)
    wrapped = np.pad(loop, ((0, 0), (0, _SEGMENT)), mode="wrap")
    first = (whole.astype(int) - _SEGMENT // 2) % loop.shape[1]
    sent = fft.fft(sliding_window_view(wrapped, _SEGMENT, axis=1)[:, first], overwrite_x=True)
    f = fft.fftfreq(_SEGMENT)
    sent *= phasor(np.outer(fraction.astype(np.float32), (2 * np.pi * f).astype(np.float32)))

    delay = rx.chains.delay[:, None] + tx.chains.delay
    chains = (tx.chains.gain * 10 ** (gain_db / 20))[:, None] * np.exp(-2j * np.pi * f * delay[..., None])
    filters = passband(f) * passband(f + offset)
    if tx.filter:
        filters = filters * tx.filter(f * rate / tx.true_sample_rate_hz)
    if rx.filter:
        filters = filters * rx.filter(f + offset)
    filtered = (chains * filters).astype(np.complex64)[:, :, None]

    def through(h: np.ndarray) -> np.ndarray:
        h = h.astype(np.complex64) * filtered
        received = h[:, 0] * sent[0]
        for antenna in range(1, len(sent)):
            received += h[:, antenna] * sent[antenna]
        return received

    h = channel(f * rate, centres / rate)
    received = through(h)
    signal = fft.ifft(received)[..., _GUARD:-_GUARD]
    if h.shape[2] > 1:  # a time-varying channel, interpolated by a parabola within each segment
        ramp = np.arange(_HOP, dtype=np.float32) * (2 / _HOP) - 1
        early, late = (channel(f * rate, (centres + side * _HOP / 2) / rate) for side in (-1, 1))
        for power, change in enumerate(((late - early) / 2, (late + early) / 2 - h), 1):
            signal += ramp**power * fft.ifft(through(change))[..., _GUARD:-_GUARD]
    if step != 1:
        received *= (2j * np.pi * f).astype(np.complex64)
        drift = ((np.arange(_HOP) - _HOP / 2) * (step - 1)).astype(np.float32)
        signal += drift * fft.ifft(received, overwrite_x=True)[..., _GUARD:-_GUARD]
    carrier = _carrier(offset, start_s * rate, len(centres) * _HOP, tx, rx, rng, joined)
    return (signal * carrier.reshape(-1, _HOP)).reshape(len(signal), -1)[:, :n]


def _at_similar_rate(loop: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """Resample a loop whose board runs at another rate, so that only a small drift is left."""
    if abs(step - 1) < 5e-4:  # up to here, a first-order term models the drift within a segment
        return loop, step
    from scipy.signal import resample

    length = max(round(loop.shape[1] / step), 1)
    return resample(loop, length, axis=1).astype(np.complex64), step * length / loop.shape[1]


def passband(f: np.ndarray) -> np.ndarray:
    """An ideal anti-aliasing filter: flat to 0.45 of the sample rate."""
    return np.sin(np.pi / 2 * np.clip((0.5 - np.abs(f)) / 0.05, 0, 1)) ** 2


def _carrier(
    offset: float, start: float, n: int, tx: Port, rx: Port, rng: np.random.Generator, joined: bool
) -> np.ndarray:
    """The beat of the two LOs. They are separate synthesizers even on one chip, so their noise adds."""
    steps = n // _PHASE_STEP
    radians = 2 * np.pi * ((start + _PHASE_STEP * np.arange(steps)) * offset % 1)
    if scale := np.hypot(tx.chains.phase_noise, rx.chains.phase_noise):
        radians += scale * phase_noise(rng, steps, rx.sample_rate_hz / _PHASE_STEP, rx.frequency_hz, joined)
    return np.outer(phasor(radians), phasor(2 * np.pi * offset * np.arange(_PHASE_STEP)))

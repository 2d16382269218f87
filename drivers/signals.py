"""Building blocks of signals: fast phasors and noise in single precision, and the responses of filters."""

import math
from enum import IntEnum

import numpy as np

#: Integrated phase noise of one synthesizer, as often quoted for the AD9361: (carrier in Hz, degrees rms).
_PHASE_NOISE = np.array([[0.8e9, 0.13], [2.4e9, 0.37], [5.5e9, 0.59]])


class NoiseStream(IntEnum):
    """The independent random streams of one seed in the radio models. Seeded counts depend on the values."""

    LINK = 1
    VIRTUAL_BOARD = 2
    DISTURBANCES = 3
    RECEIVER = 4


def phasor(radians: np.ndarray) -> np.ndarray:
    """exp(j radians) as complex64, several times faster than `np.exp`. The angles must be small."""
    radians = radians.astype(np.float32, copy=False)
    result = np.empty(radians.shape, np.complex64)
    result.real, result.imag = np.cos(radians), np.sin(radians)
    return result


def rotation(cycles: np.ndarray) -> np.ndarray:
    """exp(2 pi j cycles) as complex64, for any number of cycles."""
    return phasor((cycles - np.rint(cycles)).astype(np.float32, copy=False) * np.float32(2 * np.pi))


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], power: float = 1.0) -> np.ndarray:
    """Circular Gaussian complex64 values, by the Box-Muller transform, which NumPy vectorises.

    The magnitude comes from a 32-bit uniform value, so the tail ends at a probability of 1e-10. Sweeps have a
    faster generator of their own. The two cannot be merged, because seeded counts depend on each.
    """
    size = math.prod(shape)
    words = rng.bit_generator.random_raw(size).view(np.uint32).astype(np.float32)
    radius, angle = words[:size], words[size:]
    radius += np.float32(0.5)
    radius *= np.float32(2**-32)
    np.log(radius, out=radius)
    radius *= np.float32(-power)
    np.sqrt(radius, out=radius)
    angle *= np.float32(2 * np.pi * 2**-32)
    result = np.empty(size, np.complex64)
    np.multiply(np.cos(angle), radius, out=result.real)
    np.multiply(np.sin(angle), radius, out=result.imag)
    return result.reshape(shape)


def low_pass_noise(white: np.ndarray, rate_hz: float, corner_hz: float) -> np.ndarray:
    """Real `white` noise, given the spectrum 1 / (1 + (f / corner)^2) and keeping its power."""
    shape = 1 / np.hypot(1, np.fft.rfftfreq(len(white), 1 / rate_hz) / corner_hz)
    return np.fft.irfft(np.fft.rfft(white) * shape / np.sqrt(np.mean(shape**2)), len(white))


def phase_noise(
    rng: np.random.Generator, n: int, rate_hz: float, carrier_hz: float, joined: bool = False
) -> np.ndarray:
    """n samples of one synthesizer's phase in radians: noise within its loop bandwidth, and a random walk.

    Each call's walk starts at 0. If the samples are `joined` to those of the next call, it also ends there
    (a Brownian bridge), or the phase would jump between the two.
    """
    rms = np.radians(np.interp(carrier_hz, *_PHASE_NOISE.T))
    length = 1 << (n - 1).bit_length()
    white = complex_normal(rng, (length,), 2.0)
    jitter = low_pass_noise(white.real, rate_hz, corner_hz=50e3)
    # The slow wander of the reference adds as much variance again in 1 ms.
    walk = np.cumsum(white.imag[:n]) / np.sqrt(rate_hz * 1e-3)
    if joined:
        walk -= np.linspace(0, walk[-1], n)
    return rms * (jitter[:n] + walk)


def butterworth(frequencies_hz: np.ndarray, corner_hz: float, order: int) -> np.ndarray:
    """An analogue low-pass: the product of -p / (j f / corner - p) over its poles p on the unit circle."""
    poles = np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))
    return np.prod(-poles / (1j * frequencies_hz[..., None] / corner_hz - poles), axis=-1)


def linear_phase(frequencies_hz: np.ndarray, taps: np.ndarray, rate_hz: float) -> np.ndarray:
    """An FIR filter that runs at `rate_hz`, without the delay of its centre, and with a peak gain of 1."""
    delays = np.arange(len(taps)) - np.average(np.arange(len(taps)), weights=taps**2)
    peak = np.abs(np.fft.rfft(taps, 1024)).max()
    return np.exp(-2j * np.pi * np.outer(frequencies_hz / rate_hz, delays)) @ taps / peak

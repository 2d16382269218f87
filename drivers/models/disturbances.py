"""Interferers, a poor receiver, compression and sample drops, for simulated and virtual radios.

Each interferer has an absolute frequency. Its packets are a function of time alone, so every receiver meets
the same packets.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import fft

from drivers.models.air import Port, passband
from drivers.models.channels import Response
from drivers.signals import butterworth, complex_normal, low_pass_noise, rotation

#: The 52 subcarriers of 802.11 OFDM, and the one at its centre.
WIFI_BANDWIDTH_HZ = 53 * 312.5e3
#: Bluetooth: 79 channels from 2402 MHz on, and a packet of up to 366 us in each slot of 625 us.
HOPPER_CHANNEL_HZ, HOPPER_CHANNELS, HOPPER_CENTRE_HZ = 1e6, 79, 2441e6
HOPPER_PACKET_S, HOPPER_SLOT_S = 366e-6, 625e-6


class Interferer(Protocol):
    def heard(self, rx: Port, start_s: float, n: int, rng: np.random.Generator) -> np.ndarray:
        """n samples from `start_s` on, as they arrive through a path of gain 1."""


@dataclass(frozen=True)
class Tone:
    """An unmodulated carrier. `power` is linear, against the RX converter's full scale at 0 dB gain."""

    frequency_hz: float
    power: float

    def heard(self, rx: Port, start_s: float, n: int, rng: np.random.Generator) -> np.ndarray:
        offset = (self.frequency_hz - rx.true_frequency_hz) / rx.true_sample_rate_hz
        if abs(offset) >= 0.5:
            return np.zeros(n, np.complex64)
        return np.float32(self.power**0.5) * rotation(
            offset * (start_s * rx.true_sample_rate_hz + np.arange(n))
        )


@dataclass(frozen=True)
class Carrier:
    """A modulated carrier that is always on: Gaussian noise, `bandwidth_hz` wide."""

    frequency_hz: float
    power: float
    bandwidth_hz: float

    def heard(self, rx: Port, start_s: float, n: int, rng: np.random.Generator) -> np.ndarray:
        rate, offset_hz = rx.true_sample_rate_hz, self.frequency_hz - rx.true_frequency_hz
        size = fft.next_fast_len(max(n, 256))
        inside = np.abs(fft.fftfreq(size, 1 / rate) - offset_hz) <= self.bandwidth_hz / 2
        spectrum = complex_normal(rng, (size,), self.power * rate / self.bandwidth_hz) * inside
        return fft.ifft(spectrum, norm="ortho")[:n]


@dataclass(frozen=True)
class Packets:
    """Bursts of Gaussian noise, `bandwidth_hz` wide and `length_s` long, for the share `duty` of the time.

    With several `channels`, each burst takes one of them at random. They lie side by side around
    `frequency_hz`.
    """

    frequency_hz: float
    power: float
    bandwidth_hz: float
    length_s: float
    duty: float
    channels: int = 1
    seed: int = 0

    def heard(self, rx: Port, start_s: float, n: int, rng: np.random.Generator) -> np.ndarray:
        rate, samples = rx.true_sample_rate_hz, np.zeros(n, np.complex64)
        for begins_s, centre_hz in self._schedule(start_s, start_s + n / rate):
            first, end = (
                min(max(round((t - start_s) * rate), 0), n) for t in (begins_s, begins_s + self.length_s)
            )
            offset_hz = centre_hz - rx.true_frequency_hz
            if first < end and abs(offset_hz) < (self.bandwidth_hz + rate) / 2:
                burst = Carrier(centre_hz, self.power, self.bandwidth_hz)
                samples[first:end] = burst.heard(rx, begins_s, end - first, rng)
        return samples

    def _schedule(self, start_s: float, end_s: float) -> Iterator[tuple[float, float]]:
        """The start and the frequency of each burst. Time is cut into periods, with one somewhere in each."""
        period_s = self.length_s / self.duty
        for period in range(max(int(start_s / period_s), 0), int(end_s / period_s) + 1):
            place, channel = np.random.default_rng([self.seed, period]).random(2)
            hop = int(channel * self.channels) - (self.channels - 1) / 2
            yield (
                period * period_s + place * (period_s - self.length_s),
                self.frequency_hz + hop * self.bandwidth_hz,
            )


@dataclass(frozen=True)
class Playback:
    """Recorded samples in an endless loop, centred on `frequency_hz`."""

    frequency_hz: float
    samples: np.ndarray
    sample_rate_hz: float
    _latest: dict[tuple[float, float], np.ndarray] = field(default_factory=dict, repr=False, compare=False)

    def heard(self, rx: Port, start_s: float, n: int, rng: np.random.Generator) -> np.ndarray:
        loop = self.tuned(rx.frequency_hz, rx.sample_rate_hz)
        return loop.take(round(start_s * rx.sample_rate_hz) % len(loop) + np.arange(n), mode="wrap")

    def tuned(self, frequency_hz: float, rate_hz: float) -> np.ndarray:
        """One period of the loop, as a receiver at this frequency and sample rate gets it."""
        if (loop := self._latest.get((frequency_hz, rate_hz))) is None:
            count = len(self.samples)
            size = max(round(count * rate_hz / self.sample_rate_hz), 1)
            shift = round((frequency_hz - self.frequency_hz) / self.sample_rate_hz * count)
            bins = np.rint(fft.fftfreq(size) * size).astype(int) + shift
            spectrum = fft.fft(self.samples, norm="forward").take(bins % count) * (np.abs(bins) < count / 2)
            loop = fft.ifft(spectrum, norm="forward").astype(np.complex64)
            self._latest.clear()
            self._latest[frequency_hz, rate_hz] = loop
        return loop


def interference(
    interferers: Sequence[Interferer],
    paths: np.ndarray,
    rx: Port,
    start_s: float,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """What the antennas of `rx` get of them all, (antennas, n), through `paths` (interferers, antennas)."""
    size = fft.next_fast_len(n)
    sent = np.stack([interferer.heard(rx, start_s, size, rng) for interferer in interferers])
    f = fft.fftfreq(size)
    filters = passband(f).astype(np.float32) * rotation(-np.outer(rx.chains.delay, f))
    if rx.filter:
        filters *= rx.filter(f)
    return fft.ifft(paths.T.astype(np.complex64) @ fft.fft(sent) * filters)[:, :n]


def draw_paths(rng: np.random.Generator, interferers: int, antennas: int, fading: bool) -> np.ndarray:
    """Gains of mean power 1 from each interferer to each antenna: Rayleigh, or else random in phase alone."""
    paths = complex_normal(rng, (interferers, antennas))
    return paths if fading else paths / np.abs(paths)


@dataclass(frozen=True)
class ReceiverTroubles:
    """The defaults change nothing, and draw no random number.

    Attributes:
        phase_noise_rad, phase_noise_hz: The rms of the LO's jitter, and the corner of its spectrum.
        line_width_hz: The LO's full width at half power, which makes its phase a random walk.
        gain_step_db: The gain alternates between its setting and this much more.
        stepping: The number of a board's receivers, counted from the first, whose gain steps. None means all.
        filter_hz: The width between the 3 dB points of a Butterworth filter on every path.
        edge_noise_db: How far the noise's density at half the sample rate lies above that at the carrier.
    """

    phase_noise_rad: float = 0.0
    phase_noise_hz: float = 100e3
    line_width_hz: float = 0.0
    gain_step_db: float = 0.0
    stepping: int | None = None
    filter_hz: float | None = None
    edge_noise_db: float = 0.0

    def filtered(self, channel: Response) -> Response:
        if (width_hz := self.filter_hz) is None:
            return channel
        return lambda f, t: channel(f, t) * butterworth(f, width_hz / 2, order=3)

    def mix(
        self, signal: np.ndarray, rate_hz: float, rng: np.random.Generator, joined: bool = False
    ) -> np.ndarray:
        """`signal` (antennas, n) times exp(j phase), with one LO for all antennas.

        The walk's steps have the variance 2 pi line width / rate. If the samples are `joined` to those of
        the next call, it returns to a whole number of cycles, so that the phase does not jump between them.
        """
        if not (self.phase_noise_rad or self.line_width_hz):
            return signal
        n = signal.shape[1]
        jitter = low_pass_noise(rng.standard_normal(fft.next_fast_len(n)), rate_hz, self.phase_noise_hz)[:n]
        walk = np.cumsum(rng.normal(0, np.sqrt(2 * np.pi * self.line_width_hz / rate_hz), n))
        if joined:
            walk -= np.linspace(0, np.angle(np.exp(1j * walk[-1])), n)
        return signal * np.exp(1j * (self.phase_noise_rad * jitter + walk)).astype(np.complex64)

    def with_edge_noise(self, signal: np.ndarray, noise_power: float, rng: np.random.Generator) -> np.ndarray:
        """Raise white noise of `noise_power` to the density 1 + (edge - 1) (2 f / rate)^4."""
        if not self.edge_noise_db:
            return signal
        size = fft.next_fast_len(signal.shape[1])
        excess = noise_power * (10 ** (self.edge_noise_db / 10) - 1)
        shape = (2 * fft.fftfreq(size).astype(np.float32)) ** 2
        spectrum = complex_normal(rng, (len(signal), size), excess) * shape
        return signal + fft.ifft(spectrum, norm="ortho")[:, : signal.shape[1]]

    def gains(self, antennas: int, start_s: float, n: int, rate_hz: float) -> np.ndarray | None:
        """The factor (antennas, n) on signal and noise, if the gain steps. It follows from the time alone."""
        if not self.gain_step_db:
            return None
        # The gain steps once in each period of 1.25 ms, at a random time within it.
        periods = (start_s + np.arange(n) / rate_hz) / 1.25e-3
        first, last = int(periods[0]), int(periods[-1])
        steps = [period + np.random.default_rng(period).random() for period in range(first, last + 1)]
        raised = (first + np.searchsorted(steps, periods)) % 2 == 1
        gains = np.ones((antennas, n), np.float32)
        gains[: self.stepping, raised] = 10 ** (self.gain_step_db / 20)
        return gains


@dataclass(frozen=True)
class Disturbances:
    """`fading` says whether the paths from the `interferers` are Rayleigh, or all of one strength.

    `saturation_db` is the amplitude at which the TX amplifier saturates, against full scale at a TX gain of
    0 dB. `lost_samples` is the share of captures from which a run of samples is missing.
    """

    interferers: tuple[Interferer, ...] = ()
    fading: bool = False
    saturation_db: float | None = None
    lost_samples: float = 0.0
    receiver: ReceiverTroubles = ReceiverTroubles()

    def amplify(self, samples: np.ndarray, gain_db: np.ndarray | float) -> np.ndarray:
        """Rapp's model, x / (1 + |x / saturation|^4)^(1/4), referred to the amplifier's input."""
        if self.saturation_db is None:
            return samples
        drive = np.reshape(10 ** ((gain_db - self.saturation_db) / 10), (-1, 1)) * np.abs(samples) ** 2
        return (samples / (1 + drive**2) ** 0.25).astype(np.complex64)

    def gap(self, n: int, rng: np.random.Generator) -> range:
        """The indices of the samples that are dropped from a capture of n. It is usually empty."""
        if not self.lost_samples or rng.random() >= self.lost_samples:
            return range(0)
        first = int(rng.integers(n))
        return range(first, first + int(rng.integers(1, 4096)))

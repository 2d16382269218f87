"""The analogue impairments of AD936x transmit and receive chains."""

from dataclasses import dataclass

import numpy as np

from drivers.radio import from_counts, quantize
from drivers.signals import complex_normal

#: The rms level, against full scale, of the signal to which leakage in dBc refers.
CARRIER_LEVEL = 0.2


@dataclass(frozen=True)
class Chains:
    """The chains of one direction. Each array has one row per antenna.

    A chain turns x into x + image * conj(x) + offset, where offset is LO leakage (TX) or DC (RX).
    `gain` is complex, `delay` is in samples, `noise` is relative, and `phase_noise` scales the LO's.
    """

    gain: np.ndarray
    delay: np.ndarray
    image: np.ndarray
    offset: np.ndarray
    noise: np.ndarray
    phase_noise: float

    def distort(self, samples: np.ndarray) -> np.ndarray:
        result = samples.conj() * self.image.astype(np.complex64)[:, None]
        result += samples
        result += self.offset.astype(np.complex64)[:, None]
        return result

    def digitize(
        self,
        signal: np.ndarray,
        noise_power: float,
        gain_db: np.ndarray | float,
        rng: np.random.Generator,
        steps: np.ndarray | None = None,
    ) -> np.ndarray:
        """The converters' output for a signal at the antennas. `steps` multiplies the gain."""
        noisy = complex_normal(rng, signal.shape, noise_power)
        noisy *= np.sqrt(self.noise, dtype=np.float32)[:, None]
        noisy += signal
        noisy *= (self.gain * 10 ** (gain_db / 20)).astype(np.complex64)[:, None]
        if steps is not None:
            noisy *= steps
        return from_counts(quantize(self.distort(noisy)))


@dataclass(frozen=True)
class Impairments:
    """The levels of a radio's impairments. A spread is a chain's largest deviation from nominal."""

    image_dbc: float = -50.0
    leakage_dbc: float = -50.0
    dc_dbfs: float = -50.0
    gain_spread_db: float = 0.5
    phase_spread_deg: float = 180.0
    delay_spread_samples: float = 0.003
    noise_spread_db: float = 0.5
    phase_noise: float = 1.0

    def transmitter(self, rng: np.random.Generator, n: int) -> Chains:
        return self._draw(rng, n, CARRIER_LEVEL * 10 ** (self.leakage_dbc / 20))

    def receiver(self, rng: np.random.Generator, n: int) -> Chains:
        return self._draw(rng, n, 10 ** (self.dc_dbfs / 20))

    def _draw(self, rng: np.random.Generator, n: int, offset: float) -> Chains:
        gain, phase, delay, noise, image_phase, offset_phase = rng.uniform(-1, 1, (6, n))
        gain, noise = 10 ** (gain * self.gain_spread_db / 20), 10 ** (noise * self.noise_spread_db / 10)
        # Gains and noise are normalised, so that the mean SNR over the antennas is the nominal one.
        return Chains(
            gain=gain / np.sqrt(np.mean(gain**2)) * np.exp(1j * phase * np.radians(self.phase_spread_deg)),
            delay=delay * self.delay_spread_samples,
            image=10 ** (self.image_dbc / 20) * np.exp(1j * np.pi * image_phase),
            offset=offset * np.exp(1j * np.pi * offset_phase),
            noise=noise * np.mean(1 / noise),
            phase_noise=self.phase_noise,
        )


IMPAIRMENTS = {
    "pluto": Impairments(),
    "none": Impairments(
        image_dbc=-np.inf,
        leakage_dbc=-np.inf,
        dc_dbfs=-np.inf,
        gain_spread_db=0,
        phase_spread_deg=0,
        delay_spread_samples=0,
        noise_spread_db=0,
        phase_noise=0,
    ),
    "poor": Impairments(
        image_dbc=-25,
        leakage_dbc=-25,
        dc_dbfs=-30,
        gain_spread_db=1.5,
        phase_spread_deg=180,
        delay_spread_samples=0.2,
        noise_spread_db=1.5,
        phase_noise=1,
    ),
}


def vco_divider(frequency_hz: float) -> int:
    """An LO is its VCO, which runs from 6 to 12 GHz, divided by this power of two."""
    divider = 2
    while divider * frequency_hz <= 6e9:
        divider *= 2
    return divider


def rx_gain_range_db(frequency_hz: float) -> tuple[float, float]:
    """The AD9361 has one gain table for each of three bands."""
    if frequency_hz <= 1.3e9:
        return -1, 73
    if frequency_hz <= 4e9:
        return -3, 71
    return -10, 62

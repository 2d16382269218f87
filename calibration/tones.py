"""The multitone test signal, and the analysis of one capture of it.

Each transmitter sends eight tones of its own. With the TX LO slightly above the RX LO, every component has
a separate frequency: a tone at f + offset, its TX image at -f + offset, its RX image at -f - offset, LO
leakage at the offset, and DC at zero. Frequencies here are in cycles per sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drivers.models.front_end import CARRIER_LEVEL, vco_divider

_PERIOD = 128
#: (2, 8). No tone lies on another's mirror image, and no shift of the comb matches more than half of it.
FREQUENCIES = np.array([[-39, -31, -20, -7, 9, 14, 26, 36], [-37, -28, -17, -11, 6, 19, 23, 34]]) / _PERIOD
_AMPLITUDES = (
    CARRIER_LEVEL / np.sqrt(8) * np.exp(1j * np.pi * (np.arange(8) ** 2 / 8 + np.array([[0], [0.7]])))
)
#: The samples in a block of the amplitude estimates, and in an FFT of the coarse frequency search.
_BLOCK, _COARSE = 2 * _PERIOD, 4096


def loop() -> np.ndarray:
    """The test signal (2, 4096): the sum over each transmitter's tones of a exp(2 pi j f n)."""
    waves = np.exp(2j * np.pi * FREQUENCIES[..., None] * np.arange(32 * _PERIOD))
    return np.einsum("tk,tkn->tn", _AMPLITUDES, waves).astype(np.complex64)


def lo_offset(frequency_hz: float, clock_offsets: Sequence[float]) -> float:
    """The TX LO's offset that keeps every measured line furthest from all others, on every board.

    `clock_offsets` are the carrier offsets that the receiving boards see with equal LOs. Two synthesizers
    this close pull each other, which gives each tone sidebands at multiples of the VCOs' difference: the
    offset times their divider. The first two on each side are strong enough to spoil a measurement.

    Above 3 GHz the divider is 2, and one sideband of each image cannot be avoided. Its level relative to the
    image equals that of the sidebands relative to the tones.
    """
    # The offsets to choose from. The pattern of lines repeats with each step of the tones' grid.
    trials = np.linspace(2, 3, 2000) / _PERIOD - clock_offsets[0]
    # Sidebands are avoided for the VCO dividers from 750 MHz up, and for the carrier's own.
    multiples = np.outer([2, 4, 8, vco_divider(frequency_hz)], [-2, -1, 1, 2]).ravel()
    sidebands = np.outer(trials, multiples)
    # Tones, TX images and leakage lie on the tones' grid plus the offset, RX images on the grid minus the
    # offset, and DC on the grid. So two lines can meet only if one of these distances is on the grid.
    distances = [sidebands]
    for clock_offset in clock_offsets:
        arriving = (trials + clock_offset)[:, None]
        distances += [arriving, arriving + sidebands]
        # The sidebands at -2 times the offset move with the RX images. The choice of tones keeps them apart.
        distances += [2 * arriving, 2 * arriving + sidebands[:, multiples != -2]]
    steps = np.hstack(distances) * _PERIOD
    return float(trials[np.abs(steps - steps.round()).min(axis=1).argmax()])


def _by_block(samples: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The amplitude at each frequency in each block, (n_rx, blocks, frequencies)."""
    blocks = samples.reshape(len(samples), -1, _BLOCK)
    within = np.exp(-2j * np.pi * np.outer(np.arange(_BLOCK), frequencies)) / _BLOCK
    return blocks @ within * np.exp(-2j * np.pi * np.outer(_BLOCK * np.arange(blocks.shape[1]), frequencies))


def _arriving(frequencies: np.ndarray, offset: float, drift: float) -> np.ndarray:
    return frequencies.ravel() * (1 + drift) + offset


def _find_offset(samples: np.ndarray, nominal: float, carrier: float) -> float:
    """The comb's frequency offset. Its excess over `nominal` is clock error, which also scales the comb."""
    pieces = (samples - samples.mean(axis=1, keepdims=True)).reshape(len(samples), -1, _COARSE)
    spectrum = np.sqrt((np.abs(np.fft.fft(pieces * np.hanning(_COARSE))) ** 2).sum(axis=(0, 1)))
    score = sum(np.roll(spectrum, -round(f * _COARSE)) for f in FREQUENCIES.ravel())
    offset = float(np.fft.fftfreq(_COARSE)[np.argmax(score)])
    # The fine estimate compares blocks this far apart. Each lag resolves the ambiguity of the next.
    for lag in (1, 16, 128):
        amplitudes = _by_block(samples, _arriving(FREQUENCIES, offset, (offset - nominal) / carrier))
        phase = float(np.angle(np.vdot(amplitudes[:, :-lag], amplitudes[:, lag:])))
        offset += phase / (2 * np.pi * lag * _BLOCK)
    return offset


@dataclass(frozen=True)
class ToneMeasurement:
    """One board's capture. `gains` and `delays` are (n_rx, 2), and `leakage` and `dc` are (n_rx,).

    The other arrays are (n_rx, 2, 8). `mirrored` is the response to a TX image of 1, and `drift` is the
    clocks' relative error.
    """

    drift: float
    gains: np.ndarray
    delays: np.ndarray
    tones: np.ndarray
    tx_images: np.ndarray
    rx_images: np.ndarray
    mirrored: np.ndarray
    leakage: np.ndarray
    dc: np.ndarray


def analyse(samples: np.ndarray, nominal: float, carrier: float) -> ToneMeasurement:
    """Measure one board's capture, given the `nominal` TX LO offset and the `carrier` frequency."""
    offset = _find_offset(samples, nominal, carrier)
    drift = (offset - nominal) / carrier
    direct, images = _arriving(FREQUENCIES, offset, drift), _arriving(-FREQUENCIES, offset, drift)
    frequencies, n = np.r_[direct, images, -direct, offset, 0], samples.shape[1]
    hann = 2 * np.sin(np.pi * np.arange(n) / n) ** 2
    found = _by_block(samples * hann, frequencies).mean(axis=1)
    tones, tx_images, rx_images = np.moveaxis(found[:, :-2].reshape(-1, 3, *FREQUENCIES.shape), 1, 0)

    response = tones / _AMPLITUDES
    delays = _refined_delays(response, _coarse_delays(response))
    advance = np.exp(2j * np.pi * FREQUENCIES * delays[..., None])
    gains = (response * advance).mean(axis=-1)
    mirrored = gains[..., None] * advance * _AMPLITUDES.conj()
    return ToneMeasurement(
        drift=drift,
        gains=gains,
        delays=delays,
        tones=tones,
        tx_images=tx_images,
        rx_images=rx_images,
        mirrored=mirrored,
        leakage=found[:, -2],
        dc=found[:, -1],
    )


def _coarse_delays(response: np.ndarray) -> np.ndarray:
    """Each path's delay (n_rx, 2) in samples, from its frequency response at the tones (n_rx, 2, 8).

    The delays lie on a grid of 1/8 sample, within 4 samples of the delay that is common to all paths.
    """
    trials = np.arange(0, _PERIOD, 0.125)
    steering = np.exp(2j * np.pi * FREQUENCIES[..., None] * trials)
    profiles = np.abs(np.einsum("rtk,tkd->rtd", response, steering)) ** 2
    common = trials[profiles.sum(axis=(0, 1)).argmax()]
    skews = (trials - common + _PERIOD / 2) % _PERIOD - _PERIOD / 2
    return common + skews[np.where(np.abs(skews) <= 4, profiles, 0).argmax(axis=-1)]


def _refined_delays(response: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Correct `delays` by the least-squares slope of the residual phase over frequency."""
    centred = FREQUENCIES - FREQUENCIES.mean(axis=1, keepdims=True)
    aligned = response * np.exp(2j * np.pi * FREQUENCIES * delays[..., None])
    residual = np.angle(aligned * aligned.mean(axis=-1, keepdims=True).conj())
    return delays - (residual * centred).sum(axis=-1) / (2 * np.pi * (centred**2).sum(axis=-1))

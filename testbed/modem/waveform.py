"""What the two waveforms have in common: their interface, and the tracking of phase."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from testbed.modem.acquisition import Sync


@dataclass(frozen=True)
class Demodulated:
    """One board's frames, with the channel and the noise that their pilots show.

    A frame is made of blocks that each have one H: a single block, or one per subcarrier. `y` is (frames,
    blocks, n, n_rx) and `h` is (frames, blocks, 1, n_rx, 2). `noise` (frames, n_rx) is its power at each
    antenna, and `h_error` what estimation adds to each |h|^2, in units of that noise. `cfo` is in cycles per
    sample.
    """

    y: np.ndarray
    h: np.ndarray
    noise: np.ndarray
    h_error: float
    cfo: float


class Waveform(Protocol):
    """The body of a frame: pilots and payload."""

    #: Samples in the body.
    length: int
    #: (blocks, symbol vectors in each) of the payload.
    shape: tuple[int, int]
    #: The centre of each block, in cycles per sample.
    frequencies: np.ndarray
    #: Energy of one symbol, summed over its samples, when the body has an rms level of 1.
    symbol_energy: float

    def modulate(self, symbols: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """(2, frames, length) from symbols (frames, vectors, 2), all multiplied by mixing (frames, 2, 2)."""

    def demodulate(self, samples: np.ndarray, sync: Sync) -> Demodulated:
        """Estimate channel and noise from the pilots, and hand over the payload."""


def trusted_phases(correlation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Phases (frames, steps) of pilot correlations, shrunk by as much as they are only noise.

    `variance` (frames,) is what noise gives each phase. Whatever the snapshot shows beyond that is taken as
    true wander, so a steady link is not disturbed by its own tracking, and an unsteady one is followed.
    """
    phases = np.unwrap(np.angle(correlation), axis=1)
    variance = np.clip(variance, 1e-12, 1e6)
    excess = (phases**2).mean(axis=1) - variance
    wander = max(float(np.average(excess, weights=(variance + np.median(variance)) ** -2.0)), 0.0)
    return phases * (wander / (wander + variance))[:, None]

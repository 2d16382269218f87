"""A random sample of the channel matrices in recordings, in bounded memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.link.sources.source import Source
from testbed.modem.importance import PLAIN_SHARE
from testbed.modem.modem import Reception
from testbed.scoring.channels import sampled
from testbed.scoring.counting import sent_weights

#: This many samples determine a distribution to about 1%.
MOST_MATRICES = 8192
#: The number of subcarriers that represent an OFDM frame.
_BLOCKS = 8


@dataclass(frozen=True)
class Matrices:
    """`h` (n, n_rx, 2), and the variance `error` (n, n_rx) of its entries' estimates.

    Each matrix drew a random key, and those with the lowest `keys` are kept. `origins` (n, 2) has its
    recording's number and its position there. Receivers with the same number in `oscillators` (n_rx,) share
    their phase.
    """

    h: np.ndarray
    error: np.ndarray
    keys: np.ndarray
    origins: np.ndarray
    oscillators: np.ndarray

    def __add__(self, other: "Matrices") -> "Matrices":
        kept = np.sort(np.concatenate([self.keys, other.keys]).argsort()[:MOST_MATRICES])
        joined = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])[kept]
            for name in ("h", "error", "keys", "origins")
        }
        pairs = np.stack([self.oscillators, other.oscillators], axis=1)
        return Matrices(**joined, oscillators=np.unique(pairs, axis=0, return_inverse=True)[1].ravel())

    def scaled(self, units: Sequence[tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]) -> "Matrices":
        """`units` has, for each recording, the power of each real antenna that becomes 1, and its level."""
        power = np.empty(self.error.shape)
        for number, (unit, level) in enumerate(units):
            own = self.origins[:, 0] == number
            power[own] = np.outer(level(self.origins[own, 1]), np.resize(unit, len(self.oscillators)))
        return replace(self, h=self.h / np.sqrt(power)[..., None], error=self.error / power)


class Sampler:
    """Collects a random sample of the `matrices` of one recording, referred to the antenna."""

    def __init__(self, source: Source, seed: int, number: int) -> None:
        self._frame, self._rng, self._number = source.modem.frame, np.random.default_rng(seed), number
        self._gain = 10 ** (source.settings.rx_gain_db / 10)
        boards = np.repeat(np.arange(len(source.antennas)), source.antennas)
        n_rx = source.experiment.virtual_rx or len(boards)
        time_slots, antennas = np.divmod(np.arange(n_rx), len(boards))
        empty = (np.zeros((0, *shape)) for shape in ((n_rx, 2), (n_rx,), (), (2,)))
        self.matrices = Matrices(*empty, oscillators=time_slots * len(boards) + boards[antennas])  # type: ignore[misc]

    def add(self, reception: Reception, position: float) -> None:
        if self._frame.importance_db is not None:  # rejection turns importance sampling back into plain draws
            weights = sent_weights(self._frame, reception.numbers)
            reception = reception.take(self._rng.random(len(weights)) / PLAIN_SHARE < weights)
        tones, noise = min(_BLOCKS, reception.h.shape[1]), reception.noise / self._gain
        h = sampled(reception, tones) * np.sqrt(noise)[:, None, :, None]
        error = (max(reception.h_error, 0) * noise).repeat(tones, axis=0)
        keys, origins = self._rng.random(len(error)), np.tile([self._number, position], (len(error), 1))
        self.matrices += Matrices(
            h.reshape(-1, *h.shape[2:]), error, keys, origins, self.matrices.oscillators
        )

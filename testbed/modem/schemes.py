"""Transmission schemes: the mapping of symbols to antennas, and the equivalent model in equation (1)."""

import math
from dataclasses import dataclass

import numpy as np

from testbed.detection.batch import MAX_RX


@dataclass(frozen=True)
class Scheme:
    """Spatial multiplexing: each of `antennas` transmitters sends a stream of its own.

    In any scheme, a block of `streams` symbols takes `slots` symbol vectors, and is detected together.
    """

    antennas: int
    streams: int
    slots: int = 1

    @property
    def symbols_per_energy(self) -> float:
        """streams / (slots * antennas). Each antenna sends with unit energy, and Eb counts that of all."""
        return self.streams / (self.slots * self.antennas)

    @property
    def symbols_per_vector(self) -> int:
        return self.streams // self.slots

    def whole_blocks(self, vectors: int) -> int:
        """The number of vectors, rounded up to whole blocks."""
        return math.ceil(vectors / self.slots) * self.slots

    def encode(self, symbols: np.ndarray) -> np.ndarray:
        """The transmitted vectors, (..., n * slots, antennas), for symbols (..., n, streams)."""
        return symbols

    def equation(self, y: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each block's y and H, from y (..., n * slots, n_rx) and H (..., 1 or n * slots, n_rx, antennas)."""
        return y, h


@dataclass(frozen=True)
class Alamouti(Scheme):
    """Alamouti (1998): the antennas send (s1, s2), and then (-s2*, s1*).

    With the columns h1 and h2 of H, the two received vectors give

        [y1 ]   [h1    h2 ] [s1]
        [y2*] = [h2*  -h1*] [s2] + w

    The columns are orthogonal as long as H stays the same, and every detector then decides as MLD does.
    """

    antennas: int = 2
    streams: int = 2
    slots: int = 2

    def encode(self, symbols: np.ndarray) -> np.ndarray:
        second = np.stack([-symbols[..., 1].conj(), symbols[..., 0].conj()], axis=-1)
        return np.stack([symbols, second], axis=-2).reshape(*symbols.shape[:-2], -1, 2)

    def equation(self, y: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y (..., n, 2 n_rx) and H (..., 1 or n, 2 n_rx, 2) as above, or two rows beyond four receivers."""
        first, second = (h, h) if h.shape[-3] == 1 else (h[..., ::2, :, :], h[..., 1::2, :, :])
        below = np.stack([second[..., 1].conj(), -second[..., 0].conj()], axis=-1)
        y = np.concatenate([y[..., ::2, :], y[..., 1::2, :].conj()], axis=-1)
        h = np.concatenate([first, below], axis=-2)
        if y.shape[-1] <= MAX_RX:
            return y, h
        # Detectors take no more rows. With H = Q R, the two entries of Q* y are a sufficient statistic.
        q, r = np.linalg.qr(h)
        return np.vecdot(q.mT, y[..., None, :]), r


def make_scheme(name: str, n_tx: int = 2) -> Scheme:
    """`single` is multiplexing on one antenna, and `n_tx` is for multiplexing alone."""
    if name == "alamouti":
        return Alamouti()
    return Scheme(1, 1) if name == "single" else Scheme(n_tx, n_tx)

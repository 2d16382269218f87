"""From a frame's information bits to its labels, and from LLRs back: coding, interleaving and scrambling."""

import math

import numpy as np

from drivers.errors import InputError
from testbed.coding.ldpc import make_code
from testbed.detection.soft import label_bits
from testbed.modem.frame import FrameFormat
from testbed.modem.random_tables import Table, random_words


def to_labels(bits: np.ndarray, per_symbol: int) -> np.ndarray:
    """(..., n) bits as (..., n / per_symbol) labels."""
    shifts = np.arange(per_symbol - 1, -1, -1, dtype=np.uint8)
    by_symbol = bits.reshape(*bits.shape[:-1], -1, per_symbol)
    return (by_symbol << shifts).sum(axis=-1, dtype=np.uint8)


class FrameBits:
    """A frame holds `blocks` codewords, spread over all streams and its whole length. Zeros fill the rest.

    The scrambler is the frame's own sequence of random labels. Without a code, the frame is one plain block.
    """

    def __init__(self, frame: FrameFormat, n_vectors: int) -> None:
        self._per_symbol = frame.constellation.bits_per_symbol
        per_vector = frame.scheme.symbols_per_vector * self._per_symbol
        self._size = n_vectors * per_vector
        self.code = make_code(frame.code) if frame.code else None
        n = self.code.n if self.code else self._size
        self.k: int = self.code.k if self.code else self._size
        self.blocks = self._size // n
        if not self.blocks:
            raise InputError(
                f"A frame holds {self._size} bits, and a codeword of {frame.code} has {n}. Raise `payload` "
                f"to {math.ceil(n / per_vector)}, or take a shorter `code`."
            )
        interleaver = random_words(0, Table.INTERLEAVER, 0, 1, self._size)[0].argsort(kind="stable")
        self.places = interleaver[: self.blocks * n]

    def labels(self, information: np.ndarray, scrambler: np.ndarray) -> np.ndarray:
        """The labels to send, from (frames, blocks, k) bits and the scrambler's labels (frames, symbols)."""
        bits = np.zeros((len(information), self._size), np.uint8)
        codewords = self.code.encode(information) if self.code else information
        bits[:, self.places] = codewords.reshape(len(bits), -1)
        return to_labels(bits, self._per_symbol).reshape(scrambler.shape) ^ scrambler

    def signs(self, scrambler: np.ndarray) -> np.ndarray:
        """(frames, blocks * n): -1 for each code bit that the scrambler flips, and otherwise 1."""
        flips = label_bits(scrambler, self._per_symbol).reshape(len(scrambler), -1)
        return 1 - 2 * flips.take(self.places, axis=1).astype(np.int8)

"""The frame format, and what each numbered frame carries.

Both ends of a link derive the payload, the injected fading and the pilots from tables of random words. With a
code, a frame's labels are its information bits after coding, interleaving and scrambling.
"""

import math
import threading
import zlib
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from drivers.errors import InputError
from testbed.coding.ldpc import make_code
from testbed.detection.constellations import Constellation, make_constellation
from testbed.detection.soft import label_bits
from testbed.modem.importance import Sampler
from testbed.modem.schemes import Scheme, make_scheme

N_TX = 2

#: Philox gives four words for each step of its counter.
_WORDS_PER_STEP = 4
_philox = threading.local()


class Table(IntEnum):
    """The purpose of a table of random words. These numbers are part of the frozen waveform."""

    PAYLOAD_SYMBOLS = 0
    FADING = 1
    SINGLE_CARRIER_PILOTS = 2
    OFDM_PILOTS = 3
    IMPORTANCE_SAMPLING = 4
    INFORMATION_BITS = 5
    INTERLEAVER = 6


def random_words(seed: int, table: Table, first: int, count: int, width: int) -> np.ndarray:
    """Rows `first` to `first + count` of an endless table of random uint64, `width` to a row.

    Philox can start at any row, and NumPy guarantees its raw output, so old recordings stay readable.
    """
    steps = math.ceil(width / _WORDS_PER_STEP)
    if not hasattr(_philox, "generator"):  # creating one takes longer than a short snapshot's draws
        _philox.generator = np.random.Philox(0)
        _philox.unused = _philox.generator.state
    generator = _philox.generator
    key_high, key_low = divmod(seed + (table << 64), 2**64)
    counter_high, counter_low = divmod(first * steps, 2**64)
    position = {"key": (key_low, key_high), "counter": (counter_low, counter_high, 0, 0)}
    generator.state = _philox.unused | {"state": position}
    return generator.random_raw(count * steps * _WORDS_PER_STEP).reshape(count, -1)[:, :width]


@dataclass(frozen=True)
class FrameFormat:
    """The settings that both ends must share. `payload` counts symbol vectors in a frame.

    Injected fading has `rows` rows, which are sent in time slots over the bench's `paths`. With
    `importance_db`, it is drawn by importance sampling for that Eb/N0.
    """

    modulation: str = "8psk"
    payload: int = 1024
    faded: bool = False
    seed: int = 0
    waveform: str = "single-carrier"
    fft_size: int = 64
    cyclic_prefix: int = 16
    rows: int = N_TX
    paths: int = N_TX
    importance_db: float | None = None
    code: str | None = None
    scheme_name: str = "multiplexing"

    @cached_property
    def scheme(self) -> Scheme:
        return make_scheme(self.scheme_name)

    @property
    def transmitters(self) -> int:
        """The number of active TX antennas. Injected fading spreads even one stream over all paths."""
        return self.paths if self.faded else min(self.paths, self.scheme.antennas)

    @property
    def bits_per_energy(self) -> float:
        """Es / Eb, for the energy Es of one antenna's symbol. With a code, Eb is per information bit."""
        code = make_code(self.code) if self.code else None
        bits = self.constellation.bits_per_symbol * (code.k / code.n if code else 1)
        return bits * self.scheme.symbols_per_energy

    @property
    def time_slots(self) -> int:
        """The number of time slots in a frame. Each has its own header and pilots.

        Time slot t of frame n has the number n * time_slots + t.
        """
        return math.ceil(self.rows / self.paths)

    @cached_property
    def constellation(self) -> Constellation:
        return make_constellation(self.modulation)

    @property
    def amplitude(self) -> float:
        """The payload's rms level against full scale. Injected fading needs 6 dB more room for its peaks."""
        return 0.1 if self.faded else 0.2

    @cached_property
    def signature(self) -> int:
        """16 bits that seed the header's CRC, so that frames of another format are never counted."""
        fields = [self.modulation, self.payload, self.faded, self.seed, self.waveform]
        if self.waveform == "ofdm":
            fields += [self.fft_size, self.cyclic_prefix]
        if (self.rows, self.paths) != (N_TX, N_TX):
            fields += ["turns", self.rows, self.paths]  # this word is part of the frozen waveform
        if self.importance_db is not None:
            fields += ["importance", f"{self.importance_db:.2f}"]
        if self.code:
            fields += [self.code]
        if self.scheme_name != "multiplexing":
            fields += [self.scheme_name]
        return zlib.crc32(" ".join(map(str, fields)).encode()) & 0xFFFF

    def labels(self, first: int, count: int, symbols: int) -> np.ndarray:
        """The payload of `count` frames from number `first` on: (count, symbols) uint8."""
        words = random_words(self.seed, Table.PAYLOAD_SYMBOLS, first, count, math.ceil(symbols / 8))
        octets = words.astype("<u8", copy=False).view(np.uint8)
        return octets[:, :symbols] & (len(self.constellation.points) - 1)

    def fading(self, first: int, count: int) -> np.ndarray:
        """The matrices injected into those frames: (count, rows, 2), Rayleigh or else identities."""
        if not self.faded:
            return np.broadcast_to(np.eye(N_TX, dtype=complex), (count, N_TX, N_TX))
        size = self.rows * N_TX
        uniform = _uniform(random_words(self.seed, Table.FADING, first, count, 2 * size))
        # Not `complex_normal`: any frame must be drawn on its own, and with the values that recordings hold.
        h = np.sqrt(-np.log(uniform[:, :size])) * np.exp(2j * np.pi * uniform[:, size:])
        h = h.reshape(count, self.rows, N_TX)
        if self._sampler is None:
            return h
        picks = _uniform(random_words(self.seed, Table.IMPORTANCE_SAMPLING, first, count, 1))[:, 0]
        return self._sampler.draw(h, picks)

    def weights(self, fading: np.ndarray) -> np.ndarray | None:
        """The importance weights of frames with these matrices, or None without importance sampling."""
        return None if self._sampler is None else self._sampler.weights(fading)

    def by_time_slot(self, fading: np.ndarray) -> np.ndarray:
        """Each time slot's matrix from the scheme's antennas to the TX ports, (frames * time_slots, 2, 2)."""
        antennas = self.scheme.antennas
        padding = (0, 0), (0, self.time_slots * self.paths - self.rows), (0, 0)
        time_slots = np.pad(fading[..., :antennas], padding).reshape(-1, self.paths, antennas)
        return np.pad(time_slots, ((0, 0), (0, N_TX - self.paths), (0, N_TX - antennas)))

    @cached_property
    def _sampler(self) -> Sampler | None:
        if self.importance_db is None:
            return None
        energy_db = 10 * math.log10(self.bits_per_energy / self.constellation.bits_per_symbol)
        return Sampler.of(
            self.scheme, self.constellation, self.rows, round(self.importance_db + energy_db, 2)
        )


def _uniform(words: np.ndarray) -> np.ndarray:
    """Numbers strictly between 0 and 1, from the top 52 bits of each word."""
    return ((words >> 12) + 0.5) / 2**52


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

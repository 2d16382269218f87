"""The frame format, and what each numbered frame carries."""

import zlib
from dataclasses import dataclass

import numpy as np

from testbed.detection.constellations import Constellation, make_constellation

N_STREAMS = 2


@dataclass(frozen=True)
class FrameFormat:
    """All that transmitter and receiver must agree on. `payload` counts symbol vectors in a frame."""

    modulation: str = "8psk"
    payload: int = 1024
    faded: bool = False
    seed: int = 0
    waveform: str = "single-carrier"
    fft_size: int = 64
    cyclic_prefix: int = 16

    @property
    def constellation(self) -> Constellation:
        return make_constellation(self.modulation)

    @property
    def amplitude(self) -> float:
        """The payload's rms level against full scale. Injected fading needs 6 dB more room for its peaks."""
        return 0.1 if self.faded else 0.2

    @property
    def signature(self) -> int:
        """16 bits that seed the header's CRC, so that frames of another format are never counted."""
        fields = [self.modulation, self.payload, self.faded, self.seed, self.waveform]
        if self.waveform == "ofdm":
            fields += [self.fft_size, self.cyclic_prefix]
        return zlib.crc32(" ".join(map(str, fields)).encode()) & 0xFFFF

    def labels(self, first: int, count: int, n_vectors: int) -> np.ndarray:
        """The payload of `count` frames from number `first` on: (count, n_vectors, 2) uint8."""
        words = random_words(self.seed, 0, first, count, -(-n_vectors * N_STREAMS // 8))
        octets = words.astype("<u8", copy=False).view(np.uint8)[:, : n_vectors * N_STREAMS]
        return (octets & (len(self.constellation.points) - 1)).reshape(count, n_vectors, N_STREAMS)

    def fading(self, first: int, count: int) -> np.ndarray:
        """The matrices injected into those frames: (count, 2, 2), i.i.d. Rayleigh or else identities."""
        if not self.faded:
            return np.broadcast_to(np.eye(N_STREAMS, dtype=complex), (count, N_STREAMS, N_STREAMS))
        uniform = ((random_words(self.seed, 1, first, count, 8) >> 12) + 0.5) / 2**52
        h = np.sqrt(-np.log(uniform[:, :4])) * np.exp(2j * np.pi * uniform[:, 4:])
        return h.reshape(count, N_STREAMS, N_STREAMS)


def random_words(seed: int, purpose: int, first: int, count: int, width: int) -> np.ndarray:
    """Rows `first` to `first + count` of an endless table of random uint64, `width` to a row.

    Philox can start at any row, and NumPy guarantees its raw output, so old recordings stay readable.
    """
    steps = -(-width // 4)
    generator = np.random.Philox(key=seed + (purpose << 64), counter=first * steps)
    return generator.random_raw(count * steps * 4).reshape(count, -1)[:, :width]

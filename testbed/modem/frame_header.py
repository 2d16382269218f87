"""The frame header: a preamble, then three symbols with the frame's number. Both waveforms share it.

The preamble is seven copies of a 64-sample block, with the signs `SIGNS`. The three OFDM symbols after it
carry a 32-bit number and its CRC-16, four times over in QPSK. The frame format's signature is the CRC's
initial value.

The header uses 32 tones of the block, the even ones from TX1 and the odd ones from TX2. So the antennas
cannot cancel each other, and either one suffices. Injected fading never applies to the header.
"""

import binascii
import struct
from functools import cache

import numpy as np
from scipy import fft

BLOCK = 64
#: Neighbouring blocks disagree three times, then agree three times: a steady tone correlates to zero.
SIGNS = np.array([-1, 1, -1, 1, 1, 1, 1])
PREAMBLE_LENGTH = BLOCK * len(SIGNS)
#: Three clean periods in the middle of the last four blocks, from which timing and channel are taken.
REFERENCE_START, REFERENCE_BLOCKS = 224, 3
PREFIX, HEADER_SYMBOLS = 16, 3
LENGTH = PREAMBLE_LENGTH + HEADER_SYMBOLS * (PREFIX + BLOCK)
_AMPLITUDE = 0.3
#: Every number that a header can carry.
ANY_FRAME = range(2**32)

#: The tones of each TX antenna, (2, 16).
TONES = np.array([[k for k in range(-16, 17) if k and k % 2 == antenna] for antenna in range(2)])
#: The preamble's spectrum. The phases, in steps of 45 degrees, come from a random search for low peak
#: power (5 dB) and low sidelobes (0.27) in the search for the carrier offset.
SPECTRUM = np.zeros(BLOCK, np.complex64)
SPECTRUM[np.sort(TONES.ravel())] = [
    np.exp(0.25j * np.pi * int(c)) for c in "63472756367607276032407200573064"
]

#: Which of the header's 24 QPSK symbols each tone carries, (antenna, block, tone). Each is sent four times.
_SLOTS = (np.arange(48).reshape(HEADER_SYMBOLS, 16) + np.array([0, 4])[:, None, None]) % 24
_COMBINE = (_SLOTS.reshape(-1, 1) == np.arange(24)).astype(np.complex64)


def modulate(numbers: np.ndarray, signature: int) -> np.ndarray:
    """The headers of the numbered frames, (2, frames, LENGTH)."""
    symbols = _levels(numbers, signature).view(np.complex64) * np.float32(0.5**0.5)
    spectra = np.zeros((2, len(numbers), 1 + HEADER_SYMBOLS, BLOCK), np.complex64)
    for antenna, tones in enumerate(TONES):
        spectra[antenna][:, 0, tones] = 1
        spectra[antenna][:, 1:, tones] = symbols[:, _SLOTS[antenna]]
    blocks = fft.ifft(spectra * SPECTRUM, norm="forward") * np.float32(_AMPLITUDE / np.sqrt(TONES.shape[1]))
    preamble = blocks[:, :, :1] * SIGNS[:, None].astype(np.float32)
    header = np.concatenate([blocks[:, :, 1:, -PREFIX:], blocks[:, :, 1:]], axis=-1)
    return np.concatenate([part.reshape(2, len(numbers), -1) for part in (preamble, header)], axis=-1)


def read_numbers(soft: np.ndarray, signature: int) -> np.ndarray:
    """Frame numbers from equalised header tones (frames, antenna, block, tone); -1 where the CRC fails."""
    received = np.packbits(_soft_bits(soft) < 0, axis=1).tobytes()
    headers = struct.iter_unpack(">4sH", received)
    return np.array([int.from_bytes(body) if crc == _crc(body, signature) else -1 for body, crc in headers])


def read_any(soft: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number in each header, and the one signature under which its CRC holds."""
    headers = list(struct.iter_unpack(">4sH", np.packbits(_soft_bits(soft) < 0, axis=1).tobytes()))
    numbers = np.array([int.from_bytes(body) for body, _ in headers])
    return numbers, _signatures()[[crc ^ _crc(body, 0) for body, crc in headers]]


@cache
def _signatures() -> np.ndarray:
    """The signature for each change of the CRC. A CRC is linear, so the change is the same for any body."""
    return np.argsort([binascii.crc_hqx(bytes(4), signature) for signature in range(2**16)])


def agreement(soft: np.ndarray, numbers: np.ndarray, signature: int) -> np.ndarray:
    """The correlation coefficient of those tones with the headers of these numbers. Noise gives 0 +- 0.14."""
    bits = _soft_bits(soft).astype(float)
    return (bits * _levels(numbers, signature)).mean(axis=1) / np.sqrt((bits**2).mean(axis=1) + 1e-60)


def _soft_bits(soft: np.ndarray) -> np.ndarray:
    return (soft.reshape(len(soft), -1) @ _COMBINE).astype(np.complex64).view(np.float32)


def _levels(numbers: np.ndarray, signature: int) -> np.ndarray:
    """Each header's bits as +1 and -1, (frames, 48): a 32-bit number and its CRC-16."""
    bodies = [int(number).to_bytes(4) for number in numbers]
    octets = np.frombuffer(b"".join(body + _crc(body, signature).to_bytes(2) for body in bodies), np.uint8)
    return 1 - 2 * np.unpackbits(octets).astype(np.float32).reshape(len(numbers), -1)


def _crc(body: bytes, signature: int) -> int:
    """The CRC-16, inverted so that all-zero bits are not a valid header."""
    return binascii.crc_hqx(body, signature) ^ 0xFFFF

"""The twelve LDPC codes of IEEE 802.11n."""

import json
import re
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import InputError, unknown_choice

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The standard's base matrices. -1 is a zero block, and s the identity with its columns shifted right by s.
_BASES = json.loads(files(__package__).joinpath("ieee_802_11n.json").read_text())
CODES = tuple(_BASES)
MOST_ITERATIONS = 30


class Code:
    """A systematic block code. `make_code` gives one.

    Attributes:
        name: Such as "ldpc-648-5/6".
        n, k: The bits in a codeword, and the information bits among them, which come first.

    >>> from testbed import make_code
    >>> code = make_code("ldpc-648-5/6")
    >>> code.n, code.k
    (648, 540)
    """

    def __init__(self, name: str) -> None:
        self.name, self.n = name, int(name.split("-")[1])
        self._base = np.array(_BASES[name])
        self._size = self.n // self._base.shape[1]
        self.k = self.n - len(self._base) * self._size

    def __repr__(self) -> str:
        return f"make_code({self.name!r})"

    def encode(self, bits: ArrayLike) -> np.ndarray:
        """Codewords (..., n) as uint8, from information bits (..., k), in linear time.

        A codeword c is the information bits, followed by the parity bits for which H c = 0 modulo 2.

        >>> make_code("ldpc-648-1/2").encode(np.ones((3, 324), int)).shape
        (3, 648)
        """
        bits = _checked(bits, self.k, "bits", self.name)
        if not ((bits == 0) | (bits == 1)).all():
            raise InputError("bits must be 0 or 1. For bytes, use numpy.unpackbits first.")
        rows, columns = len(self._base), self.k // self._size
        blocks = np.ascontiguousarray(bits.astype(np.uint8).reshape(-1, self.k).T).reshape(
            columns, self._size, -1
        )
        sums = np.zeros((rows, *blocks.shape[1:]), np.uint8)
        for (row, column), shift in np.ndenumerate(self._base[:, :columns]):
            if shift >= 0:
                sums[row] ^= np.roll(blocks[column], -shift, axis=0)
        # The parity part is a staircase beside one column of three blocks, whose sum is the identity.
        # So the sum of all rows gives the first parity block, and each row then the next.
        first = np.bitwise_xor.reduce(sums)
        for row, shift in enumerate(self._base[:, columns]):
            if shift >= 0:
                sums[row] ^= np.roll(first, -shift, axis=0)
        word = np.concatenate([blocks, first[None], np.bitwise_xor.accumulate(sums[:-1])])
        return np.ascontiguousarray(word.reshape(self.n, -1).T).reshape(*bits.shape[:-1], self.n)

    def decode(self, llr: ArrayLike) -> np.ndarray:
        """Information bits (..., k) as uint8, from log P(bit = 0) / P(bit = 1) for each bit, (..., n).

        The algorithm is layered offset min-sum, which stops as soon as all checks hold, or after
        30 iterations. The LLRs must have their true scale.

        >>> code = make_code("ldpc-648-1/2")
        >>> llr = 3.0 - 6.0 * code.encode(np.ones(324, int))
        >>> llr[:20] *= -1
        >>> bool(code.decode(llr).all())
        True
        """
        return decoding_pass(self, self._words(llr))[0].reshape(*np.shape(llr)[:-1], self.k)

    def posterior(self, llr: ArrayLike) -> np.ndarray:
        """The LLRs of all n bits after decoding, (..., n) as float32, in steps of 1/16.

        Less `llr`, they are the decoder's extrinsic LLRs, which a detector takes as its `prior`.

        >>> code = make_code("ldpc-648-1/2")
        >>> llr = np.r_[0.0, np.full(647, 3.0)]
        >>> bool(code.posterior(llr)[0] > 3)
        True
        """
        from testbed.coding.decoder import no_messages

        words = self._words(llr)
        parts = np.array_split(words, len(words) // 1024 + 1)  # the messages take 18 kB for each word
        posteriors = [decoding_pass(self, part, no_messages(len(part), self.n))[1] for part in parts]
        return np.concatenate(posteriors).reshape(np.shape(llr))

    @property
    def parity_check(self) -> "csr_array":
        """H, (n - k, n) as a SciPy sparse array. H c = 0 modulo 2 for every codeword c.

        >>> code = make_code("ldpc-648-1/2")
        >>> int((code.parity_check @ code.encode(np.ones(324, int)) % 2).sum())
        0
        """
        from scipy.sparse import csr_array

        size, (rows, columns) = self._size, np.nonzero(self._base >= 0)
        within = np.arange(size)[:, None]
        checks, bits = rows * size + within, columns * size + (within + self._base[rows, columns]) % size
        return csr_array((np.ones(checks.size, int), (checks.ravel(), bits.ravel())))

    def _words(self, llr: ArrayLike) -> np.ndarray:
        llr = _checked(llr, self.n, "llr", self.name)
        if _are_bits(llr):
            raise InputError(
                "decode takes LLRs, but got bits. Pass log P(bit = 0) / P(bit = 1); for hard decisions, "
                "4.0 - 8.0 * bits."
            )
        return llr.reshape(-1, self.n)


def decoding_pass(
    code: Code, llr: np.ndarray, messages: np.ndarray | None = None, precise: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bits, the posterior and the words that pass their checks, as in `decoder.decode`."""
    from testbed.coding.decoder import decode  # numba takes a while to import

    with np.errstate(over="ignore"):
        llr = np.ascontiguousarray(llr, np.float32)
    bits = np.empty((len(llr), code.k), np.uint8)
    if (soft := decode(code._base, llr, bits, MOST_ITERATIONS, messages, precise)) is None:
        raise InputError("llr holds NaN. Pass 0 for an erased bit.")
    return bits, *soft


def _are_bits(llr: np.ndarray) -> bool:
    """Whether bits were passed by mistake. They contain no negative LLR, and would decode to zeros."""
    if llr.dtype.kind in "bu":
        return True
    return bool(llr.size and llr.min() == 0 and llr.max() == 1 and ((llr == 0) | (llr == 1)).all())


def _checked(values: ArrayLike, length: int, what: str, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.shape[-1:] != (length,):
        raise InputError(
            f"{name} takes real {what} shaped (..., {length}), but got {array.dtype} {array.shape}."
        )
    return array


def code_name(text: object) -> str:
    """The canonical spelling: "LDPC 1944 1/2" gives "ldpc-1944-1/2"."""
    name = re.sub(r"[\s_,]+", "-", str(text).strip().lower())
    if name not in CODES:
        raise InputError(unknown_choice("code", text, CODES))
    return name


def make_code(name: str) -> Code:
    """A channel code by name.

    Args:
        name: "ldpc-N-RATE", with N of 648, 1296 or 1944, and a rate of 1/2, 2/3, 3/4 or 5/6.

    >>> make_code("ldpc-1944-1/2").k
    972
    """
    return _cached_code(code_name(name))


_cached_code = cache(Code)

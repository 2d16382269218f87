"""Layered offset min-sum decoding, compiled. The checks of one row of blocks are the lanes of a vector.

Each bit i has a belief L_i, which is its LLR at first. Row by row, each check updates its messages m_i:

    e_i = L_i - m_i
    m_i = prod sign(e_j) * max(min |e_j| - 0.5, 0), over the check's other bits j
    L_i = e_i + m_i

Each column of blocks is stored twice in a row, so any cyclic shift of it is one contiguous read. It is
written back in the rotation in which it was read, and the next read allows for that.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from testbed.detection.compiled.jit import inline, kernel

Word = np.int16
#: LLRs are held as 16-bit integers, in steps of 1 / _STEPS. That doubles the lanes of a vector.
_STEPS = np.float32(16)
#: The minimum overstates a check's message by about 0.5.
_OFFSET = Word(8)
#: LLRs and messages are limited to this, so that a bit's sum of 13 of them cannot overflow.
_LIMIT = Word(2400)
#: Every base matrix of 802.11n has this many columns, and fewer than this many non-zero blocks.
_COLUMNS, _MOST_EDGES = 24, 96
#: The 16-bit words in an AVX2 register. Rows are padded to a multiple of this.
_VECTOR_WORDS = 16


def no_messages(words: int, n: int) -> np.ndarray:
    """The checks' messages for so many words, before any decoding."""
    return np.zeros((words, _MOST_EDGES * _lanes(n // _COLUMNS)), Word)


def decode(
    base: np.ndarray,
    llr: np.ndarray,
    bits: np.ndarray,
    iterations: int,
    kept: np.ndarray | None = None,
    precise: bool = False,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Fills `bits` (words, k) from `llr` (words, n). Returns None if `llr` contains NaN.

    Otherwise the result has the posterior LLRs, and marks the words that pass their checks. There is a
    posterior only with `kept` messages, from which decoding continues, and which it updates. A `precise`
    decoder combines the magnitudes with `_box_plus`, as sum-product does, and takes about twice as long.
    """
    rows, columns = np.nonzero(base >= 0)
    starts = np.searchsorted(rows, np.arange(len(base) + 1))
    kept = no_messages(0, llr.shape[1]) if kept is None else kept
    beliefs, passed = np.empty((len(kept), llr.shape[1]), Word), np.empty(len(llr), bool)
    graph = starts, columns.copy(), base[rows, columns]
    if not _decoder(llr.shape[1] // _COLUMNS, precise)(*graph, llr, bits, iterations, kept, beliefs, passed):
        return None
    given, limit = llr[: len(kept)], _LIMIT / _STEPS
    return beliefs / _STEPS + (given - given.clip(-limit, limit)), passed


def _lanes(size: int) -> int:
    return math.ceil(size / _VECTOR_WORDS) * _VECTOR_WORDS


@inline
def _smaller(a: Word, b: Word) -> Word:
    return Word(a) if Word(a) < Word(b) else Word(b)


@inline
def _larger(a: Word, b: Word) -> Word:
    return Word(a) if Word(a) > Word(b) else Word(b)


@inline
def _magnitude(a: Word) -> Word:
    return _larger(a, Word(-a))


@inline
def _box_plus(a: Word, b: Word) -> Word:
    """min(a, b) + f(a + b) - f(|a - b|), where f(x) = log(1 + exp(-x)) is taken as max(5/8 - x/4, 0)."""
    of_sum = _larger(Word(10 - (Word(a + b) >> 2)), Word(0))
    of_difference = _larger(Word(10 - (_magnitude(Word(a - b)) >> 2)), Word(0))
    return _larger(Word(_smaller(a, b) + of_sum - of_difference), Word(0))


@inline
def _quantised(llr: np.float32) -> Word:
    """Rounds away from zero, so that the weakest LLR keeps its sign."""
    scaled, limit = llr * _STEPS, np.float32(_LIMIT)
    scaled = scaled if scaled < limit else limit
    scaled = scaled if scaled > -limit else -limit
    return Word(np.int32(np.floor(scaled) if scaled < 0 else np.ceil(scaled)))


@cache
def _decoder(size: int, precise: bool) -> Callable[..., bool]:
    lanes = _lanes(size)
    width = 2 * lanes + _VECTOR_WORDS

    def decode(
        starts: np.ndarray,
        columns: np.ndarray,
        shifts: np.ndarray,
        llr: np.ndarray,
        bits: np.ndarray,
        iterations: int,
        kept: np.ndarray,
        posterior: np.ndarray,
        passed: np.ndarray,
    ) -> bool:
        beliefs, messages = np.zeros(_COLUMNS * width, Word), np.zeros(_MOST_EDGES * lanes, Word)
        least, second, signs = np.empty(lanes, Word), np.empty(lanes, Word), np.empty(lanes, Word)
        rotation, invalid = np.zeros(_COLUMNS, np.int64), False

        def place(edge: int) -> np.uint64:
            ahead = shifts[edge] - rotation[columns[edge]]
            return np.uint64(columns[edge] * width + (ahead + size if ahead < 0 else ahead))

        for word in range(len(llr)):
            for column in range(_COLUMNS):
                source, at = llr[word, column * size :], np.uint64(column * width)
                for z in range(size):
                    invalid |= source[z] != source[z]
                    beliefs[at + np.uint64(z)] = _quantised(source[z])
            rotation[:] = 0
            messages[:] = 0
            for edge in range(len(columns) if len(kept) else 0):
                for z in range(size):
                    messages[edge * lanes + z] = kept[word, edge * lanes + z]
                    ahead = shifts[edge] + z
                    beliefs[columns[edge] * width + (ahead if ahead < size else ahead - size)] += messages[
                        edge * lanes + z
                    ]
            for column in range(_COLUMNS):
                at = np.uint64(column * width)
                for z in range(size):
                    beliefs[at + np.uint64(size + z)] = beliefs[at + np.uint64(z)]
            for _ in range(iterations):
                for row in range(len(starts) - 1):
                    for z in range(lanes):
                        least[z], second[z], signs[z] = _LIMIT, _LIMIT, 0
                    for edge in range(starts[row], starts[row + 1]):
                        at, own = place(edge), np.uint64(edge * lanes)
                        for z in range(lanes):  # `messages` temporarily holds the extrinsic LLRs
                            extrinsic = Word(beliefs[at + np.uint64(z)] - messages[own + np.uint64(z)])
                            messages[own + np.uint64(z)] = extrinsic
                            beaten = _larger(least[z], _magnitude(extrinsic))
                            second[z] = (
                                _box_plus(second[z], beaten) if precise else _smaller(second[z], beaten)
                            )
                            least[z] = _smaller(least[z], _magnitude(extrinsic))
                            signs[z] ^= extrinsic
                    for edge in range(starts[row], starts[row + 1]):
                        at, own = np.uint64(columns[edge] * width), np.uint64(edge * lanes)
                        for z in range(lanes):
                            extrinsic, smallest, next_smallest = (
                                messages[own + np.uint64(z)],
                                least[z],
                                second[z],
                            )
                            of_all = _box_plus(smallest, next_smallest) if precise else smallest
                            others = next_smallest if _magnitude(extrinsic) == smallest else of_all
                            strength = others if precise else _larger(Word(others - _OFFSET), Word(0))
                            message = Word(-strength) if Word(signs[z] ^ extrinsic) < Word(0) else strength
                            messages[own + np.uint64(z)] = message
                            beliefs[at + np.uint64(z)] = extrinsic + message
                        for z in range(size):
                            beliefs[at + np.uint64(size + z)] = beliefs[at + np.uint64(z)]
                        rotation[columns[edge]] = shifts[edge]
                failed = Word(0)
                for row in range(len(starts) - 1):
                    signs[:] = 0
                    for edge in range(starts[row], starts[row + 1]):
                        at = place(edge)
                        for z in range(lanes):
                            signs[z] ^= beliefs[at + np.uint64(z)]
                    for z in range(size):
                        failed = _smaller(failed, signs[z])
                    if failed:
                        break
                passed[word] = not failed
                if not failed:
                    break
            for column in range(bits.shape[1] // size):
                at, target = np.uint64(column * width + size - rotation[column]), bits[word, column * size :]
                for z in range(size):
                    target[z] = beliefs[at + np.uint64(z)] < 0
            if len(kept):
                for z in range(len(messages)):
                    kept[word, z] = messages[z]
                for column in range(_COLUMNS):
                    for z in range(size):
                        posterior[word, column * size + z] = beliefs[
                            column * width + size - rotation[column] + z
                        ]
        return not invalid

    return kernel(decode, f"{size}_{precise}")

"""Codewords for symbol-level trials, and the error rates that follow from their counts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.coding.iterative import decode_iteratively
from testbed.coding.ldpc import Code
from testbed.detection.constellations import Constellation
from testbed.detection.detector import Detector
from testbed.detection.inputs import Inputs
from testbed.modem.frame import to_labels
from testbed.scoring.counting import bit_errors
from testbed.scoring.paired import BITS, BLOCKS
from testbed.scoring.statistics import Clusters, CodedRate, ErrorRate

#: A detector's `lost_bits` are stored under its name with this suffix.
LOST = " (bits that its LLRs lose)"


class Score(NamedTuple):
    """The errors in each vector or codeword of `bits` bits. If `weighted` is given, the rate uses that."""

    errors: np.ndarray
    bits: int
    weighted: np.ndarray | None = None


class Codewords:
    """Random codewords, each interleaved over `size` bits. Random bits fill the unused positions."""

    def __init__(
        self, code: Code, constellation: Constellation, size: int, count: int, rng: np.random.Generator
    ) -> None:
        self._code, self._places = code, rng.permutation(size)[: code.n]
        self._information = rng.integers(2, size=(count, code.k), dtype=np.uint8)
        bits = rng.integers(2, size=(count, size), dtype=np.uint8)
        bits[:, self._places] = code.encode(self._information)
        self.labels = to_labels(bits, constellation.bits_per_symbol).reshape(-1)

    def scores(
        self, name: str, detector: Detector, inputs: Inputs, llr: np.ndarray, passes: int, threads: int
    ) -> dict[str, Score]:
        """The bit errors and block errors after decoding. `CodedRate.of` explains why a block has 2 bits."""
        signs = np.ones((len(llr), 1), np.int8)
        decoded = decode_iteratively(self._code, detector, inputs, llr, self._places, signs, passes, threads)[
            :, 0
        ]
        errors = bit_errors(decoded, self._information)
        return {name + BITS: Score(errors, self._code.k), name + BLOCKS: Score(np.minimum(errors, 1), 2)}


def rate_of(name: str, counts: Mapping[str, Clusters], bits_per_vector: int) -> ErrorRate:
    def plain(sums: Clusters, unit: str) -> ErrorRate:
        return ErrorRate(
            sums.bits, sums.errors, sums.ber, sums.interval(), ber_ci_unit=unit, weighted=bool(sums.weighted)
        )

    bits = counts.get(name + BITS)
    rate = plain(counts[name], "codeword" if bits else "vector")
    lost = counts.get(name + LOST)
    if lost and lost.ber is not None:
        rate = replace(rate, llr_rate=1 - lost.ber)
    if bits:
        per_vector = bits.bits * bits_per_vector / rate.bits
        rate = replace(
            rate,
            coded=CodedRate.of(plain(bits, "codeword"), plain(counts[name + BLOCKS], "codeword"), per_vector),
        )
    return rate

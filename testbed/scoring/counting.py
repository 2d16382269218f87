"""The test payload, and the one counter of its bit errors and lost information, for links and sweeps.

The payload follows from the seed and the frame's number. The receiver never sees it.
"""

import math
from collections.abc import Callable

import numpy as np

from testbed.detection.soft import label_bits
from testbed.modem.frame import FrameFormat, Table, random_words
from testbed.modem.modem import Modem

#: content(numbers) gives the information bits (frames, blocks, k) of those frames, in place of the test
#: payload.
Content = Callable[[np.ndarray], np.ndarray]


def frames_to_send(
    modem: Modem, numbers: range, precoder: np.ndarray | None = None, content: Content | None = None
) -> np.ndarray:
    """The samples (2, n) of these frames with their payload."""
    labels = sent_labels(modem, np.arange(numbers.start, numbers.stop), content)
    return modem.transmit(numbers, labels, precoder)


def sent_labels(modem: Modem, numbers: np.ndarray, content: Content | None = None) -> np.ndarray:
    """The payload of the frames with these numbers, shaped as the decisions for them are."""
    labels = scrambler(modem, numbers)
    if modem.frame.code or content:
        labels = modem.bits.labels(sent_information(modem, numbers, content), labels)
    return labels.reshape(len(numbers), *modem.label_shape)


def scrambler(modem: Modem, numbers: np.ndarray) -> np.ndarray:
    """Each frame's random labels. They are the uncoded test payload, and they scramble any other payload."""
    return _for_each(numbers, lambda first, count: modem.frame.labels(first, count, modem.n_symbols))


def sent_information(modem: Modem, numbers: np.ndarray, content: Content | None = None) -> np.ndarray:
    """The information bits (frames, blocks, k) of coded frames."""
    if content:
        return content(numbers)
    size = modem.bits.blocks * modem.bits.k
    words = _for_each(
        numbers,
        lambda first, count: random_words(
            modem.frame.seed, Table.INFORMATION_BITS, first, count, math.ceil(size / 64)
        ),
    )
    octets = np.ascontiguousarray(words, "<u8").view(np.uint8)
    return np.unpackbits(octets, axis=1, count=size).reshape(len(numbers), modem.bits.blocks, -1)


def sent_fading(frame: FrameFormat, numbers: np.ndarray) -> np.ndarray:
    """The matrices that were injected into those frames."""
    return _for_each(numbers, frame.fading)


def sent_weights(frame: FrameFormat, numbers: np.ndarray) -> np.ndarray:
    """The importance weights of those frames, which are 1 with plain sampling."""
    weights = None if frame.importance_db is None else frame.weights(sent_fading(frame, numbers))
    return np.ones(len(numbers)) if weights is None else weights


def _for_each(numbers: np.ndarray, rows: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """`rows(first, count)` for rising numbers, of which some may repeat or be missing."""
    first = int(numbers[0])
    if numbers.tolist() == list(range(first, first + len(numbers))):
        return rows(first, len(numbers))
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    parts = [rows(int(run[0]), int(run[-1] - run[0]) + 1)[run - run[0]] for run in runs]
    return np.concatenate(parts)


def bit_errors(decided: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """The bits in which two arrays of labels differ, for each entry of their first axis."""
    wrong = (decided.astype(np.uint8) ^ sent).reshape(len(sent), -1)
    width = wrong.shape[1]
    if width in (1, 2, 4, 8):  # NumPy is slow to sum short rows, so each is counted as one integer
        return np.bitwise_count(wrong.view(f"u{width}")[:, 0]).astype(np.int32)
    return np.bitwise_count(wrong).sum(axis=1, dtype=np.int32)


def lost_bits(llr: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The sum of log2(1 + exp(-LLR of the sent bit)), for each entry of the first axis.

    One minus its mean is the rate per code bit that the LLRs support without rescaling.
    """
    right = (llr * (1 - 2 * label_bits(labels, llr.shape[-1]).astype(np.int8))).reshape(len(llr), -1)
    # Beyond 50, exp(-|LLR|) is negligible. Clipping there avoids underflow in single precision.
    nats = np.maximum(-right, 0) + np.log1p(np.exp(-np.minimum(np.abs(right), 50)))
    return nats.sum(axis=1, dtype=float) / np.log(2)

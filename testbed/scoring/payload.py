"""The test payload, which follows from the seed and the frame's number. The receiver never sees it."""

import math
from collections.abc import Callable

import numpy as np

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
    parts = [rows(int(run[0]), int(run[-1] - run[0]) + 1) for run in runs]
    parts = [
        part if len(part) == len(run) else part[run - run[0]] for part, run in zip(parts, runs, strict=True)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)

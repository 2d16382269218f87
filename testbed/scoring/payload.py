"""The test payload, which follows from the seed and the frame's number. The receiver never sees it."""

from collections.abc import Callable

import numpy as np

from testbed.modem.frame import N_STREAMS, FrameFormat
from testbed.modem.modem import Modem


def frames_to_send(modem: Modem, numbers: range, precoder: np.ndarray | None = None) -> np.ndarray:
    """The samples (2, n) of these frames with their test payload."""
    return modem.transmit(numbers, modem.frame.labels(numbers.start, len(numbers), modem.n_vectors), precoder)


def sent_labels(modem: Modem, numbers: np.ndarray) -> np.ndarray:
    """The payload of the frames with these numbers, shaped as the decisions for them are."""
    labels = _for_each(numbers, lambda first, count: modem.frame.labels(first, count, modem.n_vectors))
    return labels.reshape(len(numbers), *modem.waveform.shape, N_STREAMS)


def sent_fading(frame: FrameFormat, numbers: np.ndarray) -> np.ndarray:
    """The matrices that were injected into those frames."""
    return _for_each(numbers, frame.fading)


def _for_each(numbers: np.ndarray, rows: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """`rows(first, count)` for rising numbers, of which some may repeat or be missing."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    parts = [rows(int(run[0]), int(run[-1] - run[0]) + 1) for run in runs]
    parts = [
        part if len(part) == len(run) else part[run - run[0]] for part, run in zip(parts, runs, strict=True)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)

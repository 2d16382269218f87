"""The test payload, which follows from the seed and the frame's number. The receiver never sees it."""

import numpy as np

from testbed.modem.frame import N_STREAMS, FrameFormat
from testbed.modem.modem import Modem


def frames_to_send(modem: Modem, numbers: range, precoder: np.ndarray | None = None) -> np.ndarray:
    """The samples (2, n) of these frames with their test payload."""
    return modem.transmit(numbers, modem.frame.labels(numbers.start, len(numbers), modem.n_vectors), precoder)


def sent_labels(modem: Modem, numbers: np.ndarray) -> np.ndarray:
    """The payload of the frames with these numbers, shaped as the decisions for them are."""
    labels = [modem.frame.labels(int(run[0]), len(run), modem.n_vectors) for run in _runs(numbers)]
    return np.concatenate(labels).reshape(len(numbers), *modem.waveform.shape, N_STREAMS)


def sent_fading(frame: FrameFormat, numbers: np.ndarray) -> np.ndarray:
    """The matrices that were injected into those frames."""
    return np.concatenate([frame.fading(int(run[0]), len(run)) for run in _runs(numbers)])


def _runs(numbers: np.ndarray) -> list[np.ndarray]:
    return np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)

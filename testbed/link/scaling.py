"""Brings a link's frames from N0 = 1 to a mean |h|^2 of 1."""

import numpy as np

from drivers.models.channels import path_power
from testbed.modem.frame import FrameFormat
from testbed.modem.modem import Reception
from testbed.scoring.counting import sent_weights


class ChannelScale:
    """The mean channel power over all frames so far. A mean for each snapshot would remove the fading.

    Eb/N0 refers to this mean, so N0 tends to its value in a symbol-level sweep.
    """

    def __init__(self, frame: FrameFormat) -> None:
        self._frame, self._weight, self._powers = frame, 0.0, np.zeros(())

    def factor(self, reception: Reception) -> float:
        """Add these frames to the mean, and return the scale factor for y and H."""
        weights = sent_weights(self._frame, reception.numbers)
        powers = np.mean(np.abs(reception.h[..., : self._frame.scheme.antennas]) ** 2, axis=(1, 2))
        self._powers = self._powers + np.tensordot(weights, powers, 1)
        self._weight += weights.sum()
        return float(path_power(self._powers / self._weight) ** -0.5)

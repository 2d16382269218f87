"""The inputs y, H and N0 of equation (1), as links and sweeps pass them to detectors."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.detection.detector import Detector
from testbed.detection.registry import built_in_name


@dataclass(frozen=True)
class Inputs:
    """`y` (..., n_rx) and `h` (..., n_rx, n_tx), whose leading axes broadcast, and the noise power `n0`.

    `h_error` is the variance of the error in each entry of `h`, in units of `n0`.
    """

    y: np.ndarray
    h: np.ndarray
    n0: float
    h_error: float = 0.0

    def decide(self, detector: Detector, threads: int | None = None) -> np.ndarray:
        return detector.decide(self.y, self.h, self.n0, threads=threads)

    def llr(self, detector: Detector, threads: int | None = None, **prior: np.ndarray) -> np.ndarray:
        """The LLRs (..., n_tx, bits) for the noise N0 (1 + n_tx `h_error`), which includes the error of H."""
        n0 = self.n0 * (1 + self.h.shape[-1] * self.h_error)
        return detector.llr(self.y, self.h, n0, threads=threads, **prior)

    def rescaled(self, factor: float) -> "Inputs":
        """The same problem, with y and H multiplied by `factor`."""
        return replace(self, y=self.y * factor, h=self.h * factor, n0=self.n0 * factor**2)

    def seen_by(self, detector: Detector, factor: float) -> "Inputs":
        """Rescaled for a user's detector. The built-in ones do not depend on the scale."""
        return self if factor == 1 or built_in_name(detector) else self.rescaled(factor)

    def rows(self, rows: np.ndarray) -> "Inputs":
        """These entries of the first axis: frames, or codewords."""
        return replace(self, y=self.y[rows], h=self.h[rows])

    def take(self, places: tuple[np.ndarray, ...]) -> "Inputs":
        """The vectors at these indices of the leading axes, each with its own H."""
        h = np.broadcast_to(self.h, (*self.y.shape, self.h.shape[-1]))
        return replace(self, y=self.y[places], h=h[places])

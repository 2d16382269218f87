"""What a calibration finds, and the corrections that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from drivers.radio import Board, Capture, RadioSettings

#: Undoing a worse channel would cost more than 20 dB of power.
MAX_CONDITION = 10.0
_NEGLIGIBLE_DELAY = 0.01


@dataclass(frozen=True)
class Imbalance:
    """Chains that turn x into x + image * conj(x) + offset, with one value of each for every antenna."""

    image: np.ndarray
    offset: np.ndarray

    def undo(self, samples: np.ndarray, first: int = 0) -> np.ndarray:
        """The inverse, for the antennas from `first` on. Apply it after RX, or before TX."""
        rows = slice(first, first + len(samples))
        image, offset = (values[rows, None].astype(np.complex64) for values in (self.image, self.offset))
        centred = samples - offset
        centred -= image * centred.conj()
        centred *= 1 / (1 - np.abs(image) ** 2)
        return centred


@dataclass(frozen=True)
class Calibration:
    """`channel` and `delays` (in samples) are (n_rx, 2), and hold the chains as well as the cables.

    On each board, the strongest path has phase and delay 0, and a path that is not connected has delay 0.
    `clock_ppm` is how fast the transmitter's clock runs against each receiving board's. `before` and `after`
    hold the size of each fault in dB, without and with the corrections.
    """

    date: str
    boards: tuple[Board, ...]
    transmitter: Board
    settings: RadioSettings
    tx: Imbalance
    rx: Imbalance
    noise_dbfs: np.ndarray
    channel: np.ndarray
    delays: np.ndarray
    clock_ppm: tuple[float, ...]
    before: dict[str, list[float]]
    after: dict[str, list[float]]

    @property
    def xo_correction_hz(self) -> tuple[int, ...]:
        """For each receiving board, the value that would put it on the transmitter's frequency."""
        return tuple(
            round(b.reference_hz / (1 + 1e-6 * ppm))
            for b, ppm in zip(self.boards, self.clock_ppm, strict=True)
        )

    @property
    def connected(self) -> np.ndarray:
        return np.abs(self.channel) > 0.1 * np.abs(self.channel).max(axis=1, keepdims=True)

    def correct(self, capture: Capture) -> Capture:
        firsts = np.cumsum([0, *(board.n_rx for board in self.boards)])
        return tuple(self.rx.undo(samples, first) for samples, first in zip(capture, firsts, strict=False))

    def predistort(self, loop: np.ndarray) -> np.ndarray:
        """What to send so that `loop` leaves the antennas. Where a receiver hears both, they are aligned."""
        both = self.connected.all(axis=1)
        if both.any() and abs(lag := np.diff(self.delays[both]).mean()) > _NEGLIGIBLE_DELAY:
            advance = np.exp(2j * np.pi * fft.fftfreq(loop.shape[1]) * lag).astype(np.complex64)
            loop = np.stack([loop[0], fft.ifft(fft.fft(loop[1]) * advance)])
        return self.tx.undo(loop)

    def precoder(self) -> np.ndarray | None:
        """W (2, 2) that makes the channel's columns orthogonal and equal, unless it is too ill-conditioned.

        Injected fading is i.i.d. behind any such channel. W follows from H* H alone, which does not depend on
        the phase of any receiver, and so survives a retune. It never adds power.
        """
        whitened = self.channel / 10 ** (self.noise_dbfs[:, None] / 20)
        _, gains, directions = np.linalg.svd(whitened, full_matrices=False)
        if not gains[-1] * MAX_CONDITION > gains[0]:
            return None
        return directions.conj().T * (gains[-1] / gains) @ directions

"""The result of a calibration, and the corrections that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from drivers.radio import Board, Capture, RadioSettings

#: Equalising a channel with a larger condition number would cost more than 20 dB of power.
MAX_CONDITION = 10.0


@dataclass(frozen=True)
class Imbalance:
    """Chains that turn x into x + image * conj(x) + offset, with one value of each for every antenna."""

    image: np.ndarray
    offset: np.ndarray

    def undo(self, samples: np.ndarray, first: int = 0) -> np.ndarray:
        """The inverse, for samples (antennas, n) of the antennas from `first` on.

        With c = y - offset, x = (c - image * conj(c)) / (1 - |image|^2). Apply it after RX, or before TX.
        """
        rows = slice(first, first + len(samples))
        image, offset = (values[rows, None].astype(np.complex64) for values in (self.image, self.offset))
        centred = samples - offset
        centred -= image * centred.conj()
        centred *= 1 / (1 - np.abs(image) ** 2)
        return centred


@dataclass(frozen=True)
class Calibration:
    """A radio's impairments and its bench's channel. The arrays have a row for each antenna.

    Attributes:
        date: When it was measured, in ISO 8601.
        boards, transmitter: The boards that received, and the one that sent.
        settings: The frequency, rate and gains at which it holds.
        tx, rx: The chains' IQ images, and their LO leakage or DC against full scale.
        noise_dbfs: Each receiver's noise floor, (n_rx,).
        channel: Complex gains of chains and cables together, (n_rx, 2). On each board, the strongest path
            has phase 0.
        delays: In samples against that path, (n_rx, 2). A path that is not connected has 0.
        clock_ppm: The offset of the transmitter's clock from each receiving board's.
        before, after: The level of each impairment in dB, without and with the corrections.

    >>> from testbed import run_calibration
    >>> found = run_calibration(ppm=20)
    >>> round(found.clock_ppm[0]), found.connected.tolist()
    (20, [[True, False], [False, True]])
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
        """For each receiving board, the value that would put it on the transmitter's frequency.

        That is the board's `reference_hz` / (1 + 1e-6 `clock_ppm`).
        """
        return tuple(
            round(b.reference_hz / (1 + 1e-6 * ppm))
            for b, ppm in zip(self.boards, self.clock_ppm, strict=True)
        )

    @property
    def connected(self) -> np.ndarray:
        """Whether each path is within 20 dB of its receiver's strongest, (n_rx, 2)."""
        return np.abs(self.channel) > 0.1 * np.abs(self.channel).max(axis=1, keepdims=True)

    def correct(self, capture: Capture) -> Capture:
        """A capture, one (n_rx, n) array for each board, without the receivers' images and DC.

        With c = y - DC, each antenna gives (c - image * conj(c)) / (1 - |image|^2).
        """
        firsts = np.cumsum([0, *(board.n_rx for board in self.boards)])
        return tuple(self.rx.undo(samples, first) for samples, first in zip(capture, firsts, strict=False))

    def predistort(self, loop: np.ndarray) -> np.ndarray:
        """The samples (2, n) to transmit so that `loop` (2, n) leaves the antennas.

        If a receiver is connected to both transmitters, the skew between them is removed too.
        """
        both = self.connected.all(axis=1)
        lag = np.diff(self.delays[both]).mean() if both.any() else 0.0
        if abs(lag) > 0.01:  # in samples; a smaller skew turns the band's edge by under 2 degrees
            advance = np.exp(2j * np.pi * fft.fftfreq(loop.shape[1]) * lag).astype(np.complex64)
            loop = np.stack([loop[0], fft.ifft(fft.fft(loop[1]) * advance)])
        return self.tx.undo(loop)

    def precoder(self) -> np.ndarray | None:
        """W (2, 2) that makes the channel's columns orthogonal and equal, unless it is too ill-conditioned.

        Injected fading is i.i.d. behind any such channel. W follows from H* H alone, which does not depend on
        the phase of any receiver, and so survives a retune. It never adds power.

        With the noise-whitened channel U S V*, W = min(S) V S^-1 V*. The result is None from a condition
        number of 10.
        """
        if len(self.channel) == 1:  # a single path needs no equalising
            return np.eye(2)
        whitened = self.channel / 10 ** (self.noise_dbfs[:, None] / 20)
        _, gains, directions = np.linalg.svd(whitened, full_matrices=False)
        if not gains[-1] * MAX_CONDITION > gains[0]:
            return None
        return directions.conj().T * (gains[-1] / gains) @ directions

    def precoder_loss_db(self) -> float:
        """The received power that the precoder W costs: 20 log10(|H| / |H W|), in Frobenius norms."""
        if (precoder := self.precoder()) is None:
            return 0.0
        return 20 * float(np.log10(np.linalg.norm(self.channel) / np.linalg.norm(self.channel @ precoder)))

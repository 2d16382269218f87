"""Whole frames out, and equation (1) back in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from testbed.modem import head
from testbed.modem.acquisition import EDGE, MAX_DRIFT, acquire
from testbed.modem.frame import N_STREAMS, FrameFormat
from testbed.modem.ofdm import Ofdm
from testbed.modem.single_carrier import SingleCarrier
from testbed.modem.waveform import Waveform
from testbed.modem.whitening import whiten


@dataclass(frozen=True)
class Reception:
    """The frames that every board decoded, in order of number, with the boards' antennas stacked.

    `y`, `h`, `noise` and `h_error` are as in `Demodulated`, with `y` and `h` whitened so that N0 is 1.
    `paths` is as in `Sync`, and `echo` is its worst over the boards. `cfo_hz` has one entry per board, and
    `starts` is on the first.
    """

    numbers: np.ndarray
    starts: np.ndarray
    y: np.ndarray
    h: np.ndarray
    noise: np.ndarray
    h_error: float
    paths: np.ndarray
    echo: np.ndarray
    cfo_hz: tuple[float, ...]

    def only(self, keep: np.ndarray) -> "Reception":
        """With only the frames that the mask `keep` marks."""
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: value[keep] for name, value in arrays.items()})


@dataclass(frozen=True)
class Search:
    """What each board saw: frames decoded, and clear preambles."""

    decoded: int
    preambles: int


class Modem:
    """Transmitter and receiver for one frame format. It keeps no state between calls."""

    def __init__(self, frame: FrameFormat) -> None:
        self.frame = frame
        self.waveform: Waveform = Ofdm(frame) if frame.waveform == "ofdm" else SingleCarrier(frame)
        self.frame_length = head.LENGTH + self.waveform.length
        self.n_vectors = self.waveform.shape[0] * self.waveform.shape[1]

    @property
    def symbol_energy(self) -> float:
        """Es of one payload symbol at one antenna, against that of a full-scale sample."""
        return self.waveform.symbol_energy * self.frame.amplitude**2

    def snapshot_length(self, count: int) -> int:
        """Samples that hold a whole copy of every frame of a loop of `count`, wherever they start."""
        length = (count + 1) * self.frame_length
        return 4 * ((length + int(MAX_DRIFT * length) + 3 * EDGE) // 4)

    def transmit(self, numbers: range, labels: np.ndarray, precoder: np.ndarray | None = None) -> np.ndarray:
        """The numbered frames back to back, (2, n) complex64.

        `labels` (frames, n_vectors, 2) is their payload. `precoder` (2, 2) is applied after the fading.
        """
        frame = self.frame
        mixing = frame.amplitude * frame.fading(numbers.start, len(numbers))
        if precoder is not None:
            mixing = precoder @ mixing
        body = self.waveform.modulate(frame.constellation.points.astype(np.complex64).take(labels), mixing)
        heads = head.modulate(np.array(numbers), frame.signature)
        return np.concatenate([heads, body], axis=-1).reshape(N_STREAMS, -1)

    def receive(
        self,
        boards: Sequence[np.ndarray],
        wanted: range,
        frequency_hz: float,
        sample_rate_hz: float,
    ) -> tuple[Reception | None, list[Search]]:
        """Synchronise each board's snapshot (n_rx, n) on its own, then match their frames by number."""
        found = []
        searches: list[Search] = []
        for samples in boards:
            samples = np.ascontiguousarray(samples, np.complex64)
            carrier = frequency_hz / sample_rate_hz
            sync, preambles = acquire(samples, self.frame_length, self.frame.signature, wanted, carrier)
            if sync is None:
                searches.append(Search(0, preambles))
            else:
                searches.append(Search(len(sync.numbers), preambles))
                found.append((sync, samples))
        if len(found) < len(boards):
            return None, searches
        numbers = reduce(np.intersect1d, [np.sort(sync.numbers) for sync, _ in found])
        if not len(numbers):
            return None, searches
        syncs = [sync.of(numbers) for sync, _ in found]
        bodies = [
            whiten(self.waveform.demodulate(samples, sync))
            for sync, (_, samples) in zip(syncs, found, strict=True)
        ]
        reception = Reception(
            numbers=numbers,
            starts=syncs[0].common_starts,
            y=_stack([body.y for body in bodies], -1),
            h=_stack([body.h for body in bodies], -2),
            noise=_stack([body.noise for body in bodies], -1),
            h_error=float(np.mean([body.h_error for body in bodies])),
            paths=_stack([sync.paths for sync in syncs], -2),
            echo=np.max([sync.echo for sync in syncs], axis=0),
            cfo_hz=tuple(body.cfo * sample_rate_hz for body in bodies),
        )
        return reception, searches


def _stack(parts: list[np.ndarray], axis: int) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)

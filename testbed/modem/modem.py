"""Modulates whole frames, and demodulates snapshots into the y and H of equation (1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from testbed.modem import frame_header
from testbed.modem.clock import ratio_from_pilots
from testbed.modem.frame import N_TX, FrameBits, FrameFormat
from testbed.modem.ofdm import Ofdm
from testbed.modem.robust import receiver
from testbed.modem.robust.receiver import BoardFrames, Search
from testbed.modem.single_carrier import SingleCarrier
from testbed.modem.sync.acquisition import Sync, acquire, rows_of
from testbed.modem.sync.preamble import EDGE, LEAST_SPACINGS, MAX_DRIFT, Clock, spacing_ratios
from testbed.modem.waveform import Waveform
from testbed.modem.whitening import Received, join_antennas


@dataclass(frozen=True)
class Reception(Received):
    """The frames that every board decoded, in order of number, with the boards' antennas stacked.

    `starts` (frames, boards) is where each board sees a frame begin, and `paths` is as in `Sync`. `cfo_hz`
    and `clock_ratio` have one entry per board.
    """

    numbers: np.ndarray
    starts: np.ndarray
    paths: np.ndarray
    cfo_hz: tuple[float, ...]
    clock_ratio: tuple[float, ...]


class Modem:
    """Transmitter and receiver for one frame format. It keeps no state between calls."""

    def __init__(self, frame: FrameFormat) -> None:
        self.frame = frame
        self.waveform: Waveform = Ofdm(frame) if frame.waveform == "ofdm" else SingleCarrier(frame)
        self.time_slot_length = frame_header.LENGTH + self.waveform.length
        self.frame_length = frame.time_slots * self.time_slot_length
        #: Frame numbers stay below this.
        self.most_frames = 2**32 // frame.time_slots
        blocks, steps = self.waveform.shape
        self.n_vectors = blocks * steps
        #: The shape of a frame's labels, as detectors return them.
        self.label_shape = blocks, steps // frame.scheme.slots, frame.scheme.streams
        self.n_symbols = math.prod(self.label_shape)
        if frame.code:
            _ = self.bits  # refuses a frame that holds no codeword

    @cached_property
    def bits(self) -> FrameBits:
        return FrameBits(self.frame, self.n_vectors)

    @property
    def symbol_energy(self) -> float:
        """Es of one payload symbol at one antenna, against that of a full-scale sample."""
        return self.waveform.symbol_energy * self.frame.amplitude**2

    def snapshot_length(self, count: int) -> int:
        """Samples that hold a whole copy of every frame of a loop of `count`, wherever they start."""
        length = count * self.frame_length + self.time_slot_length
        return 4 * ((length + int(MAX_DRIFT * length) + 3 * EDGE) // 4)

    def symbols(self, labels: np.ndarray) -> np.ndarray:
        """What the scheme's antennas send for these labels, (frames, blocks, steps, 2). One may be silent."""
        scheme = self.frame.scheme
        sent = scheme.encode(self.frame.constellation.points.astype(np.complex64).take(labels))
        return sent if scheme.antennas == N_TX else np.concatenate([sent, np.zeros_like(sent)], axis=-1)

    def transmit(self, numbers: range, labels: np.ndarray, precoder: np.ndarray | None = None) -> np.ndarray:
        """The numbered frames back to back, (2, n) complex64.

        `labels` (frames, *label_shape) is their payload. `precoder` (2, 2) is applied after the fading.

        Each frame is its header, followed by the waveform of a W F x. Here a is the payload's amplitude, W
        the precoder, F the injected fading, and x the scheme's vectors and the pilots.
        """
        frame = self.frame
        mixing = frame.amplitude * frame.by_time_slot(frame.fading(numbers.start, len(numbers)))
        if precoder is not None:
            mixing = precoder @ mixing
        symbols = self.symbols(labels.repeat(frame.time_slots, axis=0)).reshape(len(mixing), -1, N_TX)
        body = self.waveform.modulate(symbols, mixing)
        headers = frame_header.modulate(np.array(self._time_slot_numbers(numbers)), frame.signature)
        headers[frame.transmitters :] = 0
        return np.concatenate([headers, body], axis=-1).reshape(N_TX, -1)

    def receive(
        self,
        boards: Sequence[np.ndarray],
        wanted: range,
        frequency_hz: float,
        sample_rate_hz: float,
        *,
        loop: range | None = None,
        robust: bool = True,
    ) -> tuple[Reception | None, list[Search]]:
        """Synchronise each board's snapshot (n_rx, n) on its own, then match their frames by number.

        The transmitter repeats the frames `loop`, which are the `wanted` ones unless it is given. Frames that
        are time-multiplexed come back as their time slots, which `stack_time_slots` puts together.
        """
        boards = [np.ascontiguousarray(samples, np.complex64) for samples in boards]
        wanted, loop = self._time_slot_numbers(wanted), self._time_slot_numbers(loop or wanted)
        clock = Clock(frequency_hz / sample_rate_hz)
        if robust:
            outcomes = [self._receive_robustly(samples, wanted, loop, clock) for samples in boards]
        else:
            outcomes = self._receive_plainly(boards, wanted, clock)
        searches = [search for _, search in outcomes]
        decoded = [found for found, _ in outcomes if found]
        numbers = _common([found[0] if found else None for found, _ in outcomes])
        if not len(numbers):
            return None, searches
        for board, (sync, frames) in enumerate(decoded):
            if len(sync.numbers) > len(numbers):
                rows = rows_of(sync.numbers, numbers)
                decoded[board] = sync.take(rows), frames.take(rows)
        reception = Reception(
            **vars(join_antennas([frames for _, frames in decoded])),
            numbers=numbers,
            starts=np.stack([sync.common_starts for sync, _ in decoded], axis=1),
            paths=np.concatenate([sync.paths for sync, _ in decoded], axis=1),
            cfo_hz=tuple(sync.cfo * sample_rate_hz for sync, _ in decoded),
            clock_ratio=tuple(sync.clock_ratio for sync, _ in decoded),
        )
        return reception, searches

    def whole_frames(self, time_slots: Reception) -> np.ndarray:
        """A mask of the time slots that belong to complete frames."""
        _, frames, counts = np.unique(
            time_slots.numbers // self.frame.time_slots, return_inverse=True, return_counts=True
        )
        return counts[frames] == self.frame.time_slots

    def stack_time_slots(self, time_slots: Reception) -> Reception:
        """Whole frames, in which each time slot's receivers are further antennas.

        Each time slot has its own pilots, so the slots need no common phase. Their noise is independent.
        """
        frame = self.frame
        if frame.time_slots == 1:
            return time_slots
        parts = [
            time_slots.take(slice(time_slot, None, frame.time_slots)) for time_slot in range(frame.time_slots)
        ]
        return replace(
            parts[0],
            **vars(join_antennas(parts, frame.rows)),
            numbers=parts[0].numbers // frame.time_slots,
            paths=np.concatenate([part.paths for part in parts], axis=1)[:, : frame.rows],
        )

    def _time_slot_numbers(self, numbers: range) -> range:
        return range(numbers.start * self.frame.time_slots, min(numbers.stop * self.frame.time_slots, 2**32))

    def _receive_robustly(
        self, samples: np.ndarray, wanted: range, loop: range, clock: Clock
    ) -> tuple[BoardFrames, Search]:
        receive = partial(receiver.receive, samples, self.waveform, self.frame.signature, wanted, loop)
        frames, search = receive(clock)
        sync = frames[0] if frames else None
        if not frames and search.damaged:  # a wrong clock ratio can look like lost samples
            sync = acquire(samples, self.time_slot_length, self.frame.signature, wanted, clock)[0]
        better = self._better_clock(samples, sync)
        return receive(better) if better else (frames, search)

    def _better_clock(self, samples: np.ndarray, sync: Sync | None) -> Clock | None:
        """The pilots' clock ratio, if the one in `sync` was only assumed and they refute it."""
        if sync is None or len(spacing_ratios(sync.headers.starts, self.time_slot_length)) >= LEAST_SPACINGS:
            return None
        ratio = ratio_from_pilots(samples, sync, self.waveform)
        return Clock(known=ratio) if ratio else None

    def _receive_plainly(
        self, boards: list[np.ndarray], wanted: range, clock: Clock
    ) -> list[tuple[BoardFrames, Search]]:
        """Only the frames that every board found are demodulated."""
        found = []
        for samples in boards:
            find = partial(acquire, samples, self.time_slot_length, self.frame.signature, wanted)
            sync, clear = find(clock)
            better = self._better_clock(samples, sync)
            found.append(find(better) if better else (sync, clear))
        numbers = _common([sync for sync, _ in found])
        outcomes: list[tuple[BoardFrames, Search]] = []
        for samples, (sync, clear) in zip(boards, found, strict=True):
            decoded = None
            if sync and len(numbers):
                shared = sync.take(rows_of(sync.numbers, numbers))
                decoded = receiver.demodulated(shared, self.waveform.demodulate(samples, shared))
            outcomes.append((decoded, Search(len(sync.numbers) if sync else 0, clear)))
        return outcomes


def _common(syncs: list[Sync | None]) -> np.ndarray:
    """The numbers of the frames that every board found, in order."""
    numbers = [sync.numbers if sync else np.zeros(0, int) for sync in syncs]
    return reduce(np.intersect1d, numbers[1:], np.sort(numbers[0]))

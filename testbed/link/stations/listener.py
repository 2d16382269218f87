"""Snapshots from a station that only receives.

A snapshot's headers tell which loop is on the air. The snapshot is then counted as on a link with both
ends: every frame of that loop is either detected or missed.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from threading import Event

import numpy as np

from drivers.radio import Board, Capture
from testbed.bench.bench import Bench, Stopped
from testbed.bench.gains import automatic, listening
from testbed.link.sources.live import LiveSource, exported_frames
from testbed.link.sources.source import MAX_LOOP_FRAMES, MAX_SNAPSHOT_SAMPLES, Snapshot
from testbed.link.stations.formats import explain_mismatch
from testbed.link.stations.gain_control import GainControl
from testbed.link.stations.on_air import (
    Decoded,
    decode_headers,
    is_on_throughout,
    loop_length,
    number_wraps,
    repeats_each_frame,
)
from testbed.modem.clock import LEAST_RATE_OFFSET, rate_ratio, resampled, same_rate
from testbed.modem.robust.acquisition import headers_of_any_format
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
_NOTHING = range(0)
#: A run that is limited only by `frames` gives up after this many snapshots with frames of another format.
_PATIENCE = 25
_SILENT_PAUSE_S = 0.05
#: This carrier offset rotates E[x^2] 50 times while the chip's tracking settles, so the signal is circular.
_CIRCULAR_FROM_HZ = 500
_WAITING = (
    "No transmitter is heard. Start 'mimo-testbed transmit' with the same `frequency` and `sample_rate`. "
    "If the transmitter is already on, move closer or raise its gain."
)


class Listener(LiveSource):
    """A receiving station. It never loads a TX buffer or raises the TX gain."""

    def __init__(self, experiment: Experiment, bench: Bench, stop: Event, first_frame: int = 0) -> None:
        super().__init__(experiment, bench, stop, first_frame)
        self.sender, self.trouble = Board("air", "another station", 2), _WAITING
        self.loop_frames = exported_frames(experiment, self.modem)
        self._longest = min(MAX_LOOP_FRAMES, max(MAX_SNAPSHOT_SAMPLES // self.modem.frame_length - 2, 1))
        self._gain = GainControl(bench, stop) if automatic(experiment)[1] else None
        #: The latest loop that was counted.
        self._loop = _NOTHING
        self._mismatched = 0
        self._rate_ratios: tuple[float, ...] = ()
        self._explained: dict[int, str] = {}

    def _set_up(self) -> None:
        self._bench.persist(self._bench.mute, self._stop)
        self._bench.configure(listening(self._bench, self.experiment, self._stop), self._stop)

    def snapshots(self) -> Iterator[Snapshot]:
        log.info("Listening on %.10g MHz, with the transmitter off.", self.settings.frequency_hz / 1e6)
        remaining = self.frames
        with suppress(Stopped):
            while remaining > 0 and not self._gives_up():
                length = self.modem.snapshot_length(self.loop_frames) * max(self._rate_ratios, default=1)
                take = partial(self._bench.radio.capture, 4 * math.ceil(length / 4))
                capture, settings = self._select(self._bench.persist(take, self._stop)), self._bench.settings
                loop = self._countable_loop(capture)
                self._loop = loop or self._loop
                wanted = (loop or _NOTHING)[:remaining]
                snapshot = self._snapshot(
                    capture, self._loop or range(self.loop_frames), wanted, settings.rx_gain_db
                )
                yield replace(
                    snapshot, silent=loop is None and bool(self._loop), rate_ratios=self._rate_ratios
                )
                remaining -= len(wanted)

    def _gives_up(self) -> bool:
        ends_by_count = self.experiment.frames is not None and self.experiment.seconds is None
        return ends_by_count and not self._loop and self._mismatched >= _PATIENCE

    def _rate_changed(self, taken: Capture, decoded: Sequence[Decoded]) -> bool:
        """Measure the sample rate of each board whose headers do not confirm the one in use."""
        modem, before = self.modem, self._rate_ratios or (1.0,) * len(taken)
        ratios = list(before)
        for board, own in enumerate(decoded):
            if not same_rate(own.headers, modem.time_slot_length):
                measured = rate_ratio(taken[board], modem.waveform, modem.frame.signature)
                if measured and abs(measured - before[board]) > LEAST_RATE_OFFSET / 2:
                    ratios[board] = measured
        self._rate_ratios = tuple(ratios) if set(ratios) != {1} else ()
        return tuple(ratios) != before

    def _countable_loop(self, taken: Capture) -> range | None:
        """The loop whose frames count in this capture. It is empty if none do, and None in silence."""
        capture = tuple(map(resampled, taken, self._rate_ratios)) or taken
        decoded = [decode_headers(board, self.modem) for board in capture]
        if self._rate_changed(taken, decoded):
            return _NOTHING
        with_headers = [
            (board, own) for board, own in zip(capture, decoded, strict=True) if len(own.headers.numbers)
        ]
        unreadable = not with_headers and any(repeats_each_frame(board, self.modem) for board in capture)
        if self._gain and not self._gain.follow(taken, bool(with_headers) or unreadable):
            return _NOTHING
        if not with_headers and any(own.preambles for own in decoded) and self._has_other_format(capture):
            return _NOTHING
        if unreadable:
            self.trouble = "The signal is too weak to decode its headers. Move closer, or raise the TX gain."
            return self._loop
        if not with_headers or not all(
            is_on_throughout(board, own.headers, self.modem) for board, own in with_headers
        ):
            self.trouble = _WAITING
            self._stop.wait(_SILENT_PAUSE_S)
            return None
        self.trouble = None
        if all(abs(own.cfo) * self.settings.sample_rate_hz > _CIRCULAR_FROM_HZ for _, own in with_headers):
            self._bench.settle_on_the_air(self._stop)
        return self._loop_of([own for _, own in with_headers])

    def _loop_of(self, decoded: Sequence[Decoded]) -> range:
        """Loops begin at multiples of their length. A snapshot that has parts of two does not count."""
        count = self.loop_frames
        headers = max((own.headers for own in decoded), key=lambda own: len(own.numbers))
        measured = loop_length(headers, self.modem, self._longest)
        if measured and measured != count:
            self.loop_frames = measured
            return _NOTHING
        loops = np.unique(
            np.concatenate([own.headers.numbers for own in decoded]) // self.modem.frame.time_slots // count
        )
        if len(loops) == 1:
            return range(int(loops[0]) * count, (int(loops[0]) + 1) * count)
        never_wraps = number_wraps(headers, self.modem) == [0] * (len(headers.numbers) - 1)
        if never_wraps and not measured:
            self.loop_frames = min(2 * count, self._longest)  # the loop is longer than the snapshot
        return _NOTHING

    def _has_other_format(self, capture: Capture) -> bool:
        found = next(filter(None, map(headers_of_any_format, capture)), None)
        if found is None or found[0] == self.modem.frame.signature:
            return False
        signature, headers = found
        if signature not in self._explained:
            self._explained[signature] = explain_mismatch(self.experiment, signature, headers)
            log.warning("%s", self._explained[signature])
        self.trouble, self._mismatched = self._explained[signature], self._mismatched + 1
        return True

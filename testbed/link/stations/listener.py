"""Snapshots from a station that only receives.

A snapshot's headers tell which loop is on the air. The snapshot is then counted as on a link with both
ends: every frame of that loop is either detected or missed.
"""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from threading import Event

import numpy as np

from calibration.levels import PEAK_DB, peak_db
from drivers.radio import Board, Capture
from testbed.bench.bench import Bench, Stopped
from testbed.bench.gains import automatic, listening
from testbed.link.sources.live import LiveSource, exported_frames
from testbed.link.sources.source import MAX_LOOP_FRAMES, MAX_SNAPSHOT_SAMPLES, Snapshot
from testbed.link.sources.waiting import LONGEST_WAIT_S, Reloads
from testbed.link.stations.formats import explain_mismatch
from testbed.link.stations.gain_control import GainControl
from testbed.link.stations.on_air import (
    Decoded,
    Loop,
    decode_headers,
    is_on_throughout,
    loops_in,
    repeats_each_frame,
    unsent_frames,
)
from testbed.modem.clock import LEAST_RATE_OFFSET, rate_ratio, resampled, same_rate
from testbed.modem.robust.acquisition import headers_of_any_format
from testbed.modem.robust.pauses import ECHO_SAMPLES
from testbed.modem.sync.acquisition import Headers
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
_NOTHING = range(0)
#: A run that is limited only by `frames` gives up after this many snapshots with frames of another format.
_PATIENCE = 25
_SILENT_PAUSE_S = 0.05
#: The user is told after this time without frames.
_NOTICE_S = 2.0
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
        #: The loop according to the settings, and as far as it has been learned from the air.
        self._stated = self._shape = Loop(self.loop_frames, self.loop_frames * self.modem.frame_length)
        self._learned, self._frames_seen, self._other_shape = False, 0, self._stated
        #: The samples by which a snapshot exceeds a pass of the loop, and the frames that it still lacks.
        self._extra = self._unsent = 0
        self._reloads = Reloads(self.modem.frame_length, self.settings.sample_rate_hz)
        self._counted_at, self._told = 0.0, False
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
                snapshot = self._listen(remaining)
                # A snapshot that is not due lets the link loop see a stop.
                yield from self._reloads.settled(snapshot) or [replace(snapshot, silent=False)]
                if snapshot.waited_s:
                    return
                remaining -= len(snapshot.wanted) - snapshot.unsent

    def _listen(self, remaining: int) -> Snapshot:
        padding = self._shape.samples - self._shape.frames * self.modem.frame_length
        n = self.modem.snapshot_length(self._shape.frames) + 4 * ((padding + self._extra) // 4)
        n = 4 * math.ceil(n * max(self._rate_ratios, default=1) / 4)
        take = partial(self._bench.radio.capture, min(n, MAX_SNAPSHOT_SAMPLES))
        capture, settings = self._select(self._bench.persist(take, self._stop)), self._bench.settings
        self._unsent = 0
        loop = self._countable_loop(capture)
        if loop and self._unsent and remaining < len(loop):  # the wanted frames may be the unsent ones
            loop, self._extra = _NOTHING, self._extra + self._unsent * self.modem.frame_length
        self._loop = loop or self._loop
        wanted, waited_s = (loop or _NOTHING)[:remaining], self._waited_in_vain(bool(loop), remaining)
        snapshot = self._snapshot(capture, self._loop or range(self.loop_frames), wanted, settings.rx_gain_db)
        silent = bool(self._loop) and (loop is None or waited_s is not None)
        unsent = self._unsent if wanted else 0
        return replace(
            snapshot, silent=silent, waited_s=waited_s, unsent=unsent, rate_ratios=self._rate_ratios
        )

    @property
    def _ends_by_count(self) -> bool:
        return self.experiment.frames is not None and self.experiment.seconds is None

    def _gives_up(self) -> bool:
        return self._ends_by_count and not self._loop and self._mismatched >= _PATIENCE

    def _waited_in_vain(self, counted: bool, remaining: int) -> float | None:
        """The time limit, once no frames have been counted for that long."""
        if counted or not (self._loop and self._ends_by_count):
            self._counted_at, self._told = time.monotonic(), False
            return None
        waited_s = time.monotonic() - self._counted_at
        if waited_s >= min(_NOTICE_S, LONGEST_WAIT_S) and not self._told:
            self._told = True
            log.warning(
                "The transmitter is no longer heard. Waiting up to %g s for it, with %d frames to go.",
                LONGEST_WAIT_S,
                remaining,
            )
        return LONGEST_WAIT_S if waited_s >= LONGEST_WAIT_S else None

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
        has_signal = bool(with_headers) or unreadable
        may_be_reloading = self._reloads.expected and not has_signal and peak_db(taken) <= PEAK_DB
        if self._gain and not may_be_reloading and not self._gain.follow(taken, has_signal):
            return _NOTHING
        if not with_headers and any(own.preambles for own in decoded) and self._has_other_format(capture):
            return _NOTHING
        if unreadable:
            self.trouble = "The signal is too weak to decode its headers. Move closer, or raise the TX gain."
            return self._loop
        if not with_headers:
            return self._silence()
        board, best = max(with_headers, key=lambda pair: len(pair[1].headers.numbers))
        if not self._knows_loop(board, best.headers):
            return _NOTHING
        shape = self._shape
        if not all(
            is_on_throughout(samples, own.headers, self.modem, shape) for samples, own in with_headers
        ):
            return self._silence()
        self.trouble = None
        if all(abs(own.cfo) * self.settings.sample_rate_hz > _CIRCULAR_FROM_HZ for _, own in with_headers):
            self._bench.settle_on_the_air(self._stop)
        # Loops begin at multiples of their length. A snapshot that has parts of two does not count.
        numbers = np.concatenate([own.headers.numbers for _, own in with_headers])
        loops = np.unique(numbers // self.modem.frame.time_slots // shape.frames).tolist()
        if len(loops) > 1:
            self._learned &= self._reloads.expected  # otherwise the loop has become longer
            return _NOTHING
        self._unsent = unsent_frames(best.headers, shape, self.modem, board.shape[1])
        return range(loops[0] * shape.frames, (loops[0] + 1) * shape.frames)

    def _silence(self) -> range | None:
        self.trouble = _WAITING
        if not self._reloads.expected:
            self._stop.wait(_SILENT_PAUSE_S)
        return None

    def _knows_loop(self, samples: np.ndarray, headers: Headers) -> bool:
        """Learn the loop from these headers. Returns whether the snapshot was long enough for it."""
        before, seen = self._shape, loops_in(samples, headers, self.modem)
        numbers = headers.numbers // self.modem.frame.time_slots
        highest = int(numbers.max()) if numbers.max() < MAX_LOOP_FRAMES else 0
        shortest = min(seen, key=lambda loop: loop.samples, default=None)
        if shortest is None and not self._learned:
            # The loop is longer than the snapshot, unless too few headers were read to tell.
            if len(numbers) > 1 or not is_on_throughout(samples, headers, self.modem, before):
                self._extra = min(before.samples + 2 * self._extra, MAX_SNAPSHOT_SAMPLES)
            return False
        if shortest:
            # A gap changes one pass. Only a new loop gives the same other length twice in a row.
            is_new = self._other_shape.lasts(shortest.samples) and not before.lasts(shortest.samples)
            if is_new or not self._learned or self._stated.lasts(shortest.samples):
                self._shape, self._learned, self._frames_seen, self._extra = shortest, True, 0, 0
            self._other_shape = shortest
        if self._stated.lasts(self._shape.samples):
            self._shape = self._stated
        elif not self._reloads.expected:
            # The loop has the numbers seen, and the frames that had power in every pass.
            fits = (self._shape.samples + ECHO_SAMPLES) // self.modem.frame_length
            self._frames_seen = max(self._frames_seen, highest + 1 if highest < fits else 0)
            with_power = min(loop.frames for loop in [self._shape, *seen] if self._shape.lasts(loop.samples))
            self._shape = self._shape._replace(
                frames=min(max(self._frames_seen, with_power), MAX_LOOP_FRAMES)
            )
        return (
            before.lasts(self._shape.samples)
            or samples.shape[1] > self._shape.samples + self.modem.frame_length
        )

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

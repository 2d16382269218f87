"""Snapshots from a station that only receives, whose transmitter may come, go and change its level.

A snapshot's headers tell which loop is on the air. The snapshot is then counted as on a link with both
ends: every frame of that loop is either detected or missed. Only where the neighbouring capture lacks the
loop too is a quiet end of the snapshot taken for the transmitter's start or stop.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from threading import Event
from typing import NamedTuple

import numpy as np

from calibration.levels import PEAK_DB, next_rx_gain, peak_db
from drivers.radio import Board, Capture, clipped_share
from testbed.bench.bench import Bench, Stopped
from testbed.bench.gains import automatic, listening
from testbed.link.sources.live import LiveSource, exported_frames
from testbed.link.sources.source import MAX_LOOP_FRAMES, MAX_SNAPSHOT_SAMPLES, Snapshot
from testbed.link.stations.on_air import (
    Decoded,
    Loop,
    Reloads,
    as_one_pass,
    decode_headers,
    explain_mismatch,
    frames_within,
    loops_in,
    quiet_ends,
    repeats_each_frame,
)
from testbed.modem import frame_header
from testbed.modem.clock import LEAST_RATE_OFFSET, rate_ratio, resampled, same_rate
from testbed.modem.robust.acquisition import headers_of_any_format
from testbed.modem.robust.sample_drops import ECHO_SAMPLES
from testbed.modem.sync.acquisition import Headers
from testbed.settings.experiment import Experiment

#: Once set, the gain is held until the peaks of the last few snapshots are this far from the target.
_HELD_WITHIN_DB, _SNAPSHOTS = 6, 4
#: With this peak, noise spans some ten steps of a 12-bit converter. A weaker capture has run out of bits.
_LEAST_PEAK_DB = -36.0
log = logging.getLogger(__name__)
#: After its first frame, a run that is limited only by `frames` waits this long for the next.
LONGEST_WAIT_S = 30.0
_NOTHING = range(0)
_UNKNOWN_LOOP = (
    "Frames are heard, but not where their loop begins again. Give the transmitter's `snapshot_frames`."
)
_WAITING = (
    "No transmitter is heard. Start 'mimo-testbed transmit' with the same `frequency` and `sample_rate`. "
    "If the transmitter is already on, move closer or raise its gain."
)


class _GainControl:
    """Sets the station's RX gain. The gain changes between snapshots, never within one.

    Once set, the gain is held until the peaks of four snapshots are more than 6 dB from the target.

    An overdriven snapshot is left out, which must not remove the strong part of a level that comes and goes.
    So each time that a rise of the gain ends in clipping, later rises allow for more of the past peaks.
    """

    def __init__(self, bench: Bench, stop: Event) -> None:
        self._bench, self._stop = bench, stop
        self._held, self._attempts = False, 0
        self._peaks: deque[float] = deque(maxlen=_SNAPSHOTS)
        #: The peaks that a rise leaves room for, at a gain of 0 dB.
        self._levels: deque[float] = deque(maxlen=0)
        self._rose = False

    def follow(self, capture: Capture, has_signal: bool) -> bool:
        """Set the gain for the next snapshot. Returns False if this one has clipped or run out of bits.

        Without a signal, the gain only rises until the noise is resolved, so that a signal that comes back
        does not clip.
        """
        peak = peak_db(capture)
        self._peaks.append(peak)
        clipped = peak > PEAK_DB and any(clipped_share(board).any() for board in capture)
        overdriven = clipped and _is_overdriven(capture)
        if clipped and self._rose:
            self._levels = deque(self._levels, min(4 * (self._levels.maxlen or _SNAPSHOTS), 256))
        self._levels.append(peak - self._bench.asked.rx_gain_db)
        if overdriven or not has_signal:
            self._held, self._attempts = False, 0
        if not (has_signal or overdriven):
            if peak < _LEAST_PEAK_DB:
                self._adjust(peak + PEAK_DB - _LEAST_PEAK_DB, attempt=0)
            return True
        if self._held:
            if len(self._peaks) == _SNAPSHOTS and abs(max(self._peaks) - PEAK_DB) > _HELD_WITHIN_DB:
                self._adjust(max(self._peaks), attempt=0)
            return True
        changed = self._adjust(peak, self._attempts)
        self._held, self._attempts = has_signal and not changed, self._attempts + 1
        return not (changed and (clipped or peak < _LEAST_PEAK_DB))

    def _adjust(self, measured_db: float, attempt: int) -> bool:
        bench, now_db = self._bench, self._bench.asked.rx_gain_db
        limits = bench.persist(bench.radio.limits, self._stop).rx_gain_db
        highest_db = max(min(limits[1], self._highest_gain_db()), now_db)
        if (gain_db := next_rx_gain(now_db, measured_db, (limits[0], highest_db), attempt)) == now_db:
            return False
        self._rose = gain_db > now_db
        bench.configure(replace(bench.asked, rx_gain_db=gain_db), self._stop)
        self._peaks.clear()
        return True

    def _highest_gain_db(self) -> float:
        """The gain that leaves room for past peaks, unless the latest snapshots all run out of bits at it."""
        if not (levels := list(self._levels)):
            return math.inf
        return round(max(PEAK_DB - max(levels), _LEAST_PEAK_DB - max(levels[-_SNAPSHOTS:])))


def _is_overdriven(capture: Capture) -> bool:
    # A snapshot is overdriven if most of its parts clip. Other people's packets clip only some.
    return any(
        np.median([clipped_share(part).max() for part in np.array_split(board, 32, axis=1)]) > 0
        for board in capture
    )


class _Heard(NamedTuple):
    """A snapshot that does not count yet, its `samples` at the transmitter's rate, and their headers.

    An `unreadable` snapshot has the frames' period, but no header that can be decoded.
    """

    snapshot: Snapshot
    samples: Capture
    decoded: list[Decoded]
    unreadable: bool

    @property
    def with_headers(self) -> list[int]:
        return [board for board, own in enumerate(self.decoded) if len(own.headers.numbers)]

    def loops(self, time_slots: int) -> set[int]:
        """Which loops of this length the headers belong to. Loops begin at multiples of their length."""
        return {int(number) // time_slots for own in self.decoded for number in own.headers.numbers}


class Listener(LiveSource):
    """A receiving station. It never loads a TX buffer or raises the TX gain."""

    def __init__(self, experiment: Experiment, bench: Bench, stop: Event, first_frame: int = 0) -> None:
        super().__init__(experiment, bench, stop, first_frame)
        self.sender, self.trouble = Board("air", "another station", 2), _WAITING
        self.loop_frames = exported_frames(experiment, self.modem)
        #: The loop according to the settings, and as far as it has been learned from the air.
        self._stated = self._shape = Loop(self.loop_frames, self.loop_frames * self.modem.frame_length)
        self._learned, self._frames_seen, self._other_shape = False, 0, self._stated
        #: The samples by which a snapshot exceeds a pass of the loop.
        self._extra = 0
        #: The capture before the one in hand, and the one after it if that had to be taken already.
        self._previous: _Heard | None = None
        self._next: _Heard | None = None
        #: The loop as it was counted so far, and the number of its passes.
        self._counted_shape, self._passes = self._stated, 0
        self._reloads = Reloads(self.modem.frame_length, self.settings.sample_rate_hz)
        self._counted_at, self._told = 0.0, False
        self._gain = _GainControl(bench, stop) if automatic(experiment)[1] else None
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
            while remaining > 0:
                if self._ends_by_count and not self._loop and self._mismatched >= 25:
                    return  # only frames of another format are on the air
                snapshot = self._listen(remaining)
                # A snapshot that is not due lets the link loop see a stop.
                yield from self._reloads.settled(snapshot) or [replace(snapshot, silent=False)]
                if snapshot.waited_s:
                    return
                remaining -= snapshot.counted

    @property
    def _padding(self) -> int:
        return self._shape.samples - self._shape.frames * self.modem.frame_length

    def _capture(self) -> _Heard:
        n = self.modem.snapshot_length(self._shape.frames) + 4 * ((self._padding + self._extra) // 4)
        n = 4 * math.ceil(n * max(self._rate_ratios, default=1) / 4)
        take = partial(self._bench.radio.capture, min(n, MAX_SNAPSHOT_SAMPLES))
        taken = self._select(self._bench.persist(take, self._stop))
        snapshot = self._snapshot(taken, _NOTHING, _NOTHING, self._bench.settings.rx_gain_db)
        samples = tuple(map(resampled, taken, self._rate_ratios)) or taken
        decoded = [decode_headers(board, self.modem) for board in samples]
        readable = any(len(own.headers.numbers) for own in decoded)
        unreadable = not readable and any(repeats_each_frame(board, self.modem) for board in samples)
        return _Heard(replace(snapshot, rate_ratios=self._rate_ratios), samples, decoded, unreadable)

    def _listen(self, remaining: int) -> Snapshot:
        heard, self._next = self._next or self._capture(), None
        loop, snapshot = self._countable_loop(heard), heard.snapshot
        if loop:
            snapshot = self._with_overdue(self._counting(heard, loop, remaining))
        self._previous, self._loop = heard, snapshot.loop or self._loop
        waited_s = self._waited_in_vain(bool(snapshot.wanted), remaining)
        silent = bool(self._loop) and (loop is None or snapshot.silent or waited_s is not None)
        return replace(snapshot, loop=self._loop or range(self.loop_frames), silent=silent, waited_s=waited_s)

    def _counting(self, heard: _Heard, loop: range, remaining: int) -> Snapshot:
        """The snapshot with those frames of the `loop` that were on the air during it."""
        wanted, capture = loop[:remaining], heard.snapshot.capture
        boards = [(heard.samples[board], heard.decoded[board].headers) for board in heard.with_headers]
        quiet = [quiet_ends(samples, headers, self.modem, self._shape) for samples, headers in boards]
        # A stop may have torn the frame of the last header, so the capture is cut there.
        ends = [
            (headers.starts[-1] + frame_header.LENGTH) / samples.shape[1]
            for (samples, headers), (_, quiet_end) in zip(boards, quiet, strict=True)
            if quiet_end
        ]
        self._next = self._capture() if ends else None
        started, stopped = (
            not self._has_loop(self._previous, loop),
            ends and not self._has_loop(self._next, loop),
        )
        kept = min(ends) if stopped else 1.0
        capture = tuple(
            np.ascontiguousarray(board[:, : math.ceil(kept * board.shape[1])]) for board in capture
        )
        whole = set(range(len(wanted)))
        sent, on_air = set(whole), set(whole)
        for (samples, headers), (quiet_start, _) in zip(boards, quiet, strict=True):
            within = partial(frames_within, headers, self._shape, self.modem)
            sent &= within(0, samples.shape[1])
            on_air &= within(headers.starts[0] if quiet_start and started else 0, kept * samples.shape[1])
        if not on_air:
            return replace(heard.snapshot, silent=on_air != sent)
        # Before the first frame, and around the loops of `transmit --fading`, a gap is no outage.
        if loop.start > 0 or not (self._loop or stopped):
            sent = on_air
        unsent, absent = len(whole - sent), len(sent - on_air)
        return replace(
            heard.snapshot, capture=capture, loop=loop, wanted=wanted, unsent=unsent, absent=absent
        )

    def _has_loop(self, heard: _Heard | None, loop: range) -> bool:
        if heard is None:
            return False
        return heard.unreadable or loop.start // len(loop) in heard.loops(
            len(loop) * self.modem.frame.time_slots
        )

    def _with_overdue(self, snapshot: Snapshot) -> Snapshot:
        """Frames that now show in what seemed to be padding were also sent in the earlier passes."""
        if not snapshot.wanted:
            return snapshot
        if not self._counted_shape.lasts(self._shape.samples):
            self._counted_shape, self._passes = self._shape, 0
        overdue = self._passes * max(self._shape.frames - self._counted_shape.frames, 0)
        self._counted_shape = max(self._counted_shape, self._shape)
        self._passes += not (snapshot.unsent or snapshot.absent)
        return replace(snapshot, overdue=overdue, padding=self._padding)

    @property
    def _ends_by_count(self) -> bool:
        return self.experiment.frames is not None and self.experiment.seconds is None

    def _waited_in_vain(self, counted: bool, remaining: int) -> float | None:
        """The time limit, once no frames have been counted for that long. A notice is logged after 2 s."""
        if counted or not (self._loop and self._ends_by_count):
            self._counted_at, self._told = time.monotonic(), False
            return None
        waited_s = time.monotonic() - self._counted_at
        if waited_s >= min(2.0, LONGEST_WAIT_S) and not self._told:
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

    def _countable_loop(self, heard: _Heard) -> range | None:
        """The loop whose frames count in this capture. It is empty if none do, and None in silence."""
        taken, capture, decoded = heard.snapshot.capture, heard.samples, heard.decoded
        if self._rate_changed(taken, decoded):
            return _NOTHING
        with_headers = [(capture[board], decoded[board]) for board in heard.with_headers]
        has_signal = bool(with_headers) or heard.unreadable
        may_be_reloading = self._reloads.expected and not has_signal and peak_db(taken) <= PEAK_DB
        if self._gain and not may_be_reloading and not self._gain.follow(taken, has_signal):
            return _NOTHING
        if not with_headers and any(own.preambles for own in decoded) and self._has_other_format(capture):
            return _NOTHING
        if heard.unreadable:
            self.trouble = "The signal is too weak to decode its headers. Move closer, or raise the TX gain."
            return self._loop
        if not with_headers:
            self.trouble = _WAITING
            if not self._reloads.expected:
                self._stop.wait(0.05)
            return None
        board, best = max(with_headers, key=lambda pair: len(pair[1].headers.numbers))
        if not self._knows_loop(board, best.headers):
            return _NOTHING
        self.trouble = None
        # 500 Hz rotates E[x^2] 50 times while the chip's tracking settles, so the signal is circular.
        if all(abs(own.cfo) * self.settings.sample_rate_hz > 500 for _, own in with_headers):
            self._bench.settle_on_the_air(self._stop)
        frames = self._shape.frames
        first, *others = heard.loops(frames * self.modem.frame.time_slots)
        if others:  # a snapshot that has parts of two loops does not count
            self._learned &= self._reloads.expected  # otherwise the loop has become longer
            return _NOTHING
        return range(first * frames, (first + 1) * frames)

    def _knows_loop(self, samples: np.ndarray, headers: Headers) -> bool:
        """Learn the loop from these headers. Returns whether the snapshot was long enough for it."""
        before, numbers = self._shape, headers.numbers // self.modem.frame.time_slots
        spans = loops_in(samples, headers, self.modem)
        passes = (as_one_pass(span, numbers, self._stated, self.modem.frame_length) for span in spans)
        seen = [loop for loop in passes if loop]
        highest = int(numbers.max()) if numbers.max() < MAX_LOOP_FRAMES else 0
        shortest = min(seen, key=lambda loop: loop.samples, default=None)
        if shortest is None and not self._learned:
            # The loop is longer than the snapshot, unless too few headers were read to tell.
            if not spans and (len(numbers) > 1 or any(quiet_ends(samples, headers, self.modem, before))):
                # A board with four receivers holds no more than 2^20 samples.
                most = max(2**20 - self.modem.snapshot_length(before.frames), 0)
                self._extra = min(before.samples + 2 * self._extra, most)
                self.trouble = _UNKNOWN_LOOP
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

"""The RX gain of a station, whose transmitter may come, go and change its level at any time."""

from collections import deque
from dataclasses import replace
from threading import Event

import numpy as np

from calibration.levels import PEAK_DB, next_rx_gain, peak_db
from drivers.radio import Capture, clipped_share
from testbed.bench.bench import Bench

#: Once set, the gain is held until the peaks of the last few snapshots are this far from the target.
_HELD_WITHIN_DB, _SNAPSHOTS = 6, 4
#: A snapshot is overdriven if most of its parts clip. Other people's packets clip only some.
_PARTS = 32
#: With this peak, noise spans some ten steps of a 12-bit converter. A weaker capture has run out of bits.
_LEAST_PEAK_DB = -36.0


class GainControl:
    """The gain changes between snapshots, never within one."""

    def __init__(self, bench: Bench, stop: Event) -> None:
        self._bench, self._stop = bench, stop
        self._held, self._attempts = False, 0
        self._peaks: deque[float] = deque(maxlen=_SNAPSHOTS)

    def follow(self, capture: Capture, has_signal: bool) -> bool:
        """Set the gain for the next snapshot. Returns False if this one has clipped or run out of bits.

        Without a signal, the gain only rises until the noise is resolved, so that a signal that comes back
        does not clip.
        """
        peak = peak_db(capture)
        self._peaks.append(peak)
        overdriven = peak > PEAK_DB and _is_overdriven(capture)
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
        clipped = any(clipped_share(board).any() for board in capture)
        return not (changed and (clipped or peak < _LEAST_PEAK_DB))

    def _adjust(self, measured_db: float, attempt: int) -> bool:
        bench, now_db = self._bench, self._bench.asked.rx_gain_db
        limits = bench.persist(bench.radio.limits, self._stop).rx_gain_db
        if (gain_db := next_rx_gain(now_db, measured_db, limits, attempt)) == now_db:
            return False
        bench.configure(replace(bench.asked, rx_gain_db=gain_db), self._stop)
        self._peaks.clear()
        return True


def _is_overdriven(capture: Capture) -> bool:
    return any(
        np.median([clipped_share(part).max() for part in np.array_split(board, _PARTS, axis=1)]) > 0
        for board in capture
    )

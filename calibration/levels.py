"""Automatic gains: start at low power, and raise it until the signal is clean but does not clip."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drivers.radio import TX_GAIN_STEP_DB, Capture, Radio, RadioSettings, nearest

START_TX_DB = -60.0
#: The target SNR per sample. Above it the chip's own distortion dominates, and more power only adds risk.
CLEAN_SNR_DB = 35.0
#: The peak that a short probe may reach. The rest of full scale is for the rarer peaks of a long run.
PEAK_DB = -8.0
#: The largest change of the TX gain in one step, and the most steps of each search.
_STEP_DB, _STEPS = 10.0, 12
#: Power is measured in blocks of this many samples.
_BLOCK = 256
#: A peak above this level is clipped, so the true peak is unknown.
_CLIPPED_DB = -0.1
#: The TX gain is final if the peak is at most this far above `PEAK_DB`, and a step up would be smaller than
#: `_SMALLEST_RISE_DB`. This dead band keeps the search from chasing the noise of the measurement.
_PEAK_TOLERANCE_DB, _SMALLEST_RISE_DB = 2, 1.5


def set_levels(
    radio: Radio,
    settings: RadioSettings,
    loop: np.ndarray,
    *,
    tx: bool = True,
    rx: bool = True,
    proceed: Callable[[], None] = lambda: None,
) -> RadioSettings:
    """Choose the TX gain, the RX gain or both while `loop` plays, and return the settings then in force.

    The TX gain rises by at most 10 dB at a time, and never above the ceiling in `settings`. `proceed` is
    called before each step, and may raise an exception to end the search.
    """
    lowest, highest = radio.limits().tx_gain_db
    if tx:
        start_db = nearest(START_TX_DB, (lowest, highest))
        settings = replace(settings, tx_gain_db=min(start_db, settings.tx_ceiling_db))
    probe = _Probe(radio, settings, loop, proceed)
    for _ in range(_STEPS):
        capture = probe.level_receiver() if rx else probe.capture()
        if not tx:
            break
        headroom_db = PEAK_DB - peak_db(capture)
        if rx:
            headroom_db += probe.settings.rx_gain_db - radio.limits().rx_gain_db[0]
        step_db = min(CLEAN_SNR_DB - probe.snr_db(capture), headroom_db, _STEP_DB)
        if headroom_db < -_PEAK_TOLERANCE_DB:
            step_db = -_STEP_DB if peak_db(capture) > _CLIPPED_DB else headroom_db
        elif step_db < _SMALLEST_RISE_DB:
            break
        now_db = probe.settings.tx_gain_db
        tx_db = min(max(now_db + step_db, lowest), highest, settings.tx_ceiling_db)
        if abs(tx_db - now_db) < TX_GAIN_STEP_DB:
            break
        rx_db = probe.settings.rx_gain_db
        if rx:  # lower the RX gain by the part of the step that would put the peak above PEAK_DB
            spare_db = max(PEAK_DB - peak_db(capture), 0)
            rx_db -= max(tx_db - now_db - spare_db, 0)
        probe.change(tx_gain_db=tx_db, rx_gain_db=max(math.floor(rx_db), radio.limits().rx_gain_db[0]))
    return probe.settings


def next_rx_gain(now_db: float, measured_db: float, limits: tuple[float, float], attempt: int) -> float:
    """The gain that brings a peak of `measured_db` to `PEAK_DB`, or `now_db` if that is close enough."""
    step = -2 * _STEP_DB if measured_db > _CLIPPED_DB else round(PEAK_DB - measured_db)
    gain = min(max(now_db + step, limits[0]), limits[1])
    in_dead_band = -1 <= gain - now_db <= 2
    # Under fading or interference the level never settles, so after four attempts the gain only falls.
    if in_dead_band or (gain > now_db and attempt >= 4):
        return now_db
    return gain


class _Probe:
    """Transmits `loop`, and measures the received level as the gains change."""

    def __init__(
        self, radio: Radio, settings: RadioSettings, loop: np.ndarray, proceed: Callable[[], None]
    ) -> None:
        self._radio, self._loop, self._requested, self._proceed = radio, loop, settings, proceed
        self._n = max(loop.shape[1], 64 * _BLOCK)
        self.settings = radio.configure(settings)
        radio.transmit(loop)

    def change(self, **gains: float) -> None:
        self._proceed()
        self._requested = replace(self._requested, **gains)
        self.settings = self._radio.configure(self._requested)

    def capture(self) -> Capture:
        self._proceed()
        if not self._radio.transmitting:
            self._radio.transmit(self._loop)
        return self._radio.capture(self._n)

    def level_receiver(self) -> Capture:
        limits = self._radio.limits().rx_gain_db
        for attempt in range(_STEPS):
            capture = self.capture()
            gain = next_rx_gain(self.settings.rx_gain_db, peak_db(capture), limits, attempt)
            if gain == self.settings.rx_gain_db:
                break
            self.change(rx_gain_db=gain)
        return capture

    def snr_db(self, capture: Capture) -> float:
        """The SNR at the best antenna of the worst board, so that a dead chain does not raise the power."""
        self._radio.mute()
        silent = self._radio.capture(self._n)
        ratio = min((_power(on) / _power(off)).max() for on, off in zip(capture, silent, strict=True))
        return 10 * math.log10(max(ratio - 1, 1e-3))


def _power(samples: np.ndarray) -> np.ndarray:
    """Each antenna's power without DC. The median over blocks ignores bursts of interference."""
    blocks = samples[:, : samples.shape[1] // _BLOCK * _BLOCK].reshape(len(samples), -1, _BLOCK)
    return np.median(blocks.var(axis=2), axis=1) + 1e-9


def peak_db(capture: Capture) -> float:
    """The largest I or Q value on any antenna, in dBFS."""
    peak = max(max(np.abs(board.real).max(), np.abs(board.imag).max(), 1e-4) for board in capture)
    return 20 * math.log10(peak)

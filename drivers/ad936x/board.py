"""One Pluto, ADRV9361 or FMCOMMS board as a Radio."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from threading import RLock

import numpy as np

from drivers.ad936x.chip import Chip, bypass_fpga_filters
from drivers.ad936x.connection import Connection, Refused, translated
from drivers.ad936x.leftovers import reset_leftovers
from drivers.ad936x.silence import silence
from drivers.errors import InputError
from drivers.exits import guard, unguard
from drivers.radio import (
    FULL_SCALE,
    MUTED_DB,
    TX_GAIN_STEP_DB,
    WIDEST,
    Board,
    Capture,
    Limits,
    RadioError,
    RadioLost,
    RadioSettings,
)
from drivers.signals import complex_normal

log = logging.getLogger(__name__)
#: The synthesizers have a finite resolution, so a frequency or a rate reads back a few hertz off.
_TOLERANCE_HZ = 50
#: After a buffer is loaded, a capture skips this time or this many samples, whichever is longer.
_TRANSIENT_S, _TRANSIENT_SAMPLES = 0.005, 2**14


def settle_tracking(
    transmitter: "Ad936x",
    receivers: Sequence["Ad936x"],
    predistort: Callable[[np.ndarray], np.ndarray] | None = None,
) -> None:
    """Run the receivers' quadrature tracking on circular noise, and then hold its correction.

    Tracking mistakes any non-circular signal for IQ imbalance, and the frames are non-circular. The noise has
    the level of the loop, and passes through the same `predistort`.
    """
    loop = transmitter.loop
    waiting = [receiver for receiver in receivers if receiver.unsettled]
    if loop is None or not waiting:
        return
    half = complex_normal(np.random.default_rng(0), (len(loop), _TRANSIENT_SAMPLES // 2))
    # Constant in magnitude, so that it peaks no higher than the loop. The mean of x^2 is exactly zero.
    noise = np.concatenate([half, 1j * half], axis=1) / np.tile(np.abs(half), 2)
    noise *= np.sqrt(np.mean(np.abs(loop) ** 2, axis=1, keepdims=True))
    transmitter.transmit(predistort(noise) if predistort else noise)
    for receiver in waiting:
        receiver.settle()
    transmitter.transmit(loop)
    for receiver in receivers:
        receiver.expect_transient()


class Ad936x:
    """One board. It starts muted, and its TX gain is raised only while a buffer is being transmitted.

    A board that is `receive_only` refuses to transmit, and is tuned with its TX LO off.
    """

    def __init__(self, uri: str, receive_only: bool = False) -> None:
        self.uri, self.receive_only = uri, receive_only
        self.transmitting = False
        self._lock = RLock()
        self._connection: Connection | None = None
        #: The samples being transmitted, or None.
        self.loop: np.ndarray | None = None
        self._closed = False
        self._requested: RadioSettings | None = None
        self._tuning: tuple[float, float | None, float] | None = None
        self._settings = RadioSettings()
        self._changed = True
        self._just_loaded = False
        #: Whether the receiver's quadrature tracking has to run again before it is held.
        self.unsettled = True
        #: The settings that other programs had left on the board when it was opened.
        self.leftovers: list[str] = []
        #: The bandwidth of the analogue filters, as read back. None until the board is tuned.
        self.bandwidth_hz: float | None = None
        guard(self.close)
        try:
            self.sender = self._connect(Connection(uri))
            self.boards = (self.sender,)
        except BaseException:
            self.close()
            raise

    def limits(self) -> Limits:
        with self._using("reading its limits"):
            return self._chips[0].limits()

    def configure(self, settings: RadioSettings) -> RadioSettings:
        """If this fails, the board is left muted."""
        with self._using("applying the settings") as connection:
            loop, self._changed = self.loop, True
            self.unsettled |= self._needs_settling(settings)
            tx_lo_hz = None if self.receive_only else round(settings.frequency_hz + settings.tx_offset_hz)
            tuning = settings.sample_rate_hz, tx_lo_hz, settings.frequency_hz
            if not self._tuning or tuning[:2] != self._tuning[:2]:
                self._tune(connection, settings)
            elif tuning != self._tuning:
                self._tune_receiver(settings)
            self._tuning = tuning
            try:  # after tuning, because the gains' ranges depend on the frequency
                self._chips[0].limits().check(settings, "tx_gain_db", "rx_gain_db")
            except InputError:
                self._tuning = None  # or the old settings would go out on the new frequency
                raise
            rx_db = round(settings.rx_gain_db)
            for chip in self._chips:
                for chain in chip.chains:
                    self._expect("RX gain in dB", rx_db, chip.set_rx_gain(chain, rx_db), 1)
            # The board rounds toward more power, which could pass the ceiling.
            tx_db = math.floor(settings.tx_gain_db / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB
            rate_hz, (rx_hz, tx_hz) = self._chips[0].rate_hz(), self._chips[0].frequencies_hz()
            self._settings = RadioSettings(
                frequency_hz=rx_hz,
                sample_rate_hz=rate_hz,
                tx_gain_db=tx_db,
                rx_gain_db=rx_db,
                tx_ceiling_db=settings.tx_ceiling_db,
                tx_offset_hz=0.0 if self.receive_only else tx_hz - rx_hz,
            )
            self._requested = settings
            if self.loop is not None:
                self._set_tx_gain(tx_db)
            elif loop is not None:
                self.transmit(loop)
            return self._settings

    def transmit(self, samples: np.ndarray) -> None:
        if self.receive_only:
            raise RadioError(f"{self.uri} was opened to receive only. Open it again to transmit.")
        if self._tuning is None and self._connection:
            raise RadioError(f"{self.uri} is not tuned. Call configure() before transmit().")
        with self._using("loading the samples") as connection:
            connection.play(samples)
            starting, self.loop, self._just_loaded = self.loop is None, samples, True
            if starting:
                self._set_tx_gain(MUTED_DB)  # the gain may have changed while the LO was off
                self.transmitting = self._changed = True
                self._chips[0].power_tx_lo(True)
                self._set_tx_gain(self._settings.tx_gain_db)

    def mute(self) -> None:
        with self._using("muting the transmitter", guarded=False) as connection:
            self._silence(connection)

    def capture(self, n: int) -> Capture:
        """As `Radio.capture`, with the tracking settled first.

        A board may send a burst or silence after a TX buffer is loaded, so at least 10 ms are then discarded.
        """
        settle_tracking(self, [self])
        with self._using("capturing") as connection:
            rate_hz, skip = self._settings.sample_rate_hz, 0
            if self._just_loaded:  # a board may send a burst or silence first
                time.sleep(_TRANSIENT_S)
                skip = max(round(_TRANSIENT_S * rate_hz), _TRANSIENT_SAMPLES)
            # After a change, one more buffer gives the chip's calibrations time to settle.
            counts = connection.record(n, rate_hz, discard=1 if self._changed else 0, skip=skip)
            self._changed = self._just_loaded = False
        return (counts * np.float32(1 / FULL_SCALE),)

    def expect_transient(self) -> None:
        """Make the next capture skip the transient of a buffer that another board has just loaded."""
        self._just_loaded = True

    def settle(self) -> None:
        """Let quadrature tracking run on the present signal for 50 ms, and then hold its correction."""
        with self._using("settling") as connection:
            for chip in self._chips:
                chip.track_quadrature(True)
            time.sleep(0.05)
            connection.record(2 * _TRANSIENT_SAMPLES, self._settings.sample_rate_hz, discard=1)
            for chip in self._chips:
                chip.track_quadrature(False)
            self.unsettled = False

    def _needs_settling(self, new: RadioSettings) -> bool:
        """The RX imbalance depends on tuning and gain, and a weak signal gives only a rough estimate."""
        old = self._requested or new
        if replace(new, tx_gain_db=old.tx_gain_db, tx_ceiling_db=old.tx_ceiling_db) != old:
            return True
        return new.tx_gain_db > old.tx_gain_db + 6

    def digital_loopback(self, samples: np.ndarray, n: int) -> np.ndarray:
        """Send samples from TX to RX inside the chip, with the RF muted, and capture n of them."""
        self.mute()
        with self._using("testing the digital loopback") as connection:
            self._chips[0].set_loopback(True)
            try:
                connection.play(samples)
                return self.capture(n)[0][: len(samples)]
            finally:
                if self._connection:
                    self._chips[0].set_loopback(False)
                    self.mute()

    def reconnect(self) -> None:
        with self._lock:
            if self._closed:
                raise RadioError(f"{self.uri} is closed. Open it again.")
            if self._connection is None:
                found = self._connect(Connection(self.uri, attempts=1), reconnecting=True)
                if (found.serial, found.n_rx) != (self.sender.serial, self.sender.n_rx):
                    self._disconnect()
                    raise RadioError(
                        f"Another board now answers at {self.uri}. Restart the run to use that board."
                    )
            self.mute()
            if self._requested:
                self.configure(self._requested)

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            try:
                self._mute_before_closing()
            finally:
                self._disconnect()
                self._closed = True
                unguard(self.close)

    def hand_back(self) -> None:
        """Close the board in the state that other programs expect: TX LO on, but fully attenuated."""
        with self._lock:
            with self._using("restoring its default settings") as connection:
                self._silence(connection)
                self._restore(connection)
                for chip in self._chips:
                    chip.set_gain_mode("slow_attack")
                    chip.power_tx_lo(True)
            self._disconnect()
            self.close()

    def _restore(self, connection: Connection) -> None:
        with suppress(OSError):
            for chip in self._chips:
                chip.track_quadrature(True)
        connection.restore_queue()

    def _mute_before_closing(self) -> None:
        """Mute over the present connection, and if that fails, over a new one."""
        for _ in range(2 if self._connection else 1):
            try:
                if self._connection is None and self.transmitting:
                    self._connection = Connection(self.uri, attempts=1)
                if self._connection:
                    self.mute()
                    self._restore(self._connection)
                return
            except RadioError as error:
                failure = str(error)
                self._disconnect()
        if self.transmitting:
            log.warning(
                "%s could not be muted and may still be transmitting: power it off. %s", self.uri, failure
            )

    @property
    def _chips(self) -> list[Chip]:
        assert self._connection
        return [Chip(self._connection, name) for name in self._connection.chips]

    @contextmanager
    def _using(self, action: str, guarded: bool = True) -> Iterator[Connection]:
        """Lock the board for an `action`.

        A lost board is disconnected. If `guarded`, other failures mute it.
        """
        with self._lock:
            if (connection := self._connection) is None:
                raise RadioLost(f"{self.uri} is not connected. Check its power and cable.")
            try:
                with translated(self.uri, action):
                    yield connection
            except RadioLost:
                self._disconnect()
                raise
            except (RadioError, InputError):
                if guarded and self._connection:
                    self.mute()
                raise

    def _silence(self, connection: Connection) -> None:
        self.loop, self._changed = None, True
        silence(connection)
        self.transmitting = False

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.release()
        self._connection = self._tuning = self.loop = None

    def _connect(self, connection: Connection, reconnecting: bool = False) -> Board:
        self._connection = connection
        self.mute()
        with self._using("starting up"):
            for chip in self._chips:
                chip.leave_test_modes()
                if chip.mode() != "fdd":
                    chip.set_mode("fdd")
            if found := reset_leftovers(connection.context, own_hold=reconnecting):
                log.warning("Another program left settings on %s. %s.", self.uri, "; ".join(found))
            self.leftovers, self.unsettled = found or self.leftovers, True
            connection.start_pyadi()
            return replace(connection.board, reference_hz=self._chips[0].reference_hz())

    def _tune(self, connection: Connection, settings: RadioSettings) -> None:
        chips, rate_hz = self._chips, round(settings.sample_rate_hz)
        tx_hz = settings.frequency_hz + settings.tx_offset_hz
        limits = chips[0].limits()
        if connection.top_rate_hz is None:  # the limit is only assumed, so the board decides
            limits = replace(limits, sample_rate_hz=WIDEST.sample_rate_hz)
        limits.check(settings, "frequency_hz", "sample_rate_hz")
        limits.check(replace(settings, frequency_hz=tx_hz), "frequency_hz")
        self._silence(connection)
        silently = self.receive_only and all(chip.can_skip_tx_calibration() for chip in chips)
        if self.receive_only and not silently:
            log.warning(
                "%s transmits brief calibration tones during tuning. Newer firmware avoids them.", self.uri
            )
        self._tuning, self.transmitting = None, not silently
        try:
            with (
                connection.tuning(),
                translated(self.uri, f"{rate_hz / 1e6:g} MS/s at {settings.frequency_hz / 1e6:g} MHz"),
            ):
                # Each of these makes the chip calibrate its transmitter with a burst of tone, for which it
                # needs the LO. The frequency comes first, so that no burst goes out on the previous one.
                for chip in chips:
                    if silently:
                        chip.skip_tx_calibration(True)
                        chip.tune_receiver(settings.frequency_hz)
                    else:
                        chip.power_tx_lo(True)
                        chip.tune(settings.frequency_hz, tx_hz)
                    chip.set_bandwidth(1.5 * rate_hz)  # wide enough to leave the signal flat
                connection.set_rate(rate_hz)
        except Refused as refusal:
            raise InputError(
                f"{refusal} Choose another `sample_rate` or `frequency`. A Pluto in 2r2t mode reaches 30.72 "
                "MS/s."
            ) from None
        why = connection.sync_chips() if len(chips) > 1 else None
        if why:
            log.warning(
                "Multichip sync is unavailable, so the two chips may have a small timing offset. %s", why
            )
        self._silence(connection)  # reloading the filter can bring back an earlier TX gain
        bypass_fpga_filters(connection.context, chips[0].rate_hz())
        self.bandwidth_hz = min(chip.bandwidth_hz() for chip in chips)
        for chip in chips:
            self._expect("sample rate", rate_hz, chip.rate_hz(), _TOLERANCE_HZ)
            got_rx_hz, got_tx_hz = chip.frequencies_hz()
            self._expect("LO frequency", settings.frequency_hz, got_rx_hz, _TOLERANCE_HZ)
            if silently:
                chip.skip_tx_calibration(False)
            else:
                self._expect("LO frequency", tx_hz, got_tx_hz, _TOLERANCE_HZ)

    def _tune_receiver(self, settings: RadioSettings) -> None:
        """This leaves the transmitter alone, so the chip sends no calibration burst."""
        self._chips[0].limits().check(settings, "frequency_hz")
        for chip in self._chips:
            chip.tune_receiver(settings.frequency_hz)
            self._expect("LO frequency", settings.frequency_hz, chip.frequencies_hz()[0], _TOLERANCE_HZ)

    def _set_tx_gain(self, gain_db: float) -> None:
        for chain in self._chips[0].chains:
            self._expect("TX gain in dB", gain_db, self._chips[0].set_tx_gain(chain, gain_db), 0.01)

    def _expect(self, name: str, expected: float, got: float, tolerance: float) -> None:
        if not abs(got - expected) <= tolerance:
            raise RadioError(
                f"{self.uri} reads back {got:.10g} as its {name}, not {expected:.10g}. Close other programs "
                "that control it, or power-cycle it."
            )

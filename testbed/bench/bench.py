"""An open radio: configures it for an experiment, reconnects when it is lost, and leaves it silent."""

import logging
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from threading import Event, RLock, Thread
from types import TracebackType
from typing import Self, TypeVar

import numpy as np

from calibration.levels import set_levels
from drivers.errors import InputError
from drivers.guarded import GuardedRadio
from drivers.models.simulated import SimulatedRadio
from drivers.radio import Capture, Origin, Radio, RadioError, RadioLost, RadioSettings, is_device_address
from testbed import plugins
from testbed.bench.simulation import make_scene
from testbed.modem.modem import Modem
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
_RETRY_PAUSE_S = 0.5
#: How often the watchdog looks at `stop`, and how long it lets a call to the radio finish before it mutes.
_WATCH_S, _BUSY_S = 0.1, 1.0
Outcome = TypeVar("Outcome")


class Stopped(Exception):
    """The user stopped the run while the bench was busy with the radio."""


def unless_stopped(stop: Event) -> None:
    if stop.is_set():
        raise Stopped


def open_own_radio(name: str) -> Radio:
    """`name` stands for a class or a function that is called without arguments."""
    if is_device_address(name):
        raise InputError(
            f"{name!r} stands for a radio that Python passes as `device`. Pass it, or give `radio` as "
            "module:name."
        )
    make = plugins.load("radio", name)
    if not callable(make):
        raise InputError(f"The radio {name!r} is not a class or function. Name one that returns a radio.")
    try:
        return make()
    except (InputError, RadioError):
        raise
    except Exception as error:
        raise RadioError(
            f"Cannot open the radio {name!r}: {type(error).__name__}: {error}. It is called without "
            "arguments."
        ) from error


def _boards_of(experiment: Experiment) -> tuple[tuple[str, ...], str | None, bool]:
    """The arguments of `open_boards`. A station does not open the other station's boards."""
    if experiment.role == "transmit":
        return (experiment.tx_radio or experiment.uris[0],), None, False
    if experiment.role == "receive":
        return experiment.uris, None, True
    return experiment.uris, experiment.tx_radio, False


class Bench:
    """Owns the radio, and leaves it silent and closed at the end of a `with` block.

    Pass `radio` to use one of your own instead of the one that experiments name. Within the block, a
    watchdog thread keeps the radio muted while `stop` is set, whatever the other threads are doing.
    """

    def __init__(self, radio: Radio | None = None, stop: Event | None = None) -> None:
        self.stop = stop
        #: Held while the radio is in use, so that the watchdog mutes between two captures.
        self._lock = RLock()
        self._left, self._cut_short = Event(), False
        self._supplied = None if radio is None else GuardedRadio(radio)
        self._radio: Radio | None = self._supplied
        self._opened_for: object = None
        self._loop: np.ndarray | None = None
        self._reconnect_seconds = 0.0
        self._lost = self._abandoned = False
        #: The requested settings, and those that the radio applied.
        self.asked = self.settings = RadioSettings()
        self.reconnecting = False
        self.reconnects = 0
        #: Boards that could not be muted when they were closed.
        self.unsilenced: frozenset[str] = frozenset()

    def __enter__(self) -> Self:
        if self.stop is not None:
            self._left = Event()
            Thread(target=self._watch, args=(self._left,), name="watchdog", daemon=True).start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            self.close()
        finally:
            self._left.set()

    def _must_mute(self) -> bool:
        return self.stop is not None and self.stop.is_set() and self.transmitting

    def _watch(self, left: Event) -> None:
        while not left.wait(_WATCH_S):
            if not self._must_mute():
                continue
            idle = self._lock.acquire(timeout=_BUSY_S)
            with suppress(Exception):  # it is tried again, and `close` reports a radio that cannot be muted
                if self._must_mute():
                    self._loop, self._cut_short = None, True
                    self.radio.mute()
            if idle:
                self._lock.release()

    @property
    def radio(self) -> Radio:
        if self._radio is None:
            raise RadioError("No radio is open. Connect one first.")
        return self._radio

    @property
    def transmitting(self) -> bool:
        """Whether the open radio transmits. A closed radio that could not be muted is in `unsilenced`."""
        return self._radio is not None and self._radio.transmitting and not self._abandoned

    def open(self, experiment: Experiment, modem: Modem) -> None:
        """Get the radio that the experiment names. A board that is already open stays open."""
        self._reconnect_seconds = experiment.reconnect_seconds
        identity = _boards_of(experiment)
        uris, tx_uri, receive_only = identity
        if experiment.origin is Origin.DEVICE:  # it stays open whatever its role
            identity = uris, None, False
        if self._supplied or (not experiment.simulated and identity == self._opened_for):
            return
        self.close()
        if experiment.simulated:
            self._radio = SimulatedRadio(make_scene(experiment, modem), experiment.seed)
        elif experiment.origin is Origin.DEVICE:
            self._radio = GuardedRadio(open_own_radio(uris[0]), uris[0])
            self._radio.mute()
        else:
            from drivers.ad936x.rig import open_boards

            self._radio = open_boards(uris, tx_uri, receive_only)
        self._opened_for, self._abandoned = identity, False
        self.unsilenced -= {self._radio.sender.uri, *uris}  # opening a board mutes it

    def predistort_with(self, predistort: Callable[[np.ndarray], np.ndarray] | None) -> None:
        """Set the predistortion for the noise that boards transmit while their tracking settles."""
        if hasattr(self.radio, "predistort"):
            self.radio.predistort = predistort

    def hold_ebn0_despite(self, loss_db: float) -> None:
        """Lower a simulated radio's noise by `loss_db`, if the radio holds a given Eb/N0."""
        radio = self.radio
        if isinstance(radio, SimulatedRadio) and radio.scene.hold_snr:
            radio.scene = replace(radio.scene, snr_db=radio.scene.snr_db + loss_db)

    def configure(self, settings: RadioSettings, stop: Event) -> None:
        self.settings = self.persist(lambda: self.radio.configure(settings), stop)
        self.asked = settings

    def level(self, loop: np.ndarray, stop: Event, *, tx: bool, rx: bool) -> None:
        """Set one or both gains automatically. A simulated walk waits where the signal is strongest."""
        self._loop, radio = None, self.radio
        with radio.at_the_near_end() if isinstance(radio, SimulatedRadio) else nullcontext():
            found = self.persist(
                lambda: set_levels(
                    radio, self.asked, loop, tx=tx, rx=rx, proceed=lambda: unless_stopped(stop)
                ),
                stop,
            )
        self.configure(replace(self.asked, tx_gain_db=found.tx_gain_db, rx_gain_db=found.rx_gain_db), stop)

    def settle_on_the_air(self, stop: Event) -> None:
        """Settle the boards' quadrature tracking on another station's signal."""
        if hasattr(self.radio, "settle_on_the_air"):
            self.persist(self.radio.settle_on_the_air, stop)

    def play(self, loop: np.ndarray) -> None:
        """Transmit `loop`, unless it is already being transmitted. Call this through `persist`."""
        if loop is not self._loop:
            self.radio.transmit(loop)
            self._loop = loop

    def exchange(self, loop: np.ndarray, n: int, stop: Event) -> Capture:
        """Transmit `loop`, and capture n samples."""

        def attempt() -> Capture:
            self.play(loop)
            return self.radio.capture(n)

        return self.persist(attempt, stop)

    def persist(self, action: Callable[[], Outcome], stop: Event) -> Outcome:
        """Run `action`. If the radio is lost, reconnect and retry for up to `reconnect_seconds`."""
        deadline = None
        try:
            while True:
                try:
                    outcome = self._attempt(action, stop)
                    break
                except RadioLost as error:
                    self._loop, self._lost, self.reconnecting = None, True, True
                    if deadline is None:
                        deadline = time.monotonic() + self._reconnect_seconds
                        log.warning("%s Reconnecting for up to %g s.", error, self._reconnect_seconds)
                    if time.monotonic() >= deadline:
                        raise RadioError(
                            f"Gave up reconnecting after {self._reconnect_seconds:g} s. {error}"
                        ) from None
                    stop.wait(_RETRY_PAUSE_S)
        finally:
            self.reconnecting = False
        if self._lost:
            self._lost = False
            self.reconnects += 1
            log.warning("Reconnected, with the same settings.")
        return outcome

    def _attempt(self, action: Callable[[], Outcome], stop: Event) -> Outcome:
        """After a stop nothing starts, and a capture during which the watchdog muted is discarded."""
        with self._lock:
            self._cut_short = False
            unless_stopped(stop)
            if self._lost:
                self.radio.reconnect()
            outcome = action()
            if self._cut_short:
                raise Stopped
            return outcome

    def mute(self) -> None:
        with self._lock:
            self._loop = None
            if self.transmitting and (self._supplied or self._opened_for):
                self.radio.mute()

    def close(self) -> None:
        with self._lock:
            self._loop, self._opened_for, self._lost = None, None, False
            if self._radio is not None:
                self._radio.close()
                if self._radio.transmitting:
                    self.unsilenced |= {self._radio.sender.uri}
                    self._abandoned = True


def bandwidth_findings(bench: Bench) -> list[Finding]:
    """For a bench that has been configured. Only boards report their bandwidth."""
    bandwidth_hz = getattr(bench.radio, "bandwidth_hz", None)
    rate_hz = bench.settings.sample_rate_hz
    # A board reads its sample rate back up to a few hertz off.
    if bandwidth_hz is None or rate_hz <= bandwidth_hz + 50:
        return []
    message = (
        f"The chip's analogue filters pass {bandwidth_hz / 1e6:g} MHz at most, so they attenuate the edges "
        f"of a signal of {rate_hz / 1e6:g} MS/s. That raises the EVM, and can look like multipath. Lower "
        f"`sample_rate` to {bandwidth_hz / 1e6:g} MS/s or less."
    )
    return [Finding(FindingCode.FILTER, message, {"bandwidth_hz": bandwidth_hz})]

"""Enforces the radio's limits, the safety ceiling and muting on a user's driver."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from drivers.errors import InputError
from drivers.exits import guard, unguard
from drivers.radio import Board, Capture, Limits, Radio, RadioError, RadioLost, RadioSettings, nearest
from drivers.samples import zero_bad_values

log = logging.getLogger(__name__)
_METHODS = ("limits", "configure", "transmit", "mute", "capture", "close")
_MEMBERS = ("boards", "sender", "transmitting", *_METHODS)


def require_radio(radio: object) -> None:
    """`reconnect` is not required, as only a radio that raises RadioLost needs it."""
    if isinstance(radio, type):
        raise InputError(f"{radio.__name__} is a class. Pass an instance of it.")
    if missing := [name for name in _MEMBERS if not hasattr(radio, name)]:
        raise InputError(
            f"{type(radio).__name__} is not a radio: it lacks {', '.join(missing)}. Implement drivers.Radio."
        )


class GuardedRadio:
    """Wraps a `Radio`. Any failure mutes the radio, and so does the end of the process.

    With a `name`, the driver's own exceptions become RadioErrors that give that name.
    """

    def __init__(self, radio: Radio, name: str | None = None) -> None:
        require_radio(radio)
        self._radio, self._name = radio, name
        #: The settings in force, if they have passed the checks.
        self._checked: RadioSettings | None = None
        self._sending = self._closed = False
        #: Those in the latest capture, which were set to zero.
        self.bad_samples = 0
        guard(self.close)

    @property
    def driver(self) -> Radio:
        """The user's own radio."""
        return self._radio

    @property
    def boards(self) -> tuple[Board, ...]:
        return tuple(self._radio.boards)

    @property
    def sender(self) -> Board:
        return self._radio.sender

    @property
    def transmitting(self) -> bool:
        return self._sending or bool(self._radio.transmitting)

    def limits(self) -> Limits:
        with self._calling("limits"):
            limits = self._radio.limits()
            if not isinstance(limits, Limits):
                raise RadioError(f"The radio's limits() returned {limits!r}. Return a drivers.Limits.")
            return limits

    def configure(self, settings: RadioSettings) -> RadioSettings:
        limits = self.limits()
        limits.check(settings, "frequency_hz", "sample_rate_hz", "tx_gain_db")
        # The range of the RX gain depends on the frequency, so the limits are read again after tuning.
        rx_gain_db = nearest(settings.rx_gain_db, limits.rx_gain_db)
        if rx_gain_db != settings.rx_gain_db:
            self._apply(replace(settings, rx_gain_db=rx_gain_db))
            self.limits().check(settings, "rx_gain_db")
        applied = self._apply(settings)
        self.limits().check(settings, "rx_gain_db")
        return applied

    def _apply(self, settings: RadioSettings) -> RadioSettings:
        self._checked = None
        with self._calling("configure"):
            applied = self._radio.configure(settings)
            if not isinstance(applied, RadioSettings):
                raise RadioError(
                    f"The radio's configure() returned {applied!r}. Return the RadioSettings that were "
                    "applied."
                )
            if not applied.tx_gain_db <= settings.tx_ceiling_db:
                raise RadioError(
                    f"The radio set a TX gain of {applied.tx_gain_db:g} dB instead of "
                    f"{settings.tx_gain_db:g} dB, which is above the safety ceiling of "
                    f"{settings.tx_ceiling_db:g} dB. Make its configure() round the gain down."
                )
        self._checked = applied
        return applied

    def transmit(self, samples: np.ndarray) -> None:
        if self._checked is None:
            raise RadioError("The radio's TX gain is not known to be safe. Configure it first.")
        self._sending = True
        with self._calling("transmit"):
            self._radio.transmit(samples)

    def mute(self) -> None:
        with self._calling("mute"):
            self._radio.mute()
        self._sending = False

    def capture(self, n: int) -> Capture:
        with self._calling("capture"), np.errstate(over="ignore"):
            capture = tuple(np.array(board, np.complex64, order="C") for board in self._radio.capture(n))
            shapes = [board.shape for board in capture]
            if len(shapes) != len(self.boards) or any(len(shape) != 2 for shape in shapes):
                raise RadioError(
                    f"The radio's capture({n}) returned arrays shaped {shapes}. Return a tuple with one "
                    "(n_rx, n) array for each board."
                )
            self.bad_samples = sum(map(zero_bad_values, capture))
            return capture

    def reconnect(self) -> None:
        with self._calling("reconnect"):
            self._radio.reconnect()

    def close(self) -> None:
        if self._closed:
            return
        try:
            if self.transmitting:
                self.mute()
        except Exception as error:
            log.warning("The radio could not be muted, and may still transmit. Power it off. %s", error)
        finally:
            self._closed = True
            unguard(self.close)
            with self._calling("close"):
                self._radio.close()

    @contextmanager
    def _calling(self, method: str) -> Iterator[None]:
        try:
            yield
        except RadioLost:
            raise
        except BaseException as error:
            with suppress(Exception):  # the first failure is the one to report
                self._radio.mute()
                self._sending = False
            if self._name and isinstance(error, Exception) and not isinstance(error, RadioError | InputError):
                raise RadioError(
                    f"The radio {self._name!r} raised {type(error).__name__} in {method}(): {error}. "
                    f"'mimo-testbed doctor --radio {self._name}' checks its driver."
                ) from error
            raise

"""Users' own drivers: a wrapper that enforces limits, ceiling and muting, and the checks they must pass."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from drivers.errors import InputError
from drivers.exits import guard, unguard
from drivers.radio import (
    N_TX,
    Board,
    Capture,
    Limits,
    Radio,
    RadioError,
    RadioLost,
    RadioSettings,
    nearest,
    zero_bad_values,
)

log = logging.getLogger(__name__)
_MEMBERS = ("boards", "sender", "transmitting", "limits", "configure", "transmit", "mute", "capture", "close")
#: The samples in a test capture, and the cycles of the test tone in it.
_SAMPLES, _TONE_BIN = 4096, 512


def _require_radio(radio: object) -> None:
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
        _require_radio(radio)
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


def check_radio(radio: Radio, settings: RadioSettings | None = None) -> list[str]:
    """Test a driver, and return a sentence for each fault. This transmits a tone, and closes the radio.

    Args:
        radio: An open radio whose transmitters are cabled to its receivers through attenuators.
        settings: The settings for the test. Default: those of `RadioSettings()`, moved into its limits.

    >>> from drivers.models.channels import cable
    >>> from drivers.models.simulated import Scene, SimulatedRadio
    >>> check_radio(SimulatedRadio(Scene(cable(2, 2), snr_db=40)))
    []
    """
    _require_radio(radio)
    faults: list[str] = []
    try:
        if radio.transmitting:
            faults.append("The radio transmits as soon as it is opened. Mute it in the constructor.")
        limits, defaults = radio.limits(), RadioSettings()
        settings = settings or RadioSettings(
            **{name: nearest(getattr(defaults, name), span) for name, span in vars(limits).items()}
        )
        limits.check(settings, "frequency_hz", "sample_rate_hz", "tx_gain_db")
        faults += _check_configure(radio, settings)
        if not faults:  # otherwise it is not safe to transmit
            faults += _check_samples(radio, settings)
    except (RadioError, AttributeError, TypeError, IndexError, OSError) as error:
        faults.append(f"The driver raised {type(error).__name__}: {error}")
    finally:
        faults += _check_close(radio)
    return faults


def _check_configure(radio: Radio, settings: RadioSettings) -> Iterator[str]:
    # 0.1 dB less lies between two steps of any common attenuator, which tests the rounding.
    off_step_db = max(settings.tx_gain_db - 0.1, radio.limits().tx_gain_db[0])
    for requested in (replace(settings, tx_gain_db=off_step_db), settings):
        applied = radio.configure(requested)
        if not isinstance(applied, RadioSettings):
            yield "configure() must return the RadioSettings that the radio applied."
            return
        if applied.tx_gain_db > requested.tx_gain_db:
            yield (
                f"configure() set a TX gain of {applied.tx_gain_db:g} dB, above the requested "
                f"{requested.tx_gain_db:g} dB. Round TX gains down."
            )
    if radio.transmitting:
        yield "configure() must not start the transmitter."


def _check_samples(radio: Radio, settings: RadioSettings) -> Iterator[str]:
    shapes = [np.shape(samples) for samples in radio.capture(_SAMPLES)]
    expected = [(board.n_rx, _SAMPLES) for board in radio.boards]
    if shapes != expected:
        yield f"capture() must return one array for each board, shaped {expected}, but returned {shapes}."
        return
    tone = 0.25 * np.exp(2j * np.pi * _TONE_BIN * np.arange(_SAMPLES) / _SAMPLES)
    for tx in range(min(radio.sender.n_rx, N_TX)):
        loop = np.zeros((N_TX, _SAMPLES), np.complex64)
        loop[tx] = tone
        radio.transmit(loop)
        if not radio.transmitting:
            yield "`transmitting` must be True after transmit()."
        if not _receives_tone(radio):
            yield (
                f"The first capture after transmit() lacks TX{tx + 1}'s tone. Check the cables, that no old "
                "samples are buffered, and that I and Q are not swapped."
            )
        radio.mute()
        if radio.transmitting or _receives_tone(radio):
            yield f"TX{tx + 1} is still on after mute(), or capture() returns old samples."
    radio.transmit(loop)
    radio.reconnect()
    if radio.transmitting or _receives_tone(radio):
        yield "reconnect() must leave the transmitter muted."
    radio.configure(settings)
    radio.transmit(loop)


def _receives_tone(radio: Radio) -> bool:
    power = np.abs(np.fft.fft(np.concatenate(radio.capture(_SAMPLES)) * np.hanning(_SAMPLES))) ** 2
    # A carrier offset may move the tone.
    near = power[:, _TONE_BIN - 128 : _TONE_BIN + 128].max(axis=1)
    floor = np.maximum(np.median(power, axis=1), np.finfo(np.float32).eps * power.max(axis=1))
    return bool((near > 100 * floor).any())  # the false-alarm rate is 2**-100 per bin


def _check_close(radio: Radio) -> Iterator[str]:
    try:
        radio.close()
        if radio.transmitting:
            yield "close() must mute the transmitter."
            radio.mute()
        radio.close()
    except Exception as error:
        yield f"close() must be safe to call twice, but raised {type(error).__name__}: {error}"

"""One libiio context: opening it, identifying the board, transferring buffers, and releasing it."""

import errno
import gc
import math
import re
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from threading import Timer
from typing import Any, TypeVar

import numpy as np

from drivers.ad936x import library
from drivers.errors import InputError
from drivers.radio import Board, RadioError, RadioLost

_PHY, _PHY_B, _DAC = "ad9361-phy", "ad9361-phy-B", "cf-ad9361-dds-core-lpc"
TIMEOUT_S = 3.0

#: A request that finds the board busy is repeated for this long, with this pause.
_BUSY_S, _BUSY_PAUSE_S = 1.0, 0.05
_CHECK_CONNECTION = "Check its power, its cable and the address."
_NEW_ADDRESS = " A usb: address changes with each replug or reboot: 'doctor --scan' shows the new one."
_ADVICE = {
    errno.ECONNREFUSED: "No IIO server runs at that address. Check the address, or power-cycle the board.",
    errno.EBUSY: "Another program is using the board. Close that program, or replug the board.",
    errno.EACCES: "Permission was denied. Install Analog Devices' udev rule, and replug the board.",
}
#: These errors mean that the board is reachable, but rejected the request.
_REFUSALS = (errno.EINVAL, errno.ERANGE, errno.ENOMEM, errno.EOPNOTSUPP, errno.EFAULT, errno.ENOENT)
_ENABLE_2R2T = """On a Pluto rev C or D with firmware 0.39 or later, log in (ssh root@ its address) and run:
  fw_setenv attr_name compatible
  fw_setenv attr_val ad9361
  fw_setenv compatible ad9361
  fw_setenv mode 2r2t
  reboot
Check with fw_printenv. RX2 and TX2 are U.FL sockets inside the case. Some clones ignore these variables and
need their maker's 2r2t firmware."""
Outcome = TypeVar("Outcome")


def second_channel(model: str) -> str:
    """Whether and how a board with one channel can get a second."""
    if re.search(r"Rev\.? ?[AB]\b", model):
        return "A Pluto of this revision has no second channel."
    if "Pluto" in model:
        return f"For two real antennas, put it in 2r2t mode. {_ENABLE_2R2T}"
    return "An AD9364 has no second channel. An AD9361 gets one with 2r2t in its device tree."


class Refused(RadioError):
    """The board is reachable, but rejected a request."""


@contextmanager
def translated(uri: str, action: str) -> Iterator[None]:
    """Turn libiio's errors into RadioErrors, and keep their tracebacks from holding the context open."""
    try:
        yield
    except OSError as error:
        traceback.clear_frames(error.__traceback__)
        cause = f"{error.strerror} (errno {error.errno})"
        if error.errno in _REFUSALS:
            raise Refused(f"{uri} refused {action}: {cause}.") from None
        advice = _ADVICE.get(error.errno or 0, _CHECK_CONNECTION)
        raise RadioLost(f"{uri} stalled or disconnected while {action}: {cause}. {advice}") from None
    except KeyError as error:
        traceback.clear_frames(error.__traceback__)
        raise Refused(f"{uri} has no attribute {error}, needed for {action}. Update its firmware.") from None


def _when_free(request: Callable[[], Outcome]) -> Outcome:
    """Repeat `request` briefly while the board is busy: what this program has just closed may still be open.

    iiod itself waits only about 50 ms for a cyclic buffer to close.
    """
    deadline = time.monotonic() + _BUSY_S
    while True:
        try:
            return request()
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        time.sleep(_BUSY_PAUSE_S)


class Connection:
    """`sdr` is the pyadi object, and `context` the libiio context beneath it.

    `board` has as many transmitters as receivers, and `chips` names its control devices. A board that refuses
    the connection is tried `attempts` times.
    """

    def __init__(self, uri: str, attempts: int = 3) -> None:
        if not uri.partition(":")[2].split(":")[0].strip() and uri != "local:":
            raise InputError(f"{uri!r} names no board. Write ip:HOST or usb:X.Y.Z.")  # libiio would scan
        self.uri = uri
        self._adi, iio = library.load()
        self.context: Any = _open(iio, uri, attempts)
        self.sdr: Any = None
        self._rx_buffer: Any = None
        #: The highest sample rate that the board has offered. None while a decimating filter has hidden it.
        self.top_rate_hz: float | None = None
        try:
            with translated(uri, "connecting"):
                self.context.set_timeout(int(1000 * TIMEOUT_S))
            self.board, self.chips = _identify(self.context, uri)
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)
            self.release()
            raise

    def start_pyadi(self) -> None:
        if len(self.chips) == 1:
            self.sdr = (self._adi.ad9364 if self.board.n_rx == 1 else self._adi.ad9361)(self.context)
        else:
            # FMComms5 takes no open context, but it keeps one that it already has.
            self.sdr = self._adi.FMComms5.__new__(self._adi.FMComms5)
            self.sdr._ctx = self.context
            with self._without_sync():
                self.sdr.__init__(self.uri)
        self.sdr.tx_cyclic_buffer = True
        self._set_queue_depth(1)  # or iiod 1.x sends three blank loops first

    def _set_queue_depth(self, depth: int) -> None:
        for core in (self.sdr._rxadc, self.sdr._txdac):
            _when_free(partial(core.set_kernel_buffers_count, depth))

    @contextmanager
    def tuning(self) -> Iterator[None]:
        """Use a timeout of 30 s in this block. Tuning runs several calibrations, of up to about 5 s each."""
        self.context.set_timeout(30_000)
        try:
            yield
        finally:
            with suppress(OSError):  # the board may be gone
                self.context.set_timeout(int(1000 * TIMEOUT_S))

    def set_rate(self, rate_hz: int) -> None:
        """Set the sample rate. pyadi loads a matching FIR filter."""
        with self._without_sync():
            self.sdr.sample_rate = rate_hz

    def sync_chips(self) -> str | None:
        """Align the sampling of an FMCOMMS5's chips. Returns the reason for a failure, or None."""
        if (helper := self._adi.fmcomms5.libad9361) is None:
            return "Install libad9361 (on Debian, libad9361-0) and pylibad9361."
        try:
            with translated(self.uri, "multichip sync"):
                helper.fmcomms5_multichip_sync(self.context, 3)  # flags: check the rates and the timing
        except Refused as refusal:
            return f"{refusal} Update its firmware."
        return None

    @contextmanager
    def _without_sync(self) -> Iterator[None]:
        """pyadi would sync the chips at the wrong moments, and fail outright where a board refuses it."""
        module = self._adi.fmcomms5
        helper, module.libad9361 = module.libad9361, None
        try:
            yield
        finally:
            module.libad9361 = helper

    def play(self, samples: np.ndarray) -> None:
        """Loop samples of full scale 1. Unused transmitters get zeros, or the DDS would drive them."""
        self._check_size(samples.shape[1])
        rails = np.zeros((self.board.n_rx, 2 * samples.shape[1]), np.float32)
        rails[: len(samples)] = np.ascontiguousarray(samples[: len(rails)], np.complex64).view(np.float32)
        if not np.isfinite(rails).all():
            raise InputError("The samples to transmit contain NaN or infinity. Pass finite values.")
        # pyadi casts without rounding or clipping, and the converter takes the top 12 of 16 bits.
        words = 16 * np.clip(np.rint(2048 * rails), -2048, 2047)
        self.sdr.tx_destroy_buffer()
        with self._watchdog(words.nbytes / 2, 0):
            rows = list(words.view(np.complex64))
            _when_free(lambda: self.sdr.tx(rows if len(rows) > 1 else rows[0]))

    def record(self, n: int, rate_hz: float, discard: int, skip: int = 0) -> np.ndarray:
        """n samples in converter counts. The buffer is new, so nothing in it is older than this call.

        Before them, `discard` whole buffers are dropped, and `skip` samples if there is room for those.
        """
        self._check_size(n)
        skip = min(skip, self._most_samples - n) // 4 * 4
        n += skip
        self.context.set_timeout(int(1000 * max(TIMEOUT_S, 1 + 4 * n / rate_hz)))
        self.sdr.rx_buffer_size = math.ceil(n / 4) * 4
        self._rx_buffer = None
        self.sdr.rx_destroy_buffer()  # one may be left from a read that was refused
        _when_free(lambda: self.sdr._rx_init_channels())
        self._rx_buffer = self.sdr._rxbuf  # held, so that `release` can cancel it after a failure
        for _ in range(discard + 1):
            with self._watchdog(4 * self.board.n_rx * n, n / rate_hz):
                rows = np.atleast_2d(self.sdr.rx())
        self._rx_buffer = None
        self.sdr.rx_destroy_buffer()
        if len(rows[0]) < n:
            raise RadioLost(f"{self.uri} sent {len(rows[0])} of {n} samples. {_CHECK_CONNECTION}")
        return rows[:, skip:n].astype(np.complex64)

    def restore_queue(self) -> None:
        """Restore the kernel's default queue. A depth of one would leave gaps in other programs' streams."""
        if self.sdr is not None and self._rx_buffer is None:
            with suppress(OSError):
                self._set_queue_depth(4)

    def release(self) -> None:
        """Free the board without waiting for it: buffers first, as libiio requires, then the context."""
        if self.sdr is not None:
            self._cancel()
            self._rx_buffer = None
            self.sdr.rx_destroy_buffer()
            self.sdr.tx_destroy_buffer()
        self.sdr = self.context = None
        gc.collect()

    def _cancel(self) -> None:
        for buffer in (self._rx_buffer, self.sdr and self.sdr._txbuf):
            if buffer is not None:
                buffer.cancel()

    @contextmanager
    def _watchdog(self, size_bytes: float, seconds: float) -> Iterator[None]:
        """Cancel a transfer that takes far too long. On Windows, buffers have no timeout."""
        # A transfer below 200 kB/s counts as stalled. The limit is low, so that a slow network still works.
        timer = Timer(2 * TIMEOUT_S + 4 * seconds + size_bytes / 2e5, self._cancel)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    @property
    def _most_samples(self) -> int:
        return 2**24 // (4 * self.board.n_rx)  # the kernel's default limit on one block is 16 MiB

    def _check_size(self, n: int) -> None:
        if n > (most := self._most_samples):
            raise InputError(
                f"{self.uri} holds {most} samples in a buffer, not {n}. Lower `snapshot_frames` or `payload`."
            )


def _open(iio: Any, uri: str, attempts: int) -> Any:
    for attempt in range(attempts):
        try:
            return _when_free(partial(iio.Context, uri))
        except OSError as error:
            number, cause = error.errno or 0, error.strerror
        if number != errno.ECONNREFUSED or attempt == attempts - 1:
            break
        time.sleep(0.3)
    advice = _ADVICE.get(
        number, _CHECK_CONNECTION + _NEW_ADDRESS if uri.startswith("usb:") else _CHECK_CONNECTION
    )
    raise RadioLost(f"Cannot open {uri}: {cause} (errno {number}). {advice}")


def _identify(context: Any, uri: str) -> tuple[Board, tuple[str, ...]]:
    """The board, and the names of its chips' control devices.

    Both follow from the devices and channels, since the model string can be wrong (on clones) or absent.
    """
    names = [device.name for device in context.devices if device.name]
    chips = tuple(name for name in (_PHY, _PHY_B) if name in names)
    adc = "cf-ad9361-A" if _PHY_B in names else "cf-ad9361-lpc"
    if not {_PHY, _DAC, adc} <= set(names):
        raise RadioError(
            f"{uri} is not a supported AD936x board: its devices are "
            f"{', '.join(names) or 'none'}. Check the address, and that the board has booted fully."
        )
    cores = map(context.find_device, (adc, _DAC))
    rails = min(sum(channel.scan_element for channel in core.channels) for core in cores)
    channels = rails // 2  # each has an I and a Q rail
    model = context.attrs.get("hw_model") or _model_from_devices(names, channels)
    if channels < 1 or (len(chips) > 1 and channels < 4):
        raise RadioError(f"{uri} ({model}) streams too few channels. Put both of its chips in 2r2t mode.")
    return Board(uri, model, min(channels, 2 * len(chips)), context.attrs.get("hw_serial", "")), chips


def _model_from_devices(names: list[str], channels: int) -> str:
    if _PHY_B in names:
        return "FMCOMMS5"
    if channels < 2:
        return "AD9364 board"
    return "ADRV9361-Z7035" if "ad9517-3" in names else "FMCOMMS2/3"

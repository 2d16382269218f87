"""The iiod text protocol for one connection, and the buffers that it opens."""

import errno
import itertools
import math
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from drivers.virtual import quirks
from drivers.virtual.board import Sampler, VirtualBoard
from drivers.virtual.description import Device
from drivers.virtual.fabric import OVERFLOW, STATUS
from drivers.virtual.transceiver import failure, invalid, number

_MAX_BLOCK_BYTES = 2**24
#: iiod waits this long for a buffer to close, and then answers EBUSY.
_PATIENCE_S = 0.05
#: The protocol uses Linux's errno values on every system.
_LINUX = {errno.EOPNOTSUPP: 95, errno.ETIMEDOUT: 110}


class _Stream:
    """An open buffer: the kernel's queue of captured blocks, or the DMA that feeds the DACs.

    It holds `length` samples for the rails in `mask`. Its size is fixed while it is open.
    """

    def __init__(self, board: VirtualBoard, device: Device, length: int, mask: int, cyclic: bool) -> None:
        self.board, self.device, self.length, self._cyclic = board, device, length, cyclic
        self.rails = [rail for rail in range(device.stream_channels) if mask >> rail & 1]
        self.sample_bytes = 2 * len(self.rails)
        if not self.rails or length < 1:
            raise invalid()
        if length * self.sample_bytes > _MAX_BLOCK_BYTES:
            raise failure(errno.ENOMEM)
        self.output = device.channels[0].output
        self._queue: deque[tuple[float, Sampler]] = deque()
        self._free_at_s = board.air.now_s()
        self._played = False
        with board.air.lock:
            if device.name in board.streaming:
                raise failure(errno.EBUSY)
            self._streaming = board.streaming  # a reboot gives the board a new set
            self._streaming.add(device.name)
            if not self.output:
                self._enqueue(board.queue_depth[device.name])

    @property
    def _rate_hz(self) -> float:
        return self.board.chips[0].rate_hz * (1 + self.board.ppm * 1e-6)

    def _enqueue(self, count: int) -> None:
        """Blocks are captured as soon as there is room for them, under the settings of that moment."""
        sampler = self.board.sampler()
        for _ in range(count):
            self._queue.append((self._free_at_s, sampler))
            self._free_at_s += self.length / self._rate_hz

    def read(self, n: int) -> Iterator[bytes]:
        """The first n samples of the oldest block, in pieces, and no sooner than the air delivers them."""
        air = self.board.air
        if self.board.tdd and not self.board.tdd.rx_open:
            raise failure(errno.ETIMEDOUT)
        start_s, sampler = self._queue.popleft()
        gap = air.disturbances.gap(n, self.board.rng)
        for first, end in itertools.pairwise(sorted({*range(0, n, 2**17), gap.start, n})):
            count, skipped = end - first, len(gap) if first >= gap.start else 0
            counts = sampler(start_s + (first + skipped) / self._rate_hz, count)
            time.sleep(max(start_s + (first + count) / self._rate_hz - air.now_s(), 0))
            if first + count == n:
                self._refill()
            yield np.stack([counts[rail // 2, :, rail % 2] for rail in self.rails], axis=1).tobytes()

    def _refill(self) -> None:
        if (now_s := self.board.air.now_s()) > self._free_at_s:  # the queue was full: samples are lost
            self._free_at_s = now_s
            cells = self.board.registers[self.device.name].cells
            cells[STATUS] = cells.get(STATUS, 0) | OVERFLOW
        self._enqueue(1)

    def check_write(self, size: int) -> None:
        if not self.output or size % self.sample_bytes or not 0 < size <= self.length * self.sample_bytes:
            raise invalid()
        if self._cyclic and self._played:
            raise failure(errno.EBUSY)

    def write(self, data: bytes) -> None:
        words = np.frombuffer(data, "<i2").reshape(-1, len(self.rails))
        if self._cyclic:
            time.sleep(len(data) / 20e6)  # it starts to play once it has crossed USB 2.0
        time.sleep(max(self._free_at_s - self.board.air.now_s(), 0))
        self._free_at_s = self.board.air.now_s() + len(words) / self._rate_hz
        self.board.play(dict(zip(self.rails, words.T, strict=True)), self._cyclic)
        self._played = True

    def close(self) -> None:
        with self.board.air.lock:
            if self.output and self._streaming is self.board.streaming:
                self.board.play({}, cyclic=False)
            self._streaming.discard(self.device.name)


class _LostFraming(Exception):
    """The following bytes can no longer be separated into commands."""


def _count(word: str, most: int) -> int:
    return int(number(word, 0, most, whole=True))


class Session:
    """`claim` is called when the client opens a context, and may refuse it."""

    def __init__(
        self, peer: socket.socket, board: VirtualBoard, faults: quirks.Faults, claim: Callable[[], None]
    ) -> None:
        self._peer, self._board, self._faults, self._claim = peer, board, faults, claim
        self._input = peer.makefile("rb")
        self._streams: dict[str, _Stream] = {}

    def serve(self) -> bool:
        """Answer until the client disconnects. Returns whether the client sent EXIT."""
        try:
            while line := self._input.readline(1024):
                words = line.decode("ascii", "replace").split()
                self._faults.wait_out_stall()
                if not line.endswith(b"\n"):
                    raise _LostFraming
                if words and words[0].upper() == "EXIT":
                    return True
                if words:
                    self._answer(words[0].upper(), words[1:])
        except _LostFraming:
            with suppress(OSError):
                self._reply(-errno.EINVAL)
        except OSError:
            pass  # the client has disconnected, which is a normal end of a session
        finally:
            self._input.close()
            for stream in self._streams.values():
                stream.close()
        return False

    def _answer(self, command: str, words: list[str]) -> None:
        try:
            self._dispatch(command, words)
        except ConnectionError:
            raise
        except OSError as error:
            code = error.errno or errno.EIO
            self._reply(-_LINUX.get(code, code))

    def _dispatch(self, command: str, words: list[str]) -> None:
        match command, words:
            case "VERSION", []:
                self._peer.sendall(b"0.25.virtual\n")
            case "PRINT", []:
                self._claim()
                self._reply_with(self._board.description.xml())
            case "TIMEOUT", [milliseconds]:
                _count(milliseconds, 2**32)
                self._reply(0)
            case "SET", [device, "BUFFERS_COUNT", depth]:
                self._await_close(self._device(device))
                self._board.queue_depth[self._device(device).name] = int(number(depth, 1, 64, whole=True))
                self._reply(0)
            case (("GETTRIG" | "SETTRIG"), [_, *_]):
                raise failure(errno.ENOENT)
            case "READ", [device, *place]:
                self._reply_with(self._board.read(*self._locate(device, place)).encode() + b"\0")
            case "WRITE", [device, *place, size]:
                self._write_attribute(device, place, size)
            case "OPEN", [device, length, mask, *cyclic] if cyclic in ([], ["CYCLIC"]):
                self._open(self._device(device), _count(length, 2**40), mask, bool(cyclic))
            case "CLOSE", [device]:
                self._close(self._stream(device))
            case "READBUF", [device, size]:
                self._read_buffer(self._stream(device), _count(size, _MAX_BLOCK_BYTES))
            case "WRITEBUF", [device, size]:
                self._write_buffer(self._stream(device), _count(size, _MAX_BLOCK_BYTES))
            case _:
                raise invalid()

    def _reply(self, code: int) -> None:
        self._peer.sendall(b"%d\n" % code)

    def _reply_with(self, value: bytes) -> None:
        self._peer.sendall(b"%d\n%s\n" % (len(value), value))

    def _receive(self, size: int) -> bytes:
        if len(data := self._input.read(size)) < size:
            raise ConnectionResetError
        return data

    def _device(self, word: str) -> Device:
        for key, device in self._board.description.devices.items():
            if word in (key, device.name):
                return device
        raise failure(errno.ENODEV)

    def _stream(self, word: str) -> _Stream:
        if (name := self._device(word).name) not in self._streams:
            raise failure(errno.EBADF)
        return self._streams[name]

    def _locate(self, word: str, place: list[str]) -> tuple[str, str]:
        """(device name, file) of an attribute."""
        device = self._device(word)
        match place:
            case [("INPUT" | "OUTPUT") as side, name, attribute]:
                found = [
                    c for c in device.channels if name in (c.id, c.name) and c.output == (side == "OUTPUT")
                ]
                if not found:
                    raise failure(errno.ENXIO)
                file = found[0].files.get(attribute, "")
            case [("DEBUG" | "BUFFER") as kind, attribute]:
                file = f"{kind.lower()}/{attribute}"
            case [attribute]:
                file = attribute
            case _:
                raise invalid()
        if file not in device.values:
            raise failure(errno.ENOENT)
        return device.name, file

    def _write_attribute(self, device: str, place: list[str], size: str) -> None:
        if (length := _count(size, 2**40)) > 2**14:
            raise _LostFraming
        text = self._receive(length).decode("ascii", "replace").strip("\0 \r\n")
        self._board.write(*self._locate(device, place), text)
        self._reply(length)

    def _open(self, device: Device, length: int, mask: str, cyclic: bool) -> None:
        try:
            bits = int(mask, 16)
        except ValueError:
            raise invalid() from None
        self._await_close(device)
        self._streams[device.name] = _Stream(self._board, device, length, bits, cyclic)
        self._reply(0)

    def _close(self, stream: _Stream) -> None:
        self._streams.pop(stream.device.name).close()
        if stream.output and "slow-close" in self._board.quirks:
            self._faults.closing_until[stream.device.name] = time.monotonic() + quirks.CLOSING_S
        self._reply(0)

    def _await_close(self, device: Device) -> None:
        remaining_s = self._faults.closing_until.get(device.name, 0) - time.monotonic()
        if remaining_s > 0:
            time.sleep(min(remaining_s, _PATIENCE_S))
        if remaining_s > _PATIENCE_S:
            raise failure(errno.EBUSY)

    def _read_buffer(self, stream: _Stream, size: int) -> None:
        if stream.output or not size or size % stream.sample_bytes:
            raise invalid()
        digits = 8 * math.ceil(len(stream.device.channels) / 32)
        mask = b"%0*x\n" % (digits, sum(1 << rail for rail in stream.rails))
        for first in range(0, samples := size // stream.sample_bytes, stream.length):
            for piece in stream.read(min(stream.length, samples - first)):
                self._faults.wait_out_stall()
                time.sleep(len(piece) / self._faults.bytes_per_second)
                self._peer.sendall(b"%d\n%s%s" % (len(piece), mask, piece))
                mask = b""

    def _write_buffer(self, stream: _Stream, size: int) -> None:
        stream.check_write(size)
        self._reply(0)
        stream.write(self._receive(size))
        self._reply(size)

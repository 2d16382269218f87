"""Open buffers: the kernel's queue of captured blocks, and the DMA that feeds the DACs."""

import errno
import itertools
import time
from collections import deque
from collections.abc import Iterator

import numpy as np

from drivers.virtual.board import Sampler, VirtualBoard
from drivers.virtual.description import Device
from drivers.virtual.fabric import OVERFLOW, STATUS
from drivers.virtual.transceiver import invalid

MAX_BLOCK_BYTES = 2**24
_PIECE = 2**17
#: A cyclic buffer starts to play once it has crossed USB 2.0.
_LOAD_BYTES_PER_SECOND = 20e6


class Stream:
    """A buffer of `length` samples, for the rails in `mask`. Its size is fixed while it is open."""

    def __init__(self, board: VirtualBoard, device: Device, length: int, mask: int, cyclic: bool) -> None:
        self.board, self.device, self.length, self._cyclic = board, device, length, cyclic
        self.rails = [rail for rail in range(device.stream_channels) if mask >> rail & 1]
        self.sample_bytes = 2 * len(self.rails)
        if not self.rails or length < 1:
            raise invalid()
        if length * self.sample_bytes > MAX_BLOCK_BYTES:
            raise OSError(errno.ENOMEM, "Cannot allocate memory")
        self.output = device.channels[0].output
        self._queue: deque[tuple[float, Sampler]] = deque()
        self._free_at_s = board.air.now_s()
        self._played = False
        with board.air.lock:
            if device.name in board.streaming:
                raise OSError(errno.EBUSY, "Device or resource busy")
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
            raise OSError(errno.ETIMEDOUT, "Connection timed out")
        start_s, sampler = self._queue.popleft()
        gap = self.board.gap(n)
        for first, end in itertools.pairwise(sorted({*range(0, n, _PIECE), gap.start, n})):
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
            raise OSError(errno.EBUSY, "Device or resource busy")

    def write(self, data: bytes) -> None:
        words = np.frombuffer(data, "<i2").reshape(-1, len(self.rails))
        if self._cyclic:
            time.sleep(len(data) / _LOAD_BYTES_PER_SECOND)
        time.sleep(max(self._free_at_s - self.board.air.now_s(), 0))
        self._free_at_s = self.board.air.now_s() + len(words) / self._rate_hz
        self.board.play(dict(zip(self.rails, words.T, strict=True)), self._cyclic)
        self._played = True

    def close(self) -> None:
        with self.board.air.lock:
            if self.output and self._streaming is self.board.streaming:
                self.board.play({}, cyclic=False)
            self._streaming.discard(self.device.name)

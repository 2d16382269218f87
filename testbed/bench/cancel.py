"""Requests to stop, which arrive even while the main thread is stuck in a user's code."""

import os
import signal
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Event, Thread
from typing import Any

_POLL_S = 0.02
_listening: list[socket.socket] = []
if hasattr(os, "register_at_fork"):  # signals to a plug-in's forked workers are not meant for the run
    os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1) if _listening else None)


class Abandonable(Event):
    """A stop whose owner may end the process without waiting for the run, and then reports `so_far()`."""

    def __init__(self) -> None:
        super().__init__()
        self.so_far: Callable[[], Any] = lambda: None


class Cancel(Abandonable):
    """An event that also counts as set once its parent is. Setting it leaves the parent alone."""

    def __init__(self, parent: Event | None = None) -> None:
        super().__init__()
        self._parent = parent or Event()

    def is_set(self) -> bool:
        return super().is_set() or self._parent.is_set()

    def wait(self, timeout: float | None = None) -> bool:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while not self.is_set() and time.monotonic() < deadline:
            super().wait(_POLL_S)
        return self.is_set()


def offer(stop: Event | None, so_far: Callable[[], object]) -> None:
    """Tell the owner of `stop` how to get the result so far. It would call `so_far` from another thread."""
    if isinstance(stop, Abandonable):
        stop.so_far = so_far


@contextmanager
def on_signals(numbers: Sequence[int], act: Callable[[int], None]) -> Iterator[None]:
    """Call `act(number)` for each of these signals, on a thread of its own. Leaving waits for that thread.

    Python runs a signal handler only on the main thread, between two of its instructions, so never during a
    long call into compiled code. The signal's number reaches the wake-up socket at once.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def listen() -> None:
        while received := reader.recv(1):
            if received[0] in numbers:
                act(received[0])

    def forward(number: int, frame: object) -> None:
        if signal.set_wakeup_fd(writer.fileno()) != writer.fileno():  # a plug-in's event loop had taken it
            with suppress(OSError):
                writer.send(bytes([number]))

    listener = Thread(target=listen, name="signals", daemon=True)
    listener.start()
    _listening.append(writer)
    previous_fd = signal.set_wakeup_fd(writer.fileno())
    previous = {number: signal.signal(number, forward) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(previous_fd)
        _listening.remove(writer)
        with reader, writer:
            writer.shutdown(socket.SHUT_WR)
            listener.join()

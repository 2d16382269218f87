"""Stopping one run without stopping whatever started it."""

import time
from threading import Event

_POLL_S = 0.02


class Cancel(Event):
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

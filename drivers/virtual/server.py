"""Serves a virtual board on 127.0.0.1, and can simulate unplugging it."""

import errno
import math
import os
import socket
import time
from contextlib import suppress
from functools import partial
from threading import Event, RLock, Thread
from typing import Self

from drivers.errors import InputError
from drivers.virtual.board import VirtualBoard
from drivers.virtual.protocol import Session
from drivers.virtual.quirks import Faults

_HOST = "127.0.0.1"
_MAX_CONNECTIONS = 64
_POLL_S = 0.05


class Server:
    """Runs on threads of its own until it is closed. Port 0 picks a free port."""

    def __init__(self, board: VirtualBoard, port: int = 0) -> None:
        self.board, self.faults = board, Faults()
        self._lock, self._closed = RLock(), Event()
        self._peers: set[socket.socket] = set()
        self._contexts: set[socket.socket] = set()
        self._unplugged_until: float | None = None
        try:
            self._listener = _bound(port)
        except OSError as error:
            raise InputError(
                f"Cannot serve on port {port}: {error.strerror}. Choose another --port, or 0 for a free one."
            ) from error
        self._listener.listen()
        self.port = self._listener.getsockname()[1]
        self.uri = f"ip:{_HOST}:{self.port}"
        self._thread = Thread(target=self._accept, name="virtual board", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def contexts(self) -> int:
        """How many clients hold the board open."""
        return len(self._contexts)

    def unplug(self, seconds: float = math.inf) -> None:
        """Cut every connection and refuse new ones for a while. The board keeps its power and settings."""
        with self._lock:
            self._listener.close()
            self._listener = _bound(self.port)
            self._unplugged_until = time.monotonic() + seconds
            self._cut()

    def reboot(self, seconds: float = 0.0) -> None:
        """Like `unplug`, but the board comes back as after power-on."""
        with self._lock:
            self.unplug(seconds)
            self.board.boot()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        with self._lock:
            self._listener.close()
            self._cut()
        self.faults.stall(0)

    def _cut(self) -> None:
        for peer in self._peers:
            with suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)
        self._contexts.clear()

    def _accept(self) -> None:
        while not self._closed.is_set():
            with self._lock:
                if self._unplugged_until is not None and time.monotonic() >= self._unplugged_until:
                    self._listener.listen()
                    self._unplugged_until = None
                listener = self._listener if self._unplugged_until is None else None
            if listener is None:
                self._closed.wait(_POLL_S)
                continue
            with suppress(OSError):  # it times out, and `unplug` may close the listener at any moment
                self._start_session(listener.accept()[0])

    def _start_session(self, peer: socket.socket) -> None:
        with self._lock:
            if len(self._peers) >= _MAX_CONNECTIONS or self._unplugged_until is not None:
                peer.close()
                return
            self._peers.add(peer)
        Thread(target=self._serve, args=(peer,), name="iiod client", daemon=True).start()

    def _serve(self, peer: socket.socket) -> None:
        sent_exit = False
        try:
            peer.setblocking(True)
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sent_exit = Session(peer, self.board, self.faults, partial(self._claim, peer)).serve()
        finally:
            with self._lock:
                if self.faults.fragile and not sent_exit and peer in self._contexts:
                    self.unplug()
                self._peers.discard(peer)
                self._contexts.discard(peer)
                peer.close()

    def _claim(self, peer: socket.socket) -> None:
        with self._lock:
            if self.faults.exclusive and self._contexts - {peer}:
                raise OSError(errno.EBUSY, "Device or resource busy")
            self._contexts.add(peer)


def _bound(port: int) -> socket.socket:
    """Until it listens, this socket holds the port and refuses connections."""
    deadline = time.monotonic() + 4 * _POLL_S
    while True:
        listener = socket.socket()
        listener.settimeout(_POLL_S)
        if os.name != "nt":  # there, the option would let two servers share a port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            listener.bind((_HOST, port))
            return listener
        except OSError:
            listener.close()
            if time.monotonic() > deadline:  # a closed listener lives on while `accept` waits on it
                raise
            time.sleep(_POLL_S / 5)

"""Closes open radios when the process ends."""

import atexit
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import NoReturn

#: Long enough for a board that has stopped answering to time out, and be tried once more.
_CLOSING_S = 15
_open: list[Callable[[], None]] = []
#: Unless they are handled, these end a process without any clean-up.
SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGQUIT") if hasattr(signal, name)]


def guard(close: Callable[[], None]) -> None:
    """Have `close` called at exit, also on signals that would end the process without any clean-up."""
    _open.append(close)
    _swap_handlers(signal.SIG_DFL, _exit)


def unguard(close: Callable[[], None]) -> None:
    if close in _open:
        _open.remove(close)
    if not _open:
        _swap_handlers(_exit, signal.SIG_DFL)


def _swap_handlers(old: object, new: Callable[[int, object], None] | signal.Handlers) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in SIGNALS:
            if signal.getsignal(number) is old:
                signal.signal(number, new)


def _exit(number: int, frame: object) -> None:
    sys.exit(128 + number)


@atexit.register
def _close_all() -> None:
    for close in list(_open):
        close()


def end_process(status: int, last_words: Callable[[], None] = lambda: None) -> NoReturn:
    """Close the radios and end the process, from any thread and whatever the other threads are doing."""
    try:
        closing = threading.Thread(target=_close_all, name="closing")
        closing.start()
        closing.join(_CLOSING_S)
        last_words()
        sys.stdout.flush()
    finally:
        for child in multiprocessing.active_children():
            child.terminate()
        os._exit(status)

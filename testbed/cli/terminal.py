"""What every command does with the terminal: notices, signals, JSON and exit status."""

import json
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event
from typing import Any

from rich.console import Console
from rich.text import Text

# Markup is off, so that file and detector names print as they are.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(text: str, style: str = "") -> None:
    """A line on standard error. A terminal that has gone away must not interrupt muting the radio."""
    with suppress(OSError):
        err.print(Text(text, style), soft_wrap=True)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "yellow" if record.levelno >= logging.WARNING else "dim")


def show_notices() -> None:
    for package in ("testbed", "calibration", "drivers"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [_Notices()], False
        logger.setLevel(logging.INFO)


def print_json(value: Any, indent: int | None = 2) -> None:
    print(json.dumps(value, indent=indent, allow_nan=False), file=sys.__stdout__, flush=True)


class Stop(Event):
    """Set by a signal, whose number it keeps."""

    signal_number = 0

    @property
    def exit_status(self) -> int:
        """Ctrl-C is a normal way to end a live run. Other signals give the shell's usual status."""
        return 0 if self.signal_number in (0, signal.SIGINT) else 128 + self.signal_number


@contextmanager
def stop_on_signals() -> Iterator[Stop]:
    """Turn Ctrl-C, SIGTERM and SIGHUP into a request to stop, so that none can cut a shutdown short."""
    stop = Stop()

    def handle(number: int, frame: object) -> None:
        if not stop.signal_number:  # a second signal must not re-enter the event's lock
            stop.signal_number = number
            stop.set()

    numbers = [
        getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
    ]
    # Under nohup, SIGHUP is ignored on purpose.
    numbers = [n for n in numbers if n == signal.SIGINT or signal.getsignal(n) is not signal.SIG_IGN]
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)

"""The window's handle on its worker. Nothing here blocks, except `close`."""

import multiprocessing
import signal
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

import numpy as np

from testbed.gui.worker.messages import Order, Phase, State, Task
from testbed.settings.experiment import Experiment

#: Long enough for a board that has stopped answering to time out, and be tried once more.
_SHUTDOWN_S = 30
#: A lower priority than the window's keeps the drawing smooth. The worker then yields to other programs too.
NICENESS = 5


def _work(pipe: Connection, niceness: int) -> None:
    sys.stdout = sys.stderr  # a plug-in's print() must not spoil the JSON
    from testbed.gui.worker.process import work

    work(pipe, niceness)


class Client:
    """The worker is a process, not a thread, so that compiling and signal processing never block drawing."""

    def __init__(self) -> None:
        self._orders = 0
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, worker_end = context.Pipe()
        self.process = context.Process(target=_work, args=(worker_end, NICENESS), name="radio", daemon=True)
        # The worker inherits this handler, because the window handles Ctrl-C.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        worker_end.close()
        self._pipe.send("next")

    def order(
        self, task: Task, experiment: Experiment, path: str | None = None, image: np.ndarray | None = None
    ) -> int:
        """Returns the order's number."""
        if self._pipe.closed:
            self._start()
        self._orders += 1
        with suppress(OSError):  # `poll` reports a worker that has died
            self._pipe.send(Order(self._orders, task, experiment, path, image))
        return self._orders

    def poll(self) -> State | None:
        """The worker's latest state, or None. States are requested one at a time, so that none queue up."""
        try:
            if self._pipe.closed or not self._pipe.poll():
                return None
            state = self._pipe.recv()
            self._pipe.send("next")
        except (EOFError, OSError):
            self._pipe.close()
            return State(
                number=self._orders,
                phase=Phase.CRASHED,
                transmitting=True,
                error="The radio's process has crashed. Press Start.",
                done=True,
            )
        return state

    def close(self) -> None:
        """Returns once the transmitter is silent."""
        self._pipe.close()
        self.process.join(_SHUTDOWN_S)
        if self.process.is_alive():
            self.process.kill()

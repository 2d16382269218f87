"""Runs whole links or replays: in this process, beside it on further cores, or on a Dask cluster.

A link holds the GIL for much of its time, so using more cores needs more processes. A job's counts do not
depend on where it runs.
"""

import logging
import pickle
import signal
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from importlib import import_module
from threading import Event
from typing import Any, Protocol

from testbed.detection.registry import built_in_name
from testbed.link.loop import all_cores
from testbed.modem.estimators import ESTIMATORS
from testbed.settings.experiment import Experiment
from testbed.sweep.engines import Cluster, connected, on_worker, outcome_of
from testbed.sweep.own_code import packed

#: A process takes about two seconds to start, so none is started for a sweep that ends before this.
_HEAD_START_S = 1.0
#: Idle processes wait this long for the next sweep.
_IDLE_S = 10
#: The highest progress of a running job. A job counts as done only when its result has been collected.
_NEARLY_DONE = 0.99


class Job(Protocol):
    def run(self, stop: Event, progress: Callable[[float], None]) -> Any:
        """`progress` is called after each snapshot, with the share that is done."""

    def portable(self) -> "Job":
        """A copy for another process, which has neither the current folder nor the user's modules."""


class Workers:
    """The workers besides this process. The base class has none."""

    def window(self) -> int:
        """The number of jobs that may be submitted at a time."""
        return 0

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        raise NotImplementedError


class _Processes(Workers):
    """Local processes. Each gets jobs only once it has started, so that a short sweep never waits."""

    def __init__(self, count: int, delay_s: float) -> None:
        self._count, self._due = count, time.monotonic() + delay_s
        self._starting: list[Future[None]] = []
        self._jobs: list[Future[Any]] = []

    def window(self) -> int:
        if not self._starting and time.monotonic() >= self._due:
            from loky import get_reusable_executor

            self._pool = get_reusable_executor(self._count, timeout=_IDLE_S, initializer=_silence_worker)
            self._starting = [self._pool.submit(_load_the_link) for _ in range(self._count)]
        return sum(future.done() for future in self._starting)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self._jobs = [future for future in self._jobs if not future.done()]
        self._jobs.append(self._pool.submit(on_worker, (), function, *arguments))
        return self._jobs[-1]

    def close(self) -> None:
        if not all(future.done() for future in (*self._starting, *self._jobs)):
            self._pool.shutdown(kill_workers=True)


def _silence_worker() -> None:
    """Leave logging and Ctrl-C to the main process."""
    logging.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _load_the_link() -> None:
    import_module("testbed.link.loop")


def _run(job: bytes) -> Any:
    return pickle.loads(job).run(Event(), lambda share: None)


@contextmanager
def workers_for(points: Sequence[Experiment]) -> Iterator[Workers | Cluster]:
    """Users' own code may keep state, so it stays in this process unless `workers` or `scheduler` is set."""
    experiment = points[0]
    if experiment.scheduler:
        with connected(points) as cluster:
            yield cluster
        return
    built_in = all(map(built_in_name, experiment.named_detectors.values()))
    built_in = built_in and all(point.given_estimator in ESTIMATORS for point in points)
    count = experiment.workers or (all_cores() if built_in else 1)
    if count == 1:
        yield Workers()
        return
    processes = _Processes(count - 1, 0 if experiment.workers else _HEAD_START_S)
    try:
        yield processes
    finally:
        processes.close()


def run_jobs(
    jobs: Sequence[Job],
    workers: Workers | Cluster,
    stop: Event,
    take: Callable[[int, Any], None],
    progress: Callable[[float], None],
) -> None:
    """`take` gets each job's index and result, in any order, and `progress` how many jobs are done.

    This process begins with the first job, and the workers with the last, which usually takes longest.
    """
    waiting, running = deque(range(len(jobs))), dict[Future[Any], int]()
    here = not isinstance(workers, Cluster)  # whether this process runs jobs too

    def poll(own_share: float = 1.0) -> None:
        for future in [future for future in running if future.done()]:
            take(running.pop(future), outcome_of(future))
        window = workers.window() if waiting or running else 0
        while waiting and len(running) < window and not stop.is_set():
            index = waiting.pop()
            running[workers.submit(_run, packed(jobs[index].portable()))] = index
        progress(len(jobs) - len(waiting) - len(running) - 1 + own_share)

    try:
        while (waiting or running) and not stop.is_set():
            if waiting and here:
                index = waiting.popleft()
                take(index, jobs[index].run(stop, lambda share: poll(min(share, _NEARLY_DONE))))
            else:
                wait(running, 0.1, FIRST_COMPLETED)
            poll()
    finally:
        if not here:
            for future in running:
                future.cancel()

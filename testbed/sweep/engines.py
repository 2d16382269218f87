"""Where work runs: chunks of trials on threads, whole links and replays on processes, or both on Dask.

A link holds the GIL for much of its time, so using more cores needs more processes. Counts do not depend on
where the work runs.
"""

import asyncio
import logging
import os
import pickle
import re
import signal
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from threading import Event
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from drivers.errors import InputError
from testbed.link.loop import all_cores
from testbed.results.version import __version__
from testbed.settings.experiment import Experiment
from testbed.settings.experiment_file import files_read
from testbed.sweep.chunks import Outcome, Trials
from testbed.sweep.own_code import loaded, packed

log = logging.getLogger(__name__)
#: How long to wait for a worker when the scheduler has none.
_WORKER_TIMEOUT_S = 15
_RESUME = "then run the same command to resume."
Result = TypeVar("Result")


class ClusterError(RuntimeError):
    """The Dask cluster cannot be reached, or a worker failed."""


@dataclass(frozen=True)
class Engine:
    """`submit(trials, ebn0_db, index, vectors)` starts a chunk. `window()` chunks keep all workers busy."""

    submit: Callable[[Trials, float, int, int], Future[Outcome]]
    window: Callable[[], int]


@contextmanager
def thread_pool(workers: int | None) -> Iterator[ThreadPoolExecutor]:
    """Threads suffice, as the kernels release the GIL, and they leave no process behind after a crash."""
    pool = ThreadPoolExecutor(workers or all_cores(), "sweep")
    with threadpool_limits(1):
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


class Cluster:
    """The workers of a Dask client. `files` are those that the sweep reads."""

    def __init__(self, client: Any, files: Sequence[Path]) -> None:
        self._client, self._files = client, files
        self._threads = list(client.nthreads().values())
        self._asked = self._seen = time.monotonic()
        self._shared: dict[int, Any] = {}

    def window(self) -> int:
        """The number of tasks that keep all workers busy. Raises ClusterError if all stay away."""
        # The scheduler is asked twice a second at most.
        if time.monotonic() >= self._asked + 0.5:
            try:
                threads = list(self._client.nthreads().values())
            except Exception as error:  # Dask has several errors for a closed connection
                raise ClusterError(f"The Dask scheduler no longer answers. Start it, {_RESUME}") from error
            self._asked = time.monotonic()
            if threads or self._threads:
                self._seen = self._asked
            if self._threads and not threads:
                log.warning("The last Dask worker is gone. Waiting %g s for a new one.", _WORKER_TIMEOUT_S)
            self._threads = threads
            if self._asked > self._seen + _WORKER_TIMEOUT_S:
                raise ClusterError(f"The Dask scheduler has no worker left. Start one, {_RESUME}")
        return 4 * max(sum(self._threads), 1)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Dask's own executor is not used: it fails if a worker dies just as its result arrives."""
        task = self._client.submit(_on_worker, self._files, function, *arguments, pure=False)

        async def result() -> Any:
            return await task

        return asyncio.run_coroutine_threadsafe(result(), self._client.loop.asyncio_loop)

    def submit_chunk(self, trials: Trials, ebn0_db: float, index: int, vectors: int) -> Future[Outcome]:
        if id(trials) not in self._shared:
            own = packed(replace(trials, **loaded(trials.detectors, trials.estimator)))
            # A task, not scattered data: the scheduler can then make it again when a worker dies.
            self._shared[id(trials)] = self._client.submit(_on_worker, (), pickle.loads, own, pure=False)
        threads = max(self._threads, default=1)
        return self.submit(Trials.run, self._shared[id(trials)], ebn0_db, index, vectors, threads)


@contextmanager
def _connected(points: Sequence[Experiment]) -> Iterator[Cluster]:
    """The cluster at the points' `scheduler`, whose workers all have this version."""
    address = str(points[0].scheduler)
    if not re.fullmatch(r"(tcp|tls)://\S+:\d{1,5}", address):
        raise InputError(f"{address!r} is not the address of a Dask scheduler. Write tcp://HOST:PORT.")
    try:
        from distributed import Client
    except ImportError:
        raise ClusterError(
            '`scheduler` needs Dask. Install the extra "cluster": pip install distributed'
        ) from None
    try:
        client = Client(address, timeout=5, set_as_default=False)
    except OSError:
        raise ClusterError(
            f"No Dask scheduler answers at {address}. Check the address, or leave `scheduler` out to run "
            "here."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, _WORKER_TIMEOUT_S)
            versions = set(client.run(version, "mimo-testbed").values())
        except (OSError, ImportError):
            versions = {"no worker with that package"}
        if versions != {__version__}:
            raise ClusterError(
                f"Every worker needs mimo-testbed {__version__}, but {address} has "
                f"{', '.join(sorted(versions))}. Install it there and start the workers."
            )
        files = {file.absolute() for point in points for file in files_read(point) if file.exists()}
        yield Cluster(client, sorted(files))


@contextmanager
def engine_for(points: Sequence[Experiment]) -> Iterator[Engine]:
    """The cluster at the points' `scheduler`, or else this machine's threads."""
    if points[0].scheduler:
        with _connected(points) as cluster:
            yield Engine(cluster.submit_chunk, cluster.window)
    else:
        threads = points[0].workers or all_cores()
        with thread_pool(threads) as pool:
            yield Engine(partial(pool.submit, partial(Trials.run, threads=threads)), lambda: 2 * threads)


def _on_worker(files: Sequence[Path], function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` in a worker's process. A module or a file that is missing there raises ClusterError."""
    try:
        return function(*arguments)
    except Exception as error:
        worker, cause = f"The worker on {socket.gethostname()}", error.__cause__ or error
        if isinstance(cause, ImportError):
            raise ClusterError(
                f"{worker} cannot import a module: {cause}. Install it on every worker, {_RESUME}"
            ) from error
        missing = [file for file in files if str(file.with_suffix("")) in str(error) and not file.exists()]
        if missing or isinstance(cause, FileNotFoundError):
            file = min(missing) if missing else getattr(cause, "filename", None) or cause
            raise ClusterError(
                f"{worker} lacks a file: {file}. Put it at that path on every worker, {_RESUME}"
            ) from error
        raise


def outcome_of(future: Future[Result]) -> Result:
    """The result of a future. A failure of the worker itself raises ClusterError."""
    if future.cancelled() or type(future.exception()).__module__.startswith(("distributed", "loky")):
        raise ClusterError(f"A worker failed before it finished. Check the worker, {_RESUME}")
    return future.result()


class Job(Protocol):
    def run(self, stop: Event, progress: Callable[[float], None]) -> Any:
        """`progress` is called after each snapshot, with the share that is done."""

    def portable(self) -> "Job":
        """A copy for another process, which has neither the current folder nor the user's modules."""


class _Processes:
    """`count` processes beside this one. Each gets jobs only once it has started, so no short sweep waits."""

    def __init__(self, count: int, delay_s: float) -> None:
        self._count, self._due = count, time.monotonic() + delay_s
        self._starting: list[Future[int]] = []
        self._jobs: list[Future[Any]] = []

    def window(self) -> int:
        """The number of jobs that may be submitted at a time."""
        if self._count and not self._starting and time.monotonic() >= self._due:
            from loky import get_reusable_executor

            # Idle processes wait 10 s for the next sweep. The initializer's module loads the link.
            self._pool = get_reusable_executor(self._count, timeout=10, initializer=_silence_worker)
            self._starting = [self._pool.submit(os.getpid) for _ in range(self._count)]
        return sum(future.done() for future in self._starting)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self._jobs = [future for future in self._jobs if not future.done()]
        self._jobs.append(self._pool.submit(_on_worker, (), function, *arguments))
        return self._jobs[-1]

    def close(self) -> None:
        if not all(future.done() for future in (*self._starting, *self._jobs)):
            self._pool.shutdown(kill_workers=True)


def _silence_worker() -> None:
    """Leave logging and Ctrl-C to the main process."""
    logging.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _run(job: bytes) -> Any:
    return pickle.loads(job).run(Event(), lambda share: None)


def workers_for(points: Sequence[Experiment]) -> AbstractContextManager[_Processes | Cluster]:
    """The workers for the jobs of these points. Without points, there are none beside this process.

    Users' own code may keep state, so it stays in this process unless `workers` or `scheduler` is set.
    """
    if points and points[0].scheduler:
        return _connected(points)
    if points and points[0].workers:
        return closing(_Processes(points[0].workers - 1, delay_s=0))
    built_in = points and not any(point.has_own_receiver for point in points)
    # A process takes about two seconds to start, so none is started for a sweep that ends within one.
    return closing(_Processes(all_cores() - 1 if built_in else 0, delay_s=1))


def run_jobs(
    jobs: Sequence[Job],
    workers: _Processes | Cluster,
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
                # A job counts as done only when its result has been collected.
                take(index, jobs[index].run(stop, lambda share: poll(min(share, 0.99))))
            else:
                wait(running, 0.1, FIRST_COMPLETED)
            poll()
    finally:
        if not here:
            for future in running:
                future.cancel()

"""Where work runs: on this machine's threads, or on a Dask cluster."""

import asyncio
import logging
import pickle
import re
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from drivers.errors import InputError
from testbed.link.loop import all_cores
from testbed.results.version import __version__
from testbed.settings.experiment import Experiment
from testbed.settings.experiment_file import files_read
from testbed.sweep.chunks import Outcome, Trials
from testbed.sweep.own_code import loaded_detectors, loaded_estimator, packed

log = logging.getLogger(__name__)
#: How long to wait for the scheduler, and for a worker when it has none.
_SCHEDULER_TIMEOUT_S, _WORKER_TIMEOUT_S = 5, 15
_POLL_S = 0.5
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


@contextmanager
def local(workers: int | None) -> Iterator[Engine]:
    threads = workers or all_cores()
    with thread_pool(threads) as pool:
        yield Engine(partial(pool.submit, partial(Trials.run, threads=threads)), lambda: 2 * threads)


class Cluster:
    """The workers of a Dask client. `files` are those that the sweep reads."""

    def __init__(self, client: Any, files: Sequence[Path]) -> None:
        self._client, self._files = client, files
        self._threads = list(client.nthreads().values())
        self._asked = self._seen = time.monotonic()
        self._shared: dict[int, Any] = {}

    def window(self) -> int:
        """The number of tasks that keep all workers busy. Raises ClusterError if all stay away."""
        if time.monotonic() >= self._asked + _POLL_S:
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
        task = self._client.submit(on_worker, self._files, function, *arguments, pure=False)

        async def result() -> Any:
            return await task

        return asyncio.run_coroutine_threadsafe(result(), self._client.loop.asyncio_loop)

    def submit_chunk(self, trials: Trials, ebn0_db: float, index: int, vectors: int) -> Future[Outcome]:
        if id(trials) not in self._shared:
            detectors, estimator = loaded_detectors(trials.detectors), loaded_estimator(trials.estimator)
            own = packed(replace(trials, detectors=detectors, estimator=estimator))
            # A task, not scattered data: the scheduler can then make it again when a worker dies.
            self._shared[id(trials)] = self._client.submit(on_worker, (), pickle.loads, own, pure=False)
        threads = max(self._threads, default=1)
        return self.submit(Trials.run, self._shared[id(trials)], ebn0_db, index, vectors, threads)


@contextmanager
def connected(points: Sequence[Experiment]) -> Iterator[Cluster]:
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
        client = Client(address, timeout=_SCHEDULER_TIMEOUT_S, set_as_default=False)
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
    if points[0].scheduler:
        with connected(points) as cluster:
            yield Engine(cluster.submit_chunk, cluster.window)
    else:
        with local(points[0].workers) as engine:
            yield engine


def on_worker(files: Sequence[Path], function: Callable[..., Result], *arguments: Any) -> Result:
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

"""The link loop, which serves `run`, `replay`, sweeps through a radio and the GUI.

Threads overlap the capture with the decoding, and the decoding of several snapshots.
"""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cache
from itertools import chain
from pathlib import Path
from threading import Event
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from drivers.files.storage import file_path
from drivers.radio import Radio, RadioError
from testbed.bench.bench import Bench
from testbed.bench.cancel import Cancel, offer
from testbed.link.choosing import live_source
from testbed.link.decoder import Decoder, Observation, check_own_code
from testbed.link.frames import iter_frames, save_frames
from testbed.link.ignoring import drop_ignored, report_ignored
from testbed.link.recording import record, start_recording
from testbed.link.sources.recorded import FileName, open_source
from testbed.link.sources.source import Snapshot, Source
from testbed.link.stations.transmitter import Transmitter
from testbed.link.totals import Totals
from testbed.results.history import History, history_columns, history_files
from testbed.results.link import Failure, LinkResult
from testbed.settings.declarations.setting import FRAME_SUFFIXES
from testbed.settings.experiment import Experiment, experiment_of, require_one_value
from testbed.settings.experiment_file import check_outputs
from testbed.settings.readers import of_any_radio

Item = TypeVar("Item")
Result = TypeVar("Result")
#: A run with no limit of the user's own gives up when this many snapshots have shown no frame.
PATIENCE = 25
_thread_pools = cache(ThreadpoolController)
#: Called after each snapshot. Returning True ends the run.
Watcher = Callable[[Totals, Observation], bool | None]


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _prefetch(items: Iterator[Item], cancel: Event) -> Generator[Item, None, None]:
    """Yield `items`, each made on another thread while the one before it is in use.

    Closing the generator early sets `cancel` and waits for that thread, so the radio is then free.
    """
    with ThreadPoolExecutor(1, "capture") as pool:
        try:
            coming = pool.submit(next, items, None)
            while (item := coming.result()) is not None:
                coming = pool.submit(next, items, None)
                yield item
        except BaseException:
            cancel.set()
            raise


def in_order(
    work: Callable[[Item], Result], items: Iterator[Item], threads: int
) -> Generator[Result, None, None]:
    """`map`, on several threads. If `items` raises, the results of the earlier ones come first."""
    if threads < 2:
        yield from map(work, items)
        return
    pending, failure = deque[Future[Result]](), None
    with ThreadPoolExecutor(threads, "decoder") as pool:
        while True:
            try:
                item = next(items, None)
            except Exception as error:
                item, failure = None, error
            if item is None:
                break
            pending.append(pool.submit(work, item))
            # Three items for each thread keep it busy while the consumer is slow.
            if len(pending) > 3 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    if failure:
        raise failure


def follow(source: Source, stop: Event, watch: Watcher, threads: int | None = 1) -> Totals:
    """Process a source until it ends, its `seconds` pass, `watch` returns True or `stop` is set.

    `stop` is always set on return. A failure of the radio or the disk is reported in the totals. Snapshots
    are decoded on `threads` threads and counted in order. With None, the size of the first snapshot decides
    the number of threads. Users' detectors are always called from a single thread.
    """
    decoder, totals, experiment = Decoder(source), Totals(source), source.experiment
    deadline = None
    with ExitStack() as stack:
        stack.callback(stop.set)
        history = experiment.history and History(file_path(experiment.history), experiment.overwrite)
        if history:
            stack.callback(history.close)
        if recorder := start_recording(source):
            stack.callback(recorder.close)
        snapshots = stack.enter_context(closing(_snapshots(source, stop)))
        # The receiver's matrices are small, and BLAS takes twice as long to share them among threads.
        stack.enter_context(_thread_pools().limit(limits=1 if decoder.built_in else None))
        decoded = stack.enter_context(
            closing(_decoded(decoder, snapshots, threads if decoder.built_in else 1))
        )
        try:
            for observation in decoded:
                try:
                    if recorder:
                        record(recorder, source, observation.snapshot)
                    rows = totals.add(observation)
                    if history and len(rows):
                        history.add(history_columns(rows, totals.record))
                except OSError as error:
                    totals.failure = Failure.DISK
                    totals.error = (
                        f"Cannot write {error.filename}: {error.strerror}. Free some disk space. The file "
                        "holds the frames up to that point."
                    )
                    break
                deadline = deadline or time.monotonic() + (experiment.seconds or math.inf)
                if watch(totals, observation) or totals.frames_left <= 0:
                    break
                if stop.is_set() or time.monotonic() >= deadline:
                    break
        except RadioError as lost:
            totals.failure, totals.error = Failure.RADIO, str(lost)
    return totals


def _snapshots(source: Source, stop: Event) -> Generator[Snapshot, None, None]:
    """Prefetch from a radio. Reading a file takes less time than the hand-over between threads."""
    yield from source.snapshots() if source.recording else _prefetch(source.snapshots(), stop)


def _decoded(
    decoder: Decoder, snapshots: Iterator[Snapshot], threads: int | None
) -> Generator[Observation, None, None]:
    if threads is None and (first := next(snapshots, None)):
        snapshots = chain([first], snapshots)
        # A shorter snapshot is decoded mostly under the GIL, so a second thread would not help.
        threads = min(all_cores(), 2) if first.capture[0].shape[1] >= 100_000 else 1
    yield from in_order(decoder.decode, snapshots, threads or 1)


def _reporter(
    on_update: Callable[[LinkResult], None] | None, stop: Event | None, give_up: bool = False
) -> Watcher:
    """A watcher that reports the results so far, ten times a second at most.

    With `give_up`, it ends a run that has found no frame in `PATIENCE` snapshots.
    """
    due = 0.0

    def watch(totals: Totals, observation: Observation) -> bool:
        nonlocal due
        offer(stop, totals.result)
        if on_update and time.monotonic() >= due:
            on_update(totals.result())
            due = time.monotonic() + 0.1
        return give_up and totals.snapshots >= PATIENCE and not totals.detected

    return watch


def run_link(
    experiment: Experiment | None = None,
    *,
    on_update: Callable[[LinkResult], None] | None = None,
    stop: Event | None = None,
    device: Radio | None = None,
    **settings: Any,
) -> LinkResult:
    """Run a link, and leave the transmitter silent.

    Bad settings raise InputError, and a radio that cannot be opened RadioError. Later failures are in the
    result's `error`, beside the counts.

    Args:
        experiment: The settings. Without `frames` or `seconds`, it runs for 10,000 frames. With
            `role='transmit'` it sends until `stop` or `seconds`, and a receiver waits for frames.
        on_update: Called with the results so far, ten times a second at most.
        stop: Set it from another thread to end the run early.
        device: A `drivers.Radio` of your own, used instead of `radio` and closed at the end. With `ebn0`,
            its TX gain is adjusted to reach that value.
        **settings: Override those of `experiment`.

    >>> result = run_link(channel="cable", modulation="qpsk", ebn0=20, frames=10)
    >>> result.frames_detected, result.detectors["mld"].bit_errors
    (10, 0)
    """
    experiment = experiment_of(experiment, settings, device)
    unlimited = experiment.frames is None and experiment.seconds is None and experiment.role != "transmit"
    if unlimited:
        experiment = experiment.replace(frames=10_000)
    check_own_code(experiment)
    cancel = Cancel(stop)
    with Bench(device, cancel) as bench:
        source = live_source(experiment, bench, cancel)
        report_ignored(source, drop_ignored(source, experiment))
        if isinstance(source, Transmitter):
            return source.send(on_update)
        give_up = unlimited and experiment.role == "both"
        return follow(source, cancel, _reporter(on_update, stop, give_up)).result()


def replay(
    recording: FileName | Sequence[FileName],
    experiment: Experiment | None = None,
    *,
    datatype: str | None = None,
    on_update: Callable[[LinkResult], None] | None = None,
    stop: Event | None = None,
    **settings: Any,
) -> LinkResult:
    """Run the receiver on a recording, or on another tool's capture of an exported waveform.

    Args:
        recording: A file, or a list of files with one antenna or one board each.
        experiment: For another tool's capture, the one that its waveform was exported with. Our own
            recordings carry their settings, and only the receiver's, such as `detectors`,
            `estimator` and `calibration`, override them.
        datatype: Of raw files whose suffix does not tell it, such as "cf32" or "ci16".
        on_update: Called with the results so far, ten times a second at most.
        stop: Set it from another thread to end the replay early.
        **settings: Override those of `experiment`. `workers` is the number of threads, which changes no
            count. `out` names a .npz or .mat file for what `load_frames` gives.

    >>> from testbed import run_link
    >>> live = run_link(frames=8, record="take")
    >>> replay("take").detectors == live.detectors
    True
    """
    files = [recording] if isinstance(recording, str | os.PathLike) else recording
    experiment = experiment_of(experiment, of_any_radio(settings)).reading(*files)
    if experiment.history:
        check_outputs(history_files(file_path(experiment.history)), experiment)
    if experiment.vary:
        require_one_value(experiment, "A replay")
    out = Path(settings.get("out") or "")  # and not the experiment's own `out`, which is a sweep's folder
    if out.suffix.lower() in FRAME_SUFFIXES:
        save_frames(
            iter_frames(recording, experiment, datatype=datatype),
            Path(str(experiment.out)),
            experiment,
        )
    source = open_source(recording, experiment, datatype)
    asked = experiment.replace(datatype=datatype) if datatype else experiment
    report_ignored(source, drop_ignored(source, asked))
    return follow(source, Cancel(stop), _reporter(on_update, stop), experiment.workers).result()

"""Runs the receiver on files."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from threading import Event
from typing import Any

from drivers.recording.reader import open_capture
from testbed.bench.cancel import Cancel
from testbed.link.loop import follow, reporter
from testbed.link.results import LinkResult
from testbed.link.sources.captured import CapturedSource
from testbed.link.sources.recorded import RecordedSource
from testbed.link.sources.source import Source
from testbed.settings.experiment import Experiment, experiment_of

FileName = str | os.PathLike[str]


def open_source(
    recording: FileName | Sequence[FileName], experiment: Experiment, datatype: str | None = None
) -> Source:
    """One of our own recordings, or another tool's capture, whichever the files hold."""
    paths = [recording] if isinstance(recording, str | os.PathLike) else recording
    files = open_capture([Path(path) for path in paths], datatype, experiment.n_rx or 2, experiment.variable)
    return RecordedSource(files, experiment) if files.is_recording else CapturedSource(files, experiment)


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
            recordings carry their settings, and only `detectors`, `receiver`, `calibration` and `frames`
            override them.
        datatype: Of raw files whose suffix does not tell it, such as "cf32" or "ci16".
        on_update: Called with the results so far, ten times a second at most.
        stop: Set it from another thread to end the replay early.
        **settings: Override those of `experiment`. `workers` is the number of threads, which changes no
            count.

    >>> from testbed import run_link
    >>> live = run_link(frames=8, record="take")
    >>> replay("take").detectors == live.detectors
    True
    """
    experiment = experiment_of(experiment, settings)
    threads = experiment.workers
    return follow(open_source(recording, experiment, datatype), Cancel(stop), reporter(on_update), threads)

"""Runs the receiver on files."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from threading import Event
from typing import Any

from drivers.files.storage import file_path
from testbed.bench.cancel import Cancel
from testbed.link.frames import iter_frames, save_frames
from testbed.link.ignoring import drop_ignored, report_ignored
from testbed.link.loop import follow, reporter
from testbed.link.sources.opening import FileName, open_source
from testbed.results.history import history_files
from testbed.results.link import LinkResult
from testbed.settings.declarations.setting import FRAME_SUFFIXES
from testbed.settings.experiment import Experiment, experiment_of, require_one_value
from testbed.settings.experiment_file import check_outputs
from testbed.settings.readers import of_any_radio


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
    return follow(source, Cancel(stop), reporter(on_update, stop), experiment.workers).result()

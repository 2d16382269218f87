"""The files that an experiment reads."""

from pathlib import Path

from drivers.files.recording.sigmf_files import files_behind
from drivers.files.storage import refuse_existing
from testbed.settings.experiment import Experiment
from testbed.settings.interferers import describe
from testbed.settings.recordings import files_of_capture


def named_files(experiment: Experiment) -> list[Path]:
    """The files whose content a setting stands for. Recordings are not among them."""
    names = [experiment.channel, experiment.calibration, experiment.subcarriers]
    names += [describe(text).kind for text in experiment.interferer or ()]
    return [path for path in map(Path, filter(None, names)) if path.suffix and path.is_file()]


def files_read(experiment: Experiment) -> list[Path]:
    """Every file that a sweep may read, which no output may replace."""
    recordings = [file for name in experiment.recording or () for file in files_of_capture(name)]
    return _inputs(experiment.reading(*recordings))


def check_outputs(paths: list[Path], experiment: Experiment) -> None:
    """Raise InputError if an output is an input, or exists without `overwrite`. Not for sweeps."""
    refuse_existing(paths, experiment.overwrite, _inputs(experiment))


def _inputs(experiment: Experiment) -> list[Path]:
    # An interferer's recording may be named without a suffix, and the built-in kinds are bare words.
    kinds = [describe(text).kind for text in experiment.interferer or ()]
    interferers = [Path(kind) for kind in kinds if not kind.isalpha()]
    named = [*named_files(experiment), *interferers, *experiment.inputs]
    return [file for path in named for file in files_behind(path)]

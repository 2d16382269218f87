"""The files that an experiment reads."""

from pathlib import Path

from drivers.files.recording.writer import files_of
from testbed.settings.experiment import Experiment
from testbed.settings.interferers import describe
from testbed.settings.recordings import files_of_capture


def named_files(experiment: Experiment) -> list[Path]:
    """The files whose content a setting stands for. Recordings are not among them."""
    names = [experiment.channel, experiment.calibration, experiment.subcarriers]
    names += [describe(text).kind for text in experiment.interferer or ()]
    return [path for path in map(Path, filter(None, names)) if path.suffix and path.is_file()]


def files_read(experiment: Experiment) -> list[Path]:
    """Every file that a run may read, which no output may replace."""
    recordings = [Path(file) for name in experiment.recording or () for file in files_of_capture(name)]
    named = [*named_files(experiment), *recordings]
    return [*named, *(file for path in named for file in files_of(path, 1))]

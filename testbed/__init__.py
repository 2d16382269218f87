"""A hardware-in-the-loop MIMO testbed. Public names are imported on first use, so this import is instant."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calibration.result import Calibration
    from drivers.errors import InputError
    from testbed.bench.calibrating import run_calibration
    from testbed.bench.calibration_file import load_calibration
    from testbed.bench.survey import Survey, run_survey
    from testbed.coding.ldpc import Code, make_code
    from testbed.detection.constellations import Constellation
    from testbed.detection.detector import Detector
    from testbed.detection.registry import detector_names, make_detector
    from testbed.link.frames import Frames, iter_frames, load_frames
    from testbed.link.loop import replay, run_link
    from testbed.link.transfer import Transfer, send_file
    from testbed.modem.estimators import Grid
    from testbed.results.link import LinkResult, Timing
    from testbed.results.points import Comparison, SweepPoint
    from testbed.results.sweep import SweepResult
    from testbed.results.version import __version__
    from testbed.scoring.findings import Finding
    from testbed.scoring.statistics import CodedRate, ErrorRate, Versus
    from testbed.settings.experiment import Experiment
    from testbed.settings.experiment_file import load_experiment
    from testbed.sweep.run import run_sweep
    from testbed.sweep.store import load_sweep

__all__ = [
    "Calibration",
    "Code",
    "CodedRate",
    "Comparison",
    "Constellation",
    "Detector",
    "ErrorRate",
    "Experiment",
    "Finding",
    "Frames",
    "Grid",
    "InputError",
    "LinkResult",
    "Survey",
    "SweepPoint",
    "SweepResult",
    "Timing",
    "Transfer",
    "Versus",
    "__version__",
    "detector_names",
    "iter_frames",
    "load_calibration",
    "load_experiment",
    "load_frames",
    "load_sweep",
    "make_code",
    "make_detector",
    "replay",
    "run_calibration",
    "run_link",
    "run_survey",
    "run_sweep",
    "send_file",
]

_MODULE_OF = {
    "Calibration": "calibration.result",
    "Code": "testbed.coding.ldpc",
    "CodedRate": "testbed.scoring.statistics",
    "Comparison": "testbed.results.points",
    "Constellation": "testbed.detection.constellations",
    "Detector": "testbed.detection.detector",
    "ErrorRate": "testbed.scoring.statistics",
    "Experiment": "testbed.settings.experiment",
    "Finding": "testbed.scoring.findings",
    "Frames": "testbed.link.frames",
    "iter_frames": "testbed.link.frames",
    "load_frames": "testbed.link.frames",
    "InputError": "drivers.errors",
    "LinkResult": "testbed.results.link",
    "Survey": "testbed.bench.survey",
    "SweepPoint": "testbed.results.points",
    "SweepResult": "testbed.results.sweep",
    "Timing": "testbed.results.link",
    "Transfer": "testbed.link.transfer",
    "Versus": "testbed.scoring.statistics",
    "Grid": "testbed.modem.estimators",
    "send_file": "testbed.link.transfer",
    "__version__": "testbed.results.version",
    "detector_names": "testbed.detection.registry",
    "load_calibration": "testbed.bench.calibration_file",
    "load_experiment": "testbed.settings.experiment_file",
    "load_sweep": "testbed.sweep.store",
    "make_code": "testbed.coding.ldpc",
    "make_detector": "testbed.detection.registry",
    "replay": "testbed.link.loop",
    "run_calibration": "testbed.bench.calibrating",
    "run_link": "testbed.link.loop",
    "run_survey": "testbed.bench.survey",
    "run_sweep": "testbed.sweep.run",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF[name]), name)


def __dir__() -> list[str]:
    return __all__

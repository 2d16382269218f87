"""A hardware-in-the-loop MIMO testbed. Names load on first use, so that importing this is instant."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.bench.calibrating import run_calibration
    from testbed.bench.calibration_file import load_calibration
    from testbed.detection.constellations import Constellation
    from testbed.detection.detector import Detector
    from testbed.detection.registry import detector_names, make_detector
    from testbed.link.loop import run_link
    from testbed.link.replay import replay
    from testbed.settings.experiment import Experiment
    from testbed.settings.experiment_file import load_experiment
    from testbed.sweep.run import run_sweep
    from testbed.sweep.store import load_sweep

__all__ = [
    "Constellation",
    "Detector",
    "Experiment",
    "detector_names",
    "load_calibration",
    "load_experiment",
    "load_sweep",
    "make_detector",
    "replay",
    "run_calibration",
    "run_link",
    "run_sweep",
]

_HOMES = {
    "Constellation": "detection.constellations",
    "Detector": "detection.detector",
    "Experiment": "settings.experiment",
    "detector_names": "detection.registry",
    "load_calibration": "bench.calibration_file",
    "load_experiment": "settings.experiment_file",
    "load_sweep": "sweep.store",
    "make_detector": "detection.registry",
    "replay": "link.replay",
    "run_calibration": "bench.calibrating",
    "run_link": "link.loop",
    "run_sweep": "sweep.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(import_module(f"testbed.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

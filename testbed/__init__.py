"""A hardware-in-the-loop MIMO testbed. Names load on first use, so that importing this is instant."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.detection.constellations import Constellation
    from testbed.detection.detector import Detector
    from testbed.detection.registry import detector_names, make_detector
    from testbed.experiments.link import run_link
    from testbed.experiments.settings import Experiment

__all__ = ["Constellation", "Detector", "Experiment", "detector_names", "make_detector", "run_link"]

_HOMES = {
    "Constellation": "detection.constellations",
    "Detector": "detection.detector",
    "Experiment": "experiments.settings",
    "detector_names": "detection.registry",
    "make_detector": "detection.registry",
    "run_link": "experiments.link",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(import_module(f"testbed.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

"""Radios: settings in, samples out. Nothing here knows of frames or detectors."""

from drivers.errors import InputError
from drivers.guarded import check_radio
from drivers.radio import Board, Limits, Radio, RadioError, RadioLost, RadioSettings

__all__ = [
    "Board",
    "InputError",
    "Limits",
    "Radio",
    "RadioError",
    "RadioLost",
    "RadioSettings",
    "check_radio",
]

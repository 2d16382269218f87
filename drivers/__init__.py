"""Radios: settings in, samples out. Nothing here knows of frames or detectors."""

from drivers.radio import Board, Limits, Radio, RadioError, RadioLost, RadioSettings

__all__ = ["Board", "Limits", "Radio", "RadioError", "RadioLost", "RadioSettings"]

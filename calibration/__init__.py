"""Measures a Radio, and corrects its samples."""

from calibration.procedure import CalibrationError, calibrate
from calibration.result import Calibration

__all__ = ["Calibration", "CalibrationError", "calibrate"]

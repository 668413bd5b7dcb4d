"""Self-calibration: measure the modulation from the photodetector's samples, once or along the record."""

from harmophase.calibration.beginning import samples_to_start
from harmophase.calibration.channels import calibrate_channels
from harmophase.calibration.measure import calibrate, calibrate_start
from harmophase.calibration.result import (
    FORMAT_VERSION,
    Calibration,
    Calibrations,
    Effect,
    IntensityUncertainty,
    Uncertainty,
)
from harmophase.calibration.tracker import Tracker

__all__ = [
    "FORMAT_VERSION",
    "Calibration",
    "Calibrations",
    "Effect",
    "IntensityUncertainty",
    "Tracker",
    "Uncertainty",
    "calibrate",
    "calibrate_channels",
    "calibrate_start",
    "samples_to_start",
]

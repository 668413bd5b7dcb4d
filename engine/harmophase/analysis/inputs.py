"""Checks of the arguments that the analysis functions share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harmophase.arrays import FloatArray
from harmophase.checks import check_between, finite
from harmophase.modulation import MAX_NOISE
from harmophase.problems import HarmophaseError

SMALLEST_ERROR = 1e-12
"""Radians. Below this, rounding in float64 decides."""
_MAX_DIMENSIONS = 16


def number_array(name: str, values: ArrayLike, lowest: float, highest: float) -> FloatArray:
    """A number or a rectangular, non-empty array of numbers, all within the closed range."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in "iuf" or not array.size or array.ndim > _MAX_DIMENSIONS:
        raise HarmophaseError(
            "invalid_parameter",
            f"{name} must be a number from {lowest:g} to {highest:g}, or a list of such numbers that is "
            f"neither empty, ragged nor nested more than {_MAX_DIMENSIONS} deep.",
            name,
        )
    for extreme in (array.min(), array.max()):
        check_between(name, float(extreme), lowest, highest)
    return array.astype(np.float64, copy=False)


def check_noise(noise: float) -> float:
    return check_between("noise", noise, 0, MAX_NOISE)


def check_max_error(max_error: float) -> float:
    if not SMALLEST_ERROR <= finite("max_error", max_error) < np.pi:
        raise HarmophaseError(
            "invalid_parameter",
            f"max_error is {max_error:g}. Give it in radians, from {SMALLEST_ERROR:g} to below π, which no "
            "phase error exceeds.",
            "max_error",
        )
    return float(max_error)


@dataclass(frozen=True)
class Motion:
    """The phase's course within a window: δ in radians a sample, γ in radians a sample squared."""

    rate: float = 0.0
    acceleration: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.rate or self.acceleration)

    def phase(self, time: FloatArray) -> FloatArray:
        return time * (self.rate + self.acceleration / 2 * time)


STILL = Motion()


def check_motion(rate: float, acceleration: float) -> Motion:
    for name, value in (("phase_rate", rate), ("phase_acceleration", acceleration)):
        if abs(finite(name, value)) > np.pi:
            raise HarmophaseError(
                "invalid_parameter",
                f"{name} is {value:g}. It is counted per sample, not per second, and lies within ±π.",
                name,
            )
    return Motion(float(rate), float(acceleration))

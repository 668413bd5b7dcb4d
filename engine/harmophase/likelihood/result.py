"""What `ml` takes from a calibration, and what it gives for each instant."""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import FloatArray


@dataclass(frozen=True)
class KnownLevels:
    """What a calibration measured, in the samples' unit.

    The levels are always fitted anew along the record. But a rough signal with a shallow modulation shows
    cos φ only in its local mean, and this offset is then the centre of a prior.
    """

    offset: float
    """U0 plus the dark offset."""
    amplitude: float
    residual: float
    """RMS ÷ Um."""
    is_distorted: bool = False
    """Whether that residual is more than noise."""


@dataclass(frozen=True, eq=False)
class PhaseEstimate:
    """One value an instant. All are NaN where a sample is missing nearby or there is no fringe at all."""

    phase: FloatArray
    """Unwrapped, in radians."""
    rate: FloatArray
    """Radians a period."""
    amplitude: FloatArray
    """Um, in the samples' unit."""
    offset: FloatArray
    """U0 plus the dark offset. AC coupling hides U0, so the bench's visibility then supplies it."""
    misfit: FloatArray
    """The residual's RMS ÷ Um over about a period and a half. White noise gives σ ÷ Um."""
    standard_error: FloatArray
    """Of the phase, in radians, if the misfit is white noise."""
    first_echo: FloatArray
    second_echo: FloatArray
    """The residual's covariances ÷ Um² at lags of one and of two samples. White noise leaves about none."""
    bandwidth: FloatArray
    """The two-sided noise bandwidth of the phase ÷ the carrier's frequency: about 1, less if it is faint."""

    @classmethod
    def stacked(cls, channels: list["PhaseEstimate"]) -> "PhaseEstimate":
        """With channels × instants in each field."""
        fields = zip(*(vars(each).values() for each in channels), strict=True)
        return cls(*(np.array(rows) if len(rows) > 1 else rows[0][None] for rows in fields))

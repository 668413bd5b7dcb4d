"""Common waveforms of a drive, as the harmonics of a bench."""

from typing import Literal

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.model.harmonics import MAX_ORDER, Harmonic

DriveShape = Literal["sine", "triangle", "sawtooth", "clipped"]
DEFAULT_CORNER = 8.0
"""Times the carrier's frequency. It leaves a sawtooth's harmonics beyond `MAX_ORDER` under 0.03 %."""
CLIP_LEVEL = 0.7
"""Of the unclipped sine's peak."""


def drive_harmonics(shape: DriveShape, corner: float) -> list[Harmonic]:
    """Behind two poles at `corner` times the carrier's frequency, and counted from the fundamental there."""
    orders = np.arange(1, MAX_ORDER + 1, dtype=np.float64)
    lines = _sine_series(shape, orders) / (1 + 1j * orders / corner) ** 2
    lines *= np.exp(-1j * orders * np.angle(lines[0])) / abs(lines[0])
    return [Harmonic(k, abs(each), float(np.angle(each))) for k, each in enumerate(lines[1:].tolist(), 2)]


def _sine_series(shape: DriveShape, orders: FloatArray) -> FloatArray:
    """The coefficients of sin(k x), but for a common factor."""
    if shape == "sawtooth":
        return np.where(orders % 2, 1, -1) / orders
    if shape == "triangle":
        return np.where(orders % 4 == 1, 1, -1) * (orders % 2) / orders**2
    if shape == "clipped":
        knee = np.arcsin(CLIP_LEVEL) / np.pi
        return np.where(orders % 2, np.sinc((orders - 1) * knee) + np.sinc((orders + 1) * knee), 0) / orders
    return np.where(orders == 1, 1.0, 0.0)

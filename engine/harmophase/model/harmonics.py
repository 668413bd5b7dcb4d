"""Short Fourier series, which describe all of a bench's distortions but the detector's."""

import cmath
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.checks import check_between, whole

MAX_ORDER = 64
_MAX_SIZE = 1e6
_MAX_PHASE = 1e6
"""Far beyond any bench, and small enough for every product in the model to stay finite."""

Waveform = NDArray[Any]
"""float32 or float64, as the angles were given."""


@dataclass(frozen=True)
class Harmonic:
    """The term `size · sin(order · x + phase)` of a series; a fringe's terms are cosines.

    Attributes:
        order: The multiple of the fundamental, from 1.
        size: A share of what the series belongs to: of ψm, of the mean light, or of Um.
        phase: Radians.
    """

    order: int
    size: float
    phase: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", whole("bench", self.order, 1, MAX_ORDER))
        object.__setattr__(self, "size", check_between("bench", self.size, 0, _MAX_SIZE))
        object.__setattr__(self, "phase", check_between("bench", self.phase, -_MAX_PHASE, _MAX_PHASE))

    @property
    def coefficient(self) -> complex:
        """size · exp(i · phase)."""
        return cmath.rect(self.size, self.phase)


def phasor(angle: Any) -> NDArray[Any]:
    """exp(i · angle), faster than the complex exponential. A phasor passes through."""
    given: NDArray[Any] = np.asarray(angle)
    if given.dtype.kind == "c":
        return given
    result = np.empty(given.shape, dtype=np.complex64 if given.dtype == np.float32 else np.complex128)
    np.cos(given, out=result.real)
    np.sin(given, out=result.imag)
    return result


def series(harmonics: Iterable[Harmonic], turn: NDArray[Any], *, slope: bool = False) -> NDArray[Any]:
    """Σ coefficient · turn^order by Horner's rule, or its derivative by the angle of the phasor `turn`."""
    coefficients = {each.order: each.coefficient * (1j * each.order if slope else 1) for each in harmonics}
    highest = max(coefficients, default=1)
    total: NDArray[Any] = turn * coefficients.get(highest, 0j)
    for order in range(highest - 1, 0, -1):
        if order in coefficients:
            total += coefficients[order]
        total *= turn
    return total

"""The exact phase error of a linear algorithm, for every φ0 at once.

With the weights w = b + i a, which sum to zero, the samples U0 + Um cos(φ0 + s) give

    C + i S = Um exp(iφ0) (P + M exp(−2iφ0)),    P = ½ Σ w exp(is),    M = ½ Σ w exp(−is).

The error is the argument of the bracket. As φ0 turns, the bracket runs round a circle of radius |M| about P,
so the worst case lies at a tangent from the origin and needs no search.
"""

from dataclasses import dataclass

import numpy as np

from harmophase.analysis.inputs import Motion
from harmophase.analysis.setting import ComplexArray, Windows
from harmophase.arrays import FloatArray

_NO_SIGNAL = 1e-12


@dataclass(frozen=True, eq=False)
class Response:
    """P and M, with the shape (rows, lags). An ideal signal gives 1 and 0."""

    direct: ComplexArray
    mirror: ComplexArray

    def error_at(self, phi0: FloatArray) -> FloatArray:
        """The signed error; `phi0` has the shape (rows, columns), and there is one lag."""
        error: FloatArray = np.angle(self.direct + self.mirror * phasor(-2 * phi0))
        return error

    def worst(self) -> FloatArray:
        """The largest magnitude of the error over φ0 and the lags, for each row."""
        centre, radius = np.abs(self.direct), np.abs(self.mirror)
        clear = centre - radius > _NO_SIGNAL
        ratio = np.divide(radius, centre, out=np.zeros_like(centre), where=clear)
        worst = np.where(clear, np.abs(np.angle(self.direct)) + np.arcsin(ratio), np.pi)
        capped: FloatArray = np.minimum(worst.max(axis=1), np.pi)
        return capped


def phasor(angle: FloatArray) -> ComplexArray:
    """exp(i · angle), faster than the complex exponential."""
    result = np.empty(angle.shape, dtype=np.complex128)
    np.cos(angle, out=result.real)
    np.sin(angle, out=result.imag)
    return result


def weigh(windows: Windows, phasors: ComplexArray) -> Response:
    """The response to samples whose exp(is), or a derivative of it, is `phasors`."""
    return Response(
        np.einsum("...q,...q", windows.weights, phasors) / 2,
        np.einsum("...q,...q", windows.weights, phasors.conj()) / 2,
    )


def actual_shifts(
    windows: Windows, delta_psi: FloatArray | float, delta_theta: FloatArray | float
) -> FloatArray:
    """Equation (4), for miscalibrations that are numbers or have one value a row."""
    scale, turn = np.reshape(1 + delta_psi, (-1, 1, 1)), np.reshape(delta_theta, (-1, 1, 1))
    shifts: FloatArray = scale * np.cos(turn) * windows.shifts + scale * np.sin(turn) * windows.slopes
    return shifts


def respond(
    windows: Windows,
    delta_psi: FloatArray | float = 0.0,
    delta_theta: FloatArray | float = 0.0,
    motion: Motion | None = None,
) -> Response:
    shifts = actual_shifts(windows, delta_psi, delta_theta)
    return weigh(windows, phasor(shifts + motion.phase(windows.time) if motion else shifts))

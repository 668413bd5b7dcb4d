"""Uniform B-splines whose roughness is penalised (Eilers and Marx's P-splines).

Time is cut into equal *cells*, and a spline has a whole number of polynomial spans in each. Values are then
matrix products with a basis that all cells share. Arrays are stretches × samples or coefficients.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import comb, factorial
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polypow
from numpy.typing import NDArray

from harmophase.arrays import FloatArray

Signal = NDArray[Any]
"""Stretches × samples, in float32 or float64."""

OVERHANG = 2
"""A stretch has coefficients for so many cells more than it holds."""


@dataclass(frozen=True)
class Spline:
    """`spans` pieces of this degree in a cell. The penalty is on the differences of this order."""

    degree: int
    spans: int
    order: int

    @property
    def reach(self) -> int:
        """The coefficients that shape one cell."""
        return self.spans + self.degree

    def size(self, cells: int) -> int:
        return (cells + OVERHANG) * self.spans

    def centres(self, cells: int) -> FloatArray:
        """Where each coefficient's B-spline peaks, in cells."""
        return (np.arange(self.size(cells), dtype=np.float64) - (self.degree - 1) / 2) / self.spans

    @cached_property
    def _pieces(self) -> FloatArray:
        """Each B-spline's polynomial in one span: B-splines × powers."""
        degree, support = self.degree, self.degree + 1
        powers = [
            sum(
                (-1) ** k * comb(support, k) * polypow([degree - number - k, 1], degree)
                for k in range(support - number)
            )
            for number in range(support)
        ]
        return np.array(powers) / factorial(degree)

    def basis(self, places: FloatArray) -> FloatArray:
        """Places × `reach`, at places from 0 to 1 in a cell."""
        span = np.minimum((places * self.spans).astype(np.intp), self.spans - 1)
        values = np.vander(places * self.spans - span, self.degree + 1, increasing=True) @ self._pieces.T
        basis = np.zeros((len(places), self.reach))
        np.put_along_axis(basis, span[:, None] + np.arange(self.degree + 1), values, axis=1)
        return basis

    def by_cell(self, coefficients: FloatArray) -> FloatArray:
        """Stretches × cells × `reach`: a view of those that shape each cell."""
        whole, size = np.ascontiguousarray(coefficients), coefficients.itemsize
        shape = len(whole), whole.shape[1] // self.spans - OVERHANG, self.reach
        return np.ndarray(shape, whole.dtype, whole, 0, (whole.shape[1] * size, self.spans * size, size))

    def at(self, coefficients: FloatArray, places: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The spline and its slope a cell, at places that are counted in cells."""
        last = coefficients.shape[-1] - OVERHANG * self.spans - 1
        span = np.floor(places * self.spans).astype(np.intp).clip(0, last)
        within = places * self.spans - span
        near = coefficients.take(span + np.arange(self.degree + 1)[:, None], axis=-1)
        powers = self._pieces.T @ near
        value, slope = powers[..., -1, :], np.zeros(powers[..., 0, :].shape)
        for power in range(self.degree - 1, -1, -1):
            slope *= within
            slope += value
            value *= within
            value += powers[..., power, :]
        return value, slope * self.spans

    @cached_property
    def roughness(self) -> FloatArray:
        """D, such that |D c|² over a cell's coefficients is that cell's share of the squared differences."""
        in_a_span = self.degree + 1 - self.order
        shares = np.convolve(np.ones(self.spans), np.ones(in_a_span) / in_a_span)
        weighted: FloatArray = np.sqrt(shares)[:, None] * np.diff(np.eye(self.reach), self.order, axis=0)
        return weighted

    def stiffness(self, bandwidth: float) -> float:
        """The penalty ÷ a cell's information that halves the gain at `bandwidth` cycles a cell."""
        energy, roughness = self._symbols(bandwidth / self.spans)
        return float(energy / roughness) / self.spans

    def gain(self, frequency: FloatArray, bandwidth: float) -> FloatArray:
        """Of the penalised fit to a small tone, at frequencies in cycles a cell. It has no delay.

        >>> Spline(5, 3, 4).gain(np.array([0.1, 0.8]), 0.8).round(2)
        array([1. , 0.5])
        """
        cycles = frequency / self.spans
        energy, roughness = self._symbols(cycles)
        penalty = self.stiffness(bandwidth) * self.spans * roughness
        gain: FloatArray = np.sinc(cycles) ** (2 * self.degree + 2) / (energy + penalty)
        return gain

    def _symbols(self, cycles: Any) -> tuple[Any, Any]:
        """Of BᵀB and of DᵀD, at a frequency in cycles a span."""
        energy = sum(np.sinc(cycles + alias) ** (2 * self.degree + 2) for alias in (-1, 0, 1))
        return energy, (2 * np.sin(np.pi * cycles)) ** (2 * self.order)


@lru_cache(maxsize=256)
def degrees_of_freedom(spline: Spline, bandwidth: float, power: int = 1) -> float:
    """In each cell: the trace of the smoother, or of a power of it. The square gives the noise bandwidth."""
    frequency = np.linspace(0, min(6 * bandwidth, spline.spans / 2), 200)
    return 2 * float(np.trapezoid(spline.gain(frequency, bandwidth) ** power, frequency))

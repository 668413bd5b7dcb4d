"""The phase as a quintic B-spline whose roughness is penalised (Eilers and Marx's P-spline).

    φ(t) = Σ c_j B(t − j + 2),  t in knots          cost = Σ residual² + Σ λ_j (Δ⁴c)_j²

λ follows the local information, so the phase passes the same low-pass whatever the light and the noise.
"""

from functools import lru_cache
from math import comb, factorial
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polypow
from numpy.typing import ArrayLike, NDArray

from harmophase.arrays import TURN, FloatArray, IndexArray, wrap
from harmophase.likelihood.knots import Knots, Matrix

DEGREE = 5
SUPPORT = DEGREE + 1
"""The coefficients that shape one span."""
OVERHANG = DEGREE // 2
"""The coefficients beyond each of a tile's outer knots."""
CUTOFF = 0.55
"""Where the response is one half, ÷ the carrier's frequency. The noise is then that of one value a period."""
_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
_ORDER = len(_DIFFERENCE) - 1
_DAMPING = 1e-5
"""Marquardt's term: above the rounding of float32, so that the normal equations stay positive definite."""
_LEAST_INFORMATION = 1e-12
"""Holds the coefficients in a gap where they are."""
_FLOAT32_ANGLE = 2 * TURN
"""A phase that runs further within one span loses its turns sample by sample, before it is rounded."""
_PAIRS = [(first, second) for first in range(SUPPORT) for second in range(first, SUPPORT)]


def _pieces() -> FloatArray:
    """Each B-spline's polynomial in one span: B-splines × powers."""
    powers = [
        sum(
            (-1) ** k * comb(SUPPORT, k) * polypow([DEGREE - number - k, 1], DEGREE)
            for k in range(SUPPORT - number)
        )
        for number in range(SUPPORT)
    ]
    return np.array(powers) / factorial(DEGREE)


_PIECES = _pieces()


class PhaseSpline:
    """The operations on a tile's coefficients, of which there are DEGREE more than spans."""

    def __init__(self, knots: Knots) -> None:
        self._knots = knots
        basis = np.vander(knots.places, SUPPORT, increasing=True) @ _PIECES.T
        self._exact_basis, self._basis = basis, basis.astype(knots.dtype)
        # The differences at a span's two knots enter the normal equations like two further samples.
        rows = np.vstack([basis, [*_DIFFERENCE, 0], [0, *_DIFFERENCE]])
        self._rows = np.ascontiguousarray(rows.T, dtype=knots.dtype)
        self._products = np.array([rows[:, a] * rows[:, b] for a, b in _PAIRS], dtype=knots.dtype)
        self._stiffness = _stiffness(knots) * knots.spacing

    def values(self, coefficients: NDArray[Any]) -> Matrix:
        """At every sample."""
        values: Matrix = self._basis @ _by_span(coefficients).astype(self._knots.dtype)
        return values

    def values_less_turns(self, coefficients: FloatArray) -> Matrix:
        """The same up to whole turns in each span, which keeps float32 precise however far φ has run."""
        local = _by_span(coefficients)
        local -= TURN * np.rint(local[OVERHANG] / TURN)
        if np.abs(local[OVERHANG + 1]).max() > _FLOAT32_ANGLE:
            return wrap(self._exact_basis @ local).astype(self._knots.dtype)
        values: Matrix = self._basis @ local.astype(self._knots.dtype)
        return values

    def step(
        self,
        coefficients: FloatArray,
        slope: Matrix,
        residual: Matrix,
        information: NDArray[Any],
        occupied: NDArray[Any],
    ) -> NDArray[Any]:
        """The Gauss-Newton step: solve (JᵀJ + DᵀΛD) step = Jᵀr − DᵀΛD c, which is banded.

        `slope` is ∂model/∂φ at each sample, and `information` its local mean square at each knot.
        Only the `occupied` spans are penalised, so that the sides of a long gap do not pull on each other.
        """
        from scipy.linalg import solveh_banded

        length, spans = slope.shape
        # Each inner knot belongs to two spans.
        penalty = information * (self._stiffness / 2)
        pull = -penalty * np.diff(coefficients, _ORDER).astype(slope.dtype)
        weights = np.empty((length + 2, spans), slope.dtype)
        np.multiply(slope, residual, out=weights[:length])
        weights[length:] = pull[:-1] * occupied, pull[1:] * occupied
        gradient = np.zeros(len(coefficients), slope.dtype)
        for first, sums in enumerate(self._rows @ weights):
            gradient[first : first + spans] += sums

        np.multiply(slope, slope, out=weights[:length])
        weights[length:] = penalty[:-1] * occupied, penalty[1:] * occupied
        bands = np.zeros((SUPPORT, len(coefficients)), slope.dtype)
        for (first, second), sums in zip(_PAIRS, self._products @ weights, strict=True):
            bands[second - first, first : first + spans] += sums
        bands[0] = bands[0] * (1 + _DAMPING) + _LEAST_INFORMATION
        step: NDArray[Any] = solveh_banded(bands, gradient, lower=True, check_finite=False)
        return step


phase_spline = lru_cache(maxsize=16)(PhaseSpline)


def extend(at_knots: NDArray[Any]) -> NDArray[Any]:
    """From one value a knot to one a coefficient, by repeating the outer ones."""
    return np.concatenate([at_knots[:1]] * OVERHANG + [at_knots] + [at_knots[-1:]] * OVERHANG)


def _by_span(coefficients: NDArray[Any]) -> NDArray[Any]:
    spans = len(coefficients) - DEGREE
    return np.array([coefficients[first : first + spans] for first in range(SUPPORT)])


def evaluate(coefficients: FloatArray, span: IndexArray, within: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The spline and its slope a knot, at places from 0 to 1 `within` spans."""
    powers = _PIECES.T @ coefficients[span + np.arange(SUPPORT)[:, None]]
    value, slope = powers[-1], np.zeros(len(span))
    for power in powers[-2::-1]:
        slope = slope * within + value
        value = value * within + power
    return value, slope


def _energy(cycles: Any) -> Any:
    """The symbol of BᵀB at a frequency in cycles a knot: the B-spline's power with its nearest aliases."""
    return sum(np.sinc(cycles + alias) ** (2 * SUPPORT) for alias in (-1, 0, 1))


def _roughness(cycles: Any) -> Any:
    """The symbol of DᵀD."""
    return (2 * np.sin(np.pi * cycles)) ** (2 * _ORDER)


def _stiffness(knots: Knots) -> float:
    """λ ÷ the information in one span."""
    cycles = CUTOFF * knots.spacing / knots.phase_period
    return float(_energy(cycles) / _roughness(cycles))


def phase_response(frequency: ArrayLike, knots: Knots) -> FloatArray:
    """The gain for a small phase tone, at frequencies in cycles a sample. It has no delay.

    >>> phase_response([0.1 / 32, 0.4 / 32], Knots(32, np.float64)).round(2)
    array([1.  , 0.94])
    """
    cycles = np.asarray(frequency, dtype=np.float64) * knots.spacing
    penalty = _stiffness(knots) * _roughness(cycles)
    gain: FloatArray = np.sinc(cycles) ** (2 * SUPPORT) / (_energy(cycles) + penalty)
    return gain


@lru_cache(maxsize=16)
def noise_bandwidth(knots: Knots) -> float:
    """Two-sided, in cycles a sample."""
    frequency = np.linspace(-0.5, 0.5, 201) / knots.spacing
    return float(np.trapezoid(phase_response(frequency, knots) ** 2, frequency))

"""The error's Taylor series in one small parameter: equations (5) to (7) of arXiv:1904.13140, to any order.

In the terms of `exact`, the error is Im log P + Im[(M/P) exp(−2iφ0)], up to the square of that last term.
Expanding both parts gives (5) in first order, (6) where that vanishes, and so on. Every term is a bias plus
a ripple in 2φ0, and so is any sum of terms: its worst case is |bias| + |ripple|.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from harmophase.algorithms import MAX_ORDER
from harmophase.analysis.exact import Bracket, weigh
from harmophase.analysis.inputs import Motion
from harmophase.analysis.setting import WindowTable
from harmophase.arrays import ComplexArray, FloatArray
from harmophase.model.harmonics import phasor

HIGHEST_ORDER = MAX_ORDER + 2
_WEAK_COEFFICIENT = 0.1
"""Radians of error per unit of the parameter. Those of (12), (15) and (16) never fall below 0.5."""
_NEGLIGIBLE_SHARE = 0.05
_ROUNDING = 1e-14

Disturbance = Callable[[int], FloatArray | None]
"""For each order from 1, the Taylor coefficient of the change in the samples' phases; `None` for zero."""


@dataclass(frozen=True, eq=False)
class SeriesTerm:
    """The error `bias + Im[ripple · exp(−2iφ0)]`. Both have the shape (rows, lags)."""

    bias: FloatArray
    ripple: ComplexArray

    def __add__(self, other: "SeriesTerm") -> "SeriesTerm":
        return SeriesTerm(self.bias + other.bias, self.ripple + other.ripple)

    def times(self, factor: FloatArray) -> "SeriesTerm":
        return SeriesTerm(self.bias * factor, self.ripple * factor)

    @property
    def size(self) -> FloatArray:
        """The largest magnitude over φ0."""
        size: FloatArray = np.abs(self.bias) + np.abs(self.ripple)
        return size


class Series:
    """The series of a block of windows, for each source of error."""

    def __init__(self, windows: WindowTable) -> None:
        self._windows = windows
        self._phasors = phasor(windows.shifts)
        self.total_weight = windows.total_weight
        self.ideal: Bracket = weigh(windows, self._phasors)

    def amplitude(self, order: int) -> FloatArray | None:
        """The disturbance by Δψ."""
        return self._windows.shifts if order == 1 else None

    def start_phase(self, order: int) -> FloatArray:
        """The disturbance by Δθ."""
        derivative = self._windows.slopes if order % 2 else self._windows.shifts
        return derivative * ((-1.0) ** (order // 2) / math.factorial(order))

    def motion_term(self, motion: Motion, samples_per_period: float) -> SeriesTerm:
        """δ and γ as one parameter, which keeps their product where an algorithm cancels each alone."""
        # Per quarter period, so that a coefficient's size means the same at every N.
        quarter = samples_per_period / 4
        size = abs(motion.rate) * quarter + abs(motion.acceleration) * quarter**2
        course = motion.phase(self._windows.time) / (size or 1.0)
        # Long windows and filters leave many orders of the motion weak without cancelling them.
        return self.term(lambda order: course if order == 1 else None, np.array([size]), HIGHEST_ORDER)

    def together(
        self, delta_psi: FloatArray, delta_theta: FloatArray, motion: Motion, highest: int
    ) -> SeriesTerm:
        """Every term up to the order `highest` in all sources at once, and so their products too."""
        psi, theta = delta_psi[:, None, None], delta_theta[:, None, None]

        def disturbance(order: int) -> FloatArray:
            turned = self.start_phase(order) * theta**order + psi * self.start_phase(order - 1) * theta ** (
                order - 1
            )
            return turned + motion.phase(self._windows.time) if order == 1 else turned

        first, *later = (term for term, _ in islice(self.coefficients(disturbance), highest))
        return sum(later, first)

    def term(self, disturbance: Disturbance, parameter: FloatArray, weak_orders: int = 1) -> SeriesTerm:
        """The leading term at each row's `parameter`.

        The series goes on past a coefficient that is zero, and up to `weak_orders` past one that is merely
        weak. A later term is left out if it is negligible beside the earlier ones.
        """
        shape = self.total_weight.shape
        total = SeriesTerm(np.zeros(shape), np.zeros(shape, dtype=np.complex128))
        parameter = parameter[:, None]
        going = np.broadcast_to(parameter != 0, shape)
        if not going.any():
            return total
        power = np.ones_like(parameter)
        for order, (coefficient, next_bound) in enumerate(self.coefficients(disturbance), 1):
            power = power * parameter
            size = coefficient.size
            matters = size * np.abs(power) > _NEGLIGIBLE_SHARE * total.size
            total += coefficient.times(power * (going & matters))
            more_to_come = next_bound * np.abs(power * parameter) > _NEGLIGIBLE_SHARE * total.size
            going = going & (size <= (_WEAK_COEFFICIENT if order <= weak_orders else 0)) & more_to_come
            if not going.any():
                break
        return total

    def coefficients(self, disturbance: Disturbance) -> Iterator[tuple[SeriesTerm, FloatArray]]:
        """Each order's coefficient, with the size that the next would have if nothing cancelled in it."""
        phasors, direct = [self._phasors], [self.ideal.direct]
        logarithm, ratio = [np.zeros_like(direct[0])], [self.ideal.mirror / direct[0]]
        changes: dict[int, FloatArray] = {}
        reach = np.zeros(())
        for order in range(1, HIGHEST_ORDER + 1):
            if (change := disturbance(order)) is not None:
                changes[order] = change
                reach = reach + np.abs(change).max(axis=-1)
            # The usual recurrences for the exponential, the logarithm and the quotient of power series.
            phasors.append(
                1j * np.asarray(sum(k / order * each * phasors[order - k] for k, each in changes.items()))
            )
            response = weigh(self._windows, phasors[order])
            direct.append(response.direct)
            known = sum(k / order * logarithm[k] * direct[order - k] for k in range(1, order))
            logarithm.append((response.direct - known) / direct[0])
            known = sum(ratio[k] * direct[order - k] for k in range(order))
            ratio.append((response.mirror - known) / direct[0])

            coefficient = SeriesTerm(logarithm[order].imag, ratio[order])
            bound = self.total_weight * reach**order / math.factorial(order)
            above_rounding = (coefficient.size > _ROUNDING * bound).astype(np.float64)
            yield coefficient.times(above_rounding), bound * reach / (order + 1)

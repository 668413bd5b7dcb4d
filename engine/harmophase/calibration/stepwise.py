"""Stepwise regression on bordered normal equations: which blocks of parameters are worth their price."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration.screening import inverse

Key = TypeVar("Key", bound=Hashable)
_BLOCK_PRICE, _PARAMETER_PRICE = 17.0, 3.0
"""In χ². Noise alone pays for a block of one to eight parameters less than once in 100,000 times."""
NONLINEAR_SHARE = 0.01
"""The share of a forecast gain by which the equations, being a linearisation, may err."""
_NO_INFORMATION = 1e-9
"""A share of a parameter's own information that rounding may leave where others explain it wholly."""


def price(parameters: int) -> float:
    return _BLOCK_PRICE + _PARAMETER_PRICE * parameters


@dataclass(frozen=True, eq=False)
class Regression(Generic[Key]):
    """A linear model in which the parameters of each block are either fitted or 0."""

    equations: FloatArray
    """Bordered, and scaled so that a misfit is a χ²."""
    prior: FloatArray
    always: BoolArray
    """The parameters that every model fits."""
    blocks: Mapping[Key, list[int]]
    prices: Mapping[Key, float]

    def _covariance(self, chosen: Collection[Key]) -> FloatArray:
        free = self.always.copy()
        free[[place for key in chosen for place in self.blocks[key]]] = True
        return inverse(self.equations, free, self.prior)

    def solution(self, chosen: Collection[Key]) -> FloatArray:
        return self._covariance(chosen) @ self.equations[:-1, -1]

    def given(self, chosen: Collection[Key]) -> FloatArray:
        """The Schur complement: the equations of what the chosen blocks leave."""
        side = self.equations[:-1]
        return self.equations - side.T @ self._covariance(chosen) @ side

    def misfit(self, chosen: Collection[Key]) -> float:
        return float(self.equations[-1, -1] - self.solution(chosen) @ self.equations[:-1, -1])

    def cost(self, chosen: Collection[Key]) -> float:
        return self.misfit(chosen) + sum(self.prices[key] for key in chosen)

    def improve(self, start: Collection[Key], offered: Collection[Key]) -> set[Key]:
        """Add or drop the one offered block that lowers the cost most, until none does."""
        chosen = set(start)
        for _ in range(4 * len(offered)):
            profits = self._profits(chosen, offered)
            if profits[best := max(profits, key=profits.__getitem__)] <= 0:
                break
            chosen ^= {best}
        return chosen

    def _profits(self, chosen: set[Key], offered: Collection[Key]) -> dict[Key, float]:
        """The score statistic of each block that is out, and the Wald statistic of each that is in."""
        covariance, side = self._covariance(chosen), self.equations[:-1]
        solution, rest = covariance @ side[:, -1], side - side[:, :-1] @ covariance @ side
        information = rest[:, :-1] + np.diag(self.prior + _NO_INFORMATION * side.diagonal())
        profits = {}
        for key in offered:
            places = self.blocks[key]
            sign, matrix, vector = (
                (-1, covariance, solution) if key in chosen else (1, information, rest[:, -1])
            )
            statistic = vector[places] @ np.linalg.solve(matrix[places][:, places], vector[places])
            profits[key] = sign * (float(statistic) - self.prices[key])
        return profits

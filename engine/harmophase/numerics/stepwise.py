"""Stepwise regression on bordered normal equations: which blocks of parameters are worth their price."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from harmophase.arrays import BoolArray, FloatArray

Key = TypeVar("Key", bound=Hashable)
_BLOCK_PRICE, _PARAMETER_PRICE = 17.0, 3.0
"""In χ². Noise alone pays for a block of one to eight parameters at most about once in 100,000 times."""
NONLINEAR_SHARE = 0.01
"""The share of a forecast gain by which the equations, being a linearisation, may err."""
_HIDDEN = 1e-4
"""The share of its information that a hidden block has left."""
_ROUNDING = 1e-12
_NO_INFORMATION = 1e-9
"""A share of a parameter's own information that rounding may leave where others explain it wholly."""


def inverse(information: FloatArray, prior: FloatArray) -> FloatArray:
    """(information + diag(prior))⁻¹ along the last two axes, whatever the parameters' units."""
    if not information.size:
        return information
    identity = np.eye(information.shape[-1])
    total = information + prior[..., None] * identity
    scale = np.sqrt(np.abs(np.diagonal(total, axis1=-2, axis2=-1)) + 1e-200)
    scales = scale[..., None] * scale[..., None, :]
    inverted: FloatArray = np.linalg.inv(total / scales + _ROUNDING * identity) / scales
    return inverted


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

    def covariance(self, chosen: Collection[Key]) -> FloatArray:
        free = self.always.copy()
        free[[place for key in chosen for place in self.blocks[key]]] = True
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = inverse(self.equations[:-1, :-1][free][:, free], self.prior[free])
        return covariance

    def solution(self, chosen: Collection[Key]) -> FloatArray:
        return self.covariance(chosen) @ self.equations[:-1, -1]

    def given(self, chosen: Collection[Key]) -> FloatArray:
        """The Schur complement: the equations of what the chosen blocks leave."""
        side = self.equations[:-1]
        return self.equations - side.T @ self.covariance(chosen) @ side

    def hidden(self, chosen: Collection[Key], offered: Collection[Key]) -> set[Key]:
        """The blocks that are out, and that the chosen ones could absorb without a trace."""
        rest = self.given(chosen)
        squares = {key: np.ix_(self.blocks[key], self.blocks[key]) for key in offered if key not in chosen}
        return {
            key
            for key, square in squares.items()
            if np.linalg.eigvalsh(rest[square])[0] < _HIDDEN * np.trace(self.equations[square])
        }

    def misfit(self, chosen: Collection[Key]) -> float:
        return float(self.equations[-1, -1] - self.solution(chosen) @ self.equations[:-1, -1])

    def cost(self, chosen: Collection[Key]) -> float:
        return self.misfit(chosen) + sum(self.prices[key] for key in chosen)

    def improve(self, start: Collection[Key], offered: Collection[Key]) -> set[Key]:
        """The better of two descents. Blocks that make up for each other cannot be dropped one by one."""
        starts = {frozenset(start), frozenset(start) - {*offered}}
        return min((self._descend(each, offered) for each in sorted(starts, key=len)), key=self.cost)

    def _descend(self, start: Collection[Key], offered: Collection[Key]) -> set[Key]:
        """Add or drop the one offered block that lowers the cost most, until none does."""
        chosen = set(start)
        for _ in range(4 * len(offered)):
            statistics = self.statistics(chosen, offered)
            profits = {
                key: (each - self.prices[key]) * (-1 if key in chosen else 1)
                for key, each in statistics.items()
            }
            if profits[best := max(profits, key=profits.__getitem__)] <= 0:
                break
            chosen ^= {best}
        return chosen

    def statistics(self, chosen: Collection[Key], offered: Collection[Key]) -> dict[Key, float]:
        """The score statistic of each block that is out, and the Wald statistic of each that is in."""
        covariance, side = self.covariance(chosen), self.equations[:-1]
        solution, rest = covariance @ side[:, -1], side - side[:, :-1] @ covariance @ side
        information = rest[:, :-1] + np.diag(self.prior + _NO_INFORMATION * side.diagonal())
        statistics = {}
        for key in offered:
            places = self.blocks[key]
            matrix, vector = (covariance, solution) if key in chosen else (information, rest[:, -1])
            statistics[key] = float(
                vector[places] @ np.linalg.solve(matrix[places][:, places], vector[places])
            )
        return statistics

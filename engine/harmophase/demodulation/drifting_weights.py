"""Weights for a drifting modulation, from a polynomial in place of a design for each window.

A window's weights are a smooth function of four numbers: the carrier's phase at its middle sample, ψm, θ's
rate and its lag. A fixed lattice divides that space into cells. In each cell that a record visits, the
weights are fitted once by a Chebyshev series,

    w(x) = Σ_k c_k T_k1(x1) T_k2(x2) T_k3(x3) T_k4(x4),      −1 ≤ x ≤ 1,

so that all its windows take one matrix product with the c_k and Horner's rule. A window's cell depends on
that window alone, and therefore the sums depend on the record's split by less than 1e-9.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from harmophase.algorithms import Scheme
from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray
from harmophase.modulation import Modulation

MAX_LENGTH = 4096
"""Longer windows are so few that a cell's designs would outnumber them."""
_SHIFT_REACH = 0.3
"""Radians by which the carrier's phase moves a sample's shift between a cell's centre and its edge."""
_PSI_REACH = 0.08
_RATE_REACH = 0.02
"""The same for ψm, and for θ's rate at a window's ends."""
_DEGREE_COSTS, _BUDGET = (2, 3, 4, 4), 14
"""A term is fitted if its degrees, weighted by how fast each axis converges, stay within the budget."""
_FINEST_DIVISION = 8
"""A cell whose series does not converge, as at few samples a period, is halved down to this share."""
_NODES_PER_TERM = 2
_TOLERANCE = 2e-6
"""Of the weights' summed size. Rounding errors of this kind mostly cancel, and leave about 1e-7 rad."""
_NEGLIGIBLE = 3e-10
"""The same for a term among neighbouring windows. It bounds by how much the split of a record can matter."""
_DEGREES = np.arange(_BUDGET // min(_DEGREE_COSTS) + 1)
_BINOMIALS = np.array([[math.comb(degree, lower) for degree in _DEGREES] for lower in _DEGREES])
_DEGREE_EXCESS = np.maximum(_DEGREES - _DEGREES[:, None], 0)
_CHEAP_TURN = 2**13
"""Cells times window samples up to which all cells of a turn of θ are designed in a fraction of a second."""
_KEPT_VALUES = 2**21
"""Bounds the memory of the cells that are remembered."""
_CHUNK_VALUES = 2**19
"""Products formed at once, so that Horner's rule finds them in the cache."""

Design = Callable[[FloatArray, FloatArray, FloatArray, FloatArray], FloatArray | None]
"""From ψm, θ, lag and θ's rate to windows × rows × Q; `None` if one of the windows is singular."""


@dataclass(frozen=True, eq=False)
class _Basis:
    """What all cells share: where a cell is designed, and how those weights become a series."""

    degrees: list[tuple[int, ...]]
    nodes: FloatArray
    """Axes × nodes."""
    values: FloatArray
    """Nodes × terms."""
    inverse: FloatArray
    to_powers: FloatArray
    """From Chebyshev coefficients to those of plain powers."""


@lru_cache(maxsize=2)
def _basis(axes: int) -> _Basis:
    costs = _DEGREE_COSTS[:axes]
    every = itertools.product(*(range(_BUDGET // cost + 1) for cost in costs))
    degrees = [each for each in every if np.dot(each, costs) <= _BUDGET]
    # Multiples of irrational numbers spread evenly, and their cosines crowd at the edges as Chebyshev's do.
    steps = np.sqrt([2, 3, 5, 7])[:axes, None]
    nodes = np.cos(np.pi * (steps * np.arange(1, _NODES_PER_TERM * len(degrees) + 1) % 1))
    table = np.array(degrees).T
    values = np.cos(np.arccos(nodes)[:, :, None] * table[:, None, :]).prod(axis=0)
    size = table.max() + 1
    powers = np.array([np.pad(chebyshev.cheb2poly(np.eye(size)[k]), (0, size - k - 1)) for k in range(size)])
    to_powers = powers[table[:, None, :], table[:, :, None]].prod(axis=0)
    return _Basis(degrees, nodes, values, np.linalg.pinv(values), to_powers)


@dataclass(frozen=True, eq=False)
class _Cell:
    coefficients: FloatArray
    """Terms × rows × Q, of plain powers."""
    degrees: IndexArray
    """Axes × terms."""

    def sums(self, windows: FloatArray, place: FloatArray) -> FloatArray:
        """Neighbouring windows fill little of a cell, so few terms of the Taylor series about them count."""
        degrees, place = self.degrees, place[: len(self.degrees)]
        low, high = place.min(axis=1, keepdims=True), place.max(axis=1, keepdims=True)
        middle, axes = (low + high) / 2, np.arange(len(place))[:, None, None]
        binomial = _BINOMIALS * middle[:, None] ** _DEGREE_EXCESS
        moved = binomial[axes, degrees[:, :, None], degrees[:, None]].prod(axis=0)
        taylor = moved @ self.coefficients.reshape(len(moved), -1)
        sizes = np.abs(taylor).sum(axis=1) * ((high - middle) ** degrees).prod(axis=0)
        kept, horner = _horner_plan(degrees.tobytes(), (sizes > _NEGLIGIBLE * sizes[0]).tobytes())
        products = (taylor[kept].reshape(-1, windows.shape[1]) @ windows.T).reshape(
            len(kept), -1, len(windows)
        )
        place = place - middle
        for term, axis, parent in horner:
            products[term] *= place[axis]
            products[parent] += products[term]
        sums: FloatArray = products[0]
        return sums


class WeightLattice:
    """The cells of one scheme around one modulation. Each is designed when a window first needs it."""

    def __init__(self, scheme: Scheme, modulation: Modulation, design: Design, rows: int) -> None:
        self._design, self._advance = design, TURN / scheme.samples_per_period
        self._basis = _basis(3 if float(scheme.step).is_integer() else 4)
        psi_m = modulation.psi_m
        # The 1 stands for the light and the crosstalk, which follow the carrier however small ψm is.
        self._cells_a_turn = math.ceil(math.pi * (psi_m + 1) / _SHIFT_REACH)
        self._origin = np.array([modulation.theta, psi_m, 0.0])
        self._width = 2 * np.array(
            [
                math.pi / self._cells_a_turn,
                min(_PSI_REACH, psi_m / 10),
                _RATE_REACH / ((psi_m + 1) * scheme.length / 2),
            ]
        )
        # Where cells are many or dear, θ must stay in one for as many windows as its series takes designs.
        dear = self._cells_a_turn * scheme.length > _CHEAP_TURN
        self._fastest_rate = self._width[0] / (scheme.step * self._basis.nodes.shape[1]) if dear else math.inf
        cell_values = len(self._basis.degrees) * rows * scheme.length
        self._cell = lru_cache(maxsize=max(4, _KEPT_VALUES // cell_values))(self._fit_cell)

    def apply(self, windows: FloatArray, starts: IndexArray, at: FloatArray, out: FloatArray) -> IndexArray:
        """Write the sums of `windows[starts]` into `out`, and return those that no series covers.

        `at` has the rows ψm, θ, lag and θ's rate.
        """
        if not (fleeting := np.abs(at[3]) > self._fastest_rate).any():
            return self._apply(windows, starts, at, out, 1)
        rest = self._apply_to(np.flatnonzero(~fleeting), windows, starts, at, out, 1)
        return np.union1d(rest, np.flatnonzero(fleeting))

    def _apply_to(
        self,
        some: IndexArray,
        windows: FloatArray,
        starts: IndexArray,
        at: FloatArray,
        out: FloatArray,
        division: int,
    ) -> IndexArray:
        if not len(some):
            return some
        sums = np.empty((len(out), len(some)))
        uncovered = self._apply(windows, starts[some], at.take(some, axis=1), sums, division)
        out[:, some] = sums
        return some[uncovered]

    def _apply(
        self, windows: FloatArray, starts: IndexArray, at: FloatArray, out: FloatArray, division: int
    ) -> IndexArray:
        """`division` makes the cells that many times narrower."""
        psi_m, theta, lag, rate = at
        place = np.stack([theta - self._advance * lag, psi_m, rate, 2 * lag])
        place[:3] -= self._origin[:, None]
        place[:3] *= division / self._width[:, None]
        cells = np.rint(place[:3])
        place[:3] = 2 * (place[:3] - cells)
        uncovered = []
        for members in _groups(cells):
            turn, *others = cells[:, members[0]].astype(int).tolist()
            if (cell := self._cell(division, turn % (division * self._cells_a_turn), *others)) is None:
                uncovered.append(members)
                continue
            size = max(1, _CHUNK_VALUES // max(windows.shape[1], cell.coefficients[..., 0].size))
            for first in range(0, len(members), size):
                part = _as_slice(members[first : first + size])
                out[:, part] = cell.sums(windows[starts[part]], np.ascontiguousarray(place[:, part]))
        rest = np.sort(np.concatenate(uncovered)) if uncovered else np.empty(0, dtype=np.int64)
        return (
            rest
            if division == _FINEST_DIVISION
            else self._apply_to(rest, windows, starts, at, out, 2 * division)
        )

    def _fit_cell(self, division: int, *position: int) -> _Cell | None:
        """`None` where a singularity is so near that the series does not converge."""
        basis, width = self._basis, self._width / division
        centre = self._origin + width * position
        middle, psi_m, rate = centre[:, None] + width[:, None] / 2 * basis.nodes[:3]
        lag = basis.nodes[3] / 2 if len(basis.nodes) > 3 else np.zeros_like(rate)
        if (weights := self._design(psi_m, middle + self._advance * lag, lag, rate)) is None:
            return None
        flat = weights.reshape(len(weights), -1)
        series = basis.inverse @ flat
        sizes = np.abs(series).sum(axis=1)
        tolerated = _TOLERANCE * sizes[0]
        if not np.abs(basis.values @ series - flat).sum(axis=1).max() <= tolerated:
            return None
        negligible = np.argsort(sizes)[np.cumsum(np.sort(sizes)) < tolerated]
        series[negligible] = 0
        degrees = np.array(basis.degrees, dtype=np.int64).T
        kept = _with_lower_degrees(degrees, np.abs(series).sum(axis=1) > 0)
        return _Cell(
            (basis.to_powers[kept] @ series).reshape(-1, *weights.shape[1:]), degrees[:, kept].copy()
        )


def _with_lower_degrees(degrees: IndexArray, needed: BoolArray) -> IndexArray:
    """The terms that have on no axis a higher degree than one of those needed."""
    return np.flatnonzero(np.any((degrees[:, :, None] <= degrees[:, None, needed]).all(axis=0), axis=1))


@lru_cache(maxsize=256)
def _horner_plan(degree_bytes: bytes, needed_bytes: bytes) -> tuple[IndexArray, list[tuple[int, int, int]]]:
    """The terms to compute; and from the last back, each term, a factor's axis, and the term without it.

    The arrays come as bytes, so that the plan can be remembered.
    """
    needed = np.frombuffer(needed_bytes, dtype=np.bool_)
    degrees = np.frombuffer(degree_bytes, dtype=np.int64).reshape(-1, len(needed))
    kept = _with_lower_degrees(degrees, needed)
    number = {tuple(each): place for place, each in enumerate(degrees.T[kept].tolist())}
    steps = [(place, *_parent(each)) for each, place in number.items() if place]
    return kept, [(place, axis, number[parent]) for place, axis, parent in reversed(steps)]


def _parent(degrees: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    axis = max(axis for axis, degree in enumerate(degrees) if degree)
    return axis, tuple(degree - (each == axis) for each, degree in enumerate(degrees))


def _groups(cells: FloatArray) -> list[IndexArray]:
    """The windows of each cell."""
    if (cells.min(axis=1) == cells.max(axis=1)).all():
        return [np.arange(cells.shape[1])]
    order = np.lexsort(cells)
    return np.split(order, 1 + np.flatnonzero(np.diff(cells.take(order, axis=1)).any(axis=0)))


def _as_slice(rising: IndexArray) -> IndexArray | slice:
    """Adjoining windows are indexed faster by a slice."""
    first, last = int(rising[0]), int(rising[-1])
    return slice(first, last + 1) if last - first + 1 == len(rising) else rising

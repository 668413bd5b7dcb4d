"""Linear least squares for several splines at once, each of which multiplies a signal of its own.

    residual ≈ Σ slope_a · spline_a          cost = Σ residual² + Σ λ |D c|² + Σ ρ (c − centre)²

Ordered by time, the coefficients have banded normal equations A = L Lᵀ, so the work grows only in proportion
to the samples. Stretches share no coefficient, and are solved as one band.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from harmophase.arrays import FloatArray
from harmophase.numerics.splines import OVERHANG, Signal, Spline

_MOST_NODES = 24
"""A span with more samples is represented by the nodes of a polynomial through them."""
_DAMPING = {np.dtype(np.float32): 2e-5, np.dtype(np.float64): 3e-15}
"""Marquardt's term, above the rounding, so that the equations stay positive definite. Times a stiff λ it
feigns information, so it is no larger than it must be."""
_LEAST_INFORMATION = 1e-14
"""Holds the coefficients in a gap where they are."""


@dataclass(frozen=True, eq=False)
class Penalty:
    """λ and ρ for each cell. They broadcast to stretches × cells."""

    stiffness: NDArray[Any]
    ridge: NDArray[Any] | None = None
    centre: FloatArray | float = 0.0
    """The coefficients towards which the ridge pulls."""


class _Assembly(NamedTuple):
    """How one pair of tracks enters the band. A row of the matrices makes one entry for each cell."""

    products: Signal
    """From the nodes' weights. A last row sums those."""
    penalties: Signal
    """From λ and ρ."""
    places: list[tuple[slice, NDArray[np.intp]]]
    """For the cell itself and those ahead: the entries, and their rows in the band."""


class TrackSpace:
    """Splines on cells of `spans` × `spacing` samples."""

    def __init__(self, splines: tuple[Spline, ...], spacing: int, dtype: np.dtype[Any]) -> None:
        self.splines, self.spacing, self.dtype = splines, spacing, dtype
        self._spans = max(spline.spans for spline in splines)
        self.cell = self._spans * spacing
        within, self._to_nodes = (np.arange(spacing) + 0.5) / spacing, None
        if spacing > _MOST_NODES:
            degree = 2 * max(spline.degree for spline in splines)
            nodes = chebyshev.chebpts1(degree + 1)
            lagrange = chebyshev.chebvander(2 * within - 1, degree) @ np.linalg.inv(
                chebyshev.chebvander(nodes, degree)
            )
            within, self._to_nodes = (nodes + 1) / 2, lagrange.astype(dtype)
        places = ((np.arange(self._spans)[:, None] + within) / self._spans).reshape(-1)
        bases = [spline.basis(places) for spline in splines]
        self._bases = [basis.astype(dtype) for basis in bases]

        times = np.concatenate([np.arange(spline.spans) / spline.spans for spline in splines])
        order, self.width = np.argsort(np.argsort(times, kind="stable")), len(times)
        self._slots = np.split(order, np.cumsum([spline.spans for spline in splines])[:-1])
        self._places = [
            np.add.outer(np.arange(OVERHANG + 1) * self.width, slots).reshape(-1)[: spline.reach]
            for spline, slots in zip(splines, self._slots, strict=True)
        ]
        self.pairs = list(combinations_with_replacement(range(len(splines)), 2))
        products = {(a, b): bases[a][:, :, None] * bases[b][:, None, :] for a, b in self.pairs}
        self._bands = 1 + max(
            int(np.abs(np.subtract.outer(self._places[a], self._places[b]))[each.any(axis=0)].max())
            for (a, b), each in products.items()
        )
        self._assembly = {}
        for a, b in self.pairs:
            spline, terms = splines[a], products[a, b]
            if a == b:
                penalties = [spline.roughness.T @ spline.roughness, np.eye(spline.reach) / spline.reach]
                terms = np.concatenate([terms, penalties])
            self._assembly[a, b] = self._into_band(a, b, terms, len(places))

    def _into_band(self, a: int, b: int, terms: FloatArray, nodes: int) -> _Assembly:
        """From terms × i × j, of which those beyond the nodes' are the penalties'."""
        i, j = np.nonzero(terms.any(axis=0) & (a != b or np.tri(terms.shape[1], dtype=np.bool_)))
        first, second = self._places[a][i], self._places[b][j]
        ahead, slot = np.divmod(np.minimum(first, second), self.width)
        order = np.argsort(ahead, kind="stable")
        rows, ends = (
            (slot * self._bands + np.abs(first - second))[order],
            np.searchsorted(ahead[order], range(OVERHANG + 2)),
        )
        matrix = terms[:, i, j].T[order].astype(self.dtype)
        return _Assembly(
            np.vstack([matrix[:, :nodes], np.ones(nodes, self.dtype)]),
            np.ascontiguousarray(matrix[:, nodes:]),
            [(slice(*each), rows[slice(*each)]) for each in pairwise(ends.tolist())],
        )

    def values(self, track: int, by_cell: FloatArray) -> Signal:
        """At every sample, from `Spline.by_cell`."""
        values = by_cell.astype(self.dtype, order="C") @ self._bases[track].T
        if self._to_nodes is not None:
            values = values.reshape(len(values), -1, self._to_nodes.shape[1]) @ self._to_nodes.T
        shaped: Signal = values.reshape(len(by_cell), -1)
        return shaped

    def on_nodes(self, signal: Signal) -> Signal:
        """… × cells × nodes: weights that give the same sums with any product of two B-splines."""
        leading = signal.shape[:-1]
        if self._to_nodes is not None:
            signal = signal.reshape(*leading, -1, self.spacing) @ self._to_nodes
        return signal.reshape(*leading, -1, len(self._bases[0]))

    def project(self, slopes: Sequence[Signal], columns: Signal) -> Signal:
        """Jᵀ of columns × stretches × samples, as columns × stretches × cells × `width`."""
        *leading, samples = columns.shape
        cells = samples // self.cell
        result = np.zeros((self.width, *leading, cells + OVERHANG), self.dtype)
        for basis, places, slope in zip(self._bases, self._places, slopes, strict=True):
            sums = _applied(basis.T, self.on_nodes(columns * slope))
            for place, each in zip(places.tolist(), sums, strict=True):
                ahead, slot = divmod(place, self.width)
                result[slot, ..., ahead : ahead + cells] += each
        return np.ascontiguousarray(np.moveaxis(result, 0, -1))

    def pull(self, penalties: Sequence[Penalty], tracks: Sequence[FloatArray]) -> Signal:
        """The penalties' share of Jᵀr at these coefficients."""
        stretches, cells = self.splines[0].by_cell(tracks[0]).shape[:2]
        pull = np.zeros((self.width, stretches, cells + OVERHANG), self.dtype)
        for spline, places, penalty, track in zip(
            self.splines, self._places, penalties, tracks, strict=False
        ):
            forces = _applied(
                spline.roughness.T, (_differences(spline, track) * penalty.stiffness).transpose(1, 2, 0)
            )
            if penalty.ridge is not None:
                forces += _departures(spline, track, penalty) * (penalty.ridge / spline.reach)
            for place, each in zip(places.tolist(), forces, strict=True):
                ahead, slot = divmod(place, self.width)
                pull[slot, :, ahead : ahead + cells] -= each
        return pull.transpose(1, 2, 0)

    def cost(self, penalties: Sequence[Penalty], tracks: Sequence[FloatArray]) -> FloatArray:
        """Of the penalties, in each stretch."""
        cost = np.zeros(len(tracks[0]))
        for spline, penalty, track in zip(self.splines, penalties, tracks, strict=False):
            cost += (np.square(_differences(spline, track)) * penalty.stiffness).sum(axis=0).sum(axis=1)
            if penalty.ridge is not None:
                cost += (
                    (np.square(_departures(spline, track, penalty)) * penalty.ridge).mean(axis=0).sum(axis=1)
                )
        return cost

    def split(self, interleaved: Signal) -> list[FloatArray]:
        """Each track's coefficients, from stretches × cells × `width`."""
        return [
            interleaved[..., slots].reshape(len(interleaved), -1).astype(np.float64) for slots in self._slots
        ]


def _applied(matrix: Signal, vectors: Signal) -> Signal:
    """Rows × … × cells, from … × cells × columns.

    Each stretch has a product of its own, so that its rounding does not depend on which others are fitted.
    """
    result = np.empty((len(matrix), *vectors.shape[:-1]), np.result_type(matrix, vectors))
    np.matmul(matrix, vectors.swapaxes(-1, -2), out=result.transpose(*range(1, result.ndim - 1), 0, -1))
    return result


def _differences(spline: Spline, track: FloatArray) -> FloatArray:
    return _applied(spline.roughness, np.ascontiguousarray(spline.by_cell(track)))


def _departures(spline: Spline, track: FloatArray, penalty: Penalty) -> FloatArray:
    return spline.by_cell(track - penalty.centre).transpose(2, 0, 1)


track_space = lru_cache(maxsize=32)(TrackSpace)


class TrackEquations:
    """The normal equations for the tracks' steps, given each track's slope at every sample.

    Attributes:
        information: Stretches × cells for each pair of tracks: the sum of the product of their slopes.
    """

    def __init__(self, space: TrackSpace, slopes: Sequence[Signal]) -> None:
        self.space = space
        self._shape = len(slopes[0]), slopes[0].shape[1] // space.cell
        self._sums, self.information = {}, {}
        for a, b in space.pairs:
            sums = _applied(space._assembly[a, b].products, space.on_nodes(slopes[a] * slopes[b]))
            self._sums[a, b], self.information[a, b] = sums[:-1], sums[-1]

    def factor(self, penalties: Sequence[Penalty]) -> "Cholesky":
        from scipy.linalg import get_lapack_funcs

        space, (stretches, cells) = self.space, self._shape
        band = np.zeros((space.width * space._bands, stretches, cells + OVERHANG), space.dtype)
        for (a, b), sums in self._sums.items():
            assembly = space._assembly[a, b]
            if a == b:
                weights = np.zeros((2, *self._shape), space.dtype)
                weights[0], weights[1] = penalties[a].stiffness, _or_zero(penalties[a].ridge)
                sums = sums + _applied(assembly.penalties, weights.transpose(1, 2, 0))
            for ahead, (entries, rows) in enumerate(assembly.places):
                band[rows, :, ahead : ahead + cells] += sums[entries]
        diagonal = band[:: space._bands]
        diagonal += _DAMPING[space.dtype] * diagonal + _LEAST_INFORMATION
        columns = np.ascontiguousarray(band.reshape(len(band), -1).T).reshape(-1, space._bands).T
        lower, failed_at = get_lapack_funcs("pbtrf", dtype=space.dtype)(columns, lower=1, overwrite_ab=1)
        if failed_at:
            raise np.linalg.LinAlgError("The tracks' equations are not positive definite.")
        return Cholesky(lower)


def _or_zero(values: NDArray[Any] | None) -> NDArray[Any] | float:
    return 0.0 if values is None else values


@dataclass(frozen=True, eq=False)
class Cholesky:
    """L, in LAPACK's band storage. Arrays end in stretches × cells × `width`."""

    lower: Signal

    def forward(self, sides: Signal) -> Signal:
        """L⁻¹ of each side."""
        return self._solve(sides, "N")

    def backward(self, sides: Signal) -> Signal:
        """L⁻ᵀ of each side."""
        return self._solve(sides, "T")

    def _solve(self, sides: Signal, transpose: str) -> Signal:
        from scipy.linalg import get_lapack_funcs

        columns = sides.reshape(-1, self.lower.shape[1]).T
        solved: Signal = get_lapack_funcs("tbtrs", (self.lower,))(self.lower, columns, "L", transpose)[0]
        return solved.T.reshape(sides.shape)

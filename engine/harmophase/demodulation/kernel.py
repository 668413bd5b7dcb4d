"""Apply a linear algorithm to every window of one block of samples.

The sums are always weights × windows. Only the source of the weights differs: one set for a whole N, a
polynomial in the window's lag for a fractional N, or a polynomial in ψm and θ too when those drift.
Near a singularity no polynomial converges, and each window's weights are designed on their own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from harmophase.algorithms import Guards, LinearAlgorithm, Scheme
from harmophase.arrays import FloatArray, IndexArray
from harmophase.demodulation import drifting_weights
from harmophase.demodulation.drifting_weights import WeightLattice
from harmophase.demodulation.grid import WindowGrid
from harmophase.drift import Drift
from harmophase.interruption import checkpoint
from harmophase.likelihood import Likelihood
from harmophase.modulation import Modulation
from harmophase.problems import HarmophaseError, ResultWarning

_DESIGN_CELLS = 2**15
"""Window samples designed at once: the design's temporaries then stay in the cache."""
_ROWS = 3
_NODE_COUNTS = (6, 12, 24, 48, 96)
_INTERPOLATION_ERROR = 1e-12
"""Of the weights' summed size: a fractional N is as exact as a whole one."""


class StridedFilter:
    """Rows of weights applied every `step` samples, as one matrix product with no copy of the windows."""

    def __init__(self, weights: FloatArray, step: int) -> None:
        self.rows, self.length = weights.shape
        self.step = step
        self._width = min(step, self.length)
        self._parts, self._rest = divmod(self.length, self._width)
        whole = self._parts * self._width
        parts = weights[:, :whole].reshape(self.rows, self._parts, self._width)
        last = np.pad(weights[:, whole:], ((0, 0), (0, self._width - self._rest)))
        self._tail = weights[:, whole:]
        self._matrix = np.concatenate([*parts.transpose(1, 0, 2), *([last] if self._rest else [])])

    def __call__(self, values: FloatArray) -> FloatArray:
        """The sums, rows × … × windows, for finite values, … × samples, that end with the last window."""
        count = (values.shape[-1] - self.length) // self.step + 1
        if self.step > self.length:
            return _applied(self._matrix, sliding_window_view(values, self.length, -1)[..., :: self.step, :])
        rows, frames = self.rows, count + self._parts - 1
        products = _applied(
            self._matrix, values[..., : frames * self.step].reshape(*values.shape[:-1], frames, self.step)
        )
        sums = products[:rows, ..., :count]
        for part in range(1, self._parts):
            sums += products[part * rows : (part + 1) * rows, ..., part : part + count]
        if self._rest:
            sums[..., :-1] += products[-rows:, ..., self._parts :]
            sums[..., -1] += self._tail @ values[..., -self._rest :].T
        return sums


def _applied(weights: FloatArray, windows: FloatArray) -> FloatArray:
    """Rows × … × windows, from rows × Q and … × windows × Q."""
    sums = np.empty((len(weights), *windows.shape[:-1]))
    np.matmul(weights, windows.swapaxes(-1, -2), out=sums.swapaxes(0, -2))
    return sums


Sums = Callable[[FloatArray, range], FloatArray]


@dataclass(frozen=True, eq=False)
class Kernel:
    """A scheme bound to modulation parameters and to a record's windows."""

    scheme: Scheme
    modulation: Modulation
    drift: Drift | None
    grid: WindowGrid
    typical: LinearAlgorithm
    """The first window's algorithm."""
    sums: Sums
    """From finite values that span exactly these windows to the rows Um sin φ, Um cos φ and U0.

    Values may be channels × samples, and each row is then channels × windows."""
    warnings: tuple[ResultWarning, ...]
    likelihood: Likelihood | None = None
    """If set, this gives the phase at the windows' centres, and the scheme only stands in for it."""

    def following(self, drift: Drift) -> "Kernel":
        """This drifting kernel for later knots. It keeps the weights that it has designed."""
        assert isinstance(self.sums, _DriftingSums)
        return replace(self, drift=drift, sums=replace(self.sums, drift=drift))


def build_kernel(
    scheme: Scheme, modulation: Modulation, guards: Guards, *, drift: Drift | None = None
) -> Kernel:
    """Design the weights, and refuse a choice that is singular or too noisy."""
    grid = WindowGrid(scheme.step, scheme.length)
    designer = _Designer(scheme, modulation, guards, grid)
    theta = modulation.theta if drift is None else float(drift.theta[0])
    first = designer.algorithm(modulation.psi_m, theta, 0.0, 0.0)
    warnings = scheme.warnings + guards.check(scheme, modulation.psi_m, theta, float(first.noise_gain))
    if drift is not None:
        short = scheme.length <= drifting_weights.MAX_LENGTH
        lattice = WeightLattice(scheme, modulation, designer.allowed_weights, _ROWS) if short else None
        sums: Sums = _DriftingSums(designer, lattice, drift)
    elif grid.step.is_integer():
        fixed = StridedFilter(first.weights, int(grid.step))
        sums = lambda values, _: fixed(values)  # noqa: E731
    else:
        sums = designer.lag_series() or _DriftingSums(designer, None, None)
    return Kernel(scheme, modulation, drift, grid, first, sums, warnings)


@dataclass(frozen=True, eq=False)
class _Designer:
    """Weights that change from window to window."""

    scheme: Scheme
    modulation: Modulation
    guards: Guards
    grid: WindowGrid

    def algorithm(
        self, psi_m: ArrayLike, theta: ArrayLike, lag: ArrayLike, rate: ArrayLike
    ) -> LinearAlgorithm:
        checkpoint()
        return self.scheme.design(psi_m, theta, bench=self.modulation.bench, lag=lag, theta_rate=rate)

    def allowed_weights(self, *parameters: ArrayLike) -> FloatArray | None:
        """Windows × rows × Q for ψm, θ, lags and θ's rates; `None` if the guards refuse one window."""
        at, weights = np.array(np.broadcast_arrays(*parameters)), []
        for chunk in self._chunks(at.shape[1]):
            algorithm = self.algorithm(*at[:, chunk])
            if not self.guards.allow(self.scheme, at[0, chunk], algorithm.noise_gain).all():
                return None
            weights.append(algorithm.weights)
        return np.concatenate(weights)

    def lag_series(self) -> Sums | None:
        """Sums from a Chebyshev series in the lag; `None` where a singularity keeps it from converging."""
        for count in _NODE_COUNTS:
            nodes = chebyshev.chebpts1(count)
            weights = self.allowed_weights(self.modulation.psi_m, self.modulation.theta, nodes / 2, 0.0)
            if weights is None:
                return None
            basis = chebyshev.chebvander(nodes, count - 1).astype(np.float64)
            series = basis.T @ weights.reshape(count, -1) * (2 / count)
            series[0] /= 2
            sizes = np.abs(series).sum(axis=1)
            terms = int(np.flatnonzero(sizes > _INTERPOLATION_ERROR * sizes[0])[-1]) + 1
            if terms <= count - 2:
                return _LagSeries(self.grid, series[:terms].reshape(-1, self.scheme.length), terms)
        return None

    def window_by_window(
        self, windows: FloatArray, starts: IndexArray, at: FloatArray, centres: FloatArray
    ) -> FloatArray:
        """The sums of `windows[starts]`, each with its own design. `at` is as for `allowed_weights`."""
        sums = np.empty((_ROWS, len(starts)))
        for chunk in self._chunks(len(starts)):
            algorithm = self.algorithm(*at[:, chunk])
            allowed = self.guards.allow(self.scheme, at[0, chunk], algorithm.noise_gain)
            if not allowed.all():
                raise self._singular(centres[chunk][~allowed][0])
            sums[:, chunk] = np.einsum("wrq,wq->rw", algorithm.weights, windows[starts[chunk]])
        return sums

    def _chunks(self, count: int) -> list[slice]:
        size = max(1, _DESIGN_CELLS // self.scheme.length)
        return [slice(start, start + size) for start in range(0, count, size)]

    def _singular(self, index: float) -> HarmophaseError:
        return HarmophaseError(
            "singular_modulation",
            f"Near sample {index:.0f} the sampling instants slide to where {self.scheme.name} is singular or "
            f"amplifies noise more than {self.guards.max_noise_gain:g} times (samples_per_period "
            f"{self.scheme.samples_per_period:.9g}). Lock the sampling clock to the modulator, take more "
            "samples a period, or change psi_m.",
            "samples_per_period",
        )


@dataclass(frozen=True, eq=False)
class _DriftingSums:
    """Each window's own weights: from the lattice where its series converge, and else by design."""

    designer: _Designer
    lattice: WeightLattice | None
    drift: Drift | None

    def __call__(self, values: FloatArray, windows: range) -> FloatArray:
        grid, later = self.designer.grid, np.arange(len(windows))
        starts, lags = grid.locate(windows.start, later)
        centres = grid.centre(windows.start) + later.astype(np.float64) * grid.step
        at = np.empty((4, len(windows)))
        at[2] = lags
        if self.drift is None:
            at[0], at[1], at[3] = self.designer.modulation.psi_m, self.designer.modulation.theta, 0.0
        else:
            at[0], at[1] = self.drift.at(centres)
            at[3] = self.drift.theta_rate(centres, grid.step / 4)
        sums = np.empty((_ROWS, *values.shape[:-1], len(windows)))
        for channel in np.ndindex(values.shape[:-1]):
            view, out = sliding_window_view(values[channel], grid.length), sums[:, *channel]
            rest = later if self.lattice is None else self.lattice.apply(view, starts, at, out)
            out[:, rest] = self.designer.window_by_window(view, starts[rest], at[:, rest], centres[rest])
        return sums


@dataclass(frozen=True, eq=False)
class _LagSeries:
    grid: WindowGrid
    series: FloatArray
    """(terms · rows) × Q."""
    terms: int

    def __call__(self, values: FloatArray, windows: range) -> FloatArray:
        starts, lags = self.grid.locate(windows.start, np.arange(len(windows)))
        products = _applied(self.series, sliding_window_view(values, self.grid.length, -1)[..., starts, :])
        polynomials = chebyshev.chebvander(2 * lags, self.terms - 1).T
        sums: FloatArray = np.einsum(
            "t...w,tw->...w", products.reshape(self.terms, -1, *products.shape[1:]), polynomials
        )
        return sums

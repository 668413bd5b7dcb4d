"""Apply a linear algorithm to every window of one block of samples.

The sums are always weights × windows. Only the source of the weights differs: one set for a whole N, a
polynomial in the window's lag for a fractional N, or a set for each window when the parameters drift.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev

from harmophase.algorithms import Guards, LinearAlgorithm, Scheme
from harmophase.arrays import FloatArray
from harmophase.demodulation.grid import WindowGrid
from harmophase.drift import Drift
from harmophase.interruption import checkpoint
from harmophase.modulation import Modulation
from harmophase.problems import HarmophaseError, ResultWarning

_DESIGN_CELLS = 2**15
"""Window samples designed at once: the design's temporaries then stay in the cache."""
_NODE_COUNTS = (6, 12, 24, 48, 96)
_INTERPOLATION_ERROR = 1e-12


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
        """The sums, rows × windows, for finite values that end with the last window."""
        count = (len(values) - self.length) // self.step + 1
        if self.step > self.length:
            return self._matrix @ sliding_window_view(values, self.length)[:: self.step].T
        rows, frames = self.rows, count + self._parts - 1
        products = self._matrix @ values[: frames * self.step].reshape(frames, self.step).T
        sums = products[:rows, :count]
        for part in range(1, self._parts):
            sums += products[part * rows : (part + 1) * rows, part : part + count]
        if self._rest:
            sums[:, :-1] += products[-rows:, self._parts :]
            sums[:, -1] += self._tail @ values[-self._rest :]
        return sums


@dataclass(frozen=True, eq=False)
class Kernel:
    """A scheme bound to modulation parameters and to a record's windows."""

    scheme: Scheme
    modulation: Modulation
    drift: Drift | None
    grid: WindowGrid
    typical: LinearAlgorithm
    """The first window's algorithm."""
    sums: Callable[[FloatArray, range], FloatArray]
    """From finite values that span exactly these windows to the rows Um sin φ, Um cos φ and perhaps U0."""
    warnings: tuple[ResultWarning, ...]


def build_kernel(
    scheme: Scheme, modulation: Modulation, guards: Guards, *, with_offset: bool, drift: Drift | None = None
) -> Kernel:
    """Design the weights, and refuse a choice that is singular or too noisy."""
    checkpoint()
    grid = WindowGrid(scheme.step, scheme.length)
    rows = 3 if with_offset else 2
    designer = _Designer(scheme, modulation, guards, grid, rows, drift)
    first = scheme.design(modulation.psi_m, modulation.theta, intensity=modulation.intensity)
    if drift is not None:
        return Kernel(scheme, modulation, drift, grid, first, designer.window_by_window, scheme.warnings)
    warnings = guards.check(scheme, modulation.psi_m, modulation.theta, float(first.noise_gain))
    if grid.step.is_integer():
        fixed = StridedFilter(first.weights[:rows], int(grid.step))
        sums: Callable[[FloatArray, range], FloatArray] = lambda values, _: fixed(values)  # noqa: E731
    else:
        sums = designer.interpolated() or designer.window_by_window
    return Kernel(scheme, modulation, None, grid, first, sums, scheme.warnings + warnings)


@dataclass(frozen=True, eq=False)
class _Designer:
    """Weights that change from window to window."""

    scheme: Scheme
    modulation: Modulation
    guards: Guards
    grid: WindowGrid
    rows: int
    drift: Drift | None

    def interpolated(self) -> Callable[[FloatArray, range], FloatArray] | None:
        """Sums from a Chebyshev series in the lag; `None` where a singularity keeps it from converging."""
        for count in _NODE_COUNTS:
            nodes = chebyshev.chebpts1(count)
            weights = []
            for chunk in self._chunks(count):
                algorithm = self._design(self.modulation.psi_m, self.modulation.theta, nodes[chunk] / 2, 0.0)
                if not self.guards.allow(self.scheme, self.modulation.psi_m, algorithm.noise_gain).all():
                    return None
                weights.append(algorithm.weights[:, : self.rows].reshape(-1, self.rows * self.scheme.length))
            basis = chebyshev.chebvander(nodes, count - 1).astype(np.float64)
            series = basis.T @ np.concatenate(weights) * (2 / count)
            series[0] /= 2
            sizes = np.abs(series).sum(axis=1)
            terms = int(np.flatnonzero(sizes > _INTERPOLATION_ERROR * sizes[0])[-1]) + 1
            if terms <= count - 2:
                return _LagSeries(self.grid, series[:terms].reshape(-1, self.scheme.length), terms)
        return None

    def window_by_window(self, values: FloatArray, windows: range) -> FloatArray:
        later = np.arange(len(windows))
        starts, lags = self.grid.locate(windows.start, later)
        centres = self.grid.centre(windows.start) + later.astype(np.float64) * self.grid.step
        psi_m, theta, theta_rate = self._parameters(centres)
        sums = np.empty((self.rows, len(windows)))
        view = sliding_window_view(values, self.scheme.length)
        for chunk in self._chunks(len(windows)):
            algorithm = self._design(psi_m[chunk], theta[chunk], lags[chunk], theta_rate[chunk])
            allowed = self.guards.allow(self.scheme, psi_m[chunk], algorithm.noise_gain)
            if not allowed.all():
                raise self._singular(centres[chunk][~allowed][0])
            sums[:, chunk] = np.einsum("wrq,wq->rw", algorithm.weights[:, : self.rows], view[starts[chunk]])
        return sums

    def _parameters(self, centres: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """ψm, θ and θ's rate at these sample indices."""
        if self.drift is None:
            zeros = np.zeros_like(centres)
            return zeros + self.modulation.psi_m, zeros + self.modulation.theta, zeros
        ahead, behind = (self.drift.at(centres + side * self.grid.step / 2)[1] for side in (1, -1))
        return *self.drift.at(centres), (ahead - behind) / self.grid.step

    def _design(
        self, psi_m: FloatArray | float, theta: FloatArray | float, lag: FloatArray, rate: FloatArray | float
    ) -> LinearAlgorithm:
        checkpoint()
        return self.scheme.design(psi_m, theta, intensity=self.modulation.intensity, lag=lag, theta_rate=rate)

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
class _LagSeries:
    grid: WindowGrid
    series: FloatArray
    """(terms · rows) × Q."""
    terms: int

    def __call__(self, values: FloatArray, windows: range) -> FloatArray:
        starts, lags = self.grid.locate(windows.start, np.arange(len(windows)))
        products = self.series @ sliding_window_view(values, self.grid.length)[starts].T
        polynomials = chebyshev.chebvander(2 * lags, self.terms - 1).T
        sums: FloatArray = np.einsum(
            "trw,tw->rw", products.reshape(self.terms, -1, len(windows)), polynomials
        )
        return sums

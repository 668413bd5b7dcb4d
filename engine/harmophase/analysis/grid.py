"""Walk through broadcast parameters in blocks, doing the work for each ψm and miscalibration only once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harmophase.analysis.inputs import number_array
from harmophase.analysis.setting import Setting, WindowTable
from harmophase.analysis.work import BLOCK, check_work
from harmophase.arrays import FloatArray, IndexArray
from harmophase.interruption import checkpoint
from harmophase.modulation import MAX_ANGLE, MAX_DELTA_PSI
from harmophase.problems import HarmophaseError, ResultWarning

_Scalar = TypeVar("_Scalar", bound=np.generic)

_MAX_POINTS = 10**8
_POINT_WORK = 6
_FIRST_WINDOW_ONLY = ResultWarning(
    "first_window_only",
    "With a fractional samples_per_period the error differs from window to window, and the value at phi0 is "
    "the first window's. Leave out phi0 for the worst case over all windows.",
)


@dataclass(frozen=True, eq=False)
class GridBlock:
    """Rows of a `ParameterGrid` that the guards allow."""

    rows: IndexArray
    windows: WindowTable
    delta_psi: FloatArray
    delta_theta: FloatArray
    phi0: FloatArray | None
    """Shape (rows, columns). Where it is given, `windows` holds only the lag 0."""


class ParameterGrid:
    """The points as a table: a row for each ψm, Δψ and Δθ, and columns along which only φ0 changes."""

    def __init__(
        self,
        setting: Setting,
        psi_m: FloatArray,
        phi0: ArrayLike | None = None,
        delta_psi: ArrayLike = 0.0,
        delta_theta: ArrayLike = 0.0,
    ) -> None:
        self.setting = setting
        self._has_phi0 = phi0 is not None
        self._arrays = {
            "psi_m": psi_m,
            "delta_psi": number_array("delta_psi", delta_psi, -MAX_DELTA_PSI, MAX_DELTA_PSI),
            "delta_theta": number_array("delta_theta", delta_theta, -MAX_ANGLE, MAX_ANGLE),
            "phi0": number_array("phi0", 0.0 if phi0 is None else phi0, -MAX_ANGLE, MAX_ANGLE),
        }
        if setting.scheme.own_shifts is not None and self._arrays["delta_theta"].any():
            raise HarmophaseError(
                "conflicting_parameters",
                "delta_theta is the start phase of a harmonic modulation, and own shifts have none. Leave it "
                "out, or give psi_m and theta in place of the shifts.",
                "delta_theta",
            )
        self._shape = self._broadcast_shape()
        lengths = [(1,) * (len(self._shape) - each.ndim) + each.shape for each in self._arrays.values()]
        still = [[length == 1 for length in axis] for axis in zip(*lengths, strict=True)]
        # ψm's axes come first, so that a block holds few of its values; φ0's own axes come last.
        self._axes = sorted(range(len(self._shape)), key=lambda axis: (still[axis][0], all(still[axis][:3])))
        self.columns = math.prod(n for n, axis in zip(self._shape, still, strict=True) if all(axis[:3]))
        self.rows = math.prod(self._shape) // self.columns
        self._deepest = float(psi_m.max() * (1 + np.abs(self._arrays["delta_psi"]).max()))
        self._rows_per_block = max(1, min(setting.rows_per_block(self._deepest), BLOCK // self.columns))
        self.block_count = -(-self.rows // self._rows_per_block)
        self._noise_gains: list[FloatArray] = []
        self._unevenness: tuple[ResultWarning, ...] = ()

    def varies(self, name: str) -> bool:
        """Whether a miscalibration is anywhere other than zero."""
        return bool(self._arrays[name].any())

    def work(self, evaluations: float) -> float:
        """The work of going through the grid, evaluating each row's windows this many times."""
        designs = min(self.rows, self._arrays["psi_m"].size + self.block_count)
        # Each window also has a cost that does not grow with its length.
        samples = self.setting.evaluation_work(self._deepest) + 2 * len(self.setting.lags)
        return designs * self.setting.design_work(self._deepest) + self.rows * (
            evaluations * samples + _POINT_WORK * self.columns
        )

    def check_work(self, work: float, max_work: float | None) -> None:
        name = max(self._arrays, key=lambda name: self._arrays[name].size)
        length, points = self.setting.scheme.length, self.rows * self.columns
        remedy = (
            f"Ask for fewer than {points} points (most come from {name}), or shorten the window of {length} "
            "samples with a smaller samples_per_period or order."
        )
        check_work(work, max_work, remedy, name if points > 1 else "samples_per_period")
        check_work(points, _MAX_POINTS, remedy, name)

    def table(self) -> FloatArray:
        """A table to fill in, NaN where nothing is."""
        return np.full((self.rows, self.columns), np.nan)

    def restore(self, table: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """A table in the parameters' broadcast shape."""
        moved = table.reshape([self._shape[axis] for axis in self._axes])
        return np.asarray(moved.transpose([self._axes.index(n) for n in range(moved.ndim)]), order="C")

    def blocks(self) -> Iterator[GridBlock]:
        psi_m, delta_psi, delta_theta, phi0 = map(self._as_table, self._arrays.values())
        for start in range(0, self.rows, self._rows_per_block):
            checkpoint()
            rows = np.arange(start, min(start + self._rows_per_block, self.rows))
            distinct, which = np.unique(psi_m[rows, 0], return_inverse=True)
            windows, noise_gain = self.setting.design(distinct)
            self._noise_gains.append(noise_gain[which])
            allowed = self.setting.allow(distinct, noise_gain)[which]
            if allowed.any():
                rows = rows[allowed]
                windows = windows.take(which[allowed])
                phases = phi0[rows] if self._has_phi0 else None
                if self._has_phi0:
                    windows = windows.first_lag()
                else:
                    self._unevenness = self._unevenness or self.setting.unevenness(windows)
                yield GridBlock(rows, windows, delta_psi[rows, 0], delta_theta[rows, 0], phases)

    def warnings(self) -> tuple[ResultWarning, ...]:
        """What the guards say once `blocks` has run. A single forbidden ψm is refused here."""
        psi_m = self._arrays["psi_m"]
        # ψm's axes lead in their own order, so its values follow each other at an even stride.
        noise_gain = np.concatenate(self._noise_gains)[:: self.rows // psi_m.size].reshape(psi_m.shape)
        warnings = self.setting.judge(psi_m, noise_gain) + self._unevenness
        return (*warnings, _FIRST_WINDOW_ONLY) if self._has_phi0 and len(self.setting.lags) > 1 else warnings

    def _as_table(self, array: FloatArray) -> FloatArray:
        return np.broadcast_to(array, self._shape).transpose(self._axes).reshape(self.rows, self.columns)

    def _broadcast_shape(self) -> tuple[int, ...]:
        shape: tuple[int, ...] = ()
        for name, array in self._arrays.items():
            try:
                shape = np.broadcast_shapes(shape, array.shape)
            except ValueError:
                shapes = ", ".join(f"{key} {each.shape}" for key, each in self._arrays.items() if each.ndim)
                raise HarmophaseError(
                    "shape_mismatch",
                    f"The shapes do not broadcast: {shapes}. Give lists of one length, or nest one as "
                    "[[1], [2]] to get every combination.",
                    name,
                ) from None
        return shape

"""Sample curves over ψm, more finely wherever a range ends or a curve has its minimum."""

from collections.abc import Callable, Iterable

import numpy as np

from harmophase.analysis.curves import Curves
from harmophase.analysis.setting import Setting
from harmophase.arrays import BoolArray, FloatArray, IndexArray

Ranges = tuple[tuple[float, float], ...]

NEAR_ZERO = 1e-3
"""Stands for the limit ψm → 0, where several curves have their minimum."""
_TICKS = 100_000
"""ψm moves on this many ticks a radian, so that the ends of a range are short decimals."""
_SPACING = 0.025
_FEWEST_POINTS = 100
_PEAK_TICKS = 200
_LONG_WINDOW = 64
_MAX_ROUNDS = 40


def first_points(psi_m_max: float) -> IndexArray:
    spacing = min(_SPACING, psi_m_max / _FEWEST_POINTS)
    points = np.concatenate([np.arange(spacing, psi_m_max, spacing), np.arange(np.pi, psi_m_max, np.pi)])
    last = np.floor(psi_m_max * _TICKS + 1e-6)
    ticks = np.append(np.minimum(np.rint(points * _TICKS), last), [NEAR_ZERO * _TICKS, last])
    return np.unique(ticks).astype(np.int64)


class Survey:
    """Curves on a rising grid of ψm that can be refined."""

    def __init__(self, setting: Setting, evaluate: Callable[[FloatArray], Curves], psi_m_max: float) -> None:
        self._setting = setting
        self._evaluate = evaluate
        self._ticks = first_points(psi_m_max)
        self.curves = evaluate(self.psi_m)

    @property
    def psi_m(self) -> FloatArray:
        return self._ticks / _TICKS

    @property
    def allowed(self) -> BoolArray:
        return self._setting.allow(self.psi_m, self.curves["noise_gain"])

    def ranges(self, holds: BoolArray) -> Ranges:
        """The runs of points where `holds` does, each from its first point to its last."""
        ends = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2) - [0, 1]
        return tuple((low, high) for low, high in self.psi_m[ends].tolist())

    def refine(self, features: Callable[[], tuple[Iterable[BoolArray], Iterable[FloatArray]]]) -> None:
        """Add points until the ends of some ranges and the minima of some curves are known to a tick."""
        # Halving takes the fewest points; on a short window the number of rounds costs more than they do.
        parts = 2 if self._setting.size > _LONG_WINDOW else 7
        for _ in range(_MAX_ROUNDS):
            widths = np.diff(self._ticks)
            gaps = np.flatnonzero(self._gaps_of_interest(widths, *features()) & (widths > 1))
            if not len(gaps):
                return
            inner = self._ticks[gaps, None] + widths[gaps, None] * np.arange(1, parts) // parts
            self._add(np.setdiff1d(inner, self._ticks))

    def _gaps_of_interest(
        self, widths: IndexArray, conditions: Iterable[BoolArray], curves: Iterable[FloatArray]
    ) -> BoolArray:
        gain, allowed = self.curves["noise_gain"], self.allowed
        # A peak of the noise gain may hide a singularity that is narrower than the grid.
        peaks = np.pad((gain[1:-1] > gain[:-2]) & (gain[1:-1] >= gain[2:]), 1) & allowed
        gaps: BoolArray = (peaks[:-1] | peaks[1:]) & (widths > _PEAK_TICKS)
        for holds in (allowed, *conditions):
            gaps |= np.diff(holds)
        for curve in curves:
            lowest = int(np.argmin(curve))
            gaps[max(lowest - 1, 0) : lowest + 1] |= np.isfinite(curve[lowest])
        return gaps

    def _add(self, ticks: IndexArray) -> None:
        added = self._evaluate(ticks / _TICKS)
        places = np.searchsorted(self._ticks, ticks)
        self._ticks = np.insert(self._ticks, places, ticks)
        self.curves = {name: np.insert(curve, places, added[name]) for name, curve in self.curves.items()}

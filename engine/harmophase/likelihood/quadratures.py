"""The linear fit of several sources at once: with their patterns known, the samples are linear in each Z."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.likelihood.cells import FULL_BAND, LEVEL, PHASE, Cells
from harmophase.numerics.splines import Signal
from harmophase.numerics.tracks import Penalty, TrackEquations, track_space

_RIDGE = 1e-6
"""Of a cell's information. It only holds what the samples leave open, as in a gap."""


class QuadratureFit:
    """Of X and Y for each source, whose `slopes` come in pairs, and of an offset whose slope is `base`."""

    def __init__(
        self,
        cells: Cells,
        slopes: Sequence[Signal],
        bands: Sequence[float],
        base: Signal,
        dtype: Any = np.float64,
    ) -> None:
        """In float32 the fit is twice as quick, and misses about a thousandth of what it fits."""
        self.slopes = [each.astype(dtype, copy=False) for each in (*slopes, base)]
        splines = (*[PHASE] * len(slopes), LEVEL)
        self._space = track_space(splines, cells.spacing, np.dtype(dtype))
        penalties, shape = [], (len(base), base.shape[1] // cells.length)
        for spline, band in zip(splines, [*bands, FULL_BAND.levels], strict=True):
            # A pattern's mean square is about a half, wherever the samples begin.
            information = np.full(shape, cells.length * (0.5 if spline is PHASE else 1.0))
            penalties.append(Penalty(cells.stiffness(spline, band) * information, _RIDGE * information))
        self._cholesky = TrackEquations(self._space, self.slopes).factor(penalties)

    def tracks(self, samples: Signal) -> list[FloatArray]:
        """The coefficients, with the offset's last."""
        side = self._space.project(self.slopes, samples.astype(self._space.dtype, copy=False))
        return self._space.split(self._cholesky.backward(self._cholesky.forward(side)))

    def values(self, tracks: Sequence[FloatArray]) -> list[Signal]:
        """At every sample."""
        space = self._space
        return [
            space.values(number, space.splines[number].by_cell(each)) for number, each in enumerate(tracks)
        ]

"""Correct a noisy reference's phase by the detector's own samples.

The reference fixes the sign and the turns, but a noisy sine, or a pulse whose edges fall between two samples,
can leave the carrier's phase uncertain by 0.01 rad or more. The fringes usually show it a hundred times
better. So each window is fitted with a carrier whose phase is a straight line, known to the variance v. If
the reference's own variance is u², the Wiener estimate moves its phase towards that line by the share

    w = u² ÷ (u² + v).

Between the centres of two windows, their corrections are blended linearly.
"""

import math
from dataclasses import replace

import numpy as np

from harmophase.arrays import FloatArray, SampleArray
from harmophase.calibration.blocks import PSI_M, THETA, THETA_SLOPE, BlockBuffer, BlockFits, BlockFitter
from harmophase.calibration.tracker import MOST_UNEXPLAINED
from harmophase.drift import Drift, knot_before
from harmophase.modulation import Modulation
from harmophase.reference import ReferenceCarrier

_BIAS_ALLOWANCE = 2.0
"""Smoothing trades noise for a bias of about the same size, so u is twice the standard error."""
_EXACT = 1e-4
"""Radians. A reference this good is left as it is, whatever the detector's noise."""


class SharpenedCarrier:
    """One channel's carrier. Push its samples only as far as the reference has settled.

    `residual` is a calibration's, where there is one.
    """

    def __init__(
        self,
        carrier: ReferenceCarrier,
        modulation: Modulation,
        start: int,
        residual: float = 0.0,
    ) -> None:
        self._carrier, self._modulation, self._start = carrier, modulation, start
        self._fitter = BlockFitter(modulation, misfit=residual)
        self._buffer = BlockBuffer(self._fitter.layout, 1)
        # An error in θ reaches the phase much reduced, so one as large as the phase's noise does no harm.
        self._harmless = max(residual * math.sqrt(2 / modulation.samples_per_period), _EXACT)
        self._windows = 0
        self._last_line = np.empty((4, 0))
        # The reference's knots that have been corrected, and by how much.
        self._index, self._corrections = np.empty(0), np.empty(0)
        self._finished = False

    def push(self, samples: SampleArray) -> None:
        if len(windows := self._buffer.whole_blocks(samples)):
            self._take(windows, self._windows + np.arange(len(windows), dtype=np.float64))
            self._windows += len(windows)

    def finish(self) -> None:
        if self._windows and not self._finished:
            window, lag = self._buffer.last_block
            if lag:
                self._take(window, np.array([self._windows - 1 + lag]))
            self._correct(self._last_line, math.inf)
        self._finished = True

    def _take(self, windows: SampleArray, numbers: FloatArray) -> None:
        lines = np.concatenate([self._last_line, self._lines(windows, numbers)], axis=1)
        self._correct(lines, float(lines[0, -1]))
        self._last_line = lines[:, -1:]

    def _lines(self, windows: SampleArray, numbers: FloatArray) -> FloatArray:
        """For each window: its centre, the carrier's phase there, its slope a sample, and the weight w."""
        carrier, layout, theta = self._carrier, self._fitter.layout, self._modulation.theta
        firsts = self._start + numbers * layout.span
        lasts = firsts + layout.span - layout.stride
        centres, early, late = (firsts + lasts) / 2, carrier.phase_at(firsts), carrier.phase_at(lasts)
        promised = _BIAS_ALLOWANCE * carrier.standard_error_at(centres)
        doubted = np.flatnonzero((promised > self._harmless) & carrier.is_continuous(firsts, lasts))
        forecast = np.zeros((len(windows), 4))
        forecast[:, PSI_M], forecast[:, THETA] = self._modulation.psi_m, theta + (early + late) / 2
        forecast[:, THETA_SLOPE] = late - early
        fits = BlockFits.failed(forecast)
        fits.put(
            doubted,
            self._fitter.fit(windows[doubted], centres[doubted], np.zeros(1), layout.span, forecast[doubted]),
        )
        weight = promised**2 / (promised**2 + fits.variances[:, THETA])
        weight[~fits.decided | (fits.unexplained > MOST_UNEXPLAINED)] = 0
        return np.array(
            [centres, fits.values[:, THETA] - theta, fits.values[:, THETA_SLOPE] / layout.span, weight]
        )

    def _correct(self, lines: FloatArray, up_to: float) -> None:
        """Correct the reference's further knots by the lines on both sides of each."""
        index = self._carrier.knot_indices
        index = index[(index > self._index.max(initial=-math.inf)) & (index <= up_to)]
        place = np.interp(index, lines[0], np.arange(lines.shape[1]))
        before = np.floor(place).astype(np.int64)
        sides, share = (lines[:, before], lines[:, np.minimum(before + 1, lines.shape[1] - 1)]), place % 1
        centre, phase, slope, weight = np.stack(sides, axis=1)
        weight = weight * self._carrier.is_continuous(centre, index)
        errors = phase + slope * (index - centre) - self._carrier.phase_at(index)
        # On a parabola, each line lies 1/24 of the bend above its middle, and their blend sags between.
        bend = (slope[1] - slope[0]) * (centre[1] - centre[0]) * weight.min(axis=0)
        corrections = (weight * errors * [1 - share, share]).sum(axis=0) + bend * (
            share * (1 - share) / 2 - 1 / 24
        )
        self._index = np.concatenate([self._index, index])
        self._corrections = np.concatenate([self._corrections, corrections])

    def correction_at(self, index: FloatArray) -> FloatArray:
        return np.interp(index, self._index, self._corrections) if len(self._index) else np.zeros_like(index)

    def phase_at(self, index: FloatArray) -> FloatArray:
        """The radians that the reference adds to an even carrier."""
        return self._carrier.phase_at(index) + self.correction_at(index)

    @property
    def drift(self) -> Drift:
        drift = self._carrier.drift(self._modulation.psi_m, self._modulation.theta)
        return replace(drift, theta=drift.theta + self.correction_at(drift.index))

    @property
    def settled_index(self) -> float:
        """The record index up to which `phase_at` and `drift.at` will never change again."""
        if self._finished:
            return math.inf
        return float(self._index[-1]) if len(self._index) else self._start - 1.0

    def forget_before(self, index: float) -> None:
        first = knot_before(self._index, index)
        self._index, self._corrections = self._index[first:], self._corrections[first:]

"""Follow ψm, θ and the clock along a record or an endless stream.

Each block is measured in up to three ways, of which the first that is good enough counts: a quick fit of a
few of its windows, with steady levels if the calibration found those; a fit of them all in any light; and a
search near the forecast. A Kalman filter (`trend`) joins the measurements.

The quick fits run on many blocks at once. They start from a straight line, the anchor, which is drawn anew
only when the filter's own forecast has left it. Blocks that were fitted from an outdated anchor are fitted
again, so nothing depends on how many blocks happened to be at hand.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray, SampleArray
from harmophase.calibration.blocks import (
    PSI_M,
    PSI_M_SLOPE,
    THETA,
    THETA_SLOPE,
    BlockBuffer,
    BlockFits,
    BlockFitter,
)
from harmophase.calibration.doubts import is_distorted
from harmophase.calibration.result import Calibration
from harmophase.calibration.trend import Trend
from harmophase.checks import positive, whole
from harmophase.drift import Drift
from harmophase.modulation import MAX_START_INDEX
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.search.record import Wander, one_channel

MOST_UNEXPLAINED = 0.4
"""Of the fringes' power. The best of the wrong solutions leave about this much."""
_BLOCK_SAMPLES, _BLOCK_WINDOWS = 4096, (8, 32)
"""A block has about so many samples, within these bounds on its windows of 8 periods."""
_DEPTH_WINDOWS = 80
"""And it has at most this ÷ ψm windows, since the same relative drift moves deep shifts by more radians."""
_FEW_PERIODS, _FEW_SAMPLES = 16, 128
"""The least that a block's first fit takes. Its noise then adds about 1 % to that of the phase."""
_STEADY_LIGHT = 0.05
"""Of the residual, in a period. Light that changes more slowly is first tried as steady."""
_SETTLING_BLOCKS = 16
"""The first blocks are fitted whole, since the filter has no past to average them with."""
_ENOUGH = 0.003
"""Radians of standard error. Above this, or at twice the usual misfit, all the windows are fitted."""
_MAX_STANDARD_ERROR = 0.03
"""Radians. A vaguer block is no measurement: the model is not linear over its errors."""
_SURPRISING_MISFIT, _LEAST_MISFIT = 3.0, 1e-6
"""A block with this times the usual misfit, and more than 0.1 % of Um, has outliers, fades or is lost."""
_ROUGH_MISFIT = 1.5
"""On a rough or faint signal, a block may miss this times as much as the calibration did."""
_PATIENCE = 8
"""After so many blocks in a row with no measurement, only one in as many gets the slow full fit."""
_COASTED_WINDOWS = 4
"""The drift of ψm is taken to go on through fewer windows than this that have no measurement."""
_ANCHOR_REACH = 0.15
"""Radians of shift between the anchor and the forecast, which two Gauss-Newton steps make up for."""
_MAX_BATCH = 512
_LEAST_PSI_M = 0.05
_SIGN_AT_RISK = 0.8
"""Radians of innovation in θ. At π/2 the other branch, with the opposite phase, would be as near."""
_CLEAR_BEND = 20.0
"""Standard errors of θ by which its slope must change before straight lines between knots would be felt."""
_BEND_KNOTS = (0.25, 0.5, 0.75)


class _Knot(NamedTuple):
    position: float
    psi_m: float
    theta: float
    period: float
    held: bool


class _Anchor(NamedTuple):
    time: float
    psi_m: float
    theta: float
    slope: float
    psi_m_slope: float
    unexplained: float
    """The share of the fringes' power that a good fit misses on this signal."""


class _Measurement(NamedTuple):
    """One row of `BlockFits` in plain numbers."""

    values: list[float]
    variances: list[float]
    unexplained: float
    usable: bool
    surprising: bool
    moment: float
    """The mean square of the fitted windows' times from the block's middle."""


class Tracker:
    """Measures ψm and θ in blocks of about 4,000 samples, starting from a calibration, whose bench it keeps.

    The blocks lie at fixed indices, so the knots do not depend on how the samples are split among pushes.

    Args:
        calibration: Of the record's beginning, as `calibrate_start` gives it.
        start_index: The record index of the first sample.
        wander: From record indices to the radians that a reference adds to the carrier. θ leaves them out.
    """

    def __init__(self, calibration: Calibration, start_index: int = 0, wander: Wander | None = None) -> None:
        positive("amplitude", calibration.amplitude)
        self._calibration, self._wander = calibration, wander
        self._start = whole("start_index", start_index, 0, MAX_START_INDEX)
        self._fitter = BlockFitter(
            calibration.modulation, wander, calibration.residual, calibration=calibration
        )
        steady = calibration.light_speed < _STEADY_LIGHT * calibration.residual
        self._quick_fitter = BlockFitter(
            calibration.modulation, wander, calibration.residual, steady=steady, calibration=calibration
        )
        layout = self._layout = self._fitter.layout
        self._windows = int(np.clip(_BLOCK_SAMPLES // layout.length, *_BLOCK_WINDOWS))
        self._windows = min(self._windows, max(round(_DEPTH_WINDOWS / calibration.psi_m), 1))
        self._span = self._windows * layout.span
        few = max(
            round(_FEW_PERIODS * layout.cells.period / layout.length), math.ceil(_FEW_SAMPLES / layout.length)
        )
        # A misfit that follows the phase averages out only over many windows.
        few = self._windows if is_distorted(calibration) else min(few, self._windows)
        self._few = ((np.arange(few) + 0.5) * self._windows / few).astype(np.int64)
        self._buffer, self._blocks = BlockBuffer(layout, self._windows), 0
        # Times are in blocks since the first sample.
        self._psi_m = Trend(calibration.psi_m, calibration.psi_m_rate * self._span)
        self._theta = Trend(calibration.theta)
        self._unexplained = self._calibrated_misfit = 2 * calibration.residual**2
        self._most_unexplained = max(MOST_UNEXPLAINED, _ROUGH_MISFIT * self._calibrated_misfit)
        self._failures = 0
        self._anchor, self._batch = self._new_anchor(0.0), _SETTLING_BLOCKS
        self._knots: list[_Knot] = []
        self._finished = False
        self._held: list[tuple[int, int]] = []
        self._leaps: list[tuple[int, int]] = []

    def push(self, samples: ArrayLike) -> None:
        """Take the next samples of the record."""
        if self._finished:
            raise HarmophaseError("stream_finished", "This record has ended. Start a new Tracker.", "samples")
        blocks = self._buffer.whole_blocks(one_channel(samples))
        while len(blocks):
            blocks = blocks[self._take(blocks[: self._batch]) :]

    def finish(self) -> None:
        """End the record: use what is left, and carry the knots to the last sample."""
        if self._finished:
            return
        self._finished = True
        rest, received = self._buffer.rest, self._buffer.received
        if len(rest) >= (self._windows / 2 if self._blocks else 1):
            self._take(rest[None])
        held = self._knots[-1].held if self._knots else True
        if not self._knots:
            _note(self._held, self._start, received)
            self._knots.append(self._knot(0, held=True))
        if self._start + received > self._knots[-1].position:
            self._knots.append(self._knot(received, held=held))

    @property
    def drift(self) -> Drift:
        """The knots so far. Before the first block it holds the calibration's values."""
        knots = self._knots or [self._knot(0, held=True)]
        index, psi_m, theta, period, held = np.array(knots, dtype=np.float64).T.copy()
        return Drift(index, psi_m, theta, period, held.astype(bool))

    @property
    def settled_index(self) -> float:
        """The record index up to which `drift.at` will never change again."""
        if self._finished:
            return math.inf
        return self._knots[-1].position if self._knots else self._start - 1.0

    def forget_before(self, index: float) -> None:
        """Drop the knots that `drift.at` does not need from `index` on, and the warnings before it."""
        earlier = sum(knot.position <= index for knot in self._knots)
        del self._knots[: max(earlier - 1, 0)]
        self._held, self._leaps = (
            [each for each in ranges if each[1] >= index] for ranges in (self._held, self._leaps)
        )

    @property
    def warnings(self) -> tuple[ResultWarning, ...]:
        found = []
        if self._held:
            message = (
                f"From sample {self._held[0][0]} on, psi_m and theta could not be measured for a while "
                "(a gap, no contrast, or a still phase at few samples a period), so the last good values "
                "were kept."
            )
            found.append(ResultWarning("tracking_held", message, ranges=tuple(self._held)))
        if self._leaps:
            message = (
                f"Near sample {sum(self._leaps[0]) // 2} the modulation was found far from where it was "
                "expected. The phase around there is unreliable, and its sign may be reversed from there on."
            )
            found.append(ResultWarning("tracking_leap", message, ranges=tuple(self._leaps)))
        return tuple(found)

    def _take(self, blocks: SampleArray) -> int:
        """Measure blocks × windows × samples from the anchor. Returns how many of them it still held for."""
        anchor, length = self._anchor, blocks.shape[1] * self._layout.span
        for number, measured in enumerate(self._measure(blocks)):
            first = self._blocks * self._span
            middle = first + length // 2
            time = middle / self._span
            if recovered := measured.surprising and (
                self._failures < _PATIENCE or not self._failures % _PATIENCE
            ):
                measured = self._recover(blocks[number], first, time)
            bend, self._failures = 0.0, 0 if measured.usable else self._failures + 1
            if measured.usable:
                bend = self._update(measured, time, first, length)
            else:
                if self._failures * self._windows >= _COASTED_WINDOWS:
                    self._psi_m.stop()
                _note(self._held, self._start + first, length)
            if not self._blocks:
                self._knots.append(self._knot(0, held=not measured.usable))
            self._append(self._knot(middle, held=not measured.usable), bend, measured.moment)
            self._blocks += 1
            if (recovered and measured.usable) or self._has_left(anchor, time + 1):
                self._anchor, self._batch = self._new_anchor(time + 1), number + 1
                return number + 1
        self._batch = min(max(self._batch, 2 * len(blocks)), _MAX_BATCH)
        return len(blocks)

    def _new_anchor(self, time: float) -> _Anchor:
        psi_m = max(self._psi_m.at(time), _LEAST_PSI_M)
        usual = max(self._unexplained, self._calibrated_misfit)
        return _Anchor(time, psi_m, self._theta.at(time), self._theta.slope, self._psi_m.slope, usual)

    def _has_left(self, anchor: _Anchor, time: float) -> bool:
        theta = abs(self._theta.at(time) - anchor.theta - anchor.slope * (time - anchor.time))
        theta += abs(self._theta.slope - anchor.slope) / 2
        psi_m = abs(self._psi_m.at(time) - anchor.psi_m - anchor.psi_m_slope * (time - anchor.time))
        return psi_m + anchor.psi_m * theta > _ANCHOR_REACH

    def _measure(self, blocks: SampleArray) -> list[_Measurement]:
        """Fit a few windows in the calibration's light; where that is not good enough, all in any light."""
        anchor, layout, count = self._anchor, self._layout, blocks.shape[1]
        numbers, half = self._blocks + np.arange(len(blocks)), count * layout.span // 2
        middles = (numbers * self._span + half).astype(np.float64)
        forecast = np.zeros((len(blocks), 4))
        forecast[:, PSI_M_SLOPE], forecast[:, THETA_SLOPE] = anchor.psi_m_slope, anchor.slope
        forecast[:, PSI_M] = anchor.psi_m + anchor.psi_m_slope * (middles / self._span - anchor.time)
        forecast[:, THETA] = anchor.theta + anchor.slope * (middles / self._span - anchor.time)
        fits, moments = BlockFits.failed(forecast), np.zeros(len(blocks))

        def fit(fitter: BlockFitter, rows: IndexArray, windows: IndexArray) -> None:
            offsets = windows * layout.span + (layout.span - layout.stride) / 2 - half
            samples = blocks[rows[:, None], windows]
            fits.put(
                rows,
                fitter.fit(samples, self._start + middles[rows], offsets, self._span, forecast[rows]),
            )
            moments[rows] = (np.square(offsets).mean() + layout.span**2 / 12) / self._span**2

        if len(self._few) < count == self._windows:
            fit(self._quick_fitter, np.flatnonzero(numbers >= _SETTLING_BLOCKS), self._few)
            fit(self._quick_fitter, np.flatnonzero(numbers < _SETTLING_BLOCKS), np.arange(count))
        enough = fits.decided & (fits.standard_error < _ENOUGH)
        enough &= fits.unexplained < 2 * anchor.unexplained + _LEAST_MISFIT
        if not enough.all():
            fit(self._fitter, np.flatnonzero(~enough), np.arange(count))
        surprising = fits.unexplained > min(
            _SURPRISING_MISFIT * anchor.unexplained + _LEAST_MISFIT, self._most_unexplained
        )
        return self._measurements(fits, surprising & ~fits.empty, moments)

    def _recover(self, block: SampleArray, first: int, time: float) -> _Measurement:
        now = self._new_anchor(time)
        forecast = np.array([now.psi_m, now.theta, now.psi_m_slope, now.slope])
        middle = self._start + first + len(block) * self._layout.span // 2
        fits = self._fitter.recover(block, middle, self._span, forecast)
        return self._measurements(
            fits, np.zeros(1, dtype=np.bool_), np.array([(len(block) / self._windows) ** 2 / 12])
        )[0]

    def _measurements(
        self, fits: BlockFits, surprising: BoolArray, moments: FloatArray
    ) -> list[_Measurement]:
        usable = fits.decided & (fits.unexplained <= self._most_unexplained)
        usable &= fits.standard_error <= _MAX_STANDARD_ERROR
        columns = (fits.values, fits.variances, fits.unexplained, usable, surprising, moments)
        return list(map(_Measurement, *(column.tolist() for column in columns)))

    def _update(self, measured: _Measurement, time: float, first: int, length: int) -> float:
        """Feed the trends. Returns the change of θ's slope since the last block, if θ clearly curves."""
        (psi_m, theta, psi_slope, slope), variances = measured.values, measured.variances
        self._unexplained, before, innovation = (
            measured.unexplained,
            self._theta.slope,
            theta - self._theta.at(time),
        )
        if abs(innovation) > _SIGN_AT_RISK:
            since = max(first - self._span, 0)
            _note(self._leaps, self._start + since, first + length - since)
        self._psi_m.update(time, psi_m, variances[0], psi_slope, variances[2])
        self._theta.update(time, theta, variances[1], slope, variances[3])
        bend = self._theta.slope - before
        # On a parabola the forecast misses by half the bend; on a step it misses by anything.
        smooth = abs(innovation - bend / 2) < abs(bend) / 4
        clear = bend**2 > _CLEAR_BEND**2 * variances[THETA]
        return bend if smooth and clear and self._knots and not self._knots[-1].held else 0.0

    def _append(self, knot: _Knot, bend: float, moment: float) -> None:
        """Add a knot, and before it those that make straight lines follow a curving θ."""
        if bend:
            # A straight line fitted to the parabola bend · t² / 2 lies this far off its middle.
            knot, last = knot._replace(theta=knot.theta - bend * moment / 2), self._knots[-1]
            for share in _BEND_KNOTS:
                index, psi_m, theta, period = (
                    a + share * (b - a) for a, b in zip(last[:4], knot[:4], strict=True)
                )
                self._knots.append(_Knot(index, psi_m, theta - bend * share * (1 - share) / 2, period, False))
        self._knots.append(knot)

    def _knot(self, index: int, *, held: bool) -> _Knot:
        time = index / self._span
        period = 1 / (1 / self._calibration.samples_per_period + self._theta.slope / self._span / TURN)
        return _Knot(float(self._start + index), self._psi_m.at(time), self._theta.at(time), period, held)


def _note(ranges: list[tuple[int, int]], first: int, count: int) -> None:
    """Add a stretch of samples, joined to the last one if they touch."""
    if ranges and ranges[-1][1] + 1 >= first:
        ranges[-1] = (ranges[-1][0], first + count - 1)
    else:
        ranges.append((first, first + max(count, 1) - 1))

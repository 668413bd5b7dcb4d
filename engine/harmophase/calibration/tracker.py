"""Follow ψm, θ and the clock along a record or an endless stream."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from harmophase.arrays import TURN, FloatArray, wrap
from harmophase.calibration import quality
from harmophase.calibration.fit import ModelFit, fit_windows
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.pilot import MAX_UNEXPLAINED
from harmophase.calibration.record import Scale, WindowLayout, Windows, one_channel
from harmophase.calibration.result import Calibration
from harmophase.calibration.shifts import MAX_BLIND_PSI_M, valleys
from harmophase.calibration.trend import Trend
from harmophase.checks import positive, whole
from harmophase.drift import Drift
from harmophase.interruption import checkpoint
from harmophase.model.parameters import BASIC, DARK, LIGHT, LIGHT_COS, LIGHT_SIN, PSI, PSI_RATE, RATE, THETA
from harmophase.modulation import MAX_START_INDEX, carrier_phase
from harmophase.problems import HarmophaseError, ResultWarning

_BLOCK_SAMPLES = 4096
_BLOCK_WINDOWS = (8, 32)

_FIXED = (LIGHT_SIN, LIGHT_COS, DARK)
_MAX_UNCERTAINTY = 0.03
_LEAST_MOTION = 0.01
_SIGN_AT_RISK = 0.8
"""Radians of surprise in θ. At π/2 the other branch, with the opposite phase, would be as near."""


class _Knot(NamedTuple):
    position: float
    psi_m: float
    theta: float
    period: float
    held: bool


class Tracker:
    """Measures ψm and θ in blocks of 64 to 256 periods, starting from a calibration.

    The blocks lie at fixed indices, so the knots do not depend on how the samples are split among pushes.
    """

    def __init__(self, calibration: Calibration, start_index: int = 0) -> None:
        self._calibration = calibration
        self._start = whole("start_index", start_index, 0, MAX_START_INDEX)
        self._period = calibration.modulation.samples_per_period
        self._layout = WindowLayout.of(self._period)
        self._block_length = self._layout.length * int(
            np.clip(_BLOCK_SAMPLES // self._layout.length, *_BLOCK_WINDOWS)
        )
        self._block_span = self._block_length * self._layout.stride
        self._scale = Scale(calibration.offset, positive("amplitude", calibration.amplitude))
        self._buffer = np.empty(self._block_length)
        self._filled = self._received = self._blocks = 0
        # Times are in blocks since the first sample.
        self._psi_m, self._theta = Trend(calibration.psi_m), Trend(calibration.theta)
        self._knots: list[_Knot] = []
        self._unexplained = 0.0
        self._finished = False
        self._held_samples = 0
        self._first_held: int | None = None
        self._first_leap: int | None = None

    def push(self, samples: ArrayLike) -> None:
        """Take the next samples of the record."""
        if self._finished:
            raise HarmophaseError("stream_finished", "This record has ended. Start a new Tracker.", "samples")
        array, stride = one_channel(samples), self._layout.stride
        taken = array[-self._received % stride :: stride]
        self._received += len(array)
        while len(taken):
            part, taken = np.split(taken, [self._block_length - self._filled])
            self._buffer[self._filled : self._filled + len(part)] = self._scale.apply(part)
            self._filled += len(part)
            if self._filled == self._block_length:
                self._take_block()

    def finish(self) -> None:
        """End the record: use what is left, and carry the knots to the last sample."""
        if self._finished:
            return
        self._finished = True
        if self._filled >= self._block_length // 2 or (
            not self._blocks and self._filled >= self._layout.length
        ):
            self._take_block()
        held = self._knots[-1].held if self._knots else True
        if not self._knots:
            self._note_held(0, self._received)
            self._knots.append(self._knot(0, held=True))
        if self._start + self._received > self._knots[-1].position:
            self._knots.append(self._knot(self._received, held=held))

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
        """Drop the knots that `drift.at` does not need from `index` on."""
        earlier = sum(knot.position <= index for knot in self._knots)
        del self._knots[: max(earlier - 1, 0)]

    @property
    def warnings(self) -> tuple[ResultWarning, ...]:
        messages = {}
        if self._first_held is not None:
            messages["tracking_held"] = (
                f"For {self._held_samples} samples, first from sample {self._first_held}, the signal said "
                "nothing about the modulation (a gap, no contrast, or a still phase at few samples a "
                "period), so the last good values were kept."
            )
        if self._first_leap is not None:
            messages["tracking_leap"] = (
                f"Near sample {self._first_leap} the modulation was found far from where it was expected. "
                "The phase around there is unreliable, and its sign may be reversed from there on."
            )
        return tuple(ResultWarning(code, message) for code, message in messages.items())

    def _take_block(self) -> None:
        checkpoint()
        layout, count = self._layout, self._filled // self._layout.length
        first = self._blocks * self._block_span
        values = self._buffer[: count * layout.length].reshape(count, -1).copy()
        windows = Windows.of(layout, np.arange(count) * layout.span, values)
        middle = first + count * layout.span // 2
        time = middle / self._block_span
        expected = self._expected(middle, middle - first)
        fit = self._measure(windows, expected)
        bend = 0.0
        if fit is None:
            self._psi_m.stop()
            self._note_held(first, count * layout.span)
        else:
            bend = self._update(fit, expected, time, middle)
        if not self._blocks:
            self._knots.append(self._knot(0, held=fit is None))
        self._append(self._knot(middle, held=fit is None), bend)
        self._blocks, self._filled = self._blocks + 1, 0

    def _expected(self, index: int, origin: int) -> Estimate:
        """The forecast for `index` samples after the first, which is sample `origin` of the block."""
        time, light = index / self._block_span, self._calibration.intensity_modulation
        values = np.zeros(len(BASIC))
        values[PSI] = max(self._psi_m.at(time), 0.05)
        values[THETA] = carrier_phase(self._period, self._theta.at(time), self._start + index, 1)[0]
        values[RATE] = TURN / self._period + self._theta.slope / self._block_span
        values[LIGHT] = light.depth * math.cos(light.phase), light.depth * math.sin(light.phase)
        values[DARK] = (self._calibration.dark_offset - self._calibration.offset) / self._scale.unit
        return Estimate(values, origin=origin)

    def _measure(self, windows: Windows, expected: Estimate) -> ModelFit | None:
        """The block's fit, or `None` where the block says nothing."""
        fit = fit_windows(windows, expected, fixed=_FIXED, steps=8)
        if fit is None or fit.coverage < 0.5 or fit.unexplained > 3 * self._unexplained + 0.03:
            fits = [each for each in (fit, *self._search(windows, expected)) if each and each.coverage >= 0.5]
            least = min((each.variance for each in fits), default=0)
            fit = next((each for each in fits if each.variance <= 1.5 * least), None)
        if fit is None or fit.unexplained > MAX_UNEXPLAINED or quality.lacks_motion(fit, _LEAST_MOTION):
            return None
        blur = math.sqrt(np.abs(np.diag(fit.covariance))[[PSI, THETA]].max())
        # Only a fit this vague can owe its information to the noise of its own phase.
        doubtful = blur * math.sqrt(fit.own.phase[fit.kept].size) > 0.05
        if blur > _MAX_UNCERTAINTY or (doubtful and quality.real_information(fit) < 0.7):
            return None
        return fit

    def _search(self, windows: Windows, expected: Estimate) -> list[ModelFit | None]:
        """Fits from the map's best minima, those nearest the forecast first."""
        psi_m, theta, rate = expected.values[[PSI, THETA, RATE]]
        found = valleys(windows, rate, expected.origin, min(1.5 * psi_m + 1, 3 * MAX_BLIND_PSI_M))
        starts = []
        for valley in found:
            if valley.cost < min(2 * found[0].cost + 0.1, 0.6):
                turn = float(wrap(2 * (valley.theta - theta))) / 2
                starts.append((abs(cmath.rect(valley.psi_m, turn) - psi_m), valley.psi_m, theta + turn))
        return [
            fit_windows(
                windows,
                replace(expected, values=np.array([*start[1:], *expected.values[RATE:]])),
                fixed=_FIXED,
            )
            for start in sorted(starts)[:3]
        ]

    def _update(self, fit: ModelFit, expected: Estimate, time: float, index: int) -> float:
        """Feed the trends. Returns the change of θ's slope since the last block, if θ clearly curves."""
        self._unexplained, before = fit.unexplained, self._theta.slope
        spread: FloatArray = quality.covariance(fit)
        change = fit.estimate.values - expected.values
        if abs(change[THETA]) > _SIGN_AT_RISK and self._first_leap is None:
            self._first_leap = self._start + index
        psi_slope = (change[PSI_RATE] * self._block_span, spread[PSI_RATE, PSI_RATE] * self._block_span**2)
        self._psi_m.update(time, fit.estimate.values[PSI], spread[PSI, PSI], psi_slope)
        slope = self._theta.slope + change[RATE] * self._block_span
        self._theta.update(
            time,
            self._theta.at(time) + change[THETA],
            spread[THETA, THETA],
            (slope, spread[RATE, RATE] * self._block_span**2),
        )
        bend = self._theta.slope - before
        # On a parabola the forecast misses by half the bend; on a step it misses by anything.
        smooth = abs(change[THETA] - bend / 2) < abs(bend) / 4
        clear = bend**2 > 400 * spread[THETA, THETA]
        return bend if smooth and clear and self._knots and not self._knots[-1].held else 0.0

    def _note_held(self, index: int, count: int) -> None:
        self._held_samples += count
        if self._first_held is None:
            self._first_held = self._start + index

    def _append(self, knot: _Knot, bend: float) -> None:
        """Add a knot, and before it those that make straight lines follow a curving θ."""
        if bend:
            # A straight line fitted to a block of a parabola lies this far off its middle.
            knot, last = knot._replace(theta=knot.theta - bend / 24), self._knots[-1]
            for share in (0.25, 0.5, 0.75):
                index, psi_m, theta, period = (
                    a + share * (b - a) for a, b in zip(last[:4], knot[:4], strict=True)
                )
                self._knots.append(_Knot(index, psi_m, theta - bend * share * (1 - share) / 2, period, False))
        self._knots.append(knot)

    def _knot(self, index: int, *, held: bool) -> _Knot:
        time = index / self._block_span
        period = 1 / (1 / self._period + self._theta.slope / self._block_span / TURN)
        return _Knot(float(self._start + index), self._psi_m.at(time), self._theta.at(time), period, held)

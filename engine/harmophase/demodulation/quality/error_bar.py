"""The expected error of the phase, segment by segment and through decimation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import FloatArray, wrap
from harmophase.calibration import Calibration
from harmophase.demodulation.decimation import Decimator
from harmophase.demodulation.quality.frames import degrees_of_freedom
from harmophase.demodulation.quality.misfit import SteadyMisfit
from harmophase.demodulation.quality.screening import Screening
from harmophase.demodulation.quality.sensitivity import Sensitivity
from harmophase.demodulation.sweep import Trace

_MEAN_TO_RMS = math.sqrt(math.pi / 2)
_ERROR_PER_MISFIT = 0.35
"""Radians for a repeating misfit of Um at a noise gain of 1. Real faults give between 0.2 and 0.6."""
_NOISE_IN_STEPS = 2.5
"""Times the phase's noise: what it adds to the mean of a segment's mean and largest step."""
_FEW_WINDOWS = 16
"""With fewer, the frames' residuals measure the noise better than the amplitude's scatter does."""
_ORIENTATIONS = np.array([0.125, 0.375, 0.625, 0.875])[:, None]
"""Where in a segment the phase is read to tell how the noise divides between amplitude and phase."""
_USABLE_THETA = 0.3
"""A larger standard error of θ stems from carrying it back to a distant index 0, not from the fit."""
_ANY_PHASE = math.pi / math.sqrt(3)
"""The RMS error of a phase of which nothing is known."""


@dataclass(frozen=True, eq=False)
class ErrorBar:
    """Variances of the phase, each of which holds from one edge to the next. Edges are window numbers."""

    edges: FloatArray
    counts: FloatArray
    """The windows that have a phase."""
    noise: FloatArray
    density: FloatArray
    """The noise's variance if its density at low frequencies held for all."""
    systematic: FloatArray
    """What no averaging removes."""

    def within(self, windows: range) -> "ErrorBar":
        edges = self.edges.clip(windows.start, windows.stop)
        counts = self.counts * (edges[1:] - edges[:-1]) / (self.edges[1:] - self.edges[:-1])
        return ErrorBar(edges, counts, self.noise, self.density, self.systematic)

    def continued(self, windows: range, count: int) -> "ErrorBar":
        """The mean variances, for later windows of which `count` have a phase."""
        edges = np.array([windows.start, windows.stop], dtype=np.float64)
        return ErrorBar(edges, np.full(1, float(count)), *self._means)

    @cached_property
    def _means(self) -> FloatArray:
        means: FloatArray = np.mean([self.noise, self.density, self.systematic], axis=1, keepdims=True)
        return means

    @classmethod
    def joined(cls, parts: Sequence["ErrorBar"]) -> "ErrorBar":
        if len(parts) == 1:
            return parts[0]
        edges = np.concatenate([parts[0].edges[:1], *(part.edges[1:] for part in parts)])
        names = ("counts", "noise", "density", "systematic")
        return cls(edges, *(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def rms(self) -> float | None:
        """Over all undecimated phases; `None` if there is none, or the noise cannot be measured."""
        known = (self.counts > 0) & ~np.isnan(self.noise)
        if not (total := self.counts[known].sum()):
            return None
        return math.sqrt(self.counts[known] @ (self.noise + self.systematic)[known] / total)

    def of_windows(self, amplitude: NDArray[np.float32]) -> FloatArray:
        """For each window. A segment's noise is shared out in proportion to 1 / amplitude²."""
        segment = np.repeat(np.arange(len(self.counts)), np.diff(self.edges).astype(np.int64))
        weights = 1 / (amplitude.astype(np.float64) ** 2 + 1e-60)
        known = ~np.isnan(weights)
        counts, totals = (
            np.bincount(segment[known], each, len(self.counts)) for each in (None, weights[known])
        )
        noise = self.noise * counts / np.maximum(totals, 1e-300)
        return np.sqrt(noise[segment] * weights + self.systematic[segment])

    def of_outputs(self, decimator: Decimator, count: int) -> FloatArray:
        """For each of `count` decimated phases, from the windows under the main lobe of the low-pass."""
        centres = self.edges[0] + decimator.length / 2 + decimator.factor * np.arange(count)
        variance = np.minimum(self.noise, self.density * decimator.bandwidth) + self.systematic
        integral = np.concatenate([[0], np.cumsum(np.nan_to_num(variance) * np.diff(self.edges))])
        before, after = (
            np.interp(centres + side * decimator.factor, self.edges, integral) for side in (-1, 1)
        )
        errors: FloatArray = np.sqrt(np.maximum(after - before, 0) / (2 * decimator.factor))
        return errors


def phase_noise(trace: Trace, screening: Screening, sensitivity: Sensitivity) -> FloatArray:
    """Each segment's RMS noise in radians; NaN where it has too few windows.

    The amplitude's scatter gives it, since noise of any colour moves the sums in both directions alike.
    """
    edges = screening.edges
    if trace.estimate is not None:
        squares = np.nan_to_num(np.minimum(trace.estimate.standard_error, _ANY_PHASE)) ** 2
        return np.sqrt(np.add.reduceat(squares, edges[:-1]) / np.maximum(screening.counts, 1))
    read = (edges[:-1] + _ORIENTATIONS * (edges[1:] - edges[:-1])).astype(np.int64)
    cosines = np.cos(wrap(2 * trace.phase[read] + np.angle(sensitivity.anisotropy)).astype(np.float32))
    cosines[np.isnan(cosines)] = 0
    excess = cosines.sum(axis=0) * (abs(sensitivity.anisotropy) / len(read))
    scale = np.sqrt((1 + excess) / (1 - excess)) * (_MEAN_TO_RMS / sensitivity.second_difference)
    noise: FloatArray = np.minimum(screening.roughness * scale, _ANY_PHASE)
    return noise


def phase_speed(screening: Screening, noise: FloatArray) -> FloatArray:
    """Each segment's step in radians a window, weighted towards its fastest as the error of motion is."""
    step = (screening.mean_step + screening.largest_step) / 2
    return np.fmax(step - _NOISE_IN_STEPS * np.fmax(noise, 0), 0)


def calibration_error(calibration: Calibration | None, sensitivity: Sensitivity) -> float:
    """The RMS phase error that the standard errors of ψm and θ stand for."""
    if calibration is None:
        return 0.0
    psi_m, theta = calibration.uncertainty.psi_m, calibration.uncertainty.theta
    from_psi_m = min(psi_m, calibration.psi_m) * sensitivity.by_psi_m
    return math.hypot(from_psi_m, theta * sensitivity.by_theta if theta < _USABLE_THETA else 0)


def error_bar(
    trace: Trace,
    screening: Screening,
    sensitivity: Sensitivity,
    misfit: SteadyMisfit,
    *,
    noise: FloatArray,
    damage: FloatArray,
    known_error: FloatArray,
    calibration: float,
) -> ErrorBar:
    """Add up the variances. `damage` is one already; `known_error` is the RMS from motion or the ripple."""
    if trace.estimate is None:
        measurable = degrees_of_freedom(trace.kernel) > 0
        few = np.isnan(noise) | (measurable & (screening.counts < _FEW_WINDOWS) & (misfit.scatter > 0))
        noise = np.where(few, misfit.scatter * sensitivity.noise if measurable else np.nan, noise)
        density: FloatArray | float = sensitivity.slow_density
    else:
        density = 1 / np.fmin(np.fmin.reduceat(trace.estimate.bandwidth, screening.edges[:-1]), 1)
    unexplained = _ERROR_PER_MISFIT * float(trace.kernel.typical.noise_gain) * misfit.repeating
    unexplained = np.maximum(unexplained, misfit.psi_m_error * sensitivity.by_psi_m)
    # These are different views of the same errors, and each is blind to some, so the largest counts.
    seen = np.fmax(np.maximum(known_error, unexplained) ** 2, misfit.disagreement - noise**2)
    variance = np.minimum(noise**2 + damage, _ANY_PHASE**2)
    return ErrorBar(
        edges=(trace.windows.start + screening.edges).astype(np.float64),
        counts=screening.counts,
        noise=variance,
        density=variance * density,
        systematic=np.minimum(seen + calibration**2, _ANY_PHASE**2),
    )

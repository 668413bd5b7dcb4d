"""The expected error of the phase, segment by segment and through decimation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration import Calibration
from harmophase.demodulation.decimation import Decimator
from harmophase.demodulation.quality.frames import degrees_of_freedom
from harmophase.demodulation.quality.noise import ANY_PHASE, amplitude_noise, amplitude_wander
from harmophase.demodulation.quality.ripple import Ripple
from harmophase.demodulation.quality.sensitivity import Sensitivity
from harmophase.demodulation.quality.survey import TraceSurvey

_ERROR_PER_MISFIT, _ERROR_PER_FOREIGN = 0.35, 0.15
"""Radians for a misfit of Um at a noise gain of 1, if it repeats with the carrier and if it does not.

Real faults give between 0.2 and 0.6 for the first."""
_FOREIGN = 1.7
"""Times what the amplitude's noise implies: from here on, the frames hold more than white noise."""
_LARGEST_BEAT, _LARGEST_HIDDEN_BEAT, _FEW_FREEDOMS = 3.0, 12.0, 6
"""Times the misfit: the most that a foreign signal moves the amplitude, with many and with few freedoms."""
_FEW_WINDOWS = 16
"""With fewer, the frames' residuals measure the noise better than the amplitude's scatter does."""
_USABLE_THETA = 0.3
"""A larger standard error of θ stems from carrying it back to a distant index 0, not from the fit."""


@dataclass(frozen=True, eq=False)
class ErrorBar:
    """Variances of the phase, each of which holds from one edge to the next. Edges are window numbers."""

    edges: FloatArray
    counts: FloatArray
    """The windows that have a phase."""
    noise: FloatArray
    density: FloatArray
    """The noise's variance if its density at low frequencies held for all."""
    damage: FloatArray
    """What a few damaged windows add to the mean."""
    systematic: FloatArray
    """What no averaging removes."""

    def within(self, windows: range) -> "ErrorBar":
        edges = self.edges.clip(windows.start, windows.stop)
        counts = self.counts * (edges[1:] - edges[:-1]) / (self.edges[1:] - self.edges[:-1])
        return ErrorBar(edges, counts, self.noise, self.density, self.damage, self.systematic)

    def continued(self, windows: range, count: int) -> "ErrorBar":
        """The mean variances, for later windows of which `count` have a phase."""
        edges = np.array([windows.start, windows.stop], dtype=np.float64)
        return ErrorBar(edges, np.array([float(count)]), *self._means)

    @cached_property
    def _means(self) -> tuple[FloatArray, ...]:
        variances = self.noise, self.density, 0 * self.damage, self.systematic
        return tuple(each.mean(keepdims=True) for each in variances)

    @classmethod
    def joined(cls, parts: Sequence["ErrorBar"]) -> "ErrorBar":
        if len(parts) == 1:
            return parts[0]
        edges = np.concatenate([parts[0].edges[:1], *(part.edges[1:] for part in parts)])
        names = ("counts", "noise", "density", "damage", "systematic")
        return cls(edges, *(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def rms(self) -> float | None:
        """Over all undecimated phases; `None` if there is none, or the noise cannot be measured."""
        counts, variance = self.counts, self.noise + self.damage + self.systematic
        if math.isnan(power := counts @ variance):
            counts = counts * ~np.isnan(variance)
            power = counts @ np.nan_to_num(variance)
        return math.sqrt(power / total) if (total := counts.sum()) else None

    def of_windows(self, amplitude: NDArray[np.float32], damaged: BoolArray | None) -> FloatArray:
        """For each window. A segment's noise is shared out by 1 / amplitude², and its damage to its cause."""
        segment = np.repeat(np.arange(len(self.counts)), np.diff(self.edges).astype(np.int64))
        known = ~np.isnan(amplitude)
        counts = np.bincount(segment, known, len(self.counts))

        def shared(variance: FloatArray, weights: FloatArray) -> FloatArray:
            weights = np.where(known, weights, 0)
            totals = np.maximum(np.bincount(segment, weights, len(counts)), 1e-300)
            shares: FloatArray = (variance * counts)[segment] * (weights / totals[segment])
            return shares

        weights = 1 / (amplitude.astype(np.float64) ** 2 + 1e-60)
        variance = self.systematic[segment] + shared(
            self.noise, weights if damaged is None else weights * (~damaged + 1e-90)
        )
        if damaged is not None:
            variance += shared(self.damage, np.where(damaged, 1, 1e-30))
        return np.sqrt(variance)

    def of_outputs(self, decimator: Decimator, count: int) -> FloatArray:
        """For each of `count` decimated phases, from the windows under the main lobe of the low-pass."""
        centres = self.edges[0] + decimator.length / 2 + decimator.factor * np.arange(count)
        variance = np.minimum(self.noise, self.density * decimator.bandwidth) + self.systematic
        variance += self.damage * decimator.bandwidth
        integral = np.concatenate([[0], np.cumsum(np.nan_to_num(variance) * np.diff(self.edges))])
        before, after = (
            np.interp(centres + side * decimator.factor, self.edges, integral) for side in (-1, 1)
        )
        errors: FloatArray = np.sqrt(np.maximum(after - before, 0) / (2 * decimator.factor))
        return errors


def _calibration_error(calibration: Calibration | None, sensitivity: Sensitivity) -> float:
    """The RMS phase error that the standard errors of ψm and θ stand for."""
    if calibration is None:
        return 0.0
    psi_m, theta = calibration.uncertainty.psi_m, calibration.uncertainty.theta
    from_psi_m = min(psi_m, calibration.psi_m) * sensitivity.by_psi_m
    return math.hypot(from_psi_m, theta * sensitivity.by_theta if theta < _USABLE_THETA else 0)


def error_bar(
    survey: TraceSurvey, ripple: Ripple, damage: FloatArray, calibration: Calibration | None
) -> ErrorBar:
    """Add up the variances, of which `damage` is one."""
    trace, screening, sensitivity, misfit = survey.trace, survey.screening, survey.sensitivity, survey.misfit
    noise = survey.noise
    density: FloatArray | float = sensitivity.slow_density
    if trace.estimate is not None:
        density = 1 / np.fmin(np.fmin.reduceat(trace.estimate.bandwidth, screening.edges[:-1]), 1)
    elif degrees_of_freedom(trace.kernel):
        few = np.isnan(noise) | ((screening.counts < _FEW_WINDOWS) & (misfit.scatter > 0))
        noise = np.where(few, misfit.scatter * sensitivity.noise, noise)
        if degrees_of_freedom(trace.kernel) >= _FEW_FREEDOMS:
            # A narrow line can move the sums along the phase alone, where the amplitude does not show it.
            noise = np.maximum(noise, misfit.scatter * sensitivity.noise / 2)
    # Without noise to dither it, the rounding of a still signal is a constant error.
    rounding = survey.rounding * sensitivity.noise
    rounding = np.where(noise < rounding / 2, rounding, 0)
    # These are different views of the same errors, and each is blind to some, so the largest counts.
    views = [
        survey.ramp_error,
        rounding,
        misfit.psi_m_error * sensitivity.by_psi_m,
        _unexplained(survey, noise, density),
    ]
    seen = np.fmax(np.maximum.reduce(views, initial=ripple.phase_error) ** 2, misfit.disagreement - noise**2)
    variance = np.minimum(noise**2, ANY_PHASE**2)
    return ErrorBar(
        edges=(trace.windows.start + screening.edges).astype(np.float64),
        counts=screening.counts,
        noise=variance,
        density=variance * density,
        damage=damage,
        systematic=np.minimum(seen + _calibration_error(calibration, sensitivity) ** 2, ANY_PHASE**2),
    )


def _unexplained(survey: TraceSurvey, noise: FloatArray, density: FloatArray | float) -> FloatArray:
    """The RMS error from what the frames hold besides the model and white noise."""
    misfit, gain = survey.misfit, float(survey.trace.kernel.typical.noise_gain)
    error = _ERROR_PER_MISFIT * gain * misfit.repeating
    implied = (
        _FOREIGN * noise * np.sqrt(np.maximum(density, 1)) / survey.sensitivity.noise
        + misfit.interpolation
        + survey.motion_error
    )
    # One segment's noise is too uncertain to tell, so most of them must agree.
    foreign = misfit.scatter > implied
    if 2 * np.count_nonzero(foreign) > len(foreign):
        error = np.maximum(error, _ERROR_PER_FOREIGN * gain * misfit.scatter * foreign)
    if not error.any():
        return np.zeros(len(error))
    # A foreign signal beats with the carrier's harmonics, and moves the amplitude as much as the phase.
    # Without one, a slow change of the amplitude is the light's own and does no harm.
    scatter = np.maximum(noise, amplitude_noise(survey.screening, survey.sensitivity))
    beat = np.sqrt(
        np.fmax(amplitude_wander(survey.trace, survey.screening, survey.damaged) - 2 * scatter**2, 0)
    )
    largest = (
        _LARGEST_BEAT if degrees_of_freedom(survey.trace.kernel) >= _FEW_FREEDOMS else _LARGEST_HIDDEN_BEAT
    )
    with_beat: FloatArray = np.maximum(error, np.minimum(beat, largest * error / _ERROR_PER_MISFIT))
    return with_beat

"""The expected error of the phase, segment by segment and through decimation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import ANY_ANGLE, TINY, BoolArray, FloatArray, or_zero
from harmophase.calibration import Calibration
from harmophase.demodulation.decimation import Decimator
from harmophase.demodulation.quality.frames import degrees_of_freedom
from harmophase.demodulation.quality.screening import Screening
from harmophase.demodulation.quality.sensitivity import Sensitivity
from harmophase.demodulation.quality.survey import Survey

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
_WANDER_POINTS, _WANDER_SEGMENTS = 8, 4
"""The amplitude's wander is read at so many windows of a segment, and over so many segments."""
_NOISE, _DENSITY, _DAMAGE, _SYSTEMATIC = range(4)


@dataclass(frozen=True, eq=False)
class ErrorBar:
    """Variances of the phase, each of which holds from one edge to the next. Edges are window numbers."""

    edges: FloatArray
    counts: FloatArray
    """Channels × segments: the windows that have a phase."""
    variances: FloatArray
    """Four such tables: of the noise; of that noise if its density at low frequencies held for all; what a
    few damaged windows add to the mean; and what no averaging removes."""

    def within(self, windows: range) -> "ErrorBar":
        if (windows.start, windows.stop) == (self.edges[0], self.edges[-1]):
            return self
        edges = self.edges.clip(windows.start, windows.stop)
        counts = self.counts * ((edges[1:] - edges[:-1]) / (self.edges[1:] - self.edges[:-1]))
        return ErrorBar(edges, counts, self.variances)

    def averaged(self) -> FloatArray:
        """The variances of one segment that stands for all, without the damage."""
        means: FloatArray = self.variances.mean(axis=-1, keepdims=True)
        means[_DAMAGE] = 0
        return means

    @classmethod
    def joined(cls, parts: Sequence["ErrorBar"]) -> "ErrorBar":
        if len(parts) == 1:
            return parts[0]
        edges = np.concatenate([parts[0].edges[:1], *(part.edges[1:] for part in parts)])
        return cls(
            edges, np.hstack([part.counts for part in parts]), np.dstack([part.variances for part in parts])
        )

    @property
    def rms(self) -> FloatArray:
        """Over each channel's undecimated phases; NaN if it has none, or its noise cannot be measured."""
        variance = self.variances[_NOISE] + self.variances[_DAMAGE] + self.variances[_SYSTEMATIC]
        counts = self.counts * ~np.isnan(variance)
        total = counts.sum(axis=1)
        rms: FloatArray = np.sqrt((counts * or_zero(variance)).sum(axis=1) / np.where(total, total, np.nan))
        return rms

    def of_windows(self, amplitude: NDArray[np.float32], damaged: BoolArray | None) -> FloatArray:
        """For each window. A segment's noise is shared out by 1 / amplitude², and its damage to its cause."""
        lengths = np.diff(self.edges).astype(np.int64)
        lengths, variances = lengths[lengths > 0], self.variances[..., lengths > 0]
        known, firsts = ~np.isnan(amplitude), lengths.cumsum() - lengths

        def scaled(weights: FloatArray, among: BoolArray) -> FloatArray:
            """So that their mean in each segment is 1."""
            weights = np.where(among, weights, 0)
            totals, counts = np.add.reduceat(np.array([weights, among]), firsts, axis=-1)
            shares: FloatArray = weights / (totals / np.maximum(counts, 1) + TINY).repeat(lengths, axis=1)
            return np.where(among, shares, 1)

        noise, _, damage, variance = variances.repeat(lengths, axis=-1)
        variance += noise * scaled(
            1 / (amplitude.astype(np.float64) ** 2 + 1e-60), known if damaged is None else known & ~damaged
        )
        if damaged is not None:
            variance += damage * scaled(np.where(damaged, 1, 1e-30), known)
        rms: FloatArray = np.sqrt(variance)
        return rms

    def of_outputs(self, decimator: Decimator, count: int) -> FloatArray:
        """For each of `count` decimated phases, from the windows under the main lobe of the low-pass."""
        noise, density, damage, systematic = self.variances
        variance = or_zero(
            np.minimum(noise, density * decimator.bandwidth) + systematic + damage * decimator.bandwidth
        )
        integral = np.pad(np.cumsum(variance * np.diff(self.edges), axis=1), ((0, 0), (1, 0)))
        bounds = self.edges[0] + decimator.length / 2 + decimator.factor * np.arange(-1, count + 1)
        segment = np.searchsorted(self.edges, bounds, "right") - 1
        reached = integral[:, segment] + variance[:, segment] * (bounds - self.edges[segment])
        errors: FloatArray = np.sqrt(np.maximum(reached[:, 2:] - reached[:, :-2], 0) / (2 * decimator.factor))
        return errors


def _calibration_variance(calibrations: Sequence[Calibration], sensitivity: Sensitivity) -> FloatArray:
    """A column: the mean square phase error that the standard errors of ψm and θ stand for."""
    psi_m, theta = np.array(
        [(min(each.uncertainty.psi_m, each.psi_m), each.uncertainty.theta) for each in calibrations]
    ).T
    theta = np.where(theta < _USABLE_THETA, theta, 0)
    return np.array((psi_m * sensitivity.by_psi_m) ** 2 + (theta * sensitivity.by_theta) ** 2)[:, None]


def error_bar(
    survey: Survey, ripple: FloatArray, damage: FloatArray, calibrations: Sequence[Calibration]
) -> ErrorBar:
    """Add up the variances, of which `damage` is one. `ripple` is each channel's RMS error from that."""
    trace, screening, sensitivity, misfit = survey.trace, survey.screening, survey.sensitivity, survey.misfit
    noise, freedom = screening.noise, degrees_of_freedom(trace.kernel)
    density: FloatArray | float = sensitivity.slow_density
    if trace.estimate is not None:
        density = 1 / np.fmin(np.fmin.reduceat(trace.estimate.bandwidth, screening.edges[:-1], axis=1), 1)
    elif freedom:
        white = misfit.scatter * sensitivity.noise
        noise = np.where(np.isnan(noise) | ((screening.counts < _FEW_WINDOWS) & (white > 0)), white, noise)
        if freedom >= _FEW_FREEDOMS:
            # A narrow line can move the sums along the phase alone, where the amplitude does not show it.
            noise = np.maximum(noise, white / 2)
    # These are different views of the same errors, and each is blind to some, so the largest counts.
    views = np.maximum(survey.ramp_error, misfit.psi_m_error * sensitivity.by_psi_m)
    views = np.maximum(np.maximum(views, ripple[:, None]), _unexplained(survey, noise, density))
    if trace.samples.dtype.kind != "f":
        # Without noise to dither it, the rounding of a still signal is a constant error.
        rounding = survey.rounding * sensitivity.noise
        views = np.maximum(views, rounding * (noise < rounding / 2))
    systematic = np.fmax(views**2, misfit.disagreement - noise**2)
    if calibrations:
        systematic += _calibration_variance(calibrations, sensitivity)
    variance = np.minimum(noise**2, ANY_ANGLE**2)
    variances = np.array([variance, variance * density, damage, np.minimum(systematic, ANY_ANGLE**2)])
    return ErrorBar((trace.windows.start + screening.edges).astype(np.float64), screening.counts, variances)


def _unexplained(survey: Survey, noise: FloatArray, density: FloatArray | float) -> FloatArray:
    """The RMS error from what the frames hold besides the model and white noise."""
    misfit, gain = survey.misfit, float(survey.trace.kernel.typical.noise_gain)
    error: FloatArray = _ERROR_PER_MISFIT * gain * misfit.repeating
    has_room = degrees_of_freedom(survey.trace.kernel) >= _FEW_FREEDOMS
    if survey.coloured is not None and has_room:
        error = np.maximum(error, _ERROR_PER_MISFIT * gain * misfit.scatter * np.sqrt(survey.coloured))
        return error
    implied = noise * (_FOREIGN / survey.sensitivity.noise * np.sqrt(np.maximum(density, 1)))
    foreign = misfit.scatter > implied + misfit.interpolation + survey.motion_error
    if not (foreign.any() or error.any()):
        return error
    # One segment's noise is too uncertain to tell, so most of them must agree.
    foreign &= 2 * foreign.sum(axis=1, keepdims=True) > foreign.shape[1]
    error = np.maximum(error, _ERROR_PER_FOREIGN * gain * misfit.scatter * foreign)
    if not error.any():
        return error
    # A foreign signal beats with the carrier's harmonics, and moves the amplitude as much as the phase.
    # Without one, a slow change of the amplitude is the light's own and does no harm.
    scatter = np.maximum(noise, survey.screening.amplitude_noise)
    beat = np.sqrt(np.fmax(_amplitude_wander(survey.screening) - 2 * scatter**2, 0))
    largest = _LARGEST_BEAT if has_room else _LARGEST_HIDDEN_BEAT
    error = np.maximum(error, np.minimum(beat, largest * error / _ERROR_PER_MISFIT))
    return error


def _amplitude_wander(screening: Screening) -> FloatArray:
    """Around each segment, the variance of ln Um: its noise, and changes too slow for a second difference."""
    edges, count = screening.edges, len(screening.edges) - 1
    places = (np.arange(_WANDER_POINTS)[:, None] + 0.5) / _WANDER_POINTS
    read = (edges[:-1] + places * (edges[1:] - edges[:-1])).astype(np.int64)
    amplitude = screening.trace.amplitude[:, read]
    usable = (amplitude > 0) & (screening.left_out is None or ~screening.left_out[:, read])
    levels, length = (
        np.log(np.where(usable, amplitude, screening.amplitude[:, None])),
        min(_WANDER_SEGMENTS, count),
    )
    nearby = (np.arange(count) - length // 2).clip(0, count - length) + np.arange(length)[:, None]
    variance: FloatArray = levels[..., nearby].var(axis=(1, 2))
    return variance

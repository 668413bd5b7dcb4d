"""The events that fill long stretches: a misfit, clipping, and motion too fast for the algorithm."""

from collections.abc import Sequence

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration import Calibration
from harmophase.demodulation.quality import causes
from harmophase.demodulation.quality.events import FAST_STEP, Events, runs_of
from harmophase.demodulation.quality.frames import degrees_of_freedom, fit_frames, tried
from harmophase.demodulation.quality.misfit import SteadyMisfit, noise_floor
from harmophase.demodulation.quality.ripple import Ripple
from harmophase.demodulation.quality.survey import WILD_NOISE, Survey
from harmophase.problems import ResultWarning

_REPEATING_MISFIT = 0.012
"""Of Um. It stands for a phase error of some milliradians, or a ψm that is wrong by 0.03 rad."""
_GROSS_MISFIT = 0.2
"""Of Um: a misfit that is warned of whatever its form, unless it is white noise."""
_LARGEST_ALLOWANCE = 0.2
"""Of Um: the most misfit that is put down to the motion of a phase that the algorithm still follows."""
_NOT_NOISE = 1.7
"""Times the noise floor, from which on a misfit is something else."""
_KNOWN_MISFIT = 2.0
"""Times a calibration's residual: up to this, its own warning has said all there is to say."""
_CALIBRATION_MISFITS = ("calibration_misfit", "calibration_drift")
_MOTION_ERROR = 0.07
"""Radians RMS that are warned of at any speed."""
_FAST_PHASE, _LEAST_MOTION_ERROR, _DOMINANT = 1.0, 1e-3, 3.0
"""From so many radians a period, this smaller error is warned of too, if it is so many times the noise."""
_RATES = np.arange(-64, 64.1, 0.5)
"""Radians a period. A rate that is wrong by half their spacing leaves a misfit of 5 %."""
_TRIED, _EXPLAINED, _LEAST_FREEDOM = 4, 0.1, 6
"""A rate is tried on so many frames, and must leave at most this share of their misfit's power. With fewer
degrees of freedom, one of so many rates fits any frame."""


def repeating_misfit(survey: Survey, misfit: SteadyMisfit, ripple: Ripple) -> FloatArray:
    """For each segment, the misfit that repeats with the carrier or the fringe; 0 where it is tolerated."""
    tolerated = _REPEATING_MISFIT + _allowance(survey)
    warned = misfit.repeating * (misfit.repeating > tolerated)
    if ripple.confirmed.any():
        # Motion ripples the amplitude too, and so does noise that it shares with the phase.
        chance = 2 * survey.motion_error.max(axis=1) + np.fmin.reduce(survey.screening.noise, axis=1) / 2
        warned = np.maximum(
            warned, (ripple.confirmed * (ripple.confirmed > _REPEATING_MISFIT + chance))[:, None]
        )
    if _leaves_the_fringe_shape(survey):
        warned = np.maximum(warned, survey.own_error * (survey.own_error > tolerated))
    return np.where(survey.screening.counts > 0, warned, 0)


def gross_misfit(survey: Survey) -> FloatArray:
    """For each segment, a large misfit of any form but white noise; else 0."""
    screening = survey.screening
    # A frame of four samples can hide a misfit that scatters the amplitude wildly.
    wild = screening.noise > WILD_NOISE + 3 * survey.motion_error
    scatter = np.maximum(survey.misfit.scatter, np.where(wild, screening.noise / survey.sensitivity.noise, 0))
    gross = (scatter > _GROSS_MISFIT + _allowance(survey)) & (screening.counts > 2)
    for channel in np.flatnonzero(gross.any(axis=1)).tolist():
        segments = np.flatnonzero(gross[channel])
        typical = segments[np.argsort(scatter[channel, segments])[len(segments) // 2]]
        floor = noise_floor(survey.trace, channel, int(screening.edges[typical : typical + 2].mean()))
        gross[channel] &= (
            scatter[channel, typical] * screening.amplitude[channel, typical] > _NOT_NOISE * floor
        )
    return np.where(gross, scatter, 0)


def _allowance(survey: Survey) -> FloatArray:
    allowance: FloatArray = np.minimum(
        survey.misfit.interpolation + survey.motion_error + survey.rounding, _LARGEST_ALLOWANCE
    )
    return allowance


def _leaves_the_fringe_shape(survey: Survey) -> bool:
    return bool(survey.trace.kernel.modulation.bench.fringe) and survey.trace.estimate is None


def misfit_cause(survey: Survey, channel: int, misfit: FloatArray, *, is_calibrated: bool) -> ResultWarning:
    """Of a channel whose segments have this steady misfit."""
    kernel, largest = survey.trace.kernel, float(misfit.max())
    if survey.clipping is not None and channel in survey.clipping.levels:
        return survey.clipping.cause(channel)
    maybe_fast = largest > _GROSS_MISFIT and survey.trace.estimate is None
    if maybe_fast and _fits_a_faster_phase(
        survey, channel, int((survey.misfit.scatter[channel] * (misfit > 0)).argmax())
    ):
        return causes.TOO_FAST
    if kernel.scheme.own_shifts is not None:
        remedy = causes.OWN_SHIFTS_REMEDY
    elif _leaves_the_fringe_shape(survey):
        remedy = causes.FRINGE_REMEDY
    elif not is_calibrated:
        remedy = causes.STATED_REMEDY.format(period=kernel.scheme.samples_per_period)
    else:
        remedy = causes.TRACKED_REMEDY if kernel.drift else causes.CALIBRATED_REMEDY
    size = f"{largest:.0%} of" if largest < 1 else "more than"
    return causes.with_detail(causes.MISFIT, detail=size, remedy=remedy + causes.SPEED_REMEDY * maybe_fast)


def _fits_a_faster_phase(survey: Survey, channel: int, segment: int) -> bool:
    """Whether the frames of a segment that fit worst fit a phase that is too fast to unwrap."""
    trace, windows = survey.trace, np.arange(*survey.screening.edges[segment : segment + 2])
    if degrees_of_freedom(trace.kernel) < _LEAST_FREEDOM:
        return False
    variance = np.nan_to_num(fit_frames(trace, np.full(len(windows), channel), windows).variance)
    totals = np.convolve(variance, np.ones(min(_TRIED, len(windows))), "valid")
    rates = _RATES[np.abs(_RATES) > FAST_STEP].astype(np.float64)
    (table,) = tried(trace, np.array([channel]), windows[None, totals.argmax() :][:, :_TRIED], "rate", rates)
    # Half a period of a slower carrier looks like a fast ramp too, but the next half runs the other way.
    is_steady = np.ptp(rates[table.argmin(axis=0)]) < 2 * FAST_STEP
    return bool(is_steady and table.min(axis=0).sum() < _EXPLAINED * totals.max())


def calibration_says_so(survey: Survey, calibrations: Sequence[Calibration]) -> BoolArray:
    """For each channel, whether its calibration has warned of a misfit, and this one is no worse."""
    known = [
        each.residual * any(one.code in _CALIBRATION_MISFITS for one in each.warnings)
        for each in calibrations
    ]
    return np.less(np.median(survey.misfit.scatter, axis=1), _KNOWN_MISFIT * np.array(known or [0.0]))


def of_segments(survey: Survey, marked: BoolArray, by_channel: dict[int, ResultWarning]) -> Events:
    """An event for each run of marked segments, with its channel's cause."""
    channels, segments = np.nonzero(marked)
    begins, ends = runs_of(channels, segments, 1)
    first, stop = survey.screening.edges[[segments[begins], segments[ends] + 1]]
    return Events.of_runs(
        channels[begins], first, stop - 1, [by_channel[each] for each in channels[begins].tolist()]
    )


def motion_events(survey: Survey, segments: BoolArray) -> list[Events]:
    """Among these segments, those in which the algorithm's own error matters."""
    error, kernel = survey.motion_error * segments, survey.trace.kernel
    if not error.max() > _LEAST_MOTION_ERROR:
        return []
    speed = survey.speed * (kernel.scheme.samples_per_period / kernel.grid.step)
    # The error scatters the amplitude as noise does, so the frames must tell how much noise there is.
    white = survey.misfit.scatter.min(axis=1, keepdims=True) * survey.sensitivity.noise
    noise = np.fmin(survey.screening.noise, white)
    fast = (speed > _FAST_PHASE) & (error > _LEAST_MOTION_ERROR) & (error > _DOMINANT * noise)
    warned = fast | ((error > _MOTION_ERROR) & (error > noise))
    speeds, errors = (np.where(warned, each, 0).max(axis=1) for each in (speed, error))
    by_channel = {
        each: causes.with_detail(
            causes.MOTION,
            detail=f"about {speeds[each]:.2g} rad a period, which costs about {errors[each]:.2g} rad",
            algorithm=kernel.scheme.name,
        )
        for each in np.flatnonzero(errors).tolist()
    }
    return [of_segments(survey, warned, by_channel)] if by_channel else []


def clipping_events(survey: Survey) -> list[Events]:
    if (clipping := survey.clipping) is None:
        return []
    kernel, (channels, windows) = survey.trace.kernel, np.nonzero(clipping.windows)
    reach = int(kernel.scheme.length / kernel.grid.step / 2) + 1
    begins, ends = runs_of(channels, windows, 2 * reach)
    by_channel = np.array(
        [clipping.cause(each) if each in clipping.levels else None for each in range(channels[-1] + 1)]
    )
    return [
        Events.of_runs(
            channels[begins], windows[begins] - reach, windows[ends] + reach, by_channel[channels[begins]]
        )
    ]

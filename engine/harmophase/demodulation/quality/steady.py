"""The doubts that hold over long stretches: a misfit, clipping, and motion too fast for the algorithm."""

from dataclasses import replace

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration import Calibration
from harmophase.demodulation.quality import causes
from harmophase.demodulation.quality.doubts import NOWHERE, Doubt
from harmophase.demodulation.quality.incidents import FAST_STEP
from harmophase.demodulation.quality.misfit import SteadyMisfit, noise_floor
from harmophase.demodulation.quality.ripple import Ripple
from harmophase.demodulation.quality.survey import WILD_NOISE, TraceSurvey
from harmophase.demodulation.quality.trials import fits_a_faster_phase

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


def repeating_misfit(survey: TraceSurvey, misfit: SteadyMisfit, ripple: Ripple) -> FloatArray:
    """For each segment, the misfit that repeats with the carrier or the fringe; 0 where it is tolerated."""
    tolerated = _REPEATING_MISFIT + _allowance(survey)
    warned = np.where(misfit.repeating > tolerated, misfit.repeating, 0)
    # Motion ripples the amplitude too, and so does noise that it shares with the phase.
    if (
        ripple.confirmed
        > _REPEATING_MISFIT + 2 * survey.motion_error.max() + np.fmin.reduce(survey.noise) / 2
    ):
        warned = np.maximum(warned, ripple.confirmed)
    if _leaves_the_fringe_shape(survey):
        warned = np.where(survey.own_error > tolerated, np.maximum(warned, survey.own_error), warned)
    return warned * (survey.screening.counts > 0)


def gross_misfit(survey: TraceSurvey) -> FloatArray:
    """For each segment, a large misfit of any form but white noise; else 0."""
    screening = survey.screening
    # A frame of four samples can hide a misfit that scatters the amplitude wildly.
    wild = survey.noise > WILD_NOISE + 3 * survey.motion_error
    scatter = np.maximum(survey.misfit.scatter, np.where(wild, survey.noise / survey.sensitivity.noise, 0))
    gross = (scatter > _GROSS_MISFIT + _allowance(survey)) & (screening.counts > 2)
    if gross.any():
        typical = np.flatnonzero(gross)[np.argsort(scatter[gross])[gross.sum() // 2]]
        floor = noise_floor(survey.trace, int(screening.centres[typical])) / screening.amplitude[typical]
        gross &= scatter[typical] > _NOT_NOISE * floor
    return np.where(gross, scatter, 0)


def _allowance(survey: TraceSurvey) -> FloatArray:
    allowance: FloatArray = np.minimum(
        survey.misfit.interpolation + survey.motion_error + survey.rounding, _LARGEST_ALLOWANCE
    )
    return allowance


def _leaves_the_fringe_shape(survey: TraceSurvey) -> bool:
    return bool(survey.trace.kernel.modulation.bench.fringe) and survey.trace.estimate is None


def explain_misfit(survey: TraceSurvey, misfit: FloatArray, calibration: Calibration | None) -> Doubt:
    """The doubt that a steady misfit raises, as yet without its windows."""
    trace, kernel, worst = survey.trace, survey.trace.kernel, int(misfit.argmax())
    if survey.clipping is not None:
        return Doubt(causes.CLIPPING, NOWHERE, 0, detail=survey.clipping.description)
    maybe_fast = misfit[worst] > _GROSS_MISFIT and trace.estimate is None
    if maybe_fast:
        segment = int((survey.misfit.scatter * (misfit > 0)).argmax())
        if fits_a_faster_phase(trace, np.arange(*survey.screening.edges[segment : segment + 2]), FAST_STEP):
            return Doubt(causes.TOO_FAST, NOWHERE, 0)
    if kernel.scheme.own_shifts is not None:
        remedy = causes.OWN_SHIFTS_REMEDY
    elif _leaves_the_fringe_shape(survey):
        remedy = causes.FRINGE_REMEDY
    elif calibration is None:
        remedy = causes.STATED_REMEDY.format(period=kernel.scheme.samples_per_period)
    else:
        remedy = causes.TRACKED_REMEDY if kernel.drift else causes.CALIBRATED_REMEDY
    size = f"{misfit[worst]:.0%} of" if misfit[worst] < 1 else "more than"
    return Doubt(
        causes.MISFIT, NOWHERE, 0, detail=size, remedy=remedy + causes.SPEED_REMEDY * bool(maybe_fast)
    )


def calibration_says_so(survey: TraceSurvey, calibration: Calibration | None) -> bool:
    """Whether the calibration has warned of a misfit, and this one is no worse."""
    if calibration is None or not any(each.code in _CALIBRATION_MISFITS for each in calibration.warnings):
        return False
    return bool(np.median(survey.misfit.scatter) < _KNOWN_MISFIT * calibration.residual)


def misfit_doubts(survey: TraceSurvey, explained: Doubt, segments: BoolArray) -> list[Doubt]:
    if not len(runs := survey.runs(segments)):
        return []
    first = int(runs[0, 0])
    lasting_from = first if explained.cause is causes.TOO_FAST else None
    return [replace(explained, runs=runs, place=first, lasting_from=lasting_from)]


def motion_doubts(survey: TraceSurvey, segments: BoolArray) -> list[Doubt]:
    """Among these segments, those in which the algorithm's own error matters."""
    error, kernel = survey.motion_error * segments, survey.trace.kernel
    if not error.max() > _LEAST_MOTION_ERROR:
        return []
    speed = survey.speed * (kernel.scheme.samples_per_period / kernel.grid.step)
    # The error scatters the amplitude as noise does, so the frames must tell how much noise there is.
    noise = np.fmin(survey.noise, survey.misfit.scatter.min() * survey.sensitivity.noise)
    fast = (speed > _FAST_PHASE) & (error > _LEAST_MOTION_ERROR) & (error > _DOMINANT * noise)
    warned = fast | ((error > _MOTION_ERROR) & (error > noise))
    if not len(runs := survey.runs(warned)):
        return []
    detail = f"about {speed[warned].max():.2g} rad a period, which costs about {error[warned].max():.2g} rad"
    return [Doubt(causes.MOTION, runs, int(runs[0, 0]), detail=detail)]


def clipping_doubts(survey: TraceSurvey) -> list[Doubt]:
    if survey.clipping is None:
        return []
    kernel, windows = survey.trace.kernel, survey.clipping.windows
    if not len(windows := windows[(windows >= survey.core.start) & (windows < survey.core.stop)]):
        return []
    reach = int(kernel.scheme.length / kernel.grid.step / 2) + 1
    breaks = np.flatnonzero(np.diff(windows) > 2 * reach)
    firsts, lasts = np.append(windows[0], windows[breaks + 1]), np.append(windows[breaks], windows[-1])
    runs = survey.base + np.stack([firsts - reach, lasts + reach], axis=1)
    return [Doubt(causes.CLIPPING, runs, survey.base + int(windows[0]), detail=survey.clipping.description)]

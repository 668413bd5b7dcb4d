"""Explain a large misfit by trying out another θ, or a phase that moves too fast to unwrap."""

import numpy as np

from harmophase.arrays import TURN, FloatArray, IndexArray
from harmophase.demodulation.quality.frames import degrees_of_freedom, fit_frames
from harmophase.demodulation.sweep import Trace

_FINE = np.geomspace(0.005, 0.3, 12)
_THETA_SHIFTS = np.concatenate([np.linspace(0, TURN, 96, endpoint=False), _FINE, -_FINE])
_STEPS = np.arange(-64, 64.1, 0.5)
"""Radians a period. A step that is wrong by half their spacing leaves a misfit of 5 %."""
_FRAMES = 4
_EXPLAINED = 0.1
"""A trial explains a misfit if it leaves at most this share of its power."""
_LEAST_FREEDOM = 6
"""With fewer degrees of freedom, one of so many rates fits any frame."""


def fits_another_theta(trace: Trace, windows: IndexArray) -> bool:
    if trace.kernel.scheme.own_shifts is not None:
        return False
    windows = windows[:_FRAMES]
    shifts = np.repeat(_THETA_SHIFTS, len(windows))
    variance = fit_frames(trace, np.tile(windows, len(_THETA_SHIFTS)), theta_shift=shifts).variance
    totals = np.nansum(variance.reshape(len(_THETA_SHIFTS), -1), axis=1)
    return bool(totals.min() < _EXPLAINED * totals[0])


def fits_a_faster_phase(trace: Trace, windows: IndexArray, least_step: float) -> bool:
    """Whether the worst fitting of consecutive `windows` fit a phase whose steps exceed `least_step`."""
    if degrees_of_freedom(trace.kernel) < _LEAST_FREEDOM:
        return False
    variance = np.nan_to_num(fit_frames(trace, windows).variance)
    totals = np.convolve(variance, np.ones(min(_FRAMES, len(windows))), "valid")
    windows = windows[totals.argmax() :][:_FRAMES]
    steps: FloatArray = _STEPS[np.abs(_STEPS) > least_step]
    tried = fit_frames(trace, np.tile(windows, len(steps)), rate=np.repeat(steps, len(windows))).variance
    table = tried.reshape(len(steps), -1)
    # Half a period of a slower carrier looks like a fast ramp too, but the next half runs the other way.
    steady = np.ptp(steps[table.argmin(axis=0)]) < 2 * least_step
    return bool(steady and table.min(axis=0).sum() < _EXPLAINED * totals.max())

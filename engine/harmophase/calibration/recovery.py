"""The full fit of one block, and the search for a modulation that the tracker has lost."""

import math

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray
from harmophase.calibration import block_fit, motion, quality
from harmophase.calibration.block_fit import BlockFits
from harmophase.calibration.fit import ModelFit, fit_windows
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.pilot import LEAST_COVERAGE, MAX_UNEXPLAINED, starts_around
from harmophase.calibration.record import Scale, Wander, WindowLayout, Windows
from harmophase.calibration.result import Calibration
from harmophase.model.parameters import BASIC, DARK, PSI, PSI_RATE, RATE, THETA
from harmophase.modulation import carrier_phase

_COLUMNS = [PSI, THETA, PSI_RATE, RATE]
"""The model's parameters in the order of a block's."""
_STEPS = 8
_EQUAL_VARIANCE = 1.5
"""A fit that leaves no more than this times the least variance is as good, and wins if it is nearer."""


def _is_surprising(unexplained: float, usual: float) -> bool:
    """Whether a fit misses far more than usual. A wrong local minimum misses 3 % of the power or more."""
    return unexplained > min(3 * usual + 0.03, MAX_UNEXPLAINED)


def recover(
    calibration: Calibration,
    samples: SampleArray,
    start: int,
    span: int,
    forecast: FloatArray,
    usual: float,
    wander: Wander | None,
) -> BlockFits:
    """Fit one block of windows × samples that begins at the record index `start`, as `BlockFitter.fit` does.

    Unlike that, it leaves out windows that do not follow the model, and searches if the forecast is far off.
    """
    period = calibration.samples_per_period
    layout, scale = WindowLayout.of(period), Scale(calibration.offset, calibration.amplitude)
    length = len(samples) * layout.span
    shifted = (
        None if wander is None else lambda index: wander(start + np.clip(index, 0, length - layout.stride))
    )
    windows = Windows.of(layout, np.arange(len(samples)) * layout.span, scale.apply(samples), shifted)
    per_sample = np.array([1, 1, span, span])
    values = np.zeros(len(BASIC))
    values[_COLUMNS] = forecast / per_sample
    values[THETA] = carrier_phase(period, values[THETA], start + length // 2, 1)[0]
    values[RATE] += TURN / period
    values[DARK] = (calibration.dark_offset - calibration.offset) / scale.unit
    expected = Estimate(values, origin=length // 2).with_bench(calibration.bench)

    result = BlockFits.failed(forecast[None])
    if (fit := _best_fit(windows, expected, usual)) is not None:
        result.values[0] += (fit.estimate.values - expected.values)[_COLUMNS] * per_sample
        result.variances[0] = np.abs(np.diag(quality.covariance(fit)))[_COLUMNS] * per_sample**2
        result.standard_error[0] = error = math.sqrt(np.abs(np.diag(fit.covariance))[[PSI, THETA]].max())
        result.unexplained[0], result.decided[0] = fit.unexplained, _is_decided(fit, error)
    return result


def _best_fit(windows: Windows, expected: Estimate, usual: float) -> ModelFit | None:
    fixed = np.flatnonzero(~expected.tracked).tolist()
    fit = fit_windows(windows, expected, fixed=fixed, steps=_STEPS)
    if fit and fit.coverage >= LEAST_COVERAGE and not _is_surprising(fit.unexplained, usual):
        return fit
    others = (fit_windows(windows, start, fixed=fixed) for start in starts_around(windows, expected))
    fits = [each for each in (fit, *others) if each and each.coverage >= LEAST_COVERAGE]
    least = min((each.variance for each in fits), default=0)
    return next((each for each in fits if each.variance <= _EQUAL_VARIANCE * least), None)


def _is_decided(fit: ModelFit, error: float) -> bool:
    if motion.lacks_motion(fit, block_fit.LEAST_MOTION):
        return False
    vague = error * math.sqrt(fit.own.phase[fit.kept].size) > block_fit.VAGUE
    return not vague or quality.real_information(fit) >= block_fit.LEAST_REAL_INFORMATION

"""The full fit of one block, and the search for a modulation that the tracker has lost."""

import cmath
import math
from dataclasses import replace

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray, wrap
from harmophase.calibration import block_fit, quality
from harmophase.calibration.block_fit import BlockFits
from harmophase.calibration.fit import ModelFit, fit_windows
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.pilot import MAX_UNEXPLAINED
from harmophase.calibration.record import Scale, Wander, WindowLayout, Windows
from harmophase.calibration.result import Calibration
from harmophase.calibration.shifts import MAX_BLIND_PSI_M, valleys
from harmophase.model.parameters import BASIC, DARK, PSI, PSI_RATE, RATE, THETA
from harmophase.modulation import carrier_phase

_COLUMNS = [PSI, THETA, PSI_RATE, RATE]
"""The model's parameters in the order of a block's."""
_LEAST_COVERAGE = 0.5
_STEPS = 8
_EQUAL_VARIANCE = 1.5
"""A fit that leaves no more than this times the least variance is as good, and wins if it is nearer."""
_STARTS = 3
_PSI_REACH = 1.5
"""The search goes up to this times the forecast's ψm, and one radian more."""
_COST_FACTOR, _COST_MARGIN, _MAX_COST = 2.0, 0.1, 0.6
"""The map is coarse, so any local minimum this near the lowest may be the true one."""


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
    if fit and fit.coverage >= _LEAST_COVERAGE and not _is_surprising(fit.unexplained, usual):
        return fit
    others = (fit_windows(windows, start, fixed=fixed) for start in _starts(windows, expected))
    fits = [each for each in (fit, *others) if each and each.coverage >= _LEAST_COVERAGE]
    least = min((each.variance for each in fits), default=0)
    return next((each for each in fits if each.variance <= _EQUAL_VARIANCE * least), None)


def _starts(windows: Windows, expected: Estimate) -> list[Estimate]:
    """The map's best local minima, on the forecast's branch, and those nearest the forecast first."""
    psi_m, theta, rate = expected.values[[PSI, THETA, RATE]]
    found = valleys(windows, rate, expected.origin, min(_PSI_REACH * psi_m + 1, 3 * MAX_BLIND_PSI_M))
    starts = []
    for valley in found:
        if valley.cost < min(_COST_FACTOR * found[0].cost + _COST_MARGIN, _MAX_COST):
            turn = float(wrap(2 * (valley.theta - theta))) / 2
            starts.append((abs(cmath.rect(valley.psi_m, turn) - psi_m), valley.psi_m, theta + turn))
    return [
        replace(expected, values=np.array([*start[1:], *expected.values[RATE:]]))
        for start in sorted(starts)[:_STARTS]
    ]


def _is_decided(fit: ModelFit, error: float) -> bool:
    if quality.lacks_motion(fit, block_fit.LEAST_MOTION):
        return False
    vague = error * math.sqrt(fit.own.phase[fit.kept].size) > block_fit.VAGUE
    return not vague or quality.real_information(fit) >= block_fit.LEAST_REAL_INFORMATION

"""Solving bordered normal equations, and deciding from them how each window enters a fit.

Bordered equations [[H, g], [gᵀ, rᵀr]] give the step δ = H⁻¹ g, which leaves the misfit
rᵀr − 2 δᵀg + δᵀH δ.
"""

import math

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration.record import Windows
from harmophase.model.parameters import AMPLITUDE, BASIC, LEVELS, LIGHT_COS, LIGHT_SIN, OFFSET, PSI, THETA

ROUNDING = 1e-24
"""The variance that float64 arithmetic leaves in scaled samples."""
TINY = 1e-300
"""Added to a divisor that may be 0."""
SCATTER = 4.0
"""The mean of n values of χ² with one degree of freedom seldom exceeds 1 by more than this ÷ √n."""
_NO_INFORMATION = 1e-100
"""Stands for a diagonal element of 0. Its square must not underflow."""
_RIDGE = 1e-13
"""On equations scaled to a unit diagonal. It keeps exactly dependent parameters from raising."""
_OWN = [PSI, THETA, OFFSET, AMPLITUDE, LIGHT_SIN, LIGHT_COS]
"""The parameters that one window can determine for itself."""
_OWN_PRIOR = 1e-5 * np.array([BASIC[place].prior for place in _OWN]) ** -2.0
"""Their priors at a typical noise variance, which is not yet known when the windows are judged."""
_GOOD_QUANTILE = 0.25
"""The windows are compared with this quantile of them, which is sound even where most are damaged."""
_FAINT_SHARE = 0.55
"""Where even those leave more than this share, a window's share cannot tell it from noise."""
_OUTLIER = 6.0
"""A window with this many times the typical variance holds a glitch."""
FLAWLESS = 1e-12
"""A variance below this is no sign of anything."""
_SELF_EXPLAINED = 0.003
"""A window whose own parameters leave less than this share of its misfit is sound, only different."""
_LEVEL_RIDGE = (1e-6, 1e-20)
"""Relative and absolute. It keeps the equations of a window without fringes solvable."""
_LEVEL_CHI_SQUARE = (2.0, 6.0)
"""Levels vary if their χ² for each degree of freedom exceeds the first plus the second ÷ √windows."""
_LEAST_RIDGE = 1e-9


def inverse(equations: FloatArray, free: BoolArray, prior: FloatArray) -> FloatArray:
    """(H + diag(prior))⁻¹ over the free parameters, and 0 for the others."""
    both, count = np.outer(free, free), len(free)
    matrix = np.where(both, equations[..., :count, :count] + np.diag(prior), np.eye(count))
    size = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)) + _NO_INFORMATION)
    sizes = size[..., :, None] * size[..., None, :]
    result: FloatArray = np.linalg.inv(matrix / sizes + _RIDGE * np.eye(count)) / sizes * both
    return result


def solve_step(
    total: FloatArray, free: BoolArray, prior: FloatArray, away: FloatArray | float = 0.0
) -> tuple[FloatArray, float]:
    """The step of the free parameters, whose prior's centre is `away`, and the misfit that it leaves."""
    step = inverse(total, free, prior) @ (total[:-1, -1] + prior * away)
    border = np.append(-step, 1)
    return step, max(float(border @ total @ border), 0.0)


def windows_that_follow(
    windows: Windows, equations: FloatArray, counts: FloatArray, live: BoolArray, most_unexplained: float
) -> tuple[BoolArray, float]:
    """The windows that some nearby parameters would fit, and their typical variance.

    Each is judged with parameters of its own: where the phase mostly stands still, the few windows that
    disagree with the present estimate are the very ones that can correct it.
    """
    if not live.any():
        return live, 0.0
    shared_misfit, gradient = np.abs(equations[:, -1, -1]), equations[:, _OWN, -1]
    covariance = inverse(equations[:, _OWN][:, :, _OWN], np.ones(len(_OWN), dtype=bool), _OWN_PRIOR)
    explained = np.einsum("wi,wij,wj->w", gradient, covariance, gradient)
    variance = np.abs(shared_misfit - explained) / np.maximum(counts - len(_OWN), 1)
    share = variance / (windows.carrier_power + TINY)
    # A window follows if it is nearer to the good ones than to noise, which leaves a share of 1.
    good = np.sort(share[live])[int(_GOOD_QUANTILE * live.sum())]
    limit = most_unexplained
    if good < most_unexplained:
        limit = math.inf if good > _FAINT_SHARE else max(limit, (1 + good) / 2)
    if not (kept := live & (share < limit)).any():
        return kept, 0.0
    typical = max(float(np.median(variance[kept])), ROUNDING)
    # A distortion grows with the signal, so a strong window may leave more and be no worse.
    is_usual = (variance < _OUTLIER * typical + FLAWLESS) | (share < _OUTLIER / 2 * np.median(share[kept]))
    kept &= is_usual | (variance * counts < _SELF_EXPLAINED * shared_misfit)
    return kept, typical


def level_ridge(
    equations: FloatArray, free: BoolArray, prior: FloatArray, noise: float, freedom: float
) -> FloatArray | None:
    """Noise variance ÷ the variance of offset and amplitude between windows, if they do vary.

    As a ridge on each window's departures, this makes them the random effects of a mixed model.
    """
    if (count := len(equations)) < 2:
        return None
    step, misfit = solve_step(equations.sum(axis=0), free, prior)
    gradient = equations[:, LEVELS] @ np.append(-step, 1)
    information, (relative, absolute) = equations[:, LEVELS, LEVELS], _LEVEL_RIDGE
    largest = information.diagonal(axis1=1, axis2=2).max(axis=1)[:, None, None]
    levels = np.linalg.solve(information + (relative * largest + absolute) * np.eye(2), gradient[..., None])[
        ..., 0
    ]
    gain = float((levels * gradient).sum())
    rest = max(misfit - gain, 0) / max(freedom - 2 * count, 1) + np.finfo(float).eps / 2
    if gain < 2 * count * rest * (_LEVEL_CHI_SQUARE[0] + _LEVEL_CHI_SQUARE[1] / math.sqrt(count)):
        return None
    between = np.square(levels).mean(axis=0) + absolute
    ridge: FloatArray = max(min(noise, rest), FLAWLESS) / between + _LEAST_RIDGE
    return ridge

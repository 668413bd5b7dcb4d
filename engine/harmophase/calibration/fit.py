"""Gauss-Newton on a batch of windows, with each window's own unknowns eliminated from every step."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration.model import (
    AMPLITUDE,
    DARK,
    LEVELS,
    LIGHT,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    SHARED,
    THETA,
    Estimate,
    Locals,
    first_guess,
    normal_equations,
)
from harmophase.calibration.record import Windows
from harmophase.interruption import checkpoint
from harmophase.modulation import MAX_PSI_M

_PRIOR = np.array([1, 1, np.inf, 10, 10, 0.3, 0.3, np.inf, np.inf]) ** -2.0
"""Precision of a pull towards the start. It keeps still what the data leave open, and moves nothing else."""
_ROUNDING = 1e-24
"""The variance that float64 arithmetic leaves in scaled samples."""
_LONGEST_STEP = 0.5
_OUTLIER = 6.0
_DARK_CHI_SQUARE = 36.0


@dataclass(frozen=True, eq=False)
class Fit:
    """A solution and what is needed to judge it."""

    windows: Windows
    estimate: Estimate
    own: Locals
    live: BoolArray
    """Windows with fringes."""
    kept: BoolArray
    """Those of them that follow the model, and so were fitted."""
    free: BoolArray
    variance: float
    """Of the residual, in scaled samples."""
    freedom: float
    phase_information: FloatArray
    level_ridge: FloatArray | None
    """What holds each window's levels to the shared ones; `None` where they are the same throughout."""
    equations: FloatArray
    """For each window, the normal equations of the shared parameters, bordered by the residual."""

    @property
    def covariance(self) -> FloatArray:
        return self.variance * inverse(self.equations[self.kept].sum(axis=0), self.free, self.variance)

    @property
    def residual(self) -> float:
        return math.sqrt(self.variance) / float(self.estimate.values[AMPLITUDE])

    @property
    def unexplained(self) -> float:
        """The share of the carrier's power that the model misses: about 1 for noise or a wrong solution."""
        power = float(self.windows.carrier_power[self.kept].mean())
        # Flicker alone must not pass for a carrier, so the fringes' own power counts too.
        return max(self.variance / power, 2 * self.residual**2)

    @property
    def coverage(self) -> float:
        return float(self.kept.sum() / self.live.sum())


def inverse(equations: FloatArray, free: BoolArray, variance: float) -> FloatArray:
    """The inverse of bordered normal equations over the free parameters, and 0 for the others."""
    both = np.outer(free, free)
    matrix = np.where(both, equations[..., :SHARED, :SHARED] + np.diag(variance * _PRIOR), np.eye(SHARED))
    size = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)) + 1e-100)
    sizes = size[..., :, None] * size[..., None, :]
    result: FloatArray = np.linalg.inv(matrix / sizes + 1e-13 * np.eye(SHARED)) / sizes * both
    return result


def eliminate_phase(gram: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The phase's information, its response to the other rows, and the equations that remain."""
    terms = gram.shape[1] - SHARED - 1
    information = gram[:, :terms, :terms]
    information = information + (1e-9 * information[:, :1, :1] + 1e-20) * np.eye(terms)
    response: FloatArray = np.linalg.solve(information, gram[:, :terms, terms:]).astype(
        np.float64, copy=False
    )
    return information, response, gram[:, terms:, terms:] - gram[:, terms:, :terms] @ response


def eliminate_levels(equations: FloatArray, ridge: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    """The own levels' response to the other rows, and the equations that remain."""
    if ridge is None:
        return np.zeros((len(equations), 2, SHARED + 1)), equations
    response = np.linalg.solve(equations[:, LEVELS, LEVELS] + np.diag(ridge), equations[:, LEVELS])
    return response.astype(np.float64, copy=False), equations - equations[:, :, LEVELS] @ response


def fit_windows(
    windows: Windows, start: Estimate, *, fixed: Collection[int] = (), steps: int = 12
) -> Fit | None:
    """Fit from shared parameters alone. `None` where no window follows the model."""
    start, own, live = first_guess(windows, start)
    return _iterate(windows, start, own, live, fixed, steps)


def refit(
    fit: Fit, start: Estimate, *, fixed: Collection[int] = (), terms: int | None = None, steps: int = 12
) -> Fit | None:
    """Fit the same windows again from nearby parameters, perhaps with fewer terms for the phase."""
    own = replace(fit.own, phase=fit.own.phase[:, :terms])
    return _iterate(fit.windows, start, own, fit.live, fixed, steps)


def _iterate(
    windows: Windows, start: Estimate, own: Locals, live: BoolArray, fixed: Collection[int], steps: int
) -> Fit | None:
    estimate, fit = start, None
    counts = np.maximum(windows.usable.sum(axis=1) - own.phase.shape[1], 1)
    reach = np.abs(windows.centres - start.origin).max() + windows.layout.span / 2
    free = np.ones(SHARED, dtype=bool)
    free[list(fixed)] = False
    for number in range(steps):
        checkpoint()
        information, phase_response, equations = eliminate_phase(normal_equations(windows, estimate, own))
        phase_gain = np.einsum("wi,wij,wj->w", phase_response[..., -1], information, phase_response[..., -1])
        kept, noise = _follow_model(windows, equations, counts, live, lenient=number < 2 and steps > 2)
        if not kept.any():
            return None
        _restore_levels(equations, own.levels)
        free[DARK] = estimate.dark_is_free and DARK not in fixed
        pull = noise * _PRIOR * (start.values - estimate.values)
        freedom = max(float(counts[kept].sum() - free.sum()), 1.0)
        ridge = _level_ridge(equations[kept], free, noise, freedom)
        level_response, equations = eliminate_levels(equations, ridge)
        total = equations[kept].sum(axis=0)
        step, misfit = _solve(total, free, noise, pull)
        if not free[DARK] and DARK not in fixed and number:
            wider = free | (np.arange(SHARED) == DARK)
            wider_step, wider_misfit = _solve(total, wider, noise, pull)
            if misfit - wider_misfit > max(_DARK_CHI_SQUARE / freedom, 0.02) * misfit + freedom * 1e-14:
                free, step, misfit = wider, wider_step, wider_misfit
        variance = max(misfit / freedom, _ROUNDING)
        border = np.append(-step, 1)
        levels = level_response @ border
        change = np.tile(border, (len(levels), 1))
        change[:, LEVELS] -= levels - own.levels
        phase_step = np.einsum("wij,wj->wi", phase_response, change)
        size = max(
            (abs(step[PSI]) + abs(step[PSI_RATE]) * reach) / min(1, estimate.values[PSI]),
            (abs(step[THETA]) + abs(step[RATE]) * reach) * max(1, estimate.values[PSI]) / 2,
            abs(step[AMPLITUDE]) / estimate.values[AMPLITUDE],
            float(np.abs(step[LIGHT]).max()) * 2,
        )
        share = _LONGEST_STEP / max(size, _LONGEST_STEP)
        phase_share = np.minimum(share, _LONGEST_STEP / (np.linalg.norm(phase_step, axis=1) + 1e-300))
        own = Locals(
            own.phase + phase_share[:, None] * phase_step, own.levels + share * (levels - own.levels)
        )
        estimate = Estimate(_advance(estimate.values, share * step), start.origin, bool(free[DARK]))
        gain = total[-1, -1] - misfit
        settled = gain < 0.1 * variance and phase_gain[kept].sum() < 0.01 * misfit + _ROUNDING * freedom
        if not settled and (size > 1e-3 or phase_gain[kept].sum() > misfit):
            # The linear forecast of the misfit holds only for a short step.
            variance = max((total[-1, -1] + phase_gain[kept].sum()) / freedom, _ROUNDING)
        fit = Fit(
            windows, estimate, own, live, kept, free.copy(), variance, freedom, information, ridge, equations
        )
        if (
            not 0.02 < estimate.values[PSI] < MAX_PSI_M
            or np.hypot(*estimate.values[LIGHT]) > 0.95
            or estimate.values[RATE] <= 0
        ):
            return None
        if settled or max(size, np.abs(phase_step[kept]).max()) < 1e-11:
            break
    return fit


def _solve(total: FloatArray, free: BoolArray, variance: float, pull: FloatArray) -> tuple[FloatArray, float]:
    """The step of the shared parameters, and the sum of squares that it leaves."""
    step = inverse(total, free, variance) @ (total[:SHARED, -1] + pull)
    border = np.append(-step, 1)
    return step, max(float(border @ total @ border), 0.0)


def _advance(values: FloatArray, step: FloatArray) -> FloatArray:
    advanced = values + step
    if step[DARK]:
        # The data fix the product of the depth and the lit offset, so that product takes the linear step.
        light = advanced[LIGHT]
        overlap = float(values[LIGHT] @ light / (light @ light + 1e-300))
        lit = values[OFFSET] - values[DARK] + (step[OFFSET] - step[DARK]) * overlap
        advanced[DARK] = advanced[OFFSET] - np.clip(lit, -1e6, 1e6)
    return advanced


def _restore_levels(equations: FloatArray, levels: FloatArray) -> None:
    """Make the residual that of the shared levels, so that a solution gives each window's whole departure."""
    equations[:, :, -1] += np.einsum("wij,wj->wi", equations[:, :, LEVELS], levels)
    equations[:, -1, :] += np.einsum("wji,wj->wi", equations[:, LEVELS, :], levels)


def _follow_model(
    windows: Windows, equations: FloatArray, counts: FloatArray, live: BoolArray, *, lenient: bool
) -> tuple[BoolArray, float]:
    """The windows that some nearby parameters would fit, and their typical variance.

    Each is judged with parameters of its own: where the phase mostly stands still, the few windows that
    disagree with the present estimate are the very ones that can correct it.
    """
    if not live.any():
        return live, 0.0
    shared_misfit = np.abs(equations[:, -1, -1])
    own = np.isin(np.arange(SHARED), (RATE, DARK, PSI_RATE), invert=True)
    pull = equations[:, :SHARED, -1]
    explained = np.einsum("wi,wij,wj->w", pull, inverse(equations, own, 1e-5), pull)
    variance = np.abs(shared_misfit - explained) / np.maximum(counts - own.sum(), 1)
    kept = live & (variance < (1.0 if lenient else 0.5) * windows.carrier_power)
    if not kept.any():
        return kept, 0.0
    typical = max(float(np.median(variance[kept])), _ROUNDING)
    kept &= (variance < _OUTLIER * typical + 1e-12) | (variance * counts < 0.003 * shared_misfit)
    return kept, typical


def _level_ridge(equations: FloatArray, free: BoolArray, noise: float, freedom: float) -> FloatArray | None:
    """Noise variance ÷ the variance of offset and amplitude between windows, if they do vary."""
    if (count := len(equations)) < 2:
        return None
    step, misfit = _solve(equations.sum(axis=0), free, noise, np.zeros(SHARED))
    pull = equations[:, LEVELS] @ np.append(-step, 1)
    information = equations[:, LEVELS, LEVELS]
    information = information + (1e-6 * information[:, :1, :1] + 1e-20) * np.eye(2)
    levels = np.linalg.solve(information, pull[..., None])[..., 0]
    gain = float((levels * pull).sum())
    rest = max(misfit - gain, 0) / max(freedom - 2 * count, 1) + 1e-16
    if gain < 2 * count * rest * (2 + 6 / math.sqrt(count)):
        return None
    ridge: FloatArray = max(min(noise, rest), 1e-12) / (np.square(levels).mean(axis=0) + 1e-20) + 1e-9
    return ridge

"""Gauss-Newton on a batch of windows, with each window's nuisance parameters eliminated from every step.

A window's normal equations (see `linearisation`) have blocks for its nuisance parameters n and for the shared
parameters p. The Schur complement

    S = H_pp − H_pn H_nn⁻¹ H_np

is what the window says about p whatever n may be. The step δp solves

    (Σ S + σ² P) δp = Σ g + σ² P (p₀ − p),

where g is the border of S, σ² the noise's variance, and P the precision of a wide prior about the start p₀.
Each window's own step then follows by back-substitution. σ² (Σ S + σ² P)⁻¹ is the covariance of p.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray
from harmophase.calibration.dark_offset import moves_dark, step_with_dark
from harmophase.calibration.first_guess import first_guess
from harmophase.calibration.linearisation import Estimate, Nuisance, normal_equations
from harmophase.calibration.record import Windows
from harmophase.calibration.regime import ORDINARY, Regime
from harmophase.calibration.screening import ROUNDING, inverse, level_ridge, solve_step, windows_that_follow
from harmophase.interruption import checkpoint
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import (
    AC_COUPLING,
    AMPLITUDE,
    BASIC,
    DARK,
    LEVELS,
    LIGHT,
    PSI,
    PSI_RATE,
    RATE,
    THETA,
    Term,
)
from harmophase.modulation import MAX_PSI_M

_LONGEST_STEP = 0.5
"""Radians by which one step may move the fringes: about as far as they are linear."""
_SHORT_STEP = 1e-3
"""Below this, the linear forecast of the misfit is as good as computing it."""
_NEGLIGIBLE_STEP = 1e-11
_SETTLED_GAIN, _SETTLED_PHASE_GAIN = 0.1, 0.01
"""A fit has settled when a step gains less than this χ² by the shared parameters, and less than this share
of the misfit by the phases."""
_LENIENT_STEPS = 2
"""The first steps judge the windows leniently, since the start may be far off."""
USUAL_DEPTH, DEEP_LIGHT_GAIN = 0.2, 3.0
"""A deeper intensity modulation must lower the variance by this factor, since it can imitate a distortion, or
a shallow modulation of the phase."""
_PHASE_RIDGE = (1e-9, 1e-20)
"""Relative and absolute. It keeps the equations of a window without fringes solvable."""
_LEAST_PSI_M, _DEEPEST_LIGHT, _LARGEST_TERM = 0.02, 0.95, 1e3
"""Beyond these a fit has left the model's sensible range, and is given up."""
_LEAST_AC_COUPLING = 1e-7
"""A step may not take the corner to 0, where the model would lose the high-pass's state."""
_SINE = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 256))


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A solution and what is needed to judge it."""

    windows: Windows
    estimate: Estimate
    own: Nuisance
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
    """For each window, the Schur complement S, bordered by the residual."""
    regime: Regime = ORDINARY

    @cached_property
    def covariance(self) -> FloatArray:
        return self.covariance_from(self.equations)

    def covariance_from(self, equations: FloatArray) -> FloatArray:
        prior = self.variance * self.estimate.precision
        return self.variance * inverse(equations[self.kept].sum(axis=0), self.free, prior)

    @property
    def residual(self) -> float:
        return math.sqrt(self.variance) / float(self.estimate.values[AMPLITUDE])

    @property
    def unexplained(self) -> float:
        """The share of the carrier's power that the model misses: about 1 for noise or a wrong solution."""
        power = float(self.windows.carrier_power[self.kept].mean())
        # Neither intensity modulation nor a fast phase may pass for a carrier.
        return max(self.variance / power, self.variance / (self.variance + self.modulated_power))

    @property
    def modulated_power(self) -> float:
        """The power that the modulation moves into the carrier's harmonics: Um² (1 − J₀(ψm)²) / 2."""
        values = self.estimate.values
        unmoved = abs(phasor(values[PSI] * _SINE).mean())
        return float(values[AMPLITUDE] ** 2 * (1 - unmoved**2) / 2)

    @property
    def coverage(self) -> float:
        return float(self.kept.sum() / self.live.sum())

    def on_windows(self, chosen: IndexArray) -> "ModelFit":
        """The same solution on some of the windows, from which `refit` can go on."""
        return replace(
            self,
            windows=self.windows.subset(chosen),
            own=Nuisance(self.own.phase[chosen], self.own.levels[chosen]),
            live=self.live[chosen],
            kept=self.kept[chosen],
            freedom=self.freedom * self.kept[chosen].sum() / self.kept.sum(),
            phase_information=self.phase_information[chosen],
            equations=self.equations[chosen],
        )


@dataclass(frozen=True, eq=False)
class Elimination:
    """For each window: H_nn, the back-substitution H_nn⁻¹ H_np, and the bordered Schur complement."""

    information: FloatArray
    response: FloatArray
    complement: FloatArray


def phase_complement(gram: FloatArray, own: Nuisance) -> Elimination:
    """Eliminate the coefficients of each window's phase."""
    terms, (relative, absolute) = own.phase.shape[1], _PHASE_RIDGE
    information = gram[:, :terms, :terms]
    information = information + (relative * information[:, :1, :1] + absolute) * np.eye(terms)
    response = np.linalg.solve(information, gram[:, :terms, terms:]).astype(np.float64, copy=False)
    complement = gram[:, terms:, terms:] - gram[:, terms:, :terms] @ response
    return Elimination(information, response, complement)


def restore_levels(equations: FloatArray, levels: FloatArray) -> FloatArray:
    """Make the residual that of the shared levels, so that a solution gives each window's whole departure."""
    equations[:, :, -1] += np.einsum("wij,wj->wi", equations[:, :, LEVELS], levels)
    equations[:, -1, :] += np.einsum("wji,wj->wi", equations[:, LEVELS, :], levels)
    return equations


def level_complement(equations: FloatArray, ridge: FloatArray | None) -> Elimination:
    """Eliminate each window's departures of offset and amplitude, which `ridge` holds towards 0."""
    if ridge is None:
        return Elimination(equations[:, LEVELS, LEVELS], np.zeros_like(equations[:, LEVELS]), equations)
    information = equations[:, LEVELS, LEVELS] + np.diag(ridge)
    response = np.linalg.solve(information, equations[:, LEVELS]).astype(np.float64, copy=False)
    return Elimination(information, response, equations - equations[:, :, LEVELS] @ response)


def fit_windows(
    windows: Windows,
    start: Estimate,
    *,
    fixed: Collection[int] = (),
    steps: int = 12,
    regime: Regime = ORDINARY,
) -> ModelFit | None:
    """Fit from shared parameters alone. `None` where no window follows the model."""
    start, own, live = first_guess(windows, start, regime)
    return _iterate(windows, start, own, live, fixed, steps, regime)


def refit(
    fit: ModelFit, start: Estimate, *, fixed: Collection[int] = (), terms: int | None = None, steps: int = 12
) -> ModelFit | None:
    """Fit the same windows again from nearby parameters, perhaps with fewer terms for the phase."""
    own = replace(fit.own, phase=fit.own.phase[:, :terms])
    return _iterate(fit.windows, start, own, fit.live, fixed, steps, fit.regime)


def hold(fit: ModelFit, parameter: int, value: float) -> ModelFit:
    """The fit with a parameter fixed at a value within a few standard errors, where the model is linear.

    The others follow by their regression on it, C_pk / C_kk.
    """
    spread, values, free = fit.covariance, fit.estimate.values, fit.free.copy()
    values = values + spread[parameter] / spread[parameter, parameter] * (value - values[parameter])
    values[parameter], free[parameter] = value, False
    return replace(fit, estimate=replace(fit.estimate, values=values), free=free)


def _iterate(
    windows: Windows,
    start: Estimate,
    own: Nuisance,
    live: BoolArray,
    fixed: Collection[int],
    steps: int,
    regime: Regime,
) -> ModelFit | None:
    estimate, first, fit, precision = start, own, None, start.precision
    counts = np.maximum(windows.usable.sum(axis=1) - own.phase.shape[1], 1)
    reach = np.abs(windows.centres - start.origin).max() + windows.layout.span / 2
    free = np.ones(len(precision), dtype=bool)
    free[list(fixed)] = False
    for number in range(steps):
        checkpoint()
        gram = normal_equations(windows, estimate, own)
        phases = phase_complement(gram, own)
        alone = phases.response[..., -1]
        tolerated = 1.0 if number < _LENIENT_STEPS < steps else regime.most_unexplained
        # A shallow carrier all but vanishes on a fringe's crest, where the mean still gives the phase.
        tolerated = math.inf if regime.steady_levels else tolerated
        kept, noise = windows_that_follow(windows, phases.complement, counts, live, tolerated)
        if not kept.any():
            return None
        phase_gain = float(np.einsum("wi,wij,wj->w", alone, phases.information, alone)[kept].sum())
        equations = restore_levels(phases.complement, own.levels)
        free[DARK] = estimate.dark_is_free and DARK not in fixed
        prior, away = noise * precision, start.values - estimate.values
        freedom = max(float(counts[kept].sum() - free.sum()), 1.0)
        ridge = None if regime.steady_levels else level_ridge(equations[kept], free, prior, noise, freedom)
        levels = level_complement(equations, ridge)
        total = levels.complement[kept].sum(axis=0)
        is_dark_free = bool(free[DARK])
        if DARK not in fixed and not start.terms and (number or is_dark_free):
            free[DARK] = moves_dark(total, free, prior, away, freedom)
        step, misfit = solve_step(total, free, prior, away)

        size = _step_size(estimate, step, reach)
        share = _LONGEST_STEP / max(size, _LONGEST_STEP)
        own, phase_step = _back_substitute(own, phases, levels, step, share)
        is_dark_free |= bool(free[DARK])
        estimate = replace(estimate, values=_advance(estimate, share * step), dark_is_free=is_dark_free)
        if not _is_sensible(estimate):
            fit = None
            break
        variance = max(misfit / freedom, ROUNDING)
        settled = (
            total[-1, -1] - misfit < _SETTLED_GAIN * variance
            and phase_gain < _SETTLED_PHASE_GAIN * misfit + ROUNDING * freedom
        )
        if not settled and (size > _SHORT_STEP or phase_gain > misfit):
            variance = max((total[-1, -1] + phase_gain) / freedom, ROUNDING)
        judged = (free.copy(), variance, freedom, phases.information, ridge, levels.complement)
        fit = ModelFit(windows, estimate, own, live, kept, *judged, regime)
        if settled or max(size, np.abs(phase_step[kept]).max()) < _NEGLIGIBLE_STEP:
            break
    if estimate.dark_is_free > start.dark_is_free and (
        not fit or estimate.bench.first_light.size > USUAL_DEPTH
    ):
        # The dark offset was freed on the way, and has taken the light's depth far.
        tied = _iterate(windows, start, first, live, (*fixed, DARK), steps, regime)
        return tied if tied and (not fit or tied.variance < DEEP_LIGHT_GAIN * fit.variance) else fit
    return fit


def _step_size(estimate: Estimate, step: FloatArray, reach: float) -> float:
    """About how many radians a step moves the fringes, up to `reach` samples from the origin."""
    psi_m = estimate.values[PSI]
    return float(
        max(
            (abs(step[PSI]) + abs(step[PSI_RATE]) * reach) / min(1, psi_m),
            (abs(step[THETA]) + abs(step[RATE]) * reach) * max(1, psi_m) / 2,
            abs(step[AMPLITUDE]) / estimate.values[AMPLITUDE],
            np.abs(step[LIGHT]).max() * 2,
            np.abs(step[len(BASIC) :]).max(initial=0) * 2,
        )
    )


def _back_substitute(
    own: Nuisance, phases: Elimination, levels: Elimination, step: FloatArray, share: float
) -> tuple[Nuisance, FloatArray]:
    """The windows' own parameters after `share` of the shared step, and their phases' full steps."""
    border = np.append(-step, 1)
    level_step = levels.response @ border - own.levels
    change = np.tile(border, (len(level_step), 1))
    change[:, LEVELS] -= level_step
    phase_step = np.einsum("wij,wj->wi", phases.response, change)
    phase_share = _LONGEST_STEP / np.maximum(np.linalg.norm(phase_step, axis=1), _LONGEST_STEP / share)
    return Nuisance(
        own.phase + phase_share[:, None] * phase_step, own.levels + share * level_step
    ), phase_step


def _advance(estimate: Estimate, step: FloatArray) -> FloatArray:
    advanced = step_with_dark(estimate.values, step) if step[DARK] else estimate.values + step
    if (corner := estimate.places.get(Term(AC_COUPLING, 1))) is not None:
        advanced[corner] = np.clip(advanced[corner], _LEAST_AC_COUPLING, 1)
    return advanced


def _is_sensible(estimate: Estimate) -> bool:
    values = estimate.values
    return bool(
        _LEAST_PSI_M < values[PSI] < MAX_PSI_M
        and np.hypot(*values[LIGHT]) <= _DEEPEST_LIGHT
        and values[RATE] > 0
        and np.abs(values[len(BASIC) :]).max(initial=0) < _LARGEST_TERM
    )

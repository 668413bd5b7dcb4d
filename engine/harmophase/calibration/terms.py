"""Fit the bench: find the terms of the model that the samples support, and keep only those.

Each round linearises the model with the present terms and the next orders of every family, chooses among
them by stepwise regression, and fits the choice. On a plain bench the first round finds nothing, and the fit
stays as it was.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from harmophase.calibration.fit import ModelFit, refit
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.poles import ResponseSearch
from harmophase.calibration.survey import COUPLING, LEAST_SIZE, TermSurvey
from harmophase.model.parameters import AMPLITUDE, CROSSTALK, DARK, LIGHT, LOW_PASS, OFFSET, Term

_SCREENING_SAMPLES, _FITTED_SAMPLES = 2**13, 2**15
"""The first shows any term that would add a tenth to the noise of the phase. With the second, the terms' own
errors add about a percent to it."""
_FEWEST_WINDOWS = 16
"""The terms differ in how they change with the phase, so the windows must see it at many values."""
_ROUNDS, _STEPS_A_ROUND, _FINAL_STEPS = 12, 4, 8
_LIT_RANGE = (0.9, 20.0)
"""U0 ÷ Um of real fringes. Light cannot be negative, and a far larger U0 only imitates crosstalk."""
_LARGEST_CROSSTALK = 0.3
"""Of Um. More than this, in step with the intensity modulation, is an offset in the samples."""
_CHANCE = 4.0
"""Variances from n degrees of freedom differ by chance by up to this ÷ √n."""
_MAX_INFLATION = 25.0
"""Without noise, the least size of a term would otherwise set the standard errors."""
_PICKUP = Term(CROSSTALK, 1)


@dataclass(frozen=True, eq=False)
class BenchFit:
    fit: ModelFit
    unresolved: tuple[str, ...] = ()
    """The faults, by their effects' names, that the samples cannot tell from others."""
    inflation: float = 1.0
    """The factor on the fit's covariance that allows for the terms that were just too small to keep."""


def fit_bench(basic: ModelFit, zero: float, fixed: Collection[int]) -> BenchFit:
    """The fit with the terms that its windows support. `zero` is where a sample of 0 lies in their scale."""
    survey, tied = TermSurvey.of(_thinned(basic, _SCREENING_SAMPLES)), (*fixed, DARK)
    # An inverting detector makes U0 negative.
    is_sound = not basic.estimate.dark_is_free or _is_light(abs(_lit_ratio(basic.estimate)))
    if is_sound and not survey.finds_terms:
        return BenchFit(basic)
    start = _with_plain_dark(basic.estimate, zero)
    if basic.estimate.dark_is_free or start.terms:
        if not (restarted := refit(survey.fit, start, fixed=tied, steps=1)):
            return BenchFit(basic)
        survey = TermSurvey.of(restarted)
    survey = _select(survey, zero, tied)
    start = _with_plain_dark(survey.fit.estimate, zero)
    if widened := refit(_thinned(basic, _FITTED_SAMPLES), start, fixed=tied, steps=_FINAL_STEPS):
        survey = _select(TermSurvey.of(widened), zero, tied)
    fit = survey.fit
    if (dark := survey.with_dark_offset()) and _is_light(_lit_ratio(dark)):
        fit = refit(fit, dark, fixed=fixed, steps=_FINAL_STEPS) or fit
    if not fit.estimate.terms:
        return BenchFit(
            refit(basic, fit.estimate, fixed=fixed if fit.estimate.dark_is_free else tied) or basic
        )
    if fit.variance > basic.variance * (1 + _CHANCE / math.sqrt(fit.freedom)):
        return BenchFit(basic)
    inflation = min(max(survey.unit / fit.variance, 1), _MAX_INFLATION)
    return BenchFit(fit, survey.unresolved(fit.estimate.terms), inflation)


def _thinned(fit: ModelFit, samples: int) -> ModelFit:
    """The fit on about so many samples, in windows that are spread over those with fringes."""
    live, count = np.flatnonzero(fit.live), max(samples // fit.windows.layout.length, _FEWEST_WINDOWS)
    if count >= len(live):
        return fit
    # Uneven steps, so that no tone keeps in step with the windows.
    slots = np.arange(count) + np.random.default_rng(0).random(count)
    thinned = fit.on_windows(np.unique(live[(slots * len(live) / count).astype(np.int64)]))
    return thinned if thinned.kept.any() else fit


def _select(survey: TermSurvey, zero: float, fixed: Collection[int]) -> TermSurvey:
    """Choose and fit in turns, while the misfit falls by more than the terms cost.

    Only the detector's poles can be chosen far from where the linearisation holds, so a round that fails is
    tried again with fewer.
    """
    most_poles, coupling = len(LOW_PASS.orders), True
    for _ in range(_ROUNDS):
        start, present = survey.next_estimate(most_poles=most_poles, coupling=coupling), survey.fit.estimate
        if start.terms == present.terms and survey.is_settled:
            break
        # AC coupling frees each window's baseline, which lowers any misfit, so only its corner may decide.
        if uncoupled := COUPLING in present.terms and COUPLING not in start.terms:
            start, coupling = present.with_terms(set(present.terms) - {COUPLING}), False
        if (COUPLING in start.terms) != (COUPLING in present.terms):
            start = _with_plain_dark(start, zero)
        fit = refit(survey.fit, start, fixed=fixed, steps=_STEPS_A_ROUND)
        sound = fit and ResponseSearch(fit.estimate).is_physical(fit.estimate.bench.response)
        trial = TermSurvey.of(fit) if fit and (sound or uncoupled) else None
        if trial and (uncoupled or trial.cost(survey.unit) < survey.cost(survey.unit)):
            survey, most_poles = trial, len(LOW_PASS.orders)
        elif (tried := start.bench.response.low_pass) != present.bench.response.low_pass:
            most_poles = max(min(len(tried), most_poles) - 1, 0)
        else:
            break
    return survey


def _lit_ratio(estimate: Estimate) -> float:
    return float((estimate.values[OFFSET] - estimate.values[DARK]) / estimate.values[AMPLITUDE])


def _is_light(lit_ratio: float) -> bool:
    return _LIT_RANGE[0] <= lit_ratio <= _LIT_RANGE[1]


def _with_plain_dark(estimate: Estimate, zero: float) -> Estimate:
    """The same signal, with the dark offset at its conventional value and crosstalk making up for it.

    That is 0 where the samples' offset can be light. Otherwise the samples have lost their offset, and the
    light is taken as the least that gives these fringes.
    """
    values, present = estimate.values, _lit_ratio(estimate)
    plain = float((values[OFFSET] - zero) / values[AMPLITUDE])
    if lost_offset := COUPLING in estimate.terms or abs(plain) < _LIT_RANGE[0]:
        plain = 1 + sum(each.size for each in estimate.bench.fringe)
    pickup = (present - plain) * values[LIGHT]
    is_offset = math.hypot(*pickup) > _LARGEST_CROSSTALK and _is_light(present)
    if is_offset or abs(present - plain) < LEAST_SIZE:
        return replace(estimate, dark_is_free=False)
    matters = math.hypot(*pickup) > LEAST_SIZE
    moved = estimate.with_terms([*estimate.terms, *[_PICKUP] * matters])
    moved.values[DARK] = values[OFFSET] - plain * values[AMPLITUDE] if lost_offset else zero
    if matters:
        moved.values[moved.places[_PICKUP]] += pickup
    return replace(moved, dark_is_free=False)

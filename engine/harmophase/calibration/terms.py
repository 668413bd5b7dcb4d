"""Fit the bench: find the terms of the model that the samples support, and keep only those.

Each round linearises the model with the present terms and the next orders of every family, chooses among
them by stepwise regression, and fits the choice. On a plain bench the first round finds nothing, and the fit
stays as it was.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration import quality
from harmophase.calibration.fit import ModelFit, level_complement, phase_complement, refit, restore_levels
from harmophase.calibration.linearisation import Estimate, normal_equations
from harmophase.calibration.poles import PROBES, ResponseSearch
from harmophase.calibration.screening import solve_step
from harmophase.calibration.stepwise import Regression, price
from harmophase.model.parameters import (
    AC_COUPLING,
    AMPLITUDE,
    BASIC,
    CROSSTALK,
    DARK,
    FAMILIES,
    LIGHT,
    LOW_PASS,
    OFFSET,
    Term,
)

_SCREENING_SAMPLES, _FITTED_SAMPLES = 2**13, 2**15
"""The first shows any term that would add a tenth to the noise of the phase. With the second, the terms' own
errors add less than a percent to it."""
_FEWEST_WINDOWS = 16
"""The terms differ in how they change with the phase, so the windows must see it at many values."""
_ROUNDS, _STEPS_A_ROUND, _FINAL_STEPS = 8, 3, 8
_VISITS = 2
"""A choice of terms that has been fitted this often is part of a cycle."""
_ORDERS_AHEAD = 2
"""Two, since a symmetric distortion has only every other harmonic."""
_LEAST_SHARE, _LEAST_SIZE = 0.002, 1e-5
"""A term must explain this share of the residual's variance, and this share of Um, to be worth a mention."""
_LIT_RANGE = (0.9, 20.0)
"""U0 ÷ Um of real fringes. Light cannot be negative, and a far larger U0 only imitates crosstalk."""
_LARGEST_CROSSTALK = 0.3
"""Of Um. More than this, in step with the intensity modulation, is an offset in the samples."""
_CONFOUNDED = 0.1
"""A fault is confounded if it pays its price with this share of its gain, and yet others can replace it."""
_HIDDEN = 1e-4
"""A term is hidden if the fitted ones leave less than this share of its information."""
_COMMON_ORDERS = 3
"""Hardware seldom has strong harmonics beyond this, so it is no matter if those are hidden."""
_CHANCE = 4.0
"""Variances from n degrees of freedom differ by chance by up to this ÷ √n."""
_MAX_INFLATION = 25.0
"""Without noise, the least size of a term would otherwise set the standard errors."""
_DARK, _RESPONSE = "dark offset", "response probes"
_COUPLING, _PICKUP = Term(AC_COUPLING, 1), Term(CROSSTALK, 1)

Block = Term | str


@dataclass(frozen=True, eq=False)
class BenchFit:
    fit: ModelFit
    unresolved: tuple[str, ...] = ()
    """The faults, by their effects' names, that the samples cannot tell from others."""
    inflation: float = 1.0
    """The factor on the fit's covariance that allows for the terms that were just too small to keep."""


def fit_bench(basic: ModelFit, zero: float, fixed: Collection[int]) -> BenchFit:
    """The fit with the terms that its windows support. `zero` is where a sample of 0 lies in their scale."""
    fit = _thinned(basic, _SCREENING_SAMPLES)
    survey = _Survey.of(fit)
    # An inverting detector makes U0 negative.
    lit = abs(_lit_ratio(basic.estimate.values))
    if not survey.choose() and (not basic.estimate.dark_is_free or _is_light(lit)):
        return BenchFit(basic)
    start = _with_plain_dark(basic.estimate, zero)
    if basic.estimate.dark_is_free or start.values[DARK] != basic.estimate.values[DARK]:
        survey = _Survey.of(fit := replace(fit, estimate=start))
    survey = _select(survey, zero, fixed)
    start, wider = _with_plain_dark(survey.fit.estimate, zero), _thinned(basic, _FITTED_SAMPLES)
    if widened := refit(wider, start, fixed=(*fixed, DARK), steps=_FINAL_STEPS):
        survey = _select(_Survey.of(widened), zero, fixed)
    fit = survey.fit
    if dark := survey.with_dark_offset():
        fit = refit(fit, dark, fixed=fixed, steps=_FINAL_STEPS) or fit
    if not fit.estimate.terms:
        return BenchFit(refit(basic, fit.estimate, fixed=(*fixed, *[DARK] * (not dark))) or basic)
    if fit.variance > basic.variance * (1 + _CHANCE / math.sqrt(fit.freedom)):
        return BenchFit(basic)
    return BenchFit(
        fit, survey.unresolved(fit.estimate.terms), min(max(survey.unit / fit.variance, 1), _MAX_INFLATION)
    )


def _thinned(fit: ModelFit, samples: int) -> ModelFit:
    """The fit on about so many samples, in windows that are spread over those with fringes."""
    live, count = np.flatnonzero(fit.live), max(samples // fit.windows.layout.length, _FEWEST_WINDOWS)
    if count >= len(live):
        return fit
    # Uneven steps, so that no tone keeps in step with the windows.
    slots = np.arange(count) + np.random.default_rng(0).random(count)
    thinned = fit.on_windows(np.unique(live[(slots * len(live) / count).astype(np.int64)]))
    return thinned if thinned.kept.any() else fit


def _select(survey: "_Survey", zero: float, fixed: Collection[int]) -> "_Survey":
    """Choose and fit in turns, until the choice stands and the fit has settled, or a choice comes again."""
    tried = [survey]
    for _ in range(_ROUNDS):
        start, fit = survey.next_estimate(), survey.fit
        if start.terms == fit.estimate.terms and survey.is_settled():
            return survey
        if (_COUPLING in start.terms) != (_COUPLING in fit.estimate.terms):
            start = _with_plain_dark(start, zero)
        if sum(start.terms == each.fit.estimate.terms for each in tried) >= _VISITS:
            break
        if not (better := refit(fit, start, fixed=(*fixed, DARK), steps=_STEPS_A_ROUND)):
            break
        tried.append(survey := _Survey.of(better))
    unit = min(each.unit for each in tried)
    return min(tried, key=lambda each: each.cost(unit))


def _lit_ratio(values: FloatArray) -> float:
    return float((values[OFFSET] - values[DARK]) / values[AMPLITUDE])


def _is_light(lit_ratio: float) -> bool:
    return _LIT_RANGE[0] <= lit_ratio <= _LIT_RANGE[1]


def _with_plain_dark(estimate: Estimate, zero: float) -> Estimate:
    """The same signal, with the dark offset at its conventional value and crosstalk making up for it.

    That is 0 where the samples' offset can be light. Otherwise the samples have lost their offset, and the
    light is taken as the least that gives these fringes.
    """
    values = estimate.values
    lit, depth = values[OFFSET] - values[DARK], math.hypot(*values[LIGHT])
    plain = values[OFFSET] - zero
    if _COUPLING in estimate.terms or abs(plain) < _LIT_RANGE[0] * values[AMPLITUDE]:
        plain = values[AMPLITUDE] * (1 + sum(each.size for each in estimate.bench.fringe))
    change = (lit - plain) / values[AMPLITUDE]
    offset_binary = abs(change) * depth > _LARGEST_CROSSTALK and _is_light(_lit_ratio(values))
    if abs(values[OFFSET] - plain - values[DARK]) < _LEAST_SIZE or offset_binary:
        return replace(estimate, dark_is_free=False)
    moved = estimate.with_terms([*estimate.terms, _PICKUP])
    moved.values[DARK] = values[OFFSET] - plain
    moved.values[moved.places[_PICKUP]] += change * values[LIGHT]
    return replace(moved, dark_is_free=False)


def _candidates(estimate: Estimate) -> list[Term]:
    highest = {term.family: term.order for term in estimate.terms}
    return [
        Term(family, order)
        for family in FAMILIES
        for order in family.orders
        if family is not LOW_PASS and order <= highest.get(family, family.orders.start - 1) + _ORDERS_AHEAD
    ]


@dataclass(frozen=True, eq=False)
class _Survey:
    """A fit, linearised with every candidate term and the probes of the detector's response."""

    fit: ModelFit
    wide: Estimate
    regression: Regression[Block]
    """In it a block's parameters are the term's whole values, and the others are steps."""
    unit: float
    """The variance in which its χ² is counted."""

    @classmethod
    def of(cls, fit: ModelFit) -> "_Survey":
        wide = fit.estimate.with_terms([*fit.estimate.terms, *_candidates(fit.estimate)])
        gram = normal_equations(fit.windows, wide, fit.own, ResponseSearch(wide).probes)
        equations = restore_levels(phase_complement(gram, fit.own).complement, fit.own.levels)
        equations = level_complement(equations, fit.level_ridge).complement[fit.kept]
        count = len(wide.values) + PROBES
        blocks: dict[Block, list[int]] = {
            term: list(range(count)[place])
            for term, place in wide.places.items()
            if term.family is not LOW_PASS
        }
        optional = [place for places in blocks.values() for place in places]
        blocks |= {_DARK: [DARK], _RESPONSE: list(range(len(wide.values), count))}
        free = np.concatenate([fit.free[: len(BASIC)], np.ones(count - len(BASIC), dtype=bool)])
        prior = np.concatenate([wide.precision, np.ones(PROBES)])
        noise, unit = _variance_scales(fit, equations, free, prior)
        # Move the present terms into the residual, so that leaving a block out sets it to 0.
        shift = np.eye(count + 1)
        shift[optional, -1] = wide.values[optional]
        free[optional + blocks[_RESPONSE]] = False
        total = shift.T @ equations.sum(axis=0) @ shift / unit
        return cls(fit, wide, Regression(total, prior * noise / unit, free, blocks), unit)

    @property
    def _present(self) -> set[Block]:
        return {term for term in self.fit.estimate.terms if term in self.regression.blocks}

    @property
    def _offered(self) -> list[Block]:
        return [block for block in self.regression.blocks if block != _DARK]

    def choose(self) -> set[Block]:
        regression, offered = self.regression, self._offered
        while True:
            chosen = regression.improve(self._present & set(offered), offered)
            if chosen:
                # Going forward, a term that imitates two others can keep both out.
                chosen = min(chosen, regression.improve(offered, offered), key=regression.cost)
            if _COUPLING not in chosen or regression.solution(chosen)[regression.blocks[_COUPLING][0]] > 0:
                return chosen
            offered.remove(_COUPLING)

    def cost(self, unit: float) -> float:
        """The fit's misfit and the price of its terms, in χ² at the variance `unit`."""
        prices = sum(price(len(term.parameters)) for term in self.fit.estimate.terms)
        return self._present_misfit * self.unit / unit / self.fit.coverage + prices

    @property
    def _present_misfit(self) -> float:
        """With the present terms at their values."""
        border = np.zeros(len(self.regression.equations))
        places = [place for block in self._present for place in self.regression.blocks[block]]
        border[places], border[-1] = -self.wide.values[places], 1
        return float(border @ self.regression.equations @ border)

    def is_settled(self) -> bool:
        """Whether a further step with the present terms would gain next to nothing."""
        return self._present_misfit - self.regression.misfit(self._present) < 1

    def next_estimate(self) -> Estimate:
        """The start of the next fit: the chosen terms, with first values for those that need them."""
        chosen, regression, wide = self.choose(), self.regression, self.wide
        terms = [block for block in chosen if isinstance(block, Term)]
        low_pass = tuple(wide.bench.response.low_pass)
        if _RESPONSE in chosen or low_pass:
            poles = [place.start for term, place in wide.places.items() if term.family is LOW_PASS]
            held = replace(
                regression, always=regression.always & ~np.isin(range(len(regression.always)), poles)
            )
            places = [*regression.blocks[_RESPONSE], -1]
            best = ResponseSearch(wide).best_low_pass(held.given(terms)[np.ix_(places, places)])
            low_pass = best if _RESPONSE in chosen or len(best) < len(low_pass) else low_pass
        poles_chosen = [Term(LOW_PASS, order) for order in range(1, len(low_pass) + 1)]
        start = wide.with_terms([*terms, *poles_chosen])
        start.values[[start.places[term].start for term in poles_chosen]] = low_pass
        if _COUPLING in chosen - self._present:
            corner = regression.solution(chosen)[regression.blocks[_COUPLING]]
            start.values[start.places[_COUPLING]] = np.minimum(corner, 1)
        return start

    def with_dark_offset(self) -> Estimate | None:
        """The start of a fit with a free dark offset, if a real one explains some of the crosstalk."""
        regression, present = self.regression, self._present
        pickups = [block for block in present if isinstance(block, Term) and block.family is CROSSTALK]
        if not pickups:
            return None
        chosen = regression.improve(present | {_DARK}, pickups)
        values = self.wide.values.copy()
        values[DARK] += regression.solution(chosen)[DARK]
        if regression.cost(chosen) >= regression.cost(present) or not _is_light(_lit_ratio(values)):
            return None
        kept = [term for term in self.fit.estimate.terms if term in chosen or term not in present]
        return replace(self.wide, values=values, dark_is_free=True).with_terms(kept)

    def unresolved(self, terms: Collection[Term]) -> tuple[str, ...]:
        """The faults that others could stand in for, or that could hide behind those fitted."""
        regression, names = self.regression, []
        offered = [block for block in self._offered if isinstance(block, Term)]
        fitted = [term for term in terms if term in offered]
        for name in dict.fromkeys(term.family.effect for term in fitted):
            losses = [
                regression.misfit([term for term in model if term.family.effect != name])
                - regression.misfit(model)
                for model in (fitted, offered)
            ]
            if losses[1] < price(2) < _CONFOUNDED * losses[0]:
                names.append(name)
        rest = regression.given(fitted)
        for term in offered:
            if term not in fitted and term.order <= _COMMON_ORDERS and term != _COUPLING:
                block = np.ix_(regression.blocks[term], regression.blocks[term])
                if np.linalg.eigvalsh(rest[block])[0] < _HIDDEN * np.trace(regression.equations[block]):
                    names.append(term.family.effect)
        return tuple(dict.fromkeys(names))


def _variance_scales(
    fit: ModelFit, equations: FloatArray, free: BoolArray, prior: FloatArray
) -> tuple[float, float]:
    """The variance that all candidates together leave, and the one against which a term is tested.

    The second is enlarged where the windows' gradients scatter more than white noise would make them, and so
    far that no term passes that is too small to matter or that the noise of the fitted phase could feign.
    """
    total = equations.sum(axis=0)
    step, misfit = solve_step(total, free, prior * fit.variance)
    noise = max(misfit / max(fit.freedom - free.sum(), 1), np.finfo(float).tiny)
    further = np.flatnonzero(free & (total.diagonal()[:-1] > 0))
    further = further[further >= len(BASIC)]
    gradients = equations[:, further] @ np.append(-step, 1)
    overdispersion = np.median(np.square(gradients).sum(axis=0) / total.diagonal()[further]) / noise
    amplitude = fit.estimate.values[AMPLITUDE]
    bias = quality.noise_bias(replace(fit, variance=noise))
    least = max(_LEAST_SHARE * noise, (max(_LEAST_SIZE, bias) * amplitude) ** 2)
    return noise, float(max(overdispersion, 1) * max(noise, least * fit.freedom / price(2)))

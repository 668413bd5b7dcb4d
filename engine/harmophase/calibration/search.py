"""Find the solution: search a pilot stretch widely, widen the best fits, and choose among those that tie."""

import math
from dataclasses import replace
from itertools import islice

from harmophase.calibration import quality, refusals
from harmophase.calibration.aliases import aliases, with_phase_of
from harmophase.calibration.candidates import BLIND_PSI_M, find_candidates
from harmophase.calibration.correlation_search import fit_candidates
from harmophase.calibration.fit import ModelFit, refit
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.nominal import Nominal, separation
from harmophase.calibration.pilot import CONVINCING, find_starts, polish
from harmophase.calibration.record import Record
from harmophase.calibration.screening import FLAWLESS
from harmophase.calibration.shallow import SHALLOW_PSI_M
from harmophase.calibration.widening import FEW_SAMPLES, STAGE_SAMPLES, Solution, widen
from harmophase.model.parameters import AMPLITUDE, PSI
from harmophase.modulation import MIN_SAMPLES_PER_PERIOD
from harmophase.problems import HarmophaseError

SHORTEST_BLIND_PERIOD = 3.9
MAX_AMPLITUDE = 25.0
"""In units of the samples' swing. The tip of a far larger fringe imitates any sine wave."""
_EXACT = 0.002
"""With less than this share unexplained, the stated period needs no search, even where few samples or a
shallow modulation let a wrong solution come near."""
_BLIND_BANDS = [(SHORTEST_BLIND_PERIOD, 16.5)] + [(4.0**power, 4.1 * 4.0**power) for power in range(2, 9)]
"""They overlap a little. Each has an excerpt and lags that suit it."""
_NOMINAL_BAND = 0.06
_NOMINAL_CANDIDATES, _THOROUGH_CANDIDATES, _QUICK_CANDIDATES = 4, 5, 2
_SAME_CARRIER, _SAME_PERIOD = 0.1, 0.01
"""Periods within the first share are readings of one carrier, and within the second one solution."""
_FARTHEST = 2.2
"""Beyond this factor from the nominal period, a modulation is not the user's carrier."""
_WIDENED, _WIDENED_PERIODS = 4, 2
"""So many of the pilot's ties, and of the correlation's best periods, are tried on the whole record."""
_TIE = (0.1, 8.0)
"""Variances tie within the first share, plus the second ÷ √(degrees of freedom) for chance."""
_CLEAR_GAIN = 0.02
"""Of Um². Amid much noise, which both fits leave alike, so much decides."""
_ABSORBED_MISFIT = (15.0, 0.003)
"""One solution may leave this many times the misfit of another, up to this share of Um²."""
_SHARP = 0.03
"""Radians of ψm's standard error. A vaguer fit lies in a trough of solutions, not at one of several."""
_SAME_SHIFTS, _SAME_SIGMAS, _MOST_SLACK = 0.1, 3.0, 0.2
"""Solutions are one within these radians, plus these standard errors but at most those radians."""
_LEAST_ALIAS = 0.1
"""Radians. No modulator is run at a smaller ψm."""
_ALIAS_STEPS = 6
_CLOSE_SECOND = (1.5, 0.02)
"""An alias within this factor of the solution's distance from the nominal values, plus these radians."""


def solve(record: Record, nominal: Nominal, place: int, *, thorough: bool) -> Solution | None:
    """The best solution that a pilot near the index `place` leads to.

    Only a `thorough` search tries unlikely periods, and those far from a nominal one.
    """
    fits: list[ModelFit] = []
    if period := nominal.period:
        band = _band_around(period)
        fits = polish(record, find_starts(record, nominal, place, band, period, 0), nominal)
        if not nominal.period_is_exact and not any(map(_settles_period, fits)):
            fits += polish(
                record, find_starts(record, nominal, place, band, None, _NOMINAL_CANDIDATES), nominal
            )
    blind = not nominal.period or (thorough and not nominal.period_is_exact)
    if blind and not any(fit.unexplained < CONVINCING for fit in fits):
        starts, count = [], _THOROUGH_CANDIDATES if thorough else _QUICK_CANDIDATES
        for band in _BLIND_BANDS:
            # Aliases double the candidates at small N.
            starts += find_starts(record, nominal, place, band, None, count * (1 + (band is _BLIND_BANDS[0])))
        fits += polish(record, starts, nominal)
    return _choose(record, fits, nominal) if fits else None


def solve_by_correlation(record: Record, nominal: Nominal, place: int, longest: float) -> Solution | None:
    """The solution for a deep, fast, faint or rough signal. A blind search stops at the `longest` period."""
    if nominal.period:
        bands = [_band_around(nominal.period)]
    else:
        bands = [band for band in _BLIND_BANDS if band[0] <= longest]
    if not (candidates := find_candidates(record, nominal, place, bands)):
        return None
    best = None
    for fits in islice(fit_candidates(candidates, nominal, place), _WIDENED_PERIODS):
        if (solution := _choose(record, fits, nominal)) and solution.covers_record:
            return solution
        best = best or solution
    if best is None:
        raise refusals.unexplained(nominal.period, BLIND_PSI_M)
    return best


def _settles_period(fit: ModelFit) -> bool:
    is_distinct = fit.estimate.period >= FEW_SAMPLES and fit.estimate.values[PSI] >= SHALLOW_PSI_M
    return fit.unexplained < (CONVINCING / 2 if is_distinct else _EXACT)


def _band_around(period: float) -> tuple[float, float]:
    return max(period * (1 - _NOMINAL_BAND), MIN_SAMPLES_PER_PERIOD), period * (1 + _NOMINAL_BAND)


def _choose(record: Record, fits: list[ModelFit], nominal: Nominal) -> Solution | None:
    """Nominal values decide among the pilot's ties. Without them the whole record must."""
    best = min(fits, key=lambda fit: fit.variance)
    equals = _equally_good(fits, _misfit_allowance(best) if nominal.psi_m and len(fits) > 1 else 0.0)
    equals.sort(key=lambda fit: nominal.distance(fit.estimate))
    if period := nominal.period:
        equals = [fit for fit in equals if is_same_carrier(fit.estimate.period, period)] or equals
        if not 1 / _FARTHEST < equals[0].estimate.period / period < _FARTHEST:
            # A few fringes can imitate a carrier. Only one that lasts is worth naming.
            other = widen(record, equals[0], nominal, STAGE_SAMPLES)
            if other.covers_record and _is_sharp(other.fit):
                raise refusals.other_carrier(other.fit.estimate.period, period)
            return None
    if nominal.psi_m and all(
        is_same_carrier(fit.estimate.period, equals[0].estimate.period) for fit in equals
    ):
        equals = equals[:1]
    if len(equals) > 1:
        solutions = [widen(record, fit, nominal, 2 * STAGE_SAMPLES) for fit in equals[:_WIDENED]]
        lasting = [each for each in solutions if each.covers_record] or solutions
        equals = _equally_good([each.fit for each in lasting])
        if len(equals) > 1 and not any(each.is_telling for each in lasting):
            return None
    if len(equals) > 1:
        if len(sharp := list(filter(_is_sharp, equals))) > 1:
            raise _ambiguous(sharp)
        raise refusals.undetermined(equals[0].estimate.period)
    return _choose_alias(widen(record, equals[0], nominal), nominal)


def _choose_alias(solution: Solution, nominal: Nominal) -> Solution:
    """Among exact aliases take the one nearest the nominal values, and note a close second."""
    fit = solution.fit
    others = [each for each in aliases(fit.estimate) if each.values[PSI] > _LEAST_ALIAS]
    if not others or not _is_sharp(fit):
        return solution

    limit = _tolerated(fit) + _misfit_allowance(fit)

    def fit_at(estimate: Estimate) -> ModelFit | None:
        other = refit(
            with_phase_of(estimate, fit), estimate, fixed=nominal.fixed(final=True), steps=_ALIAS_STEPS
        )
        return other if other and other.variance <= limit and _same(other.estimate, estimate) else None

    if nominal.psi_m is None:
        if other := fit_at(min(others, key=lambda each: float(each.values[PSI]))):
            raise _ambiguous([fit, other])
        return solution
    first, *rest = sorted([fit.estimate, *others], key=nominal.distance)
    if first is not fit.estimate and (nearer := fit_at(first)):
        solution = replace(solution, fit=nearer)
    second = next(each for each in rest if not _same(each, first))
    close = nominal.distance(second) < _CLOSE_SECOND[0] * nominal.distance(first) + _CLOSE_SECOND[1]
    return replace(solution, rival=second if close and fit_at(second) and fit_at(first) else None)


def _ambiguous(fits: list[ModelFit]) -> HarmophaseError:
    return refusals.ambiguous([(fit.estimate.values[PSI], fit.estimate.period) for fit in fits[:2]])


def _equally_good(fits: list[ModelFit], allowance: float = 0.0) -> list[ModelFit]:
    """The distinct solutions that the residual cannot tell from the best."""
    fits = sorted(fits, key=lambda fit: fit.variance)
    limit = _tolerated(fits[0]) + allowance
    distinct: list[ModelFit] = []
    for fit in fits:
        slack = min(_SAME_SIGMAS * math.sqrt(abs(fit.covariance[PSI, PSI])), _MOST_SLACK)
        if fit.variance <= limit and not any(_same(fit.estimate, each.estimate, slack) for each in distinct):
            distinct.append(fit)
    return distinct


def _tolerated(best: ModelFit) -> float:
    """The largest variance that is as good as this fit's."""
    excess = best.variance * (_TIE[0] + _TIE[1] / math.sqrt(best.freedom))
    clear = (
        _CLEAR_GAIN * float(best.estimate.values[AMPLITUDE]) ** 2
        + best.variance * _TIE[1] ** 2 / best.freedom
    )
    return best.variance + min(excess, clear) + FLAWLESS


def _misfit_allowance(best: ModelFit) -> float:
    """A variance that says nothing: each solution absorbs another part of a fault that is not yet fitted."""
    factor, most = _ABSORBED_MISFIT
    return (
        min(factor * quality.misfit(best).beyond_noise ** 2, most)
        * float(best.estimate.values[AMPLITUDE]) ** 2
    )


def _is_sharp(fit: ModelFit) -> bool:
    return bool(fit.covariance[PSI, PSI] < _SHARP**2 and fit.estimate.values[AMPLITUDE] <= MAX_AMPLITUDE)


def is_same_carrier(period: float, other: float) -> bool:
    return abs(period / other - 1) < _SAME_CARRIER


def _same(one: Estimate, other: Estimate, slack: float = 0.0) -> bool:
    return abs(one.period / other.period - 1) < _SAME_PERIOD and separation(one, other) < _SAME_SHIFTS + slack

"""Find the solution: search a short pilot stretch widely, then widen the fit to the whole record."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import wrap
from harmophase.calibration import refusals
from harmophase.calibration.aliases import aliases
from harmophase.calibration.fit import ModelFit, fit_windows
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.pilot import MAX_UNEXPLAINED, find_starts, polish
from harmophase.calibration.record import Record, WindowLayout, Windows
from harmophase.model.parameters import AMPLITUDE, PSI, RATE, THETA
from harmophase.modulation import MIN_SAMPLES_PER_PERIOD
from harmophase.problems import HarmophaseError

SHORTEST_BLIND_PERIOD = 3.9
MAX_AMPLITUDE = 25.0
"""In units of the samples' swing. The tip of a far larger fringe imitates any sine wave."""
_FLAWLESS = 0.002
"""With less than this unexplained, the stated period needs no search."""
_CONVINCING = 0.08
"""With less than this unexplained, no period far from the stated one needs to be tried."""
_BLIND_BANDS = [(SHORTEST_BLIND_PERIOD, 16.5)] + [(4.0**power, 4.1 * 4.0**power) for power in range(2, 9)]
_NOMINAL_BAND = 0.06
_FARTHEST = 2.2
"""Beyond this factor from the nominal period, a modulation is not the user's carrier."""

_STAGE_SAMPLES = 2**12
_FINAL_SAMPLES = 2**16


@dataclass(frozen=True, eq=False)
class Solution:
    fit: ModelFit
    covers_record: bool
    """False where the rest of the record does not follow the parameters of the fitted stretch."""
    rival: Estimate | None = None
    """An alias that fits as well and is hardly farther from the nominal values."""


def solve(record: Record, nominal: Nominal, place: int, *, thorough: bool) -> Solution:
    """The best solution that a pilot near the index `place` leads to.

    Only a `thorough` search tries unlikely periods, and those far from a nominal one.
    """
    fits: list[ModelFit] = []
    if period := nominal.period:
        band = (max(period * (1 - _NOMINAL_BAND), MIN_SAMPLES_PER_PERIOD), period * (1 + _NOMINAL_BAND))
        fits = polish(find_starts(record, nominal, place, band, period, 0), nominal)
        if not nominal.period_is_exact and not any(fit.unexplained < _FLAWLESS for fit in fits):
            fits += polish(find_starts(record, nominal, place, band, None, 4), nominal)
    blind = not nominal.period or (thorough and not nominal.period_is_exact)
    if blind and not any(fit.unexplained < _CONVINCING for fit in fits):
        starts = []
        for band in _BLIND_BANDS:
            # Aliases multiply the candidates at small N.
            count = (5 if thorough else 2) * (2 if band is _BLIND_BANDS[0] else 1)
            starts += find_starts(record, nominal, place, band, None, count)
        fits += polish(starts, nominal)
    if not fits:
        raise refusals.no_carrier()
    equals = sorted(_equally_good(fits), key=lambda fit: nominal.distance(fit.estimate))
    if nominal.period:
        equals = [fit for fit in equals if abs(fit.estimate.period / nominal.period - 1) < 0.1] or equals
        if not 1 / _FARTHEST < equals[0].estimate.period / nominal.period < _FARTHEST:
            raise refusals.other_carrier(equals[0].estimate.period, nominal.period)
    if nominal.psi_m and all(
        abs(fit.estimate.period / equals[0].estimate.period - 1) < 0.1 for fit in equals
    ):
        equals = equals[:1]
    if len(equals) == 1:
        return _choose_alias(_widen(record, equals[0], nominal, _FINAL_SAMPLES), nominal)
    solutions = [_widen(record, fit, nominal, 2 * _STAGE_SAMPLES) for fit in equals[:4]]
    solutions = [each for each in solutions if each.covers_record] or solutions
    best = _equally_good([each.fit for each in solutions])
    if len(best) > 1:
        if sum(map(_is_sharp, best)) < 2:
            raise refusals.undetermined(best[0].estimate.period)
        raise _ambiguous(list(filter(_is_sharp, best)))
    return _choose_alias(_widen(record, best[0], nominal, _FINAL_SAMPLES), nominal)


def _choose_alias(solution: Solution, nominal: Nominal) -> Solution:
    """Among exact aliases take the one nearest the nominal values, and note a close second."""
    fit = solution.fit
    others = [each for each in aliases(fit.estimate) if each.values[PSI] > 0.1]
    if not others or not _is_sharp(fit):
        return solution

    def fit_at(estimate: Estimate) -> ModelFit | None:
        other = fit_windows(fit.windows, estimate, fixed=nominal.fixed(final=True), steps=6)
        return (
            other if other and other.variance <= _tolerated(fit) and _same(other.estimate, estimate) else None
        )

    if nominal.psi_m is None:
        if other := fit_at(min(others, key=lambda each: float(each.values[PSI]))):
            raise _ambiguous([fit, other])
        return solution
    first, *rest = sorted([fit.estimate, *others], key=nominal.distance)
    if first is not fit.estimate and (nearer := fit_at(first)):
        solution = replace(solution, fit=nearer)
    second = next(each for each in rest if not _same(each, first))
    close = nominal.distance(second) < 1.5 * nominal.distance(first) + 0.02
    return replace(solution, rival=second if close and fit_at(second) and fit_at(first) else None)


def _ambiguous(fits: list[ModelFit]) -> HarmophaseError:
    return refusals.ambiguous([(fit.estimate.values[PSI], fit.estimate.period) for fit in fits[:2]])


def _equally_good(fits: list[ModelFit]) -> list[ModelFit]:
    """The distinct solutions that the residual cannot tell from the best."""
    fits = sorted(fits, key=lambda fit: fit.variance)
    limit = _tolerated(fits[0])
    distinct: list[ModelFit] = []
    for fit in fits:
        if fit.variance <= limit and not any(_same(fit.estimate, other.estimate, fit) for other in distinct):
            distinct.append(fit)
    return distinct


def _tolerated(best: ModelFit) -> float:
    """The largest variance that is as good as this fit's."""
    return best.variance * (1.1 + 8 / math.sqrt(best.freedom)) + 1e-12


def _is_sharp(fit: ModelFit) -> bool:
    return bool(fit.covariance[PSI, PSI] < 0.03**2 and fit.estimate.values[AMPLITUDE] <= MAX_AMPLITUDE)


def _same(one: Estimate, other: Estimate, fit: ModelFit | None = None) -> bool:
    if abs(one.period / other.period - 1) > 0.01:
        return False
    turn = float(wrap(2 * (one.values[THETA] - other.carrier_at(one.origin)))) / 2
    slack = min(3 * math.sqrt(abs(fit.covariance[PSI, PSI])), 0.2) if fit else 0
    return bool(abs(cmath.rect(one.values[PSI], turn) - other.values[PSI]) < 0.1 + slack)


def _widen(record: Record, fit: ModelFit, nominal: Nominal, final_budget: int) -> Solution:
    """Spread the windows in stages, each no farther than the last one's frequency can be trusted."""
    layout = WindowLayout.of(fit.estimate.period)
    centre = float(fit.windows.centres.mean())
    width = float(np.ptp(fit.windows.starts) + fit.windows.layout.span)
    if layout.span > record.length:
        return Solution(fit, True)
    while True:
        blur = math.sqrt(abs(fit.covariance[RATE, RATE])) * max(1, fit.estimate.values[PSI])
        width = float(np.clip(0.05 / (blur + 1e-300), 2 * width, 8 * width))
        low = max(0, min(round(centre - width / 2), record.length - round(width)))
        high = min(record.length, low + round(width))
        final = high - low == record.length
        budget = final_budget if final else _STAGE_SAMPLES
        windows = record.windows(layout, low, high, budget)
        wider = fit_windows(windows, fit.estimate, fixed=nominal.fixed(final=final), steps=12 if final else 5)
        if wider and wider.unexplained < min(MAX_UNEXPLAINED, 0.15 + 2 * fit.unexplained):
            fit = wider
        elif wider or _has_fringes(windows, fit):
            return Solution(fit, False)
        if final:
            return Solution(fit, True)


def _has_fringes(windows: Windows, fit: ModelFit) -> bool:
    return bool((windows.carrier_power > fit.windows.carrier_power[fit.kept].mean() / 4).any())

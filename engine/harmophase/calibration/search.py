"""Find the solution: search a short pilot stretch widely, then widen the fit to the whole record."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harmophase.arrays import TURN, FloatArray, wrap
from harmophase.calibration import refusals
from harmophase.calibration.fit import Fit, fit_windows
from harmophase.calibration.frequencies import candidate_periods
from harmophase.calibration.model import DARK, LIGHT, PSI, RATE, SHARED, THETA, Estimate
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.record import MAX_READ, Layout, Record, Windows
from harmophase.calibration.shifts import MAX_BLIND_PSI_M, Valley, valleys
from harmophase.interruption import checkpoint
from harmophase.modulation import MIN_SAMPLES_PER_PERIOD

SHORTEST_BLIND_PERIOD = 3.9
MAX_UNEXPLAINED = 0.4
_CONVINCING = 0.08
"""With less than this unexplained, no other frequency or place needs to be tried."""
_BLIND_BANDS = [(SHORTEST_BLIND_PERIOD, 16.5)] + [(4.0**power, 4.1 * 4.0**power) for power in range(2, 9)]
_NOMINAL_BAND = 0.06
_FARTHEST = 2.2
"""Beyond this factor from the nominal period, a modulation is not the user's carrier."""
_EXCERPT_PERIODS = 384
_PILOT_RUN = 48
_LONGEST_RUN = 256
_STAGE_SAMPLES = 2**12
_FINAL_SAMPLES = 2**16
_POLISHED = 8


@dataclass(frozen=True, eq=False)
class Solution:
    fit: Fit
    covers_record: bool
    """False where the rest of the record does not follow the parameters of the fitted stretch."""
    rival: Estimate | None = None
    """An alias that fits as well and is hardly farther from the nominal values."""


@dataclass(frozen=True, eq=False)
class _Start:
    windows: Windows
    estimate: Estimate
    cost: float


def solve(record: Record, nominal: Nominal, place: int, *, thorough: bool) -> Solution:
    """The best solution that a pilot near the index `place` leads to.

    Only a `thorough` search tries unlikely periods, and those far from a nominal one.
    """
    fits: list[Fit] = []
    if period := nominal.period:
        band = (max(period * (1 - _NOMINAL_BAND), MIN_SAMPLES_PER_PERIOD), period * (1 + _NOMINAL_BAND))
        fits = _polish(_starts(record, nominal, place, band, period, 4), nominal)
    blind = not nominal.period or (thorough and not nominal.period_is_exact)
    if blind and not any(fit.unexplained < _CONVINCING for fit in fits):
        starts = []
        for band in _BLIND_BANDS:
            # Aliases multiply the candidates at small N.
            count = (5 if thorough else 2) * (2 if band is _BLIND_BANDS[0] else 1)
            starts += _starts(record, nominal, place, band, None, count)
        fits += _polish(starts, nominal)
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
        solution = _widen(record, equals[0], nominal, _FINAL_SAMPLES)
        found = solution.fit.estimate
        close = [
            fit.estimate
            for fit in equals[1:]
            if nominal.distance(fit.estimate) < 1.5 * nominal.distance(equals[0].estimate) + 0.02
            and _is_sharp(fit)
            and not _same(found, fit.estimate)
        ]
        return replace(solution, rival=close[0] if close else None)
    if len(equals) == 1:
        return _widen(record, equals[0], nominal, _FINAL_SAMPLES)
    solutions = [_widen(record, fit, nominal, 2 * _STAGE_SAMPLES) for fit in equals[:4]]
    solutions = [each for each in solutions if each.covers_record] or solutions
    best = _equally_good([each.fit for each in solutions])
    if len(best) > 1:
        if not any(map(_is_sharp, best)):
            raise refusals.undetermined(best[0].estimate.period)
        raise refusals.ambiguous([(fit.estimate.values[PSI], fit.estimate.period) for fit in best[:2]])
    return _widen(record, best[0], nominal, _FINAL_SAMPLES)


def _starts(
    record: Record,
    nominal: Nominal,
    place: int,
    band: tuple[float, float],
    stated: float | None,
    candidates: int,
) -> list[_Start]:
    """Starting points for the fit, from every likely period in the band."""
    low, high = band[0], min(band[1], record.length / refusals.MIN_PERIODS)
    if low > high:
        return []
    stride = math.ceil(high / 68)
    count = min(record.length, MAX_READ, max(round(_EXCERPT_PERIODS * high), 4096)) // stride
    first = min(place, record.length - count * stride)
    excerpt = record.excerpt(first, count, stride)
    periods = [stated] if stated else []
    if not nominal.period_is_exact:
        found = candidate_periods(excerpt, low / stride, high / stride, candidates)
        periods += [each * stride for each in found if not stated or abs(each * stride / stated - 1) > 2e-5]
    reach = min(max(MAX_BLIND_PSI_M, 1.25 * (nominal.psi_m or 0)), 3 * MAX_BLIND_PSI_M)
    starts = []
    for period in periods:
        checkpoint()
        if (windows := _pilot(record, period, excerpt, first, stride, place)) is None:
            continue
        rate, origin = TURN / period, float(windows.centres[min(1, len(windows.starts) - 1)])
        lows = valleys(windows, rate, origin, reach)
        if lows and period == stated and nominal.psi_m and lows[0].cost < 0.6:
            lows.append(Valley(lows[0].cost, nominal.psi_m, nominal.carrier_at(origin, period), 0))
        if nominal.steady_light:
            lows = [replace(each, flicker=0) for each in lows]
        starts += [_Start(windows, _estimate(record, each, rate, origin), each.cost) for each in lows]
    return starts


def _pilot(
    record: Record, period: float, excerpt: FloatArray, first: int, stride: int, place: int
) -> Windows | None:
    """A few adjoining windows, from the part of the excerpt nearest `place` that has a signal throughout."""
    layout = Layout.of(period, _PILOT_RUN)
    piece = -(-layout.span // stride)
    if not (pieces := len(excerpt) // piece):
        return None
    count = min(pieces, int(np.clip(1024 // layout.length, 4, 12)))
    steps = np.abs(np.diff(excerpt[: pieces * piece].reshape(pieces, piece), axis=1))
    activity = sliding_window_view(np.nansum(np.minimum(steps, 1), axis=1), count).min(axis=1)
    lows = first + np.arange(len(activity)) * piece * stride
    nearby = np.argsort(np.abs(lows - place))[: max(4 * count, len(lows) // 4)]
    lively = nearby[activity[nearby] >= activity[nearby].max() / 2]
    low = int(lows[lively[0]])
    return record.windows(layout, low, low + count * layout.span, count * layout.length)


def _estimate(record: Record, valley: Valley, rate: float, origin: float) -> Estimate:
    values = np.zeros(SHARED)
    values[[PSI, THETA, RATE, DARK]] = valley.psi_m, valley.theta, rate, record.scale.zero
    # More flicker than the offset can carry: the samples have lost their offset on the way.
    if coupled := abs(valley.flicker) > max(0.05, 0.5 * abs(values[DARK])):
        values[DARK] = -max(2, 4 * abs(valley.flicker))
    if abs(valley.flicker) < 0.5 * abs(values[DARK]):
        values[LIGHT] = -valley.flicker.real / values[DARK], -valley.flicker.imag / values[DARK]
    return Estimate(values, origin, coupled)


def _polish(starts: list[_Start], nominal: Nominal) -> list[Fit]:
    """Fit the starts that the map cannot tell from the best one."""
    starts = sorted(starts, key=lambda start: start.cost)
    starts = [start for start in starts if start.cost < min(2 * starts[0].cost + 0.12, 0.65)]
    chosen = starts[:_POLISHED]
    if nominal.psi_m:
        nearest = sorted(starts, key=lambda start: nominal.distance(start.estimate))[:3]
        chosen = nearest + [start for start in chosen if start not in nearest][: _POLISHED - 3]
    fits = (
        fit_windows(start.windows, start.estimate, fixed=nominal.fixed(final=False), steps=16)
        for start in chosen
    )
    return [fit for fit in fits if fit and fit.unexplained < MAX_UNEXPLAINED and fit.coverage >= 0.5]


def _equally_good(fits: list[Fit]) -> list[Fit]:
    """The distinct solutions that the residual cannot tell from the best."""
    fits = sorted(fits, key=lambda fit: fit.variance)
    limit = fits[0].variance * (1.1 + 8 / math.sqrt(fits[0].freedom)) + 1e-12
    distinct: list[Fit] = []
    for fit in fits:
        if fit.variance <= limit and not any(_same(fit.estimate, other.estimate, fit) for other in distinct):
            distinct.append(fit)
    return distinct


def _is_sharp(fit: Fit) -> bool:
    return bool(fit.covariance[PSI, PSI] < 0.03**2)


def _same(one: Estimate, other: Estimate, fit: Fit | None = None) -> bool:
    if abs(one.period / other.period - 1) > 0.01:
        return False
    turn = float(wrap(2 * (one.values[THETA] - other.carrier_at(one.origin)))) / 2
    slack = min(3 * math.sqrt(abs(fit.covariance[PSI, PSI])), 0.2) if fit else 0
    return bool(abs(cmath.rect(one.values[PSI], turn) - other.values[PSI]) < 0.1 + slack)


def _widen(record: Record, fit: Fit, nominal: Nominal, final_budget: int) -> Solution:
    """Spread the windows in stages, each no farther than the last one's frequency can be trusted."""
    layout = Layout.of(fit.estimate.period, _LONGEST_RUN)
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


def _has_fringes(windows: Windows, fit: Fit) -> bool:
    return bool((windows.carrier_power > fit.windows.carrier_power[fit.kept].mean() / 4).any())

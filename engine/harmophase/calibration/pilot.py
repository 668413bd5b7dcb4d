"""The wide search on a short pilot stretch: from candidate periods and the map of shifts to fits."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harmophase.arrays import TURN, FloatArray
from harmophase.calibration import refusals
from harmophase.calibration.fit import ModelFit, fit_windows
from harmophase.calibration.frequencies import candidate_periods
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.record import MAX_READ, Record, WindowLayout, Windows
from harmophase.calibration.shifts import MAX_BLIND_PSI_M, Valley, valleys
from harmophase.interruption import checkpoint
from harmophase.model.parameters import BASIC, DARK, LIGHT, PSI, RATE, THETA

MAX_UNEXPLAINED = 0.4
_EXCERPT_PERIODS = 384
_PILOT_RUN = 48
_POLISHED = 8


@dataclass(frozen=True, eq=False)
class Start:
    windows: Windows
    estimate: Estimate
    cost: float


def find_starts(
    record: Record,
    nominal: Nominal,
    place: int,
    band: tuple[float, float],
    stated: float | None,
    candidates: int,
) -> list[Start]:
    """Starting points for the fit, from the stated period or else from the likeliest ones in the band."""
    low, high = band[0], min(band[1], record.length / refusals.MIN_PERIODS)
    if low > high:
        return []
    stride = math.ceil(high / 68)
    count = min(record.length, MAX_READ, max(round(_EXCERPT_PERIODS * high), 4096)) // stride
    first = min(place, record.length - count * stride)
    excerpt = record.excerpt(first, count, stride)
    if stated:
        periods = [stated]
    else:
        periods = [
            each * stride for each in candidate_periods(excerpt, low / stride, high / stride, candidates)
        ]
    reach = min(max(MAX_BLIND_PSI_M, 1.25 * (nominal.psi_m or 0)), 3 * MAX_BLIND_PSI_M)
    starts = []
    for period in periods:
        checkpoint()
        if (windows := _pilot(record, period, excerpt, first, stride, place)) is None:
            continue
        rate, origin = TURN / period, float(windows.centres[min(1, len(windows.starts) - 1)])
        lows = valleys(windows, rate, origin, reach)
        if (
            lows
            and nominal.psi_m
            and nominal.period
            and band[0] <= nominal.period <= band[1]
            and lows[0].cost < 0.6
        ):
            lows.append(Valley(lows[0].cost, nominal.psi_m, nominal.carrier_at(origin, period), 0))
        if nominal.steady_light:
            lows = [replace(each, flicker=0) for each in lows]
        starts += [Start(windows, _estimate(record, each, rate, origin), each.cost) for each in lows]
    return starts


def _pilot(
    record: Record, period: float, excerpt: FloatArray, first: int, stride: int, place: int
) -> Windows | None:
    """A few adjoining windows, from the part of the excerpt nearest `place` that has a signal throughout."""
    layout = WindowLayout.of(period, _PILOT_RUN)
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
    values = np.zeros(len(BASIC))
    values[[PSI, THETA, RATE, DARK]] = valley.psi_m, valley.theta, rate, record.scale.zero
    # More flicker than the offset can carry: the samples have lost their offset on the way.
    if coupled := abs(valley.flicker) > max(0.05, 0.5 * abs(values[DARK])):
        values[DARK] = -max(2, 4 * abs(valley.flicker))
    if abs(valley.flicker) < 0.5 * abs(values[DARK]):
        values[LIGHT] = -valley.flicker.real / values[DARK], -valley.flicker.imag / values[DARK]
    return Estimate(values, origin=origin, dark_is_free=coupled)


def polish(starts: list[Start], nominal: Nominal) -> list[ModelFit]:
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

"""The ordinary search on a short pilot stretch: from candidate periods and the map of shifts to fits."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harmophase.arrays import TURN, FloatArray, wrap
from harmophase.calibration import refusals
from harmophase.calibration.fit import DEEP_LIGHT_GAIN, USUAL_DEPTH, ModelFit, fit_windows, refit
from harmophase.calibration.frequencies import LineSpectrum, spaced_lags
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.nominal import Nominal, separation
from harmophase.calibration.record import MAX_READ, Record, WindowLayout, Windows
from harmophase.calibration.regime import Regime
from harmophase.calibration.shallow import SHALLOW_PSI_M
from harmophase.calibration.shifts import MAPPED_PSI_M, LocalMinimum, local_minima, minima_near
from harmophase.interruption import checkpoint
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import BASIC, DARK, LIGHT, LIGHT_COS, LIGHT_SIN, PSI, RATE, THETA

MAX_UNEXPLAINED = 0.4
"""Of the carrier's power. The best of the wrong solutions leave about this much."""
CONVINCING = 0.08
"""With less than this share unexplained, no other period needs to be tried."""
LEAST_COVERAGE = 0.5
"""The share of a pilot's windows that must follow the model."""
PILOT_STEPS = 16
SPECTRUM_SAMPLES = 68
"""A period's samples that the line spectrum needs: two for each harmonic it scores, across a whole band."""
_NOMINAL_REACH = 1.25
"""A search covers this many times the nominal ψm."""
_SLOW = Regime(may_be_fast=False)
"""Most starts are wrong, and a rate search for each of them would double the time."""
_EXCERPT_PERIODS, _EXCERPT_SAMPLES = 384, 4096
_LAGS, _SHORTEST_LAG = 6, 1 / 24
"""From this share of a period, at which ψm = 12 has its strongest second harmonic, to about half of one."""
_PILOT_RUN = 48
_PILOT_SAMPLES, _PILOT_WINDOWS = 1024, (4, 12)
"""As many windows as hold about this many samples, within these bounds."""
_NEARBY = 4
"""A pilot is sought within this many of its own lengths, or this part of the excerpt."""
_FARTHEST_MAP = 3 * MAPPED_PSI_M
_MOST_COST = 0.65
_COST_FACTOR, _COST_MARGIN = 2.0, 0.12
"""The map's grid and its still phase can make the true minimum cost this much more than the lowest."""
_POLISHED, _NEAREST = 8, 3
"""So many starts are fitted, among them so many of those nearest the nominal values."""
_SAME_BASIN = 0.4
"""Radians. A start this near to a fit leads to it again."""
_LEAST_INTENSITY, _DEEPEST_START = 0.05, 0.5
"""A smaller intensity modulation of scaled samples may be the map's own error. A start is never deeper."""
_FAR_DARK = 2.0
"""A dark offset that puts all scaled samples into the light."""
_RECOVERED_PSI_M = (1.5, 1.0)
"""A lost modulation is sought up to this factor times its last ψm, plus these radians."""


@dataclass(frozen=True, eq=False)
class Start:
    windows: Windows
    estimate: Estimate
    cost: float


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Every `stride`-th scaled sample from the index `first` on."""

    values: FloatArray
    first: int
    stride: int

    @classmethod
    def of(cls, record: Record, place: int, span: float, stride: int) -> "Excerpt":
        count = min(record.length, MAX_READ, round(span)) // stride
        first = min(place, record.length - count * stride)
        return cls(record.excerpt(first, count, stride), first, stride)

    @property
    def span(self) -> int:
        return len(self.values) * self.stride

    def adjoining(self, record: Record, layout: WindowLayout, count: int, place: int) -> Windows | None:
        """Up to `count` windows in a row, from the part nearest `place` that has a signal throughout."""
        piece = -(-layout.span // self.stride)
        if not (pieces := len(self.values) // piece):
            return None
        count = min(pieces, count)
        steps = np.abs(np.diff(self.values[: pieces * piece].reshape(pieces, piece), axis=1))
        activity = sliding_window_view(np.nansum(np.minimum(steps, 1), axis=1), count).min(axis=1)
        lows = self.first + np.arange(len(activity)) * piece * self.stride
        nearby = np.argsort(np.abs(lows - place))[: max(_NEARBY * count, len(lows) // _NEARBY)]
        lively = nearby[activity[nearby] >= activity[nearby].max() / 2]
        low = int(lows[lively[0]])
        return record.windows(layout, low, low + count * layout.span, count * layout.length)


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
    stride = math.ceil(high / SPECTRUM_SAMPLES)
    excerpt = Excerpt.of(record, place, max(_EXCERPT_PERIODS * high, _EXCERPT_SAMPLES), stride)
    if stated:
        periods = [stated]
    else:
        lags = spaced_lags(_SHORTEST_LAG * low / stride, (low + high) / 4 / stride, _LAGS)
        periods = LineSpectrum.of(excerpt.values, lags, stride).candidates(low, high, candidates)
    reach = min(max(MAPPED_PSI_M, _NOMINAL_REACH * (nominal.psi_m or 0)), _FARTHEST_MAP)
    starts = []
    for period in periods:
        checkpoint()
        layout = WindowLayout.of(period, _PILOT_RUN)
        count = int(np.clip(_PILOT_SAMPLES // layout.length, *_PILOT_WINDOWS))
        if (windows := excerpt.adjoining(record, layout, count, place)) is None:
            continue
        rate, origin = TURN / period, float(windows.centres[min(1, len(windows.starts) - 1)])
        minima = local_minima(windows, rate, origin, reach)
        if minima and nominal.psi_m and nominal.period and band[0] <= nominal.period <= band[1]:
            minima.append(LocalMinimum(minima[0].cost, nominal.psi_m, nominal.carrier_at(origin, period), 0))
        if nominal.steady_light:
            minima = [replace(each, intensity=0) for each in minima]
        starts += [Start(windows, estimate_at(record, each, rate, origin), each.cost) for each in minima]
    return starts


def estimate_at(record: Record, minimum: LocalMinimum, rate: float, origin: float) -> Estimate:
    values, intensity = np.zeros(len(BASIC)), minimum.intensity
    values[[PSI, THETA, RATE, DARK]] = minimum.psi_m, minimum.theta, rate, record.scale.zero
    # More intensity modulation than the offset can carry: the samples have lost their offset on the way.
    if coupled := abs(intensity) > max(_LEAST_INTENSITY, _DEEPEST_START * abs(values[DARK])):
        values[DARK] = -max(_FAR_DARK, 2 * abs(intensity) / _DEEPEST_START)
    if abs(intensity) < _DEEPEST_START * abs(values[DARK]):
        values[LIGHT] = -intensity.real / values[DARK], -intensity.imag / values[DARK]
    return Estimate(values, origin=origin, dark_is_free=coupled)


def _rivals(cost: float) -> float:
    """The highest cost at which a minimum may still be truer than the lowest, of this `cost`."""
    return min(_COST_FACTOR * cost + _COST_MARGIN, _MOST_COST)


def polish(record: Record, starts: list[Start], nominal: Nominal) -> list[ModelFit]:
    """Fit the starts that the map cannot tell from the best one."""
    starts = sorted(starts, key=lambda start: start.cost)
    starts = [start for start in starts if start.cost < _rivals(starts[0].cost)]
    chosen = starts[:_POLISHED]
    if nominal.psi_m:
        nearest = sorted(starts, key=lambda start: nominal.distance(start.estimate))[:_NEAREST]
        chosen = nearest + [start for start in chosen if start not in nearest][: _POLISHED - _NEAREST]
    fits: list[ModelFit] = []
    for start in chosen:
        if any(leads_to(start, fit) for fit in fits):
            continue
        fixed = nominal.fixed(final=False)
        fit = fit_windows(start.windows, start.estimate, fixed=fixed, steps=PILOT_STEPS, regime=_SLOW)
        if start.estimate.values[PSI] < SHALLOW_PSI_M and not any(map(_is_plainly_right, (fit, *fits))):
            plain = _fit_light_last(record, start, fixed)
            fit = plain if plain and (not fit or plain.variance < DEEP_LIGHT_GAIN * fit.variance) else fit
        if fit and fit.unexplained < MAX_UNEXPLAINED and fit.coverage >= LEAST_COVERAGE:
            fits.append(fit)
    return fits


def _fit_light_last(record: Record, start: Start, fixed: tuple[int, ...]) -> ModelFit | None:
    """With a shallow modulation the map can take much of the first harmonic for intensity modulation."""
    windows, values = start.windows, start.estimate.values.copy()
    values[LIGHT], values[DARK] = 0, record.scale.zero
    # Each window's first harmonic is a real multiple of exp(iθ) ÷ i, so its square shows θ.
    back = phasor(-windows.carrier(values[RATE], start.estimate.origin))
    first = ((windows.values - windows.values.mean(axis=1, keepdims=True)) * back).sum(axis=1)
    values[THETA] = np.angle(-np.square(first).sum()) / 2
    plain = replace(start.estimate, values=values, dark_is_free=False)
    fit = fit_windows(windows, plain, fixed=(*fixed, LIGHT_SIN, LIGHT_COS, DARK), steps=PILOT_STEPS)
    return fit and refit(fit, fit.estimate, fixed=(*fixed, DARK))


def _is_plainly_right(fit: ModelFit | None) -> bool:
    return bool(fit and fit.unexplained < CONVINCING and fit.estimate.bench.first_light.size < USUAL_DEPTH)


def leads_to(start: Start, fit: ModelFit) -> bool:
    near = _SAME_BASIN * min(1, fit.estimate.values[PSI])
    return fit.windows is start.windows and separation(start.estimate, fit.estimate) < near


def starts_around(windows: Windows, expected: Estimate) -> list[Estimate]:
    """For a lost modulation: the map's best minima on the `expected` branch, the nearest first."""
    psi_m, theta, rate = expected.values[[PSI, THETA, RATE]].tolist()
    if (reach := _RECOVERED_PSI_M[0] * psi_m + _RECOVERED_PSI_M[1]) <= _FARTHEST_MAP:
        minima = local_minima(windows, rate, expected.origin, reach)
    else:
        minima = minima_near(windows, rate, expected.origin, cmath.rect(psi_m, theta), _FARTHEST_MAP / 2)
    starts = []
    for minimum in minima:
        if minimum.cost < _rivals(minima[0].cost):
            values = expected.values.copy()
            values[PSI], values[THETA] = minimum.psi_m, theta + wrap(2 * (minimum.theta - theta)) / 2
            starts.append(replace(expected, values=values))
    return sorted(starts, key=lambda start: separation(start, expected))[:_NEAREST]

"""The search for signals that the ordinary one misses: deep, fast, faint or rough ones.

It asks for less of a fit, and so for more evidence of the carrier beforehand: a spectral line that lasts
through a long excerpt. Starts come from the cyclic autocorrelation, which needs a phase that sweeps through
the fringes, and from the map of shifts, which needs a slow one.
"""

import cmath
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import TURN
from harmophase.calibration import quality, refusals
from harmophase.calibration.correlation import CorrelationFit, fit_correlation
from harmophase.calibration.fit import ModelFit, fit_windows
from harmophase.calibration.frequencies import LineSpectrum, spaced_lags
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.pilot import (
    CONVINCING,
    LEAST_COVERAGE,
    NOMINAL_REACH,
    PILOT_STEPS,
    SPECTRUM_SAMPLES,
    Excerpt,
    Start,
    estimate_at,
    leads_to,
)
from harmophase.calibration.record import Record, WindowLayout, Windows, carrier_at
from harmophase.calibration.regime import Regime
from harmophase.calibration.shallow import steadied
from harmophase.calibration.shifts import MAPPED_PSI_M, LocalMinimum, local_minima, minima_near
from harmophase.interruption import checkpoint
from harmophase.model.parameters import PSI

BLIND_PSI_M = 150.0
_TOLERANT = Regime(most_unexplained=0.9)
"""White noise of twice Um leaves this share."""
_STIFF = replace(_TOLERANT, may_be_fast=False, phase_terms=5)
"""A supple phase can follow a carrier of half the frequency or a sideband's beat, and so hide that the period
is wrong. Where much is left unexplained, periods are therefore compared with a stiff one."""
_WHITE_SHARE = 0.03
"""A misfit of less than this share of the carrier's power is the scatter of white noise."""
_EXCERPT_PERIODS, EXCERPT_SAMPLES = 2048, 2**17
_PERIOD_SAMPLES = 1100
"""The most samples read of a period: then even a band's shortest period has two for each radian of ψm."""
_LAGS = 10
_CANDIDATES = 14
"""A fast tone surrounds each of the carrier's lines with sidebands that are as strong."""
_LEAST_PROMINENCE = 4.0
"""The highest of 100,000 bins of noise reaches this many times the median."""
_CORRELATED, _LEAST_SHARE = 7, 0.3
"""So many candidates are fitted from their correlation, if the model explains this share of it."""
_MAPPED_A_BAND, _MAPPED, _MOST_COST = 2, 4, 0.92
"""The likeliest candidates of each band are mapped, and so many of all their minima are fitted."""
_PILOT_RUN, _PILOT_SAMPLES, _PILOT_WINDOWS = 64, 2**12, 12
_DEEP_PSI_M = 0.75 * MAPPED_PSI_M
_DEEP_WINDOWS = 2
"""An error of the frequency is magnified ψm times, so a deep modulation's pilot is short."""
_DEEP_REACH = (0.1, 12.0)
"""The correlation gives ψm exp(iθ) to a few percent. The map around it reaches this share, or these
radians."""
_LEAST_PSI_M = 0.2
"""A polynomial phase can follow the fringes of any slower motion, and leaves such a carrier almost no ψm."""
_UNDER_VIBRATION = (16.0, 0.7, 0.55)
"""A shallow carrier leaves most of the power in the vibration's own fringes, which look like a slower
carrier. The faster fit wins if it is this many times faster, with this share of the variance, and no more
unexplained."""
_SHARE_WEIGHT = 3
_SAME_CANDIDATE = 0.1
"""Turns of the carrier over a whole excerpt."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A period whose spectral lines stand out."""

    excerpt: Excerpt
    period: float
    correlation: CorrelationFit
    """Its θ belongs to the excerpt's first sample."""
    likely: bool


def find_candidates(
    record: Record, nominal: Nominal, place: int, bands: Iterable[tuple[float, float]]
) -> list[Candidate]:
    found: list[Candidate] = []
    for low, high in bands:
        if low > (high := min(high, record.length / refusals.MIN_PERIODS)):
            continue
        stride = math.ceil(high / _PERIOD_SAMPLES)
        excerpt = Excerpt.of(record, place, min(_EXCERPT_PERIODS * high, EXCERPT_SAMPLES * stride), stride)
        index = excerpt.first + np.arange(float(len(excerpt.values))) * stride
        for rank, period in enumerate(_prominent_periods(excerpt, nominal, low, high)):
            checkpoint()
            turns = (index[-1] - index[0]) / period
            if any(abs(period / each.period - 1) * turns < _SAME_CANDIDATE for each in found):
                continue
            carrier = carrier_at(index, TURN / period, excerpt.first, record.wander)
            reach = min(max(BLIND_PSI_M, NOMINAL_REACH * (nominal.psi_m or 0)), period / stride / 2)
            correlation = fit_correlation(excerpt.values, carrier, period / stride, reach)
            found.append(Candidate(excerpt, period, correlation, rank < _MAPPED_A_BAND))
    return found


def _prominent_periods(excerpt: Excerpt, nominal: Nominal, low: float, high: float) -> list[float]:
    if nominal.period and nominal.period_is_exact:
        return [nominal.period]
    longest = high / excerpt.stride
    lags = spaced_lags(1, (low + high) / 4 / excerpt.stride, _LAGS)
    spectrum = LineSpectrum.of(excerpt.values, lags, excerpt.stride, math.ceil(longest / SPECTRUM_SAMPLES))
    periods = spectrum.candidates(low, high, _CANDIDATES) + ([nominal.period] if nominal.period else [])
    return [period for period in periods if spectrum.prominence(period) > _LEAST_PROMINENCE]


@dataclass(frozen=True, eq=False)
class _Trial:
    fit: ModelFit
    unexplained: float
    """As it counts against other periods."""


def fit_candidates(
    record: Record, nominal: Nominal, place: int, candidates: list[Candidate]
) -> Iterator[list[ModelFit]]:
    """The fits at each period, from the best period on."""
    trials: list[_Trial] = []
    for start in _Pilots(record, place, {}).starts(candidates):
        if not any(leads_to(start, each.fit) for each in trials) and (trial := _try(start, nominal)):
            trials.append(trial)
            if trial.unexplained < CONVINCING:
                break
    trials.sort(key=lambda trial: trial.unexplained)
    while trials:
        best = next((each for each in trials if lies_under(each.fit, trials[0].fit)), trials[0]).fit
        yield [each.fit for each in trials if each.fit.windows is best.windows]
        trials = [each for each in trials if each.fit.windows is not best.windows]


def _try(start: Start, nominal: Nominal) -> _Trial | None:
    windows, estimate, fixed = start.windows, start.estimate, nominal.fixed(final=False)

    def passed(fit: ModelFit | None) -> ModelFit | None:
        if not fit or fit.coverage < LEAST_COVERAGE or fit.estimate.values[PSI] < _LEAST_PSI_M:
            return None
        return fit if fit.unexplained < _TOLERANT.most_unexplained else None

    supple = passed(fit_windows(windows, estimate, fixed=fixed, steps=PILOT_STEPS, regime=_TOLERANT))
    if supple and supple.unexplained < CONVINCING:
        return _Trial(supple, supple.unexplained)
    free = passed(fit_windows(windows, estimate, fixed=fixed, steps=PILOT_STEPS, regime=_STIFF))
    stiff = passed(steadied(free, windows, estimate, fixed, _STIFF)) or free
    share = min((each.unexplained for each in (free, stiff) if each), default=1.0)
    if supple and _is_far_better(supple.unexplained, share):
        is_white = quality.misfit(supple).share_of(supple) < _WHITE_SHARE
        return _Trial(supple, supple.unexplained if is_white else min(share, (1 + supple.unexplained) / 2))
    return _Trial(stiff, share) if stiff else None


def _is_far_better(unexplained: float, other: float) -> bool:
    """It leaves half as much, or explains twice as much."""
    return 2 * unexplained < other or 1 - unexplained > 2 * (1 - other)


def lies_under(fit: ModelFit, slower: ModelFit) -> bool:
    """Whether a fit explains what a much slower one leaves, which is then the vibration."""
    factor, variance_share, most_unexplained = _UNDER_VIBRATION
    return (
        slower.estimate.period > factor * fit.estimate.period
        and fit.variance < variance_share * slower.variance
        and fit.unexplained < most_unexplained
    )


def _promise(candidate: Candidate) -> float:
    """A harmonic or a sideband of the carrier may be stronger than it, but follows the model less closely."""
    return candidate.correlation.strength * candidate.correlation.share**_SHARE_WEIGHT


@dataclass(frozen=True, eq=False)
class _Pilots:
    record: Record
    place: int
    known: dict[Candidate, Windows]

    def starts(self, candidates: list[Candidate]) -> Iterator[Start]:
        """The most promising first. Those that are never asked for cost nothing."""
        explained = [each for each in candidates if each.correlation.share > _LEAST_SHARE]
        for candidate in sorted(explained, key=_promise, reverse=True)[:_CORRELATED]:
            deep = candidate.correlation.psi_m > _DEEP_PSI_M
            yield from self._deep_starts(candidate) if deep else self._correlated_start(candidate)
        mapped = [start for each in candidates if each.likely for start in self._mapped_starts(each)]
        mapped = [start for start in mapped if start.cost < _MOST_COST]
        yield from sorted(mapped, key=lambda start: start.cost)[:_MAPPED]

    def _spread(self, candidate: Candidate) -> Windows:
        """Windows all along the excerpt, so that they see the phase at many values."""
        if candidate not in self.known:
            excerpt, layout = candidate.excerpt, WindowLayout.of(candidate.period, _PILOT_RUN)
            high = excerpt.first + len(excerpt.values) * excerpt.stride
            budget = max(_PILOT_SAMPLES, _PILOT_WINDOWS * layout.length)
            self.known[candidate] = self.record.windows(layout, excerpt.first, high, budget)
        return self.known[candidate]

    def _has_room(self, candidate: Candidate) -> bool:
        excerpt = candidate.excerpt
        return WindowLayout.of(candidate.period, _PILOT_RUN).span <= len(excerpt.values) * excerpt.stride

    def _start(self, candidate: Candidate, windows: Windows, minimum: LocalMinimum) -> Start:
        origin = float(windows.centres.mean())
        return Start(
            windows, estimate_at(self.record, minimum, TURN / candidate.period, origin), minimum.cost
        )

    def _correlated_start(self, candidate: Candidate) -> list[Start]:
        if not self._has_room(candidate):
            return []
        windows = self._spread(candidate)
        return [self._start(candidate, windows, _as_minimum(candidate, windows))]

    def _deep_starts(self, candidate: Candidate) -> list[Start]:
        layout = WindowLayout.of(candidate.period)
        if not (windows := candidate.excerpt.adjoining(self.record, layout, _DEEP_WINDOWS, self.place)):
            return []
        rough = _as_minimum(candidate, windows)
        reach = min(_DEEP_REACH[0] * rough.psi_m + 1, _DEEP_REACH[1])
        centre, origin = cmath.rect(rough.psi_m, rough.theta), float(windows.centres.mean())
        minima = minima_near(_cleared(candidate, windows), TURN / candidate.period, origin, centre, reach)
        refined = [_with_intensity(each, rough) for each in minima[:1] if each.cost < _MOST_COST]
        return [self._start(candidate, windows, each) for each in (*refined, rough)]

    def _mapped_starts(self, candidate: Candidate) -> list[Start]:
        if not self._has_room(candidate):
            return []
        checkpoint()
        windows = self._spread(candidate)
        rough, origin = _as_minimum(candidate, windows), float(windows.centres.mean())
        minima = local_minima(_cleared(candidate, windows), TURN / candidate.period, origin)
        return [self._start(candidate, windows, _with_intensity(each, rough)) for each in minima[:2]]


def _as_minimum(candidate: Candidate, windows: Windows) -> LocalMinimum:
    """The correlation's result, with θ at the windows' middle."""
    found = candidate.correlation
    theta = found.theta + TURN * (windows.centres.mean() - candidate.excerpt.first) / candidate.period
    return LocalMinimum(1 - found.share, found.psi_m, float(theta % TURN), found.intensity)


def _cleared(candidate: Candidate, windows: Windows) -> Windows:
    """The windows without the samples' mean first harmonic, which may be far larger than the fringes."""
    found = candidate.correlation
    carrier = windows.carrier(TURN / candidate.period, candidate.excerpt.first) + found.theta
    added = found.intensity.real * np.sin(carrier) + found.intensity.imag * np.cos(carrier)
    return replace(windows, values=windows.values - added * windows.present)


def _with_intensity(minimum: LocalMinimum, cleared: LocalMinimum) -> LocalMinimum:
    """A minimum of cleared windows, with that harmonic put back."""
    turned = cleared.intensity * cmath.rect(1, cleared.theta - minimum.theta)
    return replace(minimum, intensity=minimum.intensity + turned)

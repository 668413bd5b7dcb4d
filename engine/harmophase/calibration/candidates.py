"""Candidate carriers from a long excerpt, and starting points for a fit of each.

Starts come from the cyclic autocorrelation, which needs a phase that sweeps through the fringes, and from the
map of shifts, which needs a slow one.
"""

import cmath
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harmophase.arrays import TURN
from harmophase.calibration import refusals
from harmophase.calibration.correlation import LONGEST_LAG, CorrelationFit, fit_correlation
from harmophase.calibration.frequencies import LineSpectrum, spaced_lags
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.pilot import SPECTRUM_SAMPLES, Excerpt, Start, estimate_at
from harmophase.calibration.record import Record, WindowLayout, Windows, carrier_at
from harmophase.calibration.shifts import MAPPED_PSI_M, LocalMinimum, local_minima, minima_near
from harmophase.interruption import checkpoint

_EXCERPT_PERIODS, EXCERPT_SAMPLES = 2048, 2**17
_PERIOD_SAMPLES, BLIND_PSI_M = 1100, 125.0
"""The most samples read of a period, and the ψm for which a band's shortest period then has two a radian."""
_LAGS = 10
_CANDIDATES = 14
"""A fast tone surrounds each of the carrier's lines with sidebands that are as strong."""
_SAME_CANDIDATE = 0.1
"""Turns of the carrier over a whole excerpt."""
_LEAST_PROMINENCE = 4.0
"""The highest of 100,000 bins of noise reaches this many times the median."""
_CORRELATED, _LEAST_SHARE = 7, 0.3
"""So many candidates are fitted from their correlation, if the model explains this share of it."""
_SHARE_WEIGHT = 3
"""A harmonic or a sideband of the carrier may be stronger than it, but follows the model less closely. So a
candidate's promise is its strength times this power of the share explained."""
_MAPPED_A_BAND, _MAPPED, _MOST_COST = 2, 4, 0.92
"""The likeliest candidates of each band are mapped, and so many of all their minima are fitted."""
_RETRIED_A_BAND, _RETRIED, _SHORT_LAG = 4, 10, 0.1
"""Likewise for a fast tone in step with the carrier, which spoils lags beyond this share of a period."""
_PILOT_RUN, _PILOT_SAMPLES, _PILOT_WINDOWS = 64, 2**12, 12
_START_SPACING = 1.3
"""Radians between the shifts of neighbouring starts. A fit converges from half as far."""
_DEEP_PSI_M = 0.75 * MAPPED_PSI_M
_DEEP_WINDOWS = 2
"""An error of the frequency is magnified ψm times, so a deep modulation's pilot is short."""
_DEEP_REACH = (0.1, 12.0)
"""The correlation gives ψm exp(iθ) to a few percent. The map around it reaches this share, at most these
radians."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A period to be tried."""

    record: Record
    nominal: Nominal
    excerpt: Excerpt
    period: float
    rank: int
    """By its spectral lines, among those of its band."""
    is_prominent: bool
    """Whether those lines stand out, and so vouch for a fit that leaves much unexplained."""

    @cached_property
    def correlation(self) -> CorrelationFit:
        return self.correlate()

    def correlate(self, longest_lag: float = LONGEST_LAG) -> CorrelationFit:
        """Its θ belongs to the excerpt's first sample."""
        checkpoint()
        values, first, stride = self.excerpt.values, self.excerpt.first, self.excerpt.stride
        index = first + np.arange(float(len(values))) * stride
        carrier = carrier_at(index, TURN / self.period, first, self.record.wander)
        return fit_correlation(values, carrier, self.period / stride, longest_lag)

    @cached_property
    def _spread_windows(self) -> Windows | None:
        """All along the excerpt, so that they see the phase at many values."""
        layout, first = WindowLayout.of(self.period, _PILOT_RUN), self.excerpt.first
        if layout.span > self.excerpt.span:
            return None
        budget = max(_PILOT_SAMPLES, _PILOT_WINDOWS * layout.length)
        return self.record.windows(layout, first, first + self.excerpt.span, budget)

    def correlated_starts(self, found: CorrelationFit, place: int) -> list[Start]:
        if found.psi_m > _DEEP_PSI_M:
            return self._deep_starts(found, place)
        if not (windows := self._spread_windows):
            return []
        minima = [rough := self._as_minimum(found, windows)]
        if (psi_m := self.nominal.psi_m) and psi_m < _DEEP_PSI_M:
            minima.append(replace(rough, psi_m=psi_m))
        return self._starts(windows, minima)

    def mapped_starts(self) -> list[Start]:
        if not (windows := self._spread_windows):
            return []
        rough, cleared = self._as_minimum(self.correlation, windows), self._cleared(self.correlation, windows)
        minima = local_minima(cleared, TURN / self.period, _middle(windows))[:2]
        return self._starts(windows, [_with_intensity(each, rough) for each in minima])

    def nominal_starts(self) -> list[Start]:
        """The nominal ψm, if there is one with a nominal period, at every θ."""
        psi_m, windows = self.nominal.psi_m, self._spread_windows
        if not (psi_m and self.nominal.period and windows) or psi_m > _DEEP_PSI_M:
            return []
        angles = np.linspace(0, np.pi, math.ceil(np.pi * psi_m / _START_SPACING), endpoint=False)
        return self._starts(windows, [LocalMinimum(1.0, psi_m, theta, 0) for theta in angles.tolist()])

    def _deep_starts(self, found: CorrelationFit, place: int) -> list[Start]:
        layout = WindowLayout.of(self.period)
        if not (windows := self.excerpt.adjoining(self.record, layout, _DEEP_WINDOWS, place)):
            return []
        rough, cleared = self._as_minimum(found, windows), self._cleared(found, windows)
        centre, reach = (
            cmath.rect(rough.psi_m, rough.theta),
            min(_DEEP_REACH[0] * rough.psi_m, _DEEP_REACH[1]),
        )
        minima = minima_near(cleared, TURN / self.period, _middle(windows), centre, reach + 1)[:1]
        refined = [_with_intensity(each, rough) for each in minima if each.cost < _MOST_COST]
        return self._starts(windows, [*refined, rough])

    def _starts(self, windows: Windows, minima: list[LocalMinimum]) -> list[Start]:
        rate, origin = TURN / self.period, _middle(windows)
        return [Start(windows, estimate_at(self.record, each, rate, origin), each.cost) for each in minima]

    def _as_minimum(self, found: CorrelationFit, windows: Windows) -> LocalMinimum:
        """With θ at the windows' middle."""
        theta = found.theta + TURN * (_middle(windows) - self.excerpt.first) / self.period
        return LocalMinimum(1 - found.share, found.psi_m, theta % TURN, found.intensity)

    def _cleared(self, found: CorrelationFit, windows: Windows) -> Windows:
        """The windows without the samples' mean first harmonic, which may be far larger than the fringes."""
        carrier = windows.carrier(TURN / self.period, self.excerpt.first) + found.theta
        added = found.intensity.real * np.sin(carrier) + found.intensity.imag * np.cos(carrier)
        return replace(windows, values=windows.values - added * windows.present)


def _middle(windows: Windows) -> float:
    return float(windows.centres.mean())


def _with_intensity(minimum: LocalMinimum, cleared: LocalMinimum) -> LocalMinimum:
    """A minimum of cleared windows, with that harmonic put back."""
    turned = cleared.intensity * cmath.rect(1, cleared.theta - minimum.theta)
    return replace(minimum, intensity=minimum.intensity + turned)


def find_candidates(
    record: Record, nominal: Nominal, place: int, bands: Iterable[tuple[float, float]]
) -> list[Candidate]:
    """The likeliest periods of each band in which any line stands out."""
    found: list[Candidate] = []
    for low, high in bands:
        checkpoint()
        if low > (high := min(high, record.length / refusals.MIN_PERIODS)):
            continue
        stride = math.ceil(high / _PERIOD_SAMPLES)
        excerpt = Excerpt.of(record, place, min(_EXCERPT_PERIODS * high, EXCERPT_SAMPLES * stride), stride)
        periods = _likely_periods(excerpt, nominal, low, high)
        for rank, (period, is_prominent) in enumerate(periods.items() if any(periods.values()) else ()):
            if all(abs(1 / period - 1 / each.period) * excerpt.span > _SAME_CANDIDATE for each in found):
                found.append(Candidate(record, nominal, excerpt, period, rank, is_prominent))
    return found


def _likely_periods(excerpt: Excerpt, nominal: Nominal, low: float, high: float) -> dict[float, bool]:
    """From the likeliest period on, whether its lines stand out."""
    if nominal.period and nominal.period_is_exact:
        return {nominal.period: True}
    lags = spaced_lags(1, (low + high) / 4 / excerpt.stride, _LAGS)
    block = math.ceil(high / excerpt.stride / SPECTRUM_SAMPLES)
    spectrum = LineSpectrum.of(excerpt.values, lags, excerpt.stride, block)
    periods = spectrum.candidates(low, high, _CANDIDATES)
    if stated := nominal.period:
        periods = (
            [periods.pop(int(np.abs(np.subtract(periods, stated)).argmin())), *periods] if periods else []
        )
        periods.insert(1, stated)
    return {period: spectrum.prominence(period) > _LEAST_PROMINENCE for period in periods}


def _promise(found: CorrelationFit) -> float:
    return found.strength * found.share**_SHARE_WEIGHT


def likely_starts(candidates: list[Candidate], place: int) -> Iterator[Start]:
    """The most promising first. Those that are never asked for cost nothing."""
    prominent = [each for each in candidates if each.is_prominent]
    explained = [each for each in prominent if each.correlation.share > _LEAST_SHARE]
    for each in sorted(explained, key=lambda each: -_promise(each.correlation))[:_CORRELATED]:
        yield from each.correlated_starts(each.correlation, place)
    mapped = [start for each in prominent if each.rank < _MAPPED_A_BAND for start in each.mapped_starts()]
    yield from sorted((each for each in mapped if each.cost < _MOST_COST), key=lambda each: each.cost)[
        :_MAPPED
    ]


def last_starts(candidates: list[Candidate], place: int) -> Iterator[Start]:
    """For a fast tone that keeps in step with the carrier, or whose sidebands crowd out its lines."""
    found = {each: each.correlate(_SHORT_LAG) for each in candidates if each.rank < _RETRIED_A_BAND}
    for each in sorted(found, key=lambda each: -_promise(found[each]))[:_RETRIED]:
        yield from each.correlated_starts(found[each], place)
    yield from candidates[0].nominal_starts()

"""Candidate carriers and their starting values, in rounds from the cheapest to the most thorough."""

import cmath
import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from harmophase.arrays import TURN, ComplexArray, FloatArray, or_zero
from harmophase.interruption import checkpoint
from harmophase.likelihood.stretches import Layout, Stretches
from harmophase.modulation import MIN_SAMPLES_PER_PERIOD
from harmophase.search import refusals
from harmophase.search.correlation import LONGEST_LAG, CorrelationFit, fit_correlation
from harmophase.search.ellipse import fit_ellipse
from harmophase.search.lines import LineSpectrum, spaced_lags
from harmophase.search.nominal import Nominal
from harmophase.search.record import Excerpt, Record
from harmophase.search.shifts import MAPPED_PSI_M, LocalMinimum, local_minima
from harmophase.search.sources import RELATED, Sighting, on_carrier, scanned_span
from harmophase.search.sweeps import fit_sweeps

log = logging.getLogger(__name__)

SHORTEST_BLIND_PERIOD, BLIND_PSI_M = 3.9, 125.0
_BLIND_BANDS = [(SHORTEST_BLIND_PERIOD, 16.5)] + [(4.0**power, 4.1 * 4.0**power) for power in range(2, 9)]
"""Of periods. They overlap a little, and each has an excerpt and lags that suit it."""
_NOMINAL_BAND = 0.06
_SPECTRUM_SAMPLES = 68
"""A period's samples that the line spectrum needs: two for each harmonic it scores, across a whole band."""
_MOST_COST, _COST_FACTOR, _COST_MARGIN = 0.92, 2.0, 0.12
"""The map's grid and its still phase can make the true minimum cost this much more than the lowest."""
_PROMISING_COST, _DOUBTFUL_COST = 0.2, 0.6
"""A map below the first is fitted at once. Of those below the second, the best wait for all other maps."""
_MOST_STARTS, _NEAREST = 6, 2
"""So many of a map's minima are fitted, among them so many of those nearest the nominal values."""
_DEEP_PSI_M, _SWEPT_PERIODS, _DEEP_ERROR = 0.75 * MAPPED_PSI_M, 16, 0.3
"""From this ψm on, the fringes' sweeps in so many periods refine a start, by at most this share."""
_LEAST_SHARE, _LEAST_PROMISE, _CORRELATED = 0.3, 0.15, 6
"""A candidate's promise is the strength of its correlation times the share of it that the model explains.
Those are fitted that reach this share, and this much of the best one's promise, but no more than so many."""
_SHORT_LAG = 0.1
"""Periods. A fast tone in step with the carrier spoils longer lags."""
_PILOT_SAMPLES, _PILOT_STRETCHES, _PILOT_PERIODS = 2048, 8, 8
"""A pilot has so many samples and stretches at least, each of so many periods. If its period is only stated,
or a deep modulation magnifies that period's error, it has half as many samples in one run."""
_PILOT_PERIOD = (48, 256)
"""It takes four samples from a period for each radian of ψm, within these bounds."""
_USUAL_ORDERS, _SHAPED_ORDERS, _SHAPED = 3, 12, 0.3
"""A start has the drive's harmonics up to the first order; up to the second if those between hold so many
radians, as a sawtooth's do."""
_SCANNED = 24
"""So many candidates are scanned for the strongest of several beams."""
_SHAPED_CANDIDATES, _LEAST_SCANNED = 4, 0.15
"""So many of them are tried with a drive of any shape, if the scan explains this share of their variance."""
_ROUGH = 0.4
"""RMS ÷ Um: the misfit that a start allows for where nothing is known of it."""


@dataclass(frozen=True)
class _Effort:
    periods: int
    samples: tuple[int, int]
    """An excerpt has so many periods, within these bounds on the samples read."""
    samples_a_period: int
    lags: int
    candidates: int
    least_depth: float
    """Of a candidate's lines. Those of a slow, clear signal are about as large as the squares' mean."""


_QUICK = _Effort(384, (4096, 2**15), _SPECTRUM_SAMPLES, lags=6, candidates=3, least_depth=0.1)
_THOROUGH = _Effort(2048, (4096, 2**17), 1100, lags=10, candidates=10, least_depth=0.0)


@dataclass(frozen=True, eq=False)
class Start:
    """The constants from which a fit of the `stretches` may start. θ belongs to the index `origin`."""

    stretches: Stretches
    origin: int
    period: float
    at: LocalMinimum
    misfit: float
    """RMS ÷ Um that it is expected to leave."""
    source: str
    drive: tuple[complex, ...] = ()
    """The coefficients of the drive's harmonics from the second on, if they are to be fitted."""
    psi_m_rate: float = 0.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A period to be tried on an excerpt."""

    record: Record
    nominal: Nominal
    excerpt: Excerpt
    place: int
    period: float
    is_measured: bool = True
    """Whether the period holds all along the excerpt, as one does that was read from its lines."""

    def _pilot(self, psi_m: float) -> tuple[Stretches, int]:
        """Stretches all along the excerpt, so that they see the phase at many values; or a few in a row."""
        first, span = self.excerpt.first, self.excerpt.span
        layout = Layout.of(self.period, int(np.clip(4 * psi_m, *_PILOT_PERIOD)), span, _PILOT_PERIODS)
        if psi_m > _DEEP_PSI_M or not self.is_measured:
            span = min(span, layout.span * max(round(_PILOT_SAMPLES / 2 / layout.length), 1))
            first = min(self.excerpt.lively_part(span, self.place), self.record.length - span)
        origin, budget = first + span // 2, max(_PILOT_SAMPLES, _PILOT_STRETCHES * layout.length)
        return self.record.stretches(layout, first, first + span, budget, origin), origin

    def mapped(self) -> list[Start]:
        """The minima that the map cannot tell from its lowest, and the nominal values."""
        nominal, period = self.nominal, self.period
        stretches, origin = self._pilot(0)
        if not len(stretches):
            return []
        reach = min(max(MAPPED_PSI_M, 1.25 * (nominal.psi_m or 0)), 3 * MAPPED_PSI_M)
        minima = local_minima(stretches, period, reach)
        minima = [
            each
            for each in minima
            if each.cost < min(_COST_FACTOR * minima[0].cost + _COST_MARGIN, _MOST_COST)
        ]
        if nominal.psi_m and minima:
            if nominal.period and abs(period / nominal.period - 1) < _NOMINAL_BAND:
                theta = nominal.carrier_at(origin, period)
                minima.append(replace(minima[0], psi_m=nominal.psi_m, theta=theta, intensity=0))
            near = sorted(minima, key=lambda each: nominal.distance(each.psi_m, each.theta, origin, period))
            minima = list(dict.fromkeys([*near[: _NEAREST + 1], *minima]))
        power = float(stretches.carrier_power.mean())
        return [
            Start(stretches, origin, period, each, min(math.sqrt(each.cost * power), _ROUGH), "the map")
            for each in minima[:_MOST_STARTS]
        ]

    @cached_property
    def _carrier(self) -> FloatArray:
        index = self.excerpt.first + np.arange(float(len(self.excerpt.values))) * self.excerpt.stride
        return self.record.carrier(index, self.period)

    def correlate(self, longest_lag: float) -> CorrelationFit:
        checkpoint()
        return fit_correlation(
            self.excerpt.values, self._carrier, self.period / self.excerpt.stride, longest_lag
        )

    def _start(self, at: LocalMinimum, source: str, drive: tuple[complex, ...] = ()) -> list[Start]:
        """From values whose θ belongs to index 0."""
        stretches, origin = self._pilot(at.psi_m)
        at = replace(at, theta=at.theta + TURN * (origin / self.period % 1))
        return [Start(stretches, origin, self.period, at, _ROUGH, source, drive)] if len(stretches) else []

    def correlated(self, found: CorrelationFit) -> list[Start]:
        """A drive's distortion is as large as a fringe where the modulation is deep."""
        at = LocalMinimum(
            1 - found.share, found.psi_m, found.theta, float(np.nanmean(self.excerpt.values)), found.intensity
        )
        starts = self._start(at, "the correlation", (0j, 0j) if found.psi_m > TURN else ())
        if starts and found.psi_m > _DEEP_PSI_M:
            return self._swept(starts[0]) + starts
        if starts and (psi_m := self.nominal.psi_m):
            starts.append(replace(starts[0], at=replace(starts[0].at, psi_m=psi_m)))
        return starts

    def _swept(self, rough: Start) -> list[Start]:
        """The correlation gives a deep modulation to a few per cent, which is several radians."""
        span = _SWEPT_PERIODS * self.period
        part = self.record.excerpt(max(round(rough.origin - span / 2), 0), span, self.excerpt.stride)
        index = part.first + np.arange(float(len(part.values))) * part.stride
        carrier = self.record.carrier(index, self.period) - TURN * (rough.origin / self.period % 1)
        found = fit_sweeps(
            part.values, carrier, self.period / part.stride, cmath.rect(rough.at.psi_m, rough.at.theta)
        )
        (psi_m, theta, drive), growth = _shape(found.shift), found.growth / part.stride
        if not abs(psi_m / rough.at.psi_m - 1) < _DEEP_ERROR or abs(growth) * span > _DEEP_ERROR:
            return []
        elapsed, period = (
            rough.origin - index.mean(),
            TURN / (TURN / self.period + growth.imag * (not self.nominal.period_is_exact)),
        )
        at = replace(
            rough.at,
            psi_m=psi_m * (1 + growth.real * elapsed),
            theta=theta + growth.imag * elapsed,
            offset=float(rough.stretches.values.mean()),
        )
        return [
            Start(rough.stretches, rough.origin, period, at, _ROUGH, "the sweeps", drive, psi_m * growth.real)
        ]

    @cached_property
    def scanned(self) -> Sighting:
        """The strongest beam at this period, with its θ at index 0, whatever others there are."""
        values = self.excerpt.values[: scanned_span(self.period, self.excerpt.stride) // self.excerpt.stride]
        return on_carrier(
            or_zero(values - or_zero(values).mean()), self._carrier, self.period / self.excerpt.stride
        )

    def elliptic(self, highest: int = _USUAL_ORDERS) -> list[Start]:
        """With the drive's harmonics up to this order, unless the high ones are too small to matter."""
        found = fit_ellipse(self.excerpt.values, self._carrier, self.period / self.excerpt.stride)
        if found is None or (
            highest > _USUAL_ORDERS and np.linalg.norm(found.shift[_USUAL_ORDERS:highest]) < _SHAPED
        ):
            return []
        psi_m, theta, drive = _shape(found.shift, highest)
        at = LocalMinimum(0.0, psi_m, theta, found.offset, found.intensity * cmath.rect(1, -theta))
        return self._start(at, "the ellipse", drive)


def _shape(shift: ComplexArray, highest: int = _USUAL_ORDERS) -> tuple[float, float, tuple[complex, ...]]:
    """ψm, θ and the drive's next harmonics, from those of the shift."""
    (psi_m, theta), orders = cmath.polar(shift[0]), np.arange(2, highest + 1)
    return psi_m, theta, tuple((shift[orders - 1] * np.exp(-1j * orders * theta) / (psi_m or 1)).tolist())


@dataclass(frozen=True, eq=False)
class Search:
    """Yields lists of starts that share a period, from samples near the index `place`."""

    record: Record
    nominal: Nominal
    place: int

    @cached_property
    def _bands(self) -> list[list[tuple[float, float]]]:
        """The one around a stated period, and then all."""
        stated, width = self.nominal.period, 1 + _NOMINAL_BAND
        near = [[(max(stated / width, MIN_SAMPLES_PER_PERIOD), stated * width)]] if stated else []
        return near + [_BLIND_BANDS] * (not self.nominal.period_is_exact)

    def usual(self) -> Iterator[list[Start]]:
        """By the map on short excerpts; then, for a deep, fast, faint or rough signal, on long ones."""
        if self.nominal.period:
            yield self.at_period(self.nominal.period)
        doubtful = []
        for band in itertools.chain(*self._bands):
            for candidate in _candidates(self.record, self.nominal, self.place, band, _QUICK):
                if (starts := candidate.mapped()) and _least_cost(starts) < _PROMISING_COST:
                    yield starts
                elif starts:
                    doubtful.append(starts[:2])
        yield from [each for each in sorted(doubtful, key=_least_cost) if _least_cost(each) < _DOUBTFUL_COST][
            :2
        ]
        for number in range(len(self._bands)):
            for candidate, found in self._promising(number, LONGEST_LAG):
                yield candidate.correlated(found) + candidate.elliptic()

    def last_resort(self) -> Iterator[list[Start]]:
        """For a fast tone that keeps in step with the carrier, and for a faint phase that stands still."""
        for number in range(len(self._bands)):
            yield from (
                candidate.correlated(found) for candidate, found in self._promising(number, _SHORT_LAG)
            )
            mapped = filter(None, (each.mapped()[:2] for each in self._thorough(number)[:_CORRELATED]))
            yield from sorted(mapped, key=_least_cost)[:2]

    @cached_property
    def scans(self) -> list[tuple[Candidate, Sighting]]:
        """Of the candidates near a stated period, or else of all. The strongest beam comes first."""

        def ranked(candidates: list[Candidate]) -> list[tuple[Candidate, Sighting]]:
            return sorted(((each, each.scanned) for each in candidates), key=lambda each: -each[1].power)

        best = [each for each, _ in ranked(self._thorough(0)[:_SCANNED])[:_SHAPED_CANDIDATES]]
        longest, factors = self.record.length / refusals.MIN_PERIODS, () if self.nominal.period else RELATED
        related = [replace(each, period=each.period * factor) for each in best[:1] for factor in factors]
        return ranked(best + [each for each in related if MIN_SAMPLES_PER_PERIOD <= each.period <= longest])

    def shaped(self, periods: Iterable[float]) -> Iterator[list[Start]]:
        """For a drive that is no sine. A sine explains a part of it, in the scan or in fits of these
        periods."""
        scans = self.scans[:_SHAPED_CANDIDATES]
        seen = [each for each, beam in scans if beam.power > _LEAST_SCANNED * np.nanvar(each.excerpt.values)]
        fitted = [replace(each, period=period) for each in seen[:1] for period in periods]
        return (
            each.elliptic(_SHAPED_ORDERS) for each in seen + fitted if each.period >= MIN_SAMPLES_PER_PERIOD
        )

    def at_period(self, period: float) -> list[Start]:
        if not MIN_SAMPLES_PER_PERIOD <= period <= self.record.length / refusals.MIN_PERIODS:
            return []
        excerpt = _excerpt(self.record, self.place, period, _QUICK)
        starts = Candidate(
            self.record, self.nominal, excerpt, self.place, period, self.nominal.period_is_exact
        ).mapped()
        return [each for each in starts if each.at.cost < _DOUBTFUL_COST]

    @cached_property
    def _thorough(self) -> Callable[[int], list[Candidate]]:
        @cache
        def in_bands(number: int) -> list[Candidate]:
            """The likeliest of each band come first."""
            lists = [
                _candidates(self.record, self.nominal, self.place, band, _THOROUGH)
                for band in self._bands[number]
            ]
            return list(filter(None, itertools.chain(*itertools.zip_longest(*lists))))

        return in_bands

    def _promising(self, number: int, longest_lag: float) -> list[tuple[Candidate, CorrelationFit]]:
        fits = [(each, each.correlate(longest_lag)) for each in self._thorough(number)]
        # A fast tone's sidebands can outshine the stated period, which is always tried.
        stated = [each for each in fits if each[0].period == self.nominal.period]
        fits = sorted(
            (each for each in fits if each[1].share > _LEAST_SHARE), key=lambda each: -each[1].promise
        )
        best = [each for each in fits[:_CORRELATED] if each[1].promise > _LEAST_PROMISE * fits[0][1].promise]
        return best + [each for each in stated if all(each[0] is not other for other, _ in best)]


def _least_cost(starts: list[Start]) -> float:
    return min(each.at.cost for each in starts)


def _excerpt(record: Record, place: int, period: float, effort: _Effort) -> Excerpt:
    stride = math.ceil(period / effort.samples_a_period)
    return record.excerpt(place, np.clip(effort.periods * period / stride, *effort.samples) * stride, stride)


def _candidates(
    record: Record, nominal: Nominal, place: int, band: tuple[float, float], effort: _Effort
) -> list[Candidate]:
    """The likeliest periods of a band whose lines stand out. A stated period needs no line."""
    checkpoint()
    low, high = band[0], min(band[1], record.length / refusals.MIN_PERIODS)
    if low > high:
        return []
    excerpt, stated = _excerpt(record, place, high, effort), nominal.period or 0.0
    periods = [stated] * (effort is _THOROUGH and low <= stated <= high)
    if not nominal.period_is_exact:
        lags = spaced_lags(1, (low + high) / 4 / excerpt.stride, effort.lags)
        block = math.ceil(high / excerpt.stride / _SPECTRUM_SAMPLES)
        spectrum = LineSpectrum.of(excerpt.values, lags, excerpt.stride, block)
        # Aliases double the candidates at small N.
        likeliest = spectrum.candidates(low, high, effort.candidates * (1 + (low < 8)))
        periods = [each for each in likeliest if spectrum.stands_out(each, effort.least_depth)] + periods
    log.debug(
        "Between %.6g and %.6g samples a period, the candidates are %s.", low, high, np.round(periods, 4)
    )
    return [Candidate(record, nominal, excerpt, place, each) for each in periods]

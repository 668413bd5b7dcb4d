"""`ml` at one bandwidth: from a tile's raw samples to the estimate at its instants.

This solves the equations of `fit` with the constants held, in a loop of its own that is fast and local.
It works in float32, on samples from which the detector's response has been taken out. And each cell stops
stepping by what happens around it, so that its result does not depend on the tile that holds it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harmophase.arrays import BoolArray, ComplexArray, FloatArray, SampleArray, wrap
from harmophase.drift import Drift
from harmophase.likelihood.carrier import CarrierTable
from harmophase.likelihood.cells import FULL_BAND, LEVEL, PHASE, Cells, Tracks, ratio
from harmophase.likelihood.equaliser import Equaliser
from harmophase.likelihood.rates import highest_rate
from harmophase.likelihood.readings import Readings, read
from harmophase.likelihood.result import KnownLevels, PhaseEstimate
from harmophase.likelihood.start import Start, Starter, quadratures
from harmophase.model.harmonics import phasor
from harmophase.model.signal import CarrierTerms
from harmophase.modulation import Modulation
from harmophase.numerics.splines import Signal, degrees_of_freedom
from harmophase.numerics.tracks import Penalty, TrackEquations

_MARGIN_PERIODS, _WIDEST_MARGIN = 15, 64
"""A tile's edge disturbs the phase by under 1e-6 rad this far in. A shallow modulation ties the phase to the
levels, which carry the disturbance further: by the fifth root of the information that they take."""
_FLOAT32_PSI_M = 30.0
"""Up to this ψm, float32 rounds the phase by about 1e-7 rad, unless ψm is shallow."""
_FAINT_RATE = 4 * np.pi
"""Radians in a narrowed band's unit of time. Faint fringes allow few trials."""
_MOST_STEPS, _LONGEST_STEP = 10, 1.0
_SETTLED_NOISE, _SETTLED_RADIANS = 0.7, 3e-7
"""What a step leaves undone must be lost in this share of the phase's noise, plus these radians."""
_LEAST_SHARE = 0.08
"""Of a small step's remainder, which lies along the amplitude: about so much of it reaches the phase."""
_NEARBY = np.array([1, 2, 1]) / 4
"""A mean over neighbouring cells, in which the carrier cancels."""
_CONTRADICTED = (1.3, 2.0)
"""No fringe moves the local mean by more Um than the first. By the second, a known offset is given up."""
_LEAST_AMPLITUDE = 0.5
"""In standard errors. The fit of mere noise has no amplitude below this."""
_FLAT = 1e-12
"""An amplitude this far below the offset is rounding error."""


@dataclass(frozen=True, eq=False)
class Tile:
    """One stretch. Its samples are less `removed`, a first offset, and all is 0 where they are missing."""

    readings: Readings
    first: int
    """The position of its first sample among those that it was read from."""
    samples: Signal
    terms: CarrierTerms
    present: Signal
    """The share of each cell's samples."""
    removed: FloatArray
    hold: Signal | None
    """For each cell, the ridge that holds the offset at `removed`, as a share of the samples' own weight."""
    start: Start


class Band:
    """The phase up to about half of the carrier's frequency ÷ `narrowing`."""

    def __init__(
        self, modulation: Modulation, narrowing: float, drift: Drift | None, levels: KnownLevels | None
    ) -> None:
        period, psi_m, bench = modulation.samples_per_period, modulation.psi_m, modulation.bench
        self.narrowing, self.cells = narrowing, Cells(period * narrowing)
        self._modulation, self._levels, self._equaliser = modulation, levels, Equaliser(modulation)
        misfit = levels.residual / math.sqrt(narrowing) if levels else 0.0
        fastest = highest_rate(period, psi_m) if narrowing == 1 else _FAINT_RATE
        is_distorted = bool(levels and levels.is_distorted)
        self.starter = Starter(bench, psi_m, self.cells, misfit, fastest, narrowing > 1, is_distorted)
        self.holds_offset = self.starter.hold > 0
        single = psi_m <= _FLOAT32_PSI_M and not self.starter.is_shallow
        self._dtype = np.float32 if single else np.float64
        self._carrier = CarrierTable(modulation, drift, self.cells.length, self._equaliser)
        weakest, in_mean = quadratures(bench, psi_m)
        periods = min(_MARGIN_PERIODS * max(in_mean / weakest, 1) ** (1 / 5), _WIDEST_MARGIN)
        self.margin = math.ceil(periods * self.cells.length / self.cells.cycles(1)) + self._equaliser.reach
        """The samples needed on each side of an instant."""

    def response(self, frequency: FloatArray) -> FloatArray:
        return PHASE.gain(frequency * self.cells.length, self.cells.cycles(FULL_BAND.phase))

    def begin(self, samples: SampleArray, start: int, earliest: float, latest: float) -> Tile:
        """The tile for the instants between these, counted from `samples[0]`, with its first tracks."""
        bench, cell, reach = self._modulation.bench, self.cells.length, self._equaliser.reach
        # Whole cells, which lie at fixed indices of the record. At its ends, they reach beyond the samples.
        first, stop = math.floor(earliest) - self.margin, math.ceil(latest) + self.margin + 1
        first = max(first - (start + first + reach) % cell, 0)
        stop = min(stop + -(start + stop - reach) % cell, len(samples))
        before, after = (start + first + reach) % cell, -(start + stop - reach) % cell
        dark_matters = bench.light or bench.response.ac_coupling
        origin = self._modulation.dark_offset if dark_matters else None
        readings = read(
            samples[first:stop], origin, self._equaliser, self._modulation.samples_per_period, (before, after)
        )
        return self._tile(readings, start, first + reach - before)

    def _places(self, tile: Tile, instants: FloatArray) -> FloatArray:
        """In cells."""
        return ((instants - tile.first + 0.5) / self.cells.length).clip(0, tile.present.shape[1])

    def baseband(self, tile: Tile, instants: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """Um exp(iφ) and σ² in the tile's unit, from the start alone. That is linear in the noise."""
        knots = np.rint(self._places(tile, instants) * PHASE.spans).astype(np.intp)
        phase, amplitude, variance = (each[0, knots] for each in tile.start.at_knots)
        return phasor(wrap(phase).astype(np.float32)) * amplitude, variance

    def estimate(self, tile: Tile, instants: FloatArray, lead: int) -> PhaseEstimate:
        """At rising `instants`. The first `lead` need only the right turn."""
        bench, cell, readings = self._modulation.bench, self.cells.length, tile.readings
        places = self._places(tile, instants)
        tracks, variance, information, echoes = self._fit(tile, slice(int(places[lead]), int(places[-1]) + 1))

        def of_cells(values: Signal) -> FloatArray:
            between: FloatArray = np.interp(places - 0.5, np.arange(values.shape[1]), values[0])
            return between

        (phase,), (slope,) = PHASE.at(tracks.phase, places)
        offset, amplitude = LEVEL.at(np.concatenate(tracks[1:]), places)[0]
        rate = slope * (self._modulation.samples_per_period / cell)
        usual = of_cells(_nearby(variance[:, 1 :: PHASE.spans] + variance[:, 2 :: PHASE.spans]) / 2)
        least = _LEAST_AMPLITUDE * np.sqrt(usual / cell)
        void, amplitude = ~(np.abs(amplitude) + least > _FLAT * np.abs(offset)), np.maximum(amplitude, least)
        if readings.gaps is not None:
            void |= self._near_gap(readings.gaps, instants - tile.first)
        if bench.response.ac_coupling:
            offset = amplitude / bench.visibility
        local = np.interp(places * PHASE.spans, np.arange(variance.shape[1]), variance[0])
        with np.errstate(over="ignore"):
            estimate = PhaseEstimate(
                phase=phase,
                rate=rate,
                amplitude=amplitude * readings.unit,
                offset=offset * readings.unit + readings.origin,
                misfit=ratio(np.sqrt(local), amplitude),
                standard_error=np.sqrt(usual * of_cells(information) * self._equaliser.noise_gain(rate)),
                first_echo=ratio(of_cells(echoes[:1]), amplitude**2),
                second_echo=ratio(of_cells(echoes[1:]), amplitude**2),
                bandwidth=np.full(
                    len(instants), self._freedoms[0] * self._modulation.samples_per_period / cell
                ),
            )
        if void.any():
            for values in vars(estimate).values():
                values[void] = np.nan
        return estimate

    def _near_gap(self, missing: BoolArray, places: FloatArray) -> BoolArray:
        half = self._modulation.samples_per_period / 2
        gaps = np.flatnonzero(missing)
        near: BoolArray = np.searchsorted(gaps, places + half) > np.searchsorted(gaps, places - half)
        return near

    def _tile(self, readings: Readings, start: int, first: int) -> Tile:
        """The first offset is taken out in float64, since it may dwarf the fringe."""
        cells, values, known = self.cells, readings.values[None], readings.known
        terms = self._carrier.at(start + first, values.shape[1] // cells.length, self._dtype)
        present = np.ones((1, values.shape[1] // cells.length), self._dtype)
        if known is not None:
            terms, present = terms.only_where(known), self._cell_means(known[None].astype(self._dtype))
        weights = _nearby(self._cell_means(terms.base).astype(np.float64))
        mean, hold = ratio(_nearby(self._cell_means(values)), weights), None
        if self._levels and self.holds_offset:
            departure = mean - (self._levels.offset - readings.origin) / readings.unit
            if readings.restored is not None:
                departure = ratio(_nearby(self._cell_means(values - readings.restored)), weights)
            bounds = np.multiply(_CONTRADICTED, abs(self._levels.amplitude) / readings.unit)
            share = np.interp(np.abs(departure), bounds, (1.0, 0.0))
            mean, hold = mean - share * departure, (share * self.starter.hold).astype(self._dtype)
        removed = np.pad(mean, ((0, 0), (1, 1)), "edge")
        samples = cells.level_values(removed, np.float64)
        samples *= terms.base
        samples = np.subtract(values, samples, out=samples).astype(self._dtype)
        amplitude = self._levels.amplitude / readings.unit if self._levels else 0.0
        usual = (self.starter.misfit * amplitude) ** 2 * self.narrowing
        at_knots = (
            0.0 if hold is None else np.repeat(np.pad(hold, ((0, 0), (0, 1)), "edge"), PHASE.spans, 1)[:, :-2]
        )
        tracks = self.starter(samples, terms, usual, at_knots, amplitude if self.starter.is_frail else None)
        return Tile(readings, first, samples, terms, present, removed, hold, tracks)

    def _cell_means(self, values: Signal) -> Signal:
        means: Signal = values.reshape(1, -1, self.cells.length) @ np.full(
            self.cells.length, 1 / self.cells.length, values.dtype
        )
        return means

    def _fit(self, tile: Tile, kept: slice) -> tuple[Tracks, Signal, Signal, Signal]:
        """The tracks once the `kept` cells have settled, the residual's variance at each knot, and for each
        cell the phase's variance ÷ that, and the residual's covariances at lags of one and two samples."""
        cells, dtype, bench, terms = self.cells, self._dtype, self._modulation.bench, tile.terms
        space, stiffnesses = cells.space(dtype), cells.stiffnesses(FULL_BAND)
        phase, offset, amplitude = tile.start.tracks
        tracks, moving = Tracks(phase, tile.removed + offset, amplitude), np.ones(amplitude.shape)
        ridge = None if tile.hold is None else tile.hold * cells.length
        filled = cells.local_mean(terms.base)
        curvature = 1 + sum(each.order**2 * each.size for each in bench.fringe)
        for _ in range(_MOST_STEPS):
            amplitudes = cells.level_values(tracks.amplitude, dtype)
            fringes = terms.fringes(bench, cells.phase_values(tracks.phase, dtype), amplitudes)
            residual = tile.samples - np.multiply(amplitudes, fringes.template, out=amplitudes)
            residual -= terms.base * cells.level_values(tracks.offset - tile.removed, dtype)
            slopes = [fringes.by_phase, terms.base, fringes.template]
            equations = TrackEquations(space, slopes)
            information = {pair: _nearby(each) for pair, each in equations.information.items()}
            # λ follows the local information, so the tracks pass the same low-pass whatever the light. The
            # sides of a gap do not pull on each other.
            penalties = [
                Penalty(each * information[a, a] * tile.present) for a, each in enumerate(stiffnesses)
            ]
            penalties[1] = replace(penalties[1], ridge=ridge, centre=tile.removed)
            cholesky = equations.factor(penalties)
            side = space.project(slopes, residual) + space.pull(penalties, tracks)
            step = space.split(cholesky.backward(cholesky.forward(side)) * moving[..., None].astype(dtype))
            step[0] = step[0].clip(-_LONGEST_STEP, _LONGEST_STEP)
            tracks = Tracks(*map(np.add, tracks, step))
            for number, (slope, change) in enumerate(zip(slopes, step, strict=True)):
                residual -= slope * space.values(number, space.splines[number].by_cell(change))
            white = self._equaliser.whitened(residual, cells.spacing)
            variance = ratio(cells.local_mean(white * white), filled)
            variance /= 1 - self._freedoms[2] / cells.length

            size = np.maximum.reduce([np.abs(step[0][:, part :: PHASE.spans]) for part in range(PHASE.spans)])
            undone = size * (size * np.abs(tracks.amplitude) * (curvature / 2) + np.abs(step[2]))
            undone *= np.clip(size * curvature, _LEAST_SHARE, 1)
            noise = variance[:, :: PHASE.spans]
            noise = np.sqrt(_nearby(np.hstack([noise[:, :1], noise])) * (2 / cells.period))
            excess = ratio(undone, _SETTLED_NOISE * noise + _SETTLED_RADIANS * np.abs(tracks.amplitude)) - 1
            # Having no jump, this cannot magnify a rounding error.
            moving = np.minimum(moving, np.minimum(_nearby(np.maximum(excess, 0)) * len(_NEARBY), 1))
            if not moving[:, kept.start : kept.stop + 2].any():
                break
        by_cell = white.reshape(-1, cells.length)
        echoes = [
            np.einsum("cs,cs->c", by_cell[:, lag:], by_cell[:, :-lag]) / (cells.length - lag)
            for lag in (1, 2)
        ]
        return tracks, variance, self._phase_variance(information, ridge), np.array(echoes)

    @cached_property
    def _freedoms(self) -> tuple[float, float, float]:
        """In a cell: the phase's independent values, a level's, and what all three take from the residual."""
        phase, levels = self.cells.cycles(FULL_BAND.phase), self.cells.cycles(FULL_BAND.levels)
        taken = self.cells.freedoms(FULL_BAND, 9) - self.cells.freedoms(FULL_BAND, 8)
        return degrees_of_freedom(PHASE, phase, 2), degrees_of_freedom(LEVEL, levels), taken

    def _phase_variance(self, information: dict[tuple[int, int], Signal], ridge: Signal | None) -> Signal:
        """÷ σ². Within the levels' band, the phase has only the information that they leave it."""
        own, by_offset, by_amplitude = (information[0, other] for other in range(3))
        offset, between = information[1, 1] + (0 if ridge is None else ridge), information[1, 2]
        tilt = ratio(between, offset)
        taken = ratio(by_offset**2, offset) + ratio(
            (by_amplitude - tilt * by_offset) ** 2, information[2, 2] - tilt * between
        )
        whole, shared = self._freedoms[:2]
        return ratio(shared, own - taken) + ratio(whole - shared, own)


def _nearby(values: Signal) -> Signal:
    return np.convolve(values[0], _NEARBY.astype(values.dtype))[None, 1:-1]

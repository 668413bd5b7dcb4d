"""The signal model on stretches, linearised about an estimate, and its equations with the tracks eliminated.

With the tracks' Jacobian J, their penalised normal equations L Lᵀ, and the constants' columns and the
residual side by side in C, the Schur complement

    E = CᵀC − YᵀY,      Y = L⁻¹ Jᵀ C,

is what a stretch says about the constants whatever its tracks may be.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from harmophase.arrays import TURN, ComplexArray, FloatArray, IndexArray
from harmophase.likelihood.cells import LEVEL, PHASE, Bandwidths, Tracks
from harmophase.likelihood.stretches import Stretches
from harmophase.model import SignalModel
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import (
    AC_COUPLING,
    AMPLITUDE,
    BASIC,
    DARK,
    LEVELS,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    THETA,
    Term,
)
from harmophase.model.response import DetectorResponse
from harmophase.model.signal import CarrierTerms, OperatingPoint
from harmophase.numerics.splines import Signal, Spline
from harmophase.numerics.tracks import Cholesky, Penalty, TrackEquations, TrackSpace

_MAX_OVERSAMPLING = 6
"""Enough to filter ψm = 3 at four samples a period before its harmonics alias."""
_FAINT_FRINGE_HARMONIC = 3e-3
"""Of Um. What aliases of a smaller one is too little to matter."""
_TAPER_SAMPLES, _SETTLING_PERIODS = 12, 0.75
"""A filtered stretch fades in and out, and the filter then needs time to forget that."""
_LEVEL_PRIOR = 0.3
"""The standard deviation of a level about its constant, where Um is about 1."""
_STEADY = 1e3
"""A ridge of so many times the samples' own weight holds a track in place."""

Probes = Callable[[FloatArray], ComplexArray]
"""From multiples of the carrier's frequency to rows of trial changes in the logarithm of the response."""


def filter_margin(stretches: Stretches) -> int:
    """The samples at each end that a model with a low-pass cannot give."""
    return _TAPER_SAMPLES + math.ceil(_SETTLING_PERIODS * stretches.layout.cells.period)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The constants, and what each stretch has for itself."""

    model: SignalModel
    tracks: Tracks
    """The levels count from the model's."""
    own: FloatArray
    """Stretches × the basic parameters: how far each stretch's depart from the model's."""
    quadratures: tuple[FloatArray, ...] = ()
    """X and Y of each of the model's sources."""

    def __getitem__(self, chosen: Any) -> "Estimate":
        tracks, quadratures = ([each[chosen] for each in part] for part in (self.tracks, self.quadratures))
        return Estimate(self.model, Tracks(*tracks), self.own[chosen], tuple(quadratures))

    def with_own_levels(self, group: int) -> "Estimate":
        """The same, with the mean levels of each `group` of stretches as their own constants."""
        own, (phase, *levels) = self.own.copy(), self.tracks
        means = [each.reshape(len(own) // group, -1).mean(axis=1).repeat(group) for each in levels]
        own[:, LEVELS] += np.transpose(means)
        centred = (each - mean[:, None] for each, mean in zip(levels, means, strict=True))
        return replace(self, tracks=Tracks(phase, *centred), own=own)


def carrier_on(
    stretches: Stretches, model: SignalModel, own: FloatArray, oversampling: int = 1
) -> tuple[Signal, Signal, Signal]:
    """At each sample: the time since the model's origin, the carrier's phasor and ψm."""
    layout, dtype = stretches.layout, stretches.values.dtype
    values, starts = (model.values[: len(BASIC)] + own).T[..., None], stretches.starts[:, None]
    within = np.arange(layout.length * oversampling) * (layout.stride / oversampling)
    first = (values[THETA] + values[RATE] * starts) % TURN
    if dtype == np.float64 and not own[:, RATE].any():
        turn = phasor(first) * phasor(model.values[RATE] * within)
    else:
        turn = phasor(
            (first + (model.values[RATE] * within) % TURN + own[:, RATE, None] * within).astype(dtype)
        )
    if stretches.wander is not None:
        turn *= phasor(np.repeat(stretches.wander, oversampling, axis=1))
    time = starts.astype(dtype) + within.astype(dtype)
    psi_m = values[PSI].astype(dtype)
    return time, turn, psi_m + values[PSI_RATE].astype(dtype) * time if values[PSI_RATE].any() else psi_m


def droop(stretches: Stretches, period: float) -> Signal:
    """−∫ u dx about its mean: what AC coupling adds to the samples, for each unit of its corner.

    The trapezoidal sum has Euler and Maclaurin's first correction.
    """
    values = stretches.values - stretches.values.mean(axis=1, keepdims=True)
    integral = values.cumsum(axis=1) - values / 2 - np.gradient(values, axis=1) / 12
    scaled: Signal = (integral.mean(axis=1, keepdims=True) - integral) * (
        TURN * stretches.layout.stride / period
    )
    return scaled


@dataclass(frozen=True, eq=False)
class Reduced:
    """A linearisation with its tracks eliminated."""

    equations: FloatArray
    """For each stretch, E. Its last row and column are the residual's."""
    squares: FloatArray
    """Of each stretch's residual, before any step."""
    cost: FloatArray
    """The same with the tracks' penalties."""
    freedom: FloatArray
    """The degrees of freedom that the tracks leave to each stretch."""
    moving: list[FloatArray]
    """The tracks that are not steady, and then the quadratures."""
    penalties: list[Penalty]
    space: TrackSpace
    cholesky: Cholesky
    projected: Signal
    """Y."""

    def step(self, change: FloatArray) -> list[FloatArray]:
        """Of those that are `moving`, if each stretch's constants change so."""
        border = np.concatenate([-change, np.ones((len(change), 1))], axis=1).astype(self.projected.dtype)
        return self.solve(np.einsum("sk,kscw->scw", border, self.projected))

    def solve(self, side: Signal) -> list[FloatArray]:
        return self.space.split(self.cholesky.backward(side))

    def moved(self, estimate: Estimate, steps: Sequence[FloatArray]) -> Estimate:
        count = len(self.moving) - len(estimate.quadratures)
        tracks = Tracks(*map(np.add, estimate.tracks, steps[:count]), *estimate.tracks[count:])
        return replace(
            estimate, tracks=tracks, quadratures=(*map(np.add, estimate.quadratures, steps[count:]),)
        )


@dataclass(eq=False)
class Linearisation:
    """The slopes and columns are 0 at samples that are not usable."""

    stretches: Stretches
    estimate: Estimate
    slopes: list[Signal]
    """∂u/∂φ, ∂u/∂U0 and ∂u/∂Um, and then those of the quadratures."""
    columns: Signal
    """∂u/∂constant, then any probes, and last the residual."""
    _equations: dict[int, tuple[TrackEquations, Signal]] = field(default_factory=dict)

    @cached_property
    def information(self) -> FloatArray:
        """Tracks × stretches × 1: the usual sum of each slope's square in a cell."""
        powers = np.array([np.einsum("sl,sl->s", each, each) for each in self.slopes], dtype=np.float64)
        cell = self.stretches.layout.cells.length
        return (powers / np.maximum(self.stretches.counts, 1) * cell)[..., None]

    @cached_property
    def _gram(self) -> FloatArray:
        by_stretch = self.columns.swapaxes(0, 1)
        gram: FloatArray = (by_stretch @ by_stretch.swapaxes(1, 2)).astype(np.float64)
        return gram

    def reduce(
        self,
        bandwidths: Bandwidths,
        noise: FloatArray,
        information: FloatArray,
        *,
        steady_offset: bool = False,
    ) -> Reduced:
        """`noise` is the variance against which the levels' prior is weighed, and `information` sets λ.

        With a `steady_offset`, only the amplitude has the levels' bandwidth.
        """
        cells, tracks, count = (
            self.stretches.layout.cells,
            self.estimate.tracks,
            1 + 2 * bool(bandwidths.levels),
        )
        if not bandwidths.levels and (tracks.offset.any() or tracks.amplitude.any()):
            return self._steadied.reduce(bandwidths, noise, information)
        sources, quadratures = self.estimate.model.sources, self.estimate.quadratures
        space, moving = (
            cells.space(self.columns.dtype, count, len(quadratures)),
            [*tracks[:count], *quadratures],
        )
        rows = [*range(count), *range(len(tracks), len(self.slopes))]
        if count not in self._equations:
            slopes = [self.slopes[row] for row in rows]
            self._equations[count] = TrackEquations(space, slopes), space.project(slopes, self.columns)
        equations, sides = self._equations[count]
        prior = noise[..., None] / _LEVEL_PRIOR**2
        ridges = (None, _STEADY * information[1] if steady_offset else prior, *[prior] * len(rows))
        weights = zip(cells.stiffnesses(bandwidths, sources), information[rows], ridges, strict=False)
        penalties = [Penalty(stiffness * usual, ridge) for stiffness, usual, ridge in weights]
        cholesky, roughness = equations.factor(penalties), space.cost(penalties, moving)
        sides = sides.copy()
        sides[-1] += space.pull(penalties, moving)
        projected = cholesky.forward(sides)
        flat = projected.reshape(*projected.shape[:2], -1).swapaxes(0, 1)
        complement = self._gram - flat @ flat.swapaxes(1, 2)
        complement[:, -1, -1] += roughness
        usable = self.stretches.counts / self.stretches.layout.length
        freedom = self.stretches.counts - usable * cells.freedoms(
            bandwidths, self.stretches.layout.count, sources
        )
        squares, freedom = self._gram[:, -1, -1], np.maximum(freedom, 1)
        return Reduced(
            complement, squares, squares + roughness, freedom, moving, penalties, space, cholesky, projected
        )

    @cached_property
    def _steadied(self) -> "Linearisation":
        """With the levels' tracks given back to the residual."""
        (phase, *levels), columns = self.estimate.tracks, self.columns.copy()
        for slope, level in zip(self.slopes[1:3], levels, strict=True):
            columns[-1] += slope * self.stretches.layout.cells.level_values(level, columns.dtype)
        estimate = replace(self.estimate, tracks=Tracks(phase, *(0 * each for each in levels)))
        return Linearisation(self.stretches, estimate, self.slopes, columns)


def linearise(
    stretches: Stretches, estimate: Estimate, places: Sequence[int] | IndexArray, probes: Probes | None = None
) -> Linearisation:
    """With a column for the constant at each of `places`. A low-pass needs `filter_margin` left out."""
    model, bench, layout, dtype = (
        estimate.model,
        estimate.model.bench,
        stretches.layout,
        stretches.values.dtype,
    )
    oversampling, filtered = 1, bool(bench.response.low_pass)
    if filtered:
        nyquist_rate = 2 * bench.bandwidth(model.deepest, least=_FAINT_FRINGE_HARMONIC)
        oversampling = min(math.ceil(nyquist_rate / layout.cells.period), _MAX_OVERSAMPLING)
    time, turn, psi_m = carrier_on(stretches, model, estimate.own, oversampling)
    phase, offset, amplitude = _track_values(stretches, estimate, oversampling)
    terms = CarrierTerms.of(bench, psi_m, turn)
    fringes = terms.fringes(bench, phase, amplitude)
    lit = offset - (model.values[DARK] + estimate.own[:, DARK, None]).astype(dtype)
    constants, sources = len(places), []
    rows = np.empty((constants + 4 + len(estimate.quadratures), *time.shape), dtype)
    by_track = rows[constants:-1]
    by_track[0], by_track[1], by_track[2] = fringes.by_phase, terms.base, fringes.template
    rows[-1] = offset + lit * (terms.base - 1) + amplitude * fringes.template
    further = model.sources_at(stretches.times(oversampling), turn, psi_m) if model.sources else []
    for number, source in enumerate(further):
        by_x, by_y = by_track[3 + 2 * number : 5 + 2 * number] = source.slopes(terms.gain)
        x, y = (
            _finely(stretches, PHASE, each, oversampling) for each in estimate.quadratures[2 * number :][:2]
        )
        rows[-1] += x * by_x + y * by_y
        sources.append((source, (x + 1j * y) * source.pattern))
    if constants:
        lit = amplitude / dtype.type(bench.visibility) if bench.response.ac_coupling else lit
        point = OperatingPoint(time, turn, psi_m, lit, amplitude, terms, fringes, sources)
        model.differentiate(point, list(places), rows[:constants])
    slopes, columns = list(by_track), [rows[:constants], rows[-1:]]
    if filtered or probes:
        slopes, columns = _detected(stretches, model, list(places), rows, oversampling, probes)
    joined = np.concatenate(columns, dtype=dtype)
    np.subtract(stretches.values, joined[-1], out=joined[-1])
    if (corner := model.places.get(Term(AC_COUPLING, 1))) is not None:
        by_corner = droop(stretches, model.period)
        joined[-1] -= bench.response.ac_coupling * by_corner
        joined[np.flatnonzero(np.equal(places, corner.start))] = by_corner
    if not stretches.usable.all():
        joined *= stretches.usable
        slopes = [each * stretches.usable for each in slopes]
    return Linearisation(stretches, estimate, slopes, joined)


def _finely(stretches: Stretches, spline: Spline, coefficients: FloatArray, oversampling: int) -> Signal:
    length = stretches.layout.cells.length
    places = (np.arange(length * oversampling) / oversampling + 0.5) / length
    values: Signal = spline.by_cell(coefficients) @ spline.basis(places).T
    return values.reshape(len(values), -1).astype(stretches.values.dtype, copy=False)


def _track_values(stretches: Stretches, estimate: Estimate, oversampling: int) -> list[Signal]:
    """φ, the offset and Um at each sample. A steady level has one value for each stretch."""
    cells, dtype, (phase, *levels) = stretches.layout.cells, stretches.values.dtype, estimate.tracks
    values = [
        cells.phase_values(phase, dtype)
        if oversampling == 1
        else _finely(stretches, PHASE, phase, oversampling)
    ]
    for place, level in zip((OFFSET, AMPLITUDE), levels, strict=True):
        values.append((estimate.model.values[place] + estimate.own[:, place, None]).astype(dtype))
        if level.any():
            values[-1] = values[-1] + (
                cells.level_values(level, dtype)
                if oversampling == 1
                else _finely(stretches, LEVEL, level, oversampling)
            )
    return values


def _detected(
    stretches: Stretches,
    model: SignalModel,
    places: list[int],
    rows: Signal,
    oversampling: int,
    probes: Probes | None,
) -> tuple[list[Signal], list[Signal]]:
    """The slopes, and the columns with the signal last, behind the detector's low-pass.

    The tracks are so smooth that their slopes alone need be filtered.
    """
    from scipy import fft

    count, response = rows.shape[-1], DetectorResponse(model.bench.response.low_pass)
    size, ramp = fft.next_fast_len(count, real=True), np.arange(count) + 0.5
    taper = (
        np.sin(np.pi / 2 * np.minimum(np.minimum(ramp, ramp[::-1]) / (_TAPER_SAMPLES * oversampling), 1)) ** 2
    )
    frequency = fft.rfftfreq(size, stretches.layout.stride / oversampling / model.period)
    gain = response.at(frequency)

    def sampled(spectra: Signal) -> Signal:
        values: Signal = fft.irfft(spectra, size)[..., :count:oversampling]
        return values

    mean = rows[-1].mean(axis=1, keepdims=True)
    spectrum = fft.rfft((rows[-1] - mean) * taper, size) * gain
    others, signal = rows[:-1], rows[-1:]
    if response.low_pass:
        # Only the residual needs double precision: the Jacobian merely points the way to its minimum.
        others = sampled(
            fft.rfft(np.multiply(others, taper, dtype=np.float32), size) * gain.astype(np.complex64)
        )
        others, signal = others.astype(rows.dtype), (sampled(spectrum) + mean)[None]
    for place, slope in model.by_response(frequency).items():
        if place in places:
            others[places.index(place)] = sampled(spectrum * slope)
    trials = [] if probes is None else [sampled(spectrum * probes(frequency)[:, None])]
    return list(others[len(places) :]), [others[: len(places)], *trials, signal]

"""The signal model with all its parameters in one vector, and its Jacobian."""

import cmath
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import FloatArray
from harmophase.model.bench import LOWEST_ORDER, VISIBILITY_RANGE, Bench
from harmophase.model.harmonics import Harmonic, Waveform, phasor, series
from harmophase.model.parameters import (
    AC_COUPLING,
    AMPLITUDE,
    BASIC,
    CROSSTALK,
    DARK,
    DEPTH,
    DRIVE,
    FAMILIES,
    FRINGE,
    HIGHER_LIGHT,
    LIGHT,
    LIGHT_COS,
    LIGHT_SIN,
    LOW_PASS,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    SOURCES,
    SPUR,
    THETA,
    Family,
    Parameter,
    Term,
)
from harmophase.model.response import DetectorResponse
from harmophase.model.sources import Source


@dataclass(frozen=True, eq=False)
class SignalModel:
    """Values for the basic parameters and for `terms`, in the order of the table in `parameters`."""

    values: FloatArray
    terms: tuple[Term, ...] = ()

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*BASIC, *(parameter for term in self.terms for parameter in term.parameters))

    @cached_property
    def places(self) -> dict[Term, slice]:
        """Where each term's parameters lie in the vector."""
        ends = np.cumsum([len(BASIC), *(len(term.family.parts) for term in self.terms)]).tolist()
        return {term: slice(*ends[number : number + 2]) for number, term in enumerate(self.terms)}

    @cached_property
    def precision(self) -> FloatArray:
        """Of each parameter's prior."""
        return np.array([parameter.prior for parameter in self.parameters]) ** -2.0

    @cached_property
    def sources(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.family in SOURCES)

    @property
    def faults(self) -> set[Term]:
        """The terms of the bench."""
        return {*self.terms} - {*self.sources}

    @property
    def deepest(self) -> float:
        """The largest ψm of any beam."""
        depths = (
            self.values[self.places[term].start] * (self.values[PSI] if term.family is DEPTH else 1)
            for term in self.sources
            if term.family is not SPUR
        )
        return float(max([self.values[PSI], *map(abs, depths)]))

    @property
    def period(self) -> float:
        return float(math.tau / self.values[RATE])

    def with_terms(self, terms: Iterable[Term]) -> Self:
        """The model with exactly these terms. New ones start at 0, and so change nothing."""
        families = (*FAMILIES, *SOURCES)
        ordered = tuple(sorted(set(terms), key=lambda term: (families.index(term.family), term.order)))
        parts = [
            self.values[self.places[term]] if term in self.places else np.zeros(len(term.family.parts))
            for term in ordered
        ]
        return replace(self, values=np.concatenate([self.values[: len(BASIC)], *parts]), terms=ordered)

    def with_source(self, family: Family, values: Sequence[float]) -> Self:
        term = Term(family, 1 + sum(each.family is family for each in self.sources))
        model = self.with_terms({*self.terms, term})
        model.values[model.places[term]] = values
        return model

    def without_source(self, number: int) -> Self:
        model = self.with_terms(self.faults)
        for term in self.sources[:number] + self.sources[number + 1 :]:
            model = model.with_source(term.family, self.values[self.places[term]].tolist())
        return model

    def sources_at(self, time: FloatArray, turn: Waveform, psi_m: Waveform) -> list[Source]:
        """At so many samples since the origin, where the strongest beam has this phasor and this ψm."""
        return [
            Source.of(term.family, self.values[self.places[term]], self.bench, (time, turn, psi_m))
            for term in self.sources
        ]

    def with_bench(self, bench: Bench) -> Self:
        """The model with this bench's terms in place of its own. The levels stay."""
        response = bench.response
        stated: dict[Term, Sequence[float]] = {
            Term(family, each.order): (each.coefficient.real, each.coefficient.imag)
            for family in FAMILIES
            for each in getattr(bench, family.name, ())
            if each.order >= family.orders.start
        }
        stated |= {Term(LOW_PASS, order): (value,) for order, value in enumerate(response.low_pass, 1)}
        stated |= {Term(AC_COUPLING, 1): (response.ac_coupling,)} if response.ac_coupling else {}
        model = self.with_terms({*stated, *self.sources})
        model.values[LIGHT] = bench.first_light.coefficient.real, bench.first_light.coefficient.imag
        for term, values in stated.items():
            model.values[model.places[term]] = values
        return model

    @cached_property
    def bench(self) -> Bench:
        values = self.values
        found: dict[str, list[Any]] = {family.name: [] for family in FAMILIES}
        found["light"].append(Harmonic(1, *cmath.polar(complex(*values[LIGHT]))))
        for term in self.terms[: len(self.terms) - len(self.sources)]:
            numbers = values[self.places[term]].tolist()
            is_harmonic = term.family.name in LOWEST_ORDER
            found[term.family.name] += (
                [Harmonic(term.order, *cmath.polar(complex(*numbers)))] if is_harmonic else numbers
            )
        response = DetectorResponse(found.pop("low_pass"), max([0.0, *found.pop("ac_coupling")]))
        ratio = float(values[AMPLITUDE]) / (float(values[OFFSET] - values[DARK]) or math.inf) or math.inf
        visibility = math.copysign(min(max(abs(ratio), VISIBILITY_RANGE[0]), VISIBILITY_RANGE[1]), ratio)
        return Bench(**found, response=response, visibility=visibility)

    def differentiate(self, at: "OperatingPoint", places: Sequence[int], out: Waveform) -> None:
        """Write ∂u/∂parameter for these places, before the detector's filter, into the rows of `out`.

        The rows of the detector's response become 0; see `by_response`.
        """
        bench, turn, gain = self.bench, at.turn, at.terms.gain
        light = at.lit + at.amplitude * at.fringes.fringe
        for source, wave in at.sources:
            light = light if source.family is SPUR else light + wave.real
        by_shift = at.psi_m * at.fringes.by_phase
        # Behind AC coupling U0 cannot be seen, and is taken to change in proportion to Um.
        by_dark = (1 - gain) * (at.amplitude / self.values[AMPLITUDE] if bench.response.ac_coupling else 1)

        @cache
        def by_theta() -> Waveform:
            slope = by_shift * bench.shift_slope(turn)
            for harmonics, factor in ((bench.light, light), (bench.crosstalk, at.amplitude)):
                if harmonics:
                    slope += factor * series(harmonics, turn, slope=True).imag
            return slope

        @cache
        def power(of_fringe: bool, order: int) -> Waveform:
            if order > 1:
                return power(of_fringe, 1) * power(of_fringe, order - 1)
            return phasor(at.fringes.angle) if of_fringe else turn

        def harmonic(factor: Waveform, term: Term, part: int) -> tuple[Any, Any]:
            # A series of sines, Im(c z^k), changes with c by Im z^k and Re z^k; one of cosines by Re and −Im.
            wave = power(term.family is FRINGE, term.order)
            if term.family is FRINGE:
                return (-factor, wave.imag) if part else (factor, wave.real)
            return factor, wave.real if part else wave.imag

        rows: dict[int, Callable[[], tuple[Any, Any]]] = {
            PSI: lambda: (at.fringes.by_phase, bench.shift(turn)),
            THETA: lambda: (by_theta(), 1),
            RATE: lambda: (by_theta(), at.time),
            OFFSET: lambda: (1 - by_dark, 1),
            AMPLITUDE: lambda: (gain * at.fringes.fringe + (bench.pickup(turn) if bench.crosstalk else 0), 1),
            LIGHT_SIN: lambda: (light, turn.imag),
            LIGHT_COS: lambda: (light, turn.real),
            DARK: lambda: (by_dark, 1),
            PSI_RATE: lambda: (at.fringes.by_phase * bench.shift(turn), at.time),
        }
        factors = {DRIVE: by_shift, HIGHER_LIGHT: light, FRINGE: at.amplitude * gain, CROSSTALK: at.amplitude}
        for term, parts in self.places.items():
            for part in range(2 if term.family in factors else 0):
                rows[parts.start + part] = partial(harmonic, factors[term.family], term, part)
        for row, place in zip(out, places, strict=True):
            first, second = rows[place]() if place in rows else (0, 0)
            np.multiply(first, second, out=row, casting="same_kind")
        for term, (source, wave) in zip(self.sources, at.sources, strict=True):
            for place, slope in self._by_source(term, source, wave, at):
                if place in places:
                    out[places.index(place)] += slope

    def _by_source(
        self, term: Term, source: Source, wave: Waveform, at: "OperatingPoint"
    ) -> Iterator[tuple[int, Waveform]]:
        """What a source adds to ∂u/∂parameter, with that parameter's place. `wave` is its Z · pattern."""
        first = self.places[term].start
        if term.family is SPUR:
            yield first, -wave.imag * at.time
            return
        by_phase = -wave.imag * at.terms.gain
        by_depth, by_shift = by_phase * source.shift, by_phase * source.depth
        if term.family is not DEPTH:
            by_theta = by_shift * source.turn.real
            yield from enumerate((by_depth, by_theta, by_theta * at.time), first)
            return
        by_theta, by_psi_m = by_shift * self.bench.shift_slope(source.turn), by_depth * self.values[first]
        yield from enumerate((by_depth * at.psi_m, by_theta), first)
        yield from (
            (PSI, by_psi_m),
            (THETA, by_theta),
            (PSI_RATE, by_psi_m * at.time),
            (RATE, by_theta * at.time),
        )
        for other, place in self.places.items():
            if other.family is DRIVE:
                harmonic = source.turn**other.order
                yield from enumerate((by_shift * harmonic.imag, by_shift * harmonic.real), place.start)

    def by_response(self, frequency: FloatArray) -> dict[int, NDArray[np.complex128]]:
        """∂ ln H / ∂ coefficient at multiples of the carrier's frequency, by the coefficient's place."""
        response = self.bench.response
        return {
            place.start: response.by_low_pass(term.order, frequency)
            for term, place in self.places.items()
            if term.family is LOW_PASS
        }


@dataclass(frozen=True, eq=False)
class CarrierTerms:
    """The parts of the model that repeat with the carrier: u = dark + U0 · base + Um · (gain · F + pickup).

    `base` is the light's gain g. Behind AC coupling it is 1, and the part of U0 · g that passes, which the
    bench's visibility gives, joins `pickup`.
    """

    shift: Waveform
    gain: Waveform
    base: Waveform
    pickup: Waveform | None

    @classmethod
    def of(cls, bench: Bench, psi_m: Waveform | float, turn: Waveform) -> "CarrierTerms":
        """At the carrier's phasors `turn`."""
        ones = np.ones(turn.shape, turn.real.dtype)
        gain, pickup = (
            bench.gain(turn) if bench.light else ones,
            bench.pickup(turn) if bench.crosstalk else None,
        )
        if not (bench.light and bench.response.ac_coupling):
            return cls(psi_m * bench.shift(turn), gain, gain, pickup)
        passed = (gain - 1) / bench.visibility
        return cls(psi_m * bench.shift(turn), gain, ones, passed if pickup is None else pickup + passed)

    def only_where(self, known: Waveform) -> "CarrierTerms":
        """With 0 wherever `known` is 0, so that those samples have no say in a fit."""
        pickup = None if self.pickup is None else self.pickup * known
        return CarrierTerms(self.shift, self.gain * known, self.base * known, pickup)

    def fringes(self, bench: Bench, phase: Waveform, amplitude: Waveform) -> "Fringes":
        angle = phase + self.shift
        turn = phasor(angle) if bench.fringe else None
        fringe, slope = bench.fringe_at(angle if turn is None else turn)
        template = fringe * self.gain
        if self.pickup is not None:
            template += self.pickup
        slope *= self.gain
        slope *= amplitude
        return Fringes(angle if turn is None else turn, fringe, template, slope)


@dataclass(frozen=True, eq=False)
class Fringes:
    angle: Waveform
    """φ + s, or its phasor."""
    fringe: Waveform
    """F(φ + s)."""
    template: Waveform
    """∂u/∂Um."""
    by_phase: Waveform
    """∂u/∂φ."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The model at each sample, about which it is differentiated."""

    time: Waveform
    """Samples since the instant to which ψm and θ belong."""
    turn: Waveform
    """The carrier's phasor."""
    psi_m: Waveform
    lit: Waveform
    """U0."""
    amplitude: Waveform
    terms: CarrierTerms
    fringes: Fringes
    sources: Sequence[tuple[Source, Waveform]] = ()
    """Each with its Z · pattern."""

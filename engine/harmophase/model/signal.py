"""The signal model with all its parameters in one vector, and its Jacobian."""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import BoolArray, FloatArray
from harmophase.model.bench import LOWEST_ORDER, VISIBILITY_RANGE, Bench
from harmophase.model.harmonics import Harmonic, phasor, series
from harmophase.model.parameters import (
    AC_COUPLING,
    AMPLITUDE,
    BASIC,
    CROSSTALK,
    DARK,
    DRIVE,
    FAMILIES,
    FRINGE,
    HIGHER_LIGHT,
    LEVELS,
    LIGHT,
    LIGHT_COS,
    LIGHT_SIN,
    LOW_PASS,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    THETA,
    Parameter,
    Term,
)
from harmophase.model.response import DetectorResponse


@dataclass(frozen=True, eq=False, kw_only=True)
class Partials:
    """The signal before the detector's filter, without the dark offset, and how it changes with φ."""

    signal: FloatArray
    by_phase: FloatArray
    angle: FloatArray
    """φ + s."""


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

    @property
    def precision(self) -> FloatArray:
        """Of each parameter's prior."""
        return np.array([parameter.prior for parameter in self.parameters]) ** -2.0

    @property
    def tracked(self) -> BoolArray:
        return np.array([parameter.tracked for parameter in self.parameters])

    def with_terms(self, terms: Iterable[Term]) -> Self:
        """The model with exactly these terms. New ones start at 0, and so change nothing."""
        ordered = tuple(sorted(set(terms), key=lambda term: (FAMILIES.index(term.family), term.order)))
        parts = [
            self.values[self.places[term]] if term in self.places else np.zeros(len(term.family.parts))
            for term in ordered
        ]
        return replace(self, values=np.concatenate([self.values[: len(BASIC)], *parts]), terms=ordered)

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
        model = self.with_terms(stated)
        model.values[LIGHT] = bench.first_light.coefficient.real, bench.first_light.coefficient.imag
        for term, values in stated.items():
            model.values[model.places[term]] = values
        return model

    @cached_property
    def bench(self) -> Bench:
        values = self.values
        found: dict[str, list[Any]] = {family.name: [] for family in FAMILIES}
        found["light"].append(Harmonic(1, *cmath.polar(complex(*values[LIGHT]))))
        for term, place in self.places.items():
            numbers = values[place].tolist()
            is_harmonic = term.family.name in LOWEST_ORDER
            found[term.family.name] += (
                [Harmonic(term.order, *cmath.polar(complex(*numbers)))] if is_harmonic else numbers
            )
        response = DetectorResponse(found.pop("low_pass"), max([0.0, *found.pop("ac_coupling")]))
        ratio = float(values[AMPLITUDE]) / (float(values[OFFSET] - values[DARK]) or math.inf) or math.inf
        visibility = math.copysign(min(max(abs(ratio), VISIBILITY_RANGE[0]), VISIBILITY_RANGE[1]), ratio)
        return Bench(**found, response=response, visibility=visibility)

    def differentiate(
        self, turn: NDArray[Any], time: FloatArray, phase: FloatArray, levels: FloatArray, out: FloatArray
    ) -> Partials:
        """Write ∂u/∂parameter, before the detector's filter, into the rows of `out`.

        Args:
            turn: The carrier's phasor, stretches × instants.
            time: Samples since the instant to which ψm and θ belong.
            phase: φ at each instant.
            levels: Stretches × 2: how far each one's offset and amplitude depart from the model's.
            out: Parameters × stretches × instants. The response's rows become 0; see `by_response`. The dark
                offset is added behind the filter, and its row leaves out that constant.
        """
        values, bench = self.values, self.bench
        offset, amplitude = (values[LEVELS] + levels).T[..., None]
        psi_m = values[PSI] + values[PSI_RATE] * time
        shift, gain = bench.shift(turn), bench.gain(turn)
        angle = phase + psi_m * shift
        fringe_turn = phasor(angle)
        fringe, by_phase = bench.fringe_at(fringe_turn)
        light = offset - values[DARK] + amplitude * fringe
        fringe_height = amplitude * gain
        by_phase *= fringe_height
        by_shift = psi_m * by_phase
        signal = gain * light

        np.multiply(by_phase, shift, out=out[PSI])
        out[THETA] = by_shift * bench.shift_slope(turn) + light * series(bench.light, turn, slope=True).imag
        out[OFFSET] = gain
        np.multiply(gain, fringe, out=out[AMPLITUDE])
        np.multiply(light, turn.imag, out=out[LIGHT_SIN])
        np.multiply(light, turn.real, out=out[LIGHT_COS])
        np.negative(gain, out=out[DARK])
        if bench.crosstalk:
            pickup = bench.pickup(turn)
            signal += amplitude * pickup
            out[AMPLITUDE] += pickup
            out[THETA] += amplitude * series(bench.crosstalk, turn, slope=True).imag
        np.multiply(out[THETA], time, out=out[RATE])
        np.multiply(out[PSI], time, out=out[PSI_RATE])

        # A series of sines, Im(c z^k), changes with c by Im z^k and Re z^k; a cosine is Im(i c z^k).
        factors = {DRIVE: by_shift, HIGHER_LIGHT: light, FRINGE: fringe_height, CROSSTALK: amplitude}
        powers, fringe_powers = [turn], [1j * fringe_turn] if self.terms else []
        for term, place in self.places.items():
            if term.family not in factors:
                out[place] = 0
                continue
            base, known = (fringe_turn, fringe_powers) if term.family is FRINGE else (turn, powers)
            while len(known) < term.order:
                known.append(known[-1] * base)
            np.multiply(factors[term.family], known[term.order - 1].imag, out=out[place.start])
            np.multiply(factors[term.family], known[term.order - 1].real, out=out[place.start + 1])
        return Partials(signal=signal, by_phase=by_phase, angle=angle)

    def by_response(self, frequency: FloatArray) -> dict[int, NDArray[np.complex128]]:
        """∂ ln H / ∂parameter at multiples of the carrier's frequency, by the parameter's place."""
        response = self.bench.response
        return {
            place.start: response.by_low_pass(term.order, frequency)
            if term.family is LOW_PASS
            else response.by_ac_coupling(frequency)
            for term, place in self.places.items()
            if term.family in (LOW_PASS, AC_COUPLING)
        }

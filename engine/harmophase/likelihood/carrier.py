"""The parts of the model that repeat with the carrier, at every sample of a tile. `tile` names them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from harmophase.arrays import TURN, FloatArray, wrap
from harmophase.drift import Drift
from harmophase.likelihood.equaliser import Equaliser
from harmophase.likelihood.knots import Knots, Matrix
from harmophase.model import Bench
from harmophase.model.harmonics import phasor
from harmophase.modulation import Modulation, carrier_phase

_NEGLIGIBLE = 2e-5
"""A harmonic of the equaliser's error that is smaller than this is left out."""
_MOST_ORDERS = 64
"""Of that error. A modulation with more harmonics has enough samples for the equaliser to be exact."""


@dataclass(frozen=True, eq=False)
class CarrierTerms:
    shift: Matrix
    gain: Matrix
    base: Matrix | None
    pickup: Matrix | None

    def only_where(self, known: Matrix) -> "CarrierTerms":
        """With 0 wherever `known` is 0."""
        base = known if self.base is None else self.base * known
        pickup = None if self.pickup is None else self.pickup * known
        return CarrierTerms(self.shift, self.gain * known, base, pickup)

    def in_float64(self) -> "CarrierTerms":
        given = {name: term for name, term in vars(self).items() if term is not None}
        return replace(self, **{name: term.astype(np.float64) for name, term in given.items()})


class CarrierTable:
    """Each term is a short Fourier series in the carrier's phase, and so a matrix product.

    Σ c_k exp(i k (x_span + x_within)) = Σ [c_k exp(i k x_within)] · exp(i k x_span)
    """

    def __init__(
        self, modulation: Modulation, drift: Drift | None, knots: Knots, equaliser: Equaliser
    ) -> None:
        self._modulation, self._drift, self._knots = modulation, drift, knots
        bench = modulation.bench
        self._errors = _equaliser_errors(modulation, equaliser)
        orders = [each.order for each in (*bench.drive, *bench.light, *bench.crosstalk)]
        self._orders = np.arange(max([1, *orders, *(len(each) - 1 for each in self._errors.values())]) + 1)
        count = 2 * len(self._orders)
        cycle = self._terms(modulation.psi_m, np.linspace(0, TURN, count, endpoint=False))
        advance = TURN / modulation.samples_per_period
        within = phasor(np.outer(np.arange(knots.spacing) * advance, self._orders))
        series = {name: within * _one_sided(term)[:-1] for name, term in cycle.items()}
        self._weights = {
            name: np.hstack([each.real, -each.imag[:, 1:]]).astype(knots.dtype)
            for name, each in series.items()
        }

    def at(self, start: int, spans: int) -> CarrierTerms:
        """For so many spans from the record index `start`."""
        drift = self._drift
        terms = self._steady(start, spans) if drift is None else self._drifting(drift, start, spans)
        return CarrierTerms(terms["shift"], terms["gain"], terms.get("base"), terms.get("pickup"))

    def _terms(self, psi_m: Matrix | float, carrier: Matrix) -> dict[str, Matrix]:
        turn = phasor(carrier)
        terms = model_terms(self._modulation.bench, psi_m, turn)
        for name, errors in self._errors.items():
            terms[name] = terms[name] + polyval(turn, errors.astype(turn.dtype)).real
        return terms

    def _steady(self, start: int, spans: int) -> dict[str, Matrix]:
        advance = TURN * self._knots.spacing / self._modulation.samples_per_period
        carrier = wrap(np.arange(spans) * advance + self._modulation.carrier(start, 1))
        angles = np.outer(self._orders.astype(self._knots.dtype), carrier.astype(self._knots.dtype))
        harmonics = np.vstack([np.cos(angles), np.sin(angles[1:])])
        return {name: weights @ harmonics for name, weights in self._weights.items()}

    def _drifting(self, drift: Drift, start: int, spans: int) -> dict[str, Matrix]:
        knots, count = self._knots, spans * self._knots.spacing
        psi_m, theta = drift.at(np.arange(count, dtype=np.float64) + start)
        carrier = wrap(carrier_phase(self._modulation.samples_per_period, 0.0, start, count) + theta)
        return self._terms(knots.fold(psi_m), knots.fold(carrier))


def model_terms(bench: Bench, psi_m: Matrix | float, turn: NDArray[Any]) -> dict[str, Matrix]:
    """The fields of `CarrierTerms`, but for those that are `None`."""
    terms = {"shift": psi_m * bench.shift(turn), "gain": bench.gain(turn)}
    if bench.light and bench.response.ac_coupling:
        return terms | {"pickup": bench.pickup(turn) + (terms["gain"] - 1) / bench.visibility}
    if bench.light:
        terms["base"] = terms["gain"]
    if bench.crosstalk:
        terms["pickup"] = bench.pickup(turn)
    return terms


def _equaliser_errors(modulation: Modulation, equaliser: Equaliser) -> dict[str, NDArray[np.complex128]]:
    """What detector and equaliser together add to each term, as one-sided Fourier series.

    No filter can restore the harmonics near and beyond half the sample rate. For a still phase the model can
    follow instead: the filtered gain · exp(i shift) has a size and an angle, which replace the two.
    """
    bench = modulation.bench
    band = bench.bandwidth(modulation.psi_m, least=math.inf)
    if bench.response.is_flat or band > _MOST_ORDERS:
        return {}
    count = 8 * math.ceil(band)
    turn = phasor(np.linspace(0, TURN, count, endpoint=False))
    terms = model_terms(bench, modulation.psi_m, turn)
    shift, gain = terms.pop("shift"), terms.pop("gain")
    passed = equaliser.overall_gain(np.fft.fftfreq(count, 1 / count).astype(np.float64))
    fringe = np.fft.ifft(np.fft.fft(gain * phasor(shift)) * passed)
    changes = {name: np.fft.ifft(np.fft.fft(term) * passed).real - term for name, term in terms.items()}
    changes |= {"shift": np.angle(fringe * phasor(-shift)), "gain": np.abs(fringe) - gain}
    errors = {name: _one_sided(each)[: min(count // 2, _MOST_ORDERS)] for name, each in changes.items()}
    highest = np.flatnonzero(np.abs(list(errors.values())).max(axis=0) > _NEGLIGIBLE).max(initial=-1)
    return {name: each[: highest + 1] for name, each in errors.items() if highest >= 0}


def _one_sided(cycle: FloatArray) -> NDArray[np.complex128]:
    """The c_k of cycle(x) = Re Σ c_k exp(i k x), k ≥ 0."""
    lines = np.fft.rfft(cycle, norm="forward")
    lines[1:] *= 2
    return lines

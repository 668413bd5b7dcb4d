"""The parts of the model that repeat with the carrier, at every sample of a tile. `tile` names them."""

import math
from dataclasses import dataclass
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
    base: Matrix
    pickup: Matrix | None


class CarrierTable:
    """Each term is a short Fourier series in the carrier's phase, and so a matrix product.

    Σ c_k exp(i k (x_span + x_within)) = Σ [c_k exp(i k x_within)] · exp(i k x_span)
    """

    def __init__(
        self, modulation: Modulation, drift: Drift | None, knots: Knots, equaliser: Equaliser
    ) -> None:
        self._modulation, self._drift, self._knots = modulation, drift, knots
        bench = modulation.bench
        self._has_pickup = bool(bench.crosstalk or (bench.response.ac_coupling and bench.light))
        self._errors = _equaliser_errors(modulation, equaliser)
        orders = [each.order for each in (*bench.drive, *bench.light, *bench.crosstalk)]
        self._orders = np.arange(max(1, len(self._errors) - 1, *orders) + 1)
        count = 2 * len(self._orders)
        cycle = self._terms(modulation.psi_m, np.linspace(0, TURN, count, endpoint=False))
        advance = TURN / modulation.samples_per_period
        within = phasor(np.outer(np.arange(knots.spacing) * advance, self._orders))
        series = [within * _one_sided(term)[:-1] for term in cycle]
        self._weights = [np.hstack([each.real, -each.imag[:, 1:]]).astype(knots.dtype) for each in series]

    def at(self, start: int, spans: int) -> CarrierTerms:
        """For so many spans from the record index `start`."""
        drift = self._drift
        terms = self._steady(start, spans) if drift is None else self._drifting(drift, start, spans)
        return CarrierTerms(terms[0], terms[1], terms[2], terms[3] if self._has_pickup else None)

    def _terms(self, psi_m: Matrix | float, carrier: Matrix) -> list[Matrix]:
        turn = phasor(carrier)
        terms = _model_terms(self._modulation.bench, psi_m, turn)[: 4 if self._has_pickup else 3]
        if not len(self._errors):
            return terms
        errors = self._errors.astype(turn.dtype).T
        return [term + polyval(turn, error).real for term, error in zip(terms, errors, strict=False)]

    def _steady(self, start: int, spans: int) -> list[Matrix]:
        advance = TURN * self._knots.spacing / self._modulation.samples_per_period
        carrier = wrap(np.arange(spans) * advance + self._modulation.carrier(start, 1))
        angles = np.outer(self._orders.astype(self._knots.dtype), carrier.astype(self._knots.dtype))
        harmonics = np.vstack([np.cos(angles), np.sin(angles[1:])])
        return [weights @ harmonics for weights in self._weights]

    def _drifting(self, drift: Drift, start: int, spans: int) -> list[Matrix]:
        knots, count = self._knots, spans * self._knots.spacing
        psi_m, theta = drift.at(np.arange(count, dtype=np.float64) + start)
        carrier = wrap(carrier_phase(self._modulation.samples_per_period, 0.0, start, count) + theta)
        return self._terms(knots.fold(psi_m), knots.fold(carrier))


def _model_terms(bench: Bench, psi_m: Matrix | float, turn: NDArray[Any]) -> list[Matrix]:
    """Shift, gain, base and pickup."""
    shift, gain, pickup = psi_m * bench.shift(turn), bench.gain(turn), bench.pickup(turn)
    if bench.response.ac_coupling:
        return [shift, gain, np.ones_like(gain), pickup + (gain - 1) / bench.visibility]
    return [shift, gain, gain, pickup]


def _equaliser_errors(modulation: Modulation, equaliser: Equaliser) -> NDArray[np.complex128]:
    """Orders × terms: what detector and equaliser together add to each term, as one-sided Fourier series.

    No filter can restore the harmonics near and beyond half the sample rate. For a still phase the model can
    follow instead: the filtered gain · exp(i shift) has a size and an angle, which replace the two.
    """
    bench = modulation.bench
    band = bench.bandwidth(modulation.psi_m, least=math.inf)
    if bench.response.is_flat or band > _MOST_ORDERS:
        return np.empty((0, 4), dtype=np.complex128)
    count = 8 * math.ceil(band)
    turn = phasor(np.linspace(0, TURN, count, endpoint=False))
    shift, gain, base, pickup = _model_terms(bench, modulation.psi_m, turn)
    passed = equaliser.overall_gain(np.fft.fftfreq(count, 1 / count).astype(np.float64))
    fringe, new_base, new_pickup = np.fft.ifft(np.fft.fft([gain * phasor(shift), base, pickup]) * passed)
    changes = (
        np.angle(fringe * phasor(-shift)),
        abs(fringe) - gain,
        new_base.real - base,
        new_pickup.real - pickup,
    )
    errors = np.array([_one_sided(each)[: min(count // 2, _MOST_ORDERS)] for each in changes]).T
    return errors[: np.flatnonzero(np.abs(errors).max(axis=1) > _NEGLIGIBLE).max(initial=-1) + 1]


def _one_sided(cycle: FloatArray) -> NDArray[np.complex128]:
    """The c_k of cycle(x) = Re Σ c_k exp(i k x), k ≥ 0."""
    lines = np.fft.rfft(cycle, norm="forward")
    lines[1:] *= 2
    return lines

"""The parts of the model that repeat with the carrier, at every sample of a tile."""

import math
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from harmophase.arrays import TURN, FloatArray, wrap
from harmophase.drift import Drift
from harmophase.likelihood.equaliser import Equaliser
from harmophase.model.harmonics import phasor
from harmophase.model.signal import CarrierTerms
from harmophase.modulation import Modulation, carrier_phase
from harmophase.numerics.splines import Signal

_NEGLIGIBLE = 2e-5
"""A harmonic of the equaliser's error that is smaller than this is left out."""
_MOST_ORDERS = 64
"""Of that error. A modulation with more harmonics has enough samples for the equaliser to be exact."""


class CarrierTable:
    """Each term is a short Fourier series in the carrier's phase, and so a matrix product.

    Σ c_k exp(i k (x_cell + x_within)) = Σ exp(i k x_cell) · [c_k exp(i k x_within)]
    """

    def __init__(self, modulation: Modulation, drift: Drift | None, cell: int, equaliser: Equaliser) -> None:
        self._modulation, self._drift, self._cell = modulation, drift, cell
        bench = modulation.bench
        self._errors = _equaliser_errors(modulation, equaliser)
        orders = [each.order for each in (*bench.drive, *bench.light, *bench.crosstalk)]
        self._orders = np.arange(max([1, *orders, *(len(each) - 1 for each in self._errors.values())]) + 1)
        cycle = self._terms(modulation.psi_m, np.linspace(0, TURN, 2 * len(self._orders), endpoint=False))
        within = phasor(np.outer(self._orders, np.arange(cell) * (TURN / modulation.samples_per_period)))
        series = {name: within * _one_sided(term)[:-1, None] for name, term in cycle.items()}
        self._weights = {name: np.vstack([each.real, -each.imag[1:]]) for name, each in series.items()}

    def at(self, start: int, cells: int, dtype: Any) -> CarrierTerms:
        """For one stretch of so many cells from the record index `start`."""
        modulation, count = self._modulation, cells * self._cell
        if self._drift is None:
            advance = TURN * self._cell / modulation.samples_per_period
            carrier = wrap(np.arange(cells) * advance + modulation.carrier(start, 1))
            angles = np.outer(carrier.astype(dtype), self._orders.astype(dtype))
            harmonics = np.hstack([np.cos(angles), np.sin(angles[:, 1:])])
            terms = {
                name: (harmonics @ each.astype(dtype)).reshape(1, count)
                for name, each in self._weights.items()
            }
        else:
            psi_m, theta = self._drift.at(np.arange(count, dtype=np.float64) + start)
            carrier = wrap(carrier_phase(modulation.samples_per_period, 0.0, start, count) + theta)
            terms = self._terms(psi_m.astype(dtype), carrier.astype(dtype)[None])
        return CarrierTerms(terms["shift"], terms["gain"], terms["base"], terms.get("pickup"))

    def _terms(self, psi_m: Signal | float, carrier: Signal) -> dict[str, Signal]:
        turn = phasor(carrier)
        terms = _by_name(CarrierTerms.of(self._modulation.bench, psi_m, turn))
        for name, errors in self._errors.items():
            terms[name] = terms[name] + polyval(turn, errors.astype(turn.dtype)).real
        return terms


def _by_name(terms: CarrierTerms) -> dict[str, Signal]:
    return {name: term for name, term in vars(terms).items() if term is not None}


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
    terms = _by_name(CarrierTerms.of(bench, modulation.psi_m, turn))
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

"""The other values of ψm and θ that give the very same samples at 3, 4 or 6 samples a period.

There a change of the shifts can be one constant, plus whole turns, at every sample. The phase absorbs it.
"""

import cmath
from dataclasses import replace

import numpy as np

from harmophase.arrays import TURN
from harmophase.calibration.fit import ModelFit
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.record import polynomials
from harmophase.model.parameters import LIGHT, PSI, THETA

_PERIODS = (3, 4, 6)
_WHOLE = 0.01
"""Samples. Farther from a whole N, the aliases slide apart within a pilot's length."""
_TURNS = np.arange(-6, 7)
"""Enough for any ψm that the map covers."""


def aliases(estimate: Estimate) -> list[Estimate]:
    """Estimates that fit as well as this one if its clock is synchronous."""
    period = round(estimate.period)
    if period not in _PERIODS or abs(estimate.period - period) > _WHOLE:
        return []
    # A sample's shift is Im(phasor · carrier), so two steps between samples fix the phasor's change.
    steps = np.diff(np.exp(1j * TURN / period * np.arange(3)))
    turns = np.stack(np.meshgrid(_TURNS, _TURNS)).reshape(2, -1)
    real, imaginary = np.linalg.solve(
        np.stack([steps.imag, steps.real], axis=1), TURN * turns[:, turns.any(axis=0)]
    )
    phasor = cmath.rect(estimate.values[PSI], estimate.carrier_at(round(estimate.origin)))
    found = []
    for other in (phasor + real + 1j * imaginary).tolist():
        values, turn = estimate.values.copy(), cmath.phase(other / phasor)
        light = complex(*values[LIGHT]) * cmath.rect(1, -turn)
        values[PSI], values[THETA], values[LIGHT] = abs(other), values[THETA] + turn, (light.real, light.imag)
        found.append(replace(estimate, values=values))
    return found


def with_phase_of(alias: Estimate, fit: ModelFit) -> ModelFit:
    """The fit with each window's phase moved by the constant that makes up for the alias's shifts."""
    length, phase = fit.windows.layout.length, fit.own.phase.copy()
    for sign, estimate in ((1, fit.estimate), (-1, alias)):
        _, turn = estimate.carrier_on(fit.windows, slice(None), np.array([float(length // 2)]))
        phase[:, 0] += (
            sign * estimate.values[PSI] * estimate.bench.shift(turn[:, 0]) / polynomials(length)[0, 0]
        )
    return replace(fit, own=replace(fit.own, phase=phase))

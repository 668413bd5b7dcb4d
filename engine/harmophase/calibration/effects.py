"""What each fault of a bench would do to the phase, if it alone were left uncorrected."""

import math
from dataclasses import replace

import numpy as np

from harmophase.algorithms import choose_scheme
from harmophase.arrays import TURN
from harmophase.calibration.result import Effect
from harmophase.model import Bench
from harmophase.model.parameters import FAMILIES

_PHASES = np.arange(64, dtype=np.float64) * (TURN / 64)
"""Enough for the error of a fringe's highest harmonic."""
_AMPLE_PERIOD = 64.0
_NOISE_GAIN = 15.0
"""Where the record's own sampling is nearly singular, the errors are those of an ample one."""
_FIELDS = {family.effect: family.name if hasattr(Bench, family.name) else "response" for family in FAMILIES}
"""The field of a bench that holds each effect."""


def effects_of(bench: Bench, psi_m: float, theta: float, samples_per_period: float) -> tuple[Effect, ...]:
    """The bench's faults, the most harmful first.

    The error is that of `compensated` at the true ψm and θ, for a still phase, less its mean.
    """
    ideal = Bench(visibility=bench.visibility)
    faults = {name: replace(ideal, **{field: getattr(bench, field)}) for name, field in _FIELDS.items()}
    if not (faults := {name: alone for name, alone in faults.items() if alone != ideal}):
        return ()
    ample = max(_AMPLE_PERIOD, 4 * bench.bandwidth(psi_m))
    for period in (min(samples_per_period, ample), ample):
        algorithm = choose_scheme("compensated", samples_per_period=period).design(psi_m, theta)
        if algorithm.noise_gain < _NOISE_GAIN:
            break
    found = []
    for name, alone in faults.items():
        samples = alone.still_signal(psi_m, algorithm.window.carrier, _PHASES)
        error = np.unwrap(np.angle(samples @ (algorithm.b + 1j * algorithm.a) * np.exp(-1j * _PHASES)))
        found.append(Effect(name, _size(alone, _FIELDS[name], psi_m), float(error.std())))
    return tuple(sorted(found, key=lambda effect: -effect.phase_error))


def _size(bench: Bench, field: str, psi_m: float) -> float:
    if field != "response":
        return math.hypot(*(harmonic.size for harmonic in getattr(bench, field)))
    strengths = bench.line_strengths(psi_m)[1:]
    change = np.abs(bench.response.at(np.arange(1, len(strengths) + 1)) - 1)
    return float(np.linalg.norm(strengths * change) / np.linalg.norm(strengths))

"""What each fault of a bench would do to the phase, if it alone were left uncorrected."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harmophase.algorithms import LinearAlgorithm, choose_scheme
from harmophase.arrays import TURN
from harmophase.calibration.result import Calibration, Effect
from harmophase.model import IDEAL_BENCH, Bench
from harmophase.model.parameters import DEPTH, FAMILIES, SPUR
from harmophase.model.sources import Beam, Spur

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
    algorithm = _judge(bench, psi_m, theta, samples_per_period)
    found = []
    for name, alone in faults.items():
        samples = alone.still_signal(psi_m, algorithm.window.carrier, _PHASES)
        error = np.unwrap(np.angle(samples @ (algorithm.b + 1j * algorithm.a) * np.exp(-1j * _PHASES)))
        found.append(Effect(name, _size(alone, _FIELDS[name], psi_m), float(error.std())))
    return tuple(sorted(found, key=lambda effect: -effect.phase_error))


def effects_of_sources(found: Calibration) -> list[Effect]:
    """Of all further beams together, and of all spurs. Their phases are taken to be unrelated."""
    algorithm = _judge(IDEAL_BENCH, found.psi_m, found.theta, found.samples_per_period)
    carrier, weights = algorithm.window.carrier - found.theta, algorithm.b + 1j * algorithm.a

    def leak(source: Beam | Spur) -> float:
        turned = carrier * (found.samples_per_period / source.samples_per_period)
        if isinstance(source, Spur):
            shift = turned[None]
        else:
            lags = _PHASES * (source.samples_per_period != found.samples_per_period)
            shift = source.psi_m * np.sin(turned + source.theta + lags[:, None])
        power = sum(np.square(np.abs(wave(shift) @ weights)).mean() for wave in (np.cos, np.sin))
        return math.sqrt(power / 4) * source.amplitude / found.amplitude

    kinds: dict[str, Sequence[Beam | Spur]] = {DEPTH.effect: found.beams, SPUR.effect: found.interference}
    return [
        Effect(
            name,
            math.hypot(*(each.amplitude for each in sources)) / found.amplitude,
            math.hypot(*map(leak, sources)),
        )
        for name, sources in kinds.items()
        if sources
    ]


def _judge(bench: Bench, psi_m: float, theta: float, samples_per_period: float) -> LinearAlgorithm:
    ample = max(_AMPLE_PERIOD, 4 * bench.bandwidth(psi_m))
    for period in (min(samples_per_period, ample), ample):
        algorithm = choose_scheme("compensated", samples_per_period=period).design(psi_m, theta)
        if algorithm.noise_gain < _NOISE_GAIN:
            break
    return algorithm


def _size(bench: Bench, field: str, psi_m: float) -> float:
    if field != "response":
        return math.hypot(*(harmonic.size for harmonic in getattr(bench, field)))
    strengths = bench.line_strengths(psi_m)[1:]
    change = np.abs(bench.response.at(np.arange(1, len(strengths) + 1)) - 1)
    return float(np.linalg.norm(strengths * change) / np.linalg.norm(strengths))

"""A user's own coefficients, checked against an ideal signal before they are trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from harmophase.algorithms.detection import carrier_harmonics
from harmophase.algorithms.linear import Scheme
from harmophase.algorithms.weights import with_offset
from harmophase.algorithms.window import is_ideal, linear_part
from harmophase.arrays import TURN, ComplexArray, FloatArray, wrap
from harmophase.checks import whole
from harmophase.model import IDEAL_BENCH, Bench
from harmophase.modulation import DEFAULT_SAMPLES_PER_PERIOD, MAX_PSI_M, carrier_phase
from harmophase.problems import HarmophaseError, ResultWarning

_REFUSED_ERROR = 1e-3
_WARNED_ERROR = 1e-6
_ROUNDED_STEPS = 2.0
"""Whole numbers may instead miss φ by this many of their steps, if they are as fine as five bits."""
_LEAST_ROUNDED_PEAK = 15
_PHASES = np.linspace(0, TURN, 64, endpoint=False)
_MAX_OVERLAP = 64
"""Time and memory grow with the number of windows that share a sample."""


@dataclass(frozen=True)
class Coefficients:
    """The algorithm φ = atan2(Σ a u, Σ b u), at any common positive scale.

    `step` is the number of samples between windows. `shifts` is each sample's phase shift in radians where
    the modulation is not harmonic; the shifts must then repeat every `step` samples.
    """

    a: Sequence[float] | FloatArray
    b: Sequence[float] | FloatArray
    step: int | None = None
    shifts: Sequence[float] | FloatArray | None = None


def own_scheme(
    own: Coefficients, psi_m: float | None, theta: float, samples_per_period: float | None, bench: Bench
) -> Scheme:
    """The coefficients as they are. They must give φ on `bench`, as far as any linear algorithm can."""
    a, b = _vector("a", own.a), _vector("b", own.b)
    given_shifts = None if own.shifts is None else _vector("shifts", own.shifts)
    lengths = [len(vector) for vector in (a, b, given_shifts) if vector is not None]
    if len(set(lengths)) > 1 or len(a) < 3:
        raise _refusal(f"a, b and any shifts need one length of at least 3, but have the lengths {lengths}.")
    step = None if own.step is None else whole("algorithm", own.step, 1, 2**31)
    if samples_per_period is not None and samples_per_period % 1:
        raise _refusal(
            f"Fixed coefficients need a whole samples_per_period, not {samples_per_period:.9g}. "
            "Use the algorithm compensated."
        )
    if given_shifts is not None:
        if not is_ideal(bench):
            raise HarmophaseError(
                "conflicting_parameters",
                "A bench's terms follow a harmonic carrier, and own shifts have none. Leave out the bench, "
                "or give psi_m and theta in place of the shifts.",
                "bench",
            )
        period = step = _step_of_shifts(given_shifts, step or int(samples_per_period or 0))
    elif psi_m is None:
        raise HarmophaseError(
            "missing_parameter",
            "Own coefficients hold for one psi_m. Give that as a single number, or give their shifts.",
            "psi_m",
        )
    else:
        period = int(samples_per_period or DEFAULT_SAMPLES_PER_PERIOD)
        step = step or period
        if step % period:
            raise _refusal(
                f"With a step of {step} each window would see other shifts. "
                f"Use a multiple of samples_per_period ({period})."
            )
    if len(a) > _MAX_OVERLAP * step:
        raise _refusal(
            f"A window of {len(a)} samples spans over {_MAX_OVERLAP} steps. Raise step, or use decimate."
        )
    signals = still_signals(psi_m or 0.0, carrier_phase(period, theta, 0, len(a)), given_shifts, bench)
    a, b, warnings = _normalise(a, b, signals, "an ideal signal" if is_ideal(bench) else "this bench")
    if not (bench.light or bench.crosstalk):
        # Without their rounding residue of a sum, the error no longer grows with the signal's offset.
        a, b = a - a.mean(), b - b.mean()
    weigh = partial(with_offset, a, b)
    return Scheme("custom", len(a), step, period, weigh, own_shifts=given_shifts, warnings=warnings)


def still_signals(psi_m: float, carrier: FloatArray, shifts: FloatArray | None, bench: Bench) -> FloatArray:
    """A window's samples at phases spread evenly over a turn, on the linear part of a bench."""
    if shifts is not None:
        return IDEAL_BENCH.signal(0.0, 0.0, _PHASES[:, None] + shifts)
    if not bench.response.is_flat:
        carrier_harmonics(bench, psi_m, len(_PHASES) * len(carrier))  # It refuses what would take too long.
    return linear_part(bench).still_signal(psi_m, carrier, _PHASES)


def departures(a: FloatArray, b: FloatArray, signals: FloatArray) -> ComplexArray:
    """Σ (b + i a) u ÷ exp(iφ) for `still_signals`: its angle is the phase error, and its size the scale."""
    sums: ComplexArray = (signals @ b + 1j * (signals @ a)) * np.exp(-1j * _PHASES)
    return sums


def tolerated_error(a: FloatArray, b: FloatArray) -> float:
    """The error on a still signal beyond which coefficients are taken for a mistake."""
    largest = float(max(np.abs(a).max(), np.abs(b).max()))
    rounded = largest >= _LEAST_ROUNDED_PEAK and not ((a % 1).any() or (b % 1).any())
    return max(_REFUSED_ERROR, _ROUNDED_STEPS / largest if rounded else 0.0)


def _refusal(detail: str) -> HarmophaseError:
    return HarmophaseError("invalid_coefficients", detail, "algorithm")


def _vector(name: str, values: Sequence[float] | FloatArray) -> FloatArray:
    try:
        vector = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        vector = np.array(np.nan)
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise _refusal(f"The algorithm's {name} must be a list of finite numbers.")
    if name == "shifts" and (np.abs(vector) > MAX_PSI_M).any():
        raise _refusal(f"The algorithm's shifts must be in radians, within ±{MAX_PSI_M:g}.")
    return vector


def _step_of_shifts(shifts: FloatArray, stated: int) -> int:
    def repeats(step: int) -> bool:
        return bool((np.abs(wrap(shifts[step:] - shifts[:-step])) < _REFUSED_ERROR).all())

    if not stated:
        # An "N + 1" algorithm ends on the shift that it starts with, and shares that sample.
        return len(shifts) - 1 if repeats(len(shifts) - 1) else len(shifts)
    if not repeats(stated):
        raise _refusal(
            f"Windows {stated} samples apart overlap, but the shifts do not repeat after {stated} samples. "
            "Set step to the modulation's period."
        )
    return stated


def _normalise(
    a: FloatArray, b: FloatArray, signals: FloatArray, subject: str
) -> tuple[FloatArray, FloatArray, tuple[ResultWarning, ...]]:
    """Scale the coefficients to return Um, and refuse them unless they return φ."""
    tolerated, largest = tolerated_error(a, b), max(np.abs(a).max(), np.abs(b).max()) or 1.0
    a, b = a / largest, b / largest
    phasor = departures(a, b, signals)
    scale = float(np.abs(phasor).mean())
    error = float(np.abs(np.angle(phasor)).max()) if scale > 1e-12 else np.pi
    if error > tolerated:
        raise _refusal(
            f"On {subject} atan2(Σ a u, Σ b u) misses φ by up to {error:.3g} rad. a and b must each "
            "sum to zero and give sin φ and cos φ at one positive scale. Check their order and signs, and "
            "psi_m, theta and samples_per_period (or shifts)."
        )
    rounded = ResultWarning(
        "rounded_coefficients",
        f"On {subject} the coefficients miss φ by up to {error:.2g} rad. Give them with more digits.",
    )
    return a / scale, b / scale, (rounded,) if error > _WARNED_ERROR else ()

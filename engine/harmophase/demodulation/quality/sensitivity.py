"""How much of the noise, of the phase's motion and of a miscalibration reaches an algorithm's phase."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from harmophase.algorithms import LinearAlgorithm
from harmophase.arrays import FloatArray
from harmophase.model.harmonics import phasor

_STEPS = np.array([1e-4, 0.01, 0.05, 0.2, 0.5, 0.8, 1.1, 1.5, 2.0, 2.5, np.pi])
"""Radians a window at which the motion's error is tabulated. It follows a power law in between."""
_GAIN_STEP = 0.1
"""Radians a window at which the amplitude's gain is probed."""
_SMALL = 1e-4
"""Radians: a change that is small enough to give a derivative."""
_MAX_ANISOTROPY = 0.95
"""Bounds the inference from the amplitude's noise to the phase's, where nearly all noise is in one."""


@dataclass(frozen=True, eq=False)
class Sensitivity:
    noise: float
    """The phase's noise ÷ (σ/Um), as the RMS over φ."""
    anisotropy: complex
    """The phase's variance is `noise`² (1 + Re[anisotropy · exp(2iφ)]); the amplitude's has a minus there."""
    second_difference: float
    """The RMS of the noise's second difference from window to window ÷ that of the noise."""
    slow_density: float
    """The noise's power density at low frequencies ÷ its mean density."""
    by_psi_m: float
    """The RMS error for each radian by which ψm is wrong."""
    by_theta: float
    _log_motion_errors: FloatArray
    _gain_series: tuple[float, float]

    def log_gain(self, step: FloatArray) -> FloatArray:
        """The change of ln Um at a steady `step` of either sign, to second order."""
        return step * (self._gain_series[0] + step * self._gain_series[1])

    def motion_error(self, step: FloatArray) -> FloatArray:
        """The RMS error at a steady `step`, in radians a window."""
        logarithms = np.interp(np.log(step + 1e-300), np.log(_STEPS), self._log_motion_errors, left=-np.inf)
        error: FloatArray = np.exp(logarithms)
        return error


_KNOWN: WeakKeyDictionary[LinearAlgorithm, Sensitivity] = WeakKeyDictionary()


def sensitivity_of(algorithm: LinearAlgorithm) -> Sensitivity:
    if (known := _KNOWN.get(algorithm)) is None:
        known = _KNOWN[algorithm] = _derive(algorithm)
    return known


def _derive(algorithm: LinearAlgorithm) -> Sensitivity:
    window, weights = algorithm.window, algorithm.b + 1j * algorithm.a
    fringe = window.fringe()[0]

    def error(change: FloatArray) -> float:
        """The RMS error when the samples' phases change so. The sums are P exp(iφ) + M exp(−iφ)."""
        changed = fringe * phasor(change)
        wanted, image = weights @ changed, weights @ (changed - fringe).conj()
        bias = np.angle(wanted / (weights @ fringe))
        return math.hypot(bias, min(abs(image) / (abs(wanted) + 1e-300), np.pi) / math.sqrt(2))

    power = float(np.vdot(weights, weights).real)
    # Overlapping windows share noise. These are its correlations at 1, 2, … windows.
    lags = np.rint(np.arange(1, len(weights) / algorithm.step + 2) * algorithm.step).astype(int)
    shared = [np.vdot(weights[lag:], weights[:-lag]).real / power for lag in lags] + [0.0]
    anisotropy = -complex(weights @ weights).conjugate() / power
    ahead, behind = (
        math.log(abs(weights @ (fringe * phasor(step / algorithm.step * window.time)) / (weights @ fringe)))
        for step in (_GAIN_STEP, -_GAIN_STEP)
    )
    psi_m = float(window.psi_m.item())
    return Sensitivity(
        noise=float(algorithm.noise),
        anisotropy=anisotropy * _MAX_ANISOTROPY,
        second_difference=math.sqrt(6 - 8 * shared[0] + 2 * shared[1]),
        slow_density=max(1 + 2 * sum(shared), 0.1),
        by_psi_m=error(_SMALL * window.shifts / psi_m) / _SMALL,
        by_theta=error(_SMALL * psi_m * window.bench.shift_slope(window.carrier)) / _SMALL,
        _log_motion_errors=np.log([error(step / algorithm.step * window.time) + 1e-300 for step in _STEPS]),
        _gain_series=((ahead - behind) / (2 * _GAIN_STEP), (ahead + behind) / (2 * _GAIN_STEP**2)),
    )

"""What a recommendation is made of: each source's error as a function of ψm."""

from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from harmophase.analysis.exact import actual_shifts, phasor, weigh
from harmophase.analysis.inputs import Motion
from harmophase.analysis.series import Series
from harmophase.analysis.setting import Setting, Windows
from harmophase.arrays import FloatArray
from harmophase.interruption import checkpoint

NOISE_COVERAGE = 2.0
"""The budget counts noise at this many times its RMS."""
_REFERENCE_MISCALIBRATION = 0.1
_NAMES = (
    "amplitude",
    "start_phase",
    "motion",
    "noise",
    "total",
    "unit_noise",
    "amplitude_sensitivity",
    "start_phase_sensitivity",
)

Curves = dict[str, FloatArray]


@dataclass(frozen=True)
class Expected:
    """The size of each disturbance. Signs play no part."""

    delta_psi: float
    delta_theta: float
    motion: Motion
    noise: float

    def __bool__(self) -> bool:
        return bool(self.delta_psi or self.delta_theta or self.motion or self.noise)


def evaluate(setting: Setting, psi_m: FloatArray, expected: Expected, with_sensitivities: bool) -> Curves:
    """The curves at each ψm, and `noise_gain`. They are infinite where the algorithm is singular."""
    curves = {name: np.full(len(psi_m), np.inf) for name in (*_NAMES, "noise_gain")}
    for start in range(0, len(psi_m), setting.rows_per_block):
        checkpoint()
        rows = np.arange(start, min(start + setting.rows_per_block, len(psi_m)))
        windows, curves["noise_gain"][rows] = setting.design(psi_m[rows])
        regular = np.isfinite(curves["noise_gain"][rows])
        windows = windows.take(regular)
        found = _budget(windows, expected) | (sensitivities(windows) if with_sensitivities else {})
        for name, values in found.items():
            curves[name][rows[regular]] = values
    return curves


def sensitivities(windows: Windows) -> Curves:
    """The larger of the series' first two terms at a fixed miscalibration.

    Where one order leads throughout, this is in proportion to that order's worst case, as in (17). It also
    ranks algorithms whose first order is weak, or passes through zero at some ψm.
    """
    series = Series(windows)
    curves = {}
    for name, disturbance in (("amplitude", series.amplitude), ("start_phase", series.start_phase)):
        terms = enumerate(islice(series.coefficients(disturbance), 2), 1)
        sizes = [term.size * _REFERENCE_MISCALIBRATION**order for order, (term, _) in terms]
        curves[f"{name}_sensitivity"] = np.max(sizes, axis=(0, 2))
    return curves


def _budget(windows: Windows, expected: Expected) -> Curves:
    """Exact worst cases: of each source alone, and of all together with every choice of signs."""
    rates, accelerations = _signs(expected.motion.rate), _signs(expected.motion.acceleration)
    courses = [
        phasor(Motion(*each).phase(windows.time)) for each in product(rates, accelerations) if any(each)
    ]
    curves = {
        name: np.zeros(len(windows.weights)) for name in ("amplitude", "start_phase", "motion", "total")
    }

    def record(name: str, worst: FloatArray) -> None:
        np.maximum(curves[name], worst, out=curves[name])

    for delta_psi, delta_theta in product(
        {0.0, *_signs(expected.delta_psi)}, {0.0, *_signs(expected.delta_theta)}
    ):
        phasors = phasor(actual_shifts(windows, delta_psi, delta_theta))
        if delta_psi or delta_theta:
            record("total", still := weigh(windows, phasors).worst())
            if not (delta_psi and delta_theta):
                record("amplitude" if delta_psi else "start_phase", still)
        for course in courses:
            record("total", moving := weigh(windows, phasors * course).worst())
            if not (delta_psi or delta_theta):
                record("motion", moving)
    noise = NOISE_COVERAGE * expected.noise * windows.noise_rms
    return curves | {"noise": noise, "total": curves["total"] + noise, "unit_noise": windows.noise_rms}


def _signs(size: float) -> set[float]:
    return {size, -size}

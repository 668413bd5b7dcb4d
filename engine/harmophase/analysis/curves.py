"""What a recommendation is made of: each source's error as a function of ψm."""

from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from harmophase.algorithms.window import is_ideal
from harmophase.analysis.exact import respond
from harmophase.analysis.inputs import STILL, Motion
from harmophase.analysis.series import Series
from harmophase.analysis.setting import Setting, WindowTable
from harmophase.arrays import FloatArray
from harmophase.interruption import checkpoint

NOISE_COVERAGE = 2.0
"""The budget counts noise at this many times its RMS."""
_REFERENCE_MISCALIBRATION = 0.1
_FAINTEST = 1e-12
_NAMES = (
    "amplitude",
    "start_phase",
    "motion",
    "noise",
    "bench",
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
    size, faulty = setting.rows_per_block(float(psi_m.max(initial=0))), not is_ideal(setting.bench)
    for start in range(0, len(psi_m), size):
        checkpoint()
        rows = np.arange(start, min(start + size, len(psi_m)))
        windows, noise_gain = setting.design(psi_m[rows])
        ideal, ideal_gain = setting.on_ideal_bench.design(psi_m[rows]) if faulty else (windows, noise_gain)
        regular = np.isfinite(noise_gain + ideal_gain)
        curves["noise_gain"][rows] = np.where(regular, noise_gain, np.inf)
        ideal = ideal.take(regular)
        found = _budget(windows.take(regular) if faulty else ideal, ideal, expected)
        for name, values in (found | (sensitivities(ideal) if with_sensitivities else {})).items():
            curves[name][rows[regular]] = values
    return curves


def sensitivities(windows: WindowTable) -> Curves:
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


def _budget(windows: WindowTable, ideal: WindowTable, expected: Expected) -> Curves:
    """Exact worst cases: of each source alone, and of all together with every choice of signs.

    A source alone acts on an ideal bench, whose windows are `ideal`.
    """
    rates, accelerations = _signs(expected.motion.rate), _signs(expected.motion.acceleration)
    motions = {STILL, *(Motion(*each) for each in product(rates, accelerations))}
    names = ("amplitude", "start_phase", "motion")
    curves = {name: np.zeros(len(windows.weights)) for name in (*names, "bench", "total")}
    for sizes in product({0.0, *_signs(expected.delta_psi)}, {0.0, *_signs(expected.delta_theta)}, motions):
        if not (acting := [name for name, size in zip(names, sizes, strict=True) if size]):
            continue
        worst = respond(windows, *sizes).worst()
        curves["total"] = np.maximum(curves["total"], worst)
        if len(acting) == 1:
            alone = worst if windows is ideal else respond(ideal, *sizes).worst()
            curves[acting[0]] = np.maximum(curves[acting[0]], alone)
    unit_noise = windows.noise_rms
    if windows is not ideal:
        undisturbed = respond(windows)
        curves["bench"] = undisturbed.worst()
        curves["total"] = np.maximum(curves["total"], curves["bench"])
        # A filter that the weights do not correct lowers the sums, and the noise counts for more.
        unit_noise = unit_noise / np.maximum(np.abs(undisturbed.direct).mean(axis=1), _FAINTEST)
    noise = NOISE_COVERAGE * expected.noise * unit_noise
    return curves | {"noise": noise, "total": curves["total"] + noise, "unit_noise": unit_noise}


def _signs(size: float) -> set[float]:
    return {size, -size}

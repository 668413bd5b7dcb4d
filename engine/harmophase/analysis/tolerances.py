"""The inverse question: how much miscalibration a given phase error leaves room for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards
from harmophase.algorithms.window import is_ideal
from harmophase.analysis.exact import respond
from harmophase.analysis.grid import ParameterGrid
from harmophase.analysis.inputs import check_max_error
from harmophase.analysis.setting import BenchArgument, WindowTable, make_setting_at
from harmophase.arrays import FloatArray, IndexArray
from harmophase.problems import ResultWarning

_PRECISION = 1e-8
_MAX_REFINEMENTS = 60
_SCAN_SHIFT = 0.1
"""Radians by which a sample's phase may change in one step of the scan: too little to hide a peak."""
_SCAN_SHARE = 0.05
"""The step as a share of the way so far, once the samples' phases have moved by radians."""
_BENCH_CAUTION = 1e-3
"""A bench can steepen the error beyond the bound for an ideal signal, so its scan starts further in."""
_NO_START_PHASE = ResultWarning(
    "no_start_phase", "Own shifts have no start phase, so delta_theta has no value."
)

Excess = Callable[[FloatArray, IndexArray], FloatArray]
"""log(worst case / max_error) for sizes of a miscalibration, at the given rows."""


@dataclass(frozen=True, eq=False)
class Tolerance:
    """Arrays have ψm's shape, and are NaN where the guards forbid it."""

    delta_psi: FloatArray
    """The largest relative error of the amplitude, alone and of either sign."""
    delta_theta: FloatArray
    """The same for the start phase, in radians."""
    algorithm: str
    """The name of the algorithm analysed."""
    warnings: tuple[ResultWarning, ...]
    """Reasons why the figures may be wrong or missing."""


def tolerance(
    *,
    max_error: float,
    psi_m: ArrayLike | None = None,
    theta: float = 0.0,
    samples_per_period: float | None = None,
    algorithm: str | Coefficients = "auto",
    order: int | None = None,
    guards: Guards = DEFAULT_GUARDS,
    bench: BenchArgument = None,
    correct_bench: bool = False,
    max_work: float | None = None,
) -> Tolerance:
    """The sizes of Δψ and of Δθ up to which the exact worst case stays within `max_error` radians.

    Each holds alone, for both signs and for every smaller size.

    Args:
        max_error: The largest acceptable phase error, in radians.
        psi_m: The modulation amplitude in radians, or an array of them. Own shifts need none.
        theta: The carrier's phase at a window's first sample, as the algorithm assumes it.
        samples_per_period: N, which may be fractional (default 4).
        algorithm: `auto`, `ols4`, `4+1`, `ols`, `compensated`, `pgc`, `robust`, or `Coefficients`.
        order: Degree of the motion that `compensated` or `robust` cancels (default 2).
        guards: How close to a singularity the algorithm may be used.
        bench: The hardware's faults, such as a calibration's `bench`. Their error is part of the result.
        correct_bench: Give the algorithm its corrections for the bench, as a demodulation that knows the
            bench does. By default it is left as it is, and the whole error of the faults shows.
        max_work: Refuse a call that costs more; see `DEFAULT_MAX_WORK`.

    Returns:
        The two sizes, in the shape of `psi_m`. They are 0 where the bench alone exceeds `max_error`.

    >>> print(tolerance(psi_m=np.pi / 2, max_error=1e-3).delta_psi.round(5))
    0.00127
    """
    setting, amplitudes = make_setting_at(
        psi_m, algorithm, theta, samples_per_period, order, guards, bench, correct_bench
    )
    max_error = check_max_error(max_error)
    grid = ParameterGrid(setting, amplitudes)
    # A larger error is further away, and the scan takes more steps to reach it.
    steps = 32 + 40 * np.sqrt(max_error) + 35 * max_error
    grid.check_work(grid.work(steps if is_ideal(setting.bench) else 2 * steps), max_work)

    harmonic = setting.scheme.own_shifts is None
    delta_psi, delta_theta = grid.table(), grid.table()
    for block in grid.blocks():
        # At Δψ = −1 no modulation is left, and Δθ = π turns φ into −φ: the error has reached π by then.
        delta_psi[block.rows, 0] = _first_crossing(block.windows, max_error, "delta_psi", 1.0)
        if harmonic:
            delta_theta[block.rows, 0] = _first_crossing(block.windows, max_error, "delta_theta", np.pi)
    warnings = grid.warnings() + (() if harmonic else (_NO_START_PHASE,))
    if (delta_psi == 0).any():
        message = "The algorithm misses max_error through rounding alone, which leaves no tolerance."
        if not is_ideal(setting.bench):
            remedy = "Mend the bench" if setting.corrected else "Set correct_bench, mend the bench"
            message = (
                "Where the tolerance is 0, the bench's faults alone cause more than max_error. "
                f"{remedy}, or allow a larger error."
            )
        warnings += (ResultWarning("max_error_unreachable", message),)
    return Tolerance(grid.restore(delta_psi), grid.restore(delta_theta), setting.scheme.name, warnings)


def _first_crossing(windows: WindowTable, max_error: float, source: str, limit: float) -> FloatArray:
    def excess(size: FloatArray, rows: IndexArray) -> FloatArray:
        chosen = windows if len(rows) == len(windows.weights) else windows.take(rows)
        sizes = [(each, 0.0) if source == "delta_psi" else (0.0, each) for each in (size, -size)]
        worst = np.maximum(*(respond(chosen, *each).worst() for each in sizes))
        logarithm: FloatArray = np.log(np.maximum(worst / max_error, 1e-30))
        return logarithm

    # No sample's phase changes by more than reach × size, so the error cannot cross below `start`.
    largest = windows.shifts if source == "delta_psi" else np.hypot(windows.shifts, windows.slopes)
    reach = np.abs(largest).max(axis=(1, 2))
    margin = np.clip(max_error - respond(windows).worst(), _PRECISION * max_error, 1.0)
    start = margin / (2 * reach * windows.total_weight.max(axis=1))
    if not is_ideal(bench := windows.bench):
        start *= _BENCH_CAUTION * min(abs(bench.visibility), 1)
    inside, outside = _scan(excess, np.minimum(start, limit), reach, limit)
    return _refine(excess, inside, outside)


def _scan(
    excess: Excess, start: FloatArray, reach: FloatArray, limit: float
) -> tuple[FloatArray, FloatArray]:
    """Step outwards to the first size that errs too much. Both ends come as the rows (size, excess)."""
    rows = np.arange(len(start))
    outside = np.stack([start, excess(start, rows)])
    inside = np.zeros_like(outside)
    while len(rows := rows[(outside[1, rows] <= 0) & (inside[0, rows] < limit)]):
        inside[:, rows] = size, over = outside[:, rows]
        # Aim a little beyond where an error in proportion to the size would cross.
        step = size * (np.minimum(1.2 * np.exp(-over), 16) - 1)
        longest = np.maximum(_SCAN_SHIFT / reach[rows], _SCAN_SHARE * size)
        size = np.minimum(size + np.minimum(step, longest), limit)
        outside[:, rows] = size, excess(size, rows)
    return inside, outside


def _refine(excess: Excess, inside: FloatArray, outside: FloatArray) -> FloatArray:
    """Close in on the crossing from both sides, and return the side that holds.

    This is false position in its Anderson–Björck form, on logarithmic axes where the error is nearly a line.
    """
    rows = np.flatnonzero((inside[0] > 0) & (outside[1] > 0))
    safe: FloatArray = inside[0].copy()
    # Aiming just short of the crossing lets the last step land on the side that holds.
    aim = np.array([[0.0], [_PRECISION / 2]])
    older, newer = inside[:, rows] + aim, outside[:, rows] + aim
    going = older[1] < 0
    for _ in range(_MAX_REFINEMENTS):
        rows, older, newer = rows[going], older[:, going], newer[:, going]
        if not len(rows):
            break
        share = newer[1] / (newer[1] - older[1])
        size = newer[0] * (older[0] / newer[0]) ** np.clip(share, 1e-12, 1 - 1e-12)
        over = excess(size, rows) + _PRECISION / 2
        holds = over <= _PRECISION / 2
        safe[rows[holds]] = size[holds]
        crossed = (over > 0) != (newer[1] > 0)
        damping = 1 - over / newer[1]
        older[1] *= np.where(damping > 0.1, damping, 0.5)
        older, newer = np.where(crossed, newer, older), np.stack([size, over])
        going = (np.abs(over) > _PRECISION / 2) & (np.abs(older[0] - size) > _PRECISION * size)
    return safe

"""The phase error by its Taylor series, with a check of where the series can be trusted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards
from harmophase.analysis.exact import respond
from harmophase.analysis.grid import GridBlock, ParameterGrid
from harmophase.analysis.inputs import STILL, Motion, check_motion, check_noise
from harmophase.analysis.series import Series
from harmophase.analysis.setting import Setting, make_setting_at
from harmophase.arrays import BoolArray, FloatArray
from harmophase.model.harmonics import phasor
from harmophase.problems import ResultWarning

_VALID_SHARE = 0.1
_ROUNDING = 4 * np.finfo(np.float64).eps
_LARGEST_LINEAR_NOISE = 0.3
"""Radians RMS. About here the noise formula falls 10 % short."""
_EVALUATIONS = 3
_EVALUATIONS_PER_SOURCE = 3
_ROBUST_ORDERS = 4
_ROBUST_EVALUATIONS = 40


@dataclass(frozen=True, eq=False)
class ErrorTerms:
    """Each source's error in radians: signed at a given φ0, else its own worst case."""

    amplitude: FloatArray
    start_phase: FloatArray
    motion: FloatArray


@dataclass(frozen=True, eq=False)
class AnalyticError:
    """Arrays have the parameters' broadcast shape, and are NaN where the guards forbid ψm."""

    error: FloatArray
    """Radians: the sum of the terms at φ0, or that sum's largest magnitude over φ0.

    For `robust` the sum also holds the products of the sources.
    """
    terms: ErrorTerms
    """The share of each source: `amplitude`, `start_phase` and `motion`."""
    noise_rms: FloatArray
    """Radians: at φ0, or the RMS over φ0."""
    valid: BoolArray
    """False where `error` is further from the exact value than 10 % of the exact worst case."""
    algorithm: str
    """The name of the algorithm analysed."""
    warnings: tuple[ResultWarning, ...]
    """Reasons why the figures may be wrong or missing."""


def analytic_error(
    *,
    psi_m: ArrayLike | None = None,
    theta: float = 0.0,
    samples_per_period: float | None = None,
    algorithm: str | Coefficients = "auto",
    order: int | None = None,
    guards: Guards = DEFAULT_GUARDS,
    phi0: ArrayLike | None = None,
    delta_psi: ArrayLike = 0.0,
    delta_theta: ArrayLike = 0.0,
    phase_rate: float = 0.0,
    phase_acceleration: float = 0.0,
    noise: float = 0.0,
    max_work: float | None = None,
) -> AnalyticError:
    """The phase error to leading order in each source. Angles are in radians.

    `psi_m`, `phi0`, `delta_psi` and `delta_theta` broadcast against each other.

    Args:
        psi_m: The modulation amplitude that the algorithm assumes. Own shifts need none.
        theta: The carrier's phase at a window's first sample, as the algorithm assumes it.
        samples_per_period: N, which may be fractional (default 4).
        algorithm: `auto`, `ols4`, `4+1`, `ols`, `compensated`, `pgc`, `robust`, or `Coefficients`.
        order: Degree of the motion that `compensated` or `robust` cancels (default 2).
        guards: How close to a singularity the algorithm may be used.
        phi0: The true phase at the window's centre. Without it the result is the worst case over φ0 and,
            at a fractional N, over the windows; with it, it is that of a record's first window.
        delta_psi: Relative error of the amplitude. It scales own shifts.
        delta_theta: Error of the start phase. Own shifts have no start phase and refuse it.
        phase_rate: δ, in radians a sample.
        phase_acceleration: γ, in radians a sample squared.
        noise: White noise on the samples, σ/Um.
        max_work: Refuse a call that costs more; see `DEFAULT_MAX_WORK`.

    Returns:
        The error, each source's term, the noise, and where the series is valid.

    >>> print(analytic_error(psi_m=np.pi / 2, delta_psi=0.01).error.round(6))
    0.007854
    """
    setting, amplitudes = make_setting_at(psi_m, algorithm, theta, samples_per_period, order, guards)
    motion, noise = check_motion(phase_rate, phase_acceleration), check_noise(noise)
    grid = ParameterGrid(setting, amplitudes, phi0, delta_psi, delta_theta)
    sources = grid.varies("delta_psi") + grid.varies("delta_theta") + bool(motion)
    is_robust = setting.scheme.name == "robust"
    evaluations = _ROBUST_EVALUATIONS if is_robust else _EVALUATIONS + _EVALUATIONS_PER_SOURCE * sources
    grid.check_work(grid.work(evaluations), max_work)

    tables = [grid.table() for _ in range(5)]
    valid = np.zeros(tables[0].shape, dtype=np.bool_)
    for block in grid.blocks():
        errors, valid[block.rows] = _errors(block, setting, motion)
        for table, values in zip(tables, [*errors, noise * _unit_noise(block)], strict=True):
            table[block.rows] = values
    error, amplitude, start_phase, moving, noise_rms = map(grid.restore, tables)
    valid = grid.restore(valid)
    warnings = grid.warnings() + _warnings(error, valid, noise_rms)
    terms = ErrorTerms(amplitude, start_phase, moving)
    return AnalyticError(error, terms, noise_rms, valid, setting.scheme.name, warnings)


def _errors(block: GridBlock, setting: Setting, motion: Motion) -> tuple[list[FloatArray], BoolArray]:
    """The sum and the three terms, and where the sum is valid."""
    series = Series(block.windows)
    if setting.scheme.name == "robust":
        # With the first order gone and the second kept small, no term leads, and products count as much.
        highest = max(_ROBUST_ORDERS, (setting.scheme.order or 0) + 2 if motion else 0)
        psi, theta, none = block.delta_psi, block.delta_theta, np.zeros_like(block.delta_psi)
        cases = ((psi, theta, motion), (psi, none, STILL), (none, theta, STILL), (none, none, motion))
        terms = [series.together(*each, highest) for each in cases]
    else:
        amplitude = series.term(series.amplitude, block.delta_psi)
        start_phase = series.term(series.start_phase, block.delta_theta)
        moving = series.motion_term(motion, setting.scheme.samples_per_period)
        terms = [amplitude + start_phase + moving, amplitude, start_phase, moving]
    response = respond(block.windows, block.delta_psi, block.delta_theta, motion)
    exact = worst = response.worst()[:, None]
    if block.phi0 is None:
        errors = [term.size.max(axis=1, keepdims=True) for term in terms]
    else:
        turn = phasor(-2 * block.phi0)
        errors = [term.bias + (term.ripple * turn).imag for term in terms]
        exact = response.error_at(block.phi0)
    # The exact value also holds rounding, that of own coefficients included, which no series describes.
    rounding = (
        _ROUNDING * series.total_weight.max(axis=1) * (1 + np.abs(block.windows.shifts).max(axis=(1, 2)))
    )
    slack = (series.ideal.worst() + rounding)[:, None]
    return errors, np.abs(errors[0] - exact) <= _VALID_SHARE * worst + slack


def _unit_noise(block: GridBlock) -> FloatArray:
    """√Σ (a C − b S)², the phase noise for σ = Um."""
    mean = block.windows.noise_rms[:, None]
    if block.phi0 is None:
        return mean
    ripple = np.einsum("...q,...q", block.windows.weights, block.windows.weights) / 2
    noise: FloatArray = np.sqrt(np.maximum(mean**2 - (ripple * phasor(-2 * block.phi0)).real, 0))
    return noise


def _warnings(error: FloatArray, valid: BoolArray, noise_rms: FloatArray) -> tuple[ResultWarning, ...]:
    warnings = []
    if count := np.count_nonzero(~valid & ~np.isnan(error)):
        where = f" at {count} of {valid.size} points" if valid.size > 1 else ""
        warnings.append(
            ResultWarning(
                "series_inaccurate",
                f"The series is off by more than {_VALID_SHARE:.0%} of the exact worst case{where}. "
                "A disturbance is too large, or psi_m too near a singularity: use the simulated error.",
            )
        )
    if (noise_rms > _LARGEST_LINEAR_NOISE).any():
        warnings.append(
            ResultWarning(
                "noise_formula_inaccurate",
                f"Where noise_rms exceeds {_LARGEST_LINEAR_NOISE:g} rad the noise formula no longer holds. "
                "Use the simulated error there.",
            )
        )
    return tuple(warnings)

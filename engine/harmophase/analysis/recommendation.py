"""Which modulation amplitudes to use: ranges by the paper's factor rule, or by an error budget."""

from dataclasses import dataclass

import numpy as np

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards
from harmophase.analysis.criteria import SOURCES, BudgetRule, FactorRule, Rule
from harmophase.analysis.curves import Expected, evaluate
from harmophase.analysis.inputs import SMALLEST_ERROR, Motion, check_max_error, check_motion, check_noise
from harmophase.analysis.setting import BenchArgument, Setting, make_setting
from harmophase.analysis.survey import Ranges, Survey, first_points
from harmophase.analysis.work import check_work
from harmophase.arrays import BoolArray, FloatArray
from harmophase.checks import check_between
from harmophase.problems import HarmophaseError

DEFAULT_FACTOR = 2.0
_PSI_M_MAX = 4.5
"""A little past the first zero of J1 (3.83), where algorithms with many samples have their first range."""
_PSI_M_MAX_RANGE = (0.1, 100.0)
_USUAL_PSI_M = 2.8
_MAX_FACTOR = 1e6
_TYPICAL = Expected(delta_psi=0.01, delta_theta=0.01, motion=Motion(), noise=0.01)
_POINTS_PER_FIRST_POINT = 2.5
_EVALUATIONS = 20


@dataclass(frozen=True)
class SourceRanges:
    """Where each source alone meets its criterion and the guards allow ψm."""

    amplitude: Ranges
    start_phase: Ranges
    motion: Ranges
    noise: Ranges
    bench: Ranges


@dataclass(frozen=True, eq=False)
class Budget:
    """Errors in radians on a rising, uneven grid of ψm; NaN where `allowed` is false."""

    psi_m: FloatArray
    amplitude: FloatArray
    start_phase: FloatArray
    motion: FloatArray
    noise: FloatArray
    """Twice the RMS phase noise."""
    total: FloatArray
    """The exact worst case of the first three together on the bench, plus `noise`."""
    allowed: BoolArray
    """Where the guards allow ψm."""
    bench: FloatArray
    """The error from the bench's faults alone; 0 without a bench."""


@dataclass(frozen=True, eq=False)
class Recommendation:
    """The modulation amplitudes to use. It has `notes` where other results have `warnings`."""

    ranges: Ranges
    """The (low, high) pairs of ψm where every criterion holds, rounded inwards to 1e-5."""
    by_source: SourceRanges
    """The ranges for `amplitude`, `start_phase`, `motion`, `noise` and `bench`, each alone."""
    best_psi_m: float | None
    """Where `budget.total` is least within `ranges`; `None` if they are empty."""
    best_error: float | None
    """`budget.total` there, in radians."""
    notes: tuple[str, ...]
    """What was assumed, any doubts, and what would have to improve if `ranges` is empty."""
    algorithm: str
    """The name of the algorithm analysed."""
    budget: Budget
    """Each source's error and their total against ψm."""


def recommend(
    *,
    theta: float = 0.0,
    samples_per_period: float | None = None,
    algorithm: str | Coefficients = "auto",
    order: int | None = None,
    guards: Guards = DEFAULT_GUARDS,
    factor: float = DEFAULT_FACTOR,
    max_error: float | None = None,
    delta_psi: float = 0.0,
    delta_theta: float = 0.0,
    phase_rate: float = 0.0,
    phase_acceleration: float = 0.0,
    noise: float = 0.0,
    psi_m_max: float | None = None,
    bench: BenchArgument = None,
    correct_bench: bool = False,
    max_work: float | None = None,
) -> Recommendation:
    """The ranges of ψm to use, up to `psi_m_max`, and the best value in them. Angles are in radians.

    Without `max_error`, each source must stay within `factor` times its own minimum. With it, the budget's
    total must stay within `max_error`. The disturbances are sizes, and count with either sign.

    Args:
        theta: The carrier's phase at a window's first sample, as the algorithm assumes it.
        samples_per_period: N, which may be fractional (default 4).
        algorithm: `auto`, `ols4`, `4+1`, `ols`, `compensated`, `pgc`, `robust`.
        order: Degree of the motion that `compensated` or `robust` cancels (default 2).
        guards: How close to a singularity the algorithm may be used.
        factor: How many times its own minimum a source's error may be, if there is no `max_error`.
        max_error: The largest acceptable phase error.
        delta_psi: The expected relative error of the amplitude.
        delta_theta: The expected error of the start phase.
        phase_rate: δ, in radians a sample.
        phase_acceleration: γ, in radians a sample squared.
        noise: White noise on the samples, σ/Um.
        psi_m_max: Where the search ends. The default is π, their first singularity, for ols4 and 4+1, and
            4.5 for the others.
        bench: The hardware's faults, such as a calibration's `bench`. Their error is part of the result.
        correct_bench: Give the algorithm its corrections for the bench, as a demodulation that knows the
            bench does. By default it is left as it is, and the whole error of the faults shows.
        max_work: Refuse a call that costs more; see `DEFAULT_MAX_WORK`.

    Returns:
        The ranges, the best ψm and its error, the curves behind them, and notes on what was assumed.

    >>> recommend(algorithm="4+1").by_source.amplitude
    ((0.05, 1.89549),)
    """
    if isinstance(algorithm, Coefficients):
        raise HarmophaseError(
            "algorithm_mismatch",
            "Own coefficients hold for one psi_m, so there is no range to recommend. Name a built-in "
            "algorithm, or ask for their error or tolerance.",
            "algorithm",
        )
    setting = make_setting(algorithm, theta, samples_per_period, order, guards, bench, correct_bench)
    factor = check_between("factor", factor, 1, _MAX_FACTOR)
    max_error = None if max_error is None else check_max_error(max_error)
    if psi_m_max is None:
        psi_m_max = np.pi if setting.scheme.singular_at_multiples_of_pi else _PSI_M_MAX
    psi_m_max = check_between("psi_m_max", psi_m_max, *_PSI_M_MAX_RANGE)
    stated = Expected(
        check_between("delta_psi", delta_psi, -1, 1),
        check_between("delta_theta", delta_theta, -np.pi / 2, np.pi / 2),
        check_motion(phase_rate, phase_acceleration),
        check_noise(noise),
    )
    points = _POINTS_PER_FIRST_POINT * len(first_points(psi_m_max))
    work = points * (setting.design_work(psi_m_max) + _EVALUATIONS * setting.evaluation_work(psi_m_max))
    check_work(work, max_work, "Reduce samples_per_period, order or psi_m_max.", "samples_per_period")

    by_factor = max_error is None
    expected = _TYPICAL if by_factor and not stated else stated
    survey = Survey(setting, lambda psi_m: evaluate(setting, psi_m, expected, by_factor), psi_m_max)
    if not survey.allowed.any():
        return _nothing_allowed(setting, survey)
    rule = (
        FactorRule(setting, survey, factor, bool(stated.noise))
        if max_error is None
        else BudgetRule(setting, survey, max_error, expected)
    )
    survey.refine(
        lambda: (
            [*rule.by_source().values(), rule.load() <= 1],
            [*rule.curves_to_minimise(), _cost(rule) if (rule.load() <= 1).any() else rule.load()],
        )
    )
    return _conclude(setting, rule, expected)


def _cost(rule: Rule) -> FloatArray:
    """What the best ψm minimises. Among equal totals it is the one with the least noise."""
    curves = rule.survey.curves
    return np.where(rule.load() <= 1, curves["total"] + SMALLEST_ERROR * curves["unit_noise"], np.inf)


def _conclude(setting: Setting, rule: Rule, expected: Expected) -> Recommendation:
    survey = rule.survey
    ranges = survey.ranges(rule.load() <= 1)
    notes = rule.notes() + rule.bench_notes() + rule.cut_notes()
    best_psi_m = best_error = None
    if ranges:
        best = int(np.argmin(_cost(rule)))
        best_psi_m, best_error = float(survey.psi_m[best]), float(survey.curves["total"][best])
        if ranges[-1][1] == survey.psi_m[-1]:
            notes.append(f"The last range may go on: the search ends at psi_m_max, {ranges[-1][1]:g}.")
        if expected and not expected.noise:
            notes.append(
                "best_psi_m ignores noise, which grows fast as psi_m falls. State noise to count it."
            )
        windows, noise_gain = setting.design(np.array([best_psi_m]))
        warnings = setting.judge(np.array([best_psi_m]), noise_gain) + setting.unevenness(windows)
        notes += [warning.message for warning in warnings]
    elif rule.usable.any():
        notes.insert(0, rule.remedy(int(np.argmin(rule.load()))))
    if expected is _TYPICAL:
        notes.append(
            f"With no disturbance stated, the budget and best_psi_m assume delta_psi {expected.delta_psi:g}, "
            f"delta_theta {expected.delta_theta:g} and noise {expected.noise:g}."
        )
    by_source = SourceRanges(**{name: survey.ranges(holds) for name, holds in rule.by_source().items()})
    return Recommendation(
        ranges, by_source, best_psi_m, best_error, tuple(notes), setting.scheme.name, _budget(survey)
    )


def _nothing_allowed(setting: Setting, survey: Survey) -> Recommendation:
    if setting.scheme.name == "robust":
        setting.guards.require_period(
            setting.scheme, float(min(_USUAL_PSI_M, survey.psi_m[-1])), setting.theta
        )
    note = (
        f"{setting.scheme.name} is singular or too noisy at every psi_m up to {survey.psi_m[-1]:.3g}. "
        "Change theta, take more samples a period, or raise psi_m_max."
    )
    nowhere = SourceRanges(**dict.fromkeys(SOURCES, ()))
    return Recommendation((), nowhere, None, None, (note,), setting.scheme.name, _budget(survey))


def _budget(survey: Survey) -> Budget:
    allowed = survey.allowed
    curves = {name: np.where(allowed, survey.curves[name], np.nan) for name in (*SOURCES, "total")}
    return Budget(psi_m=survey.psi_m, allowed=allowed, **curves)

"""Complete a solution with the bench's terms, and accept it or refuse it for its true cause."""

import math
from dataclasses import replace

from harmophase.arrays import TURN
from harmophase.calibration import motion, quality, refusals
from harmophase.calibration.dark_offset import tying_cost
from harmophase.calibration.doubts import Findings
from harmophase.calibration.fit import ModelFit, hold, refit
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.pilot import CONVINCING
from harmophase.calibration.plausibility import check_before_bench, check_misfit
from harmophase.calibration.record import Record
from harmophase.calibration.screening import TINY
from harmophase.calibration.search import MAX_AMPLITUDE
from harmophase.calibration.shallow import SHALLOW_PSI_M
from harmophase.calibration.terms import BenchFit, fit_bench
from harmophase.calibration.widening import FEW_SAMPLES, Solution
from harmophase.model.parameters import AMPLITUDE, DARK, PSI, RATE, THETA
from harmophase.problems import HarmophaseError

_FAINT = 0.5
"""σ ÷ Um from which noise is the likeliest reason for a vague fit."""
_MIN_REAL_INFORMATION = 0.5
_MAX_STANDARD_ERROR, _MAX_RELATIVE_ERROR = 0.05, 0.12
"""Radians of ψm or θ, and the same ÷ ψm. A fit that is less sure than this is no calibration."""
_LEAST_MOTION, _LEAST_MOTION_WITH_DRIFT = 0.05, 0.5
"""Radians RMS that the phase must move at small N, where drift can pass for motion."""
_AMPLE_SPARE, _THIN_SPARE = 26, 2
"""Distinct values beyond the unknowns that no wrong solution comes near, and that one may fit exactly."""
_ALIAS_MOTION = 0.3
"""Radians RMS. With less motion and no more values than unknowns, the search may miss the true solution."""
_EXACT = 1e-6
"""Of Um: the misfit of a right solution without noise."""
_LONGEST_UNCONFIRMED_PERIOD = 128
"""Carriers are usually sampled more coarsely than this, and vibrations more finely."""
_LOCK_SIGMAS, _LOCK_SLIP = 4.0, 1e-7
"""A whole nominal N is kept within these standard errors, plus these radians of slip over the record."""
_TIED_VARIANCE = (0.01, 36.0, 1e-14)
"""A dark offset must lower the variance by this share, plus this χ², and by more than rounding."""
_TIE_STEPS, _SURELY_FREE = 6, 5.0
"""The fit without it is not tried where the linear forecast of its cost is this many times too high."""
_AMPLITUDE_FACTOR, _FRAIL_AMPLITUDE_FACTOR = 2.5, 1.25
"""A slow detector can change Um by the first factor. Ordinary faults stay within the second."""
_SHORT_RUN, _NOISY = 16, 0.01
"""Spare terms of the phase cost accuracy only with fewer samples a period, or a larger residual ÷ Um."""


def accept(
    solution: Solution, record: Record, nominal: Nominal, *, doubted: bool, with_bench: bool
) -> Findings | None:
    """Judge a solution. Once an earlier one was `doubted`, only a moving phase decides.

    Returns `None` for a failure that says nothing about the record, and raises one that does.
    """
    try:
        return _findings(solution, record, nominal, doubted=doubted, with_bench=with_bench)
    except HarmophaseError as error:
        if solution.is_telling or error.code not in refusals.CODES:
            raise
        return None


def _findings(
    solution: Solution, record: Record, nominal: Nominal, *, doubted: bool, with_bench: bool
) -> Findings:
    fixed = nominal.fixed(final=True)
    basic = _tie_dark_offset(solution.fit, record, fixed)
    check_before_bench(replace(solution, fit=basic), nominal)
    bench = _with_bench(basic, record, fixed) if with_bench and not nominal.steady_light else BenchFit(basic)
    fit = _drop_phase_terms(bench.fit, fixed)
    misfit, period = quality.misfit(fit), fit.estimate.period
    check_misfit(fit, misfit)
    real, wander = quality.real_information(fit), quality.wander(fit)
    _check_decided(fit, nominal, misfit, real, drifts=any(wander), doubted=doubted)
    # A still phase under a carrier is the same signal as a vibration with the modulator off.
    unconfirmed = nominal.period is None and motion.is_still(fit)
    if unconfirmed and period > _LONGEST_UNCONFIRMED_PERIOD:
        raise refusals.carrier_or_vibration(period)

    rate_variance = float(quality.covariance(fit)[RATE, RATE])
    if nominal.period and nominal.period_is_exact:
        period = nominal.period
    elif nominal.period and nominal.period.is_integer():
        slip = abs(fit.estimate.values[RATE] - TURN / nominal.period)
        if slip < _LOCK_SIGMAS * math.sqrt(rate_variance) + _LOCK_SLIP / record.length:
            fit, period = hold(fit, RATE, TURN / nominal.period), nominal.period
    thin = nominal.psi_m is None and (
        motion.repeats_sooner(fit, _THIN_SPARE)
        or motion.lacks_motion(fit, _LEAST_MOTION, _THIN_SPARE)
        or motion.lacks_motion(fit, _ALIAS_MOTION)
    )
    judged = replace(solution, fit=fit)
    return Findings(judged, period, rate_variance, real, misfit, wander, thin, unconfirmed, bench)


def _check_decided(
    fit: ModelFit, nominal: Nominal, misfit: quality.Misfit, real: float, *, drifts: bool, doubted: bool
) -> None:
    """Refuse a fit that is one of many. `real` is the share of its information that the signal gives."""
    period = fit.estimate.period
    # A doubt at small N comes from a fit near the noise, which a rough one cannot overrule.
    if doubted and period < FEW_SAMPLES and fit.unexplained > CONVINCING:
        raise refusals.undetermined(period)
    # Some wrong ψm always comes near a few distinct values, so only a fit at the noise counts then.
    unguided = nominal.psi_m is None or nominal.steady_light
    spare = _AMPLE_SPARE if doubted or (unguided and misfit.beyond_noise > max(misfit.noise, _EXACT)) else 0
    vaguest = min(_MAX_STANDARD_ERROR, _MAX_RELATIVE_ERROR * fit.estimate.values[PSI]) * math.sqrt(real)
    if real < _MIN_REAL_INFORMATION or _standard_error(fit) > vaguest:
        raise (
            refusals.too_faint(period, misfit.noise)
            if misfit.noise > _FAINT
            else refusals.undetermined(period)
        )
    least_motion = _LEAST_MOTION_WITH_DRIFT if drifts else _LEAST_MOTION
    if fit.estimate.values[AMPLITUDE] > MAX_AMPLITUDE or motion.lacks_motion(fit, least_motion, spare):
        raise refusals.undetermined(period)


def _with_bench(basic: ModelFit, record: Record, fixed: tuple[int, ...]) -> BenchFit:
    """The bench's terms may refine a solution, but not make another one of it. A change of Um shows that."""
    bench = fit_bench(basic, record.scale.zero, fixed)
    before, after = basic.estimate.values, bench.fit.estimate.values
    # A shallow modulation hardly shows Um, so terms that cannot be told apart must not be what sets it.
    is_frail = bool(bench.unresolved) and before[PSI] < SHALLOW_PSI_M
    limit = _FRAIL_AMPLITUDE_FACTOR if is_frail else _AMPLITUDE_FACTOR
    return bench if 1 / limit < after[AMPLITUDE] / before[AMPLITUDE] < limit else BenchFit(basic)


def _standard_error(fit: ModelFit) -> float:
    """The larger of the standard errors of ψm, and of θ amid the windows, where it owes nothing to N."""
    covariance = fit.covariance
    theta = covariance[THETA, THETA] - covariance[THETA, RATE] ** 2 / (covariance[RATE, RATE] + TINY)
    return math.sqrt(max(abs(covariance[PSI, PSI]), abs(theta)))


def _tie_dark_offset(fit: ModelFit, record: Record, fixed: tuple[int, ...]) -> ModelFit:
    """The fit without a dark offset, unless the data call for one."""
    start, (share, chi_square, rounding) = fit.estimate, _TIED_VARIANCE
    if not start.dark_is_free:
        return fit
    allowed = fit.variance * (share + chi_square / fit.freedom) + rounding
    if fit.free[DARK] and tying_cost(start.values, fit.covariance, record.scale.zero) * fit.variance > (
        _SURELY_FREE * allowed * fit.freedom
    ):
        return fit
    values = start.values.copy()
    values[DARK] = record.scale.zero
    tied = refit(
        fit, replace(start, values=values, dark_is_free=False), fixed=(*fixed, DARK), steps=_TIE_STEPS
    )
    return tied if tied and tied.variance < fit.variance + allowed else fit


def _drop_phase_terms(fit: ModelFit, fixed: tuple[int, ...]) -> ModelFit:
    costly = fit.windows.layout.run < _SHORT_RUN or fit.residual > _NOISY
    if costly and (terms := motion.needed_terms(fit)) < fit.own.phase.shape[1]:
        return refit(fit, fit.estimate, fixed=fixed, terms=terms) or fit
    return fit

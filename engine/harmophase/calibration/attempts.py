"""Search a record from one place after another, until a solution is accepted."""

import math
from collections.abc import Iterator
from dataclasses import replace

from harmophase.arrays import TURN
from harmophase.calibration import quality, refusals
from harmophase.calibration.fit import ModelFit, refit
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.record import Record, Sliceable, Wander
from harmophase.calibration.report import CalibrationRequest, Findings, report
from harmophase.calibration.result import Calibration
from harmophase.calibration.search import MAX_AMPLITUDE, SHORTEST_BLIND_PERIOD, solve
from harmophase.calibration.terms import BenchFit, fit_bench
from harmophase.model.parameters import AMPLITUDE, DARK, PSI, RATE, THETA
from harmophase.problems import HarmophaseError

_MIN_REAL_INFORMATION = 0.5
_LEAST_MOTION, _LEAST_MOTION_WITH_DRIFT = 0.05, 0.5
"""Radians RMS that the phase must move at small N, where drift can pass for motion."""
_MAX_MISFIT = 0.2
"""Of Um, beyond white noise. Wrong solutions leave twice as much."""
_AMPLE_SPARE = 26
"""Distinct values beyond the unknowns that no wrong solution comes near."""
_LONGEST_UNCONFIRMED_PERIOD = 128
"""Carriers are usually sampled more coarsely than this, and vibrations more finely."""
_MAX_UNCERTAINTY = 0.05
"""Radians of ψm or θ. A fit that is less sure than this is no calibration."""


def measure(
    samples: Sliceable, length: int, request: CalibrationRequest, wander: Wander | None = None
) -> Calibration:
    """Calibrate on the first `length` samples. `wander` is what a reference adds to an even carrier."""
    period = max(request.nominal.period or SHORTEST_BLIND_PERIOD, 4)
    if length < refusals.MIN_PERIODS * period:
        raise refusals.too_short(length, period)
    record = Record(samples, length, wander)
    errors: list[HarmophaseError] = []
    for nominal, place in _attempts(record, request.nominal, errors):
        try:
            doubted = not nominal.steady_light and any(each.code == refusals.UNDETERMINED for each in errors)
            findings = _findings(record, nominal, place, doubted=doubted, with_bench=request.fit_bench)
            return report(findings, record, replace(request, nominal=nominal))
        except HarmophaseError as error:
            # Solutions that tie over the whole record do so from any place.
            if error.code not in refusals.CODES or error.code == refusals.AMBIGUOUS:
                raise
            errors.append(error)
    raise max(errors, key=lambda error: refusals.CODES.index(error.code))


def _attempts(
    record: Record, nominal: Nominal, errors: list[HarmophaseError]
) -> Iterator[tuple[Nominal, int]]:
    """Each place in turn; then, where only a still phase at small N stood in the way, fewer unknowns."""
    yield from ((nominal, place) for place in record.places)
    undetermined = any(error.code == refusals.UNDETERMINED for error in errors)
    if undetermined and nominal.psi_m and nominal.period and 5.5 < nominal.period < 8.5:
        yield replace(nominal, steady_light=True), record.places[0]


def _findings(record: Record, nominal: Nominal, place: int, *, doubted: bool, with_bench: bool) -> Findings:
    """Solve and judge. Once an earlier attempt has `doubted`, only a moving phase decides."""
    solution = solve(record, nominal, place, thorough=place == record.places[0])
    fixed = nominal.fixed(final=True)
    fit = _tie_dark_offset(solution.fit, record, fixed)
    bench = (
        fit_bench(fit, record.scale.zero, fixed) if with_bench and not nominal.steady_light else BenchFit(fit)
    )
    fit = _drop_phase_terms(bench.fit, fixed)
    misfit = quality.misfit(fit)
    beyond_noise = math.hypot(misfit.distortion, misfit.coloured)
    if beyond_noise > _MAX_MISFIT or (fit.residual > _MAX_MISFIT and fit.coverage < 0.9):
        raise refusals.no_carrier()
    real, wander = quality.real_information(fit), quality.wander(fit)
    # Some wrong ψm always comes near a few distinct values, so only a fit at the noise counts then.
    unguided = nominal.psi_m is None or nominal.steady_light
    spare = _AMPLE_SPARE if doubted or (unguided and beyond_noise > max(misfit.noise, 1e-6)) else 0
    if (
        real < _MIN_REAL_INFORMATION
        or _standard_error(fit) > _MAX_UNCERTAINTY * math.sqrt(real)
        or fit.estimate.values[AMPLITUDE] > MAX_AMPLITUDE
        or quality.lacks_motion(fit, _LEAST_MOTION_WITH_DRIFT if any(wander) else _LEAST_MOTION, spare)
    ):
        raise refusals.undetermined(fit.estimate.period)
    # A still phase under a carrier is the same signal as a vibration with the modulator off.
    unconfirmed = nominal.period is None and quality.is_still(fit)
    if unconfirmed and fit.estimate.period > _LONGEST_UNCONFIRMED_PERIOD:
        raise refusals.carrier_or_vibration(fit.estimate.period)
    rate_variance = float(quality.covariance(fit)[RATE, RATE])
    period = nominal.period if nominal.period_is_exact else None
    if period is None and nominal.period and nominal.period.is_integer():
        slip = abs(fit.estimate.values[RATE] - TURN / nominal.period)
        if slip < 4 * math.sqrt(rate_variance) + 1e-7 / record.length and (
            locked := _lock(fit, nominal.period, fixed)
        ):
            fit, period = locked, nominal.period
    thin = nominal.psi_m is None and quality.lacks_motion(fit, _LEAST_MOTION, spare=2)
    period = period or fit.estimate.period
    return Findings(
        replace(solution, fit=fit),
        period,
        rate_variance,
        real,
        misfit,
        wander,
        thin,
        unconfirmed,
        bench,
    )


def _standard_error(fit: ModelFit) -> float:
    """The larger of the uncertainties of ψm and of θ amid the windows."""
    spread = fit.covariance
    theta = spread[THETA, THETA] - spread[THETA, RATE] ** 2 / (spread[RATE, RATE] + 1e-300)
    return math.sqrt(max(abs(spread[PSI, PSI]), abs(theta)))


def _tie_dark_offset(fit: ModelFit, record: Record, fixed: tuple[int, ...]) -> ModelFit:
    """The fit without a dark offset, unless the data call for one."""
    start = fit.estimate
    if start.dark_is_free:
        values = start.values.copy()
        values[DARK] = record.scale.zero
        tied = refit(fit, replace(start, values=values, dark_is_free=False), fixed=(*fixed, DARK), steps=6)
        if tied and tied.variance < fit.variance * (1.01 + 36 / fit.freedom) + 1e-14:
            return tied
    return fit


def _drop_phase_terms(fit: ModelFit, fixed: tuple[int, ...]) -> ModelFit:
    terms = quality.needed_terms(fit)
    # Spare terms cost little unless they take a real share of the samples or of the noise.
    if terms < fit.own.phase.shape[1] and (fit.windows.layout.run < 16 or fit.residual > 0.01):
        return refit(fit, fit.estimate, fixed=fixed, terms=terms) or fit
    return fit


def _lock(fit: ModelFit, period: float, fixed: tuple[int, ...]) -> ModelFit | None:
    """The fit with a synchronous clock."""
    spread, values = fit.covariance, fit.estimate.values.copy()
    values[THETA] += spread[THETA, RATE] / spread[RATE, RATE] * (TURN / period - values[RATE])
    values[RATE] = TURN / period
    return refit(fit, replace(fit.estimate, values=values), fixed=(*fixed, RATE))

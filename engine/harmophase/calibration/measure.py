"""Measure the modulation of a whole record, or of its beginning."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, TypedDict, Unpack, get_args

import numpy as np

from harmophase.algorithms import Coefficients, choose_scheme
from harmophase.arrays import TURN
from harmophase.calibration import quality, refusals
from harmophase.calibration.fit import ModelFit, refit
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.record import Record, Sliceable, not_one_channel
from harmophase.calibration.report import DRIFT, IMPRECISE, MISFIT, CalibrationRequest, Findings, report
from harmophase.calibration.result import Calibration
from harmophase.calibration.search import MAX_AMPLITUDE, SHORTEST_BLIND_PERIOD, solve
from harmophase.calibration.terms import BenchFit, fit_bench
from harmophase.checks import one_of, whole
from harmophase.model.parameters import AMPLITUDE, DARK, PSI, RATE, THETA
from harmophase.modulation import MAX_START_INDEX, check_angle, check_psi_m, resolve_rates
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
_START_PERIODS = 512
_START_SAMPLES = 4096
_BLIND_START_SAMPLES = 2**15

ModelChoice = Literal["auto", "basic"]


class Keywords(TypedDict, total=False):
    """The keywords of `calibrate` and `calibrate_start`."""

    psi_m: float | None
    theta: float | None
    samples_per_period: float | None
    sample_rate: float | None
    modulation_frequency: float | None
    algorithm: str | Coefficients
    order: int | None
    start_index: int
    fixed_period: bool
    model: ModelChoice


def calibrate(samples: Sliceable, **keywords: Unpack[Keywords]) -> Calibration:
    """Measure ψm, θ, N, the levels and the intensity modulation from one channel's samples.

    Args:
        samples: Of any integer or float type and scale; NaN marks a gap. Only `len()` and slices are used,
            and the amount read is bounded, so an object that reads a file on demand will do.
        psi_m, theta, samples_per_period, sample_rate, modulation_frequency: Nominal values (radians, Hz),
            all optional. They choose among solutions that fit equally well, and shorten the search.
        algorithm, order: What `predicted_error` is computed for.
        start_index: The record index of `samples[0]`. θ always belongs to index 0.
        fixed_period: Take the stated N as exact.

    Raises:
        HarmophaseError: Where the samples cannot decide. Lesser doubts come back in `warnings`.

    >>> index = np.arange(4000)
    >>> samples = 2 + np.cos(3 * np.sin(index / 300) + 2.2 * np.sin(2 * np.pi * index / 20.5 + 0.3))
    >>> found = calibrate(samples)
    >>> round(found.psi_m, 6), round(found.theta, 6), round(found.samples_per_period, 6)
    (2.2, 0.3, 20.5)
    """
    return _measure(samples, _length(samples), _request(keywords))


def samples_to_start(samples_per_period: float | None = None) -> int:
    """How many samples a live stream should collect before it first tries `calibrate_start`."""
    if samples_per_period is None:
        return _BLIND_START_SAMPLES
    periods = np.clip(2**20 / samples_per_period, 32, _START_PERIODS)
    return max(_START_SAMPLES, math.ceil(float(periods) * samples_per_period))


def calibrate_start(samples: Sliceable, **keywords: Unpack[Keywords]) -> Calibration:
    """The calibration from which a `Tracker` starts. It takes the arguments of `calibrate`.

    It is made on the record's beginning, which drift cannot smear, and widens only if that says too little.
    """
    request, total = _request(keywords), _length(samples)
    request = replace(request, nominal=replace(request.nominal, drifting=True))
    length, best = samples_to_start(request.nominal.period), None
    while True:
        length = min(length, total)
        try:
            found = _measure(samples, length, request)
        except HarmophaseError as error:
            if best is None and (length == total or error.code not in refusals.CODES):
                raise
        else:
            if best is None or found.uncertainty.psi_m < best.uncertainty.psi_m:
                best = found
            codes = {warning.code for warning in found.warnings}
            if DRIFT in codes:
                with suppress(HarmophaseError):
                    shorter = _measure(samples, length // 4, request)
                    best = min(best, shorter, key=lambda each: each.residual)
                break
            noise = max(found.residual / math.sqrt(found.samples_per_period), 1e-6)
            if found.uncertainty.psi_m < noise or MISFIT in codes:
                break
        if length == total or (best and length >= 16 * samples_to_start(best.samples_per_period)):
            break
        length *= 4
    assert best is not None
    # The tracker measures ψm and θ anew, so doubts about those two alone do not concern its user.
    return replace(
        best, warnings=tuple(each for each in best.warnings if each.code not in (DRIFT, IMPRECISE))
    )


def _length(samples: Any) -> int:
    if isinstance(samples, str | bytes | Mapping) or not hasattr(samples, "__getitem__"):
        raise not_one_channel()
    if getattr(samples, "ndim", 1) != 1 or not hasattr(samples, "__len__"):
        raise not_one_channel()
    if len(samples) and np.ndim(samples[:1]) != 1:
        raise not_one_channel()
    return len(samples)


def _request(keywords: Keywords) -> CalibrationRequest:
    if unknown := keywords.keys() - Keywords.__annotations__.keys():
        raise TypeError(
            f"Unknown keyword {min(unknown)!r}. Choose from {', '.join(Keywords.__annotations__)}."
        )
    psi_m, theta = keywords.get("psi_m"), keywords.get("theta")
    rates = resolve_rates(
        keywords.get("samples_per_period"), keywords.get("sample_rate"), keywords.get("modulation_frequency")
    )
    if (exact := bool(keywords.get("fixed_period"))) and rates.samples_per_period is None:
        raise HarmophaseError(
            "missing_parameter", "fixed_period needs the samples_per_period to keep.", "samples_per_period"
        )
    nominal = Nominal(
        psi_m=None if psi_m is None else check_psi_m(psi_m),
        theta=None if theta is None else check_angle("theta", theta),
        period=rates.samples_per_period,
        period_is_exact=exact,
        start_index=whole("start_index", keywords.get("start_index", 0), 0, MAX_START_INDEX),
    )
    algorithm, order = keywords.get("algorithm", "auto"), keywords.get("order")
    if not isinstance(algorithm, Coefficients):
        # A misspelt name or order is refused before the search, not after it.
        choose_scheme(algorithm, order=order)
    model = one_of("model", keywords.get("model", "auto"), get_args(ModelChoice))
    return CalibrationRequest(nominal, rates, algorithm, order, fit_bench=model == "auto")


def _measure(samples: Sliceable, length: int, request: CalibrationRequest) -> Calibration:
    period = max(request.nominal.period or SHORTEST_BLIND_PERIOD, 4)
    if length < refusals.MIN_PERIODS * period:
        raise refusals.too_short(length, period)
    record = Record(samples, length)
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

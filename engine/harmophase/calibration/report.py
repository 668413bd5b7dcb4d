"""From a fit to a `Calibration`: the user's units and branch, and honest uncertainties."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from harmophase.algorithms import Coefficients
from harmophase.analysis import simulated_error
from harmophase.arrays import ANY_ANGLE, TURN, FloatArray, wrap
from harmophase.calibration.beams import reported_sources
from harmophase.calibration.conventions import with_enough_light
from harmophase.calibration.doubts import Findings, doubts
from harmophase.calibration.effects import effects_of, effects_of_sources
from harmophase.calibration.result import Calibration, IntensityUncertainty, Uncertainty
from harmophase.calibration.solution import Solution
from harmophase.likelihood.cells import FULL_BAND
from harmophase.model import SignalModel
from harmophase.model.parameters import (
    AMPLITUDE,
    BASIC,
    CARRIER,
    DARK,
    LIGHT,
    LIGHT_COS,
    LIGHT_SIN,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    THETA,
)
from harmophase.model.sources import Beam
from harmophase.modulation import MIN_SAMPLES_PER_PERIOD, IntensityModulation, Rates, carrier_phase
from harmophase.problems import HarmophaseError
from harmophase.search.nominal import Nominal
from harmophase.search.record import Record

_DISTORTION_BIAS = 0.5
"""Radians of ψm and θ that a distortion of RMS Um is taken to cost."""
_CLEAR_LIGHT, _LEAST_LIGHT = 5.0, 1e-5
"""Standard errors, and a depth, by which intensity modulation must differ from none."""
_SURE_THETA = 0.3
"""Radians. With a smaller standard error, θ is on the right side of ±π/2 from the nominal one."""
_UNFOLLOWED_PSI = 0.1
"""The share by which ψm is taken to change where the fit could not follow the record."""
_LOCK_SIGMAS, _LOCK_SLIP = 4.0, 1e-7
"""A whole nominal N is kept within these standard errors, plus these radians of slip over the record."""
_FEW_TURNS = 100.0
"""Radians up to which θ is reported in the same turn as the nominal one."""


@dataclass(frozen=True)
class CalibrationRequest:
    nominal: Nominal
    rates: Rates
    algorithm: str | Coefficients
    order: int | None
    fit_bench: bool


def report(findings: Findings, record: Record, request: CalibrationRequest) -> Calibration:
    solution, nominal, unit = findings.solution, request.nominal, record.scale.unit
    model, period, covariance = _reported_model(solution, record, nominal)
    psi_m, errors = float(model.values[PSI]), _StandardErrors(findings, covariance, record, nominal)
    first = float(model.values[THETA] - model.values[RATE] * solution.origin)
    theta, delta_theta, mirrored = _branch(first, period, nominal, errors.theta_at_zero)
    bench = model.bench.mirrored() if mirrored else model.bench
    light = IntensityModulation(bench.first_light.size, bench.first_light.phase)
    rate, frequency = _rates(request.rates, period)
    uncertainty = errors.uncertainty(record, period, frequency)
    # The light's first harmonic is always fitted, so it counts as a fault only where it stands out.
    is_clear = light.depth > _CLEAR_LIGHT * uncertainty.intensity_modulation.depth + _LEAST_LIGHT
    offset, dark_offset = _levels(model, solution, record)
    amplitude = float(model.values[AMPLITUDE]) * unit
    beams, spurs = reported_sources(
        solution, model, Beam(psi_m, theta, period, amplitude), nominal.start_index
    )
    effects = effects_of(bench if is_clear else bench.with_first_light(0, 0), psi_m, theta, period)
    calibration = Calibration(
        psi_m=psi_m,
        theta=theta,
        samples_per_period=period,
        modulation_frequency=frequency,
        sample_rate=rate,
        offset=offset,
        amplitude=amplitude,
        intensity_modulation=light,
        dark_offset=dark_offset,
        uncertainty=uncertainty,
        residual=solution.fit.residual,
        delta_psi=None if nominal.psi_m is None else psi_m / nominal.psi_m - 1,
        delta_theta=None if nominal.theta is None and nominal.psi_m is None else delta_theta,
        bench=bench,
        effects=effects,
        phase_speed=solution.fit.phase_speed,
        psi_m_rate=float(model.values[PSI_RATE]) * (psi_m > TURN),
        light_speed=solution.fit.light_speed,
        amplitude_fluctuation=solution.fit.amplitude_fluctuation,
        beams=beams,
        interference=spurs,
        bandwidth=_separation_band(solution) if model.sources else None,
    )
    if model.sources:
        effects = (*sorted((*effects, *effects_of_sources(calibration)), key=lambda each: -each.phase_error),)
        calibration = replace(calibration, effects=effects)
    warnings = doubts(
        findings,
        calibration,
        record,
        nominal,
        errors.of({PSI: 1}) / math.sqrt(solution.fit.spectrum.inflation),
    )
    return replace(calibration, predicted_error=_predicted_error(calibration, request), warnings=warnings)


def _separation_band(solution: Solution) -> float:
    """Beams on one carrier separate as well in any band. Carriers share the spectrum, and get what they
    need."""
    bandwidths, sources = solution.fit.unknowns.bandwidths, solution.fit.model.sources
    return (
        max(bandwidths.phase, bandwidths.beams)
        if any(each.family is CARRIER for each in sources)
        else FULL_BAND.phase
    )


def _reported_model(
    solution: Solution, record: Record, nominal: Nominal
) -> tuple[SignalModel, float, FloatArray]:
    """The model as most of the record has it, or at its beginning; N; and the covariance."""
    found = solution.fit
    values, covariance, own = found.model.values.copy(), found.covariance, found.estimate.own[found.follows]
    values[: len(BASIC)] += own[0] if nominal.drifting else np.quantile(own, 0.5, axis=0, method="nearest")
    values[PSI] += values[PSI_RATE] * (solution.low - solution.origin)
    period = max(solution.period, MIN_SAMPLES_PER_PERIOD)
    if (stated := nominal.period) and nominal.period_is_exact:
        period = stated
    elif stated and stated.is_integer():
        slip = TURN / stated - values[RATE]
        if abs(slip) < _LOCK_SIGMAS * math.sqrt(covariance[RATE, RATE]) + _LOCK_SLIP / record.length:
            # The model is linear over so small a change, and the others follow by their regression on it.
            regression = covariance[RATE] / covariance[RATE, RATE]
            values, period = values + regression * slip, stated
            covariance = covariance - np.outer(regression, covariance[RATE])
    return with_enough_light(replace(found.model, values=values)), period, covariance


def _branch(first: float, period: float, nominal: Nominal, theta_error: float) -> tuple[float, float, bool]:
    """θ and Δθ on the branch nearest the nominal θ, and whether that is the fit's mirror (−φ, θ + π).

    `first` is the carrier's phase at the first sample.
    """
    theta = first - carrier_phase(period, 0.0, nominal.start_index, 1)[0]
    # Far from index 0 a fitted frequency cannot carry θ back there, so the carriers meet at the first sample.
    away = (
        theta - (nominal.theta or 0.0) if theta_error < _SURE_THETA else first - nominal.carrier_at(0, period)
    )
    turn = math.pi if abs(wrap(away)) > math.pi / 2 else 0.0
    near = nominal.theta if nominal.theta and abs(nominal.theta) < _FEW_TURNS else 0.0
    return near + float(wrap(theta + turn - near)), float(wrap(away + turn)), bool(turn)


class _StandardErrors:
    """The fit's covariance, with allowances for a distortion that it has not fitted and for drift."""

    def __init__(self, findings: Findings, covariance: FloatArray, record: Record, nominal: Nominal) -> None:
        found = findings.solution.fit
        self._findings, self._nominal, self._values = findings, nominal, found.model.values
        self._covariance = covariance / found.real_information
        # The noise of the fitted tracks leaves a bias of its own.
        nuisance = 1 - found.pooled.freedom[0] / found.stretches.counts.sum()
        self._bias = math.hypot(_DISTORTION_BIAS * findings.distortion, found.residual**2 * nuisance)
        self.theta_at_zero = self.of({THETA: 1, RATE: -(findings.solution.origin + nominal.start_index)})

    def of(self, weights: dict[int, float], *systematic: float) -> float:
        """The standard error of a weighted sum of parameters, √(wᵀ C w), with allowances in quadrature."""
        vector = np.zeros(len(self._values))
        vector[list(weights)] = list(weights.values())
        return math.hypot(math.sqrt(abs(vector @ self._covariance @ vector)), *systematic)

    def uncertainty(self, record: Record, period: float, frequency: float | None) -> Uncertainty:
        findings, values, bias, unit = self._findings, self._values, self._bias, record.scale.unit
        unfollowed = (_UNFOLLOWED_PSI * values[PSI], ANY_ANGLE)
        is_followed = findings.covers(record) and not (any(findings.wander) and findings.is_partial)
        psi_m_drift, theta_drift = findings.wander if is_followed else unfollowed
        rate_variance = findings.solution.fit.covariance[RATE, RATE]
        rate_error = math.sqrt(rate_variance + (math.hypot(bias, theta_drift) / record.length) ** 2)
        period_error = 0.0 if self._nominal.period_is_exact else rate_error * period**2 / TURN
        depth, lead = cmath.polar(complex(*values[LIGHT]))
        along = self.of({LIGHT_SIN: math.cos(lead), LIGHT_COS: math.sin(lead)}, bias)
        across = self.of({LIGHT_SIN: -math.sin(lead), LIGHT_COS: math.cos(lead)}, bias)
        return Uncertainty(
            psi_m=self.of({PSI: 1}, bias, psi_m_drift, findings.latitude),
            theta=min(math.hypot(self.theta_at_zero, bias / max(1, values[PSI]), theta_drift), ANY_ANGLE),
            samples_per_period=period_error,
            modulation_frequency=None if frequency is None else frequency * period_error / period,
            offset=self.of({OFFSET: 1}, bias * values[AMPLITUDE]) * unit,
            amplitude=self.of({AMPLITUDE: 1}, bias * values[AMPLITUDE]) * unit,
            intensity_modulation=IntensityUncertainty(
                along, min(across / depth, ANY_ANGLE) if depth else ANY_ANGLE
            ),
            dark_offset=self.of({DARK: 1}) * unit,
        )


def _levels(model: SignalModel, solution: Solution, record: Record) -> tuple[float, float]:
    """The offset and the dark offset in the samples' unit."""
    values, scale = model.values, record.scale
    # Behind a high-pass the light has no mean, so the samples' own is the reading without light.
    coupled = model.bench.response.ac_coupling
    shift = float(solution.fit.stretches.values.mean() - values[DARK]) if coupled else 0.0
    offset = float(values[OFFSET] + shift) * scale.unit + scale.centre
    return offset, float(values[DARK] + shift - scale.zero) * scale.unit


def _rates(stated: Rates, period: float) -> tuple[float | None, float | None]:
    """The sample rate and the modulation frequency. The sampling clock is the reference where it is known."""
    if stated.sample_rate:
        return stated.sample_rate, stated.sample_rate / period
    if stated.modulation_frequency:
        return stated.modulation_frequency * period, stated.modulation_frequency
    return None, None


def _predicted_error(calibration: Calibration, request: CalibrationRequest) -> float | None:
    nominal = request.nominal
    if nominal.psi_m is None:
        return None
    try:
        error = simulated_error(
            psi_m=nominal.psi_m,
            theta=nominal.theta or 0.0,
            samples_per_period=nominal.period or calibration.samples_per_period,
            algorithm=request.algorithm,
            order=request.order,
            delta_psi=calibration.delta_psi or 0.0,
            delta_theta=calibration.delta_theta or 0.0,
        ).error
    except HarmophaseError:
        # The algorithm cannot run at the nominal values, so there is no uncorrected error to speak of.
        return None
    return float(error) if np.isfinite(error) else None

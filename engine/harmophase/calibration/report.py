"""From a fit to a `Calibration`: the user's units and branch, honest uncertainties, and warnings."""

import math
from dataclasses import dataclass, replace

import numpy as np

from harmophase.algorithms import Coefficients
from harmophase.analysis import simulated_error
from harmophase.arrays import TURN, FloatArray, wrap
from harmophase.calibration import quality
from harmophase.calibration.effects import effects_of
from harmophase.calibration.fit import ModelFit
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.record import Record, Scale
from harmophase.calibration.result import Calibration, IntensityUncertainty, Uncertainty
from harmophase.calibration.search import Solution
from harmophase.calibration.terms import BenchFit
from harmophase.model.parameters import AMPLITUDE, DARK, LIGHT, OFFSET, PSI, RATE, THETA
from harmophase.modulation import MIN_SAMPLES_PER_PERIOD, IntensityModulation, Rates, carrier_phase
from harmophase.problems import HarmophaseError, ResultWarning

DRIFT, MISFIT, IMPRECISE = "calibration_drift", "calibration_misfit", "calibration_imprecise"
_ANY_ANGLE = math.pi / math.sqrt(3)
"""The standard deviation of an angle of which nothing is known."""
_DISTORTION_BIAS = 0.5
"""Radians of ψm and θ that a distortion of RMS Um is taken to cost."""
_FAR_PSI, _FAR_THETA, _FAR_PERIOD = 0.25, 0.5, 0.01
"""A share, radians and a share. Further from the nominal values, a wrong unit or setting is likelier than a
tolerance of the hardware."""
_VAGUE_PSI = 0.01
"""Radians of ψm's standard error, above which the phase's own error exceeds a few milliradians."""
_CLEAR_LIGHT, _LEAST_LIGHT = 5.0, 1e-5
"""Standard errors, and a depth, by which intensity modulation must differ from none."""
_LEAST_COVERAGE, _STRAY_WINDOWS = 0.9, 2
"""A fit may leave out this many windows, or all but this share, without a warning."""
_MOST_CLIPPED = 0.005
"""The share of clipped samples that noise on the highest fringe may cause."""
_SURE_THETA = 0.3
"""Radians. With a smaller standard error, θ is on the right side of ±π/2 from the nominal one."""
_UNFOLLOWED_PSI = 0.1
"""The share by which ψm is taken to change where the fit could not follow the record."""
_FEW_TURNS = 100.0
"""Radians up to which θ is reported in the same turn as the nominal one."""


_STEADY_LIGHT = ResultWarning(
    "steady_light_assumed",
    "A still phase at so few samples a period cannot show intensity modulation, so none was assumed. If the "
    "light has any, psi_m and theta are wrong: record while the phase moves.",
)


@dataclass(frozen=True)
class CalibrationRequest:
    nominal: Nominal
    rates: Rates
    algorithm: str | Coefficients
    order: int | None
    fit_bench: bool


@dataclass(frozen=True, eq=False)
class Findings:
    solution: Solution
    period: float
    rate_variance: float
    """From the fit in which the frequency was free."""
    real_information: float
    misfit: quality.Misfit
    wander: tuple[float, float]
    thin: bool
    """The samples hold hardly more distinct values than there are unknowns, and no nominal ψm helps."""
    unconfirmed: bool
    """Nothing shows that the one sinusoid found is the carrier."""
    bench: BenchFit


def report(findings: Findings, record: Record, request: CalibrationRequest) -> Calibration:
    fit, nominal, unit = findings.solution.fit, request.nominal, record.scale.unit
    estimate, period = fit.estimate, max(findings.period, MIN_SAMPLES_PER_PERIOD)
    values, misfit, wander = estimate.values, findings.misfit, findings.wander
    spread = quality.covariance(fit) * findings.bench.inflation / findings.real_information
    bias = math.hypot(_DISTORTION_BIAS * misfit.distortion * misfit.distorted, quality.noise_bias(fit))
    if not findings.solution.covers_record:
        wander = (_UNFOLLOWED_PSI * values[PSI], _ANY_ANGLE)

    def sigma(weights: dict[int, float], *systematic: float) -> float:
        vector = np.zeros(len(values))
        vector[list(weights)] = list(weights.values())
        return math.hypot(math.sqrt(abs(vector @ spread @ vector)), *systematic)

    to_zero = sigma({THETA: 1, RATE: -(estimate.origin + nominal.start_index)})
    theta = estimate.carrier_at(0) - carrier_phase(period, 0.0, nominal.start_index, 1)[0]
    # Far from index 0 a fitted frequency cannot carry θ back there, so the carriers meet at the first sample.
    away = (
        theta - (nominal.theta or 0.0)
        if to_zero < _SURE_THETA
        else estimate.carrier_at(0) - nominal.carrier_at(0, period)
    )
    flip = math.pi if abs(wrap(away)) > math.pi / 2 else 0.0
    delta_theta = float(wrap(away + flip))
    near = nominal.theta if nominal.theta and abs(nominal.theta) < _FEW_TURNS else 0.0
    theta = near + float(wrap(theta + flip - near))

    light_sin, light_cos = values[LIGHT].tolist()
    depth, lag = math.hypot(light_sin, light_cos), math.atan2(light_cos, light_sin)
    along = {LIGHT.start: math.cos(lag), LIGHT.start + 1: math.sin(lag)}
    across = {LIGHT.start: -math.sin(lag), LIGHT.start + 1: math.cos(lag)}
    offset, dark = _levels(fit, record.scale)
    bench = estimate.bench.mirrored() if flip else estimate.bench
    light = IntensityModulation(depth, float(wrap(lag - flip)))
    # The light's first harmonic is always fitted, so it counts as a fault only where it stands out.
    faults = (
        bench if depth > _CLEAR_LIGHT * sigma(along, bias) + _LEAST_LIGHT else bench.with_first_light(0, 0)
    )
    level_bias = bias * values[AMPLITUDE]
    period_sigma = math.sqrt(findings.rate_variance + (math.hypot(bias, wander[1]) / record.length) ** 2)
    period_sigma *= 0 if nominal.period_is_exact else period**2 / TURN
    rate, frequency = _rates(request.rates, period)
    calibration = Calibration(
        psi_m=float(values[PSI]),
        theta=theta,
        samples_per_period=period,
        modulation_frequency=frequency,
        sample_rate=rate,
        offset=offset,
        amplitude=float(values[AMPLITUDE]) * unit,
        intensity_modulation=light,
        dark_offset=dark,
        uncertainty=Uncertainty(
            psi_m=sigma({PSI: 1}, bias, wander[0]),
            theta=min(math.hypot(to_zero, bias / max(1, values[PSI]), wander[1]), _ANY_ANGLE),
            samples_per_period=period_sigma,
            modulation_frequency=None if frequency is None else frequency * period_sigma / period,
            offset=sigma({OFFSET: 1}, level_bias) * unit,
            amplitude=sigma({AMPLITUDE: 1}, level_bias) * unit,
            intensity_modulation=IntensityUncertainty(
                sigma(along, bias), min(sigma(across, bias) / max(depth, 1e-300), _ANY_ANGLE)
            ),
            dark_offset=sigma({DARK: 1}) * unit,
        ),
        residual=fit.residual,
        delta_psi=None if nominal.psi_m is None else float(values[PSI]) / nominal.psi_m - 1,
        delta_theta=None if nominal.theta is None and nominal.psi_m is None else delta_theta,
        bench=bench,
        effects=effects_of(faults, float(values[PSI]), theta, period),
        phase_speed=quality.phase_speed(fit),
    )
    warnings = (
        *_fit_warnings(findings, wander, np.sqrt(np.abs(np.diag(spread)))),
        *_nominal_warnings(calibration, nominal),
        *([_STEADY_LIGHT] if nominal.steady_light else []),
    )
    return replace(calibration, predicted_error=_predicted_error(calibration, request), warnings=warnings)


def _levels(fit: ModelFit, scale: Scale) -> tuple[float, float]:
    """The offset and the dark offset in the samples' unit."""
    values = fit.estimate.values
    # Behind a high-pass the light has no mean, so the samples' own is the reading without light.
    coupled = fit.estimate.bench.response.ac_coupling
    shift = float(fit.windows.values[fit.kept].mean() - values[DARK]) if coupled else 0.0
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


def _fit_warnings(findings: Findings, wander: tuple[float, float], sigmas: FloatArray) -> list[ResultWarning]:
    solution, fit, misfit = findings.solution, findings.solution.fit, findings.misfit
    messages = {}
    advice = "One calibration cannot cover that: use calibrate=track."
    if not solution.covers_record:
        messages[DRIFT] = (
            f"These values hold from sample {fit.windows.starts[0]} to "
            f"{fit.windows.starts[-1] + fit.windows.layout.span} of those given, but the modulation changes "
            f"beyond. {advice}"
        )
    elif any(wander):
        messages[DRIFT] = (
            f"Along the record psi_m changes by {wander[0]:.2g} rad and theta by {wander[1]:.2g} rad (RMS). "
            + advice
        )
    # Drift leaves a residual that is not white, and has had its warning.
    if misfit.distorted or (not messages and misfit.matters):
        messages[MISFIT] = (
            f"The model misses the samples by {fit.residual:.2%} of the fringe amplitude (RMS). White noise "
            f"makes about {misfit.noise:.2%}, distorted fringes or drive {misfit.distortion:.2%}, and other "
            f"disturbances {misfit.coloured:.2%}. The phase may err by about {fit.residual:.2g} rad. "
            "Check the detector's linearity, optical feedback, the drive's purity and the phase's speed."
        )
    if fit.coverage < _LEAST_COVERAGE and (fit.live & ~fit.kept).sum() > _STRAY_WINDOWS:
        messages["calibration_partial"] = (
            f"{1 - fit.coverage:.0%} of the stretches examined do not follow the model and were left out. "
            "Look for glitches or too fast a phase; if the modulation changes, use calibrate=track."
        )
    if (clipped := float((fit.windows.present & ~fit.windows.usable)[fit.kept].mean())) > _MOST_CLIPPED:
        messages["calibration_clipped"] = (
            f"{clipped:.1%} of the samples examined are clipped and were left out of the fit. Lower the gain."
        )
    if sigmas[PSI] > _VAGUE_PSI:
        messages[IMPRECISE] = (
            f"psi_m is known only to ±{sigmas[PSI]:.2g} rad. Record for longer, with a phase that moves."
        )
    if findings.bench.unresolved:
        messages["bench_unresolved"] = (
            f"At {findings.period:.6g} samples a period, and with the phase's motion in this record, "
            f"{' and '.join(findings.bench.unresolved)} cannot be told from the bench's other faults. The "
            "fitted terms describe these samples, but may name the wrong cause and fail on other records. "
            "Take more samples a period, and record while the phase moves through a whole fringe."
        )
    if findings.unconfirmed:
        messages["carrier_unconfirmed"] = (
            f"The only motion is one sinusoid of {findings.period:.6g} samples a period, taken as the "
            "carrier. With the modulator off, a vibration looks the same. To be sure, state the period."
        )
    if solution.rival:
        messages["calibration_alias"] = (
            f"psi_m {solution.rival.values[PSI]:.4g} fits as well and is hardly farther from the nominal "
            "values. State psi_m and theta more closely, or take 8 or more samples a period."
        )
    elif findings.thin:
        messages["calibration_alias"] = (
            "With a still phase at so few samples a period, another psi_m may fit as well. State the nominal "
            "psi_m, or record while the phase moves."
        )
    return [ResultWarning(code, message) for code, message in messages.items()]


def _nominal_warnings(found: Calibration, nominal: Nominal) -> list[ResultWarning]:
    far = []
    if abs(found.delta_psi or 0) > _FAR_PSI:
        far.append(f"psi_m is {found.psi_m:.4g}, not {nominal.psi_m:.4g}")
    if nominal.theta is not None and abs(found.delta_theta or 0) > _FAR_THETA:
        far.append(f"theta is {found.delta_theta:+.3g} rad off, so the phase's sign may be reversed")
    if nominal.period and abs(found.samples_per_period / nominal.period - 1) > _FAR_PERIOD:
        far.append(f"samples_per_period is {found.samples_per_period:.6g}, not {nominal.period:.6g}")
    message = (
        f"The result is far from the nominal values: {'; '.join(far)}. Check the settings and their units."
    )
    return [ResultWarning("far_from_nominal", message)] if far else []

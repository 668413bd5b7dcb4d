"""What judging a fit found, and the warnings that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass

from harmophase.calibration import quality
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.result import Calibration
from harmophase.calibration.terms import BenchFit
from harmophase.calibration.widening import Solution
from harmophase.model.parameters import PSI
from harmophase.problems import ResultWarning

DRIFT, MISFIT, IMPRECISE = "calibration_drift", "calibration_misfit", "calibration_imprecise"
_FAR_PSI, _FAR_THETA, _FAR_PERIOD = 0.25, 0.5, 0.01
"""A share, radians and a share. Further from the nominal values, a wrong unit or setting is likelier than a
tolerance of the hardware."""
_VAGUE_PSI = 0.01
"""Radians of ψm's standard error, above which the phase's own error exceeds a few milliradians."""
_LEAST_COVERAGE, _STRAY_WINDOWS = 0.9, 2
"""A fit may leave out this many windows, or all but this share, without a warning."""
_MOST_CLIPPED = 0.005
"""The share of clipped samples that noise on the highest fringe may cause."""
_STEADY_LIGHT = ResultWarning(
    "steady_light_assumed",
    "A still phase at so few samples a period cannot show intensity modulation, so none was assumed. If the "
    "light has any, psi_m and theta are wrong: record while the phase moves.",
)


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


def doubts(
    findings: Findings, found: Calibration, nominal: Nominal, psi_m_error: float
) -> tuple[ResultWarning, ...]:
    """`psi_m_error` is the standard error that noise alone leaves in ψm."""
    return (
        *_fit_warnings(findings, psi_m_error),
        *_nominal_warnings(found, nominal),
        *([_STEADY_LIGHT] if nominal.steady_light else []),
    )


def _fit_warnings(findings: Findings, psi_m_error: float) -> Iterator[ResultWarning]:
    solution, fit, misfit = findings.solution, findings.solution.fit, findings.misfit
    wander, drifts = findings.wander, not solution.covers_record or any(findings.wander)
    advice = "One calibration cannot cover that: use calibrate=track."
    if not solution.covers_record:
        yield ResultWarning(
            DRIFT,
            f"These values hold from sample {fit.windows.starts[0]} to "
            f"{fit.windows.starts[-1] + fit.windows.layout.span} of those given, but the modulation changes "
            f"beyond. {advice}",
        )
    elif any(wander):
        yield ResultWarning(
            DRIFT,
            f"Along the record psi_m changes by {wander[0]:.2g} rad and theta by {wander[1]:.2g} rad (RMS). "
            + advice,
        )
    # Drift leaves a residual that is not white, and has had its warning.
    if misfit.distorted or (not drifts and misfit.matters):
        yield ResultWarning(
            MISFIT,
            f"The model misses the samples by {fit.residual:.2%} of the fringe amplitude (RMS). White noise "
            f"makes about {misfit.noise:.2%}, distorted fringes or drive {misfit.distortion:.2%}, and other "
            f"disturbances {misfit.coloured:.2%}. The phase may err by about {fit.residual:.2g} rad. "
            "Check the detector's linearity, optical feedback, the drive's purity and the phase's speed.",
        )
    if fit.coverage < _LEAST_COVERAGE and (fit.live & ~fit.kept).sum() > _STRAY_WINDOWS:
        yield ResultWarning(
            "calibration_partial",
            f"{1 - fit.coverage:.0%} of the stretches examined do not follow the model and were left out. "
            "Look for glitches or too fast a phase; if the modulation changes, use calibrate=track.",
        )
    if (clipped := float((fit.windows.present & ~fit.windows.usable)[fit.kept].mean())) > _MOST_CLIPPED:
        yield ResultWarning(
            "calibration_clipped",
            f"{clipped:.1%} of the samples examined are clipped and were left out of the fit. "
            "Lower the gain.",
        )
    if psi_m_error > _VAGUE_PSI:
        yield ResultWarning(
            IMPRECISE,
            f"psi_m is known only to ±{psi_m_error:.2g} rad. Record for longer, with a phase that moves.",
        )
    if findings.bench.unresolved:
        yield ResultWarning(
            "bench_unresolved",
            f"At {findings.period:.6g} samples a period, and with the phase's motion in this record, "
            f"{' and '.join(findings.bench.unresolved)} cannot be told from the bench's other faults. The "
            "fitted terms describe these samples, but may name the wrong cause and fail on other records. "
            "Take more samples a period, and record while the phase moves through a whole fringe.",
        )
    if findings.unconfirmed:
        yield ResultWarning(
            "carrier_unconfirmed",
            f"The only motion is one sinusoid of {findings.period:.6g} samples a period, taken as the "
            "carrier. With the modulator off, a vibration looks the same. To be sure, state the period.",
        )
    if solution.rival:
        yield ResultWarning(
            "calibration_alias",
            f"psi_m {solution.rival.values[PSI]:.4g} fits as well and is hardly farther from the nominal "
            "values. State psi_m and theta more closely, or take 8 or more samples a period.",
        )
    elif findings.thin:
        yield ResultWarning(
            "calibration_alias",
            "With so few samples a period and a phase that hardly moves, another psi_m may fit as well. "
            "State the nominal psi_m, or record while the phase moves by a radian or more.",
        )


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

"""What judging a fit found, and the warnings that follow from it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from harmophase.calibration.result import Calibration
from harmophase.calibration.solution import Solution
from harmophase.model.parameters import DRIVE, PSI, THETA
from harmophase.problems import ResultWarning
from harmophase.search.nominal import Nominal
from harmophase.search.record import Record, clipped

DRIFT, MISFIT, IMPRECISE = "calibration_drift", "calibration_misfit", "calibration_imprecise"
_FAR_PSI, _FAR_THETA, _FAR_PERIOD = 0.25, 0.5, 0.01
"""A share, radians and a share. Further from the nominal values, a wrong unit or setting is likelier than a
tolerance of the hardware."""
_VAGUE_PSI = 0.01
"""Radians of ψm's standard error, above which the phase's own error exceeds a few milliradians."""
_LEAST_COVERAGE, _STRAY_STRETCHES = 0.9, 2
"""A fit may leave out this many stretches, or all but this share, without a warning."""
_MOST_CLIPPED = 0.005
"""The share of clipped samples that noise on the highest fringe may cause."""
_LEAST_DISTORTION, _NOTICEABLE, _ROUGH = 1e-4, 5e-3, 0.03
"""Of Um: a distortion that no application would notice; a misfit that band-limited noise alone commonly
leaves; and one that is worth a warning even amid more noise."""
_NEGLIGIBLE_DRIFT, _DRIFT_SHARE = 1e-5, 0.4
"""Radians; and the share of a change of the shifts that reaches the phase, at most."""
_FEW_VALUES, _ALIAS_MOTION = 10, 0.3
"""With no more distinct samples a period and fewer radians RMS of motion, the search may miss a solution."""
_BEATING = 0.02
"""Of Um: a change from which the beat of two beams could explain a drift or a misfit."""
_NEAR_ALIAS = 4
"""The drive's harmonics within so many orders of N tell how large the one is that aliases into the phase."""
_STEADY_LIGHT = ResultWarning(
    "steady_light_assumed",
    "A still phase at so few samples a period cannot show intensity modulation, so none was assumed. If the "
    "light has any, psi_m and theta are wrong: record while the phase moves.",
)


@dataclass(frozen=True, eq=False)
class Findings:
    solution: Solution
    known_distortion: float
    """RMS ÷ Um that terms could explain which the model was not allowed."""
    unresolved: tuple[str, ...]
    """The effects that cannot be told from others."""
    latitude: float
    """Radians by which ψm may differ for that reason."""
    rival: Solution | None = None
    steady_light: bool = False

    def covers(self, record: Record) -> bool:
        return self.solution.high - self.solution.low == record.length

    @property
    def is_partial(self) -> bool:
        """Whether the model misses more than a few stretches."""
        follows = self.solution.fit.follows
        return bool(follows.mean() < _LEAST_COVERAGE and (~follows).sum() > _STRAY_STRETCHES)

    @cached_property
    def noise(self) -> float:
        """The white part of the residual, as RMS ÷ Um."""
        found = self.solution.fit
        undistorted = math.sqrt(max(found.residual**2 - self.known_distortion**2, 0))
        return min(found.residual * math.sqrt(found.spectrum.white_share), undistorted)

    @cached_property
    def distortion(self) -> float:
        """The rest of the residual, if it matters; else 0."""
        rest = math.sqrt(max(self.solution.fit.residual**2 - self.noise**2, 0))
        is_distorted = self.known_distortion > max(self.noise / 2, _LEAST_DISTORTION)
        return rest * (is_distorted or rest > min(max(self.noise / 2, _ROUGH), max(self.noise, _NOTICEABLE)))

    @cached_property
    def wander(self) -> tuple[float, float]:
        """The RMS change of ψm and θ along the record; 0 if it moves the phase by less than the noise."""
        found, solution = self.solution.fit, self.solution
        psi_m, theta = found.estimate.own[found.follows][:, [PSI, THETA]].std(axis=0).tolist()
        harmless = max(found.residual * math.sqrt(2 / solution.period) / _DRIFT_SHARE, _NEGLIGIBLE_DRIFT)
        return (psi_m, theta) if math.hypot(psi_m, theta * solution.psi_m) > harmless else (0.0, 0.0)


def is_distorted(calibration: Calibration) -> bool:
    """Whether its residual is more than noise."""
    return any(each.code == MISFIT for each in calibration.warnings)


def doubts(
    findings: Findings, found: Calibration, record: Record, nominal: Nominal, psi_m_error: float
) -> tuple[ResultWarning, ...]:
    """`psi_m_error` is the standard error that noise alone leaves in ψm."""
    return (
        *_fit_warnings(findings, record),
        *_evidence_warnings(findings, nominal, psi_m_error),
        *_nominal_warnings(found, nominal),
        *_drive_warnings(found),
        *([_STEADY_LIGHT] if findings.steady_light else []),
    )


def _fit_warnings(findings: Findings, record: Record) -> Iterator[ResultWarning]:
    solution, fit, wander = findings.solution, findings.solution.fit, findings.wander
    twins = (
        f" Um changes by {fit.amplitude_fluctuation:.0%} too, so there may be two beams that are too alike "
        "to separate. Their depths must then be set further apart."
    ) * (fit.amplitude_fluctuation > _BEATING)
    advice = "One calibration cannot cover that: use calibrate=track." + twins
    if not findings.covers(record):
        yield ResultWarning(
            DRIFT,
            f"These values hold from sample {solution.low} to {solution.high} of those given, but the "
            f"modulation changes beyond. {advice}",
        )
    elif any(wander):
        yield ResultWarning(
            DRIFT,
            f"Along the record psi_m changes by {wander[0]:.2g} rad and theta by {wander[1]:.2g} rad (RMS). "
            + advice,
        )
    # Drift within a stretch leaves a residual that is not white, and has had its warning.
    if findings.distortion > math.hypot(wander[0], wander[1] * solution.psi_m) / 2:
        yield ResultWarning(
            MISFIT,
            f"The model misses the samples by {fit.residual:.2%} of the fringe amplitude (RMS), of which "
            f"white noise makes about {findings.noise:.2%}. The phase may err by about "
            f"{findings.distortion:.2g} rad. Check the detector's linearity, optical feedback, the drive's "
            "purity and the phase's speed.",
        )
        if twins and not fit.model.bench.fringe:
            yield ResultWarning("beams_alike", f"The model misses the samples.{twins}")
    if findings.is_partial:
        yield ResultWarning(
            "calibration_partial",
            f"{1 - fit.follows.mean():.0%} of the stretches examined do not follow the model and were left "
            "out. Look for glitches or too fast a phase; if the modulation changes, use calibrate=track.",
        )
    if (share := float(clipped(fit.stretches.values).mean())) > _MOST_CLIPPED:
        yield ResultWarning(
            "calibration_clipped",
            f"{share:.1%} of the samples examined are clipped and were left out of the fit. Lower the gain.",
        )


def _has_few_values(solution: Solution) -> bool:
    """Whether the samples are one short waveform over and over. A phase on a crest repeats twice a period."""
    return (
        solution.motion < _ALIAS_MOTION
        and solution.distinct_values / (1 + solution.is_on_crest) <= _FEW_VALUES
    )


def _evidence_warnings(findings: Findings, nominal: Nominal, psi_m_error: float) -> Iterator[ResultWarning]:
    solution = findings.solution
    if psi_m_error > _VAGUE_PSI:
        yield ResultWarning(
            IMPRECISE,
            f"psi_m is known only to ±{psi_m_error:.2g} rad. Record for longer, with a phase that moves.",
        )
    if findings.unresolved:
        yield ResultWarning(
            "bench_unresolved",
            f"At {solution.period:.6g} samples a period, and with the phase's motion in this record, "
            f"{' and '.join(findings.unresolved)} cannot be told from the bench's other faults. The "
            "fitted terms describe these samples, but may name the wrong cause and fail on other records. "
            "Take more samples a period, and record while the phase moves through a whole fringe.",
        )
    if nominal.period is None and solution.is_still:
        yield ResultWarning(
            "carrier_unconfirmed",
            f"The only motion is one sinusoid of {solution.period:.6g} samples a period, taken as the "
            "carrier. With the modulator off, a vibration looks the same. To be sure, state the period.",
        )
    if findings.rival:
        yield ResultWarning(
            "calibration_alias",
            f"psi_m {findings.rival.psi_m:.4g} fits as well and is hardly farther from the nominal "
            "values. State psi_m and theta more closely, or take 8 or more samples a period.",
        )
    elif nominal.psi_m is None and _has_few_values(solution):
        yield ResultWarning(
            "calibration_alias",
            "With so few samples a period and a phase that hardly moves, another psi_m may fit as well. "
            "State the nominal psi_m, or record while the phase moves by a radian or more.",
        )


def _drive_warnings(found: Calibration) -> list[ResultWarning]:
    """A harmonic next to the sample rate looks like a slow phase, so no fit can measure it."""
    period = found.samples_per_period
    lowest = max(min(period, DRIVE.orders[-1]) - _NEAR_ALIAS, period / 2, _NEAR_ALIAS * 2)
    size = found.psi_m * max((each.size for each in found.bench.drive if each.order >= lowest), default=0.0)
    message = (
        f"The drive has harmonics of {size:.2g} rad near the sample rate, as sharp corners give. They may "
        "leave a false tone of that size, and many times more under a square drive. Filter the drive, or "
        "sample faster."
    )
    return [ResultWarning("drive_unresolved", message)] * (size > found.residual * math.sqrt(2 / period))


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

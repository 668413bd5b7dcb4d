"""The best calibration that an older format version can hold."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from harmophase.arrays import TURN, FloatArray, wrap
from harmophase.model import IDEAL_BENCH, Bench, DetectorResponse
from harmophase.model.bench import LOWEST_ORDER
from harmophase.model.parameters import SOURCES
from harmophase.modulation import IntensityModulation
from harmophase.problems import HarmophaseError, ResultWarning

if TYPE_CHECKING:
    from harmophase.calibration.result import Calibration

_HIGHEST_IN_VERSION_2 = 32
_PHASES = np.arange(32, dtype=np.float64) * (TURN / 32)
_MOST_INSTANTS, _MOST_LINES, _MOST_EVALUATIONS = 512, 8192, 30
"""They bound the work, whatever a document says. A modulation of more lines is taken without its low-pass."""


def of_version_2(bench: Bench) -> Bench:
    """Without the harmonics that it cannot hold."""
    series = {name: getattr(bench, name) for name in LOWEST_ORDER}
    if all(not each or each[-1].order <= _HIGHEST_IN_VERSION_2 for each in series.values()):
        return bench
    kept: dict[str, Any] = {
        name: [each for each in series[name] if each.order <= _HIGHEST_IN_VERSION_2] for name in series
    }
    return replace(bench, **kept)


def reduced(found: "Calibration", *, keeps_bench: bool) -> "Calibration":
    """In version 2 if it `keeps_bench`, and else in version 1."""
    lacks = []
    if found.beams or found.interference:
        names = ["the further beams"] * bool(found.beams) + ["the interference"] * bool(found.interference)
        lacks.append(f"{' and '.join(names)}, whose signal it leaves in the phase")
        amplitudes = [each.amplitude for each in found.beams] + [
            each.amplitude for each in found.interference
        ]
        left = math.hypot(*amplitudes) / found.amplitude / math.sqrt(2)
        found = replace(without_sources(found), residual=math.hypot(found.residual, left))
    if keeps_bench and (bench := of_version_2(found.bench)) != found.bench:
        lacks.append(f"the harmonics beyond order {_HIGHEST_IN_VERSION_2}")
        found = replace(found, bench=bench)
    if not (keeps_bench or found.bench.is_basic):
        faults = [each.name for each in found.effects] or ["terms"]
        lacks.append(f"the bench's {', '.join(faults)}, which it leaves uncorrected")
        found = _nearest_basic(found)
    if found.from_reference and not keeps_bench:
        if found.reference_phase is None:
            raise HarmophaseError(
                "unsupported_calibration_version",
                "This calibration's theta counts from a reference channel, which version 1 cannot say. Ask "
                "for version 2, or add calibrate=once.",
                "calibration_version",
            )
        lacks.append("the reference, so its theta counts from this record's index 0")
        found = replace(found, theta=float(wrap(found.theta + found.reference_phase)), from_reference=False)
    missing = ", and ".join(lacks)
    message = (
        f"This calibration is in format version {found.version}. It lacks {missing}. Upgrade harmophase."
    )
    return replace(found, warnings=(*found.warnings, ResultWarning("calibration_reduced", message)))


def without_sources(found: "Calibration") -> "Calibration":
    others = {family.effect for family in SOURCES}
    return replace(
        found,
        beams=(),
        interference=(),
        bandwidth=None,
        effects=tuple(each for each in found.effects if each.name not in others),
    )


def _nearest_basic(found: "Calibration") -> "Calibration":
    """The basic model that comes closest to the bench's own signal, over all phases."""
    from scipy.optimize import least_squares

    count = 4 * math.ceil(found.bench.bandwidth(found.psi_m, least=math.inf))
    carrier = np.arange(count, dtype=np.float64) * (TURN / count)
    if count > _MOST_INSTANTS:
        # Random instants thin a deep modulation out without aliasing.
        carrier = np.random.default_rng(0).uniform(0, TURN, _MOST_INSTANTS)
    # AC coupling takes the light's mean away, which the offset stands for.
    low_pass = found.bench.response.low_pass if count <= _MOST_LINES else ()
    bench = replace(found.bench, response=DetectorResponse(low_pass))
    signal, level = bench.still_signal(found.psi_m, carrier, _PHASES), 1 / bench.visibility

    def residual(values: FloatArray) -> FloatArray:
        psi_m, lead, offset, amplitude, light_sin, light_cos = values[:6]
        gain = 1 + light_sin * np.sin(carrier + lead) + light_cos * np.cos(carrier + lead)
        fringe = np.cos(values[6:, None] + psi_m * np.sin(carrier + lead))
        return np.ravel(gain * (offset + amplitude * fringe) - signal)

    fit = least_squares(
        residual, np.concatenate([[found.psi_m, 0, level, 1, 0, 0], _PHASES]), max_nfev=_MOST_EVALUATIONS
    )
    psi_m, lead, offset, amplitude, light_sin, light_cos = fit.x[:6].tolist()
    middle = found.dark_offset if found.bench.response.ac_coupling else found.offset
    return replace(
        found,
        psi_m=psi_m,
        theta=found.theta + lead,
        offset=middle + (offset - level) * found.amplitude,
        dark_offset=middle - level * found.amplitude,
        amplitude=amplitude * found.amplitude,
        intensity_modulation=IntensityModulation(
            min(math.hypot(light_sin, light_cos), 0.99), math.atan2(light_cos, light_sin)
        ),
        residual=math.hypot(found.residual, float(np.std(fit.fun))),
        bench=replace(IDEAL_BENCH, visibility=found.bench.visibility),
    )

"""What a caller may ask of a demodulation, checked once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, cast, get_args

import numpy as np

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards
from harmophase.arrays import FloatArray
from harmophase.calibration import Calibration
from harmophase.calibration.channels import Share
from harmophase.calibration.measure import ModelChoice
from harmophase.checks import finite, one_of, positive, whole
from harmophase.demodulation.decimation import MAX_FACTOR
from harmophase.model import Bench
from harmophase.model.sources import MOST_BEAMS
from harmophase.modulation import MAX_START_INDEX, IntensityModulation, Rates, check_angle, resolve_rates
from harmophase.problems import HarmophaseError

CalibrationMode = Literal["off", "once", "track"]
Extra = Literal["amplitude", "offset", "time", "displacement", "uncertainty", "measurand"]
BeamChoice = int | Sequence[int] | Literal["all"]
MAX_UNIT_LENGTH = 32


class Options(TypedDict, total=False):
    """The keywords of `demodulate` and `StreamDemodulator`; `demodulate` describes them."""

    psi_m: float | None
    theta: float | None
    samples_per_period: float | None
    sample_rate: float | None
    modulation_frequency: float | None
    intensity_modulation: IntensityModulation | None
    dark_offset: float | None
    bench: Bench | None
    algorithm: str | Coefficients
    order: int | None
    unwrap: bool
    calibrate: CalibrationMode
    model: ModelChoice
    share: Share
    beam: BeamChoice
    sensitivity: float | Sequence[float] | FloatArray | None
    unit: str | None
    calibration: Calibration | Sequence[Calibration] | None
    decimate: int
    wavelength: float | None
    passes: int
    include: Collection[Extra]
    start_index: int | None
    previous_phase: float | Sequence[float | None] | FloatArray | None
    guards: Guards
    threads: int | None


@dataclass(frozen=True)
class CheckedOptions:
    """`Options` with their defaults filled in."""

    psi_m: float | None
    theta: float | None
    rates: Rates
    intensity: IntensityModulation | None
    dark_offset: float | None
    bench: Bench | None
    algorithm: str | Coefficients
    order: int | None
    unwrap: bool
    calibrate: CalibrationMode
    model: ModelChoice
    share: Share
    beams: tuple[int, ...] | None
    """`None` stands for all."""
    sensitivities: tuple[float, ...]
    """None, one for all channels, or one for each."""
    unit: str | None
    calibrations: tuple[Calibration, ...]
    decimate: int
    metres_per_radian: float | None
    include: frozenset[str]
    start_index: int
    previous_phases: tuple[float | None, ...]
    is_block: bool
    """Whether the caller states where the samples lie in a record, so that more of it may follow."""
    guards: Guards
    threads: int | None

    def shape_of(self, leading: tuple[int, ...], rows: int, count: int) -> tuple[int, ...]:
        """Of a result, for samples with this `leading` shape. It is flat for one beam of flat samples."""
        return (count,) if not leading and self.beams is not None and rows == 1 else (rows, count)

    @property
    def opens_blocks(self) -> bool:
        """Whether the caller announces further blocks, and has no phase from an earlier one."""
        return self.is_block and all(phase is None for phase in self.previous_phases)

    @property
    def expected_period(self) -> float | None:
        """The N that was stated or saved, if any."""
        saved = self.calibrations[0].samples_per_period if self.calibrations else None
        return self.rates.samples_per_period or saved


def options_among(arguments: Mapping[str, Any]) -> Options:
    """The options among a function's arguments, so that a real signature need not list them twice."""
    return cast(Options, {name: arguments[name] for name in Options.__annotations__ if name in arguments})


def check_options(options: Options) -> CheckedOptions:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(
            f"Unknown keyword {min(unknown)!r}. Choose from {', '.join(Options.__annotations__)}."
        )
    mode = one_of("calibrate", options.get("calibrate", "off"), get_args(CalibrationMode))
    asked = options.get("include", ())
    names = [asked] if isinstance(asked, str) else asked
    include = frozenset(one_of("include", name, get_args(Extra)) for name in names)
    wavelength, threads = options.get("wavelength"), options.get("threads")
    start = options.get("start_index")
    passes = whole("passes", options.get("passes", 2), 1, 10_000)
    if wavelength is None and "displacement" in include:
        raise HarmophaseError(
            "missing_parameter", "displacement needs the wavelength, in metres.", "wavelength"
        )
    if wavelength is not None and positive("wavelength", wavelength) > 1:
        raise HarmophaseError(
            "invalid_parameter",
            f"wavelength is {wavelength:g}. Give it in metres, as in 1550e-9.",
            "wavelength",
        )
    return CheckedOptions(
        psi_m=options.get("psi_m"),
        theta=None if (theta := options.get("theta")) is None else check_angle("theta", theta),
        rates=resolve_rates(
            options.get("samples_per_period"), options.get("sample_rate"), options.get("modulation_frequency")
        ),
        intensity=_intensity(options.get("intensity_modulation")),
        dark_offset=None if (dark := options.get("dark_offset")) is None else finite("dark_offset", dark),
        bench=None if (bench := options.get("bench")) is None else Bench.from_dict(bench),
        algorithm=options.get("algorithm", "auto"),
        order=options.get("order"),
        unwrap=options.get("unwrap", True),
        calibrate=cast(CalibrationMode, mode),
        model=cast(ModelChoice, one_of("model", options.get("model", "auto"), get_args(ModelChoice))),
        share=cast(Share, one_of("share", options.get("share", "none"), get_args(Share))),
        beams=_beams(options.get("beam", 0)),
        sensitivities=_sensitivities(options, include),
        unit=options.get("unit"),
        calibrations=_calibrations(options.get("calibration")),
        decimate=whole("decimate", options.get("decimate", 1), 1, MAX_FACTOR),
        metres_per_radian=None if wavelength is None else wavelength / (2 * np.pi * passes),
        include=include,
        start_index=whole("start_index", 0 if start is None else start, 0, MAX_START_INDEX),
        previous_phases=_previous_phases(options.get("previous_phase")),
        is_block=start is not None or options.get("previous_phase") is not None,
        guards=options.get("guards", DEFAULT_GUARDS),
        threads=None if threads is None else whole("threads", threads, 1),
    )


def with_calibrations(options: Options, found: Sequence[Calibration]) -> Options:
    """The options with which blocks use what calibrate=once found, in place of the nominal values."""
    unset = Options(psi_m=None, theta=None, samples_per_period=None, modulation_frequency=None)
    unset |= Options(intensity_modulation=None, dark_offset=None, bench=None)
    return options | unset | Options(calibrate="off", calibration=list(found))


def _beams(given: BeamChoice) -> tuple[int, ...] | None:
    if isinstance(given, str):
        one_of("beam", given, ("all",))
        return None
    chosen = [given] if isinstance(given, int) else np.asarray(given, dtype=object).reshape(-1)
    if not 0 < len(chosen) <= MOST_BEAMS:
        raise HarmophaseError(
            "invalid_parameter", f"beam takes from one to {MOST_BEAMS} indices, or all.", "beam"
        )
    return tuple(whole("beam", each, 0, MOST_BEAMS - 1) for each in chosen)


def _sensitivities(options: Options, include: frozenset[str]) -> tuple[float, ...]:
    given, unit = options.get("sensitivity"), options.get("unit")
    if unit is not None and not (
        isinstance(unit, str) and unit.isprintable() and 0 < len(unit) <= MAX_UNIT_LENGTH
    ):
        detail = f"unit must be a name of up to {MAX_UNIT_LENGTH} printable characters, such as Pa."
        raise HarmophaseError("invalid_parameter", detail, "unit")
    if given is None:
        if unit is None and "measurand" not in include:
            return ()
        detail = "The measurand and its unit need the sensitivity, in radians for each unit."
        raise HarmophaseError("missing_parameter", detail, "sensitivity")
    values = tuple(finite("sensitivity", each) for each in np.asarray(given, dtype=object).reshape(-1))
    if not values or not all(1e-100 < abs(each) < 1e100 for each in values):
        detail = "sensitivity is the radians for each unit, and not 0. Give one, or one for each channel."
        raise HarmophaseError("invalid_parameter", detail, "sensitivity")
    return values


def _intensity(given: object) -> IntensityModulation | None:
    if given is None or isinstance(given, IntensityModulation):
        return given
    if isinstance(given, Mapping) and given.keys() <= {"depth", "phase"}:
        return IntensityModulation(**given)
    raise HarmophaseError(
        "invalid_parameter",
        f"intensity_modulation cannot be {given!r:.40}. Give IntensityModulation(depth, phase).",
        "intensity_modulation",
    )


def _calibrations(given: Calibration | Sequence[Calibration] | None) -> tuple[Calibration, ...]:
    if given is None:
        return ()
    documents: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    return tuple(each if isinstance(each, Calibration) else Calibration.from_dict(each) for each in documents)


def _previous_phases(given: float | Sequence[float | None] | FloatArray | None) -> tuple[float | None, ...]:
    if given is None:
        return ()
    phases = np.asarray(given, dtype=object).reshape(-1)
    return tuple(None if phase is None else check_angle("previous_phase", phase) for phase in phases)

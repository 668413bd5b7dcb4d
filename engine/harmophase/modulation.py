"""The modulation that a demodulation assumes, and the limits of its parameters. `model` has the formulas."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from harmophase.arrays import TURN, FloatArray
from harmophase.checks import finite, positive
from harmophase.model import IDEAL_BENCH, Bench
from harmophase.problems import HarmophaseError

DEFAULT_SAMPLES_PER_PERIOD = 4.0
MIN_SAMPLES_PER_PERIOD = 3.0
"""Three unknowns (U0, Um, φ) need three samples."""
MIN_PSI_M = 1e-9
MAX_PSI_M = 1e4
MAX_DELTA_PSI = 1e3
MAX_NOISE = 1e6
MAX_START_INDEX = 2**53
"""The last index that JSON and float64 hold exactly."""
MAX_ANGLE = 1e12
"""Beyond this a float64 no longer holds an angle to a milliradian."""


@dataclass(frozen=True)
class IntensityModulation:
    """The factor `1 + depth · sin(carrier + phase)` on the light, as a current-tuned laser has it.

    Attributes:
        depth: A share of the mean light, from 0 to below 1.
        phase: Radians by which it leads the phase modulation.
    """

    depth: float = 0.0
    phase: float = 0.0

    def __post_init__(self) -> None:
        finite("intensity_modulation", self.phase)
        if not 0 <= finite("intensity_modulation", self.depth) < 1:
            raise HarmophaseError(
                "invalid_parameter",
                f"The depth of intensity_modulation must be at least 0 and below 1, not {self.depth:g}.",
                "intensity_modulation",
            )

    def gain(self, carrier: FloatArray) -> FloatArray:
        """The factor at these phases of the carrier, in radians."""
        return IDEAL_BENCH.with_first_light(self.depth, self.phase).gain(carrier)


STEADY_LIGHT = IntensityModulation()


@dataclass(frozen=True)
class Modulation:
    """Everything that demodulation assumes about a signal. Angles are in radians.

    `dark_offset` is the reading without light, in the samples' unit. It matters only with intensity
    modulation, where it is the part of the offset that the modulation does not scale. `intensity` and the
    first harmonic of the bench's light are one thing: either may be given, and `intensity` prevails.
    """

    psi_m: float
    theta: float = 0.0
    samples_per_period: float = DEFAULT_SAMPLES_PER_PERIOD
    intensity: IntensityModulation = STEADY_LIGHT
    dark_offset: float = 0.0
    bench: Bench = IDEAL_BENCH

    def __post_init__(self) -> None:
        check_psi_m(self.psi_m)
        check_angle("theta", self.theta)
        check_samples_per_period(self.samples_per_period)
        finite("dark_offset", self.dark_offset)
        if self.intensity.depth:
            bench = self.bench.with_first_light(self.intensity.depth, self.intensity.phase)
            object.__setattr__(self, "bench", bench)
        elif (light := self.bench.first_light).size:
            object.__setattr__(self, "intensity", IntensityModulation(light.size, light.phase))

    def carrier(self, start: int, count: int) -> FloatArray:
        return carrier_phase(self.samples_per_period, self.theta, start, count)

    def signal(self, carrier: FloatArray, phase: FloatArray, offset: float, amplitude: float) -> FloatArray:
        """The samples of a detector with a flat response. `offset` includes the dark offset."""
        lit = offset - self.dark_offset
        return self.dark_offset + self.bench.signal(self.psi_m, carrier, phase, lit, amplitude)


def carrier_phase(samples_per_period: float, theta: float, start: int, count: int) -> FloatArray:
    """The carrier's phase at `count` samples from index `start`, less whole turns; exact at any `start`."""
    turns = float(Fraction(start) / Fraction(samples_per_period) % 1)
    return np.arange(count, dtype=np.float64) * (TURN / samples_per_period) + (TURN * turns + theta)


def check_psi_m(psi_m: float) -> float:
    if not MIN_PSI_M <= finite("psi_m", psi_m) <= MAX_PSI_M:
        detail = f"psi_m is {psi_m:g}. Give it in radians, from {MIN_PSI_M:g} to {MAX_PSI_M:g}."
        raise HarmophaseError("invalid_parameter", detail, "psi_m")
    return float(psi_m)


def check_angle(name: str, angle: float) -> float:
    if abs(finite(name, angle)) > MAX_ANGLE:
        raise HarmophaseError(
            "invalid_parameter", f"{name} is {angle:g}. Give it in radians, within ±{MAX_ANGLE:g}.", name
        )
    return float(angle)


def check_samples_per_period(samples_per_period: float) -> float:
    if finite("samples_per_period", samples_per_period) < MIN_SAMPLES_PER_PERIOD:
        raise HarmophaseError(
            "invalid_parameter",
            f"samples_per_period is {samples_per_period:g}, but offset, amplitude and phase take at least "
            f"{MIN_SAMPLES_PER_PERIOD:g} samples a period. Sample faster or modulate more slowly.",
            "samples_per_period",
        )
    return float(samples_per_period)


@dataclass(frozen=True)
class Rates:
    """N, the sample rate and the modulation frequency (Hz); `None` where nothing states or implies one."""

    samples_per_period: float | None
    sample_rate: float | None
    modulation_frequency: float | None


def resolve_rates(
    samples_per_period: float | None, sample_rate: float | None, modulation_frequency: float | None
) -> Rates:
    """Complete the three from any two, and refuse three that disagree."""
    period = None if samples_per_period is None else check_samples_per_period(samples_per_period)
    rate = None if sample_rate is None else _check_frequency("sample_rate", sample_rate)
    frequency = (
        None
        if modulation_frequency is None
        else _check_frequency("modulation_frequency", modulation_frequency)
    )
    if rate and frequency:
        ratio = rate / frequency
        if period is None:
            # Division can miss a whole ratio by its last bits.
            period = check_samples_per_period(
                round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-14) else ratio
            )
        elif not math.isclose(period, ratio, rel_tol=1e-6):
            raise HarmophaseError(
                "conflicting_parameters",
                f"samples_per_period is {period:.9g}, but sample_rate / modulation_frequency is {ratio:.9g}. "
                "Leave out one of the three.",
                "samples_per_period",
            )
    elif period and rate:
        frequency = rate / period
    elif period and frequency:
        rate = frequency * period
    return Rates(period, rate, frequency)


def _check_frequency(name: str, hertz: float) -> float:
    if not 1e-12 <= positive(name, hertz) <= 1e18:
        raise HarmophaseError(
            "invalid_parameter", f"{name} is {hertz:g}. Give it in Hz, from 1e-12 to 1e18.", name
        )
    return float(hertz)

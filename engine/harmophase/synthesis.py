"""Synthetic photodetector signals with a known phase, for trying out and testing a demodulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray
from harmophase.checks import MAX_SEED, check_between, finite, whole
from harmophase.modulation import (
    DEFAULT_SAMPLES_PER_PERIOD,
    MAX_ANGLE,
    MAX_DELTA_PSI,
    MAX_NOISE,
    MAX_START_INDEX,
    MIN_SAMPLES_PER_PERIOD,
    STEADY_LIGHT,
    IntensityModulation,
    carrier_phase,
    check_angle,
    check_psi_m,
    resolve_rates,
)
from harmophase.problems import HarmophaseError, ResultWarning, TooLargeError

_MAX_SAMPLES = 2**32
_MAX_LEVEL = 1e30
_MAX_HERTZ = 1e18
_ADC_HEADROOM = 1.1
_ADC_NOISE_SIGMAS = 6.0
_NOISE_RUN = 2**14


@dataclass(frozen=True)
class Tone:
    """The term `amplitude · sin(2π frequency t + phase)` of the phase, with t = 0 at sample 0.

    `amplitude` and `phase` are in radians. `frequency` is in Hz, or in cycles a sample when no sample rate
    is known.
    """

    amplitude: float
    frequency: float
    phase: float = 0.0

    def __post_init__(self) -> None:
        check_angle("tones", self.amplitude)
        check_angle("tones", self.phase)
        check_between("tones", self.frequency, 0, _MAX_HERTZ)


@dataclass(frozen=True, eq=False)
class Synthesis:
    """A signal and the truth about it."""

    samples: SampleArray
    """float64, or unsigned integer codes with `adc_bits`."""
    phase: FloatArray
    """The true phase at every sample, in radians, not wrapped."""
    samples_per_period: float
    sample_rate: float | None
    warnings: tuple[ResultWarning, ...]


def synthesize(
    *,
    psi_m: float,
    n_samples: int,
    theta: float = 0.0,
    samples_per_period: float | None = None,
    sample_rate: float | None = None,
    modulation_frequency: float | None = None,
    delta_psi: float = 0.0,
    delta_theta: float = 0.0,
    phi0: float = 0.0,
    phase_rate: float = 0.0,
    phase_acceleration: float = 0.0,
    tones: Sequence[Tone] = (),
    offset: float = 1.0,
    amplitude: float = 1.0,
    intensity_modulation: IntensityModulation = STEADY_LIGHT,
    noise: float = 0.0,
    adc_bits: int | None = None,
    seed: int = 0,
    start_index: int = 0,
) -> Synthesis:
    """Samples of `offset + amplitude · cos(φ_i + ψm (1 + Δψ) sin(2π i / N + θ + Δθ))`; angles in radians.

    The phase is `φ_i = phi0 + phase_rate · i + phase_acceleration · i² / 2` plus the tones, with i counted
    from the record's sample 0.

    Args:
        noise: Standard deviation of white Gaussian noise, as a share of `amplitude`.
        adc_bits: Round to the codes 0 … 2^bits − 1. The full scale is centred on the range that the signal
            can reach at any phase, widened by 6σ of noise on each side and then by 10 %.
        start_index: The record index of the first sample. Blocks with one seed join up, noise included.

    >>> synthesize(psi_m=np.pi / 2, n_samples=4, phi0=np.pi / 2).samples.round(9)
    array([1., 0., 1., 2.])
    """
    rates = resolve_rates(samples_per_period, sample_rate, modulation_frequency)
    period = rates.samples_per_period or DEFAULT_SAMPLES_PER_PERIOD
    check_between("samples_per_period", period, MIN_SAMPLES_PER_PERIOD, MAX_START_INDEX)
    rate = resolve_rates(period, sample_rate, modulation_frequency).sample_rate
    count = whole("n_samples", n_samples, 1, _MAX_SAMPLES)
    start = whole("start_index", start_index, 0, MAX_START_INDEX)
    depth = check_psi_m(psi_m) * (1 + check_between("delta_psi", delta_psi, -MAX_DELTA_PSI, MAX_DELTA_PSI))
    theta = check_angle("theta", theta) + check_angle("delta_theta", delta_theta)
    offset = check_between("offset", offset, -_MAX_LEVEL, _MAX_LEVEL)
    amplitude = check_between("amplitude", amplitude, 1 / _MAX_LEVEL, _MAX_LEVEL)
    sigma = amplitude * check_between("noise", noise, 0, MAX_NOISE)
    bits = None if adc_bits is None else whole("adc_bits", adc_bits, 1, 32)
    seed = whole("seed", seed, 0, MAX_SEED)
    phi0 = check_angle("phi0", phi0)
    phase_rate = _check_motion("phase_rate", phase_rate, start + count)
    phase_acceleration = _check_motion("phase_acceleration", phase_acceleration, (start + count) ** 2 / 2)
    if not isinstance(tones, Sequence) or not all(isinstance(tone, Tone) for tone in tones):
        raise HarmophaseError("invalid_parameter", "tones must be a list of Tone objects.", "tones")
    if not isinstance(intensity_modulation, IntensityModulation):
        raise HarmophaseError(
            "invalid_parameter",
            "intensity_modulation must be an IntensityModulation.",
            "intensity_modulation",
        )

    try:
        index = start + np.arange(count, dtype=np.float64)
        phase = phi0 + index * (phase_rate + phase_acceleration / 2 * index)
        for tone in tones:
            phase += _tone_phase(tone, rate or 1.0, start, count)
        carrier = carrier_phase(period, theta, start, count)
        samples = offset + amplitude * np.cos(phase + depth * np.sin(carrier))
        samples *= intensity_modulation.gain(carrier)
        if sigma:
            samples += sigma * _white_noise(seed, start, count)
        if bits is not None:
            samples = _digitize(samples, bits, offset, amplitude, intensity_modulation.depth, sigma)
        warnings = _warnings(phase, tones, period, rate)
    except MemoryError:
        raise TooLargeError(
            "too_large", f"{count} samples do not fit in memory. Make them in blocks.", "n_samples"
        ) from None
    return Synthesis(samples, phase, period, rate, warnings)


def _check_motion(name: str, value: float, lever: float) -> float:
    if abs(finite(name, value)) > MAX_ANGLE / lever:
        raise HarmophaseError(
            "invalid_parameter",
            f"{name} {value:g} takes the phase beyond ±{MAX_ANGLE:g} rad. It is counted per sample, not per "
            "second, and from sample 0: reduce it, n_samples or start_index.",
            name,
        )
    return float(value)


def _tone_phase(tone: Tone, sample_rate: float, start: int, count: int) -> FloatArray:
    # Whole turns are dropped in exact arithmetic, so that a late block is as precise as the first.
    cycles = Fraction(float(tone.frequency)) / Fraction(sample_rate)
    turns = float(start * cycles % 1) + float(cycles % 1) * np.arange(count, dtype=np.float64)
    return tone.amplitude * np.sin(TURN * turns + tone.phase)


def _white_noise(seed: int, start: int, count: int) -> FloatArray:
    """Unit noise that depends only on the seed and the record index."""
    first, skipped = divmod(start, _NOISE_RUN)
    runs = np.empty((-(-(skipped + count) // _NOISE_RUN), _NOISE_RUN))
    for number, run in enumerate(runs, first):
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))).standard_normal(out=run)
    return runs.reshape(-1)[skipped : skipped + count]


def _digitize(
    samples: FloatArray, bits: int, offset: float, amplitude: float, depth: float, sigma: float
) -> SampleArray:
    reach = np.outer([offset - amplitude, offset + amplitude], [1 - depth, 1 + depth])
    middle = (reach.max() + reach.min()) / 2
    # The fringe can be lost in the rounding of a huge offset; the full scale still must not be zero.
    full_scale = _ADC_HEADROOM * (max(np.ptp(reach), 2 * amplitude) + 2 * _ADC_NOISE_SIGMAS * sigma)
    codes = np.floor(((samples - middle) / full_scale + 0.5) * 2.0**bits)
    digitized: SampleArray = np.clip(codes, 0, 2**bits - 1).astype(np.min_scalar_type(2**bits - 1))
    return digitized


def _warnings(
    phase: FloatArray, tones: Sequence[Tone], period: float, sample_rate: float | None
) -> tuple[ResultWarning, ...]:
    warnings = []
    highest = max((tone.frequency for tone in tones if tone.amplitude), default=0.0)
    if highest >= (limit := (sample_rate or 1.0) / period / 2):
        unit = "Hz" if sample_rate else "cycles a sample"
        hint = "" if sample_rate else " Give sample_rate if the frequency is in Hz."
        warnings.append(
            ResultWarning(
                "tone_aliased",
                f"A tone at {highest:g} {unit} is not below half the modulation frequency "
                f"({limit:g} {unit}), so demodulation will alias it.{hint}",
            )
        )
    if (step := float(np.abs(np.diff(phase)).max(initial=0.0)) * period) >= np.pi:
        warnings.append(
            ResultWarning(
                "phase_too_fast",
                f"The phase moves by up to {step:.3g} rad a modulation period. Demodulation cannot follow "
                "more than π. Slow the motion or modulate faster.",
            )
        )
    return tuple(warnings)

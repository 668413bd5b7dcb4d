"""Synthetic photodetector signals with a known phase, for trying out and testing a demodulation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, get_args

import numpy as np

from harmophase.algorithms.detection import carrier_harmonics, filtered
from harmophase.arrays import TURN, FloatArray, SampleArray
from harmophase.checks import MAX_SEED, check_between, finite, one_of, whole
from harmophase.interruption import checkpoint
from harmophase.likelihood.rates import highest_rate
from harmophase.model import IDEAL_BENCH, Bench
from harmophase.model.drives import DEFAULT_CORNER, DriveShape, drive_harmonics
from harmophase.model.sources import MOST_BEAMS, MOST_SPURS, Beam, Spur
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
from harmophase.oversampling import AnalogueSignal, filter_and_sample
from harmophase.problems import HarmophaseError, ResultWarning, TooLargeError

_MAX_SAMPLES = 2**32
_MAX_LEVEL = 1e30
_MAX_HERTZ = 1e18
_CORNER_RANGE = (0.1, 1e6)
_ADC_HEADROOM = 1.1
_ADC_NOISE_SIGMAS = 6.0
_NOISE_RUN = 2**14
_PIECE = 2**16
"""Samples computed at once, so that temporaries stay small."""
_TONE_SIDEBANDS = 8
"""Beyond twice its peak deviation and this many sidebands, a tone has no power above rounding."""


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


@dataclass(frozen=True)
class MovingBeam:
    """A further beam for `synthesize`, with a phase of its own in the form that the first beam's has.

    Attributes:
        psi_m: Its modulation amplitude, in radians.
        theta: Its carrier's phase at sample 0, in radians.
        samples_per_period: Its N; by default the first beam's.
        amplitude: Its Um, in the samples' unit.
        phi0: Its phase's constant part, in radians.
        phase_rate: In radians a sample.
        phase_acceleration: In radians a sample squared.
        tones: Sinusoids in its phase.
    """

    psi_m: float
    theta: float = 0.0
    samples_per_period: float | None = None
    amplitude: float = 1.0
    phi0: float = 0.0
    phase_rate: float = 0.0
    phase_acceleration: float = 0.0
    tones: Sequence[Tone] = ()


@dataclass(frozen=True, eq=False)
class Synthesis:
    """A signal and the truth about it."""

    samples: SampleArray
    """float64, or unsigned integer codes with `adc_bits`."""
    phase: FloatArray
    """The true phase at every sample, in radians, not wrapped."""
    samples_per_period: float
    """N."""
    sample_rate: float | None
    """In Hz, if it was stated or implied."""
    warnings: tuple[ResultWarning, ...]
    """Reasons why a demodulation may not give `phase` back."""
    beam_phases: FloatArray | None = None
    """With `beams`, the true phases as beams × samples: `phase`, and then theirs in the order given."""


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
    offset: float | None = None,
    amplitude: float = 1.0,
    intensity_modulation: IntensityModulation = STEADY_LIGHT,
    noise: float = 0.0,
    adc_bits: int | None = None,
    seed: int = 0,
    start_index: int = 0,
    dark_offset: float = 0.0,
    bench: Bench | Mapping[str, Any] | None = None,
    drive: DriveShape = "sine",
    drive_corner: float = DEFAULT_CORNER,
    beams: Sequence[Beam | MovingBeam] = (),
    interference: Sequence[Spur] = (),
) -> Synthesis:
    """Samples of `offset + amplitude · cos(φ_i + ψm (1 + Δψ) sin(2π i / N + θ + Δθ))`; angles in radians.

    The phase is `φ_i = phi0 + phase_rate · i + phase_acceleration · i² / 2` plus the tones, with i counted
    from the record's sample 0. A `bench` adds its terms as `harmophase.model` describes.

    Args:
        psi_m: The nominal modulation amplitude.
        n_samples: How many samples to make.
        theta: The nominal carrier phase at sample 0.
        samples_per_period: N. Defaults to `sample_rate / modulation_frequency`, else 4.
        sample_rate: In Hz.
        modulation_frequency: In Hz.
        delta_psi: Relative error of the amplitude.
        delta_theta: Error of the start phase.
        phi0: The phase's constant part.
        phase_rate: In radians a sample.
        phase_acceleration: In radians a sample squared.
        tones: Sinusoids in the phase.
        offset: The signal's mean level before any AC coupling, `dark_offset` included, as in a calibration.
            The default is 1, or `dark_offset + amplitude ÷ visibility` if the bench states a visibility.
        amplitude: Um, in the samples' unit.
        intensity_modulation: The light's first harmonic. It takes the place of the bench's.
        noise: Standard deviation of white Gaussian noise, as a share of `amplitude`.
        adc_bits: Round to the codes 0 … 2^bits − 1. The full scale is centred on the range that the signal
            can reach at any phase, widened by 6σ of noise on each side and then by 10 %.
        seed: Of the noise.
        start_index: The record index of the first sample. Blocks with one seed join up, noise included.
        dark_offset: The reading without light: the part of `offset` that the light's modulation does not
            scale, and that AC coupling leaves.
        bench: The hardware's faults, such as a calibration's `bench`. Its response acts before sampling.
        drive: `sine`, `triangle`, `sawtooth`, or `clipped`: a sine cut off at 70 % of its peak. It becomes
            the bench's drive harmonics, so ψm and θ are those of its fundamental.
        drive_corner: Two poles at this multiple of the modulation frequency round the `drive`'s corners.
        beams: Up to three further beams, such as a calibration's, whose phase is then 0. One with the first
            beam's N shares its drive, Δψ and Δθ, and any other has a sine. The light multiplies them all.
        interference: Up to two sines that are added before the detector's response, rising through 0 at
            sample 0.

    Returns:
        The samples, and the true phase at each.

    >>> synthesize(psi_m=np.pi / 2, n_samples=4, phi0=np.pi / 2).samples.round(9)
    array([1., 0., 1., 2.])
    """
    rates = resolve_rates(samples_per_period, sample_rate, modulation_frequency)
    period = rates.samples_per_period or DEFAULT_SAMPLES_PER_PERIOD
    check_between("samples_per_period", period, MIN_SAMPLES_PER_PERIOD, MAX_START_INDEX)
    rate = resolve_rates(period, sample_rate, modulation_frequency).sample_rate
    count = whole("n_samples", n_samples, 1, _MAX_SAMPLES)
    start = whole("start_index", start_index, 0, MAX_START_INDEX)
    psi_m, gain = check_psi_m(psi_m), 1 + check_between("delta_psi", delta_psi, -MAX_DELTA_PSI, MAX_DELTA_PSI)
    theta, lag = check_angle("theta", theta), check_angle("delta_theta", delta_theta)
    bench = _driven_bench(_lit_bench(bench, intensity_modulation), drive, drive_corner)
    amplitude = check_between("amplitude", amplitude, 1 / _MAX_LEVEL, _MAX_LEVEL)
    dark_offset = check_between("dark_offset", dark_offset, -_MAX_LEVEL, _MAX_LEVEL)
    if offset is None:
        offset = (
            1.0 if bench.visibility == IDEAL_BENCH.visibility else dark_offset + amplitude / bench.visibility
        )
    light = check_between("offset", offset, -_MAX_LEVEL, _MAX_LEVEL) - dark_offset
    sigma = amplitude * check_between("noise", noise, 0, MAX_NOISE)
    bits = None if adc_bits is None else whole("adc_bits", adc_bits, 1, 32)
    seed = whole("seed", seed, 0, MAX_SEED)
    course = _Course(phi0, phase_rate, phase_acceleration, tones, rate or 1.0).checked(start + count)
    main = _Fringes(course, psi_m * gain, theta + lag, period, bench, light, amplitude)
    _check_list("beams", beams, (Beam, MovingBeam), MOST_BEAMS - 1)
    _check_list("interference", interference, (Spur,), MOST_SPURS)
    for spur in interference:
        check_between("interference", spur.amplitude, 0, _MAX_LEVEL)
        check_between("interference", spur.samples_per_period, 2, MAX_START_INDEX)
    further = [_further_beam(each, main, gain, lag, start + count) for each in beams]
    fringes = replace(main, beams=further, spurs=interference)

    try:
        phases, warnings = np.empty((1 + len(further), count)), []
        for number, (beam, phase) in enumerate(zip((main, *further), phases, strict=True)):
            for first, piece in _pieces(phase, start):
                piece[:] = beam.course.at(first, len(piece))
            for each in _warnings(phase, beam.course.tones, beam.period, rate, abs(beam.psi_m)):
                warnings.append(replace(each, message=f"Beam {number}: {each.message}") if number else each)
        samples = fringes.sampled(start, phases)
        samples += dark_offset
        for first, piece in _pieces(samples, start) if sigma else ():
            piece += sigma * _white_noise(seed, first, len(piece))
        if bits is not None:
            middle, swing = fringes.span()
            samples = _digitize(samples, bits, dark_offset + middle, swing + 2 * _ADC_NOISE_SIGMAS * sigma)
    except MemoryError:
        raise TooLargeError(
            "too_large", f"{count} samples do not fit in memory. Make them in blocks.", "n_samples"
        ) from None
    return Synthesis(samples, phases[0], period, rate, tuple(warnings), phases if further else None)


def _pieces(values: FloatArray, start: int) -> Iterator[tuple[int, FloatArray]]:
    """Consecutive views of `values`, each with the record index of its first."""
    for first in range(0, len(values), _PIECE):
        checkpoint()
        yield start + first, values[first : first + _PIECE]


def _lit_bench(bench: Bench | Mapping[str, Any] | None, light: IntensityModulation) -> Bench:
    if not isinstance(light, IntensityModulation):
        raise HarmophaseError(
            "invalid_parameter",
            "intensity_modulation must be an IntensityModulation.",
            "intensity_modulation",
        )
    bench = IDEAL_BENCH if bench is None else Bench.from_dict(bench)
    return bench.with_first_light(light.depth, light.phase) if light.depth else bench


def _driven_bench(bench: Bench, shape: DriveShape, corner: float) -> Bench:
    corner = check_between("drive_corner", corner, *_CORNER_RANGE)
    if one_of("drive", shape, get_args(DriveShape)) == "sine":
        return bench
    if bench.drive:
        detail = f"drive is {shape}, but the bench has harmonics of the drive too. Give only one of them."
        raise HarmophaseError("conflicting_parameters", detail, "drive")
    return replace(bench, drive=drive_harmonics(shape, corner))


def _check_list(name: str, given: Any, kinds: tuple[type, ...], most: int | None = None) -> None:
    if not isinstance(given, Sequence) or not all(isinstance(each, kinds) for each in given):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise HarmophaseError("invalid_parameter", f"{name} must be a list of {names} objects.", name)
    if most is not None and len(given) > most:
        raise HarmophaseError("invalid_parameter", f"{name} can hold at most {most}.", name)


def _further_beam(
    given: Beam | MovingBeam, main: "_Fringes", gain: float, lag: float, stop: int
) -> "_Fringes":
    """`gain` and `lag` are the errors of the main beam's modulator."""
    beam = MovingBeam(**asdict(given)) if isinstance(given, Beam) else given
    period = main.period if beam.samples_per_period is None else beam.samples_per_period
    course = _Course(beam.phi0, beam.phase_rate, beam.phase_acceleration, beam.tones, main.course.sample_rate)
    try:
        period = check_between("samples_per_period", period, 2, MAX_START_INDEX)
        psi_m, theta = check_psi_m(beam.psi_m), check_angle("theta", beam.theta)
        amplitude = check_between("amplitude", beam.amplitude, 1 / _MAX_LEVEL, _MAX_LEVEL)
        course = course.checked(stop)
    except HarmophaseError as refusal:
        raise HarmophaseError(refusal.code, f"In beams, {refusal.detail}", "beams") from None
    if period != main.period:
        return _Fringes(course, psi_m, theta, period, IDEAL_BENCH, 0.0, amplitude)
    return _Fringes(course, psi_m * gain, theta + lag, period, Bench(main.bench.drive), 0.0, amplitude)


def _check_motion(name: str, value: float, lever: float) -> float:
    if abs(finite(name, value)) > MAX_ANGLE / lever:
        raise HarmophaseError(
            "invalid_parameter",
            f"{name} {value:g} takes the phase beyond ±{MAX_ANGLE:g} rad. It is counted per sample, not per "
            "second, and from sample 0: reduce it, n_samples or start_index.",
            name,
        )
    return float(value)


@dataclass(frozen=True)
class _Course:
    """The true phase against time."""

    phi0: float
    rate: float
    acceleration: float
    tones: Sequence[Tone]
    sample_rate: float

    def checked(self, stop: int) -> "_Course":
        """For use up to the index `stop`."""
        _check_list("tones", self.tones, (Tone,))
        return replace(
            self,
            phi0=check_angle("phi0", self.phi0),
            rate=_check_motion("phase_rate", self.rate, stop),
            acceleration=_check_motion("phase_acceleration", self.acceleration, stop**2 / 2),
        )

    def at(self, start: int, count: int, fineness: int = 1) -> FloatArray:
        """At `fineness` points in each of `count` samples from index `start`."""
        elapsed = np.arange(count * fineness, dtype=np.float64) / fineness
        index = start + elapsed
        phase = self.phi0 + index * (self.rate + self.acceleration / 2 * index)
        for tone in self.tones:
            # Whole turns are dropped in exact arithmetic, so that a late block is as precise as the first.
            cycles = Fraction(float(tone.frequency)) / Fraction(self.sample_rate)
            turns = float(start * cycles % 1) + float(cycles % fineness) * elapsed
            phase += tone.amplitude * np.sin(TURN * turns + tone.phase)
        return phase

    def bandwidth(self, stop: int, multiple: int) -> float:
        """The cycles a sample by which this multiple of the phase widens a line, up to the index `stop`."""
        ramp = multiple * (abs(self.rate) + abs(self.acceleration) * stop) / TURN
        tones = [tone for tone in self.tones if tone.amplitude]
        hertz = sum((2 * multiple * abs(tone.amplitude) + _TONE_SIDEBANDS) * tone.frequency for tone in tones)
        return ramp + hertz / self.sample_rate


@dataclass(frozen=True)
class _Fringes:
    """The signal without its dark offset and its noise."""

    course: _Course
    psi_m: float
    theta: float
    period: float
    bench: Bench
    offset: float
    amplitude: float
    beams: Sequence["_Fringes"] = ()
    """The further ones, whose benches hold only their drive."""
    spurs: Sequence[Spur] = ()

    def sampled(self, start: int, phases: FloatArray) -> FloatArray:
        """The samples from index `start`, at which the beams' courses have the rows of `phases`."""
        bench, count, beams = self.bench, phases.shape[1], (self, *self.beams)
        if bench.response.is_flat:
            samples = np.empty(count)
            for first, piece in _pieces(samples, start):
                piece[:] = self._unfiltered(first, list(phases[:, first - start :][:, : len(piece)]))
            return samples
        light = max((each.order for each in bench.light), default=0) / self.period
        analogue = AnalogueSignal(
            lambda first, length, fineness: self._unfiltered(
                first, [each.course.at(first, length, fineness) for each in beams], fineness
            ),
            self._settled,
            max(
                [self._highest_frequency(start + count)]
                + [each._highest_frequency(start + count) + light for each in self.beams]
                + [1 / each.samples_per_period for each in self.spurs]
            ),
        )
        return filter_and_sample(analogue, bench.response, self.period, start, count)

    def span(self) -> tuple[float, float]:
        """The middle and the width of the range that the signal can reach at any phase."""
        bench = self.bench
        light, fringe, crosstalk = (
            sum(each.size for each in series) for series in (bench.light, bench.fringe, bench.crosstalk)
        )
        height = self.amplitude * (1 + fringe) + sum(each.amplitude for each in self.beams)
        reach = np.outer([self.offset - height, self.offset + height], [1 - light, 1 + light])
        # The fringe can be lost in the rounding of a huge offset; the width still must not be zero.
        middle, width = float(reach.max() + reach.min()) / 2, max(float(np.ptp(reach)), 2 * height)
        width += 2 * (self.amplitude * crosstalk + sum(each.amplitude for each in self.spurs))
        if not bench.response.is_flat:
            lines = [each._orders() * (self.period / each.period) for each in (self, *self.beams)]
            lines.append(np.array([self.period / each.samples_per_period for each in self.spurs]))
            peak = np.abs(bench.response.at(np.concatenate(lines))).max()
            width *= max(float(peak), 1.0)
        # AC coupling subtracts a running mean, which may lie anywhere in the range.
        return (0.0, 2 * width) if bench.response.ac_coupling else (middle, width)

    def _orders(self) -> FloatArray:
        return carrier_harmonics(self.bench, abs(self.psi_m), 1)

    def _highest_frequency(self, stop: int) -> float:
        multiple = max((each.order for each in self.bench.fringe), default=1)
        return float(self._orders()[-1]) / self.period + self.course.bandwidth(stop, multiple)

    def _unfiltered(self, start: int, phases: Sequence[FloatArray], fineness: int = 1) -> FloatArray:
        grid = (start, len(phases[0]), fineness)
        carrier = _carrier(self.period, self.theta, *grid)
        values = self.bench.signal(self.psi_m, carrier, phases[0], self.offset, self.amplitude)
        if self.beams:
            pairs = zip(self.beams, phases[1:], strict=True)
            values += self.bench.gain(carrier) * sum(
                beam._unfiltered(start, [phase], fineness) for beam, phase in pairs
            )
        for spur in self.spurs:
            values += spur.amplitude * np.sin(_carrier(spur.samples_per_period, 0.0, *grid))
        return values

    def _settled(self, index: int) -> float:
        """Without the light's modulation of further beams, which is small and soon forgotten."""
        total, response = 0.0, self.bench.response
        for beam in (self, *self.beams):
            orders, carrier = beam._orders(), _carrier(beam.period, beam.theta, index, 1)
            phase = beam.course.at(index, 1)
            waveform = partial(
                beam.bench.signal, beam.psi_m, phase=phase, offset=beam.offset, amplitude=beam.amplitude
            )
            gains = response.at(orders * (self.period / beam.period))[None]
            total += filtered(waveform, carrier, orders, gains).real.item()
        for spur in self.spurs:
            turn = np.exp(1j * _carrier(spur.samples_per_period, 0.0, index, 1))
            total += spur.amplitude * (response.at(self.period / spur.samples_per_period) * turn).imag.item()
        return total


def _carrier(period: float, theta: float, start: int, points: int, fineness: int = 1) -> FloatArray:
    """Its phase from the index `start` on, at `fineness` points in each sample."""
    return carrier_phase(period * fineness, carrier_phase(period, theta, start, 1)[0], 0, points)


def _white_noise(seed: int, start: int, count: int) -> FloatArray:
    """Unit noise that depends only on the seed and the record index."""
    first, skipped = divmod(start, _NOISE_RUN)
    runs = np.empty((-(-(skipped + count) // _NOISE_RUN), _NOISE_RUN))
    for number, run in enumerate(runs, first):
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))).standard_normal(out=run)
    return runs.reshape(-1)[skipped : skipped + count]


def _digitize(samples: FloatArray, bits: int, middle: float, width: float) -> SampleArray:
    codes = np.floor(((samples - middle) / (_ADC_HEADROOM * width) + 0.5) * 2.0**bits)
    digitized: SampleArray = np.clip(codes, 0, 2**bits - 1).astype(np.min_scalar_type(2**bits - 1))
    return digitized


def _warnings(
    phase: FloatArray, tones: Sequence[Tone], period: float, sample_rate: float | None, psi_m: float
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
        fastest = highest_rate(period, psi_m)
        advice = (
            f"Only the algorithm ml follows more than π, here up to about {fastest:.3g}."
            if step < fastest
            else f"No algorithm follows more than about {fastest:.3g} at this psi_m and samples_per_period. "
            "Slow the motion, or sample faster."
        )
        message = f"The phase moves by up to {step:.3g} rad a modulation period. {advice}"
        warnings.append(ResultWarning("phase_too_fast", message))
    return tuple(warnings)

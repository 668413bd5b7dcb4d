"""The parameters of the jobs that need no samples: errors, advice, weights and synthetic signals."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from harmophase.analysis import DEFAULT_FACTOR, DEFAULT_TRIALS
from harmophase.analysis.export import MAX_BITS, MIN_BITS
from harmophase.arrays import FloatArray
from harmophase.model.drives import CLIP_LEVEL, DEFAULT_CORNER, DriveShape
from harmophase.model.sources import MOST_BEAMS, MOST_SPURS
from harmophase.problems import HarmophaseError
from harmophase_service.refusals import over_limit
from harmophase_service.schemas.base import Grid, Model, Number, Whole, from_json_text, settings_of, within
from harmophase_service.schemas.bench import BENCH, BenchField, IntensityParameters
from harmophase_service.schemas.modulation import PSI_M, AlgorithmChoice, Carrier
from harmophase_service.schemas.replies import Analysed, Samples, Values

_GRID = "A number, a list that broadcasts as in NumPy, or a sweep {start, stop, count}."
_DELTA_PSI = "Relative error Δψ of the modulation amplitude: 0.01 is 1 %."
_DELTA_THETA = "Error Δθ of the modulation phase, in radians."
_MAX_TONES = 16


class Disturbances(Carrier):
    phase_rate: Number = Field(0, description="The phase's rate δ, in radians a sample.")
    phase_acceleration: Number = Field(0, description="The phase's acceleration γ, in radians a sample².")
    noise: Number = Field(0, description="White noise relative to the fringe amplitude, σ/Um.")


class OnBench(Carrier):
    bench: BenchField = Field(None, description=BENCH)
    correct_bench: bool = Field(
        False,
        description="Give the algorithm its corrections for the bench, as a demodulation that knows the "
        "bench does. By default it is left as it is, and the whole error of the bench's faults shows.",
    )


class Gridded(AlgorithmChoice):
    psi_m: Grid | None = Field(
        None, description=f"{PSI_M} {_GRID} Required, unless the algorithm has shifts."
    )

    @property
    def grids(self) -> dict[str, FloatArray]:
        names = ("psi_m", "phi0", "delta_psi", "delta_theta")
        return {name: grid for name in names if (grid := getattr(self, name, None)) is not None}

    @property
    def points(self) -> int:
        shapes = {name: grid.shape for name, grid in self.grids.items()}
        try:
            return math.prod(np.broadcast_shapes(*shapes.values()))
        except ValueError:
            listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
            raise HarmophaseError(
                "shape_mismatch",
                f"The shapes do not broadcast: {listed}. Use lists of one length, or nest one as [[1], [2]].",
                next(name for name in reversed(shapes) if shapes[name]),
            ) from None

    @model_validator(mode="after")
    def _grid_within_limit(self, info: ValidationInfo) -> Self:
        if self.points > (limit := settings_of(info).max_grid_points):
            raise over_limit("psi_m", f"The grid of {self.points:,} points", "max_grid_points", limit)
        return self


class AnalyticParameters(Disturbances, Gridded):
    """A setting, its miscalibration, and what else disturbs it."""

    phi0: Grid | None = Field(
        None, description=f"True phase φ0 in radians. {_GRID} Without it the error is the worst over all φ0."
    )
    delta_psi: Grid | None = Field(None, description=f"{_DELTA_PSI} {_GRID} Default 0.")
    delta_theta: Grid | None = Field(None, description=f"{_DELTA_THETA} {_GRID} Default 0.")


class SimulatedParameters(OnBench, AnalyticParameters):
    """As for the analytic error, with a bench, and the size of the Monte Carlo run for noise."""

    trials: Whole = Field(
        DEFAULT_TRIALS, description="Noisy windows drawn for each point, when noise is above 0."
    )
    seed: Whole = Field(0, description="Seed of the noise. The same seed gives the same reply.")

    @field_validator("trials")
    @classmethod
    def _trials_within_limit(cls, trials: int, info: ValidationInfo) -> int:
        within(info, "max_trials", trials)
        return trials


class RecommendParameters(OnBench, Disturbances, AlgorithmChoice):
    """The paper's rule (`factor`), or an error budget (`max_error` with what is expected to disturb)."""

    factor: Number = Field(
        DEFAULT_FACTOR, description="Accept ψm where an error stays within this many times its minimum."
    )
    max_error: Number | None = Field(None, description="The largest acceptable phase error, in radians.")
    delta_psi: Number = Field(0, description=f"{_DELTA_PSI} The size to expect, of either sign.")
    delta_theta: Number = Field(0, description=f"{_DELTA_THETA} The size to expect, of either sign.")
    psi_m_max: Number | None = Field(None, description="The largest ψm to consider, in radians.")


class ToleranceParameters(OnBench, Gridded):
    """A setting, and the error that it may have."""

    max_error: Number = Field(description="The largest acceptable phase error, in radians.")


class WeightsParameters(AlgorithmChoice):
    """A linear algorithm, and the modulation that its weights are for."""

    psi_m: Number | None = Field(None, description=f"{PSI_M} Required, unless the algorithm has shifts.")
    bench: BenchField = Field(None, description=f"{BENCH} The weights correct all but its fringe's shape.")
    bits: Whole | None = Field(
        None, description=f"Round to signed whole numbers of this many bits, {MIN_BITS} to {MAX_BITS}."
    )


class WeightsReply(Analysed):
    """The algorithm φ = atan2(Σ a u, Σ b u). a[0] belongs to a sample whose carrier phase is θ."""

    a: Samples = Field(description="Σ a u is scale · Um sin φ. Whole numbers if bits was given.")
    b: Samples = Field(description="Σ b u is scale · Um cos φ.")
    step: float = Field(description="Samples from one window's start to the next one's.")
    centre: float = Field(description="Where the phase belongs, in samples from the window's start.")
    noise_gain: float = Field(description="The phase noise ÷ its limit for one period, (σ/Um) √(2/N).")
    scale: float = Field(description="The factor on the exact weights before rounding; 1 without bits.")
    bits: int | None = Field(description="The width that the weights were rounded to.")
    rounding_error: float | None = Field(
        description="The most by which rounding changes a still phase, in radians; null without bits."
    )
    shifts: Values | None = Field(description="In radians, for own coefficients that came with shifts.")


class ToneParameters(Model):
    """A sinusoid in the phase."""

    amplitude: Number = Field(description="Peak size in radians.")
    frequency: Number = Field(description="In Hz; in cycles a sample if there is no sample rate.")
    phase: Number = Field(0, description="The sine's phase at sample 0, in radians.")


class BeamParameters(Model):
    """A further beam as a calibration lists it, and its own phase in the form of the first beam's."""

    psi_m: Number = Field(description="Its modulation amplitude, in radians.")
    theta: Number = Field(0, description="Its carrier's phase at sample 0, in radians.")
    samples_per_period: Number | None = Field(None, description="Its N. Default: the first beam's.")
    amplitude: Number = Field(1, description="Its Um, in the samples' unit.")
    phi0: Number = Field(0, description="Its phase's constant part, in radians.")
    phase_rate: Number = Field(0, description="Its phase's rate, in radians a sample.")
    phase_acceleration: Number = Field(0, description="Its phase's acceleration, in radians a sample².")
    tones: list[ToneParameters] = Field(
        default_factory=list, max_length=_MAX_TONES, description=f"Up to {_MAX_TONES} sinusoids in its phase."
    )


class SpurParameters(Model):
    """A sine that interferes at a frequency of its own."""

    samples_per_period: Number = Field(description="The samples in one of its periods.")
    amplitude: Number = Field(description="In the samples' unit.")


class SynthesizeParameters(Disturbances):
    """A signal with a known phase: phi0 + phase_rate · i + phase_acceleration · i²/2 + tones."""

    psi_m: Number = Field(description=f"Nominal {PSI_M[0].lower()}{PSI_M[1:]}")
    n_samples: Whole = Field(4096, description="Number of samples. Default 4096.")
    delta_psi: Number = Field(0, description=_DELTA_PSI)
    delta_theta: Number = Field(0, description=_DELTA_THETA)
    phi0: Number = Field(0, description="The phase's constant part, in radians.")
    tones: Annotated[list[ToneParameters], Field(max_length=_MAX_TONES), BeforeValidator(from_json_text)] = (
        Field(default_factory=list, description=f"Up to {_MAX_TONES} sinusoids in the phase.")
    )
    offset: Number | None = Field(
        None,
        description="U0 with any dark offset, in the samples' unit. Default 1, or what the bench's "
        "visibility implies.",
    )
    amplitude: Number = Field(1, description="Um, in the samples' unit.")
    intensity_modulation: Annotated[IntensityParameters | None, BeforeValidator(from_json_text)] = Field(
        None, description="Modulation of the light at the carrier frequency."
    )
    adc_bits: Whole | None = Field(None, description="Return integer codes of an ADC with this many bits.")
    seed: Whole = Field(0, description="Seed of the noise. The same seed gives the same samples.")
    start_index: Whole = Field(0, description="Index in the record of the first sample.")
    dark_offset: Number = Field(
        0, description="The reading without light, in the samples' unit. It is part of offset."
    )
    bench: BenchField = Field(None, description=BENCH)
    drive: DriveShape = Field(
        "sine",
        description=f"sine, triangle, sawtooth, or clipped: a sine cut off at {CLIP_LEVEL:g} of its peak. ψm "
        "and θ are those of its fundamental.",
    )
    drive_corner: Number = Field(
        DEFAULT_CORNER,
        description="Two poles at this multiple of the modulation frequency round the drive's corners. "
        f"Default {DEFAULT_CORNER:g}.",
    )
    beams: Annotated[
        list[BeamParameters], Field(max_length=MOST_BEAMS - 1), BeforeValidator(from_json_text)
    ] = Field(
        default_factory=list,
        description=f"Up to {MOST_BEAMS - 1} further beams, as a calibration's `beams`. Each may have its "
        "own phi0, phase_rate, phase_acceleration and tones.",
    )
    interference: Annotated[
        list[SpurParameters], Field(max_length=MOST_SPURS), BeforeValidator(from_json_text)
    ] = Field(
        default_factory=list, description=f"Up to {MOST_SPURS} sines, as a calibration's `interference`."
    )

    @field_validator("n_samples")
    @classmethod
    def _length_within_limit(cls, count: int, info: ValidationInfo) -> int:
        within(info, "max_synthesized_samples", count)
        return count

"""What a demodulation returns."""

from dataclasses import dataclass, field

import numpy as np

from harmophase.analysis.response import PhaseResponse
from harmophase.arrays import FloatArray
from harmophase.calibration import Calibration
from harmophase.drift import Drift
from harmophase.problems import ResultWarning


@dataclass(frozen=True, eq=False)
class Demodulation:
    """The phase of a record or of one block of it.

    Arrays follow the samples: 1-D for 1-D samples, otherwise channels × values. A void window is NaN.
    """

    phase: FloatArray
    """Radians. `phase[k]` belongs to the sample index `first_index + k * step`."""
    first_index: float
    """The sample index in the record to which the first phase belongs."""
    step: float
    """Samples from one phase to the next."""
    algorithm: str
    """The name of the algorithm that ran."""
    next_index: int
    """Where the next block of the record must start."""
    last_phases: tuple[float | None, ...]
    """For each channel, what the next block takes as `previous_phase`."""
    warnings: tuple[ResultWarning, ...]
    """The reasons to doubt the phase, each with the samples that it concerns."""
    sample_rate: float | None = None
    """Samples a second, in Hz, if it is known."""
    amplitude: FloatArray | None = None
    """Um, in the samples' unit, if `include` asked for it."""
    offset: FloatArray | None = None
    """U0, in the samples' unit, if `include` asked for it."""
    displacement: FloatArray | None = None
    """Metres, if a wavelength was given."""
    calibrations: tuple[Calibration, ...] = ()
    """One for each channel, if calibrated."""
    drifts: tuple[Drift, ...] = ()
    """One for each channel, if tracked."""
    phase_uncertainties: tuple[float | None, ...] = ()
    """For each channel, the expected RMS error of its phase in radians; `None` where it has no phase."""
    uncertainty: FloatArray | None = None
    """The expected RMS error of each phase in radians, if `include` asked for it."""
    responses: tuple[PhaseResponse, ...] = field(default=(), repr=False)
    """For each channel, the gain that a small tone had, which `spectrum` divides out."""
    measurand: FloatArray | None = None
    """The phase ÷ the sensitivity, in `unit`, if `include` asked for it."""
    unit: str | None = None
    """Of what the sensor measures, if it was stated."""
    sensitivities: tuple[float, ...] = ()
    """For each channel, radians for each `unit`, if they were stated."""

    @property
    def index(self) -> FloatArray:
        """The sample index of each phase."""
        return self.first_index + self.step * np.arange(self.phase.shape[-1], dtype=np.float64)

    @property
    def time(self) -> FloatArray:
        """Each phase's time from the record's sample 0: in seconds, or in samples without a sample rate."""
        return self.index / (self.sample_rate or 1.0)

    @property
    def output_rate(self) -> float:
        """Phases a second, or a sample without a sample rate."""
        return (self.sample_rate or 1.0) / self.step

    @property
    def phase_rate(self) -> float:
        """The earlier name of `output_rate`. It is not the rate at which the phase moves."""
        return self.output_rate

    @property
    def phase_uncertainty(self) -> float | tuple[float | None, ...] | None:
        """`phase_uncertainties` in the form of the samples: a single value for 1-D samples."""
        if self.phase.ndim > 1:
            return self.phase_uncertainties
        return self.phase_uncertainties[0] if self.phase_uncertainties else None

    @property
    def last_phase(self) -> float | tuple[float | None, ...] | None:
        """`last_phases` in the form of the samples: a single value for 1-D samples."""
        return self.last_phases[0] if self.phase.ndim == 1 else self.last_phases

    @property
    def calibration(self) -> Calibration | None:
        """The first channel's calibration."""
        return self.calibrations[0] if self.calibrations else None

    @property
    def drift(self) -> Drift | None:
        """The first channel's drift."""
        return self.drifts[0] if self.drifts else None

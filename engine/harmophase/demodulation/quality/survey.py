"""Everything that is measured on one trace, before any of it is judged."""

from collections.abc import Sequence

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray
from harmophase.demodulation.quality.clipping import find_clipping
from harmophase.demodulation.quality.incidents import find_incidents
from harmophase.demodulation.quality.misfit import SteadyMisfit, measure_misfit
from harmophase.demodulation.quality.noise import amplitude_noise, phase_noise
from harmophase.demodulation.quality.ripple import Ripple, locked_ripple
from harmophase.demodulation.quality.screening import screen, without_windows
from harmophase.demodulation.quality.sensitivity import sensitivity_of
from harmophase.demodulation.sweep import Trace

RIPPLE_WINDOWS = 4096
"""The windows that a stream keeps, so that the phase crosses its range in them more than once."""
WILD_NOISE = 0.3
"""Radians. With so much scatter of the amplitude, the phase's steps say nothing about its motion."""
_NOISE_IN_STEPS = 2.5
"""Times the phase's noise: what it adds to the mean of a segment's mean and largest step."""
_UNEVEN_MOTION = 0.3
"""Radians a window from which the algorithm's measured error is put down to the phase's acceleration."""


class TraceSurvey:
    """Arrays have one value for each segment, and positions count from the trace's first window.

    Args:
        trace: The windows, with a margin on each side where the record has one.
        judged: The numbers of those on which warnings are due.
        lost: The ranges of record indices in which a reference shows a jump of the carrier.
        earlier: In a stream, the rows phase and Um of the windows before the trace.
    """

    def __init__(
        self, trace: Trace, judged: range, lost: Sequence[tuple[int, int]], earlier: FloatArray | None
    ) -> None:
        self.trace, self.base, self._earlier = trace, trace.windows.start, earlier
        self.core = range(judged.start - self.base, judged.stop - self.base)
        self.screening = screening = screen(trace)
        self.sensitivity = sensitivity_of(trace.kernel.typical)
        self.noise = phase_noise(trace, screening, self.sensitivity)
        self.incidents = find_incidents(trace, screening, self.noise, lost)
        self.damaged: BoolArray | None = None
        """For each window, whether it lies in a brief incident. Those enter no steady statistic."""
        if self.incidents is not None:
            self.damaged = self.incidents[self.incidents.brief].mask(len(trace.windows))
            self.screening = screening = without_windows(trace, screening, self.damaged)
            self.noise = phase_noise(trace, screening, self.sensitivity, self.damaged)
        self.clipping = find_clipping(trace, screening)
        self.misfit = measure_misfit(trace, screening, self.damaged)
        self.ripple = self.ripple_before(len(trace.windows))

        code = 0 if trace.samples.dtype.kind == "f" else 1 / trace.unit
        self.rounding = np.minimum(code / np.sqrt(12) / screening.amplitude, 1)
        """The RMS ÷ Um by which whole codes miss the signal."""

        # The error of motion grows with a power of the step, so a segment's fastest steps weigh most.
        step = (screening.mean_step + screening.largest_step) / 2
        self.speed = np.fmax(step - _NOISE_IN_STEPS * np.fmax(self.noise, 0), 0) * (trace.estimate is None)
        """Radians a window that a linear algorithm has to follow."""
        self.ramp_error = self.sensitivity.motion_error(self.speed)
        white = self.misfit.scatter * self.sensitivity.noise
        self.own_error = np.sqrt(np.maximum(self.misfit.disagreement - white**2, 0))
        """The RMS by which the frames' phases differ from the algorithm's, beyond what noise explains."""
        uneven = (self.speed > _UNEVEN_MOTION) & (self.noise < WILD_NOISE)
        self.motion_error = np.maximum(self.ramp_error, self.own_error * uneven)

    def misfit_before(self, position: int) -> SteadyMisfit:
        """With nothing pooled in from this window on."""
        left_out = np.arange(len(self.trace.windows)) >= position
        return measure_misfit(
            self.trace, self.screening, left_out if self.damaged is None else left_out | self.damaged
        )

    def ripple_before(self, position: int) -> Ripple:
        trace, screening = self.trace, self.screening
        phase, amplitude = trace.phase[:position], trace.amplitude[:position]
        if self.damaged is not None:
            amplitude = np.where(self.damaged[:position], np.float32(np.nan), amplitude)
        if self._earlier is not None and position < RIPPLE_WINDOWS:
            phase, amplitude = np.concatenate(
                [self._earlier, [phase, amplitude.astype(np.float64) * trace.unit]], axis=1
            )
        noises = np.array([self.noise, amplitude_noise(screening, self.sensitivity)])
        of_phase, of_amplitude = np.fmax(np.partition(noises, middle := noises.shape[1] // 2)[:, middle], 0)
        return locked_ripple(
            phase,
            amplitude,
            self.sensitivity if trace.estimate is None else None,
            float(screening.mean_step.mean()),
            of_phase,
            of_amplitude,
        )

    def runs(self, segments: BoolArray) -> IndexArray:
        """The first and last window number of each run of segments, as far as they are to be judged."""
        changes = np.flatnonzero(np.diff(segments, prepend=False, append=False))
        bounds = self.screening.edges[changes].reshape(-1, 2).clip(self.core.start, self.core.stop)
        runs: IndexArray = self.base + bounds[bounds[:, 1] > bounds[:, 0]] - np.arange(2)
        return runs

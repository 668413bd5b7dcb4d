"""Everything that is measured on one trace, before any of it is judged."""

from collections.abc import Sequence

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray
from harmophase.demodulation.quality.clipping import find_clipping
from harmophase.demodulation.quality.events import Events, find_events
from harmophase.demodulation.quality.misfit import SteadyMisfit, coloured_share, measure_misfit
from harmophase.demodulation.quality.ripple import Ripple, locked_ripple
from harmophase.demodulation.quality.screening import screen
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


class Survey:
    """Arrays are channels × segments, and positions count from the trace's first window.

    Args:
        trace: The windows, with a margin on each side where the record has one.
        lost: The ranges of record indices in which a reference shows a jump of the carrier.
        earlier: In a stream, the phase and Um of the windows before the trace.
    """

    def __init__(self, trace: Trace, lost: Sequence[tuple[int, int]], earlier: FloatArray | None) -> None:
        self.trace, self._earlier = trace, earlier
        self.sensitivity = sensitivity = sensitivity_of(trace.kernel.typical)
        screening = screen(trace, sensitivity)
        self.events = events = find_events(screening, lost)
        if events is not None:
            # A brief event enters no steady statistic.
            screening = screening.without(events[events.brief].mask(trace.phase.shape))
        self.screening, self.coloured = screening, coloured_share(screening)
        self.clipping = find_clipping(screening)
        self.misfit, self.ripple = self.steady_without(screening.left_out)

        code = 0.0 if trace.samples.dtype.kind == "f" else 12**-0.5
        self.rounding = np.minimum(code / (screening.amplitude * trace.unit[:, None]), 1) if code else 0.0
        """The RMS ÷ Um by which whole codes miss the signal."""

        # The error of motion grows with a power of the step, so a segment's fastest steps weigh most.
        step = (screening.mean_step + screening.largest_step) / 2
        self.speed = np.fmax(step - _NOISE_IN_STEPS * np.fmax(screening.noise, 0), 0) * (
            trace.estimate is None
        )
        """Radians a window that a linear algorithm has to follow."""
        self.ramp_error = sensitivity.motion_error(self.speed)
        white = self.misfit.scatter * sensitivity.noise
        self.own_error = np.sqrt(np.maximum(self.misfit.disagreement - white**2, 0))
        """The RMS by which the frames' phases differ from the algorithm's, beyond what noise explains."""
        uneven = (self.speed > _UNEVEN_MOTION) & (screening.noise < WILD_NOISE)
        self.motion_error = np.maximum(self.ramp_error, self.own_error * uneven)

    def steady_without(self, left_out: BoolArray | None) -> tuple[SteadyMisfit, Ripple]:
        """With nothing pooled in from these windows."""
        trace, screening = self.trace, self.screening
        phase, amplitude = trace.phase, trace.amplitude
        if left_out is not None:
            amplitude = np.where(left_out, np.float32(np.nan), amplitude)
        if self._earlier is not None and phase.shape[1] < RIPPLE_WINDOWS:
            phase, amplitude = np.concatenate(
                [self._earlier, [phase, amplitude * trace.unit[:, None]]], axis=-1
            )
        noises = np.sort([screening.noise, screening.amplitude_noise])
        of_phase, of_amplitude = np.fmax(noises[..., noises.shape[-1] // 2], 0)
        sensitivity = self.sensitivity if trace.estimate is None else None
        usual_step = screening.mean_step.sum(axis=1) / noises.shape[-1]
        ripple = locked_ripple(phase, amplitude, sensitivity, usual_step, of_phase, of_amplitude)
        return measure_misfit(screening, self.coloured, left_out), ripple

    def is_clipped(self, events: Events) -> BoolArray:
        if self.clipping is None:
            return np.zeros(len(events), dtype=np.bool_)
        clipped, rows = np.flatnonzero(self.clipping.windows), events.channel * len(self.trace.windows)
        bounds: IndexArray = np.searchsorted(clipped, rows + np.array([events.first, events.last + 1]))
        holds: BoolArray = np.less(bounds[0], bounds[1])
        return holds

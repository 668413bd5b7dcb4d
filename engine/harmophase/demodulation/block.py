"""Demodulate one block of a record. Both the single call and the stream are made of this."""

import math
from collections.abc import Sequence

import numpy as np

from harmophase.analysis.response import Gain, LinearGain, PhaseResponse
from harmophase.arrays import TURN, FloatArray, SampleArray, wrap
from harmophase.demodulation.channel import ChannelPass
from harmophase.demodulation.framing import NOTICEABLE_LOSS, Frame
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.notices import by_channel, without_consequences
from harmophase.demodulation.plan import Plan
from harmophase.demodulation.quality.doubts import Extent, word
from harmophase.demodulation.quality.error_bar import ErrorBar
from harmophase.demodulation.result import Demodulation
from harmophase.demodulation.unwrapping import last_finite, turns_between
from harmophase.demodulation.watch import Watch
from harmophase.problems import HarmophaseError, ResultWarning

_WRAP_BLOCK = 2**15
_LEVELS = ("amplitude", "offset")


def demodulate_block(
    plan: Plan,
    kernels: Sequence[Kernel],
    samples: SampleArray,
    start: int,
    frame: Frame,
    previous_phases: Sequence[float | None],
    *,
    watch: Watch | None = None,
    final: bool = True,
    lost: Sequence[tuple[int, int]] = (),
) -> Demodulation:
    """The outputs of `frame`, from `samples` that begin at record index `start`; there may be none.

    A stream passes its `watch`, and `final` only with its last block, which may be empty. `lost` holds the
    ranges of record indices in which a reference shows a jump of the carrier.
    """
    request, grid, decimate = plan.request, plan.grid, plan.decimator
    channels = np.atleast_2d(samples)
    windows, count, next_index = frame.windows, frame.count, frame.next_index
    first_index, step = grid.centre(windows.start + decimate.length // 2), grid.step * decimate.factor
    found = _BlockValues(plan, len(channels), len(windows), count)

    if watch is not None and (count or (final and watch.channels)):
        channels, start = watch.with_context(channels, start)
        # An empty last block still has the windows to judge that waited for later ones.
        windows = windows if count else range(watch.swept_until, watch.swept_until)
    last_phase = math.ceil(first_index + step * (count - 1))
    extent = Extent(
        start, last_phase, max(start + channels.shape[1] - 1, last_phase + 1), decimate.length // 2
    )
    waiting = watch is not None and final and bool(watch.channels) and grid.first_from(start) < windows.start
    for number, kernel in enumerate(kernels if count or waiting else ()):
        channel = ChannelPass(
            kernel,
            channels[number],
            start,
            windows,
            *found.arrays_of(number),
            calibration=plan.calibrations[number] if plan.calibrations else None,
            lost=lost,
            watch=None if watch is None else watch.channels[number],
            final=final,
        )
        found.keep_errors(number, channel.run(previous_phases[number], request.threads))
        if channel.doubts:
            found.warnings[number] = without_consequences(word(channel.doubts, kernel, extent))
    if watch is not None:
        for number, each in enumerate(watch.channels):
            found.warnings[number] = each.news(found.warnings[number], extent, final)
        if count:
            watch.forget(grid, windows, grid.start(frame.following))

    shape, output = (*samples.shape[:-1], count), decimate(found.phase)
    last_phases = tuple(map(_anchor, output, found.phase[:, : count * decimate.factor], previous_phases))
    extras = {name: values.reshape(shape) for name, values in found.extras(output).items()}
    if not request.unwrap:
        _wrap_in_place(output.reshape(-1))
    return Demodulation(
        phase=output.reshape(shape),
        first_index=first_index,
        step=step,
        algorithm=plan.algorithm,
        next_index=next_index,
        last_phases=last_phases,
        warnings=by_channel(found.warnings),
        sample_rate=plan.sample_rate,
        amplitude=extras.get("amplitude"),
        offset=extras.get("offset"),
        displacement=extras.get("displacement"),
        calibrations=plan.calibrations,
        phase_uncertainties=tuple(found.errors),
        uncertainty=extras.get("uncertainty"),
        responses=tuple(PhaseResponse(_gain(kernel), grid.step, decimate.taps) for kernel in kernels),
    )


class _BlockValues:
    """What a block's channels give. The phase and the levels are those before decimation."""

    def __init__(self, plan: Plan, channels: int, windows: int, outputs: int) -> None:
        self._request, self._decimate, self._outputs = plan.request, plan.decimator, outputs
        include = plan.request.include
        self.phase = np.empty((channels, windows))
        self._levels = np.empty((2, channels, windows)) if include & set(_LEVELS) else None
        self._uncertainty = np.full((channels, outputs), np.nan) if "uncertainty" in include else None
        self.errors: list[float | None] = [None] * channels
        self.warnings: list[Sequence[ResultWarning]] = [()] * channels

    def arrays_of(self, channel: int) -> tuple[FloatArray, FloatArray | None, FloatArray | None]:
        """The phase, the levels and the uncertainty that a pass fills with one value a window."""
        levels = None if self._levels is None else self._levels[:, channel]
        if self._uncertainty is None or self._decimate.factor > 1:
            return self.phase[channel], levels, None
        return self.phase[channel], levels, self._uncertainty[channel]

    def keep_errors(self, channel: int, bar: ErrorBar) -> None:
        self.errors[channel] = bar.rms
        if self._decimate.factor > 1 and self.errors[channel] is not None:
            errors = bar.of_outputs(self._decimate, self._outputs)
            self.errors[channel] = math.sqrt(errors @ errors / self._outputs)
            if self._uncertainty is not None:
                self._uncertainty[channel] = errors

    def extras(self, output: FloatArray) -> dict[str, FloatArray]:
        """By name, the arrays that were asked for beside the decimated phase `output`."""
        arrays = {}
        for row, name in enumerate(_LEVELS):
            if self._levels is not None and name in self._request.include:
                arrays[name] = self._decimate(self._levels[row])
        if self._request.metres_per_radian is not None:
            arrays["displacement"] = output * self._request.metres_per_radian
        if self._uncertainty is not None:
            self._uncertainty[np.isnan(output)] = np.nan
            arrays["uncertainty"] = self._uncertainty
        return arrays


def _gain(kernel: Kernel) -> Gain:
    if kernel.likelihood is not None:
        return kernel.likelihood.response
    return LinearGain(kernel.scheme, kernel.modulation, kernel.drift)


def _anchor(output: FloatArray, consumed: FloatArray, previous_phase: float | None) -> float | None:
    """Bring a record's first output into (−π, π], and return the phase that the next block continues from."""
    last = last_finite(consumed, previous_phase)
    if previous_phase is not None:
        return last
    first = last_finite(output[::-1], None)
    if first is None or last is None:
        return None
    if shift := TURN * turns_between(first, None):
        output += shift
    return last + shift


def _wrap_in_place(phase: FloatArray) -> None:
    for start in range(0, len(phase), _WRAP_BLOCK):
        phase[start : start + _WRAP_BLOCK] = wrap(phase[start : start + _WRAP_BLOCK])


def standing_warnings(plan: Plan, kernels: Sequence[Kernel]) -> tuple[ResultWarning, ...]:
    """The warnings that hold for the whole record."""
    of_kernels = dict.fromkeys(warning for kernel in kernels for warning in kernel.warnings)
    return (*plan.warnings, *of_kernels, *by_channel([each.warnings for each in plan.calibrations]))


def require_frame(plan: Plan, start: int, shape: tuple[int, ...]) -> Frame:
    """The frame of a call whose samples have this shape."""
    if frame := plan.framing.block(start, start + shape[-1], announced=plan.request.opens_blocks):
        return frame
    needed = plan.framing.samples_needed(start)
    filtered = f" and decimate {plan.decimator.factor}" if plan.decimator.factor > 1 else ""
    transposed = len(shape) == 2 and shape[0] >= needed
    raise HarmophaseError(
        "too_few_samples",
        f"There are {shape[-1]} samples, but one phase takes {needed} with {plan.algorithm} at "
        f"samples_per_period {plan.scheme.samples_per_period:.9g}{filtered}. "
        + ("Give the samples as channels × samples." if transposed else "Send more samples."),
        "samples",
    )


def leftover_warnings(plan: Plan, start: int, stop: int, frame: Frame) -> tuple[ResultWarning, ...]:
    """A warning if some of the samples from `start` up to `stop` lie outside all outputs of their frame."""
    grid, context, windows = plan.grid, plan.framing.context, frame.windows
    if not frame.count:
        return ()
    given = plan.framing.first_window(start) > grid.first_from(start)
    first, last = start if given else grid.start(windows.start), grid.end(windows[-1] + context)
    cause = "fill no window"
    if last <= stop and context > NOTICEABLE_LOSS * len(windows):
        last = grid.end(windows[-1])
        cause = "have no phase yet, since ml needs samples on both sides; a linear algorithm needs fewer"
    unused = {"first": range(start, first), "last": range(last, stop)}
    if not (ends := [f"the {end} {len(indices)}" for end, indices in unused.items() if indices]):
        return ()
    message = f"Samples left over: {' and '.join(ends)} {cause}. A further block starts at next_index."
    ranges = tuple((indices[0], indices[-1]) for indices in unused.values() if indices)
    return (ResultWarning("leftover_samples", message, ranges=ranges),)

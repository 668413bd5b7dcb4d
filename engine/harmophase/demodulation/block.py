"""Demodulate one block of a record. Both the single call and the stream are made of this."""

import math
from collections.abc import Sequence

import numpy as np

from harmophase.analysis.response import Gain, LinearGain, PhaseResponse
from harmophase.arrays import TURN, FloatArray, SampleArray, wrap
from harmophase.demodulation.channel import ChannelPass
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


def demodulate_block(
    plan: Plan,
    kernels: Sequence[Kernel],
    samples: SampleArray,
    start: int,
    previous_phases: Sequence[float | None],
    *,
    watch: Watch | None = None,
    final: bool = True,
    lost: Sequence[tuple[int, int]] = (),
) -> Demodulation:
    """All outputs that `samples`, beginning at record index `start`, hold whole; there may be none.

    A stream passes its `watch`, and `final` only with its last block, which may be empty. `lost` holds the
    ranges of record indices in which a reference shows a jump of the carrier.
    """
    request, grid, decimate = plan.request, plan.grid, plan.decimator
    channels = np.atleast_2d(samples)
    windows, count = decimate.usable(grid.within(start, start + channels.shape[1]))
    first_index, step = grid.centre(windows.start + decimate.length // 2), grid.step * decimate.factor
    next_index = grid.start(windows.start + count * decimate.factor)
    shape, output_shape = (len(channels), len(windows)), (*samples.shape[:-1], count)
    phase = np.empty(shape)
    levels = np.empty((2, *shape)) if request.include & {"amplitude", "offset"} else None
    uncertainty = np.full((len(channels), count), np.nan) if "uncertainty" in request.include else None
    errors: list[float | None] = [None] * len(channels)
    warnings: list[Sequence[ResultWarning]] = [() for _ in channels]

    if watch is not None and (count or final):
        channels, start = watch.with_context(channels, start)
        # An empty last block still has the windows to judge that waited for later ones.
        windows = windows if count else range(watch.swept_until, watch.swept_until)
    last_phase = math.ceil(first_index + step * (count - 1))
    extent = Extent(
        start, last_phase, max(start + channels.shape[1] - 1, last_phase + 1), decimate.length // 2
    )
    has_context = watch is not None and final and grid.first_from(start) < windows.start and watch.channels
    for number, kernel in enumerate(kernels if count or has_context else ()):
        channel = ChannelPass(
            kernel,
            channels[number],
            start,
            windows,
            phase=phase[number],
            levels=None if levels is None else levels[:, number],
            uncertainty=None if uncertainty is None or decimate.factor > 1 else uncertainty[number],
            calibration=plan.calibrations[number] if plan.calibrations else None,
            lost=lost,
            watch=None if watch is None else watch.channels[number],
            final=final,
        )
        bar = channel.run(previous_phases[number], request.threads)
        if count:
            errors[number] = _keep_errors(
                bar, plan, count, None if uncertainty is None else uncertainty[number]
            )
        warnings[number] = without_consequences(word(channel.doubts, kernel, extent))
    if watch is not None:
        warnings = [watch.channels[number].news(each, extent, final) for number, each in enumerate(warnings)]
        if count:
            watch.forget(grid, windows, next_index)

    def level(name: str, row: int) -> FloatArray | None:
        return (
            decimate(levels[row]).reshape(output_shape)
            if levels is not None and name in request.include
            else None
        )

    output = decimate(phase)
    consumed = phase[:, : count * decimate.factor]
    last_phases = tuple(map(_anchor, output, consumed, previous_phases))
    if uncertainty is not None:
        uncertainty[np.isnan(output)] = np.nan
    output = output.reshape(output_shape)
    displacement = None if request.metres_per_radian is None else output * request.metres_per_radian
    if not request.unwrap:
        _wrap_in_place(output.reshape(-1))
    return Demodulation(
        phase=output,
        first_index=first_index,
        step=step,
        algorithm="ml" if kernels and kernels[0].likelihood else plan.scheme.name,
        next_index=next_index,
        last_phases=last_phases,
        warnings=by_channel(warnings),
        sample_rate=plan.sample_rate,
        amplitude=level("amplitude", 0),
        offset=level("offset", 1),
        displacement=displacement,
        calibrations=plan.calibrations,
        phase_uncertainties=tuple(errors),
        uncertainty=None if uncertainty is None else uncertainty.reshape(output_shape),
        responses=tuple(PhaseResponse(_gain(kernel), grid.step, decimate.taps) for kernel in kernels),
    )


def _gain(kernel: Kernel) -> Gain:
    if kernel.likelihood is not None:
        return kernel.likelihood.response
    return LinearGain(kernel.scheme, kernel.modulation, kernel.drift)


def _keep_errors(bar: ErrorBar, plan: Plan, count: int, uncertainty: FloatArray | None) -> float | None:
    """The RMS error of a channel's outputs. If they are decimated, each one's own goes to `uncertainty`."""
    if plan.decimator.factor == 1 or bar.rms is None:
        return bar.rms
    errors = bar.of_outputs(plan.decimator, count)
    if uncertainty is not None:
        uncertainty[:] = errors
    return math.sqrt(errors @ errors / count)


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


def require_one_output(plan: Plan, start: int, shape: tuple[int, ...]) -> None:
    needed = plan.samples_needed(start)
    if shape[-1] >= needed:
        return
    filtered = f" and decimate {plan.decimator.factor}" if plan.decimator.factor > 1 else ""
    transposed = len(shape) == 2 and shape[0] >= needed
    raise HarmophaseError(
        "too_few_samples",
        f"There are {shape[-1]} samples, but one phase takes {needed} with {plan.scheme.name} at "
        f"samples_per_period {plan.scheme.samples_per_period:.9g}{filtered}. "
        + ("Give the samples as channels × samples." if transposed else "Send more samples."),
        "samples",
    )


def leftover_warnings(plan: Plan, start: int, stop: int) -> tuple[ResultWarning, ...]:
    """A warning if some of the samples from `start` up to `stop` lie outside all outputs."""
    windows, _ = plan.decimator.usable(plan.grid.within(start, stop))
    unused = {
        "first": range(start, plan.grid.start(windows.start)),
        "last": range(plan.grid.end(windows[-1]), stop),
    }
    if not (ends := [f"the {end} {len(indices)}" for end, indices in unused.items() if indices]):
        return ()
    message = f"Samples left over: {' and '.join(ends)} fill no window. A further block starts at next_index."
    ranges = tuple((indices[0], indices[-1]) for indices in unused.values() if indices)
    return (ResultWarning("leftover_samples", message, ranges=ranges),)

"""Demodulate one block of a record. Both the single call and the stream are made of this."""

from collections.abc import Sequence

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray, wrap
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.notices import by_channel as by_channel
from harmophase.demodulation.plan import Plan
from harmophase.demodulation.quality import judge
from harmophase.demodulation.result import Demodulation
from harmophase.demodulation.sweep import Sweep, last_finite
from harmophase.demodulation.unwrapping import turns_between
from harmophase.problems import HarmophaseError, ResultWarning

_WRAP_BLOCK = 2**15


def demodulate_block(
    plan: Plan,
    kernels: Sequence[Kernel],
    samples: SampleArray,
    start: int,
    previous_phases: Sequence[float | None],
    *,
    probe: bool = True,
) -> Demodulation:
    """All outputs that `samples`, beginning at record index `start`, hold whole; there may be none.

    `probe` compares the samples with the signal model, which takes some tens of windows to be of use.
    """
    request, grid, decimate = plan.request, plan.grid, plan.decimator
    channels = np.atleast_2d(samples)
    windows, count = decimate.usable(grid.within(start, start + channels.shape[1]))
    shape = (len(channels), len(windows))
    phase = np.empty(shape)
    amplitude, offset = (
        np.empty(shape) if name in request.include else None for name in ("amplitude", "offset")
    )
    warnings: list[list[ResultWarning]] = []
    for number, kernel in enumerate(kernels if count else ()):
        sweep = Sweep(
            kernel,
            channels[number, grid.start(windows.start) - start : grid.end(windows[-1]) - start],
            windows,
            phase[number],
            None if amplitude is None else amplitude[number],
            None if offset is None else offset[number],
        )
        seen = sweep.run(previous_phases[number], request.threads)
        warnings.append(judge(sweep, seen, probe=probe, calibrated=bool(plan.calibrations)))

    def finish(values: FloatArray | None) -> FloatArray | None:
        return None if values is None else decimate(values).reshape(*samples.shape[:-1], count)

    output = decimate(phase)
    consumed = phase[:, : count * decimate.factor]
    last_phases = tuple(map(_anchor, output, consumed, previous_phases))
    output = output.reshape(*samples.shape[:-1], count)
    displacement = None if request.metres_per_radian is None else output * request.metres_per_radian
    if not request.unwrap:
        _wrap_in_place(output.reshape(-1))
    return Demodulation(
        phase=output,
        first_index=grid.centre(windows.start + decimate.length // 2),
        step=grid.step * decimate.factor,
        algorithm=plan.scheme.name,
        next_index=grid.start(windows.start + count * decimate.factor),
        last_phases=last_phases,
        warnings=by_channel(warnings),
        sample_rate=plan.sample_rate,
        amplitude=finish(amplitude),
        offset=finish(offset),
        displacement=displacement,
        calibrations=plan.calibrations,
    )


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

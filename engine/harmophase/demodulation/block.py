"""Demodulate one block of a record. Both the single call and the stream are made of this."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from harmophase.analysis.response import Gain, LinearGain, PhaseResponse
from harmophase.arrays import TURN, FloatArray, SampleArray, or_zero, wrap
from harmophase.demodulation.channel import GroupPass, group_size, in_order, usual_threads
from harmophase.demodulation.framing import NOTICEABLE_LOSS, Frame
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.notices import by_channel
from harmophase.demodulation.plan import Plan
from harmophase.demodulation.quality.error_bar import ErrorBar
from harmophase.demodulation.quality.events import Events
from harmophase.demodulation.quality.wording import Extent, word
from harmophase.demodulation.result import Demodulation
from harmophase.demodulation.unwrapping import last_finite, turns_between
from harmophase.demodulation.watch import GroupWatch, Watch
from harmophase.problems import HarmophaseError, ResultWarning

_WRAP_BLOCK = 2**15
_LEAST_PUSH = 2**12
"""Samples of a channel that a stream's groups allow for, however short its first block is."""
_THREADED = 2**20
"""With fewer samples in all, threads cost more than they save."""
_ALIKE = 2.0
"""Times the noise of a beam alone."""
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
    whole, plan, channels = plan, plan.by_row, np.atleast_2d(samples)
    height = len(plan.modulations)
    windows, count, next_index = frame.windows, frame.count, frame.next_index
    first_index, step = grid.centre(windows.start + decimate.length // 2), grid.step * decimate.factor
    found = _BlockValues(plan, height, len(windows), count)

    previous = np.array(previous_phases, dtype=np.float64)
    if watch is not None and (count or (final and watch.groups)):
        if not watch.groups:
            watch.begin(_groups(plan, kernels, max(channels.shape[1], _LEAST_PUSH)), height)
        channels, start = watch.with_context(channels, start)
        # An empty last block still has the windows to judge that waited for later ones.
        windows = windows if count else range(watch.swept_until, watch.swept_until)
    last_phase = math.ceil(first_index + step * (count - 1))
    extent = Extent(
        start, last_phase, max(start + channels.shape[1] - 1, last_phase + 1), decimate.length // 2
    )
    groups = watch.groups if watch else [(each, None) for each in _groups(plan, kernels, channels.shape[1])]
    waiting = watch is not None and final and grid.first_from(start) < windows.start
    if plan is not whole and (count or waiting):
        channels = whole.separated(channels, start, kernels)

    def run(group: tuple[slice, GroupWatch | None]) -> None:
        rows, kernel = group[0], kernels[group[0].start]
        one = GroupPass(
            kernel,
            channels[rows],
            start,
            windows,
            *found.arrays_of(rows),
            plan.calibrations[rows],
            lost,
            group[1],
            final,
        )
        found.keep_errors(rows, one.run(previous[rows], 1 if threads > 1 else request.threads))
        if one.events:
            for number, warnings in word(Events.joined(one.events), kernel, extent).items():
                found.warnings[rows.start + number] = warnings

    threads = min(request.threads or usual_threads(), len(groups)) if channels.size > _THREADED else 1
    list(in_order(run, groups if count or waiting else [], threads))
    if watch is not None:
        watch.news(found.warnings, extent, final)
        if count:
            watch.forget(grid, windows, grid.start(frame.following))

    shape, output = request.shape_of(samples.shape[:-1], height, count), decimate(found.phase)
    if whole.separators:
        found.scale_errors(whole.noise_gains)
    last_phases = _anchor(output, found.phase[:, : count * decimate.factor], previous)
    extras = {name: values.reshape(shape) for name, values in found.extras(output).items()}
    if not request.unwrap:
        _wrap_in_place(output.reshape(-1))
    responses = {
        each: PhaseResponse(_gain(each), grid.step, decimate.taps) for each in dict.fromkeys(kernels)
    }
    return Demodulation(
        phase=output.reshape(shape),
        first_index=first_index,
        step=step,
        algorithm=plan.algorithm,
        next_index=next_index,
        last_phases=_optional(last_phases),
        warnings=by_channel([found.warnings.get(each, ()) for each in range(height)])
        if found.warnings
        else (),
        sample_rate=plan.sample_rate,
        amplitude=extras.get("amplitude"),
        offset=extras.get("offset"),
        displacement=extras.get("displacement"),
        measurand=extras.get("measurand"),
        unit=request.unit,
        sensitivities=request.sensitivities * (height if len(request.sensitivities) == 1 else 1),
        calibrations=whole.calibrations,
        phase_uncertainties=_optional(found.errors),
        uncertainty=extras.get("uncertainty"),
        responses=tuple(map(responses.__getitem__, kernels)),
    )


class _BlockValues:
    """What a block's channels give. The phase and the levels are those before decimation."""

    def __init__(self, plan: Plan, channels: int, windows: int, outputs: int) -> None:
        self._request, self._decimate, self._outputs = plan.request, plan.decimator, outputs
        include = plan.request.include
        self.phase = np.empty((channels, windows))
        self._levels = np.empty((2, channels, windows)) if include & set(_LEVELS) else None
        self._uncertainty = np.full((channels, outputs), np.nan) if "uncertainty" in include else None
        if not all(plan.usable):
            for values in (self.phase, *(() if self._levels is None else self._levels)):
                values[np.logical_not(plan.usable)] = np.nan
        self.errors = np.full(channels, np.nan)
        self.warnings: dict[int, list[ResultWarning]] = {}

    def arrays_of(self, rows: slice) -> tuple[FloatArray, FloatArray | None, FloatArray | None]:
        """The phase, the levels and the uncertainty that a pass fills with one value a window."""
        levels = None if self._levels is None else self._levels[:, rows]
        if self._uncertainty is None or self._decimate.factor > 1:
            return self.phase[rows], levels, None
        return self.phase[rows], levels, self._uncertainty[rows]

    def keep_errors(self, rows: slice, bar: ErrorBar) -> None:
        if not self._outputs:
            return
        self.errors[rows] = bar.rms
        if self._decimate.factor > 1:
            errors = bar.of_outputs(self._decimate, self._outputs) + 0 * self.errors[rows, None]
            self.errors[rows] = np.sqrt(np.square(errors).mean(axis=1))
            if self._uncertainty is not None:
                self._uncertainty[rows] = errors

    def scale_errors(self, factors: FloatArray) -> None:
        self.errors *= factors
        if self._uncertainty is not None:
            self._uncertainty *= factors[:, None]

    def extras(self, output: FloatArray) -> dict[str, FloatArray]:
        """By name, the arrays that were asked for beside the decimated phase `output`."""
        arrays = {}
        for row, name in enumerate(_LEVELS):
            if self._levels is not None and name in self._request.include:
                arrays[name] = self._decimate(self._levels[row])
        if self._request.metres_per_radian is not None:
            arrays["displacement"] = output * self._request.metres_per_radian
        if "measurand" in self._request.include:
            arrays["measurand"] = output / np.array(self._request.sensitivities)[:, None]
        if self._uncertainty is not None:
            self._uncertainty[np.isnan(output)] = np.nan
            arrays["uncertainty"] = self._uncertainty
        return arrays


def _gain(kernel: Kernel) -> Gain:
    if kernel.likelihood is not None:
        return kernel.likelihood.response
    return LinearGain(kernel.scheme, kernel.modulation, kernel.drift)


def _groups(plan: Plan, kernels: Sequence[Kernel], samples: int) -> list[slice]:
    """Neighbouring usable channels that share a kernel, as many as make a batch."""
    groups, first, size = [], 0, group_size(samples)
    for (_, usable), members in groupby(zip(kernels, plan.usable, strict=False)):
        stop = first + len(list(members))
        groups += [slice(each, min(each + size, stop)) for each in range(first, stop, size) if usable]
        first = stop
    return groups


def _optional(values: FloatArray) -> tuple[float | None, ...]:
    return tuple([None if math.isnan(each) else each for each in values.tolist()])


def _anchor(output: FloatArray, consumed: FloatArray, previous_phase: FloatArray) -> FloatArray:
    """Bring a record's first outputs into (−π, π], and return the phases that the next block continues
    from."""
    last = last_finite(consumed, previous_phase)
    if not (begins := np.isnan(previous_phase)).any():
        return last
    if (np.abs(output[:, :1]) < np.pi).all():
        return last
    shift = np.where(
        begins, TURN * turns_between(last_finite(output[:, ::-1], previous_phase), previous_phase), 0
    )
    last = last + shift
    if shift.any():
        output += or_zero(shift)[:, None]
    return last


def _wrap_in_place(phase: FloatArray) -> None:
    for start in range(0, len(phase), _WRAP_BLOCK):
        phase[start : start + _WRAP_BLOCK] = wrap(phase[start : start + _WRAP_BLOCK])


def standing_warnings(plan: Plan, kernels: Sequence[Kernel]) -> tuple[ResultWarning, ...]:
    """The warnings that hold for the whole record."""
    of_kernels = dict.fromkeys(warning for kernel in dict.fromkeys(kernels) for warning in kernel.warnings)
    of_rows = [each.warnings for each in plan.by_row.calibrations]
    if plan.separators:
        of_rows = [
            (*own, *_too_alike(gain)) for own, gain in zip(of_rows, plan.noise_gains.tolist(), strict=True)
        ]
    return (*plan.warnings, *of_kernels, *by_channel(of_rows))


def _too_alike(noise_gain: float) -> list[ResultWarning]:
    message = (
        f"The beams are so alike that telling them apart leaves {noise_gain:.2g} times the noise, and "
        "magnifies any fault of the model as much. Set their depths 8 rad or more apart, or their carriers "
        "further apart."
    )
    return [ResultWarning("beams_alike", message)] * (noise_gain > _ALIKE)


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
        if plan.separators:
            cause = "have no phase yet, since telling the beams apart needs samples on both sides"
    unused = {"first": range(start, first), "last": range(last, stop)}
    if not (ends := [f"the {end} {len(indices)}" for end, indices in unused.items() if indices]):
        return ()
    message = f"Samples left over: {' and '.join(ends)} {cause}. A further block starts at next_index."
    ranges = tuple((indices[0], indices[-1]) for indices in unused.values() if indices)
    return (ResultWarning("leftover_samples", message, ranges=ranges),)

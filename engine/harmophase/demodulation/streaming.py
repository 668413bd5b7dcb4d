"""Demodulate an endless record as its samples arrive."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards
from harmophase.arrays import FloatArray, SampleArray
from harmophase.calibration import Calibration, samples_to_start
from harmophase.calibration.channels import Share
from harmophase.calibration.measure import ModelChoice
from harmophase.checks import sample_array
from harmophase.demodulation.block import (
    demodulate_block,
    leftover_warnings,
    require_frame,
    standing_warnings,
)
from harmophase.demodulation.following import Follower
from harmophase.demodulation.framing import Frame
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.notices import one_for_each_cause
from harmophase.demodulation.options import (
    BeamChoice,
    CalibrationMode,
    CheckedOptions,
    Extra,
    check_options,
    options_among,
)
from harmophase.demodulation.plan import Plan, calibrations_for, for_each_channel, make_plan
from harmophase.demodulation.result import Demodulation
from harmophase.demodulation.watch import Watch
from harmophase.drift import Drift
from harmophase.model import Bench
from harmophase.modulation import IntensityModulation
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.reference import ReferenceShape, check_reference, survey
from harmophase.reference.survey import LENGTHS
from harmophase.search import refusals

_ANY_PERIOD = 32.0
"""Stands in for a reference's N while the other parameters are checked."""
_CALIBRATION_ATTEMPTS = 4
"""Each has twice the samples of the last; after that the stream is refused rather than buffered further."""


class StreamDemodulator:
    """Gives the result of `demodulate` piece by piece, however the record is split.

    When it calibrates, it holds the first samples back until it has enough, and then catches up.

    Args:
        reference: Whether every push brings a reference: the drive's sine or its sync pulse. The first push
            can also tell, but then a missing N is checked as if it were 4.
        psi_m: The modulation amplitude ψm, in radians. Required unless there is a calibration.
        theta: The modulation's phase θ in radians (default 0): at the record's sample 0, or with a
            reference at its upward zero crossing or rising edge.
        samples_per_period: N, which may be fractional. The default is `sample_rate / modulation_frequency`,
            else 4; a calibration searches for it.
        sample_rate: Samples a second, in Hz. It gives the result a time axis in seconds.
        modulation_frequency: The carrier's frequency, in Hz.
        intensity_modulation: The depth and phase (radians) with which the drive modulates the light.
        dark_offset: The reading without light, in the samples' unit (default 0).
        bench: The hardware's faults, as a calibration reports them. They are taken out of the phase.
        algorithm: `auto`, `ols4`, `4+1`, `ols`, `compensated`, `pgc`, `robust`, `ml`, or `Coefficients`.
            `auto` takes `ml` where the bench or the phase's speed calls for it.
        order: The degree of the phase's motion that `compensated` or `robust` cancels.
        unwrap: Whether to remove jumps of 2π.
        calibrate: `once` measures the modulation from the samples, taking any stated values as nominal.
            `track` also follows its drift.
        model: What a calibration fits. `auto` keeps every fault of the bench that the samples support, and
            `basic` only the first harmonic of the intensity modulation.
        share: What several channels have in common when they are calibrated: `none`, the carrier's
            `frequency`, or the whole `modulation`, which gives still channels theirs and all one sign.
        beam: Which of a calibration's beams to return: an index, several, or `all`. The strongest is 0.
            Several come back as several channels do, with each channel's beams in a row.
        calibration: A saved `Calibration` to use, or one for each channel.
        decimate: Low-pass the phase and keep one value in this many.
        wavelength: In metres. It gives `displacement`, φ λ / (2π · passes).
        passes: How often the light crosses the displacement; a reflection makes 2.
        sensitivity: Radians for each `unit` of what the sensor measures: one number, or one for each channel.
        unit: The name of that unit, such as `Pa` or `nε`.
        include: The arrays `amplitude`, `offset`, `uncertainty` and `measurand` are computed only when named.
        start_index: The record index of the first sample: the last block's `next_index`. State 0 with the
            first of several blocks.
        previous_phase: The last block's `last_phase`, in radians.
        guards: How close to a singularity an algorithm may be used.
        threads: How many threads a long record may use (default: the cores, at most 4).

    Raises:
        HarmophaseError: At once for wrong parameters, and later where the samples hold no phase.

    >>> stream = StreamDemodulator(psi_m=1.9)
    >>> samples = 2 + np.cos(0.5 + 1.9 * np.sin(np.pi / 2 * np.arange(13)))
    >>> [len(stream.push(part).phase) for part in np.split(samples, [3, 10])]
    [0, 2, 1]
    """

    def __init__(
        self,
        *,
        reference: bool = False,
        psi_m: float | None = None,
        theta: float | None = None,
        samples_per_period: float | None = None,
        sample_rate: float | None = None,
        modulation_frequency: float | None = None,
        intensity_modulation: IntensityModulation | None = None,
        dark_offset: float | None = None,
        bench: Bench | None = None,
        algorithm: str | Coefficients = "auto",
        order: int | None = None,
        unwrap: bool = True,
        calibrate: CalibrationMode = "off",
        model: ModelChoice = "auto",
        share: Share = "none",
        beam: BeamChoice = 0,
        calibration: Calibration | Sequence[Calibration] | None = None,
        decimate: int = 1,
        wavelength: float | None = None,
        passes: int = 2,
        sensitivity: float | Sequence[float] | FloatArray | None = None,
        unit: str | None = None,
        include: Collection[Extra] = (),
        start_index: int | None = None,
        previous_phase: float | Sequence[float | None] | FloatArray | None = None,
        guards: Guards = DEFAULT_GUARDS,
        threads: int | None = None,
    ) -> None:
        self._request = request = check_options(options_among(locals()))
        self._plan: Plan | None = None
        self._kernels: list[Kernel] = []
        self._follower: Follower | None = None
        if not isinstance(reference, bool):
            detail = "A stream's reference is True or False. Pass its samples with each push."
            raise HarmophaseError("invalid_parameter", detail, "reference")
        self._referenced = reference or (request.calibrate == "off" and _count_from_reference(request))
        # The reference's samples wait here until there is a plan.
        self._drive: list[SampleArray] = []
        self._shape: ReferenceShape | None = None
        self._surveyed = 0
        self._previous: tuple[float | None, ...] = ()
        self._leading_shape: tuple[int, ...] | None = None
        self._chunks: list[SampleArray] = []
        # Record indices: the buffer's end, and the first sample that the next output needs.
        self._stop = self._next = request.start_index
        self._window = 0
        self._watch = Watch()
        self._attempts = 0
        self._drift_sent = -math.inf
        # For each code and channel, the last sample that a warning has covered.
        self._said: dict[tuple[str, int | None], float] = {}
        self._introduced = self._finished = False
        if request.calibrate == "off":
            # Wrong parameters are refused now, not with the first samples.
            period = (request.expected_period or _ANY_PERIOD) if self._referenced else None
            plan = make_plan(
                request, len(request.calibrations or request.sensitivities) or 1, reference_period=period
            )
            if not self._referenced:
                plan.kernels()

    @property
    def buffered(self) -> int:
        """How many samples of each channel are held."""
        return max(self._stop - self._next, 0)

    def push(self, samples: ArrayLike, reference: ArrayLike | None = None) -> Demodulation:
        """Take the next samples, and return the phases that they complete; there may be none.

        Args:
            samples: One channel, or channels × samples, of any length. NaN marks a gap.
            reference: As many samples of the reference, if the stream has one.

        Returns:
            A `Demodulation` of the new phases, with the warnings that are new. `join` makes one of them all.
        """
        array = sample_array(samples)
        drive = None if reference is None else check_reference(reference, array.shape[-1]).copy()
        self._check_continues(array, referenced=drive is not None)
        array = array.copy()
        if array.size:
            self._chunks.append(array)
        self._stop += array.shape[-1]
        if self._follower:
            self._follower.push(array, drive, last=False)
        elif drive is not None:
            self._drive.append(drive)
        return self._advance()

    def finish(self) -> Demodulation:
        """End the record, and return the phases that were still held back."""
        self._check_continues(nothing := self._samples(0, 0), referenced=self._referenced)
        self._finished = True
        if self._follower:
            self._follower.push(nothing, None, last=True)
        return self._advance()

    def _check_continues(self, array: SampleArray, *, referenced: bool) -> None:
        if self._finished:
            raise HarmophaseError("stream_finished", "This stream has been finished. Start a new one.")
        self._referenced |= referenced and self._leading_shape is None
        if referenced != self._referenced:
            detail = "The stream has a reference, but this push has none. Pass it with every push."
            if referenced:
                detail = "The stream began without a reference. Start a new one to use it."
            raise HarmophaseError("invalid_samples", detail, "reference")
        if self._leading_shape is None:
            channels = len(np.atleast_2d(array))
            given = self._request.previous_phases
            if self._request.beams == (0,):
                for_each_channel("previous_phase", given, channels)
            self._leading_shape, self._previous = array.shape[:-1], given or (None,) * channels
        elif array.shape[:-1] != self._leading_shape:
            raise HarmophaseError(
                "invalid_samples",
                f"The block has the shape {array.shape}, unlike the first. Send the same channels each time.",
                "samples",
            )

    def _samples(self, start: int, stop: int) -> SampleArray:
        """The buffered samples between two record indices."""
        if stop <= start:
            return np.empty((*(self._leading_shape or ()), 0))
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks, axis=-1)]
        first = self._stop - self._chunks[0].shape[-1]
        return self._chunks[0][..., start - first : stop - first]

    def _advance(self) -> Demodulation:
        if self._follower is None:
            self._begin()
        plan, follower = self._plan, self._follower
        if plan is None or follower is None:
            # Before the calibration, `all` beams count as one.
            leading, beams = self._leading_shape or (), self._request.beams
            nothing = np.empty(self._request.shape_of(leading, math.prod(leading) * len(beams or [0]), 0))
            return Demodulation(
                nothing, math.nan, math.nan, "", self._next, self._previous, (), unit=self._request.unit
            )
        start = self._request.start_index
        whole = require_frame(plan, start, (self._stop - start,)) if self._finished else None
        settled = follower.settled_index
        stop = int(min(self._stop, max(settled, self._next)))
        drifts = follower.drifts if settled >= start else ()
        result = self._demodulate(plan, follower, drifts, stop, whole)
        warnings = [*result.warnings, *self._news(plan, follower)]
        if whole:
            warnings += leftover_warnings(plan, start, self._stop, whole)
        sent, self._drift_sent = self._drift_sent, settled
        follower.forget_before(min(self._watch.oldest_index, settled))
        news = {drift: drift.between(sent, self._drift_sent) for drift in dict.fromkeys(drifts)}
        drifts = tuple(map(news.__getitem__, drifts))
        if not (warnings or drifts):
            return result
        return replace(result, warnings=one_for_each_cause(warnings), drifts=drifts)

    def _demodulate(
        self, plan: Plan, follower: Follower, drifts: tuple[Drift, ...], stop: int, whole: Frame | None
    ) -> Demodulation:
        """The outputs that are settled at index `stop`; at the end, the rest of the `whole` record's."""
        frame = plan.framing.settled(self._window, stop)
        if whole and whole.following > frame.following:
            windows, count = plan.decimator.usable(range(self._window, whole.windows.stop))
            frame = replace(whole, windows=windows, count=count)
        ready = frame.count > 0
        if ready and (drifts or not self._kernels):
            self._kernels = plan.kernels(drifts, self._kernels)
        result = demodulate_block(
            plan,
            self._kernels,
            self._samples(self._next, stop if ready else self._next),
            self._next,
            frame,
            self._previous,
            watch=self._watch,
            final=self._finished,
            lost=follower.lost,
        )
        self._window, self._previous = frame.following, result.last_phases
        self._next = max(self._next, plan.grid.start(max(self._window - plan.framing.context, 0)))
        if ready or not self.buffered:
            self._chunks = [self._samples(self._next, self._stop).copy()] if self.buffered else []
        return result

    def _news(self, plan: Plan, follower: Follower) -> list[ResultWarning]:
        """The warnings on the record that have not been given yet, or that now cover further samples."""
        standing = () if self._introduced else standing_warnings(plan, self._kernels)
        self._introduced, news = bool(self._kernels), []
        for each in (*standing, *follower.warnings):
            kind, last = (each.code, each.channel), each.ranges[-1][1] if each.ranges else math.inf
            if last > (said := self._said.get(kind, -math.inf)):
                news.append(
                    replace(each, ranges=each.ranges and tuple(r for r in each.ranges if r[1] > said))
                )
                self._said[kind] = last
        return news

    def _begin(self) -> None:
        """Make the plan, as soon as there are enough samples for the reference and the calibrations."""
        if self._referenced and self._shape is None:
            due = min(length for length in LENGTHS if length > self._surveyed)
            if self.buffered < due and not self._finished:
                return
            expected = self._request.expected_period
            self._shape = survey(self._whole_drive(), expected, ended=self._finished, examined=self._surveyed)
            self._surveyed = self.buffered
            if self._shape is None:
                return
        if (measured := self._calibrate()) is None:
            return
        period = self._shape.period if self._shape else None
        self._plan = make_plan(
            self._request, math.prod(self._leading_shape or ()), measured, reference_period=period
        )
        rows = len(self._plan.rows)
        self._previous = (
            for_each_channel("previous_phase", self._request.previous_phases, rows) or (None,) * rows
        )
        self._window = self._plan.framing.first_window(self._request.start_index)
        self._follower = Follower(self._plan, self._shape)
        drive, self._drive = self._whole_drive() if self._referenced else None, []
        self._follower.push(self._samples(self._next, self._stop), drive, last=self._finished)

    def _whole_drive(self) -> SampleArray:
        self._drive = [np.concatenate(self._drive) if self._drive else np.empty(0)]
        return self._drive[0]

    def _calibrate(self) -> tuple[Calibration, ...] | None:
        """The calibrations, if any are to be measured; `None` while there are too few samples for them."""
        request = self._request
        if request.calibrate == "off":
            return ()
        period = self._shape.period if self._shape else request.rates.samples_per_period
        wanted = samples_to_start(period) * 2**self._attempts
        if self.buffered < wanted and not self._finished:
            return None
        channels = list(np.atleast_2d(self._samples(self._next, self._stop)))
        self._attempts += 1
        try:
            return calibrations_for(
                request, channels, self._whole_drive() if self._referenced else None, at_start=True
            )
        except HarmophaseError as error:
            if self._finished or self._attempts == _CALIBRATION_ATTEMPTS or error.code not in refusals.CODES:
                raise
            return None


def _count_from_reference(request: CheckedOptions) -> bool:
    return any(each.from_reference for each in request.calibrations)

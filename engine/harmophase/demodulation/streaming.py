"""Demodulate an endless record as its samples arrive."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards
from harmophase.arrays import FloatArray, SampleArray
from harmophase.calibration import Calibration, Tracker, calibrate_start, refusals, samples_to_start
from harmophase.checks import sample_array
from harmophase.demodulation.block import (
    by_channel,
    demodulate_block,
    leftover_warnings,
    require_one_output,
    standing_warnings,
)
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.options import CalibrationMode, Extra, check_options, options_among
from harmophase.demodulation.plan import Plan, calibrate_channels, for_each_channel, make_plan
from harmophase.demodulation.result import Demodulation
from harmophase.model import Bench
from harmophase.modulation import IntensityModulation
from harmophase.problems import HarmophaseError, ResultWarning

_PROBED_WINDOWS = 64
_CALIBRATION_ATTEMPTS = 4
"""Each has twice the samples of the last; after that the stream is refused rather than buffered further."""


class StreamDemodulator:
    """Gives the result of `demodulate` piece by piece, however the record is split.

    When it calibrates, it holds the first samples back until it has enough, and then catches up.

    Args:
        psi_m: The modulation amplitude ψm, in radians. Required unless there is a calibration.
        theta: The modulation's phase θ at the record's sample 0, in radians (default 0).
        samples_per_period: N, which may be fractional. The default is `sample_rate / modulation_frequency`,
            else 4; a calibration searches for it.
        sample_rate: Samples a second, in Hz. It gives the result a time axis in seconds.
        modulation_frequency: The carrier's frequency, in Hz.
        intensity_modulation: The depth and phase (radians) with which the drive modulates the light.
        dark_offset: The reading without light, in the samples' unit (default 0).
        bench: The hardware's faults, as a calibration reports them. They are taken out of the phase.
        algorithm: `auto`, `ols4`, `4+1`, `ols`, `compensated`, `pgc`, `robust`, `ml`, or `Coefficients`.
        order: The degree of the phase's motion that `compensated` or `robust` cancels.
        unwrap: Whether to remove jumps of 2π.
        calibrate: `once` measures the modulation from the samples, taking any stated values as nominal.
            `track` also follows its drift.
        calibration: A saved `Calibration` to use, or one for each channel.
        decimate: Low-pass the phase and keep one value in this many.
        wavelength: In metres. It gives `displacement`, φ λ / (2π · passes).
        passes: How often the light crosses the displacement; a reflection makes 2.
        include: The arrays `amplitude`, `offset` and `uncertainty` are computed only when named here.
        start_index: The record index of the first sample: the last block's `next_index`.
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
        calibration: Calibration | Sequence[Calibration] | None = None,
        decimate: int = 1,
        wavelength: float | None = None,
        passes: int = 2,
        include: Collection[Extra] = (),
        start_index: int = 0,
        previous_phase: float | Sequence[float | None] | FloatArray | None = None,
        guards: Guards = DEFAULT_GUARDS,
        threads: int | None = None,
    ) -> None:
        self._request = request = check_options(options_among(locals()))
        self._plan: Plan | None = None
        self._kernels: list[Kernel] = []
        self._trackers: list[Tracker] = []
        self._previous: tuple[float | None, ...] = ()
        self._leading_shape: tuple[int, ...] | None = None
        self._chunks: list[SampleArray] = []
        # Record indices: the buffer's end, the next output's first sample, the first sample not yet probed.
        self._stop = self._next = self._unprobed = request.start_index
        self._attempts = 0
        self._drift_sent = -math.inf
        self._said: set[tuple[str, int | None]] = set()
        self._introduced = self._finished = False
        if request.calibrate == "off":
            # Wrong parameters are refused now, not with the first samples.
            make_plan(request, len(request.calibrations) or 1).kernels()

    @property
    def buffered(self) -> int:
        """How many samples of each channel are held."""
        return max(self._stop - self._unprobed, 0)

    def push(self, samples: ArrayLike) -> Demodulation:
        """Take the next samples, and return the phases that they complete; there may be none.

        Args:
            samples: One channel, or channels × samples, of any length. NaN marks a gap.

        Returns:
            A `Demodulation` of the new phases, with the warnings that are new. `join` makes one of them all.
        """
        array = sample_array(samples)
        self._check_continues(array)
        if array.size:
            self._chunks.append(array.copy())
        self._stop += array.shape[-1]
        for tracker, channel in zip(self._trackers, np.atleast_2d(array), strict=False):
            tracker.push(channel)
        return self._advance()

    def finish(self) -> Demodulation:
        """End the record, and return the phases that were still held back."""
        self._check_continues(np.empty((*(self._leading_shape or ()), 0)))
        self._finished = True
        return self._advance()

    def _check_continues(self, array: SampleArray) -> None:
        if self._finished:
            raise HarmophaseError("stream_finished", "This stream has been finished. Start a new one.")
        if self._leading_shape is None:
            channels = len(np.atleast_2d(array))
            given = for_each_channel("previous_phase", self._request.previous_phases, channels)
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
        plan = self._plan = self._plan or self._begin()
        if plan is None:
            nothing = self._samples(0, 0)
            return Demodulation(nothing, math.nan, math.nan, "", self._next, self._previous, ())
        stop = self._stop
        for tracker in self._trackers:
            if self._finished:
                tracker.finish()
            stop = int(min(stop, max(tracker.settled_index, self._next)))
        result = self._demodulate(plan, stop)
        warnings = [*result.warnings, *self._news(plan)]
        if self._finished:
            start = self._request.start_index
            require_one_output(plan, start, (self._stop - start,))
            warnings += leftover_warnings(plan, start, self._stop)
        sent, self._drift_sent = self._drift_sent, math.inf if self._finished else stop
        drifts = tuple(tracker.drift.between(sent, self._drift_sent) for tracker in self._trackers)
        for tracker in self._trackers:
            tracker.forget_before(self._unprobed)
        return replace(result, warnings=tuple(warnings), drifts=drifts)

    def _demodulate(self, plan: Plan, stop: int) -> Demodulation:
        ready = stop - self._next >= plan.samples_needed(self._next)
        if ready and self._trackers:
            drifts = [tracker.drift for tracker in self._trackers]
            self._kernels = plan.kernels(drifts, self._kernels)
        # The model check needs a longer stretch than a small block has, so it then runs on a few together.
        due = self._finished or (ready and len(plan.grid.within(self._unprobed, stop)) >= _PROBED_WINDOWS)
        behind = self._unprobed < self._next
        samples = self._samples(self._next, stop if ready else self._next)
        result = demodulate_block(
            plan, self._kernels, samples, self._next, self._previous, probe=due and not behind
        )
        self._next, self._previous = result.next_index, result.last_phases
        if due and behind:
            samples, unanchored = self._samples(self._unprobed, stop), (None,) * len(self._previous)
            probed = demodulate_block(plan, self._kernels, samples, self._unprobed, unanchored).warnings
            said = set(map(_kind, result.warnings))
            result = replace(
                result,
                warnings=result.warnings
                + tuple(w for w in probed if _kind(w) not in said and w.code not in ("gaps", "fast_phase")),
            )
        if due or not len(plan.grid.within(self._unprobed, self._next + plan.grid.length - 1)):
            self._unprobed = self._next
        if due or not self.buffered:
            self._chunks = [self._samples(self._unprobed, self._stop).copy()] if self.buffered else []
        return result

    def _news(self, plan: Plan) -> list[ResultWarning]:
        """The warnings on the whole record that have not been given yet."""
        standing = standing_warnings(plan, self._kernels) if self._kernels and not self._introduced else ()
        tracking = []
        for number, tracker in enumerate(self._trackers):
            tracking.append([each for each in tracker.warnings if (each.code, number) not in self._said])
            self._said.update((each.code, number) for each in tracking[-1])
        self._introduced = bool(self._kernels)
        return [*standing, *by_channel(tracking)]

    def _begin(self) -> Plan | None:
        request, measured = self._request, self._calibrate()
        if measured is None:
            return None
        plan = make_plan(request, len(self._previous), measured)
        if request.calibrate != "track":
            self._kernels = plan.kernels()
            return plan
        self._trackers = [Tracker(each, request.start_index) for each in measured]
        for tracker, channel in zip(
            self._trackers, np.atleast_2d(self._samples(self._next, self._stop)), strict=True
        ):
            tracker.push(channel)
        return plan

    def _calibrate(self) -> tuple[Calibration, ...] | None:
        """The calibrations, if any are to be measured; `None` while there are too few samples for them."""
        request = self._request
        if request.calibrate == "off":
            return ()
        wanted = samples_to_start(request.rates.samples_per_period) * 2**self._attempts
        if self.buffered < wanted and not self._finished:
            return None
        channels = list(np.atleast_2d(self._samples(self._next, self._stop)))
        self._attempts += 1
        try:
            return calibrate_channels(request, channels, calibrate_start)
        except HarmophaseError as error:
            if self._finished or self._attempts == _CALIBRATION_ATTEMPTS or error.code not in refusals.CODES:
                raise
            return None


def _kind(warning: ResultWarning) -> tuple[str, int | None]:
    return warning.code, warning.channel

"""Each channel's ψm and θ along a record: from a reference channel, from tracking, or from both."""

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.calibration import Tracker
from harmophase.demodulation.notices import by_channel, merge_ranges
from harmophase.demodulation.plan import Plan
from harmophase.drift import Drift
from harmophase.problems import ResultWarning
from harmophase.reference import ReferenceCarrier, ReferenceShape


class Follower:
    """Takes a record's samples in any split, and gives the drifts that its kernels follow."""

    def __init__(self, plan: Plan, shape: ReferenceShape | None) -> None:
        start, period = plan.request.start_index, plan.scheme.samples_per_period
        self._plan = plan
        self._carrier = None if shape is None else ReferenceCarrier(shape, period, start)
        tracked = plan.calibrations if plan.request.calibrate == "track" else ()
        self._trackers = [Tracker(each, start) for each in tracked]

    def push(self, samples: SampleArray, reference: SampleArray | None, *, last: bool) -> None:
        if self._carrier and reference is not None:
            self._carrier.push(reference)
            if last:
                self._carrier.finish()
        for tracker, channel in zip(self._trackers, np.atleast_2d(samples), strict=False):
            tracker.push(channel)
            if last:
                tracker.finish()

    @property
    def _stages(self) -> list[Tracker | ReferenceCarrier]:
        return [*([self._carrier] if self._carrier else []), *self._trackers]

    @property
    def settled_index(self) -> float:
        """The record index up to which the drifts will never change again."""
        return min((stage.settled_index for stage in self._stages), default=np.inf)

    @property
    def drifts(self) -> tuple[Drift, ...]:
        """One for each channel; none if the modulation is taken to be steady."""
        if self._carrier:
            return tuple(self._carrier.drift(each.psi_m, each.theta) for each in self._plan.modulations)
        return tuple(tracker.drift for tracker in self._trackers)

    @property
    def lost(self) -> tuple[tuple[int, int], ...]:
        """The record indices that bracket each jump of the reference."""
        return tuple(self._carrier.lost) if self._carrier else ()

    @property
    def warnings(self) -> tuple[ResultWarning, ...]:
        tracking = by_channel([tracker.warnings for tracker in self._trackers])
        if not (self._carrier and self._carrier.absent):
            return tracking
        ranges = merge_ranges(self._carrier.absent)
        message = (
            f"The reference has no carrier from sample {ranges[0][0]} on, for a while or for good. Its last "
            "frequency was assumed there, so the phase may be wrong or negated, and turns may be lost. "
            "Check the reference's cable and level."
        )
        return ResultWarning("reference_interrupted", message, ranges=ranges), *tracking

    def forget_before(self, index: float) -> None:
        for stage in self._stages:
            stage.forget_before(index)

"""Each channel's ψm and θ along a record: from a reference channel, from tracking, or from both."""

import math
from dataclasses import replace

import numpy as np

from harmophase.arrays import TINY, SampleArray
from harmophase.calibration import Tracker
from harmophase.calibration.sharpening import SharpenedCarrier
from harmophase.demodulation.notices import by_channel, merge_ranges
from harmophase.demodulation.plan import Plan
from harmophase.drift import Drift
from harmophase.problems import ResultWarning
from harmophase.reference import ReferenceCarrier, ReferenceShape

_Stage = ReferenceCarrier | SharpenedCarrier | Tracker
_LIVELY = 0.05
"""Radians a period. A faster phase shows the modulation no better."""


class _Feed:
    """Passes a channel's samples to a stage, as far as the stage that it builds on has settled."""

    def __init__(
        self, channel: int, stage: SharpenedCarrier | Tracker, guide: _Stage | None, start: int
    ) -> None:
        self._channel, self._stage, self._guide, self._next = channel, stage, guide, start
        self._waiting: list[SampleArray] = []

    def push(self, channels: SampleArray, *, last: bool) -> None:
        if channels.size:
            self._waiting.append(channels[self._channel])
        settled = self._guide.settled_index if self._guide else math.inf
        if self._waiting and settled >= self._next:
            waiting = np.concatenate(self._waiting) if len(self._waiting) > 1 else self._waiting[0]
            count = int(min(len(waiting), settled - self._next + 1))
            self._stage.push(waiting[:count])
            self._waiting, self._next = [waiting[count:]] if count < len(waiting) else [], self._next + count
        if last:
            self._stage.finish()


def _guides(plan: Plan) -> list[int]:
    """For each channel, the one on whose samples its modulation is followed: of those that share it, the
    best."""
    channels, known = range(len(plan.modulations)), plan.calibrations
    usable = [each for each in channels if plan.usable[each]]
    if plan.request.share != "modulation" or not known:
        return [each if plan.usable[each] else usable[0] for each in channels]
    # A still phase says little about the modulation.
    usable.sort(key=lambda each: min(known[each].phase_speed or 0, _LIVELY) / (known[each].residual + TINY))
    best = {(known[each].psi_m, known[each].theta): each for each in usable}
    return [best.get((each.psi_m, each.theta), usable[-1]) for each in known]


class Follower:
    """Takes a record's samples in any split, and gives the drifts that its kernels follow.

    The reference's carrier is sharpened by each channel's own samples, and tracking measures what remains.
    """

    def __init__(self, plan: Plan, shape: ReferenceShape | None) -> None:
        start, self._period = plan.request.start_index, plan.scheme.samples_per_period
        self._modulations = plan.modulations
        self._guides = _guides(plan) if shape or plan.request.calibrate == "track" else []
        self._guide_of_row = [self._guides[channel] for channel, _ in plan.rows] if self._guides else []
        self._followed = sorted({*self._guides})
        self._carrier = None if shape is None else ReferenceCarrier(shape, self._period, start)
        self._sharpened: list[SharpenedCarrier] = []
        self._trackers: list[Tracker] = []
        self._feeds: list[_Feed] = []
        for channel in self._followed:
            modulation = plan.modulations[channel]
            calibration, guide = plan.calibrations[channel] if plan.calibrations else None, None
            if self._carrier:
                known = calibration.residual if calibration else 0.0
                self._sharpened.append(guide := SharpenedCarrier(self._carrier, modulation, start, known))
                self._feeds.append(_Feed(channel, guide, self._carrier, start))
            if calibration and plan.request.calibrate == "track":
                self._trackers.append(Tracker(calibration, start, guide.phase_at if guide else None))
                self._feeds.append(_Feed(channel, self._trackers[-1], guide, start))
        self._stages: list[_Stage] = [
            *self._trackers,
            *self._sharpened,
            *([self._carrier] if self._carrier else []),
        ]

    def push(self, samples: SampleArray, reference: SampleArray | None, *, last: bool) -> None:
        """Take samples that the caller will not change, and their reference. `last` ends the record."""
        if self._carrier and reference is not None:
            self._carrier.push(reference)
        if self._carrier and last:
            self._carrier.finish()
        for feed in self._feeds:
            feed.push(np.atleast_2d(samples), last=last)

    @property
    def settled_index(self) -> float:
        """The record index up to which the drifts will never change again."""
        return min((stage.settled_index for stage in self._stages), default=math.inf)

    @property
    def drifts(self) -> tuple[Drift, ...]:
        """One for each channel; none if the modulation is taken to be steady."""
        found = [stage.drift for stage in self._sharpened or self._trackers]
        if self._sharpened and self._trackers:
            stages = zip(found, self._trackers, self._followed, strict=True)
            found = [
                self._sum(guide, tracker.drift, self._modulations[each].theta)
                for guide, tracker, each in stages
            ]
        return tuple(map(dict(zip(self._followed, found, strict=True)).__getitem__, self._guides))

    def _sum(self, guide: Drift, tracked: Drift, theta: float) -> Drift:
        """The tracked drift with the guide's wander. Both hold the calibration's `theta`."""
        index = np.union1d(guide.index, tracked.index)
        frequency, held = -1 / self._period + 0 * index, np.zeros(len(index), dtype=np.bool_)
        for part in (guide, tracked):
            frequency += 1 / np.interp(index, part.index, part.samples_per_period)
            held |= np.interp(index, part.index, part.held) > 0
        psi_m, remainder = tracked.at(index)
        return Drift(index, psi_m, guide.at(index)[1] + remainder - theta, 1 / frequency, held)

    @property
    def lost(self) -> tuple[tuple[int, int], ...]:
        """The record indices that bracket each jump of the reference."""
        return tuple(self._carrier.lost) if self._carrier else ()

    @property
    def warnings(self) -> tuple[ResultWarning, ...]:
        if not self._stages:
            return ()
        found = {
            channel: tracker.warnings
            for channel, tracker in zip(self._followed, self._trackers, strict=False)
        }
        tracking = (
            by_channel([found.get(each, ()) for each in self._guide_of_row]) if any(found.values()) else ()
        )
        tracking = tuple(replace(each, ranges=merge_ranges(each.ranges or ())) for each in tracking)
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

"""Judge one trace: its error bar, and the events that put its phase in doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.calibration import Calibration
from harmophase.calibration.doubts import is_distorted
from harmophase.demodulation.quality import causes, steady
from harmophase.demodulation.quality.bridge import SIDE
from harmophase.demodulation.quality.error_bar import ErrorBar, error_bar
from harmophase.demodulation.quality.events import LONGEST, Events, Symptom
from harmophase.demodulation.quality.explanation import HARMFUL, explain
from harmophase.demodulation.quality.screening import SEGMENT
from harmophase.demodulation.quality.survey import Survey
from harmophase.interruption import checkpoint

MARGIN = LONGEST + SIDE + 4
"""The windows that a trace needs on each side of those that are judged."""
UNSCREENED = 8
"""The last windows of a trace, which the screening cannot judge without later ones."""
_FLANK, _RINGING = 4, 2
"""Windows that are wrong before they stand out: beside a fade or a long event, and beside any under `ml`."""
_WRONG_WINDOWS = 2
"""About so many windows share an event's largest error."""
_EVENTS_AT_ONCE = 128
_GARBLING = (0.1, 0.3)
"""Of Um. A steady misfit of the first size garbles windows again and again. A lone event stands out up to the
second."""
_EXPLAIN_MISFIT = {each.code for each in (causes.MIRRORED, causes.MODULATION_STEP, causes.TOO_FAST)}


@dataclass(frozen=True, eq=False)
class Judgement:
    error_bar: ErrorBar
    events: list[Events]
    """Those with a cause, by the windows' numbers in the record."""
    judged_until: int
    """The number of the first window on which events may still come."""
    survey: Survey


def judge(survey: Survey, judged: range, calibrations: Sequence[Calibration], *, open_end: bool) -> Judgement:
    """Of the windows with the numbers `judged`. With an `open_end` more will follow, and a late event
    waits."""
    base, count, ripple = survey.trace.windows.start, len(survey.trace.windows), survey.ripple.phase_error
    misfit = np.maximum(
        steady.repeating_misfit(survey, survey.misfit, survey.ripple), steady.gross_misfit(survey)
    )
    damage, until = np.zeros(misfit.shape), min(judged.stop - base, count - UNSCREENED * open_end)
    sound, found = np.ones(misfit.shape, dtype=np.bool_), []
    if (events := survey.events) is not None:
        events, damage = _explained(survey, events, misfit, calibrations)
        if open_end:
            until = int(
                events.first.min(where=events.brief & (events.last + SIDE + 2 >= count), initial=until)
            )
        events = events[events.cause.astype(np.bool_) & (events.first < until)]
        found.append(
            _with_flanks(events[events.last >= judged.start - base], rings=survey.trace.estimate is not None)
        )
        # A jump of the phase is no motion.
        sound = damage < HARMFUL**2 / SEGMENT
        # Behind lasting damage that explains a misfit, the model is another, so what precedes is measured
        # alone.
        explains = np.array([each.code in _EXPLAIN_MISFIT for each in events.cause], dtype=np.bool_)
        if len(lasting := events[explains & (events.aftermath != "")]):
            onset = np.full((len(misfit), 1), count)
            np.minimum.at(onset[:, 0], lasting.channel, lasting.first)
            before = survey.steady_without(
                np.logical_or(
                    np.arange(count) >= onset,
                    survey.screening.left_out is not None and survey.screening.left_out,
                )
            )
            earlier = steady.repeating_misfit(survey, *before) * (survey.screening.edges[:-1] < onset)
            misfit, ripple = (
                np.where(onset < count, earlier, misfit),
                np.maximum(ripple, before[1].phase_error),
            )
            sound &= survey.screening.edges[1:] <= onset
    conditions = [*steady.clipping_events(survey), *steady.motion_events(survey, sound & (misfit == 0))]
    if misfit.any():
        conditions += _misfit_events(survey, misfit, calibrations)
    # The margin counts too, since a young stream may not have had the windows to show these.
    found += [
        each[(each.last >= judged.start - base) & (each.first < judged.stop - base)] for each in conditions
    ]
    numbered = [
        replace(each, first=each.first + base, last=each.last + base, place=each.place + base)
        for each in found
        if len(each)
    ]
    return Judgement(error_bar(survey, ripple, damage, calibrations), numbered, base + until, survey)


def _explained(
    survey: Survey, events: Events, misfit: FloatArray, calibrations: Sequence[Calibration]
) -> tuple[Events, FloatArray]:
    """With what the events add to each segment's mean square error."""
    screening, parts, variance = survey.screening, [], np.zeros(misfit.shape)
    distortion = np.array(
        [each.residual * is_distorted(each) for each in calibrations] or [0.0] * len(misfit)
    )
    is_lone = events.brief & (np.bincount(events.channel)[events.channel] == 1)
    amid_misfit = misfit[events.channel, screening.segment_of(events.first)] > 0
    garbling = np.where(amid_misfit, np.where(is_lone, _GARBLING[1], _GARBLING[0]), np.inf)
    for first in range(0, len(events), _EVENTS_AT_ONCE):
        checkpoint()
        part = slice(first, first + _EVENTS_AT_ONCE)
        some, error = explain(survey, events[part], distortion[events.channel[part]], garbling[part])
        np.add.at(variance, (some.channel, screening.segment_of(some.place)), _WRONG_WINDOWS * error**2)
        parts.append(some)
    events = Events.joined(parts)
    for cause in (causes.CLIPPING, causes.MISFIT):
        for channel in np.unique(events.channel[chosen := events.cause == cause]).tolist():
            detailed = steady.misfit_cause(survey, channel, misfit[channel], is_calibrated=bool(calibrations))
            events.cause[chosen & (events.channel == channel)] = detailed
    if likelihood := survey.trace.kernel.likelihood:
        limit = f"at most {likelihood.max_rate:.3g} rad a period"
        events.cause[events.cause == causes.TOO_FAST] = causes.with_detail(
            causes.TOO_FAST_FOR_SAMPLING, detail=limit
        )
    return events, variance / np.maximum(screening.counts, 1)


def _with_flanks(events: Events, *, rings: bool) -> Events:
    """And with the window to name: the worst of a sudden event, and else the first."""
    flank = _FLANK * (events.show(Symptom.FADED) | ~(events.brief | events.show(Symptom.GAP)))
    flank = np.maximum(flank, _RINGING * rings)
    is_sudden = events.brief & ~events.show(Symptom.GAP | Symptom.FLAT)
    place = np.where(is_sudden, events.place, events.first + (events.first > 0))
    return replace(events, first=events.first - flank, last=events.last + flank, place=place)


def _misfit_events(survey: Survey, misfit: FloatArray, calibrations: Sequence[Calibration]) -> list[Events]:
    is_known = steady.calibration_says_so(survey, calibrations)
    by_channel = {
        channel: steady.misfit_cause(survey, channel, misfit[channel], is_calibrated=bool(calibrations))
        for channel in np.flatnonzero(misfit.any(axis=1)).tolist()
    }
    events = steady.of_segments(survey, misfit > 0, by_channel)
    events.aftermath[events.cause == causes.TOO_FAST] = causes.LOST_TURNS
    is_misfit = np.array([each.code == causes.MISFIT.code for each in events.cause])
    return [events[~(is_misfit & is_known[events.channel])]]

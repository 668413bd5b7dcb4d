"""The doubts that a trace's incidents raise."""

from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.demodulation.quality import causes
from harmophase.demodulation.quality.bridge import SIDE
from harmophase.demodulation.quality.diagnosis import HARMFUL, diagnose
from harmophase.demodulation.quality.doubts import Doubt
from harmophase.demodulation.quality.incidents import Incidents, Symptom
from harmophase.demodulation.quality.survey import TraceSurvey
from harmophase.problems import ResultWarning

_CLOSE_LOOKS = 256
"""Incidents of a trace that are diagnosed. The phase behind any further harmful one is in doubt."""
_UNSCREENED = 8
"""The last windows of a trace, which the screening cannot judge without later ones."""
_WRONG_WINDOWS = 2
"""About so many windows share an incident's largest error."""


@dataclass(frozen=True, eq=False)
class Damage:
    doubts: list[Doubt]
    variance: FloatArray
    """What the incidents add to each segment's mean square error."""
    judged_until: int
    """The position of the first window that waits for later ones."""


def assess_damage(
    survey: TraceSurvey, misfitting: BoolArray, explained: Doubt | None, distortion: float, *, open_end: bool
) -> Damage:
    """`explained` is the doubt about the `misfitting` segments. With an `open_end`, windows will follow."""
    screening, until = survey.screening, survey.core.stop
    variance = np.zeros(len(screening.counts))
    if open_end:
        until = min(until, len(survey.trace.windows) - _UNSCREENED)
    if survey.incidents is None:
        return Damage([], variance, until)
    incidents, surplus = _most_serious(survey.incidents)
    found = diagnose(survey, incidents, misfitting[screening.segment_of(incidents.first)], distortion)
    worst = screening.segment_of(incidents.worst)
    np.add.at(variance, worst, _WRONG_WINDOWS * found.error**2 / np.maximum(screening.counts[worst], 1))

    due = (incidents.last >= survey.core.start) & (incidents.first < until)
    if (
        open_end
        and (waiting := incidents.brief & (incidents.last + SIDE + 2 >= len(survey.trace.windows))).any()
    ):
        due &= ~waiting
        until = min(until, int(incidents.first[waiting][0]))
    doubts = []
    for cause in dict.fromkeys(found.causes):
        chosen = due & np.array([each is cause for each in found.causes])
        if cause is not None and chosen.any():
            doubt = _doubt(survey, cause, incidents[chosen], found.lasting[chosen])
            if cause is causes.MISFIT and explained is not None:
                doubt = replace(
                    explained, runs=doubt.runs, place=doubt.place, lasting_from=doubt.lasting_from
                )
            doubts.append(doubt)
    if doubts and len(surplus):
        # The most common cause stands for the incidents that were not looked at.
        common = max(doubts, key=lambda each: len(each.runs))
        runs = survey.base + np.stack([surplus.first, surplus.last], axis=1)
        doubts.append(replace(common, runs=runs, place=int(runs[0, 0]), lasting_from=int(runs[0, 0])))
    return Damage(doubts, variance, until)


def _doubt(survey: TraceSurvey, cause: ResultWarning, incidents: Incidents, lasting: BoolArray) -> Doubt:
    likelihood, detail = survey.trace.kernel.likelihood, ""
    if cause is causes.CLIPPING and survey.clipping is not None:
        detail = survey.clipping.description
    elif likelihood is not None:
        detail = f"at most {likelihood.max_rate:.3g} rad a period"
    runs = survey.base + np.stack([incidents.first, incidents.last], axis=1)
    # A fade and a long disturbance have flanks, which are wrong before they stand out.
    flanked = incidents.show(Symptom.FADED) | ~(incidents.brief | incidents.show(Symptom.GAP))
    runs[flanked] += np.array([-SIDE, SIDE]) // 2
    first = int(incidents.first[0])
    sudden = incidents.brief[0] and not incidents.show(Symptom.GAP | Symptom.FLAT)[0]
    place = survey.base + (int(incidents.worst[0]) if sudden else first + (first > 0))
    return Doubt(cause, runs, place, int(runs[lasting][0, 0]) if lasting.any() else None, True, detail)


def _most_serious(incidents: Incidents) -> tuple[Incidents, Incidents]:
    """The incidents to look at closely, and those of the others that may do harm."""
    size = np.maximum(incidents.level_change, incidents.phase_change)
    serious = incidents.show(~Symptom.OUTLIER) | (size > HARMFUL)
    # The earliest serious ones come first, so that the phase is vouched for as far as possible.
    order = np.argsort(np.where(serious, -np.inf, -size), kind="stable")
    rest = order[_CLOSE_LOOKS:]
    return incidents[np.sort(order[:_CLOSE_LOOKS])], incidents[rest[serious[rest]]]

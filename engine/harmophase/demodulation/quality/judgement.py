"""Judge one trace: its error bar, and the doubts about its phase, with one doubt for each cause."""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import BoolArray
from harmophase.calibration import Calibration
from harmophase.calibration.doubts import is_distorted
from harmophase.demodulation.quality import causes, steady
from harmophase.demodulation.quality.bridge import SIDE
from harmophase.demodulation.quality.damage import assess_damage
from harmophase.demodulation.quality.diagnosis import HARMFUL
from harmophase.demodulation.quality.doubts import Doubt
from harmophase.demodulation.quality.error_bar import ErrorBar, error_bar
from harmophase.demodulation.quality.incidents import LONGEST
from harmophase.demodulation.quality.screening import SEGMENT
from harmophase.demodulation.quality.survey import TraceSurvey

MARGIN = LONGEST + 2 * SIDE
"""The windows that a trace needs on each side of those that are judged."""
_EXPLAIN_MISFIT = frozenset(each.code for each in (causes.MIRRORED, causes.MODULATION_STEP, causes.TOO_FAST))


@dataclass(frozen=True, eq=False)
class Judgement:
    error_bar: ErrorBar
    doubts: list[Doubt]
    judged_until: int
    """The number of the first window on which doubts may still come."""
    damaged: BoolArray | None
    """For each window, whether it lies in a brief incident. `None` if there is no incident of any kind."""
    extremes: list[float]
    """As `screening.extremes_of` gives them."""


def judge(survey: TraceSurvey, calibration: Calibration | None, *, open_end: bool) -> Judgement:
    """With an `open_end`, more windows will follow the trace's last, and an incident there waits for them."""
    edges, ripple = survey.screening.edges, survey.ripple
    misfit = np.maximum(steady.repeating_misfit(survey, survey.misfit, ripple), steady.gross_misfit(survey))
    explained = steady.explain_misfit(survey, misfit, calibration) if misfit.any() else None
    distortion = calibration.residual if calibration and is_distorted(calibration) else 0.0
    damage = assess_damage(survey, misfit > 0, explained, distortion, open_end=open_end)
    # A jump of the phase is no motion.
    sound = damage.variance < HARMFUL**2 / SEGMENT
    if lasting := [
        (each.lasting_from, each.cause.code) for each in damage.doubts if each.lasting_from is not None
    ]:
        # Behind lasting damage the phase is another, so what precedes it is measured on its own.
        number, code = min(lasting)
        onset = number - survey.base
        earlier = survey.ripple_before(onset)
        ripple = max(ripple, earlier)
        if code in _EXPLAIN_MISFIT:
            sound &= edges[1:] <= onset
            misfit = steady.repeating_misfit(survey, survey.misfit_before(onset), earlier) * (
                edges[:-1] < onset
            )
            explained = steady.explain_misfit(survey, misfit, calibration) if misfit.any() else None
    doubts = [
        *damage.doubts,
        *steady.clipping_doubts(survey),
        *steady.motion_doubts(survey, sound & (misfit == 0)),
    ]
    if explained is not None:
        doubts += steady.misfit_doubts(survey, explained, misfit > 0)
    if steady.calibration_says_so(survey, calibration):
        doubts = [each for each in doubts if each.cause is not causes.MISFIT or each.lasting_from is not None]
    return Judgement(
        error_bar=error_bar(survey, ripple, damage.variance, calibration),
        doubts=doubts,
        judged_until=survey.base + damage.judged_until,
        damaged=survey.damaged,
        extremes=survey.screening.extremes,
    )

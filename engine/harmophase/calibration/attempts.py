"""Search a record in one way and place after another, until a solution is accepted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from harmophase.calibration import motion, refusals
from harmophase.calibration.acceptance import accept
from harmophase.calibration.candidates import EXCERPT_SAMPLES
from harmophase.calibration.correlation_search import lies_under
from harmophase.calibration.doubts import Findings
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.record import Record, Sliceable, Wander
from harmophase.calibration.report import CalibrationRequest, report
from harmophase.calibration.result import Calibration
from harmophase.calibration.screening import FLAWLESS
from harmophase.calibration.search import SHORTEST_BLIND_PERIOD, is_same_carrier, solve, solve_by_correlation
from harmophase.calibration.widening import Solution
from harmophase.problems import HarmophaseError

_STEADY_LIGHT_PERIODS = (5.5, 8.5)
"""Between these a still phase has enough samples for every unknown but the intensity modulation."""
_SOUND_MISFIT, _SOUND_COVERAGE = 0.15, 0.9
"""A solution that leaves less of the carrier's power and follows more of the windows needs no second
opinion."""
_SHORTEST_VIBRATION = 64.0
"""Samples a period. Any carrier that is fast enough to demodulate a shorter one would alias."""
_TIE, _FAR_WORSE = 1.2, 4.0
"""Fits to different windows are as good as each other within the first factor of their variances, and surely
not beyond the second."""
_LASTING_MISFIT = (8.0, 0.03)
"""A fit to the whole record may leave this factor and share more than one to a stretch. If it leaves still
more, the modulation does drift."""
_MORE_COVERAGE, _SOUNDER_MISFIT = 0.05, 2.5
"""A fit that follows this share more of the windows may leave this factor more unexplained."""


def measure(
    samples: Sliceable, length: int, request: CalibrationRequest, wander: Wander | None = None
) -> Calibration:
    """Calibrate on the first `length` samples. `wander` is what a reference adds to an even carrier."""
    nominal = request.nominal
    period = max(nominal.period or 0, math.ceil(SHORTEST_BLIND_PERIOD))
    if length < refusals.MIN_PERIODS * period:
        raise refusals.too_short(length, period)
    record = Record(samples, length, wander)
    attempts = _Attempts(record, request.fit_bench)
    best = None
    for place in record.places:
        found = attempts.at(place, nominal)
        if found and (not best or (_is_whole(found) and _improves(found.solution, best.solution))):
            best = found
        # Solutions that tie over the whole record do so from any place, and a clean fit has found real drift.
        if attempts.met(refusals.AMBIGUOUS) or (best and (_is_whole(best) or _is_clean(best, nominal))):
            break
    if best:
        return report(attempts.at_twice_the_frequency(best, nominal) or best, record, request)
    low, high = _STEADY_LIGHT_PERIODS
    is_still = attempts.met(refusals.UNDETERMINED) and not attempts.met(refusals.AMBIGUOUS)
    if is_still and nominal.psi_m and low < (nominal.period or 0) < high:
        steady = replace(nominal, steady_light=True)
        if found := attempts.run(partial(solve, thorough=True), steady, record.places[0]):
            return report(found, record, replace(request, nominal=steady))
    raise max(
        attempts.refused or [refusals.no_carrier(nominal.period)],
        key=lambda error: refusals.CODES.index(error.code),
    )


@dataclass(eq=False)
class _Attempts:
    record: Record
    with_bench: bool
    refused: list[HarmophaseError] = field(default_factory=list)
    doubted_variance: float = math.inf
    """Of the best fit to the whole record that the samples could not decide. The truth fits no worse."""

    def met(self, *codes: str) -> bool:
        return any(error.code in codes for error in self.refused)

    def at(self, place: int, nominal: Nominal) -> Findings | None:
        """The ordinary search, and where that leaves a doubt the one by correlation."""
        places = self.record.places
        first = self.run(partial(solve, thorough=place == places[0]), nominal, place)
        # Its excerpt is long, so a later place is worth it only once, and only with other samples.
        is_new = place == places[0] or (place == places[1] and place - places[0] > EXCERPT_SAMPLES)
        if (first and _is_whole(first) and _is_clean(first, nominal)) or not is_new:
            return first
        # What was found may be the vibration, under a faster carrier. It cannot be part of a slower one's
        # signal if it lasts.
        longest = first.period if first and first.solution.covers_record else math.inf
        second = self.run(partial(solve_by_correlation, longest=longest), nominal, place)
        return second if second and (not first or _improves(second.solution, first.solution)) else first

    def at_twice_the_frequency(self, found: Findings, nominal: Nominal) -> Findings | None:
        """A better solution there, if `found` has only even harmonics and needs distortions to fit."""
        fit = found.solution.fit
        is_distorted = bool(fit.estimate.terms) or found.misfit.matters
        if not (found.unconfirmed and is_distorted and motion.rests_on_a_crest(fit)):
            return None
        if (period := found.period / 2) < SHORTEST_BLIND_PERIOD:
            return None
        other = self.run(
            partial(solve, thorough=False), replace(nominal, period=period), self.record.places[0]
        )
        if other and other.solution.covers_record and other.solution.fit.variance < _TIE * fit.variance:
            is_simpler = len(other.solution.fit.estimate.terms) < len(fit.estimate.terms)
            if is_simpler or _TIE * other.solution.fit.variance < fit.variance:
                return replace(other, unconfirmed=True)
        return None

    def run(
        self, search: Callable[[Record, Nominal, int], Solution | None], nominal: Nominal, place: int
    ) -> Findings | None:
        doubted = self.met(*refusals.UNDECIDED) and not nominal.steady_light
        solution = None
        try:
            solution = search(self.record, nominal, place)
            if not solution or solution.fit.variance > _FAR_WORSE * self.doubted_variance + FLAWLESS:
                return None
            return accept(solution, self.record, nominal, doubted=doubted, with_bench=self.with_bench)
        except HarmophaseError as error:
            if error.code not in refusals.CODES:
                raise
            self.refused.append(error)
            if solution and solution.covers_record and error.code in refusals.UNDECIDED:
                self.doubted_variance = min(self.doubted_variance, solution.fit.variance)
            return None


def _is_whole(findings: Findings) -> bool:
    return findings.solution.covers_record and findings.solution.fit.coverage >= _SOUND_COVERAGE


def _is_clean(findings: Findings, nominal: Nominal) -> bool:
    """Whether the misfit is small. Under a slow sinusoid, the true carrier may pass for noise."""
    may_hide_carrier = nominal.period is None and findings.period > _SHORTEST_VIBRATION
    unexplained = findings.solution.fit.unexplained if may_hide_carrier else 0.0
    return max(unexplained, findings.misfit.beyond_noise) < _SOUND_MISFIT


def _improves(second: Solution, first: Solution) -> bool:
    new, old = second.fit, first.fit
    if second.covers_record != first.covers_record:
        factor, margin = _LASTING_MISFIT
        return second.covers_record and new.unexplained < factor * old.unexplained + margin
    if lies_under(new, old) or lies_under(old, new):
        return lies_under(new, old)
    if is_same_carrier(new.estimate.period, old.estimate.period):
        # A rough fit that keeps more windows, or holds its levels, leaves more and is yet the sounder one.
        is_steadier = new.regime.steady_levels and not old.regime.steady_levels
        is_sounder = new.coverage > old.coverage + _MORE_COVERAGE or is_steadier
        if is_sounder and new.unexplained < _SOUNDER_MISFIT * old.unexplained:
            return True
    return _TIE * new.unexplained < old.unexplained

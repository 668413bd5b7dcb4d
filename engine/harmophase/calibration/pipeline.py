"""A calibration from top to bottom: find candidate carriers, start each, fit, choose, prune and report.

Each stage logs what it chose and why.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harmophase.calibration.doubts import Findings
from harmophase.calibration.evidence import is_only_pickup, require_carrier, require_determined
from harmophase.calibration.further import has_misfit, is_established, with_further_sources
from harmophase.calibration.pilot import CONVINCING, fit_pilots
from harmophase.calibration.pruning import prune
from harmophase.calibration.report import CalibrationRequest, report
from harmophase.calibration.result import Calibration
from harmophase.calibration.solution import MOST_OF_IT, Solution
from harmophase.calibration.widening import widened
from harmophase.likelihood.cells import FULL_BAND
from harmophase.likelihood.score import comparable_variance, score
from harmophase.likelihood.selection import propose, with_tracks
from harmophase.model.parameters import AMPLITUDE, PSI
from harmophase.problems import HarmophaseError
from harmophase.sample_coding import miscoding
from harmophase.search import refusals
from harmophase.search.nominal import Nominal
from harmophase.search.record import Record, Sliceable, Wander
from harmophase.search.starts import BLIND_PSI_M, SHORTEST_BLIND_PERIOD

log = logging.getLogger(__name__)

_CONTENDERS = 4
"""So many of the pilots that tie are tried on the whole record."""
_TIE_SIGMAS, _TIE_SHARE, _CLEAR_GAIN = 8.0, 0.1, 0.02
"""Variances tie within so many ÷ √(degrees of freedom), plus this share, of which so much of Um² decides."""
_ABSORBED_MISFIT = (15.0, 0.003)
"""The true solution may leave this many times the misfit of another, up to this share of Um²."""
_SIGNAL_SHARE = 0.2
"""Of the signal's power. Fits to the same samples share their noise, and do not tie beyond this."""
_SAME_SHIFTS, _SAME_SIGMAS, _SAME_PERIOD = 0.1, 3.0, 0.01
"""Solutions are one within these radians plus these standard errors and the misfit, and this share of N."""
_CLOSE_SECOND = (1.5, 0.02)
"""An alias within this factor of the solution's distance from the nominal values, plus these radians."""
_LARGE_MISFIT = 0.02
"""Of the carrier's power: that of a beam of about an eighth of Um."""
_SUBHARMONIC = 1.5
_FARTHEST = 2.2
"""Beyond this factor from the nominal period, a modulation is not the user's carrier."""


def measure(
    samples: Sliceable, length: int, request: CalibrationRequest, wander: Wander | None = None
) -> Calibration:
    """Calibrate on the first `length` samples. `wander` is what a reference adds to an even carrier."""
    nominal = request.nominal
    period = max(nominal.period or 0, math.ceil(SHORTEST_BLIND_PERIOD))
    if length < refusals.MIN_PERIODS * period:
        raise refusals.too_short(length, period)
    record = Record(samples, length, wander)
    try:
        solution, rival = _choose(_contenders(record, request), nominal)
        if not solution.leaves_less_than(CONVINCING) and miscoding(samples):
            raise refusals.unexplained(nominal.period, BLIND_PSI_M)
        findings = replace(_pruned(record, solution, request), rival=rival)
        return report(require_determined(findings, solution, nominal), record, request)
    except HarmophaseError as refusal:
        log.info("Refused with %s: %s", refusal.code, refusal.detail)
        raise refusals.with_miscoding(refusal, samples) from None


def _pruned(record: Record, solution: Solution, request: CalibrationRequest) -> Findings:
    """What the bench's terms cannot explain may be a faint beam or a sine, and they are then chosen again."""
    established = findings = prune(record, solution, request)
    while request.fit_bench:
        last = findings.solution
        richer = (with_further_sources(record, each, request.nominal) for each in _starts(solution, last))
        if not (found := next(filter(None, richer), None)):
            break
        if (found := widened(record, found)).high - found.low < last.high - last.low:
            break
        trial = prune(record, found, request)
        inflation = trial.solution.fit.spectrum.inflation
        if score(trial.solution.fit, inflation) >= score(last.fit, inflation):
            break
        findings, established = trial, trial if is_established(trial.solution) else established
    return established


def _starts(unpruned: Solution, pruned: Solution) -> list[Solution]:
    """From which to look for sources. Terms that imitate a beam hide it: the fringe's harmonics a strong one,
    and those of the crosstalk one that stands still."""
    model = pruned.fit.model
    bare = replace(unpruned.fit.estimate, model=unpruned.fit.model.with_terms(unpruned.fit.model.sources))
    anew = [replace(unpruned, fit=replace(unpruned.fit, estimate=bare))] * (not model.sources)
    if anew and model.bench.fringe and pruned.misfit_share > _LARGE_MISFIT:
        return anew
    orders = [each.order for each in model.bench.crosstalk]
    if not has_misfit(pruned):
        return anew * (len(orders) > 2)
    return anew * (max(orders, default=0) > 1) + [pruned]


def _contenders(record: Record, request: CalibrationRequest) -> list[Solution]:
    """The best pilots, carried over the record. A pilot may lie on damage, so other places are tried too."""
    nominal, had_rhythm = request.nominal, False
    best: list[Solution] = []

    def gain(solutions: list[Solution]) -> float:
        """The logarithm of the likelihood over that of no carrier, for each sample of the record."""
        gains = (
            np.log(each.fit.stretches.carrier_power / each.fit.variances).clip(0).mean() * share(each)
            for each in solutions
        )
        return float(max(gains, default=-1))

    def share(solution: Solution) -> float:
        return (solution.high - solution.low) / record.length

    for place in record.places:
        pilots, tried = fit_pilots(record, nominal, place, with_beams=request.fit_bench)
        had_rhythm |= tried
        tied = sorted(_distinct(_ties(pilots)), key=lambda each: each.distance(nominal))[:_CONTENDERS]
        log.info("From sample %d on, %d fits beat a model of no carrier.", place, len(pilots))
        best = max(best, list(_widened_in_turn(record, tied, nominal)), key=gain)
        if any(each.fit.follows.mean() * share(each) > MOST_OF_IT or is_only_pickup(each) for each in best):
            break
    if not best:
        raise (
            refusals.unexplained(nominal.period, BLIND_PSI_M)
            if had_rhythm
            else refusals.no_carrier(nominal.period)
        )
    return best


def _widened_in_turn(record: Record, pilots: list[Solution], nominal: Nominal) -> Iterator[Solution]:
    """From the one nearest the nominal values on. If that holds up, those far behind it cannot win."""
    holding = None
    for pilot in pilots:
        if holding and nominal.psi_m and not _is_close_second(pilot, holding, nominal):
            return
        solution = widened(record, pilot)
        log.info("From sample %d to %d, %s.", solution.low, solution.high, solution)
        if solution.beats_no_carrier:
            yield solution
            if solution.high - solution.low == record.length and solution in _ties([pilot, solution]):
                holding = holding or solution


def _is_close_second(other: Solution, best: Solution, nominal: Nominal) -> bool:
    return other.distance(nominal) < _CLOSE_SECOND[0] * best.distance(nominal) + _CLOSE_SECOND[1]


def _ties(solutions: list[Solution]) -> list[Solution]:
    """Those that score as well as the best, which comes first."""
    slowest = max((each.period for each in solutions), default=0)
    variances = {each: comparable_variance(each.fit, slowest) for each in solutions}
    if not (ranked := sorted(solutions, key=variances.__getitem__)):
        return []
    best, least = ranked[0], variances[ranked[0]]
    unit = float(best.fit.model.values[AMPLITUDE]) ** 2
    margin = least * _TIE_SIGMAS / math.sqrt(best.fit.pooled.freedom[0]) + 1e-12
    margin += min(_TIE_SHARE * least, _CLEAR_GAIN * unit)
    margin += min(_ABSORBED_MISFIT[0] * best.misfit, _ABSORBED_MISFIT[1] * unit)
    if all(np.array_equal(each.fit.stretches.values, best.fit.stretches.values) for each in ranked):
        margin = min(margin, _SIGNAL_SHARE * best.fit.modulated_power)
    return [each for each in ranked if variances[each] <= least + margin]


def _distinct(solutions: list[Solution]) -> list[Solution]:
    """The first of each set that are one solution."""

    def are_one(one: Solution, other: Solution) -> bool:
        slack = _SAME_SIGMAS * math.sqrt(abs(one.fit.covariance[PSI, PSI])) + math.sqrt(one.misfit)
        apart = one.separation(other.psi_m, other.carrier_at(one.origin), one.origin)
        return abs(one.period / other.period - 1) < _SAME_PERIOD and apart < _SAME_SHIFTS + slack

    kept: list[Solution] = []
    for each in solutions:
        kept += [] if any(are_one(other, each) for other in kept) else [each]
    return kept


def _with_equal_tracks(solutions: list[Solution]) -> list[Solution]:
    """All get the best one's tracks, within the slowest carrier's band, as a wider one could follow it."""
    best, slowest = _ties(solutions)[0], max(each.period for each in solutions)

    def widest(solution: Solution) -> float:
        return FULL_BAND.phase * (solution.period / slowest + _SAME_PERIOD)

    wanted = propose(best.fit, with_terms=False, widest_band=widest(best)).unknowns
    return [replace(each, fit=with_tracks(each.fit, wanted, widest(each))) for each in solutions]


def _choose(solutions: list[Solution], nominal: Nominal) -> tuple[Solution, Solution | None]:
    """The best solution or, of several that tie, the one nearest the nominal values; and a close second."""
    widest = max(each.high - each.low for each in solutions)
    solutions = [each for each in solutions if each.high - each.low == widest]
    if len(solutions) > 1:
        solutions = _distinct(_ties(_with_equal_tracks(solutions)))
    require_carrier(solutions[0], nominal)
    if aliases := min(solutions, key=lambda each: each.distance(nominal)).aliases(nominal):
        solutions = _distinct(solutions + _ties(solutions + aliases))
    if stated := nominal.period:
        nearest = min(abs(math.log(each.period / stated)) for each in solutions)
        solutions = [
            each for each in solutions if abs(math.log(each.period / stated)) < nearest + _SAME_PERIOD
        ]
        if nearest > math.log(_FARTHEST):
            raise refusals.other_carrier(solutions[0].period, stated)
    # Any signal is that of half its carrier with a phase that happens to rest on a crest.
    shortest = min(each.period for each in solutions)
    lucky = [each for each in solutions if each.is_on_crest and each.period > _SUBHARMONIC * shortest]
    best, *others = sorted(solutions, key=lambda each: (each in lucky, each.distance(nominal)))
    if {*others} - {*lucky} and nominal.psi_m is None:
        raise refusals.ambiguous([(each.psi_m, each.period) for each in solutions])
    log.info("Chosen from %d that tie: %s.", len(solutions), best)
    return best, others[0] if others and _is_close_second(others[0], best, nominal) else None

"""Fit each start on its few stretches, until one fit is convincing."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harmophase.arrays import TURN
from harmophase.calibration.evidence import has_two_levels
from harmophase.calibration.further import several_beams
from harmophase.calibration.solution import MOST_MISFIT, Solution
from harmophase.likelihood.cells import Bandwidths
from harmophase.likelihood.equations import Unknowns
from harmophase.likelihood.fit import fit, start
from harmophase.likelihood.linearisation import Estimate
from harmophase.likelihood.score import PHASE_BANDS
from harmophase.likelihood.terms import PICKUP, ROUGH_TERMS
from harmophase.model import SignalModel
from harmophase.model.parameters import (
    AMPLITUDE,
    BASIC,
    DARK,
    DRIVE,
    LEVELS,
    LIGHT,
    LIGHT_COS,
    LIGHT_SIN,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    THETA,
    Term,
)
from harmophase.search import refusals
from harmophase.search.nominal import Nominal
from harmophase.search.record import Record
from harmophase.search.starts import Search, Start

log = logging.getLogger(__name__)

CONVINCING = 0.08
"""With less than this share of the carrier's power unexplained, no other start needs to be tried."""
_CLEAN, _GLANCE = 1e-3, 2**15
"""Unless a fit leaves less than this share, so many samples are checked for a square drive."""
_STIFF = Bandwidths(phase=PHASE_BANDS[-2], levels=0.0)
"""A phase of the full band could follow a carrier of half the frequency, and hide a wrong period."""
_QUICK = Bandwidths(phase=PHASE_BANDS[-1], levels=0.0)
"""A fast phase is hundreds of radians large, so that a narrower band would bend it by more than a radian."""
_STEPS, _INFLATION = 10, 4.0
"""A pilot's misfit is seldom white, which gives the priors so much more weight."""
_ENOUGH = 0.01
"""The share of its misfit that a step must gain. Wrong starts would wander on for ever."""
_FAST_STEP = 1.0
"""Radians from one knot to the next, up to which a slow start would have done as well."""
_ROUGH, _HOPELESS, _SLOW = 0.15, 0.85, Bandwidths(PHASE_BANDS[1], 0.0)
"""A fit whose misfit lies between those shares may lack only the `ROUGH_TERMS`, as a self-mixing laser's
does. But it is believed only with a slow phase, since a lively one can do the true carrier's work."""
_LEAST_INTENSITY, _USUAL_DEPTH = 0.05, 0.3
"""A smaller first harmonic may be the search's own error. More than the offset can carry at this depth of
intensity modulation is crosstalk, or the samples have lost their offset."""
_ROOMY_PERIOD = 64
"""A longer period has room for a ψm so deep that its drift shows even within a pilot."""
_RHYTHMIC = 0.7
"""A fit to mere noise leaves more of the power than this."""
_SAME_BASIN = 0.4
"""Radians. A start this near to a fit leads to it again."""


def fit_pilots(
    record: Record, nominal: Nominal, place: int, *, with_beams: bool
) -> tuple[list[Solution], bool]:
    """The fits that beat a model of no carrier; and whether anything at all kept a rhythm."""
    found: list[Solution] = []
    search, shares = Search(record, nominal, place), [1.0]

    def leaves_less_than(share: float) -> bool:
        return any(each.leaves_less_than(share) for each in found)

    def fit_all(starts: list[Start]) -> None:
        first = len(found)
        for each in starts:
            near = _SAME_BASIN * min(1, each.at.psi_m) * (not each.drive)
            if all(
                other.separation(each.at.psi_m, each.at.theta, each.origin) > near for other in found[first:]
            ):
                solution = _fit_pilot(record, nominal, each, is_wanted=not leaves_less_than(CONVINCING))
                log.info("From %s at psi_m %.4g: %s.", each.source, each.at.psi_m, solution)
                shares.append(solution.fit.unexplained)
                found.extend([solution] * solution.beats_no_carrier)

    def fit_rounds(rounds: Iterator[list[Start]]) -> None:
        for starts in rounds:
            fit_all(starts)
            if leaves_less_than(CONVINCING):
                break

    fit_rounds(search.usual())
    if not leaves_less_than(_CLEAN) and has_two_levels(record.excerpt(place, _GLANCE, 1).values):
        raise refusals.two_levels()
    if with_beams and not leaves_less_than(CONVINCING):
        usual = sorted(found, key=lambda each: each.fit.unexplained)
        fit_rounds(search.shaped(each.period / order for each in usual[:2] for order in (1, 2)))
        # So many harmonics fit a good part of anything.
        found[:] = [each for each in found if each in usual or each.leaves_less_than(CONVINCING)]
    # A fit that is good but follows too few stretches lacks only a fading light, which beams would imitate.
    is_poor = all(each.fit.unexplained > CONVINCING for each in found)
    if with_beams and is_poor and (beams := several_beams(search, CONVINCING)):
        return [beams], True
    if not leaves_less_than(MOST_MISFIT):
        fit_rounds(search.last_resort())
    best = min(found, key=lambda each: each.fit.sound_variance, default=None)
    if best and not nominal.period and (not best.sweeps or _is_barely_convincing(best)):
        # A still phase near a crest has only even harmonics, as a carrier of twice the frequency has.
        for factor in (2, 1 / 2):
            fit_all(search.at_period(factor * best.period))
    return found, min(shares) < _RHYTHMIC


def _is_barely_convincing(solution: Solution) -> bool:
    """As half of the true period can be, while the phase is near a crest."""
    is_barely = solution.leaves_less_than(CONVINCING) and solution.fit.unexplained > CONVINCING / 2
    return is_barely and not solution.fit.model.terms


def _fit_pilot(record: Record, nominal: Nominal, given: Start, *, is_wanted: bool) -> Solution:
    """Of a slow phase. While a convincing fit `is_wanted`, a fast phase and a rough fringe get a try."""
    shared = [PSI, THETA, OFFSET, AMPLITUDE, LIGHT_SIN, LIGHT_COS]
    shared += [RATE] * (not nominal.period_is_exact)
    shared += [PSI_RATE] * (nominal.drifting and given.period > _ROOMY_PERIOD)
    stretches, model = given.stretches, _first_model(record, given, drifting=PSI_RATE in shared)
    low, high = (given.origin + stretches.starts[[0, -1]].astype(int) + (0, stretches.layout.span)).tolist()

    def fitted(estimate: Estimate, bandwidths: Bandwidths = _STIFF) -> Solution:
        unknowns = Unknowns(bandwidths, tuple(shared))
        found = fit(stretches, estimate, unknowns, inflation=_INFLATION, steps=_STEPS, enough=_ENOUGH)
        return Solution(found, given.origin, low, high)

    def started(misfit: float, *, fast: bool) -> Estimate:
        estimate = start(stretches, model, np.zeros((len(stretches), len(BASIC))), misfit, fast=fast)
        values = model.values.copy()
        values[LEVELS] += np.median(estimate.tracks[1:], axis=(1, 2))
        values[AMPLITUDE] = max(values[AMPLITUDE], _LEAST_INTENSITY)
        return replace(estimate, model=replace(model, values=values))

    best = fitted(started(given.misfit, fast=False))
    if is_wanted and not best.leaves_less_than(CONVINCING):
        fast = started(0.0, fast=True)
        if np.abs(np.diff(fast.tracks.phase)).max() > _FAST_STEP:
            best = min(best, fitted(fast, _QUICK), key=lambda each: each.fit.sound_variance)
    if is_wanted and _ROUGH < best.misfit_share < _HOPELESS:
        model = best.fit.model.with_terms({*best.fit.model.terms, *ROUGH_TERMS * best.sweeps})
        best = fitted(replace(best.fit.estimate, model=model), _SLOW)
    return best


def _first_model(record: Record, given: Start, *, drifting: bool) -> SignalModel:
    at, values, zero = given.at, np.zeros(len(BASIC)), record.scale.zero
    values[[PSI, THETA, RATE, OFFSET, AMPLITUDE, DARK]] = (
        at.psi_m,
        at.theta,
        TURN / given.period,
        at.offset,
        1,
        zero,
    )
    values[PSI_RATE] = given.psi_m_rate * drifting
    terms = {Term(DRIVE, order): each for order, each in enumerate(given.drive, DRIVE.orders.start)}
    if abs(at.intensity) < _USUAL_DEPTH * abs(at.offset - zero):
        light = at.intensity / (at.offset - zero)
        values[LIGHT] = light.real, light.imag
    elif abs(at.intensity) > _LEAST_INTENSITY:
        terms[PICKUP] = at.intensity / min(math.sqrt(2) * float(given.stretches.values.std()), 1)
    model = SignalModel(values).with_terms(terms)
    for term, coefficient in terms.items():
        model.values[model.places[term]] = coefficient.real, coefficient.imag
    return model

"""Carry a pilot's solution over the whole record, in stages that reach only as far as its frequency holds."""

import logging
import math
from dataclasses import replace

import numpy as np

from harmophase.calibration.solution import Solution
from harmophase.likelihood.fit import fit, start
from harmophase.likelihood.linearisation import filter_margin
from harmophase.likelihood.selection import adapted
from harmophase.likelihood.stretches import Layout
from harmophase.model import SignalModel
from harmophase.model.parameters import AMPLITUDE, BASIC, PSI, PSI_RATE, RATE
from harmophase.search.record import Record

log = logging.getLogger(__name__)

STAGE_SAMPLES, SURVEY_SAMPLES, FINAL_SAMPLES = 2**12, 2**13, 2**15
"""Fitted in a stage, in the stage that spans the record and chooses the terms, and in the end."""
_PERIOD_SAMPLES = (64, 256)
"""The most samples taken from a period: eight for each radian of ψm, within these bounds."""
_SAFE_SHIFT, _SIGMAS = 0.5, 4.0
"""Radians of shift by which the forecast may miss, at so many standard errors, and the fit recover."""
_GROWTH = (2.5, 64.0)
"""The least and the most by which a stage lengthens the last. Drift shows in none of the standard errors."""
_MISFIT_BIAS = 1.0
"""Radians of shift that a misfit of Um is taken to cost in each stretch."""
_CHANGED = 2.0
"""Times the variance, from which on the light or the modulation may have changed."""
_LOST = (2.0, 0.2)
"""A stage has lost the carrier if it leaves this many times as much of its power, and this share more."""


def layout_for(model: SignalModel, span: int, samples: int) -> Layout:
    """Of stretches within so many samples of the record, of which about `samples` are fitted."""
    needed = int(np.clip(8 * model.deepest, *_PERIOD_SAMPLES))
    return Layout.of(model.period, _PERIOD_SAMPLES[1] if samples >= FINAL_SAMPLES else needed, span)


def refitted(record: Record, solution: Solution, low: int, high: int, samples: int) -> Solution:
    """The solution on about so many samples from index `low` up to `high`."""
    last, model = solution.fit, solution.fit.model
    stretches = record.stretches(layout_for(model, high - low, samples), low, high, samples, solution.origin)
    if not len(stretches):
        return solution
    own = np.zeros((len(stretches), len(BASIC)))
    for place in last.unknowns.own:
        own[:, place] = np.interp(stretches.centres, last.stretches.centres, last.estimate.own[:, place])
    estimate = start(stretches, model, own, last.residual, fast=True, band=last.unknowns.bandwidths.beams)
    if model.bench.response.low_pass:
        stretches = stretches.without_ends(filter_margin(stretches))
    found = fit(stretches, estimate, last.unknowns, inflation=last.spectrum.inflation)
    if not (found.variances < _CHANGED * last.variance).all() and samples < FINAL_SAMPLES:
        found = adapted(found)
    return replace(solution, fit=found, low=low, high=high)


def widened(record: Record, solution: Solution) -> Solution:
    """Over the whole record, or as far as the modulation stays near enough to be followed."""
    while True:
        span = solution.high - solution.low
        reach = round(span * float(np.clip(_growth(solution), *_GROWTH)))
        low = min(max(solution.low - (reach - span) // 2, 0), max(record.length - reach, 0))
        high = min(low + reach, record.length)
        wider = refitted(
            record, solution, low, high, SURVEY_SAMPLES if reach >= record.length else STAGE_SAMPLES
        )
        log.debug("From sample %d to %d: %s.", low, high, wider)
        if wider is solution or wider.fit.unexplained > min(
            _LOST[0] * solution.fit.unexplained + _LOST[1], (1 + solution.fit.unexplained) / 2
        ):
            return solution
        if (solution := wider).high - solution.low == record.length:
            return solution


def _growth(solution: Solution) -> float:
    found, half = solution.fit, (solution.high - solution.low) / 2
    values, spread = found.model.values, np.sqrt(np.abs(found.covariance.diagonal()))
    bias = _MISFIT_BIAS * math.sqrt(solution.misfit / len(found.stretches)) / values[AMPLITUDE]
    noise = _SIGMAS * half * math.hypot(max(values[PSI], 1) * spread[RATE], spread[PSI_RATE])
    return float(_SAFE_SHIFT / (noise + bias * bool(noise) + 1e-300))

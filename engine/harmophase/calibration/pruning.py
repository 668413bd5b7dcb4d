"""Keep the terms and the bandwidths that the score supports, and fit those on more samples."""

import logging
import math
from dataclasses import replace

import numpy as np

from harmophase.calibration.conventions import with_dark_offset, with_enough_light
from harmophase.calibration.doubts import Findings
from harmophase.calibration.report import CalibrationRequest
from harmophase.calibration.solution import Solution
from harmophase.calibration.widening import FINAL_SAMPLES, refitted
from harmophase.likelihood.fit import Fit, refit
from harmophase.likelihood.score import LEAST_VARIANCE
from harmophase.likelihood.selection import (
    adapted,
    describe_terms,
    describe_tracks,
    for_terms,
    propose,
    with_supported_terms,
)
from harmophase.likelihood.terms import PICKUP, Proposal
from harmophase.model.parameters import PSI, PSI_RATE
from harmophase.search import refusals
from harmophase.search.record import Record
from harmophase.search.starts import BLIND_PSI_M

log = logging.getLogger(__name__)

_SLIGHT = 0.1
"""Terms that explain less of the residual than this do not change which bandwidths are best."""
_WANTED_ERROR = 0.007
"""Radians of ψm. A faint signal is fitted on more samples, to reach this standard error."""
_COLOURED, _MOST_SAMPLES = 2.0, 2**17
"""From this inflation on, more samples are fitted in proportion to it, up to so many."""
_FOUND_AGAIN = 1.3
"""Times the variance: a fit from fresh tracks that leaves more has not found the same solution."""


def prune(record: Record, solution: Solution, request: CalibrationRequest) -> Findings:
    """The best model whose tracks are found again from the samples alone, as `ml` will have to find them."""
    models = _with_terms(record, solution) if request.fit_bench else [_with_basic_terms(solution.fit)]
    for model in models:
        found, proposal = model
        found = with_dark_offset(found, is_basic=not request.fit_bench)
        final = _final(record, solution, found, drifting=request.nominal.drifting)
        log.info(
            "In the end, terms %s, %s: %s.", describe_terms(final.fit), describe_tracks(final.fit), final
        )
        if final.fit.sound_variance < _FOUND_AGAIN * found.sound_variance + LEAST_VARIANCE:
            break
    if not final.beats_no_carrier:
        raise refusals.unexplained(request.nominal.period, BLIND_PSI_M)
    if not request.fit_bench:
        return Findings(final, final.fit.residual * math.sqrt(proposal.explained), (), 0.0)
    if not found.model.faults:
        # The proposal's terms did not keep their promise, so its doubts about them are void.
        proposal = replace(proposal, unresolved=frozenset(), latitude=0.0)
    unresolved = tuple(sorted({term.family.effect for term in proposal.unresolved}))
    return Findings(final, 0.0, unresolved, proposal.latitude)


def _final(record: Record, solution: Solution, found: Fit, *, drifting: bool) -> Solution:
    shared = (*sorted({*found.unknowns.shared, *[PSI_RATE] * drifting}),)
    found = replace(found, unknowns=replace(found.unknowns, shared=shared))
    needed = found.stretches.values.size * max(found.covariance[PSI, PSI] / _WANTED_ERROR**2, 1)
    samples = int(np.clip(needed, FINAL_SAMPLES, _MOST_SAMPLES))
    return refitted(record, replace(solution, fit=found), solution.low, solution.high, samples)


def _with_terms(record: Record, solution: Solution) -> list[tuple[Fit, Proposal]]:
    models = with_supported_terms(solution.fit)
    found = models[0][0]
    samples = min(round(FINAL_SAMPLES * found.spectrum.inflation / _COLOURED), _MOST_SAMPLES)
    is_rough = found.model.terms and found.spectrum.inflation > _COLOURED
    if not is_rough or 2 * found.stretches.values.size > solution.high - solution.low:
        return models
    # A misfit that stays leaves the choice of terms to chance, unless far more samples average it.
    found = replace(found, estimate=replace(found.estimate, model=with_enough_light(found.model)))
    larger = refitted(record, replace(solution, fit=found), solution.low, solution.high, samples)
    return with_supported_terms(larger.fit) + models[1:]


def _with_basic_terms(found: Fit) -> tuple[Fit, Proposal]:
    """The pickup stands in for a dark offset. The proposal tells how much other terms would explain."""
    if {*found.model.terms} - {PICKUP}:
        model = found.model.with_terms({*found.model.terms} & {PICKUP})
        found = refit(found, replace(found.estimate, model=model), found.unknowns)
    proposal = propose(found := for_terms(found), with_terms=True, only={PICKUP})
    if proposal.estimate.model.terms or proposal.explained > _SLIGHT:
        return adapted(refit(found, proposal.estimate, found.unknowns)), proposal
    return replace(found, unknowns=proposal.unknowns, estimate=proposal.estimate), proposal

"""Choose bandwidths, drift and terms. All choices are scored on one linearisation, and the best is fitted."""

import logging
import math
from collections.abc import Callable, Iterator, Set
from dataclasses import replace
from functools import cache, partial

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.likelihood.cells import FULL_BAND
from harmophase.likelihood.equations import Pooled, Unknowns, prior_centres
from harmophase.likelihood.fit import Fit, fit, refit
from harmophase.likelihood.linearisation import Estimate, filter_margin, linearise
from harmophase.likelihood.poles import ResponseSearch
from harmophase.likelihood.score import LEVEL_BANDS, PHASE_BANDS, pooled_score, score
from harmophase.likelihood.terms import (
    COUPLING,
    FIRST_POLE,
    Proposal,
    offered_terms,
    restored,
    with_best_terms,
)
from harmophase.model.parameters import (
    CROSSTALK,
    HIGHER_LIGHT,
    PSI,
    SPUR,
    THETA,
    Term,
)

log = logging.getLogger(__name__)

DRIFTING = (PSI, THETA)
_IMITATING, _USUAL_ORDER, _WHITE = (HIGHER_LIGHT, CROSSTALK), 2, 0.5
"""Hardware seldom has these beyond that order. Several of them that leave so white a residual suggest a
detector's response."""
_USUAL_DETECTOR = (0.1, 0.01)
"""A pole at ten times the carrier's frequency, and a corner at a hundredth of it."""
_ROUNDS = 8
_OTHER_SAMPLES = 0.05
"""The first fit has the stretches' ends too, which can change its score by this much."""


def propose(
    found: Fit,
    *,
    with_terms: bool,
    only: Set[Term] | None = None,
    barred: Set[Term] = frozenset(),
    with_low_pass: bool = False,
    widest_band: float = FULL_BAND.phase,
) -> Proposal:
    """The choice that scores best on the linearisation about a fit.

    Without terms, the fit keeps those that it has. With `only`, it may take or drop no others, and it
    never takes those `barred`. The phase's bandwidth stays within `widest_band`, as far as the narrowest
    does. `with_low_pass` takes a low-pass even where other terms score better.
    """
    stretches, model, inflation = found.stretches, found.model, found.spectrum.inflation
    offered = filter(found.unknowns.fits, offered_terms(model) - barred) if with_terms else ()
    trial = model.with_terms({*model.terms, *offered})
    estimate, poles = replace(found.estimate, model=trial), ResponseSearch(model)
    widest = replace(found.unknowns, own=DRIFTING)
    linear = linearise(stretches, estimate, widest.places(trial), poles.probes if with_terms else None)
    anchor, noise = prior_centres(trial), np.array(found.variance * inflation)
    reduced = cache(lambda bandwidths: linear.reduce(bandwidths, noise, linear.information))

    @cache
    def pooled(unknowns: Unknowns) -> Pooled:
        equations = reduced(unknowns.bandwidths)
        if found.unknowns.own and not unknowns.own:
            equations = replace(equations, equations=_without_drift(equations.equations, estimate, widest))
        result = Pooled(equations, estimate, unknowns, anchor, inflation)
        if COUPLING in trial.terms and not unknowns.bandwidths.levels:
            # Behind AC coupling the offset depends on the past, and needs a track.
            result.free[np.flatnonzero(result.places == trial.places[COUPLING].start)] = False
        return result

    @cache
    def cost(unknowns: Unknowns) -> float:
        each = pooled(unknowns)
        unsteady = COUPLING in model.terms and not unknowns.bandwidths.levels
        too_wide = unknowns != _within(unknowns, widest_band)
        return math.inf if unsteady or too_wide else pooled_score(found, each, each.variances, inflation)

    best = _within(found.unknowns, widest_band)
    choices: list[Callable[[Unknowns], Iterator[Unknowns]]] = [_other_levels, partial(_other_band, "phase")]
    choices += [partial(_other_band, "beams")] * any(term.family is not SPUR for term in model.sources)
    for moves in choices + [_other_drift] * (len(stretches) > 1 and PSI in best.shared):
        while cost(nearby := min(moves(best), key=cost)) < cost(best):
            best = nearby
    estimate = found.estimate if best.own else replace(found.estimate, own=0 * estimate.own)
    if not with_terms:
        return Proposal(estimate, best, 0.0)
    return with_best_terms(found, estimate, trial, pooled(best), poles, only, with_low_pass)


def _with_bands(unknowns: Unknowns, **bands: float) -> Unknowns:
    return replace(unknowns, bandwidths=unknowns.bandwidths._replace(**bands))


def _within(unknowns: Unknowns, widest_band: float) -> Unknowns:
    allowed = max((band for band in PHASE_BANDS if band <= widest_band), default=PHASE_BANDS[0])
    return _with_bands(unknowns, phase=min(unknowns.bandwidths.phase, allowed))


def _other_drift(unknowns: Unknowns) -> Iterator[Unknowns]:
    yield replace(unknowns, own=() if unknowns.own else DRIFTING)


def _other_levels(unknowns: Unknowns) -> Iterator[Unknowns]:
    place = LEVEL_BANDS.index(unknowns.bandwidths.levels)
    # Flicker may show in none but the full band.
    for band in {LEVEL_BANDS[max(place - 1, 0)], *LEVEL_BANDS[place + 1 : place + 2], FULL_BAND.levels}:
        yield _with_bands(unknowns, levels=band)


def _other_band(name: str, unknowns: Unknowns) -> Iterator[Unknowns]:
    place = PHASE_BANDS.index(getattr(unknowns.bandwidths, name))
    for band in PHASE_BANDS[max(place - 1, 0) : place + 2]:
        yield _with_bands(unknowns, **{name: band})


def _without_drift(equations: FloatArray, estimate: Estimate, unknowns: Unknowns) -> FloatArray:
    values = np.zeros((len(equations), equations.shape[-1] - 1))
    values[:, np.searchsorted(unknowns.places(estimate.model), DRIFTING)] = estimate.own[:, DRIFTING]
    return restored(equations, values)


def adapted(found: Fit) -> Fit:
    """The fit with the bandwidths and the drift that score best."""
    proposal = propose(found, with_terms=False)
    if proposal.unknowns == found.unknowns:
        return found
    return refit(found, proposal.estimate, proposal.unknowns)


def with_tracks(found: Fit, unknowns: Unknowns, widest_band: float) -> Fit:
    """The fit with the bandwidths and the drift of another."""
    estimate = replace(found.estimate, own=found.estimate.own * bool(unknowns.own))
    return refit(found, estimate, _within(unknowns, widest_band))


def for_terms(found: Fit) -> Fit:
    """The same solution on stretches that leave room for a low-pass, and without the few that are damaged.

    Enough terms can imitate any one stretch.
    """
    sound = found.sound
    stretches = found.stretches.without_ends(filter_margin(found.stretches))
    if sound.all():
        return replace(found, stretches=stretches)
    return fit(stretches[sound], found.estimate[sound], found.unknowns, inflation=found.spectrum.inflation)


def with_supported_terms(found: Fit) -> list[tuple[Fit, Proposal]]:
    """Fit one proposal after another, until they gain no more. The best score comes first."""
    first, found = found, for_terms(found)
    first, proposal = first if first.sound.all() else found, propose(found, with_terms=True)
    if not (found.model.faults or proposal.estimate.model.faults):
        # Most benches are plain, and the fit that follows in any case will do.
        return [(replace(found, unknowns=proposal.unknowns, estimate=proposal.estimate), proposal)]
    ranked = _descended(first, found, proposal)
    best, unresolved = ranked[0][0], ranked[0][1].unresolved
    imitations = sum(term.order > _USUAL_ORDER and term.family in _IMITATING for term in best.model.faults)
    is_exact = best.spectrum.white_share > _WHITE and not best.model.bench.response.low_pass
    if FIRST_POLE in unresolved or (is_exact and imitations >= _USUAL_ORDER):
        # Harmonics can imitate a low-pass, and no single step leads from those to it.
        anew = propose(found, with_terms=True, with_low_pass=True)
        if not anew.estimate.model.bench.response.low_pass:
            anew = _with_usual_detector(best)
        both = ranked[:-1] + _descended(first, found, anew)[:-1]
        inflation = min(each.spectrum.inflation for each, _ in ranked)
        ranked[:-1] = sorted(both, key=lambda each: score(each[0], inflation))
    return ranked


def _with_usual_detector(found: Fit) -> Proposal:
    """With a pole and AC coupling in place of the harmonics that may have imitated them."""
    usual = {
        term for term in found.model.terms if term.order <= _USUAL_ORDER or term.family not in _IMITATING
    }
    model = found.model.with_terms({*usual, FIRST_POLE, COUPLING})
    model.values[model.places[FIRST_POLE]], model.values[model.places[COUPLING]] = _USUAL_DETECTOR
    return Proposal(
        replace(found.estimate, model=model), _with_bands(found.unknowns, levels=FULL_BAND.levels), 0.0
    )


def _descended(first: Fit, found: Fit, proposal: Proposal) -> list[tuple[Fit, Proposal]]:
    """`found` is `first` on the stretches for terms."""
    ranked, barred = [(first, proposal)], set[Term]()
    for _ in range(_ROUNDS):
        trial = refit(found, proposal.estimate, proposal.unknowns)
        log.info(
            "Terms %s, %s: residual %.3g of Um.",
            describe_terms(trial),
            describe_tracks(trial),
            trial.residual,
        )
        inflation = min(trial.spectrum.inflation, found.spectrum.inflation)
        if score(trial, inflation) < score(ranked[0][0], inflation) + _OTHER_SAMPLES * (len(ranked) == 1):
            found, proposal = trial, propose(trial, with_terms=True, barred=barred)
            ranked.insert(0, (found, proposal))
        elif added := {*trial.model.terms} - {*found.model.terms} - barred:
            # The linearisation promised what these terms cannot keep.
            barred |= added
            proposal = propose(found, with_terms=True, barred=barred)
        else:
            break
        if (proposal.estimate.model.terms, proposal.unknowns) == (found.model.terms, found.unknowns):
            break
    return ranked


def describe_terms(found: Fit) -> str:
    return ", ".join(f"{term.family.name} {term.order}" for term in found.model.terms) or "none"


def describe_tracks(found: Fit) -> str:
    phase, levels, beams = found.unknowns.bandwidths
    light = f"levels up to {levels:g}" if levels else "steady levels"
    light += f", further beams up to {beams:g}" * any(term.family is not SPUR for term in found.model.sources)
    return f"phase up to {phase:g} of the carrier, {light}{', drift' if found.unknowns.own else ''}"

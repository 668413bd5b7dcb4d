"""Which of the bench's terms are worth their price, on one linearisation."""

import math
from collections.abc import Set
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.likelihood.equations import Pooled, Unknowns
from harmophase.likelihood.fit import Fit
from harmophase.likelihood.linearisation import Estimate
from harmophase.likelihood.poles import PROBES, ResponseSearch, low_pass_price
from harmophase.likelihood.score import LEAST_VARIANCE
from harmophase.model import SignalModel
from harmophase.model.parameters import (
    AC_COUPLING,
    CROSSTALK,
    DRIVE,
    FRINGE,
    HIGHER_LIGHT,
    LOW_PASS,
    PSI,
    Term,
)
from harmophase.numerics.stepwise import NONLINEAR_SHARE, Regression, price

_ORDERS_AHEAD = 2
"""Of each series, so many orders beyond its highest are offered."""
_LEAST_GAIN, _MISFIT_GAIN = 0.002, 0.12
"""The share of the noise, and of a misfit that no terms remove, that a term must explain however long the
record. Such a misfit does not average out, and any term imitates a little of it."""
_ALIASED = 0.25
"""Of the carrier's frequency."""
_UNRESOLVED = 0.003
"""The share of a term's evidence that is left, at most, where other terms can stand in for it."""
_COMMON_ORDERS = 3
"""Hardware seldom has strong harmonics beyond this, so it is no matter if those could hide."""
COUPLING, PICKUP, FIRST_POLE = Term(AC_COUPLING, 1), Term(CROSSTALK, 1), Term(LOW_PASS, 1)
ROUGH_TERMS = (PICKUP, *(Term(FRINGE, order) for order in (2, 3, 4)))
"""A large misfit is most often optical feedback, which leaves these. They need to explain no share of it."""


@dataclass(frozen=True, eq=False)
class Proposal:
    estimate: Estimate
    unknowns: Unknowns
    explained: float
    """The share of the present residual that the terms on offer can explain."""
    unresolved: frozenset[Term] = frozenset()
    latitude: float = 0.0
    """Radians: the standard error of ψm if all the terms on offer were fitted, where some are unresolved."""


def offered_terms(model: SignalModel) -> set[Term]:
    """The next orders of every series. A drive with high ones has corners, and is offered as many again.

    Crosstalk beyond the order nearest ψm has no fringe to beat with, and cannot be told from an offset.
    """
    offered = {COUPLING}
    for family in (DRIVE, HIGHER_LIGHT, FRINGE, CROSSTALK):
        highest = max(
            (term.order for term in model.terms if term.family is family), default=family.orders[0] - 1
        )
        limit = max(round(model.values[PSI]), 1) if family is CROSSTALK else math.inf
        ahead = highest if family is DRIVE and highest > _COMMON_ORDERS + 1 else _ORDERS_AHEAD
        offered |= {Term(family, order) for order in family.orders if order <= min(highest + ahead, limit)}
    # The drive's harmonic next to the sample rate aliases into the phase's band, and would fit its motion.
    nearest = round(model.period)
    return offered - ({Term(DRIVE, nearest)} if abs(model.period - nearest) < _ALIASED else set())


def restored(equations: FloatArray, values: FloatArray) -> FloatArray:
    """The bordered equations of a residual to which these multiples of the columns have been given back."""
    shear = np.zeros_like(equations) + np.eye(equations.shape[-1])
    shear[..., :-1, -1] = values
    restored: FloatArray = shear.swapaxes(-1, -2) @ equations @ shear
    return restored


def with_best_terms(
    found: Fit,
    estimate: Estimate,
    trial: SignalModel,
    pooled: Pooled,
    poles: ResponseSearch,
    only: Set[Term] | None,
    insists: bool,
) -> Proposal:
    """Stepwise regression chooses among the harmonics, and the probes then say which low-pass fits."""
    inflation, size = found.spectrum.inflation, len(pooled.free)
    columns = {
        term: np.searchsorted(pooled.places, range(place.start, place.stop)).tolist()
        for term, place in trial.places.items()
        if pooled.unknowns.fits(term) and term not in trial.sources
    }
    blocks = {
        term: each
        for term, each in columns.items()
        if term.family is not LOW_PASS and pooled.free[each].all()
    }
    values, always = np.zeros(size), pooled.free.copy()
    for term, each in columns.items():
        values[each], always[each] = trial.values[trial.places[term]] * (term in blocks), False
    probes = list(range(size - PROBES, size))
    always[probes] = False

    now, least = found.variance, float(np.average(pooled.variances, weights=pooled.weights))
    # A linearisation forecasts a large gain only roughly, so what it leaves is no smaller than a share of it.
    unit = inflation * (least + NONLINEAR_SHARE * max(now - least, 0) + LEAST_VARIANCE)
    whole = float(pooled.freedom[0]) / inflation / price(2)
    unit *= (usual := max(1, _LEAST_GAIN * whole))
    misfit = max(1 - now * found.spectrum.white_share / least, 0)
    markup = max(1, _MISFIT_GAIN * misfit * whole / usual)
    prices = {
        term: price(len(each)) * (1 if term in ROUGH_TERMS else markup) for term, each in blocks.items()
    }
    regression: Regression[Term | None] = Regression(
        restored(pooled.total, values) / unit,
        pooled.prior / pooled.noise[0],
        always,
        dict([*blocks.items(), (None, probes)]),
        dict([*prices.items(), (None, low_pass_price(1) * markup)]),
    )
    present, low_pass = {*found.model.terms} & {*blocks}, tuple(found.model.bench.response.low_pass)
    if only is None:
        chosen, low_pass = _with_best_low_pass(regression, present, low_pass, poles, markup, insists)
    else:
        chosen = (
            regression.improve(present, [term for term in blocks if term in only])
            if only & {*blocks}
            else present
        )
    terms = {term for term in chosen if term} | {Term(LOW_PASS, order + 1) for order in range(len(low_pass))}
    model = found.model.with_terms(terms | {*found.model.terms} - {*columns})
    for order, value in enumerate(low_pass, 1):
        model.values[model.places[Term(LOW_PASS, order)]] = value
    # A term is not resolved if the others that are on offer could stand in for it.
    alone, together = regression.statistics(chosen, chosen), regression.statistics([*blocks], chosen)
    unresolved = frozenset(term for term in chosen if term and together[term] < _UNRESOLVED * alone[term])
    # Beside a misfit that no terms remove, the probes always find something to imitate.
    may_be_filtered = chosen and not low_pass and markup == 1
    if may_be_filtered and regression.statistics(chosen, [None])[None] > regression.prices[None]:
        unresolved |= {FIRST_POLE}
    if chosen:
        common = [term for term in blocks if term.order <= _COMMON_ORDERS and term != COUPLING]
        unresolved |= {term for term in regression.hidden(chosen, common) if term}
    latitude = math.sqrt(abs(regression.covariance(regression.blocks)[PSI, PSI]) * inflation * least / unit)
    explained = max(now - least, 0.0) / (now + LEAST_VARIANCE)
    return Proposal(
        replace(estimate, model=model), pooled.unknowns, explained, unresolved, latitude * bool(unresolved)
    )


def _with_best_low_pass(
    regression: Regression[Term | None],
    present: Set[Term],
    low_pass: tuple[float, ...],
    poles: ResponseSearch,
    markup: float,
    insists: bool,
) -> tuple[Set[Term | None], tuple[float, ...]]:
    """The probes can imitate faults that no low-pass can, so harmonics are chosen with them and without.

    What they imitate best is the light's second harmonic and AC coupling.
    """
    harmonics = [term for term in regression.blocks if term]
    without, beside = regression.improve(present, harmonics), regression.improve({*present, None}, harmonics)
    if not (low_pass or insists) and regression.cost(without) <= regression.cost(beside):
        return without, ()
    border = [*regression.blocks[None], len(regression.prior)]

    def option(chosen: Set[Term | None]) -> tuple[float, Set[Term | None], tuple[float, ...]]:
        equations = regression.given(chosen)[np.ix_(border, border)]
        best, cost = poles.best_low_pass(equations / markup, len(low_pass) + _ORDERS_AHEAD)
        return cost * markup + sum(regression.prices[term] for term in chosen), chosen, best

    usual = {term for term in harmonics if term.family in (HIGHER_LIGHT, AC_COUPLING) and term.order <= 2}
    choices = {frozenset(without), frozenset(beside - {None}), frozenset(beside - {None} | usual)}
    return min(map(option, choices), key=lambda each: (insists and not each[2], each[0]))[1:]

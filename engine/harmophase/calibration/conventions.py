"""Crosstalk in step with the intensity modulation is a change of the dark offset. This decides between them.

The samples' own harmonic of order k is m_k U0 + c_k Um, and only the fringes show the light's m_k itself.
"""

import logging
from dataclasses import replace

import numpy as np

from harmophase.likelihood.fit import Fit, refit
from harmophase.likelihood.selection import propose
from harmophase.likelihood.terms import PICKUP
from harmophase.model import SignalModel
from harmophase.model.parameters import AMPLITUDE, CROSSTALK, DARK, HIGHER_LIGHT, LIGHT, OFFSET, Term
from harmophase.numerics.stepwise import price

log = logging.getLogger(__name__)

_PLAUSIBLE_LIGHT = (0.9, 20.0)
"""U0 ÷ Um. There is no less light than fringes, and seldom so much more."""
_FAINTEST_DEPTH = 1e-4
"""The basic model has no crosstalk, and imitates it by so faint a modulation of a far offset."""
_TRIAL_PHASES = np.linspace(0, 2 * np.pi, 256)


def with_dark_offset(found: Fit, *, is_basic: bool) -> Fit:
    """The fit with a dark offset in place of a harmonic of the crosstalk, if that explains as much."""
    model, lights = found.model, _lights(found.model)
    for term in (term for term in model.terms if term.family is CROSSTALK and term.order in lights):
        lit, own, is_in_step = _as_light(found, lights[term.order], model.places[term])
        if is_basic or (is_in_step and _PLAUSIBLE_LIGHT[0] < lit < _PLAUSIBLE_LIGHT[1]):
            break
    else:
        return found
    model = _with_light(model, lit)
    model.values[_lights(model)[term.order]] = own.real, own.imag
    model = model.with_terms(set(model.terms) - {term})
    unknowns = replace(
        found.unknowns, shared=(*found.unknowns.shared, *[DARK] * (abs(lit) < _PLAUSIBLE_LIGHT[1]))
    )
    found = refit(found, replace(found.estimate, model=model), unknowns)
    log.info("A dark offset that leaves %.3g Um of light takes the place of crosstalk %d.", lit, term.order)
    if crosstalk := {term for term in model.terms if term.family is CROSSTALK}:
        proposal = propose(found, with_terms=True, only=crosstalk)
        found = refit(found, proposal.estimate, proposal.unknowns)
    return found


def _lights(model: SignalModel) -> dict[int, slice]:
    """The places of the light's harmonics, by their orders."""
    return {1: LIGHT} | {
        term.order: place for term, place in model.places.items() if term.family is HIGHER_LIGHT
    }


def _as_light(found: Fit, of_light: slice, of_pickup: slice) -> tuple[float, complex, bool]:
    """The U0 ÷ Um and the light's harmonic that need no crosstalk, and whether the samples allow them."""
    values = found.model.values
    light, pickup = complex(*values[of_light]), complex(*values[of_pickup])
    total = light * (values[OFFSET] - values[DARK]) / values[AMPLITUDE] + pickup
    along = (light * total.conjugate()).real / abs(total)
    lit = abs(total) / (along if abs(along) > _FAINTEST_DEPTH else _FAINTEST_DEPTH)
    # Im(light* · pickup) is 0 if the two are in step.
    slope = np.zeros(len(values))
    slope[of_light], slope[of_pickup] = (pickup.imag, -pickup.real), (-light.imag, light.real)
    is_in_step = (light.conjugate() * pickup).imag ** 2 < price(1) * (slope @ found.covariance @ slope)
    return lit, total / lit, bool(is_in_step)


def with_enough_light(model: SignalModel) -> SignalModel:
    """Samples that have lost their offset do not show U0. It is then the least that gives these fringes."""
    values, least = model.values, -float(model.bench.fringe_at(_TRIAL_PHASES)[0].min())
    is_lost = abs(values[OFFSET] - values[DARK]) < _PLAUSIBLE_LIGHT[0] * least * values[AMPLITUDE]
    return _with_light(model, max(least, 1.0)) if is_lost and PICKUP in model.terms else model


def _with_light(model: SignalModel, lit: float) -> SignalModel:
    """The same signal with U0 = lit · Um, and crosstalk that makes up for the change."""
    lights = {Term(CROSSTALK, order): model.values[place] for order, place in _lights(model).items()}
    model = model.with_terms({*model.terms, *lights})
    values = model.values
    change = lit - (values[OFFSET] - values[DARK]) / values[AMPLITUDE]
    values[DARK] -= change * values[AMPLITUDE]
    for term, light in lights.items():
        values[model.places[term]] -= change * light
    return model

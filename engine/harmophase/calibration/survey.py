"""One linearisation with every candidate term of the bench, and the choices that can be made from it."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration import quality
from harmophase.calibration.fit import ModelFit, level_complement, phase_complement, restore_levels
from harmophase.calibration.linearisation import Estimate, normal_equations
from harmophase.calibration.poles import PROBES, ResponseSearch, low_pass_price
from harmophase.calibration.screening import solve_step
from harmophase.calibration.stepwise import NONLINEAR_SHARE, Regression, price
from harmophase.model.parameters import (
    AC_COUPLING,
    AMPLITUDE,
    BASIC,
    CROSSTALK,
    DARK,
    FAMILIES,
    LOW_PASS,
    PSI,
    Term,
)

COUPLING = Term(AC_COUPLING, 1)
LEAST_SIZE = 1e-5
"""Of Um. A term that changes the signal by less is not worth a mention."""
_LEAST_SHARE = 0.002
"""Nor is one that explains less than this share of the residual's variance."""
_LEAST_CORNER = 0.25
"""Of the phase's noise in one period."""
_ORDERS_AHEAD = 2
"""Two, since a symmetric distortion has only every other harmonic."""
_ORDER_PRICE = 0.5
"""In χ² for each order. Of harmonics that alias onto each other, it makes the lowest win."""
_CONFOUNDED = 0.01
"""A fault is confounded if it pays its price with this share of its gain, and yet others can replace it."""
_HIDDEN = 1e-4
"""A term is hidden if the fitted ones leave less than this share of its information."""
_COMMON_ORDERS = 3
"""Hardware seldom has strong harmonics beyond this, so it is no matter if those are hidden."""
_DARK, _RESPONSE = "dark offset", "response probes"

Block = Term | str


def _candidates(estimate: Estimate) -> list[Term]:
    highest = {term.family: term.order for term in estimate.terms}
    # A pickup is told from an offset of the quadratures only by higher harmonics that carry the fringe too.
    highest_pickup = max(1, round(estimate.values[PSI]))
    return [
        Term(family, order)
        for family in FAMILIES
        for order in family.orders
        if family is not LOW_PASS
        and order <= highest.get(family, family.orders.start - 1) + _ORDERS_AHEAD
        and (family is not CROSSTALK or order <= highest_pickup)
    ]


def _price(term: Term) -> float:
    return price(len(term.family.parts)) + _ORDER_PRICE * term.order


@dataclass(frozen=True, eq=False)
class TermSurvey:
    """A fit, linearised with every candidate term and with the probes of the detector's response."""

    fit: ModelFit
    wide: Estimate
    regression: Regression[Block]
    """In it a term's parameters are its whole values. The others, the low-pass's too, are steps."""
    unit: float
    """The variance in which its χ² is counted."""
    misfit: float
    """The sum of squares that the fit leaves, scaled up for the windows that it left out."""

    @classmethod
    def of(cls, fit: ModelFit) -> "TermSurvey":
        wide = fit.estimate.with_terms([*fit.estimate.terms, *_candidates(fit.estimate)])
        gram = normal_equations(fit.windows, wide, fit.own, ResponseSearch(wide).probes)
        equations = restore_levels(phase_complement(gram, fit.own).complement, fit.own.levels)
        equations = level_complement(equations, fit.level_ridge).complement[fit.kept]
        count, total = len(wide.values) + PROBES, equations.sum(axis=0)
        terms = {term: place for term, place in wide.places.items() if term.family is not LOW_PASS}
        blocks: dict[Block, list[int]] = {term: list(range(count)[place]) for term, place in terms.items()}
        optional = [place for places in blocks.values() for place in places]
        blocks |= {_DARK: [DARK], _RESPONSE: list(range(len(wide.values), count))}
        prices = {key: _price(key) if isinstance(key, Term) else price(len(blocks[key])) for key in blocks}
        free = np.concatenate([fit.free[: len(BASIC)], np.ones(count - len(BASIC), dtype=bool)])
        precision = np.concatenate([wide.precision, np.ones(PROBES)])
        unit = _test_variance(fit, equations, free, precision)
        # Move the present terms into the residual, so that leaving a block out sets it to 0.
        shift = np.eye(count + 1)
        shift[optional, -1] = wide.values[optional]
        free[optional + blocks[_RESPONSE]] = False
        regression = Regression(shift.T @ total @ shift / unit, precision, free, blocks, prices)
        return cls(fit, wide, regression, unit, float(total[-1, -1]) / fit.coverage)

    def cost(self, unit: float) -> float:
        """The fit's misfit and the price of its terms, in χ² at the variance `unit`."""
        poles = low_pass_price(len(self.fit.estimate.bench.response.low_pass))
        return self.misfit / unit + poles + sum(self.regression.prices[term] for term in self._present)

    @property
    def is_settled(self) -> bool:
        """Whether a further step with the present terms would gain next to nothing."""
        return self.misfit * self.fit.coverage / self.unit - self.regression.misfit(self._present) < 1

    @property
    def finds_terms(self) -> bool:
        return bool(self._choice)

    @property
    def _present(self) -> set[Block]:
        return {term for term in self.fit.estimate.terms if term in self.regression.blocks}

    @property
    def _terms(self) -> list[Term]:
        return [block for block in self.regression.blocks if isinstance(block, Term)]

    @cached_property
    def _choice(self) -> set[Block]:
        return self._choose([*self._terms, _RESPONSE])

    def _choose(self, offered: list[Block]) -> set[Block]:
        regression = self.regression
        chosen = regression.improve(self._present & set(offered), offered)
        if chosen - self._present:
            # Going forward, a term that imitates two others can keep both out.
            chosen = min(chosen, regression.improve(offered, offered), key=regression.cost)
        if COUPLING in chosen and self._corner(chosen) <= self._least_corner:
            return self._choose([block for block in offered if block != COUPLING])
        return chosen

    @property
    def _least_corner(self) -> float:
        """A corner turns the carrier by as many radians.

        Far below one period's noise it is only a slow change of the offset, and not worth the signal's mean,
        which AC coupling takes out of the fit.
        """
        noise = math.sqrt(max(self.regression.misfit(self._terms), 0) * self.unit / self.fit.freedom)
        return _LEAST_CORNER * noise / float(self.wide.values[AMPLITUDE]) * math.sqrt(2 / self.wide.period)

    def _corner(self, chosen: Collection[Block]) -> float:
        return float(self.regression.solution(chosen)[self.regression.blocks[COUPLING][0]])

    def next_estimate(self, *, most_poles: int, coupling: bool) -> Estimate:
        """The start of the next fit: the chosen terms, with first values for those that need them.

        A new low-pass has at most `most_poles`; with 0, the present one stays.
        """
        terms: list[Block] = [term for term in self._terms if coupling or term != COUPLING]
        chosen = self._choice if coupling else self._choose([*terms, _RESPONSE])
        low_pass = tuple(self.wide.bench.response.low_pass)
        if _RESPONSE in chosen:
            chosen = self._choose(terms)
        if COUPLING in chosen - self._present:
            # Many poles can imitate one corner's phase lead, and then keep it out. So the corner goes first.
            most_poles = 0
        # A few harmonics can imitate a filter, so ask what a filter would leave of them. The probes are more
        # pliable than any filter, so the one found must then earn its place.
        beside_filter = self.regression.improve(chosen | {_RESPONSE}, terms) - {_RESPONSE}
        if most_poles and (low_pass or _RESPONSE in self._choice or chosen - beside_filter):
            found, cost = self._best_low_pass(beside_filter, most_poles)
            if cost < self.regression.cost(chosen) + low_pass_price(len(low_pass)) - 1:
                chosen, low_pass = beside_filter, found
        poles = [Term(LOW_PASS, order) for order in range(1, len(low_pass) + 1)]
        start = self.wide.with_terms([*(term for term in self._terms if term in chosen), *poles])
        start.values[[start.places[term].start for term in poles]] = low_pass
        if COUPLING in chosen - self._present:
            start.values[start.places[COUPLING]] = min(self._corner(chosen), 1)
        return start

    def _best_low_pass(self, chosen: Collection[Block], most_poles: int) -> tuple[tuple[float, ...], float]:
        """The best filter beside these terms, and the cost of them all."""
        regression, always = self.regression, self.regression.always.copy()
        always[[place.start for term, place in self.wide.places.items() if term.family is LOW_PASS]] = False
        places = [*regression.blocks[_RESPONSE], -1]
        equations = replace(regression, always=always).given(chosen)[np.ix_(places, places)]
        low_pass, cost = ResponseSearch(self.wide).best_low_pass(equations, most_poles)
        return low_pass, cost + sum(regression.prices[block] for block in chosen)

    def with_dark_offset(self) -> Estimate | None:
        """The start of a fit with a free dark offset, if one explains some of the crosstalk."""
        regression, present = self.regression, self._present
        pickups: list[Block] = [term for term in self._terms if term in present and term.family is CROSSTALK]
        chosen = regression.improve(present | {_DARK}, pickups)
        if not present - chosen or regression.cost(chosen) >= regression.cost(present):
            return None
        start = self.wide.with_terms(term for term in self.fit.estimate.terms if term not in present - chosen)
        start.values[DARK] += regression.solution(chosen)[DARK]
        return replace(start, dark_is_free=True)

    def unresolved(self, terms: Collection[Term]) -> tuple[str, ...]:
        """The faults that others could stand in for, or that could hide behind those fitted."""
        regression, fitted = self.regression, [term for term in self._terms if term in terms]

        def loss(name: str, model: list[Term]) -> float:
            without = [term for term in model if term.family.effect != name]
            return regression.misfit(without) - regression.misfit(model)

        names = [
            name
            for name in dict.fromkeys(term.family.effect for term in fitted)
            if loss(name, self._terms) < price(2) < _CONFOUNDED * loss(name, fitted)
        ]
        rest = regression.given(fitted)
        for term in self._terms:
            if term not in fitted and term.order <= _COMMON_ORDERS and term != COUPLING:
                block = np.ix_(regression.blocks[term], regression.blocks[term])
                left = np.linalg.eigvalsh(rest[block])[0]
                if left < _HIDDEN * np.trace(regression.equations[block]):
                    names.append(term.family.effect)
        return tuple(dict.fromkeys(names))


def _test_variance(fit: ModelFit, equations: FloatArray, free: BoolArray, precision: FloatArray) -> float:
    """The variance against which a term is tested.

    It is what all candidates together leave, enlarged where the windows' gradients scatter more than white
    noise would make them. It is also large enough for no term to pass that is too small to matter, or that
    the noise of the fitted phase or the error of the linearisation could feign.
    """
    total = equations.sum(axis=0)
    step, misfit = solve_step(total, free, precision * fit.variance)
    noise = max(misfit / max(fit.freedom - free.sum(), 1), np.finfo(float).tiny)
    further = np.flatnonzero(free & (total.diagonal()[:-1] > 0))
    further = further[further >= len(BASIC)]
    gradients = equations[:, further] @ np.append(-step, 1)
    overdispersion = np.median(np.square(gradients).sum(axis=0) / total.diagonal()[further]) / noise
    feigned = (
        max(LEAST_SIZE, quality.noise_bias(replace(fit, variance=noise))) * fit.estimate.values[AMPLITUDE]
    )
    least_gain = max(_LEAST_SHARE * noise, feigned**2) * fit.freedom
    settled = max(overdispersion, 1) * max(noise, least_gain / price(2))
    return float(max(settled, NONLINEAR_SHARE * (total[-1, -1] - misfit) / price(2)))

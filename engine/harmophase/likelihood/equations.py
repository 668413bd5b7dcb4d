"""The constants' equations, summed over the stretches, and their solution.

Stretches differ in their noise, so each is weighed by its own variance where that stands out. Neighbours may
form *groups* with parameters of their own, which a second Schur complement eliminates. If nothing is shared,
each group is a fit by itself. A *pool* is the stretches that are solved together: all of them, or one group.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harmophase.arrays import FloatArray, IndexArray
from harmophase.likelihood.cells import Bandwidths
from harmophase.likelihood.linearisation import Estimate, Reduced
from harmophase.model import SignalModel
from harmophase.model.parameters import BASIC, CROSSTALK, FRINGE, LIGHT, PSI, RATE, THETA, Term
from harmophase.numerics.stepwise import inverse

ROUNDING = {np.dtype(np.float32): 1e-12, np.dtype(np.float64): 1e-15}
"""The least variance that the normal equations can show."""
_USUAL_QUANTILE, _UNUSUAL = 0.3, 3.0
"""Up to 70 % of the stretches may be disturbed. One counts less from so many times the usual variance on."""


@dataclass(frozen=True)
class Unknowns:
    """What a fit may change. Parameters are named by their places in the table of the basic ones."""

    bandwidths: Bandwidths
    shared: tuple[int, ...]
    """Besides these, the model's terms are fitted, unless nothing is shared. Where ψm is held, as for one
    channel of an array, only its fringe and its crosstalk are."""
    own: tuple[int, ...] = ()
    """Those of which each group has a departure of its own."""
    group: int = 1

    def fits(self, term: Term) -> bool:
        return bool(self.shared) and (PSI in self.shared or term.family in (FRINGE, CROSSTALK))

    def places(self, model: SignalModel) -> IndexArray:
        fitted = (place for term, place in model.places.items() if self.fits(term))
        terms = [each for place in fitted for each in range(place.start, place.stop)]
        return np.array([*sorted({*self.shared, *self.own}), *terms], dtype=np.intp)


def prior_centres(model: SignalModel) -> FloatArray:
    """Of the basic parameters: where they are now, but for the light, which is expected to be unmodulated."""
    centres = model.values[: len(BASIC)].copy()
    centres[LIGHT] = 0
    return centres


def usual_variance(variances: FloatArray) -> FloatArray:
    """Of each row of stretches."""
    usual: FloatArray = np.sort(variances)[..., int(_USUAL_QUANTILE * variances.shape[-1]), None]
    return usual


class Pooled:
    """Arrays begin with the pools, the groups or the stretches.

    Attributes:
        variance: For each pool, of the residual that the tracks' step alone would leave.
        total: The bordered equations of the shared parameters and of any probes.
    """

    def __init__(
        self,
        reduced: Reduced,
        estimate: Estimate,
        unknowns: Unknowns,
        anchor: FloatArray,
        inflation: float,
        damping: float = 0.0,
    ) -> None:
        """The priors of the basic parameters are centred on `anchor`, and those of the terms on 0.

        `damping` times a step's gain is Levenberg's term, in Yamashita and Fukushima's choice. It keeps the
        step out of troughs in which the samples say nothing, and vanishes at the solution.
        """
        self._damping = damping
        self.reduced, self.unknowns, model = reduced, unknowns, estimate.model
        self.places, size = unknowns.places(model), reduced.equations.shape[-1]
        self.floor = ROUNDING[reduced.space.dtype]
        pools = 1 if unknowns.shared else len(reduced.cost) // unknowns.group
        squares, freedom = (
            each.reshape(pools, -1) for each in (reduced.equations[:, -1, -1], reduced.freedom)
        )
        variances = np.maximum(squares / freedom, self.floor)
        # A stretch without samples fits perfectly, which must not pass for what is usual.
        usual = usual_variance(np.where(freedom > 1, variances, variances.max(axis=1, keepdims=True)))
        weights = np.minimum(_UNUSUAL * usual / variances, 1)
        self.weights, self.freedom = weights.reshape(-1), freedom.sum(axis=1)
        self.variance = (weights * variances * freedom).sum(axis=1) / self.freedom
        self.noise = self.variance * inflation

        groups = (
            (reduced.equations * self.weights[:, None, None]).reshape(-1, unknowns.group, size, size).sum(1)
        )
        self.undivided = groups.sum(axis=0)
        """`total` if the groups' own parameters were known."""
        self._own = own = np.searchsorted(self.places, unknowns.own)
        ridge = self.noise[:, None] * model.precision[list(unknowns.own)] + 0 * groups[:, own, own]
        side, departure = groups[:, own], estimate.own[:: unknowns.group, list(unknowns.own)]
        self.own_inverse = inverse(side[:, :, own], ridge)
        side[:, :, -1] -= ridge * departure
        self._response = self.own_inverse @ side
        self.total = self.undivided - np.einsum("gli,glj->ij", side, self._response)
        self.total[-1, -1] += (ridge * departure**2).sum()

        probes = size - 1 - len(self.places)
        self.free = np.array(
            [each in unknowns.shared or each >= len(BASIC) for each in self.places.tolist()] + [True] * probes
        )
        self.prior = np.append(self.noise[0] * model.precision[self.places], np.zeros(probes))
        centre = np.append(anchor, np.zeros(len(model.values) - len(anchor)))
        self._away = np.append((centre - model.values)[self.places], np.zeros(probes))

    def covariance(self, size: int) -> FloatArray:
        """÷ σ², of all the model's parameters; for those that groups have of their own, of their mean."""
        free, covariance = self.places[self.free], np.zeros((size, size))
        information = self.undivided[:-1, :-1][self.free][:, self.free]
        covariance[np.ix_(free, free)] = inverse(information, self.prior[self.free])
        own = np.array(self.unknowns.own, dtype=np.intp)
        of_mean = np.median(self.own_inverse, axis=0).diagonal() / len(self.own_inverse)
        covariance[own, own] = np.maximum(covariance[own, own], of_mean)
        if THETA in self.unknowns.own and RATE in free:
            # Where each group has its own θ, only the carrier's advance within a group shows N.
            within = inverse(self.total[:-1, :-1][self.free][:, self.free], self.prior[self.free])
            covariance[RATE, RATE] = within.diagonal()[free == RATE].item()
        return covariance

    @cached_property
    def shared_step(self) -> FloatArray:
        step, free = np.zeros(len(self.free)), self.free
        if free.any():
            side, information = (
                (self.total[:-1, -1] + self.prior * self._away)[free],
                self.total[:-1, :-1][free][:, free],
            )
            step[free] = inverse(information, self.prior[free]) @ side
            if self._damping:
                gain = step[free] @ side + self.weights @ self.reduced.cost - self.total[-1, -1]
                step[free] = (
                    inverse(information, self.prior[free] * (1 + self._damping * abs(gain) / self.noise[0]))
                    @ side
                )
        return step

    @cached_property
    def own_step(self) -> FloatArray:
        """Stretches × the own parameters."""
        return np.repeat(self._response @ np.append(-self.shared_step, 1), self.unknowns.group, axis=0)

    @cached_property
    def change(self) -> FloatArray:
        """Stretches × columns: both steps together."""
        change = np.repeat(self.shared_step[None], len(self.weights), axis=0)
        change[:, self._own] += self.own_step
        return change

    @cached_property
    def tracks_step(self) -> list[FloatArray]:
        return self.reduced.step(self.change)

    @cached_property
    def cost(self) -> FloatArray:
        """Each stretch's penalised sum of squares after the step."""
        border = np.concatenate([-self.change, np.ones((len(self.change), 1))], axis=1)
        cost: FloatArray = np.einsum("si,si->s", border, (self.reduced.equations @ border[..., None])[..., 0])
        return cost

    @cached_property
    def variances(self) -> FloatArray:
        """Of each stretch's residual after the step."""
        reduced = self.reduced
        penalty = reduced.space.cost(reduced.penalties, [*map(np.add, reduced.moving, self.tracks_step)])
        constants = self.free.sum() / len(penalty) + len(self._own) / self.unknowns.group
        variances: FloatArray = (self.cost - penalty) / np.maximum(reduced.freedom - constants, 1)
        return np.maximum(variances, self.floor)

"""The one score, by which carriers, bandwidths, drift and terms are chosen.

    score = Σ n ln σ² ÷ inflation + the parameters' prices

is −2 ln of the likelihood when each stretch has a variance σ² of its own. A residual that is not white says
less than its n samples suggest, by its `inflation`. A term has a price that chance seldom pays, and a track
Akaike's price of 2 for each degree of freedom.
"""

import math
from collections.abc import Collection

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.likelihood.cells import FULL_BAND
from harmophase.likelihood.equations import Pooled
from harmophase.likelihood.fit import Fit
from harmophase.likelihood.poles import low_pass_price
from harmophase.likelihood.start import quadratures
from harmophase.model.parameters import (
    LOW_PASS,
    PSI,
    Term,
)
from harmophase.numerics.stepwise import price

PHASE_BANDS = (0.06, 0.12, 0.25, FULL_BAND.phase)
"""A narrower band would need a λ in whose rounding a still phase's information is lost."""
LEVEL_BANDS = (0.0, 0.015, 0.06, FULL_BAND.levels)
_RUNG = 2.2
"""About the factor from one of these bandwidths to the next."""
_MOST_RUNGS = 2.0
"""Beyond so many, wider tracks have taken all of a misfit that they can."""
_TRACK_PRICE = 2.0
_MISFIT_TAKEN = 1.3
"""A misfit is slow like a track, and has only a few shapes in each period. So every further freedom of the
tracks lowers it by about this factor, whether or not it is real. A drift counts twice."""
_VALUES_A_PERIOD = 4
"""A residual is taken to say at least as much, though it be one pure line. A term that removes that is
real."""
LEAST_VARIANCE = 1e-10
"""A residual of 1e-5 Um harms no application, and no parameter is spent on less."""


def score(found: Fit, inflation: float) -> float:
    """For each sample; lower is better. Fits to the same stretches can be compared."""
    inflation = min(inflation, max(found.stretches.layout.cells.period / _VALUES_A_PERIOD, 1))
    total = pooled_score(found, found.pooled, found.variances, inflation) + terms_price(found.model.terms)
    return total / float(found.stretches.counts.sum())


def comparable_variance(found: Fit, slowest: float) -> float:
    """What ranks fits of different carriers, which have different stretches: exp(score ÷ n).

    The tracks of a faster carrier have more freedom than those of the `slowest` period, and pay for it.
    """
    counts, spectrum = found.stretches.counts.sum(), found.spectrum
    rungs = min(math.log(slowest / found.model.period, _RUNG), _MOST_RUNGS)
    prices = (1 - float(found.pooled.freedom[0] / counts)) * (_TRACK_PRICE * spectrum.inflation - 1)
    misfit = (1 - spectrum.white_share) * (_MISFIT_TAKEN**rungs - 1)
    return found.sound_variance * float(1 + misfit) * math.exp(prices * (1 - found.model.period / slowest))


def terms_price(terms: Collection[Term]) -> float:
    poles = sum(term.family is LOW_PASS for term in terms)
    others = (price(len(term.family.parts)) for term in terms if term.family is not LOW_PASS)
    return low_pass_price(poles) + sum(others)


def pooled_score(found: Fit, pooled: Pooled, variances: FloatArray, inflation: float) -> float:
    """Of a solution that leaves these variances on the stretches of `found`."""
    unknowns, counts = pooled.unknowns, found.stretches.counts
    nuisance = (counts - pooled.reduced.freedom).sum() + len(unknowns.own) * len(counts) / unknowns.group
    faults = bool(unknowns.own) + bool(unknowns.bandwidths.levels)
    rungs = PHASE_BANDS.index(unknowns.bandwidths.phase) + LEVEL_BANDS.index(unknowns.bandwidths.levels)
    misfit = np.maximum(variances - found.variance * found.spectrum.white_share, 0)
    variances = variances + misfit * (_MISFIT_TAKEN ** (rungs + 2 * bool(unknowns.own)) - 1) + LEAST_VARIANCE
    if unknowns.bandwidths.levels:
        # A free offset takes cos φ from the local mean, and what is left then moves the phase all the more.
        weakest, in_mean = quadratures(found.model.bench, float(found.model.values[PSI]))
        variances *= math.sqrt(1 + in_mean / weakest)
    # The variances have been divided by their degrees of freedom, which is a price of 1 already.
    prices = nuisance * (_TRACK_PRICE - 1 / inflation) + faults * price(0)
    return float(counts @ np.log(variances) / inflation + prices)

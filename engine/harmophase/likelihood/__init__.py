"""One likelihood: the fit of the signal model to samples, and its score.

The phase and the two levels are *tracks*, splines in time. All else are *constants*.

    cells, start, rates           the tracks, and their first values
    stretches, linearisation      the model on samples, with the tracks eliminated
    equations, fit                the constants' equations, and Gauss-Newton steps on both
    residual, score               how white the residual is, and the one score
    selection, terms, poles       the choice of bandwidths, terms and a low-pass by that score
    estimator, band               `ml`: the tracks alone, tile by tile, on `readings` that have passed the
                                  `equaliser`, with the `carrier` from a table; `response` is its gain
"""

from harmophase.likelihood.estimator import Likelihood
from harmophase.likelihood.result import KnownLevels, PhaseEstimate

__all__ = ["KnownLevels", "Likelihood", "PhaseEstimate"]

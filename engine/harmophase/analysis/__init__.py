"""How large the phase error of a linear algorithm is, and which modulation keeps it small."""

from harmophase.analysis.analytic import AnalyticError, ErrorTerms, analytic_error
from harmophase.analysis.export import Weights, weights
from harmophase.analysis.recommendation import DEFAULT_FACTOR, Budget, Recommendation, SourceRanges, recommend
from harmophase.analysis.simulated import DEFAULT_TRIALS, SimulatedError, simulated_error
from harmophase.analysis.tolerances import Tolerance, tolerance
from harmophase.analysis.work import DEFAULT_MAX_WORK

__all__ = [
    "DEFAULT_FACTOR",
    "DEFAULT_MAX_WORK",
    "DEFAULT_TRIALS",
    "AnalyticError",
    "Budget",
    "ErrorTerms",
    "Recommendation",
    "SimulatedError",
    "SourceRanges",
    "Tolerance",
    "Weights",
    "analytic_error",
    "recommend",
    "simulated_error",
    "tolerance",
    "weights",
]

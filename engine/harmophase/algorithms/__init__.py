"""Linear algorithms, φ = atan2(Σ a u, Σ b u): equation (2) of Liokumovich et al., arXiv:1904.13140."""

from harmophase.algorithms.catalogue import (
    CATALOGUE,
    DEFAULT_GUARDS,
    MAX_ORDER,
    Guards,
    canonical_name,
    choose_scheme,
)
from harmophase.algorithms.linear import LinearAlgorithm, Scheme
from harmophase.algorithms.own import Coefficients

__all__ = [
    "CATALOGUE",
    "DEFAULT_GUARDS",
    "MAX_ORDER",
    "Coefficients",
    "Guards",
    "LinearAlgorithm",
    "Scheme",
    "canonical_name",
    "choose_scheme",
]

"""The signal model. Synthesis, weights, checks, the fit, the plots and the saved document all ask it.

    carrier   x = 2π i / N + θ
    shift     s(x) = ψm (sin x + Σ d_k sin(k x + δ_k))      k ≥ 2
    light     g(x) = 1 + Σ m_k sin(k x + β_k)               k ≥ 1
    fringe    F(a) = cos a + Σ f_k cos(k a + γ_k)           k ≥ 2
    pickup    p(x) = Σ c_k sin(k x + χ_k)                   k ≥ 1
    samples   u = dark + h ∗ [ g(x) (U0 + Um F(φ + s(x))) + Um p(x) ]

With every sum empty and no h, this is equations (1) and (3) of Liokumovich et al., arXiv:1904.13140.

A `Bench` holds the sums and h as users state and store them. A `SignalModel` holds all parameters as one
vector, laid out by the table in `parameters`, and gives the Jacobian that a fit needs.
"""

from harmophase.model.bench import IDEAL_BENCH, Bench
from harmophase.model.harmonics import Harmonic
from harmophase.model.response import DetectorResponse
from harmophase.model.signal import SignalModel
from harmophase.model.sources import Beam, Spur

__all__ = ["IDEAL_BENCH", "Beam", "Bench", "DetectorResponse", "Harmonic", "SignalModel", "Spur"]

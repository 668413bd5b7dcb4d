"""The shift of a deep modulation, from the frequency of its fringes.

Between the modulation's turning points the fringes sweep past, and their analytic signal turns at |φ′ + s′|.
That is linear in the harmonics of s, so the start may be wrong by many radians and the phase may run.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from harmophase.arrays import TURN, ComplexArray, FloatArray, or_zero
from harmophase.model.harmonics import phasor

_BAND = (0.1, 0.45, 1.4, 1.8)
"""Times ψm: the harmonics of the carrier that hold the sweeps, and not the light's own modulation. The band
has soft edges, which do not ring."""
_SWEEPING = 0.55
"""The share of its highest frequency from which a fringe is used."""
_ORDERS, _RATE_DEGREE = np.arange(1, 4), 3
_ROUNDS, _OUTLYING = 4, 3.0
"""Each round weighs down what misses the last by so many median errors."""


@dataclass(frozen=True, eq=False)
class SweepFit:
    """In the middle of the values."""

    shift: ComplexArray
    """c_k of s(x) = Σ Im(c_k exp(i k x)), from k = 1 on."""
    growth: complex
    """The change of ln c_1 from one value to the next: of ln ψm, and of θ."""


def fit_sweeps(values: FloatArray, carrier: FloatArray, period: float, rough: complex) -> SweepFit:
    """`period` of the `values` make a turn of their `carrier`. `rough` is about ψm exp(iθ)."""
    harmonics = np.fft.fftfreq(len(values)) * (period / abs(rough))
    band = np.sin(np.pi / 2 * np.interp(harmonics, _BAND, (0, 1, 1, 0))) ** 2
    analytic = np.fft.ifft(np.fft.fft(or_zero(values - np.nanmean(values))) * band)
    turns = analytic[1:] * analytic[:-1].conj()
    time = np.linspace(-1, 1, len(turns))
    waves = _ORDERS * phasor(np.outer(carrier[:-1] + np.pi / period, _ORDERS)) * (TURN / period)
    waves = np.column_stack([waves, waves[:, 0] * time])
    design = np.hstack([waves.real, -waves.imag, legendre.legvander(time, _RATE_DEGREE)])
    rate, trust = (rough * waves[:, 0]).real, np.ones(len(turns))
    for _ in range(_ROUNDS):
        used = np.abs(rate) > _SWEEPING * abs(rough) * TURN / period
        seen, weights = np.sign(rate) * np.abs(np.angle(turns)), trust * used
        found = np.linalg.lstsq(design * weights[:, None], seen * weights)[0]
        rate = design @ found
        misses = np.abs(seen - rate)
        trust = 1 / np.hypot(1, misses / (_OUTLYING * np.median(misses[used | ~used.any()]) + 1e-300))
    *shift, change = found[: waves.shape[1]] + 1j * found[waves.shape[1] : 2 * waves.shape[1]]
    return SweepFit(np.array(shift), complex(change / (shift[0] or 1) * 2 / len(turns)))

"""ψm and θ from the samples' cyclic autocorrelation, which needs no phase for any single period.

Two samples that lie L apart, around the carrier's phase x, differ in their shifts by z cos x, where
z = 2 ψm sin(π L / N). Once the phase has swept through the fringes, their product is on average

    ⟨u(t − L/2) u(t + L/2)⟩ = Re[χ(L) exp(i z cos x)],        χ(L) = ½ Um² ⟨exp(i Δφ)⟩.

Its k-th harmonic in x is J_k(z) times ±Re χ for even k, and times ±Im χ for odd k. So with χ left free at
each lag, the harmonics' proportions give ψm and their angles θ. This holds however fast the phase moves,
noise only averages out, and a fringe's harmonic of size f enters as f². Short lags make broad minima even at
a large ψm.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import TINY, TURN, FloatArray, IndexArray
from harmophase.model.harmonics import phasor
from harmophase.search.lines import spaced_lags

_LAGS, _HARMONICS, _BINS = 12, 24, 1024
"""The products are averaged in `_BINS` of the carrier's phase, which is fine enough for the highest
harmonic."""
LONGEST_LAG = 0.5
"""Periods. z falls again beyond."""
_ADDED_HARMONICS = 2
"""Crosstalk and intensity modulation add these harmonics of the carrier to the samples whatever the phase."""
_LARGEST_SAMPLE = 4.0
"""In standard deviations. The cap keeps a glitch from burying the correlation."""
_TRIAL_PSI_M = np.concatenate([np.arange(0.2, 5, 0.1), 5 * 1.02 ** np.arange(240)])
_TRIAL_THETA = np.linspace(0, np.pi, 96, endpoint=False)
"""Both grids are so fine that the highest harmonic is at most 0.4 rad out of step."""
_Z_STEP, _LARGEST_Z = 0.02, 2.0 * _HARMONICS
"""The table of J_k(z). Beyond it most of a lag's power lies in harmonics that are not examined."""


@dataclass(frozen=True)
class CorrelationFit:
    psi_m: float
    theta: float
    """The constant to be added to the carrier's phases that were given."""
    intensity: complex
    """The samples' own first harmonic: real × sin(carrier) + imaginary × cos(carrier), with θ included."""
    strength: float
    """The power explained in the harmonics, as a share of the squared variance: about 0.3 for clean
    fringes."""
    share: float
    """That power as a share of all that the harmonics hold."""

    @property
    def promise(self) -> float:
        """A harmonic or a sideband of the carrier may be stronger than it, but follows the model less."""
        return self.strength * self.share


def fit_correlation(
    values: FloatArray, carrier: FloatArray, period: float, longest_lag: float = LONGEST_LAG
) -> CorrelationFit:
    """The best ψm up to where the fringes alias, from lags up to `longest_lag` periods.

    `values` are evenly spaced, `period` of them to a turn of their `carrier`.
    """
    lags = spaced_lags(1, longest_lag * period, _LAGS)
    orders = np.arange(min(_HARMONICS, max(math.ceil(period / 2), _ADDED_HARMONICS + 1)))
    bins = (carrier * (_BINS / TURN)).round().astype(np.int64) % _BINS
    fringes, first = _without_added_lines(values, bins)
    harmonics = _cyclic_correlation(fringes, bins, lags, orders, period)
    # A harmonic and its mirror image count twice, the mean once.
    weights = np.where(orders, 2.0, 1.0)
    psi_m = _TRIAL_PSI_M[: max(int(np.searchsorted(_TRIAL_PSI_M, period / 2)), 1)]
    z = np.minimum(2 * np.outer(np.sin(np.pi * lags / period), psi_m), _LARGEST_Z)
    expected = _signed_bessels()[(z / _Z_STEP).round().astype(np.int64)][..., orders]
    seen = (harmonics[..., None] * phasor(-np.outer(orders, _TRIAL_THETA))).real
    explained = np.zeros((len(psi_m), len(_TRIAL_THETA)))
    for parity in (slice(0, None, 2), slice(1, None, 2)):
        weighted = expected[..., parity] * weights[parity]
        norm = (weighted * expected[..., parity]).sum(axis=-1, keepdims=True)
        explained += (np.square(weighted @ seen[:, parity]) / (norm + TINY)).sum(axis=0)
    row, column = np.unravel_index(explained.argmax(), explained.shape)
    power = np.square(np.abs(harmonics)).sum(axis=0) * weights
    # The mean alone is what no modulation at all would explain.
    gain = max(float(explained[row, column] - power[0]), 0.0)
    theta = float(_TRIAL_THETA[column])
    intensity = 1j * first * complex(phasor(-theta))
    return CorrelationFit(
        float(psi_m[row]), theta, intensity, gain / len(lags), gain / float(power[1:].sum() + TINY)
    )


def _cyclic_correlation(
    fringes: FloatArray, bins: IndexArray, lags: IndexArray, orders: IndexArray, period: float
) -> NDArray[np.complex128]:
    """Lags × orders: the harmonics of the products about their middle, ÷ the variance."""
    count = len(fringes)
    sums = [
        np.bincount(bins[: count - lag], fringes[: count - lag] * fringes[lag:], _BINS)
        for lag in (0, *lags.tolist())
    ]
    spectra = np.fft.rfft(sums)[:, orders] / (fringes @ fringes + TINY)
    to_middle = phasor(-np.pi / period * np.outer(lags, orders))
    harmonics: NDArray[np.complex128] = spectra[1:] * to_middle
    # The squares have harmonics only where the phase's sweep is uneven. Short lags share that error.
    harmonics[:, 1:] -= (harmonics[:, :1].real * spectra[0] * to_middle.real)[:, 1:]
    return harmonics


def _without_added_lines(values: FloatArray, bins: IndexArray) -> tuple[FloatArray, complex]:
    """The samples less their mean and lowest harmonics, with 0 in gaps; and c of the first, Re(c exp(ix))."""
    known = np.isfinite(values)
    count = max(int(known.sum()), 1)
    centred = np.where(known, values - values[known].sum() / count, 0)
    lines = np.fft.rfft(np.bincount(bins, centred, _BINS))[: _ADDED_HARMONICS + 1] / count
    fringes = (centred - np.fft.irfft(lines, _BINS, norm="forward")[bins]) * known
    largest = _LARGEST_SAMPLE * math.sqrt(fringes @ fringes / count)
    return fringes.clip(-largest, largest), complex(2 * lines[1])


@cache
def _signed_bessels() -> FloatArray:
    """z × k: the harmonics of cos(z cos x) + sin(z cos x), which are ±J_k(z). The last row is 0."""
    count = 2 * math.ceil(_LARGEST_Z + _HARMONICS)
    angle = np.outer(np.arange(0, _LARGEST_Z, _Z_STEP), np.cos(np.arange(count) * (TURN / count)))
    table = np.fft.rfft(np.cos(angle) + np.sin(angle), norm="forward").real[:, :_HARMONICS]
    return np.pad(table, ((0, 1), (0, 0)))

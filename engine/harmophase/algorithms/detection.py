"""A waveform that repeats with the carrier, as it leaves the detector's filter.

Each harmonic k of the carrier passes with the gain H(k). Under an envelope A(t) that changes slowly,

    h ∗ [A exp(i k x)] = exp(i k x) Σ_j H⁽ʲ⁾(k) / j! · A⁽ʲ⁾(t) / (i ω)ʲ,        ω = dx/dt.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from harmophase.arrays import TURN, ComplexArray, FloatArray
from harmophase.interruption import checkpoint
from harmophase.model import Bench, DetectorResponse
from harmophase.model.harmonics import phasor
from harmophase.problems import HarmophaseError

Periodic = Callable[[ComplexArray], ComplexArray]
"""From the carrier's phasor, along the last axis, to the values before the filter."""

_MAX_HARMONIC = 2048
_MAX_PRODUCTS = 2**28
"""Harmonics times samples in a window. Both limits lie beyond ψm = 100 at N = 10,000."""
_PRODUCTS_AT_ONCE = 2**18
_TAYLOR_REACH = 0.25
"""H is differentiated through a polynomial over this many carrier frequencies on each side."""
_TAYLOR_NODES = chebyshev.chebpts1(13)
_TAYLOR_FIT = np.linalg.inv(polynomial.polyvander(_TAYLOR_NODES, len(_TAYLOR_NODES) - 1))


def carrier_harmonics(bench: Bench, psi_m: float, window_length: int) -> FloatArray:
    """The orders, of both signs, beyond which the signal holds nothing above rounding."""
    highest = 2 * math.ceil(bench.bandwidth(psi_m))
    if highest > _MAX_HARMONIC or highest * window_length > _MAX_PRODUCTS:
        raise HarmophaseError(
            "too_much_work",
            f"At psi_m {psi_m:.4g} this bench makes {highest} harmonics of the carrier, too many to follow "
            "through the detector's response. Reduce psi_m or samples_per_period, or leave the response out.",
            "bench",
        )
    return np.arange(-highest, highest + 1, dtype=np.float64)


def taylor_gains(response: DetectorResponse, frequency: FloatArray, degree: int) -> ComplexArray:
    """H⁽ʲ⁾ / j! for j up to `degree`, as rows, at these multiples of the carrier's frequency.

    Near zero frequency AC coupling is left out: it takes many windows to act, so it removes what is steady
    and passes what changes within one.
    """
    around = frequency + _TAYLOR_REACH * np.append(_TAYLOR_NODES, 0.0)[:, None]
    near_zero = np.abs(frequency) < 2 * _TAYLOR_REACH
    gains = np.where(near_zero, replace(response, ac_coupling=0.0).at(around), response.at(around))
    scales = _TAYLOR_REACH ** np.arange(1, degree + 1)[:, None]
    return np.concatenate([gains[-1:], _TAYLOR_FIT[1 : degree + 1] @ gains[:-1] / scales])


def filtered(
    waveform: Periodic, carrier: FloatArray, orders: FloatArray, gains: ComplexArray
) -> ComplexArray:
    """The waveform at the carrier's phases (..., Q), once for each row of `gains`: (..., rows, Q)."""
    cycle = waveform(phasor(np.arange(len(orders)) * (TURN / len(orders))))
    lines = np.fft.fftshift(np.fft.fft(cycle, norm="forward"), axes=-1)[..., None, :] * gains
    if len(orders) * carrier.size <= _PRODUCTS_AT_ONCE:
        waves = _kept_waves(len(orders) // 2, carrier.astype(np.float64).tobytes(), carrier.shape)
        sums: ComplexArray = lines @ waves
        return sums
    at_once = max(1, _PRODUCTS_AT_ONCE // carrier.size)
    total: ComplexArray = np.zeros((), dtype=np.complex128)
    for first in range(0, len(orders), at_once):
        checkpoint()
        part = slice(first, first + at_once)
        total = total + lines[..., part] @ phasor(orders[part, None] * carrier[..., None, :])
    return total


@lru_cache(maxsize=8)
def _kept_waves(highest: int, carrier: bytes, shape: tuple[int, ...]) -> ComplexArray:
    """exp(i k x) for orders up to ±`highest`. An analysis asks for the same ones for every disturbance."""
    orders = np.arange(-highest, highest + 1, dtype=np.float64)
    waves: ComplexArray = phasor(orders[:, None] * np.frombuffer(carrier).reshape(shape)[..., None, :])
    return waves

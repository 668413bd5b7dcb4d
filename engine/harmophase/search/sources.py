"""The likeliest further source in a residual: a beam at another depth or on another carrier, or a sine.

In a window of a few periods a beam has the harmonics X J_k(ψm) exp(i k θ) for even k, and i Y J_k(ψm) exp(i k
θ) for odd k. The power that these two patterns explain peaks at its ψm and θ, whatever its phase does.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import attrgetter

import numpy as np

from harmophase.arrays import TINY, TURN, ComplexArray, FloatArray
from harmophase.interruption import checkpoint
from harmophase.model.harmonics import phasor
from harmophase.search.lines import LineSpectrum, spaced_lags

_GRID, _SHALLOWEST = 0.6, 0.9
"""Radians. Between the points of the grid a beam loses under a tenth of its power."""
_SCANNED_SAMPLES, _SCANNED_PERIODS = 2**15, (64, 1024)
"""A beam whose phase rests on a crest passes for a sine, so a scan lasts until most phases have moved."""
_WINDOW_PERIODS = 6
"""Long enough to keep most lines of another carrier out."""
_MOST_HARMONICS, _HELD_POWER = 64, 0.97
_CARRIER_RANGE, _CARRIERS = 4.0, 8
"""Other carriers are sought within this factor of the known one, and so many of them are scanned."""
TWINS = 0.9
"""Radians. Beams whose shifts differ by less cannot be told apart, and would imitate any drift or
distortion."""
RELATED = (1 / 3, 1 / 2, 2.0, 3.0)
"""Times a period. A beam's harmonics pass in part for a beam of these."""
_LAGS, _PADDING, _SHORTEST = 8, 8, 4.0
_POWER = attrgetter("power")
_SAME_CARRIER = 0.5
"""Turns by which two carriers must part along the residual."""


@dataclass(frozen=True)
class Sighting:
    """Without a `rate` it is on the known carrier, and `theta` is its lag. Without a `psi_m` it is a sine."""

    power: float
    psi_m: float
    theta: float
    """At the residual's first value."""
    rate: float | None
    """Radians from one value to the next."""


def scanned_span(period: float, stride: int) -> int:
    """The samples of the record that a scan spans, if it takes every `stride`-th."""
    return round(float(np.clip(_SCANNED_SAMPLES * stride / period, *_SCANNED_PERIODS)) * period)


def on_carrier(
    residual: FloatArray, carrier: FloatArray, period: float, known: Sequence[complex] = ()
) -> Sighting:
    """The strongest beam on a carrier with these phases, but for twins of those `known` by their ψm exp(iθ).

    `period` counts values of the residual.
    """
    checkpoint()
    length = min(round(_WINDOW_PERIODS * period), len(residual))
    used = len(residual) // length * length
    turn = phasor(-(carrier[:used] % TURN).astype(np.float32)).reshape(-1, length)
    mixed = (residual[:used].reshape(-1, length) * np.hanning(length + 2)[1:-1] * (2 / (length + 1))).astype(
        np.complex64
    )
    sums = []
    for _ in range(min(max(int(period / 2), 2), _MOST_HARMONICS)):
        mixed *= turn
        sums.append(mixed.sum(axis=1))
    harmonics = np.array(sums)
    power = np.square(np.abs(harmonics)).sum(axis=1).cumsum()
    count = min(int(np.searchsorted(power, _HELD_POWER * power[-1])) + 4, len(harmonics))
    points, odd, even = _patterns(count)
    explained = np.square((odd @ harmonics[:count:2]).imag) + np.square((even @ harmonics[1:count:2]).real)
    means = 2 * explained.mean(axis=1)
    for each in known:
        means *= np.minimum(np.abs(points - each), np.abs(points + each)) > TWINS
    best = int(means.argmax())
    return Sighting(float(means[best]), float(abs(points[best])), float(np.angle(points[best])), None)


@lru_cache(maxsize=8)
def _patterns(count: int) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """Points ψm exp(iθ) of a half plane, and the unit vectors of their odd and their even harmonics."""
    from scipy.special import jv

    depths, orders = np.arange(_SHALLOWEST, count + 1, _GRID), np.arange(1, count + 1)
    steps = np.ceil(np.pi * depths / _GRID / 2).astype(np.intp) * 2
    rings = np.repeat(np.arange(len(depths)), steps)
    theta = np.pi * ((np.arange(len(rings)) - (steps.cumsum() - steps)[rings]) / steps[rings] - 0.5)
    table = jv(orders, depths[:, None])[rings] * phasor(-np.outer(theta, orders).astype(np.float32))
    odd, even = (
        (each / np.linalg.norm(each, axis=1, keepdims=True)).astype(np.complex64)
        for each in (table[:, ::2], table[:, 1::2])
    )
    return depths[rings] * phasor(theta), odd, even


def on_other_carrier(residual: FloatArray, period: float, sine: Sighting) -> list[Sighting]:
    """The strongest beam on any carrier but the one of this period, if one has lines or holds this sine."""

    def scans(periods: Iterable[float]) -> Iterator[Sighting]:
        for other in periods:
            if other >= _SHORTEST and abs(1 / other - 1 / period) * len(residual) > _SAME_CARRIER:
                yield replace(
                    on_carrier(residual, np.arange(len(residual), dtype=np.float64) * (TURN / other), other),
                    rate=TURN / other,
                )

    scaled = residual / (math.sqrt(2) * residual.std() + TINY)
    spectrum = LineSpectrum.of(scaled, spaced_lags(1, period / 2, _LAGS), 1)
    candidates = spectrum.candidates(
        max(period / _CARRIER_RANGE, _SHORTEST), period * _CARRIER_RANGE, _CARRIERS
    )
    candidates = [each for each in candidates if spectrum.stands_out(each, 0.0)]
    candidates += [
        order * TURN / sine.rate
        for order in (1, 2)
        if sine.rate and sine.rate * period * _CARRIER_RANGE > order * TURN
    ]
    best = sorted(scans(candidates), key=_POWER)[-1:]
    related = scans(TURN / each.rate * factor for each in best if each.rate for factor in RELATED)
    return sorted([*best, *related], key=_POWER)[-1:]


def strongest_sine(residual: FloatArray) -> Sighting:
    from scipy import fft

    size, window = fft.next_fast_len(_PADDING * len(residual), real=True), np.hanning(len(residual))
    lines = np.abs(fft.rfft((residual * window).astype(np.float32), size)) / window.sum()
    peak = int(lines[1:-1].argmax()) + 1
    return Sighting(2 * float(lines[peak]) ** 2, 0.0, 0.0, TURN * peak / size)

"""The gain for a small phase tone, measured by demodulating a simulated one.

The information on φ pulses with the carrier, which mixes a tone at f with its image at 1 − f. Towards half
the carrier, the gain therefore departs from the spline's by up to a few per cent, depending on φ.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import TURN, FloatArray
from harmophase.likelihood.band import Band
from harmophase.model import DetectorResponse
from harmophase.modulation import Modulation

_CYCLE = 32
"""Periods after which the trial tones repeat. There is one at each multiple of 1/32 of the carrier."""
_CYCLES = 3
"""So many are demodulated, which parts each tone from the images that the splines make of the others."""
_TONE = 1e-3
"""Radians: small enough to be linear, and far above the rounding."""
_WORKING_POINTS = 48
_DEEPEST = 30.0
"""Beyond this ψm the image changes the gain by under 0.2 %."""
_SLOWEST_DEPARTURE, _ANY_DEPARTURE = 2e-3, 0.5
"""A trial that departs by more, in its slowest tone or in any, sits on a flat part of a distorted fringe and
has not settled. It then says nothing about the gain."""
_DENSE = 256
"""More samples a period than this change nothing."""


def departure(
    modulation: Modulation, first_instant: float, harmonics: FloatArray, phase: FloatArray
) -> FloatArray:
    """The gain ÷ the spline's, at frequencies ÷ the carrier's, over the working points `phase`.

    `first_instant` is the record index of any one of the instants, which lie whole periods apart.
    """
    if modulation.psi_m > _DEEPEST or not len(phase):
        return np.ones(np.shape(harmonics))
    place = first_instant / modulation.samples_per_period % 1
    period = min(modulation.samples_per_period, _DENSE)
    bench = replace(modulation.bench, response=DetectorResponse())
    trial = replace(modulation, samples_per_period=period, bench=bench, dark_offset=0.0)
    # Each phase is shared between the two working points beside it.
    position = phase * (_WORKING_POINTS / TURN)
    below = np.floor(position)
    shares = np.bincount((below % _WORKING_POINTS).astype(np.intp), 1 - (position - below), _WORKING_POINTS)
    shares += np.bincount(((below + 1) % _WORKING_POINTS).astype(np.intp), position - below, _WORKING_POINTS)
    mean = sum(shares[point] * _measure(trial, place, int(point)) for point in np.flatnonzero(shares))
    gains = np.append(1.0, np.abs(mean) / len(phase))
    gain: FloatArray = np.interp(np.abs(harmonics), np.arange(_CYCLE // 2) / _CYCLE, gains)
    return gain


@lru_cache(maxsize=4 * _WORKING_POINTS)
def _measure(modulation: Modulation, place: float, point: int) -> NDArray[np.complex128]:
    period = modulation.samples_per_period
    band = Band(modulation, 1.0, None, None)
    orders = np.arange(1, _CYCLE // 2)

    def tones(index: FloatArray) -> FloatArray:
        # Schroeder's phases keep the sum's peaks low.
        angles = np.outer(index, TURN * orders / (_CYCLE * period)) + TURN * orders**2 / _CYCLE
        values: FloatArray = _TONE * np.sin(angles).sum(axis=1)
        return values

    instants = (
        math.ceil(band.margin / period) + place + np.arange(_CYCLES * _CYCLE, dtype=np.float64)
    ) * period
    count = math.ceil(instants[-1]) + band.margin + 1
    phase = TURN * point / _WORKING_POINTS + tones(np.arange(count, dtype=np.float64))
    samples = modulation.signal(modulation.carrier(0, count), phase, 0.0, 1.0)
    found = band.estimate(band.begin(samples, 0, instants[0], instants[-1]), instants, 0).phase
    window = np.hanning(len(instants) + 1)[:-1]
    made, seen = np.fft.rfft(np.array([tones(instants), found]) * window)[:, _CYCLES * orders]
    expected = made * band.response(orders / (_CYCLE * period))
    gain: NDArray[np.complex128] = seen / expected
    is_linear = abs(gain[0] - 1) < _SLOWEST_DEPARTURE and np.abs(gain - 1).max() < _ANY_DEPARTURE
    return gain if is_linear else np.ones_like(gain)

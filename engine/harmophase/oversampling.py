"""Sample a signal behind the detector's filter, which acts before sampling and so before any aliasing.

The signal is computed on a finer grid, filtered in the frequency domain, and only then thinned to samples.
AC coupling remembers for too long to be filtered in pieces. So the factor 1 − p z⁻¹ cancels its pole p on the
fine grid, and the recursion y[i] = p y[i − 1] + v[i] on the samples puts it back, which is exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harmophase.arrays import TURN, FloatArray
from harmophase.interruption import checkpoint
from harmophase.model import DetectorResponse
from harmophase.problems import HarmophaseError

_TIME_CONSTANTS = 28
"""A transient has then fallen below 1e-12."""
_POINTS_PER_CYCLE = 2.5
_FADE = np.cumsum(np.kaiser(192, 28.0)) / np.kaiser(192, 28.0).sum()
"""Brings a piece in and out so gently that its spectrum widens by no more than the fine grid has room for."""
_PIECE_POINTS = 2**16
_MAX_SETTLING_POINTS = 2**18
"""Only an all but undamped resonance rings for longer, which a signal clear of it does not notice."""
_MAX_RUN_IN = 2**18
"""Samples before the record's sample 0. Earlier than that, the phase is taken to have stood still."""
_MAX_FINENESS = 256
_MAX_POINTS = 2**28
"""About half a minute of one core."""


@dataclass(frozen=True)
class AnalogueSignal:
    """A signal that is known at all times."""

    values: Callable[[int, int, int], FloatArray]
    """From a first sample index, a number of samples and the points in each, to the unfiltered values."""
    settled: Callable[[int], float]
    """The filtered value at a sample index if the phase had always been what it is there."""
    highest_frequency: float
    """In cycles a sample."""


def filter_and_sample(
    analogue: AnalogueSignal, response: DetectorResponse, samples_per_period: float, start: int, count: int
) -> FloatArray:
    """`count` samples from index `start`. They do not depend on how a record is cut into calls, to 1e-10."""
    from scipy import fft, signal

    decay = TURN * response.ac_coupling / samples_per_period
    memory = math.ceil(_TIME_CONSTANTS / max(decay, 1e-18)) if response.ac_coupling else 0
    first = max(start - memory, -min(memory, _MAX_RUN_IN))
    fineness = _fineness(analogue.highest_frequency, start + count - first)
    settling = _TIME_CONSTANTS * response.settling_periods * samples_per_period * fineness
    margin = math.ceil((min(settling, _MAX_SETTLING_POINTS) + len(_FADE)) / fineness) + 1
    length = min(max(_PIECE_POINTS // fineness, 2 * margin), start + count - first)

    size = fft.next_fast_len((length + 2 * margin) * fineness, real=True)
    frequency = fft.rfftfreq(size, 1 / fineness)
    gain, pole, state = response.at(frequency * samples_per_period), 0.0, np.zeros(1)
    if response.ac_coupling:
        pole = math.exp(-decay)
        gain *= 1 - pole * np.exp(-1j * TURN * frequency)
        state[0] = pole * analogue.settled(first - 1)

    samples = np.empty(count)
    for begin in range(first, start + count, length):
        checkpoint()
        values = analogue.values(begin - margin, length + 2 * margin, fineness)
        values[: len(_FADE)] *= _FADE
        values[-len(_FADE) :] *= _FADE[::-1]
        piece = fft.irfft(fft.rfft(values, size) * gain, size)[margin * fineness :: fineness][:length]
        piece, state = signal.lfilter([1.0], [1.0, -pole], piece, zi=state)
        kept = piece[max(start - begin, 0) : start + count - begin]
        samples[max(begin - start, 0) :][: len(kept)] = kept
    return samples


def _fineness(highest_frequency: float, samples: int) -> int:
    """Points of the fine grid in each sample."""
    needed = max(_POINTS_PER_CYCLE * highest_frequency, 1.0)
    if needed > _MAX_FINENESS:
        raise HarmophaseError(
            "too_much_work",
            f"The signal reaches {highest_frequency:.3g} times the sample rate, too far to follow through "
            "the detector's response. Reduce psi_m or the phase's motion, or take more samples a period.",
            "bench",
        )
    if needed * samples > _MAX_POINTS:
        raise HarmophaseError(
            "too_much_work",
            f"The detector's response would have to be followed over {samples} samples, the memory of its AC "
            "coupling included. Make fewer samples in one call, or lower start_index.",
            "n_samples",
        )
    return math.ceil(needed)

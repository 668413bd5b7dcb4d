"""Look for a negation of a noisy phase near a multiple of π, where it leaves only a small step or a kink.

The screening's differences span five windows. These matched filters span eighteen, and see a step or a kink
that is several times smaller.
"""

import numpy as np

from harmophase.arrays import FloatArray, IndexArray
from harmophase.demodulation.quality.frames import is_blind_to_psi_m
from harmophase.demodulation.quality.screening import Screening
from harmophase.demodulation.sweep import Trace

_LEAST_NOISE = 1e-3
"""Radians. With less, the screening alone misses under 1 % of negations."""
_REACH = 4
"""Pairs of windows on each side of a filter's centre."""
_OUTLIER = 4.5
"""Times the median size of the two filters' joint output. Noise alone exceeds it once in a million."""
_GROUP = 128
"""Pairs that share that median."""


def _filters() -> FloatArray:
    """A step and a kink, less what a cubic explains of them, as weights on the changes between pairs."""
    time = np.arange(-_REACH, _REACH + 1.0)
    smooth, shapes = np.vander(time, 4), np.stack([np.sign(time), np.abs(time)], axis=1)
    rest = shapes - smooth @ np.linalg.lstsq(smooth, shapes)[0]
    weights: FloatArray = -np.cumsum(rest / np.linalg.norm(rest, axis=0), axis=0)[:-1].T
    return weights


_FILTERS = _filters().astype(np.float32)


def mirror_suspects(trace: Trace, screening: Screening, noise: FloatArray) -> IndexArray:
    """The windows at which the phase steps or kinks within reach of a multiple of π."""
    pairs = len(trace.windows) // 2
    if pairs < 6 * _REACH or not np.fmin.reduce(noise) > _LEAST_NOISE:
        return np.empty(0, dtype=np.int64)
    doubled = trace.phase[0 : 2 * pairs : 2] + trace.phase[1 : 2 * pairs : 2]
    changes = (doubled[1:] - doubled[:-1]).astype(np.float32)
    step, kink = (np.correlate(changes, weights) for weights in _FILTERS)
    power = np.fmax(step * step + kink * kink, 0)
    groups = max(1, len(power) // _GROUP)
    sample = power[: len(power) // groups * groups].reshape(groups, -1)[:, ::2]
    medians = np.sort(sample, axis=1)[:, sample.shape[1] // 2]
    limits = _OUTLIER**2 * np.maximum(medians, np.median(medians))
    found = np.flatnonzero(power > limits.min())
    found = found[power[found] > limits[np.minimum(found // (len(power) // groups), groups - 1)]]
    nearby = power.take(found + np.arange(-_REACH, _REACH + 1)[:, None], mode="clip")
    windows = 2 * (found[power[found] >= nearby.max(axis=0, initial=0)] + _REACH)
    # Whichever of the two shapes it is, the phase is about as far from the mirror as the filters' output.
    reach = np.sqrt(power[windows // 2 - _REACH]) + screening.mean_step[screening.segment_of(windows)]
    # Where the frames are blind to ψm, its step shows only as such a step of the phase, at any phase.
    if not is_blind_to_psi_m(trace.kernel):
        windows = windows[np.abs(np.sin(doubled[windows // 2] / 2)) < reach]
    return np.concatenate([windows, windows + 1])

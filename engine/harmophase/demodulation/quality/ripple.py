"""The amplitude's ripple with the phase, which measures an error that repeats with every fringe.

A wrong ψm, a ghost beam or a skewed fringe adds terms ε exp(ikφ) to the sums Um exp(iφ). Each moves the
amplitude and the phase by the same RMS, and the amplitude is known to be smooth. So its ripple shows the
error even where the samples fit the model perfectly, as they do at N = 4. A fade does not follow the phase.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import GOLDEN, TINY, TURN, FloatArray, IndexArray, bounded, or_zero
from harmophase.demodulation.quality.sensitivity import Sensitivity

_MULTIPLES = np.arange(1, 5, dtype=np.float32)
"""A ghost beam ripples at φ, a wrong ψm at 2φ, and a fringe's third harmonic at 4φ."""
_PRIOR = np.tile([1, 1, 0.3, 0.2], 2)
"""The usual sizes of those terms, relative to each other."""
_PRIORS, _IDENTITY = np.outer(_PRIOR, _PRIOR), np.eye(len(_PRIOR))
_RIDGE = 1e-4
_SPACING, _FEWEST_POINTS, _MOST_POINTS = 2, 64, 512
"""One window in so many is compared with a later one, within these bounds."""
_LEAST_WINDOWS, _LEAST_LAGS = 32, 12
_PHASE_CHANGE = 0.7
"""Radians over which the amplitude is compared: enough for a ripple to show, and little time for a fade."""
_LEAST_CHANGE = 6.0
"""Times the phase's noise. A smaller change is noise, which the amplitude shares."""
_PASSES = 1.8
"""How often the phase must cross its range, or a turn. In one pass a ripple looks like any fade."""
_LARGEST_UNCONFIRMED = 0.15
"""Radians. A larger ripple that was seen in one pass only is taken for a fade."""
_SIGNIFICANT = 45.0
"""Noise alone exceeds this χ² on eight regressors once in three million trials."""
_SPIKE = 5.0
"""Times the mean change of the amplitude. Larger changes are cut down to it."""


class Ripple(NamedTuple):
    """One value for each channel."""

    phase_error: FloatArray
    """RMS, in radians. Each term ε cos(kφ + γ) of ln Um goes with ε sin(kφ + γ) of the phase."""
    confirmed: FloatArray
    """The ripple's RMS, if it came back when the phase did; else 0."""


def spread(count: int, wanted: int) -> IndexArray:
    """At most `wanted` rising positions below `count`, so unevenly spaced that no tone keeps in step."""
    if count <= wanted:
        return np.arange(max(count, 0))
    cells = np.arange(wanted)
    return np.array((cells + cells * GOLDEN % 1) * (count / wanted), dtype=np.int64)


def locked_ripple(
    phase: FloatArray,
    amplitude: NDArray[np.floating],
    sensitivity: Sensitivity | None,
    usual_step: FloatArray,
    phase_noise: FloatArray,
    noise: FloatArray,
) -> Ripple:
    """Fit each channel's ln Um with harmonics of φ. Changes over a short lag are fitted, which takes out a
    fade.

    `noise` is the RMS of ln Um.
    """
    count, found = phase.shape[1], Ripple(*np.zeros((2, len(phase))))
    if count < _LEAST_WINDOWS:
        return found
    lag = np.minimum(np.maximum(_PHASE_CHANGE / (usual_step + TINY), 1), count // _LEAST_LAGS).astype(
        np.int64
    )
    points = 1 + spread(count - 3, min(max(count // _SPACING, _FEWEST_POINTS), _MOST_POINTS))
    rows, later = np.arange(len(phase))[:, None] * count, points + lag[:, None]
    pairs = np.array([rows + points, rows + np.minimum(later, count - 1)])
    angles, levels = phase.take(pairs), amplitude.take(pairs)
    used = (np.minimum(levels[0], levels[1]) > 0) & (later < count - 1)
    number = used.sum(axis=1)
    moved = np.where(used, np.abs(angles[1] - angles[0]), 0).sum(axis=1) / np.maximum(number, 1)
    if not (moving := (number >= _LEAST_WINDOWS // 2) & (moved > _LEAST_CHANGE * phase_noise)).any():
        return found
    if not moving.all():
        pairs, angles, levels = pairs[:, moving], angles[:, moving], levels[:, moving]
        used, number, moved, lag, noise = (each[moving] for each in (used, number, moved, lag, noise))
    levels, angles = np.where(used, levels, 1), or_zero(angles)
    change = np.log(levels[1].astype(np.float64) / levels[0])
    if sensitivity is not None:
        # The amplitude of a linear algorithm follows the phase's rate, which harms no phase.
        steps = phase.take(pairs + 1, mode="clip") - phase.take(pairs - 1, mode="clip")
        gains = sensitivity.log_gain(or_zero(steps) / 2)
        change -= (gains[1] - gains[0]) * used
    limit = _SPIKE * np.abs(change).sum(axis=1, keepdims=True) / number[:, None]
    bounded(change, limit)
    multiples = np.multiply.outer(_MULTIPLES, (angles - TURN * np.rint(angles / TURN)).astype(np.float32))
    waves = np.concatenate([np.cos(multiples), np.sin(multiples)])
    regressors = ((waves[:, 1] - waves[:, 0]) * used).swapaxes(0, 1)
    gram = (regressors @ regressors.swapaxes(1, 2)) * _PRIORS
    projections = (regressors @ change[..., None].astype(np.float32)) * _PRIOR[:, None]
    # The ridge keeps a small swing of the phase from being fitted with large terms that cancel.
    ridge = _RIDGE * gram.trace(axis1=1, axis2=2)[:, None, None] + TINY
    sizes = np.linalg.solve(gram + ridge * _IDENTITY, projections)
    explained = (sizes * projections).sum(axis=(1, 2))
    left = np.maximum(np.square(change).sum(axis=1) - explained, TINY)
    # Where more is left than noise, points within one lag of each other say the same.
    noise_share = np.minimum(2 * noise**2 * number, left) / left
    independent = np.minimum(np.maximum(noise_share * number, count / lag), number) - len(_PRIOR)
    if not (is_real := explained * independent > _SIGNIFICANT * left).any():
        return found
    sizes = sizes[..., 0] * _PRIOR
    turned = np.hstack([sizes[:, len(_MULTIPLES) :], -sizes[:, : len(_MULTIPLES)]])
    of_amplitude, of_phase = np.einsum("kcr,rcp->kcp", np.array([sizes, turned]), waves[:, 0])
    ripple = np.std(of_amplitude, axis=1, where=used)
    error = np.maximum(ripple, np.sqrt(np.mean(of_phase**2, axis=1, where=used)))
    swing = angles[0].max(axis=1, where=used, initial=-np.inf) - angles[0].min(
        axis=1, where=used, initial=np.inf
    )
    confirmed = is_real & (moved * count / lag > _PASSES * np.minimum(swing, TURN))
    found.phase_error[moving] = error * (confirmed | (is_real & (error < _LARGEST_UNCONFIRMED)))
    found.confirmed[moving] = ripple * confirmed
    return found

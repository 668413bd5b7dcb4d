"""The amplitude's ripple with the phase, which measures an error that repeats with every fringe.

A wrong ψm, a ghost beam or a skewed fringe adds terms ε exp(ikφ) to the sums Um exp(iφ). Each moves the
amplitude and the phase by the same RMS, and the amplitude is known to be smooth. So its ripple shows the
error even where the samples fit the model perfectly, as they do at N = 4. A fade does not follow the phase.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import TURN, FloatArray, IndexArray, wrap
from harmophase.demodulation.quality.sensitivity import Sensitivity

_ORDERS = np.arange(1, 5, dtype=np.float32)
"""A ghost beam ripples at φ, a wrong ψm at 2φ, and a fringe's third harmonic at 4φ."""
_PRIOR = np.tile([1, 1, 0.3, 0.2], 2)
"""The usual sizes of those terms, relative to each other."""
_RIDGE = 1e-4
_POINTS = 512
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
_GOLDEN = (np.sqrt(5) - 1) / 2


class Ripple(NamedTuple):
    phase_error: float
    """RMS, in radians. Each term ε cos(kφ + γ) of ln Um goes with ε sin(kφ + γ) of the phase."""
    confirmed: float
    """The ripple's RMS, if it came back when the phase did; else 0."""


NO_RIPPLE = Ripple(0.0, 0.0)


def spread(count: int, wanted: int) -> IndexArray:
    """At most `wanted` rising positions below `count`, so unevenly spaced that no tone keeps in step."""
    if count <= wanted:
        return np.arange(max(count, 0))
    cells = np.arange(wanted)
    return np.array((cells + cells * _GOLDEN % 1) * (count / wanted), dtype=np.int64)


def locked_ripple(
    phase: FloatArray,
    amplitude: NDArray[np.floating],
    sensitivity: Sensitivity | None,
    usual_step: float,
    phase_noise: float,
    noise: float,
) -> Ripple:
    """Fit ln Um with harmonics of φ. Changes over a short lag are fitted, which takes out a slow fade.

    `noise` is the RMS of ln Um.
    """
    count = len(phase)
    if count < _LEAST_WINDOWS:
        return NO_RIPPLE
    lag = int(min(max(_PHASE_CHANGE / (usual_step + 1e-300), 1), count // _LEAST_LAGS))
    points = spread(count - lag, _POINTS)
    points = points[(amplitude[points] > 0) & (amplitude[points + lag] > 0)]
    pairs = np.array([points, points + lag])
    angles, levels = phase[pairs], amplitude[pairs]
    if (
        angles.shape[1] < _LEAST_WINDOWS // 2
        or (moved := np.abs(angles[1] - angles[0]).mean()) < _LEAST_CHANGE * phase_noise
    ):
        return NO_RIPPLE
    change = np.log(levels[1].astype(np.float64) / levels[0])
    if sensitivity is not None:
        # The amplitude of a linear algorithm follows the phase's rate, which harms no phase.
        later, earlier = np.minimum(pairs + 1, count - 1), np.maximum(pairs - 1, 0)
        gains = sensitivity.log_gain(np.nan_to_num(phase[later] - phase[earlier]) / (later - earlier))
        change -= gains[1] - gains[0]
    limit = _SPIKE * np.abs(change).mean()
    change.clip(-limit, limit, out=change)
    multiples = _ORDERS[:, None, None] * wrap(angles).astype(np.float32)
    waves = np.concatenate([np.cos(multiples), np.sin(multiples)]) * _PRIOR[:, None, None]
    regressors = waves[:, 1] - waves[:, 0]
    gram, projections = regressors @ regressors.T, regressors @ change
    # The ridge keeps a small swing of the phase from being fitted with large terms that cancel.
    sizes = np.linalg.solve(gram + (_RIDGE * gram.trace() + 1e-300) * np.eye(len(gram)), projections)
    explained = sizes @ projections
    left = max(change @ change - explained, 1e-300)
    # Where more is left than noise, points within one lag of each other say the same.
    noise_share = min(2 * noise**2 * len(change) / left, 1)
    independent = min(max(noise_share * len(change), count / lag), len(change)) - len(gram)
    if explained * independent <= _SIGNIFICANT * left:
        return NO_RIPPLE
    cosines, sines = np.split(sizes, 2)
    of_amplitude, of_phase = sizes @ waves[:, 0], np.concatenate([sines, -cosines]) @ waves[:, 0]
    error = max(float(np.std(of_amplitude)), float(np.sqrt(np.mean(of_phase**2))))
    if moved * count / lag > _PASSES * min(np.ptp(angles), TURN):
        return Ripple(error, float(np.std(of_amplitude)))
    return Ripple(error, 0.0) if error < _LARGEST_UNCONFIRMED else NO_RIPPLE

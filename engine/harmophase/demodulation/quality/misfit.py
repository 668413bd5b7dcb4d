"""The misfit that lasts, measured on pairs of neighbouring frames all along a trace."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from harmophase.arrays import TINY, BoolArray, FloatArray, IndexArray, bounded, or_zero, tiles
from harmophase.demodulation.quality.frames import degrees_of_freedom, fit_frames, frame_columns
from harmophase.demodulation.quality.ripple import spread
from harmophase.demodulation.quality.screening import SEGMENT, Screening, segment_sums
from harmophase.demodulation.sweep import Trace

_FITTED_SAMPLES, _FITTED_SHARES = 4096, (1 / 512, 1 / 8)
"""So many samples of a channel are fitted, within these shares of it. The screening sees all the rest."""
_POOLED_FREEDOM = 192
"""The degrees of freedom that are averaged for one estimate, which is then good to 7 %."""
_LEAST_PAIRS = 4
_SAMPLES_AT_ONCE = 2**15
_SIGNIFICANT = 5.0
"""Standard errors by which the residuals of neighbouring frames must agree."""
_INTERPOLATION = 0.05 * np.array([-1, 3, -3, 1])
"""Times the phase's third difference: the misfit that a parabola through three phases leaves."""
_LEAST_REMAINDER = 0.03
"""The misfit for each radian of ψm below which a frame says nothing about ψm."""
_LARGEST_POWER = 1e4
"""Of Um²: a misfit far beyond any that means something."""
_TAKEN, _WEAKEST_ECHO = 3.0, 0.45
"""Values a period; and the echo of a foreign sine as strong as the noise, which a test must reveal."""
_SPECTRUM_SAMPLES, _SPECTRUM_PERIODS, _LEAST_SPECTRUM = 2048, 16, 64
_LOWER_QUARTILE = np.log(4 / 3)
"""Of the periodogram of white noise, as a share of its mean."""


@dataclass(frozen=True, eq=False)
class SteadyMisfit:
    """Channels × segments. Misfits are RMS ÷ Um."""

    scatter: FloatArray
    """All that the model leaves, noise included."""
    repeating: FloatArray
    """The part that repeats from one period to the next, as the signal does and noise does not."""
    interpolation: FloatArray
    """The part that may be the checks' own doing, since the phase moves unevenly."""
    psi_m_error: FloatArray
    """The size of the error of ψm that the residuals point to, in radians; 0 unless it stands out."""
    disagreement: FloatArray
    """The mean square by which the frames' own phases differ from those returned, less the frames' noise."""


def measure_misfit(
    screening: Screening, coloured: FloatArray | None, left_out: BoolArray | None
) -> SteadyMisfit:
    """The misfit along a trace, apart from some windows. `coloured` is `coloured_share`, under `ml`."""
    trace = screening.trace
    count, columns = len(trace.windows), len(frame_columns(trace.kernel))
    freedom = max(degrees_of_freedom(trace.kernel), 1)
    fitted = min(
        max(_FITTED_SAMPLES, _FITTED_SHARES[0] * trace.samples.shape[1]),
        _FITTED_SHARES[1] * trace.samples.shape[1],
    )
    around, segments, begins, ends = _pairs(count, int(fitted) // (2 * columns), freedom)
    firsts = around[1]
    table = np.ones((8, len(trace.phase), len(firsts)))
    for rows, part in tiles(*table.shape[1:], max(_SAMPLES_AT_ONCE // (2 * columns), 1)):
        real = None if coloured is None else coloured[rows, segments[part]]
        table[1:, rows, part] = _measure_pairs(
            trace, rows, around[:, part], screening.amplitude[rows, segments[part]], real
        )
    if left_out is not None or trace.void is not None:
        table[:, np.isnan(table.sum(axis=0)) | (left_out is not None and left_out[:, around].any(axis=1))] = 0

    # A huge value is cut down, or it would drown all later ones in the running sum.
    sums = np.zeros((*table.shape[:2], len(firsts) + 1))
    bounded(table, _LARGEST_POWER).cumsum(axis=-1, out=sums[..., 1:])
    totals = sums.take(ends, axis=-1) - sums.take(begins, axis=-1)
    pairs = np.maximum(totals[0], 1)
    scatter, covariance, interpolation, differing, noise, pull, weight = totals[1:] / pairs
    repeats = (covariance > _SIGNIFICANT * scatter * np.sqrt(freedom / pairs) / columns) & (count > 1)
    weight += 2 * columns * _LEAST_REMAINDER**2
    psi_m_error = np.abs(pull) / weight * (pull**2 * pairs > _SIGNIFICANT**2 * scatter * weight)
    sizes = np.sqrt(np.abs([scatter, covariance * repeats, interpolation]))
    # Half of the frames' noise is shared with a linear algorithm, which leaves room for chance.
    return SteadyMisfit(sizes[0], sizes[1], sizes[2], psi_m_error, differing - noise)


@lru_cache(maxsize=8)
def _pairs(count: int, wanted: int, freedom: int) -> tuple[IndexArray, IndexArray, IndexArray, IndexArray]:
    """The windows of pairs with one more on each side, their segments, and the pairs that each segment
    pools."""
    pooled, segments = max(_LEAST_PAIRS, _POOLED_FREEDOM // freedom), max(count // SEGMENT, 1)
    # The first and the last window have a neighbour on one side only, and serve only if there are no others.
    firsts = (
        1 + 2 * spread((count - 2) // 2, max(wanted, pooled // 2, _LEAST_PAIRS))
        if count > 3
        else np.zeros(1, np.int64)
    )
    pooled, of_pairs = min(pooled, len(firsts)), np.minimum(firsts // SEGMENT, segments - 1)
    within = np.bincount(of_pairs, minlength=segments)
    begins = (within.cumsum() - within // 2 - pooled // 2).clip(0, len(firsts) - pooled)
    return np.clip(firsts + np.arange(-1, 3)[:, None], 0, count - 1), of_pairs, begins, begins + pooled


def coloured_share(screening: Screening) -> FloatArray | None:
    """For each segment, the share of `ml`'s residual that may be more than white noise."""
    if (estimate := screening.trace.estimate) is None:
        return None
    table = or_zero(np.array([estimate.first_echo, estimate.second_echo, estimate.misfit**2]))
    table = table.clip(-_LARGEST_POWER, _LARGEST_POWER) * (screening.left_out is None or ~screening.left_out)
    (first, second, power), period = segment_sums(table, screening.edges), screening.trace.kernel.grid.step
    # The tracks take a few values from each period, and leave that as an echo of the opposite sign.
    chance = _TAKEN / period + _SIGNIFICANT / np.sqrt(np.maximum(screening.counts, 1) * period)
    echo = np.hypot(first, second) / (power + TINY)
    return np.where(chance > _WEAKEST_ECHO, 1, np.minimum(echo / _WEAKEST_ECHO / 2, 1) * (echo > chance))


def _measure_pairs(
    trace: Trace, rows: slice, around: IndexArray, amplitude: FloatArray, coloured: FloatArray | None
) -> FloatArray:
    """Values × channels × pairs of frames. `around` holds their windows with one more on each side."""
    channels, pairs = np.arange(len(trace.phase))[rows], amplitude.size
    windows = around[1:3, None].repeat(len(channels), axis=1).reshape(-1)
    of_pairs = channels.repeat(around.shape[1])
    fit = fit_frames(trace, np.concatenate([of_pairs, of_pairs]), windows)
    # The least-squares estimate of ψm's error is the sum of the pulls ÷ the sum of the weights.
    pulls, weights = (np.einsum("qw,qw->w", each, fit.by_psi_m) for each in (fit.residual, fit.by_psi_m))
    of_frames = np.array([fit.variance, fit.correction**2, fit.variance * fit.leverage, pulls, weights])
    variance, differing, noise, pull, weight = (of_frames[:, :pairs] + of_frames[:, pairs:]).reshape(
        5, *amplitude.shape
    )
    covariance = np.einsum("qw,qw->w", fit.residual[:, :pairs], fit.residual[:, pairs:]).reshape(
        amplitude.shape
    )
    power, pull = 2 * amplitude**2, pull / amplitude
    variance, covariance = variance / power, covariance / (power * (len(fit.residual) / 2))
    if trace.estimate is None or coloured is None:
        interpolation = np.square(_INTERPOLATION @ trace.phase[rows, around])
        return np.array([variance, covariance, interpolation, differing / 2, noise / power, pull, weight])
    # `ml` follows the phase more closely than a parabola, so only the misfit that it finds too is real.
    own = trace.estimate.misfit[rows, around[1]] ** 2
    real = np.minimum(own / (variance + TINY), 1) * coloured
    return np.array([own, covariance * real, 0 * own, 0 * own, 0 * own, pull * real, weight])


def noise_floor(trace: Trace, channel: int, window: int) -> float:
    """The RMS of the white noise around a window, in the trace's unit, from the spectrum between its lines.

    It needs no model, so it tells noise from a signal that the model misses. It is 0 for too few samples.
    """
    grid = trace.kernel.grid
    half = int(max(_SPECTRUM_SAMPLES, _SPECTRUM_PERIODS * min(grid.step, grid.length))) // 2
    middle = int(window * grid.step + grid.length / 2)
    with np.errstate(over="ignore", invalid="ignore"):
        values = (
            trace.samples[channel, max(0, middle - half) : middle + half].astype(np.float64)
            / trace.unit[channel]
        )
    if len(values := values[np.abs(values) < 1e100]) < _LEAST_SPECTRUM:
        return 0.0
    taper = np.hanning(len(values))
    power = np.abs(np.fft.rfft((values - values.mean()) * taper)) ** 2 / (taper @ taper)
    return float(np.sqrt(np.quantile(power, 0.25) / _LOWER_QUARTILE))

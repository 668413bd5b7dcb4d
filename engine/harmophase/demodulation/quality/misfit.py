"""The misfit that lasts, measured on pairs of neighbouring frames all along a trace."""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray
from harmophase.demodulation.conversion import convert
from harmophase.demodulation.quality.frames import degrees_of_freedom, fit_frames, frame_columns
from harmophase.demodulation.quality.ripple import spread
from harmophase.demodulation.quality.screening import Screening
from harmophase.demodulation.sweep import Trace

_FITTED_SAMPLES, _FITTED_SHARE = 4096, 1 / 512
"""So many samples of a trace are fitted, or this share if that is more. The screening sees all the rest."""
_POOLED_FREEDOM = 192
"""The degrees of freedom that are averaged for one estimate, which is then good to 7 %."""
_LEAST_PAIRS = 4
_SIGNIFICANT = 5.0
"""Standard errors by which the residuals of neighbouring frames must agree."""
_INTERPOLATION = 0.05
"""Times the phase's third difference: the misfit that a parabola through three phases leaves."""
_LEAST_REMAINDER = 0.03
"""The misfit for each radian of ψm below which a frame says nothing about ψm."""
_LARGEST_POWER = 1e4
"""Of Um²: a misfit far beyond any that means something."""
_LARGEST_BEAT = 3.0
"""Times `ml`'s misfit. A larger change of the amplitude with so little misfit is the light's own."""
_TAKEN, _WEAKEST_ECHO = 3.0, 0.45
"""Values a period; and the echo of a foreign sine as strong as the noise, which a test must reveal."""
_SPECTRUM_SAMPLES, _SPECTRUM_PERIODS, _LEAST_SPECTRUM = 2048, 16, 64
_LOWER_QUARTILE = np.log(4 / 3)
"""Of the periodogram of white noise, as a share of its mean."""


@dataclass(frozen=True, eq=False)
class SteadyMisfit:
    """For each segment. Misfits are RMS ÷ Um."""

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


def measure_misfit(trace: Trace, screening: Screening, damaged: BoolArray | None) -> SteadyMisfit:
    """The misfit along a trace, apart from the windows that brief damage has hit."""
    count, columns = len(trace.windows), len(frame_columns(trace.kernel))
    freedom = degrees_of_freedom(trace.kernel)
    wanted = max(_FITTED_SAMPLES, int(_FITTED_SHARE * len(trace.samples))) // (2 * columns)
    # The first and the last window have a neighbour on one side only, and serve only if there are no others.
    firsts = 1 + 2 * spread((count - 2) // 2, wanted) if count > 3 else np.zeros(1, dtype=np.int64)
    around = np.clip(firsts + np.arange(-1, 3)[:, None], 0, count - 1)
    usable = ~np.isnan(trace.phase[around] + trace.amplitude[around]).any(axis=0)
    if damaged is not None:
        usable &= ~damaged[around].any(axis=0)
    if not usable.all():
        firsts, around = firsts[usable], around[:, usable]
    if not (pairs := len(firsts)):
        return SteadyMisfit(*np.zeros((5, len(screening.counts))))

    segments = screening.segment_of(firsts)
    pooled = min(max(_LEAST_PAIRS, _POOLED_FREEDOM // max(freedom, 1)), pairs)
    coloured = _coloured_share(trace, screening, damaged)[segments]
    table = _measure_pairs(trace, around, screening.amplitude[segments] ** 2, coloured)
    scatter, covariance, interpolation, differing, noise, pull, weight = _moving_means(table, pooled)
    # Half of the frames' noise is shared with a linear algorithm, which leaves room for chance.
    disagreement = differing - noise * (
        1 if trace.estimate is None else 1 + _SIGNIFICANT * np.sqrt(2 / pooled)
    )
    chance = _SIGNIFICANT * scatter * np.sqrt(max(freedom, 1) / pooled) / columns
    repeating = np.where(covariance > chance, covariance, 0) * (count > 1)
    weight += 2 * columns * _LEAST_REMAINDER**2
    psi_m_error = np.where(pull**2 * pooled > _SIGNIFICANT**2 * scatter * weight, np.abs(pull) / weight, 0)
    found = np.array([*np.sqrt(np.abs([scatter, repeating, interpolation])), psi_m_error, disagreement])
    in_segment = np.bincount(segments, minlength=len(screening.counts))
    nearest = in_segment.cumsum() - in_segment // 2
    return SteadyMisfit(*found.take(nearest - pooled // 2, axis=1, mode="clip"))


def _coloured_share(trace: Trace, screening: Screening, damaged: BoolArray | None) -> FloatArray:
    """For each segment, the share of `ml`'s residual that may be more than white noise."""
    if trace.estimate is None:
        return np.ones(len(screening.counts))
    estimate, period = trace.estimate, trace.kernel.grid.step
    table = np.nan_to_num([estimate.first_echo, estimate.second_echo, estimate.misfit**2])
    table = table.clip(-_LARGEST_POWER, _LARGEST_POWER) * (True if damaged is None else ~damaged)
    first, second, power = np.add.reduceat(table, screening.edges[:-1], axis=1)
    # The tracks take a few values from each period, and leave that as an echo of the opposite sign.
    chance = _TAKEN / period + _SIGNIFICANT / np.sqrt(np.maximum(screening.counts, 1) * period)
    echo = np.hypot(first, second) / (power + 1e-300)
    share: FloatArray = np.where(
        chance > _WEAKEST_ECHO, 1, np.minimum(echo / _WEAKEST_ECHO / 2, 1) * (echo > chance)
    )
    return share


def _measure_pairs(trace: Trace, around: IndexArray, power: FloatArray, coloured: FloatArray) -> FloatArray:
    """A column for each pair of frames. `around` holds their windows with one more on each side."""
    fit, pairs = fit_frames(trace, around[1:3].reshape(-1)), len(power)

    def both(values: FloatArray) -> FloatArray:
        return (values[:pairs] + values[pairs:]) / 2

    variance = both(fit.variance) / power
    covariance = np.einsum("qw,qw->w", fit.residual[:, :pairs], fit.residual[:, pairs:]) / (
        len(fit.residual) * power
    )
    # The least-squares estimate of ψm's error is the sum of the pulls ÷ the sum of the weights.
    pull = 2 * both(np.einsum("qw,qw->w", fit.residual, fit.by_psi_m)) / np.sqrt(power)
    weight = 2 * both(np.einsum("qw,qw->w", fit.by_psi_m, fit.by_psi_m))
    if trace.estimate is None:
        interpolation = (_INTERPOLATION * (np.array([-1, 3, -3, 1]) @ trace.phase[around])) ** 2
        differing, noise = both(fit.correction**2), both(fit.variance * fit.leverage) / power
        return np.array([variance, covariance, interpolation, differing, noise, pull, weight])
    # `ml` follows the phase more closely than a parabola, so only the misfit that it finds too is real.
    own = trace.estimate.misfit[around[1]] ** 2
    real = np.minimum(own / (variance + 1e-300), 1) * coloured
    # Its own levels are too smooth to show a beat with another carrier, but those of the frames do.
    beat = (fit.amplitude[:pairs] - fit.amplitude[pairs:]) ** 2 / (2 * power)
    differing, noise = np.minimum(beat * real, _LARGEST_BEAT**2 * own), own * both(fit.amplitude_leverage)
    return np.array([own, covariance * real, 0 * own, differing, noise, pull * real, weight])


def _moving_means(table: FloatArray, length: int) -> FloatArray:
    """Of every `length` consecutive columns. A huge value is cut down, or it would drown all later ones."""
    sums = np.zeros((len(table), table.shape[1] + 1))
    table.clip(-_LARGEST_POWER, _LARGEST_POWER).cumsum(axis=1, out=sums[:, 1:])
    return (sums[:, length:] - sums[:, :-length]) / length


def noise_floor(trace: Trace, window: int) -> float:
    """The RMS of the white noise around a window, in the trace's unit, from the spectrum between its lines.

    It needs no model, so it tells noise from a signal that the model misses. It is 0 for too few samples.
    """
    grid = trace.kernel.grid
    half = int(max(_SPECTRUM_SAMPLES, _SPECTRUM_PERIODS * min(grid.step, grid.length))) // 2
    middle = int(window * grid.step + grid.length / 2)
    data = convert(trace.samples[max(0, middle - half) : middle + half], trace.kernel.modulation)
    values = data.values if data.missing is None else data.values[~data.missing]
    if len(values) < _LEAST_SPECTRUM:
        return 0.0
    taper = np.hanning(len(values))
    power = np.abs(np.fft.rfft((values - values.mean()) * taper)) ** 2 / (taper @ taper)
    return float(np.sqrt(np.quantile(power, 0.25) / _LOWER_QUARTILE)) * data.unit / trace.unit

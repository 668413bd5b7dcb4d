"""A first phase and first levels for each window, from which a fit can start.

With the light's modulation divided out, a period in which the phase stands still is linear in three unknowns:

    u = U0 + X cos s − Y sin s,        X + iY = Um exp(iφ).

Where that fits poorly the phase may be fast, and the rate search of `likelihood` offers a second guess.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration.linearisation import Estimate, Nuisance
from harmophase.calibration.record import PHASE_TERMS, WINDOW_PERIODS, Windows, polynomials
from harmophase.calibration.regime import Regime
from harmophase.calibration.screening import FLAWLESS
from harmophase.likelihood import stretch_phases
from harmophase.model.parameters import AMPLITUDE, DARK, LEVELS, OFFSET, PSI

_LEAST_GAIN = 0.05
"""The light is never taken as dimmer than this, so that dividing by it cannot blow up the noise."""
_RIDGE = 1e-4
"""For each sample. It keeps a period solvable whose cosine and sine look alike."""
_OWN_OFFSET_CHI_SQUARE, _OWN_AMPLITUDE_SHARE = 16.0, 0.3
"""A window starts from the shared levels unless its own differ by four standard errors, or by this share."""
_STRONG_QUANTILE, _LIVELY_SHARE = 0.9, 0.25
"""The shared levels come from the windows with at least this share of a strong window's power."""
_LEAST_POWER_SHARE, _LEAST_AMPLITUDE_SHARE, _LEAST_FRINGE_SHARE = 1e-3, 0.1, 1e-5
"""A window has no fringes below these shares of a strong window's power, of Um, and of Um²."""
_EXTREMES = (0.01, 0.99)
"""The quantiles of the samples that stand for the fringes' trough and crest."""
_LEAST_AMPLITUDE = 1e-6
"""Of the samples' swing. The fit divides by Um."""
_LEAST_PRESENT = 0.6
"""The share of its samples without which a period's phase is not trusted."""
_GAP_WEIGHT = 1e-3
"""Keeps the polynomial of a window solvable that is mostly gaps."""
_SLOW_TERMS = 5
"""Eight phases carry a quartic with some to spare."""
_POOR_SHARE = 0.1
"""A still phase leaves this share of the power at a rate of about 1 rad a period."""
_FAST_RESIDUAL, _FAST_GAIN = 0.6, 1.3
"""The fast guess has more terms, so it must lower the residual or raise the explained power by this
factor."""


@dataclass(frozen=True, eq=False)
class _PeriodFits:
    """The linear fits of all periods, for any offset U0: X + iY = `of_samples` − U0 · `of_offset`."""

    of_samples: NDArray[np.complex128]
    of_offset: NDArray[np.complex128]
    present: FloatArray
    """Windows × periods: the share of the samples that are there."""
    offset: FloatArray
    """Each window's best U0."""
    offset_weight: FloatArray
    variance: FloatArray


def first_guess(windows: Windows, estimate: Estimate, regime: Regime) -> tuple[Estimate, Nuisance, BoolArray]:
    """The estimate with its levels, each window's own start, and which windows have fringes at all.

    An AMPLITUDE of 0 in `estimate` asks for the shared levels too.
    """
    values, bench, power = estimate.values.copy(), estimate.bench, windows.carrier_power
    _, turn = estimate.carrier_on(windows, slice(None), np.arange(float(windows.layout.length)))
    gain = bench.gain(turn)
    steady = (windows.values + (gain - 1) * values[DARK]) / np.maximum(gain, _LEAST_GAIN)
    shift = values[PSI] * bench.shift(turn)
    fits = _fit_periods(steady, shift, windows.present)

    strong = np.quantile(power, _STRONG_QUANTILE)
    live = (windows.usable.mean(axis=1) > 1 / 2) & (power > _LEAST_POWER_SHARE * strong + FLAWLESS)
    lively = power >= _LIVELY_SHARE * strong
    if unknown := not values[AMPLITUDE]:
        values[OFFSET] = np.median(fits.offset[lively])
        if regime.steady_levels:
            values[OFFSET] = np.quantile(steady, _EXTREMES).mean()
    departure = np.square(fits.offset - values[OFFSET]) * fits.offset_weight
    departs = (departure > _OWN_OFFSET_CHI_SQUARE * fits.variance) & (not regime.steady_levels)
    offset = np.where(departs, fits.offset, values[OFFSET])
    phasors = fits.of_samples - offset[:, None] * fits.of_offset
    levels = np.stack([offset, np.median(np.abs(phasors), axis=1)], axis=1)
    phase = _smooth_phase(phasors, fits.present > _LEAST_PRESENT, windows.layout.length)

    if regime.may_be_fast and len(poor := np.flatnonzero(live & (fits.variance > _POOR_SHARE * power))):
        samples = np.where(windows.present[poor], steady[poor], np.nan)
        better, fast_phase, fast_levels = _guess_fast(
            samples, shift[poor], estimate.period / windows.layout.stride, phase[poor]
        )
        phase[poor[better]], levels[poor[better]] = fast_phase[better], fast_levels[better]
    if unknown:
        values[LEVELS] = np.median(levels[lively], axis=0).clip([-np.inf, _LEAST_AMPLITUDE])
    share = levels[:, 1] / values[AMPLITUDE]
    live &= (share > _LEAST_AMPLITUDE_SHARE) & (power > _LEAST_FRINGE_SHARE * values[AMPLITUDE] ** 2)
    levels -= values[LEVELS]
    levels[np.abs(share - 1) <= _OWN_AMPLITUDE_SHARE, 1] = 0
    own = Nuisance(phase[:, : regime.phase_terms], levels * (not regime.steady_levels))
    return replace(estimate, values=values), own, live


def _fit_periods(samples: FloatArray, shift: FloatArray, present: BoolArray) -> _PeriodFits:
    count, length = samples.shape
    run, single = length // WINDOW_PERIODS, shift.astype(np.float32)
    rows = np.stack([np.cos(single), -np.sin(single), np.ones_like(samples), samples], axis=1)
    if not present.all():
        rows *= present[:, None]
    rows = rows.reshape(count, 4, WINDOW_PERIODS, run).transpose(0, 2, 1, 3)
    gram = rows @ rows.swapaxes(-1, -2)
    solved = np.linalg.solve(gram[..., :2, :2] + _RIDGE * run * np.eye(2), gram[..., :2, 2:])
    # The Schur complement of X and Y, summed over a window, holds the equations of its offset.
    rest = (gram[..., 2:, 2:] - gram[..., 2:, :2] @ solved).sum(axis=1)
    weight = rest[:, 0, 0] + FLAWLESS
    offset = rest[:, 0, 1] / weight
    variance = np.abs(rest[:, 1, 1] - offset * rest[:, 0, 1]) / (length - 2 * WINDOW_PERIODS)
    phasors = solved[..., 0, :] + 1j * solved[..., 1, :]
    return _PeriodFits(phasors[..., 1], phasors[..., 0], gram[..., 2, 2] / run, offset, weight, variance)


def _smooth_phase(phasors: NDArray[np.complex128], known: BoolArray, length: int) -> FloatArray:
    """A polynomial through each window's unwrapped phases, of the periods that are `known`."""
    latest = np.maximum.accumulate(
        np.where(known, np.arange(WINDOW_PERIODS), known.argmax(axis=1)[:, None]), 1
    )
    angle = np.unwrap(np.angle(np.take_along_axis(phasors, latest, axis=1)), axis=1)
    basis = polynomials(length)[:_SLOW_TERMS].reshape(_SLOW_TERMS, WINDOW_PERIODS, -1).mean(axis=2)
    weighted = basis * (known + _GAP_WEIGHT)[:, None]
    fitted = np.linalg.solve(weighted @ basis.T, weighted @ angle[..., None])[..., 0]
    return np.pad(fitted, ((0, 0), (0, PHASE_TERMS - _SLOW_TERMS)))


def _guess_fast(
    samples: FloatArray, shift: FloatArray, period: float, slow: FloatArray
) -> tuple[BoolArray, FloatArray, FloatArray]:
    """Where the rate search does better than the `slow` coefficients, and its coefficients and levels."""
    basis = polynomials(samples.shape[1])
    fast = stretch_phases(samples, shift, period) @ basis.T / basis.shape[1]
    _, slow_explained, slow_residual = _regress(samples, np.cos(slow @ basis + shift))
    levels, explained, residual = _regress(samples, np.cos(fast @ basis + shift))
    better = (residual < _FAST_RESIDUAL * slow_residual) | (explained > _FAST_GAIN * slow_explained)
    return better & (levels[:, 1] > 0), fast, levels


def _regress(samples: FloatArray, fringe: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each row's offset and amplitude for a unit fringe, and the variances explained and left."""
    fringe = np.where(np.isnan(samples), np.nan, fringe)
    mean, fringe_mean = np.nanmean(samples, axis=1), np.nanmean(fringe, axis=1)
    covariance = np.nanmean(samples * fringe, axis=1) - mean * fringe_mean
    amplitude = covariance / (np.nanvar(fringe, axis=1) + FLAWLESS)
    levels, explained = np.stack([mean - amplitude * fringe_mean, amplitude], axis=1), amplitude * covariance
    return levels, explained, np.nanvar(samples, axis=1) - explained

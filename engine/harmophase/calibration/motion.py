"""How the fitted phase moves, and whether that is enough for the samples to decide the fit."""

import math

import numpy as np

from harmophase.arrays import FloatArray
from harmophase.calibration.fit import ModelFit
from harmophase.calibration.record import polynomials
from harmophase.calibration.screening import SCATTER
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import AMPLITUDE, BASIC, PSI_RATE, RATE

_TERM_MEAN_CHI_SQUARE, _TERM_PEAK_CHI_SQUARE = 1.2, 30.0
"""A coefficient of the phase is needed if its χ² exceeds these on average, or in any one window."""
_CLEAR_COEFFICIENT = 25.0
"""The χ² from which a coefficient of the phase counts as motion."""
_SPEED_QUANTILE = 0.98
"""Of the rates at all samples examined. The highest ones belong to the polynomials' noisy ends."""
_FIRST_RIPPLE_TERM = 7
"""A polynomial of this degree swings at about a third of the carrier's frequency."""
_MOST_RIPPLE = 0.15
"""Radians RMS. Sawtooth fringes cause half as much, and a wrong period more."""
_SWEPT_COHERENCE, _LOCKED_COHERENCE = 0.7, 0.95
"""The mean phasor of a phase that moves by 0.6 rad RMS, squared, and that of one within 0.3 rad."""
_STILL = 0.01
"""Radians RMS."""
_STILL_RESIDUAL = 0.1
"""A misfit can pass for as many radians of motion, up to this."""
_CREST = 0.2
"""Radians."""
_REPEATING_NOISE, _SURE_CHANGE = 4.0, 0.15
"""Samples that repeat from period to period within this many variances show no motion, unless they change by
this share of Um² beyond the noise."""
_MAX_SLIDE = 0.5
"""Samples by which the sampling instants may slide along the carrier and still count as repeating."""


def _coefficient_chi_squares(fit: ModelFit) -> FloatArray:
    """Windows × coefficients: the χ² that each adds to the lower ones, by the Cholesky factor."""
    factor = np.linalg.cholesky(fit.phase_information[fit.kept])
    gains: FloatArray = np.square(np.einsum("wij,wi->wj", factor, fit.own.phase[fit.kept])) / fit.variance
    return gains


def _clear_coefficients(fit: ModelFit) -> FloatArray:
    clear: FloatArray = fit.own.phase[fit.kept] * (_coefficient_chi_squares(fit) > _CLEAR_COEFFICIENT)
    return clear


def needed_terms(fit: ModelFit) -> int:
    """How many of the phase's coefficients stand out of the noise."""
    gains = _coefficient_chi_squares(fit)
    needed = gains.mean(axis=0) > _TERM_MEAN_CHI_SQUARE + SCATTER / math.sqrt(len(gains))
    needed |= gains.max(axis=0) > _TERM_PEAK_CHI_SQUARE
    # One term more, for a motion that is too small to be seen in any one window.
    return min(int(np.flatnonzero(needed).max(initial=0)) + 2, len(needed))


def _speeds(fit: ModelFit) -> FloatArray:
    """Radians a period, from one value a period: faster motion is distortion that the phase has absorbed."""
    layout = fit.windows.layout
    return np.abs(np.diff(_phases(fit))) * (fit.estimate.period / (layout.run * layout.stride))


def phase_speed(fit: ModelFit) -> float:
    """About the phase's highest rate in the windows, in radians a period."""
    return float(np.quantile(_speeds(fit), _SPEED_QUANTILE))


def typical_speed(fit: ModelFit) -> float:
    return float(np.median(_speeds(fit)))


def _phases(fit: ModelFit) -> FloatArray:
    """Windows × periods: each window's mean phase, and its motion as far as that stands out of the noise."""
    layout, clear = fit.windows.layout, _clear_coefficients(fit)
    clear[:, 0] = fit.own.phase[fit.kept, 0]
    return clear @ polynomials(layout.length)[: clear.shape[1], layout.run // 2 :: layout.run]


def sweeps(fit: ModelFit) -> bool:
    """Whether the phase covers a good part of a fringe, and does not only flip between two opposite
    values."""
    turn = phasor(_phases(fit))
    return bool(max(abs(turn.mean()) ** 2, abs(np.square(turn).mean())) < _SWEPT_COHERENCE)


def is_locked(fit: ModelFit) -> bool:
    """Whether the phase leaps from period to period, yet returns after a few: the samples are one
    waveform."""
    turn = phasor(_phases(fit))
    coherence = [(turn[:, lag:] * turn[:, :-lag].conj()).mean().real for lag in range(1, turn.shape[1])]
    return bool(coherence[0] < _SWEPT_COHERENCE and max(coherence) > _LOCKED_COHERENCE)


def ripples(fit: ModelFit) -> bool:
    """Whether the phase's highest terms are so large that they may stand in for a carrier that was missed."""
    highest = fit.own.phase[fit.kept, _FIRST_RIPPLE_TERM:]
    variances = np.linalg.inv(fit.phase_information[fit.kept]).diagonal(axis1=1, axis2=2) * fit.variance
    excess = np.square(highest) - 2 * variances[:, _FIRST_RIPPLE_TERM:]
    return bool(np.median(excess.sum(axis=1)) > _MOST_RIPPLE**2)


def is_still(fit: ModelFit) -> bool:
    """Whether the phase stays within its noise of one value."""
    error = math.sqrt(fit.variance / np.median(fit.phase_information[fit.kept, 0, 0]))
    by_noise = error * (1 + SCATTER / math.sqrt(fit.kept.sum()))
    return bool(np.std(phasor(_phases(fit))) < _STILL + max(min(fit.residual, _STILL_RESIDUAL), by_noise))


def rests_on_a_crest(fit: ModelFit) -> bool:
    """Whether a still phase is so near 0 or π that the signal has hardly any odd harmonics."""
    return bool(abs(phasor(fit.own.phase[fit.kept, 0]).mean().imag) < _CREST)


def _unknowns(fit: ModelFit) -> int:
    """The phase, and the basic unknowns but the two slopes. As many samples as that have several
    solutions."""
    return int(1 + fit.free[: len(BASIC)].sum() - fit.free[[RATE, PSI_RATE]].sum())


def lacks_motion(fit: ModelFit, least: float, spare: int = 0) -> bool:
    """Whether a period has too few samples for the unknowns, and the phase moves by less than `least` RMS.

    `spare` asks for that many samples beyond the unknowns.
    """
    repeat = _repeat(fit)
    if not repeat or repeat > _unknowns(fit) + spare or (change := change_between_periods(fit)) is None:
        return False
    if change < _repeating(fit) + (least * fit.estimate.values[AMPLITUDE] / 2) ** 2:
        return True
    phase = fit.own.phase[fit.kept] @ polynomials(fit.windows.layout.length)[: fit.own.phase.shape[1]]
    return bool(2 * (1 - abs(phasor(phase).mean())) < least**2)


def repeats_sooner(fit: ModelFit, spare: int) -> bool:
    """Whether the samples repeat after half a period, and that half has too few of them for the unknowns.

    A still phase of 0 or π does this, and then imitates any carrier of twice the frequency.
    """
    half, odd = divmod(_repeat(fit) or 1, 2)
    if odd or half > _unknowns(fit) + spare or (change := change_between_periods(fit, half)) is None:
        return False
    return change < _repeating(fit)


def _repeating(fit: ModelFit) -> float:
    """The change between periods that shows no motion."""
    sure = fit.variance + _SURE_CHANGE * float(fit.estimate.values[AMPLITUDE]) ** 2
    return min(_REPEATING_NOISE * fit.variance, sure)


def _repeat(fit: ModelFit) -> int | None:
    """The samples after which the sampling instants fall on the same places of the carrier again.

    `None` where they slide along it, or take more than two periods, or are too many to repeat often.
    """
    windows = fit.windows
    if windows.layout.stride == 1 and windows.wander is None:
        extent = np.ptp(windows.centres[fit.kept]) + windows.layout.span
        for length in (fit.estimate.period, 2 * fit.estimate.period):
            if abs(length / round(length) - 1) * extent <= _MAX_SLIDE:
                return round(length)
    return None


def change_between_periods(fit: ModelFit, repeat: int | None = None) -> float | None:
    """The samples' variance about their average period, or average `repeat` samples. It needs no model."""
    if not (repeat := repeat or _repeat(fit)):
        return None
    windows, usable = fit.windows, fit.windows.usable[fit.kept]
    place = ((windows.starts[fit.kept, None] + np.arange(windows.layout.length)) % repeat)[usable]
    values = windows.values[fit.kept][usable]
    average = np.bincount(place, values) / np.maximum(np.bincount(place), 1)
    return float(np.square(values - average[place]).sum() / max(len(values) - repeat, 1))

"""Whether the samples decide a solution: that it is a carrier at all, and that it is one of a kind."""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from harmophase.arrays import TINY, TURN, FloatArray, or_zero
from harmophase.calibration.doubts import Findings
from harmophase.calibration.solution import Solution
from harmophase.likelihood.fit import Fit, fit
from harmophase.likelihood.linearisation import carrier_on
from harmophase.likelihood.stretches import Stretches
from harmophase.model.parameters import AMPLITUDE, LIGHT, LIGHT_COS, LIGHT_SIN, PSI, RATE, THETA
from harmophase.numerics.splines import Signal
from harmophase.numerics.stepwise import inverse, price
from harmophase.search import refusals
from harmophase.search.nominal import Nominal
from harmophase.search.record import clipped
from harmophase.search.starts import BLIND_PSI_M

_STILL_MISFIT, _LOCKED_MISFIT = 0.1, 0.04
"""Of the carrier's power. A periodic waveform can come nearly this close to a still phase, white noise apart,
and to one that moves in step with the carrier. Its edges then alias, and look like noise."""
_CLEAR, _WANDER_DEGREE, _SINE_MARGIN = 1e-3, 3, 0.01
"""A sweeping fit that leaves more of the power than the first is compared with a sine, whose size and lag are
cubics in each stretch. It must leave less by this share."""
_DISTINCT_PSI_M = TURN
"""From here on a period holds whole fringes, which no other waveform imitates."""
_LONGEST_UNCONFIRMED_PERIOD = 128
"""Carriers are usually sampled more coarsely than this, and vibrations more finely."""
_MAX_STANDARD_ERROR, _MAX_RELATIVE_ERROR = 0.05, 0.12
"""Radians of ψm or θ, and the same ÷ ψm. A fit that is less sure than this is no calibration."""
_MAX_AMPLITUDE_ERROR = 0.12
"""÷ Um. A trough may run along Um and φ, at a place where it hardly changes ψm."""
_LEAST_REAL_INFORMATION = 0.5
_MAX_AMPLITUDE = 25.0
"""In units of the samples' swing. The tip of a far larger fringe imitates any sine wave."""
_LEAST_MOTION = 0.05
"""Radians RMS. A phase that moves less adds no values to those of one period."""
_SHORTEST_STEADY, _TROUGH_STEPS, _AS_GOOD = 5, 30, 1.1
"""From this N on, a still phase is tried in steady light. That fit has a trough to cross, and must end within
this factor of the variance."""
_JUMP, _IN_JUMPS, _LONE = 0.05, 0.85, 0.1
"""A jump is so large in units of the swing, and jumps make this share of all motion. At most the last share
of them has another three samples on."""
_FAINT = 0.5
"""σ ÷ Um from which noise is the likeliest reason for a vague fit."""


def require_carrier(solution: Solution, nominal: Nominal) -> None:
    """A phase that sweeps vouches for the carrier. Without one, the samples are a single waveform."""
    is_vouched = solution.sweeps and not solution.is_locked
    if not (is_vouched and solution.leaves_less_than(_CLEAR)) and _is_a_sine(solution.fit):
        raise refusals.undetermined(solution.period)
    if is_only_pickup(solution):
        raise refusals.unexplained(nominal.period, BLIND_PSI_M)
    if is_vouched:
        return
    is_rough = (
        solution.fit.unexplained > _LOCKED_MISFIT
        if solution.sweeps
        else solution.misfit_share > _STILL_MISFIT
    )
    if is_rough and solution.psi_m < _DISTINCT_PSI_M:
        misfit = math.sqrt(solution.misfit) / float(solution.fit.model.values[AMPLITUDE])
        raise refusals.too_rough(solution.period, misfit)
    # A still phase under a carrier is the same signal as a vibration with the modulator off.
    if (
        nominal.period is None
        and solution.period > _LONGEST_UNCONFIRMED_PERIOD
        and (solution.is_still or solution.is_locked)
    ):
        raise refusals.carrier_or_vibration(solution.period)


def has_two_levels(samples: FloatArray) -> bool:
    """Whether scaled samples move almost only in lone jumps, and not because they are clipped."""
    steps = np.abs(or_zero(np.diff(samples)))
    is_jump = steps > _JUMP
    if is_jump.sum() < 2 * refusals.MIN_PERIODS or (is_jump[3:] & is_jump[:-3]).sum() > is_jump.sum() * _LONE:
        return False
    return bool(steps[is_jump].sum() > _IN_JUMPS * steps.sum() and clipped(samples[None]).mean() < _LONE)


def _is_a_sine(found: Fit) -> bool:
    """Whether the first or the second harmonic alone fits as well, with a size and a lag that wander slowly.

    That is the drive itself, or a resonance. Ever fainter modulations fit it.
    """
    turn = carrier_on(found.stretches, found.model, found.estimate.own)[1][found.follows, :, None]
    slow = legendre.legvander(np.linspace(-1, 1, turn.shape[1]), _WANDER_DEGREE)
    stretches = found.stretches[found.follows]
    designs = (
        np.dstack([np.ones(turn.shape), wave.real * slow, wave.imag * slow]) for wave in (turn, turn**2)
    )
    return any(
        _fits_as_well(found, stretches, _left(stretches, stretches.values[..., None], each), each)
        for each in designs
    )


def is_only_pickup(solution: Solution) -> bool:
    """Whether the modulator may be off: any slow signal fits as well, with crosstalk and intensity
    modulation."""
    found, layout = solution.fit, solution.fit.stretches.layout
    if found.unexplained < _CLEAR:
        return False
    stretches, values = found.stretches[found.sound], found.stretches.values[found.sound, :, None]
    turn = carrier_on(stretches, found.model, found.estimate.own[found.sound])[1][..., None]
    slow = legendre.legvander(
        np.linspace(-1, 1, layout.length), math.ceil(layout.length / layout.cells.period)
    )
    waves = np.dstack([turn.real, turn.imag])
    # The light is the slow part of the samples, and the second round knows it better.
    pickup: Signal = np.zeros(values.shape)
    for _ in range(2):
        columns = np.dstack([waves, waves * (values - pickup - _left(stretches, values - pickup, slow))])
        left = _left(stretches, np.dstack([columns, values]), slow)
        sizes = np.linalg.lstsq(left[..., :-1].reshape(-1, 4), left[..., -1].ravel())[0]
        pickup = (columns @ sizes)[..., None]
    return _fits_as_well(found, stretches, left @ np.append(-sizes, 1), slow)


def _left(stretches: Stretches, columns: Signal, design: Signal) -> Signal:
    """What a fit of the design to each stretch leaves of the columns."""
    design, columns = design * stretches.usable[..., None], columns * stretches.usable[..., None]
    gram = design.swapaxes(1, 2) @ design
    left: Signal = columns - design @ (inverse(gram, np.zeros(1)) @ (design.swapaxes(1, 2) @ columns))
    return left


def _fits_as_well(found: Fit, stretches: Stretches, residual: Signal, design: Signal) -> bool:
    variance = np.square(residual).sum() / (stretches.counts - design.shape[-1]).sum()
    own = found.variance if len(stretches) == found.follows.sum() else found.sound_variance
    return bool(variance < own * (1 + price(2) / stretches.counts.sum() + _SINE_MARGIN))


def require_determined(findings: Findings, without_terms: Solution, nominal: Nominal) -> Findings:
    """Refuse a fit that lies in a trough of solutions, unless a steady light is all that it needs.

    A trough that only the terms open has a phase all the same, and shows in the standard errors.
    """
    solution, found = findings.solution, findings.solution.fit
    if _is_determined(solution) or (found.model.terms and _is_determined(without_terms)):
        return findings
    if nominal.psi_m and (nominal.period or 0) >= _SHORTEST_STEADY and not found.model.terms:
        values = found.model.values.copy()
        values[LIGHT] = 0
        shared = tuple(place for place in found.unknowns.shared if place not in (LIGHT_SIN, LIGHT_COS))
        estimate = replace(found.estimate, model=replace(found.model, values=values))
        steady = replace(
            solution,
            fit=fit(found.stretches, estimate, replace(found.unknowns, shared=shared), steps=_TROUGH_STEPS),
        )
        if _is_determined(steady) and steady.fit.variance < _AS_GOOD * found.variance:
            return replace(findings, solution=steady, steady_light=True)
    noise = found.residual * math.sqrt(found.spectrum.white_share)
    raise (
        refusals.too_faint(solution.period, noise)
        if noise > _FAINT
        else refusals.undetermined(solution.period)
    )


def _is_determined(solution: Solution) -> bool:
    found = solution.fit
    # The phase is one unknown more and N one less. Without a value to spare, any fault passes unseen.
    if solution.motion < _LEAST_MOTION and solution.distinct_values <= len(found.pooled.places):
        return False
    covariance, values = found.covariance / found.spectrum.inflation, found.model.values
    # Amid the stretches, θ owes nothing to N.
    theta = covariance[THETA, THETA] - covariance[THETA, RATE] ** 2 / (covariance[RATE, RATE] + TINY)
    error = math.sqrt(max(abs(covariance[PSI, PSI]), abs(theta)))
    # Where the levels are tracks, only their prior holds the constant that they count from.
    amplitude_error = math.sqrt(abs(covariance[AMPLITUDE, AMPLITUDE])) * (
        not found.unknowns.bandwidths.levels
    )
    vaguest = min(_MAX_STANDARD_ERROR, _MAX_RELATIVE_ERROR * values[PSI])
    return bool(
        values[AMPLITUDE] < _MAX_AMPLITUDE
        and amplitude_error < _MAX_AMPLITUDE_ERROR * values[AMPLITUDE]
        and error < vaguest * math.sqrt(found.real_information)
        and found.real_information > _LEAST_REAL_INFORMATION
    )

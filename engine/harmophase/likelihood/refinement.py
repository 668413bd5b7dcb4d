"""Gauss-Newton steps on the phase's spline, with offset and amplitude as local nuisance parameters.

At each step the template T = gain · F(φ + shift) + pickup and its slope ∂T/∂φ lose their local offset. Um is
the local regression of the samples on T, and the slope is projected off T in the same way (variable
projection). Neither level can then pass for a change of phase.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import FloatArray
from harmophase.likelihood.knots import Matrix, ratio, smooth
from harmophase.likelihood.spline import DEGREE, PhaseSpline, extend, noise_bandwidth
from harmophase.likelihood.tile import Tile
from harmophase.model import Bench

_MOST_STEPS = 10
_LONGEST_STEP = 1.0
"""Radians. The fringe is linear over no more than this."""
_SETTLED_ERRORS, _SETTLED_MISFIT, _SETTLED_RADIANS = 3.0, 0.5, 2e-6
"""After a step below this sum of standard errors, misfit and radians, the next would be lost in the noise."""
_SLOWER, _SPARSE_PERIOD = 3.0, 8
"""With a shallow modulation or an N below 8 each step leaves more, so it must be this many times smaller."""
_IMPATIENCE = 8.0
"""Each step adds this many squared misfits to that sum. Where the model is far off, steps never settle."""
_LEFT_OF_SMOOTH, _LEFT_PER_RATE, _LEFT_OF_ROUGH, _LEFT_OF_SQUARE = 0.01, 0.1, 0.25, 0.5
"""The start's error is mostly smooth, and one step leaves little of that. These bound what it leaves, as
shares of: the step, the step times the phase's advance a knot, its part near half the carrier, its square."""
_NEIGHBOURS = 3
"""Knots on each side that move on with one that has not settled."""
_LEAST_AMPLITUDE = 0.5
"""In standard errors of Um, were all the local power noise. It keeps steps finite where the fit is lost."""


@dataclass(frozen=True, eq=False)
class Refined:
    """The spline's coefficients, and what the fit found at each knot, in the tile's unit."""

    coefficients: FloatArray
    amplitude: NDArray[Any]
    template_offset: NDArray[Any]
    """What the fringe itself adds to the local offset, ÷ Um."""
    variance: NDArray[Any]
    """Of the residual ÷ Um, in the narrow window."""
    phase_variance: NDArray[Any]


def refine(
    tile: Tile,
    bench: Bench,
    spline: PhaseSpline,
    coefficients: FloatArray,
    kept: slice,
    sum_of_squares: Callable[[Matrix], NDArray[Any]],
) -> Refined:
    """Step until the `kept` spans have settled.

    Each knot stops by the steps around it, so its result does not depend on the tile that holds it.
    """
    knots = tile.knots
    argument = spline.values_less_turns(coefficients)
    argument += tile.shift
    least_power = knots.mean(knots.wide, tile.samples, tile.samples)
    least_power *= _LEAST_AMPLITUDE**2 / knots.effective_samples(knots.wide)
    present_wide, present_narrow = (smooth(window, tile.present) for window in (knots.wide, knots.narrow))
    moving = np.ones(len(coefficients), knots.dtype)
    for number in range(_MOST_STEPS):
        template, slope = _template(tile, bench, argument)
        template_offset = tile.remove_offset(template)
        tile.remove_offset(slope)
        template_power = knots.mean(knots.wide, template, template)
        amplitude = ratio(knots.mean(knots.wide, tile.samples, template), template_power)
        slope -= template * knots.spread(ratio(knots.mean(knots.wide, slope, template), template_power))
        information = knots.mean(knots.wide, slope, slope)

        residual = np.multiply(template, knots.spread(-amplitude), out=template)
        residual += tile.samples
        scale = np.maximum(amplitude, np.sqrt(ratio(least_power, template_power)))
        residual *= ratio(2.0, scale[1:] + scale[:-1])

        step = spline.step(coefficients, slope, residual, information, tile.present > 0)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP) * moving
        coefficients = coefficients + step
        change = spline.values(step)
        argument += change
        residual -= np.multiply(slope, change, out=change)
        squares = sum_of_squares(residual) / _residual_share(tile)
        variance = ratio(smooth(knots.wide, squares), present_wide)
        phase_variance = ratio(variance * noise_bandwidth(knots), information)
        if tile.is_shallow or knots.period < _SPARSE_PERIOD:
            doubt = _SLOWER * np.abs(step)
        else:
            doubt = np.abs(step) if number else _left_by_first_step(step, coefficients)
        moving = np.minimum(moving, _unsettled(doubt, _tolerance(number, variance, phase_variance)))
        if not moving[kept.start : kept.stop + DEGREE].any():
            break
    variance = ratio(smooth(knots.narrow, squares), present_narrow)
    return Refined(coefficients, scale, template_offset, variance, phase_variance)


def _template(tile: Tile, bench: Bench, argument: Matrix) -> tuple[Matrix, Matrix]:
    template, slope = bench.fringe_at(argument)
    template, slope = template * tile.gain, slope * tile.gain
    if tile.pickup is not None:
        template += tile.pickup
    return template, slope


def _residual_share(tile: Tile) -> float:
    """The share of white noise that the phase and the two levels leave in the residual."""
    knots = tile.knots
    # A smoother S takes 2 tr S − tr S² degrees of freedom.
    phase = 1.3 * noise_bandwidth(knots)
    level = 2 * float(knots.wide.max()) - 1 / knots.effective_samples(knots.wide)
    return 1 - phase - 2 * level


def _left_by_first_step(step: NDArray[Any], coefficients: FloatArray) -> NDArray[Any]:
    size: NDArray[Any] = np.abs(step)
    advance = np.abs(coefficients[2:] - coefficients[:-2]).astype(step.dtype) / 2
    share = _LEFT_OF_SMOOTH + _LEFT_PER_RATE * advance + _LEFT_OF_SQUARE * size[1:-1]
    size[1:-1] *= np.minimum(share, 1)
    size[2:-2] += _LEFT_OF_ROUGH * np.abs(step[4:] - 2 * step[2:-2] + step[:-4])
    return size


def _tolerance(number: int, variance: NDArray[Any], phase_variance: NDArray[Any]) -> NDArray[Any]:
    noise = _SETTLED_ERRORS * np.sqrt(phase_variance) + _SETTLED_MISFIT * np.sqrt(variance)
    tolerance: NDArray[Any] = noise + _SETTLED_RADIANS + _IMPATIENCE * number * variance
    return tolerance


def _unsettled(doubt: NDArray[Any], tolerance: NDArray[Any]) -> NDArray[Any]:
    """From 0 for a coefficient that has settled to 1. Having no jump, it cannot magnify a rounding error."""
    excess = np.maximum(doubt / extend(tolerance) - 1, 0)
    spread = np.convolve(excess, np.ones(2 * _NEIGHBOURS + 1, doubt.dtype))[_NEIGHBOURS:-_NEIGHBOURS]
    unsettled: NDArray[Any] = np.minimum(spread, 1)
    return unsettled

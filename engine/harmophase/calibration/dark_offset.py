"""When and how a fit moves the dark offset.

The samples' first harmonic gives the product m (U0 − dark) of the light's depth m and its lit offset. Only
the fringes' own modulation, m Um, gives m itself and so the dark offset. That evidence is weak, and the
product is not linear in the two.
"""

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.calibration.screening import TINY, inverse, solve_step
from harmophase.model.parameters import AMPLITUDE, DARK, LIGHT, OFFSET

_DARK_CHI_SQUARE, _DARK_SHARE, _DARK_FLOOR = 36.0, 0.02, 1e-14
"""A dark offset is fitted once it gains six standard errors, this share of the misfit, and more variance than
rounding leaves."""
_FEIGNED_DEPTH = 0.5
"""A dark offset is left alone where the misfit could feign this depth of intensity modulation."""
_FAR_LIT, _FARTHEST_DARK = 2.0, 1e6
"""Crosstalk is imitated by a faint modulation of a far offset. From the first, in Um, the offset outweighs
the fringe in what the depth does; the second, in scaled samples, keeps it finite."""


def moves_dark(
    total: FloatArray, free: BoolArray, prior: FloatArray, away: FloatArray, freedom: float
) -> bool:
    """Whether a step should fit the dark offset, which shows only in the depth of the intensity modulation.

    A distortion does not average out. Where one as large as the residual could feign any depth, the two would
    run away together.
    """
    wider = free | (np.arange(len(free)) == DARK)
    misfit = solve_step(total, wider, prior, away)[1]
    if misfit * inverse(total, wider, prior)[LIGHT, LIGHT].diagonal().max() > _FEIGNED_DEPTH**2:
        return False
    if free[DARK]:
        return True
    tied = solve_step(total, free, prior, away)[1]
    return tied - misfit > max(_DARK_CHI_SQUARE / freedom, _DARK_SHARE) * tied + freedom * _DARK_FLOOR


def step_with_dark(values: FloatArray, step: FloatArray) -> FloatArray:
    """The values after a step, which is taken as linear in the product."""
    advanced = values + step
    light, lit, lit_step = advanced[LIGHT], values[OFFSET] - values[DARK], step[OFFSET] - step[DARK]
    product = light * lit + values[LIGHT] * lit_step
    if power := float(light @ light):
        lit = np.clip(product @ light / power, -_FARTHEST_DARK, _FARTHEST_DARK)
    advanced[DARK] = advanced[OFFSET] - lit
    if abs(lit) > _FAR_LIT * values[AMPLITUDE]:
        advanced[LIGHT] = product / lit
    return advanced


def tying_cost(values: FloatArray, covariance: FloatArray, zero: float) -> float:
    """About the χ² that a dark offset of `zero` would add: the depth must then change to keep the product."""
    light, lit = values[LIGHT], values[OFFSET] - zero
    if not (lit and light.any()):
        return 0.0
    change = (zero - values[DARK]) / lit
    return float(change**2 * (light @ light) ** 2 / (light @ covariance[LIGHT, LIGHT] @ light + TINY))

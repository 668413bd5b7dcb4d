"""Does the phase behind a disturbance continue the phase before it, or its mirror image?

Half a period of lost samples turns θ into θ + π, which gives the samples of −φ. They fit the model perfectly,
so only the phase's continuity can tell. One cubic with a step is fitted through the windows on both sides.
"""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray, wrap
from harmophase.demodulation.sweep import Trace

SIDE = 8
"""Windows on each side of a disturbance that are taken as sound."""
_DEGREE = 3
_LEAST_SIDE = 4
_LOST_PERIODS = 1.6
"""A mirror image may be early or late by so many periods, those that were lost or repeated."""
_BETTER = 2.5
"""The ratio of two sums of squares at which the smaller is taken as the truth: 4σ in noise."""
_SMOOTH, _FAR_BETTER = 0.02, 15.0
"""Where the cubic misses the phase by more than this RMS, a mirror image is ruled out only at this ratio."""
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Bridge:
    """One value for each disturbance. Without windows on both sides, `spanned` is false and the rest void."""

    spanned: BoolArray
    jump: FloatArray
    """The size of the phase's step, in radians, whole turns included."""
    jump_error: FloatArray
    rate_change: FloatArray
    """By how much the phase's steps next to the disturbance differ between its two sides."""
    mirrored: BoolArray
    """The mirror image joins up, and the phase itself does not."""
    mirror_misfit: FloatArray
    """The RMS by which the mirror image misses the cubic."""
    unmirrored: BoolArray
    """The phase joins up clearly better than its mirror image."""
    level_step: FloatArray
    """The larger step of the amplitude and the offset, less three standard errors, in the trace's unit."""


def sides(first: IndexArray, last: IndexArray) -> IndexArray:
    """Disturbances × 2 SIDE: the windows before and behind each. They may lie outside the trace."""
    return np.concatenate(
        [first[:, None] - np.arange(SIDE, 0, -1), last[:, None] + 1 + np.arange(SIDE)], axis=1
    )


def bridge(trace: Trace, first: IndexArray, last: IndexArray) -> Bridge:
    wanted = sides(first, last)
    windows = wanted.clip(0, len(trace.windows) - 1)
    phase = trace.phase[windows]
    known = (windows == wanted) & ~np.isnan(phase)
    spanned = known.reshape(-1, 2, SIDE).sum(axis=2).min(axis=1) >= _LEAST_SIDE
    behind = np.arange(2 * SIDE) >= SIDE

    phase = phase - np.pi * np.rint(np.fmax.reduce(phase, axis=1, keepdims=True) / np.pi)
    series = np.stack(
        [phase, np.where(behind, -phase, phase), trace.amplitude[windows], trace.offset[windows]], 2
    )
    series[~known] = 0
    reach = (last - first)[:, None] / 2 + SIDE
    time = (wanted - (first + last)[:, None] / 2) / reach
    terms = np.stack([*(time**power for power in range(_DEGREE + 1)), np.broadcast_to(behind, time.shape)], 2)
    solver = np.linalg.pinv(terms * known[..., None])
    fitted = solver @ series
    squares = (np.square(series - terms @ fitted) * known[..., None]).sum(axis=1) + _ROUNDING**2
    steps, leverage = fitted[:, -1], np.square(solver[:, -1]).sum(axis=1, keepdims=True) + _ROUNDING
    errors = np.sqrt(squares * leverage / np.maximum(known.sum(axis=1, keepdims=True) - _DEGREE - 2, 1))

    # The sums of squares with the step held at whole turns, or within the time that a loss would skip.
    speed = np.abs(fitted[:, 1, 1]) / reach[:, 0]
    straight = squares[:, 0] + wrap(steps[:, 0]) ** 2 / leverage[:, 0]
    beyond = np.maximum(np.abs(wrap(steps[:, 1])) - _LOST_PERIODS * speed, 0)
    mirror = squares[:, 1] + beyond**2 / leverage[:, 0]
    return Bridge(
        spanned=spanned,
        jump=np.abs(steps[:, 0]),
        jump_error=errors[:, 0],
        rate_change=np.abs(series[:, SIDE - 2 : SIDE + 2, 0] @ np.array([1, -1, -1, 1])),
        mirrored=spanned & (mirror * _BETTER < straight) & (mirror < _BETTER * squares[:, 1]),
        mirror_misfit=np.sqrt(mirror / (2 * SIDE)),
        unmirrored=spanned
        & (straight * np.where(straight < 2 * SIDE * _SMOOTH**2, _BETTER, _FAR_BETTER) < mirror),
        level_step=(np.abs(steps[:, 2:]) - 3 * errors[:, 2:]).max(axis=1) * spanned,
    )

"""Unwrapping by whole turns: a phase is its angle plus 2π times an integer, so no rounding builds up."""

import math

import numpy as np

from harmophase.arrays import TURN, FloatArray, IndexArray

FAST_STEP = 0.75 * np.pi
"""A step between phases that is close enough to π for its direction to be in doubt."""


def turns_between(angle: float, reference: float | None) -> int:
    """The turns to add to `angle` to bring it within π of `reference`, or into (−π, π] without one."""
    return -math.ceil((angle - (reference or 0.0)) / TURN - 0.5)


class Unwrapper:
    """Unwraps consecutive blocks of finite angles, and notes the steps close to π."""

    def __init__(self, previous_phase: float | None) -> None:
        self._angle = previous_phase
        self._turns = 0.0

    def __call__(self, angles: FloatArray, out: FloatArray) -> IndexArray:
        """Write the unwrapped phases to `out`, and return the positions of the fast steps."""
        if self._angle is None:
            self._angle = angles[0] + TURN * turns_between(angles[0], None)
        steps = np.empty_like(angles)
        steps[0] = angles[0] - self._angle
        np.subtract(angles[1:], angles[:-1], out=steps[1:])
        # Wraps and fast steps are few, so all further work is on them alone.
        large = np.flatnonzero(np.abs(steps) > FAST_STEP)
        jumps = np.rint(steps[large] / TURN)
        turns = self._turns - np.concatenate([[0.0], np.cumsum(jumps)])
        edges = np.concatenate([[0], large, [len(angles)]])
        np.add(angles, (TURN * turns).repeat(edges[1:] - edges[:-1]), out=out)
        self._angle, self._turns = angles[-1], turns[-1]
        fast: IndexArray = large[np.abs(steps[large] - TURN * jumps) > FAST_STEP]
        return fast

"""Unwrapping by half turns: a phase is an arctangent plus π times an integer, so no rounding builds up."""

import math

import numpy as np

from harmophase.arrays import TURN, FloatArray


def turns_between(angle: float, reference: float | None) -> int:
    """The turns to add to `angle` to bring it within π of `reference`, or into (−π, π] without one."""
    return -math.ceil((angle - (reference or 0.0)) / TURN - 0.5)


def unwrap(sine: FloatArray, cosine: FloatArray, previous_phase: float | None, out: FloatArray) -> None:
    """Write the angles of these finite pairs to `out`, each within π of the one before.

    The first follows `previous_phase`, or lies in (−π, π]. This takes a third of the time of `arctan2`.
    """
    with np.errstate(divide="ignore", over="ignore"):
        np.arctan(np.divide(sine, cosine, out=out), out=out)
    # The arctangent jumps by π only where the cosine changes its sign. Those places are few.
    negative = np.signbit(cosine)
    changes = (negative[1:] != negative[:-1]).nonzero()[0]
    half_turns = np.empty(len(changes) + 1)
    half_turns[0] = negative[0] + 2 * turns_between(out[0] + np.pi * negative[0], previous_phase)
    np.copysign(1, out[changes] - out[changes + 1], out=half_turns[1:])
    ends = np.concatenate([[-1], changes, [len(out) - 1]])
    out += (np.pi * half_turns.cumsum()).repeat(ends[1:] - ends[:-1])


def last_finite(phase: FloatArray, default: float | None) -> float | None:
    if len(phase) and not math.isnan(phase[-1]):
        return float(phase[-1])
    finite = ~np.isnan(phase[::-1])
    return float(phase[-1 - finite.argmax()]) if finite.any() else default

"""Unwrapping by half turns: a phase is an arctangent plus π times an integer, so no rounding builds up."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import TURN, FloatArray

_DROPPED_BITS = 16
"""Of a float32. The other 16 choose a tabulated tangent, which is then within 2⁻⁸ of the wanted one."""
_MIDDLE = 1 << (_DROPPED_BITS - 1)
_STEEPEST = 1e30
_LEAST_FOR_TABLE = 4096
"""For fewer values, as in a stream's push, the many passes of the faster method cost more than they save."""


def arctan_in_place(tangent: FloatArray) -> None:
    """`np.arctan` to 6e-15 rad in half its time, which is a third of all that 4+1 takes.

    NumPy has no vectorised arctangent on most processors. With k from a table,
    arctan t = arctan k + r − r³/3, where r = (t − k) / (1 + t k).
    """
    tangent.clip(-_STEEPEST, _STEEPEST, out=tangent)
    bits = tangent.astype(np.float32).view(np.uint32)
    bits >>= _DROPPED_BITS
    base = _arctangents().take(bits.astype(np.intp), mode="wrap")
    nearest = _tangents(bits)
    work = tangent * nearest
    work += 1
    tangent -= nearest
    tangent /= work
    np.multiply(tangent, tangent, out=work)
    work *= -1 / 3
    work += 1
    tangent *= work
    tangent += base


def _tangents(leading_bits: NDArray[np.uint32]) -> FloatArray:
    """The middle one of the float32 values that begin with these bits."""
    bits = leading_bits << _DROPPED_BITS
    bits |= _MIDDLE
    return bits.view(np.float32).astype(np.float64)


@cache
def _arctangents() -> FloatArray:
    with np.errstate(invalid="ignore"):
        return np.arctan(_tangents(np.arange(1 << (32 - _DROPPED_BITS), dtype=np.uint32)))


def turns_between(angle: float, reference: float | None) -> int:
    """The turns to add to `angle` to bring it within π of `reference`, or into (−π, π] without one."""
    return -math.ceil((angle - (reference or 0.0)) / TURN - 0.5)


def unwrap(sine: FloatArray, cosine: FloatArray, previous_phase: float | None, out: FloatArray) -> None:
    """Write the angles of these finite pairs to `out`, each within π of the one before.

    The first follows `previous_phase`, or lies in (−π, π].
    """
    if len(out) < _LEAST_FOR_TABLE:
        np.arctan2(sine, cosine, out=out)
        turns = np.empty(len(out))
        turns[0] = turns_between(out[0], previous_phase)
        np.rint((out[:-1] - out[1:]) / TURN, out=turns[1:])
        out += TURN * turns.cumsum()
        return
    with np.errstate(divide="ignore", over="ignore"):
        np.divide(sine, cosine, out=out)
    arctan_in_place(out)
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

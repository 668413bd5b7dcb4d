"""Unwrapping by half turns: a phase is an arctangent plus π times an integer, so no rounding builds up."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import TURN, BoolArray, FloatArray, or_zero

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


def turns_between(angle: FloatArray, reference: FloatArray) -> FloatArray:
    """The turns to add to `angle` to bring it within π of `reference`, or into (−π, π] where that is NaN."""
    return np.floor((or_zero(reference) - angle) / TURN + 0.5)


def unwrap(sine: FloatArray, cosine: FloatArray, previous_phase: FloatArray, out: FloatArray) -> None:
    """Write the angles of these finite pairs to `out`, each within π of the one before it in its row.

    The first follows `previous_phase`, or lies in (−π, π] where that is NaN. `out` must be contiguous.
    """
    if out.size < _LEAST_FOR_TABLE:
        np.arctan2(sine, cosine, out=out)
        turns = np.empty(out.shape)
        turns[:, 0] = turns_between(out[:, 0], previous_phase)
        np.rint((out[:, :-1] - out[:, 1:]) / TURN, out=turns[:, 1:])
        out += TURN * turns.cumsum(axis=1)
        return
    with np.errstate(divide="ignore", over="ignore"):
        np.divide(sine, cosine, out=out)
    arctan_in_place(flat := out.reshape(-1))
    # The arctangent jumps by π only where the cosine changes its sign. Those places are few.
    negative, begins = np.signbit(cosine), np.ones(out.shape, dtype=np.bool_)
    np.not_equal(negative[:, 1:], negative[:, :-1], out=begins[:, 1:])
    runs = begins.reshape(-1).nonzero()[0]
    half_turns = np.copysign(1, flat[runs - 1] - flat[runs]).cumsum()
    rows = np.searchsorted(runs, np.arange(len(out) + 1) * out.shape[1])
    firsts = negative[:, 0] + 2 * turns_between(out[:, 0] + np.pi * negative[:, 0], previous_phase)
    half_turns += (firsts - half_turns[rows[:-1]]).repeat(rows[1:] - rows[:-1])
    flat += (np.pi * half_turns).repeat(np.concatenate([runs[1:], [len(flat)]]) - runs)


def unwrap_across(
    void: BoolArray, sine: FloatArray, cosine: FloatArray, previous_phase: FloatArray, out: FloatArray
) -> None:
    """As `unwrap`, with NaN for the `void` pairs. The turns are counted as if those were not there."""
    latest = np.maximum.accumulate(np.where(void, 0, np.arange(1, void.shape[1] + 1)), axis=1)
    before = or_zero(previous_phase)[:, None]
    held = (
        np.take_along_axis(np.hstack([wave(before), values]), latest, axis=1)
        for wave, values in ((np.sin, sine), (np.cos, cosine))
    )
    unwrap(next(held), next(held), previous_phase, out)
    out[void] = np.nan


def last_finite(phase: FloatArray, default: FloatArray) -> FloatArray:
    """Of each row."""
    if not phase.shape[1]:
        return default
    if not math.isnan(phase[:, -1].sum()):
        return phase[:, -1].copy()
    last = phase[np.arange(len(phase)), -1 - np.isnan(phase[:, ::-1]).argmin(axis=1)]
    return np.where(np.isnan(last), default, last)

"""Read the reference's phase ρ in segments of a few periods.

A sine is A sin(2π i / N + ρ), and a pulse rises where 2π i / N + ρ is a whole turn.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harmophase.arrays import TURN, FloatArray, IndexArray, SampleArray, wrap
from harmophase.modulation import carrier_phase

_PERIODS, _LEAST_SAMPLES = 4, 32
"""A segment is short enough to follow a wander, and long enough to tell a carrier from noise."""
MAX_SCATTER = 0.3
"""Radians. A segment whose phase has a larger standard error holds no carrier."""
_FADED = 0.05
"""Of the surveyed amplitude. Less than this is pickup in a cable that has come loose."""
_SINE_TERMS, _HARMONICS = 5, range(2, 6)
"""A sine with its offset and slopes, and the harmonics that are fitted beside it if they do not alias."""
_LIMIT = 3.0
"""Scaled samples are cut off here, so that a spike weighs no more than a few samples."""
_MAX_MISSING = 0.15
_REFILLS = 3
"""Missing samples take the fitted sine's values. Each round shrinks their error by twice their share."""
_HYSTERESIS = 0.5
"""A pulse must pass from below −0.5 to above 0.5, so that noise on its levels makes no edge."""
_LEAST_EDGES, _MOST_EDGES = 0.45, 2.0
"""Shares of the expected number: of the edges that agree on a phase, and of all edges."""


@dataclass(frozen=True)
class ReferenceShape:
    """What a reference looks like. Its samples are read as (sample − middle) ÷ swing, from −1 to 1."""

    period: float
    """In samples."""
    middle: float
    swing: float
    duty: float | None = None
    """The share of a period for which a pulse is high; `None` for a sine."""
    edge_step: float = 0.0
    """Samples by which a pulse can move unseen: 1 if its edges fall between two samples, 0 for slow ones."""
    averaged: int = 1
    """How many samples of a noisy pulse are averaged before its edges are sought."""
    scatter: float = 0.0
    """The standard error of one segment's phase, in radians."""

    def scaled(self, samples: SampleArray) -> FloatArray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = (samples.astype(np.float64) - self.middle) / self.swing
        values[np.isinf(values)] = np.nan
        return np.clip(values, -_LIMIT, _LIMIT, out=values)

    def ideal(self, carrier: FloatArray) -> FloatArray:
        """The scaled samples at these phases of the carrier."""
        return (
            np.sin(carrier) if self.duty is None else np.where(carrier % TURN < TURN * self.duty, 1.0, -1.0)
        )


@dataclass(frozen=True, eq=False)
class SegmentPhases:
    """One value for each segment."""

    phase: FloatArray
    """ρ, less whole turns; NaN where the segment holds no carrier."""
    amplitude: FloatArray
    residual: FloatArray
    """The variance that a sine leaves; 0 for a pulse."""


def segment_length(period: float) -> int:
    return round(period * max(_PERIODS, math.ceil(_LEAST_SAMPLES / period)))


def read_segments(
    shape: ReferenceShape, period: float, start: int, values: FloatArray, lead: int = 0
) -> SegmentPhases:
    """The whole segments in scaled `values[lead:]`, which begin at the record index `start`.

    ρ is counted against `period`. The `lead` samples before them tell whether a pulse was high or low.
    """
    length = segment_length(period)
    count = (len(values) - lead) // length
    values = values[: lead + count * length]
    first = carrier_phase(period, 0.0, start, 1)[0]
    if shape.duty is not None:
        return _read_pulses(rising_edges(values, shape.averaged), lead, count, period, first)
    found = _read_sine(values[lead:].reshape(count, length), period)
    carrier = first + TURN * (np.arange(count) * length / period % 1)
    return SegmentPhases(wrap(found.phase - carrier), found.amplitude, found.residual)


@lru_cache(maxsize=1)
def _sine_fit(period: float, length: int) -> tuple[FloatArray, FloatArray]:
    """An orthonormal basis, and the rows that turn its coefficients into those of sine and cosine.

    Two slopes keep a carrier that is slightly off `period` from leaking into the phase, and the harmonics
    keep a distorted drive from doing so.
    """
    carrier, time = TURN / period * np.arange(length), np.linspace(-1, 1, length)
    sine, cosine = np.sin(carrier), np.cos(carrier)
    orders = [order for order in _HARMONICS if 2 * order + 1 <= period]
    harmonics = [wave(order * carrier) for order in orders for wave in (np.sin, np.cos)]
    columns = np.stack([sine, cosine, np.ones(length), time * sine, time * cosine, *harmonics], axis=1)
    basis, factor = np.linalg.qr(columns)
    return basis.astype(np.float64), np.linalg.inv(factor)[:2].astype(np.float64)


def _read_sine(rows: FloatArray, period: float) -> SegmentPhases:
    """Least squares in each row. The phase belongs to its first sample."""
    length = rows.shape[1]
    basis, to_quadratures = _sine_fit(period, length)
    missing = np.isnan(rows)
    if len(holed := np.flatnonzero(missing.any(axis=1))):
        rows = np.where(missing, 0.0, rows)
        for _ in range(_REFILLS):
            rows[holed] = np.where(missing[holed], rows[holed] @ basis @ basis.T, rows[holed])
    shares = rows @ basis
    sine, cosine = to_quadratures @ shares.T
    unexplained = np.einsum("ij,ij->i", rows, rows) - np.square(shares[:, :_SINE_TERMS]).sum(axis=1)
    amplitude, residual = np.hypot(sine, cosine), np.abs(unexplained) / (length - _SINE_TERMS)
    clear = (amplitude > _FADED) & (2 * residual / length < np.square(MAX_SCATTER * amplitude))
    clear[holed] &= missing[holed].mean(axis=1) < _MAX_MISSING
    return SegmentPhases(np.where(clear, np.arctan2(cosine, sine), np.nan), amplitude, residual)


class Edges(NamedTuple):
    """A pulse's rising edges."""

    trigger: IndexArray
    """The first sample that is clearly high."""
    time: FloatArray
    """Where the straight line between two samples last rose through 0 before that."""
    step: FloatArray
    """The rise in that one step, had there been no averaging."""


def rising_edges(values: FloatArray, averaged: int = 1) -> Edges:
    """As a Schmitt trigger finds them in a moving average of the scaled samples."""
    if averaged > 1 and len(values):
        padded = np.pad(values, (averaged - 1, 0), mode="edge")
        values = np.convolve(padded, np.full(averaged, 1 / averaged), "valid")
    state = (values > _HYSTERESIS).view(np.int8) - (values < -_HYSTERESIS).view(np.int8)
    entries = np.flatnonzero(np.diff(state, prepend=np.int8(0)))
    entries = entries[state[entries] != 0]
    rises = np.flatnonzero(np.diff(state[entries]) > 0)
    crossings = np.concatenate([[-1], np.flatnonzero((values[:-1] <= 0) & (values[1:] > 0))])
    trigger = entries[rises + 1]
    before = crossings[np.searchsorted(crossings, trigger) - 1]
    # An edge inside a gap has no crossing of its own.
    seen = before >= entries[rises]
    trigger, before = trigger[seen], before[seen]
    step = values[before + 1] - values[before]
    return Edges(trigger, before - values[before] / step - (averaged - 1) / 2, step * averaged)


def _read_pulses(edges: Edges, lead: int, count: int, period: float, first: float) -> SegmentPhases:
    """The mean direction of the edges' phases in each segment."""
    length, new = segment_length(period), edges.trigger >= lead
    segment = (edges.trigger[new] - lead) // length
    phase = -first - TURN * ((edges.time[new] - lead) / period % 1)
    sine, cosine = (np.bincount(segment, wave(phase), count) for wave in (np.sin, np.cos))
    agreeing, every = np.hypot(sine, cosine), np.bincount(segment, minlength=count)
    clear = (agreeing > _LEAST_EDGES * length / period) & (every <= _MOST_EDGES * length / period)
    return SegmentPhases(np.where(clear, np.arctan2(sine, cosine), np.nan), np.ones(count), np.zeros(count))

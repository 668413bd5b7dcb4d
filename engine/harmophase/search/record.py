"""Bounded reading of a record: scaled excerpts, and stretches to fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harmophase.arrays import GOLDEN, TURN, BoolArray, FloatArray, SampleArray
from harmophase.checks import sample_array
from harmophase.likelihood.stretches import Layout, Stretches
from harmophase.numerics.splines import Signal
from harmophase.problems import HarmophaseError
from harmophase.search import refusals

MAX_READ = 2**23
"""The most samples that one step reads, however large N is."""
_PROBES, _PROBE_LENGTH = 64, 512
"""The record's scale comes from so many short stretches."""
_TAIL = 20
"""A probe's swing leaves out this part of its samples at each end, so that glitches do not set the scale."""
_ACTIVE_SHARE = 1 / 8
"""Of the largest swing. A probe with less has no fringes."""
_CENTRE_QUANTILES = (0.5, 0.1, 0.9)
"""Of the probes' medians, whose range is the swing where a period is far longer than a probe."""
_ROUNDING_SHARE, _LARGEST = 1e-14, 1e300
"""A swing below this share of the mean is rounding. Differences of larger samples would overflow."""
FEWEST_STRETCHES = 4
_LEAST_POWER_SHARE, _STRONG_QUANTILE = 1e-3, 0.9
"""A stretch with less than this share of a strong one's power has no fringes."""
_SPIKE = 5.0
"""Half swings from the median. Noise alone would have to reach 8 standard deviations."""
_RAIL_EXCESS = 4
"""A rail holds more than this many samples, and this many times as many as the next value."""
_PIECES = 4
_WILD = 1e4
"""Scaled samples beyond this are glitches or markers of missing data."""

Wander = Callable[[FloatArray], FloatArray]
"""From sample indices, counted from the first sample, to the radians that a reference adds to the carrier."""


class Sliceable(Protocol):
    """An array, a list, or a file too large for memory."""

    def __len__(self) -> int: ...
    def __getitem__(self, part: slice, /) -> Any: ...


def one_channel(samples: Any) -> SampleArray:
    if (array := sample_array(samples)).ndim != 1:
        raise not_one_channel()
    return array


def not_one_channel() -> HarmophaseError:
    return HarmophaseError(
        "invalid_samples",
        "calibrate takes one channel at a time: a flat list of samples. For several, use calibrate_channels.",
        "samples",
    )


@dataclass(frozen=True)
class Scale:
    """Samples are fitted as (sample − centre) ÷ unit, which makes the fringes' amplitude about 1."""

    centre: float
    unit: float

    @property
    def zero(self) -> float:
        """Where a sample of 0 lands."""
        return -self.centre / self.unit

    def apply(self, samples: SampleArray) -> FloatArray:
        """Scaled samples, NaN where they are missing."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = (samples.astype(np.float64) - self.centre) / self.unit
        return np.where(np.abs(values) < _WILD, values, np.nan)


def screened(
    layout: Layout, starts: FloatArray, values: Signal, wander: Signal | None, group: int = 0
) -> Stretches:
    """Scaled samples as stretches, in which those that are missing, spikes, clipped or all equal are not
    usable.

    Each `group` of stretches has rails of its own; by default all have the same.
    """
    present = np.isfinite(values) & ~_spikes(values)
    usable = present & ~clipped(np.where(present, values, np.nan), group)
    usable &= (values != values[:, :1]).any(axis=1, keepdims=True)
    if not present.all():
        means = values.sum(axis=1, where=present) / np.maximum(present.sum(axis=1), 1)
        values = np.where(present, values, means[:, None].astype(values.dtype))
    return Stretches(layout, starts, values, usable, wander)


def with_fringes(stretches: Stretches) -> BoolArray:
    """The stretches that are neither mostly gaps nor dark."""
    power = stretches.carrier_power * (stretches.counts > stretches.layout.length / 2)
    lit: BoolArray = power > _LEAST_POWER_SHARE * np.quantile(power, _STRONG_QUANTILE) + _ROUNDING_SHARE
    return lit


def _spikes(values: FloatArray) -> BoolArray:
    """Samples far outside both their stretch's swing and the record's."""
    if not (spikes := np.abs(values) > _SPIKE).any():
        return spikes
    # Gaps sort last, so each stretch's quantiles lie among its first `known` samples.
    known, ordered = np.isfinite(values).sum(axis=1, keepdims=True), np.sort(values)
    places = np.hstack([known // _TAIL, known // 2, known - 1 - known // _TAIL])
    low, middle, high = np.split(np.take_along_axis(ordered, places, axis=1), 3, axis=1)
    return np.abs(values - middle) > _SPIKE * np.maximum((high - low) / 2, 1)


def clipped(values: Signal, group: int = 0) -> BoolArray:
    """Samples on an extreme value that is far more common than its neighbour."""
    rows = values.reshape(-1, (group or len(values)) * values.shape[1])
    on_rails = np.zeros(rows.shape, dtype=bool)
    for extreme in (np.fmax.reduce, np.fmin.reduce):
        on_rail = rows == extreme(rows, axis=1, keepdims=True)
        if ((count := on_rail.sum(axis=1)) > _RAIL_EXCESS).any():
            rest = np.where(on_rail, np.nan, rows)
            beside = (rest == extreme(rest, axis=1, keepdims=True)).sum(axis=1)
            on_rails |= on_rail & ((count > _RAIL_EXCESS * beside) & (beside > 0))[:, None]
    return on_rails.reshape(values.shape)


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Every `stride`-th scaled sample from the index `first` on."""

    values: FloatArray
    first: int
    stride: int

    @property
    def span(self) -> int:
        return len(self.values) * self.stride

    def lively_part(self, span: int, place: int) -> int:
        """Where the part of this length begins that is nearest to `place` and has a signal throughout."""
        piece = max(span // self.stride // _PIECES, 2)
        if (pieces := len(self.values) // piece) <= _PIECES:
            return self.first
        steps = np.abs(np.diff(self.values[: pieces * piece].reshape(pieces, piece), axis=1))
        activity = sliding_window_view(np.nansum(np.minimum(steps, 1), axis=1), _PIECES + 1).min(axis=1)
        lows = self.first + np.arange(len(activity)) * piece * self.stride
        nearest = np.argsort(np.abs(lows - place))
        return int(lows[nearest[activity[nearest] >= activity.max() / 2][0]])


class Record:
    """The first `length` samples of a channel, touched only through slices."""

    def __init__(self, samples: Sliceable, length: int, wander: Wander | None = None) -> None:
        self._samples, self.length, self.wander = samples, length, wander
        size = min(_PROBE_LENGTH, length)
        starts = np.linspace(0, length - size, min(_PROBES, -(-length // size))).astype(np.int64)
        low, middle, high = np.array([_quantiles(self._read(start, size, 1)) for start in starts.tolist()]).T
        if not (known := np.isfinite(middle)).any():
            raise refusals.no_signal()
        starts, middle, spread = starts[known], middle[known], high[known] / 2 - low[known] / 2
        active = spread >= _ACTIVE_SHARE * spread.max()
        centre, low, high = np.quantile(middle[active], _CENTRE_QUANTILES, method="nearest")
        if not (unit := max(spread.max(), high / 2 - low / 2)) > _ROUNDING_SHARE * abs(centre):
            raise refusals.no_signal()
        self.scale = Scale(float(centre), float(unit))
        first_middle_last = starts[active][[0, active.sum() // 2, -1]]
        self.places: list[int] = list(dict.fromkeys(first_middle_last.tolist()))
        """Where there is a signal to start from."""

    def _read(self, start: int, count: int, stride: int) -> SampleArray:
        return one_channel(self._samples[start : start + (count - 1) * stride + 1])[::stride]

    def excerpt(self, place: int, span: float, stride: int) -> Excerpt:
        """About `span` samples from index `place` on, or the last ones."""
        count = min(self.length, MAX_READ, round(span)) // stride
        first = min(place, self.length - count * stride)
        return Excerpt(self.scale.apply(self._read(first, count, stride)), first, stride)

    def carrier(self, index: FloatArray, period: float) -> FloatArray:
        """At these sample indices, the phase of a carrier whose θ is 0 at index 0."""
        even = TURN * (index / period % 1)
        return even if self.wander is None else even + self.wander(index)

    def stretches(self, layout: Layout, low: int, high: int, budget: int, origin: int) -> Stretches:
        """Those with fringes, of about `budget` samples in all that are spread from index `low` to `high`."""
        room = (high - low) // layout.span
        count = min(room, max(FEWEST_STRETCHES, min(budget // layout.length, MAX_READ // layout.span)))
        # Uneven steps, so that neither a tone nor a wrong frequency can keep in step with the stretches.
        slot, within = (high - low) // count, np.square(np.arange(count)) * GOLDEN % 1
        within[-1] = count > 1
        starts = low + np.arange(count) * slot + (within * (slot - layout.span)).astype(np.int64)
        rows = [self._read(start, layout.length, layout.stride).copy() for start in starts.tolist()]
        index = starts[:, None] + np.arange(float(layout.length)) * layout.stride
        wander = None if self.wander is None else self.wander(index)
        found = screened(
            layout, (starts - origin).astype(np.float64), self.scale.apply(np.stack(rows)), wander
        )
        return found[with_fringes(found)]


def _quantiles(samples: SampleArray) -> FloatArray:
    with np.errstate(over="ignore"):
        values = samples.astype(np.float64)
    known = np.sort(values[np.abs(values) < _LARGEST])
    return (
        known[[len(known) // _TAIL, len(known) // 2, -1 - len(known) // _TAIL]]
        if len(known)
        else np.full(3, np.nan)
    )

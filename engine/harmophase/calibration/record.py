"""Bounded reading of a record: scaled excerpts, and batches of windows to fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.polynomial import legendre

from harmophase.arrays import BoolArray, FloatArray, IndexArray, SampleArray
from harmophase.calibration import refusals
from harmophase.checks import sample_array
from harmophase.problems import HarmophaseError

WINDOW_PERIODS = 8
"""Long enough to tell the phase from the modulation, and short enough for a polynomial to follow it."""
PHASE_TERMS = 10
"""Coefficients of the polynomial that stands for the phase in one window."""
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
_FEWEST_WINDOWS, _SHORTEST_RUN = 4, 4
_RUN_SLACK = 0.1
"""Samples. A period just short of a whole number counts as that number."""
_SPIKE = 5.0
"""Half swings from the median. Noise alone would have to reach 8 standard deviations."""
_RAIL_EXCESS = 4
"""A rail holds more than this many samples, and this many times as many as the next value."""
_WILD = 1e4
"""Scaled samples beyond this are glitches or markers of missing data."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples are the farthest from repeating."""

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
        "invalid_samples", "Calibration takes one channel at a time: a flat list of samples.", "samples"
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


@dataclass(frozen=True)
class WindowLayout:
    """The shape of a window: `WINDOW_PERIODS` runs of `run` samples, taking every `stride`-th."""

    stride: int
    run: int

    @classmethod
    def of(cls, period: float, longest_run: int = 256) -> "WindowLayout":
        # The model holds at any instants, so skipping samples costs only their share of the noise.
        stride = math.ceil(round(period) / longest_run)
        return cls(stride, max(_SHORTEST_RUN, math.floor(period / stride + _RUN_SLACK)))

    @property
    def length(self) -> int:
        return WINDOW_PERIODS * self.run

    @property
    def span(self) -> int:
        return self.length * self.stride


@lru_cache(maxsize=16)
def polynomials(length: int) -> FloatArray:
    """`PHASE_TERMS` orthogonal rows of rising degree and RMS 1 over a window."""
    basis = np.linalg.qr(legendre.legvander(np.linspace(-1, 1, length), PHASE_TERMS - 1))[0]
    return np.ascontiguousarray(basis.T * math.sqrt(length), dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Windows:
    """Equal stretches of a record. Arrays are windows × samples."""

    layout: WindowLayout
    starts: IndexArray
    values: FloatArray
    """Scaled; a missing sample holds its window's mean."""
    present: BoolArray
    usable: BoolArray
    """Present and not clipped."""
    wander: Wander | None = None

    @classmethod
    def of(
        cls, layout: WindowLayout, starts: IndexArray, values: FloatArray, wander: Wander | None = None
    ) -> "Windows":
        present = np.isfinite(values) & ~_spikes(values)
        usable = present & ~_clipped(values, values[present])
        if not present.all():
            means = values.sum(axis=1, where=present) / np.maximum(present.sum(axis=1), 1)
            values = np.where(present, values, means[:, None])
        return cls(layout, starts, values, present, usable, wander)

    def subset(self, chosen: IndexArray) -> "Windows":
        arrays = (self.starts[chosen], self.values[chosen], self.present[chosen], self.usable[chosen])
        return Windows(self.layout, *arrays, self.wander)

    @cached_property
    def carrier_power(self) -> FloatArray:
        """Each window's variance beyond slow changes: what a carrier has to explain."""
        basis = polynomials(self.layout.length)
        fast = (self.values - (self.values @ basis.T / self.layout.length) @ basis) * self.present
        power: FloatArray = np.square(fast).sum(axis=1) / np.maximum(self.present.sum(axis=1) - len(basis), 1)
        return power

    def carrier(self, rate: float, origin: float) -> FloatArray:
        """At each sample, the phase of a carrier that is 0 at the index `origin`."""
        index = self.starts[:, None] + np.arange(float(self.layout.length)) * self.layout.stride
        return carrier_at(index, rate, origin, self.wander)

    @property
    def centres(self) -> FloatArray:
        return self.starts.astype(np.float64) + (self.layout.span - self.layout.stride) / 2


def carrier_at(index: FloatArray, rate: float, origin: float, wander: Wander | None) -> FloatArray:
    even = rate * (index - origin)
    return even if wander is None else even + wander(index)


def _spikes(values: FloatArray) -> BoolArray:
    """Samples far outside both their window's swing and the record's."""
    if not (spikes := np.abs(values) > _SPIKE).any():
        return spikes
    # Gaps sort last, so each window's quantiles lie among its first `known` samples.
    known, ordered = np.isfinite(values).sum(axis=1, keepdims=True), np.sort(values)
    places = np.hstack([known // _TAIL, known // 2, known - 1 - known // _TAIL])
    low, middle, high = np.split(np.take_along_axis(ordered, places, axis=1), 3, axis=1)
    return np.abs(values - middle) > _SPIKE * np.maximum((high - low) / 2, 1)


def _clipped(values: FloatArray, known: FloatArray) -> BoolArray:
    """Samples on an extreme value that is far more common than its neighbour."""
    clipped = np.zeros(values.shape, dtype=bool)
    for extreme in (np.max, np.min) if known.size else ():
        on_rail = known == (rail := extreme(known))
        if (
            _RAIL_EXCESS < (count := on_rail.sum()) < known.size
            and count > _RAIL_EXCESS * (known == extreme(known[~on_rail])).sum()
        ):
            clipped |= values == rail
    return clipped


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

    def excerpt(self, start: int, count: int, stride: int) -> FloatArray:
        return self.scale.apply(self._read(start, count, stride))

    def windows(self, layout: WindowLayout, low: int, high: int, budget: int) -> Windows:
        """Windows of about `budget` samples in all, spread from index `low` to `high`."""
        room = (high - low) // layout.span
        count = min(room, max(_FEWEST_WINDOWS, min(budget // layout.length, MAX_READ // layout.span)))
        if count == room:
            starts = low + np.arange(count) * layout.span
            values = self.excerpt(low, count * layout.length, layout.stride).reshape(count, -1)
            return Windows.of(layout, starts, values, self.wander)
        # Uneven steps, so that neither a tone nor a wrong frequency can keep in step with the windows.
        slot = (high - low) // count
        within = np.square(np.arange(count)) * _GOLDEN % 1
        within[-1] = 1
        starts = low + np.arange(count) * slot + (within * (slot - layout.span)).astype(np.int64)
        rows = [self._read(start, layout.length, layout.stride).copy() for start in starts.tolist()]
        return Windows.of(layout, starts, self.scale.apply(np.stack(rows)), self.wander)


def _quantiles(samples: SampleArray) -> FloatArray:
    with np.errstate(over="ignore"):
        values = samples.astype(np.float64)
    known = np.sort(values[np.abs(values) < _LARGEST])
    return (
        known[[len(known) // _TAIL, len(known) // 2, -1 - len(known) // _TAIL]]
        if len(known)
        else np.full(3, np.nan)
    )

"""Equal stretches of a record, which are fitted together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray
from harmophase.likelihood.cells import Cells
from harmophase.numerics.splines import Signal

_PERIODS, _FEWEST_SAMPLES = 16, 192
"""Long enough to tell the phase from the modulation, and to leave most samples to the constants."""


@dataclass(frozen=True)
class Layout:
    """A stretch takes every `stride`-th sample of the record, and holds `count` cells of them."""

    stride: int
    cells: Cells
    count: int

    @classmethod
    def of(cls, period: float, most_samples: int, longest_span: int, periods: float = _PERIODS) -> "Layout":
        """With at most so many samples a period. The model holds at any instants, so skipping is safe."""
        stride = math.ceil(round(period) / most_samples)
        cells = Cells(period / stride)
        wanted = max(periods * cells.period, _FEWEST_SAMPLES * periods / _PERIODS)
        return cls(
            stride, cells, max(1, min(round(wanted / cells.length), longest_span // stride // cells.length))
        )

    @property
    def length(self) -> int:
        return self.count * self.cells.length

    @property
    def span(self) -> int:
        return self.length * self.stride


@dataclass(frozen=True, eq=False)
class Stretches:
    """Arrays are stretches × samples, in float32 or float64."""

    layout: Layout
    starts: FloatArray
    """Of each stretch, in samples since the instant to which ψm and θ belong."""
    values: Signal
    """In a unit that makes Um about 1. A missing sample holds its stretch's mean."""
    usable: BoolArray
    wander: Signal | None = None
    """The radians that are added to an even carrier."""
    origins: FloatArray | None = None
    """Where stretches count from instants of their own: those, in samples since the model's origin."""

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: IndexArray | BoolArray | slice) -> "Stretches":
        wander = None if self.wander is None else self.wander[chosen]
        origins = None if self.origins is None else self.origins[chosen]
        return Stretches(
            self.layout, self.starts[chosen], self.values[chosen], self.usable[chosen], wander, origins
        )

    @classmethod
    def joined(cls, parts: Sequence["Stretches"]) -> "Stretches":
        """Of one layout."""
        names = ("starts", "values", "usable", *["wander"] * (parts[0].wander is not None))
        return cls(
            parts[0].layout, *(np.concatenate([getattr(each, name) for each in parts]) for name in names)
        )

    def without_ends(self, samples: int) -> "Stretches":
        inner = (
            np.abs(np.arange(self.layout.length) - (self.layout.length - 1) / 2)
            < self.layout.length / 2 - samples
        )
        return replace(self, usable=self.usable & inner)

    def times(self, oversampling: int = 1) -> FloatArray:
        """Of each sample, since the model's origin."""
        within = np.arange(self.layout.length * oversampling) * (self.layout.stride / oversampling)
        return (self.starts if self.origins is None else self.starts + self.origins)[:, None] + within

    @property
    def centres(self) -> FloatArray:
        return self.starts + (self.layout.span - self.layout.stride) / 2

    @cached_property
    def counts(self) -> FloatArray:
        counts: FloatArray = self.usable.sum(axis=1, dtype=np.float64)
        return counts

    @cached_property
    def carrier_power(self) -> FloatArray:
        """Each stretch's variance above half the carrier's frequency, which a model of no carrier leaves."""
        from scipy.fft import dct

        slow = math.ceil(self.layout.length / self.layout.cells.period)
        fast = dct(self.values, norm="ortho")[:, slow:].astype(np.float64)
        power: FloatArray = np.square(fast).sum(axis=1) / np.maximum(self.counts - slow, 1)
        return power

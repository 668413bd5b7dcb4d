"""The bounded part of a channel that the plot of the fit is drawn from."""

import math
from dataclasses import dataclass

import numpy as np

from harmophase.algorithms import Scheme
from harmophase.arrays import TURN, FloatArray
from harmophase.drift import Drift
from harmophase.formats import Channel
from harmophase.modulation import Modulation, carrier_phase
from harmophase_service.plots.marks import finite, value_scale
from harmophase_service.plots.thinning import floats, spread

_MOST_WINDOWS = 2**14
MOST_CELLS = 2**19
"""Windows times their length."""
_CANDIDATES = 8


@dataclass(frozen=True, eq=False)
class ShownSamples:
    start: int
    """The record index of the first value."""
    values: FloatArray
    """The samples divided by `divisor`."""
    divisor: float
    unit: str

    def signal(
        self,
        modulation: Modulation,
        drift: Drift | None,
        time: FloatArray,
        phase: FloatArray,
        offset: FloatArray | float,
        amplitude: FloatArray | float,
    ) -> FloatArray:
        """The model before the detector's filter, at times in samples from the start.

        `offset` includes the dark offset.
        """
        psi_m, theta = drift.at(self.start + time) if drift else (modulation.psi_m, modulation.theta)
        period, dark = modulation.samples_per_period, modulation.dark_offset / self.divisor
        carrier = carrier_phase(period, 0.0, self.start, 1) + TURN * time / period + theta
        return dark + modulation.bench.signal(psi_m, carrier, phase, offset - dark, amplitude)


def choose_stretch(channel: Channel, reach: int, start_index: int, scheme: Scheme) -> ShownSamples:
    """The first of a few stretches along the first `reach` samples that is not mostly void or dark."""
    samples, count = channel.samples, min(len(channel.samples), reach)
    windows = min(MOST_CELLS // max(scheme.length, math.ceil(scheme.step)), _MOST_WINDOWS)
    size = min(count, scheme.length + math.ceil(max(windows, 1) * scheme.step))
    starts = spread(count - size + 1, min(_CANDIDATES, -(-count // size))).tolist()
    swings = np.array([_swing(floats(samples[start : start + size])) for start in starts])
    start = starts[int(np.argmax(swings >= swings.max() / 2))]
    values = floats(samples[start : start + size])
    divisor, unit = value_scale(values, channel.unit)
    return ShownSamples(start_index + start, values / divisor, divisor, unit)


def _swing(values: FloatArray) -> float:
    """The interquartile range, in proportion to the share of values that are not void."""
    if not len(known := finite([values])):
        return 0.0
    low, high = np.percentile(known / 4, [25, 75])
    return float((high - low) * (len(known) / len(values)))

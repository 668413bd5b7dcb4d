"""The one record of what happens in a trace, and the finding of the windows that may be damaged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntFlag, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import BoolArray, FloatArray, IndexArray
from harmophase.demodulation.quality.frames import is_blind_to_psi_m
from harmophase.demodulation.quality.screening import AMPLITUDE, OFFSET, PHASE, Screening

LONGEST = 48
"""Windows. The phase is not followed across a longer event."""
_APART = 10
"""Suspects with fewer sound windows between them are one event."""
FAST_STEP = 0.75 * np.pi
"""A step between phases that is close enough to π for its direction to be in doubt."""
_FADED = 0.1
"""Of the usual amplitude."""
_DROWNED = 0.45
"""Radians of noise, at which turns slip every few hundred windows."""
_LOOSE = 4
"""The windows at each end in which `ml` is noisier, for lack of samples on one side."""
_LEAST_NOISE = 1e-3
"""Radians. With less, the screening alone misses under 1 % of negations."""
_KINK_REACH, _KINK_GROUP = 4, 128
"""Pairs of windows: on each side of a matched filter's centre, and those that share its median output."""
_KINK = 4.5
"""Times that median. Noise alone exceeds it once in a million."""


class Symptom(IntFlag):
    """What the samples or the windows' values show. Of several, the first is the likeliest cause."""

    REFERENCE_JUMP = auto()
    GAP = auto()
    CLIPPED = auto()
    HELD = auto()
    FLAT = auto()
    SPIKE = auto()
    FADED = auto()
    DROWNED = auto()
    FAST = auto()
    OUTLIER = auto()


@dataclass(frozen=True, eq=False)
class Events:
    """Runs of windows, one entry each."""

    channel: IndexArray
    first: IndexArray
    last: IndexArray
    place: IndexArray
    """The window to name."""
    symptoms: IndexArray
    """0 for a steady condition, which is no damage."""
    cause: NDArray[Any]
    """One of `causes`, or `None` while there is nothing to warn of."""
    aftermath: NDArray[Any]
    """What becomes of all later phases; empty if they are sound."""

    @classmethod
    def of_runs(cls, channel: IndexArray, first: IndexArray, last: IndexArray, cause: Any = None) -> "Events":
        causes, aftermath = np.empty(len(first), object), np.full(len(first), "", object)
        causes[:] = cause
        return cls(channel, first, last, first, np.zeros_like(first), causes, aftermath)

    @classmethod
    def joined(cls, parts: Iterable["Events"]) -> "Events":
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, chosen: BoolArray | IndexArray | slice) -> "Events":
        return Events(*(values[chosen] for values in vars(self).values()))

    @property
    def brief(self) -> BoolArray:
        return self.last - self.first < LONGEST

    def show(self, symptoms: Symptom) -> BoolArray:
        return (self.symptoms & symptoms.value).astype(np.bool_)

    def mask(self, shape: tuple[int, ...]) -> BoolArray:
        """Channels × windows: whether it lies in one of these, which must not touch."""
        changes = np.zeros((shape[0], shape[1] + 1), dtype=np.int8)
        changes[self.channel, self.first], changes[self.channel, self.last + 1] = 1, -1
        return np.cumsum(changes[:, :-1], axis=1, dtype=np.int8).astype(np.bool_)


def runs_of(channels: IndexArray, windows: IndexArray, apart: int) -> tuple[IndexArray, IndexArray]:
    """Where each run begins and ends among sorted windows. A run spans steps of up to `apart` windows."""
    breaks = np.flatnonzero((np.diff(windows) > apart) | (np.diff(channels) > 0))
    return np.append(0, breaks + 1), np.append(breaks, len(windows) - 1)


def departures(
    screening: Screening, channels: IndexArray, windows: IndexArray
) -> tuple[FloatArray, FloatArray]:
    """How far the levels of these windows leave their neighbours' course, ÷ Um; and the phase, in radians."""
    sizes = screening.differences[:, channels, windows].astype(np.float64)
    # A lone outlier is twice as large in a second difference, and six times in a fourth.
    amplitude = screening.amplitude[channels, screening.segment_of(windows)]
    return np.maximum(sizes[AMPLITUDE], sizes[OFFSET]) / (2 * amplitude), sizes[PHASE] / 6


def find_events(screening: Screening, lost: Sequence[tuple[int, int]]) -> Events | None:
    """`lost` holds the ranges of record indices in which a reference shows a jump of the carrier."""
    if not (suspects := _suspects(screening, lost)):
        return None
    flags = np.bitwise_or.reduce([marked * np.uint16(symptom.value) for symptom, marked in suspects.items()])
    channels, windows = np.nonzero(flags)
    if not len(windows):
        return None
    begins, ends = runs_of(channels, windows, _APART)
    size, count = np.maximum(*departures(screening, channels, windows)), len(screening.trace.windows)
    is_worst = size == np.repeat(np.maximum.reduceat(size, begins), ends - begins + 1)
    events = Events.of_runs(
        channels[begins], (windows[begins] - 1).clip(0), (windows[ends] + 1).clip(0, count - 1)
    )
    worst = np.minimum.reduceat(np.where(is_worst, windows, count), begins)
    symptoms = np.bitwise_or.reduceat(flags[channels, windows], begins).astype(np.int64)
    return Events(**vars(events) | {"place": worst, "symptoms": symptoms})


def _suspects(screening: Screening, lost: Sequence[tuple[int, int]]) -> dict[Symptom, BoolArray]:
    """Channels × windows for each symptom that may be there."""
    trace, found = screening.trace, {}
    outliers, kinks = screening.outliers(), _kinks(screening)
    if (drowned := screening.noise > _DROWNED).any():
        if outliers is not None:
            # One large spike raises a segment's mean as much as noise in all its windows.
            drowned &= ~np.logical_or.reduceat(outliers, screening.edges[:-1], axis=1)
        found[Symptom.DROWNED] = screening.of_windows(drowned).astype(np.bool_)
    if marked := [each for each in (outliers, kinks) if each is not None]:
        found[Symptom.OUTLIER] = outliers = np.logical_or.reduce(marked)
        if trace.estimate is not None:
            head, tail = (max(_LOOSE - int(each), 0) for each in trace.spare)
            outliers[:, :head] = outliers[:, outliers.shape[1] - tail :] = False
    if trace.void is not None and trace.gaps is not None:
        found[Symptom.GAP], found[Symptom.FLAT] = trace.gaps, trace.void & ~trace.gaps
    if not (trace.amplitude.min(axis=1) >= _FADED * screening.amplitude.max(axis=1)).all():
        usual = median(np.where(screening.counts > 0, screening.amplitude, np.nan))
        found[Symptom.FADED] = trace.amplitude < _FADED * usual[:, None]
    fastest = FAST_STEP if trace.kernel.likelihood is None else trace.kernel.likelihood.max_rate
    if screening.largest_step.max() > fastest:
        found[Symptom.FAST] = screening.differences[-1] > fastest
    if len(lost):
        grid, count = trace.kernel.grid, len(trace.windows)
        reach = (grid.step + trace.kernel.scheme.length) / 2
        bounds = (np.array(lost) + np.array([-reach, reach]) - grid.centre(trace.windows.start)) / grid.step
        changes = np.zeros(count + 1, dtype=np.int64)
        np.add.at(changes, np.ceil(bounds).clip(0, count).astype(np.int64), (1, -1))
        found[Symptom.REFERENCE_JUMP] = np.broadcast_to(np.cumsum(changes[:-1]) > 0, trace.phase.shape)
    return found


def median(table: FloatArray) -> FloatArray:
    """The upper median of each row's finite values; NaN where there is none."""
    middle: FloatArray = np.sort(table)[np.arange(len(table)), np.isfinite(table).sum(axis=1) // 2]
    return middle


def _kink_filters() -> NDArray[np.float32]:
    """A step and a kink, less what a cubic explains of them, as weights on the changes between pairs."""
    time = np.arange(-_KINK_REACH, _KINK_REACH + 1.0)
    smooth, shapes = np.vander(time, 4), np.stack([np.sign(time), np.abs(time)], axis=1)
    rest = shapes - smooth @ np.linalg.lstsq(smooth, shapes)[0]
    return np.float32(-1) * np.cumsum(rest / np.linalg.norm(rest, axis=0), axis=0, dtype=np.float32)[:-1].T


_KINK_FILTERS = _kink_filters()


def _kinks(screening: Screening) -> BoolArray | None:
    """Where a noisy phase steps or kinks near a multiple of π, which is all that a negation leaves there.

    The screening's differences span five windows. These matched filters span eighteen, and see a step or a
    kink that is several times smaller.
    """
    trace, pairs = screening.trace, len(screening.trace.windows) // 2
    if pairs < 6 * _KINK_REACH or not (noisy := np.fmin.reduce(screening.noise, axis=1) > _LEAST_NOISE).any():
        return None
    doubled = trace.phase[:, 0 : 2 * pairs : 2] + trace.phase[:, 1 : 2 * pairs : 2]
    changes = (doubled.reshape(-1)[1:] - doubled.reshape(-1)[:-1]).astype(np.float32)
    step, kink = (np.correlate(changes, weights, "full")[2 * _KINK_REACH - 1 :] for weights in _KINK_FILTERS)
    power: NDArray[Any] = np.append(np.fmax(step * step + kink * kink, 0), np.float32(0))
    power = power.reshape(doubled.shape)[:, : -2 * _KINK_REACH]
    groups = max(1, power.shape[1] // _KINK_GROUP)
    length = power.shape[1] // groups
    sample = np.sort(power[:, : groups * length].reshape(-1, groups, length)[..., ::2])
    medians = sample[..., sample.shape[-1] // 2]
    limits = _KINK**2 * np.maximum(medians, np.sort(medians)[:, groups // 2, None])
    limits[~noisy] = np.inf
    if not (beyond := power > limits.min(axis=1, keepdims=True)).any():
        return None
    channels, found = np.nonzero(beyond)
    nearby = power[
        channels, (found + np.arange(-_KINK_REACH, _KINK_REACH + 1)[:, None]).clip(0, power.shape[1] - 1)
    ]
    size, windows = power[channels, found], 2 * (found + _KINK_REACH)
    kept = (size > limits[channels, np.minimum(found // length, groups - 1)]) & (size >= nearby.max(axis=0))
    # Where the frames are blind to ψm, its step shows only as such a step of the phase, at any phase.
    if not is_blind_to_psi_m(trace.kernel):
        # Whichever of the two shapes it is, the phase is about as far from the mirror as the filters' output.
        reach = np.sqrt(size) + screening.mean_step[channels, screening.segment_of(windows)]
        kept &= np.abs(np.sin(trace.phase[channels, windows])) < reach
    kinks = np.zeros(trace.phase.shape, dtype=np.bool_)
    kinks[channels[kept], windows[kept] + np.arange(2)[:, None]] = True
    return kinks

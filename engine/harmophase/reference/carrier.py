"""Follow a reference's phase along a record or an endless stream, and find where samples were lost."""

import math
from itertools import pairwise

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray, SampleArray, wrap
from harmophase.drift import Drift, knot_before
from harmophase.interruption import checkpoint
from harmophase.modulation import carrier_phase
from harmophase.reference.segments import MAX_SCATTER, ReferenceShape, read_segments, segment_length
from harmophase.reference.smoothing import HALF_WIDTHS, roughness, running_median, smooth

_SLOPE_REACH, _SCATTER_REACH = 4, 16
"""Segments on each side whose median gives the local frequency, and the local noise."""
_LONGEST_BRIDGE = 8
"""Segments. Across a longer gap in the reference the carrier's phase cannot be foretold."""
_CONTEXT = HALF_WIDTHS[-1] + _LONGEST_BRIDGE + _SCATTER_REACH + 2 * _SLOPE_REACH
"""A knot depends on no segment farther away than this."""
_FEWEST_NEW = 8
"""A stream's knots are made at least so many at a time, since each time costs the whole context."""
_JUMP_SIGMAS = 8.0
"""Of one segment's scatter. Noise puts two segments so far apart once in ten million."""
_LEAST_JUMP = 0.01
"""Radians. A smaller jump harms no phase, however many samples it amounts to."""
_PLATEAU_SIGMAS = 4.0
_STEP_WIDTH = 2.0**-10
"""Samples between the two knots of a jump."""
_CHUNK = 2**19
_INDEX, _PHASE, _SLOPE, _ERROR, _HELD = range(5)
"""The rows of a table of knots. The slope is in radians a sample."""


class ReferenceCarrier:
    """The reference's phase ρ, counted against a fixed N, at knots a few periods apart.

    The segments lie at fixed indices, and each knot depends on a bounded number of them. So the knots do not
    depend on how the samples are split among pushes.

    Attributes:
        lost: For each jump of the carrier, the record indices between which it lies.
        absent: The first and last record index of each stretch in which the reference had no carrier.
    """

    def __init__(self, shape: ReferenceShape, period: float, start_index: int = 0) -> None:
        self._shape, self._period, self._start = shape, period, start_index
        self._length = segment_length(period)
        self.lost: list[tuple[int, int]] = []
        self.absent: list[tuple[int, int]] = []
        # The samples and the phases kept begin with segment `_first`. Segments before `_done` have knots.
        self._values: list[FloatArray] = []
        self._phases = np.empty(0)
        self._first = self._done = self._received = 0
        self._knots = np.empty((5, 0))
        self._finished = False

    def push(self, reference: SampleArray) -> None:
        for start in range(0, len(reference), _CHUNK):
            checkpoint()
            self._values.append(self._shape.scaled(reference[start : start + _CHUNK]))
            self._received += len(self._values[-1])
            if (settled := self._received // self._length - _CONTEXT) >= self._done + _FEWEST_NEW:
                self._advance(settled)

    def finish(self) -> None:
        """End the record, and carry the knots to its last sample."""
        if not self._finished:
            self._finished = True
            self._advance(math.inf)

    @property
    def settled_index(self) -> float:
        """The record index up to which ρ will never change again."""
        if self._finished:
            return math.inf
        return float(self._knots[_INDEX, -1]) if self._knots.size else self._start - 1.0

    def phase_at(self, index: FloatArray) -> FloatArray:
        return np.asarray(np.interp(index, self.knot_indices, self._knots[_PHASE]))

    def standard_error_at(self, index: FloatArray) -> FloatArray:
        return np.asarray(np.interp(index, self.knot_indices, self._knots[_ERROR]))

    @property
    def knot_indices(self) -> FloatArray:
        index: FloatArray = self._knots[_INDEX]
        return index

    def is_continuous(self, one: FloatArray, other: FloatArray) -> BoolArray:
        """Whether the carrier makes no jump between each pair of record indices."""
        index = self.knot_indices
        jumps = index[1:][np.diff(index) < 2 * _STEP_WIDTH]
        same: BoolArray = np.searchsorted(jumps, one, "right") == np.searchsorted(jumps, other, "right")
        return same

    def mean_period(self) -> tuple[float, float]:
        """N between the first knot and the last, without jumps and interruptions, and its standard error."""
        index, phase, _, error, held = self._knots
        steps = np.diff(index)
        sound = (steps > 2 * _STEP_WIDTH) & (held[1:] + held[:-1] == 0)
        if not (span := float(steps[sound].sum())):
            return self._period, math.inf
        period = 1 / (1 / self._period + float(np.diff(phase)[sound].sum()) / span / TURN)
        ends = np.diff(np.pad(sound, 1))
        return period, float(np.linalg.norm(error[ends])) / span * period**2 / TURN

    def drift(self, psi_m: float, theta: float) -> Drift:
        """The modulation with this ψm that is `theta` ahead of the reference."""
        index, phase, slope, _, held = self._knots
        period = 1 / (1 / self._period + slope / TURN)
        return Drift(index, np.full(len(index), psi_m), theta + phase, period, held > 0)

    def forget_before(self, index: float) -> None:
        """Drop the knots and the findings that nothing from `index` on needs."""
        self._knots = self._knots[:, knot_before(self.knot_indices, index) :]
        self.lost = [each for each in self.lost if each[1] >= index]
        self.absent = [each for each in self.absent if each[1] >= index]

    def _index(self, segment: float) -> float:
        """The record index at which one of the segments kept begins."""
        return self._start + (self._first + segment) * self._length

    def _advance(self, settled: float) -> None:
        """Make the knots that lie before the segment `settled`."""
        values = np.concatenate([np.empty(0), *self._values])
        read = len(self._phases) * self._length
        lead = min(read, self._length)
        start = self._start + self._first * self._length + read
        new = read_segments(self._shape, self._period, start, values[read - lead :], lead).phase
        self._phases = np.concatenate([self._phases, new])
        knots, jumps = self._all_knots(values)
        low, high = (self._index(each - self._first) for each in (self._done or -math.inf, settled))
        self._append(knots[:, (knots[_INDEX] >= low) & (knots[_INDEX] < high)])
        self.lost += [bracket for index, bracket in jumps if low <= index < high]
        if not self._finished:
            self._done, spent = int(settled), max(int(settled) - _CONTEXT - self._first, 0)
            self._values, self._phases = [values[spent * self._length :].copy()], self._phases[spent:]
            self._first += spent

    def _all_knots(self, values: FloatArray) -> tuple[FloatArray, list[tuple[float, tuple[int, int]]]]:
        """The knots of all segments kept, and the jumps. A NaN phase stands for the last one, continued."""
        count, length = len(self._phases), self._length
        kept, scatter, cuts = self._pieces()
        knots = np.full((5, count), np.nan)
        knots[_INDEX], knots[_HELD] = self._index(0) + np.arange(count) * length + (length - 1) / 2, 1
        pieces = [(int(each[0]), int(each[-1])) for each in np.split(kept, cuts) if len(each)]
        for (first, last), members in zip(pieces, np.split(kept, cuts), strict=False):
            phases = np.full(last + 1 - first, np.nan)
            phases[members - first] = np.unwrap(self._phases[members])
            phase, slope, error = smooth(phases, scatter[first : last + 1])
            knots[_PHASE:, first : last + 1] = phase, slope / length, error, np.zeros(len(phase))
        more, jumps = [], []
        for (_, before), (after, _) in pairwise([(-1, -1), *pieces]):
            position = self._index(after) - 0.75
            if after - before <= _LONGEST_BRIDGE:
                knots[_INDEX, before + 1 : after] = np.nan
                if before < 0:
                    more.append(_continued(knots[:, after], self._index(0)))
                    continue
                bracket = self._locate(values, knots[:, before], knots[:, after], before, after)
                position = sum(bracket) // 2 + 0.25
                jumps.append((position, bracket))
            held = float(after - before > _LONGEST_BRIDGE)
            more += [
                [position, np.nan, np.nan, np.nan, held],
                _continued(knots[:, after], position + _STEP_WIDTH),
            ]
        if not pieces or pieces[0][0] >= _LONGEST_BRIDGE:
            more.append([self._index(0), np.nan, np.nan, np.nan, 1])
        held = not pieces or count - pieces[-1][1] > _LONGEST_BRIDGE
        knots[_HELD, pieces[-1][1] + 1 if pieces else 0 :] = held
        more.append([self._start + self._received, np.nan, np.nan, np.nan, held])
        knots = np.concatenate([knots, np.array(more).T], axis=1)
        return knots[:, np.argsort(knots[_INDEX])], jumps

    def _pieces(self) -> tuple[IndexArray, FloatArray, IndexArray]:
        """The segments to be trusted, the scatter at every segment, and where the former are cut apart."""
        phase, shape = self._phases, self._shape
        padded = np.pad(phase, 2, constant_values=np.nan)
        scatter = np.fmax(running_median(roughness(padded), _SCATTER_REACH)[1:], shape.scatter)
        slope = np.nan_to_num(running_median(wrap(np.diff(padded[1:-1])), _SLOPE_REACH))[1:]
        # Half a sample tells a lost one from none, unless a pulse's edges move by whole samples themselves.
        least = max((0.5 + shape.edge_step) * TURN / self._period, _LEAST_JUMP)

        def jumps(before: IndexArray, after: IndexArray) -> FloatArray:
            span = after - before
            jump = wrap(phase[after] - phase[before] - span * (slope[before] + slope[after]) / 2)
            # Over a longer span the slope's own error outweighs that of the two phases.
            chance = _JUMP_SIGMAS * scatter[before] * np.maximum(span / _SLOPE_REACH, 1)
            excess: FloatArray = np.abs(jump) - np.maximum(chance, least)
            return excess

        # A segment that holds a jump, or the end of a gap, has a phase that is neither the old nor the new.
        every = np.arange(len(phase))
        sound = (jumps(np.maximum(every - 1, 0), np.minimum(every + 1, len(phase) - 1)) <= 0) & ~np.isnan(
            phase
        )
        neighbours = np.pad(sound, 1)
        kept = np.flatnonzero(sound & (neighbours[:-2] | neighbours[2:]))
        span = np.diff(kept)
        apart = (span > _LONGEST_BRIDGE) | ((span > 1) & (jumps(kept[:-1], kept[1:]) > 0))
        return kept, scatter, 1 + np.flatnonzero(apart)

    def _locate(
        self, values: FloatArray, old: FloatArray, new: FloatArray, first: int, last: int
    ) -> tuple[int, int]:
        """The samples between which the old carrier gives way to the new: least squares for one change."""
        part = values[first * self._length : (last + 1) * self._length]
        start = self._start + (self._first + first) * self._length
        steady, index = (
            carrier_phase(self._period, 0.0, start, len(part)),
            start + np.arange(len(part), dtype=np.float64),
        )
        misfit_old, misfit_new = (
            np.nan_to_num(np.square(part - self._shape.ideal(steady + _phase_from(knot, index))))
            for knot in (old, new)
        )
        cost = np.cumsum(misfit_old - misfit_new)
        variance = (cost.min() + misfit_new.sum()) / len(part)
        plausible = start + np.flatnonzero(
            cost <= cost.min() + _PLATEAU_SIGMAS**2 * variance + _LEAST_JUMP**2
        )
        low, high = start + self._length // 2 + 1, start + len(part) - self._length // 2 - 2
        return int(np.clip(plausible[0], low, high)), int(np.clip(plausible[-1] + 1, low, high))

    def _append(self, new: FloatArray) -> None:
        """Continue the knots that have no phase, and count the turns on from the last knot."""
        last = (
            self._knots[:, -1:] if self._knots.size else np.array([[self._start, 0, 0, MAX_SCATTER, 1.0]]).T
        )
        knots = np.concatenate([last, new], axis=1)
        known = ~np.isnan(knots[_PHASE])
        source = knots[:, np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))]
        knots[_PHASE], knots[_SLOPE] = np.unwrap(_phase_from(source, knots[_INDEX])), source[_SLOPE]
        knots[_ERROR] = np.where(knots[_HELD] > 0, MAX_SCATTER, source[_ERROR])
        self._knots = np.concatenate([self._knots, knots[:, 1:]], axis=1)
        held = np.pad(knots[_HELD, 1:] > 0, 1)
        for first, stop in np.flatnonzero(np.diff(held)).reshape(-1, 2).tolist():
            self.absent.append((math.floor(knots[_INDEX, first]), math.floor(knots[_INDEX, stop])))


def _phase_from(knot: FloatArray, index: FloatArray | float) -> FloatArray:
    """The phase at `index`, had the knot's frequency lasted."""
    return np.asarray(knot[_PHASE] + knot[_SLOPE] * (index - knot[_INDEX]))


def _continued(knot: FloatArray, index: float) -> list[float]:
    return [index, float(_phase_from(knot, index)), *knot[_SLOPE:]]

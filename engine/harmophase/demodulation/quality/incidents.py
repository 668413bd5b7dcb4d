"""Group the suspect windows of a trace into incidents, and measure each one and its surroundings."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntFlag, auto

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, IndexArray
from harmophase.demodulation.quality.bridge import SIDE, sides
from harmophase.demodulation.quality.frames import fit_frames
from harmophase.demodulation.quality.mirrors import mirror_suspects
from harmophase.demodulation.quality.screening import AMPLITUDE, OFFSET, PHASE, Screening, differences
from harmophase.demodulation.sweep import Trace

LONGEST = 48
"""Windows. The phase is not followed across a longer incident."""
FAST_STEP = 0.75 * np.pi
"""A step between phases that is close enough to π for its direction to be in doubt."""
_FADED = 0.1
"""Of the usual amplitude."""
_DROWNED = 0.45
"""Radians of noise, at which turns slip every few hundred windows."""
_COARSEST_CODE = 0.1
"""Of Um. A wider gap between all values is that of a still phase without noise."""
_LOOSE = 4
"""The windows at each end in which `ml` is noisier, for lack of samples on one side."""
_CORE = 8
"""The frames around an incident's worst window that are fitted."""


class Symptom(IntFlag):
    OUTLIER = auto()
    GAP = auto()
    FLAT = auto()
    FADED = auto()
    DROWNED = auto()
    FAST = auto()
    REFERENCE_JUMP = auto()


@dataclass(frozen=True, eq=False)
class Incidents:
    """Runs of suspect windows, as positions in the trace, with at least `SIDE` sound windows between them."""

    first: IndexArray
    last: IndexArray
    worst: IndexArray
    symptoms: IndexArray
    level_change: FloatArray
    """The largest departure of the amplitude or the offset from its neighbours, ÷ Um."""
    phase_change: FloatArray
    """The same of the phase, in radians."""

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, chosen: BoolArray | IndexArray) -> "Incidents":
        return Incidents(*(values[chosen] for values in vars(self).values()))

    @property
    def brief(self) -> BoolArray:
        return self.last - self.first < LONGEST

    def show(self, symptoms: Symptom) -> BoolArray:
        return (self.symptoms & symptoms.value).astype(np.bool_)

    def mask(self, count: int) -> BoolArray:
        """For each of `count` windows, whether it lies in an incident."""
        changes = np.zeros(count + 1, dtype=np.int8)
        changes[self.first], changes[self.last + 1] = 1, -1
        return np.cumsum(changes[:-1], dtype=np.int8).astype(np.bool_)


def find_incidents(
    trace: Trace, screening: Screening, noise: FloatArray, lost: Sequence[tuple[int, int]]
) -> Incidents | None:
    """`lost` holds the ranges of record indices in which a reference shows a jump of the carrier."""
    if not (suspects := _suspects(trace, screening, noise, lost)):
        return None
    count = len(trace.windows)
    flags = np.zeros(count, dtype=np.uint8)
    for symptom, chosen in suspects.items():
        flags[chosen] |= symptom.value
    windows = np.flatnonzero(flags)
    begins = np.flatnonzero(np.diff(windows, prepend=-2 * SIDE) > SIDE + 2)
    sizes = np.nan_to_num(differences(trace)[:, windows].astype(np.float64))
    # A lone outlier is twice as large in a second difference, and six times in a fourth.
    levels = np.maximum(sizes[AMPLITUDE], sizes[OFFSET]) / (
        2 * screening.amplitude[screening.segment_of(windows)]
    )
    score = np.maximum(levels, sizes[PHASE] / 6)
    lengths = np.diff(begins, append=len(windows))
    is_worst = score == np.repeat(np.maximum.reduceat(score, begins), lengths)
    return Incidents(
        first=np.maximum(windows[begins] - 1, 0),
        last=np.minimum(windows[begins + lengths - 1] + 1, count - 1),
        worst=np.minimum.reduceat(np.where(is_worst, windows, count), begins),
        symptoms=np.bitwise_or.reduceat(flags[windows], begins).astype(np.int64),
        level_change=np.maximum.reduceat(levels, begins),
        phase_change=np.maximum.reduceat(sizes[PHASE], begins) / 6,
    )


def _usual(screening: Screening) -> float:
    """The median amplitude."""
    amplitudes = screening.amplitude[screening.counts > 0]
    return (
        float(np.partition(amplitudes, len(amplitudes) // 2)[len(amplitudes) // 2])
        if len(amplitudes)
        else 1.0
    )


def _suspects(
    trace: Trace, screening: Screening, noise: FloatArray, lost: Sequence[tuple[int, int]]
) -> dict[Symptom, IndexArray]:
    """The windows with each symptom."""
    found = {Symptom.OUTLIER: np.concatenate([screening.outliers, mirror_suspects(trace, screening, noise)])}
    if trace.estimate is not None:
        outliers = found[Symptom.OUTLIER]
        found[Symptom.OUTLIER] = outliers[(outliers >= _LOOSE) & (outliers < len(trace.windows) - _LOOSE)]
    if trace.void is not None and trace.gaps is not None:
        found[Symptom.GAP] = np.flatnonzero(trace.gaps)
        found[Symptom.FLAT] = np.flatnonzero(trace.void & ~trace.gaps)
    if not trace.amplitude.min() >= (faded := _FADED * _usual(screening)):
        found[Symptom.FADED] = np.flatnonzero(trace.amplitude < faded)
    drowned = noise > _DROWNED
    # One large spike raises a segment's mean as much as noise in all its windows.
    drowned[screening.segment_of(screening.outliers)] = False
    if drowned.any():
        found[Symptom.DROWNED] = np.flatnonzero(np.repeat(drowned, np.diff(screening.edges)))
    fastest = FAST_STEP if trace.kernel.likelihood is None else trace.kernel.likelihood.max_rate
    if screening.largest_step.max() > fastest:
        found[Symptom.FAST] = np.flatnonzero(differences(trace)[-1] > fastest)
    if len(lost):
        grid, count = trace.kernel.grid, len(trace.windows)
        reach = (grid.step + trace.kernel.scheme.length) / 2
        bounds = (np.array(lost) + np.array([-reach, reach]) - grid.centre(trace.windows.start)) / grid.step
        changes = np.zeros(count + 1, dtype=np.int64)
        np.add.at(changes, np.ceil(bounds).clip(0, count).astype(np.int64), (1, -1))
        found[Symptom.REFERENCE_JUMP] = np.flatnonzero(np.cumsum(changes[:-1]))
    return {symptom: windows for symptom, windows in found.items() if len(windows)}


@dataclass(frozen=True, eq=False)
class CloseLook:
    """What the frames in and around each incident show. Misfits are RMS ÷ Um; NaN where there is no frame."""

    before: FloatArray
    behind: FloatArray
    within: FloatArray
    """The largest misfit of a frame in the incident."""
    correction: FloatArray
    """The largest difference between such a frame's own phase and the one returned."""
    overshoot: FloatArray
    """How far its samples leave the range of the fringe, ÷ Um."""
    held: BoolArray
    """Whether its samples repeat one value, as those around it do not."""
    amplitude: FloatArray
    """Um around the incident, in the trace's unit."""
    step: FloatArray
    """The median size of the phase's steps in the incident."""
    level_shift: FloatArray
    """How much the mean amplitude or offset differs between the two sides, beyond chance, ÷ Um."""
    code: FloatArray
    """The step between two codes of the converter ÷ Um; about 0 where the samples show none."""
    windows: IndexArray
    """Incidents × 2 × SIDE: the frames before and behind."""


def look_closely(trace: Trace, screening: Screening, incidents: Incidents) -> CloseLook:
    """Of a long incident, the beginning is looked at, and its own later frames count as those behind."""
    last = np.minimum(incidents.last, incidents.first + LONGEST)
    core = np.minimum(incidents.worst, last)[:, None] + np.arange(_CORE) - _CORE // 2
    wanted = np.concatenate([sides(incidents.first, last), core], axis=1)
    windows = wanted.clip(0, len(trace.windows) - 1)
    fit = fit_frames(trace, windows.reshape(-1))
    before, behind, around, within = (
        slice(SIDE),
        slice(SIDE, 2 * SIDE),
        slice(2 * SIDE),
        slice(2 * SIDE, None),
    )

    def table(values: FloatArray) -> FloatArray:
        return np.where(windows == wanted, values.reshape(windows.shape), np.nan)

    amplitudes = table(trace.amplitude[windows].astype(np.float64))
    amplitude = np.fmax(_mean(amplitudes[:, before]), _mean(amplitudes[:, behind]))
    amplitude = np.where(amplitude > 0, amplitude, screening.amplitude[screening.segment_of(incidents.first)])
    offsets = table(trace.offset[windows].astype(np.float64))
    excursions = fit.values.reshape(-1, *windows.shape) + offsets - _mean(offsets[:, around])[:, None]
    reach = np.abs(excursions).max(axis=0) / amplitude[:, None]
    if trace.estimate is None:
        variance, correction = table(fit.variance), table(np.abs(fit.correction))
    else:
        variance, correction = (trace.estimate.misfit[windows] * amplitudes) ** 2, np.zeros(windows.shape)
    variance = variance / amplitude[:, None] ** 2
    same = fit.samples[1:] == fit.samples[:-1]
    repeats = (same[1:] & same[:-1]).sum(axis=0).reshape(windows.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.diff(np.unique(fit.samples).astype(np.float64))
        code = np.fmin.reduce(gaps, initial=np.inf) / trace.unit / amplitude
    inside = np.linspace(incidents.first, incidents.last, 2 * SIDE + 1, axis=1).round().astype(np.int64)
    return CloseLook(
        before=np.sqrt(_mean(variance[:, before])),
        behind=np.sqrt(_mean(variance[:, behind])),
        within=np.sqrt(np.fmax.reduce(variance[:, within], axis=1)),
        correction=np.fmax.reduce(correction[:, within], axis=1),
        overshoot=np.fmax.reduce(reach[:, within], axis=1)
        - np.fmax.reduce(reach[:, around], axis=1, initial=1),
        held=repeats[:, within].max(axis=1) > 2 * np.sort(repeats[:, around], axis=1)[:, -3],
        amplitude=amplitude,
        step=np.median(
            np.nan_to_num(np.abs(trace.phase[inside] - trace.phase[np.maximum(inside - 1, 0)])), axis=1
        ),
        level_shift=np.fmax(_shift(amplitudes[:, around]), _shift(offsets[:, around])) / amplitude,
        code=np.where(code < _COARSEST_CODE, code, 0),
        windows=windows[:, around].reshape(-1, 2, SIDE),
    )


def _shift(levels: FloatArray) -> FloatArray:
    """The difference between the means of each row's halves, less four standard errors."""
    halves = levels.reshape(-1, 2, SIDE)
    means, error = halves.mean(axis=2), np.sqrt(halves.var(axis=2, ddof=1).sum(axis=1) / SIDE)
    shift: FloatArray = np.abs(means[:, 1] - means[:, 0]) - 4 * error
    return shift


def _mean(table: FloatArray) -> FloatArray:
    """Of each row's finite values; NaN where there is none."""
    known = ~np.isnan(table)
    mean: FloatArray = np.where(known, table, 0).sum(axis=1) / np.where(
        known.any(axis=1), known.sum(axis=1), np.nan
    )
    return mean

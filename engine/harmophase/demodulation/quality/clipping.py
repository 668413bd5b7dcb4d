"""Find samples that pile up at an extreme value while the model runs on past it."""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import BoolArray, IndexArray, SampleArray, or_zero
from harmophase.demodulation.quality import causes
from harmophase.demodulation.quality.frames import fit_frames, is_blind_to_psi_m
from harmophase.demodulation.quality.ripple import spread
from harmophase.demodulation.quality.screening import Screening
from harmophase.problems import ResultWarning

_LEAST_PILE = 3
_FRAMES = 64
_CLIPPED = 0.004
"""How far, in units of Um, the model must run past the extreme sample."""
_TOWERING, _NEIGHBOURS, _NEAR = 12, 3, 0.1
"""A clipped value is so many times as common as the next few within this share of Um. A crest makes 2.4, and
one on which the modulation turns makes 5 to 10."""
_LONE_PILE = 6
"""Where the next values do not repeat at all, rounding has built no pile, and so many equal ones suffice."""
_RAILS = {-1: {0, *(-(2**bits) for bits in range(7, 64))}, 1: {2**bits - 1 for bits in range(7, 65)}}
"""The lowest and the highest codes of ADCs."""


@dataclass(frozen=True, eq=False)
class Clipping:
    levels: dict[int, list[float]]
    """By channel."""
    windows: BoolArray
    """Channels × windows: whether its middle period holds a clipped sample."""

    def cause(self, channel: int) -> ResultWarning:
        levels = " and ".join(f"{level:.9g}" for level in self.levels[channel])
        return causes.with_detail(causes.CLIPPING, detail=levels)


def find_clipping(screening: Screening) -> Clipping | None:
    trace, grid, found = screening.trace, screening.trace.kernel.grid, None
    levels = np.array([trace.extremes[0].min(axis=1), trace.extremes[1].max(axis=1)])
    holds = (trace.extremes == levels[..., None]) & (levels[0] < levels[1])[:, None]
    piles = np.zeros(holds.shape, dtype=np.int64)
    with np.errstate(invalid="ignore"):
        # A comparison in the samples' own type is several times as fast.
        as_samples = levels[..., None].astype(trace.samples.dtype)
    for side, number in zip(*holds.any(axis=1).nonzero(), strict=True):
        on_level = trace.samples[:, trace.chunks[number]] == as_samples[side]
        piles[side, :, number] = np.bincount(
            on_level.ravel().nonzero()[0] // on_level.shape[1], minlength=len(on_level)
        )
    for side, channel in zip(
        *(each.tolist() for each in ((piles * holds).sum(axis=2) >= _LEAST_PILE).nonzero()), strict=True
    ):
        level, samples = float(levels[side, channel]), trace.samples[channel]
        chunks = [trace.chunks[number] for number in np.flatnonzero(holds[side, channel]).tolist()]
        places = np.concatenate([each.start + np.flatnonzero(samples[each] == level) for each in chunks])
        windows = np.rint((places - (grid.length - 1) / 2) / grid.step).astype(np.int64)
        windows, fullest = (
            windows.clip(0, len(trace.windows) - 1),
            trace.chunks[piles[side, channel].argmax()],
        )
        some = np.unique(windows[spread(len(windows), _FRAMES)])
        if _is_clipped(screening, channel, some, samples[fullest], level, 2 * side - 1):
            found = found or Clipping({}, np.zeros(trace.phase.shape, dtype=np.bool_))
            found.levels.setdefault(channel, []).append(level)
            found.windows[channel, windows] = True
    return found


def _towers(samples: SampleArray, level: float, sign: int, reach: float) -> bool:
    """Whether far more samples have the extreme value than any of the next ones within `reach`."""
    near = samples[samples > level - reach] if sign > 0 else samples[samples < level + reach]
    counts = np.unique(near, return_counts=True)[1][::-sign]
    beside = counts[1 : _NEIGHBOURS + 1].max(initial=0)
    return len(counts) > _NEIGHBOURS and bool(counts[0] >= (_TOWERING * beside if beside > 1 else _LONE_PILE))


def _is_clipped(
    screening: Screening, channel: int, windows: IndexArray, chunk: SampleArray, level: float, sign: int
) -> bool:
    trace, unit = screening.trace, screening.trace.unit[channel]
    fit = fit_frames(trace, np.full(len(windows), channel), windows)
    piled = (fit.samples == level) & ~np.isnan(fit.variance)
    if np.count_nonzero(piled) < _LEAST_PILE:
        return False
    # A frame's own levels bend to its clipped samples, so those of its whole segment are taken.
    segments, used = screening.segment_of(windows), piled.any(axis=0)
    amplitude = screening.amplitude[channel, segments]
    offset = np.add.reduceat(or_zero(trace.offset[channel]), screening.edges[:-1])[segments]
    offset = offset / np.maximum(screening.counts[channel, segments], 1)
    misfit = np.sqrt(np.mean(fit.variance[used] / amplitude[used] ** 2))
    if misfit > 1:
        return False
    code = _code_size(fit.samples) / (unit * amplitude[used].mean())
    if level in _RAILS[sign] and is_blind_to_psi_m(trace.kernel):
        # At small N a still phase bends the model to the clipped samples, but its crest passes the rail.
        past = 1 + sign * (offset - (level - trace.origin[channel]) / unit) / amplitude
        if past[used].mean() > _CLIPPED + code + misfit:
            return True
    excess = sign * (fit.fringe - (fit.values + trace.offset[channel, windows] - offset) / amplitude)[piled]
    # An algorithm that errs in the phase errs as much in the levels.
    chance = 3 * misfit / np.sqrt(len(excess)) + np.abs(fit.correction[used]).mean()
    # Without noise, a periodic signal repeats its extreme, but always at the same point of the fringe.
    span = np.ptp(fit.fringe[piled])
    if span > _CLIPPED and excess.mean() > _CLIPPED + code / 2 + chance:
        return True
    # A surge of the light leaves the segment's levels too low, but then the pile itself is proof. That takes
    # more of the fringe than rounding puts on one code, where a lingering phase builds a pile of any height.
    reach = _NEAR * unit * amplitude[used].mean()
    return bool(span > _CLIPPED + code and _towers(chunk, level, sign, reach))


def _code_size(samples: SampleArray) -> float:
    """The step between two values of the converter, whose codes may have been scaled to volts."""
    return float(np.fmin.reduce(np.diff(np.unique(samples).astype(np.float64)), initial=np.inf))

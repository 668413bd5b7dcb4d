"""Find samples that pile up at an extreme value while the model runs on past it."""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import IndexArray, SampleArray
from harmophase.demodulation.quality.frames import fit_frames, is_blind_to_psi_m
from harmophase.demodulation.quality.ripple import spread
from harmophase.demodulation.quality.screening import Screening
from harmophase.demodulation.sweep import Trace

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
    levels: tuple[float, ...]
    windows: IndexArray
    """Those whose middle period holds a clipped sample."""

    @property
    def description(self) -> str:
        return " and ".join(f"{level:.9g}" for level in self.levels)


def find_clipping(trace: Trace, screening: Screening) -> Clipping | None:
    grid, found = trace.kernel.grid, {}
    lowest = min(each.lowest for each in trace.extremes)
    highest = max(each.highest for each in trace.extremes)
    for level, sign in ((lowest, -1), (highest, 1)) if lowest < highest else ():
        chunks = [each.chunk for each in trace.extremes if level in (each.lowest, each.highest)]
        piles = [chunk.start + (trace.samples[chunk] == level).nonzero()[0] for chunk in chunks]
        if sum(map(len, piles)) >= _LEAST_PILE:
            nearest = np.rint((np.concatenate(piles) - (grid.length - 1) / 2) / grid.step).astype(np.int64)
            windows = nearest.clip(0, len(trace.windows) - 1)
            fullest = trace.samples[chunks[np.argmax([len(each) for each in piles])]]
            if _is_clipped(
                trace, screening, np.unique(windows[spread(len(windows), _FRAMES)]), fullest, level, sign
            ):
                found[level] = windows
    return Clipping(tuple(found), np.unique(np.concatenate([*found.values()]))) if found else None


def _towers(samples: SampleArray, level: float, sign: int, reach: float) -> bool:
    """Whether far more samples have the extreme value than any of the next ones within `reach`."""
    near = samples[samples > level - reach] if sign > 0 else samples[samples < level + reach]
    counts = np.unique(near, return_counts=True)[1][::-sign]
    beside = counts[1 : _NEIGHBOURS + 1].max(initial=0)
    return len(counts) > _NEIGHBOURS and bool(counts[0] >= (_TOWERING * beside if beside > 1 else _LONE_PILE))


def _is_clipped(
    trace: Trace, screening: Screening, windows: IndexArray, chunk: SampleArray, level: float, sign: int
) -> bool:
    fit = fit_frames(trace, windows)
    piled = (fit.samples == level) & ~np.isnan(fit.variance)
    if np.count_nonzero(piled) < _LEAST_PILE:
        return False
    # A frame's own levels bend to its clipped samples, so those of its whole segment are taken.
    segments, used = screening.segment_of(windows), piled.any(axis=0)
    amplitude = screening.amplitude[segments]
    offset = np.add.reduceat(np.nan_to_num(trace.offset), screening.edges[:-1])[segments]
    offset = offset / np.maximum(screening.counts[segments], 1)
    misfit = np.sqrt(np.mean(fit.variance[used] / amplitude[used] ** 2))
    if misfit > 1:
        return False
    code = _code_size(fit.samples) / (trace.unit * amplitude[used].mean())
    if level in _RAILS[sign] and is_blind_to_psi_m(trace.kernel):
        # At small N a still phase bends the model to the clipped samples, but its crest passes the rail.
        past = 1 + sign * (offset - (level - trace.origin) / trace.unit) / amplitude
        if past[used].mean() > _CLIPPED + code + misfit:
            return True
    excess = sign * (fit.fringe - (fit.values + trace.offset[windows] - offset) / amplitude)[piled]
    # An algorithm that errs in the phase errs as much in the levels.
    chance = 3 * misfit / np.sqrt(len(excess)) + np.abs(fit.correction[used]).mean()
    # Without noise, a periodic signal repeats its extreme, but always at the same point of the fringe.
    span = np.ptp(fit.fringe[piled])
    if span > _CLIPPED and excess.mean() > _CLIPPED + code / 2 + chance:
        return True
    # A surge of the light leaves the segment's levels too low, but then the pile itself is proof. That takes
    # more of the fringe than rounding puts on one code, where a lingering phase builds a pile of any height.
    reach = _NEAR * trace.unit * amplitude[used].mean()
    return bool(span > _CLIPPED + code and _towers(chunk, level, sign, reach))


def _code_size(samples: SampleArray) -> float:
    """The step between two values of the converter, whose codes may have been scaled to volts."""
    return float(np.fmin.reduce(np.diff(np.unique(samples).astype(np.float64)), initial=np.inf))

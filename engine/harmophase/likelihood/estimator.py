"""Run the fit over a record tile by tile, narrow its band where the signal is faint, and count the turns."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import fields

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray
from harmophase.drift import Drift
from harmophase.interruption import checkpoint
from harmophase.likelihood.band import Band
from harmophase.likelihood.cells import ratio
from harmophase.likelihood.rates import highest_rate
from harmophase.likelihood.response import departure
from harmophase.likelihood.result import KnownLevels, PhaseEstimate
from harmophase.modulation import Modulation

_TILE_SAMPLES, _TILE_PERIODS = 2**17, 2**13
"""The smaller of these makes a tile, whose arrays then stay in the cache."""
_MARGINS_PER_TILE, _LARGE_TILE = 8, 2**20
"""A longer margin gets a tile of so many margins, which wastes a fifth of the work, up to this size."""
_BRIDGED_PERIODS = 4
"""The turns are counted through a gap shorter than this. Across a longer one the nearest turn is taken."""
_NARROWING_STEP = 3.0
_LONGEST_UNIT = 2**15
"""Samples. It bounds the memory of the narrowest band."""
_FAINT = 0.23
"""A standard error in radians above which turns could slip, and a narrower band is tried."""
_JUDGED_PERIODS = 16
"""A band is judged by means over so many of its own units of time on each side."""
_UNRELIABLE = 0.44
"""A narrower band that loses amplitude has lost the phase's motion, unless the wider is too noisy to tell.
The share that it may lose is the sixth power of the wider's standard error ÷ this."""
_FIELDS = tuple(field.name for field in fields(PhaseEstimate))
_PHASE, _AMPLITUDE, _MISFIT, _ERROR, _BANDWIDTH = map(
    _FIELDS.index, ("phase", "amplitude", "misfit", "standard_error", "bandwidth")
)


class Likelihood:
    """The maximum-likelihood phase of one channel.

    Args:
        modulation: ψm, θ, N, the bench and the dark offset. The light's levels are fitted along the way.
        decimate: The factor by which the phase will be decimated. A faint signal is then averaged before
            its phase is taken, as far as it needs and the decimated band allows.
        drift: ψm and θ along the record, in place of the modulation's.
        levels: A calibration's. A rough signal with a shallow modulation slips turns without them.

    Attributes:
        length: The samples that one phase needs, centred on its instant. It depends on the modulation.
        max_rate: The fastest motion that the sampling allows, in radians a period.
    """

    def __init__(
        self,
        modulation: Modulation,
        decimate: int = 1,
        drift: Drift | None = None,
        levels: KnownLevels | None = None,
    ) -> None:
        self.modulation = modulation
        period, psi_m = modulation.samples_per_period, modulation.psi_m
        self._bands = [Band(modulation, each, drift, levels) for each in _narrowings(period, decimate)]
        self.max_rate = math.pi if self._bands[0].starter.is_frail else highest_rate(period, psi_m)
        self._least_information = period * self._bands[0].starter.weakest
        self.length = 2 * max(band.margin for band in self._bands) + 1

    def response(self, frequency: FloatArray, phase: FloatArray) -> FloatArray:
        """The gain for a small phase tone, at frequencies in cycles a sample, at the working points `phase`.

        A narrowed band is flat wherever the decimator is, and so is left out of account.
        """
        widest, harmonics = self._bands[0], frequency * self.modulation.samples_per_period
        if widest.holds_offset:
            # A rough signal's misfit dwarfs what the working point changes.
            return widest.response(frequency)
        return widest.response(frequency) * departure(
            self.modulation, (self.length - 1) / 2, harmonics, phase
        )

    def solve(
        self,
        samples: SampleArray,
        start: int,
        instants: FloatArray,
        previous_phase: FloatArray | float | None = None,
        threads: int | None = 1,
    ) -> PhaseEstimate:
        """The estimate at `instants`. It does not depend on how the record is split, to 1e-6 rad.

        Args:
            samples: One channel of any integer or float type. NaN marks a gap.
            start: The record index of `samples[0]`.
            instants: Positions counted from `samples[0]`, one period apart, each with half of `length`
                on either side. Nearer to the ends the phase is noisier, and depends on where the samples end.
            previous_phase: The last phase before the first instant. Without it the first lies in (−π, π].
            threads: How many tiles are fitted at once.
        """
        if samples.ndim > 1:
            each = [
                [
                    *vars(
                        self.solve(row, start, instants, None if np.isnan(before) else before, threads)
                    ).values()
                ]
                for row, before in zip(samples, previous_phase, strict=True)
            ]
            return PhaseEstimate(*np.array(each).swapaxes(0, 1))
        period, margin = self.modulation.samples_per_period, self._bands[-1].margin
        usual = min(_TILE_SAMPLES, _TILE_PERIODS * period)
        length = max(usual, min(_MARGINS_PER_TILE * margin, _LARGE_TILE), margin)
        tiles = max(1, round(len(instants) * period / length))
        size = max(1, -(-len(instants) // tiles))
        table = np.empty((len(_FIELDS) + 1, len(instants)))

        def fill(first: int) -> None:
            checkpoint()
            table[:, first : first + size] = self._tile(samples, start, instants[first : first + size])

        firsts = range(0, len(instants), size)
        if min(threads or 1, len(firsts)) > 1:
            with ThreadPoolExecutor(threads) as pool:
                for future in [pool.submit(copy_context().run, fill, first) for first in firsts]:
                    future.result()
        else:
            for first in firsts:
                fill(first)
        _count_turns(table[_PHASE], table[-1], previous_phase)
        return PhaseEstimate(*table[:-1])

    def _tile(self, samples: SampleArray, start: int, instants: FloatArray) -> FloatArray:
        """The table of the narrowest band that each instant needs; see `_fit`."""
        reaches = [math.ceil(_JUDGED_PERIODS * band.narrowing) for band in self._bands[:-1]]
        context = max(reaches, default=0)
        kept = slice(context, context + len(instants))
        instants = self._extended(instants, context, context)
        wider = self._fit(self._bands[0], samples, start, instants)
        best, faint = wider[:, kept], ~np.isnan(wider[_PHASE, kept])
        for band, reach in zip(self._bands[1:], reaches, strict=True):
            # A weak quadrature can turn the amplitude's sign even where the phase's own error is small.
            at_worst = wider[_MISFIT] * np.sqrt(wider[_BANDWIDTH] / self._least_information)
            error = _moving_mean(np.minimum(np.maximum(wider[_ERROR], at_worst), np.pi), reach)[kept]
            faint &= error > _FAINT
            if not faint.any():
                break
            narrower = self._fit(band, samples, start, instants)
            before, after = (_moving_mean(each[_AMPLITUDE], reach)[kept] for each in (wider, narrower))
            # Noise adds to a fitted amplitude.
            loss = 1 - ratio(after, before) * (1 + error**2 / 3)
            faint &= (loss < (error / _UNRELIABLE) ** 6) & ~np.isnan(narrower[_PHASE, kept])
            best, wider = np.where(faint, narrower[:, kept], best), narrower
        return best

    def _fit(self, band: Band, samples: SampleArray, start: int, instants: FloatArray) -> FloatArray:
        """The fields of the estimate, and in a last row each phase's advance on the one before it."""
        lead = math.ceil(_BRIDGED_PERIODS * band.narrowing)
        estimate = band.estimate(samples, start, self._extended(instants, lead, 0), lead)
        return np.array([*vars(estimate).values(), _advances(estimate.phase, lead)])[:, lead:]

    def _extended(self, instants: FloatArray, before: int, after: int) -> FloatArray:
        period = self.modulation.samples_per_period
        earlier, later = period * np.arange(-before, 0), period * np.arange(1, after + 1)
        return np.concatenate([instants[0] + earlier, instants, instants[-1] + later])


def _narrowings(samples_per_period: float, decimate: float) -> list[float]:
    """Rising from 1 to the narrowest band that is still flat to 1e-4 wherever the decimator is."""
    narrowest = min(decimate / 2, _LONGEST_UNIT / samples_per_period)
    if narrowest < 2:
        return [1.0]
    steps = max(1, round(math.log(narrowest, _NARROWING_STEP)))
    return [narrowest ** (step / steps) for step in range(steps + 1)]


def _moving_mean(values: FloatArray, reach: int) -> FloatArray:
    """Of the known values within `reach` on each side."""
    known = ~np.isnan(values)
    totals = np.cumsum(np.pad([np.where(known, values, 0), known], [(0, 0), (reach + 1, reach)]), axis=1)
    return ratio(*(totals[:, 2 * reach + 1 :] - totals[:, : -2 * reach - 1]))


def _advances(phase: FloatArray, reach: int) -> FloatArray:
    """Each phase less the last one within `reach` instants before it; 0 where there is none."""
    advances = np.zeros(len(phase))
    known = np.flatnonzero(~np.isnan(phase))
    advances[known[1:]] = np.where(np.diff(known) <= reach, np.diff(phase[known]), 0)
    return advances


def _count_turns(phase: FloatArray, advances: FloatArray, previous_phase: float | None) -> None:
    """Add whole turns, in place, so that each phase follows the last by its advance."""
    known = np.flatnonzero(~np.isnan(phase))
    if not len(known):
        return
    values = phase[known]
    expected = np.concatenate([[previous_phase or 0.0], values[:-1]]) + advances[known]
    if previous_phase is None:
        expected[0] = 0
    phase[known] = values - TURN * np.cumsum(np.ceil((values - expected) / TURN - 0.5))

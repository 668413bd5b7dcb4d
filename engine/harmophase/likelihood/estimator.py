"""Run the fit over a record tile by tile, narrow its band where the signal is faint, and count the turns."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import fields
from itertools import pairwise

import numpy as np

from harmophase.arrays import TURN, BoolArray, ComplexArray, FloatArray, IndexArray, SampleArray
from harmophase.drift import Drift
from harmophase.interruption import checkpoint
from harmophase.likelihood.band import Band, Tile
from harmophase.likelihood.cells import WINDOW_PERIODS, ratio
from harmophase.likelihood.rates import highest_rate
from harmophase.likelihood.response import departure
from harmophase.likelihood.result import KnownLevels, PhaseEstimate
from harmophase.modulation import Modulation
from harmophase.numerics.splines import Signal

_TILE_SAMPLES, _TILE_PERIODS = 2**17, 2**13
"""The smaller of these makes a tile, whose arrays then stay in the cache."""
_MARGINS_PER_TILE, _LARGE_TILE = 12, 2**20
"""A longer margin gets a tile of so many margins, which wastes a seventh of the work, up to this size."""
_BRIDGED_PERIODS = 4
"""The turns are counted through a gap shorter than this. Across a longer one the nearest turn is taken."""
_NARROWING_STEP = 3.0
_LONGEST_UNIT = 2**15
"""Samples. It bounds the memory of the narrowest band."""
_FAINT, _UNRELIABLE = 0.23, 0.4
"""Standard errors in radians. Above the first, turns could slip and a narrower band is tried. Above the
second they do slip, and there is no going back."""
_CLUSTERS = 8
_JUDGED_PERIODS, _WITNESSES = 8, 3
"""A band is judged by means over so many of its own units of time on each side, against so many wider
ones."""
_START_PERIODS = WINDOW_PERIODS / 1.5
"""The even window that passes as much noise as the start's."""
_NOISE_DOUBT = 0.3
"""The share by which a forecast of the noise may be too low."""
_KEPT = 0.85
"""The share of the wider bands' Um² that a narrower one must find."""
_FIELDS = tuple(field.name for field in fields(PhaseEstimate))
_PHASE, _AMPLITUDE = map(_FIELDS.index, ("phase", "amplitude"))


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
        previous_phase: float | None = None,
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
        """The table of `_fit`, from the widest band in which each instant is not faint.

        A narrower band is given up for the next wider where it loses amplitude, and so the phase's motion.
        """
        widest, context = self._bands[0], self._reach(self._bands[-1]) * (len(self._bands) > 1)
        around = self._extended(instants, context, context)
        tile = widest.begin(samples, start, around[0], around[-1])
        if not context:
            return self._fit(widest, tile, instants)
        chosen, least = (
            each[..., context:-context] for each in self._forecast(*widest.baseband(tile, around))
        )
        table = np.empty((len(_FIELDS) + 1, len(instants)))
        for number in range(len(self._bands) - 1, 0, -1):
            for wanted in _clusters(chosen == number):
                band, reach = self._bands[number], self._reach(self._bands[number])
                near = around[context + wanted[0] - reach : context + wanted[-1] + reach + 1]
                found = self._fit(band, band.begin(samples, start, near[reach], near[-reach - 1]), near)
                inside = wanted - wanted[0] + reach
                table[:, wanted] = found[:, inside]
                power = _moving_mean(np.square(found[_AMPLITUDE] / tile.readings.unit), reach)[inside]
                chosen[wanted] -= power < _KEPT * least[number, wanted]
        for wanted in _clusters(chosen == 0):
            near = instants[wanted[0] : wanted[-1] + 1]
            own = tile if 2 * len(near) > len(around) else widest.begin(samples, start, near[0], near[-1])
            table[:, wanted] = self._fit(widest, own, near)[:, wanted - wanted[0]]
        return table

    def _reach(self, band: Band) -> int:
        return math.ceil(_JUDGED_PERIODS * band.narrowing)

    def _forecast(self, baseband: ComplexArray, variance: FloatArray) -> tuple[IndexArray, FloatArray]:
        """The band that each instant needs; and for each band, the least Um² that the wider ones show.

        They are judged on the widest band's Um exp(iφ), smoothed as far as each would smooth it.
        """
        period, starter = self.modulation.samples_per_period, self._bands[0].starter
        chosen, least = np.zeros(len(variance), dtype=np.intp), np.zeros((len(self._bands), len(variance)))
        powers, spans = [], []
        for number, (wider, band) in enumerate(pairwise(self._bands)):
            half, reach = round((wider.narrowing - 1) / 2), self._reach(band)
            powers.append(np.square(np.abs(_moving_mean(baseband, half))))
            spans.append(2 * half + _START_PERIODS)
            usual = _moving_mean(variance, reach) / period
            for power, span in zip(powers[-_WITNESSES:], spans[-_WITNESSES:], strict=True):
                noise = usual * (starter.noise_gain / span)
                signal = np.maximum(_moving_mean(power, reach) - noise, 0)
                doubt = np.sqrt((2 * signal + noise) * noise * (span / reach)) + _NOISE_DOUBT * noise
                np.maximum(least[number + 1], signal - doubt, out=least[number + 1])
            # A weak quadrature can turn the amplitude's sign even where the phase's own error is small.
            error = np.sqrt(
                np.abs(ratio(usual, starter.weakest * wider.narrowing * least[number + 1] + usual * 1e-9))
            )
            least[number + 1] *= error < _UNRELIABLE
            faint = (chosen == number) & (error > _FAINT)
            if not faint.any():
                break
            chosen += faint
        return chosen, least

    def _fit(self, band: Band, tile: Tile, instants: FloatArray) -> FloatArray:
        """The fields of the estimate, and in a last row each phase's advance on the one before it."""
        lead = math.ceil(_BRIDGED_PERIODS * band.narrowing)
        estimate = band.estimate(tile, self._extended(instants, lead, 0), lead)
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


def _clusters(marked: BoolArray) -> list[IndexArray]:
    """The marked places, in a few groups that lie far apart."""
    places = np.flatnonzero(marked)
    return (
        np.split(places, np.flatnonzero(np.diff(places) > len(marked) / _CLUSTERS) + 1) if len(places) else []
    )


def _moving_mean(values: Signal, reach: int) -> Signal:
    """Of the known values within `reach` on each side."""
    from scipy.ndimage import uniform_filter1d

    if not (missing := np.isnan(values)).any():
        means: Signal = uniform_filter1d(values, 2 * reach + 1)
        return means
    return ratio(_moving_mean(np.where(missing, 0, values), reach), _moving_mean(1.0 - missing, reach))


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

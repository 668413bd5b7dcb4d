"""Measure ψm and θ in many blocks at once, from a forecast that is already near them.

This is the one fit in float32, with the bench held and nothing shared between the blocks. So no block's
result depends on which others are fitted with it. At the time t from a block's middle, its modulation is

    ψm(t) = ψm + ψm′ t,      θ(t) = θ + θ′ t.
"""

import cmath
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray, SampleArray, wrap
from harmophase.calibration.beams import with_sources
from harmophase.calibration.result import Calibration
from harmophase.interruption import checkpoint
from harmophase.likelihood.cells import FULL_BAND, PHASE, Bandwidths
from harmophase.likelihood.equations import Unknowns
from harmophase.likelihood.fit import Fit, fit, start
from harmophase.likelihood.linearisation import filter_margin
from harmophase.likelihood.stretches import Layout, Stretches
from harmophase.model import SignalModel
from harmophase.model import parameters as table
from harmophase.modulation import Modulation
from harmophase.search.record import Wander, screened, with_fringes
from harmophase.search.shifts import minima_near

PSI_M, THETA, PSI_M_SLOPE, THETA_SLOPE = range(4)
"""The columns of a block's parameters. The slopes are in radians a block."""
_TRACKED = (table.PSI, table.THETA, table.PSI_RATE, table.RATE)
_LEVELS = (table.OFFSET, table.AMPLITUDE)
_PERIODS, _PERIOD_SAMPLES = 8, 256
_CHUNK = 2**15
"""Samples fitted at once, so that the Jacobian stays in the cache."""
_QUICK_STEPS, _MOST_STEPS = 2, 10
"""One or two are usual. The few blocks that need more take them on their own."""
_AMPLE_PERIOD, _FADING = 12, 0.05
"""From so many samples a period on, a block can afford levels that flicker. Else its offset is steady,
and its amplitude has this bandwidth."""
_FEW_SAMPLES, _LEAST_MOTION = 5, 0.01
"""With no more samples a period than ψm, θ, φ and the levels take, φ must move so many radians RMS, and
this many times its noise."""
_CLEAR_MOTION = 3.0
_FARTHEST_LEAP, _RESTARTS, _TIE = 6.0, 3, 2.0
"""A lost modulation is sought within these radians, from so many minima, which tie within this factor."""
_CONSTANT = 1e-12
"""Of the samples' size. A block that varies less holds only rounding errors."""


@dataclass(frozen=True, eq=False)
class BlockFits:
    """One row for each block."""

    values: FloatArray
    variances: FloatArray
    unexplained: FloatArray
    """The share of the fringes' power that the model misses; infinite where the fit did not settle."""
    decided: BoolArray
    """Whether the signal, and not noise in the fitted phase, fixes ψm and θ."""
    empty: BoolArray
    """Whether the samples are constant or missing."""

    @property
    def standard_error(self) -> FloatArray:
        """The larger of those of ψm and θ."""
        error: FloatArray = np.sqrt(self.variances[:, [PSI_M, THETA]].max(axis=1))
        return error

    def put(self, rows: IndexArray, other: "BlockFits") -> None:
        for name, column in vars(other).items():
            getattr(self, name)[rows] = column

    @classmethod
    def failed(cls, forecast: FloatArray) -> "BlockFits":
        unknown, no = np.full(len(forecast), np.inf), np.zeros(len(forecast), dtype=np.bool_)
        return cls(forecast.copy(), np.full(forecast.shape, np.inf), unknown, no, no.copy())


class BlockBuffer:
    """Cuts the pushes of one channel into blocks × stretches × samples, taken at the layout's stride."""

    def __init__(self, layout: Layout, stretches: int) -> None:
        self._layout, self._stretches = layout, stretches
        self._waiting: SampleArray = np.empty(0)
        self._latest: SampleArray = np.empty(0)
        self.received = 0

    def whole_blocks(self, samples: SampleArray) -> SampleArray:
        """Those that these samples complete."""
        stride, length = self._layout.stride, self._layout.length
        taken = samples[-self.received % stride :: stride]
        self.received += len(samples)
        if len(self._waiting):
            taken = np.concatenate([self._waiting, taken])
        used = len(taken) - len(taken) % (self._stretches * length)
        self._waiting = taken[used:].copy()
        if used:
            self._latest = taken[used - self._stretches * length : used].copy()
        return taken[:used].reshape(-1, self._stretches, length)

    @property
    def last_block(self) -> tuple[SampleArray, float]:
        """The one that ends with the last sample, and by what share of a block it follows the last whole
        one."""
        block = np.concatenate([self._latest[len(self._waiting) :], self._waiting])
        return block.reshape(1, self._stretches, -1), len(self._waiting) / len(block)

    @property
    def rest(self) -> SampleArray:
        """The whole stretches that fill no block."""
        length = self._layout.length
        return self._waiting[: len(self._waiting) // length * length].reshape(-1, length)


class BlockFitter:
    """Fits blocks of one channel. θ is counted against the modulation's N and any `wander` of a reference.

    Args:
        misfit: What a calibration left, as RMS ÷ Um.
        steady: Take the levels as steady within a block, which is twice as quick.
        calibration: Its further beams and its interference are fitted too.
    """

    def __init__(
        self,
        modulation: Modulation,
        wander: Wander | None = None,
        misfit: float = 0.0,
        *,
        steady: bool = False,
        calibration: Calibration | None = None,
    ) -> None:
        self._modulation, self._wander, self._misfit = modulation, wander, misfit
        period, bench = modulation.samples_per_period, modulation.bench
        self.layout = Layout.of(
            period, _PERIOD_SAMPLES, 2**62, _PERIODS * (1 + bool(bench.response.low_pass))
        )
        values = np.zeros(len(table.BASIC))
        values[[table.PSI, table.RATE, table.AMPLITUDE]] = modulation.psi_m, TURN / period, 1
        values[table.DARK] = -1 / bench.visibility
        self._model = SignalModel(values).with_bench(bench)
        if calibration:
            self._model = with_sources(self._model, calibration)
        may_flicker = period >= _AMPLE_PERIOD or bench.response.ac_coupling
        bandwidths = Bandwidths(FULL_BAND.phase, FULL_BAND.levels if may_flicker else _FADING)
        self._unknowns = Unknowns(bandwidths, (), _TRACKED + (table.OFFSET,) * (not may_flicker))
        if steady and not bench.response.ac_coupling:
            self._unknowns = Unknowns(Bandwidths(FULL_BAND.phase, 0.0), (), _TRACKED + _LEVELS)
        if calibration and (band := calibration.bandwidth):
            self._unknowns = replace(
                self._unknowns, bandwidths=self._unknowns.bandwidths._replace(phase=band, beams=band)
            )

    def fit(
        self,
        samples: SampleArray,
        middles: FloatArray,
        offsets: FloatArray,
        span: float,
        forecast: FloatArray,
    ) -> BlockFits:
        """Fit blocks × stretches × samples, taken at the layout's stride.

        Args:
            middles: The record index of each block's middle.
            offsets: Of each stretch's centre from there, in samples.
            span: The samples that count as one block for the slopes.
            forecast: Blocks × 4 parameters.
        """
        fits, size = BlockFits.failed(forecast), max(1, _CHUNK // (len(offsets) * self.layout.length))
        units = np.array([1, 1, span, span])
        for first in range(0, len(samples), size):
            checkpoint()
            rows = np.arange(first, min(first + size, len(samples)))
            values, dark = self._scaled(samples[rows])
            fits.empty[rows] = empty = np.isnan(dark)
            if len(rows := rows[~empty]):
                stretches = self._stretches(values[~empty], middles[rows], offsets)
                own = np.zeros((len(rows), len(table.BASIC)))
                own[:, _TRACKED] = forecast[rows] / units
                # The remainder is exact, however far into the record a block lies.
                own[:, table.THETA] += TURN * np.fmod(middles[rows], self._model.period) / self._model.period
                own[:, table.PSI] -= self._modulation.psi_m
                own[:, table.DARK] = dark[~empty] - self._model.values[table.DARK]
                self._fit(stretches, own, rows, units, fits)
        return fits

    def recover(self, block: SampleArray, middle: int, span: float, forecast: FloatArray) -> BlockFits:
        """Of one block whose modulation may have leapt: the best fit from the map's nearby minima."""
        layout, period = self.layout, self._modulation.samples_per_period
        numbers: FloatArray = np.arange(len(block), dtype=np.float64) - (len(block) - 1) / 2
        offsets: FloatArray = numbers * layout.span - layout.stride / 2
        starts, middles = [forecast], np.array([float(middle)])
        stretches = self._stretches(self._scaled(block[None])[0], middles, offsets)
        if len(stretches := stretches[with_fringes(stretches)]):
            elapsed = TURN * (middle % period) / period
            centre = cmath.rect(forecast[PSI_M], forecast[THETA] + elapsed)
            local = 1 / (1 / period + forecast[THETA_SLOPE] / span / TURN)
            minima = minima_near(stretches[len(stretches) // 4 :][:4], local, centre, _FARTHEST_LEAP)
            for each in minima[:_RESTARTS]:
                # Of the two branches, the one nearer to the forecast keeps the phase's sign.
                lead = float(wrap(2 * (each.theta - elapsed - forecast[THETA]))) / 2
                starts.append(np.array([each.psi_m, forecast[THETA] + lead, *forecast[PSI_M_SLOPE:]]))
        count = len(starts)
        fits = self.fit(
            np.repeat(block[None], count, 0), np.repeat(middles, count), offsets, span, np.array(starts)
        )
        distance = np.hypot(*((fits.values - forecast)[:, [PSI_M, THETA]] * (1, forecast[PSI_M])).T)
        best = np.where(fits.unexplained <= _TIE * fits.unexplained.min(), distance, np.inf).argmin()
        return BlockFits(*(column[[best]] for column in vars(fits).values()))

    def _scaled(self, samples: SampleArray) -> tuple[FloatArray, FloatArray]:
        """Each block with a mean of 0 and an Um of about 1, and its dark offset: NaN if it is empty."""
        values = samples.astype(np.float64).reshape(len(samples), -1)
        known = np.isfinite(values)
        count, values = np.maximum(known.sum(axis=1, keepdims=True), 1), np.where(known, values, 0)
        # Samples may be of any size, and their squares must stay in range.
        values /= (size := np.abs(values).max(axis=1, keepdims=True) + 1e-300)
        centre = values.sum(axis=1, keepdims=True) / count
        values = (values - centre) * known
        unit = np.sqrt(2 * np.square(values).sum(axis=1, keepdims=True) / count)
        unit[unit <= _CONSTANT * np.abs(centre)] = np.nan
        dark = (self._modulation.dark_offset / size - centre) / unit
        dark = (
            self._model.values[table.DARK] + 0 * dark if self._modulation.bench.response.ac_coupling else dark
        )
        return np.where(known, values / unit, np.nan).reshape(samples.shape), dark[:, 0]

    def _stretches(self, values: FloatArray, middles: FloatArray, offsets: FloatArray) -> Stretches:
        layout, wander = self.layout, None
        starts = np.tile(offsets - (layout.span - layout.stride) / 2, len(values))
        if self._wander is not None:
            firsts = np.repeat(middles, len(offsets)) + starts
            wander = (
                self._wander(firsts[:, None] + np.arange(0.0, layout.span, layout.stride)) % TURN
            ).astype(np.float32)
        rows = values.reshape(-1, layout.length).astype(np.float32)
        return replace(
            screened(layout, starts, rows, wander, len(offsets)), origins=np.repeat(middles, len(offsets))
        )

    def _fit(
        self, stretches: Stretches, own: FloatArray, rows: IndexArray, units: FloatArray, fits: BlockFits
    ) -> None:
        group = len(stretches) // len(rows)
        unknowns, own = replace(self._unknowns, group=group), np.repeat(own, group, axis=0)
        estimate = start(
            stretches,
            self._model,
            own,
            self._misfit,
            fast=True,
            holds_offset=False,
            band=unknowns.bandwidths.beams,
        )
        estimate, before = estimate.with_own_levels(group), own[::group, _TRACKED]
        if self._modulation.bench.response.low_pass:
            stretches = stretches.without_ends(filter_margin(stretches))
        for steps in (_QUICK_STEPS, _MOST_STEPS):
            found = fit(stretches, estimate, unknowns, steps=steps)
            done, again = found.settled, np.repeat(~found.settled, group)
            change = (found.estimate.own[::group, _TRACKED] - before) * units
            variances, unexplained, decided = self._judged(found)
            measured: tuple[Any, ...] = (
                fits.values[rows] + change,
                variances * units**2,
                unexplained,
                decided,
                ~done,
            )
            fits.put(rows[done], BlockFits(*(each[done] for each in measured)))
            if done.all():
                return
            stretches, estimate, rows, before = (
                stretches[again],
                found.estimate[again],
                rows[~done],
                before[~done],
            )

    def _judged(self, found: Fit) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Each block's variances, its unexplained share, and whether it is decided."""
        blocks, pooled, period = len(found.settled), found.pooled, self._modulation.samples_per_period
        weights = (pooled.weights * pooled.reduced.freedom).reshape(blocks, -1)
        variance = (weights * found.variances.reshape(blocks, -1)).sum(axis=1) / weights.sum(axis=1)
        amplitude = 1 + found.estimate.own[:: found.unknowns.group, table.AMPLITUDE]
        unexplained = variance / np.minimum(amplitude**2 / 2 + 1e-300, 1 / 2)
        variances = (
            np.abs(pooled.own_inverse.diagonal(axis1=1, axis2=2)[:, : len(_TRACKED)]) * variance[:, None]
        )
        phase = found.estimate.tracks.phase[:, PHASE.degree : -PHASE.reach].reshape(blocks, -1)
        motion = np.std(np.exp(1j * phase), axis=1) if round(period) <= _FEW_SAMPLES else np.inf
        return variances, unexplained, motion > _LEAST_MOTION + _CLEAR_MOTION * np.sqrt(unexplained / period)

"""The signal model on many blocks at once, in float32, with each block's own ψm and θ and a fixed bench.

A block is a few windows. At the time t from its middle,

    ψm(t) = ψm + ψm′ t,      θ(t) = θ + θ′ t,

and the phase is a polynomial in each window. This is the fast special case of `linearisation`.
"""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray, SampleArray, wrap
from harmophase.calibration.linearisation import Estimate, grid_for
from harmophase.calibration.record import PHASE_TERMS, WINDOW_PERIODS, Wander, WindowLayout, Windows
from harmophase.likelihood import stretch_phases
from harmophase.model.harmonics import Waveform, phasor, series
from harmophase.model.parameters import BASIC, PSI, RATE
from harmophase.modulation import Modulation

PSI_M, THETA, PSI_M_SLOPE, THETA_SLOPE = range(4)
"""The columns of a block's parameters. The slopes are in radians a block."""
TRACKED = 4
_OWN_LEVELS_RUN = 12
"""From so many samples a period on, each window can afford levels of its own, and so may fade."""
_GUESSED_TERMS = 5
"""The eight phases of a window's periods carry a quartic with some to spare."""
_FAST_PHASE = 2.0
"""Radians a period. Beyond this, a still phase in each period is too poor a first guess."""
_RIDGE = 1e-6
"""For each sample. It keeps a period solvable whose cosine and sine look alike."""
_EXTREMES = (np.fmin.reduce, np.fmax.reduce)
_PILED = 4
"""More samples than this on a block's extreme value may be clipped."""
_CONSTANT = 1e-12
"""Of the samples' size. A block that varies less holds only rounding errors."""


@dataclass
class BlockBatch:
    """The blocks that are still being fitted. Arrays begin with blocks × windows."""

    values: Waveform
    usable: BoolArray
    dark: Waveform
    carrier: Waveform
    """At the forecast's θ, on the fine grid."""
    forecast: FloatArray
    change: FloatArray
    phase: FloatArray
    levels: FloatArray

    @property
    def empty(self) -> BoolArray:
        """The blocks whose samples are constant or missing."""
        return np.asarray(~self.usable.any(axis=(1, 2)))

    def only(self, kept: BoolArray) -> "BlockBatch":
        return self if kept.all() else BlockBatch(*(array[kept] for array in vars(self).values()))


class BlockModel:
    """θ is counted against the modulation's N and any `wander` of a reference.

    Attributes:
        own: How many of the Jacobian's first rows belong to unknowns that each window has for itself.
    """

    def __init__(self, modulation: Modulation, wander: Wander | None, phase_speed: float | None) -> None:
        self._fast = (phase_speed or 0.0) > _FAST_PHASE
        self._period, self._bench = modulation.samples_per_period, modulation.bench
        self._dark, self._wander = modulation.dark_offset, wander
        self.layout = layout = WindowLayout.of(self._period)
        values = np.zeros(len(BASIC))
        values[[PSI, RATE]] = modulation.psi_m, TURN / self._period
        response = self._bench.response
        estimate = Estimate(values, origin=0).with_bench(self._bench)
        grid = self._grid = grid_for(layout, estimate, filtered=not response.is_flat)
        self._basis = grid.basis.astype(np.float32)
        self._within = (grid.positions - (layout.length - 1) / 2) * layout.stride
        frequency = np.fft.rfftfreq(len(self._within), (self._within[1] - self._within[0]) / self._period)
        self._response = None if response.is_flat else response.at(frequency).astype(np.complex64)
        # Behind a high-pass the light's mean is gone, and the filter's state decays from an unknown value.
        elapsed = np.arange(layout.length) * (layout.stride * TURN / self._period)
        decay = np.expm1(-response.ac_coupling * elapsed)
        self._decay = ((decay - decay.mean()) / decay.std()).astype(np.float32) if decay.any() else None
        self._levels = 2 if self._decay is None else 3
        own_levels = layout.run >= _OWN_LEVELS_RUN or self._decay is not None
        self.own = PHASE_TERMS + self._levels * own_levels
        self._periods = np.repeat(np.eye(WINDOW_PERIODS, dtype=np.float32), layout.run, axis=0)
        means = self._basis[:_GUESSED_TERMS, grid.samples] @ self._periods / layout.run
        self._from_periods = np.pad(np.linalg.pinv(means), ((0, 0), (0, PHASE_TERMS - _GUESSED_TERMS)))

    def times(self, offsets: FloatArray, span: float) -> Waveform:
        """Windows × instants: the time from a block's middle, in units of `span` samples."""
        return ((offsets[:, None] + self._within) / span).astype(np.float32)

    def start(
        self,
        samples: SampleArray,
        middles: FloatArray,
        offsets: FloatArray,
        span: float,
        forecast: FloatArray,
    ) -> BlockBatch:
        """The blocks at the forecast, with a first guess of their phases and levels."""
        carrier = self._carrier(middles, offsets, span, forecast)
        batch = self._first_guess(*self._scaled(samples), carrier, forecast)
        if self._fast and (lit := ~batch.empty).any():
            batch.phase[lit], batch.levels[lit, :, :2] = self._fast_guess(batch.only(lit)), (0, np.sqrt(2))
        return batch

    def _fast_guess(self, batch: BlockBatch) -> FloatArray:
        """The phase's coefficients from the rate search of `likelihood`."""
        shape, basis = (-1, self.layout.length), self._grid.basis[:, self._grid.samples]
        shift = batch.forecast[:, PSI_M, None, None] * self._bench.shift(
            batch.carrier[..., self._grid.samples]
        )
        values = np.where(batch.usable, batch.values.astype(np.float64), np.nan)
        phases = stretch_phases(
            values.reshape(shape), shift.reshape(shape), self._period / self.layout.stride
        )
        return phases.reshape(values.shape) @ basis.T / self.layout.length

    def _scaled(self, samples: SampleArray) -> tuple[Waveform, BoolArray, Waveform]:
        """Each block with a mean of 0 and an RMS of 1, which samples may be used, and the dark offset."""
        values = samples.astype(np.float64).reshape(len(samples), -1)
        usable = np.isfinite(values)
        piled = [(values == extreme(values, axis=1)[:, None]).sum(axis=1) for extreme in _EXTREMES]
        starts = np.zeros(samples.shape[1], dtype=np.int64)
        for block in np.flatnonzero(np.maximum(*piled) > _PILED):
            windows = Windows.of(self.layout, starts, values[block].reshape(len(starts), -1))
            usable[block] = windows.usable.reshape(-1)
        count = usable.sum(axis=1, keepdims=True)
        values[~usable] = 0
        # Samples may be of any size, and their squares must stay in range.
        values /= (size := np.abs(values).max(axis=1, keepdims=True))
        centre = values.sum(axis=1, keepdims=True) / count
        values = (values - centre) * usable
        unit = np.sqrt(np.square(values).sum(axis=1, keepdims=True) / count)
        usable &= unit > _CONSTANT * np.abs(centre)
        scaled, dark = (
            (values / unit).astype(np.float32),
            ((self._dark / size - centre) / unit).astype(np.float32),
        )
        return scaled.reshape(samples.shape), usable.reshape(samples.shape), dark[..., None]

    def _carrier(
        self, middles: FloatArray, offsets: FloatArray, span: float, forecast: FloatArray
    ) -> Waveform:
        theta, slope = forecast[:, THETA, None], forecast[:, THETA_SLOPE, None] / span
        # The remainder is exact, however far into the record a block lies.
        turns = (np.fmod(middles, self._period)[:, None] + offsets) / self._period
        at_centres = wrap(TURN * turns + theta + slope * offsets).astype(np.float32)
        within = ((TURN / self._period + slope) * self._within).astype(np.float32)
        carrier: Waveform = at_centres[..., None] + within[:, None]
        if self._wander is not None:
            reach = (self.layout.span - self.layout.stride) / 2
            index = (middles[:, None] + offsets)[..., None] + np.clip(self._within, -reach, reach)
            carrier += wrap(self._wander(index)).astype(np.float32)
        return carrier

    def _detected(self, rows: Waveform) -> Waveform:
        """Rows on the fine grid as the samples show them."""
        if self._response is None:
            return rows
        spectra = np.fft.rfft(np.multiply(rows, self._grid.taper, dtype=np.float32)) * self._response
        return np.ascontiguousarray(np.fft.irfft(spectra, rows.shape[-1])[..., self._grid.samples])

    def _first_guess(
        self, values: Waveform, usable: BoolArray, dark: Waveform, carrier: Waveform, forecast: FloatArray
    ) -> BlockBatch:
        """A still phase in each period by linear least squares, and a quartic through each window's."""
        turn = phasor(carrier)
        fringe = phasor(forecast[:, PSI_M, None, None].astype(np.float32) * self._bench.shift(turn))
        gain = self._bench.gain(turn)
        cosine, sine, gain = (
            self._detected(np.stack([fringe.real * gain, -fringe.imag * gain, gain])) * usable
        )
        if self._decay is None:
            values_lit = values + dark * (gain - usable)
        else:
            values_lit, gain = values, usable.astype(np.float32)
        # Each period's sums of products of the cosine, the sine, the gain and the values.
        cc, cs, ss, cg, sg, gg, cv, sv, gv = (
            (one * other @ self._periods).astype(np.float64)
            for one, other in (
                *((cosine, cosine), (cosine, sine), (sine, sine), (cosine, gain), (sine, gain), (gain, gain)),
                *((cosine, values_lit), (sine, values_lit), (gain, values_lit)),
            )
        )
        ridge = _RIDGE * self.layout.run
        determinant = (cc + ridge) * (ss + ridge) - cs * cs
        of_values, of_gain = (
            ((ss * c - cs * s) + 1j * (cc * s - cs * c)) / determinant for c, s in ((cv, sv), (cg, sg))
        )
        # Um exp(iφ) = of_values − U0 · of_gain, and the periods that share U0 decide it together.
        together = (2,) if self.own > PHASE_TERMS else (1, 2)
        offset = (gv - of_values.real * cg - of_values.imag * sg).sum(axis=together, keepdims=True)
        offset /= (gg - of_gain.real * cg - of_gain.imag * sg).sum(axis=together, keepdims=True) + ridge
        quadratures = of_values - offset * of_gain
        steps = np.angle(quadratures[..., 1:] * quadratures[..., :-1].conj())
        angles = np.cumsum(np.concatenate([np.angle(quadratures[..., :1]), steps], axis=-1), axis=-1)
        levels = np.zeros((*values.shape[:2], self._levels))
        levels[..., :1], levels[..., 1:2] = offset, np.abs(quadratures).mean(axis=together, keepdims=True)
        change = np.zeros_like(forecast)
        return BlockBatch(
            values, usable, dark, carrier, forecast, change, angles @ self._from_periods, levels
        )

    def normal_equations(self, batch: BlockBatch, phase: FloatArray, time: Waveform) -> FloatArray:
        """For each window the Gram matrix of [J; r], with the rows phase, levels, carrier and residual."""
        bench, first = self._bench, PHASE_TERMS + self._levels
        change, total = (
            each.T[..., None, None].astype(np.float32)
            for each in (batch.change, batch.forecast + batch.change)
        )
        offset, amplitude, *state = np.moveaxis(batch.levels.astype(np.float32), -1, 0)[..., None]
        psi_m = total[PSI_M] + total[PSI_M_SLOPE] * time
        turn = phasor(batch.carrier + (change[THETA] + change[THETA_SLOPE] * time))
        shift = bench.shift(turn)
        fringe, by_phase = bench.fringe_at(phase.astype(np.float32) @ self._basis + psi_m * shift)
        gain = bench.gain(turn)
        by_phase *= amplitude * gain
        rows = np.empty((first + TRACKED + 1, *shift.shape), dtype=np.float32)
        np.multiply(by_phase, self._basis[:, None, None], out=rows[:PHASE_TERMS])
        by_offset, by_amplitude, by_carrier = rows[PHASE_TERMS], rows[PHASE_TERMS + 1], rows[first:-1]
        lit = offset - batch.dark if self._decay is None else amplitude / np.float32(bench.visibility)
        by_offset[:] = gain
        np.multiply(gain, fringe, out=by_amplitude)
        np.multiply(by_phase, shift, out=by_carrier[PSI_M])
        np.multiply(psi_m * by_phase, bench.shift_slope(turn), out=by_carrier[THETA])
        if bench.light:
            by_carrier[THETA] += (lit + amplitude * fringe) * series(bench.light, turn, slope=True).imag
        if bench.crosstalk:
            by_amplitude += bench.pickup(turn)
            by_carrier[THETA] += amplitude * series(bench.crosstalk, turn, slope=True).imag
        np.multiply(by_carrier[:PSI_M_SLOPE], time, out=by_carrier[PSI_M_SLOPE:])
        rows[-1] = amplitude * by_amplitude + lit * (gain - 1)
        if self._decay is not None:
            by_amplitude += (gain - 1) / np.float32(bench.visibility)
            rows[first - 1] = 0
        rows = self._detected(rows)
        if self._decay is not None:
            rows[PHASE_TERMS], rows[first - 1] = 1, self._decay
            rows[-1] += state[0] * self._decay
        rows[-1] = batch.values - offset - rows[-1]
        if not batch.usable.all():
            rows *= batch.usable
        rows = rows.transpose(1, 2, 0, 3)
        gram: FloatArray = (rows @ rows.swapaxes(-1, -2)).astype(np.float64)
        return gram

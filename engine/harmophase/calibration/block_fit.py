"""Measure ψm and θ in many blocks at once, from a forecast that is already near them.

This is the Gauss-Newton fit of `fit`, cut down for speed: the bench is held fixed, the arithmetic is float32,
and there is no search and no test for outliers. A block is a few windows. At the time t from its middle,

    ψm(t) = ψm + ψm′ t,      θ(t) = θ + θ′ t.

The phase, a polynomial in each window, and the levels are nuisance parameters. The Schur complement takes
them out of the normal equations, and the inverse of what remains gives the standard errors. No block's result
depends on which others are fitted with it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray, SampleArray, wrap
from harmophase.calibration.linearisation import Estimate, grid_for
from harmophase.calibration.record import PHASE_TERMS, WINDOW_PERIODS, Wander, WindowLayout, Windows
from harmophase.interruption import checkpoint
from harmophase.model.harmonics import Waveform, phasor, series
from harmophase.model.parameters import BASIC, PSI, RATE
from harmophase.modulation import Modulation

PSI_M, THETA, PSI_M_SLOPE, THETA_SLOPE = range(4)
"""The columns of a block's parameters. The slopes are in radians a block."""
_CARRIER, _IS_SLOPE = 4, np.array([0, 0, 1, 1])
_JUDGED = slice(PSI_M - _CARRIER, THETA + 1 - _CARRIER)
"""ψm and θ among a block's shared unknowns, of which the carrier's come last."""
_CHUNK = 2**15
"""Samples fitted at once, so that the Jacobian stays in the cache."""
_MAX_STEPS = 6
_LONGEST_STEP = 0.5
"""Radians. The model is not linear over more than this."""
_ROUNDING = 1e-12
"""The variance that float32 leaves in scaled samples."""
_DAMPING = 1e-6
"""Of each diagonal element. Less information than this is float32's rounding."""
_OWN_LEVELS_RUN = 12
"""From so many samples a period on, each window can afford levels of its own, and so may fade."""
_FEW_SAMPLES, LEAST_MOTION = 5, 0.01
"""With no more samples a period than ψm, θ, φ and the levels take, φ must move so many radians RMS."""
VAGUE = 0.05
"""Noise in the fitted phases alone would give standard errors of about 1 ÷ √(their number). A fit whose
errors exceed this share of that is tested for it."""
LEAST_REAL_INFORMATION = 0.7
_GUESSED_TERMS = 5
_EXTREMES = (np.fmin.reduce, np.fmax.reduce)
_PILED = 4
"""More samples than this on a block's extreme value may be clipped."""


@dataclass(frozen=True, eq=False)
class BlockFits:
    """One row for each block."""

    values: FloatArray
    variances: FloatArray
    """Enlarged where the windows scatter more than white noise explains."""
    standard_error: FloatArray
    """The larger of those that white noise gives ψm and θ."""
    unexplained: FloatArray
    """The share of the fringes' power that the model misses; infinite where the fit did not converge."""
    decided: BoolArray
    """Whether the signal, and not noise in the fitted phase, fixes ψm and θ."""
    empty: BoolArray
    """Whether the samples are constant or missing."""

    def put(self, rows: Any, other: "BlockFits") -> None:
        for name, column in vars(other).items():
            getattr(self, name)[rows] = column

    @classmethod
    def failed(cls, forecast: FloatArray) -> "BlockFits":
        unknown, no = np.full(len(forecast), np.inf), np.zeros(len(forecast), dtype=np.bool_)
        return cls(forecast.copy(), np.full(forecast.shape, np.inf), unknown, unknown.copy(), no, no.copy())


class BlockBuffer:
    """Cuts the pushes of one channel into blocks × windows × samples, taken at the layout's stride."""

    def __init__(self, layout: WindowLayout, windows: int) -> None:
        self._layout, self._windows = layout, windows
        self._waiting: SampleArray = np.empty(0)
        self.received = 0

    def whole_blocks(self, samples: SampleArray) -> SampleArray:
        """Those that these samples complete."""
        stride, length = self._layout.stride, self._layout.length
        taken = samples[-self.received % stride :: stride]
        self.received += len(samples)
        if len(self._waiting):
            taken = np.concatenate([self._waiting, taken])
        used = len(taken) - len(taken) % (self._windows * length)
        self._waiting = taken[used:].copy()
        return taken[:used].reshape(-1, self._windows, length)

    @property
    def rest(self) -> SampleArray:
        """The whole windows that fill no block."""
        length = self._layout.length
        return self._waiting[: len(self._waiting) // length * length].reshape(-1, length)


@dataclass
class _Batch:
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

    def only(self, kept: BoolArray) -> "_Batch":
        return self if kept.all() else _Batch(*(array[kept] for array in vars(self).values()))


class BlockFitter:
    """Fits blocks of one channel. θ is counted against the modulation's N and any `wander` of a reference."""

    def __init__(self, modulation: Modulation, wander: Wander | None = None) -> None:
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
        self._own = PHASE_TERMS + self._levels * own_levels
        self._periods = np.repeat(np.eye(WINDOW_PERIODS, dtype=np.float32), layout.run, axis=0)
        means = self._basis[:_GUESSED_TERMS, grid.samples] @ self._periods / layout.run
        self._from_periods = np.pad(np.linalg.pinv(means), ((0, 0), (0, PHASE_TERMS - _GUESSED_TERMS)))

    def fit(
        self,
        samples: SampleArray,
        middles: FloatArray,
        offsets: FloatArray,
        span: float,
        forecast: FloatArray,
    ) -> BlockFits:
        """Fit blocks × windows × samples, taken at the layout's stride.

        Args:
            middles: The record index of each block's middle.
            offsets: Of each window's centre from there, in samples.
            span: The samples that count as one block for the slopes.
            forecast: Blocks × 4 parameters.
        """
        fits = BlockFits.failed(forecast)
        time = ((offsets[:, None] + self._within) / span).astype(np.float32)
        size = max(1, _CHUNK // time.size)
        for first in range(0, len(samples), size):
            checkpoint()
            part = slice(first, first + size)
            # A wild block overflows or divides by zero, and is then reported as not converged.
            with np.errstate(all="ignore"):
                values, usable, dark = self._scaled(samples[part])
                fits.empty[part] = empty = ~usable.any(axis=(1, 2))
                if len(rows := first + np.flatnonzero(~empty)):
                    carrier = self._carrier(middles[rows], offsets, span, forecast[rows])
                    data = values[~empty], usable[~empty], dark[~empty], carrier, forecast[rows]
                    self._iterate(self._first_guess(*data), time, fits, rows)
        return fits

    def _scaled(self, samples: SampleArray) -> tuple[Waveform, BoolArray, Waveform]:
        """Each block with a mean of 0 and an RMS of 1, which samples may be used, and the dark offset."""
        values = samples.astype(np.float64).reshape(len(samples), -1)
        usable = np.isfinite(values)
        piled = [(values == extreme(values, axis=1)[:, None]).sum(axis=1) for extreme in _EXTREMES]
        starts = np.zeros(samples.shape[1], dtype=np.int64)
        for block in np.flatnonzero(np.maximum(*piled) > _PILED):
            usable[block] = Windows.of(
                self.layout, starts, values[block].reshape(len(starts), -1)
            ).usable.flat
        count = usable.sum(axis=1, keepdims=True)
        values[~usable] = 0
        centre = values.sum(axis=1, keepdims=True) / count
        values = (values - centre) * usable
        unit = np.sqrt(np.square(values).sum(axis=1, keepdims=True) / count)
        usable &= unit > _ROUNDING * np.abs(centre)
        scaled, dark = (values / unit).astype(np.float32), ((self._dark - centre) / unit).astype(np.float32)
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
    ) -> _Batch:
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
        cc, cs, ss, cg, sg, gg, cv, sv, gv = (
            (one * other @ self._periods).astype(np.float64)
            for one, other in (
                *((cosine, cosine), (cosine, sine), (sine, sine), (cosine, gain), (sine, gain), (gain, gain)),
                *((cosine, values_lit), (sine, values_lit), (gain, values_lit)),
            )
        )
        ridge = _DAMPING * self.layout.run
        determinant = (cc + ridge) * (ss + ridge) - cs * cs
        of_values, of_gain = (
            ((ss * c - cs * s) + 1j * (cc * s - cs * c)) / determinant for c, s in ((cv, sv), (cg, sg))
        )
        together = (2,) if self._own > PHASE_TERMS else (1, 2)
        offset = (gv - of_values.real * cg - of_values.imag * sg).sum(axis=together, keepdims=True)
        offset /= (gg - of_gain.real * cg - of_gain.imag * sg).sum(axis=together, keepdims=True) + ridge
        quadratures = of_values - offset * of_gain
        steps = np.angle(quadratures[..., 1:] * quadratures[..., :-1].conj())
        angles = np.cumsum(np.concatenate([np.angle(quadratures[..., :1]), steps], axis=-1), axis=-1)
        levels = np.zeros((*values.shape[:2], self._levels))
        levels[..., :1], levels[..., 1:2] = offset, np.abs(quadratures).mean(axis=together, keepdims=True)
        change = np.zeros_like(forecast)
        return _Batch(values, usable, dark, carrier, forecast, change, angles @ self._from_periods, levels)

    def _normal_equations(self, batch: _Batch, phase: FloatArray, time: Waveform) -> FloatArray:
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
        rows = np.empty((first + _CARRIER + 1, *shift.shape), dtype=np.float32)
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

    def _eliminate(self, gram: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The response of each window's own unknowns to the rest, its Schur complement, and the inverse of
        the block's."""
        own, sound = self._own, np.isfinite(gram).all(axis=(1, 2, 3))
        gram[~sound] = 0
        unknowns = np.arange(gram.shape[-1] - 1)
        gram[..., unknowns, unknowns] = gram[..., unknowns, unknowns] * (1 + _DAMPING) + _DAMPING
        response = np.linalg.solve(gram[..., :own, :own], gram[..., :own, own:]).astype(
            np.float64, copy=False
        )
        schur = gram[..., own:, own:] - gram[..., own:, :own] @ response
        inverse = np.linalg.inv(schur.sum(axis=1)[:, :-1, :-1]).astype(np.float64, copy=False)
        inverse[~sound] = np.nan
        return response, schur, inverse

    def _iterate(self, batch: _Batch, time: Waveform, fits: BlockFits, rows: Any) -> None:
        """Step until each block has converged, and write those that do into their `rows` of `fits`."""
        for _ in range(_MAX_STEPS):
            gram = self._normal_equations(batch, batch.phase, time)
            response, schur, inverse = self._eliminate(gram)
            total = schur.sum(axis=1)
            step = (inverse @ total[:, :-1, -1:])[..., 0]
            border = np.concatenate([-step, np.ones((len(step), 1))], axis=1)[:, None, :, None]
            own_step = (response @ border)[..., 0]
            misfit = total[:, -1, -1] - (step * total[:, :-1, -1]).sum(axis=1)
            count = batch.usable.sum(axis=(1, 2))
            freedom = np.maximum(count - self._own * gram.shape[1] - step.shape[1], 1)
            variance = np.maximum(misfit / freedom, _ROUNDING)
            variances = variance[:, None] * np.abs(np.einsum("bii->bi", inverse))
            fringe_power = np.square(batch.levels[..., 1]).mean(axis=1) / 2

            size = np.maximum(np.abs(step[:, -_CARRIER:]).max(axis=1), np.abs(own_step).max(axis=(1, 2)))
            share = (_LONGEST_STEP / np.maximum(size, _LONGEST_STEP))[:, None]
            batch.change += share * step[:, -_CARRIER:]
            batch.phase += share[..., None] * own_step[..., :PHASE_TERMS]
            level_step = own_step[..., PHASE_TERMS:] if self._own > PHASE_TERMS else step[:, None, :-_CARRIER]
            batch.levels += share[..., None] * level_step

            # A step of δ radians RMS leaves an error below δ² ÷ 3, which must be lost in the standard error.
            shifts = np.square(step[:, -_CARRIER:]) * np.square(time).mean() ** _IS_SLOPE
            stepped = np.square(own_step).sum(axis=2).mean(axis=1) + np.square(step[:, :-_CARRIER]).sum(
                axis=1
            )
            stepped += (
                shifts[:, PSI_M::2].sum(axis=1)
                + shifts[:, THETA::2].sum(axis=1) * batch.forecast[:, PSI_M] ** 2
            )
            negligible = np.minimum(3 * np.sqrt(variances[:, -_CARRIER]), np.sqrt(variance / fringe_power))
            if (done := (stepped < negligible) & (share[:, 0] == 1)).any():
                ended, spread = batch.only(done), variances[done]
                scores = inverse[done, None] @ (schur[done] @ border[done])[..., :-1, :]
                found = BlockFits(
                    ended.forecast + ended.change,
                    _enlarged(spread, scores[..., 0])[:, -_CARRIER:],
                    np.sqrt(spread[:, _JUDGED].max(axis=1)),
                    (variance / np.minimum(fringe_power, 1))[done],
                    self._decided(ended, time, gram[done], variance[done], spread),
                    np.zeros(len(spread), dtype=np.bool_),
                )
                fits.put(rows[done], found)
            if not (going := ~done & np.isfinite(size)).any():
                return
            batch, rows = batch.only(going), rows[going]

    def _decided(
        self, batch: _Batch, time: Waveform, gram: FloatArray, variance: FloatArray, variances: FloatArray
    ) -> BoolArray:
        """At few samples a period only motion fixes ψm and θ, and noise in the fitted φ looks like motion.

        Adding as much noise again shows what share of the information is of that kind.
        """
        decided = np.ones(len(variance), dtype=np.bool_)
        if round(self._period) <= _FEW_SAMPLES:
            between = 2 * (1 - np.abs(phasor(batch.phase[..., 0]).mean(axis=1)))
            decided = between + np.square(batch.phase[..., 1:]).sum(axis=2).mean(axis=1) >= LEAST_MOTION**2
        vague = decided & (variances[:, _JUDGED].max(axis=1) * batch.phase[0].size > VAGUE**2)
        if vague.any():
            noise = np.sqrt(
                variance[vague, None, None] / np.einsum("bwii->bwi", gram[vague])[..., :PHASE_TERMS]
            )
            jitter = np.clip(noise * np.random.default_rng(0).standard_normal(noise.shape[1:]), -1, 1)
            shaken = batch.only(vague)
            inverse = self._eliminate(self._normal_equations(shaken, shaken.phase + jitter, time))[2]
            after = variance[vague, None] * np.einsum("bii->bi", inverse)[:, _JUDGED]
            decided[vague] = 2 - (variances[vague, _JUDGED] / after).max(axis=1) >= LEAST_REAL_INFORMATION
        return decided


def _enlarged(variances: FloatArray, scores: FloatArray) -> FloatArray:
    """The sandwich estimate in place of the white one, where the windows scatter clearly more than noise."""
    if (count := scores.shape[1]) < 4:
        return variances
    sandwich = scores.var(axis=1, ddof=1) * count
    return np.where(sandwich > variances * (1 + 4 / np.sqrt(count)), sandwich, variances)

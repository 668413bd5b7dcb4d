"""Give each beam of a detector samples of its own, so that all else can treat it as a channel.

One linear fit gives every source's Um exp(iφ). The strongest beam gets the samples less all other sources.
A further beam is put on the strongest one's carrier, as an ideal bench would show it. So all share one time
axis, and each keeps the residual, from which the checks and the error bar read noise and damage.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray, wrap
from harmophase.calibration import Calibration
from harmophase.calibration.beams import model_of
from harmophase.calibration.reduction import without_sources
from harmophase.demodulation.channel import in_order
from harmophase.drift import Drift
from harmophase.interruption import checkpoint
from harmophase.likelihood.cells import FULL_BAND, Cells, quadrature_bands
from harmophase.likelihood.quadratures import QuadratureFit
from harmophase.model import IDEAL_BENCH
from harmophase.model.harmonics import phasor
from harmophase.model.signal import CarrierTerms
from harmophase.modulation import STEADY_LIGHT, carrier_phase
from harmophase.numerics.splines import Signal

_MARGIN_CYCLES = 9.0
"""Of the narrowest track's bandwidth. A tile's edge disturbs the fit by about 1e-6 this far in."""
_TILE_SAMPLES, _MARGINS_PER_TILE = 2**16, 16
_WILD = 1e6
"""Times Um. A sample beyond this marks missing data."""
_TRIAL_PERIODS = 256
"""Of noise, which give its gain to about 4 %."""


class Separator:
    """Of one channel whose calibration has further beams or interference.

    Attributes:
        margin: The samples on each side that a sample's result depends on.
    """

    def __init__(self, calibration: Calibration, period: float) -> None:
        self._calibration, self._period, self._cells = calibration, period, Cells(period)
        self._sources = model_of(calibration).sources
        band = calibration.bandwidth or FULL_BAND.phase
        self._bands = [band, band, *quadrature_bands(band, self._sources)]
        # The model has the beams on the same carrier first, and the calibration the strongest.
        is_own = [each.samples_per_period != calibration.samples_per_period for each in calibration.beams]
        self._places = [0, *(1 + np.argsort(np.argsort(is_own, kind="stable"))).tolist()]
        self.margin = math.ceil(_MARGIN_CYCLES / self._cells.cycles(min(self._bands))) * self._cells.length

    def calibration_of(self, beam: int) -> Calibration:
        """What describes the samples that this beam gets."""
        whole = without_sources(self._calibration)
        if not beam:
            return whole
        size = self._calibration.beams[beam - 1].amplitude
        return replace(
            whole,
            bench=IDEAL_BENCH,
            intensity_modulation=STEADY_LIGHT,
            amplitude=size,
            residual=whole.residual * whole.amplitude / size,
        )

    @cached_property
    def noise_gains(self) -> list[float]:
        """For each beam: its noise ÷ what it would have alone. They are measured on seeded white noise."""
        count = round(_TRIAL_PERIODS * self._period / self._cells.length) * self._cells.length
        noise, beams = np.random.default_rng(0).standard_normal(count), range(len(self._places))
        rows = self._tile(noise[None], 0, beams, None, is_signal=False)
        ideal, known = self._carrier(0, count, None)[2], np.ones((1, count))
        powers = [
            float(np.square(self._alone([ideal.real, -ideal.imag], known, row[None])).sum())
            for row in (noise, *rows)
        ]
        return [max(math.sqrt(each / powers[0]), 1.0) for each in powers[1:]]

    def __call__(
        self, samples: SampleArray, start: int, beams: Sequence[int], drift: Drift | None, threads: int = 1
    ) -> FloatArray:
        """Beams × samples, from one channel's that begin at this record index. A gap stays one."""
        cell, margin, offset = self._cells.length, self.margin, self._calibration.offset
        size = max(_TILE_SAMPLES // cell * cell, _MARGINS_PER_TILE * margin)
        rows, unit = np.empty((len(beams), len(samples))), self._calibration.amplitude

        def fill(first: int) -> None:
            checkpoint()
            low, high = max(first - margin, 0), min(first + size + margin, len(samples))
            # Cells lie at fixed indices of the record, so that no result depends on how that is split.
            before, after = (start + low) % cell, -(start + high) % cell
            values = np.full(before + high - low + after, np.nan)
            with np.errstate(over="ignore", invalid="ignore"):
                values[before : len(values) - after] = (samples[low:high].astype(np.float64) - offset) / unit
            found = self._tile(values[None], start + low - before, beams, drift)
            kept = rows[:, first : first + size]
            kept[:] = found[:, before + first - low :][:, : kept.shape[1]] * unit + offset

        firsts = range(0, len(samples), size)
        list(in_order(fill, firsts, min(threads, len(firsts))))
        return rows

    def _carrier(self, start: int, count: int, drift: Drift | None) -> tuple[Signal, Signal, Signal]:
        """The carrier's phasor, ψm, and the pattern of an ideal bench."""
        known, cell = self._calibration, self._cells.length
        if drift is None:
            advance, first = TURN / self._period, carrier_phase(self._period, known.theta, start, 1)
            coarse, fine = (
                phasor(first + np.arange(0, count, cell) * advance),
                phasor(np.arange(cell) * advance),
            )
            turn, psi_m = (
                np.outer(coarse, fine).astype(np.complex64).reshape(1, count),
                np.full((1, 1), known.psi_m, np.float32),
            )
        else:
            depth, theta = drift.at(np.arange(count, dtype=np.float64)[None] + start)
            turn, psi_m = (
                phasor(wrap(carrier_phase(self._period, 0.0, start, count) + theta).astype(np.float32)),
                depth.astype(np.float32),
            )
        return turn, psi_m, phasor(psi_m * turn.imag)

    def _alone(self, slopes: Sequence[Signal], known: Signal, samples: Signal) -> list[Signal]:
        """X and Y of one beam in the full band, from samples that are no larger than noise."""
        fit = QuadratureFit(self._cells, slopes, [FULL_BAND.phase] * 2, known, np.float32)
        return fit.values(fit.tracks(samples)[:2])

    def _tile(
        self,
        values: FloatArray,
        start: int,
        beams: Sequence[int],
        drift: Drift | None,
        *,
        is_signal: bool = True,
    ) -> FloatArray:
        """Of whole cells, in a unit that makes Um 1 and the offset 0."""
        calibration, count, bench = self._calibration, values.shape[1], self._calibration.bench
        is_known = np.abs(values) < _WILD
        known, values = is_known.astype(np.float32), np.where(is_known, values, 0)
        turn, psi_m, ideal = self._carrier(start, count, drift)
        terms = CarrierTerms.of(bench, psi_m, turn)
        sources = model_of(calibration, start).sources_at(
            np.arange(count, dtype=np.float64)[None], turn, psi_m
        )
        own = phasor(terms.shift) if bench.drive else ideal
        slopes = [
            own.real * terms.gain,
            own.imag * -terms.gain,
            *(slope for each in sources for slope in each.slopes(terms.gain)),
        ]
        slopes, base = (
            [self._detected(each) * known for each in slopes],
            (1 + self._detected(terms.base - 1)) * known,
        )
        lit = (calibration.offset - calibration.dark_offset) / calibration.amplitude * is_signal
        fit, rest = QuadratureFit(self._cells, slopes, self._bands, base), values - lit * (base - known)
        tracks = fit.values(fit.tracks(rest))
        if is_signal and (bench.fringe or terms.pickup is not None):
            # These are small, so the first fit knows the strongest beam well enough for them.
            size, angle = (
                np.hypot(*tracks[:2]).astype(np.float32),
                np.arctan2(tracks[1], tracks[0]).astype(np.float32),
            )
            template = terms.fringes(bench, angle, size).template - terms.gain * np.cos(angle + terms.shift)
            rest -= self._detected(size * template) * known
            tracks = fit.values(fit.tracks(rest))
        others = sum(map(np.multiply, tracks[2:-1], fit.slopes[2:-1]))
        rows, shown = np.empty((len(beams), count)), [ideal.real * known, ideal.imag * -known]
        is_narrow = self._bands[0] < FULL_BAND.phase
        if any(beams):
            residual = rest - others - sum(tracks[each] * fit.slopes[each] for each in (0, 1, -1))
            # What moves too fast for a narrow fit is still in the residual, and is each beam's own.
            faster = self._alone(shown, known, residual) if is_narrow else []
            common = residual + tracks[-1] - sum(map(np.multiply, faster, shown))
        for row, beam in zip(rows, beams, strict=True):
            if not beam:
                np.subtract(values[0], np.ravel(others), out=row)
                continue
            pair = slice(2 * self._places[beam], 2 * self._places[beam] + 2)
            x, y = tracks[pair]
            if is_narrow:
                x, y = map(np.add, (x, y), self._alone(slopes[pair], known, residual))
            row[:] = common + x * shown[0] + y * shown[1]
        return rows if is_known.all() else np.where(is_known, rows, np.nan)

    def _detected(self, signal: Signal) -> Signal:
        """Behind the detector's response. The tile's margins take its transients."""
        from scipy import fft

        if (response := self._calibration.bench.response).is_flat:
            return signal
        size = fft.next_fast_len(signal.shape[1] + self.margin // 2, real=True)
        gain = response.at(fft.rfftfreq(size, 1 / self._period)).astype(np.complex64)
        filtered: Signal = fft.irfft(fft.rfft(signal, size) * gain, size)[:, : signal.shape[1]]
        return filtered


separator = lru_cache(maxsize=32)(Separator)

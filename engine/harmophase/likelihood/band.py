"""The fit at one bandwidth: from a tile's raw samples to the estimate at its instants."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import TURN, BoolArray, FloatArray, SampleArray
from harmophase.drift import Drift
from harmophase.likelihood.equaliser import Equaliser
from harmophase.likelihood.knots import Knots, Matrix
from harmophase.likelihood.rates import highest_rate
from harmophase.likelihood.refinement import refine
from harmophase.likelihood.result import PhaseEstimate
from harmophase.likelihood.spline import PhaseSpline, evaluate, noise_bandwidth
from harmophase.likelihood.start import starting_coefficients
from harmophase.likelihood.tile import Tile, remove_offset
from harmophase.model.harmonics import phasor
from harmophase.modulation import Modulation, carrier_phase

MARGIN_PERIODS = 14
"""A tile's edge disturbs the phase by a factor of about 4 less with each period, and by under 1e-6 rad here."""
_FLOAT32_PERIOD, _FLOAT32_PSI_M = 12, (1.0, 30.0)
"""From this N on and for these ψm, the rounding of float32 averages to about 1e-7 rad."""
_FLOAT32_RANGE = 1e6
"""A tile whose largest sample is further above its usual ones than this needs float64 for their powers."""
_NARROWED_RATE = 2 * TURN
"""How far a narrowed band looks for a rate, in radians in its own unit of time."""
_FLAT = 1e-12
"""An amplitude this far below the offset is rounding error."""


@dataclass(frozen=True, eq=False)
class _Readings:
    """Equalised samples: raw = origin + unit · values, and 0 where `missing`."""

    values: FloatArray
    missing: BoolArray | None
    origin: float
    unit: float


class Band:
    """The phase up to half of the carrier's frequency ÷ `narrowing`."""

    def __init__(
        self, modulation: Modulation, drift: Drift | None, equaliser: Equaliser, narrowing: float
    ) -> None:
        self._modulation, self._drift, self._equaliser = modulation, drift, equaliser
        self.narrowing = narrowing
        period, psi_m = modulation.samples_per_period, modulation.psi_m
        single = period >= _FLOAT32_PERIOD and _FLOAT32_PSI_M[0] <= psi_m <= _FLOAT32_PSI_M[1]
        self._knots = Knots(period * narrowing, np.float32 if single else np.float64)
        self._max_rate = highest_rate(period, psi_m) if narrowing == 1 else _NARROWED_RATE
        self.margin = math.ceil(MARGIN_PERIODS * self._knots.period) + equaliser.reach
        """The samples needed on each side of an instant."""

    def estimate(self, samples: SampleArray, start: int, instants: FloatArray, lead: int) -> PhaseEstimate:
        """At rising `instants`, counted from `samples[0]`. The first `lead` need only the right turn."""
        spacing, reach = self._knots.spacing, self._equaliser.reach
        first = max(math.floor(instants[lead]) - self.margin, 0) + reach
        stop = min(math.ceil(instants[-1]) + self.margin + 1, len(samples)) - reach
        first += -(start + first) % spacing
        stop -= (start + stop) % spacing
        readings = self._read(samples[first - reach : stop + reach])
        tile, offset, unit = self._tile(readings, start + first)

        places = np.clip((instants - first + 0.5) / spacing, 0, (stop - first) / spacing - 1e-9)
        spline = PhaseSpline(tile.knots)
        kept = slice(max(int(places[lead]) - 2, 0), int(places[-1]) + 4)
        fit = refine(tile, self._modulation.bench, spline, starting_coefficients(tile, spline), kept)

        span = places.astype(np.intp)
        within = places - span

        def at_instants(values: NDArray[Any]) -> FloatArray:
            before = values[span]
            joined: FloatArray = before + (values[span + 1] - before) * within
            return joined

        phase, slope = evaluate(fit.coefficients, places)
        amplitude = at_instants(fit.amplitude) * unit
        level = at_instants(offset - fit.amplitude * fit.template_offset.astype(np.float64) * unit)
        void = ~(amplitude > _FLAT * np.abs(level))
        if readings.missing is not None:
            void |= self._near_gap(readings.missing, instants - first)
        if self._modulation.bench.response.ac_coupling:
            level = amplitude / self._modulation.bench.visibility
        with np.errstate(over="ignore"):
            estimate = PhaseEstimate(
                phase=phase,
                rate=slope * (self._modulation.samples_per_period / spacing),
                amplitude=amplitude * readings.unit,
                offset=level * readings.unit + readings.origin,
                misfit=np.sqrt(at_instants(fit.variance)),
                standard_error=np.sqrt(at_instants(fit.phase_variance)),
                bandwidth=np.full(len(instants), noise_bandwidth() / self.narrowing),
            )
        if void.any():
            for values in vars(estimate).values():
                values[void] = np.nan
        return estimate

    def _near_gap(self, missing: BoolArray, places: FloatArray) -> BoolArray:
        half = self._modulation.samples_per_period / 2
        gaps = np.flatnonzero(missing)
        near: BoolArray = np.searchsorted(gaps, places + half) > np.searchsorted(gaps, places - half)
        return near

    def _read(self, samples: SampleArray) -> _Readings:
        bench = self._modulation.bench
        origin = self._modulation.dark_offset if bench.light or bench.response.ac_coupling else 0.0
        if samples.dtype.kind in "iu" and samples.dtype.itemsize > 4 and not origin and bench.is_basic:
            # Beyond 2⁵³ a float64 would lose the fringe.
            lowest = samples.min()
            if not bench.light and int(samples.max()) - int(lowest) < 2**53:
                samples, origin, dark = samples - lowest, float(lowest), 0.0
                return _Readings(samples.astype(np.float64), None, origin + dark, 1.0)
        with np.errstate(over="ignore", invalid="ignore"):
            values = samples.astype(np.float64)
        missing, size = None, max(-values.min(), values.max())
        if not math.isfinite(size):
            missing = ~np.isfinite(values)
            values[missing] = origin
            size = np.abs(values).max()
        unit = _power_of_two(max(size, abs(origin)))
        values /= unit
        if origin:
            values -= origin / unit
        values = self._equaliser(values)
        if missing is not None and (reach := self._equaliser.reach):
            before = np.concatenate([[0], np.cumsum(missing)])
            missing = before[2 * reach + 1 :] > before[: -2 * reach - 1]
            values[missing] = 0
        return _Readings(values, missing, origin, unit)

    def _tile(self, readings: _Readings, start: int) -> tuple[Tile, FloatArray, float]:
        """The tile, the offset that was removed at each knot, and the unit of what is left."""
        knots, bench = self._knots, self._modulation.bench
        exact = Knots(knots.period, np.float64)
        values = exact.fold(readings.values)
        psi_m, carrier = self._carrier(start, values.shape[1])
        turn = phasor(carrier)
        gain = bench.gain(turn) if bench.light else np.ones_like(carrier)
        base, pickup = gain, bench.pickup(turn) if bench.crosstalk else None
        if bench.response.ac_coupling and bench.light:
            passed = (gain - 1) / bench.visibility
            base, pickup = np.ones_like(gain), passed if pickup is None else pickup + passed
        present = np.full(values.shape[1], knots.spacing, knots.dtype)
        if readings.missing is not None:
            known = knots.fold(~readings.missing)
            gain, base, pickup = gain * known, base * known, None if pickup is None else pickup * known
            present = known.sum(axis=0)

        exact_base = base.astype(np.float64)
        offset = remove_offset(exact, values, exact_base, exact.mean(exact.wide, exact_base))
        unit = _power_of_two(max(-values.min(), values.max()))
        values /= unit
        shift = psi_m * bench.shift(turn)
        matrices = [values, shift, gain, base]
        sizes = np.abs(values[0, :: max(1, values.shape[1] // 256)])
        if np.quantile(sizes, 0.25) * _FLOAT32_RANGE < 1:
            knots = exact
        values, shift, gain, base = (each.astype(knots.dtype, copy=False) for each in matrices)
        pickup = None if pickup is None else pickup.astype(knots.dtype, copy=False)
        present = present.astype(knots.dtype, copy=False)
        return Tile(knots, values, shift, gain, base, pickup, present, self._max_rate), offset, unit

    def _carrier(self, start: int, spans: int) -> tuple[Matrix | float, Matrix]:
        """ψm, and the carrier's phase within a few turns of 0, from record index `start` on."""
        modulation, knots = self._modulation, self._knots
        period, count = modulation.samples_per_period, spans * knots.spacing
        if self._drift is not None:
            psi_m, theta = self._drift.at(np.arange(count, dtype=np.float64) + start)
            return knots.fold(psi_m), knots.fold(
                _less_turns(carrier_phase(period, 0.0, start, count) + theta)
            )
        first = modulation.carrier(start, 1)[0]
        of_spans = _less_turns(np.arange(spans) * (TURN * knots.spacing / period) + first)
        within = _less_turns(np.arange(knots.spacing) * (TURN / period))
        return modulation.psi_m, within.astype(knots.dtype)[:, None] + of_spans.astype(knots.dtype)


def _less_turns(angle: FloatArray) -> FloatArray:
    return angle - TURN * np.rint(angle / TURN)


def _power_of_two(size: float) -> float:
    """A unit near `size` by which division is exact."""
    return math.ldexp(1.0, math.frexp(size)[1] - 1) if size else 1.0

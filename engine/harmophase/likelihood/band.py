"""The fit at one bandwidth: from a tile's raw samples to the estimate at its instants."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import BoolArray, FloatArray, SampleArray
from harmophase.drift import Drift
from harmophase.likelihood.carrier import CarrierTable
from harmophase.likelihood.equaliser import Equaliser
from harmophase.likelihood.fringe_shape import FringeCorrection
from harmophase.likelihood.knots import Knots, Matrix
from harmophase.likelihood.levels import KnownLevels, QuadratureStrength, held_share
from harmophase.likelihood.rates import FAINT_SEARCH, RateSearch, highest_rate
from harmophase.likelihood.readings import Readings, power_of_two, read
from harmophase.likelihood.refinement import refine
from harmophase.likelihood.result import PhaseEstimate
from harmophase.likelihood.spline import evaluate, noise_bandwidth, phase_response, phase_spline
from harmophase.likelihood.start import starting_coefficients
from harmophase.likelihood.tile import Tile, local_offset, subtract_offset
from harmophase.modulation import Modulation

_MARGIN_PERIODS, _MARGIN_IF_SHALLOW = 14, 17
"""A tile's edge disturbs the phase about 4 times less with each period, and by under 1e-6 rad this far in. A
shallow modulation takes more steps, and each carries the disturbance further."""
_FLOAT32_PERIOD, _FLOAT32_PSI_M = 16, 30.0
"""From this N on and up to this ψm, float32 rounds the phase by about 1e-7 rad, unless ψm is shallow."""
_FLOAT32_RANGE, _SIZES_PROBED = 1e6, 64
"""A tile whose largest sample is further above its usual ones than this needs float64 for their powers."""
_FLAT = 1e-12
"""An amplitude this far below the offset is rounding error."""


class Band:
    """The phase up to about half of the carrier's frequency ÷ `narrowing`."""

    def __init__(
        self,
        modulation: Modulation,
        quadratures: QuadratureStrength,
        narrowing: float,
        drift: Drift | None,
        levels: KnownLevels | None,
    ) -> None:
        period, psi_m = modulation.samples_per_period, modulation.psi_m
        stiffening = quadratures.stiffening(period)
        self.narrowing = narrowing * stiffening
        self._modulation = modulation
        self._search = RateSearch(highest_rate(period, psi_m)) if narrowing == 1 else FAINT_SEARCH
        self._held = levels if levels and levels.are_needed(modulation, quadratures, narrowing) else None
        self._is_shallow = quadratures.is_shallow or self.holds_offset
        self._equaliser = Equaliser(modulation, restore_mean=self._held is None)
        self._correction = (
            FringeCorrection(modulation, holds_offset=self.holds_offset) if modulation.bench.fringe else None
        )
        single = period >= _FLOAT32_PERIOD and psi_m <= _FLOAT32_PSI_M and not self._is_shallow
        self._exact = Knots(period * narrowing, np.float64, stiffening)
        self._knots = Knots(period * narrowing, np.float32, stiffening) if single else self._exact
        self._carrier = CarrierTable(modulation, drift, self._knots, self._equaliser)
        periods = _MARGIN_IF_SHALLOW if self._is_shallow else _MARGIN_PERIODS
        self.margin = math.ceil(periods * self._knots.phase_period) + self._equaliser.reach
        """The samples needed on each side of an instant."""

    @property
    def holds_offset(self) -> bool:
        return self._held is not None

    def response(self, frequency: FloatArray) -> FloatArray:
        return phase_response(frequency, self._knots)

    def estimate(self, samples: SampleArray, start: int, instants: FloatArray, lead: int) -> PhaseEstimate:
        """At rising `instants`, counted from `samples[0]`. The first `lead` need only the right turn."""
        bench, spacing, reach = self._modulation.bench, self._knots.spacing, self._equaliser.reach
        period = self._modulation.samples_per_period
        first = max(math.floor(instants[lead]) - self.margin, 0) + reach
        stop = min(math.ceil(instants[-1]) + self.margin + 1, len(samples)) - reach
        first += -(start + first) % spacing
        stop -= (start + stop) % spacing
        dark_matters = bench.light or bench.response.ac_coupling
        origin = self._modulation.dark_offset if dark_matters else None
        readings = read(samples[first - reach : stop + reach], origin, self._equaliser, period)
        tile, removed, unit = self._tile(readings, start + first)

        places = np.clip((instants - first + 0.5) / spacing, 0, (stop - first) / spacing)
        span = np.minimum(places.astype(np.intp), len(tile.present) - 1)
        within = places - span
        spline = phase_spline(tile.knots)
        coefficients = starting_coefficients(tile, spline, self._search, self._correction)
        kept = slice(span[lead], span[-1] + 1)
        fit = refine(tile, bench, spline, coefficients, kept, self._equaliser.squares)

        def at_instants(values: NDArray[Any]) -> FloatArray:
            before = values[span]
            joined: FloatArray = before + (values[span + 1] - before) * within
            return joined

        phase, slope = evaluate(fit.coefficients, span, within)
        rate = slope * (period / spacing)
        amplitude = at_instants(fit.amplitude) * unit
        offset = at_instants(removed - fit.amplitude * fit.template_offset.astype(np.float64) * unit)
        void = ~(amplitude > _FLAT * np.abs(offset))
        if readings.missing is not None:
            void |= self._near_gap(readings.missing, instants - first)
        if bench.response.ac_coupling:
            offset = amplitude / bench.visibility
        with np.errstate(over="ignore"):
            estimate = PhaseEstimate(
                phase=phase,
                rate=rate,
                amplitude=amplitude * readings.unit,
                offset=offset * readings.unit + readings.origin,
                misfit=np.sqrt(at_instants(fit.variance)),
                standard_error=np.sqrt(at_instants(fit.phase_variance) * self._equaliser.noise_gain(rate)),
                bandwidth=np.full(len(instants), noise_bandwidth(tile.knots) * period),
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

    def _tile(self, readings: Readings, start: int) -> tuple[Tile, FloatArray, float]:
        """The tile, the offset that was removed at each knot, and the unit of what is left."""
        knots, values = self._knots, self._exact.fold(readings.values)
        terms = self._carrier.at(start, values.shape[1])
        present = np.full(values.shape[1], knots.spacing, knots.dtype)
        if readings.missing is not None:
            known = knots.fold(~readings.missing)
            terms, present = terms.only_where(known), known.sum(axis=0)
        base = None if terms.base is None else terms.base.astype(np.float64)
        removed, held = self._remove_offset(values, base, readings)

        unit = power_of_two(max(-values.min(), values.max()))
        usual = np.sort(np.abs(values[0, :: max(1, values.shape[1] // _SIZES_PROBED)]))
        if usual[len(usual) // 4] * _FLOAT32_RANGE < unit:
            knots, terms, present = self._exact, terms.in_float64(), present.astype(np.float64)
        values = np.divide(values, unit, out=np.empty(values.shape, knots.dtype), casting="same_kind")
        tile = Tile(
            knots, values, terms.shift, terms.gain, terms.base, terms.pickup, present, held, self._is_shallow
        )
        return tile, removed, unit

    def _remove_offset(
        self, values: Matrix, base: Matrix | None, readings: Readings
    ) -> tuple[FloatArray, FloatArray | None]:
        """In float64, since the offset may dwarf the fringe. Returns it, and `Tile.held`."""
        offset, held = local_offset(self._exact, values, base), None
        if self._held is not None:
            coupled = self._modulation.bench.response.ac_coupling
            departure = offset - (0.0 if coupled else (self._held.offset - readings.origin) / readings.unit)
            held = held_share(departure, self._held.amplitude / readings.unit)
            offset -= held * departure
        subtract_offset(self._exact, values, base, offset)
        return offset, held

"""The signal model along a whole stretch of samples, at their maximum-likelihood phase."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import uniform_filter1d

from harmophase.arrays import TURN, FloatArray
from harmophase.drift import Drift
from harmophase.likelihood import Likelihood
from harmophase.likelihood.result import PhaseEstimate
from harmophase.modulation import Modulation
from harmophase_service.plots.marks import finite
from harmophase_service.plots.stretch import ShownSamples

_EDGE_PERIODS = 4
"""Left out at each end, where the phase is less sure and the detector's filter has not settled."""
_FEWEST_PERIODS = 4 * _EDGE_PERIODS
_SPLINE_DEGREE = 5
_POINTS_PER_CYCLE = 8
"""Of the signal's highest harmonic, on the grid where the detector's filter acts."""
_MOST_POINTS = 2**20
_SPLINE_REACH = 4
_LEAST_WEIGHT = 1e-9
"""A running sum leaves rounding errors where it should be 0."""


@dataclass(frozen=True, eq=False)
class Explanation:
    fine: FloatArray
    """The model at `oversampling` points for each sample."""
    oversampling: int
    misfit: FloatArray
    """Samples − model, in the stretch's unit. NaN at the ends and wherever there is no phase."""
    ideal: FloatArray
    """The samples that the same phase and levels would give on an ideal bench."""
    amplitude: float
    """The median Um."""

    @property
    def rms_misfit(self) -> float:
        return float(np.sqrt(np.mean(np.square(finite([self.misfit])))))

    def at(self, time: FloatArray) -> FloatArray:
        """The model at rising times, in samples from the stretch's start."""
        places = time * self.oversampling
        first = max(math.floor(places[0]) - _SPLINE_REACH, 0)
        near = self.fine[first : math.ceil(places[-1]) + _SPLINE_REACH]
        values: FloatArray = CubicSpline(np.arange(len(near)), near)(places - first)
        return values


def solve(
    stretch: ShownSamples, modulation: Modulation, drift: Drift | None
) -> tuple[FloatArray, PhaseEstimate] | None:
    """One instant a period, and the fit at each. `None` if there are too few."""
    period = modulation.samples_per_period
    instants = np.arange(period, len(stretch.values) - period, period, dtype=np.float64)
    if len(instants) < _FEWEST_PERIODS:
        return None
    scaled = replace(modulation, dark_offset=modulation.dark_offset / stretch.divisor)
    return instants, Likelihood(scaled, drift=drift).solve(stretch.values, stretch.start, instants)


def explain(stretch: ShownSamples, modulation: Modulation, drift: Drift | None) -> Explanation | None:
    """`None` if too few periods of the stretch have a phase."""
    period, count, bench = modulation.samples_per_period, len(stretch.values), modulation.bench
    if not (solved := solve(stretch, modulation, drift)):
        return None
    (instants, found), dark = solved, modulation.dark_offset / stretch.divisor
    if (known := np.isfinite(found.phase + found.offset + found.amplitude)).sum() < _FEWEST_PERIODS:
        return None

    highest = bench.bandwidth(modulation.psi_m) + np.abs(found.rate[known]).max() / TURN
    oversampling = max(min(math.ceil(_POINTS_PER_CYCLE * highest / period), _MOST_POINTS // count), 1)
    time = np.arange(count * oversampling, dtype=np.float64) / oversampling
    knots = instants[known]
    phase = make_interp_spline(knots, found.phase[known], _SPLINE_DEGREE)(time.clip(knots[0], knots[-1]))
    levels = [np.interp(time, knots, each[known]) for each in (found.offset, found.amplitude)]
    lit = stretch.signal(modulation, drift, time, phase, *levels) - dark
    fine = dark + bench.response.apply(lit, period * oversampling)

    index, each_sample = time[::oversampling], np.s_[::oversampling]
    inner = (index >= _EDGE_PERIODS * period) & (index < count - _EDGE_PERIODS * period)
    has_phase = inner & (np.interp(index, instants, known) == 1)
    misfit = np.where(has_phase, stretch.values - fine[each_sample], np.nan)
    if bench.response.ac_coupling:
        # The baseline remembers the light from before the stretch, which the model cannot know.
        baseline = _baseline(misfit, period)
        misfit, fine = misfit - baseline, fine + np.interp(time, index, baseline)
    if np.isnan(misfit).all():
        return None
    sampled = (each[each_sample] for each in (phase, *levels))
    ideal = stretch.signal(without_bench(modulation), drift, index, *sampled)
    return Explanation(fine, oversampling, misfit, ideal, float(np.median(found.amplitude[known])))


def without_bench(modulation: Modulation) -> Modulation:
    return Modulation(modulation.psi_m, modulation.theta, modulation.samples_per_period)


def _baseline(misfit: FloatArray, period: float) -> FloatArray:
    """The running mean over some periods of the values that are not NaN."""
    total, weight = uniform_filter1d(
        [np.nan_to_num(misfit), 1.0 * ~np.isnan(misfit)], round(_EDGE_PERIODS * period)
    )
    mean: FloatArray = np.divide(total, weight, out=np.zeros_like(total), where=weight > _LEAST_WEIGHT)
    return mean

"""A fit with its place in the record, and what its phase says about whether to believe it."""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from harmophase.arrays import TINY, ComplexArray
from harmophase.likelihood.fit import Fit, refit
from harmophase.likelihood.linearisation import carrier_on
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import (
    LIGHT,
    PSI,
    RATE,
    THETA,
)
from harmophase.numerics.stepwise import price
from harmophase.search.nominal import Nominal, separation
from harmophase.search.shifts import exact_aliases

MOST_MISFIT = 0.75
"""The share of the carrier's power that may be missed, white noise apart. Self-mixing leaves up to 0.7."""
MOST_OF_IT = 0.7
"""The share of its stretches, or of the record, that a solution must follow for the search to end."""
_ALIASES = 2
_PHASE_PRICE, _WORST_LOSS = 2.0, -0.1
"""In χ²: what each freedom of a phase can draw from mere noise, and the most that a damaged sample counts."""
_LEAST_PSI_M = 0.05
"""A fast phase can follow any fringes, and leaves a carrier that is not there less ψm than this."""
_SWEPT, _STILL = 0.7, 0.01
"""The mean phasor of a phase that moves by 0.6 rad RMS, squared; and radians RMS of one that stands."""
_CREST, _REPEATS = 0.3, 0.35
"""The RMS of sin φ on a crest; and the share of one period's step within which a phase has come back."""
_EXACT = 0.005
"""Radians by which it may then miss on average."""
_MAX_SLIDE = 0.5
"""Samples by which the sampling instants may slide along the carrier and still count as repeating."""
_STILL_MISFIT = 0.1
"""A misfit can pass for as many radians of motion, up to this."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit whose θ belongs to the index `origin`, and whose stretches lie from index `low` up to `high`."""

    fit: Fit
    origin: int
    low: int
    high: int

    @property
    def psi_m(self) -> float:
        return float(self.fit.model.values[PSI])

    @property
    def period(self) -> float:
        return self.fit.model.period

    def carrier_at(self, index: float) -> float:
        return float(self.fit.model.values[THETA] + self.fit.model.values[RATE] * (index - self.origin))

    def separation(self, psi_m: float, theta: float, index: float) -> float:
        return separation(psi_m, theta - self.carrier_at(index), self.psi_m)

    def distance(self, nominal: Nominal) -> float:
        return nominal.distance(self.psi_m, self.carrier_at(self.origin), self.origin, self.period)

    @cached_property
    def misfit(self) -> float:
        """The variance that is not white noise."""
        return self.fit.variance * (1 - self.fit.spectrum.white_share)

    @property
    def misfit_share(self) -> float:
        return self.misfit / (self.misfit + self.fit.modulated_power + 1e-300)

    @property
    def beats_no_carrier(self) -> bool:
        """Whether it scores better than a signal with nothing above half the carrier, by a clear margin."""
        found = self.fit
        if self.psi_m < _LEAST_PSI_M or found.unexplained >= 1:
            return False
        counts, sound = found.stretches.counts, found.sound
        # A wrong modulation is credited with no more power than it has.
        ratios = (
            np.minimum(found.stretches.carrier_power, found.variances + found.modulated_power)
            / found.variances
        )
        gain = counts[sound] @ np.log(ratios[sound] + TINY).clip(_WORST_LOSS)
        nuisance = _PHASE_PRICE * (counts - found.pooled.reduced.freedom)[sound].sum()
        needed = price(len(found.pooled.places)) * found.spectrum.inflation + nuisance
        return bool(gain > needed and self.misfit_share < MOST_MISFIT)

    def leaves_less_than(self, share: float) -> bool:
        """Of the carrier's power, on most of its stretches."""
        return bool(self.fit.unexplained < share and self.fit.follows.mean() > MOST_OF_IT)

    @cached_property
    def phasors(self) -> ComplexArray:
        return phasor(self.fit.phases)

    @property
    def motion(self) -> float:
        """About the phase's RMS about its mean, up to 1."""
        return float(np.std(self.phasors))

    @property
    def sweeps(self) -> bool:
        """Whether the phase covers a good part of a fringe, and does not only flip between two values."""
        return bool(max(abs(self.phasors.mean()), abs(np.square(self.phasors).mean())) ** 2 < _SWEPT)

    @property
    def is_on_crest(self) -> bool:
        """Whether sin φ stays so small that the samples hold only the carrier's even harmonics."""
        return bool(np.square(self.phasors.imag).mean() < _CREST**2)

    @property
    def distinct_values(self) -> float:
        """The places on the carrier that the samples visit. Infinite where they slide along it."""
        for length in (self.period, 2 * self.period):
            if abs(length / round(length) - 1) * (self.high - self.low) <= _MAX_SLIDE:
                return round(length)
        return math.inf

    @property
    def is_locked(self) -> bool:
        """Whether the phase repeats after a few periods, so that the samples are one waveform."""
        phasors, step = self.phasors, np.abs(np.diff(self.fit.phases)).clip(0, 2)
        for lag in range(1, phasors.shape[1] // 2 + 1):
            turns = phasors[:, lag:] * phasors[:, :-lag].conj()
            change = np.median(np.abs(turns - 1).mean(axis=1))
            # Any fast ramp nearly comes back, but it keeps running ahead.
            is_ahead = abs(turns.imag.mean()) > _EXACT + 3 * turns.imag.std() / math.sqrt(turns.size)
            if change < _REPEATS * np.median(step.mean(axis=1)) and not is_ahead:
                return True
        return False

    @property
    def is_still(self) -> bool:
        """Whether the phase stays within its noise of one value."""
        found = self.fit
        noise = math.sqrt(
            found.variance * found.unknowns.bandwidths.phase * 8 / self.period / found.modulated_power
        )
        return self.motion < _STILL + max(min(found.residual, _STILL_MISFIT), noise)

    def aliases(self, nominal: Nominal) -> list["Solution"]:
        """Of the others that give the very same samples, those nearest to the nominal values."""
        point = cmath.rect(self.psi_m, self.fit.model.values[THETA])
        others = [cmath.polar(each) for each in exact_aliases(point, self.period)]
        others.sort(key=lambda each: (nominal.distance(each[0], each[1], self.origin, self.period), each[0]))
        return [self._alias(*each) for each in others[:_ALIASES]]

    def _alias(self, psi_m: float, theta: float) -> "Solution":
        """The phase makes up for the change of the shifts, and the light keeps its own timing."""
        found, values = self.fit, self.fit.model.values.copy()
        light = complex(*values[LIGHT]) * cmath.rect(1, values[THETA] - theta)
        values[[PSI, THETA]], values[LIGHT] = (psi_m, theta), (light.real, light.imag)
        model = replace(found.model, values=values)
        before, after = (
            each.values[PSI] * carrier_on(found.stretches, each, found.estimate.own)[1][:, :1].imag
            for each in (found.model, model)
        )
        tracks = found.estimate.tracks._replace(phase=found.estimate.tracks.phase + before - after)
        return replace(
            self, fit=refit(found, replace(found.estimate, model=model, tracks=tracks), found.unknowns)
        )

    def __str__(self) -> str:
        return (
            f"psi_m {self.psi_m:.5g} at {self.period:.8g} samples a period leaves "
            f"{self.fit.residual:.3g} of Um, {self.fit.unexplained:.2%} of the carrier's power"
        )

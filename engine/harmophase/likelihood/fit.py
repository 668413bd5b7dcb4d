"""The one fit: Gauss-Newton on any choice of tracks and constants, which shortens a step that fails."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import TINY, BoolArray, FloatArray
from harmophase.interruption import checkpoint
from harmophase.likelihood.cells import FULL_BAND, PHASE, Tracks, quadrature_bands
from harmophase.likelihood.equations import Pooled, Unknowns, prior_centres, usual_variance
from harmophase.likelihood.linearisation import Estimate, Linearisation, Reduced, carrier_on, droop, linearise
from harmophase.likelihood.quadratures import QuadratureFit
from harmophase.likelihood.rates import highest_rate
from harmophase.likelihood.residual import ResidualSpectrum
from harmophase.likelihood.start import Starter
from harmophase.likelihood.stretches import Stretches
from harmophase.model import SignalModel
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import (
    AC_COUPLING,
    AMPLITUDE,
    BASIC,
    CARRIER,
    DARK,
    DEPTH,
    DRIVE,
    LIGHT,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    SPUR,
    THETA,
    Term,
)
from harmophase.model.signal import CarrierTerms
from harmophase.modulation import MAX_PSI_M

_LONGEST_STEP = 0.7
"""Radians by which one step may move the fringes: about as far as they are linear."""
_SHORTENING, _DAMPING = 0.3, 1.0
_SETTLED = 0.3
"""The χ² that the step after the last may be expected to gain."""
_CURVATURE_SHARE = 0.1
"""Of the variance. A step's forecast misses the samples by about its size⁴ ÷ 8 in variance."""
_JACOBIAN_ERROR = 1e-3
"""The share of a step's gain that is left for the next even without noise, where the Jacobian is filtered."""
_SLACK = 0.05
"""Of the tracks' degrees of freedom: the χ² by which a step may seem to fail for that same reason."""
_LEAST_PSI_M, _DEEPEST_LIGHT, _LARGEST_TERM = 0.02, 0.9, 1e3
"""The model's sensible range, within which a fit is kept."""
_LEAST_AC_COUPLING = 1e-7
_OUTLYING, _MOST_UNEXPLAINED = 10.0, 0.95
"""A stretch follows the model within so many times the usual variance, and this share of its power."""
_FEW = 0.2
"""If a larger share of the stretches stands out, the model is as likely a cause as damage."""
_NEGLIGIBLE_INFORMATION = 1e-3
"""The share of it that the tracks' noise can feign is at most about ψm's variance times their freedom."""
_LEAST_REAL = 0.01
"""One draw of noise cannot measure a smaller share."""
_SPEED_QUANTILE = 0.98
_SINE = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 256))


def start(
    stretches: Stretches,
    model: SignalModel,
    own: FloatArray,
    misfit: float,
    *,
    fast: bool,
    holds_offset: bool = True,
    band: float = FULL_BAND.beams,
) -> Estimate:
    """First tracks for these constants, which are expected to leave `misfit`, as RMS ÷ Um.

    Any further sources are first told apart within `band`.
    """
    bench, cells, values = model.bench, stretches.layout.cells, model.values
    _, turn, psi_m = carrier_on(stretches, model, own)
    terms = CarrierTerms.of(bench, psi_m, turn)
    dark, offset = (
        (values[place] + own[:, place, None]).astype(terms.base.dtype) for place in (DARK, OFFSET)
    )
    samples = stretches.values - (dark + (offset - dark) * terms.base)
    if bench.response.ac_coupling:
        samples -= bench.response.ac_coupling * droop(stretches, model.period)
    if not stretches.usable.all():
        terms, samples = terms.only_where(stretches.usable), samples * stretches.usable
    quadratures: tuple[FloatArray, ...] = ()
    if model.sources:
        sources = model.sources_at(stretches.times(), turn, psi_m)
        pattern = phasor(terms.shift) * terms.gain
        slopes = [each * stretches.usable for source in sources for each in source.slopes(terms.gain)]
        bands = quadrature_bands(band, model.sources)
        linear = QuadratureFit(cells, [pattern.real, -pattern.imag, *slopes], [band] * 2 + bands, terms.base)
        quadratures = (*(tracks := linear.tracks(samples))[2:-1],)
        samples = samples - np.sum(
            np.multiply(linear.values(tracks)[2:-1], slopes), axis=0, dtype=samples.dtype
        )
    fastest = highest_rate(cells.period, values[PSI]) if fast else 0.0
    starter = Starter(bench, float(values[PSI]), cells, misfit, fastest)
    usual, hold = float(misfit * values[AMPLITUDE]) ** 2, starter.hold * holds_offset
    phase, offset, amplitude = starter(samples, terms, usual, hold).tracks
    return Estimate(model, Tracks(phase, offset, amplitude - values[AMPLITUDE]), own, quadratures)


@dataclass(frozen=True, eq=False)
class Fit:
    """A solution, and what is needed to judge it. The properties are for a fit that shares something."""

    stretches: Stretches
    estimate: Estimate
    unknowns: Unknowns
    pooled: Pooled
    variances: FloatArray
    """Of each stretch's residual."""
    settled: BoolArray
    """For each pool, whether it stopped because a further step would gain nothing."""

    @property
    def model(self) -> SignalModel:
        return self.estimate.model

    def part(self, group: slice) -> "Fit":
        """One group's stretches, with its own departures in the model. `pooled` stays that of the whole."""
        estimate, values = self.estimate[group], self.model.values.copy()
        values[: len(BASIC)] += estimate.own[0]
        estimate = replace(estimate, model=replace(self.model, values=values), own=0 * estimate.own)
        return replace(
            self, stretches=self.stretches[group], estimate=estimate, variances=self.variances[group]
        )

    @cached_property
    def follows(self) -> BoolArray:
        """The stretches that the model describes."""
        limits = _OUTLYING * usual_variance(self.variances), _MOST_UNEXPLAINED * self.stretches.carrier_power
        follows: BoolArray = self.variances <= np.minimum(*limits)
        return follows if follows.any() else self.variances == self.variances.min()

    @cached_property
    def sound(self) -> BoolArray:
        """All stretches but the few that damage may have hit."""
        return self.follows | (self.variances <= np.quantile(self.variances, 1 - _FEW, method="lower"))

    @cached_property
    def variance(self) -> float:
        return float(np.average(self.variances, weights=self.stretches.counts * self.follows + TINY))

    @property
    def sound_variance(self) -> float:
        """What compares fits, of which a wrong one may follow only the easy stretches."""
        return float(np.average(self.variances, weights=self.stretches.counts * self.sound + TINY))

    @property
    def residual(self) -> float:
        """RMS ÷ Um."""
        return math.sqrt(self.variance) / float(self.model.values[AMPLITUDE])

    @cached_property
    def spectrum(self) -> ResidualSpectrum:
        stretches = self.stretches[self.follows]
        residual = linearise(stretches, self.estimate[self.follows], []).columns[-1]
        return ResidualSpectrum(residual, stretches.layout.cells.period)

    @cached_property
    def covariance(self) -> FloatArray:
        return self.pooled.covariance(len(self.model.values)) * (self.variance * self.spectrum.inflation)

    @cached_property
    def real_information(self) -> float:
        """The share of the information on ψm and θ that comes from the signal.

        At small N it is the phase's motion that decides ψm, and noise in the fitted phase looks like motion.
        If the information is I = I_signal + I_noise, then as much noise again gives I′ = I + I_noise, and
        the signal's share is 2 − I′ / I.
        """
        reduced, before = self.pooled.reduced, self.covariance.diagonal()[[PSI, THETA]]
        if before[0] * (self.stretches.counts - reduced.freedom).sum() < _NEGLIGIBLE_INFORMATION:
            return 1.0
        draw = np.random.default_rng(0).standard_normal(reduced.projected.shape[1:]) * math.sqrt(
            self.variance
        )
        jitter = [each.clip(-_LONGEST_STEP, _LONGEST_STEP) for each in reduced.solve(draw)]
        shaken = reduced.moved(self.estimate, jitter)
        again = fit(self.stretches, shaken, self.unknowns, inflation=self.spectrum.inflation, steps=1)
        after = again.pooled.covariance(len(self.model.values)).diagonal()[[PSI, THETA]]
        return float(
            np.clip(2 - (before / (after * self.variance * self.spectrum.inflation)).max(), _LEAST_REAL, 1)
        )

    @cached_property
    def phases(self) -> FloatArray:
        """Stretches × periods, of those that follow the model. The outer periods are left out."""
        layout = self.stretches.layout
        places = np.arange(layout.cells.period, layout.length - layout.cells.period + 1, layout.cells.period)
        return PHASE.at(self.estimate.tracks.phase[self.follows], places / layout.cells.length)[0]

    @property
    def phase_speed(self) -> float:
        """About the phase's fastest motion, in radians a period."""
        return float(np.quantile(np.abs(np.diff(self.phases)), _SPEED_QUANTILE))

    @property
    def light_speed(self) -> float:
        """The RMS change of the levels in a period ÷ Um, in the stretches that follow the model."""
        cells, levels = self.stretches.layout.cells, np.array(self.estimate.tracks[1:])[:, self.follows]
        power = np.square(np.diff(levels)).sum(axis=0).mean()
        return math.sqrt(power) * cells.period / cells.length / float(self.model.values[AMPLITUDE])

    @property
    def amplitude_fluctuation(self) -> float:
        """The RMS change of Um among and within the stretches that follow the model ÷ Um."""
        inner = self.estimate.tracks.amplitude[self.follows, 1:-1]
        return float(inner.std() / self.model.values[AMPLITUDE])

    @property
    def amplitudes(self) -> FloatArray:
        """The RMS of Um, and then of each source's |Z|, in the stretches that follow the model."""
        inner = np.arange(0.5, self.stretches.layout.count)
        power = [
            np.square(PHASE.at(each[self.follows], inner)[0]).mean() for each in self.estimate.quadratures
        ]
        own = self.model.values[AMPLITUDE] + self.estimate.tracks.amplitude[self.follows].mean()
        return np.append(own, np.sqrt(np.reshape(power, (-1, 2)).sum(axis=1)))

    @cached_property
    def modulated_power(self) -> float:
        """The power that the modulation moves into the carrier's harmonics, as far as the samples hold it."""
        values = self.model.values
        expected = float(values[AMPLITUDE] ** 2 * (1 - abs(phasor(values[PSI] * _SINE).mean()) ** 2) / 2)
        return max(
            min(expected, float(self.stretches.carrier_power[self.follows].mean()) - self.variance), 0.0
        )

    @property
    def unexplained(self) -> float:
        """The share of the carrier's power that the model misses: about 1 for noise or a wrong solution."""
        return self.variance / (self.variance + self.modulated_power)


def fit(
    stretches: Stretches,
    estimate: Estimate,
    unknowns: Unknowns,
    *,
    inflation: float = 1.0,
    steps: int = 12,
    enough: float = 0.0,
) -> Fit:
    """The least squares near `estimate`. `inflation` is that of the residual which is expected.

    A rough fit stops as soon as a step gains less than the share `enough` of the sum of squares.
    """
    places, anchor = unknowns.places(estimate.model), prior_centres(estimate.model)
    if not unknowns.bandwidths.levels:
        phase, *levels = estimate.tracks
        estimate = replace(estimate, tracks=Tracks(phase, *(0 * each for each in levels)))
    pools = 1 if unknowns.shared else len(stretches) // unknowns.group

    def of_stretches(of_pools: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(of_pools, len(stretches) // pools)

    def of_pools(values: FloatArray) -> FloatArray:
        sums: FloatArray = values.reshape(pools, -1).sum(axis=1)
        return sums

    linear = linearise(stretches, estimate, places)
    information = linear.information
    noise = of_stretches(usual_variance(np.square(linear.columns[-1]).mean(axis=1).reshape(pools, -1))[:, 0])
    noise = noise.astype(np.float64)

    def reduce(linear: Linearisation, noise: FloatArray) -> Reduced:
        return linear.reduce(unknowns.bandwidths, noise, information, steady_offset=OFFSET in unknowns.own)

    reduced = reduce(linear, noise)
    length, running, settled = np.ones(pools), np.ones(pools, dtype=np.bool_), np.zeros(pools, dtype=np.bool_)
    for number in range(steps):
        checkpoint()
        pooled = Pooled(reduced, estimate, unknowns, anchor, inflation, _DAMPING)
        size = _step_size(stretches, estimate.model, pooled).reshape(pools, -1).max(axis=1)
        cost = of_pools(pooled.weights * reduced.cost)
        gain = np.maximum(cost - of_pools(pooled.weights * pooled.cost), 0)
        # Gauss-Newton leaves a share of each gain that grows with the step and with the residual.
        left = gain / pooled.freedom + pooled.variance + size**2
        left += _JACOBIAN_ERROR * bool(estimate.model.bench.response.low_pass)
        variance = np.maximum((cost - gain) / pooled.freedom, pooled.floor)
        negligible = _SETTLED * variance * inflation * np.maximum(1, pooled.freedom / 1000)
        # Along a curved trough even a step that gains nothing is too long for its forecast to be trusted.
        trusted = size**4 < _CURVATURE_SHARE * variance
        settled |= running & (gain * np.where(trusted, left, 1) < negligible)
        running &= gain > enough * cost
        share = length * _LONGEST_STEP / np.maximum(size, _LONGEST_STEP)
        running &= ~settled
        if not running.any() or number == steps - 1:
            break
        trial = _advanced(estimate, pooled, of_stretches(share * running))
        renewed = np.where(of_stretches(running), of_stretches(pooled.noise), noise)
        after = reduce(linearise(stretches, trial, places), renewed)
        slack = _SLACK * (of_pools(stretches.counts) - pooled.freedom) * pooled.noise
        failed = running & ~(of_pools(pooled.weights * after.cost) < cost + slack)
        length = np.where(failed, _SHORTENING * length, np.where(running, 1.0, length))
        noise = np.where(of_stretches(failed), noise, renewed)
        if not failed.any():
            estimate, reduced = trial, after
        elif not failed.all():
            estimate = _advanced(estimate, pooled, of_stretches(share * (running & ~failed)))
            reduced = reduce(linearise(stretches, estimate, places), noise)
    estimate = _advanced(estimate, pooled, of_stretches(share * settled * trusted))
    variances = np.where(of_stretches(settled), pooled.variances, reduced.squares / reduced.freedom)
    return Fit(stretches, estimate, unknowns, pooled, np.maximum(variances, pooled.floor), settled)


def refit(last: Fit, estimate: Estimate, unknowns: Unknowns) -> Fit:
    """The same stretches from another estimate, or with other unknowns."""
    return fit(last.stretches, estimate, unknowns, inflation=last.spectrum.inflation)


def _step_size(stretches: Stretches, model: SignalModel, pooled: Pooled) -> FloatArray:
    """About how many radians the constants' step moves the fringes of each stretch that counts."""
    step = np.zeros((len(model.values), len(stretches)))
    step[pooled.places] = pooled.change.T
    values, slopes = step[[PSI, THETA]], step[[PSI_RATE, RATE]]
    step[[PSI, THETA]] = np.abs(values + slopes * stretches.centres) + np.abs(slopes) * (
        stretches.layout.span / 2
    )
    psi_m, scales = model.values[PSI], np.full(len(model.values), 2.0)
    scales[[RATE, OFFSET, DARK, PSI_RATE]] = 0
    scales[[PSI, THETA, AMPLITUDE]] = 1.5 / min(1.5, psi_m), max(1, psi_m) / 2, 1.5 / model.values[AMPLITUDE]
    for term, place in model.places.items():
        depth = abs(model.values[place.start])
        of_sources = {
            DEPTH: (psi_m, psi_m * depth / 2),
            CARRIER: (1.0, depth / 2, depth * np.abs(stretches.centres).max() / 2),
            SPUR: (stretches.layout.cells.length,),
        }
        scales[place] = of_sources.get(term.family, max(model.deepest, 2.0) if term.family is DRIVE else 2.0)
    size: FloatArray = (np.abs(step) * scales[:, None]).max(axis=0) * np.sqrt(pooled.weights)
    return size


def _advanced(estimate: Estimate, pooled: Pooled, share: FloatArray) -> Estimate:
    """After each stretch's `share` of the step. The shared parameters stay within their sensible range."""
    model, own, unknowns = estimate.model, estimate.own.copy(), pooled.unknowns
    own[:, list(unknowns.own)] += share[:, None] * pooled.own_step
    if unknowns.shared:
        values = model.values.copy()
        values[pooled.places] += share[0] * pooled.shared_step
        values[PSI] = min(max(values[PSI], _LEAST_PSI_M), MAX_PSI_M)
        values[[RATE, AMPLITUDE]] = np.maximum(values, model.values / 2)[[RATE, AMPLITUDE]]
        values[LIGHT] *= _DEEPEST_LIGHT / max(np.hypot(*values[LIGHT]), _DEEPEST_LIGHT)
        values[len(BASIC) :] = values[len(BASIC) :].clip(-_LARGEST_TERM, _LARGEST_TERM)
        if (corner := model.places.get(Term(AC_COUPLING, 1))) is not None:
            values[corner] = values[corner].clip(_LEAST_AC_COUPLING, 1)
        model = replace(model, values=values)
    phase, *others = (share[:, None] * each for each in pooled.tracks_step)
    # A narrow band holds the steps together by itself, and its stiffness would punish the corners of a cut.
    longest = _LONGEST_STEP if unknowns.bandwidths.phase == FULL_BAND.phase else math.inf
    return pooled.reduced.moved(
        replace(estimate, model=model, own=own), [phase.clip(-longest, longest), *others]
    )

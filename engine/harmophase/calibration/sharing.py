"""One modulation for many channels: the one fit, on stretches of them all, in which each has its own levels.

The lead's bench is the first guess for every channel. One whose samples ask for more gets its own terms, as a
single channel would, with the modulation held.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray
from harmophase.calibration.beginning import samples_to_start
from harmophase.calibration.doubts import DRIFT, IMPRECISE, Findings, is_distorted
from harmophase.calibration.evidence import require_determined
from harmophase.calibration.pilot import CONVINCING
from harmophase.calibration.pipeline import measure
from harmophase.calibration.reduction import without_sources
from harmophase.calibration.referenced import wander_of
from harmophase.calibration.report import CalibrationRequest, report
from harmophase.calibration.result import Calibration, Uncertainty
from harmophase.calibration.solution import Solution
from harmophase.calibration.widening import FINAL_SAMPLES, layout_for
from harmophase.likelihood.cells import FULL_BAND, Bandwidths
from harmophase.likelihood.equations import Unknowns
from harmophase.likelihood.fit import Fit, fit, refit, start
from harmophase.likelihood.linearisation import filter_margin, linearise
from harmophase.likelihood.score import LEAST_VARIANCE, score
from harmophase.likelihood.selection import propose
from harmophase.likelihood.stretches import Stretches
from harmophase.likelihood.terms import ROUGH_TERMS
from harmophase.model import IDEAL_BENCH, SignalModel
from harmophase.model.parameters import (
    AMPLITUDE,
    BASIC,
    CROSSTALK,
    DARK,
    FRINGE,
    LIGHT_COS,
    LIGHT_SIN,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    THETA,
    Term,
)
from harmophase.modulation import Rates, carrier_phase
from harmophase.numerics.stepwise import inverse, price
from harmophase.problems import HarmophaseError
from harmophase.search import refusals
from harmophase.search.record import FEWEST_STRETCHES, Record, Sliceable, Wander

log = logging.getLogger(__name__)

Outcome = Calibration | HarmophaseError

_TOGETHER, _LEAST_SAMPLES, _MOST_SAMPLES = 64, 2**11, 5 * 2**15
"""So many channels are fitted at once, each on at least so many samples, as far as all have at most so many.
The first of them fix the modulation."""
_BENCH = (LIGHT_SIN, LIGHT_COS)
_LEVELS = (OFFSET, AMPLITUDE)
_QUICK_STEPS = 3
"""A channel that needs more with the modulation known is looked at alone in any case."""
_STEPS, _ROUGH_START = 30, 0.1
"""Nominal values are about so far off, as RMS ÷ Um, and may have a trough to cross."""
_SLIGHT, _TIMES_THE_LEAD = 0.02, 3.0
"""A channel needs terms of its own if they would gain this share of its variance, and so many times what the
lead could gain, whose misfit they all have."""
_DOUBTFUL, _HOPELESS = 0.5, 0.97
"""The unexplained shares from which a channel is looked at alone, and from which it holds only noise."""
_OWN_TERMS = {*ROUGH_TERMS, Term(CROSSTALK, 2), Term(FRINGE, 5), Term(FRINGE, 6)}
_SLIGHT_MISFIT = 0.3
"""The share of the variance that need not be white."""


@dataclass(frozen=True, eq=False)
class _Member:
    """A channel and its stretches."""

    number: int
    record: Record
    stretches: Stretches


def can_start(refusal: HarmophaseError, request: CalibrationRequest, reference: Sliceable | None) -> bool:
    """Whether all channels together may decide, from the nominal values, what one alone could not."""
    is_stated = bool(request.nominal.psi_m and request.nominal.period)
    return refusal.code == refusals.UNDETERMINED and is_stated and reference is None


def share_modulation(
    channels: Sequence[Sliceable],
    reference: Sliceable | None,
    lead: Outcome,
    request: CalibrationRequest,
    *,
    at_start: bool,
) -> list[Outcome]:
    """`lead` is what the first channel gave alone."""
    if isinstance(lead, HarmophaseError) and not can_start(lead, request, reference):
        return [lead]
    period = lead.samples_per_period if isinstance(lead, Calibration) else request.nominal.period
    assert period
    length = min(len(channels[0]), samples_to_start(period) if at_start else len(channels[0]))
    wander = None
    if reference is not None:
        wander, length = wander_of(reference, period, length)
    return _Array(
        channels, length, wander, lead if isinstance(lead, Calibration) else None, request
    ).outcomes()


class _Array:
    def __init__(
        self,
        channels: Sequence[Sliceable],
        length: int,
        wander: Wander | None,
        lead: Calibration | None,
        request: CalibrationRequest,
    ) -> None:
        self._channels, self._length, self._wander, self._lead, self._request = (
            channels,
            length,
            wander,
            lead,
            request,
        )
        self._origin, self._found = length // 2, dict[int, Outcome]()
        self._start_index = request.nominal.start_index * (wander is None)
        self._record = Record(channels[0], length, wander)
        self._model = self._model_of(lead)
        self._layout = layout_for(self._model, length, 0)
        self._budget = max(FINAL_SAMPLES // len(channels), _LEAST_SAMPLES)
        self._bandwidths = Bandwidths(FULL_BAND.phase, FULL_BAND.levels * bool(lead and lead.light_speed))
        self._lead_gain = 0.0
        # Further beams are one detector's, and the common fit has none.
        self._mixed = lead if lead and lead.bandwidth else None
        self._lead = without_sources(lead) if lead and self._mixed else lead
        self._drifts = bool(lead and (lead.psi_m_rate or any(each.code == DRIFT for each in lead.warnings)))

    def outcomes(self) -> list[Outcome]:
        size = max(self._budget, FEWEST_STRETCHES * self._layout.length)
        together = min(max(_MOST_SAMPLES // size, 2), _TOGETHER)
        for first in range(0, len(self._channels), together):
            members = list(self._members(range(first, min(first + together, len(self._channels)))))
            count = max((len(each.stretches) for each in members), default=0)
            whole = [each for each in members if len(each.stretches) == count]
            if whole and not first and self._wander is None and not (self._drifts or self._mixed):
                try:
                    self._refine(whole)
                except HarmophaseError as refusal:
                    return [refusal]
            for group in filter(None, [whole, *([each] for each in members if len(each.stretches) < count)]):
                self._settle(group)
        self._found[0] = self._mixed or self._found[0]
        return [self._found[number] for number in range(len(self._channels))]

    def _model_of(self, known: Calibration | None) -> SignalModel:
        """In the lead's unit, with θ at the origin."""
        nominal, scale, values = self._request.nominal, self._record.scale, np.zeros(len(BASIC))
        psi_m, theta, period = (
            (known.psi_m, known.theta, known.samples_per_period)
            if known
            else (nominal.psi_m, nominal.theta or 0.0, nominal.period)
        )
        assert psi_m
        assert period
        values[[PSI, RATE, AMPLITUDE, DARK]] = psi_m, TURN / period, 1, scale.zero
        values[THETA] = carrier_phase(period, theta, self._start_index + self._origin, 1)[0]
        if known:
            values[[PSI, PSI_RATE]] += known.psi_m_rate * self._origin, known.psi_m_rate
            values[[OFFSET, AMPLITUDE, DARK]] = np.divide(
                [known.offset, known.amplitude, known.dark_offset], scale.unit
            )
            values[[OFFSET, DARK]] += scale.zero
        return SignalModel(values).with_bench(known.bench if known else IDEAL_BENCH)

    def _members(self, numbers: range) -> Iterator[_Member]:
        for number in numbers:
            try:
                record = Record(self._channels[number], self._length, self._wander)
                stretches = record.stretches(self._layout, 0, self._length, self._budget, self._origin)
                if not len(stretches):
                    raise refusals.no_signal()
            except HarmophaseError as refusal:
                self._found[number] = refusal
            else:
                yield _Member(number, record, stretches)

    def _fit(self, members: Sequence[_Member], shared: tuple[int, ...]) -> Fit:
        """Of channels with equally many stretches."""
        model, group = self._model, len(members[0].stretches)
        stretches, own = (
            Stretches.joined([each.stretches for each in members]),
            np.zeros((len(members), len(BASIC))),
        )
        dark = (model.values[DARK] - self._record.scale.zero) * self._record.scale.unit
        own[:, DARK] = [
            each.record.scale.zero + dark / each.record.scale.unit - model.values[DARK] for each in members
        ]
        own[:, OFFSET], misfit = -model.values[OFFSET], self._lead.residual if self._lead else _ROUGH_START
        estimate = start(stretches, model, own.repeat(group, axis=0), misfit, fast=True, holds_offset=False)
        if model.bench.response.low_pass:
            stretches = stretches.without_ends(filter_margin(stretches))
        levels = () if self._bandwidths.levels else _LEVELS
        unknowns = Unknowns(self._bandwidths, shared, levels or (AMPLITUDE,), group)
        return fit(
            stretches, estimate.with_own_levels(group), unknowns, steps=_STEPS if shared else _QUICK_STEPS
        )

    def _refine(self, members: list[_Member]) -> None:
        """Fit the common constants on all the channels that need no terms of their own."""
        nominal = self._request.nominal
        shared = (PSI, THETA, *[RATE] * (not nominal.period_is_exact), *_BENCH)
        if self._lead:
            alike = ~self._differ(self._fit(members, ()), members)
            members = [each for each, is_alike in zip(members, alike, strict=True) if is_alike]
            if len(members) < 2:
                return
        found = self._fit(members, shared)
        # The report is the lead's, whose levels are the model's.
        solution = Solution(
            replace(found, estimate=replace(found.estimate, own=0 * found.estimate.own)),
            self._origin,
            0,
            self._length,
        )
        log.info("%d channels together: %s.", len(members), solution)
        if not self._lead:
            require_determined(
                Findings(Solution(found, self._origin, 0, self._length), 0.0, (), 0.0),
                solution,
                replace(nominal, psi_m=None),
            )
        common = report(Findings(solution, 0.0, (), 0.0), self._record, self._request)
        if self._lead:
            if common.uncertainty.psi_m > self._lead.uncertainty.psi_m:
                return
            # Only the doubt about its precision was the lead's alone.
            kept = (each for each in self._lead.warnings if each.code != IMPRECISE)
            common = replace(
                common, warnings=(*kept, *(each for each in common.warnings if each.code == IMPRECISE))
            )
        self._lead, self._model = common, self._model_of(common)

    def _differ(self, found: Fit, members: Sequence[_Member]) -> BoolArray:
        """For each channel, whether flickering levels or a bench of its own would score better."""
        group, trial = (
            found.unknowns.group,
            found.model.with_terms({*found.model.terms, *ROUGH_TERMS * self._request.fit_bench}),
        )
        places = Unknowns(FULL_BAND, (THETA, *_BENCH)).places(trial)
        linear = linearise(found.stretches, replace(found.estimate, model=trial), places)
        reduced = linear.reduce(FULL_BAND, found.variances, linear.information)

        def summed(values: FloatArray) -> FloatArray:
            sums: FloatArray = values.reshape(-1, group, *values.shape[1:]).sum(axis=1)
            return sums

        equations, freedom = summed(reduced.equations), summed(reduced.freedom) - len(places)
        before, power = summed(found.variances) / group, summed(found.stretches.carrier_power) / group
        side = equations[:, :-1, -1:]
        gains = (
            side.swapaxes(1, 2)
            @ inverse(equations[:, :-1, :-1], before[:, None] * trial.precision[places])
            @ side
        )
        after = (equations[:, -1, -1] - gains[:, 0, 0]) / np.maximum(freedom, 1)
        share = (before + LEAST_VARIANCE) / (np.maximum(after, 0) + LEAST_VARIANCE) - 1
        freed = np.maximum(summed(found.pooled.reduced.freedom) - freedom, 1)
        chance = (price(0) + 5 * np.sqrt(2 * freed)) / np.maximum(freedom, 1)
        if members[0].number == 0 and not self._mixed:
            self._lead_gain = max(float(share[0]), 0)
        differs: BoolArray = (share > chance + _SLIGHT + _TIMES_THE_LEAD * self._lead_gain) | (
            before > _DOUBTFUL * power
        )
        differs &= np.array([each.number > 0 and not self._drifts for each in members])
        return differs

    def _settle(self, members: Sequence[_Member]) -> None:
        lead, found = self._lead, self._fit(members, ())
        assert lead is not None
        group = found.unknowns.group
        for place, (member, differs) in enumerate(zip(members, self._differ(found, members), strict=True)):
            own = found.part(slice(place * group, (place + 1) * group))
            if differs:
                self._found[member.number] = self._alone(member, own, lead)
                continue
            scale, values = member.record.scale, own.model.values
            noise = math.sqrt(own.variances.mean() / own.stretches.counts.sum()) * scale.unit
            if not values[AMPLITUDE] * scale.unit > noise:
                self._found[member.number] = refusals.no_carrier(lead.samples_per_period)
                continue
            self._found[member.number] = replace(
                lead,
                offset=float(values[OFFSET]) * scale.unit + scale.centre,
                amplitude=float(values[AMPLITUDE]) * scale.unit,
                residual=own.residual,
                phase_speed=own.phase_speed,
                light_speed=own.light_speed,
                amplitude_fluctuation=own.amplitude_fluctuation,
                uncertainty=replace(lead.uncertainty, offset=noise, amplitude=math.sqrt(2) * noise),
            )

    def _alone(self, member: _Member, found: Fit, lead: Calibration) -> Outcome:
        """With terms of its own; and if those leave a misfit, with a modulation of its own too."""
        period, record = lead.samples_per_period, member.record
        nominal = replace(
            self._request.nominal, psi_m=lead.psi_m, theta=lead.theta, start_index=self._start_index
        )
        nominal = replace(nominal, period=period, period_is_exact=True)
        request = replace(self._request, nominal=nominal, rates=Rates(period, lead.sample_rate, None))
        levels: tuple[int, ...] = _LEVELS
        if found.model.bench.response.ac_coupling:
            levels += (DARK,)
            # The samples do not show U0, so it starts in the lead's proportion to Um.
            values = found.model.values.copy()
            values[DARK] = values[OFFSET] - values[AMPLITUDE] / lead.bench.visibility
            found = replace(
                found, estimate=replace(found.estimate, model=replace(found.model, values=values))
            )
        if found.variances.mean() > _HOPELESS * found.stretches.carrier_power.mean():
            return refusals.no_carrier(period)
        # A longer cable or a slower detector delays one channel's carrier, and terms could imitate that.
        held = delayed = self._with_own_terms(found, levels)
        if held.model.terms != found.model.terms or held.spectrum.white_share < 1:
            delayed = self._with_own_terms(found, (THETA, *levels))
        inflation = min(held.spectrum.inflation, delayed.spectrum.inflation)
        is_delayed = (
            score(held, inflation) - score(delayed, inflation)
        ) * held.stretches.counts.sum() > price(1)
        solution = Solution(delayed if is_delayed else held, self._origin, 0, self._length)
        own = report(Findings(solution, 0.0, (), 0.0), record, request)
        own = replace(
            own,
            psi_m=lead.psi_m,
            theta=own.theta if is_delayed else lead.theta,
            uncertainty=_at_least(own.uncertainty, lead.uncertainty),
        )
        if solution.misfit > _SLIGHT_MISFIT * solution.fit.variance and not is_distorted(lead):
            log.info("A channel does not follow the others: %s.", solution)
            try:
                free = measure(self._channels[member.number], self._length, request, self._wander)
            except HarmophaseError as refusal:
                if not solution.leaves_less_than(CONVINCING):
                    return refusal
            else:
                # Alone, a still channel fits any ψm, so only one that is clearly another is believed.
                is_other = (free.psi_m - lead.psi_m) ** 2 > price(1) * free.uncertainty.psi_m**2
                is_mixed = free.bandwidth and all(each.code != IMPRECISE for each in free.warnings)
                own = free if (is_other or is_mixed) and free.residual < own.residual else own
        if not solution.beats_no_carrier and own.psi_m == lead.psi_m:
            return refusals.no_carrier(period)
        kept = ("delta_psi", "delta_theta", "predicted_error", "from_reference", "reference_phase")
        return replace(own, **{name: getattr(lead, name) for name in kept})

    def _with_own_terms(self, found: Fit, shared: tuple[int, ...]) -> Fit:
        found = fit(found.stretches, found.estimate, Unknowns(FULL_BAND, shared))
        proposal = propose(found, with_terms=self._request.fit_bench, only=_OWN_TERMS)
        return refit(found, proposal.estimate, proposal.unknowns)


def _at_least(own: Uncertainty, common: Uncertainty) -> Uncertainty:
    return replace(common, theta=max(own.theta, common.theta), offset=own.offset, amplitude=own.amplitude)

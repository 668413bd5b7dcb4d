"""Look in a fit's residual for further beams and for sines, and keep those that the score supports."""

import cmath
import logging
import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from harmophase.arrays import TURN, ComplexArray, FloatArray, wrap
from harmophase.calibration.beams import modulation_of
from harmophase.calibration.solution import Solution
from harmophase.likelihood.cells import FULL_BAND, PHASE, Bandwidths
from harmophase.likelihood.equations import Unknowns
from harmophase.likelihood.fit import Fit, fit, start
from harmophase.likelihood.linearisation import carrier_on, filter_margin, linearise
from harmophase.likelihood.score import PHASE_BANDS, score
from harmophase.likelihood.selection import with_supported_terms
from harmophase.likelihood.stretches import Layout, Stretches
from harmophase.model import SignalModel
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import (
    AMPLITUDE,
    BASIC,
    CARRIER,
    DARK,
    DEPTH,
    LIGHT,
    LIGHT_COS,
    LIGHT_SIN,
    OFFSET,
    PSI,
    PSI_RATE,
    RATE,
    SPUR,
    THETA,
)
from harmophase.model.sources import MOST_BEAMS, MOST_SPURS
from harmophase.search.nominal import Nominal
from harmophase.search.record import Record
from harmophase.search.sources import (
    TWINS,
    Sighting,
    on_carrier,
    on_other_carrier,
    scanned_span,
    strongest_sine,
)
from harmophase.search.starts import Search

log = logging.getLogger(__name__)

_PERIODS, _PERIOD_SAMPLES = 32, 128
"""A stretch of the search has so many periods, each of at most so many samples."""
_FEWEST_STRETCHES = 3
"""In fewer, no source can show a motion or a frequency of its own."""
_NOTICEABLE, _LEAST_MISFIT = 0.3, (1e-4, 3e-3)
"""The share of the variance that must not be white before anything is sought, and its RMS ÷ Um in steady and
in living light. Hum that the light's modulation does not scale leaves up to the second."""
_PROMISING = 0.15
"""The share of that misfit which a source must seem to explain. Of three equal beams, one shows about 0.3."""
_MOST_LEFT = 0.2
"""The share of it that the sources may leave. Any rough signal has a part that looks like a beam."""
_MOST_NOISE = 0.5
"""Times the variance that they explain: the most that they may leave, white or not."""
_SINE_TRIED, _SINE_FIRST = 0.5, 0.97
"""A shallow beam can imitate a sine. So a sine is fitted too if it seems to explain the first share of what a
beam does, and is taken if it gains the second."""
_ECHO_ORDERS, _IN_STEP = 5, 0.9
"""A source is none if it has this correlation with a power of exp(iφ), up to that order."""
_SWEPT, _CLEAN = 0.7, 1e-3
"""A few beams can imitate any waveform that repeats. So one must move, with a mean Z that holds less than the
first share of its power, unless they leave less than the second share unexplained."""
_BESIDE_WEAKEST = 0.04
"""Of the weakest source's power: the most variance that may be left in the end."""
_OWN_MOTION = 0.5
"""The share of a source's variance that no function of the strongest beam's phase may explain."""
_STEPS, _ENOUGH, _INFLATION, _ROUGH = 8, 0.01, 4.0, 0.4
_NARROW = Bandwidths(PHASE_BANDS[1], 0.0, PHASE_BANDS[1])
"""With wider ones, one beam could follow a part of another that is not found yet."""


def has_misfit(solution: Solution) -> bool:
    found = solution.fit
    least = _LEAST_MISFIT[bool(found.unknowns.bandwidths.levels)] * float(found.model.values[AMPLITUDE])
    return solution.misfit > max(_NOTICEABLE * found.variance, least**2)


def is_established(solution: Solution) -> bool:
    """Whether its sources stand far above what is left. A rough signal passes in part for beams, and the
    jumps of its fringes leave a residual as white as noise."""
    weakest = float(solution.fit.amplitudes.min()) ** 2 / 2
    if solution.fit.unexplained < _CLEAN:
        return True
    # Such a signal has only one phase, so what passes for a source is some function of that.
    own, *others = _courses(solution.fit)
    functions, courses = own[:, None] ** np.arange(-_ECHO_ORDERS, _ECHO_ORDERS + 1), np.transpose(others)
    left = courses - functions @ np.linalg.lstsq(functions, courses)[0]
    log.info(
        "Of each source's motion, %s is its own.",
        np.round(shares := left.var(axis=0) / courses.var(axis=0), 2),
    )
    return bool(solution.fit.variance < _BESIDE_WEAKEST * weakest and shares.min() > _OWN_MOTION)


def with_further_sources(record: Record, solution: Solution, nominal: Nominal) -> Solution | None:
    """On a run of stretches amid the solution's, with the strongest beam first. `None` if there are none."""
    found = solution.fit
    # A misfit has kept the bands narrow, and what they miss would hide the source.
    bands = FULL_BAND._replace(phase=max(found.unknowns.bandwidths.phase, FULL_BAND.beams))
    unknowns = Unknowns(
        bands, tuple(each for each in found.unknowns.shared if each != PSI_RATE), found.unknowns.own
    )
    run = _Run(
        record, nominal, found.model.period, (solution.low + solution.high) // 2, solution.origin, unknowns
    )
    return run.pursue(found.model, found.residual, math.inf, MOST_SPURS)


def several_beams(search: Search, enough: float) -> Solution | None:
    """From the samples alone, until less than the share `enough` of the carrier's power is unexplained."""
    if not search.scans:
        return None
    (candidate, seen), record, nominal = search.scans[0], search.record, search.nominal
    log.info("The scan shows psi_m %.3g at %.8g samples a period.", seen.psi_m, candidate.period)
    if not seen.power > _PROMISING * np.nanvar(candidate.excerpt.values):
        return None
    origin = (
        candidate.excerpt.first
        + min(scanned_span(candidate.period, candidate.excerpt.stride), candidate.excerpt.span) // 2
    )
    values = np.zeros(len(BASIC))
    values[[PSI, THETA, RATE]] = (
        seen.psi_m,
        seen.theta + TURN * (origin / candidate.period % 1),
        TURN / candidate.period,
    )
    values[[OFFSET, AMPLITUDE, DARK]] = (
        np.nanmean(candidate.excerpt.values),
        math.sqrt(2 * seen.power),
        record.scale.zero,
    )
    shared = (PSI, THETA, OFFSET, AMPLITUDE, LIGHT_SIN, LIGHT_COS, *[RATE] * (not nominal.period_is_exact))
    run = _Run(record, nominal, candidate.period, origin, origin, Unknowns(_NARROW, shared))
    # With sines to fill the gaps between them, beams could describe any signal of their band.
    if not ((found := run.pursue(SignalModel(values), _ROUGH, enough, 0)) and found.leaves_less_than(enough)):
        return None
    if found.leaves_less_than(_CLEAN):
        return found
    courses = _courses(found.fit)
    moves = np.abs(courses.mean(axis=1)) ** 2 < _SWEPT * np.square(np.abs(courses)).mean(axis=1)
    if found.is_locked or not moves.any():
        return None
    if not is_established(found):
        found = replace(found, fit=with_supported_terms(found.fit)[0][0])
    return found if is_established(found) else None


class _Run:
    """Stretches in a row around the index `middle`, so that their residual has a spectrum."""

    def __init__(
        self, record: Record, nominal: Nominal, period: float, middle: int, origin: int, unknowns: Unknowns
    ) -> None:
        self._origin, self._unknowns, self._keeps_carrier = origin, unknowns, bool(nominal.period)
        layout = Layout.of(period, _PERIOD_SAMPLES, record.length, _PERIODS)
        span = max(min(scanned_span(period, layout.stride), record.length) // layout.span, 1) * layout.span
        self._low = min(max(middle - span // 2, 0), record.length - span)
        self._high = self._low + span
        self._stretches = record.stretches(layout, self._low, self._high, span, origin)

    def _fitted(self, model: SignalModel, misfit: float) -> Solution:
        stretches, own = self._stretches, np.zeros((len(self._stretches), len(BASIC)))
        estimate = start(
            stretches,
            model,
            own,
            misfit,
            fast=False,
            holds_offset=False,
            band=self._unknowns.bandwidths.beams,
        )
        if model.bench.response.low_pass:
            stretches = stretches.without_ends(filter_margin(stretches))
        found = fit(stretches, estimate, self._unknowns, inflation=_INFLATION, steps=_STEPS, enough=_ENOUGH)
        return Solution(found, self._origin, self._low, self._high)

    def pursue(self, model: SignalModel, misfit: float, enough: float, most_spurs: int) -> Solution | None:
        """Matching pursuit: add the likeliest source and fit all again, and in the end drop what does not
        pay."""
        if len(self._stretches) < _FEWEST_STRETCHES:
            return None
        first = best = self._fitted(model, misfit)
        if first.misfit < _NOTICEABLE * first.fit.variance:
            return None
        # What is left after that may be the bench's, whose terms are far cheaper than a source.
        while best.misfit > _MOST_LEFT * first.misfit or best.fit.unexplained > enough:
            trials = [self._fitted(each, best.fit.residual) for each in _with_likeliest(best, most_spurs)]
            if not trials:
                break
            gains = [best.fit.variance - each.fit.variance for each in trials]
            trial = trials[0] if gains[0] >= _SINE_FIRST * max(gains) else trials[-1]
            log.info("With %s: %s.", describe_sources(trial.fit), trial)
            if (
                not max(gains) > _PROMISING * best.fit.variance
                or _has_twins(trial.fit.model)
                or _has_echo(trial)
            ):
                break
            best = trial
        if (
            best.misfit > _MOST_LEFT * first.misfit
            or best.fit.variance > (first.fit.variance - best.fit.variance) * _MOST_NOISE
        ):
            return None
        if (led := _led_by_strongest(best.fit, keeps_carrier=self._keeps_carrier)) is not best.fit.model:
            best = self._fitted(led, best.fit.residual)
        inflation = best.fit.spectrum.inflation
        while len(best.fit.model.sources) > 1:
            trial = self._fitted(
                best.fit.model.without_source(int(best.fit.amplitudes[1:].argmin())), best.fit.residual
            )
            if score(trial.fit, inflation) > score(best.fit, inflation):
                break
            best = trial
        return best if score(best.fit, inflation) < score(first.fit, inflation) else None


def _points(model: SignalModel) -> list[complex]:
    """ψm exp(iθ) of each beam on the strongest one's carrier, with θ counted from that."""
    own = (model.values[model.places[term]].tolist() for term in model.sources if term.family is DEPTH)
    return [float(model.values[PSI]) * cmath.rect(*each) for each in ((1, 0), *own)]


def _has_twins(model: SignalModel) -> bool:
    return any(min(abs(a - b), abs(a + b)) < TWINS for a, b in combinations(_points(model), 2))


def _courses(found: Fit) -> ComplexArray:
    """exp(iφ) and each source's Z, in the middle of every cell."""
    middles, estimate = np.arange(0.5, found.stretches.layout.count), found.estimate
    phase, *parts = (
        PHASE.at(each[found.follows], middles)[0].ravel()
        for each in (estimate.tracks.phase, *estimate.quadratures)
    )
    return np.array([phasor(phase), *(x + 1j * y for x, y in zip(parts[::2], parts[1::2], strict=True))])


def _has_echo(solution: Solution) -> bool:
    """Whether a source moves in step with the phase, as a harmonic of the fringe or a distortion would.

    Smooth phases can do so by chance, so a fit that leaves next to nothing is believed all the same.
    """
    (own, *others), model = _courses(solution.fit), solution.fit.model
    for term, course in zip(model.sources, others, strict=True):
        nearest = max(round(abs(model.values[model.places[term].start])), 1)
        orders = np.array([nearest] if term.family is DEPTH else range(1, _ECHO_ORDERS + 1))
        with np.errstate(invalid="ignore", divide="ignore"):
            correlations = np.corrcoef(course, own ** np.append(orders, -orders)[:, None])[0, 1:]
        if (np.abs(correlations) > _IN_STEP).any():
            return not solution.leaves_less_than(_CLEAN)
    return False


def _in_a_row(stretches: Stretches, values: FloatArray) -> FloatArray:
    """With 0 in place of the stretches that were left out."""
    places = np.rint((stretches.starts - stretches.starts[0]) / stretches.layout.span).astype(np.intp)
    row = np.zeros((places[-1] + 1, stretches.layout.length))
    row[places] = values
    return row.reshape(-1)


def _with_likeliest(solution: Solution, most_spurs: int) -> list[SignalModel]:
    """With the likeliest sine, and with the likeliest beam, as far as they are promising."""
    found, model, stretches = solution.fit, solution.fit.model, solution.fit.stretches
    residual = _in_a_row(
        stretches, linearise(stretches, found.estimate, []).columns[-1] * found.follows[:, None]
    )
    carrier = _in_a_row(stretches, np.angle(carrier_on(stretches, model, found.estimate.own)[1]))
    spurs, period = sum(term.family is SPUR for term in model.sources), stretches.layout.cells.period
    sine = strongest_sine(residual)
    beams = []
    if 1 + len(model.sources) - spurs < MOST_BEAMS:
        beams = [
            on_carrier(residual, carrier, period, _points(model)),
            *on_other_carrier(residual, period, sine),
        ]
    log.debug("A misfit of %.3g shows %s.", solution.misfit, [sine, *beams])
    beams = sorted(beams, key=lambda each: each.power)[-1:]
    is_tried = spurs < most_spurs and all(sine.power > _SINE_TRIED * each.power for each in beams)
    promising = (each for each in [sine] * is_tried + beams if each.power > _PROMISING * solution.misfit)
    return [_with_sighted(model, each, stretches) for each in promising]


def _with_sighted(model: SignalModel, seen: Sighting, stretches: Stretches) -> SignalModel:
    if seen.rate is None:
        return model.with_source(DEPTH, (seen.psi_m / model.values[PSI], seen.theta))
    rate = seen.rate / stretches.layout.stride
    if not seen.psi_m:
        return model.with_source(SPUR, (rate,))
    return model.with_source(
        CARRIER, (seen.psi_m, float(wrap(seen.theta - rate * stretches.starts[0])), rate)
    )


def _led_by_strongest(found: Fit, *, keeps_carrier: bool) -> SignalModel:
    """The same sources, with the strongest beam as the one whose phase is a track. The bench is found
    anew."""
    model, amplitudes = found.model, found.amplitudes
    may_lead = [True] + [
        each.family is DEPTH or (each.family is CARRIER and not keeps_carrier) for each in model.sources
    ]
    if not (lead := int(np.argmax(amplitudes * may_lead))):
        return model
    own = model.values[[PSI, THETA, RATE]].tolist()
    beams = [own] + [
        list(modulation_of(model, n)) for n, each in enumerate(model.sources) if each.family is not SPUR
    ]
    psi_m, theta, rate = beams.pop(lead)
    led = model.with_terms(each for each in model.sources if each.family is SPUR)
    led.values[[PSI, THETA, RATE, AMPLITUDE]], led.values[LIGHT] = (psi_m, theta, rate, amplitudes[lead]), 0
    for depth, lag, other in beams:
        if other == rate:
            led = led.with_source(DEPTH, (depth / psi_m, math.remainder(lag - theta, math.pi)))
        else:
            led = led.with_source(CARRIER, (depth, lag, other))
    return led


def describe_sources(found: Fit) -> str:
    model, amplitudes = found.model, found.amplitudes

    def describe(number: int) -> str:
        size, term = amplitudes[1 + number] / amplitudes[0], model.sources[number]
        if term.family is SPUR:
            name, rate = "a sine", model.values[model.places[term].start]
        else:
            psi_m, _, rate = modulation_of(model, number)
            name = f"a beam with psi_m {psi_m:.4g}"
        return f"{name} of {size:.3g} Um at {math.tau / rate:.6g} samples a period"

    return ", ".join(map(describe, range(len(model.sources))))

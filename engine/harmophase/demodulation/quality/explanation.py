"""Name each event's cause, and decide whether the phase behind it can be trusted.

The samples may show the cause themselves, as a gap or a spike does. Whether something has changed for good is
decided by the score: each small change of the model frees some tracks' steps or refits the frames on one
side, and gains likelihood for a price. The best gain wins, and without one the event is over when it ends.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from harmophase.arrays import TINY, TURN, BoolArray, FloatArray, IndexArray, or_zero, wrap
from harmophase.demodulation.quality import causes
from harmophase.demodulation.quality.bridge import SIDE, Bridge, sides
from harmophase.demodulation.quality.events import LONGEST, Events, Symptom, departures
from harmophase.demodulation.quality.frames import fit_frames, is_blind_to_psi_m, tried
from harmophase.demodulation.quality.survey import Survey

HARMFUL = 0.015
"""Radians, or a share of Um. The phase's error can be three times what the witnesses show."""
_CHANCE = 3.0
"""Standard deviations."""
_CORE, _TRIED = 8, 4
"""Frames: those fitted around an event's worst window, and those beside it on which changes are tried."""
_GROSS = 0.15
"""Of Um: a misfit that is no mere fade, and how far beyond the fringe's range no phase can take a sample."""
_LOST_TRACK = 0.3
"""Of Um: an error amid which the phase may have done anything."""
_FULL_BAND = 0.6
"""Of the carrier's frequency."""
_NOISY = 0.2
"""Radians of noise, from which it alone makes steps close to π and dips of the amplitude."""
_ABSORBED = 6.0
"""Times the misfit that `ml` leaves: the most that a disturbance is taken to have moved its phase."""
_CODES, _COARSEST_CODE = 2.0, 0.1
"""By so many codes of the converter a window's samples may change together. A step between all values that is
wider than this share of Um is that of a still phase without noise."""
_JOLT, _LARGEST_JOLT = 8.0, 2.0
"""Radians for each Um of a calibration's misfit: the most by which measured sawtooth fringes jolt the phase
as it passes their edges. Beyond the second, a turn may have slipped."""
_LOST_PERIODS = 1.6
"""A mirror image may be early or late by so many periods, those that were lost or repeated."""
_AFTERSHOCK = 0.3
"""Radians by which damage of a known kind may leave the phase beside it off its course."""
_SURE = 4.0
"""Standard errors by which the phase's step must stay short of half a turn."""
_PRICE, _STEP_PRICE = 9.0, 5.0
"""In χ²: of any lasting change, and of each step that it frees."""
_FRAME_FREEDOM, _LEAST_MISFIT = 16.0, 0.005
"""A misfit is far from white, so a side's frames count as so many values. Less than this share of Um is
none."""
_CHANGED = 0.25
"""The ratio of the two sides' misfits, in power, below which changes are tried."""
_FINE = np.geomspace(0.005, 0.3, 12)
_THETAS = np.concatenate([np.linspace(0, TURN, 96, endpoint=False), _FINE, -_FINE])
_DEPTHS = np.exp(np.outer([-1, 1], np.geomspace(0.002, 0.7, 30)).ravel())

_PHASE, _MIRROR, _AMPLITUDE, _OFFSET = range(4)
_IN_THE_SAMPLES = Symptom(Symptom.FADED.value - 1)
"""These symptoms are facts. The others may follow from a change of the model."""
_BEYOND_DOUBT = Symptom.REFERENCE_JUMP | Symptom.GAP | Symptom.CLIPPED
"""No misfit imitates these."""
_NAMES = {
    Symptom.REFERENCE_JUMP: causes.REFERENCE_JUMP,
    Symptom.GAP: causes.GAP,
    Symptom.CLIPPED: causes.CLIPPING,
    Symptom.HELD: causes.HOLD,
    Symptom.FLAT: causes.NO_FRINGES,
    Symptom.SPIKE: causes.SPIKE,
    Symptom.FADED: causes.FADE,
    Symptom.DROWNED: causes.NOISE,
    Symptom.FAST: causes.TOO_FAST,
    Symptom.OUTLIER: causes.GLITCH,
}
_NONE, _JUMP, _MIRRORED, _CARRIER, _DEPTH, _LEVELS = range(6)
_CHANGES, _AFTERMATHS = np.array(
    [
        (None, causes.LOST_TURNS),
        (causes.PHASE_JUMP, causes.MAYBE_NEGATED),
        (causes.MIRRORED, causes.NEGATED),
        (causes.CARRIER_JUMP, causes.WRONG),
        (causes.MODULATION_STEP, causes.MAYBE_WRONG),
        (causes.LEVEL_STEP, causes.MAYBE_WRONG),
    ],
    dtype=object,
).T


def explain(
    survey: Survey, events: Events, distortion: FloatArray, garbling: FloatArray
) -> tuple[Events, FloatArray]:
    """The events with their causes and aftermaths, and about the largest phase error in each.

    `distortion` is the misfit ÷ Um that each one's calibration has warned of. With more than `garbling` on
    both sides, an event is put down to the misfit.
    """
    look, trace = _Look(survey, events, distortion), survey.trace
    events, scores = replace(events, symptoms=look.symptoms), look.scores()
    is_fact, is_plain = events.show(_IN_THE_SAMPLES), ~events.show(~Symptom.OUTLIER)
    is_known = events.show(~(Symptom.OUTLIER | Symptom.FAST))
    step, doubt = np.abs(look.bridge.step[_PHASE]), _SURE * look.bridge.error[_PHASE]
    slip, latitude = np.abs(wrap(step)), look.tolerance + _AFTERSHOCK * is_known

    scores[_MIRRORED:, events.show(Symptom.REFERENCE_JUMP)] = np.inf
    change = scores.argmin(axis=0)
    change[(change == _JUMP) & (slip < latitude)] = _NONE
    # Where the frames cannot follow the phase, it may have run through any number of turns.
    change[(change == _NONE) & ~is_known & (look.error > look.tolerance + _LOST_TRACK)] = _JUMP
    # A real edge is a jump too, but it does no harm.
    harmful = look.is_harmful | (change > _JUMP)

    cause = np.array([*_NAMES.values()], dtype=object)[
        np.log2(events.symptoms & -events.symptoms).astype(int)
    ]
    cause = np.where(
        np.where(change > _JUMP, ~is_fact, is_plain & (change == _JUMP)), _CHANGES[change], cause
    )
    cause[(look.usual > garbling) & ~events.show(_BEYOND_DOUBT)] = causes.MISFIT

    # Damage of a known kind need only keep the turns. Any other must also rule the mirror image out.
    joins = look.spanned & (step + doubt < np.where(is_known, np.pi, _AFTERSHOCK + latitude))
    joins &= is_known | (scores[_MIRRORED] > scores[_NONE] + _PRICE + _STEP_PRICE)
    is_over = joins & ((change == _NONE) | ((change >= _DEPTH) & (trace.kernel.drift is not None)))
    # At the record's start there is no turn to lose.
    is_over |= (events.first == 0) & events.brief & is_known & np.isnan(trace.previous_phase[events.channel])
    if trace.estimate is not None:
        # Lost samples leave a jump of at most π, and a slip of `ml` whole turns. Any other is a real edge.
        is_edge = is_plain & (change == _JUMP) & (step > np.pi + 1) & (slip > _AFTERSHOCK + doubt)
        is_edge &= look.misfit < _LOST_TRACK
        cause[is_edge], is_over = causes.SHARP_EDGE, is_over | is_edge
    aftermath = np.where(is_plain & (change == _NONE), causes.MAYBE_NEGATED, _AFTERMATHS[change])
    events = replace(
        events,
        cause=np.where(harmful, cause, np.array(None)),
        aftermath=np.where(harmful & ~is_over, aftermath, ""),
    )
    return events, np.minimum(np.maximum(look.error, look.sudden_change), np.pi)


class _Look:
    """What the frames and the tracks in and around each event show. Misfits are RMS ÷ Um.

    Of a long event the beginning is looked at, and its own later frames count as those behind.
    """

    def __init__(self, survey: Survey, events: Events, distortion: FloatArray) -> None:
        self._survey, self._events = survey, events
        trace, screening, channels = survey.trace, survey.screening, events.channel[:, None]
        self._segments = events.channel, screening.segment_of(events.first)
        last = np.minimum(events.last, events.first + LONGEST)
        core = np.minimum(events.place, last)[:, None] + np.arange(_CORE) - _CORE // 2
        wanted = np.hstack([sides(events.first, last), core])
        self._windows = windows = wanted.clip(0, len(trace.windows) - 1)
        self._known = known = (windows == wanted) & ~np.isnan(trace.phase[channels, windows])
        assert screening.left_out is not None
        known[:, :-_CORE] &= ~screening.left_out[channels, windows[:, :-_CORE]]
        self._fit = fit = fit_frames(trace, channels.repeat(windows.shape[1]), windows.reshape(-1))

        self._amplitudes, self._offsets = (
            self._table(each[channels, windows]) for each in (trace.amplitude, trace.offset)
        )
        amplitude = np.fmax(*_of_sides(self._amplitudes))
        self._amplitude = np.where(amplitude > 0, amplitude, screening.amplitude[self._segments])
        self._frames = self._table(fit.variance) / self._amplitude[:, None] ** 2
        variance, correction = self._frames, self._table(np.abs(fit.correction))
        if trace.estimate is not None:
            own = trace.estimate.misfit[channels, windows] * self._amplitudes / self._amplitude[:, None]
            variance, correction = own**2, 0 * correction
        self._sides = _of_sides(variance)
        self.usual = np.sqrt(or_zero(np.fmin(*self._sides)))
        self.misfit = np.sqrt(np.fmax(_of_core(variance) - (2 * self.usual) ** 2, 0))
        self._noise = or_zero(screening.noise[self._segments])

        inside = np.linspace(events.first, events.last, 2 * SIDE + 1, axis=1).round().astype(np.int64)
        speed = np.median(screening.differences[-1, channels, inside], axis=1).astype(np.float64)
        self._motion = survey.sensitivity.motion_error(speed) * (trace.estimate is None)
        # Without noise a sample changes by a whole code at a time, and each change stands out.
        self._granularity = _CODES * self._code * survey.sensitivity.noise + np.minimum(
            _JOLT * distortion, _LARGEST_JOLT
        )
        if trace.estimate is not None:
            # The noise of a narrowed band is smooth, and passes for a course of the phase.
            band = np.fmin(trace.estimate.bandwidth[events.channel, events.place] / _FULL_BAND, 1)
            self._granularity += _CHANCE * self._noise * (1 - band)
        self.tolerance = HARMFUL + _CHANCE * self._motion + self._granularity

        phase = self._table(trace.phase[channels, windows])[:, :-_CORE]
        phase -= np.pi * np.rint(np.fmax.reduce(phase, axis=1, keepdims=True) / np.pi)
        mirror = np.hstack([phase[:, :SIDE], -phase[:, SIDE:]])
        levels = np.array([self._amplitudes, self._offsets])[..., :-_CORE] / self._amplitude[:, None]
        self.bridge = Bridge(
            np.array([phase, mirror, *levels]),
            wanted[:, :-_CORE],
            known[:, :-_CORE],
            self._granularity / _SURE,
        )
        self.spanned = self.bridge.spanned & events.brief
        self._rates = or_zero(np.diff(phase)[:, [SIDE - 2, SIDE]].T)

        level_change, phase_change = (
            each.max(axis=1) for each in departures(screening, channels, windows[:, -_CORE:])
        )
        self.sudden_change = phase_change * (events.last - events.first < _CORE)
        error = np.fmax(np.maximum(level_change, self.misfit), _of_core(correction) - _CHANCE * self._noise)
        # `ml` bends its phase to fit a disturbance, and leaves only a part of it as misfit.
        bent = 0 if trace.estimate is None else np.minimum(phase_change, _ABSORBED * self.misfit)
        self.error = np.maximum(error, np.where(self.bridge.spanned, bent, phase_change))

    def _table(self, values: FloatArray) -> FloatArray:
        return np.where(self._known, values.reshape(self._known.shape), np.float64(np.nan))

    @cached_property
    def _code(self) -> FloatArray:
        """The step between two codes of the converter ÷ Um; about 0 where the samples show none."""
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.diff(np.sort(self._fit.samples.T.reshape(len(self._known), -1).astype(np.float64)))
            code = steps.min(axis=1, where=steps > 0, initial=np.inf)
            code /= self._survey.trace.unit[self._events.channel] * self._amplitude
        return np.where(code < _COARSEST_CODE, code, 0)

    @cached_property
    def is_harmful(self) -> BoolArray:
        noise = np.fmax(self._noise, self._survey.screening.amplitude_noise[self._segments])
        jumps = np.abs(self.bridge.step[_PHASE]) > _SURE * self.bridge.error[_PHASE] + self.tolerance
        is_large = self.error > self.tolerance + _CHANCE * noise * ~(jumps & self.spanned)
        holds: BoolArray = np.logical_or(is_large, self._events.show(~Symptom.OUTLIER))
        return holds

    @property
    def symptoms(self) -> IndexArray:
        """Those of the events, with what their samples add, and less what only imitates one."""
        events, fit, shape = self._events, self._fit, self._known.shape
        excursions = (
            fit.values.reshape(-1, *shape) + self._offsets - np.fmax(*_of_sides(self._offsets))[:, None]
        )
        reach = np.abs(excursions).max(axis=0) / self._amplitude[:, None]
        overshoot = _of_core(reach) - np.fmax.reduce(reach[:, :-_CORE], axis=1, initial=1)
        same = fit.samples[1:] == fit.samples[:-1]
        repeats = (same[1:] & same[:-1]).sum(axis=0).reshape(shape)
        is_held = (_of_core(repeats) > 2 * np.sort(repeats[:, :-_CORE])[:, -3]) & ~(overshoot > _GROSS)
        is_noisy, harmful = self._noise > _NOISY, self.is_harmful
        present = {
            Symptom.CLIPPED: harmful & self._survey.is_clipped(events),
            Symptom.HELD: harmful & events.brief & is_held,
            Symptom.SPIKE: harmful & (overshoot > _GROSS + _CHANCE * self.usual),
            Symptom.FADED: events.show(Symptom.FADED)
            & (self.misfit < _GROSS)
            & ~(is_noisy & events.show(Symptom.FAST)),
            Symptom.DROWNED: harmful & is_noisy & (self.usual > _NOISY),
            Symptom.OUTLIER: np.ones(len(events), dtype=np.bool_),
        }
        kept: IndexArray = events.symptoms & ~(Symptom.FADED | Symptom.DROWNED).value
        flags: IndexArray = kept | sum(symptom.value * shown for symptom, shown in present.items())
        return flags

    def scores(self) -> FloatArray:
        """Changes × events, with their prices. Half a period lost makes θ + π, which gives the mirror
        image."""
        bridge, turns = self.bridge, TURN * np.rint(self.bridge.step / TURN)
        skipped = _LOST_PERIODS * np.abs(self._rates).max(axis=0)
        straight, mirrored, free = self.spanned * np.array(
            [
                bridge.joined(_PHASE, self._granularity, turns[_PHASE]),
                bridge.joined(_MIRROR, self._granularity + skipped, turns[_MIRROR]),
                bridge.free[_PHASE],
            ]
        )
        jumped, by_theta, by_psi_m = free + _STEP_PRICE, *self._frame_gains()
        by_levels = np.zeros(len(free))
        if is_blind_to_psi_m(self._survey.trace.kernel):
            # The amplitude of 4+1 changes with the phase's rate, too.
            latitude = self.tolerance + np.abs(self._rates[1] - self._rates[0])
            for level in (_AMPLITUDE, _OFFSET):
                by_levels += (bridge.joined(level, latitude) - bridge.free[level]) * self.spanned
        best = np.minimum(straight, jumped) + _STEP_PRICE
        changed = [
            jumped,
            mirrored,
            np.minimum(best, mirrored + _STEP_PRICE) - by_theta,
            best - by_psi_m,
            best - by_levels,
        ]
        return np.array([straight, *(_PRICE + each for each in changed)])

    def _frame_gains(self) -> FloatArray:
        """Of the best other θ, and of the best other ψm, on the side that fits worse, down to the other's
        misfit."""
        trace, floor = self._survey.trace, (_LEAST_MISFIT + self._motion + self._code) ** 2
        ratio = (np.minimum(*self._sides) + floor) / (np.maximum(*self._sides) + floor)
        gains, changed = np.zeros((2, len(floor))), np.flatnonzero(ratio < _CHANGED)
        if len(changed) and trace.kernel.scheme.own_shifts is None:
            nearest = np.where(self._sides[1] > self._sides[0], SIDE + 2, SIDE - 2 - _TRIED)[changed, None]
            windows = self._windows[changed[:, None], nearest + np.arange(_TRIED)]
            left = [
                np.nansum(tried(trace, self._events.channel[changed], windows, name, trials), axis=2)
                for name, trials in (("theta", _THETAS), ("depth", _DEPTHS))
            ]
            shares = np.array([each.min(axis=1) + TINY for each in left]) / (left[0][:, 0] + TINY)
            gains[:, changed] = -_FRAME_FREEDOM * np.log(np.minimum(shares + ratio[changed], 1))
        return gains


def _of_sides(table: FloatArray) -> FloatArray:
    """The means of each row's finite values before and behind; NaN where there is none."""
    halves = table[:, :-_CORE].reshape(-1, 2, SIDE)
    counts = np.isfinite(halves).sum(axis=2)
    means: FloatArray = or_zero(halves).sum(axis=2) / np.where(counts, counts, np.nan)
    return means.T


def _of_core(table: FloatArray) -> FloatArray:
    largest: FloatArray = np.fmax.reduce(table[:, -_CORE:], axis=1)
    return largest

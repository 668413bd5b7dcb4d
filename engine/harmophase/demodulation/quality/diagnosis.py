"""Name the probable cause of each incident, and decide whether the phase behind it can be trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, wrap
from harmophase.demodulation.quality import causes
from harmophase.demodulation.quality.bridge import SIDE, bridge
from harmophase.demodulation.quality.frames import is_blind_to_psi_m
from harmophase.demodulation.quality.incidents import Incidents, Symptom, look_closely
from harmophase.demodulation.quality.noise import amplitude_noise
from harmophase.demodulation.quality.survey import TraceSurvey
from harmophase.demodulation.quality.trials import fits_another_theta
from harmophase.problems import ResultWarning

HARMFUL = 0.015
"""Radians, or a share of Um. The phase's error can be three times what the witnesses show."""
_GROSS = 0.3
"""The misfit of a frame in which the phase may have done anything."""
_ROUGH = 0.1
"""The misfit of frames that are unsound even without an incident."""
_SPIKE = 0.15
"""Of Um: how far beyond the fringe's range no phase can take a sample."""
_NOISY = 0.2
"""Radians of noise, from which it alone makes steps close to π and dips of the amplitude."""
_CHANGED, _LEAST_CHANGE = 3.0, 0.01
"""The factor by which the misfit must change across an incident, and the least misfit that then counts."""
_SMALL_JUMP = 0.6
"""Radians. A larger jump leaves a misfit unless it is a real, smooth edge."""
_MIRROR_MISFIT = 0.1
"""Times the phase's step: the most by which a mirror image that does no other harm may miss the cubic."""
_FULL_BAND = 0.6
"""Of the carrier's frequency."""
_SAFE_JUMP, _SAFE_JUMP_ERROR = 0.3, 0.5
"""Radians by which the phase may miss its continuation across damage of a known kind, with no turn lost."""
_SURE_JOIN = 0.1
"""Radians to which the continuation must be known before damage of an unknown kind is taken to be over."""
_ABSORBED = 6.0
"""Times the misfit that `ml` leaves: the most that a disturbance is taken to have moved its phase."""
_SUDDEN = 8
"""Windows. A break of the phase at one instant shows in fewer."""
_CODES = 2.0
"""By so many codes of the converter a window's samples may change together."""
_JOLT, _LARGEST_JOLT = 5.0, 2.0
"""Radians for each Um of a steady misfit: the most by which measured sawtooth fringes move the phase. Beyond
the second, a turn may have slipped."""
_THETA_TRIALS = 4
_MIMICKED_BY_SPEED = (causes.MISFIT, causes.MODULATION_STEP, causes.PHASE_JUMP, causes.FADE, causes.GLITCH)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """One entry for each incident."""

    causes: list[ResultWarning | None]
    """`None` for one that does no harm."""
    lasting: BoolArray
    """Whether the phase behind it is in doubt."""
    error: FloatArray
    """About the largest phase error in it, in radians."""


def diagnose(
    survey: TraceSurvey, incidents: Incidents, misfitting: BoolArray, distortion: float
) -> Diagnosis:
    """`misfitting` tells for each incident whether it begins where the samples steadily miss the model.

    `distortion` is the misfit ÷ Um that a calibration has warned of.
    """
    signs, shows, brief = _Signs(survey, incidents), incidents.show, incidents.brief
    look, harmful, changed, keeps_turns = signs.look, signs.harmful, signs.changed, signs.keeps_turns
    too_fast = causes.TOO_FAST if survey.trace.estimate is None else causes.TOO_FAST_FOR_SAMPLING
    tracked = survey.trace.kernel.drift is not None
    unsound_before = misfitting & ~(look.before < _ROUGH) & ~signs.isolated
    spike, noisy = look.overshoot > _SPIKE + 3 * signs.usual_misfit, signs.noise > _NOISY
    faded = shows(Symptom.FADED) & ~(signs.misfit > _GROSS / 2)
    gross = (signs.misfit > _GROSS) | (signs.error > 2 * _GROSS) | shows(Symptom.FAST)

    # The first row that applies names the cause. Its last entry says whether the phase behind is sound.
    rules: list[tuple[ResultWarning, BoolArray, BoolArray | bool]] = [
        (causes.REFERENCE_JUMP, shows(Symptom.REFERENCE_JUMP), keeps_turns),
        (causes.MIRRORED, signs.mirrored, False),
        (causes.GAP, shows(Symptom.GAP), keeps_turns & ~changed),
        (causes.CARRIER_JUMP, signs.shifted & ~unsound_before, False),
        (causes.CLIPPING, harmful & signs.clipped, keeps_turns),
        (causes.MISFIT, harmful & unsound_before, signs.continuous),
        (causes.MODULATION_STEP, changed & brief & ~gross, tracked & keeps_turns),
        (causes.HOLD, harmful & brief & look.held & ~(look.overshoot > _SPIKE), keeps_turns & ~changed),
        (causes.NO_FRINGES, shows(Symptom.FLAT), keeps_turns & ~changed),
        (causes.SPIKE, harmful & spike, keeps_turns & ~changed & ~signs.stepped),
        (causes.FADE, faded & ~noisy, keeps_turns),
        (causes.NOISE, harmful & noisy & (signs.usual_misfit > _NOISY), keeps_turns),
        (too_fast, shows(Symptom.FAST), False),
        (causes.FADE, faded, keeps_turns),
        (causes.LEVEL_STEP, signs.stepped, tracked & keeps_turns),
        (causes.SHARP_EDGE, harmful & signs.followed, True),
        (causes.PHASE_JUMP, harmful & (gross | signs.jumps), False),
        (causes.GLITCH, harmful | changed, signs.continuous & ~changed),
        (causes.PHASE_JUMP, signs.maybe_mirrored, False),
    ]
    applies = np.array([condition for _, condition, _ in rules])
    sound = np.array([np.broadcast_to(joined, len(incidents)) for _, _, joined in rules])
    rule, warned = applies.argmax(axis=0), applies.max(axis=0) & ~signs.are_jolts(distortion)
    found = [rules[number][0] if any_rule else None for number, any_rule in zip(rule, warned, strict=True)]
    if np.count_nonzero(shows(Symptom.FAST) & (signs.usual_misfit < _ROUGH)) > 1:
        # A phase that is too fast again and again garbles its windows in many ways, all for that one reason.
        found = [too_fast if each in _MIMICKED_BY_SPEED else each for each in found]
    error = np.minimum(np.maximum(signs.error, signs.sudden_change), np.pi)
    return Diagnosis(found, warned & ~sound[rule, np.arange(len(rule))], error)


class _Signs:
    """What the measurements say of each incident, in the terms of the rules."""

    def __init__(self, survey: TraceSurvey, incidents: Incidents) -> None:
        self._survey, self._trace, self._incidents = survey, survey.trace, incidents
        self._segments = survey.screening.segment_of(incidents.first)
        self._across = across = bridge(survey.trace, incidents.first, incidents.last)
        self.look = look = look_closely(survey.trace, survey.screening, incidents)
        self.noise = np.nan_to_num(survey.noise[self._segments])
        self.usual_misfit = np.nan_to_num(np.fmin(look.before, look.behind))
        self.misfit = np.sqrt(np.fmax(look.within**2 - (2 * self.usual_misfit) ** 2, 0))
        error = np.fmax(np.maximum(incidents.level_change, self.misfit), look.correction - 3 * self.noise)
        if survey.trace.estimate is not None:
            # `ml` bends its phase to fit a disturbance, and leaves only a part of it as misfit.
            error = np.maximum(error, np.minimum(incidents.phase_change, _ABSORBED * self.misfit))
        self.error = np.where(across.spanned, error, np.maximum(error, incidents.phase_change))
        self.jumps = across.spanned & (across.jump > 4 * across.jump_error + HARMFUL)
        self._motion = survey.sensitivity.motion_error(look.step) * (survey.trace.estimate is None)
        # Without noise a sample changes by a whole code at a time, and each change stands out.
        self._rounding = _CODES * look.code * survey.sensitivity.noise
        self._tolerated = HARMFUL + 3 * self._motion + self._rounding
        self._joins = incidents.brief & across.spanned & (across.jump_error < _SAFE_JUMP_ERROR)
        self._meets = self._joins & (across.jump < _SAFE_JUMP + 4 * across.jump_error)
        # After a step close to π, only a continuation that is sure shows that no turn was lost.
        self._meets &= ~incidents.show(Symptom.FAST) | (~self.jumps & (across.jump_error < _SURE_JOIN))
        self.sudden_change = incidents.phase_change * (incidents.last - incidents.first < _SUDDEN)
        """By how much the phase leaves its course, where that is too brief for a smooth motion."""

    @cached_property
    def harmful(self) -> BoolArray:
        of_levels = amplitude_noise(self._survey.screening, self._survey.sensitivity)[self._segments]
        chance = np.where(self.jumps, 0, 3 * np.fmax(self.noise, of_levels))
        holds: BoolArray = np.logical_or(
            self.error > self._tolerated + chance, self._incidents.show(~Symptom.OUTLIER)
        )
        return holds

    def are_jolts(self, distortion: float) -> BoolArray:
        """A fringe that is rough all along, as a sawtooth is, jolts the phase whenever it passes an edge."""
        incidents = self._incidents
        size = np.maximum(incidents.level_change, incidents.phase_change)
        slight = (size < min(_JOLT * distortion, _LARGEST_JOLT)) & (distortion > _ROUGH)
        explained: BoolArray = slight & ~incidents.show(~Symptom.OUTLIER) & ~self.shifted
        return explained

    @cached_property
    def clipped(self) -> BoolArray:
        clipping, incidents = self._survey.clipping, self._incidents
        bounds = np.searchsorted(clipping.windows if clipping else [], [incidents.first, incidents.last + 1])
        holds: BoolArray = np.less(bounds[0], bounds[1])
        return holds

    @property
    def mirrored(self) -> BoolArray:
        """A mirror image that does no other harm must fit well, and be no real edge from −φ to φ."""
        across, step = self._across, self.look.step
        exact = across.mirror_misfit < 2 * self.noise + _MIRROR_MISFIT * step
        exact &= (across.jump < _SMALL_JUMP) | (self.error > HARMFUL)
        exact &= across.jump + SIDE * step > self._rounding
        if self._trace.estimate is not None:
            # In a narrowed band the noise is smooth, and may by chance fit either image far better.
            exact &= self._trace.estimate.bandwidth[self._incidents.worst] > _FULL_BAND
        likely = across.mirrored | ((across.jump > 4 * across.jump_error) & ~across.unmirrored & exact)
        return self._incidents.brief & likely & (self.harmful | exact)

    @property
    def maybe_mirrored(self) -> BoolArray:
        """A lone, sudden break near a multiple of π, in a phase too lively to rule the mirror image out."""
        across, incidents = self._across, self._incidents
        reach = 3 * self.sudden_change + self.look.step + 3 * self.noise
        near = np.abs(np.sin(self._trace.phase[incidents.worst])) < reach
        lone = np.count_nonzero(self.sudden_change > HARMFUL) <= 2
        open_question = across.spanned & ~across.unmirrored & (across.mirrored | ~self.jumps)
        holds: BoolArray = (
            (self.sudden_change > HARMFUL + 3 * self.noise + self._rounding) & near & open_question & lone
        )
        return holds

    @cached_property
    def changed(self) -> BoolArray:
        """Whether the samples fit the model clearly worse on one side than on the other."""
        look = self.look
        quieter, louder = np.minimum(look.before, look.behind), np.maximum(look.before, look.behind)
        return (
            np.greater(louder, _CHANGED * quieter + _LEAST_CHANGE + self._motion + look.code) & ~self.clipped
        )

    @cached_property
    def shifted(self) -> BoolArray:
        """Whether that worse side fits another θ. Only the first few incidents are tried."""
        shifted, look = np.zeros(len(self._incidents), dtype=np.bool_), self.look
        for number in np.flatnonzero(self.changed & ~self._incidents.show(Symptom.REFERENCE_JUMP))[
            :_THETA_TRIALS
        ]:
            side = int(look.behind[number] > look.before[number])
            shifted[number] = fits_another_theta(self._trace, look.windows[number, side, 2:])
        return shifted

    @cached_property
    def stepped(self) -> BoolArray:
        """Whether the levels step where the frames could not show a step of ψm."""
        across = self._across
        # The amplitude of 4+1 changes with the phase's rate, too.
        limit = self._tolerated + across.rate_change
        sharp = across.level_step > limit * self.look.amplitude
        # In noise a shift of the levels could be a fade, unless the phase jumps with it.
        with_jump = (self.look.level_shift > limit) & (
            across.jump > np.maximum(1.5 * across.jump_error, HARMFUL)
        )
        possible = self._incidents.brief & ~self.clipped & is_blind_to_psi_m(self._trace.kernel)
        holds: BoolArray = (sharp | with_jump) & possible
        return holds

    @property
    def keeps_turns(self) -> BoolArray:
        """Enough for damage of a known kind. At the record's start there is no turn to lose."""
        at_start = np.equal(self._incidents.first, 0) & self._incidents.brief
        return np.logical_or(self._meets, at_start & (self._trace.previous_phase is None))

    @cached_property
    def continuous(self) -> BoolArray:
        """Whether the phase surely joins up, sign included, as it must behind damage of an unknown kind."""
        across = self._across
        return np.less(across.jump_error, _SURE_JOIN) & self._meets & across.unmirrored & ~self.jumps

    @property
    def followed(self) -> BoolArray:
        """Lost samples leave a jump of at most π. A larger one that `ml` fits is a real edge."""
        across = self._across
        # Whole turns are more likely a slip of `ml` itself.
        large = (across.jump > np.pi + 1) & (np.abs(wrap(across.jump)) > _SAFE_JUMP + 4 * across.jump_error)
        holds: BoolArray = np.logical_and(
            large, self._joins & (self.misfit < _GROSS) & (self._trace.estimate is not None)
        )
        return holds

    @property
    def isolated(self) -> BoolArray:
        """A gross misfit causes incidents of its own, but not just one or two brief and clear ones."""
        incidents = self._incidents
        few = incidents.brief & (len(incidents) <= 2) & (np.cumsum(self.shifted) == self.shifted)
        clear = (self.jumps | (incidents.level_change > _ROUGH)) & ~incidents.show(Symptom.FADED)
        holds: BoolArray = np.logical_and(few, clear & ~(self.look.before > 2 * _GROSS))
        return holds

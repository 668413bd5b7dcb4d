"""Name the probable cause of each incident, and decide whether the phase behind it can be trusted."""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import BoolArray, FloatArray
from harmophase.demodulation.quality import causes
from harmophase.demodulation.quality.bridge import SIDE, bridge
from harmophase.demodulation.quality.frames import degrees_of_freedom
from harmophase.demodulation.quality.incidents import CloseLook, Incidents, Symptom, look_closely
from harmophase.demodulation.quality.noise import amplitude_noise
from harmophase.demodulation.quality.survey import TraceSurvey
from harmophase.demodulation.quality.trials import fits_another_theta
from harmophase.demodulation.sweep import Trace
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
_BLIND_FREEDOM = 3
"""With fewer degrees of freedom, a frame fits a wrong ψm too."""
_CODES = 2.0
"""By so many codes of the converter a window's samples may change together."""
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


def diagnose(survey: TraceSurvey, incidents: Incidents, misfitting: BoolArray) -> Diagnosis:
    """`misfitting` tells for each incident whether it begins where the samples steadily miss the model."""
    trace, screening = survey.trace, survey.screening
    noise = np.nan_to_num(survey.noise[screening.segment_of(incidents.first)])
    level_noise = amplitude_noise(screening, survey.sensitivity)[screening.segment_of(incidents.first)]
    clipped = np.zeros(len(incidents), dtype=np.bool_)
    if survey.clipping is not None:
        clipped = np.less(*np.searchsorted(survey.clipping.windows, [incidents.first, incidents.last + 1]))
    look, across = look_closely(trace, screening, incidents), bridge(trace, incidents.first, incidents.last)
    usual = np.nan_to_num(np.fmin(look.before, look.behind))
    misfit = np.sqrt(np.fmax(look.within**2 - (2 * usual) ** 2, 0))
    error = np.fmax(np.maximum(incidents.level_change, misfit), look.correction - 3 * noise)
    error = np.where(across.spanned, error, np.maximum(error, incidents.phase_change))
    motion = survey.sensitivity.motion_error(look.step) if trace.estimate is None else 0
    # Without noise a sample changes by a whole code at a time, and each change stands out.
    rounding = _CODES * look.code * survey.sensitivity.noise
    tolerated = HARMFUL + 3 * motion + rounding
    brief, shows = incidents.brief, incidents.show
    jumps = across.spanned & (across.jump > 4 * across.jump_error + HARMFUL)
    chance = np.where(jumps, 0, 3 * np.fmax(noise, level_noise))
    harmful = (error > tolerated + chance) | shows(~Symptom.OUTLIER)

    # A mirror image that does no other harm must fit well, and be no real edge from −φ to φ.
    exact_mirror = across.mirror_misfit < 2 * noise + _MIRROR_MISFIT * look.step
    exact_mirror &= (across.jump < _SMALL_JUMP) | (error > HARMFUL)
    exact_mirror &= across.jump + SIDE * look.step > rounding
    if trace.estimate is not None:
        # In a narrowed band the noise is smooth, and may by chance fit either image far better.
        exact_mirror &= trace.estimate.bandwidth[incidents.worst] > _FULL_BAND
    mirrored = brief & across.mirrored & (harmful | exact_mirror)
    quieter, louder = np.minimum(look.before, look.behind), np.maximum(look.before, look.behind)
    changed = (louder > _CHANGED * quieter + _LEAST_CHANGE + motion + look.code) & ~clipped
    shifted = _fit_another_theta(trace, look, changed & ~shows(Symptom.REFERENCE_JUMP))
    stepped = brief & (degrees_of_freedom(trace.kernel) < _BLIND_FREEDOM) & ~clipped
    # The amplitude of 4+1 changes with the phase's rate, too.
    stepped &= across.level_step > (tolerated + across.rate_change) * look.amplitude
    faded = shows(Symptom.FADED) & ~(misfit > _GROSS / 2)
    gross = (misfit > _GROSS) | (error > 2 * _GROSS) | shows(Symptom.FAST)
    joins = brief & across.spanned & (across.jump_error < _SAFE_JUMP_ERROR)
    keeps_turns = joins & (across.jump < _SAFE_JUMP + 4 * across.jump_error)
    continuous = keeps_turns & across.unmirrored & ~jumps & (across.jump_error < _SURE_JOIN)
    # Nothing precedes damage at the record's start, so no turn can be lost across it.
    keeps_turns |= (incidents.first == 0) & brief & (trace.previous_phase is None)
    tracked = trace.kernel.drift is not None
    too_fast = causes.TOO_FAST if trace.estimate is None else causes.TOO_FAST_FOR_SAMPLING
    # Lost samples leave a jump of at most π. A larger one that fits the samples is a real edge.
    followed = (trace.estimate is not None) & joins & (across.jump > np.pi + 1) & (misfit < _GROSS)
    # A gross misfit causes incidents of its own, but not just one or two brief ones.
    isolated = brief & (len(incidents) <= 2) & ~shows(Symptom.FADED) & ~(look.before > 2 * _GROSS)
    isolated &= (np.cumsum(shifted) == shifted) & (jumps | (incidents.level_change > _ROUGH))
    unsound_before = misfitting & ~(look.before < _ROUGH) & ~isolated

    # The first row that applies names the cause. Its last entry says whether the phase behind is sound.
    rules: list[tuple[ResultWarning, BoolArray, BoolArray | bool]] = [
        (causes.REFERENCE_JUMP, shows(Symptom.REFERENCE_JUMP), keeps_turns),
        (causes.MIRRORED, mirrored, False),
        (causes.GAP, shows(Symptom.GAP), keeps_turns & ~changed),
        (causes.CARRIER_JUMP, shifted & ~unsound_before, False),
        (causes.CLIPPING, harmful & clipped, keeps_turns),
        (causes.MISFIT, harmful & unsound_before, continuous),
        (causes.MODULATION_STEP, changed & brief & ~gross, tracked & keeps_turns),
        (causes.HOLD, harmful & brief & look.held & ~(look.overshoot > _SPIKE), keeps_turns & ~changed),
        (causes.NO_FRINGES, shows(Symptom.FLAT), keeps_turns & ~changed),
        (causes.SPIKE, harmful & (look.overshoot > _SPIKE + 3 * usual), keeps_turns & ~changed & ~stepped),
        (causes.FADE, faded & ~(noise > _NOISY), keeps_turns),
        (causes.NOISE, harmful & (noise > _NOISY) & (usual > _NOISY), keeps_turns),
        (too_fast, shows(Symptom.FAST), False),
        (causes.FADE, faded, keeps_turns),
        (causes.LEVEL_STEP, stepped, tracked & keeps_turns),
        (causes.SHARP_EDGE, harmful & followed, True),
        (causes.PHASE_JUMP, harmful & (gross | jumps), False),
        (causes.GLITCH, harmful | changed, continuous & ~changed),
    ]
    applies = np.array([condition for _, condition, _ in rules])
    sound = np.array([np.broadcast_to(joined, len(incidents)) for _, _, joined in rules])
    rule, warned = applies.argmax(axis=0), applies.max(axis=0)
    found = [rules[number][0] if any_rule else None for number, any_rule in zip(rule, warned, strict=True)]
    if np.count_nonzero(shows(Symptom.FAST) & (usual < _ROUGH)) > 1:
        # A phase that is too fast again and again garbles its windows in many ways, all for that one reason.
        found = [too_fast if each in _MIMICKED_BY_SPEED else each for each in found]
    return Diagnosis(found, warned & ~sound[rule, np.arange(len(rule))], np.minimum(error, np.pi))


def _fit_another_theta(trace: Trace, look: CloseLook, changed: BoolArray) -> BoolArray:
    """Where the side with the larger misfit fits another θ. Only the first few incidents are tried."""
    shifted = np.zeros(len(changed), dtype=np.bool_)
    for number in np.flatnonzero(changed)[:_THETA_TRIALS]:
        side = int(look.behind[number] > look.before[number])
        shifted[number] = fits_another_theta(trace, look.windows[number, side, 2:])
    return shifted

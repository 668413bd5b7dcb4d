"""What the checks can find, in the words of their warnings. `{place}` stands for "near sample 1234"."""

from dataclasses import replace

from harmophase.problems import ResultWarning

GAP = ResultWarning(
    "gaps", "Windows that hold a missing or non-finite sample have no phase, the first {place}."
)
NO_FRINGES = ResultWarning(
    "low_contrast",
    "The samples {place} have no fringe contrast at all, and no phase. Check the light and the channel.",
)
FADE = ResultWarning(
    "low_contrast",
    "The fringe contrast falls below a tenth of its usual level {place}, so the phase there is uncertain. "
    "Check the light and its polarisation.",
)
NOISE = ResultWarning(
    "low_contrast",
    "The fringes {place} are lost in noise, or there are none. Check the light and the channel. For a faint "
    "signal, algorithm=ml with decimate averages before it takes the phase.",
)
CLIPPING = ResultWarning(
    "clipping",
    "The signal is clipped at {detail}, first {place}, which distorts the phase. Lower the gain, or widen "
    "the ADC's range.",
)
SPIKE = ResultWarning(
    "glitch",
    "A spike or a burst disturbs the samples {place}, so the phase there is wrong. Look for electrical "
    "interference.",
)
HOLD = ResultWarning(
    "glitch",
    "The samples hold one value {place}, so the phase there is wrong. The digitiser probably stalled or "
    "filled in for a dropout.",
)
GLITCH = ResultWarning(
    "glitch",
    "The samples briefly depart from the model {place}, so the phase there may be wrong. Look for "
    "interference or a sudden change of the light.",
)
MIRRORED = ResultWarning(
    "lost_samples",
    "The phase turns into its mirror image {place}, as when half a period of samples is lost or repeated. "
    "Look for an overrun of the digitiser's buffer. With the drive recorded as reference, the sign is kept.",
)
CARRIER_JUMP = ResultWarning(
    "lost_samples",
    "The carrier jumps {place}, as when samples are lost or repeated, so theta is wrong from there on. Look "
    "for an overrun of the digitiser's buffer. Split the record there, or record the drive as reference.",
)
REFERENCE_JUMP = ResultWarning(
    "lost_samples",
    "The reference shows that samples were lost or repeated {place}. The phase there is wrong, and later "
    "times are off by those samples, but the sign is kept. Look for an overrun of the digitiser's buffer.",
)
PHASE_JUMP = ResultWarning(
    "phase_jump",
    "The phase jumps within a period or two {place}. Either samples were lost, or it really moves that fast. "
    "Of the algorithms, ml follows real edges best.",
)
MODULATION_STEP = ResultWarning(
    "modulation_step",
    "The signal changes its shape {place}, probably because psi_m changes in a step. Split the record there, "
    "or use calibrate=track.",
)
LEVEL_STEP = ResultWarning(
    "modulation_step",
    "The amplitude or the offset changes in a step {place}. At so few samples a period, a step of the light "
    "looks like one of psi_m, which would make the phase wrong. Calibrate each part on its own.",
)
TOO_FAST = ResultWarning(
    "fast_phase",
    "The phase moves by about π a period or more {place}, which {algorithm} cannot follow. Use algorithm=ml, "
    "or modulate faster.",
)
TOO_FAST_FOR_SAMPLING = ResultWarning(
    "fast_phase",
    "The phase moves faster {place} than can be followed at this sample rate and psi_m ({detail}). Sample "
    "faster, or lower psi_m.",
)
MOTION = ResultWarning(
    "motion_error",
    "The phase moves by {detail} with {algorithm}, first {place}. Use algorithm=ml, which follows it, or "
    "modulate faster.",
)
SHARP_EDGE = ResultWarning(
    "motion_error",
    "The phase has an edge {place} that is sharper than ml resolves, so its corners are rounded.",
)
MISFIT = ResultWarning(
    "model_misfit",
    "The samples do not fit the modulation, first {place}: the misfit is {detail} the fringe "
    "amplitude, so the phase may be wrong. {remedy}",
)

STATED_REMEDY = (
    "Check samples_per_period (now {period:.9g}) first, then theta and psi_m. calibrate=once measures them, "
    "and calibrate=track follows their drift."
)
SPEED_REMEDY = " If the phase moves by more than π a period, use algorithm=ml."
OWN_SHIFTS_REMEDY = "Check the algorithm's shifts and step."
CALIBRATED_REMEDY = (
    "The signal departs from the model, or from the calibration (calibrate=track follows a change). "
    "See plot=fit."
)
TRACKED_REMEDY = "The signal departs from the model. See plot=fit."
FRINGE_REMEDY = "The fringes are not sinusoidal, which only algorithm=ml corrects."

NEGATED = "is probably negated, and may be off by whole turns"
WRONG = "is wrong, and may be negated or off by whole turns"
MAYBE_WRONG = "may be wrong"
MAYBE_NEGATED = "may be negated or off by whole turns"
LOST_TURNS = "may be off by whole turns"
"""What may become of the phase behind an event."""


def with_detail(cause: ResultWarning, **details: str) -> ResultWarning:
    """With all of its message filled in but the place."""
    return replace(cause, message=cause.message.format(place="{place}", **details))

"""The ways in which samples fail to decide a calibration, each with what to record instead."""

from harmophase.problems import HarmophaseError
from harmophase.sample_coding import miscoding

MIN_PERIODS = 8
AMBIGUOUS, UNDETERMINED = "calibration_ambiguous", "calibration_undetermined"
CODES = (
    "too_short_to_calibrate",
    "no_signal",
    "no_carrier",
    AMBIGUOUS,
    UNDETERMINED,
)
"""The refusals that other samples may overcome, from the least telling to the most."""


def with_miscoding(error: HarmophaseError, samples: object) -> HarmophaseError:
    """The refusal, led by its true cause if the samples were read as the wrong type."""
    cause = miscoding(samples)
    return HarmophaseError(error.code, f"{cause} {error.detail}", error.parameter) if cause else error


def too_short(length: int, period: float) -> HarmophaseError:
    return HarmophaseError(
        "too_short_to_calibrate",
        f"Calibration takes at least {MIN_PERIODS} modulation periods, here {MIN_PERIODS * period:.0f} "
        f"samples or more, but there are {length}. Record a few hundred periods.",
        "samples",
    )


def no_signal() -> HarmophaseError:
    return HarmophaseError(
        "no_signal",
        "The samples are constant or missing wherever calibration looked. Check the channel, the light and "
        "the detector's range, and record again.",
        "samples",
    )


def no_carrier(nominal: float | None) -> HarmophaseError:
    """Nothing in the samples keeps a rhythm."""
    return HarmophaseError(
        "no_carrier",
        f"The samples show no modulation {_where(nominal)}. Check the channel and that the modulator runs"
        f"{', and the rates' if nominal else ''}. If the fringes are fainter than the noise, record a few "
        "thousand periods, or calibrate with more light.",
        "samples",
    )


def unexplained(nominal: float | None, reach: float) -> HarmophaseError:
    """Something keeps a rhythm, but it is no phase modulation that the search can fit."""
    return HarmophaseError(
        "no_carrier",
        f"Something in the samples repeats {_where(nominal)}, but no phase modulation explains it. With the "
        "modulator off, that may be a vibration or pick-up from the drive. Otherwise check that this is the "
        "detector's channel, that the drive is not square, and that each fringe gets two samples or more. "
        f"State psi_m if it is above {reach:g}.",
        "samples",
    )


def two_levels() -> HarmophaseError:
    return HarmophaseError(
        "no_carrier",
        "The samples only jump between two levels, as they do under a square drive. Two intensities cannot "
        "give the three unknowns U0, Um and the phase. Drive with a sine, a triangle or a sawtooth. If the "
        "drive is one of those, check that this is the detector's channel.",
        "samples",
    )


def too_faint(period: float, noise: float) -> HarmophaseError:
    """`noise` is σ ÷ Um."""
    return HarmophaseError(
        "no_carrier",
        f"The carrier at {period:.6g} samples a period is too faint to calibrate: the noise is about "
        f"{noise:.2g} times the fringes' amplitude. Calibrate with more light and use that calibration, or "
        "state the parameters, and demodulate with algorithm=ml and decimate.",
        "samples",
    )


def too_rough(period: float, misfit: float) -> HarmophaseError:
    """`misfit` is RMS ÷ Um, beyond white noise."""
    return HarmophaseError(
        "no_carrier",
        f"The best phase modulation found, at {period:.6g} samples a period, misses the samples by "
        f"{misfit:.0%} of its amplitude, and may be a wrong solution. Check that this is the detector's "
        "channel and that the drive is a sine, state psi_m and samples_per_period if you know them, and "
        "record while the phase moves slowly through a whole fringe.",
        "samples",
    )


def _where(nominal: float | None) -> str:
    return f"near {nominal:.6g} samples a period" if nominal else "at a steady frequency"


def other_carrier(found: float, nominal: float) -> HarmophaseError:
    return HarmophaseError(
        "no_carrier",
        f"There is no carrier near {nominal:.6g} samples a period. A modulation at {found:.6g} explains the "
        "samples, which may be the measured vibration itself. Check that the modulator runs, and the rates.",
        "samples_per_period",
    )


def carrier_or_vibration(period: float) -> HarmophaseError:
    return HarmophaseError(
        AMBIGUOUS,
        f"The only motion is one sinusoid of {period:.6g} samples a period: a vibration with the modulator "
        "off, or a carrier with a still phase. Check that the modulator runs. If that is its period, state "
        "samples_per_period or modulation_frequency.",
        "samples_per_period",
    )


def undetermined(period: float) -> HarmophaseError:
    return HarmophaseError(
        UNDETERMINED,
        f"At {period:.6g} samples a period these samples fit a whole range of psi_m and theta. Record while "
        "the phase moves by a radian or more (tap or warm the sensor), take 8 or more samples a period, "
        "or raise psi_m.",
        "samples",
    )


def ambiguous(solutions: list[tuple[float, float]]) -> HarmophaseError:
    """`solutions` holds ψm and N of each."""
    listed = " and ".join(
        f"psi_m {psi_m:.4g} at {period:.6g} samples a period" for psi_m, period in solutions
    )
    return HarmophaseError(
        AMBIGUOUS,
        f"Several solutions fit equally well, among them {listed}. State the nominal psi_m, theta and "
        "samples_per_period, or record with a moving phase and 8 or more samples a period.",
        "psi_m",
    )

"""Demodulate a record, or one block of it, in a single call."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms import DEFAULT_GUARDS, Coefficients, Guards
from harmophase.arrays import FloatArray
from harmophase.calibration import Calibration
from harmophase.calibration.channels import Share
from harmophase.calibration.measure import ModelChoice
from harmophase.checks import sample_array
from harmophase.demodulation.block import (
    demodulate_block,
    leftover_warnings,
    require_frame,
    standing_warnings,
)
from harmophase.demodulation.following import Follower
from harmophase.demodulation.notices import one_for_each_cause
from harmophase.demodulation.options import BeamChoice, CalibrationMode, Extra, check_options, options_among
from harmophase.demodulation.plan import calibrations_for, for_each_channel, make_plan
from harmophase.demodulation.result import Demodulation
from harmophase.model import Bench
from harmophase.modulation import IntensityModulation
from harmophase.problems import ResultWarning
from harmophase.reference import check_reference, survey

_SEPARATE_BLOCKS = ResultWarning(
    "block_calibrated_alone",
    "This block was calibrated on its own, so its time axis and its sign may not continue the last block's. "
    "Pass the first reply's calibration with calibrate=off, or track over a stream.",
)
_OWN_PERIOD = ResultWarning(
    "block_calibrated_alone",
    "This block took samples_per_period from its own reference, so its time axis may not continue the last "
    "block's. State the first block's samples_per_period or pass a calibration, or use a stream.",
)


def demodulate(
    samples: ArrayLike,
    *,
    reference: ArrayLike | None = None,
    psi_m: float | None = None,
    theta: float | None = None,
    samples_per_period: float | None = None,
    sample_rate: float | None = None,
    modulation_frequency: float | None = None,
    intensity_modulation: IntensityModulation | None = None,
    dark_offset: float | None = None,
    bench: Bench | None = None,
    algorithm: str | Coefficients = "auto",
    order: int | None = None,
    unwrap: bool = True,
    calibrate: CalibrationMode = "off",
    model: ModelChoice = "auto",
    share: Share = "none",
    beam: BeamChoice = 0,
    calibration: Calibration | Sequence[Calibration] | None = None,
    decimate: int = 1,
    wavelength: float | None = None,
    passes: int = 2,
    sensitivity: float | Sequence[float] | FloatArray | None = None,
    unit: str | None = None,
    include: Collection[Extra] = (),
    start_index: int | None = None,
    previous_phase: float | Sequence[float | None] | FloatArray | None = None,
    guards: Guards = DEFAULT_GUARDS,
    threads: int | None = None,
) -> Demodulation:
    """Turn photodetector samples into phase.

    Args:
        samples: One channel, or channels × samples, of any integer or float type. NaN marks a gap.
        reference: The drive's sine or its sync pulse, one value for each sample. It gives N and the carrier's
            phase along the record, so that every record of a bench has the same sign.
        psi_m: The modulation amplitude ψm, in radians. Required unless there is a calibration.
        theta: The modulation's phase θ in radians (default 0): at the record's sample 0, or with a
            reference at its upward zero crossing or rising edge.
        samples_per_period: N, which may be fractional. The default is `sample_rate / modulation_frequency`,
            else 4; a calibration searches for it.
        sample_rate: Samples a second, in Hz. It gives the result a time axis in seconds.
        modulation_frequency: The carrier's frequency, in Hz.
        intensity_modulation: The depth and phase (radians) with which the drive modulates the light.
        dark_offset: The reading without light, in the samples' unit (default 0).
        bench: The hardware's faults, as a calibration reports them. They are taken out of the phase.
        algorithm: `auto`, `ols4`, `4+1`, `ols`, `compensated`, `pgc`, `robust`, `ml`, or `Coefficients`.
            `auto` takes `ml` where the bench or the phase's speed calls for it.
        order: The degree of the phase's motion that `compensated` or `robust` cancels.
        unwrap: Whether to remove jumps of 2π.
        calibrate: `once` measures the modulation from the samples, taking any stated values as nominal.
            `track` also follows its drift.
        model: What a calibration fits. `auto` keeps every fault of the bench that the samples support, and
            `basic` only the first harmonic of the intensity modulation.
        share: What several channels have in common when they are calibrated: `none`, the carrier's
            `frequency`, or the whole `modulation`, which gives still channels theirs and all one sign.
        beam: Which of a calibration's beams to return: an index, several, or `all`. The strongest is 0.
            Several come back as several channels do, with each channel's beams in a row.
        calibration: A saved `Calibration` to use, or one for each channel.
        decimate: Low-pass the phase and keep one value in this many.
        wavelength: In metres. It gives `displacement`, φ λ / (2π · passes).
        passes: How often the light crosses the displacement; a reflection makes 2.
        sensitivity: Radians for each `unit` of what the sensor measures: one number, or one for each channel.
        unit: The name of that unit, such as `Pa` or `nε`.
        include: The arrays `amplitude`, `offset`, `uncertainty` and `measurand` are computed only when named.
        start_index: The record index of the first sample: the last block's `next_index`. State 0 with the
            first of several blocks.
        previous_phase: The last block's `last_phase`, in radians.
        guards: How close to a singularity an algorithm may be used.
        threads: How many threads a long record may use (default: the cores, at most 4).

    Returns:
        A `Demodulation`. Its `phase` is in radians, one value a modulation period, and `phase[k]` belongs to
        the sample index `first_index + k * step`. `phase_uncertainty` is its expected RMS error, `warnings`
        holds the reasons to doubt it, and `calibration` and `drift` hold what was measured.

    Raises:
        HarmophaseError: Where no trustworthy phase can be had. Lesser doubts come back in `warnings`.

    >>> samples = 2 + np.cos(0.5 + 1.9 * np.sin(np.pi / 2 * np.arange(9)))
    >>> demodulate(samples, psi_m=1.9).phase.round(9)
    array([0.5, 0.5])
    """
    request = check_options(options_among(locals()))
    array = sample_array(samples)
    channels, start = np.atleast_2d(array), request.start_index
    if request.beams == (0,):
        for_each_channel("previous_phase", request.previous_phases, len(channels))
    drive = None if reference is None else check_reference(reference, array.shape[-1])
    shape = None if drive is None else survey(drive, request.expected_period)
    measured: tuple[Calibration, ...] = ()
    if request.calibrate != "off":
        measured = calibrations_for(request, list(channels), drive, at_start=request.calibrate == "track")
    period = shape.period if shape else None
    plan = make_plan(request, len(channels), measured, reference_period=period)
    previous = for_each_channel("previous_phase", request.previous_phases, len(plan.rows))
    frame = require_frame(plan, start, array.shape)

    follower = Follower(plan, shape)
    follower.push(array, drive, last=True)
    drifts = follower.drifts
    kernels = plan.kernels(drifts)
    result = demodulate_block(
        plan, kernels, array, start, frame, previous or (None,) * len(plan.rows), lost=follower.lost
    )
    warnings = (
        *result.warnings,
        *standing_warnings(plan, kernels),
        *follower.warnings,
        *([_SEPARATE_BLOCKS] if measured and previous else []),
        *([_OWN_PERIOD] if previous and shape and not request.expected_period else []),
        *leftover_warnings(plan, start, start + channels.shape[1], frame),
    )
    return replace(result, warnings=one_for_each_cause(warnings), drifts=drifts)

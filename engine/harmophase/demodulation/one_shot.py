"""Demodulate a record, or one block of it, in a single call."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from harmophase.calibration import Calibration, Tracker, calibrate, calibrate_start
from harmophase.checks import sample_array
from harmophase.demodulation.block import (
    by_channel,
    demodulate_block,
    leftover_warnings,
    require_one_output,
    standing_warnings,
)
from harmophase.demodulation.options import Options, check_options
from harmophase.demodulation.plan import calibrate_channels, for_each_channel, make_plan
from harmophase.demodulation.result import Demodulation
from harmophase.problems import ResultWarning

_SEPARATE_BLOCKS = ResultWarning(
    "block_calibrated_alone",
    "This block was calibrated on its own, so its time axis and its sign may not continue the last block's. "
    "Pass the first reply's calibration with calibrate=off, or track over a stream.",
)


def demodulate(samples: ArrayLike, **options: Unpack[Options]) -> Demodulation:
    """Turn photodetector samples into phase. Angles are in radians, rates in Hz.

    Args:
        samples: One channel, or channels × samples, of any integer or float type. NaN marks a gap.
        psi_m: Modulation amplitude. Required unless calibrating.
        theta: Modulation phase at the record's sample 0 (default 0).
        samples_per_period: N, may be fractional. Defaults to `sample_rate / modulation_frequency`, else 4.
        algorithm: `auto`, `ols4`, `4+1`, `ols`, `compensated`, `pgc`, or `Coefficients`.
        order: Degree of the motion that `compensated` cancels (default 2).
        unwrap: Remove jumps of 2π (default true).
        calibrate: `once` measures the modulation from the samples, taking any stated values as nominal;
            `track` also follows its drift.
        calibration: A saved `Calibration` to use, or one for each channel.
        decimate: Low-pass the phase and keep one value in this many.
        wavelength: Metres. Gives `displacement`, φ λ / (2π · passes).
        passes: How often the light crosses the displacement (default 2, a reflection).
        include: `amplitude` and `offset` are computed only when named here.
        start_index: The record index of `samples[0]`: the last block's `next_index`.
        previous_phase: The last block's `last_phase`.
        guards: How close to a singularity an algorithm may be used.
        threads: Threads for a long record (default: the cores, at most 4).

    Raises:
        HarmophaseError: Where no trustworthy phase can be had. Lesser doubts come back in `warnings`.

    >>> samples = 2 + np.cos(0.5 + 1.9 * np.sin(np.pi / 2 * np.arange(9)))
    >>> demodulate(samples, psi_m=1.9).phase.round(9)
    array([0.5, 0.5])
    """
    request = check_options(options)
    array = sample_array(samples)
    channels, start = np.atleast_2d(array), request.start_index
    previous = for_each_channel("previous_phase", request.previous_phases, len(channels))
    measured: tuple[Calibration, ...] = ()
    if request.calibrate != "off":
        method = calibrate if request.calibrate == "once" else calibrate_start
        measured = calibrate_channels(request, list(channels), method)
    plan = make_plan(request, len(channels), measured)
    require_one_output(plan, start, array.shape)

    trackers = [Tracker(each, start) for each in measured if request.calibrate == "track"]
    for tracker, channel in zip(trackers, channels, strict=False):
        tracker.push(channel)
        tracker.finish()
    drifts = tuple(tracker.drift for tracker in trackers)
    kernels = plan.kernels(drifts)
    result = demodulate_block(plan, kernels, array, start, previous or (None,) * len(channels))
    warnings = (
        *result.warnings,
        *standing_warnings(plan, kernels),
        *by_channel([tracker.warnings for tracker in trackers]),
        *([_SEPARATE_BLOCKS] if measured and previous else []),
        *leftover_warnings(plan, start, start + channels.shape[1]),
    )
    return replace(result, warnings=warnings, drifts=drifts)

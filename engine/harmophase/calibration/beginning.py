"""Calibrate on as little of a record's beginning as will do, for a tracker to go on from."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from harmophase.calibration import refusals
from harmophase.calibration.attempts import measure
from harmophase.calibration.doubts import DRIFT, IMPRECISE, MISFIT
from harmophase.calibration.record import Sliceable, Wander
from harmophase.calibration.report import CalibrationRequest
from harmophase.calibration.result import Calibration
from harmophase.problems import HarmophaseError

_PERIODS, _FEWEST_PERIODS = 512, 32
_FEWEST_SAMPLES, _MOST_SAMPLES = 4096, 2**20
"""A stream waits for `_PERIODS`, but for no more than this where periods are long."""
_BLIND_SAMPLES = 2**15
_GROWTH, _MOST_GROWTH = 4, 16
"""The factor by which a stretch that says too little is lengthened, at each try and in all."""
_EXACT = 1e-6
"""Radians. A standard error of ψm below this is small enough even without noise."""


def samples_to_start(samples_per_period: float | None = None) -> int:
    """How many samples a live stream should collect before it first tries `calibrate_start`."""
    if samples_per_period is None:
        return _BLIND_SAMPLES
    periods = np.clip(_MOST_SAMPLES / samples_per_period, _FEWEST_PERIODS, _PERIODS)
    return max(_FEWEST_SAMPLES, math.ceil(float(periods) * samples_per_period))


def measure_start(
    samples: Sliceable, total: int, request: CalibrationRequest, wander: Wander | None = None
) -> Calibration:
    """Lengthen the stretch until ψm is known as well as one period's phase, or drift begins to show."""
    request = replace(request, nominal=replace(request.nominal, drifting=True))
    length, best = samples_to_start(request.nominal.period), None
    while True:
        length = min(length, total)
        try:
            found = measure(samples, length, request, wander)
        except HarmophaseError as error:
            if best is None and (length == total or error.code not in refusals.CODES):
                raise
        else:
            if best is None or found.uncertainty.psi_m < best.uncertainty.psi_m:
                best = found
            codes = {warning.code for warning in found.warnings}
            if DRIFT in codes:
                with suppress(HarmophaseError):
                    shorter = measure(samples, length // _GROWTH, request, wander)
                    best = min(best, shorter, key=lambda each: each.residual)
                break
            noise = max(found.residual / math.sqrt(found.samples_per_period), _EXACT)
            if found.uncertainty.psi_m < noise or MISFIT in codes:
                break
        if length == total or (best and length >= _MOST_GROWTH * samples_to_start(best.samples_per_period)):
            break
        length *= _GROWTH
    assert best is not None
    # The tracker measures ψm and θ anew, so doubts about those two alone do not concern its user.
    return replace(
        best, warnings=tuple(each for each in best.warnings if each.code not in (DRIFT, IMPRECISE))
    )

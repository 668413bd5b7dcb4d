"""Calibrate on as little of a record's beginning as will do, for a tracker to go on from."""

import math
from dataclasses import replace

import numpy as np

from harmophase.calibration.doubts import DRIFT, IMPRECISE
from harmophase.calibration.pipeline import measure
from harmophase.calibration.report import CalibrationRequest
from harmophase.calibration.result import Calibration
from harmophase.problems import HarmophaseError
from harmophase.search import refusals
from harmophase.search.record import Sliceable, Wander

_PERIODS, _FEWEST_PERIODS = 512, 32
_FEWEST_SAMPLES, _MOST_SAMPLES = 4096, 2**20
"""A stream waits for `_PERIODS`, but for no more than this where periods are long."""
_BLIND_SAMPLES = 2**15
_GROWTH = 4
"""The factor by which a beginning that says too little is lengthened."""


def samples_to_start(samples_per_period: float | None = None) -> int:
    """How many samples a live stream should collect before it first tries `calibrate_start`."""
    if samples_per_period is None:
        return _BLIND_SAMPLES
    periods = np.clip(_MOST_SAMPLES / samples_per_period, _FEWEST_PERIODS, _PERIODS)
    return max(_FEWEST_SAMPLES, math.ceil(float(periods) * samples_per_period))


def measure_start(
    samples: Sliceable, total: int, request: CalibrationRequest, wander: Wander | None = None
) -> Calibration:
    """Lengthen the beginning until it decides."""
    request = replace(request, nominal=replace(request.nominal, drifting=True))
    length = samples_to_start(request.nominal.period)
    while True:
        try:
            found = measure(samples, min(length, total), request, wander)
        except HarmophaseError as error:
            if length >= total or error.code not in refusals.CODES:
                raise
            length *= _GROWTH
        else:
            # The tracker measures ψm and θ anew, so doubts about those two alone do not concern its user.
            kept = tuple(each for each in found.warnings if each.code not in (DRIFT, IMPRECISE))
            return replace(found, warnings=kept)

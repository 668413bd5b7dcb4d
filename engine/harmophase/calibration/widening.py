"""Widen a pilot's fit to the whole record, in stages that never outrun what is known of the frequency."""

import math
from dataclasses import dataclass, replace

import numpy as np

from harmophase.calibration.fit import ModelFit, fit_windows
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.pilot import CONVINCING, MAX_UNEXPLAINED
from harmophase.calibration.record import Record, WindowLayout, Windows
from harmophase.calibration.regime import ORDINARY
from harmophase.calibration.screening import TINY
from harmophase.model.parameters import PSI, RATE

STAGE_SAMPLES, FINAL_SAMPLES = 2**12, 2**16
_STAGE_STEPS, _FINAL_STEPS = 5, 12
_TRUSTED_SHIFT = 0.05
"""Radians by which the frequency's standard error may move the shifts across a stage."""
_GROWTH = (2, 8)
_WORSENING = (2.0, 0.15)
"""A wider fit may leave this factor times the narrower one's share unexplained, plus this share."""
FEW_SAMPLES = 10
"""With fewer samples a period some wrong solution comes near any signal, and a still phase decides none."""
_FRINGES_SHARE = 0.25
"""Of the fitted windows' power. A record that has less elsewhere is dark there, and has not drifted."""


@dataclass(frozen=True, eq=False)
class Solution:
    fit: ModelFit
    covers_record: bool
    """False where the rest of the record does not follow the parameters of the fitted stretch."""
    rival: Estimate | None = None
    """An alias that fits as well and is hardly farther from the nominal values."""

    @property
    def is_telling(self) -> bool:
        """Whether a flaw in it says something about the record. A few fringes can imitate a carrier."""
        return self.covers_record or self.fit.estimate.period < FEW_SAMPLES


def widen(record: Record, fit: ModelFit, nominal: Nominal, final_samples: int = FINAL_SAMPLES) -> Solution:
    layout = WindowLayout.of(fit.estimate.period)
    centre = float(fit.windows.centres.mean())
    width = float(np.ptp(fit.windows.starts) + fit.windows.layout.span)
    if layout.span > record.length:
        return Solution(fit, True)
    while True:
        shift_error = math.sqrt(abs(fit.covariance[RATE, RATE])) * max(1, fit.estimate.values[PSI])
        width = float(np.clip(_TRUSTED_SHIFT / (shift_error + TINY), *np.multiply(_GROWTH, width)))
        low = max(0, min(round(centre - width / 2), record.length - round(width)))
        high = min(record.length, low + round(width))
        final = high - low == record.length
        windows = record.windows(layout, low, high, final_samples if final else STAGE_SAMPLES)
        steps = _FINAL_STEPS if final else _STAGE_STEPS
        regime = ORDINARY if fit.unexplained < CONVINCING else replace(fit.regime, may_be_fast=True)
        fixed = nominal.fixed(final=final)
        wider = fit_windows(windows, fit.estimate, fixed=fixed, steps=steps, regime=regime)
        if wider and wider.unexplained < _most_unexplained(fit):
            fit = wider
        elif wider or _has_fringes(windows, fit):
            return Solution(fit, False)
        if final:
            return Solution(fit, True)


def _most_unexplained(narrower: ModelFit) -> float:
    share, (factor, margin) = narrower.unexplained, _WORSENING
    # Where a spectral line has vouched for the frequency, a rough fit may go halfway to noise.
    is_tolerant = narrower.regime.most_unexplained > ORDINARY.most_unexplained
    return min(
        factor * share + margin, (1 + share) / 2 if is_tolerant else max(MAX_UNEXPLAINED, share + margin)
    )


def _has_fringes(windows: Windows, fit: ModelFit) -> bool:
    return bool((windows.carrier_power > _FRINGES_SHARE * fit.windows.carrier_power[fit.kept].mean()).any())

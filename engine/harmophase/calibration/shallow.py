"""Decide whether a shallow modulation's windows may have levels of their own.

Below ψm ≈ 1.6, cos φ shows mostly in a period's mean, and only weakly in the second harmonic. A window that
is free to choose its offset and amplitude can then trade them against ψm, and any distortion decides the
trade. So a rough signal's levels are held steady unless the samples clearly say that they change, as with
fading or hum.
"""

from collections.abc import Collection
from dataclasses import replace

from harmophase.calibration import quality
from harmophase.calibration.fit import ModelFit, fit_windows
from harmophase.calibration.linearisation import Estimate
from harmophase.calibration.record import Windows
from harmophase.calibration.regime import Regime
from harmophase.model.parameters import PSI

SHALLOW_PSI_M = 1.6
_ROUGH = 0.1
"""Of Um, beyond white noise. A smaller misfit cannot upset the trade."""
_STEADY_VARIANCE = 2.5
"""Free levels take up to this factor out of the variance of a distortion alone."""
_STEPS = 16


def steadied(
    free: ModelFit | None, windows: Windows, start: Estimate, fixed: Collection[int], regime: Regime
) -> ModelFit | None:
    """The fit with steady levels from `start`, or the `free` one where that is not needed or far better."""
    psi_m = min(each.values[PSI] for each in (start, *([free.estimate] if free else [])))
    if psi_m >= SHALLOW_PSI_M or (free and quality.misfit(free).beyond_noise < _ROUGH):
        return free
    steady = fit_windows(
        windows, start, fixed=fixed, steps=_STEPS, regime=replace(regime, steady_levels=True)
    )
    if steady and (
        not free
        or steady.variance < _STEADY_VARIANCE * free.variance
        or steady.unexplained < free.unexplained
    ):
        return steady
    return free

"""Whether a fit that misses the samples can still be believed.

A misfit alone is no reason to refuse: sawtooth fringes leave 40 % of Um and a good phase. But a wrong
solution can leave as little, by a phase that does the carrier's work or by imitating one fixed waveform. So a
rough fit is judged by how its phase moves.
"""

import math

import numpy as np

from harmophase.arrays import TURN
from harmophase.calibration import motion, quality, refusals
from harmophase.calibration.fit import ModelFit
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.pilot import CONVINCING
from harmophase.calibration.widening import FEW_SAMPLES, Solution
from harmophase.model.parameters import PSI

_SMALL_MISFIT = 0.2
"""Of Um, beyond white noise. Wrong solutions leave twice as much."""
_CLEAR_SHARE, _ROUGH_SHARE, _HOPELESS_SHARE = 0.2, 0.5, 0.58
"""Shares of the carrier's power that a larger misfit may take. Wrong solutions leave 0.35 or more, and so
little only with a fast phase or a still one. Beyond the last, no bench is worth fitting."""
_SLOW = 1.5
"""Radians a period that a rough signal's phase may typically move."""
_EXAMINED_SHARE = 0.02
"""A basic fit that leaves less of the carrier's power unexplained passes every test of its misfit."""
_WEAK_PSI_M, _LASTING_PERIODS = 1.0, 128
"""Noise lends a fit no larger ψm, and a resonance of ordinary sharpness forgets its phase sooner."""
_DISTINCT_PSI_M = TURN
"""From here on a period holds whole fringes, which no other waveform imitates."""
_ROUGH_COVERAGE = (0.9, 0.6)
"""Any waveform resembles the model here and there, so a rough fit must follow this share of the windows: the
first with few samples a period, the second with more."""
_LEAST_WINDOW_CHI_SQUARE = 30.0
"""A window's own parameters draw about half of this from noise alone."""


def check_before_bench(solution: Solution, nominal: Nominal) -> None:
    """Refuse what no bench can mend, and a waveform that the bench's terms could only imitate."""
    if (basic := solution.fit).unexplained <= _EXAMINED_SHARE:
        return
    misfit, period = quality.misfit(basic), basic.estimate.period
    if _may_be_imitation(solution, misfit.share_of(basic)):
        raise refusals.no_carrier(nominal.period)
    if basic.windows.layout.length * basic.modulated_power < _LEAST_WINDOW_CHI_SQUARE * basic.variance:
        if misfit.noise > misfit.beyond_noise:
            raise refusals.too_faint(period, misfit.noise)
        raise refusals.too_rough(period, misfit.beyond_noise)
    check_misfit(basic, misfit, _HOPELESS_SHARE)


def check_misfit(fit: ModelFit, misfit: quality.Misfit, most: float = _ROUGH_SHARE) -> None:
    if not _is_close_enough(fit, misfit, most):
        raise refusals.too_rough(fit.estimate.period, misfit.beyond_noise or fit.residual)


def _may_be_imitation(solution: Solution, share: float) -> bool:
    """Narrow noise or crosstalk can pass for a poor carrier for a while, or a weak one under a fast phase."""
    fit = solution.fit
    is_fast = motion.phase_speed(fit) > math.pi
    if is_fast and fit.estimate.period < FEW_SAMPLES and fit.unexplained > CONVINCING:
        # With so few samples even a wrong solution's residual looks white.
        return True
    if is_fast and share > _EXAMINED_SHARE:
        return not solution.covers_record or bool(fit.estimate.values[PSI] < _WEAK_PSI_M)
    is_brief = np.ptp(fit.windows.centres) < _LASTING_PERIODS * fit.estimate.period
    is_doubtful = share > CONVINCING or (fit.estimate.values[PSI] < _WEAK_PSI_M and not motion.sweeps(fit))
    return bool(is_doubtful and is_brief and not solution.covers_record)


def _is_close_enough(fit: ModelFit, misfit: quality.Misfit, most: float) -> bool:
    """Whether no wrong solution could fit as well. The larger the misfit, the more the phase must show.

    `most` is the share of the carrier's power that may be missed where the phase shows all that it can.
    """
    is_ample = fit.estimate.period >= FEW_SAMPLES
    if fit.residual > _SMALL_MISFIT and fit.coverage < _ROUGH_COVERAGE[is_ample]:
        return False
    share = misfit.share_of(fit)
    if share > _EXAMINED_SHARE and (motion.ripples(fit) or motion.is_locked(fit)):
        return False
    if misfit.beyond_noise <= _SMALL_MISFIT and share <= _CLEAR_SHARE:
        return True
    sweeps = motion.sweeps(fit)
    if share <= _CLEAR_SHARE and is_ample:
        return sweeps or bool(fit.estimate.values[PSI] > _DISTINCT_PSI_M)
    return share <= (most if is_ample else _CLEAR_SHARE) and sweeps and motion.typical_speed(fit) < _SLOW

"""The search for signals that the ordinary one misses: deep, fast, faint or rough ones.

It asks less of a fit, and so more evidence of the carrier beforehand: a spectral line that lasts through a
long excerpt. See `candidates`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from harmophase.calibration import motion
from harmophase.calibration.candidates import Candidate, last_starts, likely_starts
from harmophase.calibration.fit import ModelFit, fit_windows
from harmophase.calibration.nominal import Nominal
from harmophase.calibration.pilot import CONVINCING, LEAST_COVERAGE, PILOT_STEPS, Start, leads_to
from harmophase.calibration.regime import Regime
from harmophase.calibration.shallow import steadied
from harmophase.model.parameters import PSI

_TOLERANT = Regime(most_unexplained=0.9)
"""White noise of twice Um leaves this share."""
_STIFF = replace(_TOLERANT, may_be_fast=False, phase_terms=5)
"""A supple phase can follow a carrier of half the frequency or a sideband's beat, and so hide that the period
is wrong. Where much is left unexplained, periods are therefore compared with a stiff one."""
_LEAST_PSI_M = 0.2
"""A polynomial phase can follow the fringes of any slower motion, and leaves such a carrier almost no ψm."""
_UNDER_VIBRATION = (16.0, 0.7, 0.55)
"""A shallow carrier leaves most of the power in the vibration's own fringes, which look like a slower
carrier. The faster fit wins if it is this many times faster, with this share of the variance, and no more
unexplained."""
_RIVAL_COST = 3.0
"""A pilot's few windows leave its cost uncertain by this factor."""


@dataclass(frozen=True, eq=False)
class _Trial:
    fit: ModelFit
    cost: float
    """What counts against other periods."""


def _cost(fit: ModelFit) -> float:
    """The variance alone favours a fast carrier's supple phase, and the share a carrier made of crosstalk."""
    return fit.variance * fit.unexplained


def fit_candidates(candidates: list[Candidate], nominal: Nominal, place: int) -> Iterator[list[ModelFit]]:
    """The fits at each period, from the best period on, while they come near it."""
    trials: list[_Trial] = []
    for start in likely_starts(candidates, place):
        if not any(leads_to(start, each.fit) for each in trials) and (trial := _try(start, nominal)):
            trials.append(trial)
            if trial.fit.unexplained < CONVINCING:
                break
    else:
        fits = (_fit_twice(start, nominal) for start in last_starts(candidates, place))
        if fit := next((each for each in fits if each and each.unexplained < CONVINCING), None):
            trials.append(_Trial(fit, _cost(fit)))
    trials.sort(key=lambda trial: trial.cost)
    highest_cost = _RIVAL_COST * trials[0].cost if trials else 0.0
    while trials and trials[0].cost <= highest_cost:
        best = next((each for each in trials if lies_under(each.fit, trials[0].fit)), trials[0]).fit
        yield [each.fit for each in trials if each.fit.windows is best.windows]
        trials = [each for each in trials if each.fit.windows is not best.windows]


def _try(start: Start, nominal: Nominal) -> _Trial | None:
    """The fit with a supple phase where that is convincing or far better, and else with a stiff one."""
    windows, estimate, fixed = start.windows, start.estimate, nominal.fixed(final=False)

    supple = _passed(fit_windows(windows, estimate, fixed=fixed, steps=PILOT_STEPS, regime=_TOLERANT))
    if supple and supple.unexplained < CONVINCING:
        return _Trial(supple, _cost(supple))
    free = _passed(fit_windows(windows, estimate, fixed=fixed, steps=PILOT_STEPS, regime=_STIFF))
    stiff = _passed(steadied(free, windows, estimate, fixed, _STIFF)) or free
    either = [each for each in (free, stiff) if each]
    if (
        supple
        and not motion.ripples(supple)
        and all(_is_far_better(supple.unexplained, each.unexplained) for each in either)
    ):
        return _Trial(supple, _cost(supple))
    return _Trial(stiff, min(map(_cost, either))) if stiff else None


def _fit_twice(start: Start, nominal: Nominal) -> ModelFit | None:
    """A poor start leaves some windows' phases a turn out, which only a new first guess mends."""
    fixed = nominal.fixed(final=False)
    fit = _passed(fit_windows(start.windows, start.estimate, fixed=fixed, regime=_TOLERANT))
    return fit and _passed(fit_windows(start.windows, fit.estimate, fixed=fixed, regime=_TOLERANT))


def _passed(fit: ModelFit | None) -> ModelFit | None:
    if not fit or fit.coverage < LEAST_COVERAGE or fit.estimate.values[PSI] < _LEAST_PSI_M:
        return None
    return fit if fit.unexplained < _TOLERANT.most_unexplained else None


def _is_far_better(unexplained: float, other: float) -> bool:
    """It leaves half as much, or explains twice as much."""
    return 2 * unexplained < other or 1 - unexplained > 2 * (1 - other)


def lies_under(fit: ModelFit, slower: ModelFit) -> bool:
    """Whether a fit explains what a much slower one leaves, which is then the vibration."""
    factor, variance_share, most_unexplained = _UNDER_VIBRATION
    return (
        slower.estimate.period > factor * fit.estimate.period
        and fit.variance < variance_share * slower.variance
        and fit.unexplained < most_unexplained
    )

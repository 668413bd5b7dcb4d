"""What a program got, and the rules by which this tree must do no worse than a release."""

import math
from dataclasses import dataclass, field

import numpy as np

KEPT_SHARE = 0.95
"""Of the phases that a release gave."""
ERROR_GROWTH = 1.5
"""Another estimator, or the same on other windows, may err by this much more than the release's."""
NOISE_FACTOR = 2.0
"""An error within this many times the noise limit is good, whatever the release's was."""
SAME_FRINGE = 0.5
"""Radians RMS by which two results may differ without a truth. A measured bench errs by 0.1 to 0.3."""
HARMLESS = {"leftover_samples"}
"""It says nothing against the phase, and `--strict` lets it pass."""


@dataclass(frozen=True)
class Outcome:
    index: np.ndarray = field(default_factory=lambda: np.empty(0))
    phase: np.ndarray = field(default_factory=lambda: np.empty(0))
    warnings: frozenset = frozenset()
    refusal: str | None = None

    @property
    def count(self):
        return int(np.isfinite(self.phase).sum())

    @property
    def doubts(self):
        return sorted(self.warnings - HARMLESS)


def rms_without_turns(error):
    """Of the finite values. Only whole turns, common to them all, are left free."""
    error = error[np.isfinite(error)]
    return float(np.sqrt(np.mean((error - math.tau * np.round(np.median(error) / math.tau)) ** 2)))


def joined(outcomes):
    """As a program would join the replies to its blocks."""
    outcomes = [Outcome(), *outcomes]
    return Outcome(
        np.concatenate([each.index for each in outcomes]),
        np.concatenate([each.phase for each in outcomes]),
        frozenset().union(*(each.warnings for each in outcomes)),
        outcomes[-1].refusal,
    )


def assert_no_worse(then, now, scene=None):
    """`then` and `now` hold one program's outcomes by case. `scene` has the truth, where it is known."""
    answered = {case: outcome for case, outcome in then.items() if outcome.refusal is None}
    assert answered, f"the release answered no case: {then}"
    # Few phases may all lie where a fault does no harm, so the longest result shows the usual error.
    longest = max(answered.values(), key=lambda outcome: outcome.count)
    found = [
        f"{case}: {regression}"
        for case, outcome in answered.items()
        for regression in regressions(outcome, now[case], longest, scene)
    ]
    if found:
        raise AssertionError("\n".join(["worse than the release", *found]))


def regressions(then, now, longest, scene):
    if now.refusal is not None:
        yield f"refused with {now.refusal}; the release gave {then.count} phases"
        return
    if now.count < KEPT_SHARE * then.count:
        yield f"{now.count} phases; the release gave {then.count}"
    if _is_even(then.index) and not _is_even(now.index):
        yield "the phases are not evenly spaced: some are missing or repeated"
    was_good = True
    if scene and then.count and now.count:
        error_then, error_now = max(_error(then, scene), _error(longest, scene)), _error(now, scene)
        if error_now > max(_good_error(now, scene), ERROR_GROWTH * error_then):
            yield f"an error of {error_now:.2g} rad; the release's was {error_then:.2g}"
        was_good = all(_error(each, scene) <= _good_error(each, scene) for each in (then, longest))
    elif then.count and now.count:
        difference = now.phase - np.interp(now.index, then.index, then.phase, np.nan, np.nan)
        if not (apart := rms_without_turns(difference)) < SAME_FRINGE:
            yield f"{apart:.2g} rad from the release's phase"
    if was_good and now.doubts and not then.doubts:
        yield f"warns of {now.doubts}; the release gave no warning"


def _error(outcome, scene):
    return rms_without_turns(outcome.phase - scene.truth(outcome.index))


def _good_error(outcome, scene):
    # Decimation averages the noise of the periods from one phase to the next.
    periods = np.diff(outcome.index).mean() / scene.hardware.period if outcome.count > 1 else 1.0
    # The RMS of n errors scatters by 1/√(2n) of itself; this allows four times that.
    chance = 1 + np.sqrt(8 / outcome.count)
    return NOISE_FACTOR * chance * scene.hardware.noise_limit / np.sqrt(periods)


def _is_even(index):
    steps = np.diff(index)
    return len(steps) == 0 or np.ptp(steps) < 1e-3 * steps.min()

"""The built-in algorithms by name, and the rules for where each may be used."""

import difflib
import math
import re
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms import weights
from harmophase.algorithms.linear import Scheme
from harmophase.algorithms.own import Coefficients, own_scheme
from harmophase.arrays import BoolArray, wrap
from harmophase.checks import whole
from harmophase.model import IDEAL_BENCH, Bench
from harmophase.modulation import DEFAULT_SAMPLES_PER_PERIOD
from harmophase.problems import HarmophaseError, ResultWarning

DEFAULT_ORDER = 2
MAX_ORDER = 8
_WARNED_NOISE_GAIN = 15.0
_ROBUST_PERIOD = 8
"""Below this N, robust's second-order error at a miscalibration of 2 % is as large as the error of ols."""
_MARGINAL = ResultWarning(
    "robust_marginal",
    f"With fewer than {_ROBUST_PERIOD} samples a period, robust cancels the first order only at the price "
    "of a large second order. Check the simulated error at the expected miscalibration, or sample faster.",
)
_AMPLE_PERIOD = 64
"""Where robust fails at this N, more samples a period will not help."""


@dataclass(frozen=True)
class Entry:
    """What a user needs in order to choose an algorithm."""

    name: str
    summary: str
    window: str
    requires: str


_FOUR_POINT_RULE = "N = 4, theta = 0, psi_m away from multiples of π"
_NOISE_RULE = "any N and theta whose noise gain is acceptable"
CATALOGUE = (
    Entry(
        "auto",
        "4+1 at N = 4 and theta = 0, otherwise compensated; ml where a bench or a fast phase needs it.",
        "as chosen",
        "as chosen",
    ),
    Entry("ols4", "Least squares on one period. Theta errs only in second order.", "4", _FOUR_POINT_RULE),
    Entry("4+1", "Cancels the phase's rate of change up to second order.", "5", _FOUR_POINT_RULE),
    Entry("ols", "Least squares on one period, for a phase that barely moves in it.", "N", _NOISE_RULE),
    Entry(
        "compensated",
        f"Least squares with the phase's motion fitted up to `order` (default {DEFAULT_ORDER}).",
        "(1 + ⌈order / 2⌉) N + 1",
        _NOISE_RULE,
    ),
    Entry(
        "pgc",
        "The classic arctangent of the first and second harmonic, low-passed at half the carrier.",
        f"{weights.PGC_PERIODS} N + 1",
        "psi_m away from the zeros of J1 and J2",
    ),
    Entry(
        "robust",
        "No first-order error from a wrong psi_m or theta, with the phase's motion cancelled up to `order` "
        f"(default {DEFAULT_ORDER}). For instruments that cannot calibrate themselves.",
        "(1 + ⌈order / 2⌉) N + 1, or N at order 0",
        "N of at least 6 to 8, and best of 14 or more",
    ),
    Entry(
        "ml",
        "The maximum-likelihood phase under the full model of the bench. It follows fast and faint signals.",
        "many periods",
        _NOISE_RULE,
    ),
)
_BY_SPELLING = {entry.name.replace("+", ""): entry.name for entry in CATALOGUE} | {"4plus1": "4+1"}


def canonical_name(name: str) -> str:
    """The catalogue's spelling of a name: `OLS-4` gives `ols4`; `4plus1` and `4 1` give `4+1`."""
    spelling = re.sub(r"[\s+_-]", "", str(name).lower())
    if spelling in _BY_SPELLING:
        return _BY_SPELLING[spelling]
    nearest = difflib.get_close_matches(spelling[:40], _BY_SPELLING, n=1)
    hint = f" Did you mean {_BY_SPELLING[nearest[0]]}?" if nearest else ""
    names = ", ".join(entry.name for entry in CATALOGUE)
    raise HarmophaseError(
        "unknown_algorithm", f"There is no algorithm {name!r:.40}.{hint} Choose from {names}.", "algorithm"
    )


def choose_scheme(
    algorithm: str | Coefficients = "auto",
    *,
    samples_per_period: float | None = None,
    theta: float = 0.0,
    order: int | None = None,
    psi_m: float | None = None,
    bench: Bench = IDEAL_BENCH,
) -> Scheme:
    """The scheme that a name or own coefficients stand for.

    Only own coefficients need `psi_m` and `bench` here, to be checked against. `ml` has no weights, and gives
    the linear scheme nearest to it, `compensated`.
    """
    period = samples_per_period or DEFAULT_SAMPLES_PER_PERIOD
    four_point = period == 4 and abs(wrap(theta)) < 1e-12
    name = "custom" if isinstance(algorithm, Coefficients) else canonical_name(algorithm)
    if name == "auto":
        name = "4+1" if four_point and order is None else "compensated"
    if order is not None and name not in ("compensated", "robust"):
        raise HarmophaseError(
            "conflicting_parameters",
            f"order belongs to the algorithms compensated and robust, not {name}. Leave out one of the two.",
            "order",
        )
    if isinstance(algorithm, Coefficients):
        return own_scheme(algorithm, psi_m, theta, samples_per_period, bench)
    period = float(period)
    if name == "ols":
        return Scheme(name, round(period), period, period, partial(weights.least_squares, order=0))
    if name == "pgc":
        length = round(weights.PGC_PERIODS * period) + 1
        return Scheme(name, length, period, period, partial(weights.pgc, samples_per_period=period))
    if name in ("compensated", "ml", "robust"):
        order = DEFAULT_ORDER if order is None else whole("order", order, 0, MAX_ORDER)
        length = round((1 + math.ceil(order / 2)) * period) + 1
        if name == "robust":
            weigh = partial(weights.robust, order=order, samples_per_period=period)
            return Scheme(name, length if order else round(period), period, period, weigh, order)
        weigh = partial(weights.least_squares, order=order)
        return Scheme("compensated", length, period, period, weigh, order)
    if not four_point:
        raise HarmophaseError(
            "algorithm_mismatch",
            f"{name} holds only for samples_per_period 4 and theta 0, not {period:.9g} and {theta:g}. "
            f"Use {'ols' if name == 'ols4' else 'compensated'}, its general form.",
            "algorithm",
        )
    length, formula = (4, weights.ols4) if name == "ols4" else (5, weights.four_plus_one)
    return Scheme(name, length, 4.0, 4.0, formula, singular_at_multiples_of_pi=True)


@dataclass(frozen=True)
class Guards:
    """How close to a singularity an algorithm may be used."""

    guard_band: float = 0.05
    """Radians of ψm kept clear of each multiple of π, for ols4 and 4+1."""
    max_noise_gain: float = 50.0
    """The largest `LinearAlgorithm.noise_gain` of every other algorithm."""

    def allow(self, scheme: Scheme, psi_m: ArrayLike, noise_gain: ArrayLike) -> BoolArray:
        """Where the scheme may be used."""
        if not scheme.singular_at_multiples_of_pi:
            return np.asarray(noise_gain) <= self.max_noise_gain
        clear: BoolArray = np.abs(wrap(2 * np.asarray(psi_m)) / 2) >= self.guard_band - 1e-12
        return clear & np.isfinite(noise_gain)

    def check(
        self, scheme: Scheme, psi_m: float, theta: float, noise_gain: float
    ) -> tuple[ResultWarning, ...]:
        """Refuse a choice that is not allowed, and warn of a noisy one."""
        allowed = self.allow(scheme, psi_m, noise_gain)
        if allowed and noise_gain <= _WARNED_NOISE_GAIN:
            return (
                (_MARGINAL,) if scheme.name == "robust" and scheme.samples_per_period < _ROBUST_PERIOD else ()
            )
        if not allowed and scheme.singular_at_multiples_of_pi:
            raise self._guard_band_refusal(scheme.name, psi_m)
        if not allowed and scheme.name == "robust":
            self.require_period(scheme, psi_m, theta)
        setting = (
            f"samples_per_period {scheme.samples_per_period:.9g}, theta {theta:.4g} and psi_m {psi_m:.4g}"
        )
        state = "is singular" if math.isinf(noise_gain) else f"amplifies noise {noise_gain:.3g} times"
        cause = f"{scheme.name} {state}" + ("" if scheme.own_shifts is not None else f" at {setting}")
        remedy = "Change psi_m (2 to 2.6 suits most cases) or theta, or take more samples a period."
        if allowed:
            return (ResultWarning("high_noise_gain", f"{cause}. {remedy}"),)
        raise HarmophaseError(
            "singular_modulation", f"{cause}; the limit is {self.max_noise_gain:g} times. {remedy}", "psi_m"
        )

    def require_period(self, scheme: Scheme, psi_m: float, theta: float) -> None:
        """Refuse robust with the next whole N at which it works, if N is what it lacks."""

        def works(period: float) -> bool:
            other = choose_scheme(scheme.name, samples_per_period=period, order=scheme.order)
            return bool(self.allow(other, psi_m, other.design(psi_m, theta).noise_gain))

        given = scheme.samples_per_period
        # Where this N works on an ideal bench, the bench is at fault.
        if given >= _AMPLE_PERIOD or (given == int(given) and works(given)):
            return
        if least := next(filter(works, range(int(given) + 1, _AMPLE_PERIOD)), None):
            raise HarmophaseError(
                "too_few_samples_per_period",
                f"robust needs samples_per_period of at least {least} to meet its conditions at this psi_m "
                "and theta. Sample faster or modulate more slowly, or use compensated with a calibration.",
                "samples_per_period",
            )

    def _guard_band_refusal(self, name: str, psi_m: float) -> HarmophaseError:
        multiple = round(psi_m / math.pi)
        below = math.floor((multiple * math.pi - self.guard_band) * 1e4) / 1e4
        above = math.ceil((multiple * math.pi + self.guard_band) * 1e4) / 1e4
        nearest = f"values are {below:.8g} and {above:.8g}" if multiple else f"value is {above:.8g}"
        pole = {0: "0", 1: "π"}.get(multiple, f"{multiple}π")
        return HarmophaseError(
            "psi_m_singular",
            f"psi_m {psi_m:g} is within {self.guard_band:g} of {pole}, where {name} is singular. "
            f"The nearest allowed {nearest}.",
            "psi_m",
        )


DEFAULT_GUARDS = Guards()

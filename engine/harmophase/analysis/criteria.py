"""The two rules by which a ψm is good enough, and what each has to say about its result."""

from abc import ABC, abstractmethod

import numpy as np

from harmophase.algorithms.window import is_ideal
from harmophase.analysis.curves import NOISE_COVERAGE, Expected, sensitivities
from harmophase.analysis.setting import Setting, make_setting
from harmophase.analysis.survey import NEAR_ZERO, Survey
from harmophase.arrays import BoolArray, FloatArray

FOUR_PLUS_ONE_CUT = 3.0
"""The largest ψm advised for 4+1: a judgement of Liokumovich et al., section 6, from their simulation."""
_NEGLIGIBLE_BENCH_ERROR = 5e-3
"""Radians: the least error that a 1 % error of the amplitude causes in the paper's algorithms."""
_PARAMETERS = {
    "amplitude": "delta_psi",
    "start_phase": "delta_theta",
    "motion": "phase_rate and phase_acceleration",
    "noise": "noise",
    "bench": "the bench's faults",
}
SOURCES = tuple(_PARAMETERS)


class Rule(ABC):
    def __init__(self, setting: Setting, survey: Survey) -> None:
        self.survey = survey
        self._cut = FOUR_PLUS_ONE_CUT if setting.scheme.name == "4+1" else np.inf
        self._faulty = not is_ideal(setting.bench)
        self._corrected = setting.corrected

    @abstractmethod
    def loads(self) -> dict[str, FloatArray]:
        """For each criterion, the share of its limit that each ψm uses."""

    @abstractmethod
    def curves_to_minimise(self) -> list[FloatArray]:
        """Curves whose least value the limits depend on."""

    @abstractmethod
    def notes(self) -> list[str]: ...

    @abstractmethod
    def remedy(self, closest: int) -> str:
        """What would have to improve, given the point that misses by least."""

    @property
    def usable(self) -> BoolArray:
        return self.survey.allowed & (self.survey.psi_m <= self._cut)

    def load(self) -> FloatArray:
        """The largest of the loads; at most 1 where every criterion holds."""
        return np.where(self.usable, np.max(list(self.loads().values()), axis=0), np.inf)

    def by_source(self) -> dict[str, BoolArray]:
        loads, allowed = self.loads(), self.survey.allowed
        holds = {name: allowed & (loads[name] <= 1) if name in loads else allowed for name in SOURCES}
        return holds | {"start_phase": holds["start_phase"] & self.usable}

    def bench_notes(self) -> list[str]:
        if not self._faulty:
            return []
        if self._corrected:
            return ["The bench's error is what remains after the algorithm's linear corrections."]
        return ["The bench's faults are left uncorrected. Set correct_bench to count only what remains."]

    def cut_notes(self) -> list[str]:
        if not (self.survey.allowed & ~self.usable & (self.loads()["start_phase"] <= 1)).any():
            return []
        return [
            f"The start-phase range of 4+1 is cut at {self._cut:.1f}, as Liokumovich et al. advise: the "
            "exact error has a singularity at π that the first-order formula misses."
        ]


class FactorRule(Rule):
    """The paper's rule: each source stays within a factor of its own minimum."""

    def __init__(self, setting: Setting, survey: Survey, factor: float, noise_stated: bool) -> None:
        super().__init__(setting, survey)
        self._factor = factor
        from_paper = setting.scheme.singular_at_multiples_of_pi
        self._with_noise = noise_stated or not from_paper
        # Where a sensitivity passes through zero, a multiple of its minimum would leave no range at all. So
        # no minimum counts as lower than OLS-4's at ψm → 0. Beyond the paper's two algorithms, Δθ is held to
        # no stricter standard than Δψ.
        ols4 = make_setting("ols4", 0.0, None, None, setting.guards)
        floors = sensitivities(ols4.design(np.array([NEAR_ZERO]))[0])
        self._amplitude_floor = floors["amplitude_sensitivity"].item()
        self._start_phase_floor = (
            floors["start_phase_sensitivity"].item() if from_paper else self._amplitude_floor
        )

    def loads(self) -> dict[str, FloatArray]:
        amplitude, start_phase, noise = self.curves_to_minimise()
        loads = {
            "amplitude": self._load(amplitude, self._amplitude_floor),
            "start_phase": self._load(start_phase, self._start_phase_floor),
        }
        loads |= {"noise": self._load(noise)} if self._with_noise else {}
        if self._faulty:
            # Its least error is sought where the other criteria hold, so that it never leaves no range.
            others, error = (
                self.usable & (np.max(list(loads.values()), axis=0) <= 1),
                self.survey.curves["bench"],
            )
            least = error[others if others.any() else self.survey.allowed].min()
            loads["bench"] = error / (self._factor * max(float(least), _NEGLIGIBLE_BENCH_ERROR))
        return loads

    def curves_to_minimise(self) -> list[FloatArray]:
        # As in the paper, a minimum may be the limit ψm → 0, which no guard allows.
        counted = self.survey.allowed | ~np.logical_or.accumulate(self.survey.allowed)
        names = ("amplitude_sensitivity", "start_phase_sensitivity", "unit_noise")
        return [np.where(counted, self.survey.curves[name], np.inf) for name in names]

    def _load(self, curve: FloatArray, floor: float = 0.0) -> FloatArray:
        return curve / (self._factor * max(float(curve.min()), floor))

    def notes(self) -> list[str]:
        sources = "amplitude, start phase and noise" if self._with_noise else "amplitude and start phase"
        notes = [f"The ranges keep the errors from {sources} each within {self._factor:g} times its least."]
        if self._faulty:
            notes.append(
                f"Among those values, the bench's error stays within {self._factor:g} times its least."
            )
        if not self._with_noise:
            quiet = self.survey.psi_m[self.survey.allowed & (self._load(self.curves_to_minimise()[2]) <= 1)]
            notes += [
                f"They leave out noise, which exceeds {self._factor:g} times its least below psi_m "
                f"{low:.2f}. State noise to count it."
                for low in quiet[:1]
            ]
        return notes

    def remedy(self, closest: int) -> str:
        needed = np.ceil(self._factor * self.load()[closest] * 100) / 100
        return (
            f"No psi_m keeps every source within a factor of {self._factor:g}. A factor of {needed:g} is met "
            f"at psi_m {self.survey.psi_m[closest]:.3f}. Or state max_error, to weigh the sources by size."
        )


class BudgetRule(Rule):
    """All sources together stay within `max_error`."""

    def __init__(self, setting: Setting, survey: Survey, max_error: float, expected: Expected) -> None:
        super().__init__(setting, survey)
        self._max_error = max_error
        self._expected = expected

    def loads(self) -> dict[str, FloatArray]:
        return {name: self.survey.curves[name] / self._max_error for name in (*SOURCES, "total")}

    def curves_to_minimise(self) -> list[FloatArray]:
        return []

    def notes(self) -> list[str]:
        if not self._expected and not self._faulty:
            return ["No miscalibration, motion or noise is stated, so every allowed psi_m meets max_error."]
        return [
            "The total is the exact worst case over phi0 and over both signs of each miscalibration and of "
            f"the motion, plus {NOISE_COVERAGE:g} times the RMS noise."
        ]

    def remedy(self, closest: int) -> str:
        errors = {name: float(self.survey.curves[name][closest]) for name in SOURCES}
        ranked = sorted((name for name in SOURCES if errors[name]), key=lambda name: -errors[name])
        shares = ", ".join(f"{errors[name]:.3g} rad from {_PARAMETERS[name]}" for name in ranked)
        return (
            f"No psi_m meets max_error {self._max_error:g}. The least total is "
            f"{self.survey.curves['total'][closest]:.3g} rad, at psi_m {self.survey.psi_m[closest]:.3f} "
            f"({shares}). Reduce {_PARAMETERS[ranked[0]]} first, or allow a larger error."
        )

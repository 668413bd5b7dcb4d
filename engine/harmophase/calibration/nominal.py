"""What the caller believes about the modulation, and how a measurement compares with it."""

import cmath
from dataclasses import dataclass

from harmophase.arrays import TURN, wrap
from harmophase.calibration.linearisation import Estimate
from harmophase.model.parameters import DARK, LIGHT_COS, LIGHT_SIN, PSI, PSI_RATE, RATE, THETA
from harmophase.modulation import carrier_phase


@dataclass(frozen=True)
class Nominal:
    """Any value may be absent. θ belongs to the record's index 0, and the first sample to `start_index`."""

    psi_m: float | None
    theta: float | None
    period: float | None
    period_is_exact: bool
    start_index: int
    steady_light: bool = False
    drifting: bool = False
    """Give ψm a slope, and report it where the fit begins."""

    def fixed(self, *, final: bool) -> tuple[int, ...]:
        """The parameters that are not fitted; ψm has a slope only in the final fit."""
        return (
            *([RATE] if self.period_is_exact else []),
            *([LIGHT_SIN, LIGHT_COS, DARK] if self.steady_light else []),
            *([] if self.drifting and final else [PSI_RATE]),
        )

    def carrier_at(self, index: float, period: float) -> float:
        """The nominal carrier `index` samples after the first, if it has advanced at `period` since then."""
        first = carrier_phase(self.period or period, self.theta or 0.0, self.start_index, 1)[0]
        return float(first + TURN * index / period)

    def distance(self, estimate: Estimate) -> float:
        """Radians between the nominal shifts and the estimate's, on its nearer branch."""
        if self.psi_m is None:
            return 0.0
        if self.theta is None:
            return abs(float(estimate.values[PSI]) - self.psi_m)
        return _between(estimate, self.psi_m, self.carrier_at(estimate.origin, estimate.period))


def separation(one: Estimate, other: Estimate) -> float:
    """Radians between two estimates' shifts, on the nearer branch, at the first one's origin."""
    return _between(one, other.values[PSI], other.carrier_at(one.origin))


def _between(estimate: Estimate, psi_m: float, theta: float) -> float:
    turn = float(wrap(2 * (estimate.values[THETA] - theta))) / 2
    return abs(cmath.rect(estimate.values[PSI], turn) - psi_m)

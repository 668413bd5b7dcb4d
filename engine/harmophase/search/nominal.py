"""What the caller believes about the modulation, and how a measurement compares with it."""

import cmath
from dataclasses import dataclass

from harmophase.arrays import TURN, wrap
from harmophase.modulation import carrier_phase


@dataclass(frozen=True)
class Nominal:
    """Any value may be absent. θ belongs to the record's index 0, and the first sample to `start_index`."""

    psi_m: float | None
    theta: float | None
    period: float | None
    period_is_exact: bool
    start_index: int
    drifting: bool = False
    """Give ψm a slope, and report it where the record begins."""

    def carrier_at(self, index: float, period: float) -> float:
        """The nominal carrier `index` samples after the first, if it has advanced at `period` since then."""
        first = carrier_phase(self.period or period, self.theta or 0.0, self.start_index, 1)[0]
        return float(first + TURN * index / period)

    def distance(self, psi_m: float, theta: float, index: float, period: float) -> float:
        """Radians between the nominal shifts and those with this θ at that index, on the nearer branch."""
        if self.psi_m is None:
            return 0.0
        return separation(
            psi_m, theta - self.carrier_at(index, period) if self.theta is not None else 0, self.psi_m
        )


def separation(psi_m: float, lead: float, other: float) -> float:
    """Radians between the shifts of two modulations, of which the first leads, on the nearer branch."""
    return abs(cmath.rect(psi_m, float(wrap(2 * lead)) / 2) - other)

"""Modulation parameters that change along a record."""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import BoolArray, FloatArray


def knot_before(knots: FloatArray, index: float) -> int:
    """The number of the first knot that an interpolation needs from `index` on."""
    return max(int(np.searchsorted(knots, index, "right")) - 1, 0)


@dataclass(frozen=True, eq=False)
class Drift:
    """ψm and θ at knots along the record: straight lines join the knots, and the outer values extend outward.

    θ is unwrapped and counted against the calibration's fixed N, so a drifting clock shows as a slope of θ.
    """

    index: FloatArray
    """The knots' sample indices in the record, rising."""
    psi_m: FloatArray
    """Radians, at each knot."""
    theta: FloatArray
    """Radians, at each knot."""
    samples_per_period: FloatArray
    """The local N that θ's slope amounts to."""
    held: BoolArray
    """True where the signal said nothing and the last good values were kept."""

    def at(self, index: FloatArray) -> tuple[FloatArray, FloatArray]:
        """ψm and θ at sample indices."""
        return np.interp(index, self.index, self.psi_m), np.interp(index, self.index, self.theta)

    def theta_rate(self, index: FloatArray, span: float) -> FloatArray:
        """θ's slope in radians a sample: the lesser of those within `span` samples on the two sides.

        So a step of θ, where samples were lost, is not taken for a slope.
        """
        behind, here, ahead = (np.interp(index + side * span, self.index, self.theta) for side in (-1, 0, 1))
        before, after = here - behind, ahead - here
        return np.where(np.abs(before) < np.abs(after), before, after) / span

    def between(self, start: float, stop: float) -> "Drift":
        """The knots from sample index `start` up to `stop`."""
        kept = (self.index >= start) & (self.index < stop)
        return Drift(
            self.index[kept],
            self.psi_m[kept],
            self.theta[kept],
            self.samples_per_period[kept],
            self.held[kept],
        )

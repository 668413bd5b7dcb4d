"""Simulated recordings, each with its true phase."""

from dataclasses import dataclass, replace

import numpy as np

from tests.benches import ALL_LINEAR, described
from tests.simulator import PLAIN, TURN, Hardware

PERIODS = 640
"""Enough for `calibrate=track` to begin tracking."""


@dataclass(frozen=True)
class Scene:
    """A bench, and a tone of `amplitude` radians about `mean` that takes `tone_periods` of the carrier."""

    hardware: Hardware
    amplitude: float = 3.0
    tone_periods: float = 200.0
    mean: float = 0.4

    @property
    def nominal(self):
        """What a data sheet would say."""
        hardware = self.hardware
        return {"psi_m": hardware.psi_m, "theta": hardware.theta, "samples_per_period": hardware.period}

    @property
    def phase(self):
        return self.hardware.tone(self.amplitude, self.tone_periods, self.mean)

    def count(self, periods):
        return round(periods * self.hardware.period)

    def samples(self, periods=PERIODS, seed=0):
        return self.hardware.record(self.phase, periods, seed)

    def drive(self, periods=PERIODS):
        return np.sin(TURN * np.arange(self.count(periods)) / self.hardware.period)

    def truth(self, index):
        """The phase as it leaves the detector, whose low-pass delays it."""
        return self.phase(index - described(self.hardware)[2])


SCENES = {
    "plain": Scene(PLAIN),
    "plain, N = 4": Scene(replace(PLAIN, period=4, psi_m=1.9, theta=0.0)),
    "plain, fast phase": Scene(replace(PLAIN, period=20), amplitude=20, tone_periods=100),
    "every linear fault": Scene(replace(ALL_LINEAR, ac_coupling=0.04)),
    "distorted fringe": Scene(replace(PLAIN, period=20, fringe={2: (0.15, 0.9)})),
    "shallow, crosstalk": Scene(
        replace(PLAIN, period=50.008, psi_m=1.38, light={1: (0.08, 1.0)}, crosstalk={1: (0.14, 0.5)})
    ),
}

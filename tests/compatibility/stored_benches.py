"""The simulated benches whose calibrations 0.2.0 saved in `released/0.2.0`."""

from dataclasses import dataclass, replace

import numpy as np

from tests.benches import ALL_LINEAR
from tests.compatibility.calls import RELEASED
from tests.simulator import PLAIN, TURN, Hardware, butterworth

FOLDER = RELEASED / "0.2.0"
SAMPLE_RATE = 200e3
PERIODS = 600


@dataclass(frozen=True)
class Case:
    hardware: Hardware
    reference: str | None = None
    amplitude: float = 3.0

    def phase(self, start=0):
        tone = self.hardware.tone(self.amplitude)
        return lambda index: tone(index + start)

    def record(self, periods=PERIODS, seed=0, start=0):
        """The detector's samples and the reference, or None, from the sample `start` of an endless run on."""
        turn = TURN * start / self.hardware.period
        hardware = replace(self.hardware, theta=self.hardware.theta + turn)
        detector = hardware.record(self.phase(start), periods, seed)
        drive = np.sin(TURN * np.arange(len(detector)) / hardware.period + turn)
        return detector, {None: None, "sine": drive, "pulse": np.tanh(5 * drive)}[self.reference]


CASES = {
    "every-linear-fault": Case(replace(ALL_LINEAR, ac_coupling=0.04)),
    "fringe": Case(replace(PLAIN, fringe={2: (0.15, 0.9), 3: (0.04, -0.4)})),
    "low-pass": Case(replace(PLAIN, poles=butterworth(3, 8))),
    "dark-offset": Case(replace(PLAIN, dark=4.0, light={1: (0.15, 1.0), 2: (0.03, 2.2)})),
    "fast-phase": Case(PLAIN, amplitude=150),
    "sine-reference": Case(replace(PLAIN, drive={2: (0.05, 0.7)}, crosstalk={1: (0.03, 0.5)}), "sine"),
    "pulse-reference": Case(PLAIN, "pulse"),
}
"""By the name of the saved calibration."""
PAIR = ("fringe", "low-pass")
"""The two channels of `calibrations.json`."""
RESULT = "sine-reference"
"""The bench of `result.*`, whose record has a gap."""

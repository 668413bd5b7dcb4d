"""Arrays of sensors behind one modulator, from the independent simulator."""

from dataclasses import dataclass, replace

import numpy as np

from tests.simulator import PLAIN, Hardware, phase_error
from tests.true_bench import rms


@dataclass(frozen=True, eq=False)
class SensorArray:
    samples: np.ndarray
    phases: list
    """For each channel, a function of the sample index."""
    hardware: list[Hardware]

    def errors(self, result):
        """Each channel's RMS error, with the sign, a constant and a delay left free; NaN without a phase."""
        return np.array(
            [
                rms(phase_error(result.index, found, phase)) if np.isfinite(found).any() else np.nan
                for found, phase in zip(result.phase, self.phases, strict=True)
            ]
        )

    def signs(self, result):
        """Of each live channel's phase against the true one."""
        pairs = zip(result.phase, self.phases, strict=True)
        return {
            np.sign(np.cov(found, phase(result.index))[0, 1])
            for found, phase in pairs
            if np.isfinite(found).all()
        }


def sensor_array(channels, bench=PLAIN, *, moving=2, dead=(), periods=600, seed=0, own=lambda rng: {}):
    """A few channels swing by radians, and the rest by 10 mrad. `own` draws what differs between their
    benches."""
    rng = np.random.default_rng(seed)
    lively, rows, phases, benches = rng.permutation(channels)[:moving], [], [], []
    for channel in range(channels):
        hardware = replace(bench, offset=rng.uniform(1.1, 3), **own(rng))
        phase = hardware.tone(
            3 if channel in lively else 0.01, rng.uniform(40, 200), rng.uniform(-np.pi, np.pi)
        )
        samples = hardware.record(phase, periods, rng.integers(2**32))
        rows.append(rng.uniform(0.3, 3) * (rng.normal(0, 1e-3, len(samples)) if channel in dead else samples))
        phases.append(phase)
        benches.append(hardware)
    return SensorArray(np.array(rows), phases, benches)

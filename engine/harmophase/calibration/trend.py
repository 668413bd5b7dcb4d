"""A Kalman filter for one slowly drifting value and its slope."""

import numpy as np

_AGILITY = 1e-4
"""Radians by which the slope is expected to change in one unit of time."""
_SURPRISE = 9.0


class Trend:
    """It averages vague measurements, and follows at once any that clearly leaves the forecast."""

    def __init__(self, value: float) -> None:
        self.value, self.slope, self._time = value, 0.0, 0.0
        self._covariance = np.diag([1.0, 1e-2])

    def at(self, time: float) -> float:
        return self.value + self.slope * (time - self._time)

    def stop(self) -> None:
        """Keep the last value from here on."""
        self.slope = 0.0

    def update(self, time: float, value: float, variance: float, slope: tuple[float, float]) -> None:
        """Take a measurement of the value and one of the slope, each with its variance."""
        span = time - self._time
        forward = np.array([[1, span], [0, 1]])
        wander = np.array([[span**3 / 3, span**2 / 2], [span**2 / 2, span]])
        state = np.array([self.at(time), self.slope])
        covariance = forward @ self._covariance @ forward.T + _AGILITY**2 * wander
        for row, (reading, noise) in enumerate([(value, variance), slope]):
            # A surprise may be a step or a turn: put it down to this one alone, so that nothing overshoots.
            if (surprise := (reading - state[row]) ** 2) > _SURPRISE * (covariance[row, row] + noise):
                covariance[row, row] += 100 * surprise
                covariance[1, 1] += surprise / span**2 if row == 0 else 0
            gain = covariance[row] / (covariance[row, row] + abs(noise) + 1e-20)
            state += gain * (reading - state[row])
            covariance -= np.outer(gain, covariance[row])
        self.value, self.slope = state.tolist()
        self._time, self._covariance = time, covariance

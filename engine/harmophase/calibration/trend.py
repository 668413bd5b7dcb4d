"""A Kalman filter for one slowly drifting value and its slope.

The state x = (value, slope) has the covariance P, and the slope takes a random walk. Over a time T,

    x ← F x,   P ← F P Fᵀ + q² [[T³/3, T²/2], [T²/2, T]],   F = [[1, T], [0, 1]].

A measurement z of the state's element i, with the variance R, has the innovation ν = z − x_i. Then

    K = P[:, i] ÷ (P[i, i] + R),   x ← x + K ν,   P ← P − K P[i, :].

It runs once for every block, and so is written out in plain numbers.
"""

_PROCESS_NOISE = 1e-4
"""q: radians by which the slope is expected to change in one unit of time. A thermal drift changes less."""
_INNOVATION_GATE = 3.0**2
"""An innovation beyond three of its standard deviations is a real step or turn, not noise."""
_REOPENING = 100.0
"""Times ν², added to P at the gate. The gain is then 0.99 or more, so the filter follows at once."""
_FIRST_VARIANCES = (1.0, 0.1**2)
"""So wide that the first measurement decides."""
_LEAST_VARIANCE = 1e-20


class Trend:
    """It averages vague measurements, and follows at once any that clearly leaves the forecast."""

    def __init__(self, value: float, slope: float = 0.0) -> None:
        self.value, self.slope, self._time = value, slope, 0.0
        self._covariance = (_FIRST_VARIANCES[0], 0.0, _FIRST_VARIANCES[1])

    def at(self, time: float) -> float:
        return self.value + self.slope * (time - self._time)

    def stop(self) -> None:
        """Keep the last value from here on, though the true one may go on drifting."""
        of_value, between, of_slope = self._covariance
        self.slope, self._covariance = 0.0, (of_value, between, of_slope + self.slope**2)

    def update(self, time: float, value: float, variance: float, slope: float, slope_variance: float) -> None:
        """Take a measurement of the value and one of the slope, each with its variance."""
        span, (of_value, between, of_slope) = time - self._time, self._covariance
        walk = _PROCESS_NOISE**2 * span
        of_value += span * (2 * between + span * (of_slope + walk / 3))
        between += span * (of_slope + walk / 2)
        of_slope += walk
        self.value, self._time = self.at(time), time

        innovation = value - self.value
        if innovation**2 > _INNOVATION_GATE * (of_value + variance):
            # Opening the value far wider than the slope keeps a step from overshooting.
            of_value += _REOPENING * innovation**2
            of_slope += (innovation / span) ** 2
        self.value, self.slope, of_value, between, of_slope = _corrected(
            self.value, self.slope, of_value, between, of_slope, innovation, variance
        )
        innovation = slope - self.slope
        if innovation**2 > _INNOVATION_GATE * (of_slope + slope_variance):
            of_slope += _REOPENING * innovation**2
        self.slope, self.value, of_slope, between, of_value = _corrected(
            self.slope, self.value, of_slope, between, of_value, innovation, slope_variance
        )
        self._covariance = (of_value, between, of_slope)


def _corrected(
    seen: float,
    other: float,
    of_seen: float,
    between: float,
    of_other: float,
    innovation: float,
    noise: float,
) -> tuple[float, float, float, float, float]:
    """The state and its covariance after a measurement of the element `seen`."""
    total = of_seen + abs(noise) + _LEAST_VARIANCE
    gain, other_gain = of_seen / total, between / total
    return (
        seen + gain * innovation,
        other + other_gain * innovation,
        of_seen * (1 - gain),
        between * (1 - gain),
        of_other - other_gain * between,
    )

"""How much of a small tone in the phase reaches the result: the gain by which a spectrum is corrected."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from harmophase.algorithms import DEFAULT_GUARDS, Scheme
from harmophase.algorithms.window import linear_part
from harmophase.analysis.exact import respond
from harmophase.analysis.inputs import Motion
from harmophase.analysis.setting import Setting, examined_lags
from harmophase.arrays import TURN, FloatArray, wrap
from harmophase.drift import Drift
from harmophase.interruption import checkpoint
from harmophase.model.harmonics import phasor
from harmophase.modulation import Modulation

Gain = Callable[[FloatArray, FloatArray], FloatArray]
"""From frequencies in cycles a sample, and the phases about which a small tone swings, to its gain."""

_DRIFT_KNOTS = 8
"""The gain changes by parts in a thousand as θ slides, so a few knots give its mean."""


@dataclass(frozen=True, eq=False)
class PhaseResponse:
    """An algorithm's gain followed by the decimation's. Nothing is computed until `at` is called."""

    algorithm: Gain
    step: float
    """Samples between the algorithm's phases, before decimation."""
    taps: FloatArray | None = None
    """Of the decimation's symmetric filter."""

    def at(self, frequency: FloatArray, phase: FloatArray) -> FloatArray:
        """The gain at frequencies in cycles a sample, for a small tone about the working points `phase`."""
        gain = np.abs(self.algorithm(frequency, phase))
        if (taps := self.taps) is None or len(taps) == 1:
            return gain
        time = (np.arange(len(taps)) - (len(taps) - 1) / 2) * self.step
        decimation = _series(lambda rate: np.cos(rate * time) @ taps, frequency, float(time[-1]))
        product: FloatArray = gain * np.abs(decimation(TURN * frequency))
        return product


@dataclass(frozen=True, eq=False)
class LinearGain:
    """The `Gain` of a linear algorithm.

    A small tone is a pair of ramps with the rates ±ν. With the bracket P + M exp(−2iφ0) of `exact` for each,

        gain = ½ [P(ν) + P*(−ν)] − ½ [M(−ν) r + M*(ν) r*],        r = the mean of exp(−2iφ0).

    So the gain depends on the working point φ0, unless the phase wanders over whole fringes.
    """

    scheme: Scheme
    modulation: Modulation
    drift: Drift | None = None

    def __call__(self, frequency: FloatArray, phase: FloatArray) -> FloatArray:
        working_point = phasor(-2 * phase).mean()
        each_knot = [self._series(psi_m, theta, frequency, working_point) for psi_m, theta in self._knots()]
        series, rate = sum(each_knot[1:], each_knot[0]) / len(each_knot), TURN * frequency
        gain: FloatArray = np.abs(series(rate) + series(-rate).conj()) / 2
        return gain

    def _series(self, psi_m: float, theta: float, frequency: FloatArray, working_point: complex) -> Chebyshev:
        """P − M* r* against the ramp's rate, as the mean over the windows' lags."""
        lags, bench = examined_lags(self.scheme, theta), linear_part(self.modulation.bench)
        windows, _ = Setting(self.scheme, theta, DEFAULT_GUARDS, lags, bench, True).design(np.array([psi_m]))
        regular = np.isfinite(windows.noise)

        def one_ramp(rate: float) -> Any:
            bracket = respond(windows, motion=Motion(rate))
            values = bracket.direct - (bracket.mirror * working_point).conj()
            return values[regular].mean() if regular.any() else 1.0

        return _series(one_ramp, frequency, self.scheme.length / 2)

    def _knots(self) -> list[tuple[float, float]]:
        if self.drift is None or not len(self.drift.index):
            return [(self.modulation.psi_m, float(wrap(self.modulation.theta)))]
        psi_m, theta = self.drift.at(np.linspace(self.drift.index[0], self.drift.index[-1], _DRIFT_KNOTS))
        return list(zip(psi_m.tolist(), wrap(theta).tolist(), strict=True))


def _series(transform: Callable[[float], Any], frequency: FloatArray, reach: float) -> Chebyshev:
    """A window's Fourier transform, a function of radians a sample, as a series that holds for ±`frequency`.

    The window reaches `reach` samples from its centre, which bounds how fast its transform can change.
    """
    limit = TURN * float(np.abs(frequency).max()) or 1 / reach
    degree = math.ceil(limit * reach + 5 * math.cbrt(limit * reach) + 6)

    def values(nodes: FloatArray) -> Any:
        found = []
        for node in nodes:
            checkpoint()
            found.append(transform(limit * node))
        return np.array(found)

    return Chebyshev(chebyshev.chebinterpolate(values, degree), domain=(-limit, limit))

"""How much of a small tone in the phase reaches the result: the gain by which a spectrum is corrected."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from harmophase.algorithms import DEFAULT_GUARDS, Scheme
from harmophase.algorithms.window import linear_part
from harmophase.analysis.exact import respond
from harmophase.analysis.inputs import Motion
from harmophase.analysis.setting import Setting
from harmophase.arrays import TURN, ComplexArray, FloatArray, wrap
from harmophase.drift import Drift
from harmophase.interruption import checkpoint
from harmophase.model import IDEAL_BENCH, Bench
from harmophase.model.harmonics import phasor
from harmophase.modulation import Modulation

Gain = Callable[[FloatArray, FloatArray], FloatArray]
"""From frequencies in cycles a sample, and the phases about which a small tone swings, to its gain."""

_DRIFT_KNOTS = 8
"""The gain changes by parts in a thousand as θ slides, so a few knots give its mean."""
_LAGS, _LAG_SAMPLES, _LAGS_SEEN = 24, 1000, 4096
"""The lags that are averaged, fewer at a large N where they matter less, and the windows they stand for."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples spread evenly over a record, and fall in step with no N."""
_LARGEST_FAST_TONE = 50.0
"""Radians. A larger tone must be so slow, to be unwrapped at all, that its gain is a small tone's."""
_SMALL_TONE = 1e-3
_LARGEST_COMPRESSION = 0.2
"""A tone whose size changes its gain by more than this share is no longer followed."""
_CENTRES = 257
_ITERATIONS = 4


@dataclass(frozen=True, eq=False)
class PhaseResponse:
    """An algorithm's gain followed by the decimation's. Nothing is computed until `at` is called."""

    algorithm: Gain
    step: float
    """Samples between the algorithm's phases, before decimation."""
    taps: FloatArray | None = None
    """Of the decimation's symmetric filter."""

    def over(self, first: float, last: float) -> "PhaseResponse":
        """The response of the phases between these sample indices."""
        if not isinstance(self.algorithm, LinearGain):
            return self
        return replace(self, algorithm=replace(self.algorithm, span=(first, last)))

    def at(self, frequency: FloatArray, phase: FloatArray) -> FloatArray:
        """The gain at frequencies in cycles a sample, for a small tone about the working points `phase`."""
        gain = np.abs(self.algorithm(frequency, phase))
        if (taps := self.taps) is None or len(taps) == 1:
            return gain
        time = (np.arange(len(taps)) - (len(taps) - 1) / 2) * self.step
        decimation = _series(lambda rate: np.cos(rate * time) @ taps, TURN * frequency, float(time[-1]))
        product: FloatArray = gain * np.abs(decimation(TURN * frequency))
        return product

    def true_amplitude(self, frequency: float, amplitude: float, centres: FloatArray) -> float:
        """A tone's amplitude, from what it would be if its gain were a small tone's.

        `centres` are the phases about which it swings.
        """
        if not isinstance(self.algorithm, LinearGain) or amplitude > _LARGEST_FAST_TONE:
            return amplitude
        return self.algorithm.true_amplitude(frequency, amplitude, centres)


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
    span: tuple[float, float] = (0.0, 1e9)
    """The sample indices over which the gain is averaged."""

    def __call__(self, frequency: FloatArray, phase: FloatArray) -> FloatArray:
        working_point, rate = phasor(-2 * phase).mean(), TURN * frequency
        both, lags, bench = (
            np.array([rate, -rate]),
            (*self._lags().tolist(),),
            linear_part(self.modulation.bench),
        )
        each_knot = [_at_rates(self.scheme, *knot, lags, bench, both.tobytes()) for knot in self._knots()]
        direct, mirror = np.mean(each_knot, axis=0).reshape(2, *both.shape)
        ahead, behind = direct - (mirror * working_point).conj()
        gain: FloatArray = np.abs(ahead + behind.conj()) / 2
        return gain

    def true_amplitude(self, frequency: float, amplitude: float, centres: FloatArray) -> float:
        """See `PhaseResponse`. A tone of any size is a sum of ramps: exp(i A sin α) = Σ Jn(A) exp(i n α)."""
        from scipy.special import jv

        highest = math.ceil(IDEAL_BENCH.bandwidth(amplitude * (1 + _LARGEST_COMPRESSION))) + 2
        orders = np.arange(-highest, highest + 1, dtype=np.float64)
        angles, rates = np.arange(4 * highest) * (TURN / (4 * highest)), TURN * frequency * orders
        lags, bench = (*self._lags().tolist(),), linear_part(self.modulation.bench)
        direct, mirror = _at_rates(self.scheme, *self._knots()[0], lags, bench, rates.tobytes())
        turns = phasor(-2 * centres[:: -(-len(centres) // _CENTRES), None])
        lines = phasor(np.outer(orders, angles))

        def gain(size: float) -> float:
            ramps = jv(orders, size)[:, None] * lines
            sums = direct @ ramps + (mirror @ ramps.conj()) * turns
            error = np.angle(sums * phasor(-size * np.sin(angles)))
            return float(abs(1 + 2j * (error * phasor(-angles)).mean() / size))

        size, small = amplitude, gain(_SMALL_TONE)
        for _ in range(_ITERATIONS if amplitude > _SMALL_TONE else 0):
            change = np.clip(small / gain(size) - 1, -_LARGEST_COMPRESSION, _LARGEST_COMPRESSION)
            size = amplitude * (1 + float(change))
        return size

    def _lags(self) -> FloatArray:
        """Quantiles of the lags that occur. Near a whole N, a short record sees only a few of all."""
        step = self.scheme.step
        if step == int(step):
            return np.zeros(1)
        first, last = ((index - self.scheme.centre) / step for index in self.span)
        windows = np.rint(first + (last - first) * (np.arange(_LAGS_SEEN) * _GOLDEN_RATIO % 1))
        count = max(2, min(_LAGS, int(_LAG_SAMPLES / step)))
        return np.quantile(
            wrap(TURN * windows * (step % 1)) / TURN, (np.arange(count) + 0.5) / count, method="nearest"
        )

    def _knots(self) -> list[tuple[float, float]]:
        if self.drift is None or not len(self.drift.index):
            return [(self.modulation.psi_m, float(wrap(self.modulation.theta)))]
        psi_m, theta = self.drift.at(np.linspace(*self.span, _DRIFT_KNOTS))
        return list(zip(psi_m.tolist(), wrap(theta).tolist(), strict=True))


@lru_cache(maxsize=8)
def _at_rates(
    scheme: Scheme, psi_m: float, theta: float, lags: tuple[float, ...], bench: Bench, rates: bytes
) -> ComplexArray:
    """P and M at these rates. The channels of an array ask for the same ones, which are bytes so as to be a
    key."""
    values = np.frombuffer(rates)
    # A round limit lets tones of different frequencies share one series.
    fastest = math.ldexp(1, math.frexp(float(np.abs(values).max()))[1])
    return np.array([each(values) for each in _ramps(scheme, psi_m, theta, lags, bench, fastest)])


@lru_cache(maxsize=32)
def _ramps(
    scheme: Scheme, psi_m: float, theta: float, lags: tuple[float, ...], bench: Bench, fastest: float
) -> tuple[Chebyshev, Chebyshev]:
    """P and M against a ramp's rate, as the mean over the windows' lags."""
    windows, _ = Setting(scheme, theta, DEFAULT_GUARDS, np.array(lags), bench, True).design(np.array([psi_m]))
    regular, rates, reach = np.isfinite(windows.noise), np.array([fastest]), scheme.length / 2

    @cache
    def bracket(rate: float) -> tuple[complex, complex]:
        found = respond(windows, motion=Motion(rate))
        return (found.direct[regular].mean(), found.mirror[regular].mean()) if regular.any() else (1, 0)

    direct = _series(lambda rate: bracket(rate)[0], rates, reach)
    return direct, _series(lambda rate: bracket(rate)[1], rates, reach)


def _series(transform: Callable[[float], Any], rates: FloatArray, reach: float) -> Chebyshev:
    """A window's Fourier transform, a function of radians a sample, as a series that holds for ±`rates`.

    The window reaches `reach` samples from its centre, which bounds how fast its transform can change.
    """
    limit = float(np.abs(rates).max()) or 1 / reach
    degree = math.ceil(limit * reach + 5 * math.cbrt(limit * reach) + 6)

    def values(nodes: FloatArray) -> Any:
        found = []
        for node in nodes:
            checkpoint()
            found.append(transform(limit * node))
        return np.array(found)

    return Chebyshev(chebyshev.chebinterpolate(values, degree), domain=(-limit, limit))

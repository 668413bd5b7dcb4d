"""How many poles the detector's low-pass needs, and where they lie.

At a flat response the signal does not change with a first pole to first order, so a fit cannot start there.
The samples are therefore asked about smooth trial changes b_j of the response, in which they are linear:
H′ / H − 1 = Σ c_j b_j. That gives the misfit as a quadratic form in c, and each all-pole filter is then
fitted to that form, without touching the samples again.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from harmophase.arrays import FloatArray
from harmophase.model import DetectorResponse, SignalModel
from harmophase.model.parameters import LOW_PASS, PSI
from harmophase.numerics.stepwise import NONLINEAR_SHARE, price

PROBES = 8
"""A delay and seven all-pass sections: enough for four poles within the signal's band."""
_PRICED_PARAMETERS = 3
"""A pole is searched for, not only fitted, so it is priced as this many parameters."""
_LINE_FLOOR = 1e-4
"""Of Um. It keeps the weakest lines in the projection, so that no probe is left undetermined."""
_START_CORNERS = np.geomspace(0.25, 8, 6)
"""In units of the probes' scale."""
_LARGEST = 1e3
"""Bounds the scaled coefficients: four poles at a fifth of the scale."""
_HIGHEST_PEAK, _PEAK_POINTS = 1.25, 64
"""Detectors peak by 2 dB at most within the signal's band. A sharper resonance only imitates other faults."""
_EVALUATIONS, _TOLERANCE = 30, 1e-4
"""The result only starts the fit on the samples, so it need not be exact."""


def low_pass_price(poles: int) -> float:
    """In χ². The poles are one fault, and so dearer together than one but cheaper than as many harmonics."""
    return price(_PRICED_PARAMETERS * poles) if poles else 0.0


@dataclass(frozen=True, eq=False)
class ResponseSearch:
    model: SignalModel

    @property
    def _scale(self) -> float:
        """Twice the highest strong harmonic, which spreads the probes' zeros over the signal's band."""
        return 2 * (float(self.model.values[PSI]) + 1)

    def probes(self, frequency: FloatArray) -> NDArray[np.complex128]:
        s = 1j * frequency / self._scale
        all_pass = ((1 - s) / (1 + s)) ** np.arange(1, PROBES)[:, None]
        return np.concatenate([s[None], all_pass - 1])

    @cached_property
    def _projection(self) -> tuple[FloatArray, NDArray[np.complex128]]:
        """Frequencies, and the matrix M that gives c = Re(M · H′) − Re(M · H) from a response at them."""
        bench = self.model.bench
        strengths = bench.line_strengths(float(self.model.values[PSI]))[1:]
        frequency = np.arange(1.0, len(strengths) + 1)
        weights = strengths * np.abs(bench.response.at(frequency)) + _LINE_FLOOR
        weighted = self.probes(frequency) * weights
        real, imaginary = np.split(np.linalg.pinv(np.hstack([weighted.real, weighted.imag]).T), 2, axis=1)
        return frequency, (real - 1j * imaginary) * weights / bench.response.at(frequency)

    def is_physical(self, response: DetectorResponse) -> bool:
        frequency = np.linspace(0, self._scale, _PEAK_POINTS)
        return bool(np.abs(response.at(frequency)).max() <= _HIGHEST_PEAK)

    def best_low_pass(self, equations: FloatArray, most_poles: int) -> tuple[tuple[float, ...], float]:
        """The low-pass of least cost, and that cost, from the probes' bordered equations in χ²."""
        from scipy.optimize import least_squares

        (frequency, projection), present = self._projection, self.model.bench.response
        sizes, directions = np.linalg.eigh(equations)
        root = np.sqrt(np.maximum(sizes, 0))[:, None] * directions.T
        floor = float(
            np.square(root[:, -1] - root[:, :-1] @ np.linalg.lstsq(root[:, :-1], root[:, -1])[0]).sum()
        )
        by_gain = -root[:, :-1] @ projection
        fixed = root[:, -1] - (by_gain @ present.at(frequency)).real
        units = self._scale ** -np.arange(1.0, LOW_PASS.orders.stop)

        def response(scaled: FloatArray) -> DetectorResponse:
            return replace(present, low_pass=tuple(scaled * units[: len(scaled)]))

        def residual(scaled: FloatArray) -> FloatArray:
            values: FloatArray = fixed + (by_gain @ response(scaled).at(frequency)).real
            return values

        def jacobian(scaled: FloatArray) -> FloatArray:
            trial = response(scaled)
            slopes = [trial.by_low_pass(order + 1, frequency) * units[order] for order in range(len(scaled))]
            values: FloatArray = (by_gain @ (np.array(slopes) * trial.at(frequency)).T).real
            return values

        def misfit(scaled: FloatArray) -> float:
            return float(np.square(residual(scaled)).sum())

        best = last = np.empty(0)
        least = misfit(best)
        for count in LOW_PASS.orders[:most_poles]:
            if least <= floor + low_pass_price(count):
                break
            fresh = min((start for corner in _START_CORNERS for start in _filters(count, corner)), key=misfit)
            known = (
                np.array(present.low_pass) / units[:count]
                if len(present.low_pass) == count
                else np.append(last, 0)
            )
            solutions = [
                least_squares(
                    residual,
                    np.clip(start, -_LARGEST, _LARGEST),
                    jacobian,
                    bounds=(-_LARGEST, _LARGEST),
                    x_scale="jac",
                    ftol=_TOLERANCE,
                    max_nfev=_EVALUATIONS,
                ).x
                for start in ([fresh, known] if known.any() else [fresh])
            ]
            last = min(solutions, key=misfit)
            if (cost := misfit(last) + low_pass_price(count)) < least and self.is_physical(response(last)):
                best, least = last, cost
        # A long move is forecast poorly, so it gets the benefit of the doubt; the fit on the samples decides.
        doubt = NONLINEAR_SHARE * (float(equations[-1, -1]) - floor)
        return tuple(response(best).low_pass), max(least - doubt, floor + low_pass_price(len(best)))


def _filters(count: int, corner: float) -> list[FloatArray]:
    """The coefficients of equal real poles and of a Butterworth filter: the softest and the sharpest."""
    butterworth = np.exp(1j * math.pi * (np.arange(count) + (count + 1) / 2) / count)
    denominators = (polynomial.polyfromroots(corner * poles).real for poles in (-np.ones(count), butterworth))
    return [each[1:] / each[0] for each in denominators]

"""What an algorithm assumes about a window of samples, and the linear model that follows from it.

The fringe is Um Re[exp(iφ) g exp(is)]. It is linear in Um sin φ and Um cos φ whatever the drive, the light
and the detector's filter do, so weights can take those into account. A fringe's harmonics they cannot.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.algorithms.detection import Periodic, carrier_harmonics, filtered, taylor_gains
from harmophase.arrays import ComplexArray, FloatArray
from harmophase.model import Bench
from harmophase.model.harmonics import phasor

_LARGEST_TIED_CROSSTALK = 0.3
"""Crosstalk ÷ U0 up to which U0 measures it. Beyond, a drift of the offset would leak into the phase."""
_REFERENCE_NOISE = 1e-3
"""σ/Um. A background is rejected as far as that costs less in noise than it saves in error at this level."""


def linear_part(bench: Bench) -> Bench:
    """The terms that weights can correct."""
    return replace(bench, fringe=()) if bench.fringe else bench


def is_ideal(bench: Bench) -> bool:
    return bench.is_basic and not bench.light


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The samples' response to each unknown."""

    rows: FloatArray
    """Shape (..., unknowns, Q). The first three unknowns are Um sin φ, Um cos φ and the offset."""
    slack: FloatArray
    """For each unknown, 0 if the weights must reject it wholly; else the noise's variance ÷ its square."""


@dataclass(frozen=True, eq=False)
class Window:
    """The first four arrays have the shape (..., Q), and the other two broadcast against them."""

    time: FloatArray
    """Samples from the instant to which the phase belongs."""
    carrier: FloatArray
    shifts: FloatArray
    gain: FloatArray
    """Intensity modulation's factor."""
    psi_m: FloatArray
    advance: FloatArray
    """The carrier's radians a sample."""
    bench: Bench

    @property
    def length(self) -> int:
        return int(self.time.shape[-1])

    @property
    def reach(self) -> FloatArray:
        """`time` as a share of half the window."""
        return self.time / (self.length / 2)

    def model(self, order: int = 0) -> LinearModel:
        """U0 + Re[(c0 + c1 t + … + cp t^p) exp(is)] as this bench shows it, for p = `order`."""
        steady, *moving = (np.stack([-each.imag, each.real], axis=-2) for each in self.fringe(order))
        offset, others, slack = self._background(order)
        single = [np.broadcast_to(each, self.time.shape)[..., None, :] for each in (offset, *others)]
        rows = np.concatenate([steady, single[0], *moving, *single[1:]], axis=-2)
        return LinearModel(rows, np.append(np.zeros(rows.shape[-2] - 1), slack))

    def fringe(self, order: int = 0, factor: Periodic | None = None) -> list[ComplexArray]:
        """h ∗ [reach^p g exp(is)] for each p up to `order`, times any `factor` of the carrier's phasor."""
        bench = self.bench
        if bench.response.is_flat:
            values = phasor(self.shifts) * self.gain if bench.light else phasor(self.shifts)
            powers: list[Any] = [values * factor(phasor(_compact(self.carrier))) if factor else values]
            for _ in range(order):
                powers.append(powers[-1] * self.reach)
            return powers

        def waveform(turn: ComplexArray) -> ComplexArray:
            values: ComplexArray = bench.gain(turn) * phasor(self.psi_m * bench.shift(turn))
            return values * factor(turn) if factor else values

        terms = np.moveaxis(self._filtered(waveform, order), -2, 0)
        unit = 1 / (1j * self.advance * self.length / 2)
        return [
            np.asarray(
                sum(math.perm(p, j) * unit**j * terms[j] * self.reach ** (p - j) for j in range(p + 1))
            )
            for p in range(order + 1)
        ]

    def _background(self, order: int) -> tuple[FloatArray, list[FloatArray], float]:
        """What the samples hold besides the fringe: the offset's row, further rows, and the last one's slack.

        The light's modulation is in proportion to U0, and `visibility` ties the crosstalk to U0 too, so that
        one row serves. Where U0 cannot be seen, they are an unknown of their own, which costs noise.
        """
        bench = self.bench
        if not bench.crosstalk and bench.response.is_flat:
            return self.gain, [], 0.0

        def waveform(turn: ComplexArray) -> Any:
            return bench.gain(turn) + bench.visibility * bench.pickup(turn)

        if bench.response.is_flat:
            per_offset = waveform(phasor(_compact(self.carrier)))
        else:
            per_offset = self._filtered(waveform, 0)[..., 0, :].real
        crosstalk = sum(each.size for each in bench.crosstalk)
        if not bench.response.ac_coupling and crosstalk * abs(bench.visibility) <= _LARGEST_TIED_CROSSTALK:
            return per_offset, [], 0.0
        # Behind AC coupling the baseline depends on the phase's past, so it is as free as the fringe.
        baseline = [self.reach**p for p in range(1, order + 1)] if bench.response.ac_coupling else []
        size = crosstalk + sum(each.size for each in bench.light) / abs(bench.visibility)
        if not size:
            return np.ones(()), baseline, 0.0
        size = max(size, _REFERENCE_NOISE)
        ripple = (per_offset - 1) / (bench.visibility * size)
        return np.ones(()), [*baseline, ripple], (_REFERENCE_NOISE / size) ** 2

    def _filtered(self, waveform: Periodic, degree: int) -> ComplexArray:
        orders = carrier_harmonics(self.bench, float(np.abs(self.psi_m).max()), self.length)
        gains = taylor_gains(self.bench.response, orders, degree)
        return filtered(waveform, _compact(self.carrier), orders, gains)


def _compact(array: NDArray[Any]) -> NDArray[Any]:
    """A broadcast array without its repetitions."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]

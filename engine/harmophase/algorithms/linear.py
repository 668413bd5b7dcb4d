"""An algorithm as data, and the recipe that yields that data for given modulation parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harmophase.algorithms.window import Window, linear_part
from harmophase.arrays import TURN, FloatArray
from harmophase.model import IDEAL_BENCH, Bench
from harmophase.model.harmonics import phasor
from harmophase.problems import ResultWarning


@dataclass(frozen=True, eq=False)
class LinearAlgorithm:
    """Weights that turn a window of Q samples into Um sin φ, Um cos φ and U0.

    Leading axes, if any, run over variants (values of ψm, positions of the window). The weights are NaN
    where the algorithm is singular.
    """

    name: str
    weights: FloatArray
    """Shape (..., 3, Q): the rows a, b and the offset's."""
    window: Window
    step: float
    """Samples between windows."""
    samples_per_period: float

    @property
    def a(self) -> FloatArray:
        return self.weights[..., 0, :]

    @property
    def b(self) -> FloatArray:
        return self.weights[..., 1, :]

    @property
    def centre(self) -> float:
        return (int(self.weights.shape[-1]) - 1) / 2

    @property
    def noise(self) -> FloatArray:
        """Phase noise in units of σ/Um, as the RMS over φ. Infinite where the algorithm is singular."""
        rms = np.sqrt(np.square(self.weights[..., :2, :]).sum(axis=(-2, -1)) / 2)
        return np.where(np.isnan(rms), np.inf, rms)

    @property
    def noise_gain(self) -> FloatArray:
        """`noise` relative to √(2/N), which one period of ideally spread shifts would give."""
        gain: FloatArray = self.noise * np.sqrt(self.samples_per_period / 2)
        return gain


@dataclass(frozen=True, eq=False)
class Scheme:
    """A recipe for weights: a window's length and step, and a function from a `Window` to its weights."""

    name: str
    length: int
    step: float
    samples_per_period: float
    weigh: Callable[[Window], FloatArray]
    order: int | None = None
    own_shifts: FloatArray | None = None
    """The shifts where they are not harmonic; ψm and θ then play no part."""
    singular_at_multiples_of_pi: bool = False
    warnings: tuple[ResultWarning, ...] = ()

    @property
    def centre(self) -> float:
        """Where the first phase belongs, in samples from the first window's start."""
        return (self.length - 1) / 2

    def design(
        self,
        psi_m: ArrayLike,
        theta: ArrayLike = 0.0,
        *,
        bench: Bench = IDEAL_BENCH,
        lag: ArrayLike = 0.0,
        theta_rate: ArrayLike = 0.0,
    ) -> LinearAlgorithm:
        """The algorithm for these parameters, which broadcast against each other.

        `lag`, within ±½, is how many samples the phase's instant lies behind the window's middle; it
        changes from window to window when N is fractional. `theta_rate` is θ's drift in radians a sample.

        The weights correct all of `bench` but the fringe's shape. They expect samples less the dark offset.
        """
        bench = linear_part(bench)
        psi_m, theta, lag, theta_rate = (
            np.asarray(value, dtype=np.float64)[..., None] for value in (psi_m, theta, lag, theta_rate)
        )
        advance = TURN / self.samples_per_period
        time = np.arange(self.length) - self.centre - lag
        carrier = theta + advance * self.centre + (advance + theta_rate) * time
        turn = phasor(carrier)
        shifts = psi_m * bench.shift(turn) if self.own_shifts is None else self.own_shifts + 0 * psi_m
        time, carrier, shifts, gain = np.broadcast_arrays(time, carrier, shifts, bench.gain(turn))
        window = Window(time, carrier, shifts, gain, psi_m, advance + theta_rate, bench)
        return LinearAlgorithm(self.name, self.weigh(window), window, self.step, self.samples_per_period)

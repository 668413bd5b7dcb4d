"""What else falls on the detector: further beams, and sines that interfere.

Each such source adds Re(Z · pattern) to the samples. Its pattern exp(i s) is fixed by a few constants, and
Z = Um exp(iφ) moves slowly. A beam's pattern is multiplied by the light's gain too.
"""

from dataclasses import dataclass

import numpy as np

from harmophase.arrays import TURN, FloatArray
from harmophase.checks import check_between, finite, positive
from harmophase.model.bench import Bench
from harmophase.model.harmonics import Waveform, phasor
from harmophase.model.parameters import DEPTH, SPUR, Family

MOST_BEAMS, MOST_SPURS = 4, 2
"""The strongest beam counts too."""
_DEEPEST = 1e4


@dataclass(frozen=True)
class Beam:
    """A further beam on the same detector.

    Attributes:
        psi_m: Its modulation amplitude, in radians.
        theta: Its carrier's phase at the record's index 0, in radians.
        samples_per_period: Its N. A beam with exactly the strongest one's N has the same modulator, and so
            the same drive and the same drift.
        amplitude: Its Um, in the samples' unit.
    """

    psi_m: float
    theta: float
    samples_per_period: float
    amplitude: float

    def __post_init__(self) -> None:
        check_between("beams", positive("beams", self.psi_m), 0, _DEEPEST)
        check_between("beams", self.samples_per_period, 2, np.inf)
        finite("beams", self.theta)
        positive("beams", self.amplitude)


@dataclass(frozen=True)
class Spur:
    """A sine that interferes at a frequency of its own.

    Attributes:
        samples_per_period: The samples in one of its periods.
        amplitude: In the samples' unit.
    """

    samples_per_period: float
    amplitude: float

    def __post_init__(self) -> None:
        check_between("interference", self.samples_per_period, 2, np.inf)
        positive("interference", self.amplitude)


@dataclass(frozen=True, eq=False)
class Source:
    """One source at each sample, in the terms of its family's parameters."""

    family: Family
    depth: Waveform | float
    """Radians."""
    turn: Waveform
    """Its carrier's phasor."""
    shift: Waveform
    """s ÷ `depth`."""
    pattern: Waveform

    @classmethod
    def of(
        cls,
        family: Family,
        values: FloatArray,
        bench: Bench,
        carrier: tuple[FloatArray, Waveform, Waveform | float],
    ) -> "Source":
        """`carrier` holds the samples since the origin, and the strongest beam's phasor and ψm."""
        time, turn, psi_m = carrier
        numbers, real = values.tolist(), turn.real.dtype
        if family is DEPTH:
            depth, turn = psi_m * numbers[0], turn * complex(phasor(numbers[1]))
            shift = bench.shift(turn)
        else:
            depth, theta, rate = (0.0, 0.0, *numbers) if family is SPUR else numbers
            turns = (theta + rate * time) / TURN
            turn = phasor((TURN * (turns - np.rint(turns))).astype(real))
            shift = turn.imag
        return cls(family, depth, turn, shift, turn if family is SPUR else phasor(depth * shift))

    def slopes(self, gain: Waveform) -> list[Waveform]:
        """∂u/∂X and ∂u/∂Y, where Z = X + iY."""
        lit = 1 if self.family is SPUR else gain
        return [self.pattern.real * lit, self.pattern.imag * -lit]

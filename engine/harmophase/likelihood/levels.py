"""How well a modulation tells the phase from the light's levels, and what stands in where it does not."""

import math
from dataclasses import dataclass

import numpy as np

from harmophase.arrays import TURN, FloatArray
from harmophase.likelihood.knots import LEVEL_PERIODS, ratio
from harmophase.modulation import Modulation

_SHALLOW = 2.0
"""The mean holds this many times the weaker quadrature's power from a ψm of about 1.55 down."""
_WEAK_QUADRATURE, _STIFFENING_A_DECADE, _MOST_DECADES = 0.03, 0.8, 3
"""Below this power (ψm near 1), a phase near half the carrier can pass for its own mirror image about that
frequency, and the steps diverge. The phase's band then narrows by so much for each decade."""
_LEAST_SAMPLES, _LEAST_IF_SHALLOW = 4.0, 9.0
"""For each independent value of the phase. Fewer cannot carry it, both levels and a residual; and the large
mean of a shallow modulation is aliased into the phase's band."""
_ROUGH = 0.1
"""A residual ÷ Um at which the weaker quadrature of a shallow modulation begins to drown."""
_DEEPEST_HELD = 2.0
"""Beyond this ψm the local mean holds too little of the fringe to be of help."""
_DISTORTED, _DROWNED, _FLATTENED = 0.1, 0.3, 0.1
"""A fringe whose harmonics add up to more than the first has flat parts. The offset is held if the residual
exceeds the second times the RMS slope left there, or if under the third of a sine's information is left."""
_ANGLES = 96
_CONTRADICTED = (1.3, 2.0)
"""No fringe moves the local mean by more Um than the first. By the second, a known offset is given up."""


@dataclass(frozen=True)
class KnownLevels:
    """What a calibration measured, in the samples' unit.

    The levels are always fitted anew along the record, but for one case. A rough or distorted signal with a
    shallow modulation shows cos φ only in its local mean, and the offset is then held.
    """

    offset: float
    """U0 plus the dark offset."""
    amplitude: float
    residual: float
    """RMS ÷ Um."""

    def are_needed(self, modulation: Modulation, quadratures: "QuadratureStrength", narrowing: float) -> bool:
        noise = self.residual / math.sqrt(narrowing)
        if not self.amplitude or modulation.psi_m > _DEEPEST_HELD:
            return False
        if quadratures.is_shallow and noise > _ROUGH:
            return True
        if sum(each.size for each in modulation.bench.fringe) <= _DISTORTED:
            return False
        information = _least_information(modulation)
        return noise > _DROWNED * math.sqrt(information) or information < _FLATTENED * quadratures.weakest


def _least_information(modulation: Modulation) -> float:
    """The least mean square, over φ, of the part of the fringe's slope that the levels cannot mimic."""
    angles = np.linspace(0, TURN, _ANGLES, endpoint=False)
    bench = modulation.bench
    curves = bench.fringe_at(angles[:, None] + modulation.psi_m * bench.shift(angles))
    fringe, slope = (each - each.mean(axis=1, keepdims=True) for each in curves)
    mimicked = ratio(np.mean(slope * fringe, axis=1) ** 2, np.mean(fringe**2, axis=1))
    return max(float((np.mean(slope**2, axis=1) - mimicked).min()), 0.0)


def held_share(departure: FloatArray, amplitude: float) -> FloatArray:
    """1 where the local mean's departure from the known offset can be the fringe's, falling to 0 beyond."""
    share: FloatArray = np.interp(np.abs(departure), np.multiply(_CONTRADICTED, abs(amplitude)), (1.0, 0.0))
    return share


@dataclass(frozen=True)
class QuadratureStrength:
    """Powers ÷ Um² of the still fringe cos(φ + s), over φ."""

    weakest: float
    """The least variance. It is the information on φ, a quarter turn away, when the offset is unknown."""
    in_mean: float
    """The most that the mean holds, J₀(ψm)² for a sine."""

    @classmethod
    def of(cls, shift: FloatArray) -> "QuadratureStrength":
        """From the modulation s at the samples of a few periods."""
        parts = np.stack([np.cos(shift), np.sin(shift)]).reshape(2, -1)
        weakest = np.linalg.eigvalsh(np.cov(parts, bias=True))[0]
        return cls(max(float(weakest), np.finfo(float).eps), float(np.sum(parts.mean(axis=1) ** 2)))

    @classmethod
    def of_modulation(cls, modulation: Modulation) -> "QuadratureStrength":
        carrier = modulation.carrier(0, round(LEVEL_PERIODS * modulation.samples_per_period))
        return cls.of(modulation.psi_m * modulation.bench.shift(carrier))

    @property
    def is_shallow(self) -> bool:
        return self.in_mean > _SHALLOW * self.weakest

    def stiffening(self, samples_per_period: float) -> float:
        """By how much the phase's band must be narrower than usual for the fit to be stable."""
        decades = -math.log10(max(self.weakest / _WEAK_QUADRATURE, 10.0**-_MOST_DECADES))
        least = _LEAST_IF_SHALLOW if self.is_shallow else _LEAST_SAMPLES
        return max(1.0, least / samples_per_period, 1 + _STIFFENING_A_DECADE * decades)

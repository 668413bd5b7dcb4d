"""The table of the model's parameters, which lays out the vector that a fit works on.

The vector begins with the basic parameters, which every model has. Those of its further terms follow.
Levels are in a unit that makes Um about 1.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Parameter:
    name: str
    unit: str
    prior: float
    """The standard deviation of a wide Gaussian prior. It holds only what the samples leave open."""


BASIC = (
    Parameter("psi_m", "rad", 1.0),
    Parameter("theta", "rad", 1.0),
    Parameter("carrier_rate", "rad a sample", math.inf),
    Parameter("offset", "level, U0 + dark", 10.0),
    Parameter("amplitude", "level", 10.0),
    Parameter("light_sin", "m1 cos β1", 0.3),
    Parameter("light_cos", "m1 sin β1", 0.3),
    Parameter("dark_offset", "level", math.inf),
    Parameter("psi_m_rate", "rad a sample", math.inf),
)
PSI, THETA, RATE, OFFSET, AMPLITUDE, LIGHT_SIN, LIGHT_COS, DARK, PSI_RATE = range(len(BASIC))
LEVELS = slice(OFFSET, AMPLITUDE + 1)
LIGHT = slice(LIGHT_SIN, LIGHT_COS + 1)


@dataclass(frozen=True)
class Family:
    """Terms that differ only in their order."""

    name: str
    """The field of `Bench`, or of its response, that holds them."""
    effect: str
    """The fault that a calibration reports them as."""
    orders: range
    """Those that a calibration may fit."""
    parts: tuple[str, ...]
    unit: str
    prior: float


_COMPLEX = ("real", "imaginary")
"""The parts of `Harmonic.coefficient`."""
DRIVE = Family("drive", "drive_distortion", range(2, 65), _COMPLEX, "share of ψm", 0.3)
HIGHER_LIGHT = Family("light", "intensity_modulation", range(2, 7), _COMPLEX, "share of the light", 0.3)
FRINGE = Family("fringe", "fringe_shape", range(2, 11), _COMPLEX, "share of Um", 0.3)
CROSSTALK = Family("crosstalk", "crosstalk", range(1, 6), _COMPLEX, "share of Um", 3.0)
LOW_PASS = Family("low_pass", "detector_response", range(1, 5), ("value",), "carrier frequency^−order", 3.0)
AC_COUPLING = Family("ac_coupling", "detector_response", range(1, 2), ("value",), "carrier frequency", 1.0)
FAMILIES = (DRIVE, HIGHER_LIGHT, FRINGE, CROSSTALK, LOW_PASS, AC_COUPLING)
"""Those of a bench."""
DEPTH = Family("depth", "other_beam", range(1, 4), ("ratio", "lag"), "share of ψm, rad", math.inf)
CARRIER = Family("carrier", "other_beam", range(1, 4), ("psi_m", "theta", "rate"), "rad", math.inf)
SPUR = Family("spur", "interference", range(1, 3), ("rate",), "rad a sample", math.inf)
SOURCES = (DEPTH, CARRIER, SPUR)
"""A beam on the same carrier, a beam on its own, and a sine. Each has two tracks, and an order that only
counts them."""


@dataclass(frozen=True)
class Term:
    """One harmonic, or one coefficient of the detector's response: what a fit keeps or drops as a whole."""

    family: Family
    order: int

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        family = self.family
        return tuple(
            Parameter(f"{family.name}_{self.order}_{part}", family.unit, family.prior)
            for part in family.parts
        )

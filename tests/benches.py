"""The simulator's hardware as a `Bench`, for tests that state a bench instead of measuring it."""

from dataclasses import replace

import numpy as np

from harmophase import Bench, DetectorResponse, Harmonic
from tests.simulator import PLAIN, butterworth

ALL_LINEAR = replace(
    PLAIN,
    drive={2: (0.03, 0.7), 3: (0.02, -1.1)},
    light={1: (0.15, 1.0), 2: (0.02, 2.2)},
    crosstalk={1: (0.05, 0.5)},
    poles=(-6.0, -9.0),
)
LINEAR_FAULTS = {
    "drive": replace(PLAIN, drive=ALL_LINEAR.drive),
    "light": replace(PLAIN, light=ALL_LINEAR.light),
    "crosstalk": replace(PLAIN, crosstalk=ALL_LINEAR.crosstalk),
    "low-pass": replace(PLAIN, poles=butterworth(4, 5)),
    "AC coupling": replace(PLAIN, ac_coupling=0.04),
    "all, DC-coupled": ALL_LINEAR,
    "all, AC-coupled": replace(ALL_LINEAR, ac_coupling=0.04),
}


def described(hardware):
    """The bench, θ as the samples show it, and the low-pass's delay in samples, which a bench leaves out."""
    denominator = np.atleast_1d(np.poly(hardware.poles)).real[::-1]
    low_pass = denominator[1:] / denominator[0]
    lag = low_pass[0] if len(low_pass) else 0.0
    series = {
        name: [Harmonic(order, *term) for order, term in getattr(hardware, name).items()]
        for name in ("drive", "light", "fringe", "crosstalk")
    }
    response = DetectorResponse(low_pass, hardware.ac_coupling)
    bench = Bench(**series, response=response, visibility=1 / hardware.offset)
    return bench, hardware.theta - lag, lag * hardware.period / (2 * np.pi)

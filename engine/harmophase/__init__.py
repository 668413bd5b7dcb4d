"""Phase demodulation, self-calibration and error analysis for sinusoidal phase modulation.

The names in `__all__` are the public interface. `harmophase.formats` reads instrument files.
"""

from harmophase.algorithms import Coefficients, Guards
from harmophase.analysis import (
    AnalyticError,
    Recommendation,
    SimulatedError,
    Tolerance,
    Weights,
    analytic_error,
    recommend,
    simulated_error,
    tolerance,
    weights,
)
from harmophase.calibration import Calibration, Calibrations, Effect, calibrate, calibrate_channels
from harmophase.demodulation import Demodulation, StreamDemodulator, demodulate, join
from harmophase.drift import Drift
from harmophase.model import Beam, Bench, DetectorResponse, Harmonic, Spur
from harmophase.modulation import IntensityModulation
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.spectra import Spectrum, spectrum
from harmophase.synthesis import MovingBeam, Synthesis, Tone, synthesize

__all__ = [
    "AnalyticError",
    "Beam",
    "Bench",
    "Calibration",
    "Calibrations",
    "Coefficients",
    "Demodulation",
    "DetectorResponse",
    "Drift",
    "Effect",
    "Guards",
    "Harmonic",
    "HarmophaseError",
    "IntensityModulation",
    "MovingBeam",
    "Recommendation",
    "ResultWarning",
    "SimulatedError",
    "Spectrum",
    "Spur",
    "StreamDemodulator",
    "Synthesis",
    "Tolerance",
    "Tone",
    "Weights",
    "analytic_error",
    "calibrate",
    "calibrate_channels",
    "demodulate",
    "join",
    "recommend",
    "simulated_error",
    "spectrum",
    "synthesize",
    "tolerance",
    "weights",
]

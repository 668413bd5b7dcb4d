"""Further beams and interference, from a fit's sources to a calibration's and back."""

import math
from typing import TYPE_CHECKING

import numpy as np

from harmophase.arrays import TURN, wrap
from harmophase.calibration.solution import Solution
from harmophase.model import SignalModel
from harmophase.model.parameters import AMPLITUDE, BASIC, CARRIER, DEPTH, PSI, RATE, SPUR, THETA
from harmophase.model.sources import Beam, Spur
from harmophase.modulation import carrier_phase

if TYPE_CHECKING:
    from harmophase.calibration.result import Calibration


def modulation_of(model: SignalModel, number: int) -> tuple[float, float, float]:
    """ψm, θ and the carrier's rate of a source that is a beam."""
    term, (psi_m, theta, rate) = model.sources[number], model.values[[PSI, THETA, RATE]].tolist()
    depth, lag, *own = model.values[model.places[term]].tolist()
    return (abs(depth) * psi_m, theta + lag, rate) if term.family is DEPTH else (abs(depth), lag, own[0])


def reported_sources(
    solution: Solution, model: SignalModel, strongest: Beam, start_index: int
) -> tuple[tuple[Beam, ...], tuple[Spur, ...]]:
    """The strongest of each come first. A beam on its own carrier gets the branch nearest to θ = 0."""
    beams, spurs, amplitudes = [], [], solution.fit.amplitudes
    for number, term in enumerate(model.sources):
        amplitude = float(amplitudes[1 + number] / model.values[AMPLITUDE]) * strongest.amplitude
        if term.family is SPUR:
            spurs.append(Spur(TURN / abs(float(wrap(model.values[model.places[term].start]))), amplitude))
            continue
        psi_m, theta, rate = modulation_of(model, number)
        if term.family is DEPTH:
            period, theta = strongest.samples_per_period, strongest.theta + theta - model.values[THETA]
        else:
            period = TURN / rate
            theta = math.remainder(
                theta - carrier_phase(period, 0.0, start_index + solution.origin, 1)[0], math.pi
            )
        beams.append(Beam(psi_m, float(theta), period, amplitude))
    return (*sorted(beams, key=lambda each: -each.amplitude),), (
        *sorted(spurs, key=lambda each: -each.amplitude),
    )


def with_sources(model: SignalModel, calibration: "Calibration", origin: int = 0) -> SignalModel:
    """With the calibration's, for a model whose origin is this record index."""
    for beam in calibration.beams:
        if beam.samples_per_period == calibration.samples_per_period:
            model = model.with_source(DEPTH, (beam.psi_m / calibration.psi_m, beam.theta - calibration.theta))
        else:
            theta = carrier_phase(beam.samples_per_period, beam.theta, origin, 1)[0]
            model = model.with_source(CARRIER, (beam.psi_m, theta, TURN / beam.samples_per_period))
    for spur in calibration.interference:
        model = model.with_source(SPUR, (TURN / spur.samples_per_period,))
    return model


def model_of(calibration: "Calibration", origin: int = 0) -> SignalModel:
    """Only its bench and its sources."""
    return with_sources(SignalModel(np.zeros(len(BASIC))).with_bench(calibration.bench), calibration, origin)

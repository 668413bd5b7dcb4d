"""Further beams, interference and shaped drives, against the independent simulator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import jv

from harmophase import (
    Beam,
    Bench,
    DetectorResponse,
    Harmonic,
    HarmophaseError,
    MovingBeam,
    Spur,
    Tone,
    synthesize,
)
from tests.beams import WAVES, shaped
from tests.simulator import TURN, Hardware

FIRST = Hardware(47.3, 2.6, 0.3, noise=0)
STATED = {"psi_m": 2.6, "theta": 0.3, "samples_per_period": 47.3, "offset": 1.5, "n_samples": 473}
INDEX = np.arange(473)


@pytest.mark.parametrize(("shape", "corner"), [*((name, 8) for name in WAVES), ("sawtooth", 2)])
def test_a_shaped_drive(shape, corner):
    drive = {order: term for order, term in shaped(WAVES[shape], corner).items() if order <= 64}
    expected = replace(FIRST, drive=drive).record(lambda _: 0.7, 10)
    made = synthesize(**STATED, phi0=0.7, drive=shape, drive_corner=corner)
    assert made.samples == pytest.approx(expected, abs=2e-5)
    assert made.beam_phases is None


def test_the_light_multiplies_all_beams_and_only_the_same_carrier_shares_the_drive():
    made = synthesize(
        **STATED | {"psi_m": 2.0, "theta": 0.2},
        delta_psi=0.3,
        delta_theta=0.1,
        bench=Bench([Harmonic(2, 0.05, 0.7)], [Harmonic(1, 0.1, 1.0)]),
        beams=[MovingBeam(7, 0.4, amplitude=0.5, phi0=1, tones=[Tone(2, 1e-3)]), Beam(3, -1, 31.1, 0.25)],
        interference=[Spur(11.7, 0.1)],
    )
    first, phase = replace(FIRST, drive={2: (0.05, 0.7)}), 1 + 2 * np.sin(TURN * INDEX / 1000)
    light = first.record(lambda _: 0.0, 10)
    light += 0.5 * replace(first, psi_m=9.1, theta=0.5, offset=0).record(lambda _: phase, 10)
    light += 0.25 * np.cos(3 * np.sin(TURN * INDEX / 31.1 - 1))
    expected = light * (1 + 0.1 * np.sin(TURN * INDEX / 47.3 + 1.3)) + 0.1 * np.sin(TURN * INDEX / 11.7)
    assert made.samples == pytest.approx(expected, abs=1e-9)
    assert made.beam_phases == pytest.approx(np.array([0 * phase, phase, 0 * phase]))


def test_the_detector_filters_every_source_before_sampling():
    response = DetectorResponse([0.25], 0.05)
    given = STATED | {"bench": Bench(response=response), "start_index": 1000}
    more = synthesize(**given, beams=[MovingBeam(9, 0.4, 5.3, 0.5, phi0=1)], interference=[Spur(2.7, 0.1)])

    def detected(line, cycles):
        s = 1j * cycles * 47.3
        return line * np.exp(s / 4 + 1j * TURN * cycles * (1000 + INDEX)) / (1 + s / 4) * s / (s + 0.05)

    beam = sum(detected(0.5 * jv(k, 9) * np.exp(1j + 0.4j * k), k / 5.3) for k in range(-40, 41))
    expected = beam.real + detected(0.1, 1 / 2.7).imag
    assert more.samples - synthesize(**given).samples == pytest.approx(expected, abs=1e-6)


def test_the_digitiser_has_room_for_every_source():
    given = STATED | {"beams": [MovingBeam(9, amplitude=2, phase_rate=0.01)], "interference": [Spur(9.1, 3)]}
    codes = synthesize(**given, adc_bits=12).samples
    assert 0 < codes.min() < 1000 < 3000 < codes.max() < 4095


def test_a_further_beam_that_is_too_fast_is_named():
    (warning,) = synthesize(**STATED, beams=[MovingBeam(9, phase_rate=0.1)]).warnings
    assert (warning.code, warning.message[:7]) == ("phase_too_fast", "Beam 1:")


@pytest.mark.parametrize(
    "given",
    [
        {"beams": [MovingBeam(9)] * 4},
        {"beams": [{"psi_m": 9}]},
        {"beams": [MovingBeam(np.nan)]},
        {"beams": [MovingBeam(9, samples_per_period=0)]},
        {"beams": [MovingBeam(9, phase_rate=1e300)]},
        {"interference": [Spur(9, 1e300)]},
        {"drive": "square"},
        {"drive": "triangle", "bench": Bench([Harmonic(2, 0.1)])},
        {"drive_corner": 0},
    ],
)
def test_bad_input_is_refused_by_name(given):
    with pytest.raises(HarmophaseError) as refused:
        synthesize(**STATED, **given)
    assert refused.value.parameter == next(iter(given))

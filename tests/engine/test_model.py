"""The signal model against the simulator, closed forms and finite differences."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from harmophase import Bench, DetectorResponse, Harmonic, HarmophaseError
from harmophase.model import SignalModel
from harmophase.model.harmonics import phasor
from harmophase.model.parameters import DARK, FAMILIES, PSI, Term
from harmophase.model.signal import CarrierTerms
from tests.simulator import Hardware

HARDWARE = Hardware(
    noise=0,
    drive={2: (0.05, 0.7), 3: (0.02, -1.1)},
    light={1: (0.15, 1.0), 3: (0.03, 2.2)},
    fringe={2: (0.1, 0.9), 4: (0.02, -2.0)},
    crosstalk={1: (0.03, 0.5), 2: (0.01, 3.0)},
)
BENCH = Bench(
    **{
        name: [Harmonic(order, *term) for order, term in getattr(HARDWARE, name).items()]
        for name in ("drive", "light", "fringe", "crosstalk")
    },
    visibility=1 / HARDWARE.offset,
)
FILTERED = replace(BENCH, response=DetectorResponse([1 / 4 + 1 / 9, 1 / 36], 0.04))
INDEX = np.arange(324)
CARRIER = 2 * np.pi * INDEX / HARDWARE.period + HARDWARE.theta


def test_the_signal_is_the_simulators():
    phase = HARDWARE.tone(periods=7)
    found = BENCH.signal(HARDWARE.psi_m, CARRIER, phase(INDEX))
    np.testing.assert_allclose(found, HARDWARE.record(phase, periods=10), atol=1e-13)


def test_the_detector_filters_before_sampling_and_its_delay_is_taken_out():
    # At 7.3 samples a period most harmonics alias.
    hardware = replace(HARDWARE, period=7.3 * 4, poles=(-4.0, -9.0), ac_coupling=0.04)
    expected = hardware.record(lambda index: 0.8 + 0 * index, periods=10)[::4]
    carrier = 2 * np.pi * np.arange(len(expected)) / 7.3 + hardware.theta - (1 / 4 + 1 / 9)
    found = FILTERED.still_signal(hardware.psi_m, carrier, np.array([0.8]))[0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_mirrored_bench_gives_the_same_samples_for_the_opposite_phase():
    np.testing.assert_allclose(
        BENCH.mirrored().signal(2.0, CARRIER + np.pi, -0.7), BENCH.signal(2.0, CARRIER, 0.7), atol=1e-13
    )


def test_single_precision_stays_single():
    angle = CARRIER.astype(np.float32)
    parts = [BENCH.shift(angle), BENCH.gain(angle), BENCH.pickup(angle), *BENCH.fringe_at(angle)]
    assert {part.dtype for part in parts} == {np.dtype(np.float32)}


@pytest.mark.parametrize("psi_m", [0.3, 2.63, 12, 100])
def test_the_bandwidth_holds_the_bessel_lines(psi_m):
    assert abs(special.jv(np.ceil(Bench().bandwidth(psi_m)), psi_m)) < 1e-3


@pytest.mark.parametrize(
    ("low_pass", "corner"),
    [([0.25], 4), ([2**0.5 / 6, 1 / 36], 6), ([], None)],
    ids=["RC", "Butterworth", "none"],
)
def test_the_corner_is_the_filters(low_pass, corner):
    assert DetectorResponse(low_pass).corner == pytest.approx(corner)


def every_term():
    basic = SignalModel(np.array([2.6, 0.3, 0.2, 1.7, 0.9, 0, 0, 0.2, 1e-4])).with_bench(FILTERED)
    return basic.with_terms([*basic.terms, *(Term(family, family.orders.start) for family in FAMILIES)])


def test_the_vector_holds_the_bench():
    bench = every_term().bench
    assert bench.response == FILTERED.response
    assert bench.visibility == pytest.approx(0.9 / 1.5)
    np.testing.assert_allclose(bench.signal(2, CARRIER, 1, 1.5), BENCH.signal(2, CARRIER, 1, 1.5), atol=1e-13)


def test_the_fits_signal_is_the_benchs():
    model = every_term()
    terms = CarrierTerms.of(model.bench, model.values[PSI], phasor(CARRIER[None]))
    found = (1.7 - model.values[DARK]) * terms.base + 0.9 * terms.fringes(model.bench, 0.4, 0.9).template
    expected = BENCH.signal(model.values[PSI], CARRIER, 0.4, 1.7 - model.values[DARK], 0.9)
    np.testing.assert_allclose(found[0], expected, atol=1e-13)


def test_a_bench_survives_json():
    assert Bench.from_dict(json.loads(json.dumps(FILTERED.to_dict()))) == FILTERED


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ([], "must be an object"),
        ({"drvie": []}, "Did you mean drive"),
        ({"drive": 0.1}, "list"),
        ({"drive": [{"order": 1, "size": 0.1}]}, "at least 2"),
        ({"drive": [{"order": 2, "size": 0.1}] * 2}, "must differ"),
        ({"fringe": [{"order": 2}]}, "lacks its size"),
        ({"fringe": [{"order": 2, "size": "0.1"}]}, "finite number"),
        ({"light": [{"order": 1, "size": 1.2}]}, "below 1"),
        ({"response": {"low_pass": 4}}, "list"),
        ({"response": {"ac_coupling": -1}}, "from 0"),
        ({"visibility": 0}, "never 0"),
    ],
)
def test_a_wrong_bench_is_refused_with_its_cause(document, cause):
    with pytest.raises(HarmophaseError, match=cause) as refusal:
        Bench.from_dict(document)
    assert refusal.value.parameter == "bench"

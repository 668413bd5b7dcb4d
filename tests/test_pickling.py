"""Calibrations, results and errors reach another process as they were."""

import pickle
from dataclasses import fields, is_dataclass

import numpy as np
import pytest

import harmophase
from harmophase import HarmophaseError, Tone
from harmophase.formats import read_recording
from harmophase.problems import TooLargeError
from harmophase_service.client.connection import refusal_from
from harmophase_service.refusals import Refusal
from tests.arrays import sensor_array


def copied(value):
    return pickle.loads(pickle.dumps(value))


def assert_same(copy, original):
    assert type(copy) is type(original)
    if is_dataclass(original):
        for field in fields(original):
            assert_same(getattr(copy, field.name), getattr(original, field.name))
    elif isinstance(original, tuple | list):
        for pair in zip(copy, original, strict=True):
            assert_same(*pair)
    elif isinstance(original, dict):
        assert_same(list(copy.items()), list(original.items()))
    elif not callable(original):
        np.testing.assert_array_equal(copy, original, strict=True)


SETTING = {"psi_m": 2.3, "samples_per_period": 16}
EXTRAS = {"include": ["amplitude", "offset", "uncertainty", "measurand"], "sensitivity": 2, "unit": "Pa"}
DEMODULATIONS = {
    "4+1": {"samples_per_period": 4, "wavelength": 1e-6},
    "decimated": {"decimate": 3},
    "ml": {"algorithm": "ml"},
    "tracked": {"calibrate": "track"},
}


@pytest.mark.parametrize("name", DEMODULATIONS)
def test_a_demodulation_and_its_spectrum(name):
    options = SETTING | DEMODULATIONS[name]
    period = options["samples_per_period"]
    signal = harmophase.synthesize(
        psi_m=2.3, samples_per_period=period, tones=[Tone(3, 0.01 / period)], noise=1e-3, n_samples=8000
    )
    signal.samples[4000] = np.nan
    result = harmophase.demodulate(signal.samples, **options, **EXTRAS)
    assert result.warnings
    assert_same(copied(result), result)
    # The spectrum of the copy, because it needs the algorithm's response to have come along.
    assert_same(copied(harmophase.spectrum(copied(result))), harmophase.spectrum(result))


def test_calibrations_with_a_dead_channel():
    found = harmophase.calibrate_channels(sensor_array(3, dead=[1], periods=200).samples, share="modulation")
    copy = copied(found)
    assert [each.is_usable for each in copy] == [True, False, True]
    assert_same(copy, found)


OTHER_RESULTS = {
    "analytic_error": lambda: harmophase.analytic_error(psi_m=[1.9, 2], delta_psi=0.01),
    "simulated_error": lambda: harmophase.simulated_error(psi_m=1.9, delta_psi=0.01),
    "recommend": lambda: harmophase.recommend(max_error=0.02, delta_psi=0.01),
    "tolerance": lambda: harmophase.tolerance(psi_m=1.9, max_error=0.01),
    "weights": lambda: harmophase.weights(**SETTING),
    "synthesize": lambda: harmophase.synthesize(**SETTING, n_samples=100),
    "read_recording": lambda: read_recording(b"time,u\n0,1.5\n1,\n2,2.5\n3,1.5\n"),
}


@pytest.mark.parametrize("name", OTHER_RESULTS)
def test_other_results(name):
    result = OTHER_RESULTS[name]()
    assert_same(copied(result), result)


PROBLEM = {"code": "busy", "detail": "Try again.", "parameter": "samples"}
ERRORS = [
    HarmophaseError(**PROBLEM),
    TooLargeError(**PROBLEM),
    Refusal(status=503, **PROBLEM),
    refusal_from(422, PROBLEM),
    refusal_from(503, PROBLEM),
]


def test_every_error_class_is_tried():
    def family(kind):
        return {kind}.union(*map(family, kind.__subclasses__()))

    assert {type(each) for each in ERRORS} == family(HarmophaseError)


@pytest.mark.parametrize("error", ERRORS, ids=lambda error: type(error).__name__)
def test_an_error_keeps_its_attributes(error):
    copy = copied(error)
    assert (type(copy), copy.args, vars(copy)) == (type(error), error.args, vars(error))
    assert str(copy) == "Try again."
    assert vars(copy).items() >= PROBLEM.items()

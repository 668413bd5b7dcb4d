"""What 0.2.0 saved opens whole, and its calibrations still give the simulator's phase."""

import json

import numpy as np
import pytest

import harmophase
from harmophase.formats import read_recording
from harmophase_service.encoding.binary import read_npz
from harmophase_service.jobs.documents import demodulation_from
from harmophase_service.schemas.replies import DemodulateReply
from tests.benches import described
from tests.compatibility.stored_benches import CASES, FOLDER, PAIR, PERIODS, RESULT, SAMPLE_RATE
from tests.simulator import TURN

LATER_PERIODS = 300
LOST_PERIODS = 30
"""At most, at the two ends together. More values than 0.2.0 gave are welcome."""
NOISE_FACTOR = 1.5
"""Times the noise limit. 0.2.0 reached 0.9 to 1.1, and without one of a bench's series 10 or more."""


def document(name):
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


def leaves(value, path=""):
    if isinstance(value, list | tuple):
        value = dict(enumerate(value)) or None
    if not isinstance(value, dict):
        return {path: value}
    return {name: leaf for key, each in value.items() for name, leaf in leaves(each, f"{path}.{key}").items()}


def assert_holds_all_of(stored, now):
    stored, now = leaves(stored), leaves(now)
    assert [path for path, value in stored.items() if not _is_same(value, now.get(path, "missing"))] == []


def _is_same(stored, now):
    return now == (pytest.approx(stored, rel=1e-12) if isinstance(stored, float) else stored)


def later_record(case):
    """With a reference, a calibration must fit a record that starts anywhere in the carrier's period."""
    start = 1237 if case.reference else 0
    return *case.record(LATER_PERIODS, seed=1, start=start), case.phase(start)


def assert_is_true(index, found, case, phase):
    """Neither the sign, nor a constant, nor a delay is left free."""
    error = found - phase(index - described(case.hardware)[2])
    error = np.sqrt(np.mean((error - TURN * np.round(error[0] / TURN)) ** 2))
    assert len(found) >= LATER_PERIODS - LOST_PERIODS
    assert error < NOISE_FACTOR * case.hardware.noise_limit
    return error


@pytest.mark.parametrize("name", CASES)
def test_a_calibration_is_saved_again_with_every_value(name):
    # Its version is among them, so 0.2.0 can still read it.
    assert_holds_all_of(document(name), harmophase.Calibration.load(FOLDER / f"{name}.json").to_dict())


@pytest.mark.parametrize("name", CASES)
def test_a_calibration_gives_the_true_phase_of_a_later_record(name):
    detector, reference, phase = later_record(CASES[name])
    saved = harmophase.Calibration.load(FOLDER / f"{name}.json")
    result = harmophase.demodulate(detector, reference=reference, calibration=saved)
    error = assert_is_true(result.index, result.phase, CASES[name], phase)
    assert {each.code for each in result.warnings} <= {"leftover_samples"}
    assert error / 2 < result.phase_uncertainty < 2 * error


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.reference])
def test_its_values_can_be_stated_in_its_place(name):
    detector, _, phase = later_record(CASES[name])
    keys = ("psi_m", "theta", "samples_per_period", "bench", "dark_offset")
    result = harmophase.demodulate(detector, algorithm="ml", **{key: document(name)[key] for key in keys})
    assert_is_true(result.index, result.phase, CASES[name], phase)


def test_the_calibrations_of_two_channels_serve_over_http(http):
    records = [later_record(CASES[name]) for name in PAIR]
    body = {"samples": [each[0].tolist() for each in records], "calibration": document("calibrations")}
    reply = http.post("/v1/demodulate", json=body | {"channel": "all"}).json()
    for name, found, (_, _, phase) in zip(PAIR, np.array(reply["phase"]), records, strict=True):
        assert_is_true(
            reply["first_index"] + reply["step"] * np.arange(len(found)), found, CASES[name], phase
        )


def test_a_calibration_is_refused_where_its_theta_would_mean_something_else():
    detector, reference, _ = later_record(CASES[RESULT])
    for name, given in ((RESULT, None), ("fringe", reference)):
        with pytest.raises(harmophase.HarmophaseError):
            harmophase.demodulate(detector, reference=given, calibration=document(name))


@pytest.mark.parametrize("name", CASES)
def test_a_new_fit_means_the_same_by_each_value(name):
    case, stored = CASES[name], document(name)
    detector, reference = case.record()
    found = harmophase.calibrate(detector, reference=reference, sample_rate=SAMPLE_RATE)
    # The noise allows no better than this for a value that moves each sample by about Um.
    least = case.hardware.noise * np.sqrt(2 / len(detector))
    floors = {"samples_per_period": least * case.hardware.period / PERIODS}
    for key in ("psi_m", "theta", "amplitude", "samples_per_period"):
        standard_error = max(stored["uncertainty"][key], floors.get(key, least))
        assert getattr(found, key) == pytest.approx(stored[key], abs=5 * standard_error), key
    assert found.residual == pytest.approx(case.hardware.noise, rel=0.1)
    assert (found.from_reference, found.warnings) == (stored["from_reference"], ())
    sizes = {each.name: each.size for each in found.effects}
    for effect in stored["effects"]:
        assert sizes[effect["name"]] == pytest.approx(effect["size"], rel=0.1)
    assert found.to_dict()["version"] <= stored["version"], "0.2.0 could not read it"


@pytest.fixture(scope="module")
def reply():
    return document("result")


def test_a_result_in_json_opens_whole(reply):
    opened = DemodulateReply.model_validate(reply)
    for name in ("phase", "amplitude", "offset", "displacement", "time", "uncertainty"):
        np.testing.assert_array_equal(getattr(opened, name), np.array(reply[name], float))
    assert_holds_all_of(reply["warnings"], [each.model_dump() for each in opened.warnings])
    assert_holds_all_of(
        reply["calibration"], harmophase.Calibration.from_dict(reply["calibration"]).to_dict()
    )


def test_a_result_in_npz_opens_whole(reply):
    result = demodulation_from(read_npz((FOLDER / "result.npz").read_bytes()), ())
    for name in ("phase", "amplitude", "offset", "displacement", "time", "uncertainty"):
        np.testing.assert_allclose(getattr(result, name), np.array(reply[name], float), rtol=1e-12)
    for name in ("first_index", "step", "algorithm", "next_index", "last_phase", "phase_uncertainty"):
        assert getattr(result, name) == reply[name]
    assert any(each["ranges"] for each in reply["warnings"])
    assert_holds_all_of(reply["warnings"], [vars(each) for each in result.warnings])
    assert_holds_all_of(reply["calibration"], result.calibration.to_dict())
    np.testing.assert_array_equal(result.drift.theta, reply["track"]["theta"])


@pytest.mark.parametrize(("kind", "unit"), [("csv", "_rad"), ("npz", "")])
def test_a_result_opens_as_a_recording(reply, kind, unit):
    recording = read_recording((FOLDER / f"result.{kind}").read_bytes())
    for name in ("phase", "uncertainty"):
        np.testing.assert_allclose(
            recording.select(name + unit).samples, np.array(reply[name], float), rtol=1e-9
        )

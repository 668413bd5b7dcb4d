"""Sensor arrays through the routes, the stream, the client and the command."""

import csv
import io
import json

import numpy as np
import pytest

from harmophase_service.encoding.binary import read_npz
from tests.servers import refused
from tests.signals import fringe, tone

STATED = {"psi_m": 2.4, "samples_per_period": 10, "sample_rate": 1e5}
SENSITIVITIES = [0.5, -2.0, 8.0]
PRESSURE = tone(0.25, 400)
SENSED = np.array(
    [fringe(lambda index, each=each: each * PRESSURE(index), 4000, 2.4, 10) for each in SENSITIVITIES]
)
IN_PASCALS = STATED | {"sensitivity": SENSITIVITIES, "unit": "Pa", "include": ["measurand"]}


def post(http, route, samples, **query):
    file = io.BytesIO()
    np.save(file, samples)
    return http.post(f"/v1/{route}", params={"channel": "all"} | query, content=file.getvalue())


def assert_pressure(measurand, first_index, step):
    expected = PRESSURE(first_index + step * np.arange(len(measurand[0])))
    np.testing.assert_allclose(measurand, [expected] * 3, atol=2e-3)


@pytest.mark.parametrize("sensitivity", [SENSITIVITIES, str(SENSITIVITIES)], ids=["repeated", "JSON text"])
def test_each_channel_has_its_own_sensitivity(http, sensitivity):
    reply = post(http, "demodulate", SENSED, **IN_PASCALS | {"sensitivity": sensitivity}).json()
    assert (reply["unit"], reply["sensitivity"]) == ("Pa", SENSITIVITIES)
    assert_pressure(reply["measurand"], reply["first_index"], reply["step"])


@pytest.mark.parametrize("route", ["demodulate", "spectrum"])
def test_a_reply_without_a_sensitivity_has_none_of_its_fields(http, route):
    reply = post(http, route, SENSED, **STATED).json()
    assert "algorithm" in reply
    assert not {"unit", "sensitivity", "measurand", "measurand_asd"} & reply.keys()


@pytest.mark.parametrize(
    ("asked", "code"),
    [
        ({"sensitivity": [1, 2]}, "conflicting_parameters"),
        ({"sensitivity": 0}, "invalid_parameter"),
        ({"sensitivity": "nan"}, "invalid_parameter"),
        ({"include": "measurand"}, "missing_parameter"),
        ({"sensitivity": 1, "unit": "Pa\r\nX-Other: 1"}, "invalid_parameter"),
        ({"share": "all"}, "invalid_parameter"),
    ],
)
def test_bad_options_are_refused(http, asked, code):
    refused(post(http, "demodulate", SENSED, **STATED, **asked), 422, code)


def test_a_spectrum_in_pascals(http):
    reply = read_npz(post(http, "spectrum", SENSED, **IN_PASCALS, format="npz").content)
    power = np.square(reply["measurand_asd"]).sum(axis=1) * reply["frequency"][1]
    np.testing.assert_allclose(power, 0.25**2 / 2, rtol=0.05)
    assert (
        "arrays_omitted"
        in post(http, "spectrum", SENSED, **STATED, sensitivity=2, format="npy").headers[
            "x-harmophase-warnings"
        ]
    )


@pytest.mark.parametrize(
    ("route", "heading"), [("demodulate", "measurand_{}[2]"), ("spectrum", "measurand_asd_{}_per_sqrt_hz[2]")]
)
@pytest.mark.parametrize(("unit", "written"), [("nε", "nε"), ('a",=1;=2', "a\",=1;'=2")])
def test_a_unit_stays_text(http, route, heading, unit, written):
    response = post(http, route, SENSED, **IN_PASCALS | {"unit": unit}, format="csv")
    header, first, *_ = csv.reader(io.StringIO(response.text))
    assert (header[-1], len(header)) == (heading.format(written), len(first))
    assert json.loads(response.headers["x-harmophase-unit"]) == unit


def test_a_channel_without_a_phase_keeps_its_place_in_a_spectrum(http):
    samples = SENSED.copy()
    samples[0] = np.nan
    whole, reply = (post(http, "spectrum", each, **IN_PASCALS).json() for each in (SENSED, samples))
    for name in ("asd", "measurand_asd", "response"):
        assert set(reply[name][0]) == {None}
        np.testing.assert_allclose(reply[name][1:], whole[name][1:], rtol=1e-6, atol=1e-12)
    assert [tone is None for tone in reply["tone"]] == [True, False, False]
    assert [each["channel"] for each in reply["warnings"] if each["code"] == "channel_unusable"] == [0]
    refused(post(http, "spectrum", samples[:, :200], **STATED), 422, "too_few_samples")

"""The reply formats, and the routes that need no samples."""

import csv
import io
import json

import numpy as np
import pytest

from tests.servers import refused
from tests.signals import fringe, tone


@pytest.fixture(params=[(1, 402), (2, 402), (2, 300_002)], ids=["one", "two", "long"])
def call(request, http):
    channels, count = request.param
    samples = np.array([fringe(tone(3 + n, 400), count, 1.9) for n in range(channels)])
    samples[0, 100] = np.nan
    query = {"psi_m": 1.9, "dtype": "f8", "channels": channels, "channel": "all", "sample_rate": 1000}
    return lambda headers=None, **more: http.post(
        "/v1/demodulate", params=query | more, content=samples.T.tobytes(), headers=headers
    )


def test_every_format_holds_the_same_phase(call):
    reply = call().json()
    phase = np.array(reply["phase"], dtype=float)
    np.testing.assert_array_equal(np.load(io.BytesIO(call(format="npy").content)), phase)

    raw = call({"accept": "application/octet-stream"})
    shape = json.loads(raw.headers["x-harmophase-shape"])
    np.testing.assert_array_equal(
        np.frombuffer(raw.content, raw.headers["x-harmophase-dtype"]).reshape(shape), phase
    )
    assert int(raw.headers["x-harmophase-next-index"]) == reply["next_index"]
    assert json.loads(raw.headers["x-harmophase-last-phase"]) == reply["last_phase"]
    assert raw.headers["x-harmophase-warnings"] == "gaps,leftover_samples"

    table = np.loadtxt(io.BytesIO(call({"accept": "text/csv"}).content), delimiter=",", skiprows=1).T
    np.testing.assert_array_equal(table[1:].squeeze(), phase)
    np.testing.assert_allclose(table[0], (2 + 4 * np.arange(phase.shape[-1])) / 1000)

    archive = np.load(io.BytesIO(call(format="npz").content))
    np.testing.assert_array_equal(archive["phase"], phase)
    assert json.loads(archive["document"].item())["warnings"] == reply["warnings"]


def test_accept(http):
    def post(accept):
        return http.post("/v1/synthesize", json={"psi_m": 2, "n_samples": 8}, headers={"accept": accept})

    assert post("*/*, text/csv").headers["content-type"].startswith("text/csv")
    assert post("text/csv;q=0.1, application/json").headers["content-type"] == "application/json"
    refused(post("application/xml"), 406, "not_acceptable")


def test_arrays_that_a_format_drops_are_not_dropped_in_silence(http):
    body = {"psi_m": 1.9, "samples": fringe(tone(1, 400), 41, 1.9).tolist(), "include": ["amplitude"]}
    assert (
        http.post("/v1/demodulate?format=npy", json=body).headers["x-harmophase-warnings"] == "arrays_omitted"
    )


def test_channel_names_stay_text(http):
    names = ['=cmd|"x", 1', "Kanal ü\x7f"]
    file = io.StringIO()
    csv.writer(file).writerows(
        [names, *np.transpose([fringe(tone(n, 400), 41, 1.9) for n in (1, 2)]).tolist()]
    )
    inspected = [
        each["name"] for each in http.post("/v1/inspect", content=file.getvalue()).json()["channels"]
    ]
    response = http.post("/v1/demodulate?psi_m=1.9&channel=all&format=csv", content=file.getvalue())
    assert next(csv.reader(io.StringIO(response.text))) == [
        "index",
        *(f"phase_rad[{name}]" for name in inspected),
    ]
    assert json.loads(response.headers["x-harmophase-channels"]) == inspected
    assert inspected[0] == names[0]


def test_analytic_error_on_a_broadcast_grid(http):
    body = {"psi_m": {"start": 1, "stop": 2, "count": 3}, "phi0": [[0.3], [1.0]], "delta_psi": 1e-3}
    reply = http.post("/v1/error/analytic", json=body).json()
    psi_m, phi0 = np.array([1, 1.5, 2]), np.array([[0.3], [1.0]])
    np.testing.assert_allclose(reply["error"], -5e-4 * psi_m * np.sin(2 * phi0) / np.sin(psi_m), rtol=1e-6)
    assert reply["valid"] == [[True] * 3] * 2
    table = list(csv.DictReader(io.StringIO(http.post("/v1/error/analytic?format=csv", json=body).text)))
    assert [float(row["error"]) for row in table] == np.ravel(reply["error"]).tolist()
    assert [float(row["phi0"]) for row in table] == [0.3] * 3 + [1.0] * 3


@pytest.mark.parametrize("route", ["analytic", "simulated"])
def test_the_guard_band_refuses_a_number_and_voids_a_point(http, route):
    refused(http.post(f"/v1/error/{route}", json={"psi_m": 3.14, "delta_psi": 0.01}), 422, "psi_m_singular")
    reply = http.post(f"/v1/error/{route}", json={"psi_m": [2, 3.14], "delta_psi": 0.01}).json()
    assert reply["error"] == [pytest.approx(0.011, rel=0.02), None]
    assert reply["warnings"]


def test_advice_and_tolerance(http):
    advice = http.post("/v1/recommend", json={"algorithm": "4+1"}).json()
    assert advice["ranges"] == [[pytest.approx(0.76058, abs=2e-5), pytest.approx(1.89549, abs=2e-5)]]
    allowed = http.post("/v1/tolerance", json={"psi_m": 1.5, "max_error": 1e-4}).json()
    assert allowed["delta_psi"] == pytest.approx(2e-4 * np.sin(1.5) / 1.5, rel=1e-3)


@pytest.mark.parametrize("format", ["csv", "npy"])
def test_a_synthetic_signal_can_be_posted_back(http, format):
    setting = {"psi_m": 2.4, "sample_rate": 1e5, "modulation_frequency": 4321}
    signal = setting | {"n_samples": 20000, "tones": [{"amplitude": 5, "frequency": 50}], "adc_bits": 14}
    file = http.post("/v1/synthesize", params={"format": format}, json=signal).content
    tone = http.post("/v1/spectrum", params=setting, content=file).json()["tone"]
    assert (tone["frequency"], tone["amplitude"]) == pytest.approx((50, 5), rel=1e-4)


@pytest.mark.parametrize(
    ("route", "body", "code"),
    [
        ("error/analytic", {"psi_m": [1, 2], "phi0": [1, 2, 3]}, "shape_mismatch"),
        ("error/analytic", {"psi_m": [[1], [1, 2]]}, "invalid_parameter"),
        ("error/analytic", {"psi_m": {"start": 1, "stop": 2, "cnt": 3}}, "unknown_parameter"),
        ("error/analytic", {"psi_m": {"start": 1, "stop": 2, "count": 10**6 + 1}}, "limit_exceeded"),
        ("error/analytic", {"psi_m": [[1]] * 1001, "phi0": [1] * 1000}, "limit_exceeded"),
        ("error/simulated", {"psi_m": 2, "noise": 0.1, "trials": 10**7}, "limit_exceeded"),
        (
            "error/simulated",
            {"psi_m": {"start": 1, "stop": 2, "count": 10**6}, "noise": 0.1},
            "too_much_work",
        ),
        ("synthesize", {"psi_m": 2, "n_samples": 10**9}, "limit_exceeded"),
        ("tolerance", {"psi_m": 2}, "missing_parameter"),
    ],
)
def test_refusals(http, route, body, code):
    refused(http.post(f"/v1/{route}", json=body), 422, code)


def test_algorithms(http):
    names = [entry["name"] for entry in http.get("/v1/algorithms").json()["algorithms"]]
    assert names == ["auto", "ols4", "4+1", "ols", "compensated", "pgc", "robust", "ml"]


def test_the_page_s_modules_are_scripts_whatever_the_system_says(http, monkeypatch):
    monkeypatch.setattr("starlette.responses.guess_type", lambda _: ("text/plain", None))
    headers = http.get("/page/main.js").headers
    assert (headers["content-type"], headers["cache-control"]) == (
        "text/javascript; charset=utf-8",
        "no-cache",
    )


def test_a_fast_tone_has_its_true_amplitude(http):
    samples = fringe(tone(0.01, 20 / 0.37), 40_000, 2.63, 20).tobytes()
    for route in ("spectrum", "report"):
        reply = http.post(f"/v1/{route}?psi_m=2.63&samples_per_period=20&dtype=f8", content=samples).json()
        assert reply.get("spectrum", reply)["tone"]["amplitude"] == pytest.approx(0.01, rel=5e-3)

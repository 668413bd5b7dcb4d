"""The ways to send samples and parameters."""

import gzip
import io
import json

import httpx
import numpy as np
import pytest

from harmophase.demodulation import demodulate
from tests.servers import refused
from tests.signals import fringe, tone

PHASE = tone(4, 1000)
SAMPLES = (fringe(PHASE, 2001, 1.9, offset=0) * 20000).round().astype(np.int16)
TRUTH = PHASE(2 + 4 * np.arange(500))
TEXT = "\n".join(map(str, SAMPLES)).encode()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def assert_true_phase(response):
    assert response.status_code == 200, response.text
    np.testing.assert_allclose(response.json()["phase"], TRUTH, atol=3e-4)
    assert response.json()["warnings"] == []


@pytest.mark.parametrize(
    ("body", "query"),
    [
        (SAMPLES.tobytes(), {"dtype": "int16"}),
        (SAMPLES.astype(">f4").tobytes(), {"dtype": ">f4"}),
        (np.stack([0 * SAMPLES, SAMPLES], 1).tobytes(), {"dtype": "int16", "channels": 2, "channel": 1}),
        (npy(SAMPLES), {}),
        (TEXT, {}),
        (gzip.compress(TEXT), {}),
        (json.dumps(SAMPLES.tolist()).encode(), {}),
        (json.dumps({"samples": SAMPLES.tolist()}, indent=1).encode(), {}),
    ],
    ids=["raw", "big-endian", "interleaved", "npy", "csv", "gzip", "list", "object"],
)
@pytest.mark.parametrize("way", ["application/x-www-form-urlencoded", "application/json", "chunked", "form"])
def test_content_decides_whatever_the_way(http, body, query, way):
    query = query | {"psi_m": 1.9}
    if way == "form":
        response = http.post("/v1/demodulate", data=query, files={"file": ("a.dat", body)})
    elif way == "chunked":
        response = http.post("/v1/demodulate", params=query, content=iter([body[:7], body[7:]]))
    else:
        response = http.post("/v1/demodulate", params=query, content=body, headers={"content-type": way})
    assert_true_phase(response)


def test_raw_samples_that_look_like_json_are_samples(http):
    body = b"{" + SAMPLES.tobytes()[1:-1] + b"}"
    reply = http.post("/v1/inspect?dtype=int16", content=body).json()
    assert (reply["format"], reply["n_samples"]) == ("raw", len(SAMPLES))


@pytest.mark.parametrize("name", ["4+1", "4%2B1", "4plus1", "AUTO"])
def test_algorithm_in_a_query(http, name):
    assert http.post(f"/v1/demodulate?psi_m=1.9&algorithm={name}", content=TEXT).json()["algorithm"] == "4+1"


def test_own_algorithm_as_an_object_and_as_text(http):
    k = -(1 - np.cos(1.9)) / np.sin(1.9)
    own = {"a": [2 * k, 4 * k, 0, -4 * k, -2 * k], "b": [1, -4, 6, -4, 1]}
    assert_true_phase(
        http.post("/v1/demodulate", json={"samples": SAMPLES.tolist(), "psi_m": 1.9, "algorithm": own})
    )
    assert_true_phase(
        http.post("/v1/demodulate", params={"psi_m": 1.9, "algorithm": json.dumps(own)}, content=TEXT)
    )


def test_long_json_with_gaps_and_channels_equals_the_engine(http):
    samples = np.array([fringe(tone(4 + n, 1000), 80_001, 1.9) for n in range(2)])
    samples[0, 40_000], samples[1, 70_000] = np.nan, -np.inf
    body = json.dumps({"psi_m": 1.9, "samples": samples.tolist(), "include": ["amplitude", "time"]})
    reply = http.post("/v1/demodulate", content=body).json()
    np.testing.assert_array_equal(np.array(reply["phase"], dtype=float), demodulate(samples, psi_m=1.9).phase)
    assert np.shape(reply["amplitude"]) == (2, 20_000)
    assert (reply["time"][:2], reply["time_unit"]) == ([2, 6], "sample")
    assert [warning["code"] for warning in reply["warnings"]] == ["gaps", "gaps"]


def test_the_file_supplies_what_the_parameters_leave_open(http):
    samples = fringe(tone(2, 4000), 4000, 2.4, 10)
    rows = "".join(f"{index / 5e4:.6f},{value:.6f}\n" for index, value in enumerate(samples))
    body = f"Modulation frequency,5 kHz\nTime (s),PD (V)\n{rows}"
    reply = http.post("/v1/demodulate?psi_m=2.4", content=body).json()
    assert (reply["step"], reply["sample_rate"], reply["channels"]) == (10, pytest.approx(5e4), ["PD"])
    reply = http.post("/v1/demodulate?psi_m=2.4&samples_per_period=10&sample_rate=1e5", content=body).json()
    assert "sample_rate_overridden" in [warning["code"] for warning in reply["warnings"]]


def test_blocks_join_over_http(http):
    state, phases = {}, []
    for stop in (700, 1403, len(SAMPLES)):
        body = SAMPLES[state.get("start_index", 0) : stop].tobytes()
        reply = http.post(
            "/v1/demodulate", params={"psi_m": 1.9, "dtype": "int16", **state}, content=body
        ).json()
        state = {"start_index": reply["next_index"], "previous_phase": reply["last_phase"]}
        phases += reply["phase"]
    np.testing.assert_allclose(phases, demodulate(SAMPLES, psi_m=1.9).phase, atol=1e-12)


NINE = "[1,2,3,4,5,6,7,8,9]"


@pytest.mark.parametrize(
    ("body", "status", "code", "words"),
    [
        (f'{{"samples":{NINE},"psi_m":3.14}}', 422, "psi_m_singular", "3.0915 and 3.1916"),
        (f'{{"samples":{NINE},"psim":2}}', 422, "unknown_parameter", "Did you mean psi_m?"),
        (f'{{"sample":{NINE},"psi_m":2}}', 422, "unknown_parameter", "Did you mean samples?"),
        (f'{{"samples":{NINE},"psi_m":NaN}}', 422, "invalid_parameter", "psi_m"),
        (f'{{"samples":{NINE},"psi_m":1e999}}', 422, "invalid_parameter", "finite"),
        (f'{{"samples":{NINE},"psi_m":true}}', 422, "invalid_parameter", "number"),
        (f'{{"samples":{NINE},"psi_m":2,"\\ud800":1}}', 422, "unknown_parameter", ""),
        (
            f'{{"samples":{NINE},"psi_m":2,"algorithm":{{"a":[1],"b":[1],"stepp":1}}}}',
            422,
            "unknown_parameter",
            "step?",
        ),
        (
            f'{{"samples":{NINE},"psi_m":2,"algorithm":{{"a":[1,0,-1],"b":[1,-2,1]}}}}',
            422,
            "invalid_coefficients",
            "misses",
        ),
        (
            f'{{"samples":{NINE},"psi_m":2,"samples_per_period":1e9}}',
            422,
            "limit_exceeded",
            "MAX_SAMPLES_PER_PERIOD",
        ),
        (f'{{"samples":{NINE},"psi_m":2,"order":99}}', 422, "limit_exceeded", "order"),
        (f'{{"samples":{NINE},"psi_m":2,"format":"xls"}}', 422, "unsupported_format", "npy"),
        ('{"samples":[[1,2,3],[1,2]],"psi_m":2}', 422, "ragged_samples", "Channel 1 has 2"),
        ('{"samples":[1,[2]],"psi_m":2}', 422, "invalid_samples", ""),
        ('{"samples":[[[1]]],"psi_m":2}', 422, "invalid_samples", ""),
        ('{"samples":[[1],2],"psi_m":2}', 422, "invalid_samples", ""),
        ('{"samples":[1,"2"],"psi_m":2}', 422, "invalid_samples", ""),
        ('{"samples":[1,true],"psi_m":2}', 422, "invalid_samples", ""),
        ('{"samples":"123","psi_m":2}', 422, "invalid_samples", ""),
        ('{"samples":[1,2],"psi_m":2}', 422, "too_few_samples", "takes 5"),
        ('{"psi_m":2}', 422, "missing_parameter", "samples"),
        ('{"samples":[1,2', 400, "malformed_body", "never closed"),
        ('{"samples":[1,2] "psi_m":2}', 400, "malformed_body", "line 1"),
    ],
)
def test_bad_json(http, body, status, code, words):
    refused(
        http.post("/v1/demodulate", content=body, headers={"content-type": "application/json"}),
        status,
        code,
        words,
    )


@pytest.mark.parametrize(
    ("query", "body", "code", "parameter"),
    [
        ("psi_m=2&thetta=1", TEXT, "unknown_parameter", "thetta"),
        ("psi_m=2&theta=", TEXT, "invalid_parameter", "theta"),
        ("psi_m=2&psi_m=1", TEXT, "conflicting_parameters", "psi_m"),
        ("psi_m=inf", TEXT, "invalid_parameter", "psi_m"),
        ("psi_m=2&dtype=int16", b"12345", "size_mismatch", "dtype"),
        ("psi_m=2", b"a,b\n1,5\n7,2\n3,3\n", "channel_required", "channel"),
        ("psi_m=2", b'{"psi_m":1,"samples":[1]}', "conflicting_parameters", "psi_m"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_query(http, query, body, code, parameter):
    assert refused(http.post(f"/v1/demodulate?{query}", content=body), 422, code)["parameter"] == parameter


def test_bad_forms(http):
    refused(http.post("/v1/inspect", files={"upload": TEXT}), 422, "missing_parameter", "file")
    whole = httpx.Request("POST", "/", files={"file": TEXT})
    headers = {"content-type": whole.headers["content-type"]}
    refused(http.post("/v1/inspect", content=whole.read()[:-60], headers=headers), 400, "malformed_body")
    refused(
        http.post("/v1/inspect", content=TEXT, headers={"content-type": "multipart/form-data"}),
        400,
        "malformed_body",
    )


def test_unknown_routes_and_methods_are_problems_too(http):
    refused(http.get("/v1/nothing"), 404, "not_found")
    refused(http.get("/v1/demodulate"), 405, "method_not_allowed")


def test_the_measured_recording(http, shared):
    query = {
        "psi_m": 1.38,
        "theta": 0.46,
        "sample_rate": 200000,
        "modulation_frequency": 3999.34,
        "include": "time",
    }
    body = (shared / "recordings/eom_vibration.csv").read_bytes()
    reply = http.post("/v1/demodulate", params=query, content=body).json()
    angle = 2 * np.pi * 40 * np.array(reply["time"])
    basis = np.transpose([np.sin(angle), np.cos(angle), np.ones_like(angle)])
    fit = np.linalg.lstsq(basis, reply["phase"])[0]
    assert np.hypot(*fit[:2]) == pytest.approx(8.8, abs=0.2)
    assert np.abs(reply["phase"] - basis @ fit).max() < np.pi / 2

    body = (shared / "recordings/eom_vibration.mat").read_bytes()
    from_mat = http.post("/v1/demodulate", params=query | {"channel": "p"}, content=body).json()
    np.testing.assert_allclose(from_mat["phase"], reply["phase"], atol=1e-5)

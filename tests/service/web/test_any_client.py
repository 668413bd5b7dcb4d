"""Ordinary clients and machines: proxies, other origins, and Windows encodings."""

import csv
import io
import json
import re

import httpx
import numpy as np
import pytest
from openapi_spec_validator import validate
from pydantic import ValidationError
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from harmophase import calibrate
from harmophase_service.settings import Settings
from tests.servers import refused, serving
from tests.signals import fringe, ramp, tone

SAMPLES = fringe(ramp(0, 0.5), 40_001, 1.9)
SMALL = {"psi_m": 1.9, "samples": SAMPLES[:9].tolist()}


@pytest.mark.parametrize("passed_on", ["", "/lab/phase"], ids=["prefix stripped", "prefix kept"])
def test_under_a_path_prefix(passed_on):
    with serving(root_path="lab/phase/", api_key="k") as url, httpx.Client(base_url=url + passed_on) as proxy:
        docs = proxy.get("/docs").text
        links = [*re.findall(r'(?:src|href)="([^"]+)"', docs), *re.findall(r"url: '([^']+)'", docs)]
        assert len(links) >= 4
        for link in links:
            assert link.startswith("/lab/phase/")
            assert proxy.get(link.removeprefix("/lab/phase")).is_success
        assert proxy.get("/openapi.json").json()["servers"] == [{"url": "/lab/phase"}]
        assert proxy.get("/page/main.js").is_success
        refused(proxy.post("/v1/demodulate", json=SMALL), 401, "unauthorized")
        assert proxy.post("/v1/demodulate", json=SMALL, headers={"x-api-key": "k"}).is_success


@pytest.mark.parametrize("origin", ["http://dashboard.test", "http://127.0.0.1:1", "null", "http://["])
def test_a_page_of_another_origin_gets_no_work_done(url, http, origin):
    refused(http.post("/v1/demodulate", json=SMALL, headers={"origin": origin}), 403, "origin_not_allowed")
    with pytest.raises(InvalidStatus, match="403"), connect(f"ws{url[4:]}/v1/stream", origin=origin):
        pass


def test_the_service_s_own_page_works_behind_any_proxy(url, http):
    for headers in (
        {"origin": url},
        {"origin": "https://lab.test", "host": "lab.test:443"},
        {"origin": "https://lab.test", "x-forwarded-host": "lab.test"},
        {"origin": "https://lab.test", "sec-fetch-site": "same-origin"},
    ):
        assert http.post("/v1/demodulate", json=SMALL, headers=headers).is_success


def test_allowed_origins():
    page = "https://dashboard.test"
    with serving(allowed_origins="http://a.test:3000, https://Dashboard.test:443/", api_key="k") as url:
        asking = {"access-control-request-method": "POST", "access-control-request-headers": "x-api-key"}
        assert httpx.options(f"{url}/v1/demodulate", headers=asking | {"origin": page}).is_success
        response = httpx.post(f"{url}/v1/demodulate", json=SMALL, headers={"origin": page, "x-api-key": "k"})
        assert response.is_success
        assert response.headers["access-control-allow-origin"] == page
        assert response.headers["access-control-expose-headers"] == "*"
        with connect(f"ws{url[4:]}/v1/stream", origin=page, additional_headers={"x-api-key": "k"}):
            pass
        other = {"origin": "https://other.test", "x-api-key": "k"}
        refused(httpx.post(f"{url}/v1/demodulate", json=SMALL, headers=other), 403, "origin_not_allowed")
    with pytest.raises(ValidationError, match="origins such as"):
        Settings(allowed_origins="dashboard.test")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_json_in_any_encoding(http, encoding):
    body = (json.dumps(SMALL) + "\r\n").encode(encoding)
    assert http.post("/v1/demodulate", content=body).json()["phase"] == pytest.approx([0.5, 0.5])
    assert http.post("/v1/recommend", content='{"factor": 2}'.encode(encoding)).is_success
    misspelt = http.post("/v1/recommend", content='{"größe": 2}'.encode(encoding))
    refused(misspelt, 422, "unknown_parameter", "größe")


def test_a_utf16_calibration_in_a_form(http):
    samples = fringe(tone(3, 2000), 4000, 2.4, 10, noise=1e-3)
    saved = json.dumps(calibrate(samples, psi_m=2.4, samples_per_period=10, model="basic").to_dict())
    parts = {"file": samples.tobytes(), "calibration": saved.encode("utf-16")}
    assert http.post("/v1/demodulate?dtype=f8", files=parts).json()["step"] == pytest.approx(10, abs=1e-3)


def test_the_description_is_valid_openapi(http):
    validate(http.get("/openapi.json").json())


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_spreadsheet_meets_a_formula(http, delimiter):
    file = io.StringIO()
    csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [["x;=1+1;", "y,@SUM(1); -2"], *np.transpose([SAMPLES[:41], 2 * SAMPLES[:41]]).tolist()]
    )
    text = http.post("/v1/demodulate?psi_m=1.9&channel=all&format=csv", content=file.getvalue()).text
    assert len(next(csv.reader(io.StringIO(text)))) == 3
    assert '"phase_rad[x;' in text
    cells = next(csv.reader(io.StringIO(text), delimiter=delimiter))
    assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]

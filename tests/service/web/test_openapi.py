"""The OpenAPI document is complete, its examples work, and no input that it inspires gives a 500."""

import json
import re

import httpx
import numpy as np
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from harmophase_service.jobs import JOBS
from tests.servers import serving


def operation_of(http, job):
    return http.get("/openapi.json").json()["paths"][f"/v1/{job.name}"]["post"]


def example_of(http, job):
    return operation_of(http, job)["requestBody"]["content"]["application/json"]["example"]


def test_every_field_is_described(http):
    document = http.get("/openapi.json").json()
    fields = [
        (f"{name}.{field}", schema)
        for name, model in document["components"]["schemas"].items()
        for field, schema in model["properties"].items()
    ]
    assert len(fields) > 200
    assert [name for name, schema in fields if not schema.get("description")] == []


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_each_example_succeeds_cleanly_in_every_format(http, job):
    operation, example = operation_of(http, job), example_of(http, job)
    reply = http.post(f"/v1/{job.name}", json=example).json()
    assert reply["warnings"] == []
    assert set(reply) <= set(getattr(job.reply, "__args__", [job.reply])[0].model_fields)
    for format in job.formats:
        response = http.post(f"/v1/{job.name}", params={"format": format}, json=example)
        assert response.is_success, response.text
        assert response.headers["content-type"].partition(";")[0] in operation["responses"]["200"]["content"]


def test_the_docs_page_loads_nothing_from_elsewhere(http):
    links = re.findall(r'(?:src|href)="([^"]+)"', http.get("/docs").text)
    assert len(links) >= 2
    assert all(link.startswith("/") and http.get(link).is_success for link in links)


@pytest.fixture(scope="module")
def limited():
    # Low limits keep the largest accepted inputs quick.
    with serving(max_work=2e7, max_synthesized_samples=50_000, max_grid_points=20_000) as url:
        yield url


@pytest.fixture(scope="module")
def described(limited):
    return schemathesis.openapi.from_url(f"{limited}/openapi.json")


@pytest.mark.parametrize("mode", list(schemathesis.GenerationMode), ids=lambda mode: mode.value)
@pytest.mark.parametrize(
    ("method", "path"), [*(("POST", f"/v1/{name}") for name in JOBS), ("GET", "/v1/algorithms")]
)
def test_no_generated_request_gives_a_500_or_an_undescribed_reply(described, method, path, mode):
    operation = described[path][method]
    checks = [
        not_a_server_error,
        status_code_conformance,
        content_type_conformance,
        response_schema_conformance,
    ]

    @given(
        operation.as_strategy(
            generation_mode=mode if method == "POST" else schemathesis.GenerationMode.POSITIVE
        )
    )
    @settings(max_examples=15, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
    def check(case):
        case.call_and_validate(checks=checks)

    check()


EXTREMES = [0, -1, 5e-324, 1e-30, 3, 1e30, -1.7e308, 2**53, 10**400, None, "x", [], [[1e308]], {"a": 1}]


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_no_extreme_value_in_a_working_request_gives_a_500(limited, job):
    """Generated requests are mostly refused early; these differ from a good one in a single place."""
    with httpx.Client(base_url=limited, timeout=60) as http:
        example = example_of(http, job)
        changes = [{name: value} for name in job.parameters.model_fields for value in EXTREMES]
        if job.takes_samples:
            samples = np.array(example["samples"], dtype=float)
            spoilt = [
                samples * 4e304,
                samples * 1e-320,
                samples * np.nan,
                0 * samples,
                np.where(samples > 3000, 1e308, samples),
            ]
            changes += [{"samples": each.tolist()} for each in spoilt]
        for change in changes:
            response = http.post(f"/v1/{job.name}", content=json.dumps(example | change))
            assert response.status_code in (200, 422), str(change)[:100]

"""The OpenAPI document is complete, its examples work, and no input that it inspires gives a 500."""

import re

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from harmophase_service.jobs import JOBS
from tests.servers import serving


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
    operation = http.get("/openapi.json").json()["paths"][f"/v1/{job.name}"]["post"]
    example = operation["requestBody"]["content"]["application/json"]["example"]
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
def described():
    # Low limits keep the largest accepted inputs quick.
    with serving(max_work=2e7, max_synthesized_samples=50_000, max_grid_points=20_000) as url:
        yield schemathesis.openapi.from_url(f"{url}/openapi.json")


@schemathesis.pytest.from_fixture("described").parametrize()
@settings(max_examples=25, suppress_health_check=list(HealthCheck), phases=[Phase.explicit, Phase.generate])
def test_no_input_gives_a_500_or_an_undescribed_reply(case):
    case.call_and_validate(
        checks=[
            not_a_server_error,
            status_code_conformance,
            content_type_conformance,
            response_schema_conformance,
        ]
    )

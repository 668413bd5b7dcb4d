"""The OpenAPI description of the jobs. Their routes read their own bodies, so FastAPI cannot derive it."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from harmophase.synthesis import Tone, synthesize
from harmophase_service.encoding import FORMATS
from harmophase_service.jobs import JOBS, Job
from harmophase_service.refusals import PROBLEM_TYPE
from harmophase_service.schemas.base import nested
from harmophase_service.schemas.replies import Problem

DESCRIPTION = """\
Phase demodulation, self-calibration and error analysis for interferometers with sinusoidal phase modulation,
after Liokumovich, Muravyov, Skliarov and Ushakov, arXiv:1904.13140. The signal is
`u = U0 + Um cos(φ + ψm sin(2π i / N + θ))`. Angles are in radians, rates in Hz.

**Samples** come as JSON, with the parameters in the object; as a file in the body, with the parameters in the
query; or as the part `file` of a form. **Replies** are JSON unless `format` or `Accept` names another form,
which then carries the scalar fields and warning codes in `X-Harmophase-*` headers. Read `warnings`.

**`WS /v1/stream`** takes one JSON message with the parameters of `/v1/demodulate`, `dtype` among them. It
answers each binary frame of samples with one frame of phase, until it gets `{"end": true}`.
"""
_REFERENCE = "#/components/schemas/{model}"
_BINARY = {"type": "string", "format": "binary"}
_REFUSALS = {
    400: "The body cannot be parsed.",
    401: "The API key is missing or wrong.",
    403: "The request comes from a page of an origin that is not allowed.",
    406: "Accept names no format of this route.",
    408: "The upload stalled.",
    413: "The body, what it claims to hold, or the memory that the work would take is above a limit.",
    422: "The parameters or the samples cannot give a trustworthy result.",
    503: "The service is busy. Try again after Retry-After seconds.",
}
_OR_LISTED = " In JSON it may also be the list of its samples."
_SAMPLES = {
    "description": "Photodetector samples in any unit, null where missing; or a list for each channel.",
    "anyOf": nested({"type": ["number", "null"]}, [1, 2]),
}


def examples() -> dict[str, dict[str, Any]]:
    def samples(count: int, period: int, psi_m: float, theta: float) -> list[int]:
        tone = Tone(2, 1 / (40 * period))
        made = synthesize(
            psi_m=psi_m,
            theta=theta,
            samples_per_period=period,
            n_samples=count,
            tones=[tone],
            noise=1e-3,
            adc_bits=12,
        )
        return list(made.samples.tolist())

    sweep = {"start": 0.5, "stop": 2.5, "count": 5}
    return {
        "demodulate": {"psi_m": 1.9, "samples": samples(41, 4, 1.9, 0)},
        "calibrate": {"psi_m": 2.5, "samples_per_period": 8, "samples": samples(801, 8, 2.6, 0.1)},
        "spectrum": {"psi_m": 1.9, "sample_rate": 16000, "samples": samples(801, 4, 1.9, 0)},
        "report": {"psi_m": 1.9, "sample_rate": 16000, "samples": samples(801, 4, 1.9, 0)},
        "inspect": {"samples": samples(9, 4, 1.9, 0)},
        "error/analytic": {"algorithm": "4+1", "psi_m": sweep, "delta_psi": 0.01, "delta_theta": 0.02},
        "error/simulated": {"algorithm": "ols4", "psi_m": sweep, "delta_psi": 0.1, "noise": 0.01},
        "recommend": {
            "algorithm": "4+1",
            "max_error": 0.03,
            "delta_psi": 0.01,
            "delta_theta": 0.01,
            "noise": 0.003,
        },
        "tolerance": {"algorithm": "4+1", "psi_m": 1.9, "max_error": 0.01},
        "weights": {"algorithm": "robust", "psi_m": 3, "samples_per_period": 16, "order": 0, "bits": 16},
        "synthesize": {
            "psi_m": 1.9,
            "n_samples": 41,
            "sample_rate": 16000,
            "tones": [{"amplitude": 2, "frequency": 100}],
        },
    }


def responses(job: Job) -> dict[int | str, dict[str, Any]]:
    others = {FORMATS[name].media_type: {"schema": _BINARY} for name in job.formats if name != "json"}
    return {200: {"model": job.reply, "description": "The result.", "content": others}}


def describe(app: FastAPI, *, with_key: bool) -> dict[str, Any]:
    document = get_openapi(
        title=app.title,
        version=app.version,
        description=DESCRIPTION,
        routes=app.routes,
        servers=app.servers or None,
    )
    models: list[Any] = [Problem, *(job.parameters for job in JOBS.values())]
    schemas = document["components"]["schemas"]
    schemas |= models_json_schema([(model, "validation") for model in models], ref_template=_REFERENCE)[1][
        "$defs"
    ]
    working = examples()
    for job in JOBS.values():
        operation = document["paths"][f"/v1/{job.name}"]["post"]
        _describe_request(operation, job, schemas[job.parameters.__name__], working[job.name])
        operation["responses"] |= {str(status): _refusal(status) for status in _REFUSALS}
    document["paths"]["/v1/algorithms"]["get"]["responses"] |= {str(s): _refusal(s) for s in (401, 403, 422)}
    if with_key:
        document["components"]["securitySchemes"] = {"ApiKey": {"type": "http", "scheme": "bearer"}}
        for path, operations in document["paths"].items():
            for operation in operations.values() if path.startswith("/v1/") else ():
                operation["security"] = [{"ApiKey": []}]
    return document


def _refusal(status: int) -> dict[str, Any]:
    schema = {"$ref": _REFERENCE.format(model=Problem.__name__)}
    return {"description": _REFUSALS[status], "content": {PROBLEM_TYPE: {"schema": schema}}}


def _describe_request(
    operation: dict[str, Any], job: Job, schema: dict[str, Any], example: dict[str, Any]
) -> None:
    reference = {"$ref": _REFERENCE.format(model=job.parameters.__name__)}
    content: dict[str, Any] = {"application/json": {"schema": reference, "example": example}}
    query = {
        "format": {
            "description": "The reply's form. Default: by Accept, else json.",
            "enum": list(job.formats),
        },
    }
    if job.plots:
        query["plot"] = {
            "description": f"The plot for svg and png. Default {job.plots[0]}.",
            "enum": list(job.plots),
        }
        query["figures"] = {
            "description": "Plots to embed as SVG text in a json or npz reply, with commas between them: "
            f"{', '.join(job.plots)}."
        }
    operation["parameters"] = [
        _query_parameter(name, field | {"type": "string"}) for name, field in query.items()
    ]
    if job.takes_samples:
        operation["parameters"] += [
            _query_parameter(name, field) for name, field in schema["properties"].items() if name != "samples"
        ]
        schema["properties"] = {"samples": _SAMPLES, **schema["properties"]}
        if index := schema["properties"].get("reference"):
            either = [{"type": ["string", "integer", "null"]}, *nested({"type": ["number", "null"]}, [1])]
            description = f"{index['description'].removesuffix(_OR_LISTED)}{_OR_LISTED}"
            schema["properties"]["reference"] = {"description": description, "anyOf": either}
        schema["required"] = ["samples"]
        file = _BINARY | {"description": "A recording in any known format, recognised by its content."}
        content["application/octet-stream"] = {"schema": file}
        content["multipart/form-data"] = {
            "schema": {"type": "object", "properties": {"file": file}, "required": ["file"]}
        }
    operation["requestBody"] = {"required": True, "content": content}


def _query_parameter(name: str, field: dict[str, Any]) -> dict[str, Any]:
    """Without its default, which "Try it out" would send along with a JSON body that says otherwise."""
    schema = field.get("anyOf", [field])[0]
    if name == "channel":
        schema = {"type": "array", "items": {"type": "string"}}
    elif name in ("calibration", "previous_phase", "reference", "bench", "intensity_modulation"):
        schema = {"type": "string"}
    kept = {key: schema[key] for key in ("type", "enum", "items") if key in schema}
    return {"name": name, "in": "query", "description": field["description"], "schema": kept}

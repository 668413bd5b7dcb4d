"""Outcomes and refusals as HTTP responses."""

import json
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import Any

import orjson
from starlette.responses import Response, StreamingResponse
from starlette.types import Scope

from harmophase.codes import catalogue
from harmophase.problems import HarmophaseError
from harmophase_service.arrays import is_array
from harmophase_service.encoding import FORMATS
from harmophase_service.encoding.text import to_json
from harmophase_service.outcome import Outcome
from harmophase_service.refusals import PROBLEM_TYPE, Refusal, problem_document

WARNING_CODE = re.compile(r"[a-z0-9_]{1,40}")
_WHOLE_REPLY_BYTES = 2**20
_MAX_HEADER_VALUE = 1500
"""Proxies allow a few kilobytes for all headers together."""
_REFUSAL_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    408: {"Connection": "close"},
    503: {"Retry-After": "1"},
}
_ALIASES = {"application/npy": "npy", "application/csv": "csv", "text/*": "csv", "image/*": "png"}


def problem_response(error: HarmophaseError, scope: Scope) -> Response:
    document = problem_document(error)
    scope["refusal"] = error.code
    status = document["status"]
    return Response(to_json(document), status, _REFUSAL_HEADERS.get(status), PROBLEM_TYPE)


@lru_cache(maxsize=32)
def negotiate(accept: str, formats: tuple[str, ...]) -> str:
    """The format that an Accept header prefers."""
    offers = {FORMATS[name].media_type: name for name in formats} | {"*/*": "json", "application/*": "json"}
    offers |= {alias: name for alias, name in _ALIASES.items() if name in formats}
    ranked = []
    for position, item in enumerate(accept.lower().split(",") if accept.strip() else ["*/*"]):
        media_type, _, options = item.partition(";")
        stated = re.search(r"q=(\d*\.?\d+)", options)
        quality = float(stated[1]) if stated else 1.0
        if quality and media_type.strip() in offers:
            ranked.append((-quality, "*" in media_type, position, offers[media_type.strip()]))
    if not ranked:
        listed = ", ".join(FORMATS[name].media_type for name in formats)
        raise Refusal(
            406, "not_acceptable", f"Accept names no type that this route has. Choose from {listed}."
        )
    return min(ranked)[-1]


def outcome_response(outcome: Outcome, format: str) -> Response:
    """Encode a short reply at once, and a long one while it is sent."""
    encoding = FORMATS[format]
    headers = {} if format == "json" else _summary_headers(outcome, format)
    chunks = encoding.encode(outcome)
    first, complete = _take(chunks, _WHOLE_REPLY_BYTES)
    if complete:
        return Response(first, headers=headers, media_type=encoding.media_type)
    if encoding.length:
        headers["Content-Length"] = str(encoding.length(outcome))
    return StreamingResponse(
        chain([first], _gathered(chunks)), headers=headers, media_type=encoding.media_type
    )


def _take(chunks: Iterator[bytes], size: int) -> tuple[bytes, bool]:
    """At least `size` bytes if there are as many, and whether they were the last."""
    pieces = []
    for chunk in chunks:
        pieces.append(chunk)
        if (size := size - len(chunk)) <= 0:
            break
    return b"".join(pieces), size > 0


def _gathered(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Each chunk costs a change of thread, so small ones travel together."""
    complete = False
    while not complete:
        piece, complete = _take(chunks, _WHOLE_REPLY_BYTES)
        yield piece


def _summary_headers(outcome: Outcome, format: str) -> dict[str, str]:
    fields = dict(outcome.document)
    codes = [warning["code"] for warning in fields.pop("warnings")]
    # The caller's own list would only take the room of those that blocks need.
    fields.pop("sensitivity", None)
    if format in ("npy", "raw"):
        fields |= {"dtype": outcome.array.dtype.newbyteorder("<").str, "shape": list(outcome.array.shape)}
        included = getattr(outcome.source and outcome.source.parameters, "include", None)
        if included or "displacement" in fields or "measurand_asd" in fields:
            codes.append("arrays_omitted")
    if isinstance(calibration := fields.get("calibration"), dict):
        fields["calibration"] = calibration | {
            "warnings": [{**w, "message": ""} for w in calibration["warnings"]]
        }
    headers = {"X-Harmophase-Warnings": _codes_text(codes)}
    for name, value in fields.items():
        if isinstance(value, list) and 2 * len(value) > _MAX_HEADER_VALUE:
            continue
        if not _holds_arrays(value) and len(text := _header_text(value)) <= _MAX_HEADER_VALUE:
            headers[f"X-Harmophase-{name.replace('_', '-').title()}"] = text
    return headers


def _codes_text(codes: list[str]) -> str:
    """Each code once. Saved calibrations can bring any number from outside, which give way to our own."""
    distinct = [code for code in dict.fromkeys(codes) if WARNING_CODE.fullmatch(code)]
    if len(text := ",".join(distinct)) <= _MAX_HEADER_VALUE:
        return text
    text = ",".join(sorted(distinct, key=lambda code: code not in catalogue()))
    return text[: _MAX_HEADER_VALUE + 1].rpartition(",")[0]


def _holds_arrays(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_arrays, value.values() if isinstance(value, dict) else value))
    return is_array(value) and value.ndim > 0


def _header_text(value: Any) -> str:
    """A plain word as it is; anything else as JSON in printable ASCII."""
    if isinstance(value, str) and re.fullmatch(r"[\w+/<>|.-]+", value, re.ASCII):
        return value
    return json.dumps(orjson.loads(to_json(value)), separators=(",", ":")).replace("\x7f", "\\u007f")

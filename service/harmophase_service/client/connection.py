"""Requests with retries, and parameters in their form on the wire."""

import random
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import is_dataclass
from http import HTTPStatus
from typing import Any

import httpx
import numpy as np
import orjson

from harmophase.calibration import FORMAT_VERSION, Calibration
from harmophase.model import Bench
from harmophase.problems import HarmophaseError
from harmophase_service.client.older_services import SIGNS_OF_AGE, UnknownParameters, age_notice
from harmophase_service.documents import plain
from harmophase_service.refusals import PROBLEM_TYPE

_RETRIED_STATUSES = (502, 503, 504)
"""Busy, or a proxy that lost its replica. Every call is free of side effects, so it can be repeated."""
_LOST = (httpx.NetworkError, httpx.RemoteProtocolError, httpx.ConnectTimeout)
_FIRST_DELAY = 0.2
_LONGEST_DELAY = 30.0


class ServiceError(HarmophaseError):
    """The service refused. `status` is the HTTP status; the rest is from its problem document."""

    status: int | None = None


class ServiceUnavailable(ServiceError):
    """The service failed, or through all retries could not be reached or stayed busy."""


def refusal_from(status: int | None, problem: Mapping[str, Any]) -> ServiceError:
    kind = ServiceUnavailable if status is None or status >= 500 else ServiceError
    error = kind(problem["code"], problem["detail"], problem.get("parameter"))
    error.status = status
    return error


def unreachable(url: object, cause: Exception) -> ServiceError:
    detail = (
        f"No answer from {url}: {cause or type(cause).__name__}. Check the URL and that the service runs."
    )
    return refusal_from(None, {"code": "unreachable", "detail": detail})


class Connection:
    def __init__(self, http: httpx.Client, retries: int) -> None:
        self.http = http
        self._retries = retries
        self.unknown = UnknownParameters()

    def sample_values(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The values to send to a route that may return a calibration."""
        return self.unknown.removed_from({"calibration_version": FORMAT_VERSION} | wire_values(parameters))

    def explained(self, refusal: ServiceError) -> ServiceError:
        """The refusal, with a word on the service's age where that may be its cause."""
        if refusal.code not in SIGNS_OF_AGE or not (notice := self._age_notice()):
            return refusal
        detail = f"{refusal.detail} {notice}"
        return refusal_from(
            refusal.status, {"code": refusal.code, "detail": detail, "parameter": refusal.parameter}
        )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Within this block, a reply that cannot be read raises a `ServiceError`."""
        try:
            yield
        except HarmophaseError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, EOFError, zipfile.BadZipFile) as cause:
            remedy = self._age_notice() or "Check the URL and any proxy, and the service's version."
            detail = f"The reply from {self.http.base_url.host} cannot be read. {remedy}"
            raise refusal_from(HTTPStatus.OK, {"code": "unreadable_reply", "detail": detail}) from cause

    def _age_notice(self) -> str | None:
        try:
            return age_notice(self.http.get("healthz").json()["version"])
        except (httpx.HTTPError, ValueError, LookupError, TypeError):
            return None

    def request(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        try:
            return self._persist(method, path, **arguments)
        except ServiceError as refusal:
            raise self.explained(refusal) from refusal.__cause__

    def _persist(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        attempt = 0
        while True:
            delay = _FIRST_DELAY * 2.0 ** min(attempt, 10)
            try:
                response = self.http.request(method, path, **arguments)
            except httpx.TransportError as cause:
                if attempt >= self._retries or not isinstance(cause, _LOST):
                    raise unreachable(self.http.base_url, cause) from cause
            else:
                if response.is_success:
                    return response
                if attempt >= self._retries or response.status_code not in _RETRIED_STATUSES:
                    raise refusal_from(response.status_code, problem_of(response))
                if (asked := response.headers.get("retry-after", "")).isdecimal():
                    delay = max(delay, float(asked))
            # The spread keeps clients that were refused together from returning together.
            time.sleep(min(delay, _LONGEST_DELAY) * random.uniform(1, 1.25))
            attempt += 1

    def post_json(self, job: str, parameters: Mapping[str, Any], **reply: str) -> httpx.Response:
        body = orjson.dumps(wire_values(parameters))
        return self.request(
            "POST", f"v1/{job}", params=reply, content=body, headers={"content-type": "application/json"}
        )

    def post_file(self, job: str, file: bytes, parameters: Mapping[str, Any], **reply: str) -> httpx.Response:
        while True:
            values = wire_values(parameters) if job == "inspect" else self.sample_values(parameters)
            try:
                return self._post_file(job, file, values, reply)
            except ServiceError as refusal:
                if not self.unknown.learn(refusal, values):
                    raise

    def _post_file(
        self, job: str, file: bytes, values: dict[str, Any], reply: dict[str, str]
    ) -> httpx.Response:
        texts = {name: _text(name, value) for name, value in values.items()}
        # A calibration or a list of coefficients can outgrow a URL.
        if sum(map(len, map(str, texts.values()))) > 2000:
            return self.request("POST", f"v1/{job}", params=reply, data=texts, files={"file": file})
        return self.request("POST", f"v1/{job}", params=texts | reply, content=file)


def problem_of(response: httpx.Response) -> Mapping[str, Any]:
    if response.headers.get("content-type", "").startswith(PROBLEM_TYPE):
        return dict(response.json())
    status = f"{response.status_code} {response.reason_phrase}"
    detail = f"{response.url.host} answered {status}. Check the URL and any proxy."
    return {"code": "http_error", "detail": detail}


def wire_values(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters as JSON values, without those that are not set."""
    values = {name: _wire_value(value) for name, value in parameters.items()}
    return {name: value for name, value in values.items() if value is not None and value != []}


def _wire_value(value: Any) -> Any:
    if isinstance(value, Calibration | Bench):
        return value.to_dict()
    if is_dataclass(value) or isinstance(value, dict):
        return {name: _wire_value(item) for name, item in plain(value).items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.ndim else _wire_value(value.item())
    if isinstance(value, list | tuple | set | frozenset):
        return [_wire_value(item) for item in value]
    # As null it would mean "not set", and the default would be used in silence.
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _text(name: str, value: Any) -> str | list[str]:
    if name in ("channel", "include", "figures") and isinstance(value, list):
        return [str(item) for item in value]
    return value if isinstance(value, str) else orjson.dumps(value).decode()

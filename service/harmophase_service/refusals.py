"""Refusals as RFC 9457 problem documents."""

import difflib
from collections.abc import Collection
from http import HTTPStatus
from typing import Any

from harmophase.problems import HarmophaseError, TooLargeError

PROBLEM_TYPE = "application/problem+json"


class Refusal(HarmophaseError):
    """A refusal with an HTTP status of its own. The engine's are 422, or 413 for size."""

    def __init__(self, status: int, code: str, detail: str, parameter: str | None = None) -> None:
        super().__init__(code, detail, parameter)
        self.args = (status, *self.args)
        self.status = status


def busy(cause: str) -> Refusal:
    return Refusal(503, "busy", f"The service is at its limit of {cause}. Try again shortly.")


def over_limit(parameter: str, subject: str, setting: str, limit: float) -> HarmophaseError:
    return HarmophaseError(
        "limit_exceeded",
        f"{subject} is above the limit of {limit:,}. Ask for less, or raise HARMOPHASE_{setting.upper()}.",
        parameter,
    )


def unknown_parameter(name: str, known: Collection[str]) -> HarmophaseError:
    nearest = difflib.get_close_matches(name[:60].lower().replace("-", "_"), known, n=1, cutoff=0)
    hint = f"Did you mean {nearest[0]}?" if nearest else "This call takes none."
    return HarmophaseError("unknown_parameter", f"There is no parameter {name[:60]!r}. {hint}", name[:60])


def problem_document(error: HarmophaseError) -> dict[str, Any]:
    status = error.status if isinstance(error, Refusal) else 413 if isinstance(error, TooLargeError) else 422
    return {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": error.code,
        "detail": _encodable(error.detail),
        "parameter": error.parameter and _encodable(error.parameter),
    }


def _encodable(text: str) -> str:
    """JSON input can hold lone surrogates, which UTF-8 cannot."""
    return text.encode(errors="replace").decode()

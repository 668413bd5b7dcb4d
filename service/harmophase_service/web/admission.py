"""The gate before every /v1 route: the origin, the key, a place to work in, and an end to stalls."""

import asyncio
import hashlib
import hmac
import time
from contextlib import suppress
from http import HTTPStatus

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from harmophase_service.refusals import Refusal
from harmophase_service.settings import Settings
from harmophase_service.web.capacity import Capacity
from harmophase_service.web.origins import check_origin, route_path
from harmophase_service.web.responses import problem_response


class Admission:
    """Leaves the request's `Place` in `scope["place"]`, and holds it until the reply has been sent."""

    def __init__(self, app: ASGIApp, settings: Settings, capacity: Capacity) -> None:
        self._app = app
        self._settings = settings
        self._capacity = capacity
        self._key = settings.api_key and _digest(settings.api_key.get_secret_value().encode())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or not route_path(scope).startswith("/v1/"):
            return await self._app(scope, receive, send)
        try:
            headers = Headers(scope=scope)
            check_origin(headers, self._settings)
            self._check_key(headers)
            if scope["type"] == "websocket":
                with self._capacity.place("streams") as scope["place"]:
                    await self._app(scope, receive, send)
            elif scope["method"] == "POST":
                pace = _Pace(self._settings, receive, send)
                with self._capacity.place("requests") as scope["place"], suppress(_ReaderStalled):
                    await self._app(scope, pace.receive, pace.send)
                    scope["place"].completed = pace.completed
            else:
                await self._app(scope, receive, send)
        except Refusal as refusal:
            await problem_response(refusal, scope)(scope, receive, send)

    def _check_key(self, headers: Headers) -> None:
        if not self._key:
            return
        scheme, _, bearer = headers.get("authorization", "").partition(" ")
        offered = (bearer.strip() if scheme.lower() == "bearer" else "", headers.get("x-api-key", ""))
        if not any(hmac.compare_digest(_digest(key.encode("latin-1")), self._key) for key in offered):
            raise Refusal(
                401,
                "unauthorized",
                "The API key is missing or wrong. Send 'Authorization: Bearer KEY' or 'X-API-Key: KEY'.",
                "api_key",
            )


def _digest(key: bytes) -> bytes:
    """Digests have one length, so comparing them does not tell the key's."""
    return hashlib.sha256(key).digest()


class _ReaderStalled(Exception):
    """The client stopped reading its reply; all that is left to do is to drop the connection."""


class _Pace:
    """Ends an upload that stops or only trickles, and a download that stops."""

    def __init__(self, settings: Settings, receive: Receive, send: Send) -> None:
        self._settings, self._receive, self._send = settings, receive, send
        self._patience = settings.stall_seconds
        self._uploading = True
        self._status = 0
        self.completed = False

    async def receive(self) -> Message:
        if not self._uploading:
            return await self._receive()
        started = time.monotonic()
        try:
            async with asyncio.timeout(self._patience):
                message = await self._receive()
        except TimeoutError:
            raise Refusal(
                408, "upload_stalled", "The upload stalled or is too slow. Send it again."
            ) from None
        # Waiting uses patience up, and bytes earn it back.
        earned = len(message.get("body", b"")) / self._settings.min_bytes_per_second
        self._patience = min(
            self._patience - (time.monotonic() - started) + earned, self._settings.stall_seconds
        )
        self._uploading = message.get("more_body", False)
        return message

    async def send(self, message: Message) -> None:
        try:
            async with asyncio.timeout(self._settings.stall_seconds):
                await self._send(message)
        except TimeoutError:
            raise _ReaderStalled from None
        self._status = message.get("status", self._status)
        self.completed = self._status == HTTPStatus.OK and "body" in message and not message.get("more_body")

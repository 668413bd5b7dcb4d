"""Which HTTP parser uvicorn is to use.

`protocol.py` rests on uvicorn's internals, so it is tried on the installed uvicorn before it is trusted.
"""

import http.client
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from http import HTTPStatus
from typing import Any

import uvicorn
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from harmophase_service.settings import MAX_FRAMING_BYTES
from harmophase_service.web.observability import service_log

_PATIENCE_SECONDS = 5
_BODY = b"samples"
_H2C = {"Connection": "Upgrade", "Upgrade": "h2c"}
_WEBSOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "A" * 22 + "==",
}


@cache
def parser_options() -> dict[str, Any]:
    """uvicorn's options for the mended fast parser where that works, and else for its documented h11."""
    try:
        from harmophase_service.web.protocol import HttpProtocol

        with _echo_server(HttpProtocol) as port:
            _try_requests(port)
    except Exception as failure:
        service_log.warning(
            "The fast HTTP parser does not work with this uvicorn (%r), so the slower h11 is used.", failure
        )
        return {"http": "h11", "h11_max_incomplete_event_size": MAX_FRAMING_BYTES}
    return {"http": HttpProtocol}


def _try_requests(port: int) -> None:
    def connection() -> closing[http.client.HTTPConnection]:
        return closing(http.client.HTTPConnection("127.0.0.1", port, timeout=_PATIENCE_SECONDS))

    with connection() as client:
        for headers in ({}, _H2C):
            client.request("POST", "/", _BODY, headers)
            if client.getresponse().read() != _BODY:
                raise RuntimeError("a body was lost")
        client.request("GET", "/", headers=_WEBSOCKET)
        if client.getresponse().status != HTTPStatus.SWITCHING_PROTOCOLS:
            raise RuntimeError("a WebSocket was refused")
    with connection() as client, suppress(ConnectionError):
        client.request("GET", "/", headers={"X-Long": "a" * 16 * MAX_FRAMING_BYTES})
        if client.getresponse().status == HTTPStatus.OK:
            raise RuntimeError("an overlong head was taken")


async def _echo(scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept"})
        await receive()
    else:
        await Response(await Request(scope, receive).body())(scope, receive, send)


@contextmanager
def _echo_server(protocol: Any) -> Iterator[int]:
    server = uvicorn.Server(uvicorn.Config(_echo, http=protocol, lifespan="off", log_config=None))
    # What uvicorn says of these requests is no news for the service's log.
    silenced = logging.root.manager.disable
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        logging.disable()
        try:
            thread.start()
            yield port
        finally:
            server.should_exit = server.force_exit = True
            thread.join(_PATIENCE_SECONDS)
            logging.disable(silenced)

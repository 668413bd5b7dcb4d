"""uvicorn's fast HTTP parser, mended in two places.

It drops the body of a request that offers `Upgrade: h2c`, as curl --http2 and Java's HttpClient do, and it
collects headers of any length. uvicorn's other parser has neither fault, but takes uploads more slowly.
"""

from typing import Any

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_MAX_HEAD_BYTES = 2**17
"""The longest URL that the parser takes, and as much again for the headers."""


class HttpProtocol(HttpToolsProtocol):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.head_bytes: int | None = None
        """How much has arrived of a request's head, while it is unfinished."""
        self.parser: Any = _MendedParser(self)

    @property
    def declines_upgrade(self) -> bool:
        offers = (value.lower() for name, value in self.headers if name == b"upgrade")
        return self.parser.should_upgrade() and any(offer != b"websocket" for offer in offers)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self.head_bytes = 0

    def on_headers_complete(self) -> None:
        self.head_bytes = None
        if not self.declines_upgrade:
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.declines_upgrade:
            super().on_message_complete()

    def head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join(
            [b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version), *lines, b"", b""]
        )


class _MendedParser:
    """Reads a request that offered an upgrade once more, as if it had not."""

    def __init__(self, protocol: HttpProtocol) -> None:
        self._protocol = protocol
        self._parser = protocol.parser

    def __getattr__(self, name: str) -> Any:
        return getattr(self._parser, name)

    def feed_data(self, data: bytes) -> None:
        protocol = self._protocol
        while data:
            if (protocol.head_bytes or 0) > _MAX_HEAD_BYTES:
                raise HttpParserError("the head is too long")
            unfinished = protocol.head_bytes is not None
            try:
                self._parser.feed_data(data)
            except HttpParserUpgrade as upgrade:
                if not protocol.declines_upgrade:
                    raise
                data = protocol.head_without_upgrade() + data[upgrade.args[0] :]
                self._parser = HttpRequestParser(protocol)
            else:
                if unfinished and protocol.head_bytes is not None:
                    protocol.head_bytes += len(data)
                return

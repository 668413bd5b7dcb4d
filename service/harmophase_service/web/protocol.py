"""uvicorn's fast HTTP parser, mended in two places.

It drops the body of a request that offers `Upgrade: h2c`, as curl --http2 and Java's HttpClient do, and it
collects headers and trailers of any length. uvicorn's h11 has neither fault, but a megabyte in tiny chunks
occupies its event loop for seconds, so `protocol_choice.py` keeps it as the fallback.
"""

from typing import Any

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from harmophase_service.settings import MAX_FRAMING_BYTES


class HttpProtocol(HttpToolsProtocol):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.progressed = False
        """Set by the end of a head, by a piece of a body, and by the end of a request."""
        self._in_head = False
        self.parser: Any = _MendedParser(self)

    @property
    def declines_upgrade(self) -> bool:
        offers = (value.lower() for name, value in self.headers if name == b"upgrade")
        return self.parser.should_upgrade() and any(offer != b"websocket" for offer in offers)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._in_head = True

    def on_header(self, name: bytes, value: bytes) -> None:
        # A trailer must not pass for a header.
        if self._in_head:
            super().on_header(name, value)

    def on_headers_complete(self) -> None:
        self._in_head, self.progressed = False, True
        if not self.declines_upgrade:
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self.progressed = True
        super().on_body(body)

    def on_message_complete(self) -> None:
        self.progressed = True
        if not self.declines_upgrade:
            super().on_message_complete()

    def head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join(
            [b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version), *lines, b"", b""]
        )


class _MendedParser:
    """Reads a request that offered an upgrade once more, as if it had not, and bounds all but bodies."""

    def __init__(self, protocol: HttpProtocol) -> None:
        self._protocol = protocol
        self._parser = protocol.parser
        self._bytes_without_progress = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._parser, name)

    def feed_data(self, data: bytes) -> None:
        protocol = self._protocol
        while data:
            protocol.progressed = False
            try:
                self._parser.feed_data(data)
            except HttpParserUpgrade as upgrade:
                if not protocol.declines_upgrade:
                    raise
                data = protocol.head_without_upgrade() + data[upgrade.args[0] :]
                self._parser = HttpRequestParser(protocol)
            else:
                framing = 0 if protocol.progressed else self._bytes_without_progress + len(data)
                if framing > MAX_FRAMING_BYTES:
                    raise HttpParserError("the head, a chunk's size or the trailers are too long")
                self._bytes_without_progress = framing
                return

"""Receive a body, plain or multipart, into one buffer within the limits."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field

import numpy as np
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.requests import Request

from harmophase.formats.limits import check_bytes
from harmophase_service.json_text import decode
from harmophase_service.refusals import Refusal
from harmophase_service.web.capacity import Place

_MAX_PARTS = 1000
_MAX_HEADER_BYTES = 2048
"""Parsing a header's options takes a time that grows with the square of its length."""
_MAX_FIELD_BYTES = 16 * 2**20
"""All the parts of a form besides the file, and their framing: room for an array's calibrations."""


@dataclass(frozen=True, eq=False)
class Upload:
    data: memoryview
    """The body, or a form's part `file`."""
    fields: list[tuple[str, str]] = field(default_factory=list)


class _Buffer:
    """Where the length is known, each chunk is copied straight to its final place."""

    def __init__(self, expected: int) -> None:
        self._fixed = np.empty(expected, dtype=np.uint8).data if expected else None
        self._growing = bytearray()
        self.size = 0

    def add(self, chunk: bytes | memoryview) -> None:
        if self._fixed is None:
            self._growing += chunk
        else:
            self._fixed[self.size : self.size + len(chunk)] = chunk
        self.size += len(chunk)

    def view(self) -> memoryview:
        return memoryview(self._growing) if self._fixed is None else self._fixed[: self.size]


async def receive_upload(request: Request, limit: int, place: Place) -> Upload:
    media_type, options = parse_options_header(
        request.headers.get("content-type", "")[:_MAX_HEADER_BYTES].encode("latin-1")
    )
    is_form = media_type.lower() == b"multipart/form-data"
    framing = _MAX_FIELD_BYTES if is_form else 0
    declared = request.headers.get("content-length", "")
    expected = int(declared) if declared.isdecimal() and "transfer-encoding" not in request.headers else 0
    check_bytes(expected - framing, limit, "The body")
    place.book(expected)
    buffer = _Buffer(expected)

    async def chunks() -> AsyncIterator[bytes]:
        received = 0
        async for chunk in request.stream():
            received += len(chunk)
            check_bytes(received - framing, limit, "The body")
            if not expected:
                place.book(received)
            yield chunk
        if received < expected:
            raise _malformed(
                "The body did not arrive. Send it without an Upgrade header, or use harmophase serve."
            )

    if is_form:
        return await _Form(buffer).read(chunks(), options.get(b"boundary", b""))
    async for chunk in chunks():
        buffer.add(chunk)
    return Upload(buffer.view())


class _Form:
    """Starlette's form parser would spool the file to disk; this keeps it in the buffer."""

    def __init__(self, buffer: _Buffer) -> None:
        self._buffer = buffer
        self._parts: list[tuple[str, bytearray]] = []
        self._headers = bytearray()
        self._complete = False

    async def read(self, chunks: AsyncIterator[bytes], boundary: bytes) -> Upload:
        try:
            parser = MultipartParser(
                boundary or b"-",
                {
                    "on_header_begin": lambda: self._headers.extend(b"\n"),
                    "on_header_field": self._header,
                    "on_header_value": self._header,
                    "on_headers_finished": self._begin,
                    "on_part_data": self._data,
                    "on_end": self._end,
                },
            )
            received = 0
            async for chunk in chunks:
                parser.write(chunk)
                received += len(chunk)
                check_bytes(
                    received - self._buffer.size, _MAX_FIELD_BYTES, "The form without its part 'file'"
                )
        except FormParserError:
            self._complete = False
        if not self._complete:
            raise _malformed(
                "The multipart form is malformed or cut short. Check its boundary, and send it whole."
            )
        if [name for name, _ in self._parts].count("file") != 1:
            raise Refusal(422, "missing_parameter", "The form needs exactly one part named file.", "file")
        # A browser sends its empty inputs too.
        fields = [(name, decode(bytes(text))) for name, text in self._parts if text]
        return Upload(self._buffer.view(), fields)

    def _header(self, data: bytes, start: int, end: int) -> None:
        self._headers += data[start:end]
        if len(self._headers) > _MAX_HEADER_BYTES:
            raise _malformed("A part of the form has overlong headers. Shorten the file's name.")

    def _begin(self) -> None:
        if len(self._parts) == _MAX_PARTS:
            raise _malformed(f"The form has more than {_MAX_PARTS} parts. Send one file and its parameters.")
        lines = bytes(self._headers).split(b"\n")
        disposition = next((line for line in lines if line.lower().startswith(b"content-disposition")), b"")
        self._parts.append(
            (parse_options_header(disposition)[1].get(b"name", b"").decode(errors="replace"), bytearray())
        )
        self._headers.clear()

    def _data(self, data: bytes, start: int, end: int) -> None:
        name, text = self._parts[-1]
        if name == "file":
            self._buffer.add(memoryview(data)[start:end])
        else:
            text += data[start:end]

    def _end(self) -> None:
        self._complete = True


def _malformed(detail: str) -> Refusal:
    return Refusal(400, "malformed_body", detail)

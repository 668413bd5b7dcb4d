"""Read a JSON body. Its long lists of numbers are cut out first, so that what is parsed whole is small."""

import json
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import orjson

from harmophase.arrays import FloatArray
from harmophase.formats.limits import check_channels
from harmophase.problems import HarmophaseError, TooLargeError
from harmophase_service.json_text import count_values, decode, parse_numbers
from harmophase_service.refusals import Refusal
from harmophase_service.schemas.sizes import most_values_in_all
from harmophase_service.settings import Settings

_START = re.compile(r"\s*(\{|\[\s*(?:[-\d\[]|null|NaN))", re.ASCII)
_COMMENT = re.compile(rb'\n(?:[^"/\n]++|"(?:[^"\\\n]++|\\.)*+")*+/[/*]')
"""A line with // or /* outside its strings."""
_EDGE_BYTES = 2**13
_PLACEHOLDER = "\0list"
_TEXT_COPIES = 5
"""The body as bytes, its parameters cut out and decoded, and the parser's copy and result."""
_BYTES_PER_NUMBER = 16
_BYTES_PER_OBJECT = 250


def _encoding(body: memoryview) -> str:
    return json.detect_encoding(bytes(body[:4]))


def starts_like_json(body: memoryview) -> bool:
    return bool(_START.match(str(body[:_EDGE_BYTES], _encoding(body), "replace")))


def looks_like_json(body: memoryview) -> bool:
    # In UTF-16 a zero byte stands before or after each of these characters.
    return starts_like_json(body) and bytes(body[-_EDGE_BYTES:]).rstrip(b"\0 \t\r\n")[-1:] in (b"}", b"]")


def parsing_bytes(size: int) -> int:
    """What reading `size` bytes of JSON takes at most, beside those bytes and the parameters' objects."""
    return max(_TEXT_COPIES * size, size + _BYTES_PER_NUMBER * (size // 2))


def object_bytes(text: str | bytes, settings: Settings) -> int:
    """What the parameters in a text take once they are parsed. Longer ones are refused unparsed."""
    return _BYTES_PER_OBJECT * min(count_values(text), most_values_in_all(settings))


def read_json(
    body: memoryview,
    settings: Settings,
    *,
    signals: Collection[str] = (),
    grids: Collection[str] = (),
    book: Callable[[int], None] = lambda _: None,
) -> dict[str, Any]:
    """The object in `body`.

    Args:
        signals: Names whose lists come back as arrays. A bare list counts as `samples`.
        grids: Names whose lists come back as their JSON text, for the schema to parse.
        book: Is told the bytes needed beside `body`, before they are taken.
    """
    book(parsing_bytes(len(body)))
    text = bytes(body) if _encoding(body) == "utf-8" else decode(bytes(body)).encode()
    text = text.strip()
    if _COMMENT.search(b"\n" + text[:_EDGE_BYTES]) or _COMMENT.search(text[-_EDGE_BYTES:]):
        raise _malformed("The body holds a comment, but JSON has no comments")
    if signals and text.startswith(b"["):
        return {"samples": _signal("samples", text, 0, len(text), settings)}
    lists: dict[str, Any] = {}
    for name in (*signals, *grids):
        if not (key := re.search(rb'"%b"\s*:\s*(?=\[)' % name.encode(), text)):
            continue
        start = key.end()
        # A list of numbers holds neither a quote nor a brace, so it ends before the next one.
        limit = min((at for mark in (b'"', b"}") if (at := text.find(mark, start)) >= 0), default=len(text))
        stop = text.rfind(b"]", start, limit) + 1
        if stop and text.count(b"[", start, stop) == text.count(b"]", start, stop):
            lists[name] = (
                _signal(name, text, start, stop, settings) if name in signals else decode(text[start:stop])
            )
            text = text[:start] + orjson.dumps(_PLACEHOLDER) + text[stop:]
        elif name in signals:
            raise (
                _not_numbers(name) if limit < len(text) else _malformed(f"The list of {name} is never closed")
            )
    book(parsing_bytes(len(body)) + object_bytes(text, settings))
    values = _object(text, settings)
    values |= {name: found for name, found in lists.items() if values.get(name) == _PLACEHOLDER}
    if signals and not isinstance(values.get("samples", np.empty(0)), np.ndarray):
        raise _not_numbers("samples")
    return values


def _object(text: bytes, settings: Settings) -> dict[str, Any]:
    if count_values(text) > most_values_in_all(settings):
        raise TooLargeError(
            "too_large", "The parameters hold more values than any call takes. Shorten their lists."
        )
    try:
        values = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            # Python and MATLAB write NaN and Infinity, which the schema then refuses by the parameter's name.
            values = json.loads(decode(text))
        except (ValueError, RecursionError):
            raise _malformed(f"The body is not valid JSON ({error.msg}, line {error.lineno})") from None
    if not isinstance(values, dict):
        raise _malformed("The body is not a JSON object")
    return values


def _signal(name: str, text: bytes, start: int, stop: int, settings: Settings) -> FloatArray:
    """The list, or list of lists, that spans `text[start:stop]`."""

    def numbers(first: int, end: int) -> FloatArray:
        try:
            return parse_numbers(text, first, end)
        except ValueError:
            raise _not_numbers(name) from None

    count = text.count(b"[", start + 1, stop)
    if not count:
        return numbers(start + 1, stop - 1)
    check_channels(count, settings.read_limits)
    rows: list[FloatArray] = []
    position = start + 1
    while (opening := text.find(b"[", position, stop)) >= 0:
        closing = text.find(b"]", opening, stop - 1)
        if closing < 0 or text[position:opening].strip() != (b"," if rows else b""):
            raise _not_numbers(name)
        rows.append(numbers(opening + 1, closing))
        position = closing + 1
        if len(rows[-1]) != len(rows[0]):
            detail = f"Channel {len(rows) - 1} has {len(rows[-1])} samples, but channel 0 has {len(rows[0])}."
            raise HarmophaseError("ragged_samples", f"{detail} Cut them to one length.", name)
    if text[position : stop - 1].strip():
        raise _not_numbers(name)
    return np.stack(rows)


def _not_numbers(name: str) -> HarmophaseError:
    return HarmophaseError(
        "invalid_samples",
        f"{name} must be a list of numbers, with null for a missing one, or one such list for each channel.",
        name,
    )


def _malformed(cause: str) -> Refusal:
    return Refusal(400, "malformed_body", f"{cause}. Send one JSON object, as /docs shows.")

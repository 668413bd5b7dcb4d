"""Read a JSON body. Its samples are parsed in pieces straight into an array.

Parsed whole, a long list would hold the interpreter lock for seconds and take many times its size in memory.
"""

import json
import re
from typing import Any

import numpy as np
import orjson

from harmophase.arrays import FloatArray
from harmophase.formats.limits import check_channels
from harmophase.interruption import checkpoint
from harmophase.problems import HarmophaseError, TooLargeError
from harmophase_service.refusals import Refusal
from harmophase_service.settings import Settings

_START = re.compile(rb"(?:\xef\xbb\xbf)?\s{0,4096}(\{|\[\s{0,4096}(?:[-\d\[]|null|NaN))")
_SAMPLES = re.compile(rb'"samples"\s*:\s*(?=\[)')
_NOT_FINITE = re.compile(rb"NaN|-?Infinity")
_PLACEHOLDER = "\0samples"
_PIECE = 2**19
_VALUES_PER_GRID_POINT = 5


def looks_like_json(body: memoryview) -> bool:
    return bool(_START.match(body)) and bytes(body[-4096:]).rstrip()[-1:] in (b"}", b"]")


def starts_like_json(body: memoryview) -> bool:
    return bool(_START.match(body))


def read_json(body: memoryview, settings: Settings, *, with_samples: bool) -> dict[str, Any]:
    """The object in `body`. With samples, a bare list counts as the object's `samples`."""
    text = bytes(body).removeprefix(b"\xef\xbb\xbf").strip()
    if with_samples and text.startswith(b"["):
        return {"samples": _samples(text, 0, len(text), settings)}
    key = _SAMPLES.search(text) if with_samples else None
    if key is None:
        values = _object(text, settings)
    else:
        start = key.end()
        # A list of numbers holds neither a quote nor a brace, so it ends before the next one.
        limit = min(
            (found for mark in (b'"', b"}") if (found := text.find(mark, start)) >= 0), default=len(text)
        )
        stop = text.rfind(b"]", start, limit) + 1
        if not stop or text.count(b"[", start, stop) != text.count(b"]", start, stop):
            raise _not_numbers() if limit < len(text) else _malformed("The list of samples is never closed")
        values = _object(text[:start] + orjson.dumps(_PLACEHOLDER) + text[stop:], settings)
        if values.get("samples") == _PLACEHOLDER:
            return values | {"samples": _samples(text, start, stop, settings)}
    if with_samples and "samples" in values:
        raise _not_numbers()
    return values


def _object(text: bytes, settings: Settings) -> dict[str, Any]:
    if text.count(b",") + text.count(b"[") > _VALUES_PER_GRID_POINT * settings.max_grid_points + 2**16:
        raise TooLargeError(
            "too_large", "The parameters hold more values than any call takes. Ask for fewer points."
        )
    try:
        values = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            # Python and MATLAB write NaN and Infinity, which the schema then refuses by the parameter's name.
            values = json.loads(text)
        except (ValueError, RecursionError):
            raise _malformed(f"The body is not valid JSON ({error.msg}, line {error.lineno})") from None
    if not isinstance(values, dict):
        raise _malformed("The body is not a JSON object")
    return values


def _samples(text: bytes, start: int, stop: int, settings: Settings) -> FloatArray:
    """The list, or list of lists, that spans `text[start:stop]`."""
    count = text.count(b"[", start + 1, stop)
    if not count:
        return _numbers(text, start + 1, stop - 1)
    check_channels(count, settings.read_limits)
    rows: list[FloatArray] = []
    position = start + 1
    while (opening := text.find(b"[", position, stop)) >= 0:
        closing = text.find(b"]", opening, stop - 1)
        if closing < 0 or text[position:opening].strip() != (b"," if rows else b""):
            raise _not_numbers()
        rows.append(_numbers(text, opening + 1, closing))
        position = closing + 1
        if len(rows[-1]) != len(rows[0]):
            detail = f"Channel {len(rows) - 1} has {len(rows[-1])} samples, but channel 0 has {len(rows[0])}."
            raise HarmophaseError("ragged_samples", f"{detail} Cut them to one length.", "samples")
    if text[position : stop - 1].strip():
        raise _not_numbers()
    return np.stack(rows)


def _numbers(text: bytes, start: int, stop: int) -> FloatArray:
    pieces: list[FloatArray] = []
    while not pieces or start <= stop:
        checkpoint()
        end = stop if (comma := text.find(b",", start + _PIECE, stop)) < 0 else comma
        piece = text[start:end]
        if b"N" in piece or b"I" in piece:
            piece = _NOT_FINITE.sub(b"null", piece)
        # true, false, text, objects and lists.
        if any(mark in piece for mark in (b"t", b"f", b'"', b"{", b"[")) or (pieces and not piece.strip()):
            raise _not_numbers()
        try:
            pieces.append(np.array(orjson.loads(b"[%b]" % piece), dtype=np.float64))
        except orjson.JSONDecodeError:
            raise _not_numbers() from None
        start = end + 1
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _not_numbers() -> HarmophaseError:
    return HarmophaseError(
        "invalid_samples",
        "samples must be a list of numbers, with null for a missing one, or one such list for each channel.",
        "samples",
    )


def _malformed(cause: str) -> Refusal:
    return Refusal(400, "malformed_body", f"{cause}. Send one JSON object, as /docs shows.")

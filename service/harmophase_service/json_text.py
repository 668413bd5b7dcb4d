"""JSON as other programs write it: in any encoding, and with lists too long to parse at once.

Parsed whole, a long list would hold the interpreter lock for seconds and take many times its size in memory,
so lists of numbers are parsed in pieces straight into an array.
"""

import json
import re

import numpy as np
import orjson

from harmophase.arrays import FloatArray
from harmophase.interruption import checkpoint

_NOT_FINITE = re.compile(rb"NaN|-?Infinity")
_PIECE = 2**19
_ALL_BUT_STRUCTURE = bytes(set(range(256)) - set(b"[],"))
_ALL_BUT_STRUCTURE_TO_ZERO = bytes.maketrans(_ALL_BUT_STRUCTURE, b"0" * len(_ALL_BUT_STRUCTURE))
_BRACKETS_TO_SPACES = bytes.maketrans(b"[]", b"  ")


def decode(data: bytes) -> str:
    """UTF-8, or what Windows PowerShell writes: UTF-16 into a file, the Western code page into a request."""
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def count_values(text: str | bytes) -> int:
    """An upper bound on the values, lists and objects in a text, found without parsing it."""
    if isinstance(text, str):
        return 1 + sum(map(text.count, ",[{"))
    return 1 + sum(map(text.count, b",[{"))


def parse_numbers(text: bytes, start: int, stop: int) -> FloatArray:
    """The numbers between commas in `text[start:stop]`, with NaN for null. Anything else is a ValueError."""
    pieces: list[FloatArray] = []
    while not pieces or start <= stop:
        checkpoint()
        end = stop if (comma := text.find(b",", start + _PIECE, stop)) < 0 else comma
        piece = text[start:end]
        if b"N" in piece or b"I" in piece:
            piece = _NOT_FINITE.sub(b"null", piece)
        # true, false, text, objects and lists.
        if any(mark in piece for mark in (b"t", b"f", b'"', b"{", b"[")) or (pieces and not piece.strip()):
            raise ValueError("not a list of numbers")
        pieces.append(np.array(orjson.loads(b"[%b]" % piece), dtype=np.float64))
        start = end + 1
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def parse_array(text: bytes, most_dimensions: int) -> FloatArray:
    """Nested lists of numbers, of equal length at each level. Anything else is a ValueError."""
    structure = text.translate(None, _ALL_BUT_STRUCTURE)
    depth = len(structure) - len(structure.lstrip(b"["))
    if depth > most_dimensions:
        raise ValueError("too many dimensions")
    # The first list of each level gives that level's length; all others must then look like it.
    shape: list[int] = []
    expected = b""
    for level in range(1, depth + 1):
        span = structure.index(b"]" * level) + level - (depth - level)
        shape.insert(0, (span - 1) // (len(expected) + 1))
        expected = b"[%b]" % ((expected + b",") * shape[0])[:-1]
    outline = text.translate(_ALL_BUT_STRUCTURE_TO_ZERO, b" \t\r\n")
    if structure != expected or b"0[" in outline or b"]0" in outline:
        raise ValueError("not a rectangular array")
    return parse_numbers(text.translate(_BRACKETS_TO_SPACES), 0, len(text)).reshape(shape)

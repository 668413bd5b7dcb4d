"""JSON and CSV. A value that is not finite is null in the one and nan in the other."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import orjson

from harmophase_service.arrays import BLOCK, Array, LazyArray, blocks, is_array

_FORMULA = re.compile(r'(^|[;\t])(?=[\s"]*[=+@-])')


def to_json(value: Any) -> bytes:
    return orjson.dumps(
        value, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_PASSTHROUGH_DATACLASS
    )


def _plain(value: Any) -> Any:
    """What orjson does not take itself: lazy, 0-d, strided and byte-swapped arrays."""
    if isinstance(value, LazyArray):
        return np.concatenate([np.empty(0), *blocks(value)]).reshape(value.shape)
    if isinstance(value, np.ndarray):
        return value.tolist()
    raise TypeError(type(value))


def json_chunks(value: Any) -> Iterator[bytes]:
    """Piece by piece, so that a long array neither fills the memory nor holds the interpreter lock."""
    if isinstance(value, dict) and any(map(_is_long, value.values())):
        for position, (name, item) in enumerate(value.items()):
            yield (b"," if position else b"{") + to_json(name) + b":"
            yield from json_chunks(item)
        yield b"}"
    elif is_array(value) and _is_long(value):
        each = BLOCK // (value.size // len(value)) if isinstance(value, np.ndarray) or value.ndim == 1 else 0
        for start in range(0, len(value), each or 1):
            yield b"," if start else b"["
            if each:
                yield to_json(np.ascontiguousarray(value[start : start + each]))[1:-1]
            else:
                yield from json_chunks(value[start])
        yield b"]"
    else:
        yield to_json(value)


def _is_long(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_is_long, value.values()))
    return is_array(value) and value.size > BLOCK


def csv_chunks(table: Mapping[str, Array]) -> Iterator[bytes]:
    yield f"{','.join(map(_as_text, table))}\n".encode(errors="replace")
    columns = list(table.values())
    each = max(1, BLOCK // len(columns))
    for start in range(0, len(columns[0]), each):
        block = np.stack([column[start : start + each] for column in columns], axis=1)
        yield to_json(block)[2:-2].replace(b"],[", b"\n").replace(b"null", b"nan") + b"\n"


def _as_text(name: str) -> str:
    """Keep the header on one line, and a spreadsheet from running a name as a formula.

    One that splits at semicolons or tabs ignores quotes within its cell, so quoting alone is not enough.
    """
    name = _FORMULA.sub(r"\1'", " ".join(name.splitlines()))
    return '"{}"'.format(name.replace('"', '""')) if re.search('[,;"\t]', name) else name

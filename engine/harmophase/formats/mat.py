"""MATLAB's MAT files of version 5 (saved with -v6 or -v7).

SciPy's reader takes memory for whatever size an element claims, and a wrong type code crashes the process.
So the elements are walked here, and each array is a view of bytes that are known to exist.
"""

import itertools
import math
import struct
from collections.abc import Iterator

import numpy as np

from harmophase.formats.compression import inflate
from harmophase.formats.limits import MOST_VARIABLES, ReadLimits, check_bytes, check_parts
from harmophase.formats.objections import cut_short, damaged, refusing_damage
from harmophase.formats.recording import Recording
from harmophase.formats.variables import Variable, from_variables

HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _CHAR, _OPAQUE = 1, 2, 4, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_DEEPEST = 16


def read_mat(data: memoryview, limits: ReadLimits) -> Recording:
    """Read the numeric variables, also those inside structures and cells."""
    walk = _Walk("<" if bytes(data[126:128]) == b"IM" else ">", limits)
    with refusing_damage("MAT"):
        for kind, content in walk.elements(data[HEADER_BYTES:]):
            if kind == _COMPRESSED:
                kind, content = next(walk.elements(walk.unpacked(content)))
            if kind != _MATRIX:
                raise damaged("MAT", "it holds an element that is no variable")
            walk.matrix(content, None, 0)
    return from_variables("mat", walk.variables, limits)


class _Walk:
    """Collects variables, and counts their number and unpacked size."""

    def __init__(self, order: str, limits: ReadLimits) -> None:
        self.order = order
        self.limits = limits
        self.variables: list[Variable] = []
        self.n_matrices = 0
        self.n_bytes = 0

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        position = 0
        while position < len(data):
            if position + 8 > len(data):
                raise cut_short("MAT")
            kind, size = struct.unpack_from(self.order + "II", data, position)
            if kind >> 16:  # Up to four bytes share the tag's place.
                yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
                position += 8
                continue
            self._check(size)
            if position + 8 + size > len(data):
                raise cut_short("MAT")
            yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def unpacked(self, packed: memoryview) -> memoryview:
        content, claimed = bytearray(), None
        for piece in inflate(packed, "MAT"):
            content += piece
            if claimed is None and len(content) >= 8:
                claimed = struct.unpack_from(self.order + "I", content, 4)[0]
                self.n_bytes += claimed
                self._check(self.n_bytes)
            if claimed is not None and len(content) > claimed + 16:
                raise damaged("MAT", "a variable is longer than it claims")
        return memoryview(content)

    def matrix(self, data: memoryview, name: str | None, depth: int) -> None:
        self.n_matrices += 1
        check_parts(self.n_matrices, MOST_VARIABLES, "variables and fields")
        if not len(data):
            return
        parts = self.elements(data)
        flags = struct.unpack_from(self.order + "I", next(parts)[1])[0]
        kind = flags & 0xFF
        shape = [] if kind == _OPAQUE else np.frombuffer(next(parts)[1][:128], self.order + "u4").tolist()
        own_name = _name(next(parts)[1])
        name = name or own_name
        count = math.prod(shape)
        if not name or not count or flags & _LOGICAL:  # MATLAB keeps its own records under no name.
            return
        if kind in _NUMERIC_CLASSES:
            code, content = next(parts)
            stored = np.dtype(self.order + _NUMBERS[code])
            self._check(count * stored.itemsize)
            values = np.frombuffer(content, stored).reshape(shape, order="F")
            self.variables.append((name, np.broadcast_to(1j, shape) if flags & _COMPLEX else values))
        elif kind == _CHAR:
            code, content = next(parts)
            codec = {"<": "utf-16-le", ">": "utf-16-be"}[self.order] if code in (4, 17) else "utf-8"
            self.variables.append((name, str(content[:400], codec, "replace")))
        elif kind in (_CELL, _STRUCT) and depth < _DEEPEST and count <= self.limits.max_channels:
            for label in self._labels(parts, kind, count):
                self.matrix(next(parts)[1], name + label, depth + 1)
        else:
            self.variables.append((name, None))

    def _labels(self, parts: Iterator[tuple[int, memoryview]], kind: int, count: int) -> Iterator[str]:
        """What follows a cell's or structure's name for each of its members, counted from 0."""
        if kind == _CELL:
            return (f"[{k}]" for k in range(count))
        width = struct.unpack(self.order + "I", next(parts)[1])[0]
        names = next(parts)[1]
        starts = range(0, len(names), max(width, 1))
        check_parts(len(starts) * count, MOST_VARIABLES, "variables and fields")
        fields = [_name(names[start : start + width]) for start in starts]
        pairs = itertools.product(range(count if fields else 0), fields)
        return (f"[{k}].{field}" if count > 1 else f".{field}" for k, field in pairs)

    def _check(self, size: int) -> None:
        check_bytes(size, self.limits.max_binary_bytes, "The data that the MAT file claims")


def _name(data: memoryview) -> str:
    return bytes(data[:200]).partition(b"\0")[0].decode(errors="replace")

"""MATLAB's MAT files of version 4 and 5 (saved with -v4, -v6 or -v7), read by SciPy."""

import re
import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from harmophase.formats.archives import inflate
from harmophase.formats.booking import reserve_for_library
from harmophase.formats.file_format import Glimpse, ParsedFormat
from harmophase.formats.isolation import IsolatedReader
from harmophase.formats.limits import MOST_VARIABLES, ReadLimits, check_bytes, check_parts
from harmophase.formats.objections import cut_short
from harmophase.formats.recording import Recording
from harmophase.formats.source import ByteSource, FileSource
from harmophase.formats.variables import Variable, from_variables

_HEADER_BYTES = 128
_COMPRESSED = 15
_TAG_SEARCH_BYTES = 2**14
"""Enough of a compressed variable to unpack the tag that states its size."""
_DEEPEST = 16
_MOST_MEMBERS = 256
_GROWTH = 5
"""Bytes in SciPy for a byte of a variable: 1 for numbers, and up to this for text and small cells."""
_VERSION_4_NAME = re.compile(rb"[A-Za-z][ -~]*\0+")
_VERSION_4_WIDTHS = (8, 4, 4, 2, 2, 1)


def mat_version(head: bytes) -> int | None:
    """1 for a MAT 5 file and 2 for a MAT 7.3 file, as its header says."""
    versions = {b"\0\1IM": 1, b"\1\0MI": 1, b"\0\2IM": 2, b"\2\0MI": 2}
    return versions.get(head[124:_HEADER_BYTES]) if head[:6].isalpha() else None


def _is_version_5(glimpse: Glimpse) -> bool:
    head = glimpse.head
    is_cut = len(head) < _HEADER_BYTES and head.startswith(b"MATLAB ") and b"MAT-file" in head[:20]
    return is_cut or mat_version(head) == 1


def _version_4_size(head: bytes) -> int | None:
    """The bytes of the MAT 4 variable that starts here, or None if none does. The format has no mark."""
    for machine, order in enumerate("<>" if len(head) > 20 else ""):
        kind, rows, columns, imaginary, name_bytes = struct.unpack_from(order + "5I", head)
        precision, storage = divmod(kind - 1000 * machine, 10)
        name = head[20 : 20 + name_bytes]
        if 0 <= precision < len(_VERSION_4_WIDTHS) and storage < 3 and imaginary < 2:
            is_named = len(name) == name_bytes < 256 and _VERSION_4_NAME.fullmatch(name)
            n_bytes = rows * columns * _VERSION_4_WIDTHS[precision] * (1 + imaginary)
            return int(20 + name_bytes + n_bytes) if is_named else None
    return None


def _is_version_4(glimpse: Glimpse) -> bool:
    size = _version_4_size(glimpse.head)
    if size is None or not glimpse.expects_raw:
        return size is not None
    return size == len(glimpse.source) or bool(_version_4_size(bytes(glimpse.source[size : size + 276])))


def _version_4_sizes(source: ByteSource) -> Iterator[tuple[int, int]]:
    """The bytes that each variable holds, and where it ends."""
    position = 0
    while position < len(source):
        if (size := _version_4_size(bytes(source[position : position + 276]))) is None:
            raise cut_short("MAT")
        yield size, (position := position + size)


def _version_5_sizes(source: ByteSource) -> Iterator[tuple[int, int]]:
    """The bytes that each variable claims to hold when unpacked, and where it ends."""
    order = "<" if bytes(source[_HEADER_BYTES - 2 : _HEADER_BYTES]) == b"IM" else ">"
    position = _HEADER_BYTES
    while position != len(source):
        if len(start := source[position : position + _TAG_SEARCH_BYTES]) < 8:
            raise cut_short("MAT")
        kind, size = struct.unpack_from(order + "II", start)
        tag = next(inflate(start[8 : 8 + size], "MAT")) if kind == _COMPRESSED else start
        yield struct.unpack_from(order + "I", tag, 4)[0], (position := position + 8 + size)


def _read(path: Path, limits: ReadLimits) -> Recording:
    """Read the numeric variables, also those inside structures and cells."""
    import scipy.io

    with path.open("rb") as file:
        source, claimed = FileSource(file), 0
        is_version_4 = _version_4_size(bytes(source[:276])) is not None
        for count, (size, end) in enumerate((_version_4_sizes if is_version_4 else _version_5_sizes)(source)):
            check_parts(count + 1, MOST_VARIABLES, "variables")
            check_bytes(
                claimed := claimed + size, limits.max_binary_bytes, "The data that the MAT file claims"
            )
            if end > len(source):
                raise cut_short("MAT")
        reserve_for_library(_GROWTH * claimed, limits)
        flags = {name for name, _, kind in scipy.io.whosmat(file) if kind == "logical"}
        loaded = scipy.io.loadmat(file)
    named = {name: value for name, value in loaded.items() if not name.startswith("__") and name not in flags}
    leaves = (leaf for name, value in named.items() for leaf in _leaves(name[:200], value, 0))
    variables = list(islice(leaves, MOST_VARIABLES + 1))
    check_parts(len(variables), MOST_VARIABLES, "variables and fields")
    return from_variables("mat4" if is_version_4 else "mat", variables, limits)


def _leaves(name: str, value: Any, depth: int) -> Iterator[Variable]:
    """Members of cells and of arrays of structures are counted from 0."""
    if type(value) is not np.ndarray:  # Sparse matrices, objects and function handles.
        yield name, None
    elif not value.size:
        return
    elif value.dtype.kind == "U":
        yield name, str(value.flat[0])[:200]
    elif value.dtype.kind in "iufc":
        yield name, value
    elif depth == _DEEPEST or value.size > _MOST_MEMBERS:
        yield name, None
    else:
        for number, member in enumerate(value.ravel(order="F")):
            label = name if value.dtype.names and value.size == 1 else f"{name}[{number}]"
            if not value.dtype.names:
                yield from _leaves(label, member, depth + 1)
            for field in value.dtype.names or ():
                yield from _leaves(f"{label}.{field}", member[field], depth + 1)


MAT_4 = ParsedFormat("mat4", "MAT 4", _is_version_4, IsolatedReader(_read, "scipy.io", "MAT"))
MAT_5 = ParsedFormat("mat", "MAT", _is_version_5, IsolatedReader(_read, "scipy.io", "MAT"))

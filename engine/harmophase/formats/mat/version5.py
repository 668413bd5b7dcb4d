"""The variables of a MAT 5 file (saved with -v6 or -v7), read by SciPy."""

import io
import struct
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import scipy.io

from harmophase.formats.compression import inflate
from harmophase.formats.limits import MOST_VARIABLES, check_bytes, check_parts
from harmophase.formats.mat import HEADER_BYTES
from harmophase.formats.objections import cut_short, refusing_damage
from harmophase.formats.variables import Variable

_COMPRESSED = 15
_DEEPEST = 16
_MOST_MEMBERS = 256


def read_variables(data: bytes, limit: int) -> list[Variable]:
    """The variables, also those inside structures and cells, once they are known to fit in `limit` bytes."""
    with refusing_damage("MAT"):
        _check_sizes(memoryview(data), limit)
        flags = {name for name, _, kind in scipy.io.whosmat(io.BytesIO(data)) if kind == "logical"}
        loaded = scipy.io.loadmat(io.BytesIO(data))
        named = {
            name: value for name, value in loaded.items() if not name.startswith("__") and name not in flags
        }
        leaves = (leaf for name, value in named.items() for leaf in _leaves(name[:200], value, 0))
        variables = list(islice(leaves, MOST_VARIABLES + 1))
    check_parts(len(variables), MOST_VARIABLES, "variables and fields")
    return variables


def _check_sizes(data: memoryview, limit: int) -> None:
    """Add up what the variables claim to hold when unpacked, and find a file that ends early."""
    order = "<" if bytes(data[HEADER_BYTES - 2 : HEADER_BYTES]) == b"IM" else ">"
    position, claimed, count = HEADER_BYTES, 0, 0
    while position < len(data):
        check_parts(count := count + 1, MOST_VARIABLES, "variables")
        if position + 8 > len(data):
            raise cut_short("MAT")
        kind, size = struct.unpack_from(order + "II", data, position)
        content = data[position + 8 : position + 8 + size]
        tag = next(inflate(content, "MAT")) if kind == _COMPRESSED else data[position:]
        claimed += struct.unpack_from(order + "I", tag, 4)[0]
        check_bytes(claimed, limit, "The data that the MAT file claims")
        if len(content) < size:
            raise cut_short("MAT")
        position += 8 + size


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

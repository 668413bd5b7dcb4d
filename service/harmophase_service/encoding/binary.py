"""Raw, NPY and NPZ. An NPZ holds a whole reply: each array by name, the rest as JSON in `document`."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from harmophase_service.arrays import Array, blocks, is_array
from harmophase_service.encoding.text import to_json

_RAW_BLOCK = 2**17
_REFERENCE = "$array"


def raw_chunks(array: Array) -> Iterator[bytes]:
    """Little-endian values in row-major order."""
    for block in blocks(array, _RAW_BLOCK):
        yield block.astype(block.dtype.newbyteorder("<"), copy=False).tobytes()


def npy_header(array: Array) -> bytes:
    header = io.BytesIO()
    fields = {"descr": array.dtype.newbyteorder("<").str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def npy_chunks(array: Array) -> Iterator[bytes]:
    yield npy_header(array)
    yield from raw_chunks(array)


class _Outflow(io.RawIOBase):
    """A file that cannot seek, so that `zipfile` writes in order and its bytes can leave at once."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: Any) -> int:
        self._pieces.append(bytes(data))
        return len(data)

    def take(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)


def npz_chunks(document: dict[str, Any]) -> Iterator[bytes]:
    arrays: dict[str, Array] = {}
    arrays["document"] = np.array(to_json(_take_arrays(document, "", arrays)))
    outflow = _Outflow()
    with zipfile.ZipFile(outflow, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                for chunk in npy_chunks(array):
                    member.write(chunk)
                    yield outflow.take()
    yield outflow.take()


def _take_arrays(value: Any, path: str, arrays: dict[str, Array]) -> Any:
    if is_array(value) and value.ndim:
        arrays[path[1:]] = value
        return {_REFERENCE: path[1:]}
    if isinstance(value, dict):
        return {name: _take_arrays(item, f"{path}.{name}", arrays) for name, item in value.items()}
    if isinstance(value, list):
        return [_take_arrays(item, f"{path}.{number}", arrays) for number, item in enumerate(value)]
    return value


def read_npz(data: bytes) -> dict[str, Any]:
    """The reply that `npz_chunks` wrote, with its arrays in place."""

    def restore(value: Any) -> Any:
        if isinstance(value, dict):
            return (
                archive[value[_REFERENCE]]
                if _REFERENCE in value
                else {k: restore(v) for k, v in value.items()}
            )
        return [restore(item) for item in value] if isinstance(value, list) else value

    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(restore(orjson.loads(archive["document"].item())))

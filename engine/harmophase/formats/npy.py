"""NumPy's NPY files and NPZ archives. Only headers are parsed, so nothing is ever unpickled."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harmophase.formats.archives import open_zip, unzip, zip_names
from harmophase.formats.axes import Column, find_signals
from harmophase.formats.booking import reserve
from harmophase.formats.file_format import Glimpse, MappedFormat, ParsedFormat
from harmophase.formats.layout import Lane, LaneValues, SampleLayout, interleaved
from harmophase.formats.limits import (
    MOST_VARIABLES,
    ReadLimits,
    check_bytes,
    check_channels,
    check_columns,
    check_parts,
)
from harmophase.formats.objections import (
    complex_samples,
    cut_short,
    damaged,
    no_samples,
    refusing_damage,
    unsupported,
)
from harmophase.formats.recording import Recording
from harmophase.formats.source import ByteSource, SourceStream
from harmophase.formats.variables import Variable, from_variables
from harmophase.formats.vocabulary import split_unit
from harmophase.problems import ResultWarning

_LONGEST_HEADER = 2**16


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    offset: int

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def _locate(source: ByteSource, limits: ReadLimits) -> SampleLayout:
    """Where the samples lie. The shorter axis of a matrix counts the channels, as do named fields."""
    header = _header(source[:_LONGEST_HEADER], limits)
    if header.dtype.hasobject:
        raise unsupported(
            "The NPY file holds pickled objects, which are never loaded", "Save a numeric array"
        )
    spare = len(source) - header.offset - header.n_bytes
    if spare < 0:
        raise cut_short("NPY")
    if not header.n_bytes:
        raise no_samples("The NPY array is empty")
    lanes, length = _fields(header, limits) if header.dtype.names else _rows(header, limits)
    for lane in lanes:
        if lane.dtype.kind == "c":
            raise complex_samples("the NPY file")
        if lane.dtype.kind not in "iuf":
            raise unsupported("The NPY file does not hold real numbers", "Save an integer or float array")
    warnings = []
    if spare:
        warnings.append(ResultWarning("ignored_data", f"{spare} bytes follow the array, and were not read."))
    if header.dtype.kind in "iu":  # Converter counts, among which a ramp is a signal.
        check_channels(len(lanes), limits)
        return SampleLayout("npy", lanes, length, None, tuple(warnings))
    headings = [split_unit(lane.name if header.dtype.names else "") for lane in lanes]
    columns = [
        Column(*heading, LaneValues(source, lane, length))
        for heading, lane in zip(headings, lanes, strict=True)
    ]
    signals, found = find_signals(columns, limits)
    lanes = tuple(replace(lanes[signal.position], name=signal.name) for signal in signals)
    return SampleLayout("npy", lanes, length, signals[0].sample_rate, (*warnings, *found))


def _read_npz(data: memoryview, limits: ReadLimits) -> Recording:
    variables: list[Variable] = []
    archive = open_zip(data, "NPZ")
    members = [member for member in archive.infolist() if _is_array(member.filename)]
    size = sum(member.file_size for member in members)
    check_bytes(size, limits.max_binary_bytes, "The unpacked NPZ file")
    reserve(size)
    with refusing_damage("NPZ"):
        for member in members:
            variables += _member(member.filename.removesuffix(".npy"), unzip(archive, member, "NPZ"), limits)
            check_parts(len(variables), MOST_VARIABLES, "arrays")
    return from_variables("npz", variables, limits)


def _is_array(name: str) -> bool:
    return name.endswith(".npy") and not name.startswith("__MACOSX/")


def _header(head: memoryview, limits: ReadLimits) -> _Header:
    stream = SourceStream(head)
    with refusing_damage("NPY"):
        version = np.lib.format.read_magic(stream)
        read = np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
        header = _Header(*read(stream), stream.tell())
        if version[0] == 3 and header.dtype.names:  # It differs from version 2 by names in UTF-8.
            header.dtype.names = tuple(name.encode("latin-1").decode() for name in header.dtype.names)
    if min(header.shape, default=0) < 0 or header.dtype.subdtype:
        raise damaged("NPY", "its shape is impossible")
    check_bytes(header.n_bytes, limits.max_binary_bytes, "The array that the NPY header claims")
    return header


def _rows(header: _Header, limits: ReadLimits) -> tuple[tuple[Lane, ...], int]:
    shape = [size for size in header.shape if size != 1]
    if len(shape) > 2:
        raise unsupported(f"The NPY array has {len(shape)} dimensions", "Save channels × samples")
    rows, columns = [1, 1, *shape][-2:]
    count, length = sorted((rows, columns))
    check_columns(count, limits)
    if (rows > columns) != header.fortran_order:
        return interleaved(count, header.dtype, header.offset), length
    width = header.dtype.itemsize
    return tuple(
        Lane(str(k), header.dtype, header.offset + k * length * width, width) for k in range(count)
    ), length


def _fields(header: _Header, limits: ReadLimits) -> tuple[tuple[Lane, ...], int]:
    length = math.prod(header.shape)
    fields: dict[str, Any] = dict(header.dtype.fields or {})
    if length != max(header.shape, default=1):
        raise unsupported("The NPY array is a matrix of records", "Save one record for each sample")
    check_columns(len(fields), limits)
    lanes = (
        Lane(name, fields[name][0], header.offset + fields[name][1], header.dtype.itemsize)
        for name in header.dtype.names or ()
    )
    return tuple(lanes), length


def _member(name: str, pieces: Iterator[bytes], limits: ReadLimits) -> list[Variable]:
    content = bytearray(next(pieces, b""))
    header = _header(memoryview(content[:_LONGEST_HEADER]), limits)
    if header.dtype.hasobject:
        return [(name, None)]
    for piece in pieces:
        content += piece
    if header.offset + header.n_bytes > len(content):
        raise cut_short("NPZ")
    if not header.n_bytes:
        return []
    array = np.frombuffer(content, header.dtype, math.prod(header.shape), header.offset)
    array = array.reshape(header.shape, order="F" if header.fortran_order else "C")
    if array.dtype.names:
        return [(f"{name}.{field}", array[field]) for field in array.dtype.names]
    if array.dtype.kind == "U" and array.size == 1:
        codec = "utf-32-be" if array.dtype.str[0] == ">" else "utf-32-le"
        return [(name, array.tobytes()[:800].decode(codec, "replace").rstrip("\0"))]
    return [(name, array)]


def _is_npz(glimpse: Glimpse) -> bool:
    return any(map(_is_array, zip_names(glimpse)))


NPY = MappedFormat("npy", "NPY", lambda glimpse: glimpse.head.startswith(b"\x93NUMPY"), _locate)
NPZ = ParsedFormat("npz", "NPZ", _is_npz, _read_npz)

"""HDF5 files, plain or as MATLAB's MAT 7.3, read by h5py."""

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from harmophase.formats.booking import reserve, reserve_for_library
from harmophase.formats.file_format import Glimpse, ParsedFormat
from harmophase.formats.isolation import IsolatedReader
from harmophase.formats.limits import MOST_VARIABLES, ReadLimits, check_bytes, check_parts
from harmophase.formats.mat import mat_version
from harmophase.formats.objections import damaged, unsupported
from harmophase.formats.recording import Recording
from harmophase.formats.variables import Variable, from_variables
from harmophase.problems import HarmophaseError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIGNATURE_OFFSETS = (0, 512, 1024, 2048, 4096, 8192)
_BUILT_IN_FILTERS = {
    1: "deflate",
    2: "shuffle",
    3: "Fletcher-32",
    5: "n-bit",
    6: "scale-offset",
    32000: "LZF",
}
_NUMERIC_CLASSES = ("", "double", "single", "int", "uint")
_MOST_ATTRIBUTES = 100
_CHUNK_BYTES = 2**13
"""What HDF5 keeps for each chunk of a dataset while it reads them."""
_SCALES = (("YInc", "YOrg"), ("scale_factor", "add_offset"))
"""The attributes that turn converter counts into their unit, at Keysight and in netCDF."""


def _read(path: Path, limits: ReadLimits) -> Recording:
    """Read the datasets, once the sizes that they all claim are known to be within the limit."""
    import h5py

    with path.open("rb") as stream:
        is_mat = mat_version(stream.read(128)) == 2
        separator = "." if is_mat else "/"
        with h5py.File(stream, "r") as file:
            found = list(_walk(file, separator))
            datasets = [item for _, item in found if isinstance(item, h5py.Dataset)]
            claimed = sum(max(d.size, math.prod(d.chunks or ())) * d.dtype.itemsize for d in datasets)
            check_bytes(claimed, limits.max_binary_bytes, "The data that the file claims")
            reserve_for_library(3 * claimed + _CHUNK_BYTES * max(map(_n_chunks, datasets), default=0), limits)
            variables: list[Variable] = []
            for name, item in found:
                if item is None or isinstance(item, h5py.Dataset):
                    variables += _values(name, item, is_mat)
                if item is not None and not is_mat:
                    variables += [(f"{name}/{key}".lstrip("/"), value) for key, value in _attributes(item)]
    return from_variables("mat73" if is_mat else "hdf5", variables, limits, separator)


def _walk(file: Any, separator: str) -> Iterator[tuple[str, Any]]:
    """Each group, each dataset that holds numbers or text, and None for what cannot be read."""
    import h5py

    groups, count = [("", file)], 0
    for prefix, group in groups:
        yield prefix.removesuffix(separator), group
        for key in group:
            check_parts(count := count + 1, MOST_VARIABLES, "variables and fields")
            # h5py gives bytes for a name in a legacy code page, and cannot then tell the kind of link.
            link = group.id.links.get_info(key if isinstance(key, bytes) else key.encode()).type
            leaf = key.decode("cp1252", "replace") if isinstance(key, bytes) else key
            if leaf.startswith("#") or link == h5py.h5l.TYPE_SOFT:  # MATLAB's records, and second names.
                continue
            if link != h5py.h5l.TYPE_HARD:
                raise _points_elsewhere()
            item, name = group[key], (prefix + leaf)[:200]
            kind = _class(item)
            if isinstance(item, h5py.Group) and kind in ("", "struct"):
                groups.append((name + separator, item))
            elif not isinstance(item, h5py.Dataset):
                yield name, None
            elif kind != "logical" and "MATLAB_empty" not in item.attrs and item.size:
                _check_storage(item)
                readable = (
                    item.dtype.kind in "iufcbS" or item.dtype.names or h5py.check_string_dtype(item.dtype)
                )
                known = kind == "char" or kind.rstrip("0123456789") in _NUMERIC_CLASSES
                yield name, item if readable and known else None


def _class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _check_storage(dataset: Any) -> None:
    creation = dataset.id.get_create_plist()
    if dataset.is_virtual or creation.get_external_count():
        raise _points_elsewhere()
    if any(creation.get_filter(k)[0] not in _BUILT_IN_FILTERS for k in range(creation.get_nfilters())):
        raise unsupported("The file needs an HDF5 filter plugin", "Save it with gzip compression or none")


def _points_elsewhere() -> HarmophaseError:
    return HarmophaseError(
        "external_reference",
        "The file has links to data elsewhere, which are not followed. Save the data in it.",
    )


def _n_chunks(dataset: Any) -> int:
    sizes = zip(dataset.shape, dataset.chunks or dataset.shape, strict=True)
    return math.prod(-(-size // chunk) for size, chunk in sizes)


def _attributes(item: Any) -> Iterator[Variable]:
    """The attributes that are one number or one text."""
    for key in islice(item.attrs, _MOST_ATTRIBUTES):
        attribute = item.attrs.get_id(key)
        if attribute.shape in ((), (1,), (1, 1)) and attribute.dtype.kind in "iufSO":
            yield key, _setting(item.attrs[key])


def _setting(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value))[:200]


def _values(name: str, dataset: Any, is_mat: bool) -> list[Variable]:
    if dataset is None:
        return [(name, None)]
    if dataset.dtype.kind == "c" or dataset.dtype.names == ("real", "imag"):
        return [(name, np.broadcast_to(1j, dataset.shape))]
    if dataset.dtype.kind in "SO":
        return [(name, _setting(dataset[()]))] if dataset.size == 1 else []
    if _class(dataset) == "char":
        return [(name, np.ravel(dataset[()])[:200].astype("<u2").tobytes().decode("utf-16-le", "replace"))]
    # HDF5 would fill in zeros for the parts that were never written.
    written = dataset.id.get_num_chunks() if dataset.chunks else dataset.id.get_storage_size()
    if written < _n_chunks(dataset):
        raise damaged("MAT" if is_mat else "HDF5", "parts of a variable were never written")
    values = np.asarray(dataset[()])
    if is_mat:
        return [(name, values.T)]  # MATLAB's axes are HDF5's in reverse.
    if values.dtype.names:
        return [(f"{name}/{field}", values[field]) for field in values.dtype.names]
    return [(name, _scaled(values, dataset))]


def _scaled(values: Any, dataset: Any) -> Any:
    for attributes in (dataset.attrs, dataset.parent.attrs):
        for gain, offset in _SCALES:
            if values.dtype.kind in "iu" and values.size > 1 and gain in attributes:
                kind = np.result_type(values.dtype, np.float32)
                reserve(values.size * kind.itemsize)
                values = values.astype(kind)
                values *= float(_setting(attributes[gain]))
                values += float(_setting(attributes.get(offset, 0)))
    return values


def _is_hdf5(glimpse: Glimpse) -> bool:
    return any(glimpse.head.startswith(_SIGNATURE, offset) for offset in _SIGNATURE_OFFSETS)


MAT_73 = ParsedFormat(
    "mat73", "MAT 7.3", lambda glimpse: mat_version(glimpse.head) == 2, IsolatedReader(_read, "h5py", "MAT")
)
HDF5 = ParsedFormat("hdf5", "HDF5", _is_hdf5, IsolatedReader(_read, "h5py", "HDF5"))

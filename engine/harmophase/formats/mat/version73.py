"""The variables of a MAT 7.3 file, which is HDF5, read by h5py."""

import io
import math
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from harmophase.formats.limits import MOST_VARIABLES, check_bytes, check_parts
from harmophase.formats.objections import damaged, refusing_damage, unsupported
from harmophase.formats.variables import Variable
from harmophase.problems import HarmophaseError

_BUILT_IN_FILTERS = (h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32)
_NUMERIC_CLASSES = ("", "double", "single", "int", "uint")


def read_variables(data: bytes, limit: int) -> list[Variable]:
    """The variables of the file, once the sizes that they all claim are known to be within `limit` bytes."""
    with refusing_damage("MAT"), h5py.File(io.BytesIO(data), "r") as file:
        found = list(_walk(file))
        datasets = [item for _, item in found if item is not None]
        claimed = sum(max(item.size, math.prod(item.chunks or ())) * item.dtype.itemsize for item in datasets)
        check_bytes(claimed, limit, "The data that the MAT file claims")
        return [(name, None if item is None else _value(item)) for name, item in found]


def _walk(file: Any) -> Iterator[tuple[str, Any]]:
    """Each dataset that holds numbers or text, and None for each other variable."""
    groups, count = [("", file)], 0
    for prefix, group in groups:
        for key in group:
            check_parts(count := count + 1, MOST_VARIABLES, "variables and fields")
            if key.startswith("#"):  # MATLAB's own records.
                continue
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                raise _points_elsewhere()
            item, name = group[key], (prefix + key)[:200]
            kind = _class(item)
            if isinstance(item, h5py.Group) and kind in ("", "struct"):
                groups.append((name + ".", item))
            elif not isinstance(item, h5py.Dataset):
                yield name, None
            elif kind != "logical" and "MATLAB_empty" not in item.attrs and item.size:
                _check_storage(item)
                numeric = item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag")
                known = kind == "char" or kind.rstrip("0123456789") in _NUMERIC_CLASSES
                yield name, item if numeric and known else None


def _class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _check_storage(dataset: Any) -> None:
    creation = dataset.id.get_create_plist()
    if dataset.is_virtual or creation.get_external_count():
        raise _points_elsewhere()
    if any(creation.get_filter(k)[0] not in _BUILT_IN_FILTERS for k in range(creation.get_nfilters())):
        raise unsupported("The MAT file needs an HDF5 filter plugin", "Save it with gzip compression or none")


def _points_elsewhere() -> HarmophaseError:
    return HarmophaseError(
        "external_reference",
        "The MAT file has links to data elsewhere, which are not followed. Save the data in it.",
    )


def _value(dataset: Any) -> Any:
    if dataset.dtype.kind not in "iuf":
        return np.broadcast_to(1j, dataset.shape)
    if _class(dataset) == "char":
        return np.ravel(dataset[()])[:200].astype("<u2").tobytes().decode("utf-16-le", "replace")
    # HDF5 would fill in zeros for the parts that were never written.
    if dataset.chunks:
        needed = math.prod(
            -(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)
        )
        written = dataset.id.get_num_chunks() >= needed
    else:
        written = dataset.id.get_storage_size() > 0
    if not written:
        raise damaged("MAT", "parts of a variable were never written")
    # MATLAB's axes are HDF5's in reverse.
    return np.asarray(dataset[()]).T

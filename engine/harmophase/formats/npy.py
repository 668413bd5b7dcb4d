"""NumPy's NPY files."""

import math

import numpy as np

from harmophase.formats.layout import Lane, Layout, interleaved
from harmophase.formats.limits import ReadLimits, check_bytes, check_channels
from harmophase.formats.objections import cut_short, refusing_damage, unsupported
from harmophase.formats.source import Source, SourceStream


def npy_layout(source: Source, limits: ReadLimits) -> Layout:
    """Where the samples lie. The shorter axis counts the channels."""
    stream = SourceStream(source)
    with refusing_damage("NPY"):
        np.lib.format.read_magic(stream)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "iuf" or len(shape) not in (1, 2):
        raise unsupported("The NPY file does not hold real numbers", "Save a numeric array")
    size = math.prod(shape) * dtype.itemsize
    check_bytes(size, limits.max_binary_bytes, "The array")
    if stream.tell() + size > len(source):
        raise cut_short("NPY")
    count, length = sorted((1, *shape)[-2:])
    check_channels(count, limits)
    if (shape[0] == length) != fortran:
        return Layout("npy", interleaved(count, dtype, stream.tell()), length)
    step = length * dtype.itemsize
    lanes = tuple(Lane(str(k), dtype, stream.tell() + k * step, dtype.itemsize) for k in range(count))
    return Layout("npy", lanes, length)

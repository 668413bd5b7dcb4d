"""Headerless binary samples, whose type and channel count the caller gives."""

import re
from typing import Any

import numpy as np

from harmophase.checks import whole
from harmophase.formats.layout import SampleLayout, interleaved
from harmophase.formats.limits import ReadLimits
from harmophase.formats.objections import no_samples
from harmophase.problems import HarmophaseError

# Only spellings that state a width: that of "int" or "float" depends on who reads it.
_DTYPE = re.compile(r"([<>=|]?)(u?int(?:8|16|32|64)|float(?:16|32|64)|[iu][1248]|f[248]|single|double)")


def sample_type(dtype: str) -> np.dtype[Any]:
    """The real integer or float type that `dtype` names, little-endian unless it starts with ">"."""
    match = _DTYPE.fullmatch(str(dtype).strip().lower())
    if not match:
        raise HarmophaseError(
            "invalid_dtype",
            f"dtype {dtype!r:.40} is not a real integer or float type of a stated width. "
            "Use a name such as int16, uint16, float32, or >i2 for big-endian.",
            "dtype",
        )
    return np.dtype(match[2]).newbyteorder(">" if match[1] == ">" else "<")


def raw_layout(size: int, dtype: str, channels: int | None, limits: ReadLimits) -> SampleLayout:
    """The layout of `size` bytes of interleaved samples."""
    kind = sample_type(dtype)
    count = 1 if channels is None else whole("channels", channels, 1, limits.max_channels)
    frame = count * kind.itemsize
    if not size:
        raise no_samples("The file is empty")
    if size % frame:
        raise HarmophaseError(
            "size_mismatch",
            f"{size} bytes are not a whole number of samples of {count} × {kind.name} ({frame} bytes each). "
            "Check dtype and channels, and that the file is complete.",
            "dtype" if size % kind.itemsize else "channels",
        )
    return SampleLayout("raw", interleaved(count, kind, 0), size // frame)

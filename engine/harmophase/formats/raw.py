"""Headerless binary samples, whose type and channel count the caller gives."""

import re
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from harmophase.checks import whole
from harmophase.formats.layout import LaneValues, SampleLayout, interleaved
from harmophase.formats.limits import ReadLimits
from harmophase.formats.objections import no_samples
from harmophase.formats.source import ByteSource
from harmophase.problems import HarmophaseError, ResultWarning
from harmophase.sample_coding import excerpts, miscoding

# Only spellings that state a width: that of "int" or "float" depends on who reads it.
_DTYPE = re.compile(r"([<>=|]?)(u?int(?:8|16|32|64)|float(?:16|32|64)|[iu][1248]|f[248]|single|double)")
_NARROW = re.compile(r"([<>=|]?)int(9|1[0-5])")
_MOST_LANES_JUDGED = 8
"""The channels share one type, so a few of them tell."""


def word_type(dtype: str) -> tuple[np.dtype[Any], int | None]:
    """As `sample_type`, but int9 to int15 too: a 16-bit word, and how many of its low bits count."""
    if narrow := _NARROW.fullmatch(str(dtype).strip().lower()):
        return sample_type(f"{narrow[1]}int16"), int(narrow[2])
    return sample_type(dtype), None


def sample_type(dtype: str) -> np.dtype[Any]:
    """The real integer or float type that `dtype` names, little-endian unless it starts with ">"."""
    if _NARROW.fullmatch(str(dtype).strip().lower()):
        detail = f"dtype {dtype!r:.40} is for files. In a stream, extend the sign first, and send int16."
        raise HarmophaseError("invalid_dtype", detail, "dtype")
    match = _DTYPE.fullmatch(str(dtype).strip().lower())
    if not match:
        raise HarmophaseError(
            "invalid_dtype",
            f"dtype {dtype!r:.40} is not a real integer or float type of a stated width. "
            "Use a name such as int16, uint16, float32, or >i2 for big-endian.",
            "dtype",
        )
    return np.dtype(match[2]).newbyteorder(">" if match[1] == ">" else "<")


def raw_layout(source: ByteSource, dtype: str, channels: int | None, limits: ReadLimits) -> SampleLayout:
    """The layout of interleaved samples, with a warning if they seem to be of another type."""
    size, (kind, bits) = len(source), word_type(dtype)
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
    lanes = tuple(replace(lane, bits=bits) for lane in interleaved(count, kind, 0))
    doubts = (_doubt(LaneValues(source, lane, size // frame)) for lane in lanes[:_MOST_LANES_JUDGED])
    warnings = tuple(ResultWarning("sample_coding", doubt) for doubt in islice(filter(None, doubts), 1))
    return SampleLayout("raw", lanes, size // frame, warnings=warnings)


def _doubt(values: LaneValues) -> str | None:
    if not (bits := values.lane.bits):
        return miscoding(values)
    words = replace(values, lane=replace(values.lane, bits=None))
    if np.isin(excerpts(words) >> bits, (0, -1)).all():
        return miscoding(values)
    return (
        f"Only the low {bits} bits of each word were read, but the others hold data too. Unless those are "
        "flags, set dtype to int16 or uint16, and check the byte order."
    )

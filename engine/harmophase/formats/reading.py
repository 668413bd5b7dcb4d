"""From bytes to the reader that fits their content."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from harmophase.checks import whole
from harmophase.formats.compression import GZIP_MAGIC, gunzip, gzip_head, unpacks
from harmophase.formats.layout import Layout
from harmophase.formats.limits import ReadLimits, check_bytes
from harmophase.formats.mat import HEADER_BYTES, read_mat
from harmophase.formats.npy import npy_layout, read_npz
from harmophase.formats.objections import cut_short, no_samples, unsupported
from harmophase.formats.raw import raw_layout, sample_type
from harmophase.formats.recording import Recording
from harmophase.formats.source import Source
from harmophase.formats.tdms import read_tdms
from harmophase.formats.text import read_text, starts_as_table
from harmophase.formats.wav import wav_layout
from harmophase.problems import HarmophaseError, ResultWarning

_DEFAULT_LIMITS = ReadLimits()
_HEAD_BYTES = 2**14
_LAYOUTS: dict[str, Callable[[Source, ReadLimits], Layout]] = {"npy": npy_layout, "wav": wav_layout}
_READERS: dict[str, Callable[[memoryview, ReadLimits], Recording]] = {
    "mat": partial(read_mat, "mat"),
    "mat73": partial(read_mat, "mat73"),
    "npz": read_npz,
    "tdms": read_tdms,
    "text": read_text,
}
_FOREIGN = {
    b"\x89HDF\r\n\x1a\n": "a plain HDF5 file",
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "an Excel workbook",
    b"\x89PNG\r\n\x1a\n": "a picture",
    b"%PDF-1.": "a PDF document",
    b"\xfd7zXZ\x00": "an xz archive",
    b"7z\xbc\xaf\x27\x1c": "a 7z archive",
    b"fLaC\x00\x00\x00\x22": "FLAC audio",
}


def read_recording(
    data: bytes | bytearray | memoryview,
    *,
    dtype: str | None = None,
    channels: int | None = None,
    limits: ReadLimits = _DEFAULT_LIMITS,
) -> Recording:
    """Read a file's bytes, recognised by content. Raw, NPY and WAV samples are views into `data`.

    Headerless binary needs `dtype`, and `channels` if it is interleaved. A file that describes itself is
    refused if they contradict it.
    """
    view = memoryview(data)
    view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
    check_bytes(len(view), limits.max_binary_bytes, "The file")
    if _recognise(view, dtype) == "gzip":
        is_text = _recognise(gzip_head(view, _HEAD_BYTES), dtype) == "text"
        view = gunzip(view, limits.max_text_bytes if is_text else limits.max_binary_bytes)
    if layout := find_layout(view, dtype, channels, limits):
        return layout.recording(view)
    kind = _recognise(view, dtype)
    if kind == "gzip":
        raise unsupported("The file is gzipped twice", "Unpack it once")
    recording = _READERS[kind](view, limits)
    _check_agreement(kind, [channel.samples.dtype.str for channel in recording.channels], dtype, channels)
    return recording


def find_layout(source: Source, dtype: str | None, channels: int | None, limits: ReadLimits) -> Layout | None:
    """Where the samples lie, or None for a format that has to be read whole."""
    if not len(source):
        raise no_samples("The file is empty")
    kind = _recognise(source, dtype)
    if kind in _LAYOUTS:
        layout = _LAYOUTS[kind](source, limits)
        _check_agreement(kind, [lane.dtype.str for lane in layout.lanes], dtype, channels)
        return layout
    if dtype is None or kind != "raw":
        return None
    layout = raw_layout(len(source), dtype, channels, limits)
    if bytes(source[:3]) == GZIP_MAGIC:
        message = "The data start like gzip but do not unpack, so they were read as raw samples."
        return replace(layout, warnings=(ResultWarning("looks_compressed", message),))
    return layout


def _recognise(source: Source, dtype: str | None) -> str:
    """The format. Against a `dtype`, only a mark counts that samples would not form by chance."""
    head = bytes(source[:_HEAD_BYTES])
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE":
        return "wav"
    if head[124:HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") and head[:6].isalpha():
        return "mat" if b"\1" in head[124:126] else "mat73"
    if head.startswith(b"MATLAB ") and b"MAT-file" in head[:20] and len(head) < HEADER_BYTES:
        raise cut_short("MAT")
    if head[:4] in (b"TDSm", b"TDSh") and (dtype is None or b"\x12" in head[8:12]):
        if head[:4] == b"TDSh":
            raise unsupported("This is the index of a TDMS file", "Send the .tdms file itself")
        return "tdms"
    if head.startswith(b"PK\3\4") and (dtype is None or b".npy" in head[:300] or b".xml" in head[:300]):
        return "npz"
    if head.startswith(GZIP_MAGIC) and (dtype is None or unpacks(source)):
        return "gzip"
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise unsupported(f"This is {what}", "Save the samples as CSV, NPY, WAV, MAT or TDMS")
    return "text" if dtype is None or starts_as_table(head) else "raw"


def _check_agreement(kind: str, stored: list[str], dtype: str | None, channels: int | None) -> None:
    """Refuse a `dtype` or `channels` that the file's own description contradicts."""
    if dtype is not None and (kind == "text" or set(stored) != {sample_type(dtype).str}):
        raise HarmophaseError(
            "format_conflict",
            f"dtype is for headerless binary, but this file is {kind.upper()}. Leave dtype out.",
            "dtype",
        )
    if channels is not None and whole("channels", channels, 1) != len(stored):
        raise HarmophaseError(
            "format_conflict",
            f"channels is for headerless binary, and this file has {len(stored)}, not {channels}. "
            "Leave channels out; to pick a signal, set channel.",
            "channels",
        )

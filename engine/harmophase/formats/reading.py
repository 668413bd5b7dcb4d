"""From bytes to a recording, through the format that recognises them."""

import contextlib
import io
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from harmophase.checks import whole
from harmophase.formats.archives import GZIP_MAGIC
from harmophase.formats.booking import booking_with, reserve
from harmophase.formats.catalogue import recognise
from harmophase.formats.file_format import (
    HEAD_BYTES,
    ArchiveFormat,
    FileFormat,
    MappedFormat,
    Member,
    ParsedFormat,
    RefusedFormat,
)
from harmophase.formats.layout import SampleLayout
from harmophase.formats.limits import ReadLimits, check_bytes
from harmophase.formats.objections import listed, no_samples, unknown_format, unreadable, unsupported
from harmophase.formats.raw import raw_layout, word_type
from harmophase.formats.recording import Recording
from harmophase.formats.scopes import SCOPE_FORMATS
from harmophase.formats.scopes.plausibility import with_doubts
from harmophase.formats.source import ByteSource
from harmophase.formats.text import TEXT, starts_as_table
from harmophase.problems import HarmophaseError, ResultWarning

_DEFAULT_LIMITS = ReadLimits()
_MOST_MEMBERS_TRIED = 20


def read_recording(
    data: bytes | bytearray | memoryview | str | os.PathLike[str] | BinaryIO,
    *,
    dtype: str | None = None,
    channels: int | None = None,
    limits: ReadLimits = _DEFAULT_LIMITS,
    book: Callable[[int], object] | None = None,
) -> Recording:
    """Read a whole file, whose format is recognised by its content.

    Args:
        data: The file's bytes, its path, or the file opened in binary mode. The samples of raw, NPY and WAV
            files are views into the bytes.
        dtype: The type of the samples in headerless binary, such as "int16" or ">f4".
        channels: The number of interleaved channels in headerless binary.
        limits: Bounds on the file, and on what it claims or unpacks to.
        book: Called before memory is taken, with the bytes that reading then holds beyond the file's own, and
            last with those that the recording keeps. It may refuse them by raising a `HarmophaseError`.

    Returns:
        All signals of the file, with their sample rate where it states one.

    Raises:
        HarmophaseError: If the file cannot be read, or its header contradicts `dtype` or `channels`.
    """
    view = _content(data, limits)
    view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
    check_bytes(len(view), limits.max_binary_bytes, "The file")
    with booking_with(book or (lambda total: None)):
        recording = _read(view, dtype, channels, limits, ())
    if book:
        buffers = {id(buffer := _buffer_of(channel.samples)): buffer for channel in recording.channels}
        buffers.pop(id(_buffer_of(view)), None)
        book(sum(memoryview(buffer).nbytes for buffer in buffers.values()))
    return recording


def _content(data: Any, limits: ReadLimits) -> memoryview:
    if isinstance(data, str | os.PathLike):
        try:
            with Path(data).open("rb") as file:
                check_bytes(os.fstat(file.fileno()).st_size, limits.max_binary_bytes, "The file")
                return memoryview(file.read())
        except HarmophaseError:
            raise
        except (OSError, ValueError) as error:
            raise unreadable(data, error, "data") from None
    with contextlib.suppress(TypeError):
        return memoryview(data)
    if hasattr(data, "read") and not isinstance(data, io.TextIOBase):
        return memoryview(data.read())
    raise HarmophaseError(
        "invalid_parameter",
        f"data is a {type(data).__name__}. Give a file's bytes, its path, or the file opened with mode 'rb'.",
        "data",
    )


def find_layout(
    source: ByteSource, dtype: str | None, channels: int | None, limits: ReadLimits
) -> SampleLayout | FileFormat:
    """Where the samples lie, or else the format, which has to be read whole."""
    if not len(source):
        raise no_samples("The file is empty")
    found = recognise(source, dtype is not None)
    if isinstance(found, RefusedFormat):
        raise unsupported(f"This is {found.title}", found.remedy)
    if isinstance(found, MappedFormat):
        layout = found.locate(source, limits)
        _check_agreement(found, [lane.dtype.str for lane in layout.lanes], dtype, channels)
        return layout
    if found:
        return found
    if dtype is None:
        raise unknown_format()
    layout = raw_layout(source, dtype, channels, limits)
    if bytes(source[:3]) == GZIP_MAGIC:
        message = "The data start like gzip but do not unpack, so they were read as raw samples."
        return replace(layout, warnings=(ResultWarning("looks_compressed", message), *layout.warnings))
    return layout


def _read(
    data: memoryview, dtype: str | None, channels: int | None, limits: ReadLimits, within: tuple[str, ...]
) -> Recording:
    """`within` names the archives that `data` came out of."""
    found = find_layout(data, dtype, channels, limits)
    if isinstance(found, SampleLayout):
        return found.recording(data)
    if isinstance(found, ParsedFormat):
        recording = found.read(data, limits)
        _check_agreement(found, [each.samples.dtype.str for each in recording.channels], dtype, channels)
        return with_doubts(recording, len(data)) if found in SCOPE_FORMATS else recording
    assert isinstance(found, ArchiveFormat)
    if found.name in within:
        raise unsupported(f"The file is packed with {found.title} twice", "Unpack it once")
    member, warnings = _only_recording(found.members(data))
    is_text = recognise(_head(member), dtype is not None) is TEXT
    limit, content = limits.max_text_bytes if is_text else limits.max_binary_bytes, bytearray()
    for piece in member.pieces():
        check_bytes(len(content) + len(piece), limit, f"The unpacked {found.title} file")
        reserve(len(piece))
        content += piece
    recording = _read(memoryview(content), dtype, channels, limits, (*within, found.name))
    return replace(recording, warnings=recording.warnings + warnings)


def _head(member: Member) -> memoryview:
    head = b""
    for piece in member.pieces():
        head += piece
        if len(head) >= HEAD_BYTES:
            break
    return memoryview(head)


def _only_recording(members: list[Member]) -> tuple[Member, tuple[ResultWarning, ...]]:
    """The one member that holds samples. Screenshots and notes may lie beside it."""
    if len(members) == 1:
        return members[0], ()
    recordings, notes = members[_MOST_MEMBERS_TRIED:], []
    for member in members[:_MOST_MEMBERS_TRIED]:
        found = recognise(head := _head(member), False)
        if found is TEXT and len(head) < HEAD_BYTES and not starts_as_table(bytes(head)):
            notes.append(member.name)
        elif not isinstance(found, RefusedFormat):
            recordings.append(member)
    if not recordings:
        raise no_samples("The archive holds no recording")
    if len(recordings) > 1:
        names = listed(sorted(member.name for member in recordings))
        raise HarmophaseError(
            "several_recordings", f"The archive holds several files: {names}. Unpack it, and send one."
        )
    message = f"Only {listed([recordings[0].name])} was read from the archive, and not {listed(notes)}."
    return recordings[0], (ResultWarning("ignored_data", message),) if notes else ()


def _buffer_of(view: Any) -> Any:
    """The object whose memory an array or a memoryview shows."""
    while True:
        owner = view.base if isinstance(view, np.ndarray) else getattr(view, "obj", None)
        if owner is None:
            return view
        view = owner


def _check_agreement(found: FileFormat, stored: list[str], dtype: str | None, channels: int | None) -> None:
    """Refuse a `dtype` or `channels` that the file's own description contradicts."""
    if dtype is not None and (found is TEXT or set(stored) != {word_type(dtype)[0].str}):
        raise HarmophaseError(
            "format_conflict",
            f"dtype is for headerless binary, but this file is {found.title}. Leave dtype out.",
            "dtype",
        )
    if channels is not None and whole("channels", channels, 1) != len(stored):
        raise HarmophaseError(
            "format_conflict",
            f"channels is for headerless binary, and this file has {len(stored)}, not {channels}. "
            "Leave channels out; to pick a signal, set channel.",
            "channels",
        )

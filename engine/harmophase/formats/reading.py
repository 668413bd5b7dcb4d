"""From bytes to the reader that fits their content."""

from harmophase.formats.layout import Layout
from harmophase.formats.limits import ReadLimits, check_bytes
from harmophase.formats.npy import npy_layout
from harmophase.formats.raw import raw_layout
from harmophase.formats.recording import Recording
from harmophase.formats.source import Source
from harmophase.formats.text import read_text
from harmophase.formats.wav import wav_layout

_DEFAULT_LIMITS = ReadLimits()


def read_recording(
    data: bytes | bytearray | memoryview,
    *,
    dtype: str | None = None,
    channels: int | None = None,
    limits: ReadLimits = _DEFAULT_LIMITS,
) -> Recording:
    """Read a file's bytes."""
    view = memoryview(data).cast("B")
    check_bytes(len(view), limits.max_binary_bytes, "The file")
    layout = find_layout(view, dtype, channels, limits)
    return layout.recording(view) if layout else read_text(view, limits)


def find_layout(source: Source, dtype: str | None, channels: int | None, limits: ReadLimits) -> Layout | None:
    if source[:6] == b"\x93NUMPY":
        return npy_layout(source, limits)
    if source[8:12] == b"WAVE":
        return wav_layout(source, limits)
    return None if dtype is None else raw_layout(len(source), dtype, channels, limits)

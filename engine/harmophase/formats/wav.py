"""WAV headers: RIFF, RIFX and RF64, with integer or float samples.

SciPy's reader copies the samples and cannot read a range of them, so the header is read here.
"""

import struct

import numpy as np

from harmophase.formats.file_format import Glimpse, MappedFormat
from harmophase.formats.layout import SampleLayout, interleaved
from harmophase.formats.limits import ReadLimits, check_bytes, check_channels
from harmophase.formats.objections import cut_short, damaged, no_samples, truncated, unsupported
from harmophase.formats.source import ByteSource
from harmophase.problems import ResultWarning

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {
    (_PCM, 1): "u1",
    (_PCM, 2): "i2",
    (_PCM, 3): "i4",
    (_PCM, 4): "i4",
    **{(_PCM, width): "i8" for width in (5, 6, 7, 8)},
    (_FLOAT, 4): "f4",
    (_FLOAT, 8): "f8",
}
# What programs leave as the size when they write to a pipe, or stop before they have finished.
_OPEN_SIZES = (0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)
_MOST_CHUNKS = 1000
_AUDIO_RATE = 44100
"""Some writers, such as Red Pitaya's, leave the byte rate of CD audio in the header at any sample rate."""


def _locate(source: ByteSource, limits: ReadLimits) -> SampleLayout:
    """Where the samples lie. Integers keep their stored scale."""
    order = ">" if bytes(source[:4]) == b"RIFX" else "<"
    chunks, offset, size = _chunks(source, order)
    description = chunks.get(b"fmt ", b"")
    if len(description) < 16:
        raise damaged("WAV", "no format chunk comes before the samples")
    coding, count, rate, byte_rate, frame, bits = struct.unpack_from(order + "HHIIHH", description)
    if coding == _EXTENSIBLE and len(description) >= 28:
        coding = struct.unpack_from(order + "I", description, 24)[0]
    if coding not in (_PCM, _FLOAT):
        raise unsupported(f"The WAV file is compressed (coding {coding:#x})", "Save it as PCM or float")
    if not count or frame % count or (coding, frame // count) not in _TYPES or bits > 8 * frame // count:
        raise damaged("WAV", "its sample size and channel count do not agree")
    check_channels(count, limits)

    warnings = []
    if byte_rate != rate * frame % 2**32 and byte_rate % _AUDIO_RATE:
        message = f"The header's byte rate does not fit its sample rate of {rate} Hz. Check the sample rate."
        warnings.append(ResultWarning("sample_rate_conflict", message))
    if size == 0xFFFFFFFF and len(chunks.get(b"ds64", b"")) >= 16:
        size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
    present = len(source) - offset
    if size in _OPEN_SIZES and size != present and not _chunk_starts(source, offset + size, order):
        size = present
        warnings.append(truncated("its header states no length, so it was read to its end"))
    check_bytes(size, limits.max_binary_bytes, "The data that the WAV header claims")
    if size > present or size % frame:
        warnings.append(truncated(f"it holds {min(size, present) // frame} of {-(-size // frame)} samples"))
    elif present - size > max(frame, 8) and not _chunk_starts(source, offset + size, order):
        message = f"{present - size} bytes follow the samples that the header counts, and were not read."
        warnings.append(ResultWarning("ignored_data", message))
    if min(size, present) < frame:
        raise no_samples("The WAV file holds no samples")
    width = frame // count
    dtype = np.dtype(order + _TYPES[coding, width])
    lanes = interleaved(count, dtype, offset, width if width < dtype.itemsize else None)
    return SampleLayout("wav", lanes, min(size, present) // frame, float(rate) or None, tuple(warnings))


def _chunks(source: ByteSource, order: str) -> tuple[dict[bytes, bytes], int, int]:
    """The start of each chunk before the samples, and the offset and stated size of the samples."""
    chunks: dict[bytes, bytes] = {}
    position = 12
    for _ in range(_MOST_CHUNKS):
        if position + 8 > len(source):
            raise cut_short("WAV")
        name, size = struct.unpack(order + "4sI", source[position : position + 8])
        position += 8
        if name == b"data":
            return chunks, position, size
        chunks[name] = bytes(source[position : position + min(size, 40)])
        position += size + size % 2
    raise damaged("WAV", "it has no data chunk")


def _chunk_starts(source: ByteSource, position: int, order: str) -> bool:
    """Whether a chunk or an ID3 tag, not more samples, starts here or behind a pad byte."""
    for start in (position, position + 1):
        if start + 8 <= len(source):
            name, size = struct.unpack(order + "4sI", source[start : start + 8])
            if name[:3] in (b"ID3", b"TAG") or (name.strip().isalnum() and start + size <= len(source)):
                return True
    return False


def _is_wav(glimpse: Glimpse) -> bool:
    return glimpse.head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and glimpse.head[8:12] == b"WAVE"


WAV = MappedFormat("wav", "WAV", _is_wav, _locate)

"""The BIN files of Keysight and Agilent, and those of Rigol, which have the same layout."""

import io
import re
import struct
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from harmophase.formats.booking import reserve_for_library
from harmophase.formats.file_format import Glimpse, ParsedFormat, RefusedFormat
from harmophase.formats.limits import ReadLimits
from harmophase.formats.objections import damaged, envelope, maybe_envelope, truncated
from harmophase.formats.recording import Channel, Recording
from harmophase.formats.scopes.traces import (
    first_segment_only,
    not_over_time,
    recording_of,
    scope_format,
    trace,
    unit_named,
)
from harmophase.problems import ResultWarning

_PEAK_DETECT, _HISTOGRAMS, _LOGIC = 2, (4, 5), 6
_SAMPLES, _EXTREMES = 1, (2, 3)
_HERTZ = 6
_SHORT_HEADER = (128).to_bytes(4, "little")
"""The size of a waveform's header on Rigol's 7000 and 8000 series."""
_FALSE_HEADER_BYTES, _REPEATED_BYTES = 168, 32


def _waveforms(data: bytes) -> Iterator[tuple[Any, str, dict[int, bytes]]]:
    """The header and the label of each waveform, and its buffers by their type."""
    from kaitaistruct import KaitaiStream
    from RigolWFM.agilent_agxx_bin import AgilentAgxxBin
    from RigolWFM.rigol_7000_8000_bin import Rigol70008000Bin
    from RigolWFM.rigol_dho800_1000_bin import RigolDho8001000Bin as Dho
    from RigolWFM.rigol_mso5000_bin import RigolMso5000Bin

    if data.startswith(b"RG03"):
        # Part by part, because the parser of the whole makes a Python number of each sample.
        stream = KaitaiStream(io.BytesIO(data))
        for _ in range(Dho.FileHeader(stream).n_waveforms):
            header, buffer = Dho.WaveformHeader(stream), Dho.DataHeader(stream)
            yield header, header.channel_name, {buffer.buffer_type: stream.read_bytes(buffer.buffer_size)}
        return
    rigol = Rigol70008000Bin if data[12:16] == _SHORT_HEADER else RigolMso5000Bin
    for waveform in (AgilentAgxxBin if data.startswith(b"AG") else rigol).from_bytes(data).waveforms:
        buffers = {
            each.data_header.buffer_type: each.data_raw for each in getattr(waveform, "buffers", [waveform])
        }
        yield waveform.wfm_header, waveform.wfm_header.waveform_label, buffers


def _read(path: Path, limits: ReadLimits) -> Recording:
    reserve_for_library(3 * path.stat().st_size, limits)
    data = path.read_bytes()
    channels: list[Channel] = []
    segments: list[int] = []
    warnings, unfit = [], None
    for header, text, buffers in _waveforms(data):
        label = text.strip()
        if header.waveform_type in _HISTOGRAMS or header.x_units == _HERTZ:
            unfit = not_over_time()
        elif _SAMPLES not in buffers:
            unfit = envelope() if buffers.keys() & _EXTREMES else unfit
        elif header.waveform_type != _LOGIC and not re.fullmatch(r"LA\d*", label):
            if data.startswith(b"AG") and header.segment_index:
                segments.append(header.segment_index)
                if header.segment_index != segments[0]:
                    continue
            if len(raw := buffers[_SAMPLES]) != 4 * header.n_pts:
                raise damaged("BIN", "a channel's size does not fit its number of samples")
            samples = np.frombuffer(raw, "<f4")
            name = f"CH{label or len(channels) + 1}" if label.isdigit() or not label else label
            channels.append(trace(name, unit_named(header.y_units), samples, header.x_increment))
            warnings += [maybe_envelope()] if header.waveform_type == _PEAK_DETECT else []
    if unfit and not channels:
        raise unfit
    if len(set(segments)) > 1:
        warnings.append(first_segment_only(len(set(segments))))
    return recording_of("keysight_bin" if data.startswith(b"AG") else "rigol_bin", channels, limits, warnings)


def _has_false_header(glimpse: Glimpse) -> bool:
    """Early MSO5000 firmware claims 1,000 floats a picosecond apart, whatever it saves."""
    head = glimpse.head
    if not head.startswith(b"RG01") or len(head) < _FALSE_HEADER_BYTES:
        return False
    return struct.unpack_from("<I16xI16xd", head, 4) == (_FALSE_HEADER_BYTES + 4000, 1000, 1e-12)


def _read_bytes(data: memoryview, limits: ReadLimits) -> Recording:
    """Each channel is that header again, and then the converter's bytes."""
    headers = re.finditer(re.escape(bytes(data[:_REPEATED_BYTES])), data)
    starts = [found.start() for found in islice(headers, limits.max_channels + 1)]
    channels = [
        Channel(f"CH{number}", None, np.frombuffer(data[start + _FALSE_HEADER_BYTES : end], np.uint8))
        for number, (start, end) in enumerate(pairwise([*starts, len(data)]), 1)
    ]
    message = (
        "This firmware of Rigol's MSO5000 writes a false header. The samples were read as unsigned bytes, "
        "without a scale or a sample rate, and the channels are numbered in the order saved. "
        "Set sample_rate if you need it, or update the firmware."
    )
    warnings = [ResultWarning("unscaled_data", message)]
    if len(channels[-1].samples) < len(channels[0].samples):
        warnings.append(truncated("its last channel is shorter than its first"))
    return recording_of("rigol_bin", channels, limits, warnings)


def _marked(mark: bytes) -> Callable[[Glimpse], object]:
    """Behind the mark come sizes, whose high bytes are zero as no text's are."""
    return lambda glimpse: re.match(mark, glimpse.head) and b"\0\0" in glimpse.head[8:20]


KEYSIGHT_BIN = scope_format("keysight_bin", "Keysight BIN", _marked(rb"AG(?:01|03|10)"), _read)
RIGOL_BYTES_BIN = ParsedFormat("rigol_bin", "Rigol BIN", _has_false_header, _read_bytes)
RIGOL_BIN = scope_format("rigol_bin", "Rigol BIN", _marked(rb"RG0[13]"), _read)
OTHER_VERSION = RefusedFormat(
    "",
    "a Keysight or Rigol BIN file of a version that is not known",
    _marked(rb"[AR]G[01]\d"),
    "Save the waveform as CSV on the scope",
)

"""Tektronix's WFM and ISF files.

ISF is read here. RigolWFM takes unsigned and float samples for signed ones, drops last samples that look like
a line end, and takes the further channels of a file for more samples of the first.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.formats.booking import reserve
from harmophase.formats.file_format import HEAD_BYTES, ParsedFormat
from harmophase.formats.limits import ReadLimits, check_bytes, check_channels
from harmophase.formats.objections import (
    complex_samples,
    cut_short,
    envelope,
    refusing_damage,
    unsupported,
)
from harmophase.formats.recording import Channel, Recording
from harmophase.formats.scopes.traces import (
    adapted_traces,
    check_time_axis,
    first_segment_only,
    in_units,
    no_analog_channel,
    not_over_time,
    recording_of,
    scope_format,
    trace,
    unit_written,
)
from harmophase.formats.vocabulary import unit_symbol
from harmophase.interruption import checkpoint

_WFM_MARK = re.compile(rb"(?:\x0f\x0f|\xf0\xf0):WFM#00\d|.{0,3}LLWFM", re.DOTALL)
_MIN_MAX, _HISTOGRAMS = 1, (2, 3)
_PICTURES, _DIGITAL = (3, 5), 6
_IQ_NOTE = re.compile(rb"tekmeta!.*IQ_(?:centerFrequency|sampleRate|span)", re.DOTALL)
"""Only the notes behind the samples tell pairs of I and Q from those of a minimum and a maximum."""
_ISF_MARK = re.compile(rb"[ -~\s]{0,200}?WFM[POI][A-Z]{0,6}:(?=[^\n]*?BYT_N)", re.I)
_CURVE = re.compile(rb":?CURVE? +(?:#([1-9])(\d+))?", re.I)
_FIELD = re.compile(r'([A-Za-z_]++) +("[^"]*+"|[^;]*+)')
_KEYS = ("BYT_N", "BN_F", "BYT_O", "WFI", "PT_F", "XUN", "XIN", "YUN", "YMU", "YOF", "YZE")
"""The short forms. A scope may write them out, as in BYT_NR and XINCR."""
_CODINGS = {"RI": "i", "RP": "u", "FP": "f"}


def _read_wfm(path: Path, limits: ReadLimits) -> Recording:
    from RigolWFM import tek
    from RigolWFM import tektronix_wfm_001_be_wfm as first_big
    from RigolWFM import tektronix_wfm_001_le_wfm as first_little
    from RigolWFM import tektronix_wfm_002_be_wfm as later_big
    from RigolWFM import tektronix_wfm_002_le_wfm as later_little

    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
        file.seek(max(path.stat().st_size - HEAD_BYTES, 0))
        if _IQ_NOTE.search(file.read()):
            raise complex_samples("the WFM file, which holds I and Q")
    if b"LLWFM" in head[:8]:
        return recording_of("tek_wfm", adapted_traces(tek, path, limits), limits)
    parsers = (
        (first_big.TektronixWfm001BeWfm, first_little.TektronixWfm001LeWfm)
        if head[9:10] == b"1"
        else (later_big.TektronixWfm002BeWfm, later_little.TektronixWfm002LeWfm)
    )
    parsed = parsers[head[0] == 0x0F].from_bytes(head)
    header, frames = parsed.wfm_header, parsed.static_file_info.n_fast_frames_minus_1 + 1
    check_time_axis(unit_written(header.imp_dim1.units))
    if header.data_type == _DIGITAL:
        raise no_analog_channel()
    if header.data_type in _PICTURES or header.exp_dim1.storage_type in _HISTOGRAMS:
        raise not_over_time()
    if header.exp_dim1.storage_type == _MIN_MAX:
        raise envelope()
    channels = adapted_traces(tek, path, limits)
    channels = [replace(channel, unit=unit_written(header.exp_dim1.units)) for channel in channels]
    return recording_of("tek_wfm", channels, limits, [first_segment_only(frames)] if frames > 1 else [])


def _read_isf(data: memoryview, limits: ReadLimits) -> Recording:
    """Each waveform is a preamble of keys and values, and then a block of samples."""
    channels: list[Channel] = []
    position, n_bytes, unfit = 0, 0, None
    for count in range(1, len(data)):
        if not _ISF_MARK.match(head := bytes(data[position : position + HEAD_BYTES])):
            break
        check_channels(count, limits)
        checkpoint()
        if not (curve := _CURVE.search(head)):
            raise cut_short("Tektronix ISF")
        if not curve[1]:
            raise unsupported("The ISF file holds its samples as text", "Save it in binary, or as CSV")
        digits = int(curve[1])
        start = position + curve.start(2) + digits
        position = start + int(curve[2][:digits])
        if position > len(data):
            raise cut_short("Tektronix ISF")
        fields = {
            key: value.strip('" ')
            for name, value in _FIELD.findall(head[: curve.start()].decode("latin-1"))
            for key in _KEYS
            if name.upper().startswith(key)
        }
        if fields.get("PT_F", "").upper() == "ENV":
            unfit = envelope()
            continue
        check_time_axis(fields.get("XUN"))
        with refusing_damage("Tektronix ISF"):
            order = "<" if fields.get("BYT_O", "").upper() == "LSB" else ">"
            coding = _CODINGS[fields.get("BN_F", "RI").upper()]
            codes = np.frombuffer(data[start:position], f"{order}{coding}{int(fields['BYT_N'])}")
            kind = np.result_type(codes.dtype, np.float32)
            n_bytes += codes.size * kind.itemsize
            check_bytes(n_bytes, limits.max_binary_bytes, "The record in the Tektronix ISF file")
            reserve(codes.size * kind.itemsize)
            channels.append(_isf_trace(codes, fields))
    if unfit and not channels:
        raise unfit
    return recording_of("tek_isf", channels, limits)


def _isf_trace(codes: SampleArray, fields: dict[str, str]) -> Channel:
    zero, step, offset = float(fields.get("YOF", 0)), float(fields.get("YMU", 1)), float(fields.get("YZE", 0))
    values = in_units(codes, zero, step, offset)
    name = fields.get("WFI", "").partition(",")[0].strip()[:40].upper() or "CH1"
    return trace(name, unit_symbol(fields.get("YUN", "")), values, float(fields.get("XIN", 0)))


TEK_WFM = scope_format("tek_wfm", "Tektronix WFM", lambda glimpse: _WFM_MARK.match(glimpse.head), _read_wfm)
TEK_ISF = ParsedFormat("tek_isf", "Tektronix ISF", lambda glimpse: _ISF_MARK.match(glimpse.head), _read_isf)

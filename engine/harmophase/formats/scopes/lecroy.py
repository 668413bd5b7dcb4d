"""Teledyne LeCroy's TRC files."""

import re
from dataclasses import replace
from pathlib import Path

from harmophase.formats.file_format import HEAD_BYTES
from harmophase.formats.limits import ReadLimits
from harmophase.formats.objections import complex_samples, envelope, maybe_envelope, uncertain_scale
from harmophase.formats.recording import Recording
from harmophase.formats.scopes.traces import (
    adapted_traces,
    check_time_axis,
    not_over_time,
    recording_of,
    scope_format,
    unit_written,
)
from harmophase.problems import ResultWarning

_DESCRIPTOR = re.compile(rb"WAVEDESC.{8}LECROY_(\d)_\d|WAVEDESC\0", re.DOTALL)
"""A transfer from the scope leaves its command and a byte count before it."""
_BYTE_ORDER = 34
_HISTOGRAM, _COMPLEX, _EXTREMA, _PEAK_DETECT = 2, 5, 6, 9
_INPUTS = range(8)


def _read(path: Path, limits: ReadLimits) -> Recording:
    from RigolWFM import lecroy, lecroy_1_0_be_trc, lecroy_1_0_le_trc, lecroy_2_3_be_trc, lecroy_2_3_le_trc

    with path.open("rb") as file:
        head = file.read(2 * HEAD_BYTES)
    found = _DESCRIPTOR.search(head)
    assert found is not None
    parsers = (
        (lecroy_1_0_be_trc.Lecroy10BeTrc, lecroy_1_0_le_trc.Lecroy10LeTrc)
        if found[1] == b"1"
        else (lecroy_2_3_be_trc.Lecroy23BeTrc, lecroy_2_3_le_trc.Lecroy23LeTrc)
    )
    head = head[found.start() :]
    header = parsers[head[_BYTE_ORDER : _BYTE_ORDER + 1] == b"\1"].from_bytes(head).wavedesc
    check_time_axis(unit_written(header.hor_unit))
    if header.record_type in (_HISTOGRAM, _EXTREMA):
        raise envelope() if header.record_type == _EXTREMA else not_over_time()
    if header.record_type == _COMPLEX:
        raise complex_samples("the TRC file")
    unit = unit_written(header.vert_unit)
    (channel,) = (replace(channel, unit=unit) for channel in adapted_traces(lecroy, path, limits))
    if found[1] != b"1" and header.wave_source in _INPUTS:  # The adapter counts only to four.
        channel = replace(channel, name=f"CH{header.wave_source + 1}")
    warnings = [maybe_envelope()] if header.record_type == _PEAK_DETECT else []
    if not found[1]:
        warnings.append(uncertain_scale("The header is not LeCroy's own, and may state volts per division"))
    if (count := header.subarray_count) > 1:
        message = (
            f"The file holds a sequence of {count} separately triggered segments of "
            f"{len(channel.samples) // count} samples. They were joined, but are not continuous."
        )
        warnings.append(ResultWarning("joined_segments", message))
    return recording_of("lecroy_trc", [channel], limits, warnings)


LECROY_TRC = scope_format("lecroy_trc", "LeCroy TRC", lambda glimpse: _DESCRIPTOR.search(glimpse.head), _read)

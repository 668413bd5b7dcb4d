"""National Instruments TDMS files, read and scaled by npTDMS."""

import logging
import re
from collections import Counter
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np

from harmophase.formats.axes import Column
from harmophase.formats.booking import reserve
from harmophase.formats.file_format import Glimpse, ParsedFormat
from harmophase.formats.limits import ReadLimits, check_bytes, check_columns
from harmophase.formats.objections import (
    complex_samples,
    cut_short,
    listed,
    no_samples,
    refusing_damage,
    require,
    truncated,
    unsupported,
)
from harmophase.formats.recording import Recording
from harmophase.formats.settings import StatedSettings, rate_of, read_settings
from harmophase.formats.source import SourceStream
from harmophase.formats.tdms_claims import check_claims
from harmophase.formats.variables import column_of, from_columns, left_out
from harmophase.formats.vocabulary import seconds_in
from harmophase.problems import ResultWarning

_MOST_SCALES = 8
_MOST_COEFFICIENTS = 64
_SCALE = re.compile(r"NI_Scale\[(\d+)\]")
_complaints: ContextVar[set[str] | None] = ContextVar("tdms_complaints", default=None)


def _read(data: memoryview, limits: ReadLimits) -> Recording:
    """Read the numeric channels. One is called "group/channel" if its name alone is not unique."""
    require("nptdms", "TDMS")
    import nptdms

    for logger in nptdms.log.log_manager.loggers.values():
        logger.addFilter(_note_complaint)
    complaints: set[str] = set()
    token = _complaints.set(complaints)
    try:
        with refusing_damage("TDMS"), np.errstate(all="ignore"):
            complete = check_claims(data, limits)
            # Given a stream and not a path, npTDMS looks for no index file.
            _check_channels(nptdms.TdmsFile.read_metadata(SourceStream(data)), limits)
            file = nptdms.TdmsFile.read(SourceStream(data))
            channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
            complex_names = [channel.name for channel in channels if channel.dtype.kind == "c"]
            channels = [channel for channel in channels if channel.dtype.kind in "iufM"]
            shared = _stated(file.properties)
            stated = {
                group.name: _stated(group.properties).over(shared) for group in file.groups() if len(group)
            }
            columns = [_column(channel, stated[channel.group_name]) for channel in channels]
    finally:
        _complaints.reset(token)

    if not columns:
        if complex_names:
            raise complex_samples(listed(complex_names))
        raise no_samples("The TDMS file holds no numeric channel") if complete else cut_short("TDMS")
    warnings = left_out(complex_names, [])
    if is_cut := not complete or any("chunk size" in complaint for complaint in complaints):
        warnings.append(truncated("a segment holds less than its header claims"))
    if any("scale type" in complaint for complaint in complaints):
        warnings.append(
            ResultWarning("unscaled_data", "A channel has a scale of unknown type, and is unscaled.")
        )
    uses = Counter(channel.name for channel in channels)
    names = [c.name if uses[c.name] == 1 else f"{c.group_name}/{c.name}" for c in channels]
    modulation = next(filter(None, (column.settings.modulation_frequency for column in columns)), None)
    return from_columns("tdms", columns, names, modulation, limits, warnings, is_cut=is_cut)


def _note_complaint(record: logging.LogRecord) -> bool:
    """npTDMS only logs what it passes over. During a read of ours, that goes to the caller instead."""
    if (complaints := _complaints.get()) is not None:
        complaints.add(str(record.msg))
    return complaints is None


def _check_channels(file: Any, limits: ReadLimits) -> None:
    channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    check_columns(len(channels), limits)
    claimed = 0
    for channel in channels:
        kinds = (channel.scaler_data_types or {0: channel.data_type}).values()
        claimed += len(channel) * sum(kind.size or 8 for kind in kinds)
    check_bytes(claimed, limits.max_binary_bytes, "The data that the TDMS file claims")
    # A scale makes float64 of a channel, in a few steps for one channel at a time.
    scaled = [8 * len(channel) for channel in channels if _is_scaled(channel, file)]
    reserve(claimed + max(claimed, sum(scaled) + 2 * max(scaled, default=0)))
    # Scales feed each other, so the work can double with each.
    for owner in (file, *file.groups(), *channels):
        for key, value in owner.properties.items():
            scales = value if key == "NI_Number_Of_Scales" else (m := _SCALE.match(key)) and int(m[1]) + 1
            terms = value if key.endswith("_Polynomial_Coefficients_Size") else 0
            if int(scales or 0) > _MOST_SCALES or int(terms) > _MOST_COEFFICIENTS:
                raise unsupported("The TDMS file has too long a chain of scales", "Save scaled values")


def _is_scaled(channel: Any, file: Any) -> bool:
    owners = (channel, file[channel.group_name], file)
    return channel.dtype.kind == "M" or any(
        key.startswith("NI_Scale") for o in owners for key in o.properties
    )


def _stated(properties: Mapping[str, Any]) -> StatedSettings:
    """The settings among the first properties, but for the waveform's own, which `_column` reads."""
    lines = [f"{key}={value}" for key, value in properties.items() if not key.startswith(("wf_", "NI_"))]
    return read_settings(lines[:100])


def _column(channel: Any, inherited: StatedSettings) -> Column:
    properties = channel.properties
    settings = _stated(properties).over(inherited)
    increment = properties.get("wf_increment")
    seconds = seconds_in(str(properties.get("wf_xunit_string") or "s"))
    # An increment of exactly 1 is what LabVIEW writes when it knows none.
    if (
        isinstance(increment, int | float)
        and seconds
        and 1e-30 < increment * seconds != 1
        and increment < 1e30
    ):
        settings = StatedSettings(rate_of(increment * seconds), settings.modulation_frequency)
    unit = str(properties.get("unit_string", ""))[:40].strip()
    return column_of(channel.name, unit or None, channel[:], settings, channel.group_name)


def _is_tdms(glimpse: Glimpse) -> bool:
    # Both versions of the format, 4712 and 4713, have the byte 0x12.
    return glimpse.head.startswith(b"TDSm") and (not glimpse.expects_raw or b"\x12" in glimpse.head[8:12])


TDMS = ParsedFormat("tdms", "TDMS", _is_tdms, _read)

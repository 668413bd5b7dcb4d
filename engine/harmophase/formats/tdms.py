"""National Instruments TDMS files, read and scaled by npTDMS."""

import logging
import re
from collections import Counter
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np

from harmophase.formats.axes import Column
from harmophase.formats.limits import ReadLimits, check_bytes, check_columns
from harmophase.formats.objections import (
    complex_samples,
    cut_short,
    listed,
    no_samples,
    refusing_damage,
    truncated,
    unsupported,
)
from harmophase.formats.recording import Recording
from harmophase.formats.settings import Settings, rate_of, read_settings
from harmophase.formats.source import SourceStream
from harmophase.formats.tdms_claims import check_claims
from harmophase.formats.variables import column_of, from_columns, left_out
from harmophase.formats.vocabulary import seconds_in
from harmophase.problems import ResultWarning

_MOST_SCALES = 8
_MOST_COEFFICIENTS = 64
_SCALE = re.compile(r"NI_Scale\[(\d+)\]")
_complaints: ContextVar[set[str] | None] = ContextVar("tdms_complaints", default=None)


def read_tdms(data: memoryview, limits: ReadLimits) -> Recording:
    """Read the numeric channels. One is called "group/channel" if its name alone is not unique."""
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
            shared = _lines(file.properties)
            lines = {group.name: _lines(group.properties) + shared for group in file.groups()}
            columns = [_column(channel, lines[channel.group_name]) for channel in channels]
    finally:
        _complaints.reset(token)

    if not columns:
        if complex_names:
            raise complex_samples(listed(complex_names))
        raise no_samples("The TDMS file holds no numeric channel") if complete else cut_short("TDMS")
    warnings = left_out(complex_names, [])
    if not complete or any("chunk size" in complaint for complaint in complaints):
        warnings.append(truncated("a segment holds less than its header claims"))
    if any("scale type" in complaint for complaint in complaints):
        warnings.append(
            ResultWarning("unscaled_data", "A channel has a scale of unknown type, and is unscaled.")
        )
    uses = Counter(channel.name for channel in channels)
    names = [c.name if uses[c.name] == 1 else f"{c.group_name}/{c.name}" for c in channels]
    modulation = next(filter(None, (column.settings.modulation_frequency for column in columns)), None)
    return from_columns("tdms", columns, names, modulation, limits, warnings)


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
    # Scales feed each other, so the work can double with each.
    for owner in (file, *file.groups(), *channels):
        for key, value in owner.properties.items():
            scales = value if key == "NI_Number_Of_Scales" else (m := _SCALE.match(key)) and int(m[1]) + 1
            terms = value if key.endswith("_Polynomial_Coefficients_Size") else 0
            if int(scales or 0) > _MOST_SCALES or int(terms) > _MOST_COEFFICIENTS:
                raise unsupported("The TDMS file has too long a chain of scales", "Save scaled values")


def _lines(properties: Mapping[str, Any]) -> list[str]:
    """The first properties as lines of settings, but for the waveform's own, which `_column` reads."""
    return [f"{key}={value}" for key, value in properties.items() if not key.startswith(("wf_", "NI_"))][:100]


def _column(channel: Any, inherited: list[str]) -> Column:
    properties = channel.properties
    settings = read_settings(_lines(properties) + inherited)
    increment = properties.get("wf_increment")
    seconds = seconds_in(str(properties.get("wf_xunit_string") or "s"))
    # An increment of exactly 1 is what LabVIEW writes when it knows none.
    if (
        isinstance(increment, int | float)
        and seconds
        and 1e-30 < increment * seconds != 1
        and increment < 1e30
    ):
        settings = Settings(rate_of(increment * seconds), settings.modulation_frequency)
    unit = str(properties.get("unit_string", ""))[:40].strip()
    return column_of(channel.name, unit or None, channel[:], settings)

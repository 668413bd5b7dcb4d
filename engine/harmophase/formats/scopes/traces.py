"""What the readers of all oscilloscopes share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from harmophase.arrays import SampleArray
from harmophase.formats.booking import reserve, reserve_for_library
from harmophase.formats.file_format import Glimpse, ParsedFormat
from harmophase.formats.isolation import IsolatedReader
from harmophase.formats.limits import ReadLimits, check_bytes, check_channels
from harmophase.formats.objections import unsupported
from harmophase.formats.recording import Channel, Recording, common_rate, distinct
from harmophase.formats.settings import rate_of
from harmophase.formats.vocabulary import hertz_in, unit_symbol
from harmophase.problems import HarmophaseError, ResultWarning

ADAPTER_GROWTH = 40
"""Bytes of memory for a byte of the file, in an adapter: it makes several float64 copies of each channel."""


def scope_format(
    name: str,
    title: str,
    recognises: Callable[[Glimpse], object],
    read: Callable[[Path, ReadLimits], Recording],
) -> ParsedFormat:
    return ParsedFormat(name, title, recognises, IsolatedReader(read, "RigolWFM", title))


def trace(name: str, unit: str | None, samples: SampleArray, interval: float) -> Channel:
    """A channel whose samples lie `interval` seconds apart."""
    if not 1e-30 < interval < 1e30:
        return Channel(name, unit, samples)
    # Many headers hold a float32, in which 1e-9 is 9.9999997e-10.
    rate = rate_of(interval)
    rounded = float(f"{rate:.4g}")
    return Channel(name, unit, samples, sample_rate=rounded if abs(rounded / rate - 1) < 2**-23 else rate)


def reserve_samples(count: int, limits: ReadLimits, kind: str) -> None:
    """Announce the float32 that `count` codes become, or refuse them."""
    check_bytes(4 * count, limits.max_binary_bytes, f"The record in the {kind} file")
    reserve(4 * count)


def in_units(codes: SampleArray, zero: float, step: float, offset: float) -> SampleArray:
    """(code − zero) · step + offset, as floats that are just wide enough for the codes."""
    values = codes.astype(np.result_type(codes.dtype, np.float32))
    with np.errstate(over="raise", invalid="ignore"):
        values -= zero
        values *= step
        values += offset
    return values


def recording_of(
    name: str, channels: Sequence[Channel], limits: ReadLimits, warnings: Sequence[ResultWarning] = ()
) -> Recording:
    channels = [channel for channel in channels if len(channel.samples)]
    if not channels:
        raise no_analog_channel()
    check_channels(len(channels), limits)
    names = distinct([channel.name for channel in channels])
    channels = tuple(replace(channel, name=name) for channel, name in zip(channels, names, strict=True))
    return Recording(name, channels, common_rate(channels), None, tuple(dict.fromkeys(warnings)))


def adapted_traces(adapter: Any, path: Path, limits: ReadLimits) -> list[Channel]:
    """The analog channels that one of RigolWFM's adapters finds, all of which it takes for volts."""
    reserve_for_library(ADAPTER_GROWTH * path.stat().st_size, limits)
    header = adapter.from_file(str(path)).header
    return [
        trace(channel.name, "V", volts, header.x_increment)
        for channel, volts in zip(header.ch, header.channel_data, strict=True)
        if volts is not None
    ]


def unit_named(member: object) -> str | None:
    """The unit for a member of one of RigolWFM's enumerations of units."""
    return {"v": "V", "a": "A", "w": "W"}.get(getattr(member, "name", ""))


def unit_written(field: bytes) -> str | None:
    return unit_symbol(field.partition(b"\0")[0].decode("latin-1").strip())


def check_time_axis(unit: str | None) -> None:
    if unit and hertz_in(unit):
        raise not_over_time()


def no_analog_channel() -> HarmophaseError:
    return HarmophaseError(
        "no_samples",
        "The file has no analog channel: it holds only digital channels, or none. Save the detector's input.",
    )


def not_over_time() -> HarmophaseError:
    return unsupported(
        "The file holds a spectrum or a histogram, and not a signal over time",
        "Save the input channel itself",
    )


def first_segment_only(count: int) -> ResultWarning:
    message = f"The file holds {count} separately triggered segments. Only the first was read."
    return ResultWarning("ignored_data", message)
